"""Linear maps on a register's elements, each with its adjoint."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import groupby
from typing import Protocol, cast

import numpy as np

from gpg.arrays import Complex, Index
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.model.envelopes import Envelope
from gpg.spin.channels import Sparse, column_norm

# A Taylor series over this norm loses no digits.
_SERIES_STEP = 2.0
_MOST_TERMS = 40
ALWAYS_DENSE = 120
_DENSE_AT_MOST = 2000
_WORTH_FUSING, _FUSED_SIZE = 20_000, 20


class SpinMap(Protocol):
    """A linear map on arrays with axes (operator, element), and its adjoint."""

    def apply(self, states: Complex, adjoint: bool) -> Complex: ...


def apply_maps(
    maps: Sequence[SpinMap], states: Complex, axis: int = -1, adjoint: bool = False
) -> Complex:
    """Plays the maps along one axis, or carries observables back through them."""
    if not maps:
        return states
    moved = states.swapaxes(axis, -1)
    flat = moved.reshape(-1, moved.shape[-1])
    for on_groups, run in groupby(
        reversed(maps) if adjoint else maps, lambda spin_map: isinstance(spin_map, OnGroup)
    ):
        if on_groups and flat.size > _WORTH_FUSING:
            flat = _apply_fused(cast(Iterable[OnGroup], run), flat, adjoint)
        else:
            flat = reduce(lambda state, spin_map: spin_map.apply(state, adjoint), run, flat)
    return flat.reshape(*moved.shape[:-1], -1).swapaxes(axis, -1)


def on_each_register(
    maps: Sequence[Sequence[SpinMap]], states: Complex, adjoint: bool = False
) -> Complex:
    """The last two axes are the data's elements and the ancilla's."""
    return apply_maps(maps[1], apply_maps(maps[0], states, -2, adjoint), -1, adjoint)


@dataclass(frozen=True)
class Diagonal:
    factors: Complex

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        return states * (self.factors.conj() if adjoint else self.factors)


@dataclass(frozen=True)
class Permutation:
    """One that is its own inverse."""

    order: Index

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        return states.take(self.order, axis=1)


@dataclass(frozen=True)
class Matrix:
    matrix: Sparse

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        return np.asarray(((self.matrix.conj().T if adjoint else self.matrix) @ states.T).T)


@dataclass(frozen=True)
class OnGroup:
    """A map on the middle factor, when the elements are a product of three."""

    inner: SpinMap
    before: int
    after: int

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        factored = states.reshape(len(states), self.before, -1, self.after)
        return apply_maps([self.inner], factored, 2, adjoint).reshape(len(states), -1)


def _apply_fused(maps: Iterable[OnGroup], states: Complex, adjoint: bool) -> Complex:
    """Multiplies the small groups' matrices first, and so passes over the states less often."""
    waiting: dict[int, Complex] = {}

    def flush() -> Complex:
        blocks: list[tuple[int, Complex]] = []
        for before, matrix in sorted(waiting.items(), key=lambda item: -item[0]):
            adjacent = blocks and blocks[-1][0] == before * len(matrix)
            if adjacent and len(matrix) * len(blocks[-1][1]) <= _FUSED_SIZE:
                matrix = np.asarray(np.kron(matrix, blocks.pop()[1]), dtype=complex)
            blocks.append((before, matrix))
        waiting.clear()
        result = states
        for before, matrix in blocks:
            split = result.reshape(len(states) * before, len(matrix), -1)
            result = split[..., 0] @ matrix if split.shape[2] == 1 else matrix.T @ split
        return result.reshape(states.shape)

    for on_group in maps:
        size = states.shape[1] // (on_group.before * on_group.after)
        # A `Matrix` may change the number of qubits.
        if 1 < size <= _FUSED_SIZE and not isinstance(on_group.inner, Matrix):
            so_far = waiting.get(on_group.before, np.eye(size, dtype=complex))
            waiting[on_group.before] = on_group.inner.apply(so_far, adjoint)
        else:
            states = on_group.apply(flush(), adjoint)
    return flush()


class Generator:
    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix.tocsr()
        self.adjoint = matrix.conj().T.tocsr()
        self.norm = column_norm(matrix)


