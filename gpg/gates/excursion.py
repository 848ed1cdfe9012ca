"""One excursion of the mode, lowered to the pulses of a real device."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from gpg.gates.drive import drive_gain, drive_parts
from gpg.gates.loop import Loop
from gpg.model.device import Environment
from gpg.model.photons import peak_photons, photons_during_kick
from gpg.model.pulses import Couple, Displace, Pulse, Register, Reset, Rotate, Wait


@dataclass(frozen=True)
class Setting:
    """What pulses are made for.

    The other register has `idle_qubits` and the mean m `spectator`, for its residual coupling.
    """

    environment: Environment
    echo: bool = False
    closure_loss: float | None = None
    idle_qubits: int = 0
    spectator: float = 0.0

    def spin_decay(self, qubits: int) -> float:
        """Roughly the error that a busy register gathers in a time 1/chi."""
        rate = self.environment.noise.spin_rate(qubits)
        return rate * qubits / 2 / abs(self.environment.device.chi)

    def needs_closing(self, angle: float, qubits: int) -> bool:
        """Whether exp(-i angle Jz a†a) on a warm mode costs more than the time to undo it."""
        harm = self.environment.noise.thermal_photons * (angle * qubits) ** 2 / 8
        return harm > abs(angle) * self.spin_decay(qubits)


class Excursion:
    """Pulses that keep every branch at `frame` times its ideal amplitude.

    Loss shrinks the frame. Detuning, an idle register's residual coupling and Kerr's mean field
    turn it. Kicks that follow the frame close a loop as the ideal ones do.
    """

    def __init__(self, setting: Setting, register: Register = "data", flipped: bool = False):
        self.device, noise = setting.environment.device, setting.environment.noise
        self.register = register
        self.pulses: list[Pulse] = []
        self.frame: complex = 1
        self.flipped = flipped
        # The time spent upright less the time spent flipped.
        self.imbalance = 0.0
        # The z angle that the light has given the register, beyond the ideal loop's.
        self.light_shift = 0.0
        # The factor by which the loop had to be made smaller.
        self.size = 1.0
        loss = noise.loss if setting.closure_loss is None else setting.closure_loss
        detuning = self.device.detuning + self.device.residual_chi * setting.spectator
        self._rate = loss / 2 + 1j * detuning
        self._centre: complex = 0
        self._stray = 0.0

    @property
    def _sign(self) -> int:
        return -1 if self.flipped else 1

    def kick(self, amplitude: complex) -> None:
        if not amplitude:
            return
        time = self.device.displacement_time
        parts = drive_parts(self._rate.imag * time)
        for _ in range(parts):
            self._drive(amplitude / parts, time / parts)
        self._stray = self._sign * self.device.residual_chi * time / 2

    def _drive(self, amplitude: complex, time: float) -> None:
        drive = amplitude
        if time:
            mean = photons_during_kick(self._centre, amplitude)
            exponent = self._pass(time, mean, self._sign * self.device.residual_chi)
            drive *= drive_gain(exponent)
        self.pulses.append(Displace(drive * self.frame, time, False, self.register))
        self._centre += amplitude

    def couple(self, angle: float) -> None:
        """exp(-i angle Jz a†a), counting the residual coupling up to the next kick's middle."""
        device = self.device
        self.face(angle * device.chi < 0)
        stray = self._stray + self._sign * device.residual_chi * device.displacement_time / 2
        time = max((angle - stray) / (self._sign * device.chi), 0.0)
        self.pulses.append(Couple(time, self.register))
        self._pass(time, abs(self._centre) ** 2, self._sign * device.chi)
        self.light_shift -= angle * abs(self._centre) ** 2
        self._stray = 0.0

    def face(self, flipped: bool) -> None:
        """Flips there and back about opposite axes, so that an error in the angle cancels."""
        if flipped != self.flipped:
            self.rotate(math.pi, 0.0 if flipped else math.pi)
            self.flipped = flipped

    def rotate(self, angle: float, phase: float = 0.0) -> None:
        time = self.device.rotation_time * abs(angle) / math.pi
        self.pulses.append(Rotate(angle, phase, time, False, self.register))
        if time:
            self._pass(time, abs(self._centre) ** 2, 0.0)
            self.imbalance -= self._sign * time

    def wait(self, time: float) -> None:
        if time > 0:
            self.pulses.append(Wait(time))
            self._pass(time, abs(self._centre) ** 2, self._sign * self.device.residual_chi)

    def play(self, loop: Loop) -> None:
        self.kick(loop.kicks[0])
        for angle, amplitude in zip(loop.angles, loop.kicks[1:], strict=True):
            self.couple(angle)
            self.kick(amplitude)

    def _pass(self, time: float, photons: float, chi: float) -> complex:
        """Lets time pass with this ideal photon number at m = 0. Returns the frame's exponent."""
        decay = 2 * self._rate.real * time
        photons *= abs(self.frame) ** 2 * (-math.expm1(-decay) / decay if decay else 1.0)
        exponent = (self._rate + 1j * self.device.kerr * photons) * time
        self.frame *= cmath.exp(-exponent)
        self.imbalance += self._sign * time
        self.light_shift += chi * photons * time
        return exponent


def lower(
    loop: Loop, setting: Setting, qubits: int, register: Register = "data", flipped: bool = False
) -> Excursion:
    """Plays the loop, made smaller if the device's imperfections would take it past the cap.

    `qubits` counts all that are coupled.
    """
    device = setting.environment.device
    bent = device.kerr or device.residual_chi or device.detuning * device.displacement_time
    exact = not bent and setting.closure_loss is None
    size = 1.0
    while True:
        excursion = Excursion(setting, register, flipped)
        excursion.play(loop if size == 1 else loop.scaled(size))
        if exact or (excess := _excess(excursion, setting, qubits)) <= 1:
            break
        size *= 0.9999 / math.sqrt(excess)
    excursion.size = size
    if spreads_far(loop, qubits):
        excursion.light_shift = 0.0
    return excursion


def idle_light_shift(pulses: Iterable[Pulse], setting: Setting) -> float:
    """The z angle that these pulses' photons give an idle register, by its residual coupling."""
    device, loss = setting.environment.device, setting.environment.noise.loss
    if not device.residual_chi:
        return 0.0
    amplitude, exposure = 0j, 0.0
    for pulse in pulses:
        kick = pulse.amplitude if isinstance(pulse, Displace) else 0
        photons = photons_during_kick(amplitude, kick)
        exposure += photons * pulse.duration
        rate = loss / 2 + 1j * (device.detuning + device.kerr * photons)
        amplitude = amplitude * cmath.exp(-rate * pulse.duration) + kick
        if isinstance(pulse, Reset):
            amplitude = 0j
    return device.residual_chi * exposure


def spreads_far(loop: Loop, qubits: int) -> bool:
    """Whether the branches get too far apart for the one at m = 0 to speak for them."""
    return max(map(abs, loop.angles)) * qubits > math.pi


def _excess(excursion: Excursion, setting: Setting, qubits: int) -> float:
    """The peak photon number over the cap."""
    device = setting.environment.device
    pulses = [
        replace(pulse, register="data") if isinstance(pulse, Couple | Rotate) else pulse
        for pulse in excursion.pulses
    ]
    idle = setting.idle_qubits if device.residual_chi else 0
    at_rest = setting.spectator == -idle / 2
    return peak_photons(pulses, qubits, idle, setting.environment, at_rest) / device.max_photons
