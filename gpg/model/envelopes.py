"""Pulse shapes, each a sum of exponentials so that a linear mode's response has a closed form."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from gpg.arrays import Complex, Real
from gpg.model.pulses import Shape

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# Sixteen nodes integrate exp(iωx) to rounding over this many radians.
_RADIANS_A_PANEL = 8.0
# So many orders and degrees give a response to rounding, up to this exponent.
_ORDERS, _DEGREES, _LARGEST_EXPONENT = 24, np.arange(56), 2.0


@cache
def _chebyshev_rule() -> tuple[Real, Real, Real]:
    """Points on [0, 1], and what takes values there to coefficients, and to integrals from 0."""
    points = chebyshev.chebpts1(len(_DEGREES))
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, _DEGREES[-1]))
    integrals = chebyshev.chebval(points, chebyshev.chebint(to_coefficients, lbnd=-1)).T / 2
    return (1 + points) / 2, np.asarray(to_coefficients, float), integrals


def mean_decay(exponent: ArrayLike) -> Complex:
    """(1 - exp(-z))/z, the mean of exp(-zs) for s from 0 to 1."""
    safe = np.where(np.abs(exponent) < 1e-100, 1e-100, exponent)
    return np.asarray(-np.expm1(-safe) / safe)


def quadrature(radians: float) -> tuple[Real, Real]:
    """Nodes and weights on [0, 1], for an integrand that oscillates through this many radians."""
    panels = max(1, math.ceil(radians / _RADIANS_A_PANEL))
    nodes = (np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels
    return nodes.ravel(), np.tile(_WEIGHTS / 2 / panels, panels)


@dataclass(frozen=True, eq=False)
class Envelope:
    """f(x) = Σ coefficient·exp(i·frequency·x), real and of unit area for x from 0 to 1.

    `radians` is the oscillation that is as hard to integrate, and 0 for a square pulse.
    """

    coefficients: Complex
    frequencies: Real
    radians: float

    def __call__(self, x: ArrayLike) -> Real:
        return np.asarray(
            (np.exp(1j * np.multiply.outer(x, self.frequencies)) @ self.coefficients).real
        )

    def response(self, exponent: ArrayLike, x: ArrayLike, start: float = 0.0) -> Complex:
        """∫ f(s) exp(-exponent·(x - s)) ds from `start` to x. The arguments broadcast."""
        length = np.subtract(x, start)
        if not self.radians:
            return np.asarray(length * mean_decay(np.multiply(exponent, length)))
        rates = np.add.outer(exponent, 1j * self.frequencies)
        terms = self.coefficients * np.exp(1j * np.multiply.outer(x, self.frequencies))
        # Far from resonance a term is a difference of two exponentials, which many pairs share.
        near = (np.abs(rates) < 0.5).reshape(-1, len(self.frequencies)).any(axis=0)
        inverse = 1 / np.where(near, np.inf, rates)
        first = inverse @ (self.coefficients * np.exp(1j * self.frequencies * start))
        total = np.einsum("...k,...k->...", terms, inverse)
        total = total - first * np.exp(-np.multiply(exponent, length))
        resonant = terms[..., near] * mean_decay(rates[..., near] * length[..., None])
        return np.asarray(total + length * resonant.sum(axis=-1))

    @cached_property
    def _series(self) -> Real:
        """Chebyshev's coefficients in x for `series`, by (function, order, degree)."""
        points, to_coefficients, integrals = _chebyshev_rule()
        values = self(points)
        responses = [integrals @ values]
        for _ in range(1, _ORDERS):
            responses.append(integrals @ responses[-1])
        taylor = np.array([points**order / math.factorial(order) for order in range(_ORDERS)])
        tables = responses, (taylor * values) @ integrals.T, (responses * values) @ integrals.T
        return np.asarray(np.array(tables) @ to_coefficients.T)

    def series(self, exponents: Complex, x: Real) -> Complex | None:
        """`response`, and up to x the integrals of f·exp(-exponent·s) and of f·`response`.

        Axes: those three, those of x, exponent. None where the Taylor series would lose digits.
        """
        if not np.abs(exponents).max() <= _LARGEST_EXPONENT:
            return None
        powers = np.empty((_ORDERS, len(exponents)), dtype=complex)
        powers[0], powers[1:] = 1, -exponents
        polynomials = np.cos(np.multiply.outer(np.arccos(np.clip(2 * x - 1, -1, 1)), _DEGREES))
        at_x = polynomials.reshape(-1, len(_DEGREES)) @ self._series.swapaxes(1, 2)
        sums = at_x @ powers.cumprod(axis=0).view(float)
        return np.asarray(sums.view(complex).reshape(3, *x.shape, -1))

    def area(self, x: ArrayLike) -> Real:
        """∫ f from 0 to x."""
        return np.asarray(self.response(0.0, x).real)

    def part(self, start: float, stop: float) -> tuple[float, "Envelope"]:
        """The area between two values of x, and that stretch as an envelope of its own."""
        area, length = float(self.response(0.0, stop, start).real), stop - start
        if not self.radians or not area:
            return area, ENVELOPES["square"]
        coefficients = self.coefficients * np.exp(1j * self.frequencies * start) * length / area
        return area, Envelope(coefficients, self.frequencies * length, self.radians * length)


def _of_unit_area(coefficients: ArrayLike, frequencies: ArrayLike, radians: float) -> Envelope:
    raw = Envelope(np.asarray(coefficients, complex), np.asarray(frequencies, float), radians)
    return Envelope(raw.coefficients / raw.area(1.0), raw.frequencies, radians)


def _gaussian() -> Envelope:
    """exp(-8 (x - 1/2)²) - exp(-2). The Fourier series repeats too far off to be seen."""
    period = 2.7
    frequencies = math.tau / period * np.arange(-15, 16)
    coefficients = math.sqrt(math.pi / 8) / period * np.exp(-(frequencies**2) / 32)
    coefficients[15] -= math.exp(-2)
    return _of_unit_area(coefficients * np.exp(-0.5j * frequencies), frequencies, 10.0)


ENVELOPES: dict[Shape, Envelope] = {
    "square": Envelope(np.ones(1, dtype=complex), np.zeros(1), 0.0),
    "cosine": _of_unit_area([-0.5, 1, -0.5], [-math.tau, 0, math.tau], math.tau),
    "gaussian": _gaussian(),
}
