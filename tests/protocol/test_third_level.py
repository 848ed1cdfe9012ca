"""Rotations shaped against the third level, and what is reported of the rest."""

from dataclasses import replace

import numpy as np
import pytest
from controller_programs import TRANSMONS, TWO_QUBIT_CODE, played_paths, quiet_transmons
from three_levels import distance, line, one_transmon, replay_waveforms

import gpg
from gpg.config.load import load_config
from gpg.model.device import Device
from gpg.model.program import Node, Step
from gpg.model.pulses import Displace, Rotate, Wait
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.level_error import _errors_by_path
from gpg.protocol.score import score
from gpg.studies.waveforms import sample, write_waveform

NS, ANHARMONICITY = 1e-9, -2 * np.pi * 220e6
TRANSMON = Device(anharmonicity=ANHARMONICITY, clock=NS)


def random_path(seed, shape):
    """Sixty rotations, half of them flips, with waits between them."""
    rng = np.random.default_rng(seed)
    pulses = []
    for angle in rng.uniform(-np.pi, np.pi, 30):
        ticks = max(20, round(24 * abs(angle) / np.pi))
        for size, length in ((angle, ticks), (np.pi, 24)):
            pulses += [Rotate(size, rng.uniform(0, 7), length * NS, shape=shape)]
            pulses += [Wait(int(rng.integers(0, 20)) * NS)]
    return pulses


@pytest.mark.parametrize("shape", ["cosine", "gaussian", "square"])
def test_a_transmon_follows_the_qubit_over_a_whole_path(shape):
    waveform = sample(random_path(1, shape), 1 / NS, TRANSMON)
    leakage, error = one_transmon([waveform], "data", NS, ANHARMONICITY)
    assert leakage < 1e-7
    assert error < 1e-7
    plain = sample(random_path(1, shape), 1 / NS, Device())
    np.testing.assert_allclose(
        line(waveform, "data") - line(waveform, "data_drag"), line(plain, "data"), atol=1e-4
    )
    unshaped = plain | {"data_drag_i": 0 * plain["time"], "data_drag_q": 0 * plain["time"]}
    assert one_transmon([unshaped], "data", NS, ANHARMONICITY)[1] > 1e-2


def test_the_shape_is_close_to_the_derivative_and_bears_a_wrong_anharmonicity():
    waveform = sample([Rotate(np.pi, 0.0, 24 * NS, shape="cosine")], 1 / NS, TRANSMON)
    x = (np.arange(24) + 0.5) / 24
    slope = np.pi / (24 * NS) ** 2 * 2 * np.pi * np.sin(2 * np.pi * x)
    drag = 0.5j * slope / ANHARMONICITY
    assert np.abs(line(waveform, "data_drag") - drag).max() < 0.15 * np.abs(drag).max()
    assert one_transmon([waveform], "data", NS, 1.01 * ANHARMONICITY)[1] < 1e-6


def test_rotations_off_the_grid_are_shaped_too():
    pulses = [Wait(0.37 * NS), Rotate(np.pi, 1.0, 23.51 * NS, register="ancilla", shape="cosine")]
    waveform = sample(pulses, 10 / NS, replace(TRANSMON, clock=0.0))
    assert one_transmon([waveform], "ancilla", NS / 10, ANHARMONICITY)[1] < 1e-7


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_drive_plays_the_waveform_without_drag(suffix, tmp_path):
    write_waveform(tmp_path / "w", [Rotate(1.0, 0.4, 20 * NS, shape="cosine")], 1 / NS, TRANSMON)
    start = {"qubits": 1, "initial": [1, 0], "device": {"chi": "1 MHz"}}
    played = gpg.play(start | {"pulses": [{"op": "drive", "file": tmp_path / f"w.{suffix}"}]})
    wanted = np.array([np.cos(0.5), -1j * np.exp(-0.4j) * np.sin(0.5)])
    np.testing.assert_allclose(played.symmetric_block, np.outer(wanted, wanted.conj()), atol=1e-7)


def test_drag_without_its_drive_is_refused(tmp_path):
    (tmp_path / "w.csv").write_text("time,data_i,data_drag_q\n0,1,0.1\n1,1,0.1\n")
    schedule = {
        "qubits": 1,
        "initial": [1, 0],
        "pulses": [{"op": "drive", "file": tmp_path / "w.csv"}],
    }
    with pytest.raises(gpg.InputError, match="data_drag_q: is a share of data_q"):
        gpg.play(schedule)


