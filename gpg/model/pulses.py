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
    r"""A displacement of the mode.

    $$D(\alpha) = \exp(\alpha a^\dagger - \alpha^* a)$$

    With a `duration`, it is the drive of this `shape` that alone would give $D(\alpha)$. `register`
    is what is `coupled` meanwhile.

    Examples:
        >>> pulses = [gpg.Displace(2j)]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(round(played.photons, 6))
        4.0
    """

    amplitude: complex
    duration: float = 0.0
    coupled: bool = False
    register: Register = "data"
    shape: Shape = "square"


@dataclass(frozen=True, slots=True)
class Couple:
    r"""Evolution with the register coupled to the mode.

    $$U = \exp(-i \chi t J_z a^\dagger a)$$

    Examples:
        >>> pulses = [gpg.Displace(1), gpg.Couple(2 * np.pi), gpg.Displace(1)]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(round(played.photons, 6))
        0.0
    """

    duration: float
    register: Register = "data"


@dataclass(frozen=True, slots=True)
class Wait:
    """Evolution with the coupling off, if it can be switched. Noise and stray terms act throughout.

    Examples:
        >>> pulses = [gpg.Wait(1)]
        >>> played = gpg.play(gpg.Schedule(1, [0, 1], pulses, noise=gpg.Noise(relaxation=1)))
        >>> print(played.weight_probabilities[1].round(4))
        0.3679
    """

    duration: float


@dataclass(frozen=True, slots=True)
class Rotate:
    r"""A global rotation by the `angle` $\theta$, about the axis at the `phase` $\phi$.

    $$U = \exp\left[-i\theta (J_x \cos\phi + J_y \sin\phi)\right]$$

    With a `duration`, it is a drive of this `shape`. `register` is what is rotated, and `coupled`.

    Examples:
        >>> pulses = [gpg.Rotate("60 deg")]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(played.weight_probabilities.round(6))
        [0.75 0.25]
    """

    angle: float
    phase: float = 0.0
    duration: float = 0.0
    coupled: bool = False
    register: Register = "data"
    shape: Shape = "square"


@dataclass(frozen=True, slots=True)
class Drive:
    r"""Piecewise constant samples $I + iQ$, which share the duration equally.

    $$H_\text{mode} = (I + iQ) a^\dagger + (I - iQ) a, \qquad H_\text{register} = I J_x + Q J_y$$

    `mode`, `data` and `ancilla` are each empty or of shape `(samples,)`. `register` is what is
    `coupled`.

    Examples:
        >>> pulses = [gpg.Drive(2, mode=[1, 0.5])]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(round(played.photons, 6))
        2.25
    """

    duration: float
    mode: tuple[complex, ...] = ()
    data: tuple[complex, ...] = ()
    ancilla: tuple[complex, ...] = ()
    coupled: bool = False
    register: Register = "data"


@dataclass(frozen=True, slots=True)
class Insert:
    r"""One more qubit in the data register. No result depends on the position.

    $$\rho \to \rho \otimes \sigma$$

    The `state` $\sigma$ is a name such as `"+"`, two amplitudes, or a 2×2 density matrix.

    Examples:
        >>> pulses = [gpg.Insert("1")]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(played.j_probabilities.round(6))
        [0.5 0.5]
    """

    state: QubitDensity
    position: int | None = None
    duration: ClassVar[float] = 0.0


@dataclass(frozen=True, slots=True)
class Delete:
    r"""Traces out one qubit of the data register, chosen uniformly.

    $$\rho \to \frac{1}{N} \sum_i \operatorname{Tr}_i \rho$$

    Examples:
        >>> pulses = [gpg.Delete()]
        >>> played = gpg.play(gpg.Schedule(2, [0, 1, 0], pulses))
        >>> print(played.weight_probabilities.round(6))
        [0.5 0.5]
    """

    duration: ClassVar[float] = 0.0


@dataclass(frozen=True, slots=True)
class Homodyne:
    r"""Measures a quadrature, keeps the readings from `low` to `high`, and resets the mode.

    $$x = (a e^{-i\phi} + a^\dagger e^{i\phi}) / \sqrt{2}$$

    With a `port`, the mode decays at that rate for the `duration`, and the reading is the weighted
    integral of the light that escapes. Without one, the `duration` is a wait before the reading.

    Examples:
        >>> pulses = [gpg.Displace(0.5), gpg.Homodyne(low=0)]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(round(played.probability, 4))
        0.8413
    """

    phase: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    duration: float = 0.0
    port: float = 0.0


@dataclass(frozen=True, slots=True)
class Count:
    """Measures every qubit of a register along z, and keeps the counts of 1s from `low` to `high`.

    Each qubit is misread with the probability `noise.readout_error`. The mode is left alone.

    Examples:
        >>> pulses = [gpg.Rotate("pi/2"), gpg.Count(low=1)]
        >>> played = gpg.play(gpg.Schedule(2, [1, 0, 0], pulses))
        >>> print(round(played.probability, 6))
        0.75
    """

    register: Literal["data", "ancilla"] = "data"
    low: float = 0
    high: float = math.inf
    duration: ClassVar[float] = 0.0


@dataclass(frozen=True, slots=True)
class Reset:
    r"""Traces the mode out and replaces it by the thermal state.

    $$\rho \to \operatorname{Tr}_\text{mode} \rho \otimes \rho_\text{thermal}$$

    Examples:
        >>> pulses = [gpg.Displace(3), gpg.Reset()]
        >>> played = gpg.play(gpg.Schedule(1, [1, 0], pulses))
        >>> print(played.photons)
        0.0
    """

    duration: ClassVar[float] = 0.0


Pulse: TypeAlias = (
    Displace | Couple | Wait | Rotate | Drive | Insert | Delete | Homodyne | Count | Reset
)
"""Any pulse. The building blocks return a `list[gpg.Pulse]`."""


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
    if isinstance(pulse, Drive):
        return any(pulse.ancilla)
    return isinstance(pulse, Rotate) and pulse.register != "data"
