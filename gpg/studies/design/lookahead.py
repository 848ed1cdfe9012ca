"""Plays slow runs on every core, although a search asks for them one at a time."""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any, TypeVar, cast

from gpg.errors import GpgError
from gpg.progress import Stage
from gpg.runtime.workers import Died, Worker, feeding
from gpg.source import require_unchanged_source

_Result = TypeVar("_Result")
# So that Ctrl-C is seen on every system.
_SECONDS_A_WAIT = 0.2


class Lookahead:
    """While one run is awaited, idle workers play those that will probably be wanted next.

    A wrong guess costs only a worker's time. Without workers, each run is played when asked for.
    """

    def __init__(self, workers: int = 0) -> None:
        self.workers = workers
        self._wanted: Mapping[Hashable, Callable[[], Any]] = {}
        self._started: set[Hashable] = set()
        self._outcomes: dict[Hashable, Any] = {}
        self._changed, self._is_open = threading.Condition(), True

    def first_of(
        self, runs: Mapping[Any, Callable[[], _Result]], deadline: float = math.inf
    ) -> _Result:
        """The result of the first of these runs. The others are the guesses, in order.

        No worker is awaited past the deadline.
        """
        key, play = next(iter(runs.items()))
        if not self.workers:
            return play()
        with self._changed:
            self._wanted = runs
            self._changed.notify_all()
            while key not in self._outcomes:
                if monotonic() > deadline:
                    raise GpgError("the time is up")
                self._changed.wait(_SECONDS_A_WAIT)
        if isinstance(outcome := self._outcomes[key], Exception):
            raise outcome
        # What died beside the others, as for want of memory, is tried again here.
        return play() if isinstance(outcome, Died) else cast(_Result, outcome)

    def _next_run(self) -> tuple[Hashable, Callable[[], Any]] | None:
        with self._changed:
            while self._is_open:
                for key, play in self._wanted.items():
                    if key not in self._started:
                        self._started.add(key)
                        return key, play
                self._changed.wait()
        return None

    def feed(self, worker: Worker) -> None:
        while run := self._next_run():
            try:
                outcome = worker.call(run[1])
            except Exception as error:
                outcome = error
            with self._changed:
                self._outcomes[run[0]] = outcome
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._is_open = False
            self._changed.notify_all()


@contextmanager
def looking_ahead(cores: int, progress: Stage) -> Iterator[Lookahead]:
    lookahead = Lookahead(cores if cores > 1 else 0)
    with ExitStack() as stack:
        if lookahead.workers:
            require_unchanged_source()
        stack.enter_context(feeding(lookahead.feed, lookahead.workers, None, progress))
        stack.callback(lookahead.close)
        yield lookahead
