"""The break-even fidelity and the ideal syndromes, against all 2^(N+1) amplitudes."""

import numpy as np
import pytest

from gpg.codes import gnu_code
from gpg.protocol.experiment import Experiment, Insertion
from gpg.studies.baselines import ideal_syndromes, uncorrected_fidelity


def full_codewords(code):
    """Axes: logical value, then one for each qubit."""
    weights = np.array([index.bit_count() for index in range(2**code.qubits)])
    words = code.codewords[weights] / np.sqrt(np.bincount(weights)[weights, None])
    return words.T.reshape(2, *[2] * code.qubits)


def discarding_at_random(code, density, position):
    words = full_codewords(code)
    fidelity = 0.0
    chances, vectors = np.linalg.eigh(density)
    for chance, vector in zip(chances, vectors.T, strict=True):
        longer = np.moveaxis(np.multiply.outer(words, vector), -1, 1 + position)
        for discarded in range(code.qubits + 1):
            for found in range(2):
                overlap = np.vdot(words, longer.take(found, axis=1 + discarded)) / 2
                fidelity += chance * abs(overlap) ** 2 / (code.qubits + 1)
    return fidelity


@pytest.mark.parametrize("gnu", [(2, 2, 1), (3, 3, 1), (2, 2, 2), (3, 2, 1.5), (2, 2, 1.25)])
def test_uncorrected_fidelity_matches_brute_force(gnu):
    code, random = gnu_code(*gnu), np.random.default_rng(7)
    for position in (0, 2, code.qubits):
        root = random.normal(size=(2, 2)) + 1j * random.normal(size=(2, 2))
        density = root @ root.conj().T / np.sum(np.abs(root) ** 2)
        insertion = Insertion(tuple(map(tuple, density)), position)
        assert uncorrected_fidelity(Experiment(code, insertion=insertion)) == pytest.approx(
            discarding_at_random(code, density, position), abs=1e-12
        )


def test_a_rare_insertion_scales_both_baselines():
    experiment = Experiment(gnu_code(2, 2), insertion=Insertion(probability=0.25))
    assert uncorrected_fidelity(experiment) == pytest.approx(0.75 + 0.25 * 0.4)
    chances = [syndrome.probability for syndrome in ideal_syndromes(experiment)]
    assert chances == pytest.approx(0.25 * np.array([0.3, 0.3, 0.2, 0.2]))
