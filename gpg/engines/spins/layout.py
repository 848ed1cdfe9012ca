"""Where the elements of both registers lie together, as a block for each sector."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from gpg.arrays import Complex, Index
from gpg.engines.spins.storage import Group, Storages

# The first operator still counts as a bound if another exceeds it by this factor.
_LEEWAY = 1.01


class Layout:
    """A spin state is a branch in a sector. Each element lies between a `row` and a `column` state.

    `branch`, `sector` and `diagonal` give those of each state, and its own element. Of a register
    that is not `coherent`, only the diagonal elements are `held`.
    """

    def __init__(self, storages: Storages, coherent: tuple[bool, bool] = (True, True)) -> None:
        self.storages = data, ancilla = storages
        self.shape, self.branch_count = (data.size, ancilla.size), len(data.m) * len(ancilla.m)
        self.ket: Index = np.add.outer(data.ket * len(ancilla.m), ancilla.ket).ravel()
        mirror = np.add.outer(data.transposed * ancilla.size, ancilla.transposed)
        self.mirror: Index = mirror.ravel()
        self.bra: Index = self.ket[self.mirror]
        sectors = np.add.outer(data.sector * (ancilla.sector.max() + 1), ancilla.sector).ravel()
        self.diagonal: Index = np.flatnonzero(self.ket == self.bra)
        self.branch, self.sector = self.ket[self.diagonal], sectors[self.diagonal]
        states = np.zeros((sectors.max() + 1, self.branch_count), dtype=np.int64)
        states[self.sector, self.branch] = np.arange(len(self.diagonal))
        self.row, self.column = states[sectors, self.ket], states[sectors, self.bra]
        held = (whole | (s.ket == s.bra) for s, whole in zip(storages, coherent, strict=True))
        self.held = np.outer(*held).ravel()

    @cached_property
    def groups(self) -> list[tuple[int, Group]]:
        """Lists (register, group) for each axis of the product that the elements form."""
        return [(r, group) for r, storage in enumerate(self.storages) for group in storage.groups]

    @cached_property
    def _by_sector(self) -> list[Index]:
        order = np.lexsort((self.column, self.row, self.sector[self.row]))
        sizes = np.bincount(self.sector)
        parts = np.split(order, np.cumsum(sizes**2)[:-1])
        return [part.reshape(size, size) for part, size in zip(parts, sizes, strict=True)]

    def with_populations(self, elements: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """These elements, their adjoints, and the populations of the states that they join."""
        whole = np.asarray(elements | elements[self.mirror])
        whole[self.diagonal[self.row[whole]]] = True
        return whole

    def bound(self, operators: Complex) -> Complex | None:
        """A positive operator B with -B ≤ O ≤ B for each of these, or None if the first is one."""
        blocks = [operators[:, places] for places in self._by_sector]
        signed = (_LEEWAY * block[0] + np.array([block, -block]) for block in blocks)
        floor = -1e-9 * float(np.abs(operators).max())
        if all(np.linalg.eigvalsh(block).min() >= floor for block in signed):
            return None
        total = np.empty(operators.shape[1], dtype=complex)
        for places, block in zip(self._by_sector, blocks, strict=True):
            values, vectors = np.linalg.eigh(block)
            total[places] = np.einsum("oik,ok,ojk->ij", vectors, np.abs(values), vectors.conj())
        return total


layout_of = lru_cache(maxsize=32)(Layout)
