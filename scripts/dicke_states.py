"""Half-weight Dicke states by amplitude amplification and by synthesis: results/dicke.*."""

from pathlib import Path

import numpy as np
from csv_table import write_table

import gpg
from gpg.plots.style import COLOURS, MARKERS, PAGE_WIDTH, new_figure, paper_style, save_figure

STEM = Path(__file__).parents[1] / "results" / "dicke"
NOISE = {"loss": 1e-4, "dephasing": 1e-4}
SIZES = {
    "amplification": (4, 6, 10, 14, 20, 30, 40, 50, 60, 70, 80, 90, 100),
    "synthesis": (4, 6, 10, 14, 20, 30),
}
LARGEST_WITH_NOISE = 30

rows = []
for method, sizes in SIZES.items():
    for qubits in sizes:
        dicke = {"qubits": qubits, "method": method}
        config = {"experiment": "dicke", "dicke": dicke}
        ideal = gpg.run(config)
        noisy = gpg.run(config | {"noise": NOISE}) if qubits <= LARGEST_WITH_NOISE else None
        figures = {
            "gpg_count": f"{ideal.gpg_count:g}",
            "duration": f"{ideal.duration:.4g}",
            "noiseless_infidelity": f"{1 - ideal.entanglement_fidelity:.0e}",
            "noisy_infidelity": f"{1 - noisy.entanglement_fidelity:.3e}" if noisy else "",
        }
        rows.append(dicke | figures)
        print(*rows[-1].values(), flush=True)

write_table(STEM, rows)

with paper_style():
    figure = new_figure(PAGE_WIDTH, 2.7)
    counts, errors = figure.subplots(1, 2)
    for method, colour, marker in zip(SIZES, COLOURS, MARKERS, strict=False):
        for axes, column in ((counts, "gpg_count"), (errors, "noisy_infidelity")):
            own = [row for row in rows if row["method"] == method and row[column]]
            points = np.array([(row["qubits"], float(row[column])) for row in own])
            axes.loglog(*points.T, color=colour, marker=marker, label=method)
    ends = np.array([4, 100])
    counts.loglog(ends, ends**1.25, color="0.4", linestyle="--", label="$N^{5/4}$")
    counts.set(ylabel="geometric phase gates")
    errors.set(ylabel="infidelity", title=r"loss = dephasing = $10^{-4}\,\chi$")
    for axes, ticks in ((counts, [4, 10, 30, 100]), (errors, [4, 10, 20, 30])):
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set_xlabel("qubits N")
        axes.grid()
        axes.legend()
    figure.suptitle(
        "Dicke state of half the weight; switched coupling, at most 100 photons, instant pulses",
        fontsize=7,
    )
    save_figure(figure, STEM)
