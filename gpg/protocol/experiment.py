"""What to simulate, as one immutable value."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

from gpg.codes import Code, GnuCode, inserted_codes, largest_gnu_code
from gpg.errors import InputError
from gpg.knill_laflamme import ErrorSpace, error_spaces
from gpg.model.device import Calibration, Device, Environment, Noise, Variation
from gpg.model.program import DEFAULT_TOLERANCE, EngineName
from gpg.model.pulses import QubitDensity, pure_qubit

Matrix2: TypeAlias = tuple[tuple[complex, complex], tuple[complex, complex]]
GateName: TypeAlias = Literal["X", "Z", "H", "S", "T", "CNOT"]
Table: TypeAlias = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Insertion:
    """The qubits that appear, all or none. The receiver knows how many, but not where."""

    state: QubitDensity = pure_qubit(1, 1)
    position: int | None = None
    probability: float = 1.0
    count: int = 1


@dataclass(frozen=True)
class Deletion:
    """The qubits that vanish, before any is inserted. The receiver knows how many."""

    count: int = 0


class ErrorCase(NamedTuple):
    """What the receiver may be told, and its chance."""

    deleted: int
    inserted: int
    prior: float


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
    loops: Literal["auto", "smooth", "echoed", "plain"] = "auto"
    reset_after_gates: bool | None = None
    readout: Literal["homodyne", "count"] = "homodyne"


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
    """`compile_for` holds the pulses fixed: they are made for it, not for the other sections.

    `state` has the Dicke amplitudes that the experiment of that name prepares. The error aimed at
    is the larger of `tolerance` and `relative_tolerance` times the infidelity.
    """

    code: Code
    kind: Literal["protocol", "encode", "syndrome", "gate", "dicke", "state"] = "protocol"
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
    deletion: Deletion = Deletion()
    state: tuple[complex, ...] = ()
    relative_tolerance: float = 0.0

    def error_aimed_at(self, infidelity: float) -> float:
        return max(self.tolerance, self.relative_tolerance * float(infidelity))

    @property
    def error_cases(self) -> list[ErrorCase]:
        """With the insertions and without, as far as each can happen."""
        deleted, inserted = self.deletion.count, self.insertion.count
        chance = self.insertion.probability if inserted else 0.0
        cases = ErrorCase(deleted, inserted, chance), ErrorCase(deleted, 0, 1 - chance)
        return [case for case in cases if case.prior > 0]

    @property
    def received_qubits(self) -> int:
        """The size of the data register after all the errors."""
        return self.code.qubits - self.deletion.count + self.insertion.count

    @property
    def output_code(self) -> Code:
        """The code that the logical qubit should end in."""
        code, chosen, qubits = self.code, self.protocol.output_code, self.received_qubits
        if self.protocol.recovery == "none":
            return code
        if self.protocol.recovery != "unitary":
            return chosen or code
        keeps = f"`recovery: unitary` keeps all {qubits} qubits"
        if chosen and chosen.qubits != qubits:
            raise InputError(f"protocol.output_code: {keeps}, but this has {chosen.qubits}")
        if fitting := chosen or code.resized(qubits) or largest_gnu_code(qubits):
            return fitting
        raise InputError(
            f"protocol.recovery: {keeps}, too few for any code that corrects an error. "
            "Give the codewords as protocol.output_code"
        )

    @property
    def has_ancilla(self) -> bool:
        recovers = self.kind == "protocol" and self.protocol.recovery != "none"
        return recovers or self.gate == "CNOT"

    @property
    def is_one_gnu_insertion(self) -> bool:
        """The paper's case, which has syndromes and pulses of its own."""
        counts = self.deletion.count, self.insertion.count
        return isinstance(self.code, GnuCode) and counts == (0, 1)

    @property
    def gnu_code(self) -> GnuCode:
        """The code, for what is played only in the paper's case."""
        assert isinstance(self.code, GnuCode)
        return self.code

    def syndromes(self, case: ErrorCase) -> list[ErrorSpace]:
        """No two of the experiment share both j and w, so a later case counts w on."""
        if not case.deleted + case.inserted:
            return []
        if self.is_one_gnu_insertion:
            return [ErrorSpace(x.j, x.w, x.codewords) for x in inserted_codes(self.gnu_code)]
        first = self.error_cases[0]
        taken = [] if case == first else [space.j for space in self.syndromes(first)]
        spaces = error_spaces(self.code, case.deleted, case.inserted)
        return [replace(space, w=space.w + taken.count(space.j)) for space in spaces]

    @property
    def environment(self) -> Environment:
        return Environment(self.device, self.noise, self.variation, self.drift)

    @property
    def nominal(self) -> Environment:
        """What the pulses are made for. It has the sizes of the variation, and no list."""
        return self.compile_for or replace(self.environment, variation=self.variation.sizes)
