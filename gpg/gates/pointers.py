"""Loops that leave the mode's x in one of several windows, according to the register's weight.

A pointer's size is the least distance in x between two of its readings.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Real
from gpg.gates.loop import HEADROOM, Loop
from gpg.gates.setting import Setting
from gpg.model.homodyne import misreading, port_gain
from gpg.model.pulses import Homodyne
from gpg.spin.operators import projections

# The values of m that give each reading, from the lowest x up.
Windows: TypeAlias = tuple[tuple[float, ...], ...]
# Misread once in 10^8 by a perfect detector.
CLEAR_SIZE = 8.0
# The photons with which a pointer for |m| can still reach that size.
_FEWEST_FOR_A_PAIR = 25.0
NEGLIGIBLE_MISREADING = 1e-7
_SIZES = np.linspace(1, CLEAR_SIZE, 141)


@dataclass(frozen=True)
class Pointer:
    """An ideal loop that is read along x, with rising thresholds.

    `size` is what it reaches under the photon cap.
    """

    loop: Loop
    thresholds: tuple[float, ...] = (0.0,)
    size: float = math.inf

    def peak(self, qubits: int) -> float:
        return self.loop.peak(qubits)


def _detected_fraction(setting: Setting) -> float:
    """The share of a pointer's amplitude that reaches the detector by the end of the readout."""
    device, loss = setting.device, setting.environment.noise.loss
    if not device.readout_port:
        return math.exp(-loss * device.readout_time / 2)
    reading = Homodyne(duration=device.readout_time, port=device.readout_port)
    return float(abs(port_gain(reading, device.detuning, loss)))


def _port_dephasing(setting: Setting, variance: float) -> float:
    """The infidelity for each escaping photon, of coupled registers with this variance of m."""
    if not (port := setting.device.readout_port):
        return 0.0
    shifts = setting.stray_chi**2 * variance
    return 2 * shifts / (port**2 + 4 * shifts)


def chance_of_misreading(setting: Setting, size: Real | float) -> Real:
    """The chance that a pointer of this size is misread, after the loss in the readout time."""
    return misreading(size * _detected_fraction(setting), setting.environment.noise)


def best_size(
    setting: Setting, cost: Callable[[Real], Real | float], largest: float = math.inf
) -> tuple[float, float]:
    """The size with the least sum of misreading and `cost`, the error of making it; and the sum."""
    noise = setting.environment.noise
    seen = max(noise.homodyne_efficiency * _detected_fraction(setting) ** 2, 1e-12)
    sizes = np.minimum(_SIZES * math.sqrt(1 / seen + 2 * noise.thermal_photons), largest)
    totals = chance_of_misreading(setting, sizes) + cost(sizes)
    return float(sizes[np.argmin(totals)]), float(totals.min())


def _brightest(setting: Setting) -> float:
    return math.sqrt(setting.device.max_photons * HEADROOM)


def weight_pointer(
    setting: Setting,
    qubits: int,
    g: int,
    populations: Real,
    size: float | None = None,
    may_reverse: bool = True,
) -> Pointer:
    """A pointer that reads low for weights 0 mod g, and high for weights 1 mod g.

    The mode is displaced and then held for θ = 2π/g. That has no light shift, unless chi is off.
    Where the error from that outweighs the time, and it `may_reverse`, a reversed leg first
    cancels its mean.

    The ancilla could be the meter instead, through exp(iπmm') for an even g, and four times as
    quickly. But an error ε in the amplitude would then cost 4π²ε²⟨m²⟩⟨m'²⟩, or 9e-3 at 1%.
    """
    angle, reach = math.tau / g, math.sqrt(8) * math.sin(math.pi / g)
    kick = cmath.rect(1, math.pi / 2 + angle * (1 - qubits) / 2)
    # Each loop, with the share of the pointer's photons whose shot noise is not echoed.
    loops = [(Loop((kick, 0), (angle,)), 1.0)]
    if may_reverse and g == 2:
        kicks = (kick * (-1) ** qubits * math.sqrt(0.5), kick * (1 - math.sqrt(0.5)), 0)
        loops.append((Loop(kicks, (-2 * angle, angle)), (math.sqrt(2) - 1) ** 2))
    elif may_reverse:
        loops.append((Loop((-0.5j / math.cos(math.pi / g), kick, 0), (-angle, angle)), 1.0))
    # A lost photon turns the register by a random angle, which dephases its weights.
    spoilt = 1 - float(populations @ populations)
    k = np.arange(len(populations))
    variance = float(populations @ k**2 - (populations @ k) ** 2)
    # The floor settles the choice where nothing else does, as without any noise.
    offset = (setting.drift.chi**2 + 1e-9 * may_reverse) * variance
    offset += setting.environment.variation.chi.size**2 * qubits / 4
    options = []
    for loop, shot_noise in loops:
        photons = np.abs(loop.trace(-qubits / 2)[0][:-1]) ** 2
        exposure, shift = photons @ np.abs(loop.angles), photons @ loop.angles
        linear = spoilt * setting.loss * exposure + offset * shot_noise * angle**2
        linear += setting.scattering(qubits) * exposure + _port_dephasing(setting, variance)
        quadratic = offset * shift**2

        def cost(sizes: Real, linear: float = linear, quadratic: float = quadratic) -> Real:
            return np.asarray(linear * (sizes / reach) ** 2 + quadratic * (sizes / reach) ** 4)

        largest = reach * _brightest(setting) / math.sqrt(loop.peak(qubits))
        best, error = best_size(setting, cost, largest)
        error += sum(map(abs, loop.angles)) * setting.decay(qubits)
        reached = min(size or best, largest)
        pointer = Pointer(loop.scaled(reached / reach), (0.0,), reached)
        options.append((-reached if size else 0.0, error, pointer))
    return min(options, key=lambda option: option[:2])[2]


