"""Superoperators on permutation-invariant operators, as sparse matrices."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.spin.operators import add_qubit, spin_operators
from gpg.spin.sectors import sectors_of

Sparse: TypeAlias = Any
_Piece: TypeAlias = tuple[int, int, Real | Complex, Real | Complex]

LOWERING = np.array([[0, 1], [0, 0]], dtype=complex)
SPIN_Z = np.diag([-0.5, 0.5]).astype(complex)


def column_norm(matrix: Sparse) -> float:
    """The largest sum of a column's sizes."""
    return float(abs(matrix).sum(axis=0).max())


def _sandwiches(pieces: Iterable[_Piece], qubits_out: int, qubits_in: int) -> Sparse:
    """Σ L ρ R†, for pieces (sector out, sector in, L, R)."""
    after, before = sectors_of(qubits_out), sectors_of(qubits_in)
    rows, columns, values = [], [], []
    for target, source, left, right in pieces:
        (left_row, left_column), (right_row, right_column) = left.nonzero(), right.nonzero()
        height, width = left.shape
        rows.append(after.offsets[target] + np.add.outer(left_row * height, right_row).ravel())
        columns.append(
            before.offsets[source] + np.add.outer(left_column * width, right_column).ravel()
        )
        values.append(np.outer(left[left != 0], right[right != 0].conj()).ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(after.size, before.size), dtype=complex)


def _qubits_with_rest(qubits: int, dimension: int, rest: int) -> float:
    """N times the chance, in a sector, that all qubits but one are in that of dimension `rest`."""
    from_below = (dimension - 1) * (qubits + dimension + 1) / (2 * dimension)
    return from_below if rest < dimension else qubits - from_below


def local_sandwich(qubits: int, operator: Complex, other: Complex | None = None) -> Sparse:
    """ρ -> Σ_i A_i ρ B_i†, where B is the `other` operator, or else A.

    One qubit is split from the rest, acted on, and coupled back.
    """
    dimensions = sectors_of(qubits).dimensions
    pieces: list[_Piece] = []
    for source, dimension in enumerate(dimensions):
        for rest in (dimension - 1, dimension + 1):
            if not 1 <= rest <= qubits:
                continue
            share = _qubits_with_rest(qubits, dimension, rest)
            split = add_qubit(rest, upper=rest < dimension)
            for new in (rest + 1, rest - 1):
                if new >= 1:
                    joined = add_qubit(rest, upper=new > rest)
                    left, right = (
                        (joined @ np.tensordot(matrix, split, 1).swapaxes(1, 2)).sum(axis=0)
                        for matrix in (operator, operator if other is None else other)
                    )
                    pieces.append((dimensions.index(new), source, share * left, right))
    return _sandwiches(pieces, qubits, qubits)


def _summed(qubits: int, operator: Complex) -> list[Complex]:
    """Σ_i A_i in each sector."""
    components = [2 * np.trace(axis @ operator) for axis in spin_operators(2)]
    return [
        np.tensordot(components, np.array(spin_operators(dimension)), 1)
        + qubits * np.trace(operator) / 2 * np.eye(dimension)
        for dimension in sectors_of(qubits).dimensions
    ]


def _products(qubits: int, left: list[Complex] | None, right: list[Complex] | None) -> Sparse:
    """ρ -> L ρ R† within each sector, where None is the identity."""
    identity = [np.eye(dimension, dtype=complex) for dimension in sectors_of(qubits).dimensions]
    pairs = enumerate(zip(left or identity, right or identity, strict=True))
    return _sandwiches(((i, i, *pair) for i, pair in pairs), qubits, qubits)


def one_sided(qubits: int, operator: Complex) -> tuple[Sparse, Sparse]:
    """ρ -> Aρ and ρ -> ρA†, with A = Σ_i A_i."""
    total = _summed(qubits, operator)
    return _products(qubits, total, None), _products(qubits, None, total)


def commutator(qubits: int, operator: Complex) -> Sparse:
    """ρ -> -i[Σ_i A_i, ρ]."""
    left, right = one_sided(qubits, operator)
    return -1j * (left - right)


def local_dissipator(qubits: int, operator: Complex) -> Sparse:
    """Σ_i D[A_i]."""
    left, right = one_sided(qubits, operator.conj().T @ operator)
    return local_sandwich(qubits, operator) - (left + right) / 2


def collective_dissipator(qubits: int, operator: Complex) -> Sparse:
    """D[Σ_i A_i], for Hermitian A."""
    turn = commutator(qubits, operator)
    return turn @ turn / 2


def _with_one_more(qubits: int, weighted: bool) -> Sparse:
    """The map from `qubits` and one more qubit, whose elements run fastest, to all of them."""

    def part(ket: int, bra: int) -> Sparse:
        pieces: list[_Piece] = []
        for source, rest in enumerate(sectors_of(qubits).dimensions):
            for upper in (True, False) if rest > 1 else (True,):
                coupling, share = add_qubit(rest, upper), 1.0
                if weighted:
                    share = _qubits_with_rest(qubits + 1, rest + 2 * upper - 1, rest) / (qubits + 1)
                pieces.append((source + (not upper), source, share * coupling[ket], coupling[bra]))
        return sparse.kron(_sandwiches(pieces, qubits + 1, qubits), np.eye(1, 4, 2 * ket + bra))

    return sparse.csr_array(sum(part(ket, bra) for ket, bra in product(range(2), repeat=2)))


@lru_cache(maxsize=32)
def symmetrisation(qubits: int) -> Sparse:
    """Averages an operator on `qubits` and one more over the position of that one."""
    return _with_one_more(qubits, weighted=False)


@lru_cache(maxsize=32)
def separation(qubits: int) -> Sparse:
    """Writes an operator on `qubits` + 1 as one on `qubits` and one more."""
    return sparse.csr_array(_with_one_more(qubits, weighted=True).T)


def insertion(qubits: int, state: Complex) -> Sparse:
    """ρ -> ρ ⊗ state, averaged over the new qubit's position."""
    beside = sparse.kron(sparse.eye_array(sectors_of(qubits).size), state.reshape(4, 1))
    return sparse.csr_array(symmetrisation(qubits) @ beside)


def deletion(qubits: int) -> Sparse:
    """Traces one of the qubits out."""
    trace = sparse.kron(sparse.eye_array(sectors_of(qubits - 1).size), np.eye(2).reshape(1, 4))
    return sparse.csr_array(trace @ separation(qubits - 1))
