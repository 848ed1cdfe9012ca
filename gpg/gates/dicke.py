"""Dicke states by amplitude amplification, after Johnsson et al. (arXiv:1908.01120)."""

import math

import numpy as np

from gpg.gates.fourier import fourier_loops
from gpg.gates.loop import Loop


def amplification(qubits: int, weight: int, max_photons: float) -> list[Loop | float]:
    """What takes |D_0> to |D_weight>: GPGs, and the angles of rotations about x.

    The first rotation makes the spin coherent state that overlaps the target most, by about
    N^(-1/4) at half weight. Each iteration then puts a phase on the target and on that state. A
    phase a little short of π makes the last iteration land exactly.
    """
    share = weight / qubits
    tilt = 2 * math.asin(math.sqrt(share))
    if weight in (0, qubits):
        return [tilt]
    log_chance = math.log(math.comb(qubits, weight))
    log_chance += weight * math.log(share) + (qubits - weight) * math.log(1 - share)
    overlap = math.exp(log_chance / 2)
    iterations = math.ceil(math.pi / (4 * math.asin(overlap)) - 0.5)
    phase = 2 * math.asin(min(1.0, math.sin(math.pi / (4 * iterations + 2)) / overlap))
    weights = np.arange(qubits + 1)
    on_target = fourier_loops(phase * (weights == weight), max_photons)
    on_start = fourier_loops(phase * (weights == 0), max_photons)
    iteration: list[Loop | float] = [*on_target, -tilt, *on_start, tilt]
    return [tilt, *iteration * iterations]
