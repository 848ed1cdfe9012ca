import json
from dataclasses import replace

import numpy as np
import pytest
from brute_force import read_yaml, replay
from command_line import gpgsim
from qubits import dicke_basis, insert, spin_projector
from scipy.special import erfc

import gpg
from gpg.config.load import load_config
from gpg.plots.budget import budget_figures
from gpg.plots.style import save_figures
from gpg.protocol.compile import compile_experiment
from gpg.protocol.score import score

CODE = {"code": {"g": 2, "n": 2}}
WEAK = CODE | {
    "noise": {
        "loss": 1e-4,
        "dephasing": 1e-4,
        "collective_dephasing": 2e-5,
        "homodyne_efficiency": 0.8,
    },
    "device": {"displacement_time": 0.01, "readout_time": 0.2},
}


@pytest.fixture(scope="module")
def weak():
    return gpg.budget(WEAK)


def test_weak_noise_adds_up_by_cause_and_by_stage(weak):
    result = gpg.run(WEAK)
    assert weak.total == pytest.approx(1 - result.entanglement_fidelity, abs=1e-12)
    assert set(weak.by_cause) == {*WEAK["noise"], "pulse_times", "misreading", "synthesis"}
    stages = {"encode", "weight", "j", "ancilla", "entangle", "readout", "fixup", "noiseless"}
    assert set(weak.by_stage) == stages
    for shares in (weak.by_cause, weak.by_stage):
        assert sum(shares.values()) == pytest.approx(weak.total, rel=0.05)
        assert min(shares.values()) > -1e-9
    assert weak.leakage == result.leakage
    assert 1 - np.trace(weak.transfer_matrix) / 4 == pytest.approx(weak.total)


