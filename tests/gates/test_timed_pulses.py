"""Pulses that take time under a coupling that stays on, against a replay in a Fock space."""

import math
from dataclasses import replace

import numpy as np
import pytest
from fock_replay import replay

from gpg.gates.entangler import echoed_entangler
from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.loop import echoed_loop, gpg_loop
from gpg.gates.lowering import PulseTrain
from gpg.gates.measurement import Reading
from gpg.gates.pointers import linear_pointer, pair_pointer, sign_windows
from gpg.gates.sequencer import Sequencer
from gpg.gates.setting import Idle, Setting
from gpg.model.device import Device, Environment, Noise
from gpg.model.pulses import Displace, Rotate

DEVICE = Device(
    coupling="fixed",
    pulse_shape="gaussian",
    max_photons=100,
    displacement_time=0.03,
    rotation_time=0.03,
    readout_time=0.9,
)
DATA, ANCILLA = np.arange(6) - 2.5, np.arange(5) - 2.0
SPREAD = np.sqrt([1, 5, 10, 10, 5, 1]) / math.sqrt(32)
POLES = np.array([0.6, 0, 0, 0, 0.8j])
REST = np.eye(5)[0]


def setting(idle, device=DEVICE):
    return Setting(Environment(device, Noise(dephasing=1e-4)), EchoedLoops(), idle=idle)


def error(pulses, before, after, device=DEVICE):
    """With the mode traced out."""
    state = replay(pulses, before, device)
    return 1 - np.sum(np.abs(np.einsum("da,dan->n", after.conj(), state)) ** 2)


def twisted(idle, ancilla, device, made_for=None):
    angle, photons = 0.06, 70
    sequencer = Sequencer(setting(idle, made_for or device), 5)
    EchoedLoops().play_layer(sequencer, [angle, photons])
    pulses, phases = sequencer.step("").pulses, 4 * photons * (1 - np.cos(angle * DATA))
    wanted = np.outer(SPREAD * np.exp(1j * phases), ancilla)
    return pulses, error(pulses, np.outer(SPREAD, ancilla), wanted, device)


@pytest.mark.parametrize("chi", [1, -1])
@pytest.mark.parametrize(("idle", "ancilla"), [(Idle.resting(4), REST), (Idle(4, None, 2), POLES)])
def test_a_twist_spares_the_other_register(idle, ancilla, chi):
    pulses, infidelity = twisted(idle, ancilla, replace(DEVICE, chi=chi))
    assert infidelity < 2e-5
    assert {pulse.shape for pulse in pulses if isinstance(pulse, Displace | Rotate)} == {"gaussian"}


@pytest.mark.parametrize("term", [{"chi_prime": 5e-4}, {"kerr": 1.5e-3}], ids=str)
def test_a_twist_allows_for_the_nonlinear_terms(term):
    device = replace(DEVICE, **term)
    compensated = twisted(Idle.resting(4), REST, device)[1]
    assert compensated < 0.1 * twisted(Idle.resting(4), REST, device, made_for=DEVICE)[1]


def test_each_register_is_rid_of_its_precession_during_the_others_flips():
    assert twisted(Idle(4, None, 2), POLES, replace(DEVICE, qubit_detuning=0.2))[1] < 5e-5


@pytest.mark.parametrize("register", ["data", "ancilla"])
def test_four_flips_in_a_weak_twist_cancel_an_error_in_their_angle(register):
    device, excess = Device(coupling="fixed"), 1e-3
    train = PulseTrain(setting(Idle.holding(4), device))
    train.play(echoed_loop(0.01, 20).with_partner_echo())
    train.flip(*train.flipped)
    flips = [p for p in train.pulses if isinstance(p, Rotate) and p.register == register]
    assert [flip.angle for flip in flips] == [math.pi] * 4
    before = np.outer(SPREAD * 1j ** np.arange(6), POLES)
    exact = replay(train.pulses, before, device)

    def infidelity(wrong):
        pulses = [
            replace(p, angle=p.angle * (1 + excess)) if any(p is flip for flip in wrong) else p
            for p in train.pulses
        ]
        return 1 - abs(np.vdot(exact, replay(pulses, before, device))) ** 2

    assert infidelity(flips) < 0.05 * infidelity(flips[:1])
    assert infidelity(flips[:3]) == pytest.approx(infidelity(flips[:1]), rel=0.2)


def test_a_wide_loop_is_rid_of_its_displacements_light_shift():
    device = replace(DEVICE, rotation_time=0)
    sequencer = Sequencer(setting(Idle(), device), 5)
    sequencer.loop(gpg_loop(1.0, 1.5, 1.5j))
    after = SPREAD * np.exp(4.5j * np.sin(DATA + math.pi / 2))
    assert error(sequencer.step("").pulses, SPREAD[:, None], after[:, None], device) < 2e-5


