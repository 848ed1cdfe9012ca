import itertools

import numpy as np
import pytest
from qubits import PAULIS, dicke_basis

from gpg.codes import (
    aab_code,
    bgm_code,
    dicke_code,
    distance,
    gnu_code,
    pollatsek_ruskai_code,
    shifted_gnu_code,
)
from gpg.errors import InputError


def knill_laflamme_distance(code):
    """The lightest Pauli string that the code fails to detect, on all 2^N amplitudes."""
    words = dicke_basis(code.qubits) @ code.codewords
    for size in range(1, code.qubits + 1):
        # The codewords are symmetric, so neither the qubits chosen nor their order matters.
        for letters in itertools.combinations_with_replacement("xyz", size):
            struck = words
            for site, letter in enumerate(letters):
                struck = PAULIS[letter] @ struck.reshape(2**site, 2, -1)
            matrix = words.conj().T @ struck.reshape(words.shape)
            if not np.allclose(matrix, matrix[0, 0] * np.eye(2), atol=1e-10):
                return size
    raise AssertionError("some error must act on the logical qubit")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (pollatsek_ruskai_code(), 3),
        (bgm_code(2, 2), 2),
        (bgm_code(3, 3), 3),
        (bgm_code(4, 3), 3),
        (bgm_code(3, 3, 2), 3),
        (aab_code(1, 1, 1), 2),
        (aab_code(2, 1, 2), 3),
        (aab_code(2, 1, 2, 1), 2),
        (aab_code(3, 1, 4, 1), 3),
        (shifted_gnu_code(2, 2, 1, 1), 2),
        (shifted_gnu_code(3, 3, 1, 2), 3),
        (gnu_code(2, 2), 2),
        (gnu_code(3, 2), 2),
        (gnu_code(2, 3), 2),
        (gnu_code(3, 3), 3),
        (dicke_code([1, 0], [0, 1]), 1),
    ],
    ids=lambda value: getattr(value, "label", None),
)
def test_distance_agrees_with_knill_laflamme_on_pauli_strings(code, expected):
    assert distance(code) == knill_laflamme_distance(code) == expected


@pytest.mark.parametrize(("b", "g", "m"), [(5, 5, 2), (6, 5, 2), (7, 7, 3)])
def test_bgm_codes_correct_m_errors_when_their_gaps_allow(b, g, m):
    assert distance(bgm_code(b, g, m)) == 2 * m + 1


@pytest.mark.parametrize("t", [1, 2, 3])
def test_aab_codes_correct_t_errors_under_their_published_conditions(t):
    assert distance(aab_code(2 * t, t, 2 * t, -1)) == 2 * t + 1
    assert distance(aab_code(2 * t + 1, t, 2 * t, 1)) == 2 * t + 1


@pytest.mark.parametrize(
    ("parameters", "zero", "one"),
    [
        ((1, 1, 1, -1), {0: 1, 3: 2}, {1: 2, 4: -1}),
        ((2, 1, 2, -1), {0: 3, 5: 7}, {2: 7, 7: -3}),
        ((3, 1, 4, 1), {0: 5, 8: 11}, {3: 11, 11: 5}),
        ((4, 2, 4, -1), {0: 15, 8: 119, 17: 70}, {4: 70, 13: -119, 21: -15}),
    ],
)
def test_aab_codes_have_these_signed_squares(parameters, zero, one):
    for word, squares in zip(aab_code(*parameters).codewords.T, (zero, one), strict=True):
        found = {k: x * abs(x) * sum(zero.values()) for k, x in enumerate(word) if x}
        assert found == pytest.approx(squares)


def test_eleven_qubit_code_has_its_published_amplitudes():
    zero = np.zeros(12)
    zero[[0, 8]] = np.sqrt([5, 11]) / 4
    np.testing.assert_allclose(bgm_code(4, 3).codewords, np.stack([zero, zero[::-1]], axis=1))


def test_rounded_amplitudes_are_made_exact_and_exact_ones_are_kept():
    code = dicke_code([0.7071, 0, 0.7071j], [0.5, 0.7071, -0.5001j])
    np.testing.assert_allclose(code.codewords.conj().T @ code.codewords, np.eye(2), atol=1e-14)
    np.testing.assert_allclose(code.codewords[:, 1], [0.5, 0.7071, -0.5j], atol=2e-4)
    assert dicke_code(*code.amplitudes) == code


@pytest.mark.parametrize(
    ("zero", "one", "cause"),
    [
        ([1, 0, 0], [0, 1], "3 and 2 amplitudes"),
        ([1], [1], "at least two"),
        ([1, 1], [1, -1], "not normalised"),
        ([1e300, 1e300], [0, 1], "not normalised"),
        ([1, 0], [0.6, 0.8], "not orthogonal"),
        ([float("nan"), 0], [0, 1], "finite"),
    ],
)
def test_bad_codewords_are_refused(zero, one, cause):
    with pytest.raises(InputError, match=cause):
        dicke_code(zero, one)


@pytest.mark.parametrize("parameters", [(1, 2, 1), (2, 2, 0.5), (2, 2, 1.1), (2, 2, float("nan"))])
def test_bad_gnu_parameters_are_refused(parameters):
    with pytest.raises(InputError):
        gnu_code(*parameters)


def test_bad_bgm_parameters_are_refused():
    with pytest.raises(InputError, match="2b > g"):
        bgm_code(2, 4)
