"""results.nc and results.csv: writing them, and reading the first back."""

import csv
import io
import itertools
import math
import os
from collections.abc import Sequence, Set
from pathlib import Path

import xarray as xr

from gpg.config.write import write_atomically
from gpg.errors import InputError
from gpg.studies.sweep.files import DATASET, FORMAT_VERSION, TABLE, refuse_newer_format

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
    # Built in memory, because HDF5 does not recover from a disk that fills under it.
    buffer = io.BytesIO()
    results.to_netcdf(buffer, engine="h5netcdf")
    write_atomically(folder / DATASET, buffer.getvalue())
    write_atomically(folder / TABLE, _table(results).encode())


def load_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    path = Path(folder) / DATASET
    if not path.is_file():
        raise InputError(f"{path}: no such file. A sweep writes it when its last point is done")
    results = _read(path)
    if results is None:
        raise InputError(f"{path}: damaged, or not from gpgsim. The sweep's command rebuilds it")
    return results


def holds_other_results(folder: Path, keys: Sequence[str], names: Set[str]) -> bool:
    """Whether the results of the points `names`, on the axes `keys`, would overwrite any others."""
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
    refuse_newer_format(version, path)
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
    flat = [
        column.broadcast_like(results["point"]).transpose(*keys).values.ravel().tolist()
        for column in columns.values()
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(_cell, row) for row in zip(*flat, strict=True))
    return text.getvalue()


def _cell(value: str | float) -> str | float:
    """A spreadsheet shows text after an apostrophe as it is, and would run it otherwise."""
    if not isinstance(value, str):
        return "" if math.isnan(value) else value
    is_formula = value.lstrip().startswith(_FORMULA_STARTS) and value not in ("+", "-")
    return f"'{value}" if is_formula else value
