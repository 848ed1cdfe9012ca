"""The schedule format and its pulses, read and written."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from functools import reduce
from itertools import pairwise, starmap
from operator import or_
from pathlib import Path, PurePath
from typing import Annotated, Any, ClassVar, Literal, Self, cast

from pydantic import Field, PlainValidator, model_validator

from gpg.config.controller import ControllerSection
from gpg.config.document import KeyPath, Origin, Problem, Source, read_document
from gpg.config.environment import (
    DeviceSection,
    DriftSection,
    NoiseSection,
    spell_out_section,
)
from gpg.config.fields import (
    Amplitude,
    Amplitudes,
    Angle,
    Flag,
    FormatVersion,
    Number,
    OneOf,
    Probability,
    Rate,
    Reader,
    Section,
    Time,
    Tolerance,
    array_of,
    suggestion,
    uses_units,
)
from gpg.config.keys import apply_overrides
from gpg.config.limits import FORMAT_VERSION, MAX_QUBITS
from gpg.config.sections import Engine, Position
from gpg.config.states import State, normalised, pairs, portable_state
from gpg.config.text import quote, tidy, user_path
from gpg.config.variation import VariationSection, check_lengths, variation_mapping
from gpg.config.waveform import read_waveform
from gpg.config.waveform_table import LANES, NAMES, Table
from gpg.errors import InputError
from gpg.model import pulses
from gpg.model.device import STRAY_TERMS, Calibration, Device, Noise, Variation
from gpg.model.program import Output, Schedule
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

    def from_file(
        self,
        folder: Path,
        has_units: bool,
        chi: float,
        follows_error: bool,
        warn: Callable[[str], None],
    ) -> list[Pulse]:
        """A relative name is looked for beside the schedule, and then in the working folder."""
        name, register = user_path(self.file or ""), cast(pulses.Register, self.acts_on)
        data, ancilla = (self.coupled and pulses.names(register, r) for r in pulses.REGISTERS)
        path = next(filter(Path.is_file, (folder / name, name)), folder / name)
        return read_waveform(
            Table(path, self.columns, has_units, warn),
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
_OPTIONAL = {"coupled": False, "register": "data", "shape": "square", "position": None, "port": 0}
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


def pulse_mapping(pulse: Pulse) -> dict[str, Any]:
    """The pulse as a schedule holds it, without the optional fields that are at their defaults."""
    written: dict[str, Any] = {"op": type(pulse).__name__.lower()}
    match pulse:
        case pulses.Displace():
            amplitude = complex(pulse.amplitude)
            written["amplitude"] = [amplitude.real + 0.0, amplitude.imag + 0.0]
        case pulses.Rotate():
            written |= {"angle": float(pulse.angle), "phase": float(pulse.phase)}
        case pulses.Drive():
            written |= {name: pairs(lane) for name in LANES if len(lane := getattr(pulse, name))}
        case pulses.Insert():
            written["state"] = portable_state(pulse.state)
        case pulses.Homodyne():
            low = None if pulse.low == -math.inf else float(pulse.low)
            high = None if pulse.high == math.inf else float(pulse.high)
            written |= {"phase": float(pulse.phase), "keep": [low, high]}
        case pulses.Count():
            written["keep"] = [int(pulse.low), None if pulse.high == math.inf else int(pulse.high)]
    if pulse.duration or isinstance(pulse, pulses.Couple | pulses.Wait):
        written["duration"] = float(pulse.duration)
    for name, default in _OPTIONAL.items():
        if getattr(pulse, name, default) != default:
            written[name] = getattr(pulse, name)
    return written


_Output = Literal["data", "ancilla", "both"]
_Qubits = Annotated[int, Number(low=0, high=MAX_QUBITS, whole=True)]


class ScheduleFile(Section):
    """A sequence of pulses for `gpgsim play`."""

    misplaced: ClassVar[dict[str, str]] = {
        "code": "this is a config, for `gpgsim run`",
        "relative_tolerance": "a schedule has no infidelity to take a share of; use `tolerance`",
    }

    format_version: FormatVersion = Field(
        default=FORMAT_VERSION, description="Of this file format."
    )
    qubits: Annotated[int, Number(low=1, high=MAX_QUBITS, whole=True)] = Field(
        description="In the data register, at the start."
    )
    initial: Amplitudes = Field(description="The data's amplitudes, for each weight from 0 up.")
    ancilla_qubits: _Qubits = Field(default=0, description="In the second register.")
    ancilla_initial: Amplitudes | None = Field(default=None, description="By default, weight 0.")
    output: Annotated[_Output, OneOf(_Output)] = Field(
        default="data", description="What is reported."
    )
    prior: Probability = Field(
        default=Schedule.prior, description="Multiplies the reported probability."
    )
    device: DeviceSection = Field(default_factory=DeviceSection)
    noise: NoiseSection = Field(default_factory=NoiseSection)
    variation: VariationSection = Field(default_factory=VariationSection)
    drift: DriftSection = Field(default_factory=DriftSection)
    controller: ControllerSection = Field(default_factory=ControllerSection)
    tolerance: Tolerance = Field(
        default=Schedule.tolerance, description="The numerical error aimed at."
    )
    engine: Engine = Field(
        default=Schedule.engine, description="auto takes the fastest that applies."
    )
    pulses: Annotated[list[AnyPulse], Field(fail_fast=True, description="In the order played.")]
    sweep: dict[str, Any] | None = Field(
        default=None, description="Axes for `gpgsim sweep`, over keys and over the pulses' fields."
    )


def load_schedule(source: Source | Schedule, overrides: Iterable[str] = ()) -> Schedule:
    return read_schedule(source, overrides)[0]


def read_schedule(
    source: Source | Schedule,
    overrides: Iterable[str] = (),
    warn: Callable[[str], None] = lambda _: None,
) -> tuple[Schedule, Origin, bool]:
    """Reads and checks a path, a mapping or a Schedule. A mapping may hold pulse objects.

    The last value is whether it has units. `warn` is told of what a waveform file holds in vain.
    """
    data, origin, folder = schedule_document(source, overrides)
    schedule, has_units = built_schedule(ScheduleFile.parse(data, origin), origin, folder, warn)
    return schedule, origin, has_units


def schedule_document(
    source: Source | Schedule, overrides: Iterable[str] = ()
) -> tuple[dict[str, Any], Origin, Path]:
    """The schedule as plain data that is not yet checked, and the folder of its waveform files."""
    written = vars(source) if isinstance(source, Schedule) else source
    data, origin = read_document(written, "schedule", _spell_out)
    data, origin = apply_overrides(ScheduleFile, data, origin, overrides)
    if data.get("pulses", ()) is None:
        data["pulses"] = []
    folder = Path() if isinstance(source, Mapping | Schedule) else user_path(source).parent
    return data, origin, folder


def parse_schedule(
    source: Source | Schedule, overrides: Iterable[str] = ()
) -> tuple[ScheduleFile, Origin]:
    """The schedule's sections as they are written. No waveform file is read."""
    data, origin, _ = schedule_document(source, overrides)
    return ScheduleFile.parse(data, origin), origin


