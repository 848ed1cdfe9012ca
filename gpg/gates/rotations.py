"""The composite pulses that make global rotations robust."""

import math
from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpg.arrays import Real
from gpg.model.envelopes import ENVELOPES, quadrature
from gpg.model.pulses import Shape
from gpg.model.segments import Rotation
from gpg.spin.spinor import Spinor

NamedComposite: TypeAlias = Literal["none", "corpse", "bb1", "knill"]
# By its name, or as the axes of successive π pulses.
Composite: TypeAlias = NamedComposite | tuple[float, ...]
FLIPS: tuple[NamedComposite, ...] = get_args(NamedComposite)
_KNILL = tuple(math.radians(degrees - 150) for degrees in (30, 0, 90, 0, 30))
_SLICES = 16


def composite_rotation(kind: Composite, angle: float, phase: float, shape: Shape) -> list[Rotation]:
    """Pulses whose product is this rotation. All but "none" and "bb1" are for flips only."""
    if kind == "bb1":
        axis = math.acos(-angle / (4 * math.pi))
        parts = [(math.pi, axis), (math.tau, 3 * axis), (math.pi, axis), (angle, 0.0)]
    elif kind == "knill" or isinstance(kind, tuple):
        parts = [(math.pi, axis) for axis in (kind if isinstance(kind, tuple) else _KNILL)]
    elif kind == "corpse":
        outer = _corpse_angle(shape)
        parts = [(outer, 0.0), (math.pi + 2 * outer, math.pi), (outer, 0.0)]
    else:
        parts = [(angle, 0.0)]
    return [Rotation(size, math.remainder(phase + axis, math.tau)) for size, axis in parts]


def _product(pulses: list[Rotation], shape: Shape, detuning: float, angle_error: float) -> Spinor:
    """The pulses' product. `detuning` is over the mean Rabi rate; `angle_error` is relative."""
    areas = np.diff(ENVELOPES[shape].area(np.linspace(0, 1, _SLICES + 1))) * (1 + angle_error)
    product = Spinor()
    for angle, phase in pulses:
        half = detuning * angle / _SLICES / 2
        for area in areas.tolist():
            product = product.rz(half).rotated(angle * area, phase).rz(half)
    return product


@lru_cache(maxsize=4096)
def flip_error(kind: Composite, shape: Shape, detuning: float, angle_error: float) -> float:
    """One qubit's infidelity after a composite π pulse with this detuning and angle error."""
    flip = _product(composite_rotation(kind, math.pi, 0.0, shape), shape, detuning, angle_error)
    return abs(flip.a) ** 2 + flip.b.real**2


@lru_cache(maxsize=1024)
def detuned_flip(
    shape: Shape, detuning: float, width: float, angle_error: float, qubits: int
) -> tuple[float, Composite]:
    """Knill's flip with its axes fitted to a detuning of this mean and standard deviation.

    First comes its infidelity on a register at its poles, whose qubits' z errors add coherently.
    """
    from scipy.optimize import least_squares

    nodes, chances = np.polynomial.hermite_e.hermegauss(5)
    pulses = [
        _product([Rotation(math.pi, 0.0)], shape, detuning + width * node, error)
        for error in (angle_error, -angle_error)
        for node in nodes.tolist()
    ]
    (pi_a, pi_b), scales = np.array(pulses).T, np.sqrt(np.tile(chances / chances.sum() / 2, 2))

    def residuals(axes: Real) -> Real:
        a, b = pi_a * 0 + 1, pi_b * 0
        for turned in np.outer(np.exp(1j * axes), pi_b):
            a, b = pi_a * a - turned * b.conj(), pi_a * b + turned * a.conj()
        errors = math.sqrt(qubits) * scales * np.array([a.real, a.imag, math.sqrt(qubits) * b.real])
        # The pull towards Knill's axes settles those that the errors leave free.
        return np.append(errors, 1e-4 * (axes - _KNILL))

    fit = least_squares(residuals, _KNILL, xtol=1e-12, ftol=1e-12, gtol=1e-14)
    return 2 * float(fit.cost), tuple(fit.x.tolist())


@lru_cache
def _corpse_angle(shape: Shape) -> float:
    """The a of the flip a, -(π + 2a), a over which exp(i·angle so far) averages to zero.

    It is 60° for square pulses. Shaped ones linger at their ends, and need less.
    """
    from scipy.optimize import brentq

    x, weights = quadrature(32)
    offsets = ENVELOPES[shape].area(x) - 0.5

    def integral(angle: float) -> float:
        return angle * float(weights @ np.cos(angle * offsets))

    def total(outer: float) -> float:
        return integral(math.pi + 2 * outer) - 2 * integral(outer) * math.sin(outer / 2)

    return float(brentq(total, 0, 1.2, xtol=1e-14))
