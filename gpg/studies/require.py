"""What the device must reach: the value of one key at which the fidelity meets a target."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from gpg.config.fields import Number
from gpg.config.load import Config
from gpg.config.score_warnings import is_sampled, poor_pulse_warnings
from gpg.config.units import is_time
from gpg.display import Tabulated
from gpg.errors import GpgError, InputError
from gpg.model.device import DECAY_RATES
from gpg.progress import elapsed, forecast, note, stage
from gpg.protocol.compile import compile_experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score_fidelity
from gpg.studies.crossing import CrossingSearch, OutOfReach, Reading, RoughCrossing, SearchRange

Bound = Literal["at most", "at least"]
_FIRST_STEP_FROM_ZERO = 1e-4
# Where to begin when the config leaves a key open; the first that is legal is taken.
_LIFETIME_GUESSES = tuple(10.0**power for power in range(4, -13, -1))
_OTHER_GUESSES = (0.0, 8.0)
# The relative tolerance while the crossing is being enclosed, if the runs are rough anyway.
_LOOSE = 0.1
# Shares of the target's infidelity: a larger error is rough, and no smaller one is aimed at.
_ROUGH, _FINEST = 0.01, 0.003
# What a search usually takes on each side of zero, in the time of one of its first runs.
_RUNS = 12
# The error that a search among rough runs usually ends at, as a share of the target's infidelity.
_USUAL_LAST_AIM = 0.0075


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
    fidelity: float


class _Runs:
    """Plays the config at values of one key, as precisely as the target needs."""

    def __init__(
        self, config: Config, key: str, target: float, report: Callable[[str], None] | None
    ) -> None:
        self._config, self._key, self._target, self._report = config, key, target, report
        experiment, infidelity = config.experiment, 1 - target
        self.coarsest = experiment.error_aimed_at(infidelity)
        self.finest = min(self.coarsest, _FINEST * infidelity)
        self.scores: dict[float, Score] = {}
        # The seconds of each run, with its compiling and without.
        self.seconds: list[tuple[float, float]] = []
        self.gave_up = False

    def read(self, value: float, aim: float | None = None) -> Reading:
        """Plays at this value. Without an `aim`, it is loose if an earlier run was sampled."""
        experiment, began = self._config.at_number(self._key, value).experiment, elapsed()
        if aim is not None:
            experiment = replace(experiment, tolerance=aim, relative_tolerance=0.0)
        elif experiment.relative_tolerance or any(map(is_sampled, self.scores.values())):
            loose = max(_LOOSE, experiment.relative_tolerance)
            least = max(experiment.tolerance, _LOOSE * (1 - self._target))
            experiment = replace(experiment, tolerance=least, relative_tolerance=loose)
        with self._config.locating():
            compiled, playing = compile_experiment(experiment), elapsed()
            scored = score_fidelity(compiled, experiment, aim is None or aim >= self.coarsest)
        if scored is None:
            self.gave_up = True
            raise OutOfReach
        self.scores[value] = scored
        self.seconds.append((elapsed() - began, elapsed() - playing))
        if self._report:
            place = _text(value, self._config.number_and_unit(self._key)[1], 7)
            error = f" ± {scored.numerical_error:.1e}" * bool(self.noise(value))
            self._report(
                f"{self._key} = {place}: fidelity {scored.entanglement_fidelity:.7f}{error}"
            )
        return Reading(scored.entanglement_fidelity, scored.numerical_error)

    def noise(self, value: float) -> float:
        """The error of the run at this value, or zero if a search can ignore it."""
        scored = self.scores[value]
        scale = 1 - min(self._target, scored.entanglement_fidelity)
        is_rough = is_sampled(scored) or scored.numerical_error > _ROUGH * scale
        is_loose = (
            self._config.experiment.relative_tolerance and scored.numerical_error > self.finest
        )
        return scored.numerical_error if is_rough or is_loose else 0.0

    def fidelity(self, value: float) -> float:
        """The fidelity, refined until its side of the target is clear or that costs too much."""
        if value not in self.scores:
            self.read(value)
        aim = math.inf
        while (
            abs(self.scores[value].entanglement_fidelity - self._target) < self.noise(value)
            and self.finest < self.noise(value) < 2 * aim
            and aim > self.finest
            and not self.gave_up
        ):
            with suppress(OutOfReach):
                self.read(value, aim := max(self.finest, min(aim, self.noise(value)) / 3))
        return self.scores[value].entanglement_fidelity

    def seconds_for_a_search(self) -> float:
        """Estimates the time of a search on one side of zero, from the last run."""
        if not self.noise(next(reversed(self.scores))):
            return (_RUNS - len(self.seconds)) * self.seconds[-1][0]
        last = max(self.finest, min(self.coarsest, _USUAL_LAST_AIM * (1 - self._target)))
        return self.seconds_for([_LOOSE, _LOOSE, 4 * last, last])

    def seconds_for(self, aims: list[float]) -> float:
        """Estimates the time of runs at these tolerances: a fixed part, and one ∝ 1/error^1.5."""
        whole, playing = self.seconds[-1]
        error = max(next(reversed(self.scores.values())).numerical_error, self.finest)
        return sum(whole + playing * max(0.0, (error / aim) ** 1.5 - 1) / 3 for aim in aims)


def _find_crossing(
    runs: _Runs, search: CrossingSearch, sign: int, start: float, later_sides: int
) -> _Crossing | None:
    """The crossing on this side of zero, if any. The forecast allows for the `later_sides`."""
    first_step = search.sizes.step if search.sizes.whole else _FIRST_STEP_FROM_ZERO
    began = elapsed()
    if (bracket := search.enclose(start, first_step)) is None:
        return None

    def expect(aims: list[float]) -> None:
        left = runs.seconds_for(aims)
        forecast(left + later_sides * (left + elapsed() - began))

    def read(size: float, aim: float) -> Reading:
        return runs.read(sign * size, aim)

    met_below = search.tried[bracket[0]] >= search.target
    if any(map(search.noise_at, bracket)) and not search.sizes.whole:
        ends = {end: Reading(search.tried[end], search.noise_at(end)) for end in bracket}
        rough = RoughCrossing(read, search.target, ends, runs.coarsest, runs.finest, expect)
        size, error, played = rough.solve()
    else:
        size = played = search.solve(*bracket)
        error = search.error(size, runs.scores[sign * size].numerical_error)
    bound: Bound = "at most" if met_below == (sign > 0) else "at least"
    return _Crossing(sign * size, error, bound, runs.scores[sign * played].entanglement_fidelity)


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
    # The sign of chi, or of a data sheet's value, is a fact and not an error to be bounded.
    if config.bounds(vary)[0] < 0 and vary != "device.chi" and not vary.startswith("platform."):
        signs.append(-signs[0])

    runs = _Runs(config, vary, fidelity, report)
    crossings: list[_Crossing] = []
    failures: dict[float, GpgError] = {}
    with stage(f"solving for {vary}", repeats=_RUNS * len(signs) - 1) as progress:
        for sign in signs:

            def fidelity_at(size: float, sign: int = sign) -> float:
                reached, done = runs.fidelity(sign * size or 0.0), len(runs.seconds)
                # A quick first run is mostly start-up, but a sampled one shows the pace.
                if progress.repeats is not None and (done > 1 or runs.noise(sign * size)):
                    progress.repeats = None
                    forecast(len(signs) * runs.seconds_for_a_search())
                return reached

            def noise_at(size: float, sign: int = sign) -> float:
                return runs.noise(sign * size)

            sizes = _range(config, vary, sign)
            search = CrossingSearch(fidelity_at, fidelity, sizes, noise_at=noise_at)
            start = _first_guess(vary, sizes) if written is None else abs(written)
            if found := _find_crossing(runs, search, sign, start, int(sign != signs[-1])):
                crossings.append(found)
            failures |= {sign * size: cause for size, cause in search.failures.items()}

    if runs.gave_up:
        warn(
            "a more precise run would need too many samples and was given up, so the answer is "
            "rough. Runs at the config's own tolerance are never given up: tighten that to insist"
        )
    if not crossings:
        tried = {value: scored.entanglement_fidelity for value, scored in runs.scores.items()}
        nearest = min(tried, key=lambda value: abs(tried[value] - fidelity))
        reached, noise = tried[nearest], runs.scores[nearest].numerical_error
        span = f"{vary} from {_text(min(tried), unit)} to {_text(max(tried), unit)}"
        statement = _without_crossing(fidelity, reached, vary, span, bool(failures))
        statement += f" {_with_error(reached, noise, 6)}, at {_text(nearest, unit)}."
        for value, cause in failures.items():
            statement += f" The search stopped at {_text(value, unit)}: {cause}"
        if not (reachable := reached >= fidelity):
            best = config.at_number(vary, nearest or 0.0).experiment
            for message in poor_pulse_warnings(best, runs.scores[nearest]):
                warn(message)
        return Requirement(
            vary, fidelity, reachable, None, unit, None, reached, statement, **config.stamp
        )
    first, *others = crossings
    limits = _limits(crossings, unit)
    subject = f"the lifetime given for {vary}" if _is_lifetime(vary, unit) else vary
    return Requirement(
        key=vary,
        target=fidelity,
        reachable=True,
        value=first.value,
        unit=unit,
        bound=first.bound,
        entanglement_fidelity=first.fidelity,
        statement=f"For a fidelity of {fidelity:.10g}, {subject} must be {limits}.",
        value_error=first.error,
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

    low, high, _ = config.bounds(key)
    step = config.step(key, config.number_and_unit(key)[1])
    low, high = sorted((sign * low, sign * high))
    return SearchRange(max(low, 0), high, bool(step), is_legal, step or 1)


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
