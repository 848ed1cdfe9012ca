"""The key `relative_tolerance`, and the warning that an error is above it."""

from dataclasses import replace

import pytest

import gpg
from gpg.config.load import load_config
from gpg.config.score_warnings import score_warnings
from gpg.config.write import tuned_config
from gpg.studies.sweep.points import grid_points

ENCODE = {"code": [2, 2], "experiment": "encode"}


@pytest.mark.parametrize("written", ["3%", "3 %", 0.03])
def test_a_share_is_read_resolved_and_kept_for_tuned_pulses(written):
    config = load_config(ENCODE | {"relative_tolerance": written})
    assert config.experiment.relative_tolerance == config.resolved["relative_tolerance"] == 0.03
    assert load_config(config.resolved).experiment == config.experiment
    assert tuned_config(config, config.experiment)["relative_tolerance"] == written
    assert load_config(ENCODE, [f"relative_tolerance={written}"]).resolved == config.resolved


def test_a_config_without_it_resolves_as_in_earlier_releases():
    assert "relative_tolerance" not in load_config(ENCODE).resolved


def test_it_can_be_swept():
    points = grid_points(load_config(ENCODE | {"sweep": {"relative_tolerance": ["1%", "3%"]}}), {})
    assert [point.subject.relative_tolerance for point in points] == [0.01, 0.03]
    assert points[0].name != points[1].name


@pytest.mark.parametrize("written", [3, "-1%", "80%", "3 us", "nan", None, True])
def test_a_bad_value_is_refused(written):
    with pytest.raises(gpg.InputError, match="relative_tolerance: "):
        load_config(ENCODE | {"relative_tolerance": written})


def test_a_schedule_is_told_to_use_the_tolerance():
    with pytest.raises(gpg.InputError, match=r"relative_tolerance: .*use `tolerance`"):
        gpg.play({"qubits": 1, "initial": [1, 0], "pulses": [], "relative_tolerance": "3%"})


@pytest.mark.parametrize(
    ("tolerance", "error", "limit"),
    [
        (1e-6, 1e-4, None),
        (1e-6, 2e-4, "3% of the infidelity"),
        (1e-3, 2e-4, None),
        (1e-3, 2e-3, "0.001"),
    ],
)
def test_meeting_either_tolerance_is_enough(tolerance, error, limit):
    experiment = load_config(
        ENCODE | {"relative_tolerance": "3%", "tolerance": tolerance}
    ).experiment
    scored = replace(gpg.run(ENCODE), entanglement_fidelity=0.995, numerical_error=error)
    found = score_warnings(experiment, scored)
    assert [f"tolerance of {limit}:" in message for message in found] == [True] * bool(limit)
