"""A sweep's progress on standard error: a bar at a terminal, plain lines in a log file."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import rich.progress
from rich.console import Console

_SECONDS_BETWEEN_LINES = 5.0
_MOST_LINES = 100


def note(text: str) -> None:
    Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True).print(text)


class Tally:
    """Counts finished points, and estimates the time that the rest will take."""

    def __init__(self, total: int, stored: int, now: float) -> None:
        self.total, self.done, self.failed = total, stored, 0
        self._start = self._now = now
        self._first: tuple[int, float] | None = None

    def add(self, failed: bool, now: float) -> None:
        self.done += 1
        self.failed += failed
        self._now = now
        # The first point also pays for start-up and synthesis, so the pace is taken after it.
        self._first = self._first or (self.done, now)

    def __str__(self) -> str:
        parts = [f"{self.done}/{self.total} points"]
        if self.failed:
            parts.append(f"{self.failed} failed")
        parts.append(f"{timedelta(seconds=round(self._now - self._start))} elapsed")
        if self._first and self._first[0] + 1 < self.done < self.total:
            pace = (self._now - self._first[1]) / (self.done - self._first[0])
            parts.append(f"{timedelta(seconds=round(pace * (self.total - self.done)))} remaining")
        return ", ".join(parts)


class Progress:
    def __init__(self, tally: Tally, bar: rich.progress.Progress, lines: bool) -> None:
        self.tally = tally
        self._bar, self._lines = bar, lines
        self._task = bar.add_task("starting", total=tally.total, completed=tally.done)
        self._last_line = (tally.done, time.monotonic())

    def advance(self, failed: bool) -> None:
        tally, now = self.tally, time.monotonic()
        tally.add(failed, now)
        self._bar.update(self._task, completed=tally.done, description=str(tally))
        due = (
            tally.done - self._last_line[0] >= tally.total / _MOST_LINES
            and now - self._last_line[1] >= _SECONDS_BETWEEN_LINES
        )
        if self._lines and (due or tally.done == tally.total):
            note(str(tally))
            self._last_line = (tally.done, now)


@contextmanager
def showing_progress(total: int, stored: int, shown: bool) -> Iterator[Progress]:
    console = Console(stderr=True)
    live = console.is_interactive or console.is_jupyter
    bar = rich.progress.Progress(
        rich.progress.SpinnerColumn(),
        rich.progress.BarColumn(),
        "{task.description}",
        console=console,
        disable=not (shown and live and stored < total),
    )
    if shown:
        note(f"points: {total} in all, {stored} already stored, {total - stored} to compute")
    with bar:
        yield Progress(Tally(total, stored, time.monotonic()), bar, lines=shown and not live)