def built_schedule(
    file: ScheduleFile, origin: Origin, folder: Path, warn: Callable[[str], None]
) -> tuple[Schedule, bool]:
    """The checked schedule, with its waveform files read, and whether it has units."""
    has_units = uses_units(file, origin)
    try:
        return _build(file, list(_pulses(file, folder, has_units, warn))), has_units
    except Problem as problem:
        raise origin.error(problem.path, str(problem)) from None


def is_schedule(source: Source | Schedule) -> bool:
    """Whether the source is a schedule, which has `pulses`, and not a config."""
    if isinstance(source, Schedule | Mapping):
        return isinstance(source, Schedule) or "pulses" in source
    return "pulses" in read_document(source, "config")[0]


def _spell_out(value: Any) -> dict[str, Any] | str | None:
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Variation):
        return variation_mapping(value)
    if isinstance(value, Calibration):
        return _changed(value, vars(value), Calibration)
    return pulse_as_written(value) if isinstance(value, Pulse) else spell_out_section(value)


def _amplitudes(written: list[complex], qubits: int, key: str) -> tuple[complex, ...]:
    if len(written) != qubits + 1:
        needed = f"{qubits + 1} amplitudes, for the weights 0 to {qubits}"
        raise Problem(f"expected {needed}, not {len(written)}", key)
    try:
        return normalised(written)
    except ValueError as error:
        raise Problem(str(error), key) from None


def _pulses(
    file: ScheduleFile, folder: Path, has_units: bool, warn: Callable[[str], None]
) -> Iterator[tuple[int, Pulse]]:
    """Each with its place in the file. A waveform file stands for several."""
    for index, section in enumerate(file.pulses):
        if isinstance(section, DriveSection) and section.file is not None:
            chi, before = file.device.build().chi, file.pulses[index - 1] if index else None
            follows_error = isinstance(before, InsertSection | DeleteSection)
            try:
                played = section.from_file(folder, has_units, chi, follows_error, warn)
                yield from ((index, pulse) for pulse in played)
            except InputError as error:
                raise Problem(str(error), "pulses", index, "file") from None
        else:
            yield index, section.build()


