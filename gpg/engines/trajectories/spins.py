"""Channels on the spins as Kraus operators between sectors of total spin.

A permutation-invariant channel takes a vector in one sector to a few vectors in its neighbours.
So a trajectory needs one amplitude for each weight, however many of its qubits have jumped.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.polynomials import coefficients, no_jump_polynomial
from gpg.engines.spins.storage import Storage, Storages, joint_branches
from gpg.engines.spins.superoperators import superoperators
from gpg.engines.trajectories.rows import Rows
from gpg.model.device import Offsets
from gpg.model.segments import Segment
from gpg.model.terms import NOMINAL, ONE, Equation, Term
from gpg.spin.channels import Sparse

# An eigenvalue below this share of the largest is rounding.
_RANK = 1e-13


class Kraus(NamedTuple):
    """A matrix on a register's branches, from the sector `before` to the sector `after`."""

    before: int
    after: int
    matrix: Complex


def components(matrix: Complex) -> Complex:
    """Rows v with Σ v v† equal to this positive matrix, the largest first."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _RANK * values[-1]
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T[::-1])


def kraus_operators(channel: Sparse, before: Storage, after: Storage) -> Iterator[Kraus]:
    """Yields the channel's Kraus operators from its Choi matrix, for each pair of sectors."""
    entries = sparse.coo_array(channel)
    entries.eliminate_zeros()
    rows, columns, count = entries.row, entries.col, len(before.m)
    left = after.ket[rows] * count + before.ket[columns]
    right = after.bra[rows] * count + before.bra[columns]
    sectors = np.column_stack([before.sector[columns], after.sector[rows]])
    for pair in np.unique(sectors, axis=0):
        inside = (sectors == pair).all(axis=1)
        support, places = np.unique([left[inside], right[inside]], return_inverse=True)
        choi = np.zeros((len(support),) * 2, dtype=complex)
        np.add.at(choi, tuple(places.reshape(2, -1)), entries.data[inside])
        for vector in components(choi):
            matrix = np.zeros(len(after.m) * count, dtype=complex)
            matrix[support] = vector
            yield Kraus(int(pair[0]), int(pair[1]), matrix.reshape(-1, count))


class _Jump(NamedTuple):
    """One Kraus operator of a term. Each branch is reached from its source, or from none (-1)."""

    term: int
    register: int
    group: int
    before: int
    after: int
    sources: Index
    amplitudes: Complex


def _jumps(place: int, term: Term, storages: Storages) -> Iterator[_Jump]:
    grid = np.arange(len(storages[0].m) * len(storages[1].m)).reshape(len(storages[0].m), -1)
    if term.spins is None:
        yield _Jump(place, -1, -1, -1, -1, grid.ravel(), np.ones(grid.size, dtype=complex))
        return
    for register, storage in enumerate(storages):
        filled = [index for index, members in enumerate(storage.groups) if members.qubits]
        groups = filled if term.spins.over == "each" else [-1]
        for group in groups if storage.qubits else ():
            channel = superoperators(
                term, storage, None if group < 0 else group, np.eye(2, dtype=complex)
            )
            for before, after, matrix in kraus_operators(channel.sandwich, storage, storage):
                sources = np.abs(matrix).argmax(axis=1)
                amplitudes = matrix[np.arange(len(matrix)), sources]
                joint = np.broadcast_to(
                    np.expand_dims(amplitudes, 1 - register), grid.shape
                ).ravel()
                origins = np.where(joint != 0, grid.take(sources, register).ravel(), -1)
                yield _Jump(place, register, group, before, after, origins, joint)


class QubitGroup(NamedTuple):
    """Alike qubits of one register. Raising their weight moves the branch by the `stride`."""

    qubits: int
    offsets: Offsets
    register: int
    has_sectors: bool
    stride: int


class NoJumpGenerator(NamedTuple):
    """-iH - ½ΣL†L without the drives, and each Kraus operator's rate.

    `local` has the terms that act on one qubit or on none, as each branch's factors on 1, n and
    n (n - 1). `joint` has those that join qubits, with axes (the data's sector, the ancilla's,
    branch). If no jump is collective, its first two axes have the length 1.
    """

    rates: Real
    local: Complex
    joint: Complex

    def joint_in(self, sectors: Index) -> Complex:
        """Returns `joint` for rows in these sectors. Axes: row or 1, branch."""
        if self.joint.shape[:2] == (1, 1):
            return np.asarray(self.joint[0])
        return np.asarray(self.joint[sectors[:, 0], sectors[:, 1]])


