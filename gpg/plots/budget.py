"""Charts of an error budget."""

from collections.abc import Iterator
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from gpg.arrays import Real
from gpg.config.load import load_config
from gpg.plots.caption import captioned, describe
from gpg.plots.style import COLOURS, HATCHES, LINE_STYLES, PAGE_WIDTH, new_figure
from gpg.plots.timeline import stage_label, unit_of_time
from gpg.studies.budget.result import (
    Breakdown,
    Budget,
    BuildUp,
    breakdowns,
    pauli_labels,
    syndrome_label,
)

# The smallest entry of a matrix that is written out, and the smallest that is shaded by its power.
_FAINTEST, _LINEAR_BELOW = 1e-7, 1e-5
# Of the sequence: the shortest stage that is named, and the width of a letter.
_SLIVER, _SHARE_A_LETTER = 0.02, 0.0115
_SHORT_NAMES = {
    "kerr": "Kerr",
    "chi": r"$\chi$ off its nominal value",
    "residual_chi": "residual coupling",
    "chi_prime": r"$\chi'$",
    "zz": "ZZ",
    "zz_between": "ZZ between registers",
    "level_error": "third level",
    "trotter_splitting": "Trotter splitting",
    "timed_pulses": "timed pulses (coherent)",
} | {
    f"{section}.{key}": f"{symbol} {word}"
    for section, word in (("cal", "error"), ("drift", "drift"), ("variation", "spread"))
    for key, symbol in {
        "chi": r"$\chi$",
        "qubit_frequency": r"$\omega_q$",
        "displacement_amplitude": r"$|\alpha|$",
        "displacement_phase": r"arg $\alpha$",
        "rotation_angle": "rotation",
        "homodyne_phase": "homodyne",
        "dephasing": "dephasing",
        "relaxation": "relaxation",
    }.items()
}


def budget_figures(budget: Budget) -> Iterator[tuple[str, Figure]]:
    has_units = bool(budget.build_up and budget.build_up.in_seconds)
    caption = describe(load_config(budget.config).experiment, has_units)
    yield from captioned([("budget", _shares(budget))], caption)
    if len(budget.transfer_matrix) > 1:
        yield from captioned([("channel", _channel(budget))], caption)


def _shares(budget: Budget) -> Figure:
    """Two panels of bars in each row, and the build-up below them."""
    panels = list(breakdowns(budget).items())
    lines = [panels[first : first + 2] for first in range(0, len(panels), 2)]
    bars = [max(len(breakdown.rows) for _, breakdown in line) for line in lines]
    builds_up = bool(budget.build_up and any(map(np.any, budget.build_up.by_cause.values())))
    heights = [0.75 + 0.19 * count for count in bars] + [2.3] * builds_up or [0.5]
    figure = new_figure(PAGE_WIDTH, 0.3 + sum(heights))
    rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    for row, line, count in zip(rows, lines, bars, strict=False):
        # Each panel has a subfigure of its own, within which its labels must stay.
        for half, (kind, breakdown) in zip(row.subfigures(1, 2), line, strict=False):
            _bars(axes := half.add_subplot(), breakdown, budget.total, budget.numerical_error)
            title = f"Gain without each {kind}" if breakdown.are_gains else f"By {kind}"
            axes.set(title=title, ylim=(count - 0.4, -0.6))
    if budget.build_up and builds_up:
        _build_up(rows[-1].add_subplot(), budget.build_up, budget.total)
    kind = "State" if len(budget.transfer_matrix) == 1 else "Entanglement"
    title = f"{kind} infidelity {budget.total:.3g} ± {budget.numerical_error:.1g}, of which"
    title += f" {budget.leakage:.3g} is leakage out of the code space."
    values = [value for _, breakdown in panels for _, value in breakdown.rows]
    if any(0 < abs(value) < budget.numerical_error for value in values):
        title += "\nPale bars, with values in brackets, are below the numerical error."
    figure.suptitle(title)
    return figure


def _build_up(axes: Axes, build_up: BuildUp, total: float) -> None:
    unit, label = unit_of_time(build_up.times[-1]) if build_up.in_seconds else (1.0, "time")
    times, curves = build_up.times / unit, build_up.by_cause
    names = sorted((name for name in curves if curves[name].any()), key=lambda n: -curves[n][-1])
    bands = axes.stackplot(
        times, [curves[name] for name in names], labels=list(map(cause_in_words, names)),
        colors=COLOURS[4:] + COLOURS[:4], edgecolor="k", linewidth=0.4,
    )  # fmt: skip
    for band, hatch in zip(bands, cycle(HATCHES), strict=False):
        band.set_hatch(hatch)
    axes.axhline(total, color="k", linewidth=0.8, linestyle=LINE_STYLES[1], label="total")
    for span in build_up.stages[1::2]:
        axes.axvspan(span.start / unit, span.end / unit, color="0.92", linewidth=0, zorder=0)
    named = [s for s in build_up.stages if s.end - s.start > _SLIVER * build_up.times[-1]]
    top = axes.secondary_xaxis("top")
    top.set_ticks(
        [(span.start + span.end) / 2 / unit for span in named],
        [stage_label(span.stage) for span in named],
    )
    if any(s.end - s.start < _SHARE_A_LETTER * len(s.stage) * build_up.times[-1] for s in named):
        top.tick_params(labelrotation=90)
    axes.set(xlim=(0, times[-1]), xlabel=label, ylabel="infidelity so far")
    # A common factor would stand among the stages' names.
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.set_title("Along the sequence")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)


