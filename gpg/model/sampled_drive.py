"""The branches' classical paths under a drive of constant samples, compiled for speed.

This is `gpg.model.branches.propagate` for square segments, where a fit needs it thousands of times.
"""

import cmath

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.runtime.jit import compiled_exactly


@compiled_exactly
def _responses(exponent: complex) -> tuple[complex, complex]:
    """(1 - exp(-z))/z, and (1 - that)/z."""
    z = exponent
    if z.real**2 + z.imag**2 < 4e-4:
        second = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z * (1 / 720))))
        return 1 - z * second, second
    first = (1 - cmath.exp(-z)) / z
    return first, (1 - first) / z


@compiled_exactly
def follow_samples(
    kicks: Complex, durations: Real, rows: Index, frequencies: Real, kerr: Real, damping: float
) -> tuple[Complex, Real]:
    """Each branch's amplitude after each sample (axes sample, branch), and its final phase.

    A sample alone would displace the mode by its kick. It takes ω and K of ω a†a + (K/2) a†²a²
    from its row of `frequencies` and `kerr`, which have the axes (row, branch). Kerr acts as a
    mean field, and the mode starts empty.
    """
    branches = frequencies.shape[1]
    amplitudes = np.empty((len(kicks), branches), np.complex128)
    now, phases = np.zeros(branches, np.complex128), np.zeros(branches)
    for sample, kick in enumerate(kicks):
        time, row = durations[sample], rows[sample]
        for branch in range(branches):
            middle, nonlinearity = now[branch] + kick / 2, kerr[row, branch]
            photons = middle.real**2 + middle.imag**2 + (kick.real**2 + kick.imag**2) / 12
            frequency = frequencies[row, branch] + nonlinearity * photons
            exponent = complex(damping / 2, frequency) * time
            first, second = _responses(exponent)
            mean = now[branch] * first + kick * second
            # A mean field counts the energy (K/2) n² twice.
            phases[branch] += (kick * mean.conjugate()).imag + nonlinearity / 2 * photons**2 * time
            now[branch] += kick - exponent * mean
            amplitudes[sample, branch] = now[branch]
    return amplitudes, phases
