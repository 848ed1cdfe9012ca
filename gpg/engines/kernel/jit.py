"""Compiles the inner loops, and caches them wherever that is possible."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Sums may be reordered, but infinities keep their meaning: a step that overflows is retried.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_SOURCES = [Path(__file__).with_stem(name) for name in ("jit", "lanes", "fock", "loops")]
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


def compiled(function: _Function, signature: str | None = None) -> _Function:
    """numba caches beside the source, or else in the user's cache folder."""
    # The cache watches only a function's own file, and not those of the functions it calls.
    function.__qualname__ += f"_{_DIGEST:08x}"
    options: dict[str, Any] = {
        "fastmath": _FAST_MATH,
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        dispatcher = numba.njit(signature, cache=True, **options)(function)
    except RuntimeError:  # Neither place is writable.
        dispatcher = numba.njit(signature, **options)(function)
    return cast(_Function, dispatcher)


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C comes out of a compiled function as a SystemError. This gives it back."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def compiled_for(signature: str) -> Callable[[_Function], _Function]:
    """Without a signature, numba compiles a function anew for each constant that is passed."""
    return lambda function: compiled(function, signature)
