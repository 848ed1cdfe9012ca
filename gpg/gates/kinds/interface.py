"""All that the compiler asks of a kind of loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeVar

from gpg.arrays import Real
from gpg.gates import pointers
from gpg.gates.circuit import Circuit
from gpg.gates.entangler import CrossPhase, echoed_entangler
from gpg.gates.lowering import PulseTrain
from gpg.gates.measurement import Measurement, Reading, measurement
from gpg.gates.pointers import Pointer, Windows
from gpg.gates.sequencer import Sequencer
from gpg.gates.series import twist_loops
from gpg.gates.setting import Idle, Setting
from gpg.gates.synthesis import Conditions, conditions_for
from gpg.model.program import Step

_Value = TypeVar("_Value")


class Choose(Protocol):
    """Gives the tuned entangler of this class, or else the one that `design` makes."""

    def __call__(self, form: type[_Value], design: Callable[[], _Value], /) -> _Value: ...


class Entangling(NamedTuple):
    """A step that is exp(iπ/4 ZZ) or a CZ, once the registers have had these z rotations."""

    step: Step
    data_rz: float = 0.0
    ancilla_rz: float = 0.0
    is_cz: bool = False


@dataclass(frozen=True)
class LoopKind(ABC):
    """How the mode is taken around a loop, for gates and entanglers.

    A new kind names its `circuit` and has the three abstract methods. The other members serve
    any loop that has no light shift, and that can spare a waiting register.
    """

    # The tables that the gate search fits, and the `tuned.format_version` that stores them.
    circuit: ClassVar[type[Circuit]]
    table_format: ClassVar[int]
    # Whether a gate into a pair ±m may leave a z rotation, for a later step to undo.
    leaves_z_rotation: ClassVar[bool] = False
    setting: ClassVar[type[Setting]] = Setting
    sequencer: ClassVar[type[Sequencer]] = Sequencer
    train: ClassVar[type[PulseTrain]] = PulseTrain

    @abstractmethod
    def play_layer(self, sequencer: Sequencer, row: list[float]) -> None:
        """Gives each m the phase of this row of a `circuit`, and settles the `owed_twist`.

        It plays an ideal `Sequencer.loop`, or pulses of its own on a `Sequencer.train`. Those may
        leave either register flipped.
        """

    @abstractmethod
    def layer_time(self, setting: Setting, qubits: int) -> float:
        """What the pulses of one layer add to its coupling time, in 1/chi."""

    @abstractmethod
    def entangle(self, setting: Setting, qubits: int, phase: CrossPhase, choose: Choose) -> Step:
        """Gives the data, of `qubits`, and the idle ancilla this phase."""

    def play_twist(self, sequencer: Sequencer, strength: float) -> None:
        """Plays exp(-i strength Jz²)."""
        for loop in twist_loops(strength, sequencer.qubits, sequencer.setting):
            sequencer.loop(loop)

    def layer_error(self, setting: Setting, qubits: int) -> float:
        """The infidelity of a typical layer, with its pulses."""
        pulses = self.layer_time(setting, qubits) * setting.decay(qubits)
        return setting.coupling_error(qubits) + pulses

    def entangler_error(self, setting: Setting, qubits: int, phase: CrossPhase) -> float:
        """The infidelity of `entangle`, without that from drift and variation."""
        return echoed_entangler(phase.strength, *phase.supports, setting, qubits)[0]

    def conditions(self, setting: Setting, qubits: int, rounded: bool = True) -> Conditions:
        """What the gate search is told of the device."""
        return conditions_for(setting, qubits, rounded)

    def waiting(self, setting: Setting, qubits: int, pair: float | None, mean: float) -> Idle:
        """How gates treat a waiting register with this mean m, at m = ±pair if that is given."""
        return Idle(qubits, None, pair if setting.empties_mode_for_flips else None)

    def entangle_pairs(
        self, setting: Setting, qubits: int, pairs: tuple[float, float], choose: Choose
    ) -> Entangling:
        """Entangles two logical qubits that are each held at m = ±pair."""
        data, ancilla = pairs
        phase = CrossPhase(math.pi / (4 * data * ancilla), ((-data, data), (-ancilla, ancilla)))
        return Entangling(self.entangle(setting, qubits, phase, choose))

    def entangle_codes(
        self, setting: Setting, qubits: int, g: int, cz: CrossPhase, choose: Choose
    ) -> Entangling:
        """Entangles two codes whose weights lie g apart, and for which `cz` is a logical CZ."""
        return Entangling(self.entangle(setting, qubits, cz, choose), is_cz=True)

    def weight_pointer(
        self, setting: Setting, qubits: int, g: int, populations: Real, size: float | None
    ) -> Pointer:
        return pointers.weight_pointer(setting, qubits, g, populations, size)

    def pair_pointer(
        self, setting: Setting, qubits: int, low: float, high: float, size: float | None
    ) -> Pointer:
        return pointers.pair_pointer(setting, qubits, low, high, size)

    def linear_pointer(
        self, setting: Setting, qubits: int, windows: Windows, size: float | None
    ) -> Pointer:
        return pointers.linear_pointer(setting, qubits, windows, size)

    def measure(self, setting: Setting, qubits: int, reading: Reading) -> Measurement:
        return measurement(reading, self.sequencer(setting, qubits))
