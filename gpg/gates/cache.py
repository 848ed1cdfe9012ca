"""Synthesised gates by content, in memory and on disk.

The disk only saves time. An entry that cannot be read, or that fails its check, is made again,
and a folder that cannot be written is done without.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from gpg.arrays import Complex, Real

FORMAT_VERSION = 1
_memory: dict[str, Real] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("GPGSIM_CACHE"):
        return Path(chosen)
    from platformdirs import user_cache_path

    return user_cache_path("gpgsim") / "gates"


def content_key(settings: tuple[float, ...], arrays: Iterable[Complex]) -> str:
    digest = hashlib.sha256(repr((FORMAT_VERSION, *settings)).encode())
    for array in arrays:
        digest.update(repr(array.shape).encode())
        # Adding zero turns -0.0 into 0.0.
        digest.update((np.round(array, 10) + 0j).astype("<c16").tobytes())
    return digest.hexdigest()[:32]


def cached_table(key: str, make: Callable[[], Real], valid: Callable[[Real], bool]) -> Real:
    if key not in _memory:
        path = cache_folder() / f"{key}.json"
        table = _read(path, valid)
        _memory[key] = _make_once(path, make, valid) if table is None else table
        _memory[key].setflags(write=False)
    return _memory[key]


def _read(path: Path, valid: Callable[[Real], bool]) -> Real | None:
    with suppress(OSError, ValueError, TypeError, KeyError), np.errstate(all="ignore"):
        entry = json.loads(path.read_bytes())
        table = np.array(entry["table"], dtype=float)
        if entry["format_version"] == FORMAT_VERSION and valid(table):
            return table
    return None


def _make_once(path: Path, make: Callable[[], Real], valid: Callable[[Real], bool]) -> Real:
    """Processes that want the same gate wait for the first, and read what it wrote."""
    from filelock import FileLock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        table = _read(path, valid)
        if table is None:
            table = make()
            _write(path, table)
        return table


def _write(path: Path, table: Real) -> None:
    partial = path.with_suffix(f".{os.getpid()}.partial")
    with suppress(OSError):
        try:
            entry = {"format_version": FORMAT_VERSION, "table": table.tolist()}
            partial.write_text(json.dumps(entry), encoding="utf-8")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
