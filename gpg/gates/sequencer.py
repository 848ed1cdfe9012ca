"""Gates on one register, as pulses in the laboratory frame."""

import cmath
import math
from copy import copy
from dataclasses import dataclass, replace

from gpg.gates.circuit import ANGLE, RX, RZ, Circuit
from gpg.gates.loop import Loop
from gpg.gates.lowering import BUSY, IDLE, PulseTrain, branches_wrap_around, lower
from gpg.gates.series import reduced_twist
from gpg.gates.setting import Setting
from gpg.gates.timing import rotation_duration, zz_twist
from gpg.model.program import Step
from gpg.model.pulses import REGISTERS, Displace, Drive, Pulse, Register, half_turns
from gpg.spin.operators import projections
from gpg.spin.spinor import Spinor

NEGLIGIBLE_ANGLE = 1e-10
_SMALL_TURN = 0.125
NEGLIGIBLE_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class GateStep(Step):
    """`twists` has the κ of an exp(-iκ Jz²) that its loops leave on the data and on the ancilla.

    That is beyond the step's ideal operation, and does not include what ZZ adds.
    """

    twists: tuple[float, float] = (0.0, 0.0)


def twist_sensitivity(qubits: int) -> float:
    """The infidelity of a twist of κ over κ², which is the variance of m²."""
    return float((projections(qubits + 1) ** 2).var())


