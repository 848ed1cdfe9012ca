"""Ideal loops as the pulses of a real device."""

import cmath
import math
from copy import copy
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Complex
from gpg.errors import InputError
from gpg.gates.loop import HEADROOM, Loop
from gpg.gates.rotations import Composite, composite_rotation
from gpg.gates.setting import Setting
from gpg.gates.timing import nearest_tick, next_tick, rotation_duration
from gpg.model.branches import Branches, area_moments, mean_photons, propagate
from gpg.model.brightness import enclosing_centre
from gpg.model.envelopes import ENVELOPES, mean_decay
from gpg.model.homodyne import port_gain
from gpg.model.pulses import (
    REGISTERS,
    Couple,
    Displace,
    Drive,
    Homodyne,
    Pulse,
    Register,
    Reset,
    Rotate,
    Wait,
)
from gpg.model.segments import Segment, segments_of
from gpg.model.terms import equation_of
from gpg.spin.operators import projections

# Wherever a pair has a value for each register, the one that the gate acts on comes first.
BUSY, IDLE = 0, 1
_RADIANS_PER_DRIVE, _MOST_RADIANS, _MOST_RADIANS_UNDIVIDED = 0.5, 50, 3
_CALIBRATIONS = 3
_ALIGNED_IN_A_FLIP = 0.7


