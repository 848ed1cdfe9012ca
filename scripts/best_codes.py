"""For each error, which code does best at which noise: results/best-codes.*."""

from itertools import product
from pathlib import Path

import numpy as np
from csv_table import write_table
from matplotlib.lines import Line2D

import gpg
from gpg.config.load import load_config
from gpg.knill_laflamme import error_name
from gpg.plots.style import COLOURS, MARKERS, PAGE_WIDTH, new_figure, paper_style, save_figure
from gpg.studies.baselines import uncorrected_fidelity

STEM = Path(__file__).parents[1] / "results" / "best-codes"
CODES = ("(2,2,1)", "Q(1,1,1,-)", "(3,2,1)", "Q(2,1,2,-)", "Pollatsek-Ruskai", "(3,3,1)")
# Deleted and inserted, with the panel of each.
ERRORS = {(0, 1): 0, (1, 0): 1, (0, 2): 3, (2, 0): 4, (1, 1): 5}
RATES = (1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
REFERENCES = {"uncorrected_fidelity": (0, (6, 2)), "optimal_fidelity": (0, (1, 1.5))}

rows = []
for (deleted, inserted), code, rate in product(ERRORS, CODES, RATES):
    config = {
        "code": code,
        "deletion": {"count": deleted},
        "insertion": {"count": inserted, "state": "mixed"},
        "noise": {"loss": rate, "dephasing": rate},
        "protocol": {"recovery": "direct"},
    }
    result, experiment = gpg.run(config), load_config(config).experiment
    place = {"deleted": deleted, "inserted": inserted, "code": code, "rate": rate}
    figures = {
        "qubits": experiment.code.qubits,
        "duration": f"{result.duration:.3g}",
        "infidelity": f"{1 - result.entanglement_fidelity:.3e}",
        "optimal_fidelity": f"{result.optimal_fidelity:.6f}",
        "uncorrected_fidelity": f"{uncorrected_fidelity(experiment):.6f}",
    }
    rows.append(place | figures | {"format_version": 1})
    print(*rows[-1].values(), flush=True)

write_table(STEM, rows)


def column(name):
    """Axes: error, code, rate."""
    return np.reshape([float(row[name]) for row in rows], (len(ERRORS), len(CODES), -1))


with paper_style():
    figure = new_figure(PAGE_WIDTH, 4.9)
    panels = figure.subplots(2, 3, sharey=True).ravel()
    styles = [{"color": c, "marker": m} for c, m in zip(COLOURS, MARKERS, strict=True)]
    for index, (error, panel) in enumerate(ERRORS.items()):
        axes, curves = panels[panel], column("infidelity")[index]
        for code, (curve, style) in enumerate(zip(curves, styles, strict=False)):
            axes.loglog(RATES, curve, markersize=2.5, linewidth=0.9, **style)
            best = np.array(RATES)[curves.argmin(axis=0) == code]
            height = axes.get_xaxis_transform()
            axes.plot(best, 0.06 + 0 * best, linestyle="none", transform=height, **style)
            for name, dashes in REFERENCES.items():
                if level := 1 - column(name)[index, code, 0]:
                    axes.axhline(level, color=style["color"], linewidth=0.5, linestyle=dashes)
        axes.text(0.98, 0.1, "best code", transform=axes.transAxes, ha="right", fontsize=7)
        axes.set(title=error_name(*error), xlabel=r"loss = dephasing, in $\chi$", ylim=(8e-6, 1.2))
        axes.grid()
    for axes in panels[::3]:
        axes.set_ylabel("entanglement infidelity $1-F$")
    sizes = column("qubits")[0, :, 0]
    names = [f"{code}, {size:g} qubits" for code, size in zip(CODES, sizes, strict=True)]
    lines = [Line2D([], [], **style) for style in styles[: len(CODES)]]
    lines += [Line2D([], [], color="0.3", linewidth=0.7, linestyle=x) for x in REFERENCES.values()]
    panels[2].legend(lines, [*names, "not correcting", "best recovery, no noise"], loc="center")
    panels[2].axis("off")
    figure.suptitle(
        "recovery: direct, maximally mixed inserted qubits; switched coupling, "
        "at most 100 photons, instant pulses",
        fontsize=7,
    )
    save_figure(figure, STEM)
