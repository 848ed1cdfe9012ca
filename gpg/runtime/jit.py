"""Compiles the inner loops, and caches them wherever that is possible."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from gpg.errors import GpgError
from gpg.progress import stage

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Sums may be reordered, but infinities keep their meaning: a step that overflows is retried.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise GpgError(
        "NUMBA_DISABLE_JIT is set, but the kernel's loops run only when compiled. "
        "Unset it, or use engine qutip"
    )


class _Cache(FunctionCache):
    """numba's own raises if a file is damaged or the disk is full. This one only saves time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return cast(Any, super()).load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                cast(Any, self).flush()  # An empty index, to which the function can be saved anew.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            cast(Any, super()).save_overload(sig, data)


@cache
def _layer_digest(module: str) -> int:
    """A checksum of all compiled source in the module's layer of gpg, such as `engines`.

    numba's cache watches only a function's own file, and not those of the functions it calls.
    """
    layer = Path(__file__).parents[1].joinpath(*module.split(".")[1:2])
    sources = [path.read_bytes() for path in sorted(layer.rglob("*.py"))]
    loops = [source for source in sources if b"@compiled" in source or b"from numba" in source]
    return zlib.crc32(b"".join(loops) + repr(sorted(_FAST_MATH)).encode())


def compiled(
    function: _Function, signatures: Sequence[str] = (), allocates: bool = True
) -> _Function:
    """numba caches beside the source, or else in the user's cache folder."""
    function.__qualname__ += f"_{_layer_digest(function.__module__):08x}"
    dispatcher = cast(Any, numba).njit(
        fastmath=_FAST_MATH,
        nogil=True,
        error_model="numpy",
        no_cfunc_wrapper=True,
        _nrt=allocates,
    )(function)
    with suppress(RuntimeError, OSError):  # Neither place is writable.
        dispatcher._cache = cast(Any, _Cache)(function)
    dispatcher.compile = stage("preparing the kernel")(dispatcher.compile)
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
    """For inner loops that allocate nothing, and so need not count references."""
    return compiled(function, allocates=False)


def compiled_for(signature: str) -> Callable[[_Function], _Function]:
    """The same. Without a signature, numba compiles a function for each constant that is passed."""
    return lambda function: compiled(function, [signature], allocates=False)


def compiled_for_both(signature: str) -> Callable[[_Function], _Function]:
    """The same, and again with the flat arrays in single precision."""
    both = signature, signature.replace("f8[::1]", "f4[::1]")
    return lambda function: compiled(function, both, allocates=False)
