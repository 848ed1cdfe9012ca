"""Points of a sweep that have the same pulses, and share their samples."""

from pathlib import Path

import pytest
from brute_force import read_yaml
from sweeping import CODE

import gpg
from gpg.config.load import load_config
from gpg.studies.sweep.points import grid_points, sharing_samples

AXES = {"noise.loss": [0, 1e-3], "noise.dephasing": [1e-4, 3e-4]}
HELD = {"compile_for": "base", "relative_tolerance": "5%"}


def group_sizes(axes, **more):
    grid = grid_points(load_config({"code": CODE, "sweep": axes} | more), {})
    return [len(group) for group in sharing_samples(grid)]


def test_only_points_that_differ_in_decay_rates_alone_share_their_samples():
    assert group_sizes(AXES | {"noise.homodyne_efficiency": [0.8, 1]}, **HELD) == [4, 4]
    assert group_sizes({"noise.loss": {"log": [1e-5, 1e-3], "points": 41}}, **HELD) == [21, 20]
    assert group_sizes(AXES, relative_tolerance="5%") == []
    assert group_sizes(AXES, compile_for="base") == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_figures_do_not_depend_on_the_workers_nor_beyond_their_error_on_resuming(tmp_path):
    stored = read_yaml(Path(__file__).parents[1] / "protocol/timed/four-qubits-to-one.yaml")
    config = stored | {"compile_for": "base", "tolerance": 1e-3}
    one, two = (gpg.sweep(config | {"sweep": AXES}, jobs=jobs) for jobs in (1, 2))
    assert set(one.engines.values.flat) == {"trajectories"}
    # The last digits may differ in a process that has compiled the loops itself.
    assert abs(one.entanglement_fidelity - two.entanglement_fidelity).max() < 1e-8
    gpg.sweep(config | {"sweep": AXES | {"noise.dephasing": [1e-4]}}, tmp_path, jobs=1)
    resumed = gpg.sweep(config | {"sweep": AXES}, tmp_path, jobs=1)
    difference = abs(resumed.entanglement_fidelity - one.entanglement_fidelity)
    assert difference.max() > 0
    assert (difference <= resumed.numerical_error + one.numerical_error).all()