class Spins:
    """Both registers' branches, and every Kraus operator of these jumps on them, at unit rate.

    Each array's first axis is the operator. `strengths` has |amplitude|² by the branch before.
    """

    def __init__(self, storages: Storages, terms: tuple[Term, ...]) -> None:
        self.storages, self.terms, self.branches = storages, terms, joint_branches(storages)
        self.count = count = self.branches.m.shape[1]
        jumps = [op for place, term in enumerate(terms) for op in _jumps(place, term, storages)]
        table = np.array([jump[:5] for jump in jumps], dtype=np.int64).reshape(-1, 5).T
        self.term, self.register, self.group, self.before, self.after = table
        self.sources = np.array([jump.sources for jump in jumps], dtype=np.int64).reshape(-1, count)
        self.amplitudes = np.array([jump.amplitudes for jump in jumps], complex).reshape(-1, count)
        self.strengths = np.zeros((len(jumps), count))
        places = np.arange(len(jumps))[:, None], self.sources
        np.add.at(self.strengths, places, np.abs(self.amplitudes) ** 2)
        self.on_mode = np.array([terms[jump.term].mode != ONE for jump in jumps], dtype=bool)
        # Each term's P on the mode, and its P†P. The last of each is the identity.
        self.polynomials = coefficients(*(term.mode for term in terms), ONE)
        self.squares = coefficients(*map(no_jump_polynomial, terms), ONE)
        sizes = [group.qubits + 1 for storage in storages for group in storage.groups]
        groups = [(r, i, group) for r in (0, 1) for i, group in enumerate(storages[r].groups)]
        self.groups = [
            QubitGroup(*group, register, index == 0, math.prod(sizes[place + 1 :]))
            for place, (register, index, group) in enumerate(groups)
        ]

    @lru_cache(maxsize=256)  # noqa: B019
    def diagonal(self, equation: Equation, coupling: tuple[float, float]) -> NoJumpGenerator:
        branches, rates = self.branches, self._rates(equation, coupling)
        frequencies, kerr = branches.frequencies(Segment(0.0, coupling=coupling), equation)
        energies = branches.precession(equation), frequencies, (kerr + 0 * frequencies) / 2
        is_collective = (self.register >= 0) & (self.group < 0)
        # One qubit's L†L is the same in every sector, and the highest has every branch.
        strengths = self.strengths.T * (rates * ~is_collective * (self.before <= 0))
        decay = strengths @ np.einsum("opp->op", self.squares[self.term])
        joint, collective = -1j * branches.interaction(equation)[None, None], rates * is_collective
        if collective.any():
            shape = [storage.groups[0].qubits // 2 + 1 for storage in self.storages]
            acting = self.apply_to(np.indices(shape).reshape(2, -1).T) * collective
            joint = joint - (acting @ self.strengths).reshape(*shape, -1) / 2
        local = -1j * np.column_stack(energies) - decay / 2
        return NoJumpGenerator(rates, local, np.asarray(joint, complex))

    def _rates(self, equation: Equation, coupling: tuple[float, float]) -> Real:
        """Computes each operator's rate, which is 0 if its term is not in the equation."""
        rates = np.zeros(len(self.term))
        for index, (place, register, group) in enumerate(
            zip(self.term, self.register, self.group, strict=True)
        ):
            if (term := self.terms[place]) in equation.terms:
                offsets = NOMINAL if group < 0 else self.storages[register].groups[group].offsets
                rates[index] = equation.rate(term, offsets) * term.coupling_factor(
                    coupling[register]
                )
        return rates

    def apply_to(self, sectors: Index) -> Real:
        """1 where an operator acts on a row in these sectors. Axes: row, operator."""
        return np.asarray((self.before < 0) | (sectors[:, self.register] == self.before), float)

    def moved(self, rows: Rows, operators: Index) -> Rows:
        """Moves the rows to their branches and sectors after a jump, without its amplitudes."""
        jumps = rows.jumps + (self.term[operators, None] == np.arange(rows.jumps.shape[1]))
        changed = (self.register[operators, None] == [0, 1]) & (self.after[operators, None] >= 0)
        sectors = np.where(changed, self.after[operators, None], rows.sectors)
        vectors = rows.vectors.gathered(self.sources[operators])
        return replace(rows, vectors=vectors, sectors=sectors, jumps=jumps)


spins_of = lru_cache(maxsize=64)(Spins)
