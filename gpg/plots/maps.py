"""The infidelity over two axes, with contours of fidelity and the break-even line."""

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.interpolate import PchipInterpolator

from gpg.arrays import Real
from gpg.plots.labels import axis_label, fidelity_label, is_numeric, label_log_axis, place_label
from gpg.plots.selection import spread, suits_log_scale, varied_keys
from gpg.plots.style import LINE_STYLES, PAGE_WIDTH, new_figure
from gpg.studies.sweep.results import axis_keys

_CONTOURS = {"90%": 1e-1, "99%": 1e-2, "99.9%": 1e-3}
_BREAK_EVEN_COLOUR, _BREAK_EVEN_WIDTH = "#8b0000", 2.2
_FEWEST_VALUES = 5
_MOST_PANELS = 3
_MOST_DOTS = 1000
_PIXELS = 240
# As a share of the map's area. A contour's line takes about as much.
_THINNEST_BAND, _BAND_OPACITY = 0.004, 0.2
# Falls steadily in lightness, and stops before black lines would be lost on it.
_SHADES = colors.ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.66, 256)))


def map_keys(results: xr.Dataset) -> tuple[str, str] | None:
    """Loss and dephasing if both vary, else the first two axes that are fine enough for a map."""
    numeric = [key for key in varied_keys(results) if is_numeric(results, key)]
    if {"noise.loss", "noise.dephasing"} <= set(numeric):
        return "noise.loss", "noise.dephasing"
    fine = [key for key in numeric if results.sizes[key] >= _FEWEST_VALUES]
    return (fine[0], fine[1]) if len(fine) >= 2 else None


