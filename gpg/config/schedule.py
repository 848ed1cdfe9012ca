"""The schedule format, read and written."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from gpg.config import pulse_sections
from gpg.config.document import Origin, Problem, Source, read_document
from gpg.config.environment import DeviceSection, NoiseSection, section_mapping, uses_units
from gpg.config.fields import (
    Amplitudes,
    Choice,
    FormatVersion,
    Number,
    Probability,
    Section,
    Tolerance,
)
from gpg.config.keys import apply_overrides
from gpg.config.limits import FORMAT_VERSION, MAX_QUBITS
from gpg.config.pulse_sections import AnyPulse, pulse_as_written, pulse_mapping
from gpg.config.sections import Engine
from gpg.config.states import normalised, pairs
from gpg.config.text import user_path
from gpg.config.variation import VariationSection, check_lengths, variation_mapping
from gpg.errors import InputError
from gpg.model.device import STRAY_TERMS, Device, Noise, Variation
from gpg.model.program import Schedule
from gpg.model.pulses import Delete, Drive, Insert, Pulse

_Output = Literal["data", "ancilla", "both"]
_Qubits = Annotated[int, Number(low=0, high=MAX_QUBITS, whole=True)]


class ScheduleFile(Section):
    """A sequence of pulses for `gpgsim play`."""

    misplaced: ClassVar[dict[str, str]] = {
        "code": "this is a config, for `gpgsim run`",
        "drift": "a schedule is one shot; `gpgsim run` averages a config over its drift",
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
    output: Annotated[_Output, Choice(_Output)] = Field(
        default="data", description="What is reported."
    )
    prior: Probability = Field(
        default=Schedule.prior, description="Multiplies the reported probability."
    )
    device: DeviceSection = Field(default_factory=DeviceSection)
    noise: NoiseSection = Field(default_factory=NoiseSection)
    variation: VariationSection = Field(default_factory=VariationSection)
    tolerance: Tolerance = Field(
        default=Schedule.tolerance, description="The numerical error aimed at."
    )
    engine: Engine = Field(
        default=Schedule.engine, description="auto takes the fastest that applies."
    )
    pulses: Annotated[list[AnyPulse], Field(fail_fast=True, description="In the order played.")]


def load_schedule(source: Source | Schedule, overrides: Iterable[str] = ()) -> Schedule:
    return read_schedule(source, overrides)[0]


def read_schedule(
    source: Source | Schedule, overrides: Iterable[str] = ()
) -> tuple[Schedule, Origin]:
    """Reads and checks a path, a mapping or a Schedule. A mapping may hold pulse objects."""
    if isinstance(source, Schedule):
        source = vars(source)
    data, origin = read_document(source, "schedule", _spell_out)
    data, origin = apply_overrides(ScheduleFile, data, origin, overrides)
    if data.get("pulses", ()) is None:
        data["pulses"] = []
    file = ScheduleFile.parse(data, origin)
    has_units = uses_units(file, origin)
    folder = Path() if isinstance(source, Mapping) else user_path(source).parent
    try:
        return _build(file, list(_pulses(file, folder, has_units))), origin
    except Problem as problem:
        raise origin.error(problem.path, str(problem)) from None


def _spell_out(value: Any) -> dict[str, Any] | str | None:
    if isinstance(value, Device | Noise):
        return section_mapping(value)
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Variation):
        return variation_mapping(value)
    return pulse_as_written(value) if isinstance(value, Pulse) else None


def _amplitudes(written: list[complex], qubits: int, key: str) -> tuple[complex, ...]:
    if len(written) != qubits + 1:
        needed = f"{qubits + 1} amplitudes, for the weights 0 to {qubits}"
        raise Problem(f"expected {needed}, not {len(written)}", key)
    try:
        return normalised(written)
    except ValueError as error:
        raise Problem(str(error), key) from None


def _pulses(file: ScheduleFile, folder: Path, has_units: bool) -> Iterator[tuple[int, Pulse]]:
    """Each with its place in the file. A waveform file stands for several."""
    for index, section in enumerate(file.pulses):
        if isinstance(section, pulse_sections.Drive) and section.file is not None:
            try:
                yield from ((index, pulse) for pulse in section.from_file(folder, has_units))
            except InputError as error:
                raise Problem(str(error), "pulses", index, "file") from None
        else:
            yield index, section.build()


def _build(file: ScheduleFile, placed: list[tuple[int, Pulse]]) -> Schedule:
    no_ancilla = "names the ancilla, but ancilla_qubits is 0"
    if not file.ancilla_qubits and file.output != "data":
        raise Problem(no_ancilla, "output")
    ancilla_initial = None
    if file.ancilla_initial is not None:
        ancilla_initial = _amplitudes(file.ancilla_initial, file.ancilla_qubits, "ancilla_initial")
    pulses = tuple(pulse for _, pulse in placed)
    qubits = file.qubits
    for index, pulse in placed:
        if not file.ancilla_qubits and getattr(pulse, "register", "data") == "ancilla":
            raise Problem(no_ancilla, "pulses", index, "register")
        if not file.ancilla_qubits and isinstance(pulse, Drive) and any(pulse.ancilla):
            raise Problem(no_ancilla, "pulses", index, "ancilla")
        if isinstance(pulse, Delete) and not (qubits := qubits - 1):
            raise Problem("would delete the data's last qubit", "pulses", index)
        if isinstance(pulse, Insert):
            if pulse.position is not None and pulse.position > qubits:
                cause = f"must be 0 to {qubits} among {qubits} qubits, but is {pulse.position}"
                raise Problem(cause, "pulses", index, "position")
            qubits += 1
            if qubits > MAX_QUBITS:
                raise Problem(f"inserts beyond the limit of {MAX_QUBITS} qubits", "pulses", index)
    variation = file.variation.build()
    for name, spread in vars(variation).items():
        if spread.deviation:
            cause = "a schedule is played on one device, so list its qubits: {data: [...]}"
            raise Problem(cause, "variation", name)
    inserted = sum(isinstance(pulse, Insert) for pulse in pulses)
    check_lengths(variation, file.qubits, inserted, file.ancilla_qubits)
    return Schedule(
        qubits=file.qubits,
        initial=_amplitudes(file.initial, file.qubits, "initial"),
        pulses=pulses,
        device=file.device.build(),
        noise=file.noise.build(),
        ancilla_qubits=file.ancilla_qubits,
        ancilla_initial=ancilla_initial,
        output=file.output,
        prior=float(file.prior),
        tolerance=file.tolerance,
        engine=file.engine,
        variation=variation,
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
    if schedule.variation != Variation():
        lists = variation_mapping(schedule.variation)
        written["variation"] = {name: own for name, own in lists.items() if own}
    return written | {"pulses": [pulse_mapping(pulse) for pulse in schedule.pulses]}
