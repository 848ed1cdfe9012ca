"""Infidelity and fidelity against one axis, with a curve for each value of up to two others."""

from collections.abc import Iterator
from dataclasses import dataclass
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
_AXES_HEIGHT = 2.5
# For each figure that the curves are drawn against: its label, where that stands, and its dashes.
_REFERENCES = {
    "uncorrected_fidelity": ("not correcting", 0.25, (0, (6, 2))),
    "optimal_fidelity": ("best recovery", 0.75, (0, (1, 1.5))),
}


@dataclass(frozen=True)
class _Curve:
    fidelity: Real
    references: dict[str, Real]
    style: dict[str, Any]


@dataclass(frozen=True)
class _Layout:
    """One other axis sets colour and marker, a second the dashes, and the rest are held."""

    coloured: Series | None
    dashed: Series | None
    held: dict[str, int]


def curves_figure(results: xr.Dataset, key: str, infidelity: bool) -> Figure:
    """The infidelity on a log scale, or the fidelity on linear ones."""
    layout = _layout(results, key)
    legends = _legends(results, layout, joined=is_numeric(results, key))
    # The legends stand under the axes, where they can hide no point.
    heights = [_AXES_HEIGHT, *(legend.height for legend in legends)]
    figure = new_figure(height=sum(heights))
    panel, *strips = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _draw_curves(panel.subplots(), results, key, layout, infidelity)
    for strip, legend in zip(strips, legends, strict=True):
        legend.draw(strip)
    return figure


def _draw_curves(
    axes: Axes, results: xr.Dataset, key: str, layout: _Layout, infidelity: bool
) -> None:
    curves = list(_curves(results, key, layout))
    numeric = is_numeric(results, key)
    x = results[key].values if numeric else np.arange(results.sizes[key], dtype=float)
    log_x = infidelity and numeric and suits_log_scale(x)
    joined = np.array([i for i in np.argsort(x) if x[i] > 0 or not log_x])
    if infidelity:
        values = np.array([1 - curve.fidelity for curve in curves])
        # A point at zero may be noiseless, and so far down that it would flatten the curves.
        least = np.nan_to_num(values[:, joined], nan=1).min()
        _log_y(axes, values[values >= least / 5])
    for rank, curve in enumerate(curves):
        y = 1 - curve.fidelity if infidelity else curve.fidelity
        if infidelity:
            y = np.where(y > 0, y, np.nan)
        style = curve.style if numeric else curve.style | {"linestyle": "none"}
        # Side by side at a named value, where equal results would hide each other.
        shift = 0 if numeric else (rank - (len(curves) - 1) / 2) * min(0.12, 0.6 / len(curves))
        every = -(-len(x) // _MOST_MARKERS) if numeric and np.isfinite(y[joined]).all() else 1
        axes.plot(x[joined] + shift, y[joined], markevery=every, **style)
        if infidelity and (perfect := x[joined][curve.fidelity[joined] >= 1]).size:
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
    for name in _REFERENCES:
        levels = np.array([curve.references[name][joined] for curve in curves])
        _draw_reference(axes, x[joined], levels, name, infidelity)
    if infidelity:
        label_log_axis(axes.yaxis)
    axes.grid(True)
    axes.set_xlabel(axis_label(results, key))
    axes.set_ylabel(fidelity_label(results, infidelity))
    failed = sum(int(np.isnan(curve.fidelity).sum()) for curve in curves)
    missing = f"{failed} failed point{'s' * (failed > 1)} left out" if failed else ""
    axes.set_title("; ".join(filter(None, (place_label(results, layout.held), missing))), wrap=True)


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
    """With no axis for the dashes, they follow the colour."""
    return {
        "color": COLOURS[colour],
        "marker": MARKERS[colour],
        "linestyle": LINE_STYLES[colour % len(LINE_STYLES) if dash is None else dash],
        "markerfacecolor": (COLOURS[colour], "white", "none")[dash or 0],
    }


def _curves(results: xr.Dataset, key: str, layout: _Layout) -> Iterator[_Curve]:
    def places(series: Series | None) -> list[dict[str, int]]:
        return [{series.key: index} for index in series.indices] if series else [{}]

    for colour, coloured in enumerate(places(layout.coloured)):
        for dash, dashed in enumerate(places(layout.dashed)):
            line = results.isel(layout.held | coloured | dashed)
            fidelity = line["entanglement_fidelity"].values
            references = {
                name: np.asarray(line.get(name, fidelity * np.nan)) for name in _REFERENCES
            }
            yield _Curve(fidelity, references, _style(colour, dash if layout.dashed else None))


def _legends(results: xr.Dataset, layout: _Layout, joined: bool) -> list[Legend]:
    legends = []
    for series in filter(None, (layout.coloured, layout.dashed)):
        count, size = len(series.indices), results.sizes[series.key]
        if series is layout.coloured:
            styles = [_style(i, 0 if layout.dashed else None) for i in range(count)]
        else:
            faces = ("0.2", "white", "none")
            styles = [
                _style(0, i) | {"color": "0.2", "markerfacecolor": faces[i]} for i in range(count)
            ]
        title = axis_label(results, series.key)
        if count < size:
            title = f"{title}, {count} of {size} values".removeprefix(", ")
        if not joined:
            styles = [style | {"linestyle": "none"} for style in styles]
        labels = [value_label(results, series.key, index) for index in series.indices]
        legends.append(Legend([Line2D([], [], **style) for style in styles], labels, title))
    return legends


def _log_y(axes: Axes, values: Real) -> None:
    """At least one decade, so that rounding noise does not look like a trend."""
    positive = values[values > 0]
    low, high = (positive.min(), positive.max()) if positive.size else (1e-16, 1e-15)
    margin = max((high / low) ** 0.05, np.sqrt(12 * low / high))
    top = min(high * margin, 1.5)
    axes.set_ylim(min(low / margin, top / 12), top)
    axes.set_yscale("log")


def _draw_below_scale(axes: Axes, x: Real, curve: _Curve) -> None:
    style: dict[str, Any] = curve.style | {"linestyle": "none", "marker": "v", "clip_on": False}
    axes.plot(x, np.full(len(x), axes.get_ylim()[0]), zorder=3, **style)


def _draw_zero(axes: Axes, x: Real, curves: list[_Curve]) -> None:
    """Zero has no place on a log scale, so it gets a strip of its own at the left."""
    first, last = x[x > 0].min(), x.max()
    step = (last / first) ** 0.06
    place = first / step**2
    bottom = axes.get_ylim()[0]
    for curve in curves:
        value = 1 - curve.fidelity[x == 0][0]
        if value < bottom:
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
    anchor, coordinates = (place, named), axes.get_yaxis_transform()
    if all(len(np.unique(own[np.isfinite(own)].round(9))) < 2 for own in fidelities):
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
