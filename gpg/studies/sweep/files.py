"""The names in a sweep's folder, and how its files are replaced without loss."""

import itertools
import os
from pathlib import Path

from gpg.errors import InputError

FORMAT_VERSION = 1
POINTS = "points.jsonl"
DATASET = "results.nc"
TABLE = "results.csv"
LOCK = ".lock"
PREVIOUS = "previous"
FIGURES = ("infidelity-*", "fidelity-*", "map", "syndromes")


def refuse_newer_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version}, and this gpgsim reads {FORMAT_VERSION}: "
            "upgrade gpgsim, or use another folder"
        )


def write_atomically(path: Path, content: bytes) -> None:
    """Whatever happens, `path` holds all of its old content or all of the new."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def set_results_aside(folder: Path) -> Path:
    """Moves the tables and figures into a new numbered subfolder, and returns it."""
    numbered = (folder / PREVIOUS / str(number) for number in itertools.count(1))
    destination = next(path for path in numbered if not path.exists())
    destination.mkdir(parents=True)
    figures = [f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf")]
    # The dataset goes last: while it remains, a rerun sees that there is more to move.
    for pattern in (*figures, TABLE, DATASET):
        for path in list(folder.glob(pattern)):
            path.replace(destination / path.name)
    return destination
