"""A pointer as pulses on the device, up to the homodyne that reads it."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.gates.loop import Loop
from gpg.gates.lowering import BUSY, IDLE, PulseTrain, lower
from gpg.gates.pointers import Pointer, Windows, photons_at_flips, spans_readout
from gpg.gates.rotations import Composite
from gpg.gates.sequencer import Sequencer
from gpg.gates.setting import Setting
from gpg.gates.timing import zz_twist
from gpg.gates.waiting import protected_wait
from gpg.model.branches import outer, propagate
from gpg.model.program import Step
from gpg.model.pulses import Wait
from gpg.model.segments import segments_of


class Measurement(NamedTuple):
    """The pulses up to a reading, the reading, and the wait for its `feedback`.

    The reading is a count, or a homodyne that takes the `duration` if it has a `port`. The register
    is left with the phases of the ideal `loop`, once exp(-i rz Jz) has been applied, and with the
    `twist` that ZZ has added by the end of the feedback. `train` has the pulses' bookkeeping.
    """

    step: Step
    phase: float
    thresholds: tuple[float, ...]
    loop: Loop
    rz: float = 0.0
    train: PulseTrain | None = None
    is_count: bool = False
    duration: float = 0.0
    port: float = 0.0
    feedback: Step | None = None
    twist: float = 0.0

    @property
    def time(self) -> float:
        """From the first pulse to the end of the feedback."""
        pulses = *self.step.pulses, *(self.feedback.pulses if self.feedback else ())
        return self.duration + sum(pulse.duration for pulse in pulses)


class Reading(NamedTuple):
    """What is read: the window that the data register's m is in, by this pointer.

    After a `destructive` reading, the register's phases no longer matter.
    """

    stage: str
    pointer: Pointer
    windows: Windows
    destructive: bool = False

    def loop(self, setting: Setting) -> Loop:
        """The pointer's loop, mirrored for a negative chi so that it needs no more flips."""
        return self.pointer.loop.mirrored() if setting.device.chi < 0 else self.pointer.loop


def measurement(reading: Reading, sequencer: Sequencer) -> Measurement:
    """The pointer's pulses, after those that undo its light shift and the registers' precession."""
    setting, keeps_state = sequencer.setting, not reading.destructive
    loop, chi = reading.loop(setting), setting.device.chi
    upright = loop.angles[0] * chi > 0
    if spans_readout(loop, setting) and upright and not (keeps_state and sequencer.echo):
        played, train = loop, PulseTrain(setting, flipped=(False, sequencer.echoes_idle))
        train.composite = setting.idle_flip_at(abs(loop.kicks[0]) ** 2)[1]
        train.hold_through_readout(loop, sequencer.echoes_idle)
    else:
        if (loop.angles[-1] * chi < 0) != setting.echoes_readout(sequencer.qubits):
            # No flip is then left for after the pointer is made.
            loop = loop.mirrored()
        played = with_echoes(loop, reading, sequencer, keeps_state and sequencer.echo)
        flip = setting.flip(sequencer.qubits, photons_at_flips(loop, setting, reading.windows))
        train = pointer_train(played, reading, sequencer, played.angles[0] * chi < 0, flip)
        train.await_readout(sequencer.qubits, sequencer.echoes_idle)
    if keeps_state and (setting.shortest_angle or setting.device.clock):
        train.light_shift[BUSY] = _light_shift(train, played.scaled(train.size), reading.windows)
    read_through_port(train, loop, reading.windows)
    sequencer.rz(-train.z_angle(BUSY) * keeps_state)
    return assembled(reading, sequencer, loop, train)


def read_through_port(train: PulseTrain, loop: Loop, windows: Windows) -> None:
    """Lets the pointer escape through the port, if the device has one."""
    if train.device.readout_port:
        amplitudes = loop.trace(np.concatenate(windows))[0][-1] * train.size * train.frame
        train.open_port(float(np.mean(np.abs(amplitudes) ** 2)))