class PulseTrain:
    """Pulses that keep every branch at `frame` times its ideal amplitude.

    Loss shrinks the frame. Detuning, an idle register's coupling and Kerr's mean field turn it.
    Displacements that follow the frame close a loop as the ideal ones do.

    For each register, `imbalance` is the time spent upright less the time spent flipped, and
    `light_shift` the z angle that the light has given it beyond the ideal loop's. `alignment`
    is the time for which both were the same way up, less the time for which they were not.
    """

    # Which flips have their axis reversed. The light shift between a flip and the one back spoils
    # their cancellation, so every second pair cancels what the first left (MLEV-4).
    FLIP_CYCLE: ClassVar[tuple[bool, ...]] = (False, False, True, True)

    def __init__(
        self,
        setting: Setting,
        register: Register = "data",
        flipped: tuple[bool, bool] = (False, False),
        composite: Composite = "none",
    ) -> None:
        self.setting, self.device, self.register = setting, setting.device, register
        self.composite = composite
        self.pulses: list[Pulse] = []
        self.frame: complex = 1
        self.signs = [-1 if is_flipped else 1 for is_flipped in flipped]
        self.first_signs = tuple(self.signs)
        self.imbalance, self.light_shift, self._drive_shift = [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]
        self.alignment = 0.0
        # The factor by which the loop had to be made smaller.
        self.size = 1.0
        noise, m = setting.environment.noise, setting.idle.m or 0.0
        self._loss = noise.loss if setting.closure_loss is None else setting.closure_loss
        self._off = self.device.dispersive_shifts(False)
        self._detuning = self.device.detuning + self._off[0] * m
        self._kerr = self.device.kerr + self._off[1] * m
        self._carrier: complex = 0
        self._flips = [0, 0]
        # The busy register's angle since the middle of the last displacement.
        self._angle_ahead = 0.0

    @property
    def flipped(self) -> tuple[bool, bool]:
        return self.signs[BUSY] < 0, self.signs[IDLE] < 0

    def z_angle(self, register: int) -> float:
        """The angle by which light shift and qubit detuning have turned a register about z."""
        return self.light_shift[register] + self.device.qubit_detuning * self.imbalance[register]

    def common_light_shift(self) -> list[float]:
        """The part of `light_shift` that is the same on every branch, however far they part."""
        return self._drive_shift

    def branches(self, busy: ArrayLike, idle: ArrayLike) -> Branches:
        """Every pair of these m, which the registers have when upright, as the pulses find them."""
        m = Branches.of(busy, idle).m * np.array(self.first_signs)[:, None]
        return Branches(m if self.register == "data" else m[::-1])

    def kick(self, amplitude: complex) -> None:
        """D(amplitude), in parts if the mode turns so far that one drive would pass the cap."""
        time, shape = self.device.displacement_time, self.device.pulse_shape
        in_parts = not (self.device.clock or self.device.shortest_pulse)
        most = _MOST_RADIANS if in_parts else _MOST_RADIANS_UNDIVIDED
        if abs(turn := self._detuning * time) > most:
            raise InputError(
                f"device.detuning: turns the mode by {abs(turn):.3g} radians within one "
                f"device.displacement_time, and at most {most} can be followed"
            )
        parts = max(1, in_parts * math.ceil(abs(turn) / _RADIANS_PER_DRIVE)) if amplitude else 0
        for _ in range(parts):
            drive = amplitude / parts
            if time and (exponent := self._elapse(time / parts, self._off, self._off, drive)):
                drive /= complex(ENVELOPES[shape].response(exponent, 1.0))
            self.pulses.append(
                Displace(drive * self.frame, time / parts, False, self.register, shape)
            )
            self._carrier += amplitude / parts
        if not amplitude:
            self.wait(time)
        elif time:
            # The mean photon number along a ramp, less that of a step in its middle.
            variance = (area_moments(ENVELOPES[shape])[1] + (parts**2 - 1) / 12) / parts**2
            shift = self._off[0] * time * abs(amplitude * self.frame) ** 2 * (variance - 0.25)
            for register, sign in enumerate(self.signs):
                self._drive_shift[register] += sign * shift
        self._angle_ahead = self.signs[BUSY] * self._off[0] * time / 2

    def drive(self, kicks: Complex, time: float, partner: bool = False) -> None:
        """A coupled drive of samples that follow the frame's turn, from and to an empty mode.

        Its light shift is the caller's to add.
        """
        step, on = time / len(kicks), self.device.dispersive_shifts(True)
        turns = cmath.phase(self.frame) - self._detuning * step * (np.arange(len(kicks)) + 0.5)
        gain = 1j / step / np.sinc(self._detuning * step / math.tau)
        samples = tuple((gain * kicks * np.exp(1j * turns)).tolist())
        register: Register = "both" if partner else self.register
        self.pulses.append(Drive(time, samples, coupled=True, register=register))
        self._elapse(time, on, on if partner else self._off)

    def hold(self, angle: float, kick_follows: bool = True, partner: bool = False) -> None:
        """exp(-i angle Jz a†a) up to the next displacement's middle, on the `partner` too."""
        device, on = self.device, self.device.dispersive_shifts(True)
        stray = self._off[0] * device.displacement_time / 2 * kick_follows
        wanted = self.signs[BUSY] * (angle - self._angle_ahead) - stray
        photons = abs(self._carrier * self.frame) ** 2
        time = nearest_tick(device, max(wanted / (on[0] + on[1] * photons), 0.0))
        if time:
            self.pulses.append(Couple(time, "both" if partner else self.register))
        self._elapse(time, on, on if partner else self._off)
        ideal = angle * abs(self._carrier) ** 2
        self.light_shift[BUSY] -= ideal
        self.light_shift[IDLE] -= ideal * self.signs[BUSY] * self.signs[IDLE] * partner
        self._angle_ahead = 0.0

    def wait(self, time: float) -> None:
        if (time := nearest_tick(self.device, time)) > 0:
            self.pulses.append(Wait(time))
            self._elapse(time, self._off, self._off)

    def rotate(self, angle: float, phase: float, which: tuple[bool, bool] = (True, False)) -> None:
        """Rotates these registers. Their light shift and detuning average out meanwhile."""
        other = REGISTERS[1 - REGISTERS.index(self.register)]
        register = "both" if all(which) else self.register if which[BUSY] else other
        shape, total = self.device.pulse_shape, 0.0
        for part in composite_rotation(self.composite, angle, phase, shape):
            total += (time := rotation_duration(self.device, part.angle))
            self.pulses.append(Rotate(*part, time, False, register, shape))
        if total:
            signs = self.signs
            self.signs = [0 if turned else sign for turned, sign in zip(which, signs, strict=True)]
            self._elapse(total, self._off, self._off)
            self.signs = signs
            # Two registers that turn together stay aligned, along z for most of the time.
            self.alignment += all(which) * _ALIGNED_IN_A_FLIP * total * math.prod(signs)

    def flip(self, busy: bool, idle: bool = False) -> None:
        """Flips there and back about opposite axes, so that an error in the angle cancels."""
        if busy or idle:
            register = BUSY if busy else IDLE
            opposite = self.FLIP_CYCLE[self._flips[register] % len(self.FLIP_CYCLE)]
            self._flips[register] += 1
            self.rotate(math.pi, math.pi * ((self.signs[register] < 0) != opposite), (busy, idle))
            self.signs = [self.signs[BUSY] * (1 - 2 * busy), self.signs[IDLE] * (1 - 2 * idle)]

    @property
    def flip_time(self) -> float:
        parts = composite_rotation(self.composite, math.pi, 0.0, self.device.pulse_shape)
        return sum(rotation_duration(self.device, part.angle) for part in parts)

    def play(self, loop: Loop, support: ArrayLike | None = None, entangles: bool = False) -> None:
        """Plays the loop's displacements, flips and holds.

        If the mode is emptied for the flips, then that centres it on the branches whose m is in
        `support`, or else on m = 0.
        """
        chi, dark = self.device.chi, self.setting.empties_mode_for_flips
        carriers = [0, *accumulate(loop.kicks)]
        centres = carriers[:-1]
        if dark and support is not None:
            before = loop.trace(support)[0] - np.array(loop.kicks)[:, None]
            centres = [enclosing_centre(amplitudes) for amplitudes in before]
        sign = 1 if chi > 0 else -1
        wanted = [(sign if angle >= 0 else -sign, self.signs[IDLE]) for angle in loop.angles]
        if loop.partner_signs:
            # An echo works from either side, so it begins with the idle register as it is.
            sign = sign if entangles else self.signs[IDLE] * loop.partner_signs[0]
            wanted = [
                (side, sign * p) for (side, _), p in zip(wanted, loop.partner_signs, strict=True)
            ]
        wanted = [(self.signs[BUSY] if not angle else side, partner)
                  for angle, (side, partner) in zip(loop.angles, wanted, strict=True)]  # fmt: skip
        previous = [tuple(self.signs), *wanted]
        # What is displaced before and after the flips of each boundary between two legs.
        splits: list[tuple[complex, ...]] = [
            (-centre, kick + centre) if dark and index and old != new else (kick,)
            for index, (kick, centre, old, new) in enumerate(
                zip(loop.kicks, centres, previous, [*wanted, wanted[-1]], strict=True)
            )
        ]
        splits = [split if max(map(abs, split)) > 1e-9 else () for split in splits]
        for index, (angle, signs) in enumerate(zip(loop.angles, wanted, strict=True)):
            busy, idle = (new != old for new, old in zip(signs, self.signs, strict=True))
            split, first = splits[index], index == 0
            if split and not first:
                self.kick(split[0])
            if len(split) == 2 and idle and not busy and not loop.kicks[index]:
                self._flip_idle_echoed()
            else:
                self.flip(busy, idle)
            for amplitude in split[not first :]:
                self.kick(amplitude)
            self.hold(angle, bool(splits[index + 1]), entangles)
        for amplitude in splits[-1]:
            self.kick(amplitude)

    def _flip_idle_echoed(self) -> None:
        """Flips the idle register between two displacements, and echoes both couplings."""
        slack = (self.flip_time - self.device.displacement_time) / 2
        for which, before, after in ((BUSY, slack, -slack), (IDLE, 0, -slack), (BUSY, 0, slack)):
            self.wait(before)
            self.flip(which == BUSY, which == IDLE)
            self.wait(after)

    def await_readout(self, qubits: int, flips_idle: bool = False) -> None:
        """Waits for the readout time, echoed so that the pointer ends where it was left.

        Through a port the reading itself takes that time, and no pulse can be played in it.
        """
        if self.device.readout_port:
            return
        if not self.setting.echoes_readout(qubits):
            self.wait(self.device.readout_time)
            return
        ahead = abs(self._angle_ahead / self._off[0]) if self._angle_ahead else 0.0
        before = max(0.0, (self.device.readout_time - self.flip_time - ahead) / 2)
        before, after = next_tick(self.device, before), next_tick(self.device, before + ahead)
        self.wait(before)
        self.flip(True, flips_idle)
        self.wait(after)

    def open_port(self, photons: float) -> None:
        """Accounts for a reading through the port, which begins with so many photons.

        The frame then says how large the pointer reads, and at which phase.
        """
        reading = Homodyne(duration=self.device.readout_time, port=self.device.readout_port)
        frame = self.frame * complex(port_gain(reading, self._detuning, self._loss))
        self._carrier = 0
        self._elapse(reading.duration, self._off, self._off)
        self.frame, decay = frame, (reading.port + self._loss) * reading.duration
        shift = self._off[0] * photons * reading.duration * float(mean_decay(decay).real)
        for register, sign in enumerate(self.signs):
            self.light_shift[register] += sign * shift

    def hold_through_readout(self, leg: Loop, flips_idle: bool) -> None:
        """Plays one leg under a fixed coupling, which ends with the readout time.

        Nothing displaces the mode meanwhile, so the idle register's flip sees no other photons.
        """
        (amplitude, _), (angle,), device = leg.kicks, leg.angles, self.device
        self.kick(amplitude)
        time = angle / (device.chi + device.chi_prime * abs(amplitude) ** 2)
        half = (time - self.flip_time * flips_idle) / 2
        self.wait(half - device.displacement_time / 2)
        self.flip(False, flips_idle)
        self.wait(half)
        self.light_shift[BUSY] -= angle * abs(amplitude) ** 2

    def reset(self) -> None:
        self.wait(self.device.reset_time)
        self.pulses.append(Reset())

    def _elapse(
        self, time: float, busy: tuple[float, float], idle: tuple[float, float], kick: complex = 0
    ) -> complex:
        """Advances the frame and AC Stark shifts at these (chi, chi_prime). Gives the exponent."""
        photons = 0.0
        if time and (self._carrier or kick):
            segment = Segment(time, kick, envelope=ENVELOPES[self.device.pulse_shape])
            photons = float(mean_photons(np.array(self._carrier), segment, self._loss))
            photons *= abs(self.frame) ** 2
        exponent = complex(self._loss / 2, self._detuning + self._kerr * photons) * time
        self.frame *= cmath.exp(-exponent)
        self.alignment += math.prod(self.signs) * time
        for register, (chi, chi_prime) in enumerate((busy, idle)):
            signed = self.signs[register] * time
            self.imbalance[register] += signed
            self.light_shift[register] += (chi + chi_prime * photons / 2) * photons * signed
        return exponent


