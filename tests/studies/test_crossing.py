"""The search behind `require`, on functions whose crossings are known."""

import math

import numpy as np
import pytest

from gpg.errors import InputError
from gpg.studies.require import CrossingSearch, SearchRange

ANY_SIZE = SearchRange(0, math.inf, False, lambda size: True)


def saturating(error):
    return 0.2 + 0.8 * math.exp(-error / 0.8)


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
        size, met_below = search.find(start, 1e-4)
        assert size == pytest.approx(root, rel=2e-4)
        assert met_below == (power > 0)
        assert len(search.tried) <= 30


def test_a_floor_above_the_target_is_confirmed_at_zero():
    search = CrossingSearch(lambda rate: saturating(0.02 + 30 * rate), 0.99, ANY_SIZE)
    assert search.find(1e-4, 1e-4) is None
    assert max(search.tried, key=search.tried.get) == 0
    assert len(search.tried) <= 8


def test_an_error_is_followed_across_a_step_of_the_compiler():
    def fidelity(error):
        return saturating(1e-5 * (error > 2) + (error / 1e4) ** 2)

    search = CrossingSearch(fidelity, fidelity(1e3), ANY_SIZE)
    assert search.find(1, 1e-4)[0] == pytest.approx(1e3, rel=1e-4)
    assert len(search.tried) <= 12


def test_a_narrow_peak_between_the_steps_is_found():
    def fidelity(photons):
        return 1 - 0.005 * (photons / 170 + 170 / photons) if photons else 0.0

    size, met_below = CrossingSearch(fidelity, 0.9899, ANY_SIZE).find(100, 1e-4)
    assert fidelity(size) == pytest.approx(0.9899, abs=1e-6)
    assert size < 170
    assert not met_below


def test_stays_within_a_limit_that_another_key_sets():
    sizes = SearchRange(0, math.inf, False, lambda t2: 0 < t2 <= 100)
    search = CrossingSearch(lambda t2: 1 - 0.95 / t2, 0.99, sizes)
    assert search.find(60, 1e-4)[0] == pytest.approx(95, rel=1e-4)
    assert max(search.tried) == 100


def test_a_whole_number_is_the_least_that_is_enough():
    sizes = SearchRange(1, 1000, True, lambda rounds: rounds >= 1)
    assert CrossingSearch(lambda rounds: 1 - 0.5 / rounds**2, 0.9997, sizes).find(8, 1) == (
        41,
        False,
    )


def test_a_refused_simulation_is_kept_as_an_obstacle():
    def fidelity(photons):
        if photons > 500:
            raise InputError("too bright")
        return 1 - 1 / (1 + photons)

    search = CrossingSearch(fidelity, 0.9999, ANY_SIZE)
    assert search.find(100, 1e-4) is None
    assert {size: str(error) for size, error in search.failures.items()} == {900: "too bright"}
