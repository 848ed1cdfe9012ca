"""The pulses of a schedule as they are read: one section for each `op`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import reduce
from itertools import pairwise, starmap
from operator import or_
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, cast

from pydantic import Field, PlainValidator, model_validator

from gpg.config.document import KeyPath, Problem
from gpg.config.fields import (
    Amplitude,
    Angle,
    Flag,
    Number,
    OneOf,
    Rate,
    Reader,
    Section,
    Time,
    array_of,
    suggestion,
)
from gpg.config.sections import Position
from gpg.config.states import State
from gpg.config.text import quote, tidy, user_path
from gpg.config.waveform import read_waveform
from gpg.config.waveform_table import LANES, NAMES, Table
from gpg.model import pulses
from gpg.model.program import Output
from gpg.model.pulses import Pulse


class _Window(Reader):
    bound = Number(unset="null")

    def read(self, written: Any) -> tuple[float, float]:
        if not isinstance(written, list) or len(written) != 2:
            raise ValueError(f"expected [low, high] with null for no bound, not {quote(written)}")
        low, high = self.end(written[0], -math.inf), self.end(written[1], math.inf)
        if low > high:
            raise ValueError(f"the low bound {low:g} is above the high bound {high:g}")
        return low, high

    def end(self, written: Any, unbounded: float) -> float:
        if tidy(str(written)).lower().replace(".", "").lstrip("+") in (str(unbounded), "none"):
            return unbounded
        bound = self.bound.read(written)
        return unbounded if bound is None else float(bound)

    def json_schema(self) -> dict[str, Any]:
        return array_of({"type": ["number", "null"]}, 2)


class _Counts(_Window):
    bound = Number(low=0, whole=True, unset="null")

    def read(self, written: Any) -> tuple[float, float]:
        low, high = super().read(written)
        return int(max(low, 0)), high if high == math.inf else int(high)

    def json_schema(self) -> dict[str, Any]:
        return array_of({"type": ["integer", "null"], "minimum": 0}, 2)


# Written with an alias, because a pydantic model already has a method called `register`.
_Register = Annotated[
    str,
    OneOf(pulses.Register),
    Field(default="data", alias="register", description="What is rotated, and what is coupled."),
]
_Coupled = Annotated[
    Flag, Field(default=False, description="Whether the coupling is on meanwhile.")
]
_Length = Annotated[Time, Field(default=0.0, description="0 is instant.")]
_Shape = Annotated[
    str, OneOf(pulses.Shape), Field(default="square", description="The drive's envelope.")
]


class PulseSection(Section):
    pulse: ClassVar[type]

    def build(self) -> Pulse:
        arguments = {
            "register" if name == "acts_on" else name: float(x) if isinstance(x, float) else x
            for name, x in self.__dict__.items()
            if name != "op"
        }
        built: Pulse = self.pulse(**arguments)
        return built


class DisplaceSection(PulseSection):
    """D(amplitude)."""

    pulse = pulses.Displace
    op: Literal["displace"]
    amplitude: Amplitude
    duration: _Length
    coupled: _Coupled
    acts_on: _Register
    shape: _Shape


class CoupleSection(PulseSection):
    """Evolution with the coupling on."""

    pulse = pulses.Couple
    op: Literal["couple"]
    duration: Time
    acts_on: _Register


class WaitSection(PulseSection):
    """Evolution with the coupling off."""

    pulse = pulses.Wait
    op: Literal["wait"]
    duration: Time


class RotateSection(PulseSection):
    """exp(-i angle (cos(phase) Jx + sin(phase) Jy))."""

    pulse = pulses.Rotate
    op: Literal["rotate"]
    angle: Angle
    phase: Angle = 0.0
    duration: _Length
    coupled: _Coupled
    acts_on: _Register
    shape: _Shape


class _Lane(Reader):
    """Samples [I, Q], each a frequency. They are read as (I, Q), which keeps their units."""

    part = Number("frequency")

    def read(self, written: Any) -> list[tuple[float, float]]:
        if not isinstance(written, list):
            raise ValueError(f"expected a list of samples [I, Q], not {quote(written)}")
        samples = []
        for index, sample in enumerate(written):
            pair = sample if isinstance(sample, list) else [sample, 0.0]
            try:
                if len(pair) != 2:
                    raise ValueError(f"expected [I, Q], not {quote(sample)}")
                samples.append((self.part.read(pair[0]), self.part.read(pair[1])))
            except ValueError as error:
                raise Problem(str(error), index) from None
        return samples

    def json_schema(self) -> dict[str, Any]:
        part = self.part.json_schema()
        return {"type": "array", "items": {"anyOf": [part, array_of(part, 2)]}}


_Samples = Annotated[list[tuple[float, float]], _Lane()]


class _Columns(Reader):
    """The file's heading or position for each of our columns."""

    def read(self, written: Any) -> dict[str, str]:
        if not isinstance(written, dict):
            raise ValueError(f"expected a mapping such as {{mode_i: CH1}}, not {quote(written)}")
        for name in sorted(written.keys() - set(NAMES)):
            raise Problem(f"unknown key; {suggestion(name, NAMES)}", name)
        return {name: str(heading) for name, heading in written.items()}

    def json_schema(self) -> dict[str, Any]:
        return {"type": "object", "propertyNames": {"enum": list(NAMES)}}


