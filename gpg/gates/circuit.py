"""A gate on one register, as layers of a loop, a z rotation and an x rotation."""

import cmath
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Complex, Real
from gpg.gates.loop import Loop, echoed_brightness, echoed_loop, gpg_loop
from gpg.spin.operators import projections, rotation

# Every circuit's table begins with the loop's angle, and ends with the two rotations'.
ANGLE, RZ, RX = 0, -2, -1
_NUDGE = 1e-6


class PhaseExpansion(NamedTuple):
    """Each layer's phase and its slope by m (axes layer, m), and their derivatives.

    The derivatives have axes (layer, shape parameter, m), and keep each loop at the photon cap.
    """

    phases: Real
    slopes: Real
    phase_derivatives: Real
    slope_derivatives: Real


@dataclass(frozen=True, eq=False)
class Circuit(ABC):
    """Row by row: a loop, exp(-i rz Jz) and exp(-i rx Jx). A row without photons has no loop.

    The first `SHAPE_PARAMETERS` columns shape the loop, and the next holds its photon number.
    """

    table: Real
    COLUMNS: ClassVar[tuple[str, ...]]
    STORED_COLUMNS: ClassVar[tuple[str, ...]]
    SHAPE_PARAMETERS: ClassVar[int]

    @abstractmethod
    def phases(self, m: Real) -> Real:
        """The phase that each layer's loop gives each m. Axes: layer, m."""

    @staticmethod
    def loop(row: list[float], qubits: int) -> Loop:
        """A loop of legs that gives the row's phases, once its light shift is undone."""
        return echoed_loop(row[0], row[1], qubits=qubits)

    @abstractmethod
    def at_cap(self, photons: float, qubits: int) -> Self:
        """The circuit with each loop made as large as `photons` allows."""

    @abstractmethod
    def expansion(self, qubits: int) -> PhaseExpansion: ...

    @classmethod
    def of_angles(cls, angles: Real, rng: np.random.Generator, like: "Circuit | None") -> Self:
        """Loops of these angles and no size yet, `like` a circuit's, between random rotations."""
        table = np.zeros((len(angles) + 2, len(cls.COLUMNS)))
        table[1:-1, ANGLE] = angles
        table[:, RZ] = rng.uniform(-math.pi, math.pi, len(table))
        table[:, RX] = np.arccos(rng.uniform(-1, 1, len(table)))
        return cls(table)

    def restyled(self, rng: np.random.Generator) -> Self:
        """A circuit for a new start to be `like`, with its discrete choices drawn anew."""
        return self

    @property
    def photons(self) -> Real:
        return self.table[:, self.SHAPE_PARAMETERS]

    @property
    def gpg_count(self) -> int:
        return int(np.count_nonzero(self.photons))

    def apply(self, states: Complex) -> Complex:
        """The ideal image of columns of amplitudes in one sector j."""
        m, basis = projections(len(states)), rotation(len(states), math.pi / 2, math.pi / 2)
        diagonals = np.exp(1j * (self.phases(m) - np.outer(self.table[:, RZ], m)))[..., None]
        about_x, back = np.exp(-1j * np.outer(self.table[:, RX], m))[..., None], basis.conj().T
        for diagonal, eigenvalues in zip(diagonals, about_x, strict=True):
            states = basis @ (eigenvalues * (back @ (diagonal * states)))
        return states

    def inverse(self) -> Self:
        table = np.zeros((len(self.table) + 1, len(self.COLUMNS)))
        table[1:, :RX] = self.table[::-1, :RX]
        table[:-1, RX] = self.table[::-1, RX]
        table[:, [*range(self.SHAPE_PARAMETERS), RZ, RX]] *= -1
        return type(self)(table)

    @abstractmethod
    def peak(self, qubits: int) -> float:
        """The largest photon number that the table asks of any weight."""

    @property
    def stored_rows(self) -> Real:
        """The table as a config holds it, with the `STORED_COLUMNS`."""
        return self.table

    @classmethod
    def of_stored_rows(cls, rows: Real) -> Self:
        return cls(rows)