def _bars(axes: Axes, breakdown: Breakdown, total: float, error: float) -> None:
    """Parts, cross terms and the remainder each have their own hatch. Those below the numerical
    `error` are pale."""
    kinds = breakdown.parts, breakdown.cross_terms, breakdown.remainder
    names: list[str] = []
    percent = 100 / (total or 1.0)
    for shares, colour, hatch in zip(
        kinds, (COLOURS[4], COLOURS[1], "0.85"), HATCHES, strict=False
    ):
        values = np.array([value for _, value in shares])
        places = np.arange(len(shares)) + len(names)
        bars = axes.barh(
            places, values * percent, 0.7, color=colour, hatch=hatch, edgecolor="k", linewidth=0.4
        )
        for bar, place, value in zip(bars, places, values, strict=True):
            text, shade = f"{value:.1e}".replace("-", "−") if value else "0", "k"
            if 0 < abs(value) < error:
                text, shade = f"({text})", "0.45"
                bar.set_alpha(0.35)
            axes.annotate(
                text, (max(value, 0) * percent, place), (3, 0), textcoords="offset points",
                va="center", fontsize=6.5, color=shade,
            )  # fmt: skip
        names += [cause_in_words(name) for name, _ in shares]
    low, high = axes.dataLim.intervalx
    span = (high - low) or 1.0
    axes.set(xlim=(low - 0.03 * span, high + 0.33 * span), xlabel="share of the total (%)")
    left = axes.get_xlim()[0]
    axes.set_xticks([tick for tick in axes.get_xticks() if left <= tick <= high + 0.1 * span])
    axes.set_yticks(range(len(names)), names)
    axes.axvline(0, color="k", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def cause_in_words(name: str) -> str:
    parts = name.replace("calibration.", "cal.").split(" × ")
    return " × ".join(_SHORT_NAMES.get(part, stage_label(part.replace("_", " "))) for part in parts)


def _channel(budget: Budget) -> Figure:
    transfer, confusion = budget.transfer_matrix, budget.confusion
    panels = 1 if confusion is None else 2
    width = PAGE_WIDTH if panels == 2 else 3.9 if len(transfer) == 4 else 5.0
    figure = new_figure(width, 3.0 if len(transfer) == 4 else 4.4)
    axes = figure.subplots(1, panels, squeeze=False)[0]
    paulis = pauli_labels(len(transfer))
    image = _matrix(axes[0], transfer, paulis, paulis, 2 * budget.numerical_error)
    axes[0].set(title="Pauli transfer matrix", xlabel="input", ylabel="output")
    if confusion is not None:
        true, reported = (
            list(map(syndrome_label, s)) for s in (confusion.true, confusion.reported)
        )
        _matrix(axes[1], confusion.matrix, true, reported, confusion.numerical_error)
        axes[1].set(title="Syndrome confusion", xlabel="reported (j, w)", ylabel="true (j, w)")
    ticks = [-1, -1e-2, -1e-4, 0, 1e-4, 1e-2, 1]
    label = "entry (bracketed: below its error)"
    figure.colorbar(image, ax=axes, ticks=ticks, label=label, pad=0.02).minorticks_off()
    return figure


def _matrix(
    axes: Axes, values: Real, rows: list[str], columns: list[str], error: float
) -> AxesImage:
    """Blue where positive and red where negative, by the logarithm of each entry's size.

    Small matrices are written out too, and in large ones the large entries have their sign.
    """
    scale = SymLogNorm(_LINEAR_BELOW, linscale=0.5, vmin=-1, vmax=1)
    image = axes.imshow(values, cmap="RdBu", norm=scale, aspect="auto")
    axes.set_xticks(range(len(columns)), columns, rotation=0 if len(columns) <= 4 else 90)
    axes.set_yticks(range(len(rows)), rows)
    for row, column in product(range(len(rows)), range(len(columns))):
        value = values[row, column]
        text = f"{value:.4f}" if abs(value) >= 0.01 else f"{value:.0e}"
        text = f"({text})" if abs(value) < error else text
        if len(columns) > 6:
            text = "" if abs(value) < 0.1 else "+" if value > 0 else "-"
        if abs(value) >= _FAINTEST:
            colour = "w" if abs(value) > 1e-2 else "k"
            axes.text(column, row, text.replace("-", "−"), ha="center", va="center", color=colour,
                      fontsize=6.5)  # fmt: skip
    return image
