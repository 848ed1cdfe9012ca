"""Loops that both registers share, for a phase in proportion to the product of their m."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from gpg.arrays import Real
from gpg.gates.loop import HEADROOM, Loop, echoed_brightness, echoed_loop, too_few_photons
from gpg.gates.lowering import BUSY, lower
from gpg.gates.setting import Setting
from gpg.model.program import Step

# The values of m that a register's state has weight on.
Support: TypeAlias = tuple[float, ...]
_MOST_LOOPS = 1000
_NEGLIGIBLE_ERROR = 1e-8


@dataclass(frozen=True)
class EchoedEntangler:
    """Echoed loops on the sum of the two m, and every second one the inverse on their difference.

    Two of them give exp(±8i·photons·sin θm·sin θm'), with the sign of the angle θ. Where each
    register is in a pair ±m, one alone gives half of that.
    """

    angle: float
    photons: float
    loops: int

    def loop(self, qubits: int) -> Loop:
        """For two registers of so many qubits together."""
        carriers: list[complex] = []
        angles, signs = [], []
        for index in range(self.loops):
            inverse = (-1) ** index
            one = echoed_loop(inverse * self.angle, self.photons, qubits=qubits)
            carriers += np.cumsum(one.kicks[:-1]).tolist()
            angles += [inverse * angle for angle in one.angles]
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
        while loops <= _MOST_LOOPS:
            if found := _quickest(strength, data, ancilla, total, photons * HEADROOM, loops):
                miss, entangler = found
                time = loops * (4 * abs(entangler.angle) + setting.layer_time(qubits))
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
    may_dim = setting.mode_dephasing or setting.device.kerr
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
    return float(np.abs(loop.angles) @ rates + shear**2 * distances.sum() / 2)


@lru_cache(maxsize=256)
def _quickest(
    strength: float, data: Support, ancilla: Support, qubits: int, cap: float, loops: int
) -> tuple[float, EchoedEntangler] | None:
    """The least angle that is strong enough at the cap, and the variance of its phase error."""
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
    if needed > _MOST_LOOPS * photons:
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
    if setting.resets is not False:
        train.reset()
    step = Step("entangle", tuple(train.pulses) * entangler.repeats, entangler.repeats)
    return step, loop.scaled(train.size), rz