class EchoedCircuit(Circuit):
    """Each loop is an `echoed_loop`."""

    COLUMNS = STORED_COLUMNS = ("angle", "photons", "rz", "rx")
    SHAPE_PARAMETERS = 1

    def phases(self, m: Real) -> Real:
        angle, photons = self.table.T[:2, :, None]
        return np.asarray(8 * np.sign(angle) * photons * np.sin(angle * m / 2) ** 2)

    def at_cap(self, photons: float, qubits: int) -> Self:
        table = self.table.copy()
        table[1:-1, 1] = photons / echoed_brightness(table[1:-1, ANGLE], qubits)[0]
        return type(self)(table)

    def expansion(self, qubits: int) -> PhaseExpansion:
        (angle, photons), m = self.table.T[:2, :, None], projections(qubits + 1)
        brightness, growth = echoed_brightness(angle, qubits)
        size, dimming = np.abs(angle), growth / brightness
        sine, versine = np.sin(size * m), 2 * np.sin(size * m / 2) ** 2
        by_angle = 4 * photons * (m * sine - dimming * versine)
        slope_by_angle = 4 * photons * ((1 - dimming * size) * sine + size * m * (1 - versine))
        phases, slopes = 4 * np.sign(angle) * photons * versine, 4 * photons * angle * sine
        return PhaseExpansion(phases, slopes, by_angle[:, None], slope_by_angle[:, None])

    def peak(self, qubits: int) -> float:
        return float(np.max(self.photons * echoed_brightness(self.table[:, ANGLE], qubits)[0]))


class SmoothCircuit(Circuit):
    """Each loop is the exact twist exp(-iκ Jz²), whose pulses are fitted to the device later.

    A loop's time grows as the root of its twist. So the search varies the angle θ of an echoed
    loop of `PHOTONS` photons with that twist, κ = -2·PHOTONS·θ|θ|, on any device.
    """

    COLUMNS, STORED_COLUMNS = ("angle", "photons", "rz", "rx"), ("twist", "rz", "rx")
    SHAPE_PARAMETERS = 1
    PHOTONS = 100.0

    @staticmethod
    def twist(angle: ArrayLike, photons: ArrayLike) -> Real:
        return np.asarray(-2 * np.multiply(photons, angle) * np.abs(angle))

    def phases(self, m: Real) -> Real:
        return -np.outer(self.twist(*self.table.T[:2]), m**2)

    def at_cap(self, photons: float, qubits: int) -> Self:
        table = self.table.copy()
        table[1:-1, 1] = self.PHOTONS
        return type(self)(table)

    def expansion(self, qubits: int) -> PhaseExpansion:
        (angle, photons), m = self.table.T[:2, :, None], projections(qubits + 1)
        by_angle, twist = (4 * photons * np.abs(angle))[:, None], self.twist(angle, photons)
        return PhaseExpansion(-twist * m**2, -2 * twist * m, by_angle * m**2, 2 * by_angle * m)

    def peak(self, qubits: int) -> float:
        return 0.0

    @property
    def stored_rows(self) -> Real:
        return np.column_stack([self.twist(*self.table.T[:2]) + 0.0, self.table[:, RZ:]])

    @classmethod
    def of_stored_rows(cls, rows: Real) -> Self:
        twists = rows[:, 0]
        angles = -np.sign(twists) * np.sqrt(np.abs(twists) / (2 * cls.PHOTONS))
        return cls(np.column_stack([angles, cls.PHOTONS * (twists != 0), rows[:, 1:]]))


