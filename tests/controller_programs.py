"""A tree built by hand on a clock, and what each path of an export should play."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from brute_force import read_yaml

import gpg
from gpg.model.program import Node, Outcome, Readout, Step
from gpg.model.pulses import Couple, Displace, Drive, Insert, Reset, Rotate, Wait, pure_qubit
from gpg.protocol.compiled import Case, Compiled, Target

NS = 1e-9
LINES = ("mode", "data", "ancilla")
DEVICE = {
    "chi": "1 MHz",
    "clock": "1 ns",
    "anharmonicity": "-220 MHz",
    "rotation_time": "24 ns",
    "displacement_time": "20 ns",
    "readout_time": "200 ns",
    "feedback_time": "600 ns",
    "reset_time": "100 ns",
}
CONTROLLER = {"homodyne_scale": 3.0, "count_scale": 2.5, "count_offset": -7.0}
TRANSMONS = Path(__file__).parents[1] / "configs/devices/transmons.yaml"
TWO_QUBIT_CODE = {"amplitudes": [[0.70711, 0, 0.70711], [0, 1, 0]]}


def quiet_transmons(device=(), protocol=(), **keys):
    """The preset without noise, drift or resets, and with these keys changed."""
    preset = read_yaml(TRANSMONS)
    return {
        "code": preset["code"],
        "platform": preset["platform"],
        "device": preset["device"] | dict(device),
        "protocol": preset["protocol"] | {"reset_after_gates": False} | dict(protocol),
        "tolerance": 1e-4,
    } | keys


def turn(angle, phase, register="data", length=24):
    return Rotate(angle, phase, length * NS, register=register, shape="cosine")


def loop(gain, length=40):
    x = (np.arange(length) + 0.5) / length
    samples = gain * 2e8 * (np.sin(np.pi * x) + 0.5j * np.sin(2 * np.pi * x))
    return Drive(length * NS, mode=tuple(samples), coupled=True)


def node(*pulses, **rest):
    return Node((Step("stage", pulses),), **rest)


def tree(outcomes=4):
    """A homodyne through a port, and after its higher reading a count with so many outcomes."""
    # The last flip is still playing when the feedback time ends.
    feedback = (
        Wait(290 * NS),
        turn(np.pi, 0.0, "ancilla"),
        Wait(276 * NS),
        turn(np.pi, 1.0, "ancilla"),
    )
    ends = [
        node(
            Wait(600 * NS),
            turn(0.3 + k, -k),
            loop(0.1 * k + 0.2),
            Wait(5 * k * NS),
            output="ancilla",
        )
        for k in range(outcomes)
    ]
    count = Readout(
        Step("count", (Wait(200 * NS),)),
        0.0,
        tuple(k + 0.5 for k in range(outcomes - 1)),
        tuple(Outcome((("w", k),), end) for k, end in enumerate(ends)),
        counted="data",
    )
    low = node(*feedback, turn(-1.0, 2.0, "both"), Wait(70_000 * NS), Reset(), loop(1j))
    high = node(*feedback, Couple(30 * NS, "both"), turn(2.0, 0.5), readout=count)
    pointer = Step("pointer", (Displace(1 - 2j, 20 * NS, shape="cosine"), Couple(50 * NS)))
    sides = Outcome((("j", 0.5),), low), Outcome((("j", 1.5),), high)
    homodyne = Readout(pointer, 0.7, (-0.4,), sides, duration=200 * NS, port=2e7)
    twist = loop(1), turn(np.pi, 0.3), loop(-1)
    return node(turn(1.0, 0.0), *twist, Insert(pure_qubit(1, 1)), turn(1.0, 4.0), readout=homodyne)


def export_trees(monkeypatch, out, format, roots, device=(), controller=()):
    """Exports these trees of five data and two ancilla qubits in place of the compiler's."""
    cases = tuple(Case(f"case{i}", 1 / len(roots), root) for i, root in enumerate(roots))
    basis = np.eye(5, 2, dtype=complex)
    compiled = Compiled(basis, cases, {"output": Target(basis)}, ancilla_qubits=2)
    monkeypatch.setattr("gpg.studies.export.compile_experiment", lambda _: compiled)
    monkeypatch.setattr("gpg.studies.export._poor_in_closed_form", lambda *_: [])
    config = {
        "code": [2, 2],
        "device": DEVICE | dict(device),
        "controller": CONTROLLER | dict(controller),
    }
    return gpg.export(config, out, format=format)


class Played(NamedTuple):
    """One path: its case, each reading's pulse with the window kept, and its segments' names."""

    case: int
    readings: list
    segments: list

    def waveforms(self, folder):
        files = (folder / "waveforms" / f"{name}.npz" for name in self.segments)
        return [dict(np.load(file)) for file in files if file.exists()]

    def column(self, folder, name):
        """A switch's samples along the whole path, or a line's I + iQ."""
        if name in LINES:
            return self.column(folder, f"{name}_i") + 1j * self.column(folder, f"{name}_q")
        return np.concatenate([one.get(name, 0 * one["time"]) for one in self.waveforms(folder)])

    def signals(self, side, scales=CONTROLLER):
        """Integrated signals just inside the low (0) or the high (1) end of each window."""
        signals = []
        for reading in self.readings:
            edge, other = reading["keep"][side], reading["keep"][1 - side]
            inward = 1 - 2 * side
            if reading["op"] == "count":
                value = (9 if edge is None else edge) - 0.49 * inward
                signals.append(scales["count_offset"] + scales["count_scale"] * value)
            else:
                value = (other or 0) - 20 * inward if edge is None else edge + 1e-3 * inward
                signals.append(scales["homodyne_scale"] * value)
        return signals


def played_paths(folder):
    """Every path of the export's program.yaml, in the order of its files."""
    program = read_yaml(folder / "program.yaml")

    def walk(branch, before):
        played = before._replace(segments=before.segments + branch["play"])
        if "branches" not in branch:
            yield played
        for outcome in branch.get("branches", ()):
            reading = program["segments"][branch["play"][-1]][-1] | {"keep": outcome["keep"]}
            yield from walk(outcome, played._replace(readings=[*played.readings, reading]))

    cases = enumerate(program["cases"])
    return [path for number, case in cases for path in walk(case, Played(number, [], []))]
