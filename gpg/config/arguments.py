"""A function's arguments, read as the values of a file are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpg.config.document import Origin, Problem, plain
from gpg.config.fields import Number, Reader
from gpg.config.limits import MAX_VALUES
from gpg.config.text import quote
from gpg.config.units import Quantity


def read_argument(name: str, value: object, kind: Reader) -> Any:
    origin = Origin(name)
    written = plain(value, origin)
    try:
        return kind.read(written)
    except ValueError as error:
        raise origin.error(getattr(error, "path", ()), str(error)) from None


@dataclass(frozen=True)
class ListOf(Reader):
    item: Reader

    def read(self, written: Any) -> list[Any]:
        if not isinstance(written, list):
            raise ValueError(f"expected a list, not {quote(written)}")
        values = []
        for index, one in enumerate(written):
            try:
                values.append(self.item.read(one))
            except ValueError as error:
                raise Problem(str(error), index) from None
        return values


@dataclass(frozen=True)
class TimeInSchedule(Reader):
    """Beside a schedule with units, a bare number counts seconds."""

    has_units: bool
    duration: float

    def read(self, written: Any) -> float:
        time = Number("time", low=0).read(written)
        if time and isinstance(time, Quantity) and not self.has_units:
            raise ValueError(f"{quote(written)} has a unit, but the schedule has none")
        if time > self.duration * (1 + 1e-9):
            end = f"{self.duration:.10g}{' s' * self.has_units}"
            raise ValueError(f"{quote(written)} is after the schedule's end at {end}")
        return float(time)


@dataclass(frozen=True)
class Times(Reader):
    """A list of times, or a count of even steps from the start to the end at `duration`."""

    has_units: bool
    duration: float

    def read(self, written: Any) -> list[float]:
        if isinstance(written, int):
            count = Number(low=2, high=MAX_VALUES, whole=True).read(written)
            return [float(time) for time in np.linspace(0, self.duration, count)]
        if not isinstance(written, list) or not written:
            raise ValueError(f"expected a list of times, or their count, not {quote(written)}")
        return ListOf(TimeInSchedule(self.has_units, self.duration)).read(written)
