"""Plays the runs that a budget asks for, each once, and says how long they will take."""

from collections.abc import Callable, Hashable
from contextlib import closing, suppress
from time import monotonic
from typing import Any, NamedTuple, TypeVar, cast

from gpg.errors import GpgError
from gpg.progress import Stage, forecast
from gpg.runtime.workers import Died, allowed_cores, call_in_workers
from gpg.source import require_unchanged_source

_Result = TypeVar("_Result")
# In seconds: the least work that repays the workers, and the time that they take to start.
_WORTH_WORKERS, _WORKERS_START = 8.0, 2.0


class _Run(NamedTuple):
    play: Callable[[], Any]
    seconds: float


class Runs:
    """Asking for a result that is not there yet orders its run, and gives None meanwhile.

    So the same code plans a budget, assembles it, and assembles one that was interrupted.
    """

    def __init__(self, progress: Stage) -> None:
        self.results: dict[Hashable, Any] = {}
        self._ordered: dict[Hashable, _Run] = {}
        self._progress = progress

    def result(self, key: Hashable, play: Callable[[], _Result], seconds: float) -> _Result | None:
        """`seconds` is the time that the run is expected to take, or 0 if that is not known."""
        if key not in self.results:
            self._ordered.setdefault(key, _Run(play, seconds))
        return cast(_Result | None, self.results.get(key))

    def is_ordered(self, key: Hashable) -> bool:
        """Whether this run is still to be played."""
        return key in self._ordered

    @property
    def are_played(self) -> bool:
        return not self._ordered

    def play_ordered(self) -> None:
        """Forecasts their time, and shares them out among the cores if that pays."""
        self._progress.total = len(self.results) + len(self._ordered)
        start, left = monotonic(), (work := self._seconds_left)
        jobs = min(allowed_cores(), len(self._ordered)) if work > _WORTH_WORKERS else 1
        if jobs > 1:
            left = _WORKERS_START + max(work / jobs, *(r.seconds for r in self._ordered.values()))
        if left:
            forecast(left, self._progress)

        def finish(key: Hashable, result: object) -> None:
            self.results[key] = result
            del self._ordered[key]
            # The stage is not advanced: its own forecast would take all runs for equally long.
            self._progress.done = len(self.results)
            if left:
                # The measured pace takes over from the forecast as the work goes on.
                remaining = self._seconds_left / work
                forecast(remaining * (monotonic() - start + remaining * left), self._progress)

        if jobs > 1:
            keys = list(self._ordered)
            plays = [run.play for run in self._ordered.values()]
            calls = call_in_workers(plays, jobs, None, self._progress)
            # What fails beside the others, as for want of memory, is tried again alone.
            with suppress(GpgError), closing(calls):
                require_unchanged_source()
                for place, result in calls:
                    if not isinstance(result, Died):
                        finish(keys[place], result)
        for key, run in list(self._ordered.items()):
            finish(key, run.play())

    @property
    def _seconds_left(self) -> float:
        return sum(run.seconds for run in self._ordered.values())
