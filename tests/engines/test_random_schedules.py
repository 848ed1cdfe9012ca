"""The reported error is never below the true one, on seeded schedules of every hard kind."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from random_schedules import IDEAL_KINDS, KINDS, largest_difference, random_schedule, random_state

from gpg.engines.tree.play import play_schedule
from gpg.model.device import Device, Noise
from gpg.model.pulses import Couple, Displace, Insert, Rotate, Wait

FINE = 1e-8


def slow(*seeds):
    return [pytest.param(seed, marks=pytest.mark.slow) for seed in seeds]


def played_to(schedule, tolerance, engine="auto"):
    played = play_schedule(replace(schedule, tolerance=tolerance, engine=engine))
    assert played.numerical_error <= tolerance
    return played


def assert_agree(first, second):
    assert largest_difference(first, second) <= first.numerical_error + second.numerical_error


# An exact flip of a discarded register beside another's rotation, and a long wait under loss.
HARD_CASES = [("two registers", 138), ("long waits", 115)]


@pytest.mark.parametrize(("kind", "seed"), [*product(KINDS, [1, 3]), *HARD_CASES])
def test_error_against_qutip(kind, seed):
    schedule = random_schedule(kind, seed)
    exact = play_schedule(replace(schedule, tolerance=FINE, engine="qutip"))
    assert exact.numerical_error <= 2 * FINE
    for tolerance in (1e-2, 1e-4, 1e-6):
        played = played_to(schedule, tolerance)
        assert_agree(played, exact)
        assert played.photons == pytest.approx(exact.photons, abs=10 * tolerance)


@pytest.mark.parametrize("seed", [*slow(10, 11), 12, 13])
@pytest.mark.parametrize("kind", KINDS)
def test_states_are_physical_and_converge(kind, seed):
    schedule = random_schedule(kind, seed)
    if kind in ("weak", "near flips") and not any(isinstance(p, Insert) for p in schedule.pulses):
        schedule = replace(schedule, qubits=4, initial=random_state(np.random.default_rng(seed), 5))
    coarse = played_to(schedule, 1e-4)
    assert_agree(coarse, played_to(schedule, 1e-7))
    assert coarse.j_probabilities.sum() == pytest.approx(1, abs=1e-12)
    for block in coarse.j_blocks:
        np.testing.assert_allclose(block, block.conj().T, atol=1e-12)
        assert np.linalg.eigvalsh(block).min() >= -coarse.numerical_error


def split(pulse, share):
    if not isinstance(pulse, Displace | Couple | Wait | Rotate):
        return [pulse]
    scaled = [name for name in ("duration", "amplitude", "angle") if hasattr(pulse, name)]
    return [
        replace(pulse, **{name: part * getattr(pulse, name) for name in scaled})
        for part in (share, 1 - share)
    ]


@pytest.mark.parametrize("seed", [2, *slow(4)])
@pytest.mark.parametrize("kind", IDEAL_KINDS)
def test_splitting_every_pulse_changes_nothing(kind, seed):
    schedule = random_schedule(kind, seed)
    halves = tuple(part for pulse in schedule.pulses for part in split(pulse, 0.37))
    assert_agree(played_to(schedule, 1e-6), played_to(replace(schedule, pulses=halves), 1e-6))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["mixed", "two registers"])
def test_closed_form_and_kernel_agree(kind, seed):
    schedule = random_schedule(kind, seed)
    opening, *others = schedule.pulses
    flips = [
        Rotate(np.pi, pulse.phase, register=pulse.register) if isinstance(pulse, Rotate) else pulse
        for pulse in others
        if not isinstance(pulse, Insert)
    ]
    exact = replace(
        schedule,
        pulses=(opening, *flips),
        device=replace(schedule.device, kerr=0),
        noise=replace(schedule.noise, thermal_photons=0, mode_dephasing=0, relaxation=0),
    )
    assert_agree(played_to(exact, 1e-6, "closed_form"), played_to(exact, 1e-6, "kernel"))


@pytest.mark.parametrize("kind", IDEAL_KINDS)
def test_the_unit_of_time_does_not_matter(kind):
    schedule, second = random_schedule(kind, 1), 3e7
    plain = ("max_photons", "thermal_photons", "homodyne_efficiency", "coupling", "pulse_shape")
    plain += ("excited_population", "preparation_error", "raman_share")

    def rescaled(section):
        return {k: v if k in plain else v * second for k, v in vars(section).items()}

    fast = replace(
        schedule,
        device=Device(**rescaled(schedule.device)),
        noise=Noise(**rescaled(schedule.noise)),
        pulses=tuple(
            replace(pulse, duration=pulse.duration / second) if pulse.duration else pulse
            for pulse in schedule.pulses
        ),
    )
    assert_agree(played_to(schedule, 1e-6), played_to(fast, 1e-6))
