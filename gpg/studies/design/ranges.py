"""The keys that are varied. A position from 0 to 1 stands for a value between a key's bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpg.config.arguments import ListOf, read_argument
from gpg.config.fields import Number
from gpg.config.keys import alternative
from gpg.config.limits import MAX_MAGNITUDE
from gpg.config.load import Config
from gpg.config.text import quote
from gpg.config.units import DIMENSIONAL, Quantity, from_unit, is_time, to_unit, with_unit
from gpg.errors import InputError

MOST_KEYS = 5
_SETTINGS_OF_THE_RUN = ("seed", "format_version", "tolerance", "relative_tolerance")


@dataclass(frozen=True)
class KeyRange:
    """`low` and `high` are in `unit`. If there is a `step`, every value is a multiple of it."""

    key: str
    low: float
    high: float
    unit: str
    kind: Number
    step: float = 0.0

    @property
    def is_logarithmic(self) -> bool:
        return self.low * self.high > 0

    def number(self, position: float) -> float:
        """Rounded to the step, or else to about a thousandth of the range."""
        if self.is_logarithmic:
            span = math.log(self.high / self.low)
            number = self.low * math.exp(position * span)
            resolution = abs(number * span) / 1000
        else:
            number = self.low + position * (self.high - self.low)
            resolution = (self.high - self.low) / 1000
        if self.step:
            number = float(f"{round(number / self.step) * self.step:.12g}")
        elif 0 < position < 1:
            number = round(number, -math.floor(math.log10(resolution)))
        else:
            return self.high if position > 0 else self.low
        return min(max(number, self.low), self.high)

    def position(self, number: float) -> float:
        if self.is_logarithmic:
            return math.log(number / self.low) / math.log(self.high / self.low)
        return (number - self.low) / (self.high - self.low)

    def written(self, number: float) -> float | str:
        """As a config holds it."""
        return int(number) if self.kind.whole else with_unit(number, self.unit)

    def bare(self, number: float) -> float:
        """As a result holds it: in seconds and rad/s if the config has units."""
        return int(number) if self.kind.whole else from_unit(number, self.unit, self.kind.dimension)

    def text(self, number: float) -> str:
        return f"{number:.6g} {self.unit}".rstrip()

    def number_in(self, config: Config) -> float | None:
        """The config's own value, if it has one."""
        number, unit = config.number_and_unit(self.key)
        if number is None:
            return None
        dimension = self.kind.dimension
        converted = to_unit(from_unit(number, unit, dimension), self.unit, dimension)
        return converted if converted < math.inf else None  # A rate of 0 has no lifetime.


def read_ranges(config: Config, vary: Any) -> list[KeyRange]:
    """From a mapping of each dotted key to its two bounds, in either order."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(f"vary: expected keys, each with its two bounds, not {quote(vary)}")
    if len(vary) > MOST_KEYS:
        raise InputError(f"vary: has {len(vary)} keys, more than the limit of {MOST_KEYS}")
    for key in map(str, vary):
        if (other := alternative(key)) != key and other in vary:
            raise InputError(f"vary: {key} stands for {other}, so vary only one of the two")
    return [_read_range(config, str(key), bounds) for key, bounds in vary.items()]


def _read_range(config: Config, key: str, bounds: Any) -> KeyRange:
    kind = config.number_kind(key)
    if key.startswith("controller.") or key == "insertion.position":
        raise InputError(f"vary: {key}: no simulation depends on it")
    if "code" in key or key.removeprefix("tuned.") in _SETTINGS_OF_THE_RUN:
        raise InputError(f"vary: {key}: has no best value; compare its values in a sweep")
    ends = read_argument(f"vary: {key}", bounds, ListOf(kind))
    if len(ends) != 2 or None in ends or ends[0] == ends[1]:
        raise InputError(f"vary: {key}: expected two different numbers, not {quote(bounds)}")
    if any(0 < abs(end) < 1 / MAX_MAGNITUDE for end in ends):
        raise InputError(f"vary: {key}: a bound is below {1 / MAX_MAGNITUDE:g} in size; write 0")
    if kind.dimension in DIMENSIONAL and any(
        end and isinstance(end, Quantity) != config.has_units for end in ends
    ):
        need = "a unit, as the config has units" if config.has_units else "bare numbers"
        raise InputError(f"vary: {key}: the bounds need {need}")
    unit = next((end.unit for end in ends if isinstance(end, Quantity)), "")
    if kind.dimension == "rate" and is_time(unit) and 0 in ends:
        unit = "1/s"  # No lifetime stands for a rate of 0.
    low, high = sorted(to_unit(end, unit, kind.dimension) for end in ends)

    step = config.step(key, unit)
    if step and kind.dimension == "time":
        first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
        if first >= last:
            raise InputError(f"vary: {key}: the bounds must span two ticks of device.clock or more")
        low, high = (float(f"{ticks * step:.12g}") for ticks in (first, last))
    return KeyRange(key, low, high, unit, kind, step)
