"""Levenberg-Marquardt descent of a circuit towards its goals, on a device that is not quite known.

Errors of chi and of the drive's amplitude enter to first order in the state, which is the mean
infidelity over an ensemble of devices to second order in their offsets.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from gpg.arrays import Complex, Real
from gpg.gates.circuit import ANGLE, RX, RZ, Circuit, EchoedCircuit
from gpg.gates.goals import Goal
from gpg.gates.jacobian import backward, forward
from gpg.progress import advance, stage
from gpg.spin.operators import projections, spin_operators

# A step cannot move a parameter that has this curvature.
_HELD = 1e9


class Expansion(NamedTuple):
    """A cost, which a small step s changes as |residual + Jᵀs|² + gradient·s + s·curvature·s/2.

    `jacobian` computes J (axes parameter, residual). The last two have axes (row, free column).
    """

    cost: float
    residual: Real
    jacobian: Callable[[], Real]
    gradient: Real
    curvature: Real


Objective: TypeAlias = Callable[[Circuit], Expansion]


def _couplings(qubits: int, j: float, common: float, spread: float) -> dict[float, Real]:
    """By sector, the r.m.s. matrix elements of Σ δ_i z_i out of spin j, at each of its m.

    `common` is the deviation of the offset that all qubits share, and `spread` that of their own.
    """
    m, half = projections(round(2 * j) + 1), qubits / 2
    found = {j: m * math.hypot(common, spread * math.sqrt((half + 1) / (2 * j * (j + 1) or 1)))}
    if spread and j >= 1:
        found[j - 1] = spread * np.sqrt((j**2 - m**2) * (half + j + 1) / (2 * j * (2 * j + 1)))
    if spread and j < half:
        share = (half - j) / (2 * (j + 1) * (2 * j + 1))
        found[j + 1] = spread * np.sqrt(((j + 1) ** 2 - m**2) * share)
    return found if common or spread else {}


class _Stack:
    """One goal's state and its errors, laid out for `gpg.gates.jacobian`."""

    def __init__(self, goal: Goal, qubits: int, common: float, spread: float) -> None:
        size, columns = goal.source.shape
        j = (size - 1) / 2
        blocks = [(j, np.zeros(size)), *_couplings(qubits, j, common, spread).items()]
        m = np.concatenate([projections(round(2 * spin) + 1) for spin, _ in blocks])
        starts = np.cumsum([0, *(round(2 * spin) + 1 for spin, _ in blocks)])
        origins, inside = np.clip(m + j, 0, size - 1).astype(np.int64), np.abs(m) <= j
        owners = np.repeat(np.arange(len(blocks)), np.diff(starts))
        couplings = np.array([coupling for _, coupling in blocks])[owners, origins] * inside
        vectors = [np.linalg.eigh(spin_operators(d)[0].real)[1] for d in np.diff(starts)]
        bases = [
            np.concatenate([v.ravel() for v in vs]) for vs in ([v.T for v in vectors], vectors)
        ]
        weights = (m + qubits / 2).astype(np.int64)
        self.layout = weights, couplings, origins, starts, np.array(bases)
        self.source = np.zeros((len(m), columns), dtype=complex)
        self.source[:size] = goal.source / math.sqrt(columns)
        # An error is harmless as far as it lies along what is allowed.
        options = [
            goal.allowed[:, origins[rows]] * inside[rows, None] * (spin == j or goal.destructive)
            for (spin, _), rows in zip(blocks, map(slice, starts, starts[1:]), strict=True)
        ]
        allowed = block_diag(*(option.reshape(len(option), -1) for option in options))
        allowed = allowed.reshape(-1, len(m), columns).swapaxes(1, 2).reshape(len(allowed), -1)
        counts = np.count_nonzero(allowed, axis=1)
        self._kept = np.flatnonzero(~allowed[counts == 1].any(axis=0))
        self._allowed = allowed[counts > 1][:, self._kept]
        self.is_error = np.repeat(self._kept % len(m) >= size, 2)

    def miss(self, outputs: Complex) -> Real:
        """The part of the outputs that the goal forbids. Their last axis is (column, row)."""
        kept = outputs.take(self._kept, axis=-1)
        if len(self._allowed):
            kept -= (kept @ self._allowed.conj().T) @ self._allowed
        return kept.view(float)


