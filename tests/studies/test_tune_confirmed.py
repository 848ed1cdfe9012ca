"""How `tune` keeps to its time and tells a gain from scatter, beside a scripted simulator."""

from dataclasses import replace

import pytest

import gpg
from gpg.config.load import load_config
from gpg.progress import advance
from gpg.protocol.compile import choices_of
from gpg.studies.tune import clock, confirmed, study
from gpg.studies.tune.hopping import free_values
from gpg.studies.tune.objective import Estimator

ENCODE = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-4}}


class Simulator:
    """Samples to the error asked for, in a time that grows as it shrinks."""

    def __init__(self, seconds_at_a_hundredth):
        self.now, self.infidelity, self._pace = 0.0, 0.01, seconds_at_a_hundredth
        self._score = gpg.run(ENCODE)

    def score(self, compiled, experiment):
        error = experiment.error_aimed_at(self.infidelity)
        end = self.now + self._pace * 1e-4 / error
        while self.now < end:
            self.now = min(end, self.now + 0.5)
            advance()
        figures = {"entanglement_fidelity": 1 - self.infidelity, "numerical_error": error}
        return replace(self._score, engines=["trajectories"], **figures)


@pytest.fixture
def simulator(monkeypatch):
    def make(pace):
        own = Simulator(pace)
        monkeypatch.setattr(confirmed, "score", own.score)
        monkeypatch.setattr(clock, "monotonic", lambda: own.now)
        monkeypatch.setattr(study._Stages, "run", lambda self: None)
        return own

    return make


@pytest.mark.filterwarnings("ignore:seconds")
@pytest.mark.parametrize(("pace", "share"), [(6, "3%"), (300, "30%")])
def test_a_slow_first_run_is_loosened_to_keep_to_the_time(pace, share, simulator):
    own = simulator(pace)
    tuning = gpg.tune(ENCODE, seconds=60)
    assert own.now < 60
    assert f"To keep to the time, these runs had a relative tolerance of {share}" in tuning.report
    assert "relative_tolerance" not in tuning.config


def test_too_little_time_for_a_search_draws_a_warning(simulator):
    simulator(600)
    with pytest.warns(UserWarning, match="a run takes 20 s"):
        gpg.tune(ENCODE, seconds=60)


@pytest.mark.filterwarnings("ignore:seconds")
@pytest.mark.parametrize(("pace", "per_cent"), [(6, 3), (40, 6)])
def test_a_rough_first_run_is_sharpened_as_far_as_time_allows(pace, per_cent, simulator):
    simulator(pace)
    tuning = gpg.tune(ENCODE | {"tolerance": 1e-3}, seconds=60)
    assert tuning.before.numerical_error == pytest.approx(per_cent * 1e-4)
    assert (
        tuning.config["relative_tolerance"] == f"{per_cent}%" and "tolerance" not in tuning.config
    )


@pytest.mark.parametrize(("infidelity", "kept"), [(0.0099, False), (0.0097, True)])
def test_a_gain_must_stand_out_from_the_scatter(infidelity, kept, simulator):
    own, experiment = simulator(1), load_config(ENCODE | {"relative_tolerance": "3%"}).experiment
    judge = confirmed.Confirmed(experiment, clock.Clock(60), lambda best: None)
    own.infidelity = infidelity
    judge.submit(dict(judge.start.values))
    assert (judge.best is not judge.start) == kept


def test_the_estimate_follows_a_flip_that_is_fitted_to_a_pointers_light():
    times = {"displacement_time": "10 ns", "rotation_time": "10 ns", "readout_time": "0.3 us"}
    device = {"coupling": "fixed", "chi": "500 kHz", "pulse_shape": "gaussian", **times}
    config = load_config(
        {
            "code": [2, 2],
            "device": device,
            "noise": {"t2": "2 ms"},
            "protocol": {"recovery": "direct"},
        }
    )
    estimator = Estimator(config.experiment, lambda: None)
    estimate = estimator.infidelity(free_values(choices_of(config.experiment)))
    played = gpg.run(config.written | {"relative_tolerance": "10%"})
    assert estimator.misses_a_flip
    assert estimate == pytest.approx(1 - played.entanglement_fidelity, rel=0.15)