class PlainCircuit(Circuit):
    """Each loop is a `gpg_loop` with |α|² = |β|² = area and arg β - arg α = bias.

    It starts at vacuum for centring 0, and runs about vacuum for 1. A little more than 1 makes
    room for the two legs on which the branches have spread.
    """

    COLUMNS = STORED_COLUMNS = ("angle", "bias", "area", "centring", "rz", "rx")
    SHAPE_PARAMETERS = 2

    @classmethod
    def of_angles(cls, angles: Real, rng: np.random.Generator, like: "Circuit | None") -> Self:
        circuit = super().of_angles(angles, rng, like)
        circuit.table[1:-1, 3] = centred = like is not None and like.table[:, 3].any()
        # Near the bias at which a loop twists most for its photons.
        circuit.table[1:-1, 1] = rng.choice([-1, 1], len(angles)) * (
            math.pi / 2 if centred else 2.2
        )
        return circuit

    def restyled(self, rng: np.random.Generator) -> Self:
        # A loop about vacuum has one more leg, but encloses more area for its photons.
        return type(self)(np.full_like(self.table, rng.random() < 0.85))

    def phases(self, m: Real) -> Real:
        """The phases without the light shift, whose ten radians would swamp their derivatives."""
        angle, bias, area = self.table.T[:3, :, None]
        bent = np.sin(angle * m + bias) - np.sin(bias) - angle * m * np.cos(bias)
        return np.asarray(2 * area * bent)

    @staticmethod
    def loop(row: list[float], qubits: int) -> Loop:
        angle, bias, area, centring = row[:4]
        alpha, beta = math.sqrt(area), cmath.rect(math.sqrt(area), bias)
        return gpg_loop(angle, alpha, beta, -(min(centring, 1) * alpha + centring * beta) / 2)

    def peak(self, qubits: int) -> float:
        return max(self.loop(row, qubits).peak(qubits) for row in self.table.tolist())

    def at_cap(self, photons: float, qubits: int) -> Self:
        table = self.table.copy()
        table[:, 3], brightness = self._brightness(table[:, ANGLE], table[:, 1], qubits)
        table[1:-1, 2] = photons / brightness[1:-1]
        return type(self)(table)

    def expansion(self, qubits: int) -> PhaseExpansion:
        m, nudges = projections(qubits + 1), _NUDGE * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
        nudged = self.table.T[:2, None] + nudges[:, :, None]
        logs = np.log(self._brightness(nudged[0], nudged[1], qubits)[1])
        dimming = (logs[::2] - logs[1::2]).T[:, :, None] / (2 * _NUDGE)
        (angle, bias, area), phases = self.table.T[:3, :, None], self.phases(m)
        rising = np.cos(angle * m + bias) - np.cos(bias)
        by_shape = np.stack([m * rising, rising + angle * m * np.sin(bias)], axis=1)
        derivatives = 2 * area[:, None] * by_shape - dimming * phases[:, None]
        # No fit makes up for errors of the light shift, so the slopes are not worth having.
        return PhaseExpansion(phases, 0 * phases, derivatives, 0 * derivatives)

    def _brightness(self, angle: Real, bias: Real, qubits: int) -> tuple[Real, Real]:
        """The centring that makes all four legs as bright, and a bound on photons over area.

        The bound rounds off the maximum over the legs, because the best layers lie on that corner.
        """
        centred, beta = self.table[:, 3] != 0, np.exp(1j * bias)
        centring = centred * (1 + np.tanh(np.abs(angle) * qubits / 2))
        centre = -(centred + centring * beta) / 2
        turned = beta[..., None] * np.exp(1j * angle[..., None] * projections(qubits + 1))
        corners = centre[..., None] + turned
        # From vacuum, the first and third legs are the same constraint.
        legs = [np.abs(centre + 1) * centred, np.abs(centre)]
        legs += [np.abs(corners + 1).max(axis=-1), np.abs(corners).max(axis=-1)]
        power = np.where(centred, 64, 16)
        return centring, np.sum(np.array(legs) ** (2 * power), axis=0) ** (1 / power)
