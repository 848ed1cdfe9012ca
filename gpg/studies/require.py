"""What the device must reach: the value of one key at which the fidelity meets a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from gpg.config.environment import DECAY_RATES
from gpg.config.load import Config
from gpg.config.units import is_time, read_quantity
from gpg.errors import InputError
from gpg.protocol.compile import compile_experiment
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


def find_requirement(
    config: Config, target: float | str, vary: str, report: Callable[[str], None] | None = None
) -> Requirement:
    """Searches outwards from the config's own value, on the same side of zero.

    `report` hears of each simulation.
    """
    fidelity = _read_fidelity(target)
    written, unit = config.reading(vary)
    if "code" in vary or vary in ("seed", "format_version"):
        raise InputError(f"{vary}: no fidelity follows it steadily; compare its values in a sweep")
    sign = -1 if written and written < 0 else 1

    def text(size: float) -> str:
        return f"{sign * size or 0:.7g} {unit}".strip()

    def fidelity_at(size: float) -> float:
        experiment = config.at_number(vary, sign * size).experiment
        reached = score(compile_experiment(experiment), experiment).entanglement_fidelity
        if report:
            report(f"{vary} = {text(size)}: fidelity {reached:.7f}")
        return reached

    sizes = _range(config, vary, sign)
    search = Search(fidelity_at, fidelity, sizes)
    start = _first_guess(vary, sizes) if written is None else abs(written)
    crossing = search.find(start, 1 if sizes.whole else _FIRST_STEP_FROM_ZERO)
    bound: Bound | None
    if crossing is None:
        size = min(search.tried, key=lambda size: abs(search.tried[size] - fidelity))
        value, bound, statement = None, None, _without_crossing(search, vary, size, text)
    else:
        size, met_below = crossing
        value, bound = sign * size, "at most" if met_below == (sign > 0) else "at least"
        subject = f"the lifetime given for {vary}" if _is_lifetime(vary, unit) else vary
        statement = f"For a fidelity of {fidelity:.10g}, {subject} must be {bound} {text(size)}."
        if config.bounds(vary)[0] < 0 and vary != "device.chi":
            start_at = "a positive" if sign < 0 else "a negative"
            statement += f" For the other sign, start from {start_at} value."
    reachable = crossing is not None or search.tried[size] >= fidelity
    return Requirement(
        vary, fidelity, reachable, value, unit, bound, search.tried[size], statement, **config.stamp
    )


def _read_fidelity(written: float | str) -> float:
    try:
        fidelity = read_quantity(written, "fraction") if isinstance(written, str) else written
    except ValueError as error:
        raise InputError(f"fidelity: {error}") from None
    if not 0 < fidelity < 1:
        raise InputError(f"fidelity: must lie between 0 and 1, as 0.99 does, but is {fidelity:g}")
    return float(fidelity)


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


def _without_crossing(
    search: Search, key: str, nearest: float, text: Callable[[float], str]
) -> str:
    span = f"{key} from {text(min(search.tried))} to {text(max(search.tried))}"
    closest = f"{search.tried[nearest]:.7g}, at {text(nearest)}"
    if search.tried[nearest] >= search.target:
        finding = f"The fidelity stays above {search.target:.10g} for {span}: its lowest is"
    elif search.obstacles:
        finding = f"A fidelity of {search.target:.10g} was not reached for {span}: the best is"
    else:
        finding = (
            f"A fidelity of {search.target:.10g} cannot be reached with {key} alone: "
            f"other errors already rule it out. For {span} the best is"
        )
    stops = (
        f" The search stopped at {text(size)}: {error}" for size, error in search.obstacles.items()
    )
    return f"{finding} {closest}." + "".join(stops)