class PairShape(NamedTuple):
    """A `loop(θ, low, high)` that ends at cos θm - c, with c half-way between the two readings.

    Its exposure to loss, ∫|α_m - α_-m|² dt/4, is `exposure` times θ sin² θm.
    """

    loop: Callable[[float, float, float], Loop]
    exposure: float


def _palindrome(angle: float, low: float, high: float) -> Loop:
    """A pointer for |m| whose legs read the same backwards, so that it gives no phase at all."""
    centre = (math.cos(angle * low) + math.cos(angle * high)) / 2
    # While the carrier outshines the pointer, half of the offset is left to the end. That keeps
    # the third leg no brighter than the second.
    late = (1 - centre) / 2 * (angle * max(low, high) < 1)
    kicks = (0.25, -(centre + late) / 2, 0.5, -(centre + late) / 2, 0.25, late)
    return Loop(kicks, (angle, angle, -angle, -angle, angle))


PALINDROME = PairShape(_palindrome, 4 / 3 / 16)


@lru_cache(maxsize=64)
def _pair_loops(
    qubits: int, low: float, high: float, shape: PairShape, brightest: float
) -> tuple[Real, Real, Real, Real]:
    """Angles, and for each the gap between the cosines, the size at the cap and its exposure."""
    angles = np.geomspace(min(0.1 / brightest / max(low, high), 0.1), math.pi, 256)
    gaps = np.cos(angles * high) - np.cos(angles * low)
    loops = [shape.loop(angle, low, high) for angle in angles.tolist()]
    peaks = np.array([loop.peak(qubits) for loop in loops])
    # The branches part along p by sin θm times the carrier, in every leg but the last.
    parting = (np.sin(angles * low) ** 2 + np.sin(angles * high) ** 2) / 2
    exposures = parting * angles * shape.exposure
    return angles, gaps, np.abs(gaps) * brightest * np.sqrt(2 / peaks), exposures


def pair_pointer(
    setting: Setting,
    qubits: int,
    low: float,
    high: float,
    size: float | None = None,
    shape: PairShape = PALINDROME,
) -> Pointer:
    """A pointer that reads low for m = ±low and high for m = ±high, and never tells m from -m."""
    brightest = _brightest(setting)
    if size is None:
        dimmed = max(setting.gate_photons(qubits), _FEWEST_FOR_A_PAIR)
        brightest = min(brightest, math.sqrt(dimmed * HEADROOM))
    angles, gaps, reaches, exposures = _pair_loops(qubits, low, high, shape, brightest)
    reaches = reaches * ((angles >= setting.shortest_angle) | (angles == angles[-1]))
    legs = len(shape.loop(1.0, low, high).angles)

    def costs(sizes: Real) -> Real:
        """The errors by size and angle. A dimmer pointer is slower, but loses fewer photons."""
        sizes = np.minimum(sizes, reaches.max())[:, None]
        lost = setting.loss * exposures * sizes**2 / np.maximum(2 * gaps**2, 1e-100)
        lost += _port_dephasing(setting, (low**2 + high**2) / 2) * sizes**2 / 8
        return np.where(reaches >= sizes, lost + legs * angles * setting.decay(qubits), np.inf)

    size = min(size or best_size(setting, lambda x: costs(x).min(axis=1))[0], float(reaches.max()))
    index = int(np.argmin(costs(np.array([size]))))
    angle = setting.angle_on_clock(float(angles[index]))
    gap = float(np.cos(angle * high) - np.cos(angle * low))
    return Pointer(shape.loop(angle, low, high).scaled(size / math.sqrt(2) / gap), (0.0,), size)


