"""Searches for the best values, confirms them with a run, and follows each key through them."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from gpg.arrays import Real
from gpg.config.assumptions import assumption_warnings
from gpg.config.load import Config
from gpg.config.score_warnings import score_warnings
from gpg.config.write import as_written, write_yaml
from gpg.errors import InputError
from gpg.files import locked_folder, move_to_previous
from gpg.progress import note, stage
from gpg.protocol.compile import compile_experiment
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score
from gpg.runtime.jit import interruptible
from gpg.runtime.workers import allowed_cores
from gpg.studies.design.lookahead import looking_ahead
from gpg.studies.design.profiles import Profiles
from gpg.studies.design.ranges import KeyRange, read_ranges
from gpg.studies.design.result import DESIGNED, Design, report_text
from gpg.studies.design.search import minimise
from gpg.studies.design.trials import Point, Trials, count_towards, infidelity
from gpg.version import __version__

_RUNS_PER_KEY = 15
# The search may take this share of the time. The confirmation and the profiles go on to the
# second, which leaves time to draw the figure.
_SEARCH_SHARE, _WORKING_SHARE = 0.6, 0.985
# Runs of so many seconds repay a worker's start. Only a few points can be foreseen.
_WORTH_WORKERS, _MOST_CORES = 3.0, 6


def design(
    config: Config,
    vary: Any,
    out: Path | None,
    *,
    seconds: float,
    runs: int | None = None,
    profiles: bool = True,
    warn: Callable[[str], None] = note,
) -> Design:
    """However short the time, the config and one point within the bounds are played."""
    ranges = read_ranges(config, vary)
    if not 0 <= seconds < math.inf:
        raise InputError(f"seconds: must be finite and at least 0, but is {seconds:g}")
    if runs is not None and runs < 1:
        raise InputError(f"runs: must be at least 1, but is {runs}")
    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(locked_folder(out, "design"))
        designer = _Designer(config, ranges, out, seconds)
        try:
            with interruptible():
                designer.search(runs or _RUNS_PER_KEY * len(ranges))
                designer.confirm(designer.trials.best)
                if profiles:
                    designer.follow_keys()
        except KeyboardInterrupt:
            if not designer.trials.scores:
                raise
            return designer.save(interrupted=True)
        result = designer.save()
    for message in designer.warnings(result):
        warn(message)
    if profiles and len(result.profiles) < len(ranges):
        warn("seconds: too few to follow every key through the optimum")
    return result


def _run(experiment: Experiment) -> Score:
    return score(compile_experiment(experiment), experiment)


def _logarithm(value: float) -> float:
    return math.log(max(value, 1e-15))


class _Designer:
    """`_chosen` is the confirmed optimum. Until there is one, the best trial stands for it."""

    def __init__(
        self, config: Config, ranges: list[KeyRange], out: Path | None, seconds: float
    ) -> None:
        self._config, self._ranges, self._out = config, ranges, out
        self._began, self._seconds = monotonic(), seconds
        self.trials = Trials(config, ranges)
        self._profiles = Profiles(self.trials)
        self._chosen: tuple[Point, Score] | None = None
        self._confirmed: dict[Point, Score] = {}
        self._has_written = False
        self._own = [key_range.number_in(config) for key_range in ranges]
        with stage("running the config as it is"):
            self._before = _run(config.experiment)
        self._seconds_to_confirm = monotonic() - self._began
        is_slow = self._seconds_to_confirm > _WORTH_WORKERS
        self._cores = min(allowed_cores(), _MOST_CORES) if is_slow else 1
        if self._start is not None:
            self.trials.add(self._start, self._before, self._seconds_to_confirm)
            self._confirmed[self._start] = self._before

    @property
    def _start(self) -> Point | None:
        """The config's own values, if each is one number within its bounds."""
        if any(self._config.differs_by_qubit(r.key) for r in self._ranges):
            return None
        pairs = zip(self._ranges, self._own, strict=True)
        inside = tuple(x for r, x in pairs if x is not None and r.low <= x <= r.high)
        return inside if len(inside) == len(self._ranges) else None

    def search(self, runs: int) -> None:
        trials, ranges = self.trials, self._ranges
        guesses: Iterable[Point] = ()

        def share_spent() -> float:
            elapsed = monotonic() - self._began + trials.usual_seconds
            in_time = elapsed / (_SEARCH_SHARE * self._seconds) if self._seconds else 1.0
            return max(trials.count / runs, in_time if trials.scores else 0.0)

        def point_at(position: Real) -> Point:
            return tuple(r.number(float(x)) for r, x in zip(ranges, position, strict=True))

        def foresee(positions: Iterable[Real]) -> None:
            nonlocal guesses
            guesses = map(point_at, positions)

        def objective(position: Real) -> float:
            value = trials.infidelity_at(point := point_at(position), lookahead, guesses)
            count_towards(self._began + _SEARCH_SHARE * self._seconds, shown, trials.count)
            if trials.scores and trials.best == point:
                shown.detail = f"infidelity {value:.3e}"
                self.save()
            return _logarithm(value)

        known = [
            (_logarithm(infidelity(scored)), np.array(list(map(KeyRange.position, ranges, point))))
            for point, scored in trials.scores.items()
        ]
        with (
            stage("searching", runs, trials.count) as shown,
            looking_ahead(self._cores, shown) as lookahead,
        ):
            minimise(
                objective, len(ranges), known, share_spent, foresee if self._cores > 1 else None
            )
        if not trials.scores:
            raise InputError(f"vary: no point that was tried can be run. {self._first_failure}")

    @property
    def _first_failure(self) -> str:
        point, error = next(iter(self.trials.failures.items()))
        values = (f"{r.key} = {r.text(x)}" for r, x in zip(self._ranges, point, strict=True))
        return f"With {', '.join(values)}: {error}"

    def confirm(self, point: Point) -> None:
        """Plays the point as `run` would, and chooses the best of all that were played so."""
        if point not in self._confirmed:
            with stage("confirming"):
                self._confirmed[point] = _run(self.trials.config_at(point).experiment)
        self._chosen = min(self._confirmed.items(), key=lambda item: infidelity(item[1]))
        self.save()

    def follow_keys(self) -> None:
        """A profile spans its key's whole range, so it may find a point that the search missed."""
        while self._chosen is not None:
            point, scored = self._chosen
            deadline = self._began + _WORKING_SHARE * self._seconds - self._seconds_to_confirm
            self._profiles.play(point, deadline, self._cores)
            better = self._profiles.clearly_better_than(scored)
            if not (untried := [other for other in better if other not in self._confirmed]):
                return
            self.confirm(untried[0])

    def save(self, interrupted: bool = False) -> Design:
        """Returns the result so far, and writes it if there is a folder."""
        point, after = self._chosen or (self.trials.best, self.trials.scores[self.trials.best])
        pairs = list(zip(self._ranges, point, strict=True))
        on_bound = {
            r.key: "low" if x == r.low else "high" for r, x in pairs if x in (r.low, r.high)
        }
        rows = [
            (r.key, "none" if start is None else r.text(start), r.text(x))
            for (r, x), start in zip(pairs, self._own, strict=True)
        ]
        result = Design(
            values={r.key: r.bare(x) for r, x in pairs},
            written={r.key: r.written(x) for r, x in pairs},
            on_bound=on_bound,
            before=self._before,
            after=after,
            runs=self.trials.count,
            interrupted=interrupted,
            version=__version__,
            profiles=list(self._profiles.through(point)),
            report=report_text(rows, on_bound, self._before, after),
            config=as_written(self.trials.config_at(point)),
        )
        if self._out is not None:
            self._write(result, self._out / DESIGNED)
        return result

    def _write(self, result: Design, path: Path) -> None:
        if not self._has_written and path.exists():
            note(f"the earlier {DESIGNED} is now in {move_to_previous(path.parent, [path])}")
        self._has_written = True
        comment = f"Designed by gpgsim {__version__}: infidelity {infidelity(result.after):.3e}."
        write_yaml(path, result.config, comment)

    def warnings(self, result: Design) -> list[str]:
        assert self._chosen is not None
        designed, known = self.trials.config_at(self._chosen[0]), assumption_warnings(self._config)
        found = [message for message in assumption_warnings(designed) if message not in known]
        found += score_warnings(designed.experiment, result.after)
        if failures := len(self.trials.failures):
            found.append(f"{failures} of {result.runs} points were not run. {self._first_failure}")
        if infidelity(result.after) > infidelity(self._before):
            pairs = zip(self._ranges, self._own, strict=True)
            if any(start is not None and not r.low <= start <= r.high for r, start in pairs):
                found.append("the config's own values lie outside the bounds, and do better")
            else:
                found.append("the config as it was given does better than every point tried")
        return found
