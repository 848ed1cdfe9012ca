"""The series for an imperfect flip on many qubits, against the exact exponential."""

import math

import numpy as np
import pytest

from gpg.engines.spins.linear_maps import apply_maps
from gpg.engines.spins.maps import spin_maps
from gpg.engines.spins.near_flips import flip_error
from gpg.engines.spins.storage import storage_for
from gpg.model.device import Device, Environment, Noise
from gpg.model.pulses import Rotate
from gpg.model.segments import segments_of
from gpg.model.terms import equation_of

NOISE = Noise(dephasing=1e-4, collective_dephasing=1e-5, relaxation=2e-4)


@pytest.mark.parametrize("angle", [math.pi, -math.pi + 0.003, 2 * math.pi - 0.001, 0.002])
@pytest.mark.parametrize(
    ("duration", "shape"), [(0.01, "square"), (0.2, "square"), (0.2, "cosine")]
)
def test_weak_errors_on_twenty_qubits(angle, duration, shape):
    environment, storage = Environment(Device(qubit_detuning=3e-4), NOISE), storage_for(20)
    pulses = [Rotate(-math.pi * round(angle / math.pi)), Rotate(angle, 0, duration, shape=shape)]
    segments = segments_of(pulses, environment.device)
    matrix, error = flip_error(storage, 0, segments[1], equation_of(environment), 1e-9)
    some = np.eye(matrix.shape[0], dtype=complex)[::97]
    exact = apply_maps(spin_maps(segments, 0, storage, equation_of(environment)), some).T
    assert np.abs(matrix @ some.T - exact).sum(axis=0).max() <= error <= 1e-9
