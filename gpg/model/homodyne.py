"""What the detector reads from coherent states."""

import cmath
import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc, wofz

from gpg.arrays import Complex, Real
from gpg.model.device import Noise
from gpg.model.pulses import Homodyne

# No float overflows within so many steps of the recurrence.
_LEVELS_PER_RESCALING = 16


def misreading(separation: ArrayLike, noise: Noise) -> Real:
    """The chance of falling on the wrong side of a threshold half-way between two means of x.

    The separation is that in the mode, before the detector's inefficiency.
    """
    efficiency = noise.homodyne_efficiency
    variance = 0.5 + efficiency * noise.thermal_photons
    return np.asarray(erfc(np.multiply(separation, math.sqrt(efficiency / variance / 8))) / 2)


def _above(threshold: float, centres: Complex, logs: Complex) -> Complex:
    """exp(logs) erfc(threshold - centres)/2, where either factor alone may overflow."""
    if math.isinf(threshold):
        return np.asarray(np.exp(logs) * (threshold < 0))
    distance = threshold - centres
    sign = np.where(distance.real >= 0, 1, -1)
    tail = np.exp(logs - distance**2) * wofz(1j * sign * distance) / 2
    return np.asarray(np.where(sign > 0, tail, np.exp(logs) - tail))


def quadrature_gain(homodyne: Homodyne, efficiency: float) -> complex:
    """The g for which the amplitude α is read about x = 2 Re(gα)."""
    return cmath.rect(math.sqrt(efficiency / 2), -homodyne.phase)


def _centres(homodyne: Homodyne, amplitudes: Complex, efficiency: float) -> Complex:
    turned = amplitudes * quadrature_gain(homodyne, efficiency)
    return np.add.outer(turned, turned.conj())


def window_factors(
    homodyne: Homodyne, amplitudes: Complex, log_coherences: Complex, efficiency: float
) -> Complex:
    """The factor on each pair of branches |b><b'| that a reading within the window leaves."""
    centres = _centres(homodyne, amplitudes, efficiency)
    low, high = homodyne.low, homodyne.high
    if high < math.inf and (low == -math.inf or low + high < 0):
        # Mirrored, so that a window far out on the left is a difference of small tails.
        centres, low, high = -centres, -high, -low
    return _above(low, centres, log_coherences) - _above(high, centres, log_coherences)


def edge_densities(
    homodyne: Homodyne, amplitudes: Complex, log_coherences: Complex, efficiency: float
) -> tuple[Complex, Complex]:
    """The factors for each unit of x, for a reading at the window's lower and upper edge."""
    centres = _centres(homodyne, amplitudes, efficiency)
    low, high = (
        0 * centres if math.isinf(edge) else np.exp(log_coherences - (edge - centres) ** 2)
        for edge in (homodyne.low, homodyne.high)
    )
    return np.asarray(low / math.sqrt(math.pi)), np.asarray(high / math.sqrt(math.pi))


def hermite_functions(x: Real, levels: int) -> Real:
    """<x|n>, with axes (n, those of x). A scale is carried apart, or high n would underflow."""
    values = np.empty((levels, *x.shape))
    log_scale = -(x**2) / 2 - math.log(math.pi) / 4
    previous, current = np.zeros_like(x), np.ones_like(x)
    scale = np.exp(log_scale)
    for n in range(levels):
        np.multiply(current, scale, out=values[n, ...])
        following = x * current * math.sqrt(2 / (n + 1)) - math.sqrt(n / (n + 1)) * previous
        previous, current = current, following
        if n % _LEVELS_PER_RESCALING == _LEVELS_PER_RESCALING - 1:
            size = np.maximum(1, np.abs(current))
            previous, current, log_scale = previous / size, current / size, log_scale + np.log(size)
            scale = np.exp(log_scale)
    return values


def with_open_port(noise: Noise, port: float) -> Noise:
    """The noise while the mode also decays through a port, whose line is cold."""
    loss = noise.loss + port
    return replace(noise, loss=loss, thermal_photons=noise.thermal_photons * noise.loss / loss)


def port_gain(homodyne: Homodyne, frequencies: ArrayLike, loss: float = 0.0) -> Complex:
    """A branch α of frequency ω reads through the port as an instant homodyne reads gain·α.

    The gain is κ (1 - exp(-zT)) / (z √(1 - exp(-κT))), with z = κ + loss/2 + iω.
    """
    port, time = homodyne.port, homodyne.duration
    rates = port + loss / 2 + 1j * np.asarray(frequencies, dtype=float)
    return np.asarray(
        -port * np.expm1(-rates * time) / rates / math.sqrt(-math.expm1(-port * time))
    )


def port_decoherence(homodyne: Homodyne, frequencies: ArrayLike, loss: float = 0.0) -> Complex:
    """The open port multiplies |b><b'| by exp(α α'* times this). Axes: b, b'.

    It is -iδ (1 - exp(-zT)) / z, with δ = ω - ω' and z = κ + loss + iδ.
    """
    beats = 1j * np.subtract.outer(frequencies, frequencies)
    rates = homodyne.port + loss + beats
    return np.asarray(beats * np.expm1(-rates * homodyne.duration) / rates)
