"""The schedule format: a file or a mapping, read and checked."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from gpg.config.controller import ControllerSection
from gpg.config.document import Origin, Problem, Source, read_document
from gpg.config.environment import (
    DeviceSection,
    DriftSection,
    NoiseSection,
    spell_out_section,
)
from gpg.config.fields import (
    Amplitudes,
    FormatVersion,
    Number,
    OneOf,
    Probability,
    Section,
    Tolerance,
    uses_units,
)
from gpg.config.keys import apply_overrides
from gpg.config.limits import FORMAT_VERSION, MAX_QUBITS
from gpg.config.schedule_pulses import (
    AnyPulse,
    DeleteSection,
    DriveSection,
    InsertSection,
    pulse_as_written,
)
from gpg.config.schedule_writing import changed_fields
from gpg.config.sections import Engine
from gpg.config.states import normalised
from gpg.config.text import user_path
from gpg.config.variation import VariationSection, check_lengths, variation_mapping
from gpg.errors import InputError
from gpg.model import pulses
from gpg.model.device import Calibration, Variation
from gpg.model.program import Schedule
from gpg.model.pulses import Pulse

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


@dataclass(frozen=True, eq=False)
class LoadedSchedule:
    """`written` is the user's data, and `schedule` its meaning: in SI if it `has_units`.

    `places` has the index in the file of each of the schedule's pulses, since a waveform file
    stands for several. Those files are looked for in `folder`.
    """

    schedule: Schedule
    has_units: bool
    places: tuple[int, ...] = field(repr=False)
    written: dict[str, Any] = field(repr=False)
    file: ScheduleFile = field(repr=False)
    origin: Origin = field(repr=False)
    folder: Path = field(repr=False)

    @classmethod
    def checked(
        cls, data: dict[str, Any], origin: Origin, folder: Path, warn: Callable[[str], None]
    ) -> Self:
        """`warn` hears of what a waveform file holds but is not played."""
        if data.get("pulses", ()) is None:
            data = {**data, "pulses": []}
        file = ScheduleFile.parse(data, origin)
        has_units = uses_units(file, origin)
        try:
            placed = list(_pulses(file, folder, has_units, warn))
            schedule = _build(file, placed)
        except Problem as problem:
            raise origin.error(problem.path, str(problem)) from None
        places = tuple(index for index, _ in placed)
        return cls(schedule, has_units, places, data, file, origin, folder)

    def locating(self) -> AbstractContextManager[None]:
        """Leads the message of an error with the place of the key that it names."""
        return self.origin.locating(ScheduleFile.model_fields)


def load_schedule(source: Source | Schedule, overrides: Iterable[str] = ()) -> Schedule:
    return read_schedule(source, overrides).schedule


def read_schedule(
    source: Source | Schedule,
    overrides: Iterable[str] = (),
    warn: Callable[[str], None] = lambda _: None,
) -> LoadedSchedule:
    """Reads and checks a path, a mapping or a Schedule. A mapping may hold pulse objects."""
    return LoadedSchedule.checked(*schedule_document(source, overrides), warn)


def schedule_document(
    source: Source | Schedule, overrides: Iterable[str] = ()
) -> tuple[dict[str, Any], Origin, Path]:
    """The schedule as plain data that is not yet checked, and the folder of its waveform files."""
    written = vars(source) if isinstance(source, Schedule) else source
    data, origin = read_document(written, "schedule", _spell_out)
    data, origin = apply_overrides(ScheduleFile, data, origin, overrides)
    folder = Path() if isinstance(source, Mapping | Schedule) else user_path(source).parent
    return data, origin, folder


def _spell_out(value: Any) -> dict[str, Any] | str | None:
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Variation):
        return variation_mapping(value)
    if isinstance(value, Calibration):
        return changed_fields(value, vars(value), Calibration)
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
