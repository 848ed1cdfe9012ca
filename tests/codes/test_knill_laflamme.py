"""The channel of deletions and insertions, its error spaces, and the best recovery."""

import itertools

import numpy as np
import pytest
from qubits import dicke_basis, sector_block
from random_codes import random_code, random_density

from gpg.codes import aab_code, distance, gnu_code, inserted_codes, shifted_gnu_code
from gpg.knill_laflamme import (
    MIXED,
    best_recovery_fidelity,
    error_spaces,
    kraus_operators,
    most_syndromes,
)

ERRORS = [(0, 1), (1, 0), (0, 2), (2, 0), (1, 1), (1, 2)]
# Two inserted, two deleted, and one of each, from a semidefinite program on all 2^N amplitudes.
BEST = [
    (gnu_code(2, 2), (0.792705, 0.5, 0.625)),
    (aab_code(1, 1, 1), (0.792705, 0.5, 0.625)),
    (gnu_code(3, 2), (0.898729, 0.816228, 0.840095)),
    (gnu_code(3, 3), (1, 1, 1)),
    (aab_code(2, 1, 2), (1, 1, 1)),
]


def decoded(code, deleted, inserted, state):
    sectors = kraus_operators(code, deleted, inserted, state)
    return sum(space.fidelity(sectors) for space in error_spaces(code, deleted, inserted))


@pytest.mark.parametrize(("deleted", "inserted"), ERRORS)
def test_kraus_operators_give_the_channel_on_all_the_qubits(deleted, inserted):
    code, state = random_code(4, deleted), random_density(inserted)
    words = (dicke_basis(4) @ code.codewords).reshape(2**deleted, -1, 2)
    sectors = kraus_operators(code, deleted, inserted, state)
    assert sum(np.sum(np.abs(operators) ** 2) for operators in sectors) == pytest.approx(2)
    for x, y in np.ndindex(2, 2):
        density = words[..., x].T @ words[..., y].conj()
        for index in range(inserted):
            density = np.kron(state, density) if index else np.kron(density, state)
        for operators in sectors:
            expected = sector_block(density, (operators.shape[1] - 1) / 2)
            found = operators[..., x].T @ operators[..., y].conj()
            np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("code", "expected"), BEST, ids=lambda x: getattr(x, "label", ""))
def test_the_bound_has_its_reference_values_and_a_measurement_comes_close(code, expected):
    for errors, best in zip([(0, 2), (2, 0), (1, 1)], expected, strict=True):
        assert best_recovery_fidelity(code, *errors, MIXED) == pytest.approx(best, abs=1e-6)
        assert best - 0.025 < decoded(code, *errors, MIXED) < best + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_no_decoder_beats_the_bound_on_a_random_code(seed):
    code, state = random_code(3 + seed, seed), random_density(seed)
    for errors in ERRORS[:5]:
        best = best_recovery_fidelity(code, *errors, MIXED)
        assert best - 0.07 < decoded(code, *errors, MIXED) < best + 1e-12
        assert decoded(code, *errors, state) < best_recovery_fidelity(code, *errors, state) + 1e-12
        spaces = error_spaces(code, *errors)
        assert len(spaces) <= most_syndromes(code.qubits, *errors)


@pytest.mark.parametrize(
    "code", [gnu_code(2, 3), shifted_gnu_code(2, 2, 1, 1), aab_code(2, 1, 2)], ids=lambda x: x.label
)
def test_decoding_is_exact_for_any_state_just_while_the_errors_are_fewer_than_the_distance(code):
    for errors in ERRORS:
        exact = decoded(code, *errors, random_density(5)) > 1 - 1e-12
        assert exact == (sum(errors) < distance(code))


@pytest.mark.parametrize(("errors", "counts"), [((0, 2), [3, 4, 3]), ((1, 0), [2])])
def test_error_spaces_diagonalise_the_knill_laflamme_matrix(errors, counts):
    code = aab_code(2, 1, 2)
    sectors = itertools.groupby(error_spaces(code, *errors), key=lambda space: space.j)
    channel = kraus_operators(code, *errors, MIXED)
    for (_, spaces), operators, count in zip(sectors, channel, counts, strict=True):
        columns = np.hstack([space.codewords for space in spaces])
        np.testing.assert_allclose(columns.conj().T @ columns, np.eye(2 * count), atol=1e-12)
        density = columns.conj().T @ np.einsum("amx,anx->mn", operators, operators.conj()) @ columns
        np.testing.assert_allclose(density, np.diag(np.diag(density)), atol=1e-12)


@pytest.mark.parametrize("gnu", [(2, 2, 1), (3, 3, 1), (3, 2, 1.5)])
def test_one_insertion_on_a_gnu_code_has_the_papers_four_spaces(gnu):
    spaces = error_spaces(gnu_code(*gnu), 0, 1)
    assert len(spaces) == 4
    for row in inserted_codes(gnu_code(*gnu)):
        assert any(x.j == row.j and np.allclose(x.codewords, row.codewords) for x in spaces)
