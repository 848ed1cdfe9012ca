"""State vectors against density matrices, on random schedules of every kind."""

import math
from dataclasses import replace

import numpy as np
import pytest
from random_schedules import KINDS, quietened, random_schedule, random_state

from gpg.engines.tolerance import UnaffordableError
from gpg.engines.trajectories import exact, rotations
from gpg.engines.tree.play import play_schedule
from gpg.engines.tree.sampled import Tree
from gpg.model.device import Device, Environment, Noise
from gpg.model.program import Node, Schedule, Step
from gpg.model.pulses import Count, Displace, Drive, Rotate, Wait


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


@pytest.mark.parametrize("kind", ["mixed", "anharmonic", "strong", "laboratory"])
def test_strong_kerr_is_within_its_bound(monkeypatch, kind):
    monkeypatch.setattr(exact, "_SPARE_PARTS", 100_000)
    schedules = (quietened(one, 0) for one in first_playable(kind, 6))
    quiet = max(schedules, key=lambda one: abs(one.device.kerr))
    played = on_state_vectors(quiet, 1e-6)
    assert abs(quiet.device.kerr) > 0.01
    assert played.error < 1e-6
    assert np.abs(played.exact - on_density_matrices(quiet))[:-1].max() <= played.error + 1e-7


def test_overwhelming_kerr_is_left_to_density_matrices():
    pulses = (Displace(4.0), *[Wait(1.0)] * 3)
    schedule = Schedule(qubits=2, pulses=pulses, initial=(1, 0, 0), device=Device(kerr=3.0))
    with pytest.raises(UnaffordableError):
        on_state_vectors(schedule)


def smooth_loops(noise, samples=60, **changes):
    """Two sampled loops about timed rotations, with every stray term of a circuit of transmons."""
    rng, x = np.random.default_rng(0), (np.arange(samples) + 0.5) / samples
    waveform = 40 * np.sin(2 * np.pi * x) + 30j * np.sin(4 * np.pi * x)
    flip = Rotate(math.pi, 0.3, 0.05, True, "both", "cosine")
    turn = Rotate(1.2, 2.0, 0.05, True, "data", "cosine")
    there, back = (Drive(0.2, tuple(sign * waveform), coupled=True) for sign in (1, -1))
    device = Device(1.0, 4e-3, chi_prime=-2e-3, coupling="fixed", zz=-0.05, zz_between=-0.04)
    schedule = Schedule(
        2, random_state(rng, 3), (there, flip, back, turn), device, noise, 1, random_state(rng, 2)
    )
    return replace(schedule, **changes)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_sampled_drives_under_zz_are_within_their_bound(tolerance):
    played = on_state_vectors(schedule := smooth_loops(Noise()), tolerance)
    assert played.error < tolerance
    assert np.abs(played.exact - on_density_matrices(schedule))[:-1].max() <= played.error + 1e-7


def test_a_sampled_drive_is_one_step():
    played = on_state_vectors(smooth_loops(Noise(dephasing=1e-3), samples=200), 1e-4)
    steps = [getattr(one, "step", one) for one in played._passes[0][1].root.steps]
    assert [type(step).__name__ for step in steps] == ["Interval", "Reframing", "Turn"] * 2


def test_jumps_in_sampled_drives_under_strong_zz_are_within_their_error():
    noise = Noise(loss=0.05, relaxation=0.2, collective_relaxation=0.3, scattering=0.1)
    device = Device(1.0, 4e-3, coupling="fixed", zz=-3.0, zz_between=2.0)
    played = on_state_vectors(schedule := smooth_loops(noise, device=device), 1e-3)
    mean, errors = played.mean(played.sample(3000, [0]), keeps_trace=True)
    assert errors[:-1].max() < 0.01
    assert (np.abs(mean - on_density_matrices(schedule)) <= errors + played.error).all()


@pytest.mark.parametrize("rate", [0, 0.2])
@pytest.mark.parametrize("register", ["data", "ancilla"])
def test_a_count_leaves_the_mode_and_mixes_the_sectors(register, rate):
    rng, turn = np.random.default_rng(1), Rotate(1.0, 0.4, 0.1, True, "both")
    pulses = (Displace(0.8), Wait(0.5), turn, Count(register, 1, 2), Wait(0.4), turn)
    noise = Noise(dephasing=rate, relaxation=rate, readout_error=0.1)
    device, states = Device(coupling="fixed"), (random_state(rng, 4), random_state(rng, 3))
    schedule = Schedule(3, states[0], pulses, device, noise, 2, states[1])
    played = on_state_vectors(schedule, 1e-4)
    mean, errors = played.mean(played.sample(3000, [0]), False) if rate else (played.exact, 0)
    allowed = np.max(errors) + played.error + 1e-7
    assert allowed < (0.03 if rate else 1e-4)
    assert np.abs(mean - on_density_matrices(schedule))[:-1].max() <= allowed


def test_samples_repeat_from_their_seed():
    played = on_state_vectors(first_playable(KINDS[0], 1)[0], 1e-2)
    first, again, other = (played.sample(50, [seed]).figures for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
