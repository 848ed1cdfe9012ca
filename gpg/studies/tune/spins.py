"""The surrogate's register, and a noisy circuit on it with its adjoint.

Operators have axes (operator, sector, weight, weight), padded with zeros. States and effects are
Hermitian, and an effect's mean is Re Σ conj(effect)·state.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.gates.circuit import ANGLE, BIAS, TILT, TURN, rotation_basis
from gpg.spin.channels import (
    LOWERING,
    SPIN_Z,
    collective_dissipator,
    column_norm,
    insertion,
    local_dissipator,
)
from gpg.spin.operators import projections
from gpg.spin.sectors import sectors_of
from gpg.studies.tune.mode import Model, layer_logs

# It takes several errors to reach a lower sector, and the surrogate counts that as a failure.
_SECTORS = 4
Resize: TypeAlias = Callable[[Real], Real]


def mean(effects: Complex, states: Complex) -> float:
    return float(np.vdot(effects, states).real)


def _padding(qubits: int) -> sparse.csr_array:
    """From the engines' flat vectors to the padded layout."""
    sectors, size = sectors_of(qubits), qubits + 1
    kept = np.flatnonzero(sectors.sector < _SECTORS)
    places = ((sectors.sector * size + sectors.ket) * size + sectors.bra)[kept]
    shape = min(_SECTORS, len(sectors.dimensions)) * size**2, sectors.size
    return sparse.csr_array((np.ones(len(kept)), (places, kept)), shape=shape)


def padded_insertion(qubits: int, state: Complex) -> sparse.csr_array:
    return _padding(qubits + 1) @ insertion(qubits, state) @ _padding(qubits).T


class Spins:
    def __init__(self, qubits: int, model: Model) -> None:
        self.model, self.m = model, projections(qubits + 1)
        self.gaps = self.m[:, None] - self.m
        dimensions = sectors_of(qubits).dimensions[:_SECTORS]
        self.shape = len(dimensions), qubits + 1, qubits + 1
        self._basis = sum(self.embed(rotation_basis(size)[None])[0] for size in dimensions)
        self.jx = self._in_x_basis(self.m)
        self.identity = self._in_x_basis(np.ones_like(self.m))
        noise = model.noise
        # The register is flipped for much of the time, so it relaxes both ways.
        generator = (
            2 * noise.dephasing * local_dissipator(qubits, SPIN_Z)
            + 2 * noise.collective_dephasing * collective_dissipator(qubits, SPIN_Z)
            + noise.relaxation / 2 * local_dissipator(qubits, LOWERING)
            + noise.relaxation / 2 * local_dissipator(qubits, LOWERING.T)
        )
        padding = _padding(qubits)
        self._generator = sparse.csr_array(padding @ generator @ padding.T)
        self._adjoint = sparse.csr_array(self._generator.conj().T)
        self._rate = column_norm(self._generator)

    def embed(self, blocks: Complex) -> Complex:
        """Operators that lie in the sector of their dimension."""
        size = blocks.shape[-1]
        sector = (len(self.m) - size) // 2
        operators = np.zeros((len(blocks), *self.shape), dtype=complex)
        operators[:, sector, sector : sector + size, sector : sector + size] = blocks
        return operators

    def apply(self, matrix: sparse.csr_array, operators: Complex) -> Complex:
        """A superoperator whose result lies on this register."""
        flat = matrix @ operators.reshape(len(operators), -1).T
        return np.asarray(flat.T.reshape(len(operators), *self.shape))

    def decay_rate(self, states: Complex) -> Complex:
        return self.apply(self._generator, states)

    def decay(self, operators: Complex, time: float, adjoint: bool = False) -> Complex:
        matrix = self._adjoint if adjoint else self._generator
        pieces = math.ceil(self._rate * time / 2)
        for _ in range(pieces):
            term, bound, order = operators, self._rate * time / pieces, 1
            while bound > 1e-9:
                term = self.apply(matrix, term) * (time / pieces / order)
                operators, order = operators + term, order + 1
                bound *= self._rate * time / pieces / order
        return operators

    def turning(self, angle: float | Real) -> Complex:
        """The factor of exp(-i angle Jz)."""
        return np.asarray(np.exp(-1j * np.multiply.outer(angle, self.gaps)))

    def tilting(self, angles: Real) -> Complex:
        """exp(-i angle Jx), with axes (angle, sector, weight, weight)."""
        return self._in_x_basis(np.exp(-1j * angles[:, None, None, None] * self.m))

    def _in_x_basis(self, diagonal: Real | Complex) -> Complex:
        return np.asarray((self._basis * diagonal) @ np.conj(self._basis).swapaxes(-1, -2))


@lru_cache(maxsize=32)
def spins_of(qubits: int, model: Model) -> Spins:
    return Spins(qubits, model)


class NoisyCircuit:
    """Each row is a GPG with its z rotation, the spin noise of the row's time, and the tilt."""

    def __init__(self, spins: Spins, table: Real) -> None:
        self.spins, self._table = spins, table
        self._times = spins.model.layer_times(table)
        self.duration = float(self._times.sum())
        self._logs = layer_logs(spins.model, table, spins.m)
        self._factors = np.exp(self._logs) * spins.turning(table[:, TURN])
        self._tilts = spins.tilting(table[:, TILT])
        self._untilts = np.ascontiguousarray(self._tilts.conj().swapaxes(-1, -2))
        self._states: list[Complex] = []
        self._effects: list[Complex] = []

    def forward(self, states: Complex) -> Complex:
        self._states = []
        for row, time in enumerate(self._times.tolist()):
            self._states.append(self.spins.decay(states * self._factors[row], time))
            states = self._tilts[row] @ self._states[-1] @ self._untilts[row]
        return states

    def backward(self, effects: Complex) -> Complex:
        self._effects = []
        for row, time in reversed(list(enumerate(self._times.tolist()))):
            self._effects.append(self._untilts[row] @ effects @ self._tilts[row])
            effects = self.spins.decay(self._effects[-1], time, adjoint=True)
            effects = effects * self._factors[row].conj()
        return effects

    def gradient(self, resize: Resize, waiting: float) -> Real:
        """After a pass each way: the mean's derivative by each row's θ, bias, turn and tilt.

        `resize` fills in the areas that the cap allows, and `waiting` is the mean's derivative by
        the time that another register waits.
        """
        spins, model, nudge = self.spins, self.spins.model, 1e-7
        states, effects = np.array(self._states), np.array(self._effects[::-1]).conj()
        by_element = (effects * states).sum(axis=(1, 2))
        rates = spins.decay_rate(states.reshape(-1, *spins.shape)).reshape(states.shape)
        by_time = (effects * rates).real.sum(axis=(1, 2, 3, 4)) + waiting

        def nudged(column: int) -> Real:
            return resize(self._table + nudge * (np.arange(self._table.shape[1]) == column))

        gradient = np.empty((len(states), 4))
        for column in (ANGLE, BIAS):
            table = nudged(column)
            change = by_element * (layer_logs(model, table, spins.m) - self._logs)
            longer = model.layer_times(table) - self._times
            gradient[:, column] = (change.real.sum(axis=(1, 2)) + by_time * longer) / nudge
        gradient[:, 2] = (by_element.imag * spins.gaps).sum(axis=(1, 2))
        gradient[:, 3] = 2 * (effects * (spins.jx @ states)).imag.sum(axis=(1, 2, 3, 4))
        if model.device.rotation_time:
            gradient[:, 3] += by_time * (model.layer_times(nudged(TILT)) - self._times) / nudge
        return gradient
