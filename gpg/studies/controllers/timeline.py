"""A tree of pulses as events on the controller's clock, which every format is written from.

Times are ticks since the start of the shot. Pulses that differ by a gain and a phase share a shape.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Real
from gpg.config.controller import ControllerSection
from gpg.config.waveform_table import LANES
from gpg.errors import InputError
from gpg.model.device import Device
from gpg.model.program import Labels, Node, Output
from gpg.model.pulses import Count, Delete, Displace, Drive, Homodyne, Insert, Pulse, Reset, Rotate
from gpg.protocol.compiled import Case
from gpg.studies.waveforms import is_instant_drive, marked_window, sample, switched_on

# Shapes of unit peak are one if they differ by less than this, a third of a 16-bit DAC's step.
_SAME_SHAPE = 1e-5


class Play(NamedTuple):
    """One of a line's shapes, times a `gain` in full scales and exp(i·phase)."""

    time: int
    line: str
    shape: int
    gain: float
    phase: float


class Edge(NamedTuple):
    """A coupler or a marker goes on or off. The `switch` is named as its waveform column is."""

    time: int
    switch: str
    on: bool


class Reading(NamedTuple):
    """The path's reading of this `number`, which is a homodyne unless a register is `counted`.

    Its weight falls by the factor exp(-decay) in each tick.
    """

    time: int
    length: int
    number: int
    counted: Output | None
    phase: float = 0.0
    decay: float = 0.0

    @property
    def end(self) -> int:
        return self.time + self.length

    def weights(self, samples_a_tick: int = 1) -> Real:
        ticks = np.arange(self.length * samples_a_tick, dtype=float) / samples_a_tick
        return np.exp(-self.decay * ticks)


class QubitError(NamedTuple):
    """The moment at which a qubit is inserted or deleted. Nothing is played for it."""

    time: int
    op: str


Event: TypeAlias = Play | Edge | Reading | QubitError


@dataclass(frozen=True)
class Block:
    """The events that start before `end`, where the shot stops or one of the `branches` takes over.

    Rising `thresholds` on the integrated signal of the `deciding` reading choose the branch. That
    reading ended a feedback time earlier, and the events since then are common to all branches.
    """

    events: tuple[Event, ...]
    end: int
    output: Output = "data"
    labels: Labels = ()
    deciding: Reading | None = None
    thresholds: tuple[float, ...] = ()
    branches: tuple["Block", ...] = ()

    def all_events(self) -> Iterator[Event]:
        yield from self.events
        for branch in self.branches:
            yield from branch.all_events()


