"""The figures of `gpgsim play`: mean values in time, and the mode's Wigner function."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpg.arrays import Complex, Real
from gpg.model.homodyne import hermite_functions
from gpg.plots.style import COLOURS, LINE_STYLES, PAGE_WIDTH, new_figure
from gpg.plots.timeline import unit_of_time

_FEW_TIMES = 30
_VISIBLE = 1e-4
_MOST_POINTS = 601


def play_figures(trace: xr.Dataset | None, mode: Complex | None) -> Iterator[tuple[str, Figure]]:
    if trace is not None:
        yield "trace", _trace_figure(trace)
    if mode is not None:
        yield "wigner", _wigner_figure(mode)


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


def _wigner(density: Complex, x: Real) -> Real:
    """W(α) = (2/π) ∫ <q + y|ρ|q - y> exp(-2ipy) dy at α = (q + ip)/√2, within ±2/π.

    Its axes are (Im α, Re α), both at the values x: an odd number, evenly spaced about 0.
    QuTiP's sum over Fock states would take a minute at 100 photons.
    """
    p, reach = math.sqrt(2) * x, math.sqrt(2 * len(density)) + 5
    finer = math.ceil((p[1] - p[0]) * (reach + p[-1]) / math.pi)
    step = (p[1] - p[0]) / finer
    shifts = np.arange(math.ceil(reach / step))[:, None]
    middle = len(x) // 2 * finer + len(shifts)
    functions = hermite_functions(step * np.arange(-middle, middle + 1), len(density)).T.copy()
    rows = functions @ density
    centres = len(shifts) + finer * np.arange(len(x))
    coherences = [np.sum(rows[centres + y] * functions[centres - y], axis=1) for y in shifts]
    # Negative y gives the conjugate.
    waves = np.exp(-2j * step * shifts * p) * np.where(shifts, 2, 1)
    return np.asarray(2 / math.pi * step * (waves.T @ np.array(coherences)).real)


def _wigner_figure(density: Complex) -> Figure:
    populations = np.abs(np.diagonal(density))
    tails = np.cumsum(populations[::-1])[::-1]
    radius = math.sqrt(np.count_nonzero(tails > _VISIBLE * tails[0])) + 1
    # A cat of this radius has fringes of the period π/(2·radius).
    x = np.linspace(-radius, radius, min(_MOST_POINTS, 2 * math.ceil(2 * radius**2) + 101))
    values = _wigner(density, x)
    figure = new_figure(height=2.8)
    axes, top, edge = figure.subplots(), max(np.abs(values).max(), 1e-9), x[-1] + (x[1] - x[0]) / 2
    image = axes.imshow(
        values, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=(-edge, edge, -edge, edge)
    )
    axes.set(xlabel=r"Re $\alpha$", ylabel=r"Im $\alpha$")
    figure.colorbar(image, ax=axes, label=r"Wigner function $W(\alpha)$", shrink=0.85)
    return figure
