"""Plays pulses without noise on two spins and a Fock space, by operator splitting."""

import math
from functools import cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gpg.model.pulses import Couple, Displace, Drive, Reset, Rotate

SLICES, SLICES_A_SAMPLE = 12, 3
SHAPES = {
    "square": lambda x: np.ones_like(x),
    "cosine": lambda x: 1 - np.cos(math.tau * x),
    "gaussian": lambda x: np.exp(-8 * (x - 0.5) ** 2) - math.exp(-2),
}


@cache
def _eigenbasis(size, spin):
    """Of Jx, or of a + a†."""
    k = np.arange(1, size)
    return eigh_tridiagonal(np.zeros(size), np.sqrt(k * (size - k)) / 2 if spin else np.sqrt(k))


def _driven(state, axis, angle, phase):
    """exp(-i angle X) along one axis of the state, with X turned by the phase."""
    values, vectors = _eigenbasis(state.shape[axis], axis < 2)
    turn = np.exp((-1j if axis < 2 else 1j) * phase * np.arange(len(values)))
    moved = np.moveaxis(state, axis, -1) / turn
    parts = np.stack([moved.real, moved.imag]) @ vectors
    moved = (parts[0] + 1j * parts[1]) * np.exp(-1j * angle * values)
    parts = np.stack([moved.real, moved.imag]) @ vectors.T
    return np.moveaxis((parts[0] + 1j * parts[1]) * turn, -1, axis)


def replay(pulses, spins, device, cutoff=160):
    """From amplitudes by (data m, ancilla m) and vacuum, to those by (data m, ancilla m, photons).

    A reset keeps only the vacuum, so whatever was left in the mode counts as lost.
    """
    n = np.arange(cutoff)
    state = spins[..., None] * (n == 0).astype(complex)
    grids = np.meshgrid(*(np.arange(d) - (d - 1) / 2 for d in spins.shape), indexing="ij")
    for pulse in pulses:
        if isinstance(pulse, Reset):
            state = state * (n == 0)
            continue
        named = [getattr(pulse, "register", None) in (name, "both") for name in ("data", "ancilla")]
        energy = device.detuning * n + device.kerr / 2 * n * (n - 1)
        for m, own in zip(grids, named, strict=True):
            switched_on = isinstance(pulse, Couple) or getattr(pulse, "coupled", False)
            on = device.coupling == "fixed" or (own and switched_on)
            light = device.chi * n + device.chi_prime / 2 * n * (n - 1)
            share = 1 if on else device.residual_chi / device.chi
            energy = energy + m[..., None] * (share * light + device.qubit_detuning)
            energy = energy + device.zz / 2 * m[..., None] ** 2
        energy = energy + device.zz_between * (grids[0] * grids[1])[..., None]
        if isinstance(pulse, Drive):
            step = pulse.duration / len(pulse.mode) / SLICES_A_SAMPLE
            half = np.exp(-0.5j * energy * step)
            for sample in np.repeat(pulse.mode, SLICES_A_SAMPLE):
                state = _driven(state * half, 2, abs(sample) * step, np.angle(sample)) * half
            continue
        slices = SLICES if pulse.duration and isinstance(pulse, Displace | Rotate) else 1
        areas = SHAPES[getattr(pulse, "shape", "square")]((np.arange(slices) + 0.5) / slices)
        half = np.exp(-0.5j * energy * pulse.duration / slices)
        for area in areas / areas.sum():
            state = state * half
            if isinstance(pulse, Displace):
                kick = pulse.amplitude * area
                state = _driven(state, 2, abs(kick), np.angle(kick) + math.pi / 2)
            for axis in (0, 1):
                if isinstance(pulse, Rotate) and named[axis]:
                    state = _driven(state, axis, pulse.angle * area, pulse.phase)
            state = state * half
    return state
