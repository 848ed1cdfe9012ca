"""exp(iπ/4 ZZ) between two registers that each hold a qubit, with no rotation inside the loop.

The mode sees only M, the sum of the two registers' m. Kicks a time θ apart that are the
coefficients of a polynomial leave it at that polynomial's value at z = exp(-iθM). So the loop
closes wherever the polynomial vanishes, and one more factor 1 + exp(iψ)z gives it area.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from gpg.arrays import Real
from gpg.errors import InputError
from gpg.gates.excursion import Setting, lower
from gpg.gates.loop import Loop
from gpg.gates.photon_cap import HEADROOM
from gpg.model.pulses import Pulse, Reset

# The m of logical 0 and of logical 1.
Levels: TypeAlias = tuple[float, float]
_MOST_REPEATS = 1000


@dataclass(frozen=True)
class Entangler:
    """A loop, and how often it is played. More than once only under a cap of a few photons."""

    loop: Loop
    repeats: int = 1


def pair_phases(loop: Loop, data: Levels, ancilla: Levels) -> tuple[float, float, float]:
    """(a, b, c) of the loop's exp(i(a Z_data + b Z_ancilla + c Z_data Z_ancilla))."""
    phases = loop.trace(np.add.outer(data, ancilla).ravel())[1]
    a, b, c = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ phases / 4
    return float(a), float(b), float(c)


def _strongest(angle: float, data: Levels, ancilla: Levels, qubits: int) -> tuple[float, Loop]:
    """The largest ZZ phase at this angle with at most one photon, and its loop."""
    roots: list[complex] = []
    for root in np.exp(-1j * angle * np.add.outer(data, ancilla).ravel()).tolist():
        if all(abs(root - other) > 1e-9 for other in roots):
            roots.append(root)
    closing, loops = np.poly(roots), []
    for psi in np.linspace(-math.pi, math.pi, 24, endpoint=False):
        kicks = np.convolve(closing, [1, np.exp(1j * psi)]).tolist()
        loop = Loop(tuple(kicks), (angle,) * (len(kicks) - 1))
        loops.append(loop.scaled(loop.peak(qubits) ** -0.5))
    return max(((pair_phases(loop, data, ancilla)[2], loop) for loop in loops), key=lambda x: x[0])


def _sized(phase: float, loop: Loop, photons: float) -> Entangler:
    needed = math.pi / 4 / max(phase, 1e-300)
    if needed > _MOST_REPEATS * photons:
        raise InputError(f"device.max_photons: {photons:g} is too few to entangle the registers")
    repeats = math.ceil(needed / (photons * HEADROOM))
    return Entangler(loop.scaled(math.sqrt(needed / repeats)), repeats)


@lru_cache(maxsize=256)
def comb_entangler(
    angle: float, data: Levels, ancilla: Levels, qubits: int, photons: float
) -> Entangler:
    """For codes whose weights lie g apart with alternating logical value, at θ = ±π/g."""
    return _sized(*_strongest(angle, data, ancilla, qubits), photons)


@lru_cache(maxsize=256)
def pair_entangler(data: Levels, ancilla: Levels, qubits: int, photons: float) -> Entangler:
    """For one weight a logical value, at the smallest θ that the cap allows."""
    spread = abs((data[1] - data[0]) * (ancilla[1] - ancilla[0]))
    wanted = math.pi / 4 / (photons * HEADROOM)
    angles: Real = np.geomspace(min(0.3 / math.sqrt(photons * spread), 0.3), math.pi, 24)
    best = _strongest(angles[0], data, ancilla, qubits)
    for low, high in zip(angles.tolist(), angles[1:].tolist(), strict=False):
        best = max(best, _strongest(high, data, ancilla, qubits), key=lambda x: x[0])
        if best[0] >= wanted:
            for _ in range(5):
                trial = _strongest(middle := (low + high) / 2, data, ancilla, qubits)
                low, high, best = (
                    (low, middle, trial) if trial[0] >= wanted else (middle, high, best)
                )
            break
    return _sized(*best, photons)


def lower_entangler(
    entangler: Entangler, gap: int, setting: Setting, qubits: int
) -> tuple[tuple[Pulse, ...], Loop, float]:
    """The pulses, the ideal loop that they follow, and the z angle that undoes the difference.

    The values of M differ by multiples of `gap`. A warm mode is released from them by coupling on
    to a multiple of 2π/gap, because a closing reverse would be a rotation inside the loop.
    """
    loop, total = entangler.loop, sum(entangler.loop.angles)
    padding = -abs(total) % (math.tau / gap)
    harm = setting.environment.noise.thermal_photons * min((total * qubits) ** 2 / 8, 1)
    excursion = lower(loop, setting, qubits, "both")
    if harm > padding * setting.spin_decay(qubits):
        shift = excursion.light_shift
        excursion.couple(math.copysign(padding, total))
        excursion.light_shift = shift
    turn = -excursion.light_shift * entangler.repeats
    excursion.wait(setting.environment.device.reset_time)
    return (*excursion.pulses, Reset()) * entangler.repeats, loop.scaled(excursion.size), turn
