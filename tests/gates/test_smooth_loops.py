"""Smooth loops on a transmon device, against a replay in a Fock space. Times are in 1/|chi|."""

import math
from dataclasses import replace

import numpy as np
import pytest
from fock_replay import replay

from gpg.errors import InputError
from gpg.gates.circuit import SmoothCircuit
from gpg.gates.entangler import CrossPhase
from gpg.gates.kinds import LOOP_KINDS
from gpg.gates.setting import Idle
from gpg.gates.timing import broken_limits, zz_twist
from gpg.gates.waiting import protected_wait
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import peak_photons
from gpg.model.calibration import miscalibrate_pulse
from gpg.model.device import Calibration, Device, Environment, Noise
from gpg.model.pulses import Drive, Rotate
from gpg.model.sampled_drive import follow_samples, squeezing
from gpg.model.segments import segments_of

TICK = 0.002
DEVICE = Device(
    chi=-1,
    coupling="fixed",
    kerr=-1.7e-3,
    chi_prime=6e-4,
    zz=0.02,
    zz_between=0.03,
    max_photons=40,
    pulse_shape="cosine",
    clock=TICK,
    shortest_pulse=20 * TICK,
    max_drive=500,
    displacement_time=20 * TICK,
    rotation_time=24 * TICK,
)
DATA, ANCILLA = np.arange(4) - 1.5, np.arange(3) - 1.0
SPREAD, HELD, REST = np.full(4, 0.5), np.array([0.6, 0.48, 0.64j]), np.eye(3)[0]
CUTOFF = 90


def setting(idle, device=DEVICE, loops="smooth", **sections):
    kind = LOOP_KINDS[loops]
    return kind.setting(Environment(device, Noise(dephasing=2e-4), **sections), kind, idle=idle)


def twist(made_for, strength):
    sequencer = made_for.kind.sequencer(made_for, 3)
    made_for.kind.play_twist(sequencer, strength)
    return sequencer.step("gate")


def error(pulses, ancilla, phases, device=DEVICE):
    """With the mode traced out."""
    before = np.outer(SPREAD, ancilla)
    state = replay(pulses, before, device, CUTOFF)
    wanted = before * np.exp(1j * phases)
    return 1 - np.sum(np.abs(np.einsum("da,dan->n", wanted.conj(), state)) ** 2)


def twist_error(step, strength, ancilla, device=DEVICE):
    left = step.twists[1] + zz_twist(device, step.pulses, "ancilla")
    return error(step.pulses, ancilla, -strength * DATA[:, None] ** 2 - left * ANCILLA**2, device)


DEVICES = {
    "fixed": DEVICE,
    "positive and detuned": replace(DEVICE, chi=1, detuning=3, qubit_detuning=0.2),
    "switched": replace(DEVICE, coupling="switched"),
    "residual": replace(DEVICE, coupling="switched", residual_chi=0.1),
    "no clock": replace(DEVICE, clock=0, shortest_pulse=0, max_drive=0),
    "weak drive": replace(DEVICE, max_drive=60),
}


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize(("idle", "ancilla"), [(Idle.resting(2), REST), (Idle.holding(2), HELD)])
def test_a_twist_is_right_and_keeps_to_the_limits(name, idle, ancilla):
    device, strength = DEVICES[name], (-0.37, 0.52)[len(name) % 2]
    step = twist(setting(idle, device), strength)
    assert twist_error(step, strength, ancilla, device) < 1.5e-4
    assert not [key for pulse in step.pulses for key in broken_limits(device, pulse)]
    assert peak_photons(step.pulses, 3, 2, Environment(device), ancilla is REST) <= 40


def test_a_twist_has_one_flip_between_two_curves_and_undoes_it():
    first, flip, second, back = twist(setting(Idle.resting(2)), 0.35).pulses
    assert [type(pulse) for pulse in (first, flip, second, back)] == [Drive, Rotate] * 2
    assert (flip.angle, back.angle) == pytest.approx((math.pi, math.pi))
    ratios = np.array(second.mode) / first.mode
    assert ratios == pytest.approx(np.full(len(ratios), ratios[0]))
    assert len(first.mode) == round(first.duration / TICK)


def test_it_takes_under_half_the_time_of_an_echoed_loop():
    smooth, echoed = (
        sum(pulse.duration for pulse in twist(setting(Idle.resting(2), loops=loops), 0.35).pulses)
        for loops in ("smooth", "echoed")
    )
    assert smooth < echoed / 2


@pytest.mark.parametrize("key", ["displacement_amplitude", "chi"])
def test_drift_only_scales_the_twist(key):
    """An error of 1% in either changes the twist by 2%, and the light shift still cancels."""
    step, calibration = twist(setting(Idle.resting(2)), 0.35), Calibration(**{key: 0.01})
    pulses = [miscalibrate_pulse(pulse, calibration) for pulse in step.pulses]
    device = replace(DEVICE, chi=DEVICE.chi * (1 + calibration.chi))
    assert error(pulses, REST, -1.02 * 0.35 * DATA[:, None] ** 2, device) < 3e-5


def test_a_drifting_rotation_angle_gets_composite_flips():
    drift = Calibration(rotation_angle=0.02)
    errors = []
    for made_for in (Calibration(), drift):
        step = twist(setting(Idle.resting(2), drift=made_for), 0.35)
        pulses = [miscalibrate_pulse(pulse, drift) for pulse in step.pulses]
        errors.append(error(pulses, REST, -0.35 * DATA[:, None] ** 2))
    assert errors[1] < errors[0] / 10


