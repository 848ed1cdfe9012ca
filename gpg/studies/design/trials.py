"""Runs of a config at different values of its varied keys, and the best of them."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import TypeAlias, TypeVar

from gpg.config.load import Config
from gpg.errors import GpgError
from gpg.progress import Stage, checking, forecast
from gpg.protocol.compile import compile_experiment
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score_fidelity
from gpg.studies.design.lookahead import Lookahead
from gpg.studies.design.ranges import KeyRange

# A number for each key, in that key's unit.
Point: TypeAlias = tuple[float, ...]
_Result = TypeVar("_Result")
# The relative tolerance of the search, unless the config's own is looser.
_SEARCH_TOLERANCE = 0.02
# Poor pulses can be very slow to simulate. A run is given up after so many times the usual time,
# but not within these seconds.
_PATIENCE, _LEAST_PATIENCE = 8.0, 30.0


def infidelity(scored: Score) -> float:
    return 1 - scored.entanglement_fidelity


def _quick_run(experiment: Experiment) -> Score:
    scored = score_fidelity(compile_experiment(experiment), experiment, insist=False)
    if scored is None:
        raise GpgError("its errors are too large to be sampled, and a run would take very long")
    return scored


def within_seconds(seconds: float, work: Callable[[], _Result]) -> _Result:
    """Raises GpgError at the first step of the work that comes after so many seconds."""
    deadline = monotonic() + seconds

    def check() -> None:
        if monotonic() > deadline:
            raise GpgError(f"the run was given up after {seconds:.0f} s")

    with checking(check):
        return work()


def count_towards(deadline: float, shown: Stage, done: float) -> None:
    """Moves the stage on, and forecasts the end of its steps, or the deadline if that is sooner."""
    shown.done, now = done, monotonic()
    at_this_pace = (now - shown.began) * ((shown.total or 0) / max(done, 1) - 1)
    forecast(max(0.0, min(at_this_pace, deadline - now)), shown)


def _timed_run(patience: float, experiment: Experiment) -> tuple[Score, float]:
    began = monotonic()
    return within_seconds(patience, lambda: _quick_run(experiment)), monotonic() - began


class Trials:
    """Each point is played once. `failures` has the cause for those that could not be."""

    def __init__(self, config: Config, ranges: Sequence[KeyRange]) -> None:
        self.config, self.ranges = config, ranges
        self.scores: dict[Point, Score] = {}
        self.failures: dict[Point, GpgError] = {}
        self._seconds: list[float] = []

    @property
    def count(self) -> int:
        return len(self.scores) + len(self.failures)

    @property
    def best(self) -> Point:
        return min(self.scores, key=lambda point: infidelity(self.scores[point]))

    @property
    def usual_seconds(self) -> float:
        return statistics.median(self._seconds) if self._seconds else 0.0

    def config_at(self, point: Point) -> Config:
        return self.config.at(
            {r.key: r.written(x) for r, x in zip(self.ranges, point, strict=True)}
        )

    def experiment_at(self, point: Point) -> Experiment:
        """With the tolerance of the search."""
        experiment = self.config_at(point).experiment
        loose = max(_SEARCH_TOLERANCE, experiment.relative_tolerance)
        return replace(experiment, relative_tolerance=loose)

    def add(self, point: Point, scored: Score, seconds: float) -> None:
        self.scores[point] = scored
        self._seconds.append(seconds)

    def is_new(self, point: Point) -> bool:
        return point not in self.scores and point not in self.failures

    def infidelity_at(self, point: Point, lookahead: Lookahead, guesses: Iterable[Point]) -> float:
        """1 for a point that is refused or cannot be played. The `guesses` may be wanted next."""
        if self.is_new(point):
            patience = max(_PATIENCE * self.usual_seconds, _LEAST_PATIENCE)
            play = partial(_timed_run, patience if self._seconds else math.inf)
            try:
                runs = {point: partial(play, self.experiment_at(point))}
                for guess in filter(self.is_new, guesses):
                    with suppress(GpgError):
                        runs.setdefault(guess, partial(play, self.experiment_at(guess)))
                self.add(point, *lookahead.first_of(runs))
            except GpgError as error:
                self.failures[point] = error
        return infidelity(self.scores[point]) if point in self.scores else 1.0
