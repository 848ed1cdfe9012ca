"""Infidelity against each calibration error, for plain and echoed loops: results/calibration.*."""

import csv
from pathlib import Path

import numpy as np

import gpg
from gpg.plots.style import COLOURS, MARKERS, PAGE_WIDTH, new_figure, paper_style, save_figure

STEM = Path(__file__).parents[1] / "results" / "calibration"
CONFIG = {"code": {"g": 2, "n": 2}, "noise": {"loss": 1e-4, "dephasing": 1e-4}, "tolerance": 1e-4}
# Each error's label, and the size that the last of the curves plans for.
ERRORS = {
    "displacement_amplitude": ("displacement amplitude, fraction", 0.01),
    "chi": (r"$\chi$, fraction", 0.01),
    "rotation_angle": ("rotation angle, fraction", 0.01),
    "qubit_frequency": (r"qubit frequency / $\chi$", 0.03),
    "displacement_phase": ("displacement phase, rad", 0.1),
    "homodyne_phase": ("homodyne phase, rad", 0.1),
}
CURVES = ("plain", "echoed", "echoed, with the drift planned for")
MULTIPLES = (0.01, 0.1, 0.3, 1, 3)

rows = []
for key, (_, size) in ERRORS.items():
    for curve in CURVES:
        config = CONFIG | {"protocol": {"loops": curve.partition(",")[0]}}
        if curve == CURVES[-1]:
            config["compile_for"] = {"drift": {key: size}}
        for error in size * np.array(MULTIPLES):
            fidelity = gpg.run(config | {"calibration": {key: error}}).entanglement_fidelity
            figures = {"error": f"{error:.3g}", "infidelity": f"{1 - fidelity:.3e}"}
            rows.append({"key": key, "loops": curve} | figures)
            print(*rows[-1].values(), flush=True)

STEM.parent.mkdir(exist_ok=True)
with STEM.with_suffix(".csv").open("w", newline="") as file:
    table = csv.DictWriter(file, rows[0], lineterminator="\n")
    table.writeheader()
    table.writerows(rows)

with paper_style():
    figure = new_figure(PAGE_WIDTH, 4.4)
    panels = figure.subplots(2, 3, sharey=True)
    for axes, (key, (label, _)) in zip(panels.flat, ERRORS.items(), strict=True):
        for curve, colour, marker in zip(CURVES, COLOURS, MARKERS, strict=False):
            own = [row for row in rows if (row["key"], row["loops"]) == (key, curve)]
            points = np.array([(row["error"], row["infidelity"]) for row in own], dtype=float)
            axes.loglog(*points.T, color=colour, marker=marker, label=curve)
        axes.set(xlabel=f"error in {label}", ylim=(2e-3, 1))
        axes.grid()
    for axes in panels[:, 0]:
        axes.set_ylabel("entanglement infidelity")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(
        "code (2,2,1), recovery: teleport; switched coupling, at most 100 photons, "
        "instant pulses; loss = dephasing = 0.0001 χ",
        fontsize=7,
    )
    save_figure(figure, STEM)
