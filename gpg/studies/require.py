"""What the device must reach: the value of one key at which the fidelity meets a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from gpg.config.environment import DECAY_RATES
from gpg.config.fields import Number
from gpg.config.load import Config
from gpg.config.units import is_time
from gpg.errors import GpgError, InputError
from gpg.protocol.compile import compile_experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score
from gpg.studies.crossing import Range, Search

Bound = Literal["at most", "at least"]
_FIRST_STEP_FROM_ZERO = 1e-4
# Where to begin when the config leaves a key open; the first that is legal is taken.
_LIFETIME_GUESSES = tuple(10.0**power for power in range(4, -13, -1))
_OTHER_GUESSES = (0.0, 8.0)


@dataclass(frozen=True)
class Requirement:
    """`key` must be `bound` `value`, in `unit`, for an entanglement fidelity of `target`.

    `value` and `bound` are None if no value tried meets the target (`reachable` is false), or if
    all do. `entanglement_fidelity` is that at `value`; without one, the nearest to the target.
    The crossing lies within `value_error` of `value`. A key that takes both signs may have a
    second one on the other side of zero, `opposite_value`.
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
    config: Config, target: float | str, vary: str, report: Callable[[str], None] | None = None
) -> Requirement:
    """Searches outwards from the config's own value, and then on the other side of zero.

    `report` hears of each simulation.
    """
    fidelity = _read_fidelity(target)
    written, unit = config.reading(vary)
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
    obstacles: dict[float, GpgError] = {}
    for sign in signs:

        def fidelity_at(size: float, sign: int = sign) -> float:
            return score_at(sign * size or 0.0).entanglement_fidelity

        sizes = _range(config, vary, sign)
        search = Search(fidelity_at, fidelity, sizes)
        start = _first_guess(vary, sizes) if written is None else abs(written)
        if found := search.find(start, 1 if sizes.whole else _FIRST_STEP_FROM_ZERO):
            size, met_below = found
            error = search.error(size, score_at(sign * size or 0.0).numerical_error)
            bound: Bound = "at most" if met_below == (sign > 0) else "at least"
            crossings.append(_Crossing(sign * size, error, bound))
        tried |= {sign * size: reached for size, reached in search.tried.items()}
        obstacles |= {sign * size: cause for size, cause in search.obstacles.items()}

    if not crossings:
        nearest = min(tried, key=lambda value: abs(tried[value] - fidelity))
        reached, noise = tried[nearest], score_at(nearest or 0.0).numerical_error
        span = f"{vary} from {_text(min(tried), unit)} to {_text(max(tried), unit)}"
        statement = _without_crossing(fidelity, reached, vary, span, bool(obstacles))
        statement += f" {_with_error(reached, noise, 6)}, at {_text(nearest, unit)}."
        for value, cause in obstacles.items():
            statement += f" The search stopped at {_text(value, unit)}: {cause}"
        reachable = reached >= fidelity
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


def _range(config: Config, key: str, sign: int) -> Range:
    def is_legal(size: float) -> bool:
        try:
            config.at_number(key, sign * size)
        except InputError:
            return False
        return True

    low, high, whole = config.bounds(key)
    low, high = sorted((sign * low, sign * high))
    return Range(max(low, 0), high, whole, is_legal)


def _first_guess(key: str, sizes: Range) -> float:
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
