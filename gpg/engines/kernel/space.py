"""Which blocks there are, and how they are packed for the compiled loops."""

import math
import operator
from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import Storages, joint_branches
from gpg.engines.spin_maps import Shares, unit_generator
from gpg.engines.storage import on_axis
from gpg.spin.channels import Sparse

_DENSE_BLOCKS = 2000


class Space:
    """Spin elements, each with a ket branch, a bra branch and a block of the mode.

    The state is Hermitian, so only the `kept` half is stored, and `slot` finds any element in it
    (~q is the adjoint of block q). Errors are summed over each `group` in quadrature, and over
    the groups plainly. `relaxation` holds each register's jumps between weights, at unit rate.
    """

    def __init__(
        self,
        storages: Storages,
        branches: tuple[Index, Index],
        mirror: Index,
        group: Index,
        relaxation: list[Sparse],
    ) -> None:
        self.storages, self.relaxation = storages, relaxation
        self.ket, self.bra = branches
        self.projections = joint_branches(storages).m
        self.kept = np.flatnonzero(self.ket >= self.bra)
        self.slot = np.empty(len(mirror), dtype=np.int64)
        self.slot[mirror[self.kept]] = ~np.arange(len(self.kept))
        self.slot[self.kept] = np.arange(len(self.kept))
        self.diagonal = (self.ket == self.bra)[self.kept].astype(float)
        entries = 2 - self.diagonal, (group[self.kept], np.arange(len(self.kept)))
        groups = sparse.csr_array(entries)
        self._groups = groups.toarray() if len(self.kept) <= _DENSE_BLOCKS else groups

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of elements of each register."""
        return tuple(storage.size for storage in self.storages)

    @cached_property
    def feeding(self) -> Sparse:
        """How fast relaxation, at unit rate, moves each kept block into the others."""
        rates = abs(reduce(operator.add, self.relaxation))[self.kept][:, self.kept]
        return sparse.csr_array(rates - sparse.diags_array(rates.diagonal()))

    def chains_of(self, blocks: Index, turning: tuple[int, ...]) -> Index:
        """The kept blocks linked to these. Only a turn changes a register's ket - bra."""
        gaps = np.abs(self.projections[:, self.ket] - self.projections[:, self.bra])[:, self.kept]
        gaps[list(turning)] = 0
        chain = gaps[0] + 1j * gaps[-1]
        return np.flatnonzero(np.isin(chain, chain[blocks]))

    def norm(self, squares: Real) -> float:
        """The largest norm of any operator, from squared norms by (block, operator)."""
        return float(np.sqrt(self._groups @ squares).sum(axis=0).max())

    def branch_norms(self, squares: Real) -> Real:
        """The norm of all the blocks that each branch takes part in."""
        largest, count = squares.max(axis=1), self.projections.shape[1]
        both = (np.bincount(side[self.kept], largest, count) for side in (self.ket, self.bra))
        return np.sqrt(sum(both))

    def unfold(self, half: Complex) -> Complex:
        """Every element's number or matrix (on the last two axes) from those of the kept half."""
        mirrored = self.slot < 0
        whole = half[np.where(mirrored, ~self.slot, self.slot)]
        adjoints = whole[mirrored].conj()
        whole[mirrored] = adjoints.swapaxes(-1, -2) if half.ndim == 4 else adjoints
        return whole

    def on_register(self, register: int, matrix: Sparse) -> Sparse:
        return on_axis(self.shape, register, matrix)


def occupied(values: Real | Complex) -> Index:
    """The places along the first axis that hold anything but zeros."""
    return np.flatnonzero(values.reshape(len(values), -1).any(axis=1))


def pack(matrices: Complex) -> Real:
    levels = matrices.shape[-1]
    blocks = np.empty((*matrices.shape[:-1], 2 * levels))
    blocks[..., :levels], blocks[..., levels:] = matrices.real, matrices.imag
    return blocks


def unpack(blocks: Real) -> Complex:
    levels = blocks.shape[-2]
    matrices = np.empty((*blocks.shape[:-1], levels), dtype=complex)
    matrices.real, matrices.imag = blocks[..., :levels], blocks[..., levels:]
    return matrices


def resized(blocks: Real, levels: int) -> Real:
    """The blocks cut off at, or padded with zeros to, this many Fock levels."""
    old = blocks.shape[2]
    if old == levels:
        return blocks
    common = min(old, levels)
    out = np.zeros((*blocks.shape[:2], levels, 2 * levels))
    out[..., :common, :common] = blocks[..., :common, :common]
    out[..., :common, levels : levels + common] = blocks[..., :common, old : old + common]
    return out


@lru_cache(maxsize=16)
def register_space(storages: Storages, shares: Shares) -> Space:
    """Every element of one register, or of two together, whose qubits jump in these shares."""
    (data, ancilla), shape = storages, [storage.size for storage in storages]
    ket = np.add.outer(data.ket * len(ancilla.m), ancilla.ket).ravel()
    mirror = np.add.outer(data.transposed * ancilla.size, ancilla.transposed).ravel()
    relaxation = [sparse.csr_array((math.prod(shape),) * 2, dtype=complex)] * 2
    for register, storage in enumerate(storages):
        for index, (qubits, offsets) in enumerate(storage.groups):
            if qubits and shares:
                own = (1 + offsets.relaxation) * unit_generator(qubits, shares).matrix
                own = on_axis(shape, register, storage.lifted(index, own))
                relaxation[register] = relaxation[register] + own
    group = np.add.outer(data.sector, ancilla.sector).ravel()
    return Space(storages, (ket, ket[mirror]), mirror, group, relaxation)
