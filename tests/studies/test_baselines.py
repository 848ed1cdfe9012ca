"""The break-even fidelity and the ideal syndromes, against all the qubits' amplitudes."""

import itertools

import numpy as np
import pytest
from random_codes import random_code, random_density

from gpg.codes import aab_code, gnu_code
from gpg.knill_laflamme import MIXED
from gpg.protocol.experiment import Deletion, Experiment, Insertion
from gpg.studies.baselines import ideal_syndromes, optimal_fidelity, uncorrected_fidelity


def full_codewords(code):
    """Axes: logical value, then one for each qubit."""
    weights = np.array([index.bit_count() for index in range(2**code.qubits)])
    words = code.codewords[weights] / np.sqrt(np.bincount(weights)[weights, None])
    return words.T.reshape(2, *[2] * code.qubits)


def restoring_the_count(code, deleted, inserted, density):
    """Every choice of the qubits to discard. Inserted ones are purified, and missing ones |0>."""
    words = full_codewords(code)
    chances, vectors = np.linalg.eigh(density)
    state, qubits = words, list(range(1 + deleted, 1 + code.qubits))
    for index in range(max(deleted, inserted)):
        qubits.append(state.ndim)
        new = vectors * np.sqrt(chances.clip(0)) if index < inserted else np.diag([1, 0])
        state = np.multiply.outer(state, new)
    overlaps = (
        np.tensordot(words.conj(), state, (range(words.ndim), (0, *kept))) / 2
        for kept in itertools.combinations(qubits, code.qubits)
    )
    return np.mean([np.sum(np.abs(overlap) ** 2) for overlap in overlaps])


@pytest.mark.parametrize(
    "code",
    [gnu_code(2, 2), gnu_code(3, 2, 1.5), aab_code(1, 1, 1), random_code(3, 0), random_code(5, 1)],
    ids=lambda code: code.label,
)
def test_uncorrected_fidelity_matches_brute_force(code):
    for seed, (deleted, inserted) in enumerate(
        [(0, 1), (1, 0), (0, 3), (2, 0), (1, 1), (2, 1), (1, 3)]
    ):
        density = random_density(seed)
        insertion = Insertion(density, count=inserted)
        experiment = Experiment(code, insertion=insertion, deletion=Deletion(deleted))
        expected = restoring_the_count(code, deleted, inserted, density)
        assert uncorrected_fidelity(experiment) == pytest.approx(expected, abs=1e-12)


def test_the_bound_averages_over_what_the_receiver_may_be_told():
    insertion = Insertion(MIXED, probability=0.2)
    experiment = Experiment(gnu_code(2, 2), insertion=insertion, deletion=Deletion(1))
    assert optimal_fidelity(experiment) == pytest.approx(0.8 + 0.2 * 0.625, abs=1e-6)
    assert optimal_fidelity(Experiment(gnu_code(2, 2), kind="encode")) is None


def test_a_rare_insertion_scales_both_baselines():
    experiment = Experiment(gnu_code(2, 2), insertion=Insertion(probability=0.25))
    assert uncorrected_fidelity(experiment) == pytest.approx(0.75 + 0.25 * 0.4)
    chances = [syndrome.probability for syndrome in ideal_syndromes(experiment)]
    assert chances == pytest.approx(0.25 * np.array([0.3, 0.3, 0.2, 0.2]))