class Fit:
    """Fits circuits whose loops are all as large as `photons` allows.

    `common` and `spread` are the fractional deviations of chi from shot to shot and among the
    qubits. An error of the drive's amplitude acts as one of chi, since both scale the twists.
    `tick` is called before each step, and may raise to end a descent.
    """

    def __init__(
        self,
        goals: Sequence[Goal],
        qubits: int,
        photons: float,
        kind: type[Circuit] = EchoedCircuit,
        common: float = 0.0,
        spread: float = 0.0,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.goals, self.qubits, self.photons, self.kind = goals, qubits, photons, kind
        self.free = [*range(kind.SHAPE_PARAMETERS), RZ, RX]
        # The angle whose twist moves a state as far as a rotation by one radian.
        self.unit = 1 / math.sqrt(photons * max(qubits, 2) / 2)
        self.is_robust = bool(common or spread)
        self._stacks = [_Stack(goal, qubits, common, spread) for goal in goals]
        self._is_error = np.concatenate([stack.is_error for stack in self._stacks])
        self._m, self._tick = projections(qubits + 1), tick
        self._held_rows = slice(0)

    def holding_rz(self, rows: slice) -> Self:
        """The same fit, whose descents leave the z rotations of these rows as they are."""
        fit = copy(self)
        fit._held_rows = rows
        return fit

    def at_cap(self, table: Real) -> Circuit:
        return self.kind(table).at_cap(self.photons, self.qubits)

    def seconds_a_step(self, layers: float) -> float:
        """Python's share and the matrix products, as scripts/search_settings.py times them."""
        sizes = (
            (len(s.source), len(g.source)) for s, g in zip(self._stacks, self.goals, strict=True)
        )
        return 1e-3 + 1e-9 * layers * sum(rows**2 * (dimension + 200) for rows, dimension in sizes)

    def residual(self, circuit: Circuit) -> tuple[Real, Callable[[], Real]]:
        """The goals' misses and first-order errors, and a function for their Jacobian."""
        phases, slopes, *derivatives = circuit.expansion(self.qubits)
        exponents = circuit.table.T[RZ:, :, None] * -self._m
        exponents[0] += phases
        factors = np.exp(1j * np.ascontiguousarray(exponents))
        passes = [forward(stack.source, factors, slopes, *stack.layout) for stack in self._stacks]
        pairs = list(zip(self._stacks, passes, strict=True))

        def jacobian() -> Real:
            by_phase, by_slope = derivatives
            blocks = (
                (stack, backward(history, factors, slopes, by_phase, by_slope, *stack.layout))
                for stack, (_, history) in pairs
            )
            return np.hstack([s.miss(block.reshape(-1, s.source.size)) for s, block in blocks])

        return np.concatenate([stack.miss(out.T.ravel()) for stack, (out, _) in pairs]), jacobian

    def errors(self, circuit: Circuit) -> tuple[float, float]:
        """The infidelity on the nominal device, and what the ensemble adds. Sums over the goals."""
        squares = self.residual(circuit)[0] ** 2
        return float(squares[~self._is_error].sum()), float(squares[self._is_error].sum())

    def penalised(self, penalty: float, robustness: float = 1.0, power: float = 1.0) -> Objective:
        """The infidelity, plus `robustness` times the ensemble's, plus penalty·Σ|θ/unit|^power.

        The duration has the power 1. A higher one has fewer minima, and leads to the better ones.
        """
        scales = np.where(self._is_error, math.sqrt(robustness), 1.0)

        def objective(circuit: Circuit) -> Expansion:
            residual, jacobian = self.residual(circuit)
            residual, angles = residual * scales, circuit.table[:, ANGLE]
            penalties = penalty * np.abs(angles / self.unit) ** power
            gradient, curvature = np.zeros((2, len(angles), len(self.free)))
            # This curvature lets the penalty take an angle to zero in one step, but not past it.
            curvature[:, 0] = power * penalties / (angles**2 + 1e-12 * self.unit**2)
            gradient[:, 0] = curvature[:, 0] * angles
            curvature[self._held_rows, RZ] = _HELD
            cost = float(residual @ residual + penalties.sum())
            return Expansion(cost, residual, lambda: jacobian() * scales, gradient, curvature)

        return objective

    @stage("descent")
    def descend(
        self, circuit: Circuit, objective: Objective, steps: int, gain: float = 3e-4
    ) -> Circuit:
        """Stops when several steps in a row each lower the cost by less than the share `gain`.

        The minima lie in curved valleys, so each step gets a second-order correction: a step
        against the part of the new residual that the Jacobian did not predict.
        """
        metric = np.ones((len(circuit.table), len(self.free)))
        metric[:, 0] = self.unit**-2
        here, damping, slow = objective(circuit), 1e-2, 0

        def moved(step: Real) -> tuple[Circuit, Expansion]:
            table = circuit.table.copy()
            table[:, self.free] += step.reshape(metric.shape)
            return (trial := self.at_cap(table)), objective(trial)

        for _ in range(steps):
            self._tick()
            jacobian = here.jacobian()
            while damping < 1e4:
                solve = _solver(jacobian, (here.curvature + damping * metric).ravel())
                trial, there = moved(step := solve(here.residual, here.gradient.ravel()))
                unforeseen = there.residual - here.residual - step @ jacobian
                if unforeseen @ unforeseen > 0.1 * (here.cost - there.cost):
                    corrected = moved(step + solve(unforeseen, 0 * step))
                    trial, there = min((trial, there), corrected, key=lambda pair: pair[1].cost)
                if there.cost < here.cost:
                    break
                damping *= 4
            else:
                break
            advance(of=steps)
            slow = slow + 1 if there.cost > here.cost * (1 - gain) else 0
            circuit, here, damping = trial, there, max(damping / 3, 1e-12)
            if slow == 3 or here.cost < 1e-20:
                break
        return circuit


def _solver(jacobian: Real, curvature: Real) -> Callable[[Real, Real], Real]:
    """A function from residual and gradient to the step, by the smaller normal equation."""
    scale = np.sqrt(2 / curvature)
    scaled, few_parameters = jacobian * scale[:, None], len(jacobian) < len(jacobian.T)
    gram = dsyrk(1.0, scaled.T, trans=few_parameters)
    gram.flat[:: len(gram) + 1] += 1
    factor = dpotrf(gram, overwrite_a=True, clean=False)[0]

    def solve(residual: Real, gradient: Real) -> Real:
        pull = gradient * scale / 2
        if few_parameters:
            return np.asarray(-scale * dpotrs(factor, scaled @ residual + pull)[0])
        return np.asarray(-scale * (pull + scaled @ dpotrs(factor, residual - pull @ scaled)[0]))

    return solve
