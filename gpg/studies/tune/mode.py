"""The surrogate's mode: one coherent state a weight, in closed form and in units of chi.

Loss is exact. Kerr acts as its mean field on each branch, and heating, mode dephasing and the time
that pulses take are lumped.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import wofz

from gpg.arrays import Complex, Real
from gpg.config.environment import DECAY_RATES
from gpg.gates.circuit import ANGLE, AREA, BIAS, CENTRING, TILT, loop_centre
from gpg.gates.loop import Loop
from gpg.gates.pointers import Probe
from gpg.model.branches import outer
from gpg.model.device import TIME_KEYS, Device, Noise
from gpg.protocol.experiment import Experiment


@dataclass(frozen=True)
class Model:
    """`closes` says that each GPG takes the time of a closing reverse."""

    device: Device
    noise: Noise
    closes: bool

    @classmethod
    def of(cls, experiment: Experiment) -> "Model":
        device, noise = experiment.nominal.device, experiment.nominal.noise
        chi = abs(device.chi)
        device = Device(
            kerr=device.kerr / chi,
            max_photons=device.max_photons,
            **{name: getattr(device, name) * chi for name in TIME_KEYS},
        )
        closes = experiment.protocol.echo or noise.thermal_photons > 0
        return cls(device, noise, closes).amplified(1 / chi)

    def amplified(self, factor: float) -> "Model":
        rates = {name: getattr(self.noise, name) * factor for name in DECAY_RATES}
        return replace(self, noise=replace(self.noise, **rates))

    def layer_times(self, table: Real) -> Real:
        device = self.device
        legs = np.where((table[:, CENTRING] != 0) | self.closes, 4, 3)
        pulses = (legs + 1) * device.displacement_time + (legs - 1) * device.rotation_time
        loops = legs * np.abs(table[:, ANGLE]) + pulses + device.reset_time
        tilts = np.abs(np.remainder(table[:, TILT] + math.pi, math.tau) - math.pi)
        return np.asarray(loops * (table[:, AREA] > 0) + tilts / math.pi * device.rotation_time)

    def loop_time(self, name: str, loop: Loop) -> float:
        """A pointer ends in a readout, and an entangler in a reset."""
        device = self.device
        pulses = sum(map(bool, loop.kicks)) * device.displacement_time
        ending = device.readout_time if "pointer" in name else device.reset_time
        return sum(map(abs, loop.angles)) + pulses + ending


def _overlap(amplitudes: Complex) -> Complex:
    """log <α_m'|α_m>."""
    half = np.abs(amplitudes) ** 2 / 2
    return np.asarray(outer(amplitudes) - half[..., :, None] - half[..., None, :])


def _excursion(
    model: Model, kicks: Complex, angles: Real, m: Real
) -> tuple[Complex, Complex, Real]:
    """The log of the factor on each element m, m', the final amplitudes, and the frame's size.

    Kicks and angles run along their last axis. The sequencer's corrections are included.
    """
    device, noise = model.device, model.noise
    loss, heated = noise.loss, noise.loss * (1 + 2 * noise.thermal_photons)
    hold = device.displacement_time + device.rotation_time
    kicks, angles = np.moveaxis(kicks, -1, 0)[..., None], np.moveaxis(angles, -1, 0)[..., None]
    amplitudes, phases = kicks[0] * np.ones_like(m), np.zeros_like(m)
    centre, frame, shift = kicks[0], np.ones_like(angles[0]), np.zeros_like(angles[0])
    log = np.zeros((*amplitudes.shape, len(m)), dtype=complex)
    gaps = m[:, None] - m
    for angle, kick in zip(angles, kicks[1:], strict=True):
        time, photons, mean = np.abs(angle), np.abs(amplitudes) ** 2, np.abs(centre * frame) ** 2
        stay = time + hold * (angle != 0)
        turned = amplitudes * np.exp(-1j * angle * m - loss * time / 2)
        if loss:
            rates = loss + 1j * np.where(angle < 0, -1, 1)[..., None] * gaps
            lost = photons * -np.expm1(-loss * time) / (2 * loss)
            integral = (outer(amplitudes) - outer(turned)) / rates
            integral -= lost[..., :, None] + lost[..., None, :]
            log += loss * integral.imag * 1j + heated * integral.real
        if loss and hold:
            log += heated * (stay - time)[..., None] * _overlap(turned).real
        if noise.mode_dephasing:
            spread = (photons[..., :, None] - photons[..., None, :]) ** 2 - _overlap(turned).real
            log -= noise.mode_dephasing * stay[..., None] * spread
        shift = shift + angle * (mean * (1 - loss * time / 2) - np.abs(centre) ** 2)
        frame, centre = frame * np.exp(-loss * time / 2), centre + kick
        if device.kerr:
            turned = turned * np.exp(-1j * device.kerr * (photons - mean) * stay)
            phases = phases + device.kerr / 2 * photons**2 * stay
        phases = phases + (kick * frame * turned.conj()).imag
        amplitudes = turned + kick * frame
    phases = phases + shift * m * (np.abs(angles).max(axis=0) * 2 * m[-1] <= math.pi)
    return log + 1j * (phases[..., :, None] - phases[..., None, :]), amplitudes, frame


def layer_logs(model: Model, tables: Real, m: Real) -> Complex:
    """The log of each GPG's factor, less its ideal linear phase. Axes: ..., row, m, m'."""
    angle, bias, centring = tables[..., ANGLE], tables[..., BIAS], tables[..., CENTRING]
    alpha = np.sqrt(tables[..., AREA]) + 0j
    beta = alpha * np.exp(1j * bias)
    centre = loop_centre(alpha, beta, centring)
    kicks = np.stack([centre + alpha, beta, -alpha, -beta, -centre], axis=-1)
    angles = np.stack([angle, -angle, angle, -angle * (centring != 0)], axis=-1)
    log, amplitudes, _ = _excursion(model, kicks, angles, m)
    linear = 2 * tables[..., AREA] * angle * np.cos(bias)
    return log + _overlap(amplitudes) - 1j * linear[..., None, None] * (m[:, None] - m)


def closed_factor(model: Model, loop: Loop, m: Real) -> Complex:
    log, amplitudes, _ = _excursion(model, np.array(loop.kicks), np.array(loop.angles), m)
    return np.asarray(np.exp(log + _overlap(amplitudes)))


def window_factors(model: Model, probe: Probe, m: Real) -> Complex:
    """Axes: reading below or above the threshold, m, m'."""
    loop, noise = probe.loop, model.noise
    log, amplitudes, frame = _excursion(model, np.array(loop.kicks), np.array(loop.angles), m)
    log = log + _overlap(amplitudes)
    seen = noise.homodyne_efficiency * math.exp(-noise.loss * model.device.readout_time)
    means = (amplitudes[:, None] + amplitudes.conj()) / math.sqrt(2)
    distance = (probe.threshold * frame - means) * math.sqrt(
        seen / (1 + 2 * seen * noise.thermal_photons)
    )
    # erfc(z) = exp(-z²) w(iz) for Re z > 0, which does not overflow between distant branches.
    below = distance.real > 0
    tail = np.exp(log - distance**2) * wofz(1j * np.where(below, distance, -distance)) / 2
    rest = np.exp(log) - tail
    return np.array([np.where(below, rest, tail), np.where(below, tail, rest)])