def _variation(file: ScheduleFile, played: Iterable[Pulse]) -> Variation:
    if "variation" not in file.model_fields_set:
        return Schedule.variation
    variation = file.variation.build()
    inserted = sum(isinstance(pulse, pulses.Insert) for pulse in played)
    check_lengths(variation, file.qubits, inserted, file.ancilla_qubits)
    return variation


def _build(file: ScheduleFile, placed: list[tuple[int, Pulse]]) -> Schedule:
    no_ancilla = "names the ancilla, but ancilla_qubits is 0"
    if not file.ancilla_qubits and file.output != "data":
        raise Problem(no_ancilla, "output")
    ancilla_initial = None
    if file.ancilla_initial is not None:
        ancilla_initial = _amplitudes(file.ancilla_initial, file.ancilla_qubits, "ancilla_initial")
    played = tuple(pulse for _, pulse in placed)
    qubits = file.qubits
    for index, pulse in placed:
        if not file.ancilla_qubits and getattr(pulse, "register", "data") == "ancilla":
            raise Problem(no_ancilla, "pulses", index, "register")
        if not file.ancilla_qubits and isinstance(pulse, pulses.Drive) and any(pulse.ancilla):
            raise Problem(no_ancilla, "pulses", index, "ancilla")
        if isinstance(pulse, pulses.Count):
            counted = qubits if pulse.register == "data" else file.ancilla_qubits
            if pulse.low > counted:
                cause = f"keeps no count, since the {pulse.register} has only {counted} qubits"
                raise Problem(cause, "pulses", index, "keep")
        if isinstance(pulse, pulses.Delete) and not (qubits := qubits - 1):
            raise Problem("would delete the data's last qubit", "pulses", index)
        if isinstance(pulse, pulses.Insert):
            if pulse.position is not None and pulse.position > qubits:
                cause = f"must be 0 to {qubits} among {qubits} qubits, but is {pulse.position}"
                raise Problem(cause, "pulses", index, "position")
            qubits += 1
            if qubits > MAX_QUBITS:
                raise Problem(f"inserts beyond the limit of {MAX_QUBITS} qubits", "pulses", index)
    variation = _variation(file, played)
    return Schedule(
        qubits=file.qubits,
        initial=_amplitudes(file.initial, file.qubits, "initial"),
        pulses=played,
        device=file.device.build(),
        noise=file.noise.build(),
        ancilla_qubits=file.ancilla_qubits,
        ancilla_initial=ancilla_initial,
        output=file.output,
        prior=float(file.prior),
        tolerance=file.tolerance,
        engine=file.engine,
        variation=variation,
        drift=file.drift.build(),
    )


def _changed(value: Any, names: Iterable[str], default: Any) -> dict[str, Any]:
    return {n: getattr(value, n) for n in names if getattr(value, n) != getattr(default, n)}


def device_mapping(device: Device) -> dict[str, Any]:
    """The Hamiltonian. The pulse times and the photon cap are already in the pulses."""
    return {"chi": device.chi} | _changed(device, (*STRAY_TERMS, "coupling"), Device)


def noise_mapping(noise: Noise) -> dict[str, Any]:
    return _changed(noise, vars(noise), Noise)


def schedule_mapping(schedule: Schedule) -> dict[str, Any]:
    """The schedule in bare numbers, without the optional keys that are at their defaults."""
    written: dict[str, Any] = {"format_version": FORMAT_VERSION, "qubits": schedule.qubits}
    optional = ("ancilla_qubits", "output", "prior", "tolerance", "engine")
    written |= _changed(schedule, optional, Schedule)
    written["initial"] = pairs(schedule.initial)
    if schedule.ancilla_initial is not None:
        written["ancilla_initial"] = pairs(schedule.ancilla_initial)
    written |= {"device": device_mapping(schedule.device), "noise": noise_mapping(schedule.noise)}
    if schedule.variation != Schedule.variation:
        spreads = variation_mapping(schedule.variation)
        written["variation"] = {name: spread for name, spread in spreads.items() if spread}
    if drift := _changed(schedule.drift, vars(schedule.drift), Calibration):
        written["drift"] = drift
    return written | {"pulses": [pulse_mapping(pulse) for pulse in schedule.pulses]}
