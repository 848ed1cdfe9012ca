"""Tables of synthesised gates by content: in memory, in the user's cache and in a sweep's folder.

The cache only saves time. An entry that cannot be read, or that fails its check, is made again,
and a cache that cannot be written is done without. A sweep's folder does more: a search ends in
other gates on another kind of processor, so the folder keeps the ones that its points share.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from gpg.arrays import Complex, Real
from gpg.files import lock, write_atomically
from gpg.progress import note
from gpg.source import loaded_source_matches, source_digest

FORMAT_VERSION = 1
# All that runs between a gate's goals and its table.
_SEARCH = ("circuit", "fitting", "goals", "jacobian", "loop", "search", "synthesis")
_SEARCH_SOURCE = source_digest(("spin", *(f"gates/{name}.py" for name in _SEARCH)))
_memory: dict[str, Real] = {}
_kept: ContextVar[tuple[Path, dict[str, Real]] | None] = ContextVar("kept", default=None)


def cache_folder() -> Path:
    if chosen := os.environ.get("GPGSIM_CACHE"):
        return Path(chosen).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("gpgsim") / "gates"


def content_key(settings: tuple[object, ...], arrays: Iterable[Complex]) -> str:
    """Changes with the settings' repr, with the arrays, and with any edit of the search's code."""
    digest = hashlib.sha256(repr((FORMAT_VERSION, _SEARCH_SOURCE, *settings)).encode())
    for array in arrays:
        digest.update(repr(array.shape).encode())
        # Adding zero turns -0.0 into 0.0.
        digest.update((np.round(array, 10) + 0j).astype("<c16").tobytes())
    return digest.hexdigest()[:32]


@contextmanager
def keeping_tables(folder: Path) -> Iterator[None]:
    """Inside, tables come from this folder if it has them, and are added to it otherwise."""
    token = _kept.set((folder, {}))
    try:
        yield
    finally:
        _kept.reset(token)


def cached_table(key: str, make: Callable[[], Real], valid: Callable[[Real], bool]) -> Real:
    """A read-only table. Callers must not cache it further, or a sweep's folder would miss it."""
    if (kept := _kept.get()) is None:
        return _from_cache(key, make, valid)
    folder, tables = kept
    if key not in tables:
        path = folder / f"{key}.json"
        if (table := _read(path, valid)) is None:
            from_cache = _from_cache(key, make, valid)
            folder.mkdir(exist_ok=True)
            with lock(folder / ".lock"):
                if (table := _read(path, valid)) is None:
                    if path.exists():
                        note(f"warning: {path} was damaged, so its gate was made again")
                    _write(path, table := from_cache)
        tables[key] = table
    return tables[key]


def _from_cache(key: str, make: Callable[[], Real], valid: Callable[[Real], bool]) -> Real:
    if key not in _memory:
        path = cache_folder() / f"{key}.json"
        table = _read(path, valid)
        _memory[key] = _make_once(path, make, valid) if table is None else table
        _memory[key].setflags(write=False)
    return _memory[key]


def _make_once(path: Path, make: Callable[[], Real], valid: Callable[[Real], bool]) -> Real:
    """Processes that want the same gate wait for the first, and read what it wrote."""
    with ExitStack() as stack:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock(path.with_suffix(".lock")))
        if (table := _read(path, valid)) is None:
            table = make()
            with suppress(OSError):
                _write(path, table)
        return table


def _read(path: Path, valid: Callable[[Real], bool]) -> Real | None:
    with suppress(OSError, ValueError, TypeError, KeyError), np.errstate(all="ignore"):
        entry = json.loads(path.read_bytes())
        table = np.array(entry["table"], dtype=float)
        table.setflags(write=False)
        if entry["format_version"] == FORMAT_VERSION and valid(table):
            return table
    return None


def _write(path: Path, table: Real) -> None:
    if loaded_source_matches():  # Or the key would name other code than made the table.
        entry = {"format_version": FORMAT_VERSION, "table": table.tolist()}
        write_atomically(path, json.dumps(entry).encode())