class DriveSection(PulseSection):
    """Piecewise constant samples on the mode and both registers, which share the duration."""

    op: Literal["drive"]
    duration: Annotated[float | None, Number("time", low=0, above_low=True)] = Field(
        default=None, description="Needed unless a file has the times."
    )
    mode: _Samples = Field(default=[], description="Each adds (I + iQ) a† + (I - iQ) a.")
    data: _Samples = Field(default=[], description="Each adds I Jx + Q Jy.")
    ancilla: _Samples = Field(default=[], description="Each adds I Jx + Q Jy.")
    file: str | None = Field(default=None, description="A CSV or NPZ file with the samples.")
    columns: Annotated[dict[str, str], _Columns()] = Field(
        default={}, description="The file's own heading for each column, or its position from 1 up."
    )
    scale: Annotated[float | None, Number("frequency", low=0, above_low=True)] = Field(
        default=None, description="The drive that a 1 in the file stands for."
    )
    coupled: _Coupled
    acts_on: _Register

    @model_validator(mode="after")
    def _one_set_of_samples(self) -> Self:
        lengths = [(name, len(lane)) for name in LANES if (lane := getattr(self, name))]
        if self.file is not None and lengths:
            raise Problem("cannot stand beside `file`, which has the samples", lengths[0][0])
        if self.file is None and self.duration is None:
            raise Problem("is required, unless the samples are in a `file`", "duration")
        if self.file is None and (self.scale or self.columns):
            raise Problem("needs a `file`", "scale" if self.scale else "columns")
        for (first, expected), (name, length) in pairwise(lengths):
            if length != expected:
                cause = f"has {length} samples, but {first} has {expected}; lanes are equally long"
                raise Problem(cause, name)
        return self

    def dimensional(self, path: KeyPath = ()) -> Iterator[tuple[KeyPath, float]]:
        yield from super().dimensional(path)
        for name in LANES:
            for index, sample in enumerate(getattr(self, name)):
                yield from (((*path, name, index), part) for part in sample)

    def build(self) -> Pulse:
        mode, data, ancilla = (tuple(starmap(complex, getattr(self, name))) for name in LANES)
        register = cast(pulses.Register, self.acts_on)
        return pulses.Drive(float(self.duration or 0), mode, data, ancilla, self.coupled, register)

    def path(self, folder: Path) -> Path:
        """A relative name is looked for beside the schedule, and then in the working folder."""
        name = user_path(self.file or "")
        return next(filter(Path.is_file, (folder / name, name)), folder / name)

    def from_file(
        self,
        folder: Path,
        has_units: bool,
        chi: float,
        follows_error: bool,
        warn: Callable[[str], None],
    ) -> list[Pulse]:
        register = cast(pulses.Register, self.acts_on)
        data, ancilla = (self.coupled and pulses.names(register, r) for r in pulses.REGISTERS)
        return read_waveform(
            Table(self.path(folder), self.columns, has_units, warn),
            chi=chi,
            duration=self.duration,
            scale=self.scale,
            coupled=(data, ancilla),
            follows_error=follows_error,
        )