def lower(
    loop: Loop,
    setting: Setting,
    qubits: int,
    register: Register = "data",
    flipped: tuple[bool, bool] = (False, False),
    composite: Composite = "none",
    support: ArrayLike | None = None,
    entangles: bool = False,
) -> PulseTrain:
    """Plays the loop, dimmed if the device's imperfections would take it past the cap.

    A twist is made longer to make up for that, and is scaled until it has the ideal strength. Any
    other loop is only made smaller.
    """
    m = None if support is None else tuple(np.ravel(support).tolist())
    train = copy(_lowered(loop, setting, qubits, register, flipped, composite, m, entangles))
    vars(train).update({name: [*attr] for name, attr in vars(train).items() if type(attr) is list})
    return train


# `tune` compiles again and again with one loop changed.
@lru_cache(maxsize=2048)
def _lowered(
    loop: Loop,
    setting: Setting,
    qubits: int,
    register: Register,
    flipped: tuple[bool, bool],
    composite: Composite,
    support: tuple[float, ...] | None,
    entangles: bool,
) -> PulseTrain:
    device, idle = setting.device, setting.idle
    nonlinear = bool(device.kerr or device.chi_prime)
    detuned = bool(device.detuning * device.displacement_time)
    # Only the other register's echo, or its rest, leaves the branches exactly on course.
    disturbed = setting.stray_chi and not (
        not device.displacement_time + device.rotation_time
        and (idle.holds_state or _ancilla_rests(setting, register))
    )
    checked = nonlinear or detuned or disturbed or device.clock or setting.closure_loss is not None
    is_twist = (
        support is None and abs(loop.light_shift) < 1e-9 and not branches_wrap_around(loop, qubits)
    )
    size = gain = 1.0
    if is_twist and setting.shortest_angle:
        size = min(1.0, min(map(abs, loop.angles)) / setting.shortest_angle)
    imperfect = nonlinear or setting.empties_mode_for_flips or bool(device.clock)
    calibrations = _CALIBRATIONS * (is_twist and imperfect)
    while True:
        if is_twist and device.clock:
            leg = min(abs(angle) for angle in loop.angles if angle)
            size = leg / setting.angle_on_clock(leg / size)
        train = setting.kind.train(setting, register, flipped, composite)
        played = loop.stretched(1 / size).scaled(gain) if is_twist else loop.scaled(size)
        train.play(played, support, entangles)
        if not checked:
            break
        # The mean fields of Kerr and of a turning register give the peak only nearly.
        rough = nonlinear or bool(setting.stray_chi * device.rotation_time)
        excess = _peak(train, qubits) / device.max_photons / math.sqrt(HEADROOM) ** rough
        if calibrations:
            calibrations -= 1
            strength = _phase_ratio(train, loop, qubits, entangles)
            gain /= math.sqrt(strength)
            # A longer loop is dimmer, but also spreads further.
            size /= max(1.0, excess / strength / HEADROOM) ** 0.6
        elif excess <= 1:
            break
        else:
            size *= 0.9999 / math.sqrt(excess)
    train.size = 1.0 if is_twist else size
    if branches_wrap_around(loop, qubits + idle.qubits * entangles):
        train.light_shift = train.common_light_shift()
    return train


