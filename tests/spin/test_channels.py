"""The blocks by j against all 2^N states."""

from itertools import permutations

import numpy as np
import pytest
from qubits import collective, on_qubit, sector_block
from scipy.linalg import expm

from gpg.spin import channels
from gpg.spin.operators import rotation
from gpg.spin.sectors import sectors_of


def random_matrix(rng, size):
    return rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))


def symmetrised(operator, qubits):
    tensor = operator.reshape([2] * 2 * qubits)
    orders = [(*order, *(qubits + i for i in order)) for order in permutations(range(qubits))]
    return np.mean([tensor.transpose(order) for order in orders], axis=0).reshape(operator.shape)


def flat(operator, qubits):
    spins = [(size - 1) / 2 for size in sectors_of(qubits).dimensions]
    return np.concatenate([sector_block(operator, j).ravel() for j in spins])


def dissipated(jump, operator):
    rate = jump.conj().T @ jump
    return jump @ operator @ jump.conj().T - (rate @ operator + operator @ rate) / 2


@pytest.fixture(params=range(1, 6))
def case(request):
    qubits, rng = request.param, np.random.default_rng(request.param)
    return qubits, symmetrised(random_matrix(rng, 2**qubits), qubits), random_matrix(rng, 2)


def test_local_dissipator(case):
    qubits, operator, jump = case
    expected = sum(dissipated(on_qubit(jump, i, qubits), operator) for i in range(qubits))
    found = channels.local_dissipator(qubits, jump) @ flat(operator, qubits)
    np.testing.assert_allclose(found, flat(expected, qubits), atol=1e-11)


def test_collective_dissipator(case):
    qubits, operator, jump = case
    jump = jump + jump.conj().T
    expected = dissipated(sum(on_qubit(jump, i, qubits) for i in range(qubits)), operator)
    found = channels.collective_dissipator(qubits, jump) @ flat(operator, qubits)
    np.testing.assert_allclose(found, flat(expected, qubits), atol=1e-10)


def test_insertion_at_any_position(case):
    qubits, operator, state = case
    found = channels.insertion(qubits, state) @ flat(operator, qubits)
    for inserted in (np.kron(operator, state), np.kron(state, operator)):
        np.testing.assert_allclose(found, flat(inserted, qubits + 1), atol=1e-11)


def test_rotation(case):
    qubits, operator, _ = case
    axis = np.cos(0.4) * collective("x", qubits) + np.sin(0.4) * collective("y", qubits)
    whole = expm(-1.3j * axis)
    sectors, expected = sectors_of(qubits), flat(whole @ operator @ whole.conj().T, qubits)
    for sector, size in enumerate(sectors.dimensions):
        unitary = rotation(size, 1.3, 0.4)
        found = unitary @ sectors.block(flat(operator, qubits), sector) @ unitary.conj().T
        np.testing.assert_allclose(found, sectors.block(expected, sector), atol=1e-11)