def magnitude_pointer(
    setting: Setting, qubits: int, levels: Sequence[float], size: float | None = None
) -> tuple[Pointer, Windows]:
    """Sorts these values of |m| into two or more windows, and never tells m from -m.

    The pointer for two neighbours often parts others as well. It is the one with the least error
    for each bit that it reads.
    """
    m, options = np.array(sorted(levels)), []
    for low, high in pairwise(m.tolist()):
        pair = setting.kind.pair_pointer(setting, qubits, low, high, size)
        above, below = pair.loop.trace(m)[0], pair.loop.trace(-m)[0]
        order = np.argsort(x := math.sqrt(2) * above[-1].real)
        gaps = np.diff(x[order])
        cuts = np.flatnonzero(gaps >= min(pair.size * (1 - 1e-9), gaps.max()))
        groups = np.split(m[order], cuts + 1)
        angles, parting = np.abs(pair.loop.angles), np.mean(np.abs(above - below) ** 2, axis=1)
        error = NEGLIGIBLE_MISREADING + misreading(gaps[cuts], setting.environment.noise).max()
        error += angles @ (setting.decay(qubits) + setting.loss * (parting[1:] + parting[:-1]) / 8)
        shares = np.array([len(group) for group in groups]) / len(m)
        thresholds = tuple((x[order] + np.append(gaps, 0) / 2)[cuts].tolist())
        pointer = Pointer(pair.loop, thresholds, float(gaps[cuts].min()))
        windows = tuple(tuple(np.union1d(0 - group, group).tolist()) for group in groups)
        options.append((error / -(shares @ np.log2(shares)), pointer, windows))
    return min(options, key=lambda option: option[0])[1:]


def sign_windows(j: float, edge: float) -> Windows:
    """The two windows m ≤ -edge and m ≥ edge of a spin j."""
    upper = np.arange(edge, j + 0.5)
    return tuple((-upper[::-1]).tolist()), tuple(upper.tolist())


def readable_edge(photons: float, j: float) -> float:
    """The smallest |m| whose sign the cap lets a pointer read clearly, with room to spare."""

    def reach(edge: float) -> float:
        return math.sqrt(8 * photons * HEADROOM) * math.sin(math.pi * edge / (j + edge))

    edges = [float(m) for m in projections(round(2 * j) + 1) if m > 0]
    return next(edge for edge in edges if reach(edge) >= min(1.5 * CLEAR_SIZE, 0.98 * reach(j)))


def spaced_windows(lowest_j: float, highest_j: float, count: int, sharp: bool = False) -> Windows:
    """`count` values of m that every sector has, as far apart as they fit.

    Unless they are `sharp`, the outer two take in the values up to one spacing further out.
    """
    spacing = math.floor(2 * lowest_j / (count - 1))
    first = math.floor(lowest_j - spacing * (count - 1) / 2) - lowest_j
    windows = [[first + spacing * index] for index in range(count)]
    for extra in () if sharp else range(1, spacing + 1):
        windows[0][:0] = [first - extra] * (first - extra >= -highest_j)
        windows[-1] += [windows[-1][-1] + 1] * (windows[-1][-1] + 1 <= highest_j)
    return tuple(map(tuple, windows))


