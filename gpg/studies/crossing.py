"""Where a fidelity crosses a target, found with few evaluations and no knowledge of the key."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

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
class Range:
    """The sizes that may be tried. `is_legal` knows the limits that other keys set, cheaply."""

    low: float
    high: float
    whole: bool
    is_legal: Callable[[float], bool]


@dataclass
class Search:
    """Assumes one peak at most. `tried` keeps every fidelity, and `obstacles` every failure."""

    fidelity_at: Callable[[float], float]
    target: float
    sizes: Range
    tried: dict[float, float] = field(default_factory=dict)
    obstacles: dict[float, GpgError] = field(default_factory=dict)

    def find(self, start: float, first_step: float) -> tuple[float, bool] | None:
        """The crossing near `start`, and whether the target is met below it rather than above.

        `first_step` is where to go from a start of zero.
        """
        self._fidelity(start)
        for upwards in (False, True):
            self._walk(start, self._ladder(start, upwards, first_step))
            if self._bracket():
                break
        if not self._bracket():
            self._climb_peak()
        bracket = self._bracket()
        return None if bracket is None else (self._solve(*bracket), self._meets(bracket[0]))

    def error(self, size: float, noise: float) -> float:
        """A distance from a crossing at which, on both sides, `noise` cannot change the verdict."""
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
        return round(size) if self.sizes.whole else float(f"{size:.{_DIGITS}g}")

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

    def _ladder(self, start: float, upwards: bool, first_step: float) -> Iterator[float]:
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

    def _walk(self, start: float, ladder: Iterator[float]) -> None:
        """Until the target is crossed, recedes, or is plainly not going to be reached."""
        gap, gain, strikes = abs(self._fidelity(start) - self.target), 0.0, 0
        size = start
        try:
            for size in ladder:
                if self._meets(size) != self._meets(start):
                    return
                previous, gain = gain, gap - abs(self.tried[size] - self.target)
                gap -= gain
                levelling = previous > _RESOLUTION and gain < min(previous / 2, gap / 100)
                strikes = strikes + 1 if gain < -_RESOLUTION or levelling else 0
                # A state that noise has scrambled says little about which way is better.
                if strikes >= (1 if self.tried[size] > 0.5 else 3):
                    break
            if size < start and not self._meets(start) and self.sizes.is_legal(0):
                self._fidelity(size := 0)
        except GpgError as error:
            self.obstacles[size] = error

    def _climb_peak(self) -> None:
        """A peak between two of the sizes tried may still reach the target."""
        sizes = sorted(size for size in self.tried if size > 0)
        if len(sizes) < 3 or self._meets(sizes[0]):
            return
        best = max(range(len(sizes)), key=lambda i: self.tried[sizes[i]])
        ends = max(self.tried[min(self.tried)], self.tried[sizes[0]], self.tried[sizes[-1]])
        if self.tried[sizes[best]] > ends + _RESOLUTION:
            minimize_scalar(
                lambda log: -min(self._fidelity(self._rounded(math.exp(log))), self.target),
                bounds=(math.log(sizes[best - 1]), math.log(sizes[best + 1])),
                options={"xatol": 0.05},
            )

    def _solve(self, low: float, high: float) -> float:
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
