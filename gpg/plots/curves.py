"""A sweep's figures against one axis, with a curve for each value of up to two others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gpg.arrays import Real
from gpg.plots.labels import (
    axis_label,
    fidelity_label,
    is_numeric,
    label_log_axis,
    place_label,
    value_label,
)
from gpg.plots.legend import Legend
from gpg.plots.selection import Series, spread, suits_log_scale, varied_keys
from gpg.plots.style import COLOURS, LINE_STYLES, MARKERS, new_figure

_MOST_CURVES = 12
_MOST_MARKERS = 14
_MOST_NAMED_TICKS = 30
_AXES_HEIGHT, _STACKED_HEIGHT = 2.5, 1.4
# As a share of the axes' height. A marker takes about twice as much.
_SHORTEST_ERROR_BAR = 0.012
# For each figure that the curves are drawn against: its label, where that stands, and its dashes.
_REFERENCES = {
    "uncorrected_fidelity": ("not correcting", 0.25, (0, (6, 2))),
    "optimal_fidelity": ("best recovery", 0.75, (0, (1, 1.5))),
}


@dataclass(frozen=True)
class Quantity:
    """What is drawn against an axis. An infidelity gets a log scale.

    `references` are the fidelities that it is drawn beside, by their names in `_REFERENCES`.
    """

    values: xr.DataArray
    errors: xr.DataArray
    label: str
    is_infidelity: bool = False
    references: Mapping[str, xr.DataArray] = field(default_factory=dict)


@dataclass(frozen=True)
class _Curve:
    """`place` has the indices of the other axes."""

    place: dict[str, int]
    values: Real
    errors: Real
    style: dict[str, Any]


@dataclass(frozen=True)
class _Layout:
    """One other axis sets colour and marker, a second the dashes, and the rest are held."""

    coloured: Series | None
    dashed: Series | None
    held: dict[str, int]


def curves_figure(results: xr.Dataset, key: str, infidelity: bool) -> Figure:
    """The infidelity on a log scale, or the fidelity on a linear one."""
    fidelity = results["entanglement_fidelity"]
    quantity = Quantity(
        1 - fidelity if infidelity else fidelity,
        results["numerical_error"],
        fidelity_label(results, infidelity),
        infidelity,
        {name: results[name] for name in _REFERENCES if name in results},
    )
    return stacked_curves(results, key, [quantity])


def stacked_curves(results: xr.Dataset, key: str, quantities: Sequence[Quantity]) -> Figure:
    """A panel for each quantity, above one horizontal axis and one set of legends."""
    layout = _layout(results, key)
    curves = [list(_curves(quantity, layout)) for quantity in quantities]
    drawn = [curve.place for each in curves for curve in each if np.isfinite(curve.values).any()]
    legends = _legends(results, layout, drawn, joined=is_numeric(results, key))
    # The legends stand under the axes, where they can hide no point.
    tallest = max(_AXES_HEIGHT, 0.5 + _STACKED_HEIGHT * len(quantities))
    heights = [tallest, *(legend.height for legend in legends)]
    figure = new_figure(height=sum(heights))
    panel, *strips = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    stack = panel.subplots(len(quantities), sharex=True, squeeze=False)[:, 0]
    for axes, quantity, each in zip(stack, quantities, curves, strict=True):
        _draw_curves(axes, results, key, quantity, each)
    stack[-1].set_xlabel(axis_label(results, key))
    failed = sum(int(np.isnan(curve.values).sum()) for curve in curves[-1])
    missing = f"{failed} failed point{'s' * (failed > 1)} left out" if failed else ""
    title = "; ".join(filter(None, (place_label(results, layout.held), missing)))
    stack[0].set_title(title, wrap=True)
    for strip, legend in zip(strips, legends, strict=True):
        legend.draw(strip)
    return figure


def _draw_curves(
    axes: Axes, results: xr.Dataset, key: str, quantity: Quantity, curves: list[_Curve]
) -> None:
    numeric, infidelity = is_numeric(results, key), quantity.is_infidelity
    x = results[key].values if numeric else np.arange(results.sizes[key], dtype=float)
    log_x = numeric and suits_log_scale(x)
    joined = np.array([i for i in np.argsort(x) if x[i] > 0 or not log_x])
    if infidelity:
        values = np.array([curve.values for curve in curves])
        # A point at zero may be noiseless, and so far down that it would flatten the curves.
        least = np.nan_to_num(values[:, joined], nan=1).min()
        _log_y(axes, values[values >= least / 5])
    places = []
    for rank, curve in enumerate(curves):
        y = np.where(curve.values > 0, curve.values, np.nan) if infidelity else curve.values
        style = curve.style if numeric else curve.style | {"linestyle": "none"}
        # Side by side at a named value, where equal results would hide each other.
        shift = 0 if numeric else (rank - (len(curves) - 1) / 2) * min(0.12, 0.6 / len(curves))
        every = -(-len(x) // _MOST_MARKERS) if numeric and np.isfinite(y[joined]).all() else 1
        axes.plot(x[joined] + shift, y[joined], markevery=every, **style)
        places.append(np.where(x == 0, _place_of_zero(x), x) if log_x else x + shift)
        if infidelity and (perfect := x[joined][curve.values[joined] <= 0]).size:
            _draw_below_scale(axes, perfect + shift, curve)
    if log_x:
        axes.set_xscale("log")
        if 0 in x:
            _draw_zero(axes, x, curves)
        else:
            label_log_axis(axes.xaxis)
    elif not numeric:
        named = spread(results, key, _MOST_NAMED_TICKS).indices
        labels = [value_label(results, key, index, width=18) for index in named]
        crowded = sum(max(map(len, label.split("\n"))) for label in labels) > 40
        axes.set_xticks(named, labels, rotation=90 if crowded else 0)
        axes.set_xlim(-0.5, len(x) - 0.5)
    elif np.all(x == np.round(x)):
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5]))
    else:
        axes.locator_params(axis="x", nbins=5)
    for name, fidelities in quantity.references.items():
        levels = np.array([fidelities.isel(curve.place).values[joined] for curve in curves])
        _draw_reference(axes, x[joined], levels, name, infidelity)
    for place, curve in zip(places, curves, strict=True):
        _draw_errors(axes, place, curve)
    if infidelity:
        label_log_axis(axes.yaxis)
    axes.grid(True)
    axes.set_ylabel(quantity.label)


def _draw_errors(axes: Axes, x: Real, curve: _Curve) -> None:
    """A bar for each numerical error that is large enough to be seen. The view stays as it is."""
    bottom, top = limits = axes.get_ylim()
    ends = np.clip([curve.values - curve.errors, curve.values + curve.errors], bottom, top)
    scaled = np.log if axes.get_yscale() == "log" else np.asarray
    lengths = np.ptp(scaled(ends), axis=0) / np.ptp(scaled(limits))
    if (seen := lengths > _SHORTEST_ERROR_BAR).any():
        low, high = ends[:, seen]
        axes.errorbar(
            x[seen], (low + high) / 2, (high - low) / 2, fmt="none", ecolor=curve.style["color"],
            elinewidth=0.6, capsize=2.5, capthick=0.6,
        )  # fmt: skip
        axes.set_ylim(limits)


def _layout(results: xr.Dataset, key: str) -> _Layout:
    others = [other for other in varied_keys(results) if other != key]
    held = {other: 0 for other in results["point"].sizes if other not in (key, *others[:2])}
    drawn = sorted(others[:2], key=results.sizes.__getitem__, reverse=True)
    coloured = dashed = None
    if len(drawn) == 2:
        dashed = spread(results, drawn[1], 3)
        coloured = spread(results, drawn[0], _MOST_CURVES // len(dashed.indices))
    elif drawn:
        thinned = is_numeric(results, drawn[0]) and results.sizes[drawn[0]] > len(COLOURS)
        coloured = spread(results, drawn[0], 6 if thinned else len(COLOURS))
    return _Layout(coloured, dashed, {str(other): index for other, index in held.items()})


def _style(colour: int, dash: int | None) -> dict[str, Any]:
    """A curve's colour, marker and dashes. Without a `dash`, the dashes follow the colour."""
    return {
        "color": COLOURS[colour],
        "marker": MARKERS[colour],
        "linestyle": LINE_STYLES[colour % len(LINE_STYLES) if dash is None else dash],
        "markerfacecolor": (COLOURS[colour], "white", "none")[dash or 0],
    }


