"""Lays out sums of (spin superoperator) ⊗ (L · R†) for the compiled loops."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.fock import coherent_reach
from gpg.engines.kernel.loops import Sandwiches
from gpg.engines.kernel.polynomials import Kind
from gpg.engines.kernel.space import Space
from gpg.spin.channels import Sparse


@dataclass(frozen=True)
class Family:
    """Spin superoperators, which are weighted by the functions of time from `first_weight` on.

    The weight 0 is the constant 1.
    Those `at_unit_rate` are scaled by `Terms.at_rate`, so that a sweep lays its terms out once.
    """

    spins: Sequence[Sparse]
    left: Kind = Kind.ONE
    right: Kind = Kind.ONE
    at_unit_rate: bool = False
    first_weight: int = 0


class Terms:
    """`moves_frames` is set where a branch's frame may differ before and after.

    The frames before then follow the frames after, in one list.
    """

    def __init__(self, space: Space, families: list[Family], moves_frames: bool = False) -> None:
        self._space, self._families, self._moves_frames = space, families, moves_frames
        branches = space.projections.shape[1]
        samples = max(family.first_weight + len(family.spins) for family in families)
        keys, sources, values, scaled = [], [], [], []
        for family in families:
            halves = [sparse.csr_array(matrix)[space.kept] for matrix in family.spins]
            pattern = sparse.coo_array(sum(abs(half) for half in halves))
            # Sampled rotations leave rounding where an element is zero.
            real = pattern.data > 1e-15 * pattern.data.max(initial=0)
            rows, columns = pattern.row[real].astype(np.int64), pattern.col[real].astype(np.int64)
            if not len(rows):
                continue
            codes = []
            for kind, side in ((family.left, space.ket), (family.right, space.bra)):
                target, source = side[space.kept[rows]], side[columns] + branches * moves_frames
                code = (kind * branches + target) * 2 * branches + source
                codes.append(np.where((kind == Kind.ONE) & (target == source), -1, code))
            keys.append(np.array([rows, *codes]))
            sources.append(space.slot[columns])
            sampled = np.array([half[rows, columns] for half in halves], dtype=complex)
            after = samples - family.first_weight - len(sampled)
            values.append(np.pad(sampled, ((family.first_weight, after), (0, 0))))
            scaled.append(np.full(len(rows), family.at_unit_rate))
        key = np.concatenate(keys, axis=1)
        order = np.lexsort(key[::-1])
        key, self._values = key[:, order], np.concatenate(values, axis=1)[:, order].copy()
        self._sources, self._scaled = np.concatenate(sources)[order], np.concatenate(scaled)[order]
        self._targets, self._unit, self._rate = key[0], self, 1.0
        used, operators = np.unique(np.append(key[1:], -1), return_inverse=True)
        key[1:] = operators[:-1].reshape(2, -1) - 1
        shape = (len(Kind), branches, 2 * branches)
        self.table = np.array(np.unravel_index(used[1:], shape), dtype=np.int64).T.copy()
        first = np.flatnonzero(np.append(True, np.diff(key).any(axis=0)))
        self._terms = np.append(
            np.array([*key[1:, first], first]).T, [[0, 0, len(order)]], 0
        ).copy()
        self._first_term = np.searchsorted(key[0, first], np.arange(len(space.kept) + 1))
        strengths = np.zeros((2, len(used)))
        for side in key[1:]:
            np.maximum.at(strengths, (1 * self._scaled, side + 1), np.abs(self._values).max(axis=0))
        between = self.table[:, 1] != self.table[:, 2]
        self._hops, self._strengths = self.table[between], strengths[:, 1:][:, between]

    def at_rate(self, rate: float) -> "Terms":
        terms = copy(self._unit)
        terms._values, terms._rate = terms._values * np.where(self._scaled, rate, 1), rate
        return terms

    @property
    def adjoint(self) -> "Terms":
        """To be used with the adjoints of the mode operators, and the frames exchanged."""
        return self._unit._unit_adjoint.at_rate(self._rate)

    @cached_property
    def _unit_adjoint(self) -> "Terms":
        families = [
            replace(family, spins=[matrix.conj().T for matrix in family.spins])
            for family in self._families
        ]
        return Terms(self._space, families, self._moves_frames)

    def sandwiches(self, weights: Real | None = None) -> Sandwiches:
        """`weights` has axes (moment, function of time)."""
        values = self._values if weights is None else weights @ self._values
        return Sandwiches(self._first_term, self._terms, self._sources, values)

    def fed_by(self, blocks: Index) -> Index:
        """The blocks that any of these feeds."""
        return np.unique(self._targets[np.isin(np.maximum(self._sources, ~self._sources), blocks)])

    def reach(self, amplitudes: Complex, branch_weights: Real, allowance: float) -> int:
        """The Fock level reached by what lands in one frame from the origin of another.

        `amplitudes` has axes (moment, frame).
        """
        _, target, source = self._hops.T
        distance = np.abs(amplitudes[:, target] - amplitudes[:, source]).max(axis=0)
        strength = np.maximum(self._strengths[0], self._rate * self._strengths[1])
        weights = strength * branch_weights[source % len(branch_weights)]
        return coherent_reach(distance**2, weights, allowance)