@pytest.mark.parametrize("m", [-2, -1])
def test_a_twist_does_not_depend_on_where_in_its_window_a_discarded_register_is(m):
    assert twisted(Idle(4, None, 1.6), (m == ANCILLA) * 1.0, DEVICE)[1] < 5e-5


def test_the_entangler():
    own, supports = setting(Idle.holding(4)), (tuple(DATA), (-2.0, 2.0))
    sequencer = Sequencer(own, 5)
    sequencer.loop(echoed_entangler(math.pi / 8, *supports, own, 5)[1].loop(9), entangles=True)
    before = np.outer(SPREAD, POLES)
    after = before * np.exp(1j * math.pi / 8 * np.outer(DATA, ANCILLA))
    assert error(sequencer.step("").pulses, before, after) < 2e-5


def mean_x(pulses, spins, phase):
    state = replay(pulses, spins, DEVICE)
    lowered = state[..., 1:] * np.sqrt(np.arange(1, state.shape[-1]))
    return math.sqrt(2) * (np.vdot(state[..., :-1], lowered) * np.exp(-1j * phase)).real


@pytest.mark.parametrize(("pair", "reading"), [(0.5, -3), (2.5, 3)])
def test_the_pointer_for_j_keeps_the_pair_through_the_readout(pair, reading):
    own, windows = setting(Idle.resting(4)), ((-0.5, 0.5), (-2.5, 2.5))
    measured = own.kind.measure(own, 5, Reading("j", pair_pointer(own, 5, 0.5, 2.5, 6), windows))
    spins = np.outer(0.6 * (-pair == DATA) + 0.8j * (pair == DATA), REST)
    assert error(measured.step.pulses, spins, spins) < 5e-4
    assert mean_x(measured.step.pulses, spins, measured.phase) == pytest.approx(reading, rel=0.02)


def test_the_readout_spares_the_ancilla():
    own, windows = setting(Idle.holding(4)), sign_windows(2.5, 2.5)
    measured = own.kind.measure(
        own, 5, Reading("", linear_pointer(own, 5, windows, 6), windows, True)
    )
    spins = np.outer(DATA == 2.5, POLES)
    assert error(measured.step.pulses, spins, spins) < 5e-4
    assert mean_x(measured.step.pulses, spins, measured.phase) == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("chi", [1, -1])
def test_the_ancillas_flip_is_fitted_to_a_bright_pointer(chi):
    device = replace(DEVICE, chi=chi, qubit_detuning=0.5)
    own, windows = setting(Idle.holding(4), device), sign_windows(2.5, 0.5)
    measured = own.kind.measure(
        own, 5, Reading("", linear_pointer(own, 5, windows, 7), windows, True)
    )
    assert max(abs(getattr(pulse, "amplitude", 0)) for pulse in measured.step.pulses) > 4.5
    spins = np.outer(DATA == 0.5, POLES)
    assert error(measured.step.pulses, spins, spins, device) < 5e-4


def test_eight_legs_close_for_both_registers():
    amplitudes, phases = echoed_loop(0.05, 70, partner_echo=True).trace(DATA[:, None], ANCILLA)
    assert np.abs(amplitudes[-1]).max() < 1e-12
    np.testing.assert_allclose(phases, phases[::-1], atol=1e-10)
    np.testing.assert_allclose(phases, phases[:, ::-1], atol=1e-10)


@pytest.mark.parametrize("shape", ["square", "cosine", "gaussian"])
@pytest.mark.parametrize(
    ("kind", "angle_error", "detuning"),
    [("corpse", 0, 0.03), ("bb1", 0.02, 0), ("knill", 0.02, 0.03)],
)
def test_a_composite_flip_cancels_its_errors(kind, angle_error, detuning, shape):
    device = Device(rotation_time=math.pi, pulse_shape=shape)

    def flip_error(composite):
        train = PulseTrain(Setting(Environment(device), EchoedLoops()), composite=composite)
        train.flip(busy=True)
        pulses = [replace(pulse, angle=pulse.angle * (1 + angle_error)) for pulse in train.pulses]
        played = replace(device, qubit_detuning=detuning)
        images = [replay(pulses, start[:, None], played, 2)[::-1, 0, 0] for start in np.eye(2)]
        return 1 - abs(np.trace(images) / 2) ** 2

    assert flip_error(kind) < 0.02 * flip_error("none")
