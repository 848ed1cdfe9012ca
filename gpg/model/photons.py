"""The classical path of each weight's branch, and how bright it gets."""

import math
from collections.abc import Iterable

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.device import Device, Environment
from gpg.model.pulses import (
    Couple,
    Displace,
    Homodyne,
    Insert,
    Pulse,
    Reset,
    Rotate,
    names,
)
from gpg.spin.operators import projections

_SAMPLES_IN_A_DRIVE = np.linspace(0, 1, 33)[1:, None]


def coupling(pulse: Pulse, register: str, device: Device) -> float:
    """The chi that this register has during the pulse."""
    if isinstance(pulse, Couple) or (isinstance(pulse, Displace | Rotate) and pulse.coupled):
        return device.chi if names(pulse.register, register) else device.residual_chi
    return device.residual_chi


def nearly_half_turns(angle: float) -> bool:
    """Whether most of each branch keeps its |m|, as under a miscalibrated flip."""
    return abs(math.remainder(angle, math.pi)) <= 0.3


def mean_decay(exponent: Complex) -> Complex:
    """(1 - exp(-x))/x, the mean of exp(-xs) for s from 0 to 1."""
    safe = np.where(np.abs(exponent) < 1e-100, 1e-100, exponent)
    return np.asarray(-np.expm1(-safe) / safe)


def advance(amplitudes: Complex, rates: Complex, drive: complex, time: float | Real) -> Complex:
    """Solves dα/dt = drive - rate·α."""
    free = amplitudes * np.exp(-rates * time)
    return np.asarray(free + drive * time * mean_decay(rates * time) if drive else free)


def peak_photons(
    pulses: Iterable[Pulse],
    qubits: int,
    ancilla_qubits: int,
    environment: Environment,
    ancilla_at_rest: bool = True,
) -> float:
    """The largest |α|² of any weight's branch, without Kerr.

    An ancilla at rest counts with weight 0 alone until it is rotated. A rotation other than a flip
    mixes the weights, so each new branch starts from the centre of the old ones, and their radius
    about it is added from then on: the result is then an upper bound.
    """
    device, loss = environment.device, environment.noise.loss
    data, ancilla = projections(qubits + 1)[:, None], np.array([-ancilla_qubits / 2])
    if not ancilla_at_rest:
        ancilla = projections(ancilla_qubits + 1)
    empty = np.zeros((1, 1), dtype=complex)
    amplitudes, radius, peak = empty, 0.0, 0.0
    for pulse in pulses:
        if isinstance(pulse, Reset | Homodyne):
            amplitudes, radius = empty, 0.0
            continue
        if pulse.duration and (amplitudes is not empty or isinstance(pulse, Displace)):
            frequencies = device.detuning + coupling(pulse, "data", device) * data
            if on_ancilla := coupling(pulse, "ancilla", device):
                frequencies = frequencies + on_ancilla * ancilla
            rates = loss / 2 + 1j * frequencies
            if isinstance(pulse, Displace):
                times = pulse.duration * _SAMPLES_IN_A_DRIVE[:, :, None]
                path = advance(amplitudes, rates, pulse.amplitude / pulse.duration, times)
                amplitudes, peak = path[-1], max(peak, np.abs(path).max() + radius)
            else:
                amplitudes = advance(amplitudes, rates, 0, pulse.duration)
        elif isinstance(pulse, Displace):
            amplitudes = amplitudes + pulse.amplitude
            peak = max(peak, np.abs(amplitudes).max() + radius)
        mixes = isinstance(pulse, Insert)
        if isinstance(pulse, Insert):
            data = projections(len(data) + 1)[:, None]
        elif isinstance(pulse, Rotate):
            if names(pulse.register, "ancilla") and len(ancilla) == 1:
                ancilla = projections(ancilla_qubits + 1)
            turns = round(pulse.angle / math.pi)
            mixes = not nearly_half_turns(pulse.angle)
            if not mixes and turns % 2:
                data = -data if names(pulse.register, "data") else data
                ancilla = -ancilla if names(pulse.register, "ancilla") else ancilla
        if mixes and amplitudes is not empty:
            centre = enclosing_centre(amplitudes)
            radius += float(np.abs(amplitudes - centre).max())
            amplitudes = empty + centre
    return float(peak**2)


def enclosing_centre(amplitudes: Complex) -> complex:
    """The centre of the smallest upright box about the amplitudes."""
    real, imaginary = amplitudes.real, amplitudes.imag
    return complex(real.min() + real.max(), imaginary.min() + imaginary.max()) / 2
