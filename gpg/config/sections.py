"""Every key of a config, with its range, default and meaning."""

from typing import Annotated, Any, ClassVar, Literal, Self, get_type_hints

from pydantic import BeforeValidator, Field, model_validator

from gpg.config.code_sections import CodeSection
from gpg.config.controller import ControllerSection
from gpg.config.document import Problem
from gpg.config.environment import (
    CalibrationSection,
    ConfigNoiseSection,
    DeviceSection,
    DriftSection,
    HamiltonianSection,
    NoiseSection,
)
from gpg.config.fields import (
    Amplitudes,
    Flag,
    FormatVersion,
    Number,
    OneOf,
    Probability,
    RealNumber,
    Section,
    Switch,
    Tolerance,
)
from gpg.config.limits import FORMAT_VERSION, MAX_QUBITS
from gpg.config.platform import PlatformSection
from gpg.config.states import Gate, State
from gpg.config.text import quote, tidy
from gpg.config.variation import VariationSection
from gpg.model.program import EngineName
from gpg.protocol.experiment import Deletion, Dicke, Experiment, Insertion, Protocol

Engine = Annotated[EngineName, OneOf(EngineName)]
Position = Annotated[int | None, Number(low=0, high=MAX_QUBITS, whole=True, unset="random")]
_Qubits = Annotated[int, Number(low=0, high=MAX_QUBITS, whole=True)]
_Pointer = Annotated[float | None, Number(low=0, above_low=True, unset="auto")]
_Rows = Annotated[list[Annotated[list[RealNumber], Field(fail_fast=True)]], Field(fail_fast=True)]
_POINTER = "The distance in x between the two mean readings of {}."


def _names(value: type, field: str) -> OneOf:
    return OneOf(get_type_hints(value)[field])


class _SwitchOrAuto(Switch):
    def read(self, written: Any) -> Any:
        if written is None or (isinstance(written, str) and tidy(written).lower() == "auto"):
            return None
        try:
            return super().read(written)
        except ValueError:
            raise ValueError(f"expected auto, true or false, not {quote(written)}") from None

    def json_schema(self) -> dict[str, Any]:
        return {"enum": ["auto", True, False, None]}


class InsertionSection(Section):
    """The qubits that appear."""

    count: _Qubits = Field(
        default=Insertion.count, description="How many. By default 0 if only `deletion` is written."
    )
    state: State = Field(
        default=Insertion.state,
        description="0 1 + - +i -i, mixed, two amplitudes or a density_matrix.",
    )
    position: Position = Field(
        default=None, description="random, or 0 to N. No result depends on it."
    )
    probability: Probability = Field(
        default=Insertion.probability,
        description="The chance that they appear, all together. The receiver knows.",
    )


class DeletionSection(Section):
    """The qubits that vanish, before any is inserted."""

    count: _Qubits = Field(default=Deletion.count, description="How many. The receiver knows.")


class ProtocolSection(Section):
    """Which construction is compiled. A key left at `auto` follows the device and its noise."""

    j_measurement: Annotated[str, _names(Protocol, "j_measurement")] = Field(
        default=Protocol.j_measurement, description="How J² is measured."
    )
    recovery: Annotated[str, _names(Protocol, "recovery")] = Field(
        default=Protocol.recovery, description="What follows the syndrome."
    )
    output_code: CodeSection | None = Field(default=None, description="The code that is recovered.")
    loops: Annotated[str, _names(Protocol, "loops")] = Field(
        default=Protocol.loops,
        description="auto takes the best kind for the device. Tuned pulses keep their own kind.",
    )
    reset_after_gates: Annotated[bool | None, _SwitchOrAuto()] = Field(
        default=None, description="auto drops the resets that cost more than they gain."
    )
    readout: Annotated[str, _names(Protocol, "readout")] = Field(
        default=Protocol.readout,
        description="count measures the qubits themselves, where a reading destroys the state.",
    )
    merge_gates: Flag = Field(
        default=Protocol.merge_gates, description="Synthesise neighbouring gates as one."
    )
    echo: Flag = Field(
        default=Protocol.echo,
        description="Keep the spins flipped for half of every pointer and wait too.",
    )
    trotter_rounds: Annotated[int | None, Number(low=1, high=10_000, whole=True, unset="auto")] = (
        Field(default=None, description="The rounds of the trotter J² measurement.")
    )
    weight_pointer: _Pointer = Field(
        default=None, description=_POINTER.format("the weight modulo g")
    )
    j_pointer: _Pointer = Field(default=None, description=_POINTER.format("J²"))
    readout_pointer: _Pointer = Field(
        default=None, description=_POINTER.format("the logical readout")
    )
    closure_loss: Annotated[float | None, Number("rate", low=0, unset="auto")] = Field(
        default=None, description="The loss rate for which the loops are closed."
    )


