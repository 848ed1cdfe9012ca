"""Synthesis: its gates, its derivatives, its seed and its failure."""

import numpy as np
import pytest
from scipy.linalg import expm

from gpg.errors import GpgError
from gpg.gates import cache, synthesis
from gpg.gates.fitting import FREE, Fit, Price
from gpg.gates.goals import into_weights, isometry
from gpg.gates.search import random_start, without_layer
from gpg.gates.synthesis import synthesise


def random_columns(dimension, columns, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, dimension, columns))
    return np.linalg.qr(real + 1j * imaginary)[0]


def matrix(table, dimension):
    """From the published formula for a GPG, less the z rotation that the sequencer undoes."""
    k, m = np.arange(1, dimension), np.arange(dimension) - (dimension - 1) / 2
    raising = np.diag(np.sqrt(k * (dimension - k)), -1)
    product = np.eye(dimension)
    for angle, bias, area, _, turn, tilt in table:
        phases = 2 * area * (np.sin(angle * m + bias) - angle * np.cos(bias) * m) - turn * m
        product = expm(-0.5j * tilt * (raising + raising.T)) * np.exp(1j * phases) @ product
    return product


@pytest.fixture
def no_cache(monkeypatch):
    monkeypatch.setattr(synthesis, "cached_table", lambda key, make, valid: make())


def test_one_circuit_meets_a_goal_in_each_of_two_sectors():
    pairs = [(random_columns(d, 2, d), random_columns(d, 2, d + 1)) for d in (4, 2)]
    circuit = synthesise([isometry(*pair) for pair in pairs], 3, 30)
    for source, target in pairs:
        overlap = np.vdot(target, matrix(circuit.table, len(source)) @ source) / 2
        assert abs(overlap) == pytest.approx(1, abs=1e-11)
    assert circuit.peak(3) <= 30


def test_the_inverse_circuit_undoes_it():
    circuit = synthesise([isometry(np.eye(4, 1), random_columns(4, 1, 0))], 3, 30)
    product = matrix(circuit.inverse().table, 4) @ matrix(circuit.table, 4)
    assert abs(np.trace(product)) == pytest.approx(4, abs=1e-11)


def test_dropping_an_empty_layer_keeps_the_gate():
    fit = Fit([isometry(np.eye(4, 1), np.eye(4, 1))], 3, 30)
    table = random_start(fit, 4, 1.0, 0, np.random.default_rng(0))
    table[2, 0] = 0
    product = matrix(without_layer(table, 2), 4).conj().T @ matrix(table, 4)
    assert abs(np.trace(product)) == pytest.approx(4, abs=1e-11)


@pytest.mark.parametrize("centring", [0, 1])
def test_gradient_matches_differences(centring):
    goals = [
        isometry(random_columns(6, 2, 0), random_columns(6, 2, 1)),
        into_weights(random_columns(4, 2, 2), [[0, 1], [3]]),
    ]
    fit = Fit(goals, 5, 50)
    objective = fit.priced(Price(1.0, 3.0), 0.1)
    table = random_start(fit, 4, 1.0, centring, np.random.default_rng(0))
    gradient = objective(table)[1]().gradient
    for row, column in np.ndindex(gradient.shape):
        nudge = np.zeros_like(table)
        nudge[row, FREE[column]] = 1e-6
        up, down = (objective(fit.fill_areas(table + sign * nudge))[0] for sign in (1, -1))
        assert gradient[row, column] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-7)


@pytest.mark.usefixtures("no_cache")
def test_the_seed_decides_the_circuit():
    goals = [isometry(np.eye(4, 1), random_columns(4, 1, 0))]
    first, again, other = (synthesise(goals, 3, 30, seed).table for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_impossible_goal_fails_loudly_and_is_not_stored(monkeypatch, tmp_path):
    monkeypatch.setenv("GPGSIM_CACHE", str(tmp_path))
    not_orthogonal = np.array([[1, 0.6], [0, 0.8]])
    with pytest.raises(GpgError, match="did not converge"):
        synthesise([isometry(np.eye(2), not_orthogonal)], 1, 100)
    assert not list(cache.cache_folder().glob("*.json"))
