"""The search behind `require`, on functions whose crossings are known."""

import math

import numpy as np
import pytest

from gpg.errors import InputError
from gpg.studies.crossing import CrossingSearch, Reading, RoughCrossing, SearchRange

ANY_SIZE = SearchRange(0, math.inf, False, lambda size: True)


def saturating(error):
    return 0.2 + 0.8 * math.exp(-error / 0.8)


def find(search, start, first_step):
    """The crossing, and whether the target is met below it."""
    bracket = search.enclose(start, first_step)
    return bracket and (search.solve(*bracket), search.tried[bracket[0]] >= search.target)


def test_finds_power_laws_from_any_start():
    random = np.random.default_rng(3)
    for _ in range(200):
        power = random.choice([-1, -0.5, 1, 2])
        root = 10 ** random.uniform(-6, 3)
        floor = random.choice([0, 0.004])
        start = 0 if power > 0 and random.random() < 0.3 else root * 10 ** random.uniform(-3, 3)

        def fidelity(size, power=power, root=root, floor=floor):
            return saturating(floor + 0.005 * (size / root) ** power if size or power > 0 else 1e9)

        search = CrossingSearch(fidelity, fidelity(root), ANY_SIZE)
        size, met_below = find(search, start, 1e-4)
        assert size == pytest.approx(root, rel=2e-4)
        assert met_below == (power > 0)
        assert len(search.tried) <= 30


def test_a_floor_above_the_target_is_confirmed_at_zero():
    search = CrossingSearch(lambda rate: saturating(0.02 + 30 * rate), 0.99, ANY_SIZE)
    assert find(search, 1e-4, 1e-4) is None
    assert max(search.tried, key=search.tried.get) == 0
    assert len(search.tried) <= 8


def test_an_error_is_followed_across_a_step_of_the_compiler():
    def fidelity(error):
        return saturating(1e-5 * (error > 2) + (error / 1e4) ** 2)

    search = CrossingSearch(fidelity, fidelity(1e3), ANY_SIZE)
    assert find(search, 1, 1e-4)[0] == pytest.approx(1e3, rel=1e-4)
    assert len(search.tried) <= 12


def test_a_narrow_peak_between_the_steps_is_found():
    def fidelity(photons):
        return 1 - 0.005 * (photons / 170 + 170 / photons) if photons else 0.0

    size, met_below = find(CrossingSearch(fidelity, 0.9899, ANY_SIZE), 100, 1e-4)
    assert fidelity(size) == pytest.approx(0.9899, abs=1e-6)
    assert size < 170
    assert not met_below


def test_stays_within_a_limit_that_another_key_sets():
    sizes = SearchRange(0, math.inf, False, lambda t2: 0 < t2 <= 100)
    search = CrossingSearch(lambda t2: 1 - 0.95 / t2, 0.99, sizes)
    assert find(search, 60, 1e-4)[0] == pytest.approx(95, rel=1e-4)
    assert max(search.tried) == 100


def test_a_whole_number_is_the_least_that_is_enough():
    sizes = SearchRange(1, 1000, True, lambda rounds: rounds >= 1)
    assert find(CrossingSearch(lambda rounds: 1 - 0.5 / rounds**2, 0.9997, sizes), 8, 1) == (
        41,
        False,
    )


def test_a_refused_simulation_is_kept_as_an_obstacle():
    def fidelity(photons):
        if photons > 500:
            raise InputError("too bright")
        return 1 - 1 / (1 + photons)

    search = CrossingSearch(fidelity, 0.9999, ANY_SIZE)
    assert find(search, 100, 1e-4) is None
    assert {size: str(error) for size, error in search.failures.items()} == {900: "too bright"}


def solve_roughly(fidelity, ends, random, finest=1e-6):
    """Each run scatters by a third of its error. Also gives the runs' work, as 1/error^1.5."""
    work = []

    def read(size, aim):
        work.append(aim**-1.5)
        return Reading(fidelity(size) + aim * np.clip(random.normal() / 3, -1, 1), aim)

    readings = {end: read(end, min(1e-3, abs(fidelity(end) - 0.99) / 2)) for end in ends}
    work.clear()
    size, error, _ = RoughCrossing(read, 0.99, readings, 1e-3, finest).solve()
    return size, error, sum(work)


def test_sampled_values_give_the_crossing_to_two_per_cent_for_little_more_than_one_tight_run():
    random, excess, misses = np.random.default_rng(5), [], 0
    for _ in range(300):
        power, share = random.choice([-1, 0.5, 1, 2]), random.uniform(0.2, 1)
        root, width, place = (
            10 ** random.uniform(-6, 3),
            random.choice([3, 10]),
            random.uniform(0.1, 0.9),
        )
        low = 0 if power > 0 and random.random() < 0.2 else root / width**place

        def fidelity(size, power=power, root=root, share=share):
            return 1 - 0.01 * (1 - share + share * (size / root) ** power)

        size, error, work = solve_roughly(fidelity, (low, root * width ** (1 - place)), random)
        assert error <= 0.02 * size
        assert abs(size - root) < 0.025 * root
        misses += abs(size - root) > error
        excess.append(work / (0.02 * 0.01 * share * abs(power)) ** -1.5)
    assert misses <= 3
    assert np.median(excess) < 2.5


def test_a_jump_across_the_target_is_enclosed_among_sampled_values():
    def fidelity(size):
        return 0.99 + 1e-3 * math.log(size / 1.7) + math.copysign(1e-3, size - 1.7)

    for seed in range(20):
        size, error, _ = solve_roughly(fidelity, (1, 3), np.random.default_rng(seed))
        assert abs(size - 1.7) <= error <= 0.02 * size


def test_a_key_that_matters_little_gets_a_larger_error_and_not_endless_runs():
    def fidelity(size):
        return 0.99 + 2e-4 * math.log(size / 1.7)

    size, error, work = solve_roughly(fidelity, (0.5, 5), np.random.default_rng(0), finest=3e-5)
    assert abs(size - 1.7) <= error and 0.02 < error / size < 0.4
    assert work < 3 * 3e-5**-1.5


def test_scatter_does_not_end_the_walk_towards_a_far_crossing():
    for seed in range(20):
        random = np.random.default_rng(seed)

        def fidelity(rate, random=random):
            return 0.995 - min(rate, 0.5) + random.uniform(-3e-4, 3e-4)

        low, high = CrossingSearch(fidelity, 0.99, ANY_SIZE, noise_at=lambda _: 3e-4).enclose(
            1e-7, 1
        )
        assert low < 0.005 < high
