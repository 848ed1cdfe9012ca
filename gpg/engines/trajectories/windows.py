"""The effect of a homodyne window on the mode, as a real matrix in the frame of a centre.

With ψ the Hermite functions, ∫ ψ_m ψ_n above a threshold is their Wronskian there over 2(m - n).
A detector's inefficiency blurs the threshold, which is therefore averaged over a normal density.
"""

import cmath
import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from gpg.arrays import Complex, Real
from gpg.model.homodyne import hermite_functions
from gpg.model.pulses import Homodyne

# A normal density and its Fourier transform are below rounding past so many standard deviations.
_DEVIATIONS = 8.5


def _above(threshold: float, blur: float, levels: int) -> Real:
    """<m|x > threshold|n>, for a threshold with the standard deviation `blur`."""
    reach = math.sqrt(2 * levels) + _DEVIATIONS
    low, high = (
        max(threshold - _DEVIATIONS * blur, -reach),
        min(threshold + _DEVIATIONS * blur, reach),
    )
    x, weights = np.clip([threshold], -reach, reach), np.array([float(low <= high)])
    if blur and low <= high:
        x = np.arange(low, high, step := math.tau / (2 * reach + _DEVIATIONS / blur))
        weights = np.exp(-(((x - threshold) / blur) ** 2) / 2) * step / blur / math.sqrt(math.tau)
    functions, n = hermite_functions(x, levels), np.arange(levels)
    lowered = np.sqrt(2 * n)[:, None] * np.roll(functions, 1, axis=0)
    products = (lowered * weights) @ functions.T
    matrix = (products - products.T) / (2 * (n[:, None] - n) + np.eye(levels))
    of_the_vacuum = math.erfc(threshold / math.sqrt(1 + 2 * blur**2)) / 2
    matrix[n, n] = of_the_vacuum + np.cumsum(products[n, n] / (2 * n).clip(1))
    return np.asarray(matrix)


def window_effect(window: Homodyne, efficiency: float, centre: complex, levels: int) -> Real:
    """Computes the window's effect for vectors whose level n is multiplied by exp(-i·phase·n)."""
    if not efficiency:
        return np.eye(levels) * (math.erfc(window.low) - math.erfc(window.high)) / 2
    gain, offset = math.sqrt(efficiency), (centre * cmath.rect(math.sqrt(2), -window.phase)).real
    low, high = (
        np.eye(levels) * (edge < 0)
        if math.isinf(edge)
        else _above(edge / gain - offset, math.sqrt((1 - efficiency) / 2) / gain, levels)
        for edge in (window.low, window.high)
    )
    return np.asarray(low - high)


@lru_cache(maxsize=16)
def window_root(window: Homodyne, efficiency: float, centre: complex, levels: int) -> Real:
    """R with axes (level, component), for which the `window_effect` is R Rᵀ."""
    effect = window_effect(window, efficiency, centre, levels)
    factor, pivots, rank, _ = lapack.dpstrf(effect, tol=1e-13, lower=True)
    root = np.zeros((levels, max(rank, 1)))
    root[pivots - 1, :rank] = np.tril(factor)[:, :rank]
    return root


def in_window(dense: Complex, window: Homodyne, efficiency: float, centre: complex) -> Complex:
    """Replaces the last axis, the level, by components whose sum traces out the window's part."""
    # A few sizes, so that most readings find their matrix made.
    levels = dense.shape[-1]
    size = math.ceil(1.3 ** math.ceil(math.log(max(levels, 48), 1.3)))
    root = window_root(window, efficiency, centre, size)[:levels]
    turned = (dense * np.exp(-1j * window.phase * np.arange(levels))).reshape(-1, levels)
    present = np.flatnonzero(turned.any(axis=1))
    values = np.zeros((len(turned), root.shape[1]), dtype=complex)
    values.real[present] = turned.real[present] @ root
    values.imag[present] = turned.imag[present] @ root
    return values.reshape(*dense.shape[:-1], -1)
