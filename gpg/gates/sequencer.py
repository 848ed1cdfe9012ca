"""Gates on one register, as pulses in the laboratory frame."""

import cmath
import math
from copy import copy
from dataclasses import replace

from gpg.gates.circuit import ANGLE, RX, RZ, Circuit, EchoedCircuit
from gpg.gates.loop import Loop, echoed_loop
from gpg.gates.lowering import BUSY, IDLE, PulseTrain, lower, spreads_far
from gpg.gates.setting import Setting
from gpg.model.program import Step
from gpg.model.pulses import REGISTERS, Pulse, Register
from gpg.spin.spinor import Spinor

_NEGLIGIBLE = 1e-10
_SMALL_TURN = 0.125


class Sequencer:
    """Collects operations. Rotations are merged, and deferred until a loop or the end needs them.

    A z rotation commutes with every loop, so it only shifts the axes of later pulses. An idle
    register that holds a state is echoed where that is needed, and ends as it began.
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
        self._pending = Spinor()
        self._idle_flipped, self._idle_rz = False, 0.0

    def rz(self, angle: float, idle_angle: float = 0.0) -> None:
        """exp(-i angle Jz), and the same on the idle register."""
        self._pending = self._pending.rz(angle)
        self._idle_rz += idle_angle

    def rotate(self, angle: float, phase: float = 0.0) -> None:
        self._pending = self._pending.rotated(angle, phase)

    def loop(self, loop: Loop, entangles: bool = False) -> None:
        """Gives each m the phase of the ideal loop, which must close.

        It `entangles` if the other register shares its legs, and is not only echoed in them.
        """
        leftover = sum(loop.angles)
        if not loop.partner_signs:
            if abs(leftover) > _NEGLIGIBLE and (
                not self._resets or self.setting.needs_closing(leftover, self.qubits)
            ):
                loop = Loop((*loop.kicks, 0), (*loop.angles, -leftover))
            loop = self.with_idle_echo(loop)
        flipped = loop.angles[0] * self._device.chi < 0
        rz = self._play_pending(flipped)
        start = flipped, self._idle_flipped
        train = lower(
            loop, self.setting, self.qubits, self.register, start, self._flip, entangles=entangles
        )
        if entangles:
            train.flip(*train.flipped)
        if self._resets:
            train.reset()
        missing = (1 - train.size**2) * loop.light_shift * (not spreads_far(loop, self.qubits))
        self.loops += 1
        self._take(train, rz + missing)

    def with_idle_echo(self, loop: Loop) -> Loop:
        if not self.echoes_idle:
            return loop
        if self.setting.stray_chi or abs(sum(loop.angles)) > _NEGLIGIBLE:
            # Between its flips it turns the mode, which loss sees. Instant ones are free.
            turn = max(map(abs, loop.angles)) * self.setting.idle.qubits / 4
            free = self.setting.loss and not self._device.rotation_time and self._flip == "none"
            flips = math.ceil(turn / _SMALL_TURN) if free else 1
            return loop.with_partner_echo(flips, self.setting.dark_flips)
        # Only its frequency needs the echo, so it can share the busy register's flips.
        return replace(loop, partner_signs=tuple(1 if x > 0 else -1 for x in loop.angles))

    def twist(self, angle: float, photons: float) -> None:
        """An `echoed_loop`. Eight legs take fewer flips than an echo within each of four.

        But they give an idle register a phase that is even in its m, which only a pair ignores.
        """
        eight = self.echoes_idle and self.setting.dark_flips and self.setting.idle.pair is not None
        self.loop(echoed_loop(angle, photons, eight, self.qubits))

    def circuit(self, circuit: Circuit) -> None:
        for row, photons in zip(circuit.table.tolist(), circuit.photons.tolist(), strict=True):
            if photons and row[ANGLE]:
                if isinstance(circuit, EchoedCircuit):
                    self.twist(row[ANGLE], photons)
                else:
                    self.loop(loop := circuit.loop(row, self.qubits))
                    self.rz(-loop.light_shift)
            self.rz(row[RZ])
            self.rotate(row[RX])

    def idle(self, time: float) -> None:
        """Undoes the precession of a time spent in other steps, which must commute with Jz."""
        if not self.echo:
            self.rz(-self._device.qubit_detuning * time)
        elif time:
            rz = self._play_pending(flipped=True)
            train = self._train(flipped=True)
            train.imbalance[BUSY] = time
            self._take(train, rz)

    def reset(self) -> None:
        """Resets the mode, unless each loop has done so."""
        if not self._resets:
            rz, train = self._play_pending(flipped=False), self._train()
            train.reset()
            self._take(train, rz)

    def finish(self, flipped: tuple[bool, bool] = (False, False), keeps_phase: bool = True) -> None:
        """Plays what is pending, and leaves the registers upright or `flipped`."""
        if not self.setting.idle.holds_state:
            self._finish_alone(flipped[BUSY], keeps_phase)
            return
        other = REGISTERS[1 - REGISTERS.index(self.register)]
        setting = replace(self.setting, idle=self.setting.idle._replace(qubits=self.qubits, m=0))
        detuning, waited = self._device.qubit_detuning, 0.0
        # Each register precesses during the other's rotations, whose time the first pass finds.
        for _ in range(3 if detuning * self._device.rotation_time else 1):
            idle, busy = Sequencer(setting, self.setting.idle.qubits, other), copy(self)
            idle.rotate(-math.pi * self._idle_flipped)
            idle.rz(self._idle_rz - detuning * waited * (-1 if flipped[IDLE] else 1))
            idle.finish((flipped[IDLE], False))
            busy.pulses, precessed = [], detuning * sum(pulse.duration for pulse in idle.pulses)
            if precessed:
                rz, angle, phase = self._pending.split()
                busy._pending = Spinor().rz(-precessed).rotated(angle, phase).rz(rz)
            busy._finish_alone(flipped[BUSY], keeps_phase)
            waited = sum(pulse.duration for pulse in busy.pulses)
        self.pulses += idle.pulses + busy.pulses
        self._pending, self._idle_flipped, self._idle_rz = Spinor(), False, 0.0

    def _finish_alone(self, flipped: bool, keeps_phase: bool) -> None:
        self.rotate(math.pi * flipped)
        rz, angle, _ = self._pending.split()
        if not keeps_phase or self._is_negligible(
            rz - self.setting.echoed * self._precession(angle)
        ):
            self._play_pending(flipped=False)
        else:
            # Any rotation is two about equatorial axes, of which one is a flip.
            phase = math.remainder(cmath.phase(self._pending.b) + math.pi / 2, math.tau)
            self.rotate(-math.pi, phase)
            # The flip's axis takes up what the qubit detuning left of the first rotation.
            phase -= self._play_pending(flipped=False) / 2
            train = self._train()
            train.rotate(math.pi, phase)
            self.pulses += train.pulses
        self._pending = Spinor()

    def step(self, stage: str, keeps_phase: bool = True) -> Step:
        """All the pulses. A last z rotation is left out unless it `keeps_phase`."""
        self.finish(keeps_phase=keeps_phase)
        return Step(stage, tuple(self.pulses), self.loops)

    def _is_negligible(self, rz: float) -> bool:
        """Whether a z rotation does less harm than the two flips that would undo it."""
        time = 2 * self._device.rotation_time * abs(self._device.chi) * self.setting.echoed
        harm = (rz * self.qubits / 2) ** 2
        return abs(rz) < _NEGLIGIBLE or harm < time * self.setting.decay(self.qubits)

    def _train(self, flipped: bool = False) -> PulseTrain:
        return PulseTrain(
            self.setting, self.register, (flipped, self._idle_flipped), self._rotation
        )

    def _precession(self, angle: float) -> float:
        """The z angle during a rotation, half before it and half after. A flip echoes its own.

        The identity that a composite adds averages its share away.
        """
        if self.setting.echoed and math.pi - angle < _NEGLIGIBLE:
            return 0.0
        return self._device.qubit_detuning * self._device.rotation_time * angle / math.pi

    def _play_pending(self, flipped: bool) -> float:
        """Plays all but a z rotation, whose angle it returns, and leaves the register as asked."""
        rz, angle, phase = (self._pending.rotated(math.pi) if flipped else self._pending).split()
        if angle > _NEGLIGIBLE:
            precession, train = self._precession(angle), self._train()
            train.rotate(angle, phase + precession / 2)
            self.pulses += train.pulses
            rz -= precession
            self._idle_rz -= self._device.qubit_detuning * train.imbalance[IDLE]
        return -rz if flipped else rz

    def _take(self, train: PulseTrain, rz: float) -> None:
        """Takes the train's pulses, echoed if asked, and defers the flip that ends it."""
        imbalance, detuning = train.imbalance, self._device.qubit_detuning
        if self.echo and abs(imbalance[BUSY] * self._device.chi) > _NEGLIGIBLE:
            turns = (imbalance[BUSY] > 0) != train.flipped[BUSY]
            train.flip(turns, self.echoes_idle and (imbalance[IDLE] > 0) != train.flipped[IDLE])
            train.wait(abs(imbalance[BUSY]))
        self.pulses += train.pulses
        flipped, self._idle_flipped = train.flipped
        self._pending = Spinor().rotated(-math.pi) if flipped else Spinor()
        busy, idle = (x + detuning * t for x, t in zip(train.light_shift, imbalance, strict=True))
        self.rz(rz - busy, -idle)
