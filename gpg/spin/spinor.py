"""Exact products of global rotations."""

import cmath
import math
from typing import NamedTuple


class Spinor(NamedTuple):
    """The rotation that is [[a, b], [-b*, a*]] on one qubit."""

    a: complex = 1
    b: complex = 0

    def rz(self, angle: float) -> "Spinor":
        """This rotation, then exp(-i angle Jz)."""
        factor = cmath.rect(1, angle / 2)
        return Spinor(self.a * factor, self.b * factor)

    def rotated(self, angle: float, phase: float = 0.0) -> "Spinor":
        """This rotation, then one about the equatorial axis at `phase`."""
        a, b = math.cos(angle / 2), -1j * cmath.rect(math.sin(angle / 2), phase)
        return Spinor(a * self.a - b * self.b.conjugate(), a * self.b + b * self.a.conjugate())

    def split(self) -> tuple[float, float, float]:
        """(z, angle, phase) such that this is Spinor().rotated(angle, phase).rz(z)."""
        half = cmath.phase(self.a) if abs(self.a) > 1e-12 else 0.0
        angle = 2 * math.atan2(abs(self.b), abs(self.a))
        phase = math.remainder(cmath.phase(self.b) + math.pi / 2 - half, math.tau)
        return math.remainder(2 * half, math.tau), angle, phase
