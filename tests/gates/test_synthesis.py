"""Synthesis: its gates, its derivatives, its seed and its failure."""

from functools import reduce

import numpy as np
import pytest
from qubits import PAULIS, dicke_basis
from scipy.linalg import expm

from gpg.errors import GpgError
from gpg.gates import cache, synthesis
from gpg.gates.circuit import EchoedCircuit, PlainCircuit
from gpg.gates.fitting import Fit
from gpg.gates.goals import into_weights, isometry
from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.search import Search, without_layer
from gpg.gates.setting import Setting
from gpg.gates.synthesis import Conditions, conditions_for, synthesise
from gpg.model.device import Calibration, Device, Environment, Noise

KINDS = [EchoedCircuit, PlainCircuit]


def random_columns(dimension, columns, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, dimension, columns))
    return np.linalg.qr(real + 1j * imaginary)[0]


def random_circuit(fit, seed=0):
    return Search(fit, np.random.default_rng(seed)).random_start(2, 1.0)


def matrix(table, dimension):
    """From the published formula for a GPG less its light shift, or that for an echoed loop."""
    k, m = np.arange(1, dimension), np.arange(dimension) - (dimension - 1) / 2
    raising = np.diag(np.sqrt(k * (dimension - k)), -1)
    product = np.eye(dimension)
    for angle, *loop, rz, rx in table:
        if len(loop) == 1:
            phases = np.sign(angle) * 4 * loop[0] * (1 - np.cos(angle * m))
        else:
            bias, area, _ = loop
            phases = 2 * area * (np.sin(angle * m + bias) - angle * np.cos(bias) * m)
        diagonal = np.exp(1j * (phases - rz * m))
        product = expm(-0.5j * rx * (raising + raising.T)) * diagonal @ product
    return product


@pytest.fixture
def no_cache(monkeypatch):
    monkeypatch.setattr(synthesis, "cached_table", lambda key, make, valid: make())


@pytest.mark.parametrize("kind", [EchoedCircuit, PlainCircuit])
def test_one_circuit_meets_a_goal_in_each_of_two_sectors(kind):
    pairs = [(random_columns(d, 2, d), random_columns(d, 2, d + 1)) for d in (4, 2)]
    circuit = synthesise([isometry(*pair) for pair in pairs], 3, Conditions(30, kind))
    for source, target in pairs:
        overlap = np.vdot(target, matrix(circuit.table, len(source)) @ source) / 2
        assert abs(overlap) == pytest.approx(1, abs=1e-11)
    assert 25 < max(circuit.loop(row, 3).peak(3) for row in circuit.table.tolist()) <= 30


@pytest.mark.parametrize("kind", KINDS)
def test_the_inverse_circuit_undoes_it(kind):
    circuit = random_circuit(Fit([isometry(np.eye(4, 1), np.eye(4, 1))], 3, 30, kind))
    product = matrix(circuit.inverse().table, 4) @ matrix(circuit.table, 4)
    assert abs(np.trace(product)) == pytest.approx(4, abs=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_dropping_an_empty_layer_keeps_the_gate(kind):
    circuit = random_circuit(Fit([isometry(np.eye(4, 1), np.eye(4, 1))], 3, 30, kind))
    circuit.table[2, 0] = 0
    product = matrix(without_layer(circuit, 2).table, 4).conj().T @ matrix(circuit.table, 4)
    assert abs(np.trace(product)) == pytest.approx(4, abs=1e-11)


@pytest.mark.parametrize(
    ("kind", "centring", "deviations"),
    [(EchoedCircuit, 0, (0.3, 0.2)), (PlainCircuit, 0, (0, 0)), (PlainCircuit, 1, (0, 0))],
)
def test_the_jacobian_matches_differences(kind, centring, deviations):
    goals = [
        isometry(random_columns(6, 2, 0), random_columns(6, 2, 1)),
        into_weights(random_columns(4, 2, 2), [[0, 1], [3]]),
    ]
    fit = Fit(goals, 5, 50, kind, *deviations)
    table = random_circuit(fit).table[:6]
    table[-1, :-2] = 0
    if centring:
        table[1:-1, 3] = 1
    jacobian = fit.residual(fit.at_cap(table))[1]().reshape(len(table), len(fit.free), -1)
    for row, column in np.ndindex(jacobian.shape[:2]):
        nudge = np.zeros_like(table)
        nudge[row, fit.free[column]] = 1e-6
        up, down = (fit.residual(fit.at_cap(table + sign * nudge))[0] for sign in (1, -1))
        np.testing.assert_allclose(jacobian[row, column], (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_the_ensembles_error_is_that_of_unequal_qubits_on_all_bit_strings():
    qubits, common, spread = 4, 2e-4, 3e-4
    source, symmetric = random_columns(5, 2, 0), dicke_basis(4)
    circuit = random_circuit(Fit([isometry(source, source)], qubits, 40))
    z = np.array([[(state >> i & 1) - 0.5 for i in range(qubits)] for state in range(16)])

    def images(offsets):
        states = symmetric @ source
        for angle, photons, rz, rx in circuit.table:
            phases = np.sign(angle) * 4 * photons * (1 - np.cos(angle * z @ (1 + offsets)))
            about_x = reduce(np.kron, [expm(-0.5j * rx * PAULIS["x"])] * qubits)
            states = about_x @ (np.exp(1j * (phases - rz * z.sum(axis=1)))[:, None] * states)
        return states

    ideal = images(np.zeros(qubits))
    draws = [np.full(qubits, common), *(spread * np.eye(qubits))]
    expected = sum(1 - abs(np.vdot(ideal, images(offsets)) / 2) ** 2 for offsets in draws)
    fit = Fit([isometry(source, symmetric.T @ ideal)], qubits, 40, EchoedCircuit, common, spread)
    assert fit.errors(circuit) == pytest.approx((0, expected), rel=1e-2, abs=1e-12)


def test_a_sweep_over_the_noise_needs_few_searches():
    def distinct(device, drift):
        noises = (Noise(loss=rate, dephasing=rate) for rate in np.geomspace(1e-6, 1e-2, 41))
        return {
            conditions_for(Setting(Environment(device, noise, drift=drift), EchoedLoops()), 5)
            for noise in noises
        }

    assert len(distinct(Device(), Calibration())) == 1
    assert len(distinct(Device(), Calibration(displacement_amplitude=0.01))) <= 8
    assert len(distinct(Device(rotation_time=0.03), Calibration())) <= 5


@pytest.mark.usefixtures("no_cache")
def test_the_seed_decides_the_circuit():
    goals = [isometry(np.eye(4, 1), random_columns(4, 1, 0))]
    first, again, other = (synthesise(goals, 3, Conditions(30), seed).table for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_impossible_goal_fails_loudly_and_is_not_stored(monkeypatch, tmp_path):
    monkeypatch.setenv("GPGSIM_CACHE", str(tmp_path))
    not_orthogonal = np.array([[1, 0.6], [0, 0.8]])
    with pytest.raises(GpgError, match="did not converge"):
        synthesise([isometry(np.eye(2), not_orthogonal)], 1, Conditions(100))
    assert not list(cache.cache_folder().glob("*.json"))
