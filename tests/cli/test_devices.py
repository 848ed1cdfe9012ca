"""Real devices: the closed forms that hardware teams check against, and the target device."""

import math
from pathlib import Path

import pytest

import gpg

CHI, LOSS = 1.4, 1.0
HALF_CHI = CHI / 2


def steady_dephasing(pulse_lasting, noise):
    """The decay rate of one qubit's coherence, once the mode has settled."""

    def coherence(duration):
        schedule = {"qubits": 1, "initial": [1, 1], "device": {"chi": CHI}, "noise": noise}
        played = gpg.play(schedule | {"pulses": [pulse_lasting(duration)], "tolerance": 1e-9})
        return abs(played.symmetric_block[0, 1])

    return math.log(coherence(30) / coherence(40)) / 10


def test_a_resonant_drive_dephases_a_qubit():
    photons = 0.05
    drive = LOSS / 2 * math.sqrt(photons)
    rate = steady_dephasing(lambda t: gpg.Displace(drive * t, t, coupled=True), {"loss": LOSS})
    expected = 8 * HALF_CHI**2 * LOSS**3 * photons / (LOSS**2 + 4 * HALF_CHI**2) ** 2
    assert rate == pytest.approx(expected, rel=1e-5)


def test_a_warm_mode_dephases_a_qubit():
    photons = 1e-3
    rate = steady_dephasing(gpg.Couple, {"loss": LOSS, "thermal_photons": photons})
    expected = 4 * HALF_CHI**2 * LOSS * photons / (LOSS**2 + 4 * HALF_CHI**2)
    assert rate == pytest.approx(expected, rel=photons)  # The formula is of first order.


def test_the_target_device_reaches_99_percent():
    result = gpg.run(Path(__file__).parents[2] / "configs/devices/target.yaml")
    assert result.entanglement_fidelity - result.numerical_error > 0.99
    assert result.warnings == []