def _curves(quantity: Quantity, layout: _Layout) -> Iterator[_Curve]:
    def places(series: Series | None) -> list[dict[str, int]]:
        return [{series.key: index} for index in series.indices] if series else [{}]

    for colour, coloured in enumerate(places(layout.coloured)):
        for dash, dashed in enumerate(places(layout.dashed)):
            place = layout.held | coloured | dashed
            values, errors = (
                each.isel(place).values for each in (quantity.values, quantity.errors)
            )
            yield _Curve(place, values, errors, _style(colour, dash if layout.dashed else None))


def _legends(
    results: xr.Dataset, layout: _Layout, drawn: list[dict[str, int]], joined: bool
) -> list[Legend]:
    """A legend for colours and one for dashes, with the values that the `drawn` curves have."""
    legends = []
    for series in filter(None, (layout.coloured, layout.dashed)):
        handles, labels = [], []
        for rank, index in enumerate(series.indices):
            if not any(place[series.key] == index for place in drawn):
                continue
            if series is layout.coloured:
                style = _style(rank, 0 if layout.dashed else None)
            else:
                face = ("0.2", "white", "none")[rank]
                style = _style(0, rank) | {"color": "0.2", "markerfacecolor": face}
            if not joined:
                style["linestyle"] = "none"
            handles.append(Line2D([], [], **style))
            labels.append(value_label(results, series.key, index))
        title, size = axis_label(results, series.key), results.sizes[series.key]
        if len(labels) < size:
            title = f"{title}, {len(labels)} of {size} values".removeprefix(", ")
        if labels:
            legends.append(Legend(handles, labels, title))
    return legends


