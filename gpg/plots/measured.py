"""What a laboratory would measure along the axes of a schedule's sweep."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpg.arrays import Real
from gpg.plots.curves import Quantity, stacked_curves
from gpg.plots.labels import axis_label, label_log_axis, place_label
from gpg.plots.selection import suits_log_scale
from gpg.plots.style import COLUMN_WIDTH, new_figure
from gpg.studies.sweep.results import axis_keys

_LABELS = {
    "excitation": r"share of qubits in $|1\rangle$",
    "probability": "probability of\nthe kept readings",
    "photons": r"photons $\langle a^\dagger a \rangle$",
}
# A smaller change is taken for rounding.
_FLAT = 1e-6


def measured_quantities(results: xr.Dataset) -> dict[str, Quantity]:
    """Those that change by more than their error, or else the qubits' excitation alone."""
    error = results["numerical_error"]
    least = max(_FLAT, 2 * float(error.fillna(0).max()))
    varying = [name for name in _LABELS if results[name].max() - results[name].min() > least]
    # The numerical error is that of probabilities, and says nothing of the photon number.
    return {
        name: Quantity(results[name], error * (name != "photons"), _LABELS[name])
        for name in varying or ["excitation"]
    }


def measured_figure(results: xr.Dataset, key: str) -> Figure:
    """A panel for each quantity against this axis."""
    return stacked_curves(results, key, list(measured_quantities(results).values()))


def measured_map(results: xr.Dataset, keys: tuple[str, str], quantity: Quantity) -> Figure:
    """One cell for each point of two axes. Any other axis is held at its first value."""
    held = {key: 0 for key in axis_keys(results) if key not in keys}
    values = quantity.values.isel(held).sortby(list(keys))
    logarithmic = [suits_log_scale(results[key].values) and 0 not in results[key] for key in keys]
    figure = new_figure(COLUMN_WIDTH, 2.7)
    axes = figure.subplots()
    x, y = (_edges(values[key].values, log) for key, log in zip(keys, logarithmic, strict=True))
    cells = axes.pcolormesh(x, y, values.transpose(*keys[::-1]).values, rasterized=True)
    figure.colorbar(cells, label=quantity.label.replace("\n", " "), pad=0.02)
    scales = ["log" if log else "linear" for log in logarithmic]
    axes.set(xscale=scales[0], yscale=scales[1], title=place_label(results, held))
    axes.set(xlabel=axis_label(results, keys[0]), ylabel=axis_label(results, keys[1]))
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            label_log_axis(axis)
    return figure


def _edges(centres: Real, logarithmic: bool) -> Real:
    """Of the cells about these rising values, halfway between them on the scale that is drawn."""
    places = np.log(centres) if logarithmic else centres.astype(float)
    padded = np.pad(places, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(edges) if logarithmic else edges)
