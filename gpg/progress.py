"""Stages of long work, and their progress on standard error.

Any layer opens a `stage` and calls `advance`, which cost next to nothing. An entry point wraps its
work in `showing`. A thread then reports the open stages, so that a long step is never silent.
"""

import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic

# Seconds until the first report, and between reports.
_ON_SCREEN, _IN_LOG, _RELAYED = (1.0, 0.25), (5.0, 5.0), (1.0, 1.0)
# The seconds that are worth a forecast, and those over which a pace must have been measured.
_WORTH_A_FORECAST, _ENOUGH_TO_FORECAST = 5.0, 2.0
# A forecast is corrected once it is too short by this factor.
_WRONG = 1.5
# A shorter time than this is not foretold from a problem's size alone.
_ABOUT_AN_HOUR = 2700.0
# The share of the wait for the first report that passes before a reporter is started.
_START_AFTER = 0.02
_WILL_TAKE = " will take very roughly "
_LONGEST_LOG_GAP = 60.0


@dataclass(eq=False)
class Stage:
    """`done` of `total` steps, in any unit. Without a total, only the name and `detail` show.

    Until a stage knows its own time, `repeats` may say how often it will do as much again as the
    work that it is in now. That work's forecast then gives one for the whole stage.
    """

    name: str
    total: float | None = None
    done: float = 0
    detail: str = ""
    inner: str = ""  # The stages that a worker process has open within this one.
    repeats: float | None = None
    began: float = field(default=0.0, init=False)  # Moved on by any time spent `preparing`.
    # The time and the count after the first step, and the time of the latest.
    _first: tuple[float, float] | None = field(default=None, init=False)
    _latest: float = field(default=0.0, init=False)
    # When `forecast` says that it will end. Then the time and the length last announced.
    expected_end: float | None = field(default=None, init=False)
    promised: tuple[float, float] | None = field(default=None, init=False)

    def advance(self, steps: float = 1) -> None:
        self.done += steps
        self._latest = monotonic()
        self._first = self._first or (self._latest, self.done)

    def forget_pace(self) -> None:
        self._first = None

    @property
    def seconds_measured(self) -> float:
        return self._latest - self._first[0] if self._first else 0.0

    @property
    def seconds_left(self) -> float | None:
        """The first step also pays for start-up, so the pace is taken after it."""
        if self.expected_end is not None and (left := self.expected_end - monotonic()) > 0:
            return left
        if not (self.total and self._first and self._first[1] < self.done < self.total):
            return None
        if self.seconds_measured < _ENOUGH_TO_FORECAST:
            return None
        return self.seconds_measured / (self.done - self._first[1]) * (self.total - self.done)

    def __str__(self) -> str:
        text = self.name
        if isinstance(self.total, float):
            text += f" {min(self.done / (self.total or 1), 1):.0%}"
        elif self.total:
            text += f" {self.done:.0f}/{self.total}"
        text += f" ({self.detail})" if self.detail else ""
        return f"{text} > {self.inner}" if self.inner else text


def _chain(stages: Sequence[Stage]) -> str:
    return " > ".join(dict.fromkeys(map(str, stages)))


def _times_left(stages: Sequence[Stage]) -> list[tuple[Stage, float | None]]:
    """Each of the open stages with its seconds left, from its own pace or from the work inside."""
    found: list[tuple[Stage, float | None]] = []
    inner: tuple[Stage, float] | None = None
    for counted in reversed(stages):
        left = counted.seconds_left
        if left is None and inner and counted.repeats is not None:
            left = inner[1] + counted.repeats * (monotonic() - inner[0].began + inner[1])
        inner = inner if left is None else (counted, left)
        found.insert(0, (counted, left))
    return found


def status_line(stages: Sequence[Stage]) -> str:
    """The open stages, and the time left in the outermost whose pace is known."""
    text = _chain(stages)
    for counted, left in _times_left(stages):
        if left and left >= _WORTH_A_FORECAST:
            return f"{text}, about {timedelta(seconds=round(left))} left in {counted.name}"
    return text


