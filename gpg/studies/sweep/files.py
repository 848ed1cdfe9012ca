"""The names in a sweep's folder, and how earlier results are kept."""

import itertools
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
