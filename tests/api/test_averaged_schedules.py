"""`play` averages a schedule over its drift and its standard deviations."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import gpg

RAMSEY = [gpg.Rotate("pi/2"), gpg.Wait(2), gpg.Rotate("pi/2")]


def excitation(played):
    weights = played.weight_probabilities
    return weights @ np.arange(len(weights)) / (len(weights) - 1)


@pytest.mark.parametrize(("section", "qubits"), [("drift", 3), ("variation", 1)])
def test_a_ramsey_fringe_decays_as_a_gaussian(section, qubits):
    start, spread = np.eye(qubits + 1)[0], {section: {"qubit_frequency": 0.8}}
    played = gpg.play(gpg.Schedule(qubits, start, RAMSEY, **spread), times=[0.5, 1.5])
    assert 0 < played.averaging_error <= played.numerical_error <= 1e-6
    assert excitation(played) == pytest.approx((1 + math.exp(-(1.6**2) / 2)) / 2, abs=1e-6)
    contrast = np.exp(-((0.8 * played.trace.time) ** 2) / 2)
    np.testing.assert_allclose(abs(played.trace.jy), qubits / 2 * contrast, atol=1e-6)
    assert gpg.play(played.schedule).weight_probabilities == pytest.approx(
        played.weight_probabilities
    )


@pytest.mark.filterwarnings("ignore:the mean over drift")
@pytest.mark.parametrize("deviation", [0.01, 0.1, 0.5])
def test_independent_qubits_give_a_binomial_within_the_reported_error(deviation):
    played = gpg.play(gpg.Schedule(2, [1, 0, 0], RAMSEY, variation={"qubit_frequency": deviation}))
    p = (1 + math.exp(-2 * deviation**2)) / 2
    error = np.abs(played.weight_probabilities - [(1 - p) ** 2, 2 * p * (1 - p), p**2]).max()
    assert error <= played.numerical_error <= 200 * deviation**3


def test_the_mean_is_taken_before_it_is_conditioned_on_a_window():
    """The amplitude's error widens the reading, and each weight is read about its own mean."""
    pulses = [*gpg.conditional_displacement(1, 2), gpg.Homodyne(low=0.5)]
    means = math.sqrt(2) * np.array([-1, 1])
    played = gpg.play(gpg.Schedule(1, [1, 1], pulses, drift={"displacement_amplitude": "20%"}))
    kept = norm.sf(0.5, means, math.sqrt(0.5 + 2 * 0.2**2)) / 2
    assert played.numerical_error <= 1e-6
    assert played.probability == pytest.approx(kept.sum(), abs=1e-6)
    np.testing.assert_allclose(played.weight_probabilities, kept / kept.sum(), atol=1e-6)


@pytest.mark.parametrize("homodyne_phase", [0, 0.2])
def test_the_drives_phase_smears_the_mode(homodyne_phase):
    drift = {"displacement_phase": 0.3, "homodyne_phase": homodyne_phase}
    played = gpg.play(gpg.Schedule(1, [1, 0], [gpg.Displace(1, 1)], drift=drift), times=[1])
    assert played.trace.amplitude.item() == pytest.approx(math.exp(-0.045), abs=1e-6)
    coherence = math.exp(-1 - 4 * 0.045) / math.sqrt(2)
    assert played.mode_state().full()[2, 0] == pytest.approx(coherence, abs=1e-6)


def ramsey(radians, tolerance, echo=False):
    """One qubit, whose phase has this standard deviation unless it is echoed."""
    half, wait = gpg.Rotate(np.pi / 2), gpg.Wait(radians / 2)
    pulses = [half, wait, *[gpg.Rotate(np.pi)] * echo, wait, half]
    keys = {"drift": {"qubit_frequency": 1}, "tolerance": tolerance}
    return {"qubits": 1, "initial": [1, 0], "pulses": pulses} | keys


@pytest.mark.parametrize(
    ("radians", "tolerance"),
    [(20, 1e-3), (40, 1e-6), (50, 1e-6), (58.1, 1e-3), (4 * np.pi / 3**0.5, 1e-3)],
)
def test_a_fringe_stays_washed_out_long_after_t2_star(radians, tolerance):
    played = gpg.play(ramsey(radians, tolerance))
    exact = (1 + np.exp(-(radians**2) / 2)) / 2
    assert abs(played.weight_probabilities[1] - exact) <= played.numerical_error < 1e-2


def test_a_fringe_too_fast_to_average_says_so():
    with pytest.warns(UserWarning, match="a drift that turns the state many times"):
        played = gpg.play(ramsey(1000, 1e-3))
    assert abs(played.weight_probabilities[1] - 0.5) <= played.numerical_error
    assert gpg.play(ramsey(1000, 1e-3, echo=True)).numerical_error < 1e-3
