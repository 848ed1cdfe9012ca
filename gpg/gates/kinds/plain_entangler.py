"""The entangler of plain loops, which has no flip in it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpg.arrays import Real
from gpg.gates.entangler import MOST_LOOPS, Support
from gpg.gates.loop import HEADROOM, Loop, too_few_photons
from gpg.gates.lowering import BUSY, lower
from gpg.gates.setting import Setting
from gpg.model.program import Step


@dataclass(frozen=True)
class PlainEntangler:
    """A loop with no flip in it, and how often it is played: once, but for the lowest caps.

    The mode sees only M, the sum of the two registers' m. Displacements a time θ apart that are
    the coefficients of a polynomial leave it at that polynomial's value at z = exp(-iθM). So the
    loop closes wherever the polynomial vanishes, and one more factor 1 + exp(iψ)z gives it area.
    """

    loop: Loop
    repeats: int = 1

    def peak(self, qubits: int) -> float:
        return self.loop.peak(qubits)


def pair_phases(loop: Loop, data: Support, ancilla: Support) -> tuple[float, float, float]:
    """(a, b, c) of the loop's exp(i(a Z_data + b Z_ancilla + c Z_data Z_ancilla))."""
    phases = loop.trace(np.add.outer(data, ancilla).ravel())[1]
    a, b, c = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ phases / 4
    return float(a), float(b), float(c)


def _strongest(angle: float, data: Support, ancilla: Support, qubits: int) -> tuple[float, Loop]:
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


@lru_cache(maxsize=256)
def plain_entangler(
    data: Support, ancilla: Support, qubits: int, photons: float, angle: float | None = None
) -> PlainEntangler:
    """exp(iπ/4 ZZ), for the m of each logical 0 and 1, at the smallest angle that the cap allows.

    At the angle ±π/g it serves for codes whose weights lie g apart with alternating logical value.
    """
    spread = abs((data[1] - data[0]) * (ancilla[1] - ancilla[0]))
    wanted = math.pi / 4 / (photons * HEADROOM)
    angles: Real = np.geomspace(min(0.3 / math.sqrt(photons * spread), 0.3), math.pi, 24)
    angles = angles if angle is None else np.array([angle])
    best = _strongest(angles[0], data, ancilla, qubits)
    for low, high in zip(angles.tolist(), angles[1:].tolist(), strict=False):
        best = max(best, _strongest(high, data, ancilla, qubits), key=lambda x: x[0])
        if best[0] >= wanted:
            for _ in range(5):
                trial = _strongest(middle := (low + high) / 2, data, ancilla, qubits)
                enough = trial[0] >= wanted
                low, high, best = (low, middle, trial) if enough else (middle, high, best)
            break
    needed = math.pi / 4 / max(best[0], 1e-300)
    if needed > MOST_LOOPS * photons:
        raise too_few_photons(photons, "an entangler")
    repeats = math.ceil(needed / (photons * HEADROOM))
    return PlainEntangler(best[1].scaled(math.sqrt(needed / repeats)), repeats)


def lower_plain_entangler(
    entangler: PlainEntangler, gap: int, setting: Setting, qubits: int
) -> tuple[Step, Loop, float]:
    """The step, the ideal loop that it follows, and the z angle that undoes the difference.

    The values of M differ by multiples of `gap`. A warm mode is released from them by coupling on
    to a multiple of 2π/gap, because a closing reverse would be a rotation inside the loop.
    """
    loop, total_qubits = entangler.loop, qubits + setting.idle.qubits
    if loop.angles[0] * setting.device.chi < 0:
        loop = loop.reversed()
    total = sum(loop.angles)
    padding = -abs(total) % (math.tau / gap)
    harm = setting.environment.noise.thermal_photons * min((total * total_qubits) ** 2 / 8, 1)
    train = lower(loop, setting, qubits, entangles=True)
    rz = -train.light_shift[BUSY] * entangler.repeats
    if harm > padding * setting.spin_decay(total_qubits):
        train.hold(math.copysign(padding, total), partner=True)
    if setting.resets_by_default:
        train.reset()
    step = Step("entangle", tuple(train.pulses) * entangler.repeats, entangler.repeats)
    return step, loop.scaled(train.size), rz
