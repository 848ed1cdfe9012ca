"""What the device must reach: the value of one key at which the fidelity meets a target."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

from scipy.optimize import brentq, minimize_scalar

from gpg.config.assumptions import poor_pulse_warnings
from gpg.config.environment import DECAY_RATES
from gpg.config.fields import Number
from gpg.config.load import Config
from gpg.config.units import is_time
from gpg.display import Tabulated
from gpg.errors import GpgError, InputError
from gpg.progress import note
from gpg.protocol.compile import compile_experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score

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


@dataclass
class CrossingSearch:
    """Assumes one peak at most. `tried` keeps every fidelity, and `failures` every error."""

    fidelity_at: Callable[[float], float]
    target: float
    sizes: SearchRange
    tried: dict[float, float] = field(default_factory=dict)
    failures: dict[float, GpgError] = field(default_factory=dict)

    def find(self, start: float, first_step: float) -> tuple[float, bool] | None:
        """The crossing near `start`, and whether the target is met below it rather than above.

        `first_step` is where to go from a start of zero.
        """
        self._fidelity(start)
        for upwards in (False, True):
            self._scan(start, self._geometric_steps(start, upwards, first_step))
            if self._bracket():
                break
        if not self._bracket():
            self._maximise()
        bracket = self._bracket()
        return None if bracket is None else (self._solve(*bracket), self._meets(bracket[0]))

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
        """Until the target is crossed, recedes, or is plainly not going to be reached."""
        gap, gain, stalls = abs(self._fidelity(start) - self.target), 0.0, 0
        size = start
        try:
            for size in steps:
                if self._meets(size) != self._meets(start):
                    return
                previous, gain = gain, gap - abs(self.tried[size] - self.target)
                gap -= gain
                levelling = previous > _RESOLUTION and gain < min(previous / 2, gap / 100)
                stalls = stalls + 1 if gain < -_RESOLUTION or levelling else 0
                # Other pulses may take over as an error grows, and hold the fidelity for a while.
                patience = 3 if levelling and size > start and self._meets(start) else 1
                # A state that noise has scrambled says little about which way is better.
                if stalls >= (patience if self.tried[size] > 0.5 else 3):
                    break
                flat = size < start and abs(gain) <= _RESOLUTION and self._meets(start)
                if flat and self.sizes.is_legal(0) and self._meets(0):
                    break
            if size < start and not self._meets(start) and self.sizes.is_legal(0):
                self._fidelity(size := 0)
        except GpgError as error:
            self.failures[size] = error

    def _maximise(self) -> None:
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


Bound = Literal["at most", "at least"]
_FIRST_STEP_FROM_ZERO = 1e-4
# Where to begin when the config leaves a key open; the first that is legal is taken.
_LIFETIME_GUESSES = tuple(10.0**power for power in range(4, -13, -1))
_OTHER_GUESSES = (0.0, 8.0)


@dataclass(frozen=True)
class Requirement(Tabulated):
    """`key` must be `bound` `value`, in `unit`, for an entanglement fidelity of `target`.

    `value` and `bound` are None if no value tried meets the target (`reachable` is false), or if
    all do. `entanglement_fidelity` is that at `value`; without one, the nearest to the target.
    The crossing lies within `value_error` of `value`. A key that takes both signs may have a
    second one on the other side of zero, `opposite_value`.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-3}}
        >>> needed: gpg.Requirement = gpg.require(config, fidelity=0.99, vary="noise.dephasing")
        >>> print(needed.reachable, round(needed.entanglement_fidelity, 2))
        True 0.99
    """

    key: str
    target: float
    reachable: bool
    value: float | None
    unit: str
    bound: Bound | None
    entanglement_fidelity: float
    statement: str
    version: str
    config: dict[str, Any]
    value_error: float | None = None
    opposite_value: float | None = None
    opposite_error: float | None = None


@dataclass(frozen=True)
class _Crossing:
    value: float
    error: float
    bound: Bound


def find_requirement(
    config: Config,
    target: float | str,
    vary: str,
    report: Callable[[str], None] | None = None,
    warn: Callable[[str], None] = note,
) -> Requirement:
    """Searches outwards from the config's own value, and then on the other side of zero.

    `report` hears of each simulation, and `warn` of poor pulses that keep the target out of reach.
    """
    fidelity = _read_fidelity(target)
    written, unit = config.number_and_unit(vary)
    if "code" in vary or vary in ("seed", "format_version"):
        raise InputError(f"{vary}: no fidelity follows it steadily; compare its values in a sweep")
    signs = [-1 if written and written < 0 else 1]
    # The sign of chi is a fact of the device, not an error to be bounded.
    if config.bounds(vary)[0] < 0 and vary != "device.chi":
        signs.append(-signs[0])

    @cache
    def score_at(value: float) -> Score:
        experiment = config.at_number(vary, value).experiment
        with config.locating():
            scored = score(compile_experiment(experiment), experiment)
        if report:
            report(f"{vary} = {_text(value, unit, 7)}: fidelity {scored.entanglement_fidelity:.7f}")
        return scored

    crossings: list[_Crossing] = []
    tried: dict[float, float] = {}
    failures: dict[float, GpgError] = {}
    for sign in signs:

        def fidelity_at(size: float, sign: int = sign) -> float:
            return score_at(sign * size or 0.0).entanglement_fidelity

        sizes = _range(config, vary, sign)
        search = CrossingSearch(fidelity_at, fidelity, sizes)
        start = _first_guess(vary, sizes) if written is None else abs(written)
        if found := search.find(start, 1 if sizes.whole else _FIRST_STEP_FROM_ZERO):
            size, met_below = found
            error = search.error(size, score_at(sign * size or 0.0).numerical_error)
            bound: Bound = "at most" if met_below == (sign > 0) else "at least"
            crossings.append(_Crossing(sign * size, error, bound))
        tried |= {sign * size: reached for size, reached in search.tried.items()}
        failures |= {sign * size: cause for size, cause in search.failures.items()}

    if not crossings:
        nearest = min(tried, key=lambda value: abs(tried[value] - fidelity))
        reached, noise = tried[nearest], score_at(nearest or 0.0).numerical_error
        span = f"{vary} from {_text(min(tried), unit)} to {_text(max(tried), unit)}"
        statement = _without_crossing(fidelity, reached, vary, span, bool(failures))
        statement += f" {_with_error(reached, noise, 6)}, at {_text(nearest, unit)}."
        for value, cause in failures.items():
            statement += f" The search stopped at {_text(value, unit)}: {cause}"
        if not (reachable := reached >= fidelity):
            best = config.at_number(vary, nearest or 0.0).experiment
            for message in poor_pulse_warnings(best, score_at(nearest or 0.0)):
                warn(message)
        return Requirement(
            vary, fidelity, reachable, None, unit, None, reached, statement, **config.stamp
        )
    own, *others = crossings
    limits = _limits(crossings, unit)
    subject = f"the lifetime given for {vary}" if _is_lifetime(vary, unit) else vary
    return Requirement(
        key=vary,
        target=fidelity,
        reachable=True,
        value=own.value,
        unit=unit,
        bound=own.bound,
        entanglement_fidelity=tried[own.value],
        statement=f"For a fidelity of {fidelity:.10g}, {subject} must be {limits}.",
        value_error=own.error,
        opposite_value=others[0].value if others else None,
        opposite_error=others[0].error if others else None,
        **config.stamp,
    )


def _read_fidelity(written: float | str) -> float:
    try:
        fidelity = float(Number("fraction").read(written))
    except ValueError as error:
        raise InputError(f"fidelity: {error}; it must lie between 0 and 1") from None
    if not 0 < fidelity < 1:
        raise InputError(f"fidelity: must lie between 0 and 1, as 0.99 does, but is {fidelity:g}")
    return fidelity


def _text(value: float, unit: str, digits: int = 4) -> str:
    return f"{value or 0:.{digits}g} {unit}".strip()


def _with_error(value: float, error: float, digits: int = 4) -> str:
    """At most `digits` digits, and none beyond the error's first. Rounding adds to the error."""
    if not value:
        return f"0 ± {error:.1g}" if error else "0"
    last = math.floor(max(math.log10(abs(value)) - digits + 1, math.log10(error or 1e-300)))
    shown = round(value, -last)
    units = math.ceil((error + abs(shown - value)) / 10.0**last)
    if not units:
        return f"{value:g}"
    return f"{shown:.{digits}g} ± {units * 10.0**last:.2g}"


