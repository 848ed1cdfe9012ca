"""Frames G = exp(iϑ) D(α) exp(-iφ a†a - iψ a†²a²), as arrays whose last axis is [α, φ, ϑ, ψ]."""

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.photons import advance, mean_decay


def frames_at(amplitude: complex, branches: int) -> Complex:
    frames = np.zeros((branches, 4), dtype=complex)
    frames[:, 0] = amplitude
    return frames


def level_phases(frames: Complex, levels: int) -> Complex:
    """exp(-iφ a†a - iψ a†²a²). Axes: branch, level."""
    n = np.arange(levels)
    return np.exp(-1j * n * (frames[:, 1:2].real + frames[:, 3:4].real * (n - 1)))


def displaced(frames: Complex, amplitude: complex) -> Complex:
    """D(β) D(α) = exp(i Im(β α*)) D(α + β)."""
    moved = frames.copy()
    moved[:, 2] += (amplitude * frames[:, 0].conj()).imag
    moved[:, 0] += amplitude
    return moved


def _mean_growth(exponent: Complex) -> Complex:
    """(1 - mean_decay(x))/x, by its series where that cancels."""
    small = np.abs(exponent) < 0.03
    safe = np.where(small, 1, exponent)
    series = np.polyval([1 / 40320, -1 / 5040, 1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2], exponent)
    return np.where(small, series, (1 - mean_decay(safe)) / safe)


def drifted(
    frames: Complex, rates: Complex, drive: complex, phase_rates: Real, kerr: float, times: Real
) -> Complex:
    """The frames at each time, under dα/dt = drive - rate·α. Axes: time, branch, frame."""
    start, elapsed = frames[:, 0], times[:, None]
    path = np.empty((len(times), *frames.shape), dtype=complex)
    path[..., 0] = advance(start, rates, drive, elapsed)
    path[..., 1] = frames[:, 1] + rates.imag * elapsed
    path[..., 2] = frames[:, 2] + phase_rates * elapsed
    path[..., 3] = frames[:, 3] + kerr / 2 * elapsed
    if drive:
        exponent = rates * elapsed
        area = elapsed * (start * mean_decay(exponent) + drive * elapsed * _mean_growth(exponent))
        path[..., 2] += (drive * area.conj()).imag
    return path
