"""Which points of a grid of any size and dimension go into one figure."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpg.arrays import Real
from gpg.plots.labels import is_numeric
from gpg.studies.sweep.results import axis_keys


@dataclass(frozen=True)
class Series:
    """An axis, and the indices of the values that are drawn."""

    key: str
    indices: list[int]


def varied_keys(results: xr.Dataset) -> list[str]:
    """The axes with more than one value. Named values come first: they make the best curves."""
    keys = [key for key in axis_keys(results) if results.sizes[key] > 1]
    return sorted(keys, key=lambda key: is_numeric(results, key))


def spread(results: xr.Dataset, key: str, most: int) -> Series:
    """At most `most` values, evenly spaced in the axis's order, with its first and last."""
    size = results.sizes[key]
    return Series(key, np.linspace(0, size - 1, min(size, most)).round().astype(int).tolist())


def suits_log_scale(values: Real) -> bool:
    """Whether the values are nearer to even ratios than to even steps. One may be zero."""
    positive = np.unique(values[values > 0])
    if values.min() < 0 or len(positive) < 2:
        return False
    steps, ratios = np.diff(positive), np.diff(np.log(positive))
    if positive[-1] < 9 * positive[0]:
        # Over so short a span, only what was written as a logarithmic range.
        is_even = len(ratios) > 1 and np.ptp(ratios) < 1e-9
        return bool(is_even and values.min() > 0 and positive[-1] >= 2.5 * positive[0])
    return bool(np.ptp(ratios) / ratios.mean() <= np.ptp(steps) / steps.mean())
