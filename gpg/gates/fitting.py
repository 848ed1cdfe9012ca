"""Levenberg-Marquardt descent of a circuit towards its goals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpg.arrays import Complex, Real
from gpg.gates.circuit import ANGLE, AREA, BIAS, CENTRING, TILT, TURN, rotation_basis, twist
from gpg.gates.goals import Goal
from gpg.gates.photon_cap import brightness
from gpg.spin.operators import projections

_FREE = [ANGLE, BIAS, TURN, TILT]
_NUDGE = 1e-6


@dataclass(frozen=True)
class Price:
    """A layer costs time·|θ| + loss·area·|θ|³: spin noise, and the branches' spread squared."""

    time: float = 1.0
    loss: float = 0.0

    def __call__(self, table: Real) -> float:
        angle = np.abs(table[:, ANGLE])
        return float(np.sum(self.time * angle + self.loss * table[:, AREA] * angle**3))


class Fit:
    """Fits tables whose GPGs are all as large as `photons` allows.

    A table's first and last rows are bare rotations.
    """

    def __init__(self, goals: Sequence[Goal], qubits: int, photons: float) -> None:
        self.goals, self.qubits, self.photons = goals, qubits, photons
        self._m = [projections(len(goal.source)) for goal in goals]
        self._bases = [rotation_basis(len(goal.source)) for goal in goals]
        self._jx = [(w * m) @ w.conj().T for w, m in zip(self._bases, self._m, strict=True)]
        # The angle whose twist moves a state as far as a rotation by one radian.
        self.unit = 1 / math.sqrt(photons * max(qubits, 2) / 2)

    def fill_areas(self, table: Real) -> Real:
        angle, bias, _, centring = table[1:-1, :TURN].T
        table[1:-1, AREA] = self.photons / brightness(angle, bias, centring, self.qubits)
        return table

    def descend(self, table: Real, price: Price, weight: float, steps: int) -> Real:
        """Lowers infidelity + weight·price."""
        scale = np.tile([self.unit, 1.0, 1.0, 1.0], (len(table), 1))
        residual, products = self._forward(table)
        cost, damping, slow = residual @ residual + weight * price(table), 1e-2, 0
        for _ in range(steps):
            jacobian, slope, curvature = self._linearise(table, products, price)
            jacobian *= scale.reshape(-1, 1)
            gradient = jacobian @ residual + weight / 2 * (slope * scale).ravel()
            hessian = jacobian @ jacobian.T
            diagonal = hessian.diagonal() + weight / 2 * (curvature * scale**2).ravel()
            while damping < 1e4:
                np.fill_diagonal(hessian, diagonal + damping)
                trial = table.copy()
                trial[:, _FREE] -= np.linalg.solve(hessian, gradient).reshape(-1, 4) * scale
                trial_residual, trial_products = self._forward(self.fill_areas(trial))
                trial_cost = trial_residual @ trial_residual + weight * price(trial)
                if trial_cost < cost:
                    break
                damping *= 4
            else:
                break
            slow = slow + 1 if trial_cost > cost * (1 - 3e-4) else 0
            table, residual, products, cost = trial, trial_residual, trial_products, trial_cost
            damping = max(damping / 3, 1e-12)
            if slow == 4 or cost < 1e-20:
                break
        return table

    def infidelity(self, table: Real) -> float:
        return float(np.sum(self._forward(table)[0] ** 2))

    def _forward(self, table: Real) -> tuple[Real, list[Complex]]:
        """The residual, and for each goal the product of the rows before each row and after all."""
        angle, bias, area, _, turn, tilt = table.T[:, :, None]
        misses, products = [], []
        for goal, m, basis in zip(self.goals, self._m, self._bases, strict=True):
            rows = (basis * np.exp(-1j * tilt * m)[:, None, :]) @ basis.conj().T
            rows *= np.exp(1j * (area * twist(angle, bias, m) - turn * m))[:, None, :]
            product = np.empty((len(rows) + 1, len(m), len(m)), dtype=complex)
            product[0] = np.eye(len(m))
            for index, row in enumerate(rows):
                np.dot(row, product[index], out=product[index + 1])
            products.append(product)
            misses.append(goal.miss(product[-1] @ goal.source))
        return np.concatenate(misses).view(float), products

    def _linearise(
        self, table: Real, products: list[Complex], price: Price
    ) -> tuple[Real, Real, Real]:
        """The residual's Jacobian (axes parameter, residual), the price's slope and curvature."""
        by_angle, by_bias = self._area_slopes(table)
        angle, bias, area = table.T[:CENTRING, :, None]
        blocks = []
        for goal, m, jx, product in zip(self.goals, self._m, self._jx, products, strict=True):
            shape, rising = twist(angle, bias, m), np.cos(angle * m + bias) - np.cos(bias)
            phases = np.empty((len(table), 3, len(m)))
            phases[:, 0] = by_angle[:, None] * shape + 2 * area * m * rising
            phases[:, 1] = by_bias[:, None] * shape + 2 * area * (rising + angle * m * np.sin(bias))
            phases[:, 2] = -m
            states, back = product @ goal.source, product.conj().transpose(0, 2, 1)
            changes = np.empty((len(table), 4, *goal.source.shape), dtype=complex)
            changes[:, :3] = back[:-1, None] @ (phases[..., None] * states[:-1, None])
            changes[:, 3] = -back[1:] @ (jx @ states[1:])
            blocks.append(goal.miss(1j * product[-1] @ changes).reshape(4 * len(table), -1))
        angle, area = table[:, ANGLE], table[:, AREA]
        size = np.abs(angle)
        slope, curvature = np.zeros((2, len(table), 4))
        pull = price.time + 3 * price.loss * area * angle**2
        slope[:, 0] = np.sign(angle) * pull + price.loss * by_angle * size**3
        slope[:, 1] = price.loss * by_bias * size**3
        # This curvature lets a step take an angle to zero, but not past it.
        curvature[:, 0] = pull / (size + 1e-6 * self.unit)
        return np.concatenate(blocks, axis=1).view(float), slope, curvature

    def _area_slopes(self, table: Real) -> tuple[Real, Real]:
        """d area/dθ and d area/d bias."""
        nudges = _NUDGE * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[:, :, None]
        angle, bias = table[:, ANGLE] + nudges[0], table[:, BIAS] + nudges[1]
        logs = np.log(brightness(angle, bias, table[:, CENTRING], self.qubits))
        by_angle, by_bias = table[:, AREA] * (logs[1::2] - logs[::2]) / (2 * _NUDGE)
        return by_angle, by_bias
