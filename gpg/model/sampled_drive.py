"""The branches' classical paths under a drive of constant samples, compiled for speed.

This is `gpg.model.branches.propagate` for square segments, of which a smooth loop has hundreds.
"""

import cmath

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.runtime.jit import compiled_exactly


@compiled_exactly
def _responses(exponent: complex) -> tuple[complex, complex]:
    """(1 - exp(-z))/z, and (1 - that)/z."""
    z = exponent
    if z.real**2 + z.imag**2 < 2e-4:
        second = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z * (1 / 720))))
        return 1 - z * second, second
    first = (1 - cmath.exp(-z)) / z
    return first, (1 - first) / z


@compiled_exactly
def follow_samples(
    start: Complex,
    kicks: Complex,
    durations: Real,
    rows: Index,
    frequencies: Real,
    kerr: Real,
    damping: float,
) -> tuple[Complex, Complex, Real]:
    """The amplitudes after each sample, the κ/2 + iω in it, and each branch's final phase.

    A sample alone would displace the mode by its kick. It takes ω and K of ω a†a + (K/2) a†²a²
    from its row of `frequencies` and `kerr`, which have the axes (row, branch). Kerr acts as a
    mean field. The first two results have the axes (sample, branch).
    """
    branches = frequencies.shape[1]
    amplitudes = np.empty((len(kicks), branches), np.complex128)
    rates = np.empty_like(amplitudes)
    now, phases = start.copy(), np.zeros(branches)
    for sample, kick in enumerate(kicks):
        time, row = durations[sample], rows[sample]
        kept = _responses(complex(damping * time))[0].real
        for branch in range(branches):
            middle, nonlinearity = now[branch] + kick / 2, kerr[row, branch]
            photons = middle.real**2 + middle.imag**2 + (kick.real**2 + kick.imag**2) / 12
            photons *= kept
            rate = complex(damping / 2, frequencies[row, branch] + nonlinearity * photons)
            exponent = rate * time
            first, second = _responses(exponent)
            mean = now[branch] * first + kick * second
            # A mean field counts the energy (K/2) n² twice.
            phases[branch] += (kick * mean.conjugate()).imag + nonlinearity / 2 * photons**2 * time
            now[branch] += kick - exponent * mean
            amplitudes[sample, branch], rates[sample, branch] = now[branch], rate
    return amplitudes, rates, phases


@compiled_exactly
def squeezing(
    amplitudes: Complex, rates: Complex, durations: Real, rows: Index, kerr: Real
) -> Complex:
    """Each branch's ∫ K α² exp(2iθ) dt along the result of `follow_samples`.

    θ is the angle by which the mode's fluctuations have turned, which Kerr shifts twice as much as
    the mean. The size of the result is the squeezing parameter, to first order.
    """
    total, turns = np.zeros(rates.shape[1], np.complex128), np.ones(rates.shape[1], np.complex128)
    for sample, time in enumerate(durations):
        for branch in range(len(total)):
            alpha, nonlinearity = amplitudes[sample, branch], kerr[rows[sample], branch]
            frequency = rates[sample, branch].imag + nonlinearity * (alpha.real**2 + alpha.imag**2)
            # Cayley's form of exp(2iωt), which needs no sine.
            half = complex(1.0, frequency * time)
            turns[branch] *= half * half * (1 / (1 + half.imag**2))
            total[branch] += nonlinearity * time * alpha * alpha * turns[branch]
    return total
