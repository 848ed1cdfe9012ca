"""Displacements that take time, on a mode that decays and turns meanwhile."""

import cmath
import math

from gpg.errors import InputError

_RADIANS_A_PART = 0.5
_MOST_RADIANS = 50


def drive_parts(turn: float) -> int:
    """How many square drives follow this turn. One alone would swing out past the photon cap."""
    if abs(turn) > _MOST_RADIANS:
        raise InputError(
            f"device.detuning: turns the mode by {abs(turn):.3g} radians within one "
            f"device.displacement_time, and at most {_MOST_RADIANS} can be followed"
        )
    return max(1, math.ceil(abs(turn) / _RADIANS_A_PART))


def drive_gain(exponent: complex) -> complex:
    """What makes up for the factor exp(-exponent) that the mode gains during a square drive."""
    return exponent / (1 - cmath.exp(-exponent)) if abs(exponent) > 1e-9 else 1
