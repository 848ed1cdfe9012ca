"""Three studies of the platforms, each written to results/ as a table and a figure.

Arguments name the studies: twist, cooperativity and lifetime. The last two take minutes.
"""

import math
import sys
from pathlib import Path

import numpy as np
from csv_table import write_table
from scipy.optimize import minimize_scalar
from scipy.special import comb

import gpg
from gpg.config.load import load_config
from gpg.plots.labels import label_log_axis
from gpg.plots.style import COLOURS, MARKERS, PAGE_WIDTH, new_figure, paper_style, save_figure
from gpg.protocol.compile import compile_experiment
from gpg.protocol.score import score_fidelity

ROOT = Path(__file__).parents[1]
# Rubidium in a fibre cavity, in MHz. Only the mirrors improve as the cooperativity grows.
G, LINEWIDTH = 100, 6.066
TWIST_QUBITS, TWIST_ANGLE, TWIST_PHOTONS = 4, math.pi / 2, 30
PROTOCOL = {
    "code": [2, 2],
    "protocol": {"recovery": "direct", "readout": "count"},
    "relative_tolerance": "5%",
}
COOPERATIVITY = r"cooperativity $C = g^2/\kappa\gamma$"
LIFETIMES_MS, CHI_KHZ = (0.1, 0.3, 1, 3, 10), (-150, -250, -400, -650, -1000)


def atoms(cooperativity, detuning, photons):
    """With instant pulses. The cavity's loss and the atoms' scattering are the only noise."""
    sheet = {"g": f"{G} MHz", "detuning": f"{detuning} MHz", "linewidth": f"{LINEWIDTH} MHz"}
    return {
        "platform": {"kind": "atoms", **sheet},
        "device": {"max_photons": photons},
        "noise": {"loss": f"{G**2 / LINEWIDTH / cooperativity} MHz"},
    }


def jandura_infidelity(cooperativity):
    """Of |+...+>, with the best δ. The element (n, m) decays by exp(-θ((n-m)²/δ + (n+m)δ)/2√C)."""
    weights = np.arange(TWIST_QUBITS + 1)
    chances = comb(TWIST_QUBITS, weights) / 2**TWIST_QUBITS
    gaps, sums = np.subtract.outer(weights, weights), np.add.outer(weights, weights)

    def infidelity(delta):
        exponents = TWIST_ANGLE * (gaps**2 / delta + sums * delta) / (2 * cooperativity**0.5)
        return 1 - chances @ np.exp(-exponents) @ chances

    return minimize_scalar(infidelity, bounds=(0.01, 100)).fun


def twist_infidelity(cooperativity, detuning):
    register = {"experiment": "dicke", "dicke": {"qubits": TWIST_QUBITS}}
    derived = gpg.derive(register | atoms(cooperativity, detuning, TWIST_PHOTONS))
    sections = {"device": derived.device, "noise": derived.noise}
    weights = np.arange(TWIST_QUBITS + 1)
    initial = np.sqrt(comb(TWIST_QUBITS, weights) / 2**TWIST_QUBITS)
    pulses = gpg.twist(TWIST_QUBITS, TWIST_ANGLE, **sections)
    schedule = {"qubits": TWIST_QUBITS, "initial": initial, "pulses": pulses}
    played = gpg.play(schedule | sections | {"tolerance": 1e-5})
    ideal = initial * np.exp(-1j * TWIST_ANGLE * (weights - TWIST_QUBITS / 2) ** 2)
    return 1 - (ideal.conj() @ played.symmetric_block @ ideal).real


def twist():
    for value in (1e4, 1e5, 1e6, 1e7, 1e8):
        # The best detuning grows as the square root of the cooperativity.
        detunings = LINEWIDTH * value**0.5 * np.geomspace(2.5, 10, 9)
        infidelity, detuning = min((twist_infidelity(value, x), x) for x in detunings)
        yield {
            "cooperativity": value,
            "detuning_ghz": detuning / 1e3,
            "infidelity": infidelity,
            "jandura_infidelity": jandura_infidelity(value),
        }


def draw_twist(rows):
    figure = new_figure()
    axes = figure.subplots()
    cooperativities = column(rows, "cooperativity")
    axes.loglog(cooperativities, column(rows, "infidelity"), "o-", color=COLOURS[0], label="pulses")
    formula = column(rows, "jandura_infidelity")
    axes.loglog(cooperativities, formula, "--", color=COLOURS[1], label="Jandura et al.")
    axes.set(xlabel=COOPERATIVITY, ylabel="state infidelity")
    axes.set_title(rf"$\exp(-i\pi J_z^2/2)$ on {TWIST_QUBITS} atoms in $|+\rangle$")
    axes.legend()
    return figure


