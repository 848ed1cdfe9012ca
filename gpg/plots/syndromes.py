"""Simulated syndrome probabilities beside the ideal ones."""

from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gpg.plots.labels import is_numeric, place_label, spin_label
from gpg.plots.legend import Legend
from gpg.plots.style import COLOURS, COLUMN_WIDTH, HATCHES, new_figure
from gpg.studies.sweep.results import axis_keys

_Place: TypeAlias = dict[str, int]
_MOST_PANELS = 6
_MOST_FULL_LABELS = 5
_AXES_HEIGHT = 2.2
# As a share of the tallest bar.
_SHORTEST_ERROR_BAR = 0.006
_ERROR_BARS = {"ecolor": "0.45", "elinewidth": 0.6, "capsize": 1.5, "capthick": 0.6}
_BARS: list[dict[str, Any]] = [
    {"facecolor": colour, "hatch": hatch, "edgecolor": "k", "linewidth": 0.5}
    for colour, hatch in (("white", ""), (COLOURS[0], ""), ("#f0b48a", HATCHES[1]))
]


def syndromes_figure(results: xr.Dataset) -> Figure:
    """A panel for each ideal distribution, with the best and the worst point that has it."""
    ideal = results["ideal_syndromes"].values.reshape(-1, results.sizes["syndrome"])
    groups: defaultdict[bytes, list[int]] = defaultdict(list)
    for point, distribution in enumerate(np.nan_to_num(ideal, nan=-1).round(9)):
        if distribution.max() >= 0:
            groups[distribution.tobytes()].append(point)
    panels = [_extremes(results, points) for points in list(groups.values())[:_MOST_PANELS]]
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    legends = [_legend(results, places) for places in panels]
    heights = [_AXES_HEIGHT, max(legend.height for legend in legends)] * rows
    figure = new_figure(columns * COLUMN_WIDTH, sum(heights))
    cells = figure.subfigures(2 * rows, columns, height_ratios=heights, squeeze=False)
    for cell, strip, places, legend in zip(
        cells[::2].flat, cells[1::2].flat, panels, legends, strict=False
    ):
        _draw_bars(cell.subplots(), results, places)
        legend.draw(strip)
    return figure


def _extremes(results: xr.Dataset, points: list[int]) -> list[_Place]:
    ranked = sorted(points, key=results["entanglement_fidelity"].values.ravel().__getitem__)
    keys, shape = axis_keys(results), results["point"].shape
    return [
        dict(zip(keys, map(int, np.unravel_index(point, shape)), strict=True))
        for point in dict.fromkeys((ranked[-1], ranked[0]))
    ]


def _legend(results: xr.Dataset, places: list[_Place]) -> Legend:
    labels = ["ideal"]
    for place in places:
        fidelity = float(results["entanglement_fidelity"].isel(place))
        differing = {key: place[key] for key in place if places[0][key] != places[-1][key]}
        label = f"simulated, $F$ = {fidelity:.{3 if fidelity < 0.99 else 6}f}"
        where = _broken_into_lines(results, differing)
        labels.append((", " if len(differing) == 1 else "\n").join(filter(None, (label, where))))
    return Legend([Patch(**style) for style in _BARS[: len(labels)]], labels, stacked=True)


def _draw_bars(axes: Axes, results: xr.Dataset, places: list[_Place]) -> None:
    simulated = (results["syndromes"].isel(place) for place in places)
    heights = np.array([results["ideal_syndromes"].isel(places[0]), *simulated])
    syndromes = [_spin_and_residue(name) for name in results["syndrome"].values]
    present = sorted(
        np.flatnonzero(np.isfinite(heights).any(axis=0)).tolist(),
        key=lambda index: (-syndromes[index][0], syndromes[index][1]),
    )
    width = 0.8 / len(heights)
    for i, row in enumerate(np.nan_to_num(heights[:, present])):
        centres = np.arange(len(row)) + (i - (len(heights) - 1) / 2) * width
        error = float(results["numerical_error"].isel(places[i - 1])) if i else 0.0
        seen = error if error > _SHORTEST_ERROR_BAR * np.nanmax(heights) else None
        axes.bar(centres, row, width, yerr=seen, error_kw=_ERROR_BARS, **_BARS[i])
    names = [f"$j$ = {spin_label(syndromes[i][0])}\n$w$ = {syndromes[i][1]:g}" for i in present]
    if len(names) > _MOST_FULL_LABELS:
        names = [f"{syndromes[i][1]:g}" for i in present]
        spins = np.array([syndromes[i][0] for i in present])
        middles = {j: np.flatnonzero(spins == j).mean() for j in dict.fromkeys(spins.tolist())}
        sectors = axes.secondary_xaxis("bottom")
        sectors.set_xticks([*middles.values()], [f"\n$j$ = {spin_label(j)}" for j in middles])
        sectors.tick_params(length=0, pad=6)
        sectors.set_xlabel("syndrome $w$ in each $j$")
    axes.set_xticks(range(len(names)), names)
    axes.set_ylabel("probability")
    shared = {key: index for key, index in places[0].items() if places[-1][key] == index}
    axes.set_title(_broken_into_lines(results, shared))
    axes.grid(True, axis="y")


def _broken_into_lines(results: xr.Dataset, place: _Place) -> str:
    """A line for each named value, and one for each two numbers."""
    numbers = [key for key in place if is_numeric(results, key)]
    lines = [[key] for key in place if key not in numbers]
    lines += [numbers[i : i + 2] for i in range(0, len(numbers), 2)]
    return "\n".join(place_label(results, {key: place[key] for key in line}) for line in lines)


def _spin_and_residue(name: str) -> tuple[float, float]:
    j, w = (float(part.partition("=")[2]) for part in name.split(","))
    return j, w