def scored_on_one_qubit(pulses, **sections):
    device = {
        "chi": "1 MHz",
        "anharmonicity": "-220 MHz",
        "clock": "1 ns",
        "rotation_time": "24 ns",
    }
    config = {"code": [2, 2], "experiment": "encode", "device": device | sections.pop("device", {})}
    basis = np.eye(2, dtype=complex)
    case = Case("only", 1.0, Node((Step("encode", tuple(pulses)),)))
    compiled = Compiled(basis, (case,), {"output": Target(basis)})
    return score(compiled, load_config(config | sections).experiment)


def test_what_a_short_pulse_leaves_is_counted():
    pulses = [Rotate(angle, 0.0, 2 * NS, shape="cosine") for angle in (0.5, -0.5)]
    leakage, error = one_transmon([sample(pulses, 1 / NS, TRANSMON)], "data", NS, ANHARMONICITY)
    scored = scored_on_one_qubit(pulses)
    assert leakage > 1e-4
    assert scored.level_leakage == pytest.approx(leakage, rel=1e-2)
    assert scored.level_error == pytest.approx(error, rel=1e-2)
    assert scored.entanglement_fidelity == pytest.approx(1 - scored.level_error, abs=1e-9)
    assert scored.average_fidelity == pytest.approx(1 - scored.level_error, abs=1e-9)


def test_light_costs_as_much_as_the_detuning_that_it_makes():
    turn = [Rotate(angle, 0.0, 24 * NS, True, shape="cosine") for angle in (np.pi, np.pi)]
    # A mean of 4 photons has the mean square 20.
    lit = scored_on_one_qubit([Displace(2.0), *turn, Displace(-2.0)])
    detuned = scored_on_one_qubit(turn, device={"qubit_detuning": f"{20**0.5} MHz"})
    shares = [one.level_error / one.entanglement_fidelity for one in (lit, detuned)]
    assert shares[0] == pytest.approx(shares[1], rel=1e-2)
    assert shares[0] > 1e-5 > 1e-9 > scored_on_one_qubit(turn).level_error


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gates_beside_a_resting_ancilla_cost_the_same_if_it_wakes_before_the_next_reset():
    device = {"coupling": "fixed", "rotation_time": 0.01, "displacement_time": 0.01}
    protocol = {"recovery": "direct", "readout": "count", "loops": "echoed"}
    config = {"code": [2, 2], "device": device | {"anharmonicity": -50000}}
    experiment = load_config(config | {"protocol": protocol | {"reset_after_gates": False}})
    compiled = compile_experiment(experiment := experiment.experiment)
    parts = compiled.cases[0].root.readout.pointer.parts
    assert {"parity", "ancilla"} < {part.stage for part in parts}

    def error(steps):
        case = Case("only", 1.0, Node(steps))
        return next(_errors_by_path(replace(compiled, cases=(case,)), experiment))[1]

    joined = Step("joined", tuple(pulse for part in parts for pulse in part.pulses))
    assert 1e-7 < error(parts) < 1e-2
    assert error((joined,)) == pytest.approx(error(parts), rel=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("device", [{}, {"anharmonicity": -500}])
def test_without_an_anharmonicity_or_with_instant_rotations_nothing_is_reported(device):
    result = gpg.run({"code": [2, 2], "experiment": "encode", "device": device})
    assert (result.level_leakage, result.level_error) == (None, None)
    assert result.entanglement_fidelity == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_transmon_of_the_preset_hardly_leaks_over_a_whole_path(tmp_path):
    gpg.export(TRANSMONS, tmp_path)
    for path in played_paths(tmp_path):
        for register in ("data", "ancilla"):
            assert max(one_transmon(path.waveforms(tmp_path), register, NS, ANHARMONICITY)) < 1e-7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"code": TWO_QUBIT_CODE},
        {"experiment": "encode"},
        {"experiment": "encode", "protocol": {"loops": "echoed"}},
        {
            "experiment": "gate",
            "gate": "H",
            "device": {"rotation_time": "10 ns", "shortest_pulse": "8 ns"},
        },
    ],
    ids=["protocol", "smooth", "echoed", "short pulses"],
)
def test_the_estimate_agrees_with_a_replay_on_three_level_qubits(changes, tmp_path):
    config, folders = quiet_transmons(**changes), [tmp_path / "0", tmp_path / "1"]
    for folder in folders:
        gpg.export(config, folder, state=folder.name)
    device, result = vars(load_config(config).experiment.device), gpg.run(config)
    fidelity, _, qubits = replay_waveforms(folders, device, levels=2, cutoff=140)
    _, leakage, transmons = replay_waveforms(folders, device, levels=3, cutoff=140)
    assert result.entanglement_fidelity + result.level_error == pytest.approx(fidelity, abs=2e-4)
    assert 1 / 3 < result.level_error / (fidelity * distance(qubits, transmons)) < 3
    # The leaked amplitudes of a few rotations interfere, where the estimate adds probabilities.
    assert 1 / 5 < result.level_leakage / leakage < 5
