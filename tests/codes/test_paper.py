"""The paper's claims and our corrections to it, on all 2^(N+1) amplitudes."""

import numpy as np
import pytest
from qubits import dicke_basis, insert, sector_block, spin_projector, weights

from gpg.codes import gnu_code, inserted_codes

CODES = [(2, 2, 1), (2, 2, 1.25), (3, 2, 1), (2, 3, 1), (2, 2, 2), (3, 3, 1), (3, 2, 1.5)]
INSERTED = np.array([0.6, 0.8j * np.exp(0.4j)])
LOGICAL = np.array([np.cos(0.5), np.sin(0.5) * np.exp(1.1j)])


def projected(code, logical, inserted, position, j, w):
    """The unnormalised state after the insertion and the syndrome (j, w)."""
    qubits = code.qubits + 1
    state = insert(dicke_basis(code.qubits) @ code.codewords @ logical, inserted, position)
    j_plus_m = weights(qubits) - round(qubits / 2 - j)
    return (j_plus_m % code.g == w) * (spin_projector(j, qubits) @ state)


def probability(*arguments):
    return np.linalg.norm(projected(*arguments)) ** 2


def spin_state(state, j):
    return sector_block(np.outer(state, state.conj()), j) / np.vdot(state, state)


@pytest.mark.parametrize("parameters", CODES, ids=str)
def test_table_gives_the_state_and_probability_at_every_position(parameters):
    code = gnu_code(*parameters)
    density = np.outer(INSERTED, INSERTED.conj())
    table = inserted_codes(code)
    assert sum(row.probability(density) for row in table) == pytest.approx(1)
    for row in table:
        expected = row.codewords @ LOGICAL
        for position in range(code.qubits + 1):
            state = projected(code, LOGICAL, INSERTED, position, row.j, row.w)
            assert np.vdot(state, state) == pytest.approx(row.probability(density), abs=1e-12)
            assert set(weights(code.qubits + 1)[np.abs(state) > 1e-9] % code.g) == {row.residue}
            block = spin_state(state, row.j)
            np.testing.assert_allclose(block, np.outer(expected, expected.conj()), atol=1e-12)


@pytest.mark.parametrize("parameters", [*CODES, (5, 5, 1), (4, 7, 2.5)], ids=str)
def test_probabilities_have_their_closed_form_for_a_mixed_qubit(parameters):
    code = gnu_code(*parameters)
    n = code.qubits
    f = n / (2 * code.u * (n + 1))
    expected = [0.3 * (1 - f), 0.7 * (1 / (n + 1) + f), 0.7 * (n / (n + 1) - f), 0.3 * f]
    found = [row.probability([[0.3, 0.2j], [-0.2j, 0.7]]) for row in inserted_codes(code)]
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("parameters", CODES, ids=str)
def test_lemma_1_projected_codewords_are_orthogonal_with_equal_norms(parameters):
    code = gnu_code(*parameters)
    for j in ((code.qubits + 1) / 2, (code.qubits - 1) / 2):
        for w, position in np.ndindex(code.g, code.qubits + 1):
            zero, one = (projected(code, word, INSERTED, position, j, w) for word in np.eye(2))
            assert np.linalg.norm(zero) == pytest.approx(np.linalg.norm(one), abs=1e-12)
            assert abs(np.vdot(zero, one)) < 1e-12


def test_four_qubit_example_in_the_symmetric_sector():
    c0, c1 = LOGICAL
    heavy, light = c0 * np.sqrt(5 / 6), c0 * np.sqrt(1 / 6)
    for w, amplitudes in enumerate([[heavy, 0, c1, 0, light, 0], [0, light, 0, c1, 0, heavy]]):
        state = projected(gnu_code(2, 2), LOGICAL, INSERTED, 2, 2.5, w)
        overlap = np.vdot(dicke_basis(5) @ amplitudes, state) / np.linalg.norm(state)
        assert abs(overlap) == pytest.approx(1)


