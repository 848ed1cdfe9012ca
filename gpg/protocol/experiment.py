"""What to simulate, as one immutable value."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from gpg.codes import Code, GnuCode
from gpg.model.device import Calibration, Device, Environment, Noise, Variation
from gpg.model.program import DEFAULT_TOLERANCE, EngineName
from gpg.model.pulses import QubitDensity, pure_qubit

Matrix2: TypeAlias = tuple[tuple[complex, complex], tuple[complex, complex]]
GateName: TypeAlias = Literal["X", "Z", "H", "S", "T", "CNOT"]
Table: TypeAlias = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Insertion:
    """The qubit that appears. The receiver knows whether it did, but not where."""

    state: QubitDensity = pure_qubit(1, 1)
    position: int | None = None
    probability: float = 1.0


@dataclass(frozen=True)
class Protocol:
    """Which construction to compile. None leaves a choice to the compiler.

    A pointer's size is the distance in x between the two readings' means, before the detector's
    inefficiency. `closure_loss` is the loss rate for which the loops are closed.
    """

    j_measurement: Literal["mapped", "trotter"] = "mapped"
    recovery: Literal["teleport", "direct", "unitary", "none"] = "teleport"
    output_code: Code | None = None
    merge_gates: bool = True
    echo: bool = False
    trotter_rounds: int | None = None
    weight_pointer: float | None = None
    j_pointer: float | None = None
    readout_pointer: float | None = None
    closure_loss: float | None = None
    loops: Literal["echoed", "plain"] = "echoed"
    reset_after_gates: bool | None = None


@dataclass(frozen=True)
class Dicke:
    """The Dicke state to prepare. By default, half the weight of the code's qubits."""

    qubits: int | None = None
    weight: int | None = None
    method: Literal["amplification", "synthesis"] = "amplification"


@dataclass(frozen=True)
class Tuned:
    """Pulse parameters that replace the compiler's, as named tables of numbers.

    `made_for` describes the codes and the construction that they belong to. Format 1 has plain
    loops only, and implies them.
    """

    made_for: str
    tables: tuple[tuple[str, Table], ...]
    format_version: int = 1


@dataclass(frozen=True)
class Experiment:
    """`compile_for` holds the pulses fixed: they are made for it, not for the other sections."""

    code: GnuCode
    kind: Literal["protocol", "encode", "syndrome", "gate", "dicke"] = "protocol"
    gate: GateName | Matrix2 | None = None
    dicke: Dicke = Dicke()
    insertion: Insertion = Insertion()
    device: Device = Device()
    noise: Noise = Noise()
    calibration: Calibration = Calibration()
    variation: Variation = Variation()
    drift: Calibration = Calibration()
    protocol: Protocol = Protocol()
    compile_for: Environment | None = None
    tuned: Tuned | None = None
    seed: int = 0
    tolerance: float = DEFAULT_TOLERANCE
    engine: EngineName = "auto"

    @property
    def environment(self) -> Environment:
        return Environment(self.device, self.noise, self.variation, self.drift)

    @property
    def nominal(self) -> Environment:
        """What the pulses are made for. It has the sizes of the variation, and no list."""
        return self.compile_for or replace(self.environment, variation=self.variation.sizes)
