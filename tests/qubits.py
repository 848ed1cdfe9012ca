"""Registers as all 2^N amplitudes, built without the package's spin algebra."""

import math
from functools import cache, reduce

import numpy as np

PAULIS = {
    "x": np.array([[0, 1], [1, 0]], dtype=complex),
    # |1> is spin up, so y and z have the opposite sign to the usual matrices.
    "y": np.array([[0, 1j], [-1j, 0]]),
    "z": np.array([[-1, 0], [0, 1]], dtype=complex),
}


def weights(qubits):
    return np.array([index.bit_count() for index in range(2**qubits)])


def dicke_basis(qubits):
    """Axes: bit string, weight."""
    basis = (weights(qubits)[:, None] == np.arange(qubits + 1)).astype(complex)
    return basis / np.linalg.norm(basis, axis=0)


def on_qubit(operator, site, qubits):
    return reduce(np.kron, [np.eye(2**site), operator, np.eye(2 ** (qubits - site - 1))])


@cache
def collective(axis, qubits):
    return sum(on_qubit(PAULIS[axis], site, qubits) for site in range(qubits)) / 2


@cache
def _total_spin(qubits):
    return np.linalg.eigh(
        sum(collective(axis, qubits) @ collective(axis, qubits) for axis in "xyz").real
    )


@cache
def spin_projector(j, qubits):
    values, vectors = _total_spin(qubits)
    inside = vectors[:, np.abs(values - j * (j + 1)) < 0.1]
    return inside @ inside.T


@cache
def sector_basis(j, qubits):
    """Axes: bit string, copy of the spin j, j + m. Each copy is raised from its lowest state."""
    lowest = weights(qubits) == round(qubits / 2 - j)
    values, vectors = np.linalg.eigh(spin_projector(j, qubits)[np.ix_(lowest, lowest)])
    states = np.zeros((2**qubits, int(np.sum(values > 0.5))), dtype=complex)
    states[lowest] = vectors[:, values > 0.5]
    raising = collective("x", qubits) + 1j * collective("y", qubits)
    ladder = [states]
    for _ in range(round(2 * j)):
        raised = raising @ ladder[-1]
        ladder.append(raised / np.linalg.norm(raised, axis=0))
    return np.stack(ladder, axis=-1)


def sector_block(density, j):
    """The density matrix of the spin j, summed over its copies."""
    basis = sector_basis(j, int(math.log2(len(density))))
    return np.einsum("apm,ab,bpn->mn", basis.conj(), density, basis, optimize=True)


def insert(state, qubit, position):
    """The state with one more qubit, which has `position` qubits before it."""
    return np.einsum("ab,q->aqb", state.reshape(2**position, -1), qubit).ravel()