@pytest.mark.parametrize("parameters", [(2, 2, 2), (3, 2, 1.5)], ids=str)
def test_correction_1_lower_sector_is_as_likely_at_every_position(parameters):
    code = gnu_code(*parameters)
    n, half = code.qubits, 1 / (2 * code.u)
    zero, one = np.abs(INSERTED) ** 2

    def lower(position):
        arguments = (code, LOGICAL, INSERTED, position, (n - 1) / 2)
        return sum(probability(*arguments, w) for w in range(code.g))

    bracket = zero * half + one * (1 - half)
    assert [lower(a) for a in range(n + 1)] == pytest.approx([bracket * n / (n + 1)] * (n + 1))
    # The appendix has a/(a+1) for N/(N+1), and at a = 0 it has v0 and v1 swapped.
    assert all(abs(lower(a) - bracket * a / (a + 1)) > 1e-3 for a in range(1, n))
    assert abs(lower(0) - (one * half + zero * (1 - half)) * n / (n + 1)) > 1e-2


@pytest.mark.parametrize(("w", "magnetic"), [(0, (-1.5, 0.5)), (1, (1.5, -0.5))])
def test_correction_2_labels_of_the_four_qubit_example(w, magnetic):
    for position in range(5):
        for word, m in zip(np.eye(2), magnetic, strict=True):
            state = projected(gnu_code(2, 2), word, INSERTED, position, 1.5, w)
            assert set(weights(5)[np.abs(state) > 1e-9] - 2.5) == {m}


def flip_within(words):
    """<x|X^⊗N|y>: flipping every qubit reverses the order of the bit strings."""
    return words.conj().T @ words[::-1]


def brute_force_codewords(code, row):
    states = [projected(code, word, INSERTED, 1, row.j, row.w) for word in np.eye(2)]
    return np.stack([state / np.linalg.norm(state) for state in states], axis=1)


def test_correction_3_flip_takes_the_inserted_codes_out_of_their_codespace():
    code = gnu_code(3, 3)
    for row in inserted_codes(code):
        assert np.abs(flip_within(brute_force_codewords(code, row))).max() < 1e-12


@pytest.mark.parametrize("parameters", [*CODES, (2, 3, 1.5), (2, 4, 1), (2, 5, 1)], ids=str)
def test_correction_3_flip_is_logical_x_only_for_u_1_and_odd_n(parameters):
    code = gnu_code(*parameters)
    flip = flip_within(dicke_basis(code.qubits) @ code.codewords)
    assert np.allclose(flip, [[0, 1], [1, 0]]) == (code.u == 1 and code.n % 2 == 1)


@pytest.mark.parametrize("parameters", CODES, ids=str)
def test_correction_4_a_phase_on_the_weights_teleports_for_even_and_odd_gaps(parameters):
    code, ancilla = gnu_code(*parameters), gnu_code(parameters[0], 2)
    fresh = dicke_basis(ancilla.qubits) @ ancilla.codewords
    for row in inserted_codes(code):
        words = brute_force_codewords(code, row)
        shifted = weights(code.qubits + 1) - row.residue
        logical_z = np.exp(1j * np.pi * shifted / code.g)
        np.testing.assert_allclose(logical_z[:, None] * words, words * [1, -1], atol=1e-12)

        both = shifted[:, None] + weights(ancilla.qubits)
        joint = np.outer(words @ LOGICAL, fresh.sum(axis=1) / np.sqrt(2))
        joint = joint * np.exp(0.25j * np.pi * np.cos(np.pi * both / code.g))
        for sign in (1, -1):
            reading = words @ [1, sign] / np.sqrt(2)
            # Reading the data in its X basis leaves this unitary on the ancilla, to be undone.
            left = np.array([[1, -1j * sign], [-1j, sign]]) / np.sqrt(2)
            arrived = left.conj().T @ fresh.conj().T @ (reading.conj() @ joint)
            assert abs(np.vdot(LOGICAL, arrived)) ** 2 == pytest.approx(0.5)
