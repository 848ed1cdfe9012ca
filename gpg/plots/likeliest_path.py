"""The figures of `gpgsim show`: pulses in time, branches in phase space, homodyne readings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gpg.arrays import Real
from gpg.model.program import Labels
from gpg.plots.caption import captioned, describe
from gpg.plots.labels import spin_label
from gpg.plots.style import COLOURS, new_figure, remove_stale, save_figures
from gpg.plots.timeline import stage_label, timeline_figure
from gpg.studies.likeliest_path import Histogram, LikeliestPath, ModeLoop

_MOST_BRANCHES = 12
# A branch with less than this share of the likeliest one's probability is drawn as empty.
_EMPTY = 0.01
_EMPTY_STYLE: dict[str, Any] = {"color": "0.65", "linewidth": 0.6, "linestyle": (0, (1, 1.3))}
_WEIGHTS = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.75, 256)))


def path_figures(likeliest: LikeliestPath, in_seconds: bool) -> Iterator[tuple[str, Figure]]:
    """An experiment that leaves the mode empty, or reads nothing, has no such figure."""
    return captioned(_figures(likeliest, in_seconds), describe(likeliest.experiment, in_seconds))


def _figures(likeliest: LikeliestPath, in_seconds: bool) -> Iterator[tuple[str, Figure]]:
    yield "timeline", timeline_figure(likeliest, in_seconds)
    if likeliest.loops:
        yield "phase-space", _phase_space_figure(likeliest)
    if likeliest.readings:
        yield "homodyne", _homodyne_figure(likeliest)


def plot_likeliest_path(likeliest: LikeliestPath, folder: Path, in_seconds: bool) -> list[Path]:
    written = save_figures(path_figures(likeliest, in_seconds), folder)
    remove_stale(("phase-space", "homodyne"), folder, written)
    return written


def _phase_space_figure(likeliest: LikeliestPath) -> Figure:
    shown = likeliest.examples
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure = new_figure(0.7 + 2.1 * columns, 0.35 + 2.25 * rows)
    for number, example in enumerate(shown, start=1):
        _draw_branches(figure.add_subplot(rows, columns, number), *example)
    bar = figure.colorbar(
        ScalarMappable(cmap=_WEIGHTS), ax=figure.axes, aspect=20 * rows, shrink=0.7, pad=0.02
    )
    bar.set_ticks([0, 1], labels=["0", "$N$"])
    bar.set_label("weight", labelpad=-6)
    keys = {
        "start": Line2D([], [], color="k", marker="+", linestyle="none"),
        "end": Line2D([], [], color=_WEIGHTS(0.4), marker="o", linestyle="none"),
        "empty branch": Line2D([], [], **_EMPTY_STYLE),
    }
    if not any((chances <= _EMPTY * chances.max()).any() for _, chances in shown):
        del keys["empty branch"]
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, handlelength=1.5)
    return figure


def _short_stage_label(stage: str) -> str:
    """The stage's label, which names only the first and the last of many joined stages."""
    first, *rest = stage.split("+")
    return f"{stage_label(first)} to {stage_label(rest[-1])}" if rest[1:] else stage_label(stage)


def _thinned_weights(weights: list[int]) -> list[int]:
    return weights[:: -(-len(weights) // _MOST_BRANCHES) or 1]


def _draw_branches(axes: Axes, branches: ModeLoop, probabilities: Real) -> None:
    filled = probabilities > _EMPTY * probabilities.max()
    for weight in _thinned_weights(np.flatnonzero(~filled).tolist()):
        path = branches.amplitudes[:, weight]
        axes.plot(path.real, path.imag, **_EMPTY_STYLE)
    weights = _thinned_weights(np.flatnonzero(filled).tolist())
    for rank, weight in enumerate(weights):
        path = branches.amplitudes[:, weight]
        colour = _WEIGHTS(branches.weights[weight])
        axes.plot(path.real, path.imag, color=colour, linewidth=0.7)
        # Branches that end together show as rings.
        size = 7 - 4.5 * rank / len(weights)
        axes.plot(path[-1].real, path[-1].imag, "o", color=colour, ms=size, mew=0, zorder=3)
    axes.plot(0, 0, "+", color="k", markersize=4, markeredgewidth=0.5, zorder=4)
    kind = "pointer" if branches.measured else "loop"
    detail = "" if branches.complete else ", up to\nits first mixing rotation"
    axes.set_title(f"{_short_stage_label(branches.stage)}: {kind}{detail}")
    axes.set(xlabel=r"Re $\alpha$", ylabel=r"Im $\alpha$")
    axes.set_aspect("equal", adjustable="datalim")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5]))
        axis.labelpad = 1


def _homodyne_figure(likeliest: LikeliestPath) -> Figure:
    widths = [0.45 + 1.1 * len(reading.outcomes) for reading in likeliest.readings]
    figure = new_figure(max(3.4, sum(widths)), 2.3)
    panels = figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
    for axes, reading in zip(panels, likeliest.readings, strict=True):
        _draw_reading(axes, reading)
    return figure


def _draw_reading(axes: Axes, reading: Histogram) -> None:
    centres = (reading.edges[1:] + reading.edges[:-1]) / 2
    if reading.counted:
        axes.bar(centres, reading.density, 0.7, color="#c9dff2", edgecolor=COLOURS[0])
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.set(xlabel=f"{reading.counted} qubits read as 1", ylabel="probability")
    else:
        axes.fill_between(centres, reading.density, color="#c9dff2", linewidth=0)
        axes.plot(centres, reading.density, color=COLOURS[0])
        axes.set(xlabel="reading $x$", ylabel="probability density")
    for threshold in reading.thresholds:
        axes.axvline(threshold, color="k", linestyle="--", linewidth=0.8)
    bounds = (reading.edges[0], *reading.thresholds, reading.edges[-1])
    for i, labels in enumerate(reading.outcomes):
        axes.text(
            (bounds[i] + bounds[i + 1]) / 2,
            0.96,
            f"{_outcome_label(labels)}\n{reading.chances[i]:.1%}",
            transform=axes.get_xaxis_transform(),
            ha="center",
            va="top",
            fontsize=7,
        )
    axes.set(xlim=(bounds[0], bounds[-1]), ylim=(0, 1.6 * reading.density.max()))
    axes.set_title(stage_label(reading.stage.rpartition("+")[2]))


def _outcome_label(labels: Labels) -> str:
    forms = {"weight": "weight ≡ {}", "readout": "outcome {}", "largest_m": "$|m|$ up to {}"}
    lines = []
    for name, value in labels:
        plain = f"${name}$ = {{}}" if len(name) == 1 else f"{name.replace('_', ' ')} {{}}"
        lines.append(forms.get(name, plain).format(spin_label(value)))
    return "\n".join(lines)
