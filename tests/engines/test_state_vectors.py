"""State vectors against density matrices, on random schedules of every kind."""

import math
from dataclasses import replace

import numpy as np
import pytest
from random_schedules import KINDS, quietened, random_schedule

from gpg.engines.tolerance import UnaffordableError
from gpg.engines.trajectories import rotations
from gpg.engines.tree.play import play_schedule
from gpg.engines.tree.sampled import Tree
from gpg.model.device import Device, Environment, Noise
from gpg.model.program import Node, Schedule, Step
from gpg.model.pulses import Displace, Drive, Rotate, Wait


def is_playable(schedule):
    return not any(
        isinstance(p, Drive) and p.mode and (p.data or p.ancilla) for p in schedule.pulses
    )


def first_playable(kind, count):
    schedules = (random_schedule(kind, seed) for seed in range(3 * count))
    return [own for own in schedules if is_playable(own)][:count]


def with_weak_kerr(schedule):
    device = schedule.device
    weak = replace(device, kerr=device.kerr / 30, chi_prime=device.chi_prime / 30)
    return replace(schedule, device=weak)


def elements_and_photons(ends):
    (end,) = ends
    return np.column_stack([end.states[:, 0, 0].real, end.states[:, 0, 0].imag, end.photons])


def on_state_vectors(schedule, tolerance=1e-5):
    ancilla = schedule.ancilla_initial or (1, *[0] * schedule.ancilla_qubits)
    root = Node((Step("schedule", schedule.pulses),), output=schedule.output)
    tree = Tree(root, (np.array([schedule.initial], complex), np.array([ancilla], complex)))
    environment = Environment(schedule.device, schedule.noise, schedule.variation)
    return tree.trajectories(environment, elements_and_photons, tolerance)


def on_density_matrices(schedule):
    played = play_schedule(replace(schedule, tolerance=1e-7, engine="kernel"))
    state = np.concatenate([block.ravel() for block in played.j_blocks])
    return played.probability * np.concatenate([state.real, state.imag, [played.photons]])


@pytest.mark.parametrize("kind", KINDS)
def test_the_part_without_jumps_is_within_its_bound(kind):
    for schedule in first_playable(kind, 2):
        quiet = with_weak_kerr(quietened(schedule, 0))
        played = on_state_vectors(quiet)
        assert played.chance == 0
        assert played.error < 1e-5
        difference = np.abs(played.exact - on_density_matrices(quiet))
        assert difference[:-1].max() <= played.error + 1e-7
        assert difference[-1] < 1e-4


@pytest.mark.parametrize("bright_levels", [rotations._BRIGHT_LEVELS, 0])
def test_many_jumps_in_a_timed_rotation_are_within_their_error(monkeypatch, bright_levels):
    monkeypatch.setattr(rotations, "_BRIGHT_LEVELS", bright_levels)
    schedule = Schedule(
        qubits=2,
        pulses=(Displace(1.5), Rotate(math.pi, 0.0), Wait(0.5), Rotate(math.pi, 1.0)),
        initial=(1, 0, 0),
        device=Device(coupling="fixed", rotation_time=0.5),
        noise=Noise(loss=0.3, relaxation=0.3, dephasing=0.2),
    )
    played = on_state_vectors(schedule, 1e-3)
    samples = played.sample(2000, [0])
    mean, errors = played.mean(samples, keeps_trace=True)
    assert samples.jumps.sum(axis=1).mean() > 1.3
    assert errors[:-1].max() < 0.03
    assert (np.abs(mean - on_density_matrices(schedule)) <= errors + played.error).all()


def test_strong_kerr_is_left_to_density_matrices():
    pulses = (Displace(2.0), *[Wait(1.0)] * 3)
    schedule = Schedule(qubits=2, pulses=pulses, initial=(1, 0, 0), device=Device(kerr=1.0))
    with pytest.raises(UnaffordableError):
        on_state_vectors(schedule)


def test_samples_repeat_from_their_seed():
    played = on_state_vectors(first_playable(KINDS[0], 1)[0], 1e-2)
    first, again, other = (played.sample(50, [seed]).figures for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
