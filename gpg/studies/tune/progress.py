"""Progress on standard error: a bar at a terminal, plain lines in a log file."""

from collections.abc import Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, budget: float, bar: rich.progress.Progress, lines: bool) -> None:
        self._budget, self._bar, self._lines = budget, bar, lines
        self._task = bar.add_task("compiling the start", total=budget)
        self._next_line = 0.0
        self.infidelity = 1.0
        self.doing = ""

    def show(self, elapsed: float) -> None:
        text = f"{elapsed:.0f} of {self._budget:g} s, infidelity {self.infidelity:.3e}{self.doing}"
        self._bar.update(self._task, completed=elapsed, description=text)
        if self._lines and elapsed >= self._next_line:
            self._bar.console.print(text)
            self._next_line = elapsed + _SECONDS_BETWEEN_LINES


@contextmanager
def showing_progress(budget: float, shown: bool) -> Iterator[Progress]:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    live = console.is_interactive or console.is_jupyter
    columns = rich.progress.SpinnerColumn(), rich.progress.BarColumn(), "{task.description}"
    with rich.progress.Progress(
        *columns, console=console, transient=True, disable=not (shown and live)
    ) as bar:
        yield Progress(budget, bar, lines=shown and not live)
