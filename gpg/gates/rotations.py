"""The composite pulses that make global rotations robust."""

import math
from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpg.model.envelopes import ENVELOPES, quadrature
from gpg.model.pulses import Shape
from gpg.model.segments import Rotation
from gpg.spin.spinor import Spinor

Composite: TypeAlias = Literal["none", "corpse", "bb1", "knill"]
FLIPS: tuple[Composite, ...] = get_args(Composite)
_SLICES = 16


def composite_rotation(kind: Composite, angle: float, phase: float, shape: Shape) -> list[Rotation]:
    """Pulses whose product is this rotation. "corpse" and "knill" are for flips only."""
    if kind == "bb1":
        axis = math.acos(-angle / (4 * math.pi))
        parts = [(math.pi, axis), (math.tau, 3 * axis), (math.pi, axis), (angle, 0.0)]
    elif kind == "knill":
        parts = [(math.pi, math.radians(degrees - 150)) for degrees in (30, 0, 90, 0, 30)]
    elif kind == "corpse":
        outer = _corpse_angle(shape)
        parts = [(outer, 0.0), (math.pi + 2 * outer, math.pi), (outer, 0.0)]
    else:
        parts = [(angle, 0.0)]
    return [Rotation(size, math.remainder(phase + axis, math.tau)) for size, axis in parts]


@lru_cache(maxsize=4096)
def flip_error(kind: Composite, shape: Shape, detuning: float, angle_error: float) -> float:
    """One qubit's infidelity. The detuning is over the mean Rabi frequency, the error a share."""
    areas = np.diff(ENVELOPES[shape].area(np.linspace(0, 1, _SLICES + 1))) * (1 + angle_error)
    flip = Spinor()
    for angle, phase in composite_rotation(kind, math.pi, 0.0, shape):
        half = detuning * angle / _SLICES / 2
        for area in areas.tolist():
            flip = flip.rz(half).rotated(angle * area, phase).rz(half)
    return abs(flip.a) ** 2 + flip.b.real**2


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
