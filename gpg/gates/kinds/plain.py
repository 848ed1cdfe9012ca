"""Plain loops: the geometric phase gate as published, for a coupling that switches off.

Their light shift is undone for the nominal device only, and a waiting register is left alone.
Tuned pulses of format 1 depend on every difference from the other kinds that is stated here.
"""

import math
from dataclasses import replace

from gpg.arrays import Real
from gpg.gates import pointers
from gpg.gates.circuit import PlainCircuit
from gpg.gates.entangler import CrossPhase
from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.kinds.interface import Choose, Entangling, LoopKind
from gpg.gates.kinds.plain_entangler import (
    PlainEntangler,
    lower_plain_entangler,
    pair_phases,
    plain_entangler,
)
from gpg.gates.loop import Loop
from gpg.gates.lowering import BUSY, PulseTrain
from gpg.gates.measurement import (
    Measurement,
    Reading,
    assembled,
    pointer_train,
    read_through_port,
    with_echoes,
)
from gpg.gates.pointers import PairShape, Pointer, Windows
from gpg.gates.rotations import Composite
from gpg.gates.sequencer import NEGLIGIBLE_ANGLE, Sequencer
from gpg.gates.setting import Idle, Setting
from gpg.gates.synthesis import Conditions
from gpg.gates.timing import rotation_duration
from gpg.model.device import Environment
from gpg.model.program import Step


class _PlainSetting(Setting):
    """Flips are simple, each loop ends in a reset, and nothing is echoed unless it is asked for."""

    empties_mode_for_flips = photons_harm_idle = False

    def _best_flip(
        self, kinds: tuple[Composite, ...], qubits: int, photons: float
    ) -> tuple[float, Composite]:
        return 0.0, "none"

    def echoes_frequency(self, qubits: int) -> bool:
        return self.echo

    def echoes_readout(self, qubits: int) -> bool:
        return False

    def resets_after_loops(self, qubits: int) -> bool:
        return self.resets_by_default


class _PlainTrain(PulseTrain):
    """Each leg leaves room for a displacement, whose own light shift is left uncorrected."""

    FLIP_CYCLE = (False,)

    def hold(self, angle: float, kick_follows: bool = True, partner: bool = False) -> None:
        super().hold(angle, True, partner)

    def common_light_shift(self) -> list[float]:
        return [0.0, 0.0]


class _PlainSequencer(Sequencer):
    """Every z rotation is played, and a flip precesses as any rotation does."""

    def finished_gate(self, stage: str, destructive: bool = False) -> Step:
        return super().finished_gate(stage)

    def _may_drop(self, rz: float, angle: float) -> bool:
        return abs(rz) < NEGLIGIBLE_ANGLE

    def _precession(self, angle: float) -> float:
        return self._device.qubit_detuning * rotation_duration(self._device, angle)


def _pair_loop(angle: float, low: float, high: float) -> Loop:
    centre = (math.cos(angle * low) + math.cos(angle * high)) / 2
    return Loop((0.5, -centre, 0.5, 0), (angle, angle, -angle))


class PlainLoops(LoopKind):
    circuit = PlainCircuit
    table_format = 1
    leaves_z_rotation = True
    setting, sequencer, train = _PlainSetting, _PlainSequencer, _PlainTrain

    def play_layer(self, sequencer: Sequencer, row: list[float]) -> None:
        sequencer.loop(loop := PlainCircuit.loop(row, sequencer.qubits))
        sequencer.rz(-loop.light_shift)

    def layer_time(self, setting: Setting, qubits: int) -> float:
        return EchoedLoops().layer_time(setting, qubits)

    def conditions(self, setting: Setting, qubits: int, rounded: bool = True) -> Conditions:
        return Conditions(setting.gate_photons(qubits), PlainCircuit)

    def waiting(self, setting: Setting, qubits: int, pair: float | None, mean: float) -> Idle:
        return Idle(qubits, mean)

    def entangle(self, setting: Setting, qubits: int, phase: CrossPhase, choose: Choose) -> Step:
        """No plain loop gives this phase for every m, so echoed ones stand in."""
        keys = setting.echo, setting.closure_loss, setting.resets, setting.idle
        echoed = Setting(setting.environment, EchoedLoops(), *keys)
        return echoed.kind.entangle(echoed, qubits, phase, choose)

    def entangle_pairs(
        self, setting: Setting, qubits: int, pairs: tuple[float, float], choose: Choose
    ) -> Entangling:
        (data, ancilla), setting = pairs, setting.beside(Idle(setting.idle.qubits))
        supports, total = ((-data, data), (-ancilla, ancilla)), qubits + setting.idle.qubits
        entangler = choose(
            PlainEntangler, lambda: plain_entangler(*supports, total, setting.device.max_photons)
        )
        gap = math.gcd(round(2 * data), round(2 * ancilla))
        step, loop, rz = lower_plain_entangler(entangler, gap, setting, qubits)
        on_data, on_ancilla, _ = (entangler.repeats * x for x in pair_phases(loop, *supports))
        return Entangling(step, rz - on_data / data, rz - on_ancilla / ancilla)

    def entangle_codes(
        self, setting: Setting, qubits: int, g: int, cz: CrossPhase, choose: Choose
    ) -> Entangling:
        size, device = setting.idle.qubits, setting.device
        data, ancilla = ((m, m + g) for m in cz.origins)
        angle = math.copysign(math.pi / g, device.chi)
        entangler = plain_entangler(data, ancilla, qubits + size, device.max_photons, angle)
        return Entangling(
            lower_plain_entangler(entangler, g, setting.beside(Idle(size)), qubits)[0]
        )

    def weight_pointer(
        self, setting: Setting, qubits: int, g: int, populations: Real, size: float | None
    ) -> Pointer:
        return pointers.weight_pointer(setting, qubits, g, populations, size, may_reverse=False)

    def pair_pointer(
        self, setting: Setting, qubits: int, low: float, high: float, size: float | None
    ) -> Pointer:
        """A pointer of three legs, with a light shift. A given `size` uses the whole photon cap."""
        if size is not None:
            setting = replace(setting, environment=Environment(setting.device))
        shape = PairShape(_pair_loop, 2 / 3 / 4)
        return pointers.pair_pointer(setting, qubits, low, high, size, shape)

    def linear_pointer(
        self, setting: Setting, qubits: int, windows: Windows, size: float | None
    ) -> Pointer:
        """The usual pointer without its last displacement, so the carrier stays in the mode."""
        pointer = pointers.linear_pointer(setting, qubits, windows, size)
        return replace(pointer, loop=Loop((pointer.loop.kicks[0], 0), pointer.loop.angles))

    def measure(self, setting: Setting, qubits: int, reading: Reading) -> Measurement:
        """The register starts and ends upright, and its z rotation is left to the next gate."""
        sequencer, loop = self.sequencer(setting, qubits), reading.loop(setting)
        played = with_echoes(loop, reading, sequencer, balanced=False)
        train = pointer_train(played, reading, sequencer, False, "none")
        train.flip(train.flipped[BUSY])
        train.await_readout(qubits)
        read_through_port(train, loop, reading.windows)
        if setting.echo and not reading.destructive:
            balance = self.train(setting)
            balance.flip(train.imbalance[BUSY] > 0)
            balance.wait(abs(train.imbalance[BUSY]))
            balance.flip(balance.flipped[BUSY])
            sequencer.pulses += balance.pulses
            train.imbalance[BUSY] += balance.imbalance[BUSY]
        return assembled(reading, sequencer, loop, train)._replace(rz=-train.z_angle(BUSY))
