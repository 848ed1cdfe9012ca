"""The mode's part of the master equation, as the polynomials of `fock.Operators`."""

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.kernel.fock import COEFFICIENTS
from gpg.model.device import Noise
from gpg.model.terms import jump_rate
from gpg.runtime.jit import compiled


class Kind(IntEnum):
    """The mode operators. PAIRS is a†²a², and DAMPED -iH - ΣL†L/2, less the frame's own motion."""

    ONE = 0
    NUMBER = 1
    DAMPED = 2
    LOSS = 3
    HEATING = 4
    DEPHASING = 5
    PAIRS = 6


MODE_JUMPS = Kind.LOSS, Kind.HEATING, Kind.DEPHASING
_KINDS = len(Kind)


@lru_cache(maxsize=16)
def mode_rates(noise: Noise) -> tuple[float, float, float]:
    """Those of the `MODE_JUMPS`."""
    return (
        float(jump_rate(noise, "mode", "lowering")),
        float(jump_rate(noise, "mode", "raising")),
        float(jump_rate(noise, "mode", "number")),
    )


@compiled
def polynomials_along(
    path: Complex, photons: Real, kerr: Real, rates: tuple[float, float, float], shares: Real
) -> Complex:
    """For frames whose mean field of Kerr is that of these `photons`.

    D[a] is D[a - c] and a drive, and D[a†a] is D[a†a - ν]. Jumps are rarest with c and ν among the
    branches, so these are the means with the given `shares`, which may all be 0.
    """
    loss, heating, dephasing = rates
    out = np.zeros((len(path), _KINDS, path.shape[1], COEFFICIENTS), dtype=np.complex128)
    for moment in range(len(path)):
        centre, number = 0j, 0.0
        for frame in range(len(shares)):
            alpha = path[moment, frame, 0]
            centre += shares[frame] * alpha
            number += shares[frame] * (alpha.real**2 + alpha.imag**2)
        for frame in range(path.shape[1]):
            own = out[moment, :, frame]
            own[Kind.ONE.value, 0] = own[Kind.NUMBER.value, 3] = own[Kind.PAIRS.value, 4] = 1
            for kind, place, rate, mean in (
                (Kind.LOSS.value, 1, loss, centre),
                (Kind.HEATING.value, 2, heating, centre.conjugate()),
                (Kind.DEPHASING.value, 3, dephasing, number + 0j),
            ):
                own[kind, place], own[kind, 0] = math.sqrt(rate), -math.sqrt(rate) * mean
            drive = (loss - heating) / 2 * (path[moment, frame, 0] - centre)
            damped, decay, shear = own[Kind.DAMPED.value], (loss + heating) / 2, 0.5j * kerr[frame]
            damped[0] = -shear * photons[frame] ** 2 - (heating + dephasing * number**2) / 2
            damped[0] -= decay * (centre.real**2 + centre.imag**2)
            damped[1], damped[2] = (decay * centre - drive).conjugate(), decay * centre + drive
            damped[3] = 2 * shear * photons[frame] - decay - dephasing * (0.5 - number)
            damped[4], damped[5] = -shear - dephasing / 2, shear
    return out
