"""Compiles the inner loops, and caches them wherever that is possible."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# Sums may be reordered, but infinities keep their meaning: a step that overflows is retried.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """numba caches beside the source, or else in the user's cache folder."""
    options: dict[str, Any] = {"fastmath": _FAST_MATH, "nogil": True, "error_model": "numpy"}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither place is writable.
        dispatcher = numba.njit(**options)(function)
    return cast(Callable[_Arguments, _Result], dispatcher)