class DickeSection(Section):
    """The state that `experiment: dicke` prepares."""

    qubits: Annotated[int | None, Number(low=1, high=MAX_QUBITS, whole=True, unset="auto")] = Field(
        default=None, description="By default, as many as the code has."
    )
    weight: Annotated[int | None, Number(low=0, high=MAX_QUBITS, whole=True, unset="auto")] = Field(
        default=None, description="By default, half the qubits."
    )
    method: Annotated[str, _names(Dicke, "method")] = Field(
        default=Dicke.method, description="Amplitude amplification, or numerical synthesis."
    )


class StateSection(Section):
    """The state that `experiment: state` prepares."""

    amplitudes: Amplitudes = Field(description="On the Dicke states, from weight 0 up.")

    @model_validator(mode="after")
    def _exists(self) -> Self:
        if not 2 <= (count := len(self.amplitudes)) <= MAX_QUBITS + 1:
            cause = f"expected one for each weight of 1 to {MAX_QUBITS} qubits, not {count}"
            raise Problem(cause, "amplitudes")
        if not any(self.amplitudes):
            raise Problem("the amplitudes are all zero", "amplitudes")
        return self


class CompileForSection(Section):
    """The pulses are made for these values. Keys left out follow the config's own."""

    misplaced: ClassVar[dict[str, str]] = {
        "platform": "write `compile_for: base`, which holds all that the file's platform derives"
    }

    device: HamiltonianSection = Field(default_factory=HamiltonianSection)
    noise: NoiseSection = Field(default_factory=NoiseSection)
    variation: VariationSection = Field(default_factory=VariationSection)
    drift: DriftSection = Field(default_factory=DriftSection)


class TunedSection(Section):
    """Pulse parameters, as `gpgsim tune` writes them."""

    format_version: Annotated[int, Number(low=1, high=3, whole=True)] = Field(
        default=1,
        description="Of the tables. 1 has plain loops, 2 echoed ones, and 3 names its kind.",
    )
    made_for: str = Field(description="The codes and the construction that they belong to.")
    tables: dict[str, _Rows] = Field(description="Named tables of numbers.")


def holds_base(written: Any) -> bool:
    """Whether `compile_for` asks for the config's own device and noise, before any sweep."""
    return isinstance(written, str) and tidy(written).lower() == "base"


def _unless_base(written: Any) -> Any:
    if isinstance(written, str) and not holds_base(written):
        raise ValueError(f"expected base, or `device` and `noise` sections, not {quote(written)}")
    return None if holds_base(written) else written


_CompileFor = Annotated[
    CompileForSection | None,
    BeforeValidator(
        _unless_base, json_schema_input_type=CompileForSection | Literal["base"] | None
    ),
]


class ConfigFile(Section):
    """A gpgsim experiment. Only `code` is required, unless a state is prepared."""

    misplaced: ClassVar[dict[str, str]] = {"pulses": "this is a schedule, for `gpgsim play`"}

    format_version: FormatVersion = Field(
        default=FORMAT_VERSION, description="Of this file format."
    )
    code: CodeSection | None = Field(default=None, description="The input code.")
    experiment: Annotated[str, _names(Experiment, "kind")] = Field(
        default=Experiment.kind, description="The whole protocol, or one stage of it."
    )
    gate: Gate = Field(default=None, description="For `experiment: gate`: a name or a 2×2 unitary.")
    dicke: DickeSection = Field(default_factory=DickeSection)
    state: StateSection | None = Field(default=None, description="For `experiment: state`.")
    insertion: InsertionSection = Field(default_factory=InsertionSection)
    deletion: DeletionSection = Field(default_factory=DeletionSection)
    device: DeviceSection = Field(default_factory=DeviceSection)
    noise: ConfigNoiseSection = Field(default_factory=ConfigNoiseSection)
    calibration: CalibrationSection = Field(default_factory=CalibrationSection)
    variation: VariationSection = Field(default_factory=VariationSection)
    drift: DriftSection = Field(default_factory=DriftSection)
    platform: PlatformSection | None = Field(
        default=None, description="A data sheet, from which keys of device and noise are derived."
    )
    protocol: ProtocolSection = Field(default_factory=ProtocolSection)
    controller: ControllerSection = Field(default_factory=ControllerSection)
    compile_for: _CompileFor = Field(
        default=None,
        description="Holds the pulses fixed: base, or the values that they are made for.",
    )
    tuned: TunedSection | None = Field(default=None, description="Written by `gpgsim tune`.")
    seed: Annotated[int, Number(low=0, high=2**32 - 1, whole=True)] = Field(
        default=Experiment.seed, description="Of the gate synthesis and of the sampled jumps."
    )
    tolerance: Tolerance = Field(
        default=Experiment.tolerance, description="The numerical error aimed at."
    )
    relative_tolerance: Annotated[float, Number("fraction", low=0, high=0.5)] = Field(
        default=Experiment.relative_tolerance,
        description="The same as a share of the infidelity, such as 3%. Either is enough.",
    )
    engine: Engine = Field(
        default=Experiment.engine, description="auto takes the fastest that applies."
    )
    sweep: dict[str, Any] | None = Field(
        default=None, description="Axes by key: a list, or {log: [from, to], points: n}, or linear."
    )
