"""Charts of an error budget."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gpg.arrays import Real
from gpg.plots.style import COLOURS, HATCHES, PAGE_WIDTH, new_figure
from gpg.plots.timeline import stage_label
from gpg.studies.budget import Breakdown, Budget, breakdowns, pauli_labels, syndrome_label

_FAINTEST = 1e-7
_SHORT_NAMES = {
    "kerr": "Kerr",
    "chi": r"$\chi$ off its nominal value",
    "residual_chi": "residual coupling",
    "chi_prime": r"$\chi'$",
    "trotter_splitting": "Trotter splitting",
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
    yield "budget", _shares(budget)
    if len(budget.transfer_matrix) > 1:
        yield "channel", _channel(budget)


def _shares(budget: Budget) -> Figure:
    panels = breakdowns(budget)
    rows = max(len(breakdown.rows) for breakdown in panels.values())
    figure = new_figure(PAGE_WIDTH, 1.1 + 0.19 * rows)
    for axes, (kind, breakdown) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        _bars(axes, breakdown, budget.total)
        axes.set(title=f"By {kind}", ylim=(rows - 0.4, -0.6))
    kind = "State" if len(budget.transfer_matrix) == 1 else "Entanglement"
    figure.suptitle(f"{kind} infidelity {budget.total:.3g}, of which leakage {budget.leakage:.3g}")
    return figure


def _bars(axes: Axes, breakdown: Breakdown, total: float) -> None:
    """Parts, cross terms and the remainder each have their own hatch."""
    kinds = breakdown.parts, breakdown.cross_terms, breakdown.remainder
    names: list[str] = []
    percent = 100 / (total or 1.0)
    for shares, colour, hatch in zip(
        kinds, (COLOURS[4], COLOURS[1], "0.85"), HATCHES, strict=False
    ):
        values = np.array([value for _, value in shares])
        places = np.arange(len(shares)) + len(names)
        axes.barh(
            places, values * percent, 0.7, color=colour, hatch=hatch, edgecolor="k", linewidth=0.4
        )
        for place, value in zip(places, values, strict=True):
            text = f"{value:.1e}".replace("-", "−")
            end = max(value, 0) * percent, place
            axes.annotate(text, end, (3, 0), textcoords="offset points", va="center", fontsize=6.5)
        names += [_in_words(name) for name, _ in shares]
    low, high = axes.dataLim.intervalx
    span = (high - low) or 1.0
    axes.set(xlim=(low - 0.03 * span, high + 0.33 * span), xlabel="share of the total (%)")
    left = axes.get_xlim()[0]
    axes.set_xticks([tick for tick in axes.get_xticks() if left <= tick <= high + 0.1 * span])
    axes.set_yticks(range(len(names)), names)
    axes.axvline(0, color="k", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def _in_words(name: str) -> str:
    parts = name.replace("calibration.", "cal.").split(" × ")
    return " × ".join(_SHORT_NAMES.get(part, stage_label(part.replace("_", " "))) for part in parts)


def _channel(budget: Budget) -> Figure:
    transfer, confusion = budget.transfer_matrix, budget.confusion
    panels = 1 if confusion is None else 2
    width = PAGE_WIDTH if panels == 2 else 3.4 if len(transfer) == 4 else 5.0
    figure = new_figure(width, 3.0 if len(transfer) == 4 else 4.4)
    axes = figure.subplots(1, panels, squeeze=False)[0]
    paulis = pauli_labels(len(transfer))
    _matrix(axes[0], transfer, paulis, paulis)
    axes[0].set(title="Pauli transfer matrix", xlabel="input", ylabel="output")
    if confusion is not None:
        true, reported = (
            list(map(syndrome_label, s)) for s in (confusion.true, confusion.reported)
        )
        _matrix(axes[1], confusion.matrix, true, reported)
        axes[1].set(title="Syndrome confusion", xlabel="reported (j, w)", ylabel="true (j, w)")
    return figure


def _matrix(axes: Axes, values: Real, rows: list[str], columns: list[str]) -> None:
    """Shaded by the logarithm of each entry's size. Small matrices are written out too."""
    sizes = np.abs(values).clip(_FAINTEST, 1)
    image = axes.imshow(sizes, cmap="Blues", norm=LogNorm(_FAINTEST, 1), aspect="auto")
    axes.set_xticks(range(len(columns)), columns, rotation=0 if len(columns) <= 4 else 90)
    axes.set_yticks(range(len(rows)), rows)
    written = len(columns) <= 6
    if not written:
        axes.figure.colorbar(image, ax=axes, label="size of the entry")
    for row, column in product(range(len(rows)), range(len(columns))):
        value = values[row, column]
        text = f"{value:.4f}" if abs(value) >= 0.01 else f"{value:.0e}"
        if not written:
            text = "" if abs(value) < 0.1 else "+" if value > 0 else "-"
        if abs(value) >= _FAINTEST:
            colour = "w" if abs(value) > 1e-2 else "k"
            axes.text(column, row, text.replace("-", "−"), ha="center", va="center", color=colour,
                      fontsize=6.5)  # fmt: skip
