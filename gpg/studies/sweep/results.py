"""A sweep's Dataset, written as results.nc and results.csv and read again."""

import csv
import hashlib
import io
import itertools
import math
import os
import re
from collections.abc import Sequence, Set
from pathlib import Path

import xarray as xr

from gpg.config.keys import VARIANT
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
from gpg.studies.sweep.points import FORMAT_VERSION

DATASET = "results.nc"
TABLE = "results.csv"
EXCEL_TABLE = "results-excel.csv"
_MANIFEST = ".written.json"
_FIGURES = ("infidelity-*", "fidelity-*", "measured-*", "map", "map-*", "syndromes")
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
    has_figures = "entanglement_fidelity" in results or "excitation" in results
    return results if has_figures and {"point", "error"} <= set(results) else None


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
        elif name in ("state_fidelities", "weight_probabilities", "j_probabilities"):
            for label in variable[dimension := variable.dims[-1]].values:
                heading = f"{name}.{label if isinstance(label, str) else format(label, 'g')}"
                columns[heading] = variable.sel({dimension: label}, drop=True)
    columns["format_version"] = xr.DataArray(results.attrs["format_version"])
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
