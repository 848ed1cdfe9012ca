"""Exactly solvable systems."""

import math

import numpy as np
import pytest

import gpg
from gpg import Couple, Displace, Homodyne, Rotate, Wait

ENGINES = ["closed_form", "kernel", "qutip"]
PLUS = [math.sqrt(0.5)] * 2


def play(initial, pulses, **keys):
    return gpg.play({"qubits": len(initial) - 1, "initial": initial, "pulses": pulses, **keys})


def along_x(qubits):
    return [math.sqrt(math.comb(qubits, k) / 2**qubits) for k in range(qubits + 1)]


def steady_decay_rate(pulse_of, **keys):
    early, late = (abs(play(PLUS, [pulse_of(t)], **keys).symmetric_block[0, 1]) for t in (20, 30))
    return math.log(early / late) / 10


@pytest.mark.parametrize("engine", ENGINES)
def test_a_resonant_drive_dephases_the_qubit(engine):
    half_chi, loss, photons = 0.35, 1.5, 0.08
    drive = loss / 2 * math.sqrt(photons)
    rate = steady_decay_rate(
        lambda time: Displace(drive * time, time, coupled=True),
        device={"chi": 2 * half_chi},
        noise={"loss": loss},
        engine=engine,
    )
    expected = 8 * half_chi**2 * loss**3 * photons / (loss**2 + 4 * half_chi**2) ** 2
    assert rate == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES[1:])
def test_heating_dephases_the_qubit(engine):
    half_chi, loss, photons = 0.35, 1.5, 1e-3
    noise = {"loss": loss, "thermal_photons": photons}
    rate = steady_decay_rate(
        Couple, device={"chi": 2 * half_chi}, noise=noise, engine=engine, tolerance=1e-8
    )
    expected = 4 * half_chi**2 * loss * photons / (loss**2 + 4 * half_chi**2)
    assert rate == pytest.approx(expected, rel=3 * photons)


@pytest.mark.parametrize("engine", ENGINES)
def test_homodyne_of_a_coherent_state(engine):
    alpha, phase, efficiency, low = 1.2 - 0.7j, 0.4, 0.6, 0.9
    pulses = [Displace(alpha), Homodyne(phase, low)]
    played = play(PLUS, pulses, noise={"homodyne_efficiency": efficiency}, engine=engine)
    mean = math.sqrt(2 * efficiency) * (alpha * np.exp(-1j * phase)).real
    assert played.probability == pytest.approx(math.erfc(low - mean) / 2, abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_window_that_is_never_hit_gives_zeros(engine):
    played = play(PLUS, [Displace(1), Couple(0.3), Homodyne(0, 100)], engine=engine)
    assert played.probability == played.photons == 0
    assert not played.symmetric_block.any()
    assert not played.weight_probabilities.any()
    assert math.isfinite(played.numerical_error)


@pytest.mark.parametrize("qubits", [3, 40, 100])
def test_independent_qubits_stay_a_product(qubits):
    """Every qubit goes its own way, so the whole follows from one qubit's 2×2 matrix."""
    dephasing, relaxation, time, angle = 0.02, 0.01, 1.5, 0.9
    noise = {"dephasing": dephasing, "relaxation": relaxation}
    played = play(along_x(qubits), [Wait(time), Rotate(angle, math.pi / 2)], noise=noise)
    x, z = math.exp(-(dephasing + relaxation / 2) * time), math.expm1(-relaxation * time)
    up = (1 + z * math.cos(angle) - x * math.sin(angle)) / 2
    binomial = [math.comb(qubits, k) * up**k * (1 - up) ** (qubits - k) for k in range(qubits + 1)]
    np.testing.assert_allclose(played.weight_probabilities, binomial, rtol=0, atol=1e-11)
    larger, smaller = (1 + math.hypot(x, z)) / 2, (1 - math.hypot(x, z)) / 2
    symmetric = (larger ** (qubits + 1) - smaller ** (qubits + 1)) / (larger - smaller)
    assert played.j_probabilities[0] == pytest.approx(symmetric, abs=1e-11)


def test_a_noisy_gate_on_a_hundred_qubits_gives_a_state():
    flip, couple = Rotate(math.pi), Couple(0.05)
    gate = [Displace(4), couple, Displace(4j), flip, couple, flip, Displace(-4), couple]
    pulses = [*gate, Displace(-4j), gpg.Reset(), Rotate(1.0)]
    played = play(along_x(100), pulses, noise={"loss": 1e-2, "dephasing": 1e-2})
    assert played.probability == pytest.approx(1, abs=1e-9)
    assert min(np.linalg.eigvalsh(block).min() for block in played.j_blocks) > -1e-9
    assert played.j_probabilities[0] < 0.95
