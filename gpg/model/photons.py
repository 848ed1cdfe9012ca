"""The classical path of each weight's branch, and how bright it gets."""

import math
from collections.abc import Iterable
from typing import Any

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
from gpg.spin.operators import projections, rotation

_SAMPLES_IN_A_DRIVE = np.linspace(0, 1, 33)[1:, None]


def coupling(pulse: Pulse, register: str, device: Device) -> float:
    """The chi that this register has during the pulse."""
    if isinstance(pulse, Couple) or (isinstance(pulse, (Displace, Rotate)) and pulse.coupled):
        return device.chi if names(pulse.register, register) else device.residual_chi
    return device.residual_chi


def nearly_half_turns(angle: float) -> bool:
    """Whether most of each branch keeps its |m|, as under a miscalibrated flip."""
    return abs(math.remainder(angle, math.pi)) <= 0.3


def mean_decay(exponent: Complex) -> Complex:
    """(1 - exp(-x))/x, the mean of exp(-xs) for s from 0 to 1."""
    safe = np.where(np.abs(exponent) < 1e-100, 1e-100, exponent)
    return np.asarray(-np.expm1(-safe) / safe)


def photons_during_kick(start: Any, kick: complex) -> Any:
    """The mean |α|² along the straight line from each start."""
    return abs(start + kick / 2) ** 2 + abs(kick) ** 2 / 12


def advance(amplitudes: Complex, rates: Complex, drive: complex, time: float | Real) -> Complex:
    """Solves dα/dt = drive - rate·α."""
    free = amplitudes * np.exp(rates * -time)
    return np.asarray(free + drive * time * mean_decay(rates * time) if drive else free)


class _Offsets:
    """How far the mode lies from its branches' common centre, once the weights have been mixed.

    The offset is an operator on the spins, here in the two highest sectors, and `radius` is its
    norm. The light's action back on the spins is left out.
    """

    def __init__(self) -> None:
        self.radius = 0.0
        self.turns: list[Rotate] = []
        self._operators: dict[int, Complex] = {}
        self._elsewhere = 0.0

    def add(self, amplitudes: Complex) -> complex:
        """Takes in branches, by (data, ancilla) weight before `turns`. Gives their centre."""
        centre = enclosing_centre(amplitudes)
        offsets = amplitudes - centre
        if offsets.shape[1] > 1 or len(offsets) == 1 or not self.turns:
            self._elsewhere += float(np.abs(offsets).max())
        else:
            for own in filter(len, (offsets[:, 0], offsets[1:-1, 0])):
                operator = self._operators.get(len(own), 0) + np.diag(own)
                for pulse in self.turns:
                    unitary = rotation(len(own), pulse.angle, pulse.phase)
                    operator = unitary @ operator @ unitary.conj().T
                self._operators[len(own)] = operator
            spectrum = np.concatenate([np.linalg.eigvals(one) for one in self._operators.values()])
            centre += (shift := enclosing_centre(spectrum.astype(complex)))
            for size, operator in self._operators.items():
                operator -= shift * np.eye(size)
        norms = (float(np.linalg.norm(operator, 2)) for operator in self._operators.values())
        self.radius, self.turns = self._elsewhere + max(norms, default=0.0), []
        return centre


def peak_photons(
    pulses: Iterable[Pulse],
    qubits: int,
    ancilla_qubits: int,
    environment: Environment,
    ancilla_at_rest: bool = True,
) -> float:
    """The largest |α|² of any weight's branch, which Kerr turns by its mean field.

    An ancilla at rest counts with weight 0 alone until it is rotated. A rotation other than a flip
    mixes the weights, so each new branch starts from the centre of the old ones, and their radius
    about it is added from then on. The result is then an estimate.
    """
    device, loss = environment.device, environment.noise.loss
    data, ancilla = projections(qubits + 1)[:, None], np.array([-ancilla_qubits / 2])
    if not ancilla_at_rest:
        ancilla = projections(ancilla_qubits + 1)
    empty = np.zeros((1, 1), dtype=complex)
    amplitudes, offsets, peak = empty, _Offsets(), 0.0
    for pulse in pulses:
        if isinstance(pulse, Reset | Homodyne):
            amplitudes, offsets = empty, _Offsets()
            continue
        if pulse.duration and (amplitudes is not empty or isinstance(pulse, Displace)):
            frequencies = device.detuning + coupling(pulse, "data", device) * data
            if on_ancilla := coupling(pulse, "ancilla", device):
                frequencies = frequencies + on_ancilla * ancilla
            if device.kerr:
                kick = pulse.amplitude if isinstance(pulse, Displace) else 0
                photons = photons_during_kick(amplitudes, kick)
                kept = mean_decay(np.array(loss * pulse.duration, dtype=complex)).real
                frequencies = frequencies + device.kerr * photons * kept
            rates = loss / 2 + 1j * frequencies
            if isinstance(pulse, Displace):
                times = pulse.duration * _SAMPLES_IN_A_DRIVE[:, :, None]
                path = advance(amplitudes, rates, pulse.amplitude / pulse.duration, times)
                amplitudes, peak = path[-1], max(peak, np.abs(path).max() + offsets.radius)
            else:
                amplitudes = advance(amplitudes, rates, 0, pulse.duration)
        elif isinstance(pulse, Displace):
            amplitudes = amplitudes + pulse.amplitude
            peak = max(peak, np.abs(amplitudes).max() + offsets.radius)
        mixes = isinstance(pulse, Insert)
        if isinstance(pulse, Insert):
            data = projections(len(data) + 1)[:, None]
        elif isinstance(pulse, Rotate):
            if names(pulse.register, "ancilla") and len(ancilla) == 1:
                ancilla = projections(ancilla_qubits + 1)
            turns = round(pulse.angle / math.pi)
            mixes = not nearly_half_turns(pulse.angle)
            if amplitudes is not empty and names(pulse.register, "data"):
                offsets.turns.append(pulse)
            elif amplitudes is empty:
                turns = 0
            if not mixes and turns % 2:
                data = -data if names(pulse.register, "data") else data
                ancilla = -ancilla if names(pulse.register, "ancilla") else ancilla
        if mixes and amplitudes is not empty:
            amplitudes, data = empty + offsets.add(amplitudes), projections(len(data))[:, None]
    return float(peak**2)


def enclosing_centre(amplitudes: Complex) -> complex:
    """The centre of the smallest upright box about the amplitudes."""
    real, imaginary = amplitudes.real, amplitudes.imag
    return complex(real.min() + real.max(), imaginary.min() + imaginary.max()) / 2