def _length(seconds: float) -> str:
    for size, unit in ((3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{float(f'{seconds / size:.2g}'):,.0f} {unit}"
    return f"{seconds:.0f} s"


class _LateStarter:
    """Starts threads after a delay, on one timer, so that many quick calls share one thread."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._timer_is_set = threading.Lock(), False
        self._waiting: set[threading.Thread] = set()

    def start(self, thread: threading.Thread, within: float) -> None:
        with self._lock:
            self._waiting.add(thread)
            if not self._timer_is_set:
                timer = threading.Timer(within, self._start_all)
                timer.daemon = True
                timer.start()
                self._timer_is_set = True

    def _start_all(self) -> None:
        with self._lock:
            self._timer_is_set = False
            while self._waiting:
                self._waiting.pop().start()

    def cancel_or_join(self, thread: threading.Thread) -> None:
        with self._lock:
            self._waiting.discard(thread)
        if thread.is_alive():
            thread.join()


_reporters = _LateStarter()
if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_reporters.reset)


class _Display:
    """One line that is rewritten at a terminal or in a notebook, and plain lines in a log."""

    def __init__(self, asked: bool, relay: Callable[[str, str], None] | None = None) -> None:
        self.stages: list[Stage] = []
        self.asked = asked
        self._relay, self._stream = relay, sys.stderr
        self._in_notebook = type(self._stream).__module__.startswith("ipykernel")
        at_terminal = not relay and self._stream.isatty() and os.getenv("TERM") != "dumb"
        self._on_screen = self._in_notebook or at_terminal
        self._width = 0
        self._announced: set[str] = set()
        self._writing, self._finished = threading.Lock(), threading.Event()

    def write(self, lines: str = "", status: str = "") -> None:
        """Erases the status on the screen, writes the lines, and puts the new status below."""
        if self._relay:
            self._relay(lines, status)
            return
        with self._writing, suppress(OSError, ValueError):  # A closed log must not end the work.
            erase = f"\r{' ' * self._width}\r" if self._width else ""
            self._stream.write(erase + lines + status)
            self._stream.flush()
            self._width = len(status)

    def announce(self, text: str) -> None:
        subject = text.partition(_WILL_TAKE)[0]  # Estimates of one job differ.
        if subject not in self._announced:
            self._announced.add(subject)
            self.write(text + "\n")

    def foretell(self) -> None:
        """Says how long the outermost stage whose time is known will take."""
        least = 0.0
        for counted, left in _times_left(self.stages[:]):
            if left and left >= least:
                self._promise(counted, left)
            # What lies inside such a stage matters only if it takes hours.
            if left or counted.promised:
                least = _ABOUT_AN_HOUR

    def _promise(self, counted: Stage, left: float) -> None:
        """Says how long a stage will take, and again only if that turns out far too short."""
        now, work = monotonic(), f"note: the stage '{counted.name}'{_WILL_TAKE}{_length(left)}"
        then, length = counted.promised or (now, 0.0)
        if left < _WORTH_A_FORECAST or now - then + left <= _WRONG * length:
            return
        counted.promised = now, left
        if (self._relay and counted.repeats is None) or counted not in self.stages[:1]:
            self.announce(f"{work} each time.")
        else:
            self.write(f"{work}{' more' * bool(length)}.\n")

    def _report(self, start: float, wait: float, gap: float) -> None:
        due = wait
        while not self._finished.wait(min(wait, _ON_SCREEN[0])):
            stages, passed, wait = self.stages[:], monotonic() - start, gap
            self.foretell()
            if passed < due and gap > _ON_SCREEN[0]:
                continue
            line = f"[{timedelta(seconds=round(passed))}] {status_line(stages) or 'working'}"
            if self._relay:
                self.write(status=_chain(stages))
            elif self._in_notebook:
                self.write(status=line)
            elif self._on_screen:
                self.write(status=line[: shutil.get_terminal_size().columns - 1])
            else:
                self.write(line + "\n")
                due = passed + min(max(gap, passed / 20), _LONGEST_LOG_GAP)

    @contextmanager
    def running(self) -> Iterator[None]:
        wait, gap = _RELAYED if self._relay else _ON_SCREEN if self._on_screen else _IN_LOG
        reporter = threading.Thread(target=self._report, args=(monotonic(), wait, gap), daemon=True)
        _reporters.start(reporter, within=_START_AFTER * wait)
        token = _display.set(self)
        try:
            yield
        finally:
            _display.reset(token)
            self._finished.set()
            _reporters.cancel_or_join(reporter)
            self.write()


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_stage: ContextVar[Stage | None] = ContextVar("stage", default=None)
_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def showing(shown: bool | None = None) -> AbstractContextManager[None]:
    """Reports the stages opened inside. None means yes, unless GPGSIM_PROGRESS is 0."""
    wanted = os.environ.get("GPGSIM_PROGRESS") != "0" if shown is None else shown
    if not wanted or _display.get() or sys.stderr is None:
        return nullcontext()
    return _Display(asked=bool(shown)).running()


def relaying(relay: Callable[[str, str], None]) -> AbstractContextManager[None]:
    """For a worker process, whose lines and status another process shows."""
    return _Display(asked=False, relay=relay).running()


@contextmanager
def stage(
    name: str, total: float | None = None, done: float = 0, repeats: float | None = None
) -> Iterator[Stage]:
    """A whole-number total shows as 3/8, and a float as a percentage."""
    opened, display = Stage(name, total, done, repeats=repeats), _display.get()
    opened.began = monotonic()
    stages = display.stages if display else []
    stages.append(opened)
    token = _stage.set(opened)
    try:
        yield opened
    finally:
        _stage.reset(token)
        # Other threads may have opened stages since.
        stages.remove(opened)


@contextmanager
def preparing(purpose: str) -> Iterator[None]:
    """Work that is done only once, and so says nothing of the pace of the stages around it."""
    with stage(f"preparing {purpose}") as once:
        yield
    display, seconds = _display.get(), monotonic() - once.began
    for around in display.stages[:] if display else ():
        around.forget_pace()
        around.began += seconds


def elapsed() -> float:
    """The seconds that the innermost stage has worked, without those of `preparing`."""
    current = _stage.get()
    return monotonic() - current.began if current else 0.0


def advance(steps: float = 1, of: float | None = None) -> None:
    """Counts steps of the innermost stage, which may learn its total only now."""
    if check := _check.get():
        check()
    if current := _stage.get():
        current.total = current.total if of is None else of
        current.advance(steps)


def note(text: str) -> None:
    """A line on standard error, which is written whether or not progress is shown."""
    if display := _display.get():
        display.write(text + "\n")
    else:
        print(text, file=sys.stderr)


def announce(text: str, only_if_asked: bool = False) -> None:
    """A line that is written once, and only if progress is shown, or was asked for by name."""
    if (display := _display.get()) and (display.asked or not only_if_asked):
        display.announce(text)


def forecast(seconds: float, counted: Stage | None = None) -> None:
    """This stage, or else the innermost, will end in so many seconds. Says so if that is long."""
    if (display := _display.get()) and (counted := counted or _stage.get()):
        counted.expected_end = monotonic() + seconds
        display.foretell()


def expect_repeats(repeats: float) -> None:
    """Sets the innermost stage's `repeats` for the work that begins now."""
    if current := _stage.get():
        current.repeats, current.expected_end = repeats, None


def expect(seconds: float, work: str, advice: str) -> None:
    """Says so, once, if `work` is going to take about an hour or more."""
    if seconds >= _ABOUT_AN_HOUR:
        announce(f"note: {work}{_WILL_TAKE}{_length(seconds)}. {advice}".rstrip())


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Inside, each `advance` calls `check`, which may end the work by raising."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)
