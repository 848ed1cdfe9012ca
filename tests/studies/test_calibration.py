"""The calibration schedules predict the curves that closed forms give, up to timed pulses."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import gpg
from gpg.config.load import load_config
from gpg.config.schedule_sweep import load_swept
from gpg.engines.tree.play import play_schedule
from gpg.model.device import HAMILTONIAN, Device, Noise
from gpg.model.pulses import Displace, Rotate
from gpg.studies.sweep.points import grid_points

CONFIGS = Path(__file__).parents[2] / "configs"
NAMES = sorted(path.stem for path in CONFIGS.glob("calibration/*.yaml"))
CHI, KERR = -300e3 * math.tau, -518 * math.tau


def swept(name):
    return load_swept(CONFIGS / "calibration" / f"{name}.yaml")


def excitation(schedule):
    return play_schedule(schedule).weight_probabilities @ np.arange(5) / 4


def idealised(schedule, **terms):
    pulses = tuple(
        replace(pulse, duration=0.0) if isinstance(pulse, Displace | Rotate) else pulse
        for pulse in schedule.pulses
    )
    device = Device(CHI, coupling="fixed", **terms)
    return replace(schedule, pulses=pulses, device=device, noise=Noise(), tolerance=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_it_is_on_the_presets_device_and_clock(name):
    preset, loaded = load_config(CONFIGS / "devices/transmons.yaml").experiment, swept(name)
    device, noise = loaded.schedule.device, loaded.schedule.noise
    for key in {*HAMILTONIAN, "clock", "anharmonicity"} - {"detuning"}:
        assert getattr(device, key) == pytest.approx(getattr(preset.device, key), rel=0.01)
    assert vars(replace(noise, homodyne_efficiency=1)) == pytest.approx(
        vars(preset.noise), rel=0.01
    )
    for point in grid_points(loaded, {}):
        for pulse in point.subject.pulses:
            assert pulse.duration * 1e9 == pytest.approx(round(pulse.duration * 1e9), abs=1e-6)
            if isinstance(pulse, Displace | Rotate):
                assert pulse.duration >= preset.device.shortest_pulse


@pytest.mark.parametrize("gain", [0.3, 1, 2.5])
def test_rabi(gain):
    schedule = swept("rabi").at({"gain": gain}).schedule
    assert excitation(schedule) == pytest.approx(math.sin(gain * math.pi / 2) ** 2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_sweep_draws_a_curve(name, tmp_path):
    results = gpg.sweep(CONFIGS / "calibration" / f"{name}.yaml", tmp_path, jobs=1)
    curve = results.probability if name == "homodyne-phase" else results.excitation
    assert curve.notnull().all()
    assert curve.max() - curve.min() > 0.2
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("delay", [0.12e-6, 1.6e-6, 3.2e-6, 3.32e-6])
def test_ramsey_beside_photons(delay):
    def expected(time):
        return (
            1 + math.exp(4 * (math.cos(CHI * time) - 1)) * math.cos(4 * math.sin(CHI * time))
        ) / 2

    schedule = swept("ramsey-photons").at({"delay": f"{delay} s"}).schedule
    assert excitation(idealised(schedule)) == pytest.approx(expected(delay), abs=1e-6)
    # The light acts for about 20 ns more than the delay. The resting ancilla's ZZ turns the phase.
    time, shift = delay + 20e-9, -2 * schedule.device.zz_between
    coherence = np.exp(4 * np.expm1(-1j * CHI * time) - 1j * shift * time)
    assert excitation(schedule) == pytest.approx((1 + coherence.real) / 2, abs=0.015)


def displaced_parity(amplitude, phase, time):
    n = np.arange(160)
    drive = amplitude * np.diag(np.sqrt(n[1:]), -1)
    out = expm(drive - drive.T)
    turned = np.exp(-1j * (KERR / 2 * n * (n - 1) * time + phase * n)) * out[:, 0]
    return (-1) ** n @ np.abs(out @ turned) ** 2


@pytest.mark.parametrize(("amplitude", "degrees"), [(4, 176), (4, 182), (8, 186), (8, 190)])
def test_kerr_from_an_out_and_back(amplitude, degrees):
    schedule = swept("kerr").at({"amplitude": amplitude, "return phase": f"{degrees} deg"}).schedule
    # Between the displacements' centres, and so with half of each.
    parity = displaced_parity(amplitude, math.radians(degrees), 828e-9)
    assert excitation(schedule) == pytest.approx((1 - parity) / 2, abs=0.015)


def classical_twist(schedule):
    """κ from the phases of the branches' classical paths, with the flips taken as instant."""
    device, m = schedule.device, np.arange(-2, 3)
    alpha, phases = np.zeros(5, dtype=complex), np.zeros(5)
    for sign, loop in zip((1, -1), schedule.pulses[1:4:2], strict=True):
        kerr = device.kerr + device.chi_prime * (sign * m - 2)
        step = loop.duration / len(loop.mode) / 4
        for sample in np.repeat(loop.mode, 4):
            alpha = alpha - 0.5j * step * sample
            photons = np.abs(alpha) ** 2
            phases += step * (kerr * photons**2 / 2 - (np.conj(sample) * alpha).real)
            alpha *= np.exp(-1j * step * (CHI * sign * m + kerr * photons))
            alpha -= 0.5j * step * sample
    duration = sum(pulse.duration for pulse in schedule.pulses[1:5])
    return device.zz / 2 * duration - np.polyfit(m, phases, 2)[0]


@pytest.mark.parametrize("gain", [0.3, 0.7, 1])
def test_the_twists_angle(gain):
    schedule = swept("twist").at({"gain": gain}).schedule
    angle = 0.6 if gain == 1 else classical_twist(schedule)
    assert excitation(schedule) == pytest.approx((1 - math.cos(angle) ** 3) / 2, abs=2e-3)


@pytest.mark.parametrize("degrees", [-90, 0, 50])
def test_the_homodynes_phase(degrees):
    """With all qubits in |0>, the mode is detuned by -4 chi, and the port delays its light."""
    schedule = swept("homodyne-phase").at({"pulses.1.phase": f"{degrees} deg"}).schedule
    light = np.exp(4j * CHI * 10e-9) / (1 - 4j * CHI / (20e6 * math.tau))
    mean = math.sqrt(2 * 0.7) * (light * np.exp(-1j * math.radians(degrees))).real
    expected = norm.sf(0, mean, math.sqrt(0.5))
    assert play_schedule(schedule).probability == pytest.approx(expected, abs=3e-4)
