"""Shares compiled loops, and whole paths of a tree, among the cores."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import TypeVar

from gpg.runtime.blas import callers_thread_limit
from gpg.runtime.blas import without_blas_threads as without_blas_threads
from gpg.runtime.cgroups import cgroups, read_words

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# The multiplications that repay waking a thread.
_WORK_FOR_A_THREAD = 1_000_000
# Work is dealt out in this many portions a thread, since some take longer than others.
_PORTIONS = 3
_Result = TypeVar("_Result")
_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())
_single_threaded = ContextVar("single_threaded", default=False)


def usable_cores() -> int:
    """A batch job may be bound to a few of a node's cores, and a container to a share of time."""
    bound = hasattr(os, "sched_getaffinity")
    cores = [len(os.sched_getaffinity(0)) if bound else os.cpu_count() or 1]
    for group in cgroups("cpu"):
        in_v1 = read_words(group / "cpu.cfs_quota_us") + read_words(group / "cpu.cfs_period_us")
        with suppress(ValueError):  # Without a quota, v2 has "max" and v1 has -1.
            quota, period = map(int, read_words(group / "cpu.max") or in_v1)
            cores += [math.ceil(quota / period)] * (quota > 0)
    return min(cores)


_cores = cache(usable_cores)


class _Helpers:
    """`busy` counts the threads at work beyond the first."""

    def __init__(self) -> None:
        self.busy, self._lock = 0, threading.Lock()
        # A thread that waits for others has lent its core, so there may be more threads than cores.
        self._pool = ThreadPoolExecutor(64 * usable_cores(), "gpgsim")

    def add(self, count: int) -> None:
        with self._lock:
            self.busy += count

    def start(self, work: Callable[[], None], most: int) -> list[Future[None]]:
        """Starts `work` on each idle core, up to `most` of them."""

        def helping() -> None:
            try:
                work()
            finally:
                self.add(-1)

        with self._lock:
            count = max(0, min(most, thread_count() - 1 - self.busy))
            self.busy += count
        return [self._pool.submit(copy_context().run, helping) for _ in range(count)]


@cache
def _helpers(process: int) -> _Helpers:
    """One set for each process, because a fork leaves the threads behind."""
    return _Helpers()


def permitted_cores() -> int:
    """The usable cores, or fewer if a variable limits the numerical libraries' threads."""
    limits = [int(text) for name in THREAD_LIMITS if (text := os.getenv(name, "")).isdecimal()]
    return min([_cores(), *filter(None, limits)])


def thread_count() -> int:
    """The permitted cores, or fewer inside `single_threaded` or a caller's `threadpool_limits`."""
    cores = 1 if _single_threaded.get() else permitted_cores()
    return min(cores, callers_thread_limit() or cores) if cores > 1 else 1


def side_by_side(calls: Sequence[Callable[[], _Result]], most: int) -> list[_Result]:
    """Makes the calls in at most so many threads. A failure or Ctrl-C stops the others soon."""
    results: dict[int, _Result] = {}
    waiting, abandoned = iter(enumerate(calls)), threading.Event()
    failures: list[BaseException] = []

    def work() -> None:
        try:
            for index, call in waiting:
                if not abandoned.is_set():
                    results[index] = call()
        except BaseException as failure:
            failures.append(failure)
            abandoned.set()

    helpers, token = _helpers(os.getpid()), _abandoned.set((*_abandoned.get(), abandoned))
    others = helpers.start(work, min(most, len(calls)) - 1)
    try:
        work()
        if others:
            helpers.add(-1)
            try:
                wait(others)
            finally:
                helpers.add(1)
    finally:
        abandoned.set()
        _abandoned.reset(token)
    if failures:
        raise failures[0]
    return [results[index] for index in range(len(calls))]


def in_threads(loop: Callable[..., None], work: float, *arguments: object) -> None:
    """Calls loop(*arguments, first, stride) for each `first` below `stride`.

    The calls must write to different places, so that no result depends on their number.
    """
    if any(event.is_set() for event in _abandoned.get()):
        raise CancelledError
    count = int(work / _WORK_FOR_A_THREAD)
    if count < 2 or (threads := min(count, thread_count() - _helpers(os.getpid()).busy)) < 2:
        loop(*arguments, 0, 1)
        return
    stride = threads * min(_PORTIONS, 1 + count // threads // 20)
    side_by_side([partial(loop, *arguments, first, stride) for first in range(stride)], threads)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Inside, this thread's work takes one core, even where BLAS cannot be limited."""
    token = _single_threaded.set(True)
    try:
        with without_blas_threads():
            yield
    finally:
        _single_threaded.reset(token)
