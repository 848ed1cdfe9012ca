"""The time budget."""

from collections.abc import Callable
from time import monotonic


class OutOfTime(Exception):
    """Ends a piece of work whose time is up. Whatever it has found is already kept."""


class Clock:
    """Counts seconds from its making. `watch` is told of them at every tick."""

    def __init__(self, budget: float, watch: Callable[[float], None] = lambda _: None) -> None:
        self.budget = self.limit = budget
        self._start, self._watch = monotonic(), watch

    @property
    def elapsed(self) -> float:
        return monotonic() - self._start

    def tick(self, needed: float = 0.0) -> None:
        """Raises unless there is this much time left before `limit`."""
        elapsed = self.elapsed
        self._watch(elapsed)
        if elapsed + needed >= self.limit:
            raise OutOfTime
