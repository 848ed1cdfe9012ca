"""A sweep's points arranged on its axes, and written as results.nc and results.csv."""

import csv
import hashlib
import io
import itertools
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpg.config.keys import VARIANT
from gpg.config.load import Config
from gpg.config.sweep import Axis
from gpg.errors import InputError
from gpg.files import (
    checksum,
    move_to_previous,
    read_manifest,
    refuse_newer_format,
    write_atomically,
    write_manifest,
)
from gpg.progress import note
from gpg.protocol.result import Score
from gpg.studies.baselines import ideal_syndromes, optimal_fidelity, uncorrected_fidelity
from gpg.studies.sweep.evaluate import PointResult
from gpg.studies.sweep.points import FORMAT_VERSION, IllegalPoint, Point

_SCALARS = [field.name for field in fields(Score) if field.type is float]
_OCCASIONAL_SCALARS = [field.name for field in fields(Score) if field.type == float | None]
_UNSTORABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


def build_dataset(
    config: Config,
    grid: Sequence[Point | IllegalPoint],
    stored: Mapping[str, PointResult],
    versions: Mapping[str, str],
) -> xr.Dataset:
    """One dimension an axis, named by its key. What a point does not report is NaN."""
    keys = [axis.key for axis in config.axes]
    shape = [len(axis.values) for axis in config.axes]
    rows = [_row(point, stored) for point in grid]
    results = xr.Dataset(coords={axis.key: _coordinate(axis) for axis in config.axes})

    for name in (*_SCALARS, *_OCCASIONAL_SCALARS, "uncorrected_fidelity", "optimal_fidelity"):
        if name in _SCALARS or any(row.get(name) is not None for row in rows):
            column = np.array([row.get(name) for row in rows], dtype=float)
            results[name] = (keys, column.reshape(shape))
    for dimension, names in (
        ("state", ["state_fidelities"]),
        ("syndrome", ["ideal_syndromes", "syndromes"]),
    ):
        labels = list({key: None for name in names for row in rows for key in row.get(name, ())})
        if labels:
            results.coords[dimension] = _texts(labels)
            for name in names:
                table = [[row.get(name, {}).get(key, np.nan) for key in labels] for row in rows]
                results[name] = ([*keys, dimension], np.reshape(table, [*shape, len(labels)]))
    for name in ("engines", "error", "point"):
        results[name] = (keys, _texts(row.get(name, "") for row in rows).reshape(shape))

    results["duration"].attrs["units"] = _time_unit([p for p in grid if isinstance(p, Point)])
    results.attrs = {
        "format_version": FORMAT_VERSION,
        "config": json.dumps(config.resolved),
        "written_config": json.dumps(config.written),
        "seed": config.experiment.seed,
        "versions": json.dumps(dict(versions) | _workers_versions(grid, stored)),
        "client_versions": json.dumps(versions),
    }
    return results


def _workers_versions(
    grid: Sequence[Point | IllegalPoint], stored: Mapping[str, PointResult]
) -> dict[str, str]:
    """Of each library, every version that computed one of the points."""
    used = defaultdict(set)
    for point in grid:
        if isinstance(point, Point):
            for library, version in stored[point.name].versions.items():
                used[library].add(version)
    return {library: ", ".join(sorted(versions)) for library, versions in used.items()}


def _row(point: Point | IllegalPoint, stored: Mapping[str, PointResult]) -> dict[str, Any]:
    if isinstance(point, IllegalPoint):
        return {"error": point.cause}
    result = stored[point.name]
    row = {**result.figures, "error": result.error, "point": point.name}
    row["engines"] = " ".join(row.get("engines", ()))
    row["syndromes"] = _by_syndrome(row.get("syndromes", ()))
    if row["syndromes"]:
        row["ideal_syndromes"] = _by_syndrome(map(asdict, ideal_syndromes(point.experiment)))
    if point.experiment.kind == "protocol":
        row["uncorrected_fidelity"] = uncorrected_fidelity(point.experiment)
    row["optimal_fidelity"] = optimal_fidelity(point.experiment)
    return row


def _by_syndrome(syndromes: Iterable[Mapping[str, float]]) -> dict[str, float]:
    read = (each for each in syndromes if each["j"] is not None)
    return {f"j={each['j']:g}, w={each['w']:g}": each["probability"] for each in read}


def _coordinate(axis: Axis) -> tuple[str, Any, dict[str, str]]:
    if axis.numbers is None:
        return axis.key, _texts(axis.labels), {}
    return axis.key, np.array(axis.numbers), {"units": axis.unit}


def _texts(texts: Iterable[str]) -> np.ndarray[Any, np.dtype[np.object_]]:
    return np.array([_UNSTORABLE.sub(" ", text) for text in texts], dtype=object)


def _time_unit(points: Sequence[Point]) -> str:
    if all(point.has_units for point in points):
        return "s"
    return "1/chi" if all(abs(point.experiment.device.chi) == 1 for point in points) else ""


DATASET = "results.nc"
TABLE = "results.csv"
EXCEL_TABLE = "results-excel.csv"
_MANIFEST = ".written.json"
_FIGURES = ("infidelity-*", "fidelity-*", "map", "syndromes")
# Excel reads a file without a byte order mark as Windows-1252, and `csv` takes the mark for part
# of the first heading. Only ASCII means the same to both.
_SPELLINGS = {
    "µμ": "u",
    "π": "pi",
    "×·⋅": "*",
    "²": "^2",
    "⁻": "^-",
    "¹": "1",
    "−–": "-",
    "°": "deg",
}
_TO_ASCII = {ord(sign): text for signs, text in _SPELLINGS.items() for sign in signs}
_FORMULA_STARTS = ("=", "+", "-", "@")


