"""Sampled trajectories against density matrices. scripts/check_sampling.py plays many more."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_experiments import allowed, by_sampling, compared, random_experiment

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4])
def test_the_reported_error_covers_the_true_one(seed):
    _, compiled, experiment = random_experiment(seed)
    comparison = compared(compiled, experiment, by_sampling(compiled, experiment))
    assert comparison.reported <= experiment.tolerance
    assert comparison.of_the_worst_figure <= 1


def test_the_figures_repeat_from_the_seed_and_differ_with_another():
    _, compiled, experiment = random_experiment(0)
    first, again, other = (by_sampling(compiled, replace(experiment, seed=s)) for s in (1, 1, 2))
    assert np.array_equal(first.figures, again.figures) and first.error == again.error
    assert 0 < abs(first.figures[-1] - other.figures[-1]) <= first.error + other.error


def test_the_long_check_tells_three_standard_deviations_from_one_and_a_half():
    script = Path(__file__).parents[2] / "scripts/check_sampling.py"
    is_covered = runpy.run_path(str(script))["is_covered"]
    errors = np.abs(np.random.default_rng(0).normal(size=200))
    assert is_covered("honest", errors / 3)
    assert not is_covered("too often", np.minimum(errors / 1.5, 1.1))
    assert not is_covered("too large", np.append(errors / 3, 1.1 * allowed(201)[1]))