def map_figure(results: xr.Dataset, keys: tuple[str, str]) -> Figure:
    """One panel for each value of a third axis."""
    others = [key for key in varied_keys(results) if key not in keys]
    held = {key: 0 for key in axis_keys(results) if key not in keys}
    places = [held]
    if others:
        places = [held | {others[0]: i} for i in spread(results, others[0], _MOST_PANELS).indices]
    shown = results
    for key in keys:
        values = results[key].values
        order = np.unique(values, return_index=True)[1]
        shown = shown.isel({key: order[values[order] > 0] if suits_log_scale(values) else order})
    infidelity = (1 - shown["entanglement_fidelity"]).clip(min=1e-16)
    lowest = float(infidelity.fillna(1).min())
    highest = max(float(infidelity.fillna(0).max()), 10 * lowest)
    scale = colors.LogNorm(lowest, highest)

    figure = new_figure(min(1.2 + 2.2 * len(places), PAGE_WIDTH), 3.15 if held else 3.0)
    panels = figure.subplots(1, len(places), sharex=True, sharey=True, squeeze=False)[0]
    lines: dict[str, Artist] = {}
    for axes, place in zip(panels, places, strict=True):
        lines |= _draw_map(axes, shown.isel(place).transpose(*keys, ...), keys, scale)
        axes.set_title(place_label(results, place), wrap=True)
        axes.set_xlabel(axis_label(results, keys[0]))
    panels[0].set_ylabel(axis_label(results, keys[1]))
    bar = figure.colorbar(
        ScalarMappable(scale, _SHADES), ax=panels, label=fidelity_label(results, True), pad=0.02
    )
    label_log_axis(bar.ax.yaxis)
    if lines:
        figure.legend(
            lines.values(),
            lines,
            loc="outside lower center",
            ncols=len(lines) if len(places) > 1 or len(lines) < 4 else -(-len(lines) // 2),
            columnspacing=1,
            handlelength=2,
            handletextpad=0.5,
        )
    return figure


def _draw_map(
    axes: Axes, plane: xr.Dataset, keys: tuple[str, str], scale: colors.LogNorm
) -> dict[str, Artist]:
    """Returns legend entries for the lines that cross the map."""
    x, y = (plane[key].values for key in keys)
    fidelity = plane["entanglement_fidelity"].values
    for values, set_scale in ((x, axes.set_xscale), (y, axes.set_yscale)):
        set_scale("log" if suits_log_scale(values) else "linear")
    if min(len(x), len(y)) < 2 or np.isnan(fidelity).all():
        return {}
    fine_x, fine_y, exponent = _refine(x, y, np.log10(np.maximum(1 - fidelity, 1e-16)))
    infidelity = 10**exponent
    axes.pcolormesh(fine_x, fine_y, infidelity.T, norm=scale, cmap=_SHADES, rasterized=True)
    lines: dict[str, Artist] = {}
    for (name, level), style in zip(_CONTOURS.items(), LINE_STYLES, strict=False):
        if np.nanmin(infidelity) < level < np.nanmax(infidelity):
            drawn = axes.contour(
                fine_x, fine_y, infidelity.T, [level], colors="k", linestyles=[style]
            )
            # It may lie wholly in a hole that failed points leave.
            if len(drawn.get_paths()[0]):
                lines[f"$F$ = {name}"] = Line2D([], [], color="k", linestyle=style)
    if "uncorrected_fidelity" in plane:
        gain = 1 - infidelity - _refine(x, y, plane["uncorrected_fidelity"].values)[2]
        if (gain < 0).any() and (gain > 0).any():
            colour, width = _BREAK_EVEN_COLOUR, _BREAK_EVEN_WIDTH
            drawn = axes.contour(fine_x, fine_y, gain.T, [0], colors=colour, linewidths=width)
            if len(drawn.get_paths()[0]):
                lines["break-even"] = Line2D([], [], color=colour, linewidth=width)
    if fidelity.size <= _MOST_DOTS:
        done = np.nonzero(np.isfinite(fidelity))
        axes.plot(x[done[0]], y[done[1]], ".", color="k", alpha=0.45, markersize=2.4, mew=0)
    lines |= _draw_uncertain_contours(axes, x, y, 1 - fidelity, plane["numerical_error"].values)
    if (failed := np.nonzero(np.isnan(fidelity)))[0].size:
        places = x[failed[0]], y[failed[1]]
        (lines["failed"],) = axes.plot(*places, "x", color="0.3", markersize=3, clip_on=False)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            label_log_axis(axis)
    return lines


def _draw_uncertain_contours(
    axes: Axes, x: Real, y: Real, infidelity: Real, error: Real
) -> dict[str, Artist]:
    """Shades where each contour may lie within the numerical error, if that can be seen."""
    fine_x, fine_y, exponent = _refine(x, y, np.log10(np.maximum(infidelity, 1e-16)))
    margin, entries = np.maximum(_refine(x, y, error)[2], 1e-300), {}
    for level in _CONTOURS.values():
        distance = (10**exponent - level) / margin
        if np.mean(np.abs(distance) < 1) > _THINNEST_BAND:
            axes.contourf(fine_x, fine_y, distance.T, [-1, 1], colors="k", alpha=_BAND_OPACITY)
            entries["numerical error"] = Patch(color="k", alpha=_BAND_OPACITY, linewidth=0)
    return dict(entries)


def _refine(x: Real, y: Real, values: Real) -> tuple[Real, Real, Real]:
    """Interpolates on the scales that are drawn, without overshoot. Failed points leave holes."""
    fine = []
    for axis, coarse in enumerate((x, y)):
        log = suits_log_scale(coarse)
        nodes = np.log(coarse) if log else coarse
        samples = np.linspace(nodes[0], nodes[-1], _PIXELS)
        if np.isfinite(values).all():
            values = PchipInterpolator(nodes, values, axis=axis)(samples)
        else:
            lines = np.moveaxis(values, axis, 1)
            values = np.stack([np.interp(samples, nodes, line) for line in lines], axis=1 - axis)
        fine.append(np.exp(samples) if log else samples)
    return fine[0], fine[1], values
