"""The native operations."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

Register: TypeAlias = Literal["data", "ancilla", "both"]
Shape: TypeAlias = Literal["square", "cosine", "gaussian"]
QubitDensity: TypeAlias = tuple[tuple[complex, complex], tuple[complex, complex]]

# Wherever a register is a number, it is its place here.
REGISTERS: tuple[Literal["data"], Literal["ancilla"]] = ("data", "ancilla")


def pure_qubit(zero: complex, one: complex) -> QubitDensity:
    """The density matrix of zero|0> + one|1>, normalised."""
    norm = abs(zero) ** 2 + abs(one) ** 2
    coherence = complex(zero) * complex(one).conjugate() / norm
    return (abs(zero) ** 2 / norm, coherence), (coherence.conjugate(), abs(one) ** 2 / norm)


CARDINAL_STATES: dict[str, tuple[complex, complex]] = {
    "0": (1, 0),
    "1": (0, 1),
    "+": (math.sqrt(0.5), math.sqrt(0.5)),
    "-": (math.sqrt(0.5), -math.sqrt(0.5)),
    "+i": (math.sqrt(0.5), 1j * math.sqrt(0.5)),
    "-i": (math.sqrt(0.5), -1j * math.sqrt(0.5)),
}


@dataclass(frozen=True, slots=True)
class Displace:
    """D(amplitude). With a duration, the drive of this shape that alone would give it."""

    amplitude: complex
    duration: float = 0.0
    coupled: bool = False
    register: Register = "data"
    shape: Shape = "square"


@dataclass(frozen=True, slots=True)
class Couple:
    """Evolution with the register coupled to the mode."""

    duration: float
    register: Register = "data"


@dataclass(frozen=True, slots=True)
class Wait:
    """Evolution with the coupling off, if it can be switched."""

    duration: float


@dataclass(frozen=True, slots=True)
class Rotate:
    """exp(-i angle (cos(phase) Jx + sin(phase) Jy)). With a duration, a drive of this shape."""

    angle: float
    phase: float = 0.0
    duration: float = 0.0
    coupled: bool = False
    register: Register = "data"
    shape: Shape = "square"


@dataclass(frozen=True, slots=True)
class Drive:
    """Piecewise constant samples I + iQ, which share the duration equally.

    They add (I + iQ) a† + (I - iQ) a for the mode, and I Jx + Q Jy for a register. The lanes that
    are not empty are equally long. `register` is what is `coupled`.
    """

    duration: float
    mode: tuple[complex, ...] = ()
    data: tuple[complex, ...] = ()
    ancilla: tuple[complex, ...] = ()
    coupled: bool = False
    register: Register = "data"


@dataclass(frozen=True, slots=True)
class Insert:
    """One more qubit in the data register. No result depends on the position."""

    state: QubitDensity
    position: int | None = None
    duration: ClassVar[float] = 0.0


@dataclass(frozen=True, slots=True)
class Delete:
    """Traces out one qubit of the data register, chosen uniformly."""

    duration: ClassVar[float] = 0.0


@dataclass(frozen=True, slots=True)
class Homodyne:
    """Measures x = (a exp(-i phase) + h.c.)/√2, keeps low < x < high, and resets the mode."""

    phase: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    duration: ClassVar[float] = 0.0


@dataclass(frozen=True, slots=True)
class Reset:
    """Traces the mode out and replaces it by the thermal state."""

    duration: ClassVar[float] = 0.0


Pulse: TypeAlias = Displace | Couple | Wait | Rotate | Drive | Insert | Delete | Homodyne | Reset


def names(field: Register, register: str) -> bool:
    """Whether a pulse's `register` field takes in this register."""
    return field in (register, "both")


def added_qubits(pulse: Pulse) -> int:
    """By how many the data register grows."""
    return isinstance(pulse, Insert) - isinstance(pulse, Delete)


def half_turns(angle: float) -> int | None:
    """The angle over π, if that is whole to within rounding."""
    turns = round(angle / math.pi)
    return turns if abs(angle - turns * math.pi) < 1e-14 * max(1, abs(turns)) else None


def wakes_ancilla(pulse: Pulse) -> bool:
    """Until such a pulse the ancilla rests in weight 0, which no noise term disturbs."""
    return isinstance(pulse, Rotate) and pulse.register != "data"
