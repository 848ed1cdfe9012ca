"""Loops that both registers share, for a phase in proportion to the product of their m."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.gates.loop import HEADROOM, Loop, echoed_brightness, echoed_loop, too_few_photons
from gpg.gates.setting import Idle, Setting

# The values of m that a register's state has weight on.
Support: TypeAlias = tuple[float, ...]
MOST_LOOPS = 1000
_NEGLIGIBLE_ERROR = 1e-8


class CrossPhase(NamedTuple):
    """exp(i·strength·(m - m0)(m' - m0')), where m is the data's and m' the ancilla's.

    Each pair has the data's first: the m that the states have, and m0.
    """

    strength: float
    supports: tuple[Support, Support]
    origins: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class EchoedEntangler:
    """Echoed loops on the sum of the two m, and every second one the inverse on their difference.

    Two of them give exp(±8i·photons·sin θm·sin θm'), with the sign of the angle θ. Where each
    register is in a pair ±m, one alone gives half of that.
    """

    angle: float
    photons: float
    loops: int
    # Only tables that were tuned with a reset on either side of the entangler have this.
    between_resets: bool = False

    def loop(self, qubits: int) -> Loop:
        """All the legs as one loop, for two registers of so many qubits together."""
        carriers: list[complex] = []
        angles, signs = [], []
        for index in range(self.loops):
            inverse = (-1) ** index
            single = echoed_loop(inverse * self.angle, self.photons, qubits=qubits)
            carriers += np.cumsum(single.kicks[:-1]).tolist()
            angles += [inverse * angle for angle in single.angles]
            signs += [1, -1, 1, -1]
        return Loop.of_legs(carriers, angles, signs)

    def peak(self, qubits: int) -> float:
        return self.photons * float(echoed_brightness(self.angle, qubits)[0])


def echoed_entangler(
    strength: float, data: Support, ancilla: Support, setting: Setting, qubits: int
) -> tuple[float, EchoedEntangler]:
    """The least estimated error of exp(i·strength·m·m'), and the entangler that has it.

    More loops are slower, but their sines are straighter. Dimmer ones are slower too, but their
    branches differ less in photon number.
    """
    total = qubits + setting.idle.qubits
    pairs = all(len({abs(m) for m in support}) == 1 for support in (data, ancilla))

    def cheapest(photons: float) -> tuple[float, EchoedEntangler | None]:
        best: tuple[float, EchoedEntangler | None] = math.inf, None
        loops = 1 if pairs else 2
        while loops <= MOST_LOOPS:
            if found := _least_angle(strength, data, ancilla, total, photons * HEADROOM, loops):
                miss, entangler = found
                time = loops * (4 * abs(entangler.angle) + setting.kind.layer_time(setting, qubits))
                error = miss + time * setting.decay(qubits)
                error += _mode_error(entangler, data, ancilla, setting, total)
                if best[0] <= error:
                    break
                best = error, entangler
                if miss < _NEGLIGIBLE_ERROR:
                    break
            loops = 2 * math.ceil(0.7 * loops)
        return best

    best = cheapest(photons := setting.device.max_photons)
    may_dim = setting.mode_dephasing or setting.scattering(qubits) or setting.device.kerr
    while may_dim and (dimmer := cheapest(photons := photons / 2))[0] < best[0] - _NEGLIGIBLE_ERROR:
        best = dimmer
    if best[1] is None:
        raise too_few_photons(setting.device.max_photons, "an entangler")
    return best[0], best[1]


def _mode_error(
    entangler: EchoedEntangler, data: Support, ancilla: Support, setting: Setting, qubits: int
) -> float:
    """The infidelity from the mode: ∫ (loss·Var α + mode_dephasing·Var n) dt over the branches.

    Kerr shears their distances by 2Knθ in a leg, and each loop is left open by that share of them.
    """
    loop, device = entangler.loop(qubits), setting.device
    amplitudes = loop.trace(np.array(data)[:, None], ancilla)[0][:-1]
    distances, photons = amplitudes.var(axis=(1, 2)), (np.abs(amplitudes) ** 2).var(axis=(1, 2))
    shear = 2 * device.kerr / device.chi * entangler.photons * entangler.angle
    rates = setting.loss * distances + setting.mode_dephasing * photons
    rates += setting.beside(Idle()).scattering(qubits) * entangler.photons
    return float(np.abs(loop.angles) @ rates + shear**2 * distances.sum() / 2)


@lru_cache(maxsize=256)
def _least_angle(
    strength: float, data: Support, ancilla: Support, qubits: int, cap: float, loops: int
) -> tuple[float, EchoedEntangler] | None:
    """The phase error's variance, and the entangler of least angle that the photon cap allows."""
    wanted = abs(strength) * np.outer(data, ancilla).ravel()
    longest = math.pi / 2 / max(map(abs, data + ancilla))
    angles = np.geomspace(min(1e-3 / math.sqrt(cap), longest), longest, 2000)[:, None]
    sines = (np.sin(angles * support) for support in (data, ancilla))
    shapes = 4 * loops * np.einsum("ai,aj->aij", *sines).reshape(len(angles), -1)
    photons = shapes @ wanted / np.sum(shapes**2, axis=1)
    possible = photons * echoed_brightness(angles[:, 0], qubits)[0] <= cap
    if not possible[first := int(np.argmax(possible))]:
        return None
    angle = math.copysign(angles[first, 0], strength)
    miss = float(np.var(photons[first] * shapes[first] - wanted))
    return miss, EchoedEntangler(angle, float(photons[first]), loops)
