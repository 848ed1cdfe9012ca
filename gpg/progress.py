"""Stages of long work, and their progress on standard error.

Any layer opens a `stage` and calls `advance`, which cost next to nothing. An entry point wraps its
work in `showing`. A thread then reports the open stages, so that a long step is never silent.
"""

import os
import shutil
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic

_HOUR = 3600.0
# Seconds until the first report, and between reports.
_ON_SCREEN, _IN_LOG = (1.0, 0.25), (5.0, 5.0)
_LONGEST_LOG_GAP = 60.0


@dataclass
class Stage:
    """`done` of `total` steps, in any unit. Without a total, only the name and `detail` show."""

    name: str
    total: float | None = None
    done: float = 0
    detail: str = ""
    # The time and the count after the first step, and the time of the latest.
    _first: tuple[float, float] | None = field(default=None, init=False)
    _latest: float = field(default=0.0, init=False)

    def advance(self, steps: float = 1) -> None:
        self.done += steps
        self._latest = monotonic()
        self._first = self._first or (self._latest, self.done)

    @property
    def seconds_left(self) -> float | None:
        """The first step also pays for start-up, so the pace is taken after it."""
        if not (self.total and self._first and self._first[1] < self.done < self.total):
            return None
        pace = (self._latest - self._first[0]) / (self.done - self._first[1])
        return pace * (self.total - self.done)

    def __str__(self) -> str:
        text = self.name
        if isinstance(self.total, float):
            text += f" {min(self.done / (self.total or 1), 1):.0%}"
        elif self.total:
            text += f" {self.done:.0f}/{self.total}"
        return f"{text} ({self.detail})" if self.detail else text


def status_line(stages: Sequence[Stage], elapsed: float) -> str:
    text = f"[{timedelta(seconds=round(elapsed))}] {' > '.join(map(str, stages)) or 'starting'}"
    for counted in stages:
        if (left := counted.seconds_left) and left >= 1:
            return f"{text}, about {timedelta(seconds=round(left))} left in {counted.name}"
    return text


class _Display:
    """One line that is rewritten at a terminal or in a notebook, and plain lines in a log."""

    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self.announced: set[str] = set()
        self.finished = threading.Event()
        self._stream = stream = sys.stderr
        self._in_notebook = type(stream).__module__.startswith("ipykernel")
        self._on_screen = self._in_notebook or (stream.isatty() and os.getenv("TERM") != "dumb")
        self._width = 0
        self._writing = threading.Lock()

    def write(self, lines: str = "", status: str = "") -> None:
        """Erases the status on the screen, writes the lines, and puts the new status below."""
        with self._writing, suppress(OSError, ValueError):  # A closed log must not end the work.
            erase = f"\r{' ' * self._width}\r" if self._width else ""
            self._stream.write(erase + lines + status)
            self._stream.flush()
            self._width = len(status)

    def report_until_finished(self) -> None:
        start = monotonic()
        wait, gap = _ON_SCREEN if self._on_screen else _IN_LOG
        while not self.finished.wait(wait):
            elapsed = monotonic() - start
            line, wait = status_line(self.stages[:], elapsed), gap
            if self._in_notebook:
                self.write(status=line)
            elif self._on_screen:
                self.write(status=line[: shutil.get_terminal_size().columns - 1])
            else:
                self.write(line + "\n")
                wait = min(max(gap, elapsed / 20), _LONGEST_LOG_GAP)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_stage: ContextVar[Stage | None] = ContextVar("stage", default=None)


@contextmanager
def showing(shown: bool | None = None) -> Iterator[None]:
    """Reports the stages opened inside. None means yes, unless GPGSIM_PROGRESS is 0."""
    if shown is None:
        shown = os.environ.get("GPGSIM_PROGRESS") != "0"
    if not shown or _display.get() or sys.stderr is None:
        yield
        return
    display = _Display()
    reporter = threading.Thread(target=display.report_until_finished, daemon=True)
    reporter.start()
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        display.finished.set()
        reporter.join()
        display.write()


@contextmanager
def stage(name: str, total: float | None = None, done: float = 0) -> Iterator[Stage]:
    """A whole-number total shows as 3/8, and a float as a percentage."""
    opened, display = Stage(name, total, done), _display.get()
    stages = display.stages if display else []
    stages.append(opened)
    token = _stage.set(opened)
    try:
        yield opened
    finally:
        _stage.reset(token)
        stages.pop()


def advance(steps: float = 1) -> None:
    """Counts steps of the innermost stage."""
    if current := _stage.get():
        current.advance(steps)


def note(text: str) -> None:
    """A line on standard error, which is written whether or not progress is shown."""
    if display := _display.get():
        display.write(text + "\n")
    else:
        print(text, file=sys.stderr)


def announce(text: str) -> None:
    """A line that is written only if progress is shown."""
    if _display.get():
        note(text)


def expect(seconds: float, work: str, advice: str) -> None:
    """Says so, once, if `work` is going to take half an hour or more."""
    display = _display.get()
    if display and seconds >= _HOUR / 2 and work not in display.announced:
        display.announced.add(work)
        hours = seconds / _HOUR
        length = f"{hours:,.0f} hours" if hours >= 1.5 else "an hour"
        note(f"note: {work} will take very roughly {length}. {advice}")