def linear_pointer(
    setting: Setting, qubits: int, windows: Windows, size: float | None = None
) -> Pointer:
    """One leg, which leaves x in proportion to sin θ(m - middle). It destroys the state.

    An idle register's decay counts against its length. Beside a coupling that stays on, a longer
    and dimmer leg may cost it less, above all one that `spans_readout`.
    """
    middle = (windows[0][-1] + windows[-1][0]) / 2
    m, starts = np.concatenate(windows) - middle, np.cumsum([0, *map(len, windows[:-1])])

    def borders(angles: Real) -> tuple[Real, Real]:
        """The highest sine of each window, and the lowest of the next. Axes: angle, threshold."""
        sines = np.sin(np.outer(angles, m))
        highest, lowest = (
            pick.reduceat(sines, starts, axis=1) for pick in (np.maximum, np.minimum)
        )
        return highest[:, :-1], lowest[:, 1:]

    def reaches(angles: Real) -> Real:
        below, above = borders(angles)
        return np.asarray(math.sqrt(2) * _brightest(setting) * (above - below).min(axis=1))

    angles = np.linspace(0, math.pi / (m[-1] + windows[-1][0] - middle), 257)
    sizes = reaches(angles)
    angles, sizes = angles[: np.argmax(sizes) + 1], sizes[: np.argmax(sizes) + 1]
    dimmest = float(angles[-1])
    if size is None:
        decay = setting.spin_decay(setting.idle.qubits)
        # The outermost readings have about this many photons for each unit of the size squared.
        photons = (len(windows) - 1) ** 2 / 8
        escaping = photons * _port_dephasing(setting, setting.idle.qubits**2 / 4)

        def cost(wanted: Real) -> Real:
            return np.asarray(decay * np.interp(wanted, sizes, angles) + escaping * wanted**2)

        size = best_size(setting, cost)[0]
    size = min(size, float(sizes[-1]))
    for _ in range(3):
        above = max(1, int(np.argmax(sizes >= size * (1 - 1e-12))))
        sizes = reaches(angles := np.linspace(angles[above - 1], angles[above], 257))

    def with_angle(angle: float, takes_back: bool) -> Pointer:
        # An idle register's echo halves the leg, and each half must be on the clock.
        angle = 2 * setting.angle_on_clock(angle / 2)
        angles = np.array([angle])
        alpha = _brightest(setting) * min(1.0, size / max(float(reaches(angles)[0]), 1e-100))
        thresholds = tuple((alpha * np.add(*borders(angles))[0] / math.sqrt(2)).tolist())
        # The carrier is taken away again, as far as that brings no weight past the cap. Flips can
        # then follow, and errors of phase move the reading less.
        cosines = np.cos(angle * m)
        furthest = np.cos(angle * (projections(qubits + 1) - middle)).min()
        back = min((cosines.min() + cosines.max()) / 2, 2 * max(furthest, 0))
        last = -1j * alpha * float(back) * takes_back
        kick = cmath.rect(alpha, math.pi / 2 + angle * middle)
        return Pointer(Loop((kick, last), (angle,)), thresholds, size)

    # An idle register's echo halves the leg.
    shortest = max(float(angles[-1]), setting.shortest_angle * (1 + setting.idle.holds_state))
    options = [with_angle(shortest, True)]
    if not setting.photons_harm_idle:
        return options[0]
    options += [
        with_angle(x, True) for x in np.linspace(shortest, dimmest, 7).tolist() if x > shortest
    ]
    if (least := _readout_angle(setting)) < math.inf:
        angles = least + np.linspace(0, math.pi, 25)
        options += [with_angle(x, False) for x in angles[reaches(angles) >= size].tolist()]
    return min(options, key=lambda option: reading_cost(setting, option, windows))


def _readout_angle(setting: Setting) -> float:
    """The shortest leg that has room for its displacement, an echo and the readout time."""
    device = setting.device
    if device.coupling != "fixed" or not device.readout_time or device.readout_port:
        return math.inf
    longest_flip = 5 * device.rotation_time * setting.idle.holds_state
    time = max(device.readout_time, longest_flip + device.displacement_time)
    return abs(device.chi) * (time + device.displacement_time)


def spans_readout(loop: Loop, setting: Setting) -> bool:
    """Whether a coupling that stays on can make this pointer during the readout time."""
    one_leg = len(loop.angles) == 1 and not loop.kicks[-1]
    return one_leg and abs(loop.angles[0]) >= _readout_angle(setting)


def photons_at_flips(loop: Loop, setting: Setting, windows: Windows) -> float:
    """The largest r.m.s. photon number, over the branches and with shot noise, that flips meet."""
    m, idle = np.concatenate(windows)[:, None], setting.idle
    if idle.holds_state:
        loop = loop.with_partner_echo()
    amplitudes = loop.trace(m, [-idle.qubits / 2, idle.qubits / 2])[0]
    amplitudes[:-1] -= amplitudes[:-1].mean(axis=(1, 2), keepdims=True)
    photons = np.abs(amplitudes) ** 2
    return float(np.sqrt(np.mean(photons**2 + photons, axis=(1, 2)).max()))


def reading_cost(setting: Setting, pointer: Pointer, windows: Windows) -> float:
    """Roughly what a destructive reading costs the idle register: by time, flips and loss."""
    loop, device, qubits = pointer.loop, setting.device, setting.idle.qubits

    def lost(photons: float, angle: float) -> float:
        """The dephasing by photon loss, which tells apart the idle register's two poles."""
        return setting.loss * photons * angle * (1 - float(np.sinc(qubits * angle / math.tau))) / 2

    time, photons = sum(loop.angles), abs(loop.kicks[0]) ** 2
    if not setting.photons_harm_idle:
        return (time + abs(device.chi) * device.readout_time) * setting.spin_decay(qubits)
    cost = lost(photons, time)
    if spans_readout(loop, setting):
        cost += setting.idle_flip_at(photons)[0]
    else:
        time += abs(device.chi) * device.readout_time
        photons = photons_at_flips(loop, setting, windows)
        # The busy register is flipped too, three times, and that turns the mode.
        cost += 5 * setting.flip_cost(qubits, photons)
        if device.readout_port:
            # Photons that differ among the data's weights also shift the idle register unequally.
            left = np.abs(loop.trace(np.concatenate(windows))[0][-1]) ** 2
            cost += float(left.mean() + left.var() / 2) * _port_dephasing(setting, qubits**2 / 4)
        else:
            cost += lost(photons, abs(setting.stray_chi) * device.readout_time)
    return time * setting.spin_decay(qubits) + cost
