"""The time budget."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic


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