def test_a_share_is_what_the_same_pulses_gain_without_its_cause():
    config = CODE | {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
    experiment = load_config(config).experiment
    cured = replace(experiment, noise=replace(experiment.noise, dephasing=0.0))
    budget = gpg.budget(config)
    left = 1 - score(compile_experiment(experiment), cured).entanglement_fidelity
    assert budget.by_cause["dephasing"] == pytest.approx(budget.total - left, rel=0.01)


def test_misreading_is_the_overlap_of_the_pointers():
    # The plain construction reads m = ±j alone, and each misreading is a logical Pauli.
    budget = gpg.budget(CODE | {"protocol": {"readout_pointer": 4.5, "merge_gates": False}})
    assert budget.by_cause["misreading"] == pytest.approx(erfc(4.5 / 2) / 2, rel=0.01)
    assert budget.by_cause["synthesis"] < 1e-7


def test_coherent_causes_and_stages_interfere():
    calibration = {"chi": 5e-4, "displacement_amplitude": 5e-4, "qubit_frequency": 1e-3}
    budget = gpg.budget(CODE | {"calibration": calibration})
    assert len(budget.cross_terms) == 3
    for crossed in (budget.cross_terms, budget.cross_terms_by_stage):
        assert max(map(abs, crossed.values())) > 0.02 * budget.total
    assert abs(budget.unexplained) < 0.01 * budget.total
    assert abs(budget.unexplained_by_stage) < 0.01 * budget.total


def test_qubits_that_start_flipped_are_a_stage_of_their_own():
    noise = {"preparation_error": 1e-3, "dephasing": 1e-4}
    budget = gpg.budget(CODE | {"experiment": "encode", "noise": noise})
    assert budget.by_stage["preparation"] == pytest.approx(budget.by_cause["preparation_error"])
    assert abs(budget.unexplained_by_stage) < 0.01 * budget.by_stage["preparation"]


def test_compensated_terms_cost_nothing():
    device = {"detuning": 0.05, "qubit_detuning": 0.03}
    budget = gpg.budget(CODE | {"device": device, "noise": {"dephasing": 1e-4}})
    assert all(abs(budget.by_cause[term]) < 1e-7 for term in device)
    assert abs(budget.unexplained) + abs(budget.unexplained_by_stage) < 0.01 * budget.total


def test_the_gates_stay_the_same_when_kerr_is_switched_off():
    config = CODE | {"experiment": "encode", "device": {"kerr": 1e-3}, "noise": {"dephasing": 1e-4}}
    assert gpg.run(config).peak_photons < 30
    budget = gpg.budget(config)
    assert abs(budget.unexplained) < 0.01 * budget.total


def test_pulses_made_for_another_chi_are_a_cause():
    config = CODE | {"experiment": "encode", "compile_for": {"device": {"chi": 1.001}}}
    budget = gpg.budget(config)
    assert budget.by_cause["chi"] == pytest.approx(budget.total, abs=1e-10)
    assert budget.total > 1e-6


def test_confusion_matches_brute_force_on_each_true_syndrome(tmp_path):
    config = CODE | {"experiment": "syndrome", "noise": {"loss": 3e-3, "dephasing": 5e-3}}
    confusion = gpg.budget(config).confusion
    gpg.export(config, out=tmp_path)
    words = dicke_basis(4) @ np.array([[1, 0, 0, 0, 1] / np.sqrt(2), [0, 0, 1, 0, 0]]).T
    expected = np.zeros((4, 4))
    for entry in read_yaml(tmp_path / "program.yaml")["paths"]:
        schedule = read_yaml(tmp_path / entry["file"])
        schedule |= {"qubits": 5, "initial": [[1, 0]] * 6, "pulses": schedule["pulses"][1:]}
        reported = confusion.reported.index((entry["labels"]["j"], entry["labels"]["w"]))
        for true, (j, w) in enumerate(confusion.true):
            qubit = np.eye(2)[w if j == 2.5 else 1 - w]
            states = [spin_projector(j, 5) @ insert(word, qubit, 2) for word in words.T]
            density = sum(np.outer(state, state.conj()) for state in states)
            expected[true, reported] = replay(schedule, start=density / density.trace()).probability
    np.testing.assert_allclose(confusion.matrix, expected, atol=1e-9)
    assert confusion.assignment_error == pytest.approx(
        1 - expected.diagonal() @ [0.3, 0.3, 0.2, 0.2]
    )


@pytest.mark.parametrize(
    "change",
    [
        {"experiment": "encode"},
        {"experiment": "gate", "gate": "Z"},
        {"experiment": "gate", "gate": "CNOT"},
        {"experiment": "dicke"},
        {"insertion": {"probability": 0.5}, "protocol": {"recovery": "none"}},
    ],
    ids=["encode", "Z", "CNOT", "dicke", "sometimes"],
)
def test_every_experiment_has_a_budget(change, tmp_path):
    config = CODE | change | {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    budget = gpgsim("budget", tmp_path / "config.yaml", "--json").json
    assert budget["total"] == pytest.approx(1 - gpg.run(config).entanglement_fidelity, abs=1e-12)
    for shares in ("by_cause", "by_stage"):
        assert sum(budget[shares].values()) == pytest.approx(budget["total"], rel=0.05, abs=1e-12)
    assert "unexplained" in gpgsim("budget", tmp_path / "config.yaml").out


def test_charts_mark_signs_and_what_is_below_the_numerical_error(weak):
    transfer = np.diag([1, 0.9, -0.9, 1e-5])
    rough = replace(weak, numerical_error=weak.total / 10, transfer_matrix=transfer)
    figures = gpg.plot(rough)
    assert all("code (2,2,1)" in figure.get_suptitle() for figure in figures.values())
    bracketed = [text.get_text().startswith("(") for text in figures["budget"].axes[0].texts]
    gains = sorted(map(abs, rough.gain_by_cause.values()), reverse=True)
    assert bracketed[:-1] == [0 < gain < rough.numerical_error for gain in gains]
    assert any(bracketed) and not all(bracketed)
    left, right = (axes.get_tightbbox() for axes in figures["budget"].axes[:2])
    assert left.x1 <= right.x0
    image = figures["channel"].axes[0].images[0]
    positive, negative = image.to_rgba(np.array([0.9, -0.9]))
    assert positive[2] > positive[0] and negative[0] > negative[2]
    assert figures["channel"].axes[-1].get_label() == "<colorbar>"


def test_charts_are_written(weak, tmp_path):
    files = save_figures(budget_figures(weak), tmp_path / "charts")
    assert [file.name for file in files] == [
        "budget.png",
        "budget.pdf",
        "channel.png",
        "channel.pdf",
    ]
    assert all(file.stat().st_size > 5000 for file in files)
