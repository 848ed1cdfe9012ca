"""The time budget."""

from time import monotonic


class OutOfTime(Exception):
    """Ends a piece of work whose time is up. Whatever it has found is already kept."""


class Clock:
    """Counts seconds from its making."""

    def __init__(self, budget: float) -> None:
        self.budget = self.limit = budget
        self._start = monotonic()

    @property
    def elapsed(self) -> float:
        return monotonic() - self._start

    def tick(self, needed: float = 0.0) -> None:
        """Raises unless there is this much time left before `limit`."""
        if self.elapsed + needed >= self.limit:
            raise OutOfTime