def _series_steps(norm: float) -> int:
    if norm > _SERIES_STEP * MOST_STEPS:
        raise too_many_steps(None)
    return max(1, math.ceil(norm / _SERIES_STEP))


@dataclass(frozen=True)
class _Series:
    """exp(time · generator), by a Taylor series."""

    generator: Generator
    time: float

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        matrix = self.generator.adjoint if adjoint else self.generator.matrix
        reach = self.generator.norm * self.time
        steps = _series_steps(reach)
        total = np.array(states.T, dtype=complex, order="C")
        for _ in range(steps):
            term, order, next_size = total, 1, reach / steps
            while next_size > 1e-16:
                term = matrix @ term
                term *= self.time / steps / order
                total += term
                order += 1
                next_size *= reach / steps / order
        return total.T


@lru_cache(maxsize=64)
def _dense_exponential(generator: Generator, time: float) -> SpinMap:
    from scipy.linalg import expm

    return Matrix(expm(time * generator.matrix.toarray()))


@dataclass(frozen=True)
class _Exponential:
    """A series for a few operators, and one dense matrix where that is less work."""

    generator: Generator
    time: float

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        size, reach = states.shape[1], self.generator.norm * self.time
        stiff = reach > (_SERIES_STEP if size <= ALWAYS_DENSE else size)
        if size <= _DENSE_AT_MOST and (stiff or size <= min(ALWAYS_DENSE, len(states) / 4)):
            return _dense_exponential(self.generator, self.time).apply(states, adjoint)
        return _Series(self.generator, self.time).apply(states, adjoint)


def exponential(generator: Generator, time: float) -> SpinMap:
    return _Exponential(generator, time)


@dataclass(frozen=True)
class _ShapedSeries:
    """Solves dy/dx = (steady + f(x)·driven) y from 0 to 1, by Taylor series of y and f."""

    steady: Generator
    driven: Generator
    envelope: Envelope

    @cached_property
    def _matrix(self) -> Complex:
        return self._solved(np.eye(self.steady.matrix.shape[0], dtype=complex), adjoint=False)

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        if states.shape[1] > min(ALWAYS_DENSE, 16 * len(states)):
            return self._solved(states, adjoint)
        return states @ (self._matrix.conj().T if adjoint else self._matrix)

    def _solved(self, states: Complex, adjoint: bool) -> Complex:
        steady, driven = (g.adjoint if adjoint else g.matrix for g in (self.steady, self.driven))
        envelope = self.envelope
        steps = _series_steps(self.steady.norm + self.driven.norm + envelope.radians)
        # The adjoint meets the envelope backwards.
        exponents = 1j * envelope.frequencies * (-1 if adjoint else 1) / steps
        coefficients = envelope.coefficients * np.exp(1j * envelope.frequencies * adjoint)
        ratios = exponents / np.arange(1, _MOST_TERMS)[:, None]
        powers = np.cumprod(np.vstack([np.ones_like(exponents), ratios]), axis=0)
        terms = np.empty((_MOST_TERMS + 1, *states.T.shape), dtype=complex)
        terms[0] = states.T
        for step in range(steps):
            taylor = (powers @ (coefficients * np.exp(exponents * step))).real
            floor, small = 1e-17 * np.abs(terms[0]).max(), 0
            for order in range(_MOST_TERMS):
                convolved = np.tensordot(taylor[order::-1], terms[: order + 1], 1)
                terms[order + 1] = (
                    (steady @ terms[order] + driven @ convolved) / steps / (order + 1)
                )
                # The envelope and its slope may both vanish, and so may the first terms.
                small = small + 1 if np.abs(terms[order + 1]).max() <= floor else 0
                if small == 3:
                    break
            terms[0] = terms[: order + 2].sum(axis=0)
        return np.asarray(terms[0].T.copy())


def time_ordered_exponential(steady: Sparse, driven: Sparse, envelope: Envelope) -> SpinMap:
    if not envelope.radians:
        return exponential(Generator(steady + driven), 1.0)
    return _ShapedSeries(Generator(steady), Generator(driven), envelope)
