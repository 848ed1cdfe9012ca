"""The figures of `gpgsim play`: mean values in time, and the mode's Wigner function."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpg.arrays import Complex
from gpg.config.schedule import load_schedule
from gpg.plots.caption import captioned, describe
from gpg.plots.style import COLOURS, LINE_STYLES, PAGE_WIDTH, new_figure
from gpg.plots.timeline import unit_of_time
from gpg.plots.wigner import wigner_figure

_FEW_TIMES = 30


def play_figures(
    trace: xr.Dataset | None,
    mode: Complex | None,
    schedule: Mapping[str, Any] | None = None,
    has_units: bool = False,
) -> Iterator[tuple[str, Figure]]:
    """With the resolved `schedule` that they come from, the figures name its device."""
    caption = describe(load_schedule(schedule), has_units) if schedule else ""
    if trace is not None:
        yield from captioned([("trace", _trace_figure(trace))], caption)
    if mode is not None:
        yield from captioned([("wigner", wigner_figure(mode))], caption)


def _trace_figure(trace: xr.Dataset) -> Figure:
    trace = trace.sortby("time")
    times, label = trace["time"].values, "time"
    if trace["time"].attrs.get("units"):
        unit, label = unit_of_time(times[-1])
        times = times / unit
    figure = new_figure(PAGE_WIDTH, 4.6)
    photons, amplitude, spins = figure.subplots(3, sharex=True)
    panels: dict[Axes, dict[str | None, Any]] = {
        photons: {None: trace["photons"].values},
        amplitude: {
            "real part": trace["amplitude"].real,
            "imaginary part": trace["amplitude"].imag,
        },
        spins: {rf"$\langle J_{axis} \rangle$": trace[f"j{axis}"] for axis in "xyz"},
    }
    marker = "o" if len(times) < _FEW_TIMES else ""
    for axes, curves in panels.items():
        for (name, values), colour, dashes in zip(
            curves.items(), COLOURS, LINE_STYLES, strict=False
        ):
            # Or rounding would be magnified to fill the panel.
            shown = np.round(np.asarray(values), 9)
            axes.plot(times, shown, color=colour, linestyle=dashes, marker=marker, label=name)
        if len(curves) > 1:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        axes.grid()
    photons.set_ylim(bottom=0)
    photons.set_ylabel(r"photons $\langle a^\dagger a \rangle$")
    amplitude.set_ylabel(r"amplitude $\langle a \rangle$")
    spins.set(ylabel="spin", xlabel=label)
    figure.align_ylabels()
    return figure