def _log_y(axes: Axes, values: Real) -> None:
    """Sets a log scale of at least a decade, so that rounding does not look like a trend."""
    positive = values[values > 0]
    low, high = (positive.min(), positive.max()) if positive.size else (1e-16, 1e-15)
    margin = max((high / low) ** 0.05, np.sqrt(12 * low / high))
    top = min(high * margin, 1.5)
    axes.set_ylim(min(low / margin, top / 12), top)
    axes.set_yscale("log")


def _draw_below_scale(axes: Axes, x: Real, curve: _Curve) -> None:
    style: dict[str, Any] = curve.style | {"linestyle": "none", "marker": "v", "clip_on": False}
    axes.plot(x, np.full(len(x), axes.get_ylim()[0]), zorder=3, **style)


def _place_of_zero(x: Real) -> float:
    """Zero has no place on a log scale, so it gets a strip of its own at the left."""
    first = x[x > 0].min()
    return float(first * (first / x.max()) ** 0.12)


def _draw_zero(axes: Axes, x: Real, curves: list[_Curve]) -> None:
    first, last, place = x[x > 0].min(), x.max(), _place_of_zero(x)
    step = np.sqrt(first / place)
    for curve in curves:
        value = curve.values[x == 0][0]
        if axes.get_yscale() == "log" and value < axes.get_ylim()[0]:
            _draw_below_scale(axes, np.array([place]), curve)
        else:
            axes.plot([place], [value], zorder=3, **curve.style)
    axes.axvline(first / step, color="0.5", linewidth=0.5)
    axes.set_xlim(place / step, last * step)
    major = [tick for tick in axes.get_xticks() if first / step < tick < last * step]
    minor = [tick for tick in axes.get_xticks(minor=True) if first / step < tick < last * step]
    powers = [f"$10^{{{np.log10(tick):.0f}}}$" for tick in major]
    axes.set_xticks([place, *major], ["0", *powers])
    axes.set_xticks(minor, [""] * len(minor), minor=True)


def _label_place(axes: Axes, level: float, preferred: float) -> float:
    """The share of the axes' width at which a label on this level meets no point of a curve."""
    axes.autoscale_view(scaley=False)
    to_shares = axes.transData + axes.transAxes.inverted()
    height = to_shares.transform((axes.get_xlim()[0], level))[1]
    drawn = [line.get_xydata() for line in axes.lines if line.get_transform() is axes.transData]
    points = to_shares.transform(np.vstack([np.empty((0, 2)), *drawn]))
    near = points[np.abs(points[:, 1] - height) < 0.06, 0]
    places = (place for place in (preferred, 0.5, 1 - preferred) if all(abs(near - place) > 0.15))
    return next(places, preferred)


def _draw_reference(axes: Axes, x: Real, fidelities: Real, name: str, infidelity: bool) -> None:
    """Axes of `fidelities`: curve, point. They are drawn only where the curves come near them.

    Each level is a line. Those that change along x are dashes, or are joined if there are many.
    """
    label, place, dashes = _REFERENCES[name]
    rows = np.where(fidelities < 1 - 1e-9, fidelities.round(9), np.nan)
    rows = 1 - rows if infidelity else rows
    bottom, top = axes.get_ylim()
    reach = (bottom / 2, 2 * top) if infidelity else (bottom, top + (top - bottom) / 2)
    rows = np.where((reach[0] <= rows) & (rows <= reach[1]), rows, np.nan)
    if np.isnan(rows).all():
        return
    low, high = np.nanmin(rows), np.nanmax(rows)
    if infidelity:
        axes.set_ylim(
            min(bottom, low * (low / top) ** 0.1), max(top, high * (high / bottom) ** 0.1)
        )
    else:
        axes.set_ylim(top=max(top, high + (high - bottom) / 12))
    style: dict[str, Any] = {"color": "0.4", "linewidth": 0.7, "linestyle": dashes, "zorder": 1}
    # The curves lie above the bound's infidelity, so its label goes below.
    side = -1 if infidelity and name == "optimal_fidelity" else 1
    named = high if side > 0 else low
    anchor, coordinates = (_label_place(axes, named, place), named), axes.get_yaxis_transform()
    if all(len(np.unique(curve[np.isfinite(curve)].round(9))) < 2 for curve in fidelities):
        for level in np.unique(rows[np.isfinite(rows)]):
            axes.axhline(level, **style)
    else:
        anchor, coordinates = (x[(rows == named).any(axis=0)][-1], named), axes.transData
        for row in rows:
            if np.all(x == np.round(x)) and axes.get_xscale() == "linear":
                axes.hlines(row, x - 0.3, x + 0.3, **style)
            else:
                axes.plot(x, row, **style)
    axes.annotate(
        label,
        anchor,
        xycoords=coordinates,
        xytext=(0, 2 * side),
        textcoords="offset points",
        ha="center",
        va="bottom" if side > 0 else "top",
        fontsize=7,
        color="0.3",
    )
