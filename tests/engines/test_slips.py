"""The series for an imperfect flip on many qubits, against the exact exponential."""

import math

import numpy as np
import pytest

from gpg.engines.kernel.turning import slip_matrix
from gpg.engines.spin_maps import apply_maps, spin_maps
from gpg.model.device import Device, Environment, Noise
from gpg.model.pulses import Rotate

NOISE = Noise(dephasing=1e-4, collective_dephasing=1e-5, relaxation=2e-4)


@pytest.mark.parametrize("angle", [math.pi, -math.pi + 0.003, 2 * math.pi - 0.001, 0.002])
@pytest.mark.parametrize("duration", [0.01, 0.2])
def test_weak_slips_on_twenty_qubits(angle, duration):
    environment, pulse = (
        Environment(Device(qubit_detuning=3e-4), NOISE),
        Rotate(angle, 0.7, duration),
    )
    matrix, error = slip_matrix(20, pulse, environment, 1e-9)
    some = np.eye(matrix.shape[0], dtype=complex)[::97]
    undo = Rotate(-math.pi * round(angle / math.pi), 0.7)
    exact = apply_maps(spin_maps([undo, pulse], "data", 20, environment), some).T
    assert np.abs(matrix @ some.T - exact).sum(axis=0).max() <= error <= 1e-9
