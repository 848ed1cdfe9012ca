"""State vectors against density matrices, on random schedules of every kind."""

from dataclasses import replace

import numpy as np
import pytest
from random_schedules import KINDS, quietened, random_schedule

from gpg.engines.tolerance import UnaffordableError
from gpg.engines.tree.play import play_schedule
from gpg.engines.tree.sampled import Tree
from gpg.model.device import Device, Environment
from gpg.model.program import Node, Schedule, Step
from gpg.model.pulses import Displace, Drive, Wait


def is_playable(schedule):
    return not any(
        isinstance(p, Drive) and p.mode and (p.data or p.ancilla) for p in schedule.pulses
    )


def first_playable(kind, count):
    schedules = (random_schedule(kind, seed) for seed in range(3 * count))
    return [own for own in schedules if is_playable(own)][:count]


def elements_and_photons(ends):
    (end,) = ends
    return np.column_stack([end.states[:, 0, 0].real, end.states[:, 0, 0].imag, end.photons])


def on_state_vectors(schedule):
    ancilla = schedule.ancilla_initial or (1, *[0] * schedule.ancilla_qubits)
    root = Node((Step("schedule", schedule.pulses),), output=schedule.output)
    tree = Tree(root, (np.array([schedule.initial], complex), np.array([ancilla], complex)))
    environment = Environment(schedule.device, schedule.noise, schedule.variation)
    return tree.trajectories(environment, elements_and_photons, 1e-6)


def on_density_matrices(schedule):
    played = play_schedule(replace(schedule, tolerance=1e-7, engine="kernel"))
    state = np.concatenate([block.ravel() for block in played.j_blocks])
    return played.probability * np.concatenate([state.real, state.imag, [played.photons]])


@pytest.mark.parametrize("kind", [own for own in KINDS if own != "anharmonic"])
def test_the_part_without_jumps_is_within_its_bound(kind):
    for schedule in first_playable(kind, 2):
        quiet = quietened(schedule, 0)
        played = on_state_vectors(quiet)
        assert played.chance == 0
        assert played.error < 1e-6
        difference = np.abs(played.exact - on_density_matrices(quiet))
        assert difference[:-1].max() <= played.error + 1e-7
        assert difference[-1] < 1e-4


def test_strong_kerr_is_left_to_density_matrices():
    pulses = (Displace(2.0), *[Wait(1.0)] * 3)
    schedule = Schedule(qubits=2, pulses=pulses, initial=(1, 0, 0), device=Device(kerr=1.0))
    with pytest.raises(UnaffordableError):
        on_state_vectors(schedule)


def test_samples_repeat_from_their_seed():
    played = on_state_vectors(first_playable(KINDS[0], 1)[0])
    first, again, other = (played.sample(50, [seed]).figures for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
