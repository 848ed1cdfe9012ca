"""Shares one compiled loop among the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from gpg.engines.limits import usable_cores

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# The multiplications that repay waking a thread.
_WORK_FOR_A_THREAD = 1_000_000
_cores = cache(usable_cores)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a fork leaves the threads behind."""
    return ThreadPoolExecutor(usable_cores(), "gpgsim")


def thread_count() -> int:
    """The usable cores, or fewer if a variable limits the numerical libraries' threads."""
    limits = [int(text) for name in THREAD_LIMITS if (text := os.getenv(name, "")).isdecimal()]
    return min([_cores(), *filter(None, limits)])


def in_threads(loop: Callable[..., None], work: float, *arguments: object) -> None:
    """Calls loop(*arguments, first, stride) for each `first` below `stride`.

    The calls must write to different places, so that no result depends on their number.
    """
    if (count := int(work / _WORK_FOR_A_THREAD)) < 2 or (count := min(count, thread_count())) < 2:
        loop(*arguments, 0, 1)
        return
    others = [_pool(os.getpid()).submit(loop, *arguments, i, count) for i in range(1, count)]
    loop(*arguments, 0, count)
    for other in others:
        other.result()
