"""Permutation-invariant operators, stored as one block for each total spin j.

An operator is ⊕ ρ_j ⊗ 1/d_j, where d_j counts the copies of spin j, so that Tr ρ_j is the
probability of j. The blocks lie end to end in a flat vector, highest j first, each by rows. An
observable ⊕ E_j ⊗ 1 is stored likewise, and its mean is the vectors' inner product.
"""

from functools import cache

import numpy as np

from gpg.arrays import Complex, Index, Real


def element_count(qubits: int) -> int:
    """The length of the flat vector."""
    return (qubits + 1) * (qubits + 2) * (qubits + 3) // 6


class Sectors:
    """Where each element sits. `ket`, `bra` and `sector` give its two weights and its block."""

    def __init__(self, qubits: int) -> None:
        self.qubits = qubits
        self.dimensions = tuple(range(qubits + 1, 0, -2))
        sizes = [dimension**2 for dimension in self.dimensions]
        self.offsets = [0, *np.cumsum(sizes).tolist()]
        self.size = element_count(qubits)
        self.sector: Index = np.repeat(np.arange(len(sizes)), sizes)
        start = np.array(self.offsets)[self.sector]
        dimension = qubits + 1 - 2 * self.sector
        row, column = np.divmod(np.arange(self.size) - start, dimension)
        self.ket: Index = row + self.sector
        self.bra: Index = column + self.sector
        self.transposed: Index = start + column * dimension + row
        self.flipped: Index = start + dimension**2 - 1 - (row * dimension + column)
        self.identity: Complex = (row == column).astype(complex)
        self._diagonal = np.flatnonzero(row == column)

    def block(self, states: Complex, sector: int = 0) -> Complex:
        """The block of spin N/2 - sector, for vectors along the last axis."""
        dimension = self.dimensions[sector]
        flat = states[..., self.offsets[sector] : self.offsets[sector + 1]]
        return flat.reshape(*states.shape[:-1], dimension, dimension)

    def embed(self, blocks: Complex) -> Complex:
        """Flat vectors that hold these matrices in the sector of their dimension."""
        sector = self.dimensions.index(blocks.shape[-1])
        states = np.zeros((*blocks.shape[:-2], self.size), dtype=complex)
        states[..., self.offsets[sector] : self.offsets[sector + 1]] = blocks.reshape(
            *blocks.shape[:-2], -1
        )
        return states

    def weight_probabilities(self, state: Complex) -> Real:
        return np.asarray(
            np.bincount(self.ket[self._diagonal], state.real[self._diagonal]), dtype=float
        )

    def j_probabilities(self, state: Complex) -> Real:
        """Highest j first."""
        return np.asarray(
            np.bincount(self.sector[self._diagonal], state.real[self._diagonal]), dtype=float
        )


@cache
def sectors_of(qubits: int) -> Sectors:
    return Sectors(qubits)
