"""Seeded random noisy protocols with two registers, on sampled jumps and on density matrices.

The smaller codes correct little, but their protocols have every stage and play quickly.
"""

import math
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from brute_force import read_yaml
from scipy import stats

from gpg.config.load import load_config
from gpg.model.device import Calibration, Environment, Noise, Spread, Variation
from gpg.model.ensemble import Member
from gpg.model.program import paths
from gpg.protocol.compile import compile_experiment
from gpg.protocol.parts import parts_of
from gpg.protocol.sampled import sampled_mean
from gpg.protocol.score import on_density_matrices

# Their gates are stored, so that no verdict depends on a search.
PROTOCOLS = ("one-qubit-teleport", "two-qubit-direct") * 2 + ("four-qubits-to-one",)
JUMPS = ("loss", "dephasing", "relaxation", "mode_dephasing", "collective_dephasing")
JUMPS += ("collective_relaxation", "scattering")
STRAYS = {"kerr": 1e-3, "chi_prime": 5e-4, "zz": 3e-3, "zz_between": 3e-3}
# Seeds this far apart have the same pulses, which are compiled once.
PULSE_SETS = 30


@cache
def random_pulses(index):
    """The name of a protocol, its experiment without noise, and its pulses."""
    rng, name = np.random.default_rng([0, index]), PROTOCOLS[index % len(PROTOCOLS)]
    device = {
        "coupling": str(rng.choice(["fixed", "switched"])),
        "pulse_shape": str(rng.choice(["square", "gaussian"], p=[0.75, 0.25])),
        "max_photons": 8,
        "displacement_time": rng.choice([0, 1, 1]) * rng.uniform(0.003, 0.02),
        "rotation_time": rng.choice([0, 1, 1]) * rng.uniform(0.003, 0.02),
        "readout_time": rng.choice([0, 1]) * rng.uniform(0.02, 0.2),
        "reset_time": rng.choice([0, 1]) * rng.uniform(0.02, 0.2),
    }
    if (name, device["coupling"]) == ("four-qubits-to-one", "fixed"):
        device["rotation_time"] = 0  # Timed ones would take most of the check's time.
    device = {key: float(v) if isinstance(v, float) else v for key, v in device.items()}
    stored = read_yaml(Path(__file__).parent / f"protocol/timed/{name}.yaml")
    experiment = load_config(stored | {"device": device, "noise": {}}).experiment
    return f"{name}, {device['coupling']}", experiment, compile_experiment(experiment)


def _random_terms(rng, device, qubits):
    """Those under which density matrices need Runge-Kutta are rare, and only on the least code."""
    shares = dict.fromkeys((*JUMPS, *STRAYS), 0.3) | dict.fromkeys(JUMPS[:3], 0.6)
    slow = ["collective_relaxation", "scattering"]
    if device.rotation_time and (device.coupling == "fixed" or qubits > 2):
        slow += ["zz", "zz_between", "collective_dephasing"]
    shares |= dict.fromkeys(slow, 0 if qubits > 1 else 0.03 if device.coupling == "fixed" else 0.3)
    return [name for name, share in shares.items() if rng.random() < share]


def _random_noise(rng, terms, chance_of):
    """Some of the jumps, and the chance of one, which their rates bring to between 1% and 70%."""
    chosen = [name for name in JUMPS if name in terms] or ["relaxation"]
    rates = {name: 1e-5 * rng.uniform(0.2, 1) for name in chosen}
    if "mode_dephasing" in rates:
        rates["mode_dephasing"] /= 5  # It acts with the square of the photon number.
    others = {
        "homodyne_efficiency": rng.uniform(0.7, 1),
        "preparation_error": rng.uniform(0, 0.02),
        "thermal_photons": rng.uniform(0, 0.03),
        "excited_population": rng.uniform(0, 0.2),
        "raman_share": rng.uniform(0, 1),
    }
    others = {name: value for name, value in others.items() if rng.random() < 0.35}
    exposure = 10 ** rng.uniform(-2, 0.08)
    scale = exposure / chance_of(Noise(**rates, **others))
    noise = Noise(**{name: scale * rate for name, rate in rates.items()}, **others)
    return noise, -math.expm1(-exposure)


