"""Simulated syndrome probabilities beside the ideal ones."""

from collections import defaultdict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpg.plots.labels import place_label
from gpg.plots.selection import varied_keys
from gpg.plots.style import COLOURS, COLUMN_WIDTH, HATCHES, new_figure
from gpg.studies.sweep.results import axis_keys

_MOST_PANELS = 6


def syndromes_figure(results: xr.Dataset) -> Figure:
    """A panel for each ideal distribution, with the best and the worst point that has it."""
    ideal = results["ideal_syndromes"].values.reshape(-1, results.sizes["syndrome"])
    fidelity = results["entanglement_fidelity"].values.ravel()
    groups: defaultdict[bytes, list[int]] = defaultdict(list)
    for point, distribution in enumerate(np.nan_to_num(ideal, nan=-1).round(9)):
        if distribution.max() >= 0:
            groups[distribution.tobytes()].append(point)
    shown = list(groups.values())[:_MOST_PANELS]
    columns = min(len(shown), 2)
    rows = -(-len(shown) // columns)
    figure = new_figure(columns * COLUMN_WIDTH, rows * 2.9)
    for number, points in enumerate(shown, start=1):
        ranked = sorted(points, key=fidelity.__getitem__)
        extremes = list(dict.fromkeys((ranked[-1], ranked[0])))
        _draw_bars(figure.add_subplot(rows, columns, number), results, extremes)
    return figure


def _draw_bars(axes: Axes, results: xr.Dataset, points: list[int]) -> None:
    keys, shape = axis_keys(results), results["point"].shape
    places = [dict(zip(keys, map(int, np.unravel_index(i, shape)), strict=True)) for i in points]
    shared = {key: places[0][key] for key in keys if places[0][key] == places[-1][key]}
    bars = {"ideal": results["ideal_syndromes"].isel(places[0]).values}
    for place in places:
        point = results.isel(place)
        own = {key: place[key] for key in varied_keys(results) if key not in shared}
        where = _broken_into_lines(results, own)
        label = f"simulated, $F$ = {float(point['entanglement_fidelity']):.4f}"
        bars[f"{label}\n{where}".strip()] = point["syndromes"].values
    heights = np.array(list(bars.values()))
    present = np.isfinite(heights).any(axis=0)
    width = 0.8 / len(bars)
    for i, label in enumerate(bars):
        axes.bar(
            np.arange(present.sum()) + (i - (len(bars) - 1) / 2) * width,
            np.nan_to_num(heights[i, present]),
            width,
            label=label,
            facecolor=("white", COLOURS[0], "#f0b48a")[i],
            hatch=HATCHES[i == 2],
            edgecolor="k",
            linewidth=0.5,
        )
    names = [_syndrome_label(name) for name in results["syndrome"].values[present]]
    axes.set_xticks(range(len(names)), names)
    axes.set_ylabel("probability")
    axes.set_title(_broken_into_lines(results, shared))
    axes.grid(True, axis="y")
    axes.legend(loc="upper center", bbox_to_anchor=(0.45, -0.2), handlelength=1.5)


def _broken_into_lines(results: xr.Dataset, place: dict[str, int]) -> str:
    items = list(place.items())
    pairs = (dict(items[i : i + 2]) for i in range(0, len(items), 2))
    return ",\n".join(place_label(results, pair) for pair in pairs)


def _syndrome_label(name: str) -> str:
    j, w = (float(part.partition("=")[2]) for part in name.split(","))
    return f"$j={f'{j:g}' if j.is_integer() else f'{2 * j:g}/2'}$\n$w={w:g}$"