def with_feedback(measured: Measurement, setting: Setting, qubits: int) -> Measurement:
    """Adds the port, and the wait until the next pulses may depend on the reading.

    That wait also echoes what the reading has left unechoed, where the error outweighs the time.
    """
    device, idle, train = setting.device, setting.idle, measured.train
    imbalance = alignment = None
    if train and device.readout_port and setting.echoes_frequency(qubits):
        imbalance = train.imbalance[IDLE if idle.holds_state else BUSY]
    if train and idle.holds_state:
        harm = (device.zz_between * train.alignment * qubits * idle.qubits / 8) ** 2
        delay = max(0.0, abs(train.alignment) - device.feedback_time) + 2 * device.rotation_time
        if harm > delay * abs(device.chi) * setting.spin_decay(idle.qubits):
            alignment = train.alignment
    feedback = None
    if device.feedback_time or imbalance or alignment:
        feedback = protected_wait(
            setting, qubits, measured.step.stage, device.feedback_time, imbalance, alignment
        )
    port = 0.0 if measured.is_count else device.readout_port
    duration = device.readout_time if port else 0.0
    pulses = *measured.step.pulses, Wait(duration), *(feedback.pulses if feedback else ())
    twist = zz_twist(device, pulses, "data")
    return measured._replace(duration=duration, port=port, feedback=feedback, twist=twist)


def with_echoes(loop: Loop, reading: Reading, sequencer: Sequencer, balanced: bool) -> Loop:
    """The loop with an idle register's flips, and with a reversed leg first if that is needed.

    That leg makes the angles sum to zero. A `balanced` loop always has it. Otherwise it is there
    where thermal photons would turn the register by their sum, and the windows would notice.
    """
    leftover, setting = sum(loop.angles), sequencer.setting
    turns = (np.exp(1j * leftover * (np.array(window) - window[0])) for window in reading.windows)
    harmless = reading.destructive or all(np.allclose(turn, 1, atol=0.3) for turn in turns)
    warm = not harmless and setting.needs_reversed_leg(leftover, sequencer.qubits)
    if leftover and (balanced or warm):
        loop = Loop((0, *loop.kicks), (-leftover, *loop.angles))
    return sequencer.with_idle_echo(loop)


def pointer_train(
    loop: Loop, reading: Reading, sequencer: Sequencer, flipped: bool, flip: Composite
) -> PulseTrain:
    """The loop's pulses. An idle register starts so that it is upright after the readout time."""
    setting, qubits, signs = sequencer.setting, sequencer.qubits, loop.partner_signs
    flips_in_loop = bool(signs) and signs[0] != signs[-1]
    flips_in_readout = setting.echoes_readout(qubits) and sequencer.echoes_idle
    start = flipped, flips_in_loop != flips_in_readout
    return lower(loop, setting, qubits, "data", start, flip, np.concatenate(reading.windows))


def assembled(reading: Reading, sequencer: Sequencer, loop: Loop, train: PulseTrain) -> Measurement:
    """The sequencer's rotations, then the train, and the homodyne that follows the train's frame.

    The z rotations commute with the pointer, so they can come while the mode is still empty.
    """
    sequencer.rz(0.0, -train.z_angle(IDLE))
    flipped = train.first_signs[BUSY] < 0, train.first_signs[IDLE] < 0
    sequencer.finish(flipped, keeps_phase=not reading.destructive)
    efficiency = sequencer.setting.environment.noise.homodyne_efficiency
    gain = train.size * abs(train.frame) * math.sqrt(efficiency)
    return Measurement(
        Step(reading.stage, (*sequencer.pulses, *train.pulses)),
        cmath.phase(train.frame),
        tuple(gain * threshold for threshold in reading.pointer.thresholds),
        loop.scaled(train.size),
        train=train,
    )


def _light_shift(train: PulseTrain, ideal: Loop, windows: Windows) -> float:
    """The z angle that best describes the phases within each window, beyond the ideal loop's.

    A coupling during displacements, or a leg that is rounded to the clock, adds some that the
    carrier alone does not show.
    """
    setting, m = train.setting, np.concatenate(windows)
    branches = train.branches(m, setting.idle.m or 0.0)
    trajectory = propagate(segments_of(train.pulses, setting.device), branches, setting.environment)
    amplitudes, phases = ideal.trace(m)
    wanted = np.subtract.outer(phases, phases) + outer(amplitudes[-1]).imag
    extra = np.angle(np.exp(1j * (trajectory.log_coherences().imag - wanted)))
    owners = np.repeat(np.arange(len(windows)), list(map(len, windows)))
    gaps = np.subtract.outer(m, m) * np.equal.outer(owners, owners)
    return -float(np.sum(gaps * extra) / max(np.sum(gaps**2), 1))