def random_experiment(seed):
    """A name, the pulses, and the experiment, whose tolerance takes a few hundred samples."""
    rng = np.random.default_rng([1, seed])
    name, base, compiled = random_pulses(seed % PULSE_SETS)
    terms = _random_terms(rng, base.device, compiled.qubits)
    strays = {key: rng.uniform(-size, size) for key, size in STRAYS.items() if key in terms}
    device = replace(base.device, **strays)

    def chance_of(noise):
        member = Member(1.0, Calibration(), Environment(device, noise))
        return parts_of(compiled, member)[0].played(0.1).chance

    (noise, chance), offsets = _random_noise(rng, terms, chance_of), {}
    # An average takes many runs, so only the quick experiments have one.
    is_quick = compiled.qubits < 4 and not (device.coupling == "fixed" and device.rotation_time)
    is_quick &= not (noise.scattering or noise.collective_relaxation)
    if (kind := rng.random() if is_quick else 1) < 0.1:
        key = str(rng.choice(["chi", "displacement_amplitude", "rotation_angle"]))
        offsets = {"drift": Calibration(**{key: rng.uniform(0.001, 0.005)})}
    elif kind < 0.18:
        offsets = {"variation": Variation(chi=Spread(rng.uniform(0.001, 0.005)))}
    experiment = replace(
        base,
        device=device,
        noise=noise,
        compile_for=base.environment,
        seed=seed,
        tolerance=rng.uniform(0.08, 0.12) * chance,
        **offsets,
    )
    return ", ".join([name, *offsets]), compiled, experiment


def random_drifting_experiment(seed):
    """A name, the pulses and the experiment: 1% to 2% of jumps, with drift and with variation.

    Every third has a spread in the decay rates too. The tolerance is 3% of the chance of a jump.
    """
    rng = np.random.default_rng([2, seed])
    name, base, compiled = _good_pulses(seed % 4)
    duration = next(paths(compiled.cases[0].root)).duration
    sizes = {
        "chi": 0.005,
        "qubit_frequency": 0.3 / duration,
        "rotation_angle": 0.005,
        "displacement_amplitude": 0.005,
        "homodyne_phase": 0.1,
    }
    drifting, varying = str(rng.choice(list(sizes))), str(rng.choice(list(sizes)[:3]))
    spreads = {varying: Spread(sizes[varying] * rng.uniform(0.2, 1))}
    if not seed % 3:
        spreads[str(rng.choice(["dephasing", "relaxation"]))] = Spread(rng.uniform(0.1, 0.3))
    rates = {name: 1e-5 * rng.uniform(0.2, 1) for name in JUMPS[:3]}
    member = Member(1.0, Calibration(), Environment(base.device, Noise(**rates)))
    chance = rng.uniform(0.01, 0.02)
    scale = chance / parts_of(compiled, member)[0].played(0.1).chance
    experiment = replace(
        base,
        noise=Noise(**{name: scale * rate for name, rate in rates.items()}),
        drift=Calibration(**{drifting: sizes[drifting] * rng.uniform(0.2, 1)}),
        variation=Variation(**spreads),
        compile_for=base.environment,
        seed=seed,
        tolerance=0.03 * chance,
    )
    return f"{name}, drift.{drifting}, variation of {' and '.join(spreads)}", compiled, experiment


@cache
def _good_pulses(index):
    """Pulses whose mean over an ensemble is quick on density matrices."""
    device = {"coupling": ["fixed", "switched"][index % 2], "max_photons": 8}
    if index < 3:
        device |= {"displacement_time": 0.01, "rotation_time": 0.01 * (index < 2)}
        name, config = "encode", {"code": [2, 2], "experiment": "encode"}
    else:
        name = "four-qubits-to-one"
        config = read_yaml(Path(__file__).parent / f"protocol/timed/{name}.yaml")
    experiment = load_config(config | {"device": device, "noise": {}}).experiment
    return f"{name}, {device['coupling']}", experiment, compile_experiment(experiment)


def by_sampling(compiled, experiment):
    return sampled_mean(compiled, experiment, affordable=2000)


class Comparison(NamedTuple):
    """The last three are in units of the `reported` error of the sampled run."""

    infidelity: float
    reported: float
    of_the_fidelity: float
    of_the_worst_figure: float
    of_the_reference: float


def compared(compiled, experiment, sampled):
    """The true errors of a sampled run, from density matrices at a fifth of its error."""
    finer = replace(experiment, engine="kernel", tolerance=sampled.error / 5)
    exact = on_density_matrices(compiled, finer)
    assert sampled.engines == {"trajectories"} and "trajectories" not in exact.engines
    ratios = np.abs(sampled.figures - exact.figures) / sampled.error
    # The transfer matrix is promised to twice the error, but for the leakage's element.
    first = sum(1 for case in compiled.cases for _ in paths(case.root))
    ratios[first + 1 : first + 16] /= 2
    return Comparison(
        1 - exact.figures[-1], sampled.error, ratios[-1], ratios.max(), exact.error / sampled.error
    )


def allowed(count, false_alarms=1e-3):
    """How many of these normal errors may exceed three standard deviations, and by what factor."""
    most = stats.binom.isf(false_alarms, count, 2 * stats.norm.sf(3))
    return int(most), stats.norm.isf(false_alarms / count / 2) / 3
