"""A timeline as an OpenQASM 3 program with OpenPulse, in which every qubit has its own frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import oqpy

from gpg.studies.controllers.timeline import Block, Edge, Play, Reading, Timeline
from gpg.studies.export_folder import QASM
from gpg.version import __version__

FORMAT_VERSION = 1
_HEADER = """\
// Written by gpgsim {version}, format_version {format_version}. One sample lasts {tick:g} ns.
// At the amplitude 1, |I + iQ| in rad/s is: {scales}.
// A qubit's drive is H = I Jx + Q Jy. The mode's is H = (I + iQ) a^dagger + h.c., which turns
// the other way, so its frame has a negative frequency.
// integrate() stands for the vendor's weighted capture, and returns the integrated I.
// That is taken to be {homodyne_scale:g} x for a homodyne of the quadrature x,
// and {count_offset:g} + {count_scale:g} n for the summed signal of n qubits in |1>.
"""
_WAVEFORM, _REAL = ("wave", oqpy.waveform), oqpy.float64
_scale = oqpy.declare_waveform_generator("scale", [_WAVEFORM, ("factor", _REAL)])
_phase_shift = oqpy.declare_waveform_generator("phase_shift", [_WAVEFORM, ("turn", oqpy.angle32)])
_constant = oqpy.declare_waveform_generator(
    "constant", [("level", oqpy.complex128), ("length", oqpy.duration)]
)
_integrate = oqpy.declare_extern("integrate", [("line", oqpy.frame), _WAVEFORM], _REAL)


def openqasm_files(timeline: Timeline) -> dict[str, str]:
    """The text of the one file, by its path in the export."""
    header = _HEADER.format(
        version=__version__,
        format_version=FORMAT_VERSION,
        tick=timeline.device.clock * 1e9,
        scales=", ".join(f"{line} {scale:.12g}" for line, scale in timeline.full_scale.items()),
        **vars(timeline.controller),
    )
    return {QASM: f"{header}{_Writer(timeline).text()}\n"}


class _Writer:
    """Each frame keeps its own time, and is delayed up to each of its events.

    `cursors` map a line or a switch to the tick that its frames have reached on the present path.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._program = timeline, oqpy.Program(simplify_constants=False)
        self._waveforms: dict[Any, oqpy.WaveformVar] = {}
        self._signals: dict[int, oqpy.FloatVar] = {}
        self._frames = {line: self._drive_frames(line) for line in timeline.carriers}
        for event in (one for root in timeline.cases.values() for one in root.all_events()):
            if isinstance(event, Edge | Reading):
                name = event.switch if isinstance(event, Edge) else _input(event)
                is_homodyne = isinstance(event, Reading) and not event.counted
                if name not in self._frames:
                    self._frames[name] = [_frame(name, self._mode_frequency if is_homodyne else 0)]

    def _drive_frames(self, line: str) -> list[oqpy.FrameVar]:
        """A carrier that the config does not give is an input of the program."""
        frames = []
        for index, carrier in enumerate(self._timeline.carriers[line]):
            name = line if line == "mode" else f"{line}_{index}"
            frequency: Any = carrier or oqpy.FloatVar("input", name=f"{name}_frequency")
            if line == "mode":
                frequency = self._mode_frequency = -frequency
            frames.append(_frame(name, frequency))
        return frames

    def text(self) -> str:
        roots = list(self._timeline.cases.values())
        case = oqpy.IntVar("input", name="case_number")
        with oqpy.Cal(self._program):
            cursors = dict.fromkeys(self._frames, 0)
            self._write_branches(case, range(1, len(roots)), roots, cursors, {})
        return str(self._program.to_qasm(encal_declarations=True))

    def _write_branches(
        self,
        value: Any,
        thresholds: Sequence[float],
        blocks: Sequence[Block],
        cursors: dict[str, int],
        on: dict[str, bool],
    ) -> None:
        if not thresholds:
            self._write_block(blocks[0], dict(cursors), dict(on))
            return
        with oqpy.If(self._program, value < thresholds[0]):
            self._write_block(blocks[0], dict(cursors), dict(on))
        with oqpy.Else(self._program):
            self._write_branches(value, thresholds[1:], blocks[1:], cursors, on)

    def _write_block(self, block: Block, cursors: dict[str, int], on: dict[str, bool]) -> None:
        def reach(name: str, time: int) -> None:
            if time > cursors[name] and self._frames[name]:
                duration = (time - cursors[name]) * self._timeline.device.clock
                if on.get(name):
                    self._program.play(self._frames[name][0], _constant(1.0, duration))
                else:
                    self._program.delay(duration, self._frames[name])
                cursors[name] = time

        for event in block.events:
            if isinstance(event, Edge):
                reach(event.switch, event.time)
                on[event.switch] = event.on
            elif isinstance(event, Play):
                reach(event.line, event.time)
                cursors[event.line] += self._play(event)
            elif isinstance(event, Reading):
                reach(_input(event), event.time)
                self._read(event)
                cursors[_input(event)] = event.end
        for name in self._frames:
            reach(name, block.end)
        if block.deciding is not None:
            signal = self._signals[block.deciding.number]
            self._write_branches(signal, block.thresholds, block.branches, cursors, on)

    def _waveform(self, key: Any, noun: str, samples: Any) -> oqpy.WaveformVar:
        if key not in self._waveforms:
            name = f"{noun}_{len(self._waveforms)}"
            self._waveforms[key] = oqpy.WaveformVar(samples.tolist(), name=name)
        return self._waveforms[key]

    def _play(self, play: Play) -> int:
        """Plays the pulse on each of its line's frames, and gives its length."""
        shape = self._timeline.shapes[play.line][play.shape]
        stored = self._waveform((play.line, play.shape), f"{play.line}_shape", shape)
        pulse = _phase_shift(_scale(stored, round(play.gain, 9)), round(play.phase, 9))
        for frame in self._frames[play.line]:
            self._program.play(frame, pulse)
        return len(shape)

    def _read(self, reading: Reading) -> None:
        weights: Any = _constant(1.0, reading.length * self._timeline.device.clock)
        if reading.decay:
            key = reading.length, reading.decay
            weights = self._waveform(key, "weights", np.round(reading.weights(), 7))
        if reading.number not in self._signals:
            self._signals[reading.number] = oqpy.FloatVar(name=f"signal_{reading.number}")
        weights = _phase_shift(weights, round(reading.phase, 9))
        integral = _integrate(self._frames[_input(reading)][0], weights)
        self._program.set(self._signals[reading.number], integral)


def _input(reading: Reading) -> str:
    return f"{reading.counted or 'mode'}_input"


def _frame(name: str, frequency: Any) -> oqpy.FrameVar:
    return oqpy.FrameVar(oqpy.PortVar(f"{name}_port"), frequency, name=f"{name}_frame")
