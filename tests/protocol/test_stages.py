"""The stage experiments, against a replay of their exports on all bit strings."""

import numpy as np
import pytest
from brute_force import replay
from replaying import replay_export

import gpg
from gpg.config.schedule_writing import pulse_mapping
from gpg.gates.fourier import fourier_loops
from gpg.gates.kinds import LOOP_KINDS
from gpg.gates.loop import Loop, gpg_loop
from gpg.model.device import Environment
from gpg.model.pulses import Displace

CODE = {"code": {"g": 2, "n": 2}}
NOISE = {"noise": {"loss": 2e-3, "dephasing": 3e-3}}
WORDS = np.array([[1, 0, 0, 0, 1] / np.sqrt(2), [0, 0, 1, 0, 0]]).T
PLUS_I = np.array([1, 1j]) / np.sqrt(2)
GATES = {
    "X": [[0, 1], [1, 0]],
    "Z": [[1, 0], [0, -1]],
    "H": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "S": [[1, 0], [0, 1j]],
    "T": [[1, 0], [0, (1 + 1j) / np.sqrt(2)]],
}
CNOT = CODE | {"experiment": "gate", "gate": "CNOT"}


def check(config, out, state, ideal):
    """Exact without noise, and equal to the brute force with it."""
    assert gpg.run(config).entanglement_fidelity > 1 - 1e-6
    replayed, result = replay_export(config | NOISE, out, state, ideal), gpg.run(config | NOISE)
    assert replayed.probability == pytest.approx(1, abs=1e-9)
    assert replayed.fidelity == pytest.approx(result.state_fidelities[state or "0"], abs=1e-8)
    assert replayed.fidelity > 0.7
    assert replayed.peak_photons <= 100
    return replayed, result


def test_encode(tmp_path):
    check(CODE | {"experiment": "encode"}, tmp_path, "+i", WORDS @ PLUS_I)


@pytest.mark.parametrize("name", GATES)
def test_named_gates(name, tmp_path):
    config = CODE | {"experiment": "gate", "gate": name}
    check(config, tmp_path, "+i", WORDS @ GATES[name] @ PLUS_I)


def test_a_unitary_given_as_a_matrix(tmp_path):
    config = CODE | {"experiment": "gate", "gate": [[0.6, [0, -0.8]], [0.8, [0, 0.6]]]}
    _, result = check(config, tmp_path, "+i", WORDS @ [[0.6, -0.8j], [0.8, 0.6j]] @ PLUS_I)
    assert 0 < result.leakage < 1 - result.entanglement_fidelity


@pytest.mark.parametrize(
    ("code", "gate"),
    [((2, 2, 1), "Z"), ((3, 2, 1.5), "Z"), ((3, 3, 1), "X"), ((2, 3, 1), [[0, -1], [1, 0]])],
    ids=str,
)
def test_a_global_rotation_is_used_where_it_is_the_gate(code, gate):
    config = {"code": dict(zip("gnu", code, strict=True)), "experiment": "gate", "gate": gate}
    result = gpg.run(config)
    assert result.entanglement_fidelity == pytest.approx(1, abs=1e-12)
    assert result.peak_photons == result.gpg_count == 0


def test_cnot(tmp_path):
    bell = (np.kron(WORDS[:, 0], WORDS[:, 1]) + 1j * np.kron(WORDS[:, 1], WORDS[:, 0])) / np.sqrt(2)
    check(CNOT, tmp_path, "+i,1", bell)


@pytest.mark.parametrize("echo", [False, True])
def test_cnot_allows_for_detunings_and_pulse_times(echo):
    device = {"chi": -2, "qubit_detuning": 0.05, "detuning": 0.01, "displacement_time": 0.02}
    # No z rotation undoes the tilt of a detuned flip's axis, so the flips must be short.
    config = CNOT | {"device": device | {"rotation_time": 0.001}, "protocol": {"echo": echo}}
    assert gpg.run(config).entanglement_fidelity > 1 - 1e-6


def test_cnot_undoes_the_light_shift_of_its_idle_register():
    assert gpg.run(CNOT | {"device": {"residual_chi": 1e-4}}).entanglement_fidelity > 1 - 1e-5


def test_echo_covers_the_idle_register_of_a_cnot():
    config = CNOT | {"calibration": {"qubit_frequency": 0.02}}
    assert gpg.run(config).entanglement_fidelity < 0.999
    assert gpg.run(config | {"protocol": {"echo": True}}).entanglement_fidelity > 1 - 1e-9


@pytest.mark.parametrize("method", ["amplification", "synthesis"])
def test_dicke(method, tmp_path):
    config = CODE | {"experiment": "dicke", "dicke": {"qubits": 5, "weight": 2, "method": method}}
    check(config, tmp_path, None, np.eye(6)[2])


def test_dicke_state_of_a_hundred_qubits():
    result = gpg.run(CODE | {"experiment": "dicke", "dicke": {"qubits": 100}})
    assert result.entanglement_fidelity > 1 - 1e-9
    assert result.gpg_count == 300


def test_syndrome(tmp_path):
    config = CODE | {"experiment": "syndrome"}
    zero, result = check(config, tmp_path, "0", None)
    one = replay_export(config | NOISE, tmp_path, "1")
    for syndrome in result.syndromes:
        chances = [
            chance
            for labels, chance in zero.by_labels + one.by_labels
            if (labels["j"], labels["w"]) == (syndrome.j, syndrome.w)
        ]
        assert sum(chances) / 2 == pytest.approx(syndrome.probability, abs=1e-9)
    assert gpg.run(config).assignment_error < 1e-6 < result.assignment_error


def played(loops, amplitudes, noise=None, first=(), cutoff=None):
    plain = LOOP_KINDS["plain"]
    sequencer = plain.sequencer(plain.setting(Environment(), plain), len(amplitudes) - 1)
    for loop in loops:
        sequencer.loop(loop)
    schedule = {
        "qubits": len(amplitudes) - 1,
        "initial": [[a.real, a.imag] for a in amplitudes],
        "noise": noise or {},
        "pulses": [pulse_mapping(pulse) for pulse in (*first, *sequencer.step("").pulses)],
    }
    return replay(schedule, cutoff).symmetric_block


def test_fourier_gate_as_pulses():
    rng = np.random.default_rng(1)
    phases, state = rng.uniform(-9, 9, 7), np.full(7, 7**-0.5, dtype=complex)
    wanted = state * np.exp(1j * phases)
    block = played(fourier_loops(phases, 100), state)
    np.testing.assert_allclose(block, np.outer(wanted, wanted.conj()), atol=1e-11)


@pytest.mark.parametrize(
    "mode",
    [{"first": [Displace(1.2 - 0.7j)]}, {"noise": {"thermal_photons": 0.4}, "cutoff": 36}],
    ids=["coherent", "thermal"],
)
def test_only_the_closed_gpg_ignores_the_state_of_the_mode(mode):
    angle, alpha, beta = 0.7, 0.6, 0.5 * np.exp(0.9j)
    state = np.full(3, 3**-0.5, dtype=complex)
    wanted = state * np.exp(2j * abs(alpha * beta) * np.sin(angle * np.arange(-1, 2) + 0.9))
    ideal = np.outer(wanted, wanted.conj())
    unclosed = gpg_loop(angle, alpha, beta)
    closed = Loop((*unclosed.kicks, 0), (*unclosed.angles, -angle))
    np.testing.assert_allclose(played([closed], state, **mode), ideal, atol=1e-7)
    np.testing.assert_allclose(played([unclosed], state), ideal, atol=1e-12)
    assert np.abs(played([unclosed], state, **mode) - ideal).max() > 0.05
