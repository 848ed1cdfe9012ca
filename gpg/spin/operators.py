"""Operators on one spin j. The basis runs from m = -j up to m = j."""

from functools import cache

import numpy as np

from gpg.arrays import Complex, Real


def projections(dimension: int) -> Real:
    """The values of m."""
    return np.arange(dimension, dtype=float) - (dimension - 1) / 2


def spin_operators(dimension: int) -> tuple[Complex, Complex, Complex]:
    """Jx, Jy and Jz."""
    steps = np.arange(1, dimension)
    raising = np.diag(np.sqrt(steps * (dimension - steps)), -1).astype(complex)
    jz = np.diag(projections(dimension)).astype(complex)
    return (raising + raising.T) / 2, (raising - raising.T) / 2j, jz


@cache
def _jx_eigenvectors(dimension: int) -> Real:
    return np.asarray(np.linalg.eigh(spin_operators(dimension)[0].real)[1], dtype=float)


def rotation(dimension: int, angle: float, phase: float = 0.0) -> Complex:
    """exp(-i angle (cos(phase) Jx + sin(phase) Jy))."""
    m = projections(dimension)
    vectors = np.exp(-1j * phase * m)[:, None] * _jx_eigenvectors(dimension)
    return np.asarray((vectors * np.exp(-1j * angle * m)) @ vectors.conj().T)


def add_qubit(dimension: int, upper: bool) -> Real:
    """Clebsch-Gordan coefficients <j ± 1/2, M | j, m; qubit>. Axes: qubit value, M, m."""
    index = np.arange(dimension)
    falling, rising = np.sqrt(1 - index / dimension), np.sqrt((index + 1) / dimension)
    if upper:
        return np.array([np.eye(dimension + 1, dimension, 0) * falling,
                         np.eye(dimension + 1, dimension, -1) * rising])  # fmt: skip
    down = np.eye(dimension - 1, dimension, 1) * np.sqrt(index / dimension)
    up = -np.eye(dimension - 1, dimension, 0) * np.sqrt(1 - (index + 1) / dimension)
    return np.array([down, up])


def on_every_qubit(qubits: int, matrices: Complex) -> Complex:
    """The tensor power of each 2×2 matrix, as its blocks for each j, highest first, end to end."""
    determinants, blocks = np.linalg.det(matrices)[:, None], []
    block = np.ones((len(matrices), 1, 1), dtype=complex)
    for size in range(1, qubits + 2):
        if (qubits + 1 - size) % 2 == 0:
            singlets = determinants ** ((qubits + 1 - size) // 2)
            blocks.append(singlets * block.reshape(len(block), -1))
        if size <= qubits:
            weights = add_qubit(size, upper=True).sum(axis=1)
            smaller, block = block, np.zeros((len(block), size + 1, size + 1), dtype=complex)
            for ket, bra in np.ndindex(2, 2):
                factors = matrices[:, ket, bra, None, None] * np.outer(weights[ket], weights[bra])
                block[:, ket : ket + size, bra : bra + size] += factors * smaller
    return np.concatenate(blocks[::-1], axis=1)
