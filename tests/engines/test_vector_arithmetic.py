"""The maps of state vectors, against dense matrices on a large Fock space."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from gpg.engines.arithmetic.vectors import Vectors
from gpg.engines.kernel.frames import frames_at
from gpg.engines.kernel.readout import closing_matrices
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.windows import in_window
from gpg.model.pulses import Homodyne


def rows_of(dense):
    return Rows.of(Vectors.of(dense), np.zeros((len(dense), 2), dtype=np.int64), 0)


def random_vectors(*shape):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return dense / np.linalg.norm(dense, axis=-1, keepdims=True)


def padded(dense, levels):
    return np.pad(dense, [(0, 0)] * 3 + [(0, levels - dense.shape[3])])


def test_an_exponential_agrees_with_the_matrix():
    dense, a = random_vectors(2, 2, 3, 11), np.diag(np.sqrt(np.arange(1, 80)), 1)
    powers = np.add.outer(range(4), range(4))
    polynomials = random_vectors(2, 3, 4, 4) * 0.3 * 0.1**powers
    found = rows_of(dense).evolved(polynomials, np.full((1, 3), 2j), 1e-22)
    for row, branch in np.ndindex(2, 3):
        generator = sum(
            polynomials[row, branch, p, q]
            * (np.linalg.matrix_power(a.T, p) @ np.linalg.matrix_power(a, q))
            for p, q in np.ndindex(4, 4)
        )
        expected = 2j * padded(dense, 80)[row, :, branch] @ expm(generator).T
        assert np.abs(padded(found.vectors.dense(), 80)[row, :, branch] - expected).max() < 1e-10


@pytest.mark.parametrize("distance", [0, 0.01, 1.5, 5])
def test_a_displacement_agrees_with_the_matrix(distance):
    dense, a = random_vectors(1, 2, 1, 30), np.diag(np.sqrt(np.arange(1, 260)), 1)
    beta = distance * np.exp(0.7j)
    matrix = expm(beta * a.T - beta.conjugate() * a) * np.exp(0.2j - 0.4j * np.arange(260))
    found = rows_of(dense).displaced(np.array([[[beta, 0.4, 0.2]]]), 1e-20)
    assert np.abs(padded(found.vectors.dense(), 260) - padded(dense, 260) @ matrix.T).max() < 1e-8


@pytest.mark.parametrize("limit", [1e-6, 1e-18])
def test_a_bright_vector_comes_back_but_for_what_it_reports_lost(limit):
    dense, move = random_vectors(2, 1, 2, 6), np.full((1, 2, 1), 20 + 20j) * [1, 0, 0]
    bright = rows_of(dense).displaced(move, limit)
    back = bright.displaced(-move, limit)
    assert bright.vectors.levels > 900
    differences = back.vectors.dense() - padded(dense, back.vectors.levels)
    assert (back.lost <= 4 * limit).all()
    assert (
        np.linalg.norm(differences.reshape(2, -1), axis=1) < 2 * np.sqrt(back.lost) + 1e-9
    ).all()


@pytest.mark.parametrize(
    ("window", "efficiency", "centre"),
    [
        (Homodyne(0.7, -1, 2.5), 0.6, 1 + 0.5j),
        (Homodyne(2, 1), 1, -2j),
        (Homodyne(0, -math.inf, 0.4), 0.01, 0j),
        (Homodyne(0, -1, 0.3), 0, 0j),
        (Homodyne(0, 30, 50), 1, 0j),
    ],
)
def test_a_window_from_wronskians_agrees_with_the_kernels_quadrature(window, efficiency, centre):
    only, frames = np.zeros(1, dtype=np.int64), frames_at(centre, 1)
    (effect,), _ = closing_matrices(window, efficiency, (only, only), frames, np.array([40]))
    components = in_window(np.eye(40, dtype=complex), window, efficiency, centre)
    assert np.abs(components.conj() @ components.T - effect).max() < 1e-11
