"""Fits the closed curve of a smooth loop, and its duration. Times are in 1/|chi|.

The carrier follows α(x) = sin(πx) Σ c_k sin(kπx) for x from 0 to 1, so its drive is a sum of a few
sines that starts and ends at zero. An echo plays that curve several times, with flips in between.
"""

import math
from dataclasses import dataclass, fields
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.gates.cache import cached_table, content_key
from gpg.runtime.blas import without_blas_threads
from gpg.source import source_digest

_SINES = 7
# Without a clock a curve has this many samples, and with a fine one no more than the second number.
_SAMPLES, _MOST_SAMPLES = 40, 256
# Squeezing adds up from layer to layer, and its photons detune all later flips.
_HARM_OF_SQUEEZING = 1.0
_SOURCE = source_digest(("gates/smooth/fit.py", "model/sampled_drive.py"))


class Curve(NamedTuple):
    """`kicks` has the displacement that each sample of the drive alone would give.

    The curve is played once for each of its `turns`, which multiply the drive.
    """

    duration: float
    kicks: Complex
    turns: Complex

    def scaled(self, gain: float) -> "Curve":
        return self._replace(kicks=gain * self.kicks)


class Played(NamedTuple):
    """The amplitudes in the curves (axes curve, sample, branch), and what each branch ends with."""

    amplitudes: Complex
    phases: Real
    squeezing: Complex


@dataclass(frozen=True, eq=False)
class Echo:
    """Curves and flips, as the branches see them in the frame of the carrier.

    The rows of `frequencies` and `kerr` are those of the first curve, the first flip, the second
    curve and so on. The phases should be -twist times the first
    column of `functions`, plus any combination of its other columns.
    """

    turns: Real  # the phase of each curve, as the fit starts from it
    frequencies: Real
    kerr: Real
    shares: Real  # each branch's probability
    functions: Real
    flip_errors: Real  # the infidelity of each flip beside one photon
    flip_times: Real
    damping: float
    max_photons: float
    max_drive: float
    shortest: float
    clock: float
    decay: float  # the infidelity that a unit of time costs

    @property
    def curves(self) -> int:
        return len(self.turns)

    def play(self, curve: Curve) -> Played:
        # Other kinds of loop need no numba.
        from gpg.model.sampled_drive import follow_samples, squeezing

        count, samples = self.curves, len(curve.kicks)
        kicks = np.zeros((count, samples + 1), dtype=complex)
        kicks[:, :-1] = curve.turns[:, None] * curve.kicks
        times = np.full(kicks.shape, curve.duration / samples)
        times[:-1, -1], times[-1, -1] = self.flip_times, 0.0
        rows = _rows(count, samples)
        arrays = kicks.ravel(), times.ravel(), rows, self.frequencies, self.kerr
        empty = np.zeros(len(self.shares), dtype=complex)
        amplitudes, rates, phases = follow_samples(empty, *arrays, self.damping)
        squeezed = squeezing(amplitudes, rates, times.ravel(), rows, self.kerr)
        return Played(amplitudes.reshape(count, samples + 1, -1)[:, :-1], phases, squeezed)

    def duration(self, curve: Curve) -> float:
        return self.curves * curve.duration + float(self.flip_times.sum())

    @cached_property
    def _weighted(self) -> tuple[Real, Real, Real]:
        """What takes phases to the functions' coefficients, and to what the free ones leave."""
        roots = np.sqrt(self.shares)
        basis = roots[:, None] * self.functions
        left = np.eye(len(roots)) - basis[:, 1:] @ np.linalg.pinv(basis[:, 1:], 1e-10)
        return roots, np.linalg.pinv(basis, 1e-10) * roots, left * roots

    def angles(self, curve: Curve) -> Real:
        """The t of exp(-i t f) for each of the `functions` f, by least squares."""
        return np.asarray(-self._weighted[1] @ self.play(curve).phases)

    def errors(self, played: Played, twist: float) -> Real:
        """Numbers whose squares add up to the infidelity: from phases, light and squeezing."""
        roots, _, left = self._weighted
        ends = played.amplitudes[:, -1]
        harm = np.ones(ends.shape)
        harm[:-1] = self.flip_errors[:, None] * (1 + np.abs(ends[:-1]) ** 2)
        light = (np.sqrt(harm) * roots * ends).ravel().view(float)
        squeezed = (math.sqrt(_HARM_OF_SQUEEZING) * roots * played.squeezing).view(float)
        phases = left @ (played.phases + twist * self.functions[:, 0])
        return np.concatenate([phases, light, squeezed])

    def brightness(self, curve: Curve, played: Played) -> Real:
        """Each sample's photon number and squared drive, over their limits."""
        photons = (played.amplitudes.real**2 + played.amplitudes.imag**2).max(axis=(0, 2))
        drives = np.abs(curve.kicks) * len(curve.kicks) / curve.duration
        return np.concatenate([photons / self.max_photons, (drives / self.max_drive) ** 2])

    def cost(self, curve: Curve, twist: float) -> float:
        errors = self.errors(self.play(curve), twist)
        return float(errors @ errors + self.decay * self.duration(curve))

    @cached_property
    def key(self) -> str:
        values = (np.asarray(getattr(self, field.name), dtype=complex) for field in fields(self))
        return content_key((_SOURCE,), values)


