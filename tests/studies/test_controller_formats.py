"""The OpenQASM program against the waveforms, and what a controller's formats refuse."""

import cmath
import json
import operator
from collections import defaultdict

import numpy as np
import openpulse
import pytest
from brute_force import read_yaml
from command_line import gpgsim
from controller_programs import LINES, NS, export_trees, loop, node, played_paths, tree, turn
from openpulse import ast

import gpg
from gpg.model.pulses import Couple, Wait

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPERATORS = {"+": operator.add, "-": operator.sub, "<": operator.lt}


class Interpreter:
    """Plays an OpenPulse program on 1 ns samples. `played` has each frame's, by its name."""

    def __init__(self, program, signals, **inputs):
        self.values, self.signals = dict(inputs), iter(signals)
        self.played, self.frequencies = defaultdict(list), {}
        self.run(program.statements)

    def run(self, statements):
        for one in statements:
            match one:
                case ast.CalibrationStatement():
                    self.run(one.body)
                case ast.IODeclaration():
                    self.values.setdefault(one.identifier.name, 1e9)
                case ast.ClassicalDeclaration(type=ast.FrameType()):
                    name = self.values[one.identifier.name] = one.identifier.name
                    self.frequencies[name] = self.value(one.init_expression.arguments[1])
                case ast.ClassicalDeclaration():
                    start = one.init_expression
                    self.values[one.identifier.name] = start and self.value(start)
                case ast.ClassicalAssignment():
                    self.values[one.lvalue.name] = self.value(one.rvalue)
                case ast.DelayInstruction():
                    for frame in one.qubits:
                        self.played[self.value(frame)] += [0] * self.value(one.duration)
                case ast.BranchingStatement():
                    self.run(one.if_block if self.value(one.condition) else one.else_block)
                case ast.ExpressionStatement():
                    self.value(one.expression)
                case _:
                    assert isinstance(
                        one, ast.ExternDeclaration | ast.CalibrationGrammarDeclaration
                    )

    def value(self, one):
        match one:
            case ast.Identifier():
                return self.values[one.name]
            case ast.DurationLiteral():
                return round(one.value * {"ns": 1, "us": 1e3}[one.unit.name])
            case ast.ImaginaryLiteral():
                return 1j * one.value
            case ast.ArrayLiteral():
                return np.array([self.value(sample) for sample in one.values])
            case ast.UnaryExpression():
                return -self.value(one.expression)
            case ast.BinaryExpression():
                return OPERATORS[one.op.name](self.value(one.lhs), self.value(one.rhs))
            case ast.FunctionCall():
                return getattr(self, one.name.name)(*map(self.value, one.arguments))
        return one.value

    def play(self, frame, samples):
        self.played[frame] += list(samples)

    def integrate(self, frame, weights):
        self.play(frame, weights)
        return next(self.signals)

    def scale(self, samples, factor):
        return samples * factor

    def phase_shift(self, samples, angle):
        return samples * cmath.exp(1j * angle)

    def constant(self, level, length):
        return np.full(length, level)


def test_the_openqasm_program_plays_every_path(monkeypatch, tmp_path):
    scales = {"mode": 200e6, "data": 50e6, "ancilla": 60e6}
    controller = {
        "full_scale": {line: f"{scale} Hz" for line, scale in scales.items()},
        "carriers": {"mode": "6 GHz", "ancilla": ["5.1 GHz", "5.2 GHz"]},
    }
    roots = [tree(outcomes=3), node(turn(1.0, 2.0))]
    exported = export_trees(monkeypatch, tmp_path, "openqasm3", roots, controller=controller)
    assert exported.controller == [tmp_path / "program.qasm"]
    program = openpulse.parse(exported.controller[0].read_text())
    paths = played_paths(tmp_path)
    assert len(paths) == 5
    frames = {
        "mode": ["mode"],
        "data": [f"data_{i}" for i in range(5)],
        "ancilla": ["ancilla_0", "ancilla_1"],
    }
    for path, side in ((path, side) for path in paths for side in (0, 1)):
        shot = Interpreter(program, path.signals(side), case_number=path.case)
        played = {name.removesuffix("_frame"): np.array(x) for name, x in shot.played.items()}
        for line in LINES:
            wanted = path.column(tmp_path, line) / (2 * np.pi * scales[line])
            for frame in frames[line]:
                assert np.abs(played[frame] - wanted).max() < 2e-5
        for switch in ("data_coupler", "ancilla_coupler", "readout", "data_count", "reset"):
            assert np.array_equal(played[switch], path.column(tmp_path, switch))
        assert np.array_equal(played["data_input"], played["data_count"])
        weights = played["mode_input"][played["readout"] > 0]
        assert np.abs(weights - np.exp(0.7j - 0.01 * np.arange(len(weights)))).max(initial=0) < 1e-6
    assert (shot.frequencies["mode_frame"], shot.frequencies["ancilla_1_frame"]) == (-6e9, 5.2e9)


def test_repeated_pulses_share_a_waveform_and_the_settings_give_the_scales(monkeypatch, tmp_path):
    export_trees(monkeypatch, tmp_path, "qblox", [tree()], device={"max_drive": "150 MHz"})
    files = {file.stem: json.loads(file.read_text()) for file in (tmp_path / "qblox").iterdir()}
    # I and Q of the one loop, and the real shape of the displacement.
    assert [len(one["data"]) for one in files["mode"]["waveforms"].values()] == [40, 40, 20]
    assert files["settings"]["lines"]["mode"]["full_scale_hz"] == pytest.approx(150e6)
    (root,) = files["settings"]["cases"]
    assert root["errors"] == [{"op": "insert", "time_ns": 128}]
    assert root["thresholds"] == pytest.approx([-1.2])
    assert root["branches"][1]["thresholds"] == pytest.approx([-5.75, -3.25, -0.75])
    assert f"set_ph {round(0.7 / 2 / np.pi * 1e9)}\n" in files["readout"]["program"]