def axis_keys(results: xr.Dataset) -> list[str]:
    return [str(key) for key in results["point"].dims]


def failures(results: xr.Dataset) -> list[str]:
    """Where each failed point lies, and its cause."""
    keys = axis_keys(results)
    places = itertools.product(*(results[key].values for key in keys))
    return [
        ", ".join(f"{key}={value}" for key, value in zip(keys, place, strict=True))
        + (": " if keys else "")
        + error
        for place, error in zip(places, results["error"].values.flat, strict=True)
        if error
    ]


def write_results(results: xr.Dataset, folder: Path) -> None:
    """A file that the user has edited since it was written is never overwritten."""
    # Built in memory, because HDF5 does not recover from a disk that fills under it.
    buffer = io.BytesIO()
    results.to_netcdf(buffer, engine="h5netcdf")
    table = _table(results)
    contents = {DATASET: buffer.getvalue(), TABLE: table.encode()}
    if not table.isascii() or (folder / EXCEL_TABLE).exists():
        contents[EXCEL_TABLE] = table.encode("utf-8-sig")
    new = {(name, hashlib.sha256(content).hexdigest()) for name, content in contents.items()}
    old = read_manifest(folder / _MANIFEST) or set()
    for name, digest in sorted(new):
        path = folder / name
        if not path.exists() or (name, checksum(path)) in old | new:
            continue
        if name != DATASET and (name, digest) in old and _has_every_row(path, results):
            note(f"{path} was edited, and is left as it is: this sweep adds nothing to it")
            del contents[name]
        else:
            note(f"{path} was edited, and is now in {move_to_previous(folder, [path])}")
    # With old and new listed together, an interruption leaves no file that looks edited.
    write_manifest(folder / _MANIFEST, old | new)
    for name, content in contents.items():
        write_atomically(folder / name, content)
    write_manifest(folder / _MANIFEST, new)


def _has_every_row(table: Path, results: xr.Dataset) -> bool:
    found = set(re.findall(r"\w+", table.read_text("ascii", "replace")))
    return found.issuperset(filter(None, results["point"].values.flat))


def load_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    path = Path(folder) / DATASET
    if not path.is_file():
        raise InputError(f"{path}: no such file. A sweep writes it when its last point is done")
    results = _read(path)
    if results is None:
        raise InputError(f"{path}: damaged, or not from gpgsim. The sweep's command rebuilds it")
    return results


def keep_other_results(folder: Path, keys: Sequence[str], names: Set[str]) -> None:
    """Moves away what the results of the points `names`, on the axes `keys`, would not contain."""
    if _holds_other_results(folder, keys, names):
        figures = [f"{name}.{suffix}" for name in _FIGURES for suffix in ("png", "pdf")]
        # The dataset goes last: while it remains, a rerun sees that there is more to move.
        patterns = (*figures, EXCEL_TABLE, TABLE, DATASET)
        moved = move_to_previous(folder, [path for each in patterns for path in folder.glob(each)])
        note(f"the results of a different sweep were moved to {moved}")


def _holds_other_results(folder: Path, keys: Sequence[str], names: Set[str]) -> bool:
    if not (folder / DATASET).exists():
        return (folder / TABLE).exists()
    old = _read(folder / DATASET)
    if old is None or axis_keys(old) != list(keys):
        return True
    return any(name and name not in names for name in old["point"].values.flat)


def _read(path: Path) -> xr.Dataset | None:
    content = io.BytesIO(path.read_bytes())
    try:
        results = xr.load_dataset(content, engine="h5netcdf", decode_timedelta=False)
        version = int(results.attrs["format_version"])
    except (OSError, ValueError, KeyError, TypeError, RuntimeError):
        return None
    refuse_newer_format(version, FORMAT_VERSION, path)
    return results if {"point", "error", "entanglement_fidelity"} <= set(results) else None


def _table(results: xr.Dataset) -> str:
    """One row a point: the axes, their units, then every figure that is one number or text."""
    keys = axis_keys(results)
    columns = {key: results[key] for key in keys}
    for key in keys:
        if unit := results[key].attrs.get("units"):
            columns[f"{key}.unit"] = xr.DataArray(unit)
    for name, variable in results.data_vars.items():
        if variable.ndim == len(keys):
            columns[str(name)] = variable
            if unit := variable.attrs.get("units"):
                columns[f"{name}.unit"] = xr.DataArray(unit)
        elif name == "state_fidelities":
            for state in variable["state"].values:
                columns[f"{name}.{state}"] = variable.sel(state=state, drop=True)
    columns["format_version"] = xr.DataArray(FORMAT_VERSION)
    flat = []
    for name, column in columns.items():
        values = column.broadcast_like(results["point"]).transpose(*keys).values.ravel().tolist()
        # Readers select rows by the names that the user gave the variants.
        flat.append([_cell(value, {} if name == VARIANT else _TO_ASCII) for value in values])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*flat, strict=True))
    return text.getvalue()


def _cell(value: str | float, spellings: dict[int, str]) -> str | float:
    """A spreadsheet shows text after an apostrophe as it is, and would run it otherwise."""
    if not isinstance(value, str):
        return "" if math.isnan(value) else value
    value = value.translate(spellings)
    is_formula = value.lstrip().startswith(_FORMULA_STARTS) and value not in ("+", "-")
    return f"'{value}" if is_formula else value
