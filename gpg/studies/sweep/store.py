"""The finished points of a folder, in a file that only grows."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import filelock

from gpg.errors import GpgError, InputError
from gpg.studies.sweep.evaluate import Outcome
from gpg.studies.sweep.files import FORMAT_VERSION, LOCK, POINTS, refuse_newer_format
from gpg.studies.sweep.points import Point


class Store:
    """One JSON line a point. A line that a crash cut short is passed over, never repaired."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file
        self._at_line_start = True
        self.outcomes: dict[str, Outcome] = {}
        with path.open("rb") as lines:
            for line in lines:
                self._read(line)
                self._at_line_start = line.endswith(b"\n")

    def _read(self, line: bytes) -> None:
        try:
            record = json.loads(line)
            version = int(record["format_version"])
        except (ValueError, TypeError, KeyError):
            return
        refuse_newer_format(version, self._path)
        if isinstance(record.get("figures"), dict) and isinstance(record.get("point"), str):
            self.outcomes[record["point"]] = Outcome(record["figures"], record.get("error", ""))

    def add(self, point: Point, outcome: Outcome) -> None:
        """Returns once the point is on the disk."""
        record = {
            "format_version": FORMAT_VERSION,
            "point": point.name,
            "figures": outcome.figures,
            "error": outcome.error,
            "config": point.resolved,
        }
        line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        unwritten = line if self._at_line_start else b"\n" + line
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise GpgError(
                f"{self._path}: {error.strerror}. The points stored so far are safe, "
                "and the same command resumes"
            ) from error
        self._at_line_start = True
        self.outcomes[point.name] = outcome


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Holds the folder against other sweeps. The system frees the lock if this process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{folder}: cannot be the output folder: {error.strerror}") from error
    try:
        lock = filelock.FileLock(folder / LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder}: the folder is in use by another sweep") from None
    with lock, (folder / POINTS).open("ab", buffering=0) as file:
        yield Store(folder / POINTS, file)
