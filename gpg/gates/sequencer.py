"""Gates on one register, lowered to laboratory-frame pulses."""

import cmath
import math

from gpg.gates.circuit import Circuit, layer_loop
from gpg.gates.excursion import Excursion, Setting, lower, spreads_far
from gpg.gates.loop import Loop
from gpg.gates.spinor import Spinor
from gpg.model.pulses import Pulse, Register, Reset, Rotate

_NEGLIGIBLE = 1e-10


class Sequencer:
    """Collects operations. Rotations are merged, and held back until a loop or the end needs them.

    A z rotation commutes with every loop, so it only shifts the axes of later pulses.
    """

    def __init__(self, setting: Setting, qubits: int, register: Register = "data") -> None:
        self.setting, self.qubits, self.register = setting, qubits, register
        self._device = setting.environment.device
        self._pulses: list[Pulse] = []
        self._pending = Spinor()

    def turn(self, angle: float) -> None:
        """exp(-i angle Jz)."""
        self._pending = self._pending.turned(angle)

    def rotate(self, angle: float, phase: float = 0.0) -> None:
        self._pending = self._pending.rotated(angle, phase)

    def loop(self, loop: Loop) -> None:
        """Gives each m the phase of the ideal loop, which must close, and resets the mode."""
        leftover = sum(loop.angles)
        if self.setting.needs_closing(leftover, self.qubits):
            loop = Loop((*loop.kicks, 0), (*loop.angles, -leftover))
        flipped = loop.angles[0] * self._device.chi < 0
        turn = self._play_pending(flipped)
        excursion = lower(loop, self.setting, self.qubits, self.register, flipped)
        excursion.wait(self._device.reset_time)
        excursion.pulses.append(Reset())
        missing = (1 - excursion.size**2) * loop.slope * (not spreads_far(loop, self.qubits))
        self._hold(excursion, turn - excursion.light_shift - missing)

    def circuit(self, circuit: Circuit) -> None:
        for angle, bias, area, centring, turn, tilt in circuit.table.tolist():
            if area and angle:
                self.loop(layer_loop(angle, bias, area, centring))
                turn += 2 * area * angle * math.cos(bias)
            self.turn(turn)
            self.rotate(tilt)

    def idle(self, time: float) -> None:
        """Undoes the precession of a time spent in other steps, which must commute with Jz."""
        if not self.setting.echo:
            self.turn(-self._device.qubit_detuning * time)
        elif time:
            turn = self._play_pending(flipped=True)
            excursion = Excursion(self.setting, self.register, flipped=True)
            excursion.imbalance = time
            self._hold(excursion, turn)

    def finish(self) -> tuple[Pulse, ...]:
        """The pulses. Any rotation is two about equatorial axes, of which one is a flip."""
        if abs(self._pending.split()[0]) < _NEGLIGIBLE:
            self._play_pending(flipped=False)
        else:
            phase = math.remainder(cmath.phase(self._pending.b) + math.pi / 2, math.tau)
            self.rotate(-math.pi, phase)
            # The flip's axis takes up what the qubit detuning left of the first rotation.
            phase -= self._play_pending(flipped=False) / 2
            time = self._device.rotation_time
            self._pulses.append(Rotate(math.pi, phase, time, False, self.register))
        self._pending = Spinor()
        return tuple(self._pulses)

    def _play_pending(self, flipped: bool) -> float:
        """Plays all but a z rotation, whose angle it returns, and leaves the register as asked."""
        turn, angle, phase = (self._pending.rotated(math.pi) if flipped else self._pending).split()
        if angle > _NEGLIGIBLE:
            time = self._device.rotation_time * angle / math.pi
            drift = self._device.qubit_detuning * time
            self._pulses.append(Rotate(angle, phase + drift / 2, time, False, self.register))
            turn -= drift
        return -turn if flipped else turn

    def _hold(self, excursion: Excursion, turn: float) -> None:
        """Takes the excursion's pulses, echoed if asked, and holds back the flip that ends it."""
        if self.setting.echo and abs(excursion.imbalance * self._device.chi) > _NEGLIGIBLE:
            excursion.face(excursion.imbalance > 0)
            excursion.wait(abs(excursion.imbalance))
        self._pulses += excursion.pulses
        self._pending = Spinor().rotated(-math.pi) if excursion.flipped else Spinor()
        self.turn(turn - self._device.qubit_detuning * excursion.imbalance)
