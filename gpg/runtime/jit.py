"""Compiles the inner loops, and caches them wherever that is possible.

What this takes from numba's private interface only saves time. Each such part is looked up before
it is used, and done without in a version of numba that lacks it.
"""

import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from gpg.errors import GpgError
from gpg.files import lock
from gpg.progress import preparing

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Sums may be reordered, but infinities keep their meaning: a step that overflows is retried.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_JIT_DISABLED = cast(Any, numba).config.DISABLE_JIT


def _numba_internal(module: str, name: str) -> Any:
    """The object of that name in `numba.core`, or None if this version has none."""
    try:
        return getattr(import_module(f"numba.core.{module}"), name, None)
    except ImportError:
        return None


class _TolerantCache:
    """Wraps numba's cache of a function, which raises if a file is damaged or the disk is full."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._cache = _numba_internal("caching", "FunctionCache")(function)
        # Two processes that save at once would give one file to different signatures or processors.
        self._lock_path = Path(self._cache.cache_path, "numba.lock")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            with suppress(Exception), lock(self._lock_path):
                self._cache.flush()  # An empty index, to which the function can be saved anew.
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception), lock(self._lock_path):
            self._cache.save_overload(*arguments)


@cache
def _compiled_sources(module: str) -> frozenset[bytes]:
    """The module's source if it has compiled code, and that of such modules which it imports."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    if b"@compiled" not in source and b"from numba" not in source:
        return frozenset()
    imported = re.findall(r"^from (gpg\.\S+) import", source.decode(), re.MULTILINE)
    return frozenset({source}).union(*map(_compiled_sources, imported))


@cache
def _digest(module: str) -> int:
    """A checksum of all the source that the module's compiled functions can call.

    numba's cache watches only a function's own file, and not those of the functions it calls.
    """
    sources = sorted(_compiled_sources(module))
    return zlib.crc32(b"".join(sources) + repr(sorted(_FAST_MATH)).encode())


def _dispatcher(function: Callable[..., Any], purpose: str, **options: object) -> Any:
    """Compiles on first use. numba caches beside the source, or else in the user's cache folder."""
    function.__qualname__ += f"_{_digest(function.__module__):08x}"
    njit = partial(cast(Any, numba).njit, function, nogil=True, **options)
    dispatcher = njit()
    with suppress(RuntimeError, OSError):  # Neither place is writable.
        with suppress(AttributeError, TypeError):
            if hasattr(dispatcher._cache, "load_overload"):
                dispatcher._cache = _TolerantCache(function)
        if not isinstance(getattr(dispatcher, "_cache", None), _TolerantCache):
            dispatcher = njit(cache=True)
    dispatcher.compile = preparing(purpose)(dispatcher.compile)
    return dispatcher


def compiled_exactly(function: _Function) -> _Function:
    """Compiles a loop whose sums keep their order, and which Python can run too."""
    return function if _JIT_DISABLED else cast(_Function, _dispatcher(function, "a compiled loop"))


def compiled(
    function: _Function,
    signatures: Sequence[str] = (),
    allocates: bool = True,
    inline: bool = False,
) -> _Function:
    """Compiles a loop of the kernel, with fast arithmetic."""
    if _JIT_DISABLED:
        raise GpgError(
            "NUMBA_DISABLE_JIT is set, but the kernel's loops run only when compiled. "
            "Unset it, or use engine qutip"
        )
    known = _numba_internal("cpu", "CPUTargetOptions")
    savings = {"no_cfunc_wrapper": True, "_nrt": allocates, "forceinline": inline}
    options = {name: value for name, value in savings.items() if hasattr(known, name)}
    dispatcher = _dispatcher(
        function, "the kernel", fastmath=_FAST_MATH, error_model="numpy", **options
    )
    for signature in signatures:
        dispatcher.compile(signature)
    if signatures:
        dispatcher.disable_compile()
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


def compiled_without_arrays(function: _Function) -> _Function:
    """Compiles an inner loop that allocates nothing, and so need not count references."""
    return compiled(function, allocates=False)


def compiled_inline(function: _Function) -> _Function:
    """Compiles and inlines a loop that allocates nothing, and is too short to be worth a call."""
    return compiled(function, allocates=False, inline=True)


def compiled_view(function: _Function) -> _Function:
    """For a function that gives part of an array. Its source is copied into each caller, since a
    function that counts no references may not return one."""
    return cast(_Function, cast(Any, numba).njit(function, inline="always"))


def compiled_for(signature: str) -> Callable[[_Function], _Function]:
    """Compiles a loop that allocates nothing for one signature, and not for each constant."""
    return lambda function: compiled(function, [signature], allocates=False)


def compiled_for_both(signature: str) -> Callable[[_Function], _Function]:
    """Compiles for the signature, and again with its flat arrays in single precision."""
    both = signature, signature.replace("f8[::1]", "f4[::1]")
    return lambda function: compiled(function, both, allocates=False)
