"""The time budget."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from gpg.progress import checking

# A shorter budget may be spent on loading the simulator, so its runs are left to finish.
_SHORTEST_TO_ENFORCE = 10.0


class OutOfTime(Exception):
    """Ends a piece of work whose time is up. Whatever it has found is already kept."""


class Clock:
    """Counts seconds from its making."""

    def __init__(self, budget: float) -> None:
        self.budget = self._limit = budget
        self._start = monotonic()

    @property
    def elapsed(self) -> float:
        return monotonic() - self._start

    def tick(self, needed: float = 0.0) -> None:
        """Raises unless there is this much time left."""
        if self.elapsed + needed >= self._limit:
            raise OutOfTime

    @contextmanager
    def allowing(self, seconds: float) -> Iterator[None]:
        """Work inside is cut short after so many seconds."""
        self._limit = self.elapsed + seconds
        try:
            with suppress(OutOfTime):
                yield
        finally:
            self._limit = self.budget

    @contextmanager
    def cutting_runs(self, seconds: float) -> Iterator[None]:
        """A simulation inside raises OutOfTime at its first step after so many seconds."""
        if self.budget < _SHORTEST_TO_ENFORCE:
            yield
            return
        limit = self.elapsed + seconds

        def check() -> None:
            if self.elapsed > limit:
                raise OutOfTime

        with checking(check):
            yield