class Sequencer:
    """Collects operations. Rotations are merged, and deferred until a loop or the end needs them.

    A z rotation commutes with every loop, so it only shifts the axes of later pulses. An idle
    register that holds a state is echoed where that is needed, and ends as it began but for a
    twist. `owed_twist` is the κ of an exp(-iκ Jz²) that the next layer must add to its own.
    """

    def __init__(self, setting: Setting, qubits: int, register: Register = "data") -> None:
        self.setting, self.qubits, self.register = setting, qubits, register
        self.pulses: list[Pulse] = []
        self.loops = 0
        self.echo = setting.echoes_frequency(qubits)
        self.echoes_idle = setting.idle.holds_state and bool(setting.stray_chi or self.echo)
        self._device = setting.device
        self._flip, self._rotation = setting.flip(qubits), setting.rotation(qubits)
        self._resets = setting.resets_after_loops(qubits)
        self._pending, self._deferred_rz = Spinor(), 0.0
        self._idle_flipped, self._idle_rz = False, 0.0
        self.owed_twist, self.left_twists = 0.0, (0.0, 0.0)

    def rz(self, angle: float, idle_angle: float = 0.0) -> None:
        """exp(-i angle Jz), and the same on the idle register."""
        self._pending = self._pending.rz(angle)
        self._idle_rz += idle_angle

    def rotate(self, angle: float, phase: float = 0.0) -> None:
        if half_turns(angle) is None:
            self._settle_twist()
        self._pending = self._pending.rotated(angle, phase)

    def twist(self, strength: float) -> None:
        """exp(-i strength Jz²). It is left out if it would gain less than its loops cost."""
        self.owed_twist += strength

    def _settle_twist(self) -> None:
        strength, self.owed_twist = reduced_twist(self.owed_twist, self.qubits), 0.0
        harm = strength**2 * twist_sensitivity(self.qubits) if strength else 0.0
        if harm > NEGLIGIBLE_ERROR and harm > self.setting.layer_error(self.qubits):
            self.setting.kind.play_twist(self, strength)

    def trial(self) -> "Sequencer":
        """A copy on which something can be tried."""
        other = copy(self)
        other.pulses = []
        return other

    def is_nearer_flipped(self) -> bool:
        """Whether the pending rotation is shorter if it leaves the register flipped."""
        return self._pending.split()[1] > math.pi / 2

    def loop(self, loop: Loop, entangles: bool = False) -> None:
        """Gives each m the phase of the ideal loop, which must close.

        It `entangles` if the other register shares its legs, and is not only echoed in them.
        """
        leftover = sum(loop.angles)
        if not loop.partner_signs:
            if abs(leftover) > NEGLIGIBLE_ANGLE and (
                not self._resets or self.setting.needs_reversed_leg(leftover, self.qubits)
            ):
                loop = Loop((*loop.kicks, 0), (*loop.angles, -leftover))
            loop = self.with_idle_echo(loop)
        flipped = loop.angles[0] * self._device.chi < 0
        self._play_pending(flipped)
        start = flipped, self._idle_flipped
        train = lower(
            loop, self.setting, self.qubits, self.register, start, self._flip, entangles=entangles
        )
        if entangles:
            train.flip(*train.flipped)
        if self._resets:
            train.reset()
        missing = (
            (1 - train.size**2) * loop.light_shift * (not branches_wrap_around(loop, self.qubits))
        )
        self.take(train)
        self.rz(missing)
        if not entangles:
            self.twist(-zz_twist(self._device, train.pulses, self.register))

    def with_idle_echo(self, loop: Loop) -> Loop:
        """The loop with the flips that an idle register needs in order to keep its state."""
        if not self.echoes_idle:
            return loop
        joined = self.setting.stray_chi or self._device.zz_between
        if joined or abs(sum(loop.angles)) > NEGLIGIBLE_ANGLE:
            # Between its flips it turns the mode, which loss sees. Instant ones are free.
            turn = max(map(abs, loop.angles)) * self.setting.idle.qubits / 4
            free = self.setting.loss and not self._device.rotation_time and self._flip == "none"
            flips = math.ceil(turn / _SMALL_TURN) if free else 1
            return loop.with_partner_echo(flips, self.setting.empties_mode_for_flips)
        # Only its frequency needs the echo, so it can share the busy register's flips.
        return replace(loop, partner_signs=tuple(1 if x > 0 else -1 for x in loop.angles))

    def circuit(self, circuit: Circuit) -> None:
        for row, photons in zip(circuit.table.tolist(), circuit.photons.tolist(), strict=True):
            if photons and row[ANGLE]:
                self.setting.kind.play_layer(self, row)
            self.rz(row[RZ])
            self.rotate(row[RX])

    def finished_gate(self, stage: str, destructive: bool = False) -> Step:
        """The gate as a step. A last z rotation is left out before a `destructive` reading."""
        return self.step(stage, keeps_phase=not destructive)

    def train(self, flipped: bool = False) -> PulseTrain:
        """Plays the pending rotation, and starts pulses that find the register upright or flipped.

        They must commute with Jz but for their flips, and be given back to `take`.
        """
        self._play_pending(flipped)
        return self._empty_train(flipped)

    def idle(self, time: float) -> None:
        """Undoes the precession of a time spent in other steps, which must commute with Jz."""
        if not self.echo:
            self.rz(-self._device.qubit_detuning * time)
        elif time:
            train = self.train(flipped=True)
            train.imbalance[BUSY] = time
            self.take(train)

    def reset(self) -> None:
        """Resets the mode, unless each loop has done so."""
        if not self._resets:
            train = self.train()
            train.reset()
            self.take(train)

    def finish(self, flipped: tuple[bool, bool] = (False, False), keeps_phase: bool = True) -> None:
        """Plays what is pending, and leaves the registers upright or `flipped`."""
        if keeps_phase:
            self._settle_twist()
        if not self.setting.idle.holds_state:
            self._finish_alone(flipped[BUSY], keeps_phase)
            return
        other = REGISTERS[1 - REGISTERS.index(self.register)]
        setting = replace(self.setting, idle=self.setting.idle._replace(qubits=self.qubits, m=0))
        detuning, waited = self._device.qubit_detuning, 0.0
        # Each register precesses during the other's rotations, whose time the first pass finds.
        for _ in range(3 if detuning * self._device.rotation_time else 1):
            idle, busy = type(self)(setting, self.setting.idle.qubits, other), self.trial()
            idle.rotate(-math.pi * self._idle_flipped)
            idle.rz(self._idle_rz - detuning * waited * (-1 if flipped[IDLE] else 1))
            idle.finish((flipped[IDLE], False))
            if precessed := detuning * sum(pulse.duration for pulse in idle.pulses):
                rz, angle, phase = self._pending.split()
                busy._pending = Spinor().rz(-precessed).rotated(angle, phase).rz(rz)
            busy._finish_alone(flipped[BUSY], keeps_phase)
            waited = sum(pulse.duration for pulse in busy.pulses)
        self.pulses += idle.pulses + busy.pulses
        self._pending, self._idle_flipped, self._idle_rz = Spinor(), False, 0.0

    def _finish_alone(self, flipped: bool, keeps_phase: bool) -> None:
        self.rotate(math.pi * flipped)
        rz, angle, _ = self._pending.split()
        if not keeps_phase or self._may_drop(rz, angle):
            self._play_pending(flipped=False)
        else:
            # Any rotation is two about equatorial axes, of which one is a flip.
            phase = math.remainder(cmath.phase(self._pending.b) + math.pi / 2, math.tau)
            self.rotate(-math.pi, phase)
            # The flip's axis takes up what the qubit detuning left of the first rotation.
            train = self.train()
            phase -= self._deferred_rz / 2
            train.rotate(math.pi, phase)
            self.pulses += train.pulses
        self._pending = Spinor()

    def step(self, stage: str, keeps_phase: bool = True) -> Step:
        """All the pulses. A last z rotation is left out unless it `keeps_phase`."""
        self.finish(keeps_phase=keeps_phase)
        data, ancilla = self.left_twists[:: 1 if self.register == "data" else -1]
        return GateStep(stage, tuple(self.pulses), self.loops, twists=(data, ancilla))

    def _may_drop(self, rz: float, angle: float) -> bool:
        """Whether the z rotation after one by `angle` harms less than the flips to play it."""
        rz -= self._precession(angle)
        time = 2 * self._device.rotation_time * abs(self._device.chi)
        harm = (rz * self.qubits / 2) ** 2
        return abs(rz) < NEGLIGIBLE_ANGLE or harm < time * self.setting.decay(self.qubits)

    def _empty_train(self, flipped: bool = False) -> PulseTrain:
        return self.setting.kind.train(
            self.setting, self.register, (flipped, self._idle_flipped), self._rotation
        )

    def _precession(self, angle: float) -> float:
        """The z angle during a rotation, half before it and half after. A flip echoes its own.

        The identity that a composite adds averages its share away.
        """
        if math.pi - angle < NEGLIGIBLE_ANGLE:
            return 0.0
        if angle < NEGLIGIBLE_ANGLE:
            return 0.0
        return self._device.qubit_detuning * rotation_duration(self._device, angle)

    def _play_pending(self, flipped: bool) -> None:
        """Plays the pending rotation up to a z rotation, and leaves the register as asked."""
        rz, angle, phase = (self._pending.rotated(math.pi) if flipped else self._pending).split()
        if angle > NEGLIGIBLE_ANGLE:
            precession, train = self._precession(angle), self._empty_train()
            train.rotate(angle, phase + precession / 2)
            self.pulses += train.pulses
            rz -= precession
            self._idle_rz -= self._device.qubit_detuning * train.imbalance[IDLE]
        self._deferred_rz = -rz if flipped else rz

    def take(self, train: PulseTrain) -> None:
        """Adds the train's pulses. A register that they leave flipped is turned back later."""
        imbalance = train.imbalance
        if self.echo and abs(imbalance[BUSY] * self._device.chi) > NEGLIGIBLE_ANGLE:
            turns = (imbalance[BUSY] > 0) != train.flipped[BUSY]
            train.flip(turns, self.echoes_idle and (imbalance[IDLE] > 0) != train.flipped[IDLE])
            train.wait(abs(imbalance[BUSY]))
        self.pulses += train.pulses
        self.loops += any(isinstance(pulse, Displace | Drive) for pulse in train.pulses)
        flipped, self._idle_flipped = train.flipped
        self._pending = Spinor().rotated(-math.pi) if flipped else Spinor()
        self.rz(self._deferred_rz - train.z_angle(BUSY), -train.z_angle(IDLE))