def cooperativity():
    """The photon number sets the speed of the loops: a brighter loop needs a shorter coupling."""
    for value in (1e5, 1e6, 1e7, 1e8):
        scale = LINEWIDTH * value**0.5
        config = PROTOCOL | atoms(value, 10 * scale, 50)
        vary = {"platform.detuning": (f"{3 * scale:.3g} MHz", f"{50 * scale:.3g} MHz")}
        vary["device.max_photons"] = 15, 300
        best = gpg.design(config, vary=vary, runs=20, profiles=False)
        chi = abs(gpg.derive(best.config).device["chi"])
        yield {
            "cooperativity": value,
            "detuning_ghz": best.values["platform.detuning"] / math.tau / 1e9,
            "max_photons": best.values["device.max_photons"],
            "duration_times_chi": best.after.duration * chi,
            "infidelity": 1 - best.after.entanglement_fidelity,
            "numerical_error": best.after.numerical_error,
        }


def draw_cooperativity(rows):
    figure = new_figure()
    axes = figure.subplots()
    values, infidelities = column(rows, "cooperativity"), column(rows, "infidelity")
    errors = column(rows, "numerical_error")
    axes.errorbar(values, infidelities, errors, marker="o", color=COLOURS[0])
    needed = np.exp(np.interp(-np.log(0.01), -np.log(infidelities), np.log(values)))
    axes.plot(needed, 0.01, "s", color=COLOURS[1], label=f"99% at C = {needed:.1e}")
    axes.set(xscale="log", yscale="log", xlabel=COOPERATIVITY, ylabel="entanglement infidelity")
    axes.set_title("The (2,2,1) protocol on atoms, at the best settings")
    axes.legend()
    return figure


def lifetime():
    """The transmons' preset, with T1 = T2. Kerr, ZZ and the photon cap follow chi."""
    preset = load_config(ROOT / "configs/devices/transmons.yaml")
    for time in LIFETIMES_MS:
        settings = {"noise.t1": f"{time} ms", "noise.t2": f"{time} ms"}
        settings["relative_tolerance"] = "10%" if time < 1 else "5%"
        for chi in CHI_KHZ:
            experiment = preset.at(settings | {"platform.chi": f"{chi} kHz"}).experiment
            scored = score_fidelity(compile_experiment(experiment), experiment)
            yield {
                "lifetime_ms": time,
                "chi_khz": chi,
                "duration_us": scored.duration * 1e6,
                "infidelity": 1 - scored.entanglement_fidelity,
                "numerical_error": scored.numerical_error,
            }


def draw_lifetime(rows):
    figure = new_figure(PAGE_WIDTH, 2.7)
    figure.suptitle("The (2,2,1) protocol on the preset transmons, with direct recovery", size=9)
    curves, optima = figure.subplots(1, 2)
    best = []
    for time, colour, marker in zip(LIFETIMES_MS, COLOURS, MARKERS, strict=False):
        curve = [row for row in rows if row["lifetime_ms"] == time]
        points = -column(curve, "chi_khz"), column(curve, "infidelity")
        errors = column(curve, "numerical_error")
        curves.errorbar(*points, errors, color=colour, marker=marker, label=f"{time:g} ms")
        best.append(curve[np.nanargmin(points[1])])
    curves.set(xscale="log", yscale="log", xlabel=r"$-\chi/2\pi$ (kHz)")
    label_log_axis(curves.xaxis)
    curves.set_ylabel("entanglement infidelity")
    figure.legend(title="$T_1 = T_2$", loc="outside left center")
    optima.loglog(LIFETIMES_MS, column(best, "infidelity"), "o-", color="black")
    for row in best:
        place, text = (row["lifetime_ms"], row["infidelity"]), f"−{-row['chi_khz']} kHz"
        optima.annotate(text, place, (3, 3), textcoords="offset points", fontsize=7)
    optima.set(xlabel="$T_1 = T_2$ (ms)", title=r"At the best $\chi/2\pi$", xlim=(0.07, 45))
    optima.margins(y=0.12)
    return figure


def column(rows, name):
    return np.array([row[name] for row in rows])


STUDIES = {
    "twist": (twist, draw_twist),
    "cooperativity": (cooperativity, draw_cooperativity),
    "lifetime": (lifetime, draw_lifetime),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        compute, draw = STUDIES[name]
        rows, stem = [], ROOT / "results" / name
        for row in compute():
            rows.append(row)
            print(*(f"{key}={value:.4g}" for key, value in row.items()), flush=True)
        table = [{key: f"{value:.4g}" for key, value in row.items()} for row in rows]
        write_table(stem, [row | {"format_version": 1} for row in table])
        with paper_style():
            figure = draw(rows)
            for axes in figure.axes:
                axes.grid()
            save_figure(figure, stem)
