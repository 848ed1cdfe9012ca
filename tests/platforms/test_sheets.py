"""What a data sheet gives, against a table, closed forms and the eigenvalues of a QuTiP model."""

import json
import math
import re

import numpy as np
import pytest
import qutip
from command_line import gpgsim
from data_sheets import TRANSMON_SHEET as TRANSMONS

import gpg
from gpg.config.load import load_config
from gpg.config.write import tuned_config

TAU = math.tau
LISTS = {
    "data": [f"{5000 + 30 * i} MHz" for i in range(5)],
    "ancilla": [f"{5015 + 30 * i} MHz" for i in range(4)],
}
EMITTERS = {"kind": "two_level", "g": 1, "detuning": 100}
ATOMS = {"kind": "atoms", "g": 1, "detuning": 200, "linewidth": 0.06}
PULSES = {"displacement_time": "20 ns", "rotation_time": "100 ns", "reset_time": "2 us"}


def config(sheet, changes=(), **sections):
    sheet = {key: value for key, value in (sheet | dict(changes)).items() if value is not None}
    return {"code": [2, 2], "platform": sheet} | sections


@pytest.mark.parametrize(
    ("chi", "g", "chi_prime", "kerr", "zz", "between", "pairs", "critical"),
    [
        (-150e3, 17.13e6, 43, -129, 1620, 1580, (1300, 2100), 655),
        (-300e3, 24.24e6, 173, -518, 6480, 6320, (5300, 8500), 327),
        (-500e3, 31.32e6, 480, -1444, 18100, 17600, (14700, 23600), 196),
    ],
)
def test_nine_transmons(chi, g, chi_prime, kerr, zz, between, pairs, critical):
    found = gpg.derive(config(TRANSMONS, {"chi": f"{chi} Hz"}, device=PULSES))
    terms = [found.device[key] for key in ("chi", "chi_prime", "kerr", "zz", "zz_between")]
    assert np.array([found.g["data"][0], *terms, *found.zz_range]) / TAU == pytest.approx(
        [g, chi, chi_prime, kerr, zz, between, *pairs], rel=0.01
    )
    assert found.critical_photons == pytest.approx(critical, rel=0.002)
    assert found.device["max_photons"] == pytest.approx(critical / 5, rel=0.002)
    assert found.device["anharmonicity"] == pytest.approx(-220e6 * TAU)
    assert found.warnings == []


def test_a_spacing_stands_for_lists_whose_registers_alternate():
    listed = gpg.derive(config(TRANSMONS, {"qubit_frequency": LISTS, "spacing": None}))
    assert listed.device == pytest.approx(gpg.derive(config(TRANSMONS)).device)


@pytest.mark.parametrize("seed", range(4))
def test_random_transmons_against_qutip(seed):
    """QuTiP's transmon has its cosine in an oscillator's basis, and starts from E_J and E_C."""
    rng = np.random.default_rng(seed)
    charging, josephson = rng.uniform(0.18, 0.24), rng.uniform(18, 22)
    zero_point = (2 * charging / josephson) ** 0.25
    lowering = qutip.destroy(30)
    phase, charge = zero_point * (lowering + lowering.dag()), lowering - lowering.dag()
    energies, states = (
        -charging * (charge / zero_point) ** 2 - josephson * phase.cosm()
    ).eigenstates()
    levels = energies[:9] - energies[0]
    matrix = np.array([[1j * charge.matrix_element(a, b) for b in states[:9]] for a in states[:9]])
    mode = levels[1] + rng.uniform(0.8, 1.5) * (-1) ** seed
    g, a = rng.uniform(0.02, 0.05), qutip.destroy(7)
    hamiltonian = (
        qutip.tensor(qutip.qdiags(levels, 0), qutip.qeye(7))
        + mode * qutip.tensor(qutip.qeye(9), a.dag() * a)
        + g * qutip.tensor(qutip.Qobj(matrix / abs(matrix[0, 1])), a + a.dag())
    )
    values, vectors = np.linalg.eigh(hamiltonian.full())
    ground, excited = values[abs(vectors).argmax(axis=1)].reshape(9, 7)[:2]
    sheet = {"kind": "transmons", "mode_frequency": mode, "qubit_frequency": levels[1], "g": g}
    sheet["anharmonicity"] = levels[2] - 2 * levels[1]
    one_qubit = {"platform": sheet, "experiment": "dicke", "dicke": {"qubits": 1}}
    found = gpg.derive(one_qubit).device
    shift = excited - ground
    expected = np.diff(shift)[0], np.diff(shift, 2)[0], np.diff(excited + ground, 2)[0] / 2
    assert [found[key] for key in ("chi", "chi_prime", "kerr")] == pytest.approx(expected, rel=2e-3)
    del sheet["g"]
    sheet["chi"] = expected[0]
    assert gpg.derive(one_qubit).g["data"] == pytest.approx([g], rel=1e-4)


