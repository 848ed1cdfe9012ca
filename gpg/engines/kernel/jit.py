"""Compiles the inner loops, and caches them wherever that is possible."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# Sums may be reordered, but infinities keep their meaning: a step that overflows is retried.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_SOURCES = [Path(__file__).with_stem(name) for name in ("jit", "lanes", "fock", "loops")]
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """numba caches beside the source, or else in the user's cache folder."""
    # numba's cache watches only a function's own file, and not those of the functions it calls.
    function.__qualname__ += f"_{_DIGEST:08x}"
    options: dict[str, Any] = {
        "fastmath": _FAST_MATH,
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither place is writable.
        dispatcher = numba.njit(**options)(function)
    return cast(Callable[_Arguments, _Result], dispatcher)
