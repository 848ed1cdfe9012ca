"""The infidelity along each key through a design's optimum, split by cause."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpg.config.load import load_config
from gpg.plots.budget import cause_in_words
from gpg.plots.caption import captioned, describe_config
from gpg.plots.labels import NEGATED, axis_label, label_log_axis
from gpg.plots.style import COLOURS, LINE_STYLES, MARKERS, PAGE_WIDTH, new_figure
from gpg.studies.design.result import Design, Profile

_MOST_CAUSES, _COLUMNS = 7, 3
# Causes are shown down to this share of the lowest infidelity.
_FAINTEST = 0.02


def design_figures(design: Design) -> Iterator[tuple[str, Figure]]:
    if design.profiles:
        config = load_config(design.config)
        caption = describe_config(config, config.has_units, design.values)
        yield from captioned([("design", _figure(design))], caption)


def _figure(design: Design) -> Figure:
    profiles = design.profiles
    columns = min(len(profiles), _COLUMNS)
    rows = math.ceil(len(profiles) / columns)
    figure = new_figure(min(PAGE_WIDTH, 2 + 2.3 * columns), 0.4 + 2.2 * rows)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    causes = _largest_causes(profiles)
    for axes, profile in zip(panels, profiles, strict=False):
        _draw(axes, profile, causes)
        if profile.key in design.on_bound:
            axes.set_title("best on a bound")
    for axes in panels[len(profiles) :]:
        axes.remove()
    lowest = max(min(min(profile.infidelities) for profile in profiles), 1e-15)
    highest = max(max(max(profile.infidelities) for profile in profiles), lowest)
    panels[0].set(yscale="log", ylim=(_FAINTEST * lowest, 1.5 * highest))
    for axes in panels[::columns]:
        axes.set_ylabel("infidelity $1-F$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _largest_causes(profiles: list[Profile]) -> list[str]:
    """By their largest share of the infidelity at any point."""
    shares: dict[str, float] = {}
    for profile in profiles:
        for cause, gains in profile.by_cause.items():
            share = max(np.array(gains) / np.maximum(profile.infidelities, 1e-15))
            shares[cause] = max(shares.get(cause, 0.0), share)
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    return [cause for cause in ranked if shares[cause] > _FAINTEST][:_MOST_CAUSES]


def _draw(axes: Axes, profile: Profile, causes: list[str]) -> None:
    sign = -1 if max(profile.numbers) < 0 else 1
    numbers = sign * np.array(profile.numbers)
    axes.plot(numbers, profile.infidelities, "o-", color="black", label="total", zorder=3)
    for index, cause in enumerate(causes):
        gains = np.array(profile.by_cause.get(cause, np.zeros(len(numbers))))
        axes.plot(
            numbers,
            np.where(gains > 0, gains, np.nan),
            color=COLOURS[index],
            marker=MARKERS[index + 1],
            linestyle=LINE_STYLES[1 + index % 3],
            label=cause_in_words(cause),
        )
    axes.axvline(sign * profile.best, color="0.6", linewidth=0.8, label="best", zorder=1)
    if numbers.min() > 0:
        axes.set_xscale("log")
        label_log_axis(axes.xaxis)
    # The labels are a sweep's. Here chi may vary too, so no axis is given in units of it.
    attributes = {"units": profile.unit, NEGATED: sign < 0}
    swept = xr.Dataset(
        {"duration": ((), 0.0, {"units": ""})}, {profile.key: (profile.key, numbers, attributes)}
    )
    axes.set_xlabel(axis_label(swept, profile.key))
    axes.grid()