def branches_wrap_around(loop: Loop, qubits: int) -> bool:
    """Whether the branches spread over more than π, so that m = 0 no longer represents them."""
    return max(map(abs, loop.angles)) * qubits > math.pi


def _ancilla_rests(setting: Setting, register: Register) -> bool:
    return register == "data" and setting.idle.m == -setting.idle.qubits / 2


def _peak(train: PulseTrain, qubits: int) -> float:
    """The largest photon number for any weights of the registers. An ancilla at rest has only 0."""
    idle = projections(train.setting.idle.qubits + 1)
    idle = idle[:1] if _ancilla_rests(train.setting, train.register) else idle
    branches = train.branches(projections(qubits + 1), idle)
    segments = segments_of(train.pulses, train.device)
    return propagate(segments, branches, train.setting.environment).peak() ** 2


def _phase_ratio(train: PulseTrain, loop: Loop, qubits: int, entangles: bool) -> float:
    """The phases that the pulses give over the ideal loop's, by least squares."""
    idle, environment, m = train.setting.idle, train.setting.environment, projections(qubits + 1)
    known = idle.pair if idle.holds_state else idle.m
    others = projections(idle.qubits + 1) if known is None or entangles else np.array([known])
    segments = segments_of(train.pulses, train.device)
    if train.device.chi_prime:
        # Its mean field changes the force, most of all in the middle of a displacement.
        cuts = list(pairwise(np.linspace(0, 1, 5).tolist()))
        parts = ([s.part(*cut) for cut in cuts] if s.displacement else [s] for s in segments)
        segments = [segment for pieces in parts for segment in pieces]
    branches = train.branches(m, others)
    trajectory = propagate(segments, branches, environment)
    phases = trajectory.phases()
    for segment, start, signs in zip(
        segments, trajectory.amplitudes, trajectory.signs, strict=False
    ):
        if segment.duration:
            # A mean field counts the energy (K/2) n² twice.
            kerr = branches.frequencies(segment, equation_of(environment), signs)[1]
            phases += kerr / 2 * mean_photons(start, segment, 0.0) ** 2 * segment.duration
    ideal = loop.trace(m[:, None], others if loop.partner_signs else 0 * others)[1]
    ideal -= ideal.mean(axis=None if entangles else 0)
    norm = float(np.sum(ideal**2))
    return float(np.clip(phases @ ideal.ravel() / norm, 0.5, 2)) if norm > 1e-12 else 1.0