def test_two_level_emitters_and_atoms():
    noise = {"loss": 1e-3, "collective_relaxation": 1e-7, "scattering": 1e-6}
    emitters, atoms = (gpg.derive(config(sheet, noise=noise)) for sheet in (EMITTERS, ATOMS))
    keys = "chi", "chi_prime", "kerr", "zz", "zz_between", "max_photons"
    assert [emitters.device[k] for k in keys] == pytest.approx([0.02, -4e-6, 0, -0.02, 0, 500])
    assert [atoms.device[k] for k in keys] == pytest.approx([-5e-3, 2.5e-7, 9 / 8e6, 0, 0, 2000])
    assert emitters.noise["collective_relaxation"] == pytest.approx(2e-7)
    assert atoms.noise["scattering"] == pytest.approx(2.5e-6)
    assert atoms.cooperativity == pytest.approx(1 / 6e-5)
    assert gpg.derive(config(ATOMS, experiment="encode")).device["kerr"] == pytest.approx(4 / 8e6)
    assert gpg.derive(config(ATOMS, {"g": None, "chi": -0.02})).g["data"] == pytest.approx([2] * 5)


def test_purcell_decay_adds_to_t1_and_leaves_the_pure_dephasing():
    port = {"readout_port": "20 MHz", "readout_time": "0.6 us"}
    noise = {"loss": "1 us", "t1": "1 ms", "t2": "1 ms"}
    found = gpg.derive(config(TRANSMONS, noise=noise, device=port))
    shares = (np.array(found.g["data"] + found.g["ancilla"]) / TAU / 1e6) ** 2
    shares /= np.array([*range(900, 779, -30), *range(885, 794, -30)]) ** 2
    assert found.noise["relaxation"] == pytest.approx(1e3 + 1e6 * shares.mean())
    assert found.noise["dephasing"] == pytest.approx(500)
    assert found.port_relaxation == pytest.approx(0.055, abs=0.002)


def test_lists_of_g_give_each_qubits_chi():
    sheet = EMITTERS | {"g": {"data": [1, 1, 1, 1.1, 0.9], "ancilla": [1, 1, 1, 1.2]}}
    found = gpg.derive(config(sheet))
    offsets = found.variation["chi"]
    shifts = found.device["chi"] * (1 + np.array(offsets["data"] + offsets["ancilla"]))
    assert shifts == pytest.approx(np.array(sheet["g"]["data"] + sheet["g"]["ancilla"]) ** 2 / 50)
    stage = gpg.derive(config(sheet, experiment="encode"))
    assert stage.variation["chi"] == {"data": offsets["data"][:4]}


def test_a_written_term_wins_with_a_warning():
    found = gpg.derive(config(EMITTERS, device={"zz": 0, "max_photons": 30}))
    assert (found.device["zz"], found.device["max_photons"]) == (0, 30)
    (warning,) = found.warnings
    assert warning.startswith("device.zz is written in the config")


def test_derived_keys_follow_overrides_and_sweeps():
    base = config(ATOMS, experiment="encode", noise={"loss": 1e-6}, tolerance=1e-4)
    assert (
        load_config(base, ["platform.chi=-0.01"]).experiment.noise.scattering == 0.06 * 0.01 / 200
    )
    swept = gpg.sweep(base | {"sweep": {"platform.linewidth": [0.01, 0.1]}}, jobs=1)
    single = gpg.run(base | {"platform": ATOMS | {"linewidth": 0.1}})
    assert swept.entanglement_fidelity[1] == pytest.approx(single.entanglement_fidelity, abs=2e-4)
    assert swept.entanglement_fidelity[0] > single.entanglement_fidelity + 1e-3
    assert "platform" not in single.config
    loaded = load_config(base)
    assert load_config(loaded.resolved).experiment == loaded.experiment
    assert loaded.at_number("platform.detuning", 400).experiment.device.chi == -1 / 400
    assert loaded.number_and_unit("device.max_photons") == (2000, "")
    assert loaded.number_and_unit("noise.scattering") == (0, "")
    assert tuned_config(loaded, loaded.experiment) == base | {"format_version": 2}


def test_held_pulses_do_not_count_a_derived_rate_twice():
    base = config(TRANSMONS, noise={"loss": "1 us", "t1": "1 ms", "t2_star": "0.1 ms"})
    moved = load_config(base | {"compile_for": "base"}, ["platform.chi=-200 kHz"]).experiment
    held, before = moved.nominal, load_config(base).experiment.nominal
    assert (held.noise, held.variation) == (before.noise, before.variation)
    assert (held.device.chi, held.device.zz) == (before.device.chi, before.device.zz)
    assert moved.device.chi == pytest.approx(-200e3 * TAU)


