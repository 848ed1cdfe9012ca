"""Levenberg-Marquardt descent of a circuit towards its goals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Real
from gpg.gates.circuit import (
    ANGLE,
    AREA,
    BIAS,
    CENTRING,
    TILT,
    TURN,
    layer_matrices,
    rotation_basis,
    twist,
)
from gpg.gates.goals import Goal
from gpg.gates.photon_cap import best_centring, brightness
from gpg.progress import advance, stage
from gpg.spin.operators import projections

FREE = [ANGLE, BIAS, TURN, TILT]
_NUDGE = 1e-6


class Expansion(NamedTuple):
    """A cost's gradient (axes row, free column), and its Hessian as 2JJᵀ + diag(curvature)."""

    gradient: Real
    jacobian: Real
    curvature: Real


# Gives a table's cost, and a function to call if the derivatives are wanted too.
Objective: TypeAlias = Callable[[Real], tuple[float, Callable[[], Expansion]]]


@dataclass(frozen=True)
class Price:
    """A layer costs time·|θ|^power + loss·area·|θ|³: spin noise, and the branches' spread squared.

    The true power is 1. A higher one has fewer minima, and leads towards the better of them.
    """

    time: float = 1.0
    loss: float = 0.0
    power: float = 1.0

    def __call__(self, table: Real) -> float:
        angle = np.abs(table[:, ANGLE])
        return float(np.sum(self.time * angle**self.power + self.loss * table[:, AREA] * angle**3))

    def slope(self, table: Real, area_slopes: Real) -> tuple[Real, Real]:
        """The gradient, and each row's derivative by |θ| at fixed area."""
        angle = table[:, ANGLE]
        pull = self.time * self.power * np.abs(angle) ** (self.power - 1)
        pull += 3 * self.loss * table[:, AREA] * angle**2
        slope = np.zeros((len(table), len(FREE)))
        slope[:, :2] = (self.loss * area_slopes * np.abs(angle) ** 3).T
        slope[:, 0] += np.sign(angle) * pull
        return slope, pull


class Fit:
    """Fits tables whose GPGs are all as large as `photons` allows.

    A table's first and last rows are bare rotations. `tick` is called before each step, and may
    raise to end a descent.
    """

    def __init__(
        self,
        goals: Sequence[Goal],
        qubits: int,
        photons: float,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.goals, self.qubits, self.photons, self._tick = goals, qubits, photons, tick
        self._m = [projections(len(goal.source)) for goal in goals]
        self._bases = [rotation_basis(len(goal.source)) for goal in goals]
        self._jx = [(w * m) @ w.conj().T for w, m in zip(self._bases, self._m, strict=True)]
        # The angle whose twist moves a state as far as a rotation by one radian.
        self.unit = 1 / math.sqrt(photons * max(qubits, 2) / 2)

    def fill_areas(self, table: Real) -> Real:
        table[:, CENTRING] = best_centring(table[:, ANGLE], table[:, CENTRING], self.qubits)
        angle, bias, _, centring = table[1:-1, :TURN].T
        table[1:-1, AREA] = self.photons / brightness(angle, bias, centring, self.qubits)
        return table

    @stage("descent")
    def descend(self, table: Real, objective: Objective, steps: int, gain: float = 3e-4) -> Real:
        """Stops when several steps in a row each lower the cost by less than the share `gain`."""
        scale = np.tile([self.unit, 1.0, 1.0, 1.0], len(table))
        (cost, expand), damping, slow = objective(table), 1e-2, 0
        for _ in range(steps):
            self._tick()
            gradient, jacobian, curvature = expand()
            jacobian *= scale[:, None]
            hessian = 2 * jacobian @ jacobian.T
            diagonal = hessian.diagonal() + curvature.ravel() * scale**2
            while damping < 1e4:
                np.fill_diagonal(hessian, diagonal + damping)
                step = np.linalg.solve(hessian, gradient.ravel() * scale) * scale
                trial = table.copy()
                trial[:, FREE] -= step.reshape(-1, len(FREE))
                trial_cost, expand = objective(self.fill_areas(trial))
                if trial_cost < cost:
                    break
                damping *= 4
            else:
                break
            advance(of=steps)
            slow = slow + 1 if trial_cost > cost * (1 - gain) else 0
            table, cost, damping = trial, trial_cost, max(damping / 3, 1e-12)
            if slow == 4 or cost < 1e-20:
                break
        return table

    def priced(self, price: Price, weight: float) -> Objective:
        """The infidelity plus weight·price."""

        def objective(table: Real) -> tuple[float, Callable[[], Expansion]]:
            residual, products = self._forward(table)

            def expand() -> Expansion:
                area_slopes = self._area_slopes(table)
                jacobian = self._jacobian(table, products, area_slopes)
                slope, pull = price.slope(table, area_slopes)
                gradient = 2 * (jacobian @ residual).reshape(slope.shape) + weight * slope
                return Expansion(gradient, jacobian, self.curvature(table, weight * pull))

            return float(residual @ residual) + weight * price(table), expand

        return objective

    def jacobian(self, table: Real) -> Real:
        return self._jacobian(table, self._forward(table)[1], self._area_slopes(table))

    def curvature(self, table: Real, pull: float | Real) -> Real:
        """That which lets a cost pull·|θ| take an angle to zero in one step, but not past it."""
        curvature = np.zeros((len(table), len(FREE)))
        curvature[:, 0] = pull / (np.abs(table[:, ANGLE]) + 1e-6 * self.unit)
        return curvature

    def infidelity(self, table: Real) -> float:
        return float(np.sum(self._forward(table)[0] ** 2))

    def _forward(self, table: Real) -> tuple[Real, list[Complex]]:
        """The residual, and for each goal the product of the rows before each row and after all."""
        misses, products = [], []
        for goal, m, basis in zip(self.goals, self._m, self._bases, strict=True):
            rows = layer_matrices(table, m, basis)
            product = np.empty((len(rows) + 1, len(m), len(m)), dtype=complex)
            product[0] = np.eye(len(m))
            for index, row in enumerate(rows):
                np.dot(row, product[index], out=product[index + 1])
            products.append(product)
            misses.append(goal.miss(product[-1] @ goal.source))
        return np.concatenate(misses).view(float), products

    def _jacobian(self, table: Real, products: list[Complex], area_slopes: Real) -> Real:
        """Axes: free parameter, residual."""
        by_angle, by_bias = area_slopes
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
        return np.concatenate(blocks, axis=1).view(float)

    def _area_slopes(self, table: Real) -> Real:
        """d area/dθ and d area/d bias."""
        nudges = _NUDGE * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[:, :, None]
        angle, bias = table[:, ANGLE] + nudges[0], table[:, BIAS] + nudges[1]
        centring = best_centring(angle, table[:, CENTRING], self.qubits)
        logs = np.log(brightness(angle, bias, centring, self.qubits))
        return np.asarray(table[:, AREA] * (logs[1::2] - logs[::2]) / (2 * _NUDGE))
