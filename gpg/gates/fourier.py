"""Any phase function of Jz, from one GPG for each term of its Fourier series."""

import cmath
import math

import numpy as np
from numpy.typing import ArrayLike

from gpg.gates.loop import Loop, gpg_loop
from gpg.gates.photon_cap import HEADROOM

_NEGLIGIBLE_PHASE = 1e-13


def fourier_loops(phases: ArrayLike, max_photons: float) -> list[Loop]:
    """GPGs that together give exp(i·phases[k]) on weight k, up to a common phase.

    N qubits take at most ⌈N/2⌉ of them. A term too bright for `max_photons` is played in equal
    parts, but no term needs more than 8 photons.
    """
    wrapped = np.angle(np.exp(1j * np.asarray(phases, dtype=float)))
    size = len(wrapped)
    loops = []
    for harmonic, coefficient in enumerate(np.fft.rfft(wrapped)[1:] / size, start=1):
        # Each harmonic but the last of an even size stands for its mirror image too.
        height = abs(coefficient) * (1 if 2 * harmonic == size else 2)
        if height < _NEGLIGIBLE_PHASE:
            continue
        angle = 2 * math.pi * harmonic / size
        # height·cos(angle·k + arg coefficient), as a sine of m = k - N/2.
        bias = cmath.phase(coefficient) + angle * (size - 1) / 2 + math.pi / 2
        radius = math.sqrt(height / 2)
        loop = gpg_loop(angle, radius, cmath.rect(radius, bias))
        parts = math.ceil(loop.peak(size - 1) / (HEADROOM * max_photons))
        loops += [loop.scaled(parts**-0.5)] * parts
    return loops