class DeleteSection(PulseSection):
    """Traces out one qubit of the data register, chosen uniformly."""

    pulse = pulses.Delete
    op: Literal["delete"]


class InsertSection(PulseSection):
    """One more qubit in the data register."""

    pulse = pulses.Insert
    op: Literal["insert"]
    state: State
    position: Position = None


class HomodyneSection(PulseSection):
    """Measures the quadrature at this phase, keeps a window, and initialises the mode."""

    op: Literal["homodyne"]
    phase: Angle = 0.0
    keep: Annotated[tuple[float, float], _Window()] = (-math.inf, math.inf)
    duration: _Length
    port: Rate = Field(default=0.0, description="The rate at which the mode decays meanwhile.")

    @model_validator(mode="after")
    def _a_port_takes_time(self) -> Self:
        if self.port and not self.duration:
            raise Problem("is required with a `port`, and must be above 0", "duration")
        return self

    def build(self) -> Pulse:
        phase, duration, port = map(float, (self.phase, self.duration, self.port))
        return pulses.Homodyne(phase, *self.keep, duration, port)


class CountSection(PulseSection):
    """Measures every qubit of a register, and keeps a range of the number of 1s."""

    op: Literal["count"]
    acts_on: Annotated[Output, OneOf(Output)] = Field(
        default="data", alias="register", description="What is counted."
    )
    keep: Annotated[tuple[float, float], _Counts()] = Field(
        default=(0, math.inf), description="The lowest and the highest count that are kept."
    )

    def build(self) -> Pulse:
        return pulses.Count(self.acts_on, *self.keep)


class ResetSection(PulseSection):
    """Initialises the mode."""

    pulse = pulses.Reset
    op: Literal["reset"]


_SECTIONS = {
    kind.__name__.removesuffix("Section").lower(): kind for kind in PulseSection.__subclasses__()
}
_OPS = OneOf(Literal[tuple(_SECTIONS)])


def _read_pulse(written: Any) -> PulseSection:
    if not isinstance(written, dict) or "op" not in written:
        example = "such as {op: couple, duration: 0.3}"
        raise ValueError(f"expected a pulse with an `op`, {example}, not {quote(written)}")
    try:
        op = _OPS.read(written["op"])
    except ValueError as error:
        raise Problem(str(error), "op") from None
    return _SECTIONS[op].model_validate(written | {"op": op})


AnyPulse = Annotated[
    PulseSection,
    PlainValidator(_read_pulse, json_schema_input_type=reduce(or_, _SECTIONS.values())),
]


def pulse_as_written(pulse: Pulse) -> dict[str, Any]:
    """A user's pulse object with its values untouched, for the checks that a file's pulse gets."""
    written = {field.name: getattr(pulse, field.name) for field in fields(pulse)}
    if isinstance(pulse, pulses.Homodyne | pulses.Count):
        written["keep"] = [written.pop("low"), written.pop("high")]
    if isinstance(pulse, pulses.Insert) and _is_matrix(pulse.state):
        written["state"] = {"density_matrix": pulse.state}
    return {"op": type(pulse).__name__.lower(), **written}


def _is_matrix(state: Any) -> bool:
    """By the shape as given: two complex amplitudes would look like one once they are [re, im]."""
    if not isinstance(state, list | tuple):
        return getattr(state, "shape", None) == (2, 2)
    lengths = (len(r) if isinstance(r, list | tuple) else getattr(r, "size", 1) for r in state)
    return all(length > 1 for length in lengths)