def test_a_ramsey_signal_falls_to_one_over_e_at_t2_star():
    noise = {"t1": 400, "t2": 300, "t2_star": 100}
    deviation = gpg.derive({"code": [2, 2], "noise": noise}).variation["qubit_frequency"]
    del noise["t2_star"]
    points, weights = np.polynomial.hermite_e.hermegauss(20)
    ramsey = {"qubits": 1, "initial": [1, 1], "noise": noise, "pulses": [gpg.Wait(100)]}
    coherences = [
        gpg.play(ramsey | {"device": {"qubit_detuning": deviation * x}}).symmetric_block[0, 1]
        for x in points
    ]
    assert 2 * np.average(coherences, weights=weights) == pytest.approx(1 / math.e, abs=1e-6)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (config(TRANSMONS, {"spacing": "2 MHz"}), "frequency collision: the 0-1 .* the 0-1"),
        (config(TRANSMONS, {"spacing": None}), r"strongly mixed \(50%\)"),
        (config(TRANSMONS, {"spacing": "55.1 MHz"}), "frequency collision: the 0-1 .* the 1-2"),
        (config(EMITTERS, {"g": 15}), "strongly mixed with the mode"),
        (config(EMITTERS, device={"max_photons": 1500}), "0.6 times the critical photon number"),
        (config(EMITTERS, device={"rotation_time": 0.05}), r"only 5/\|Δ\|"),
    ],
)
def test_warnings(written, message):
    assert re.search(message, "\n".join(gpg.derive(written).warnings))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (config(EMITTERS, {"detuning": 0}), "platform.detuning: .*resonant"),
        (config(EMITTERS, {"detuning": -3}), "platform.detuning: .*not dispersive"),
        (config(ATOMS, {"linewidth": 100}), "platform.detuning: is only 2 linewidths"),
        (config(ATOMS, {"g": None, "chi": 0.01}), "platform.chi: no g gives this sign"),
        (config(ATOMS, {"linewidth": None}), "platform.linewidth: is required for atoms"),
        (config(ATOMS, {"g": None}), "platform.g: is required"),
        (config(ATOMS, {"chi": -1}), "platform.chi: stands for g"),
        (config(ATOMS, {"g": "1 MHz"}), "platform.g: has a unit"),
        (config(ATOMS, {"g": {"data": [1, 0]}}), r"platform.g.data\[1\]: must be positive"),
        (config(ATOMS, {"g": {"data": [1] * 4}}), "platform.g.data: expected 5 values"),
        (config(ATOMS, {"g": {"data": [1] * 5}}), "platform.g.ancilla: expected 4 values"),
        (config(EMITTERS, {"linewidth": 1}), "platform.linewidth: is not a key of two_level"),
        (config(TRANSMONS, {"chi": "300 kHz"}), "platform.chi: no g gives this sign"),
        (config(TRANSMONS, {"chi": "-90 MHz"}), "platform.chi: no g gives it"),
        (config(TRANSMONS, {"chi": None, "g": "400 MHz"}), "platform.g: .*not dispersive"),
        (config(TRANSMONS, {"qubit_frequency": "5.9 GHz"}), "qubit_frequency: the 0-1 .*resonant"),
        (config(TRANSMONS, {"qubit_frequency": "6.12 GHz"}), "qubit_frequency: the 1-2 .*resonant"),
        (config(TRANSMONS, {"anharmonicity": "220 MHz"}), "platform.anharmonicity: is 4.40%"),
        (config(TRANSMONS, {"qubit_frequency": LISTS}), "platform.spacing: needs one value"),
        (config(TRANSMONS, code=[6, 6]), "platform.kind: the experiment has 73 qubits"),
        (config(EMITTERS, noise={"t2": 1, "t2_star": 2}), r"t2_star: T2\* cannot exceed T2"),
        (
            config(EMITTERS, noise={"t2_star": 2}, variation={"qubit_frequency": 0}),
            "noise.t2_star: stands for variation.qubit_frequency",
        ),
    ],
)
def test_refusals(written, message):
    with pytest.raises(gpg.InputError, match=message):
        gpg.derive(written)


def test_the_command(tmp_path):
    path = tmp_path / "sheet.yaml"
    path.write_text(json.dumps(config(TRANSMONS, device=PULSES, noise={"loss": "5 ms"})))
    printed = gpgsim("derive", path)
    assert (printed.code, printed.err) == (0, "")
    for text in ("-518.4 Hz", "the sum over 9 qubits", "327.2", "5.26 kHz to 8.477 kHz"):
        assert text in printed.out
    found = gpgsim("derive", path, "--json", "--set", "platform.g=25 MHz").json
    assert found["critical_photons"] == pytest.approx(780**2 / 2500)
    refused = gpgsim("derive", path, "--set", "platform.chi=1 kHz")
    assert refused.code == 2
    assert "--set platform.chi=1 kHz: platform.chi: no g" in refused.err
