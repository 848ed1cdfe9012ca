"""ZZ, collective relaxation and scattering work in every command, with units."""

import math

import numpy as np
import pytest
from brute_force import complex_array, read_yaml, replay
from replaying import replay_export

import gpg

DEVICE = {"chi": "1 MHz", "max_photons": 2}
NOISE = {"collective_relaxation": "2 ms", "scattering": "1 ms", "raman_share": 0.3}
# The compiler would compensate ZZ, and leave nothing of it to see.
UNAWARE = {"compile_for": {"device": {"zz": 0, "zz_between": 0}}}
pytestmark = pytest.mark.filterwarnings("ignore:.*(below 5 ns|reset_time is 0)")
couplings = pytest.mark.parametrize("coupling", ["switched", "fixed"])


def config(coupling):
    """A Dicke state of two qubits is about the cheapest experiment."""
    device = DEVICE | {"zz": "10 kHz", "coupling": coupling}
    state = {"experiment": "state", "state": {"amplitudes": [0, 1, 0]}}
    return state | {"device": device, "noise": NOISE, "tolerance": 1e-6, **UNAWARE}


@couplings
def test_a_trace_and_the_modes_state_are_qutips(coupling):
    pulses = [
        {"op": "displace", "amplitude": 0.5, "duration": "20 ns"},
        {"op": "couple", "duration": "80 ns", "register": "both"},
        {"op": "rotate", "angle": 1.0, "duration": "20 ns"},
        {"op": "wait", "duration": "50 ns"},
    ]
    schedule = {
        "qubits": 2,
        "initial": [0.6, 0.64, 0.48],
        "ancilla_qubits": 1,
        "ancilla_initial": [0.6, 0.8],
        "device": {"chi": "1 MHz", "zz": "200 kHz", "zz_between": "-300 kHz", "coupling": coupling},
        "noise": {"collective_relaxation": "3 us", "scattering": "1 us", "raman_share": 0.3},
        "pulses": pulses,
    }
    own, other = (gpg.play(schedule | {"engine": name}, times=4) for name in ("auto", "qutip"))
    np.testing.assert_allclose(own.symmetric_block, other.symmetric_block, atol=1e-6)
    for name in own.trace:
        np.testing.assert_allclose(own.trace[name], other.trace[name], atol=2e-6, err_msg=name)
    modes = (played.mode_state().full()[:6, :6] for played in (own, other))
    np.testing.assert_allclose(*modes, atol=2e-6)
    # Nothing else here takes photons.
    assert own.photons < 0.24


@couplings
def test_the_export_replays_to_the_fidelity_of_run(coupling, tmp_path):
    (path,) = gpg.export(config(coupling), tmp_path).paths
    block = replay(read_yaml(path), 16).symmetric_block
    ideal = complex_array(read_yaml(tmp_path / "program.yaml")["paths"][0]["ideal_output"])
    fidelity = gpg.run(config(coupling)).entanglement_fidelity
    assert (ideal.conj() @ block @ ideal).real == pytest.approx(fidelity, abs=2e-6)
    assert fidelity < 1 - 1e-4


@couplings
def test_the_budget_gives_each_term_its_share(coupling):
    shares = gpg.budget(config(coupling))
    for cause in ("zz", *NOISE):
        assert abs(shares.by_cause[cause]) > 3e-6, cause
    assert abs(shares.unexplained) < 0.02 * shares.total


@pytest.mark.parametrize("key", ["scattering", "collective_relaxation"])
def test_good_pulses_are_not_blamed_for_this_noise(key):
    device = {"max_photons": 30}
    result = gpg.run(
        {"code": [2, 2], "experiment": "encode", "device": device, "noise": {key: 2e-3}}
    )
    assert result.entanglement_fidelity < 0.99
    assert result.warnings == []


def test_a_raman_share_without_scattering_draws_a_warning():
    warnings = gpg.run(config("switched") | {"noise": {"raman_share": 0.3}}).warnings
    assert "noise.raman_share has no effect, because noise.scattering is 0" in warnings


def test_a_protocol_with_zz_replays_to_the_fidelity_of_run(tmp_path):
    protocol = {"code": [2, 2], "device": {"zz": 2e-3, "zz_between": -4e-3}, **UNAWARE}
    replayed = replay_export(protocol, tmp_path, "+")
    assert replayed.fidelity == pytest.approx(gpg.run(protocol).state_fidelities["+"], abs=1e-8)
    assert replayed.fidelity < 0.9999


def test_a_sweep_crosses_the_target_where_require_says():
    quiet = config("switched") | {"noise": {}}
    needed = gpg.require(quiet, fidelity=0.999, vary="device.zz")
    assert (needed.bound, needed.unit) == ("at most", "kHz")
    swept = gpg.sweep(quiet | {"sweep": {"device.zz": [0, f"{needed.value} kHz"]}}, jobs=1)
    np.testing.assert_allclose(swept.entanglement_fidelity, [1, 0.999], atol=2e-6)


def test_zz_between_registers_gives_a_conditional_phase():
    half = [math.sqrt(0.5)] * 2
    schedule = {"qubits": 1, "initial": half, "ancilla_qubits": 1, "ancilla_initial": [0, 1]}
    schedule |= {"device": {"chi": "1 MHz", "zz_between": "250 kHz"}}
    played = gpg.play(schedule | {"pulses": [{"op": "wait", "duration": "1 us"}]})
    assert np.angle(played.symmetric_block[0, 1]) == pytest.approx(math.pi / 4)


@couplings
def test_tuned_pulses_give_the_same_fidelity_again(coupling):
    tuning = gpg.tune(config(coupling), seconds=1)
    assert tuning.after.entanglement_fidelity >= tuning.before.entanglement_fidelity
    again = gpg.run(tuning.config).entanglement_fidelity
    assert again == pytest.approx(tuning.after.entanglement_fidelity, abs=2e-6)
