"""Fourier-series phase gates and amplitude amplification, as ideal loops."""

import numpy as np
import pytest
from scipy.linalg import expm

from gpg.gates.fourier import amplification, fourier_loops
from gpg.gates.loop import Loop


def gpg_phases(loop, qubits):
    """The published formula, not the package's tracing of the loop."""
    alpha, beta = loop.kicks[:2]
    m = np.arange(qubits + 1) - qubits / 2
    return 2 * abs(alpha * beta) * np.sin(loop.angles[0] * m + np.angle(beta / alpha))


@pytest.mark.parametrize("qubits", [1, 2, 3, 4, 9, 40, 101])
@pytest.mark.parametrize("max_photons", [100, 0.3])
def test_any_phase_function_is_met_exactly(qubits, max_photons):
    wanted = np.random.default_rng(qubits).uniform(-20, 20, qubits + 1)
    loops = fourier_loops(wanted, max_photons)
    ratio = np.exp(1j * (sum(gpg_phases(loop, qubits) for loop in loops) - wanted))
    np.testing.assert_allclose(ratio, ratio[0], atol=1e-11)
    assert max(loop.peak(qubits) for loop in loops) <= min(max_photons, 8)
    if max_photons > 8:
        assert len(loops) == (qubits + 1) // 2


def test_a_constant_phase_needs_no_gate():
    assert fourier_loops([0.3] * 6, 100) == []


@pytest.mark.parametrize(
    ("qubits", "weight"), [(1, 1), (2, 1), (5, 0), (5, 5), (9, 1), (9, 7), (30, 15), (100, 50)]
)
def test_amplification_lands_on_the_dicke_state(qubits, weight):
    k = np.arange(qubits)
    raising = np.diag(np.sqrt((k + 1) * (qubits - k)), -1)
    state = np.eye(qubits + 1, dtype=complex)[0]
    for move in amplification(qubits, weight, 100):
        if isinstance(move, Loop):
            state = state * np.exp(1j * gpg_phases(move, qubits))
        else:
            state = expm(-0.5j * move * (raising + raising.T)) @ state
    assert abs(state[weight]) == pytest.approx(1, abs=1e-11)


def test_gpg_count_follows_n_to_the_five_fourths():
    sizes = np.arange(4, 101, 4)
    counts = [sum(isinstance(m, Loop) for m in amplification(n, n // 2, 100)) for n in sizes]
    # N GPGs an iteration, and π/4 over the overlap (2/πN)^(1/4) iterations, rounded.
    iterations = np.pi / 4 * (np.pi * sizes / 2) ** 0.25
    assert np.abs(counts / sizes - iterations).max() < 0.6
    assert np.polyfit(np.log(sizes), np.log(counts), 1)[0] == pytest.approx(1.25, abs=0.08)
