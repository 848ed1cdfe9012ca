"""Finds where a fidelity crosses a target, from exact values or from rough ones."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from gpg.errors import GpgError

_RATIOS = (3, 3, *[10] * 13)
_DIGITS = 7
# A smaller change may be numerical error.
_RESOLUTION = 2e-7
# Of the target's infidelity.
_CLOSE_ENOUGH = 2e-5
# The least relative error that is claimed for a crossing.
_FINEST = 5e-5


@dataclass(frozen=True)
class SearchRange:
    """The sizes that may be tried. `is_legal` knows the limits that other keys set, cheaply."""

    low: float
    high: float
    whole: bool
    is_legal: Callable[[float], bool]
    # If `whole`, the sizes are multiples of this, such as a tick of the clock.
    step: float = 1


@dataclass
class CrossingSearch:
    """Assumes one peak at most. `tried` keeps every fidelity, and `failures` every error.

    `noise_at` gives the error of a fidelity that was tried, if that is too rough to be ignored.
    """

    fidelity_at: Callable[[float], float]
    target: float
    sizes: SearchRange
    tried: dict[float, float] = field(default_factory=dict)
    failures: dict[float, GpgError] = field(default_factory=dict)
    noise_at: Callable[[float], float] = lambda size: 0.0

    def enclose(self, start: float, first_step: float) -> tuple[float, float] | None:
        """Two sizes on either side of the target. `first_step` is where to go from zero."""
        self._fidelity(start)
        for upwards in (False, True):
            self._scan(start, self._geometric_steps(start, upwards, first_step))
            if self._bracket():
                break
        if not self._bracket():
            self._maximise()
        return self._bracket()

    def error(self, size: float, noise: float) -> float:
        """A distance from a crossing at which both sides differ from the target beyond `noise`."""
        if self.sizes.whole:
            return 0
        here = self.tried[size]
        clear = [other for other in self.tried if abs(self.tried[other] - here) > 2 * noise]
        near = min(clear, key=lambda other: abs(other - size), default=None)
        if near is None:
            return max(abs(other - size) for other in self.tried)
        slope = abs((self.tried[near] - here) / (near - size))
        step = max(1.5 * (noise + abs(here - self.target)) / slope, _FINEST * size)
        while step < size:
            misses = []
            for side in map(self._rounded, (size - step, size + step)):
                with suppress(GpgError):
                    misses += (
                        [self._fidelity(side) - self.target] if self.sizes.is_legal(side) else []
                    )
            # Beside a limit of the key there is only one side to try.
            if all(abs(m) > noise for m in misses) and len({m > 0 for m in misses}) == len(misses):
                break
            step *= 3
        return step

    def _rounded(self, size: float) -> float:
        if not self.sizes.whole:
            return float(f"{size:.{_DIGITS}g}")
        step = self.sizes.step
        return round(size) if step == 1 else float(f"{round(size / step) * step:.12g}")

    def _fidelity(self, size: float) -> float:
        if size not in self.tried:
            self.tried[size] = self.fidelity_at(size)
        return self.tried[size]

    def _meets(self, size: float) -> bool:
        return self._fidelity(size) >= self.target

    def _bracket(self) -> tuple[float, float] | None:
        sizes = sorted(self.tried)
        pairs = itertools.pairwise(sizes)
        return next(((a, b) for a, b in pairs if self._meets(a) != self._meets(b)), None)

    def _geometric_steps(self, start: float, upwards: bool, first_step: float) -> Iterator[float]:
        size = start
        for ratio in _RATIOS:
            step = (size * ratio or first_step) if upwards else size / ratio
            step = self._rounded(min(max(step, self.sizes.low), self.sizes.high))
            if not self.sizes.is_legal(step):
                yield self._last_legal(size, step)
                return
            if step == size:
                return
            yield (size := step)

    def _last_legal(self, legal: float, illegal: float) -> float:
        while (middle := self._rounded((legal + illegal) / 2)) not in (legal, illegal):
            legal, illegal = (middle, illegal) if self.sizes.is_legal(middle) else (legal, middle)
        return legal

    def _scan(self, start: float, steps: Iterator[float]) -> None:
        """Tries the steps until the target is crossed, recedes, or is plainly out of reach."""
        gap, gain, stalls = abs(self._fidelity(start) - self.target), 0.0, 0
        size = before = start
        try:
            for size in steps:
                if self._meets(size) != self._meets(start):
                    return
                previous, gain = gain, gap - abs(self.tried[size] - self.target)
                gap -= gain
                noise, before = self.noise_at(size) + self.noise_at(before), size
                resolution = max(_RESOLUTION, noise)
                levelling = previous > resolution and gain < min(previous / 2, gap / 100 + noise)
                levelling = levelling and noise < gap
                stalls = stalls + 1 if gain < -resolution or levelling else 0
                # Other pulses may take over as an error grows, and hold the fidelity for a while.
                patience = 3 if levelling and size > start and self._meets(start) else 1
                # A state that noise has scrambled says little about which way is better.
                if stalls >= (patience if self.tried[size] > 0.5 else 3):
                    break
                flat = size < start and abs(gain) <= resolution and (noise or self._meets(start))
                if flat and self.sizes.is_legal(0) and self._meets(0) == self._meets(start):
                    break
            if size < start and not self._meets(start) and self.sizes.is_legal(0):
                self._fidelity(size := 0)
        except GpgError as error:
            self.failures[size] = error

    def _maximise(self) -> None:
        """Searches for a peak between two of the sizes tried, which may still reach the target."""
        sizes = sorted(size for size in self.tried if size > 0)
        if len(sizes) < 3 or self._meets(sizes[0]):
            return
        best = max(range(len(sizes)), key=lambda i: self.tried[sizes[i]])
        ends = max(self.tried[min(self.tried)], self.tried[sizes[0]], self.tried[sizes[-1]])
        if self.tried[sizes[best]] > ends + max(_RESOLUTION, 2 * self.noise_at(sizes[best])):
            minimize_scalar(
                lambda log: -min(self._fidelity(self._rounded(math.exp(log))), self.target),
                bounds=(math.log(sizes[best - 1]), math.log(sizes[best + 1])),
                options={"xatol": 0.05},
            )

    def solve(self, low: float, high: float) -> float:
        """Brent's method, in logarithms if it can: an infidelity is near a power of its cause."""

        def miss(position: float) -> float:
            size = known.get(position) or self._rounded(math.exp(position) if low else position)
            ratio = max(1 - self._fidelity(size), 1e-16) / (1 - self.target)
            if abs(ratio - 1) < _CLOSE_ENOUGH:
                return 0.0
            return math.log(ratio) if low else ratio - 1

        ends = (math.log(low), math.log(high)) if low else (low, high)
        known = dict(zip(ends, (low, high), strict=True))
        brentq(miss, *ends, xtol=1e-6 if low else 1e-15 * high, rtol=1e-7)
        nearest = min(self.tried, key=lambda size: abs(self.tried[size] - self.target))
        if abs(self.tried[nearest] - self.target) < _CLOSE_ENOUGH * (1 - self.target):
            return nearest
        # The fidelity jumps here, as it does for a whole number. Take the side that is enough.
        bracket = self._bracket()
        assert bracket is not None
        return next(filter(self._meets, bracket))


