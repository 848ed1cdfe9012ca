"""A gate on one register, as layers of GPG, z rotation and x rotation."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from gpg.arrays import Complex, Real
from gpg.gates.loop import Loop, gpg_loop
from gpg.spin.operators import projections, rotation

# The columns of a circuit's table: the GPG's θ, arg β - arg α, |α|² = |β|² and its centring (see
# `loop_centre`), then the z and x angles.
ANGLE, BIAS, AREA, CENTRING, TURN, TILT = range(6)
COLUMNS = 6


def twist(angle: Real, bias: Real, m: Real) -> Real:
    """A GPG's phase over its area, less the parts that are constant and linear in m.

    The linear part is a z rotation of some ten radians. Leaving it to the sequencer keeps it from
    swamping the derivatives of the rest.
    """
    return np.asarray(2 * (np.sin(angle * m + bias) - np.sin(bias) - angle * m * np.cos(bias)))


def loop_centre(alpha: Complex, beta: Complex, centring: Real) -> Complex:
    """Where a GPG starts: at vacuum for centring 0, and about vacuum for 1.

    A little more than 1 makes room for the two legs on which the branches have spread.
    """
    return np.asarray(-(np.minimum(centring, 1) * alpha + centring * beta) / 2)


def layer_loop(angle: float, bias: float, area: float, centring: float) -> Loop:
    alpha = math.sqrt(area)
    beta = cmath.rect(alpha, bias)
    centre = loop_centre(*map(np.asarray, (alpha, beta, centring))) if centring else 0
    return gpg_loop(angle, alpha, beta, complex(centre))


def rotation_basis(dimension: int) -> Complex:
    """W such that exp(-ixJx) = W exp(-ixJz) W†."""
    return rotation(dimension, math.pi / 2, math.pi / 2)


def layer_matrices(table: Real, m: Real, basis: Complex) -> Complex:
    """Each row's ideal unitary in one sector j, given its m and its `rotation_basis`."""
    angle, bias, area, _, turn, tilt = table.T[:, :, None]
    layers: Complex = (basis * np.exp(-1j * tilt * m)[:, None, :]) @ basis.conj().T
    layers *= np.exp(1j * (area * twist(angle, bias, m) - turn * m))[:, None, :]
    return layers


@dataclass(frozen=True, eq=False)
class Circuit:
    """Row by row: exp(i·area·twist), exp(-i·turn·Jz), exp(-i·tilt·Jx). Area 0 means no GPG."""

    table: Real

    @property
    def gpg_count(self) -> int:
        return int(np.count_nonzero(self.table[:, AREA]))

    def apply(self, states: Complex) -> Complex:
        """The ideal image of columns of amplitudes in one sector j."""
        m, basis = projections(len(states)), rotation_basis(len(states))
        for layer in layer_matrices(self.table, m, basis):
            states = layer @ states
        return states

    def inverse(self) -> "Circuit":
        table = np.zeros((len(self.table) + 1, COLUMNS))
        table[1:, :TILT] = self.table[::-1, :TILT]
        table[:-1, TILT] = self.table[::-1, TILT]
        table[:, [ANGLE, BIAS, TURN, TILT]] *= -1
        return Circuit(table)

    def peak(self, qubits: int) -> float:
        """The largest photon number of any weight."""
        return max(layer_loop(*row[:TURN]).peak(qubits) for row in self.table.tolist())