def _limits(crossings: list[_Crossing], unit: str) -> str:
    ordered = sorted(crossings, key=lambda crossing: crossing.value)
    limits = (f"{c.bound} {_with_error(c.value, c.error)} {unit}".strip() for c in ordered)
    between = [crossing.bound for crossing in ordered] == ["at least", "at most"]
    return (" and " if between else " or ").join(limits)


def _is_lifetime(key: str, unit: str) -> bool:
    return key.rpartition(".")[2] in (*DECAY_RATES, "closure_loss") and is_time(unit)


def _range(config: Config, key: str, sign: int) -> SearchRange:
    def is_legal(size: float) -> bool:
        try:
            config.at_number(key, sign * size)
        except InputError:
            return False
        return True

    low, high, whole = config.bounds(key)
    low, high = sorted((sign * low, sign * high))
    return SearchRange(max(low, 0), high, whole, is_legal)


def _first_guess(key: str, sizes: SearchRange) -> float:
    guesses = _LIFETIME_GUESSES if key in ("noise.t1", "noise.t2") else _OTHER_GUESSES
    guess = next(filter(sizes.is_legal, guesses), math.nan)
    if math.isnan(guess):
        raise InputError(f"{key}: give it a value in the config, for the search to start from")
    return guess


def _without_crossing(target: float, nearest: float, key: str, span: str, stopped: bool) -> str:
    if nearest >= target:
        return f"The fidelity stays above {target:.10g} for {span}: its lowest is"
    if stopped:
        return f"A fidelity of {target:.10g} was not reached for {span}: the best is"
    return (
        f"A fidelity of {target:.10g} cannot be reached with {key} alone: "
        f"other errors already rule it out. For {span} the best is"
    )
