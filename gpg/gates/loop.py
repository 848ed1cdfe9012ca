"""Ideal excursions of the mode, in units of chi."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Complex, Real
from gpg.errors import InputError
from gpg.spin.operators import projections

# The share of the photon cap that loops are designed for. The rest absorbs rounding and the small
# corrections that a real device needs.
HEADROOM = 0.998


def too_few_photons(max_photons: float, purpose: str) -> InputError:
    return InputError(f"device.max_photons: {max_photons:g} is too few for {purpose}")


@dataclass(frozen=True)
class Loop:
    """D(kicks[0]), exp(-i angles[0] Jz a†a), D(kicks[1]), and so on to the last displacement.

    Each coupling is a leg, and a leg with a negative angle is played with the register flipped.
    `partner_signs`, if given, are the signs with which the other register shares each leg.
    """

    kicks: tuple[complex, ...]
    angles: tuple[float, ...]
    partner_signs: tuple[int, ...] = ()

    @classmethod
    def of_legs(
        cls, carriers: Sequence[complex], angles: Sequence[float], partner_signs: Sequence[int] = ()
    ) -> "Loop":
        """From each leg's carrier: the amplitude of the branch m = 0, which ends at vacuum."""
        kicks = (after - before for before, after in pairwise((0, *carriers, 0)))
        return cls(tuple(kicks), tuple(angles), tuple(partner_signs))

    def trace(self, m: ArrayLike, partner_m: ArrayLike = 0.0) -> tuple[Complex, Real]:
        """From vacuum: the amplitudes after each displacement (axis 0), and the final phases."""
        legs = np.array((0.0, *self.angles))
        partner = np.abs(legs) * (0, *self.partner_signs) if self.partner_signs else 0 * legs
        m, partner_m = np.broadcast_arrays(m, partner_m)
        angles = np.multiply.outer(legs.cumsum(), m) + np.multiply.outer(
            partner.cumsum(), partner_m
        )
        turns = np.exp(1j * angles)
        kicks = (turns.T * self.kicks).T
        path = np.cumsum(kicks, axis=0)
        return path * turns.conj(), (kicks * path.conj()).imag.sum(axis=0)

    def peak(self, qubits: int) -> float:
        """The largest photon number of any weight."""
        return float(np.abs(self.trace(projections(qubits + 1))[0]).max() ** 2)

    @property
    def light_shift(self) -> float:
        """The z angle that the carriers give the register: minus the phase's slope at m = 0."""
        legs = zip(self.angles, accumulate(self.kicks), strict=False)
        return sum(angle * abs(carrier) ** 2 for angle, carrier in legs)

    def scaled(self, factor: complex) -> "Loop":
        return replace(self, kicks=tuple(kick * factor for kick in self.kicks))

    def stretched(self, factor: float) -> "Loop":
        """Longer and dimmer. Without a light shift, the phases are the same to second order."""
        return replace(self.scaled(1 / factor), angles=tuple(x * factor for x in self.angles))

    def reversed(self) -> "Loop":
        """The loop that treats m as this one treats -m."""
        return replace(self, angles=tuple(-angle for angle in self.angles))

    def mirrored(self) -> "Loop":
        """The complex conjugate: reversed coupling, and the same x for each m."""
        return replace(self.reversed(), kicks=tuple(kick.conjugate() for kick in self.kicks))

    def with_partner_echo(self, flips: int = 1, together: bool = False) -> "Loop":
        """The other register is flipped within each leg, so that it has no effect at all.

        If flips take time, it must also be flipped `together` with this one between the legs.
        """
        parts = 2 * flips
        kicks = [x for kick in self.kicks for x in (kick, *[0] * (parts - 1))][: 1 - parts]
        angles = [angle / parts for angle in self.angles for _ in range(parts)]
        signs = [(1, -1, -1, 1)[index % 4] for index in range(len(angles))]
        if together:
            signs = [x if angle >= 0 else -x for x, angle in zip(signs, angles, strict=True)]
        return Loop(tuple(kicks), tuple(angles), tuple(signs))


def gpg_loop(angle: float, alpha: complex, beta: complex, centre: complex = 0) -> Loop:
    """The geometric phase gate exp(2i|αβ| sin(θm + arg β - arg α)), with θ the angle.

    With a closing reverse the gate is the same from any state of the mode, so it can be played
    from `centre` instead of vacuum. From -(α + β)/2 it encloses more area for its photons.
    """
    if not centre:
        return Loop((alpha, beta, -alpha, -beta), (angle, -angle, angle))
    return Loop((centre + alpha, beta, -alpha, -beta, -centre), (angle, -angle, angle, -angle))


def echoed_loop(angle: float, photons: float, partner_echo: bool = False, qubits: int = 0) -> Loop:
    """The twist exp(±4i·photons·(1 - cos θm)), with the sign of the angle θ.

    It is even in m, so it has no light shift, and it closes from any state of the mode. So
    it is played from the one that makes its legs least bright for a register of `qubits`. With
    `partner_echo` it has eight legs of half the length, between which an idle register is flipped
    too. That agrees with the four legs, and spares the idle register, to second order in θ.
    """
    turn, angle = -1j if angle > 0 else 1j, abs(angle)
    carriers = [math.sqrt(photons) * turn**leg for leg in range(4)]
    if not partner_echo:
        centre = (carriers[0] + carriers[3]) * (float(_carrier_offset(angle * qubits / 2)) - 1) / 2
        return Loop.of_legs([centre + carrier for carrier in carriers], (angle, -angle) * 2)
    halves = [sign * carrier.conjugate() for carrier in carriers for sign in (1, -1)]
    # The busy register is flipped after every leg. Otherwise it would turn the mode for as long
    # as the idle one's flip takes, which bends the twist.
    angles = (angle / 2, -angle / 2) * 4
    return Loop.of_legs(halves, angles, (1, 1, -1, -1) * 2)


def _carrier_offset(x: ArrayLike) -> Real:
    """The u of `echoed_brightness` at which all legs are as bright, or else the inner two least."""
    x = np.minimum(x, math.pi / 3)
    return np.asarray(np.minimum((1 + np.sin(x)) / np.cos(x), 2 * np.cos(x)))


def echoed_brightness(angle: ArrayLike, qubits: int) -> tuple[Real, Real]:
    """An echoed loop's peak photon number over its `photons`, and the derivative by |θ|.

    Its carriers are offset by (u - 1)/2 times the sum of the first and the last. The outer legs
    then have (1 + u²)/2, and the inner ones 2(1 + sin x - u cos x) more, where x = |θ| qubits/2 at
    the poles. Up to x = π/6 the best u makes that 1/(1 - sin x) for all four.
    """
    x = np.minimum(np.abs(angle) * qubits / 2, 3 * math.pi / 4)
    u, sine, cosine = _carrier_offset(x), np.sin(x), np.cos(x)
    brightness = (1 + u**2) / 2 + 2 * (1 + sine - u * cosine)
    slope = np.where(x < math.pi / 6, brightness**2 * cosine, 2 * (cosine + u * sine))
    return brightness, slope * qubits / 2