MANY_LOOPS = node(*(loop(1, length) for length in range(100, 170)))
MANY_ANGLES = node(*(turn(1 + k / 300, 0.0, length=12) for k in range(520)))
HURRIED = node(*[turn(0.1, k, length=4) for k in range(100)])


@pytest.mark.parametrize(
    ("root", "sections", "cause"),
    [
        (tree(), {"device": {"clock": 0}}, "device.clock: is not set"),
        (tree(), {"device": {"clock": "0.5 ns"}}, "device.clock: is 0.5 ns"),
        (tree(), {"device": {"feedback_time": "500 ns"}}, "feedback_time: is 500 ns.*needs 548"),
        (tree(), {"device": {"feedback_time": "700 ns"}}, "feedback_time: the pulses depend"),
        (tree(8), {}, "feedback_time: is 600 ns.*8 outcomes"),
        (tree(), {"device": {"readout_time": 0}}, "device.readout_time: is 0"),
        (tree(), {"controller": {"full_scale": {"data": "5 MHz"}}}, "full_scale.data: is 5 MHz"),
        (tree(), {"controller": {"carriers": {"data": ["5 GHz"] * 4}}}, "has 5 qubits"),
        (tree(), {"controller": {"count_scale": 1e6}}, "controller: its scales put a threshold"),
        (node(Wait(2.5 * NS)), {}, "a wait pulse lasts 2.5 ticks"),
        (node(turn(1.0, 0.0, length=0)), {}, "a rotation takes no time"),
        (node(Couple(3 * NS)), {}, "two edges at 0 and 3 ns"),
        (MANY_LOOPS, {}, "mode sequence needs 18,830 samples"),
        (MANY_ANGLES, {}, "data sequence needs 1,040 waveforms"),
        (node(*[turn(1.0, 0.0)] * 5500), {}, "data sequence needs 16,50. instructions"),
        (HURRIED, {}, "data sequencer falls behind"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_sequencer_cannot_play_is_refused(root, sections, cause, monkeypatch, tmp_path):
    with pytest.raises(gpg.InputError, match=cause):
        export_trees(monkeypatch, tmp_path, "qblox", [root], **sections)
    assert not list(tmp_path.iterdir())


SCHEDULE = """
qubits: 2
initial: [1, 0, 0]
device: {chi: 1 MHz, clock: 1 ns, anharmonicity: -220 MHz, readout_time: 100 ns}
controller: {full_scale: {data: 80 MHz}}
pulses:
- {op: rotate, angle: pi/2, duration: 20 ns, shape: cosine}
- {op: displace, amplitude: 0.5, duration: 20 ns}
- {op: wait, duration: 100 ns}
- {op: count, keep: [1, 2]}
- {op: homodyne, duration: 50 ns, port: 20 MHz, keep: [0, null]}
"""


def test_a_schedule_is_written_in_each_format_and_its_waveforms_play(tmp_path):
    (tmp_path / "s.yaml").write_text(SCHEDULE)
    out = tmp_path / "out"
    for format, count in (("qblox", 5), ("openqasm3", 1)):
        done = gpgsim("export", tmp_path / "s.yaml", "--out", out, "--format", format)
        assert done.code == 0, done.err
        assert done.out.count("for the controller") == count
    assert not list(out.glob("qblox/*"))
    shot = Interpreter(openpulse.parse((out / "program.qasm").read_text()), [0, 0])
    assert np.sum(shot.played["data_1_frame"]) * 2 * np.pi * 0.08 == pytest.approx(np.pi / 2, 1e-2)

    schedule, program = read_yaml(out / "paths/0.yaml"), read_yaml(out / "program.yaml")
    wanted = gpg.play(tmp_path / "s.yaml").probability
    assert gpg.play(schedule).probability == pytest.approx(wanted, abs=1e-9)
    schedule["pulses"] = [
        pulse
        for name in program["cases"][0]["play"]
        for pulse in (
            {"op": "drive", "file": out / f"waveforms/{name}.csv"},
            program["segments"][name][-1],
        )
    ]
    assert gpg.play(schedule).probability == pytest.approx(wanted, abs=1e-6)


def test_a_reading_within_a_waveform_file_is_refused(tmp_path):
    (tmp_path / "w.csv").write_text("time,data_i,data_count\n0,0,1\n1,1,0\n")
    schedule = {
        "qubits": 1,
        "initial": [1, 0],
        "pulses": [{"op": "drive", "file": tmp_path / "w.csv"}],
    }
    with pytest.raises(gpg.InputError, match=r"w\.csv:2: data_count: ends within the file"):
        gpg.play(schedule)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--format", "qasm"), "format: expected qblox or openqasm3"),
        (("--state", "+"), "state: a schedule has its own"),
        (("--format", "qblox", "--set", "device.clock=0"), "device.clock: is not set"),
    ],
)
def test_bad_options_exit_2(options, cause, tmp_path):
    (tmp_path / "s.yaml").write_text(SCHEDULE)
    done = gpgsim("export", tmp_path / "s.yaml", "--out", tmp_path / "out", *options)
    assert (done.code, cause in done.err) == (2, True), done.err
