"""Any phase function of Jz from its Fourier series, and Dicke states by amplitude amplification.

Both follow Johnsson et al. (arXiv:1908.01120).
"""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Real
from gpg.gates.loop import HEADROOM, Loop, gpg_loop, too_few_photons

# Rounds a leg's angle to the controller's clock.
OnClock: TypeAlias = Callable[[float], float]
_NEGLIGIBLE_PHASE = 1e-13
_MOST_LOOPS = 10_000


def _harmonics(phases: Real, on_clock: OnClock) -> Iterator[tuple[float, complex]]:
    """Angles θ and coefficients c, such that the phase of weight k is Σ Re(c exp(iθk)) + const."""
    size = len(phases)
    exact = math.tau * np.arange(1, size // 2 + 1) / size
    angles = np.array([on_clock(angle) for angle in exact.tolist()])
    if np.array_equal(angles, exact):
        coefficients = np.fft.rfft(phases)[1:] / size
        # Each harmonic but the last of an even size stands for its mirror image too.
        coefficients[: (size - 1) // 2] *= 2
    else:
        waves = np.exp(-1j * np.outer(np.arange(size), angles)).view(float)
        fit = np.linalg.lstsq(waves - waves.mean(axis=0), phases - phases.mean())[0]
        coefficients = fit.view(complex)
    return zip(angles.tolist(), coefficients.tolist(), strict=True)


def fourier_loops(phases: ArrayLike, max_photons: float, on_clock: OnClock = float) -> list[Loop]:
    """GPGs that together give exp(i·phases[k]) on weight k, up to a common phase.

    N qubits take at most ⌈N/2⌉ of them. A term too bright for `max_photons` is played in equal
    parts, but no term needs more than 8 photons.
    """
    wrapped = np.angle(np.exp(1j * np.asarray(phases, dtype=float)))
    size = len(wrapped)
    loops: list[Loop] = []
    for angle, coefficient in _harmonics(wrapped, on_clock):
        if (height := abs(coefficient)) < _NEGLIGIBLE_PHASE:
            continue
        # height·cos(angle·k + arg coefficient), as a sine of m = k - N/2.
        bias = cmath.phase(coefficient) + angle * (size - 1) / 2 + math.pi / 2
        radius = math.sqrt(height / 2)
        loop = gpg_loop(angle, radius, cmath.rect(radius, bias))
        if (peak := loop.peak(size - 1)) > (_MOST_LOOPS - len(loops)) * max_photons:
            raise too_few_photons(max_photons, f"a gate of fewer than {_MOST_LOOPS:,} loops")
        parts = math.ceil(peak / (HEADROOM * max_photons))
        loops += [loop.scaled(parts**-0.5)] * parts
    return loops


def amplification(
    qubits: int, weight: int, max_photons: float, on_clock: OnClock = float
) -> list[Loop | float]:
    """What takes |D_0> to |D_weight>: GPGs, and the angles of rotations about x.

    The first rotation makes the spin coherent state that overlaps the target most, by about
    N^(-1/4) at half weight. Each iteration then puts a phase on the target and on that state. A
    phase a little short of π makes the last iteration land exactly.
    """
    share = weight / qubits
    polar = 2 * math.asin(math.sqrt(share))
    if weight in (0, qubits):
        return [polar]
    log_chance = math.log(math.comb(qubits, weight))
    log_chance += weight * math.log(share) + (qubits - weight) * math.log(1 - share)
    overlap = math.exp(log_chance / 2)
    iterations = math.ceil(math.pi / (4 * math.asin(overlap)) - 0.5)
    phase = 2 * math.asin(min(1.0, math.sin(math.pi / (4 * iterations + 2)) / overlap))
    weights = np.arange(qubits + 1)
    on_target = fourier_loops(phase * (weights == weight), max_photons, on_clock)
    on_start = fourier_loops(phase * (weights == 0), max_photons, on_clock)
    iteration: list[Loop | float] = [*on_target, -polar, *on_start, polar]
    return [polar, *iteration * iterations]
