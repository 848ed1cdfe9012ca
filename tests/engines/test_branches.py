"""The envelopes and the branches' propagator, against their formulas and a numerical solution."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from gpg.model.branches import Branches, propagate
from gpg.model.device import Device, Environment, Noise
from gpg.model.envelopes import ENVELOPES
from gpg.model.pulses import Couple, Displace, Rotate
from gpg.model.segments import segments_of

SHAPES = {
    "square": lambda x: 1 + 0 * x,
    "cosine": lambda x: 1 - np.cos(2 * np.pi * x),
    "gaussian": lambda x: np.exp(-8 * (x - 0.5) ** 2) - np.exp(-2),
}
M = np.array([-1.5, -0.5, 0.5, 1.5])


def unit_area(shape):
    area = quad(SHAPES[shape], 0, 1)[0]
    return lambda x: SHAPES[shape](x) / area


@pytest.mark.parametrize("shape", SHAPES)
def test_envelope_and_its_parts(shape):
    x, wanted = np.linspace(0, 1, 11), unit_area(shape)
    np.testing.assert_allclose(ENVELOPES[shape](x), wanted(x), atol=1e-14)
    area, part = ENVELOPES[shape].part(0.2, 0.7)
    assert area == pytest.approx(quad(wanted, 0.2, 0.7)[0], abs=1e-14)
    np.testing.assert_allclose(area * part(x) / 0.5, wanted(0.2 + 0.5 * x), atol=1e-13)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shaped_drive_against_its_equation(shape):
    environment = Environment(Device(chi=-2.0, detuning=0.3, coupling="fixed"), Noise(loss=0.2))
    pulses = [Displace(0.5j), Rotate(math.pi), Displace(1 + 2j, 3.0, shape=shape)]
    trajectory = propagate(segments_of(pulses, environment.device), Branches.of(M), environment)
    frequencies, envelope = 0.3 + 2.0 * M, unit_area(shape)

    def slope(time, state):
        alpha, drive = state[:4], (1 + 2j) / 3 * envelope(time / 3)
        coherences = (
            -1j * np.subtract.outer(frequencies, frequencies) * np.outer(alpha, alpha.conj())
        )
        moving = drive - (0.1 + 1j * frequencies) * alpha
        return np.r_[moving, abs(alpha) ** 2, (drive * alpha.conj()).imag, coherences.ravel()]

    start = np.r_[np.full(4, 0.5j), np.zeros(24)]
    solved = solve_ivp(slope, (0, 3), start, "DOP853", [1.1, 3], rtol=1e-12, atol=1e-12).y.T
    found = (
        trajectory.amplitudes[-1],
        trajectory.photon_times().sum(axis=0),
        trajectory.phases(),
        trajectory.log_coherences().ravel(),
    )
    np.testing.assert_allclose(np.concatenate(found), solved[1], atol=1e-9)
    np.testing.assert_allclose(trajectory.at([1.1, 3]), solved[:, :4], atol=1e-9)


def test_a_composite_flip_reverses_the_coupling():
    corpse = [Rotate(math.radians(angle)) for angle in (60, -300, 60)]
    pulses = [Displace(2), Couple(0.7), *corpse, Couple(0.7)]
    trajectory = propagate(segments_of(pulses, Device()), Branches.of(M), Environment())
    np.testing.assert_allclose(trajectory.amplitudes[-1], 2, atol=1e-14)


def test_the_mean_field_of_kerr_and_chi_prime():
    environment = Environment(Device(kerr=1e-3, chi_prime=2e-3))
    segments = segments_of([Displace(3), Couple(0.5)], environment.device)
    turned = 3 * np.exp(-0.5j * (M + 9 * (1e-3 + 2e-3 * M)))
    np.testing.assert_allclose(
        propagate(segments, Branches.of(M), environment).at([0.5])[0], turned
    )
