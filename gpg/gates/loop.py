"""Ideal excursions of the mode, in units of chi."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from gpg.arrays import Complex, Real
from gpg.spin.operators import projections


@dataclass(frozen=True)
class Loop:
    """D(kicks[0]), couple angles[0], D(kicks[1]), and so on to the last kick.

    Coupling by θ is exp(-iθ Jz a†a), and a negative angle is a reverse.
    """

    kicks: tuple[complex, ...]
    angles: tuple[float, ...]

    def trace(self, m: Real) -> tuple[Complex, Real]:
        """From vacuum: the amplitudes after each kick (axes kick, m), and each m's final phase."""
        turns = np.exp(1j * np.cumsum((0.0, *self.angles))[:, None] * m)
        kicks = np.array(self.kicks)[:, None] * turns
        path = np.cumsum(kicks, axis=0)
        return path * turns.conj(), (kicks * path.conj()).imag.sum(axis=0)

    def peak(self, qubits: int) -> float:
        """The largest photon number of any weight."""
        return float(np.abs(self.trace(projections(qubits + 1))[0]).max() ** 2)

    @property
    def slope(self) -> float:
        """The phase's derivative by m, at m = 0."""
        legs = zip(self.angles, accumulate(self.kicks), strict=False)
        return -sum(angle * abs(amplitude) ** 2 for angle, amplitude in legs)

    def scaled(self, factor: complex) -> "Loop":
        return Loop(tuple(kick * factor for kick in self.kicks), self.angles)

    def reversed(self) -> "Loop":
        """The loop that treats m as this one treats -m."""
        return Loop(self.kicks, tuple(-angle for angle in self.angles))

    def mirrored(self) -> "Loop":
        """The complex conjugate: reversed coupling, and the same x for each m."""
        return Loop(tuple(kick.conjugate() for kick in self.kicks), self.reversed().angles)


def gpg_loop(angle: float, alpha: complex, beta: complex, centre: complex = 0) -> Loop:
    """The geometric phase gate exp(2i|αβ| sin(θm + arg β - arg α)), with θ the angle.

    With a closing reverse the gate is the same from any state of the mode, so it can be played
    from `centre` instead of vacuum. From -(α + β)/2 it encloses more area for its photons.
    """
    if not centre:
        return Loop((alpha, beta, -alpha, -beta), (angle, -angle, angle))
    return Loop((centre + alpha, beta, -alpha, -beta, -centre), (angle, -angle, angle, -angle))