class OutOfReach(Exception):
    """No affordable run has the precision that was asked for."""


class Reading(NamedTuple):
    fidelity: float
    error: float


# The error of a crossing that is aimed at, as a share of its value.
_PRECISION = 0.02
# Of the error that a crossing allows, the share for its last run. The rest is for the slope.
_FOR_THE_RUN = 0.75
# How far off the slope may be, and what a parabola may miss of a far run, as shares.
_SLOPE_ERROR, _MISFIT = 0.15, 0.05
# The parabola bends by about this at most, so runs that lie close together do not set its slope.
_BEND = 0.4
# Each run is this many times more precise than what was known before it.
_TIGHTENING = 4.0
_MOST_RUNS = 12


@dataclass
class RoughCrossing:
    """Closes in on a crossing by Newton's method, with runs that grow more precise.

    `read` takes a size and the error to aim at, and may give up. No run aims above `coarsest` at
    the end, nor ever below `finest`. `readings` begins with those of a bracket's two ends. `expect`
    hears of the errors that the runs still to come will aim at.
    """

    read: Callable[[float, float], Reading]
    target: float
    readings: dict[float, Reading]
    coarsest: float
    finest: float
    expect: Callable[[list[float]], None] = lambda aims: None

    def solve(self) -> tuple[float, float, float]:
        """The crossing, its error, and the size of the run that they rest on."""
        low, high = ends = min(self.readings), max(self.readings)
        met_below = self.readings[low].fidelity >= self.target
        last = min(ends, key=lambda end: abs(self._miss(end)) if end else math.inf)
        size, slope, aim = *self._newton(last, low, high), math.inf
        doubt = abs(self._miss(last)) + self.readings[last].error
        reach = max(size - low, high - size)
        for _ in range(_MOST_RUNS):
            needed = max(self.finest, min(self.coarsest, _FOR_THE_RUN * _PRECISION * size * slope))
            aims = _tolerances(min(doubt, aim * _TIGHTENING, (1 - self.target) / 2), needed)
            self.expect(aims)
            try:
                _, error = self.readings[size] = self.read(size, aim := aims[0])
            except OutOfReach:
                break
            last = size
            if abs(miss := self._miss(last)) > error:
                low, high = (last, high) if (miss > 0) == met_below else (low, last)
            size, slope = self._newton(last, low, high)
            # A step that was cut short says nothing of the crossing but that it is bracketed.
            unmended = abs(abs(miss) - slope * abs(size - last))
            doubt = error + _SLOPE_ERROR * abs(miss) + 2 * unmended
            reach = min(doubt / slope, max(size - low, high - size))
            at_its_limit = (aim <= self.finest or error > 2 * aim) and abs(miss) < error
            if at_its_limit or (reach <= _PRECISION * size and aim <= self.coarsest):
                break
        return size, reach, last

    def _miss(self, size: float) -> float:
        return self.readings[size].fidelity - self.target

    def _newton(self, start: float, low: float, high: float) -> tuple[float, float]:
        """A step from `start` that stays in the bracket, and the size of the fidelity's slope.

        The slope is that of a parabola through the logarithms of the sizes and the infidelities.
        """
        infidelity, sizes = 1 - self.target, [size for size in self.readings if size]
        chord = (self._miss(high) - self._miss(low)) / (high - low)
        size, slope = start - self._miss(start) / chord, chord
        if len(sizes) > 1:
            fidelities, errors = np.array([self.readings[size] for size in sizes]).T
            infidelities = np.maximum(1 - fidelities, errors + 1e-16)
            logs, positions = np.log(infidelities / infidelity), np.log(np.divide(sizes, start))
            weights = 1 / (np.hypot(errors / infidelities, _MISFIT * logs) + 1e-9)
            rows = np.vander(positions, 3, increasing=True) * weights[:, None]
            rows, values = np.vstack([rows, [0, 0, 1 / _BEND]]), np.append(logs * weights, 0)
            power = np.linalg.lstsq(rows, values, rcond=None)[0][1]
            if power * chord < 0:
                size = start * math.exp(np.clip(-logs[sizes.index(start)] / power, -20, 20))
                slope = power * infidelity / (size if low < size < high else start)
        if not low < size < high:
            size = math.sqrt(low * high) or high / 2
        return float(f"{size:.{_DIGITS}g}"), abs(float(slope))


def _tolerances(doubt: float, needed: float) -> list[float]:
    """The errors to aim at in turn, from a fidelity that is known to `doubt`."""
    aims = [needed]
    while _TIGHTENING * aims[0] < doubt:
        aims.insert(0, max(aims[0] * 2.5, min(aims[0] * _TIGHTENING, doubt / _TIGHTENING)))
    return aims