@cache
def _rows(curves: int, samples: int) -> Index:
    rows = np.repeat(np.arange(2 * curves), np.tile([samples, 1], curves))
    return rows.clip(max=2 * curves - 2)


@cache
def _kick_basis(samples: int) -> Real:
    x = np.linspace(0, math.pi, samples + 1)[:, None]
    return np.diff(np.sin(x) * np.sin(x * np.arange(1, _SINES + 1)), axis=0)


def _curve(echo: Echo, shape: Real, duration: float, samples: int) -> Curve:
    """The `shape` has the two parts of each coefficient, and then what is added to each turn."""
    coefficients = math.sqrt(echo.max_photons) * shape[: 2 * _SINES].copy().view(complex)
    turns = np.exp(1j * (echo.turns + np.append(0.0, shape[2 * _SINES :])))
    return Curve(duration, _kick_basis(samples) @ coefficients, turns)


def fitted_curve(echo: Echo, twist: float) -> Curve:
    """The curve with the least sum of error and decay, within the limits.

    It is dimmed to keep them, so its twist may fall short by a few per cent.
    """

    def valid(table: Real) -> bool:
        size = 2 * _SINES + echo.curves + 1
        return table.shape == (size,) and bool(np.isfinite(table).all() and table[0] > 0)

    table = cached_table(content_key((echo.key, twist), ()), lambda: _fit(echo, twist), valid)
    curve = _curve(echo, table[2:], float(table[0]), round(table[1]))
    for _ in range(2):
        curve = curve.scaled(max(1.0, echo.brightness(curve, echo.play(curve)).max()) ** -0.5)
    return curve


def _first_guess(echo: Echo, twist: float) -> tuple[Real, float]:
    """A circle about the origin, with ramps, in the direction and of the time for this twist."""
    x = np.linspace(0, 1, _SAMPLES + 1)
    circle = np.diff(0.8 * np.sin(math.pi * x) ** 0.6 * np.exp(2.45j * math.pi * (x - 0.5)))
    coefficients = np.linalg.lstsq(_kick_basis(_SAMPLES), circle)[0].astype(complex)
    short = 1e-2 / float(np.abs(echo.frequencies).max())
    unturned = np.zeros(echo.curves - 1)
    shape = np.append(coefficients.view(float), unturned)
    reached = echo.angles(_curve(echo, shape, short, _SAMPLES))[0]
    coefficients = coefficients if reached * twist > 0 else coefficients.conj()
    at_the_cap = short * math.sqrt(abs(twist / reached))
    # The drive falls as the square of the duration, since a longer curve may be dimmer too.
    drive = math.sqrt(echo.max_photons) * float(np.abs(circle).max()) * _SAMPLES / at_the_cap
    duration = max(at_the_cap * math.sqrt(max(1.0, drive / echo.max_drive)), echo.shortest)
    return np.append(coefficients.view(float) * at_the_cap / duration, unturned), duration


def _fit(echo: Echo, twist: float) -> Real:
    """The duration, the number of samples and the shape."""
    from scipy.optimize import least_squares

    shape, guess = _first_guess(echo, twist)

    def residuals(shape: Real, duration: float, samples: int, stiffness: float) -> Real:
        """The limits are penalties of this stiffness."""
        curve = _curve(echo, shape, duration, samples)
        played = echo.play(curve)
        excess = np.append(echo.brightness(curve, played), echo.shortest / duration) - 1
        time = math.sqrt(echo.decay * duration * echo.curves)
        return np.concatenate([echo.errors(played, twist), stiffness * excess.clip(0), [time]])

    def with_free_duration(parameters: Real, stiffness: float) -> Real:
        return residuals(parameters[1:], guess * math.exp(parameters[0]), _SAMPLES, stiffness)

    solve = partial(least_squares, ftol=1e-4, gtol=None, max_nfev=50)
    parameters, cost = np.append(0.0, shape), echo.decay * guess * echo.curves
    with without_blas_threads():
        for factor in (3, 10):
            fit = solve(with_free_duration, parameters, args=(factor * math.sqrt(cost),))
            parameters, cost = fit.x, 2 * fit.cost
        duration, samples = max(guess * math.exp(parameters[0]), echo.shortest), _SAMPLES
        if echo.clock:
            ticks = max(math.ceil(duration / echo.clock - 1e-6), 2 * _SINES)
            stride = math.ceil(ticks / _MOST_SAMPLES)
            samples = math.ceil(ticks / stride)
            duration = samples * stride * echo.clock
        arguments = duration, samples, 10 * math.sqrt(cost * _SAMPLES / samples)
        fit = solve(residuals, parameters[1:], args=arguments, max_nfev=20)
    return np.concatenate([[duration, samples], fit.x])