class Timeline:
    """`cases` has a block for each tree, and `shapes` each line's samples, with a peak of 1.

    `full_scale` is each line's drive at the gain 1, in rad/s. `carriers` has the frequency in Hz of
    the mode and of each qubit, or None where the config does not say.
    """

    def __init__(
        self,
        cases: Sequence[Case],
        device: Device,
        qubits: Mapping[str, int],
        controller: ControllerSection,
    ) -> None:
        self.device, self.controller = device, controller
        self.shapes: dict[str, list[Complex]] = {line: [] for line in LANES}
        self._plays: dict[Pulse, list[tuple[str, int, complex]]] = {}
        drives = [
            play for case in cases for pulse in _pulses(case.root) for play in self._drives(pulse)
        ]
        self.full_scale = {
            line: self._full_scale(line, [abs(peak) for one, _, peak in drives if one == line])
            for line in LANES
        }
        self.carriers = {line: self._carriers(line, qubits.get(line, 1)) for line in LANES}
        self.cases = {case.name: self._block(case.root, ()) for case in cases}

    def ticks(self, duration: float, what: str) -> int:
        ticks = duration / self.device.clock
        if abs(ticks - round(ticks)) > 1e-6:
            raise InputError(
                f"device.clock: {what} lasts {ticks:.6g} ticks, and not a whole number"
            )
        return round(ticks)

    def _full_scale(self, line: str, peaks: list[float]) -> float:
        peak, chosen = max(peaks, default=0.0), getattr(self.controller.full_scale, line)
        if chosen is None:
            return max(peak, self.device.max_drive if line == "mode" else 0.0)
        if peak > chosen * (1 + 1e-9):
            raise InputError(
                f"controller.full_scale.{line}: is {chosen / math.tau / 1e6:.6g} MHz, "
                f"but the pulses reach {peak / math.tau / 1e6:.6g} MHz"
            )
        return float(chosen)

    def _carriers(self, line: str, count: int) -> list[float | None]:
        if not (given := getattr(self.controller.carriers, line)):
            return [None] * count
        if len(listed := np.atleast_1d(given)) != count:
            raise InputError(
                f"controller.carriers.{line}: lists {len(listed)} frequencies, but the register "
                f"has {count} qubits" + ", the inserted ones included" * (line == "data")
            )
        return [round(float(frequency) / math.tau, 3) for frequency in listed]

    def _drives(self, pulse: Pulse) -> list[tuple[str, int, complex]]:
        """The line, the shape and the peak I + iQ of each of the pulse's drives."""
        self.ticks(pulse.duration, f"a {type(pulse).__name__.lower()} pulse")
        if is_instant_drive(pulse):
            noun = "rotation" if isinstance(pulse, Rotate) else "displacement"
            raise InputError(f"device.clock: a {noun} takes no time, and so has no waveform")
        if not isinstance(pulse, Displace | Rotate | Drive):
            return []
        if pulse not in self._plays:
            columns = sample([pulse], 1 / self.device.clock, self.device)
            lines = {line: columns[f"{line}_i"] + 1j * columns[f"{line}_q"] for line in LANES}
            self._plays[pulse] = [
                (line, *self._shape_of(samples, self.shapes[line]))
                for line, samples in lines.items()
                if samples.any()
            ]
        return self._plays[pulse]

    @staticmethod
    def _shape_of(samples: Complex, shapes: list[Complex]) -> tuple[int, complex]:
        """The index of the samples' shape, which is added if it is new, and the factor on it."""
        for index, shape in enumerate(shapes):
            if len(shape) == len(samples):
                factor = complex(np.vdot(shape, samples) / np.vdot(shape, shape))
                if np.abs(samples - factor * shape).max() <= _SAME_SHAPE * abs(factor):
                    return index, factor
        peak = complex(samples[np.abs(samples).argmax()])
        shapes.append(np.round(samples / peak, 7) + 0j)
        return len(shapes) - 1, peak

    def _events(self, pulses: Sequence[Pulse]) -> list[Event]:
        """Those of one path, in the order of their times."""
        events: list[Event] = []
        readings: list[Reading] = []
        # By switch and time: how many of the switch's windows open there, less those that close.
        changes: dict[str, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        end = 0
        for pulse in pulses:
            start, end = end, end + round(pulse.duration / self.device.clock)
            for line, shape, peak in self._drives(pulse):
                gain = min(1.0, abs(peak) / self.full_scale[line])
                events.append(Play(start, line, shape, gain, cmath.phase(peak)))
            switches = switched_on(pulse) if self.device.coupling == "switched" else []
            if isinstance(pulse, Insert | Delete):
                events.append(QubitError(start, type(pulse).__name__.lower()))
            elif isinstance(pulse, Homodyne | Count | Reset):
                marker, window = marked_window(pulse, self.device)
                switches, start = [marker], max(0, end - self.ticks(window, f"the {marker} window"))
                if not isinstance(pulse, Reset):
                    readings.append(self._reading(pulse, start, end, readings))
            for switch in switches:
                changes[switch][start] += 1
                changes[switch][end] -= 1
        edges = [edge for switch, steps in changes.items() for edge in _edges(switch, steps)]
        return sorted([*events, *readings, *sorted(edges)], key=lambda event: event.time)

    def _reading(
        self, pulse: Homodyne | Count, start: int, end: int, earlier: list[Reading]
    ) -> Reading:
        if start == end:
            raise InputError("device.readout_time: is 0, and a controller's reading takes time")
        if earlier and start < earlier[-1].end:
            raise InputError("device.readout_time: is longer than the time between two readings")
        if isinstance(pulse, Count):
            return Reading(start, end - start, len(earlier), pulse.register)
        decay = pulse.port * self.device.clock / 2
        return Reading(start, end - start, len(earlier), None, pulse.phase, decay)

    def _block(self, node: Node, before: tuple[Pulse, ...]) -> Block:
        """The node's block, which still has the events of all the pulses `before` it."""
        pulses = (*before, *(pulse for step in node.steps for pulse in step.pulses))
        if (readout := node.readout) is None:
            end = round(sum(pulse.duration for pulse in pulses) / self.device.clock)
            return Block(tuple(self._events(pulses)), end, node.output)
        pulses = (*pulses, *readout.pointer.pulses, readout.window())
        *_, deciding = (event for event in self._events(pulses) if isinstance(event, Reading))
        end = deciding.end + self.ticks(self.device.feedback_time, "the feedback time")
        common, branches = set(), []
        for outcome in readout.outcomes:
            block = self._block(outcome.node, pulses)
            common.add(tuple(event for event in block.events if event.time < end))
            rest = tuple(event for event in block.events if event.time >= end)
            branches.append(
                replace(block, events=rest, end=max(end, block.end), labels=outcome.labels)
            )
        if len(common) > 1:
            raise InputError(
                "device.feedback_time: the pulses depend on a reading sooner than this after it"
            )
        thresholds = tuple(self.signal(deciding, value) for value in readout.thresholds)
        return Block(
            common.pop(), end, deciding=deciding, thresholds=thresholds, branches=tuple(branches)
        )

    def signal(self, reading: Reading, value: float) -> float:
        """The integrated signal that stands for a count, or for a homodyne's x."""
        if reading.counted:
            return float(self.controller.count_offset + self.controller.count_scale * value)
        return float(self.controller.homodyne_scale * value)


def _pulses(node: Node) -> Iterator[Pulse]:
    for step in (*node.steps, *([node.readout.pointer] if node.readout else [])):
        yield from step.pulses
    for outcome in node.readout.outcomes if node.readout else ():
        yield from _pulses(outcome.node)


def _edges(switch: str, changes: Mapping[int, int]) -> Iterator[Edge]:
    """Windows that touch or overlap are one."""
    times, was_on = sorted(changes), False
    for time, windows in zip(times, accumulate(changes[time] for time in times), strict=True):
        if bool(windows) != was_on:
            was_on = bool(windows)
            yield Edge(time, switch, was_on)
