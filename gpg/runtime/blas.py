"""Reads the caller's limit on the threads of BLAS, and holds BLAS to one thread for a while."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any


def _loaded_blas() -> Any:
    """threadpoolctl's controller of the BLAS libraries, which takes milliseconds to find."""
    from threadpoolctl import ThreadpoolController

    import_module("numpy")  # It loads one.
    return ThreadpoolController().select(user_api="blas")


@cache
def _threaded_libraries() -> list[Any]:
    """A library that was built without threads always reports one, which is nobody's limit."""
    libraries, serial = _loaded_blas().lib_controllers, ("disabled", "sequential")
    return [lib for lib in libraries if getattr(lib, "threading_layer", None) not in serial]


@dataclass
class _Holders:
    """The threads that are inside `without_blas_threads`, and the limit that the first found."""

    count: int = 0
    callers_limit: int | None = None
    lock: threading.RLock = field(default_factory=threading.RLock)


_holders_by_process: dict[int, _Holders] = {}


def _holders() -> _Holders:
    """One record for each process, because a fork leaves the threads behind."""
    return _holders_by_process.setdefault(os.getpid(), _Holders())


def callers_thread_limit() -> int | None:
    """The threads that BLAS may use outside `without_blas_threads`, as `threadpool_limits` sets."""
    holders = _holders()
    with holders.lock:
        if holders.count:
            return holders.callers_limit
        return min(filter(None, (lib.num_threads for lib in _threaded_libraries())), default=None)


@contextmanager
def without_blas_threads() -> Iterator[None]:
    """Holds BLAS to one thread, since its others spin on the cores that ours need.

    A library that is at one thread already is left alone. That may be the doing of a run in
    another thread, and to save and later restore its 1 would make it permanent.
    """
    holders, blas, limit = _holders(), _loaded_blas(), ExitStack()
    with holders.lock:
        holders.callers_limit = callers_thread_limit()
        threaded = [lib["filepath"] for lib in blas.info() if lib["num_threads"] != 1]
        limit.enter_context(blas.select(filepath=threaded).limit(limits=1))
        holders.count += 1
    try:
        yield
    finally:
        with holders.lock:
            holders.count -= 1
            limit.close()
