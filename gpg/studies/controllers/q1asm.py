"""One Qblox sequencer's program in Q1ASM, for version 2 of the instruction set.

The sequencer has two parts. Its processor runs ahead and queues the real-time instructions, each
of which lasts until the next one starts. At a branch the processor waits for the reading, while
the queue plays the pulses that all branches share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.errors import InputError
from gpg.studies.controllers.timeline import Block, Edge, Event, Play, Reading, Timeline

# The switch on each of a sequencer's marker outputs, from the first up.
MARKERS = {
    "mode": (),
    "data": ("data_coupler",),
    "ancilla": ("ancilla_coupler",),
    "readout": ("readout", "data_count", "ancilla_count", "reset"),
}
# The readout broadcasts each integrated I and Q under this id, in steps of 1/SIGNAL_STEPS.
FEEDBACK_ID, SIGNAL_STEPS = 16, 2**12
_FULL_GAIN, _FULL_TURN = 2**15 - 1, 10**9
_MEMORY, _MOST_WAVEFORMS, _MOST_WEIGHTS, _QUEUE_LENGTH = 16384, 1024, 32, 32
_MOST_INSTRUCTIONS, _MOST_READOUT_INSTRUCTIONS = 16384, 12288
# In ns: a real-time instruction's range, the wait before the shot, and a reading's broadcast.
_SHORTEST, _LONGEST, _HEAD_START, _LATENCY = 4, 65532, 200, 500
# In ns on the processor: one instruction, a comparison, and what a jump adds if it is taken.
_CYCLE, _COMPARISON, _JUMP = 4, 12, 12
# The processor sets a gain, a phase and the markers before it queues a branch's first pulse.
_FIRST_PULSE = 4 * _CYCLE


class _Slot(NamedTuple):
    """A real-time instruction without its duration, and the settings that take effect with it."""

    time: int
    settings: list[str]
    instruction: str


@dataclass
class _Processor:
    """Where the processor stands on one path: its time, its queue and the markers that are on."""

    time: int = -_HEAD_START
    queued: list[int] = field(default_factory=list)
    markers: int = 0

    def after(self, delay: int) -> "_Processor":
        return _Processor(self.time + delay, self.queued[-_QUEUE_LENGTH:], self.markers)


def _lower_half(branches: int) -> int:
    """How many of the branches are reached by the jump, which is the slower way."""
    return branches // 2


def _search_time(branches: int) -> int:
    """The longest that the processor takes to find one of so many branches."""
    if branches == 1:
        return 0
    lower = _lower_half(branches)
    return _COMPARISON + _CYCLE + max(_JUMP + _search_time(lower), _search_time(branches - lower))


class Sequencer:
    """The sequence of one of the lines in MARKERS. Its times are in ns."""

    def __init__(self, name: str, timeline: Timeline, tick: int) -> None:
        self._name, self._timeline, self._tick = name, timeline, tick
        self._lines: list[str] = []
        self._waveforms: dict[tuple[float, ...], int] = {}
        self._weights: dict[tuple[float, ...], int] = {}
        self._readings = self._labels = 0
        self._write_cases(list(timeline.cases.values()))

    def sequence(self) -> dict[str, Any]:
        """What a sequencer's `sequence` parameter takes."""
        most = _MOST_READOUT_INSTRUCTIONS if self._name == "readout" else _MOST_INSTRUCTIONS
        self._check_size("instructions", len(self._lines), most)
        bins = {"readings": {"num_bins": self._readings, "index": 0}} if self._readings else {}
        return {
            "program": "\n".join(self._lines),
            "waveforms": self._table("waveform", self._waveforms, _MOST_WAVEFORMS),
            "weights": self._table("weight", self._weights, _MOST_WEIGHTS),
            "acquisitions": bins,
        }

    def _table(self, noun: str, stored: dict[tuple[float, ...], int], most: int) -> dict[str, Any]:
        self._check_size(f"{noun}s", len(stored), most)
        self._check_size(f"samples of {noun}s", sum(map(len, stored)), _MEMORY)
        return {f"{noun}_{i}": {"data": list(data), "index": i} for data, i in stored.items()}

    def _check_size(self, what: str, needed: int, most: int) -> None:
        if needed > most:
            raise InputError(
                f"format qblox: the {self._name} sequence needs {needed:,} {what}, "
                f"but a sequencer holds {most:,}"
            )

    def _write(self, *instructions: str) -> None:
        self._lines += (f"    {instruction}" for instruction in instructions)

    def _new_label(self) -> str:
        self._labels += 1
        return f"branch_{self._labels}"

    def _write_cases(self, roots: Sequence[Block]) -> None:
        """The host chooses among several trees through the register R0."""
        if self._name == "readout" and any(root.branches for root in roots):
            self._write(f"fb_acq_iq_id {FEEDBACK_ID}, {_SHORTEST}")
        labels = [self._new_label() for _ in roots[1:]]
        for number, label in enumerate(labels, start=1):
            self._write(f"cmp R0, {number}", f"jz @{label}")
        for label, root in zip(["", *labels], roots, strict=True):
            self._lines += [f"{label}:"] * bool(label)
            self._write(f"wait_sync {_HEAD_START}", "reset_ph")
            self._write_block(root, 0, _Processor(time=-_HEAD_START // 2), "upd_param")

    def _is_mine(self, event: Event) -> bool:
        if isinstance(event, Play):
            return event.line == self._name
        if isinstance(event, Edge):
            return event.switch in MARKERS[self._name]
        return isinstance(event, Reading) and self._name == "readout"

    def _times(self, block: Block) -> list[int]:
        return [event.time * self._tick for event in block.events if self._is_mine(event)]

    def _stored(self, samples: Real, table: dict[tuple[float, ...], int]) -> int:
        return table.setdefault(tuple((samples.round(7) + 0.0).tolist()), len(table))

    def _slot(self, time: int, events: list[Event], processor: _Processor) -> _Slot:
        settings, instruction = [], "upd_param"
        for event in events:
            if isinstance(event, Edge):
                processor.markers ^= 1 << MARKERS[self._name].index(event.switch)
            elif isinstance(event, Play):
                shape = self._timeline.shapes[self._name][event.shape].repeat(self._tick)
                # A real shape needs no second waveform, since its second gain can be 0.
                parts = shape.real, shape.imag if shape.imag.any() else shape.real
                first, second = (self._stored(part, self._waveforms) for part in parts)
                gain = min(_FULL_GAIN, round(event.gain * 2**15))
                settings.append(f"set_awg_gain {gain}, {gain * bool(shape.imag.any())}")
                instruction = f"play {first}, {second},"
            elif isinstance(event, Reading):
                weight = self._stored(event.weights(self._tick), self._weights)
                self._readings = max(self._readings, event.number + 1)
                instruction = f"acquire_weighted 0, {event.number}, {weight}, {weight},"
            if isinstance(event, Play | Reading):
                settings.append(f"set_ph {round(event.phase / math.tau * _FULL_TURN) % _FULL_TURN}")
        if any(isinstance(event, Edge) for event in events):
            settings.append(f"set_mrk {processor.markers}")
        return _Slot(time, settings, instruction)

    def _write_block(self, block: Block, start: int, processor: _Processor, idle: str) -> None:
        """`idle` is the instruction that fills the time from `start` to the first event."""
        by_time = groupby(filter(self._is_mine, block.events), lambda event: event.time)
        slots = [self._slot(time * self._tick, list(same), processor) for time, same in by_time]
        if not slots or slots[0].time > start:
            slots.insert(0, _Slot(start, [], idle))
        if block.branches:
            end = self._branching_time(block, [slot.time for slot in slots])
        else:
            end = max(block.end * self._tick, slots[-1].time + _SHORTEST)
        for slot, stop in zip(slots, [*(slot.time for slot in slots[1:]), end], strict=True):
            self._write_slot(slot, stop, processor)
        if block.deciding is None:
            self._write("stop")
            return
        self._write(f"fb_pop_data {FEEDBACK_ID}, R1", f"fb_pop_data {FEEDBACK_ID}, R2")
        processor.time = max(processor.time + _CYCLE, block.deciding.end * self._tick + _LATENCY)
        self._write_branches(block.thresholds, block.branches, end, processor.after(_CYCLE))

    def _write_slot(self, slot: _Slot, stop: int, processor: _Processor) -> None:
        if stop - slot.time < _SHORTEST:
            raise InputError(
                f"format qblox: the {self._name} sequence has two edges at {slot.time} and {stop} "
                f"ns, but an instruction takes {_SHORTEST} ns; raise device.shortest_pulse, or "
                f"set device.clock to {_SHORTEST} ns"
            )
        self._write(*slot.settings)
        processor.time += _CYCLE * len(slot.settings)
        pieces = math.ceil((stop - slot.time) / _LONGEST)
        times = np.linspace(slot.time, stop, pieces + 1).astype(int).tolist()
        for index, time in enumerate(times[:-1]):
            self._write(f"{'wait' if index else slot.instruction} {times[index + 1] - time}")
            processor.time += _CYCLE
            if processor.time > time:
                raise InputError(
                    f"format qblox: the {self._name} sequencer falls behind at {time} ns, because "
                    f"it takes up to {_FIRST_PULSE} ns to prepare a pulse; raise "
                    "device.shortest_pulse, or device.feedback_time if a reading came just before"
                )
            if len(processor.queued) >= _QUEUE_LENGTH:
                processor.time = max(processor.time, processor.queued[-_QUEUE_LENGTH])
            processor.queued.append(time)

    def _branching_time(self, block: Block, times: list[int]) -> int:
        """The latest time at which an instruction can end and each branch's first one can start."""
        assert block.deciding is not None
        reading_end = block.deciding.end * self._tick
        needed = _LATENCY + _CYCLE + _search_time(len(block.branches)) + _FIRST_PULSE
        if (given := block.end * self._tick - reading_end) < needed:
            raise InputError(
                f"device.feedback_time: is {given} ns, but a Qblox sequencer needs {needed} ns to "
                f"choose among {len(block.branches)} outcomes"
            )
        # A branch in which this line is idle still needs time for one instruction.
        idle = (one.end * self._tick - _SHORTEST * bool(one.branches) for one in block.branches)
        firsts = [
            min(self._times(one), default=end)
            for one, end in zip(block.branches, idle, strict=True)
        ]
        clear = (
            time
            for time in range(min(firsts), times[-1] + _SHORTEST - 1, -1)
            if not any(0 < first - time < _SHORTEST for first in firsts)
        )
        return next(clear, min(firsts))

    def _write_branches(
        self,
        thresholds: Sequence[float],
        branches: Sequence[Block],
        start: int,
        processor: _Processor,
    ) -> None:
        """A binary search of the thresholds for the reading in R1."""
        if len(branches) == 1:
            self._write_block(branches[0], start, processor, "wait")
            return
        lower, label = _lower_half(len(branches)), self._new_label()
        threshold = round(thresholds[lower - 1] * SIGNAL_STEPS)
        if abs(threshold) >= 2**31:
            raise InputError(
                f"controller: its scales put a threshold at {thresholds[lower - 1]:.6g}, but a "
                f"sequencer's integrated signal ends at {2**31 // SIGNAL_STEPS:,}"
            )
        self._write(f"cmp R1, {threshold}", f"jl @{label}")
        compared = _COMPARISON + _CYCLE
        self._write_branches(thresholds[lower:], branches[lower:], start, processor.after(compared))
        self._lines.append(f"{label}:")
        jumped = processor.after(compared + _JUMP)
        self._write_branches(thresholds[: lower - 1], branches[:lower], start, jumped)