@pytest.mark.parametrize("name", ["fixed", "switched"])
def test_the_entangler_leaves_only_the_twists_that_it_reports(name):
    made_for = setting(Idle.holding(2), device := DEVICES[name])
    phase = CrossPhase(0.9, (tuple(DATA), tuple(ANCILLA)), (0.5, -1.0))
    step = made_for.kind.entangle(made_for, 3, phase, None)
    data, ancilla = (
        left + zz_twist(device, step.pulses, register)
        for left, register in zip(step.twists, ("data", "ancilla"), strict=True)
    )
    m = DATA[:, None]
    phases = 0.9 * (m - 0.5) * (ANCILLA + 1) - data * m**2 - ancilla * ANCILLA**2
    # The fit trades error against time, and so stays below what the decay costs meanwhile.
    decay = made_for.decay(3) * sum(pulse.duration for pulse in step.pulses)
    assert error(step.pulses, HELD, phases, device) < decay


@pytest.mark.parametrize("strength", [-0.6, 0.02, 1.5])
def test_an_echoed_twist_makes_up_for_strong_zz_on_a_coarse_clock(strength):
    device = Device(zz=-1, max_photons=40, clock=0.01)
    step = twist(setting(Idle(), device, "echoed"), strength)
    assert not [key for pulse in step.pulses for key in broken_limits(device, pulse)]
    assert error(step.pulses, REST, -strength * DATA[:, None] ** 2, device) < 2e-5


@pytest.mark.parametrize("angle", [0.3, -0.3])
def test_zz_that_outruns_an_echoed_loop_is_the_gate_itself(angle):
    device = Device(zz=-1, max_photons=3, rotation_time=0.02)
    sequencer = (made_for := setting(Idle(), device, "echoed")).kind.sequencer(made_for, 3)
    made_for.kind.play_layer(sequencer, [angle, 1.5])
    phases = math.copysign(6, angle) * (1 - np.cos(angle * DATA[:, None]))
    assert error(sequencer.step("gate").pulses, REST, phases, device) < 3e-4


def test_zz_that_outruns_the_loops_is_refused():
    with pytest.raises(InputError, match=r"device\.zz: .* `protocol\.loops: echoed`"):
        twist(setting(Idle.holding(2), replace(DEVICE, zz=-3, max_photons=20)), 0.5)


@pytest.mark.parametrize(("imbalance", "alignment"), [(0, 0), (0.7, 0.7), (0, 0.6), (0.5, -2.0)])
def test_a_protected_wait_cancels_what_came_before_it(imbalance, alignment):
    """The offset of the qubits' frequency is one that the compiler does not know of."""
    made_for = setting(Idle.holding(2), device := replace(DEVICE, zz=0, zz_between=0.1))
    step = protected_wait(made_for, 3, "readout", 1.2, imbalance, alignment)
    assert sum(pulse.duration for pulse in step.pulses) >= 1.2 - 1e-9
    for index, m in enumerate(DATA):
        earlier = np.exp(-1j * (0.2 * imbalance + 0.1 * alignment * m) * ANCILLA)
        before = np.outer(np.eye(4)[index], HELD * earlier)
        state = replay(step.pulses, before, replace(device, qubit_detuning=0.2), 2)[..., 0]
        assert abs(state[index] @ HELD.conj()) ** 2 > 1 - 5e-4


def test_the_squeezing_is_that_of_the_fock_state():
    """A squeezing r leaves r²/2 in the second level. A straight path out and back has the most."""
    kicks, times = np.repeat([0.125, -0.125], 40) + 0j, np.full(80, 0.005)
    device, rows, kerr = Device(kerr=4e-3), np.zeros(80, dtype=np.int64), np.full((1, 1), 4e-3)
    path = follow_samples(np.zeros(1, complex), kicks, times, rows, 0 * kerr, kerr, 0.0)
    (size,) = np.abs(squeezing(*path[:2], times, rows, kerr))
    state = replay([Drive(0.4, tuple(1j * kicks / times))], np.ones((1, 1)), device, CUTOFF)
    assert abs(state[0, 0, 2]) ** 2 == pytest.approx(size**2 / 2, rel=0.1)


def test_compiled_samples_follow_the_same_paths_as_single_ones():
    rng = np.random.default_rng(0)
    samples = tuple((rng.normal(size=60) * 30).view(complex))
    environment, branches = Environment(DEVICE, Noise(loss=0.3)), Branches.of(DATA, ANCILLA)
    segments = segments_of([Drive(0.9, samples)], DEVICE)
    now = np.full(12, 1 + 2j)
    whole = propagate(segments, branches, environment, now)
    for index, segment in enumerate(segments):
        single = propagate([segment], branches, environment, now)
        now = single.amplitudes[-1]
        assert whole.rates[index] == pytest.approx(single.rates[0], abs=1e-11)
        assert whole.amplitudes[index + 1] == pytest.approx(now, abs=1e-10)


def test_a_stored_circuit_holds_its_twists():
    rows = np.array([[0, 0.3, 1.1], [0.4, -1, 0.2], [-0.07, 2, 0.5], [0, 0.1, 0]])
    circuit = SmoothCircuit.of_stored_rows(rows)
    assert circuit.phases(DATA) == pytest.approx(-np.outer(rows[:, 0], DATA**2))
    assert circuit.stored_rows == pytest.approx(rows)
    assert circuit.gpg_count == 2
