"""One pool of samples under drift, variation and other rates, against density matrices."""

from dataclasses import replace

import numpy as np
import pytest
from random_experiments import compared, random_drifting_experiment

from gpg.model.device import Calibration, Noise, Spread, Variation
from gpg.protocol import sampled
from gpg.protocol.offsets import Offsets
from gpg.protocol.parts import error_factors
from gpg.protocol.score import on_density_matrices

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SLOW = pytest.mark.slow


def cross_term_left_out(compiled, experiment, sharing, chance):
    """The largest error of a figure if each member's jumps were known exactly."""
    exact = replace(experiment, engine="kernel", tolerance=3e-6)
    figures = (1 - chance / 2) * sharing.shift
    for weight, calibration, environment in sharing.members:
        member = replace(
            exact, drift=Calibration(), calibration=calibration, variation=environment.variation
        )
        figures += weight * on_density_matrices(compiled, member).figures
    mean = on_density_matrices(compiled, replace(exact, tolerance=1e-5)).figures
    return np.max(np.abs(figures - mean) * error_factors(compiled, len(mean)))


def test_a_pair_of_members_computes_the_cross_term_that_the_centre_only_bounds():
    _, compiled, experiment = random_drifting_experiment(22)
    chance, offsets = experiment.tolerance / 0.03, Offsets(compiled, experiment, 3e-6)
    centre, shared = (offsets.sharing(chance, allowance) for allowance in (1.0, 3e-5))
    assert (len(centre.members), len(shared.members)) == (1, 2)
    bounded, computed = (
        cross_term_left_out(compiled, experiment, one, chance) for one in (centre, shared)
    )
    assert 1e-5 < bounded < centre.cross_term_bound(chance)
    assert computed < shared.cross_term_bound(chance) < bounded / 2


@SLOW
def test_the_error_covers_a_spread_in_the_rates_that_is_played_at_its_mean():
    _, compiled, experiment = random_drifting_experiment(2)
    rates = {name: 30 * getattr(experiment.noise, name) for name in ("dephasing", "relaxation")}
    spreads = Variation(dephasing=Spread(0.3), relaxation=Spread(0.3))
    experiment = replace(experiment, noise=Noise(**rates), drift=Calibration(), variation=spreads)
    chance = sampled.Sampling(compiled, replace(experiment, tolerance=0.1)).pool.played[0].chance
    offsets = Offsets(compiled, experiment, 1e-6)
    centre, shared = (offsets.sharing(chance, allowance) for allowance in (1.0, 1e-5))
    left_out = cross_term_left_out(compiled, experiment, centre, chance)
    assert 1e-4 < left_out < centre.cross_term_bound(chance)
    assert cross_term_left_out(compiled, experiment, shared, chance) < 1e-5


@pytest.mark.parametrize(
    "seed", [6, 18, *(pytest.param(seed, marks=SLOW) for seed in range(24) if seed not in (6, 18))]
)
def test_the_error_covers_the_true_one_near_one_per_cent_with_drift_and_variation(seed):
    _, compiled, experiment = random_drifting_experiment(seed)
    comparison = compared(compiled, experiment, sampled.sampled_mean(compiled, experiment, 1e4))
    assert comparison.of_the_worst_figure <= 1


def test_reweighted_samples_give_every_figure_at_other_rates(monkeypatch):
    _, compiled, base = random_drifting_experiment(0)
    base = replace(base, drift=Calibration(), variation=Variation(), tolerance=1e-9)
    base, noise = replace(base, relative_tolerance=0.05), base.noise
    points = [
        replace(base, noise=replace(noise, loss=a * noise.loss, dephasing=b * noise.dephasing))
        for a, b in ((0, 0), (4, 0.5), (1, 1), (0.2, 6))
    ]
    pools = []
    monkeypatch.setattr(sampled, "affordable_samples", lambda _, one: pools.append(one) or 1e4)
    runs = sampled.sampled_means(compiled, points)
    assert len(pools) == 1
    for point, run in zip(points, runs, strict=True):
        comparison = compared(compiled, replace(point, relative_tolerance=0), run)
        assert comparison.of_the_worst_figure <= 1
        assert comparison.reported <= 0.053 * comparison.infidelity
    again = sampled.sampled_means(compiled, points)
    assert [run.figures[-1] for run in again] == [run.figures[-1] for run in runs]
