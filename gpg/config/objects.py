"""Other libraries' numbers, arrays and quantities, as the values that a file would hold."""

import numbers
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np


def as_written(value: Any, named_rows: bool) -> Any:
    """Lists, numbers and text such as "33 kHz", or `value` itself if its type is unknown.

    With `named_rows`, a pandas Series whose labels could be keys is a mapping. Types are known by
    their attributes, so that none of these libraries is imported.
    """
    library = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if isinstance(value, timedelta):
        return f"{value / timedelta(seconds=1)!r} s"
    if "qutip" in library and hasattr(value, "full"):
        if len(value.dims[0]) > 1 or len(value.dims[1]) > 1:
            raise ValueError("this Qobj is a tensor product; give a register's Dicke amplitudes")
        return (value.dag() if value.isbra else value).full()
    if "pandas" in library and hasattr(value, "to_numpy"):
        labels = getattr(value, "index", [0]) if value.ndim == 1 else [0]
        if named_rows and all(str(label).isidentifier() for label in labels):
            return value.to_dict()
        return value.tolist() if value.ndim == 1 else value.to_numpy()
    if "xarray" in library and hasattr(value, "dims") and hasattr(value, "data"):
        unit = value.attrs.get("units")
        return _with_unit(value.data, unit) if unit else value.data
    if "pint" in library and hasattr(value, "magnitude"):
        return _with_unit(value.magnitude, f"{value.units:~D}")
    if (unit := getattr(value, "unit", getattr(value, "units", None))) is not None:
        if not isinstance(value, np.ndarray):
            return value
        return _with_unit(np.asarray(value), str(unit))
    if hasattr(value, "__array__"):
        array = np.asanyarray(value)
        if array.dtype.kind == "m":
            return _with_unit(array / np.timedelta64(1, "s"), "s")
        is_column = array.shape[1:] == (1,) and len(array) > 1
        # A long double stays one in a list.
        if array.dtype in (np.longdouble, np.clongdouble):
            array = array.astype(complex if array.dtype.kind == "c" else float)
        return (array.ravel() if is_column else array).tolist()
    if isinstance(value, numbers.Number) and not isinstance(value, int | float):
        with suppress(OverflowError):
            number = complex(value)  # type: ignore[call-overload]
            return number if number.imag else number.real
    return value


def _with_unit(magnitude: Any, unit: str) -> Any:
    if unit in ("", "dimensionless"):
        return magnitude
    if type(magnitude) not in (int, float, list):
        magnitude = as_written(magnitude, named_rows=False)
    if isinstance(magnitude, list):
        return [_with_unit(item, unit) for item in magnitude]
    return f"{magnitude!r} {unit.replace(' / ', '/')}"
