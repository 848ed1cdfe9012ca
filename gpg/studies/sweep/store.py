"""The finished points of a folder, in a file that only grows."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gpg.errors import GpgError
from gpg.files import locked_folder, refuse_newer_format
from gpg.studies.sweep.evaluate import PointResult
from gpg.studies.sweep.points import Point

FORMAT_VERSION = 1
POINTS = "points.jsonl"


class Store:
    """One JSON line a point. A line that a crash cut short is passed over, never repaired."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file
        self.gates = path.with_name("gates")
        self._at_line_start = True
        self.results: dict[str, PointResult] = {}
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
        refuse_newer_format(version, FORMAT_VERSION, self._path)
        if isinstance(record.get("figures"), dict) and isinstance(record.get("point"), str):
            self.results[record["point"]] = PointResult(
                record["figures"], record.get("error", ""), record.get("versions", {})
            )

    def add(self, point: Point, result: PointResult) -> None:
        """Returns once the point is on the disk."""
        record = {
            "format_version": FORMAT_VERSION,
            "point": point.name,
            "figures": result.figures,
            "error": result.error,
            "versions": result.versions,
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
        self.results[point.name] = result


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    with locked_folder(folder, "sweep"), (folder / POINTS).open("ab", buffering=0) as file:
        yield Store(folder / POINTS, file)
