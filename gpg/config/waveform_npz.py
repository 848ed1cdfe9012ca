"""The columns of an NPZ file, whose keys are their headings."""

import zipfile
import zlib
from itertools import pairwise
from typing import Any

import numpy as np

from gpg.arrays import Complex
from gpg.config.limits import MAX_WAVEFORM_BYTES
from gpg.config.waveform_table import (
    NO_UNIT,
    WAVEFORM_VERSION,
    Table,
    resembles_ours,
    unit_size,
)
from gpg.errors import InputError
from gpg.files import refuse_newer_format

_DAMAGED = OSError, ValueError, TypeError, ArithmeticError, EOFError, zipfile.BadZipFile, zlib.error


def read_npz(table: Table) -> None:
    """Fills the table from its file."""
    path = table.path
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_WAVEFORM_BYTES:
                raise ValueError(f"it is larger than the limit of {MAX_WAVEFORM_BYTES >> 20} MiB")
        with np.load(path) as arrays:
            _read_arrays(table, arrays)
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"{path}: is not an NPZ file of samples, or CSV text: {error}") from None
    for (one, first), (other, second) in pairwise(table.columns.items()):
        if len(first) != len(second):
            cause = f"has {len(second)} samples, but {one} has {len(first)}"
            raise InputError(f"{path}: {other}: {cause}; columns must be equally long")


def _read_arrays(table: Table, arrays: Any) -> None:
    if "format_version" in arrays:
        refuse_newer_format(int(arrays["format_version"].item()), WAVEFORM_VERSION, table.path)
    keys = []
    for key in arrays:
        if table.heading(key).name == "sample_rate":
            table.step = 1 / float(arrays[key].item()) / _rate_unit(table, key)
        elif key != "format_version":
            keys.append(key)
    chosen = table.choose(keys, str(table.path))
    for name, index in chosen.items():
        table.add(name, *_samples(table, name, keys[index], arrays[keys[index]]))
    for index, key in enumerate(keys):
        if index in chosen.values() or table.lists_its_drives:
            continue
        if not table.renamed or resembles_ours(table.heading(key).name):
            raise table.unknown(str(table.path), key)
        table.warn(f"{table.path}: the column {key!r} is unknown, and is not played")


def _rate_unit(table: Table, key: str) -> float:
    if (unit := table.heading(key).unit) in NO_UNIT:
        return 1.0
    if (size := unit_size(unit, "sample_rate")) is None:
        raise InputError(f"{table.path}: sample_rate: {unit} is not a sample rate, such as GS/s")
    if size != 1 and not table.has_units:
        raise InputError(f"{table.path}: sample_rate: is in {unit}, but the schedule has no units")
    return float(size)


def _samples(table: Table, name: str, key: str, stored: Any) -> tuple[Complex, str]:
    """An array's numbers and their unit. NumPy's times carry their own."""
    values, unit = np.atleast_1d(np.squeeze(stored)), table.heading(key).unit
    if values.ndim > 1 or not values.size or values.dtype.names:
        raise InputError(f"{table.path}: {key}: expected one number for each sample")
    if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] != "generic":
        if name != "time":
            raise InputError(f"{table.path}: {key}: holds times, but is read as {name}")
        elapsed = values - values[0] if values.dtype.kind == "M" else values
        values, unit = elapsed / np.timedelta64(1, "ns"), "ns"
    return np.asarray(values, complex), unit
