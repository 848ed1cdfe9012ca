import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from ruamel.yaml import YAML

from gpg import InputError
from gpg.config.schedule import ScheduleFile, load_schedule
from gpg.config.schedule_writing import schedule_mapping
from gpg.config.write import write_yaml
from gpg.model.device import Calibration, Device, Noise, Spread, Variation
from gpg.model.program import Schedule
from gpg.model.pulses import (
    Count,
    Couple,
    Displace,
    Homodyne,
    Insert,
    Reset,
    Rotate,
    Wait,
    pure_qubit,
)

REFERENCES = sorted((Path(__file__).parents[1] / "reference").glob("*.yaml"))
EVERY_FIELD = Schedule(
    qubits=1,
    initial=(0.6, 0.8j),
    pulses=(
        Displace(1e-5 - 2j, 0.1, True, "both"),
        Couple(1 / 3, "ancilla"),
        Wait(0.0),
        Rotate(np.pi, -1e-17, 1e22, True, "ancilla"),
        Insert(((0.75, 0.1j), (-0.1j, 0.25)), 1),
        Insert(pure_qubit(0, 1)),
        Homodyne(0.5, high=-1.0),
        Homodyne(),
        Homodyne(0.1, 0.2, 0.3, duration=0.4, port=5.0),
        Count("ancilla", 1, 2),
        Count(),
        Reset(),
    ),
    device=Device(-2.0, 1e-5, 0.1, 0.2, 0.3),
    noise=Noise(0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7),
    ancilla_qubits=2,
    ancilla_initial=(0, 1, 0),
    output="both",
    prior=0.25,
    tolerance=1e-8,
    engine="kernel",
    variation=Variation(chi=Spread(0.01)),
    drift=Calibration(chi=0.02, homodyne_phase=0.1),
)


def test_every_field_has_a_key_and_is_written_back_exactly(tmp_path):
    assert {f.name for f in dataclasses.fields(Schedule)} <= ScheduleFile.model_fields.keys()
    write_yaml(tmp_path / "s.yaml", schedule_mapping(EVERY_FIELD), "A comment")
    assert load_schedule(tmp_path / "s.yaml") == EVERY_FIELD == load_schedule(EVERY_FIELD)


def test_a_yaml_1_1_reader_sees_the_same_numbers(tmp_path):
    write_yaml(tmp_path / "s.yaml", schedule_mapping(EVERY_FIELD))
    text = (tmp_path / "s.yaml").read_text()
    assert YAML(typ="safe", pure=True).load(f"%YAML 1.1\n---\n{text}") == schedule_mapping(
        EVERY_FIELD
    )
    assert not re.search(r"[ \[-]\de[-+]", text)


def test_a_pure_inserted_state_is_written_as_two_amplitudes():
    generator = np.random.default_rng(0)
    for zero, one in generator.normal(size=(200, 2, 2)) @ [1, 1j]:
        state = pure_qubit(zero, one)
        written = schedule_mapping(Schedule(1, (1, 0), (Insert(state),)))
        assert np.shape(written["pulses"][0]["state"]) == (2, 2)
        assert np.allclose(load_schedule(written).pulses[0].state, state, rtol=0, atol=1e-15)


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_our_reader_agrees_with_a_general_one(path):
    assert load_schedule(path) == load_schedule(YAML(typ="safe", pure=True).load(path))


def test_units_and_short_forms():
    pulses = [{"op": "Rotate", "angle": "pi/2", "duration": "24 ns"}, Wait("1 us"), Insert("mixed")]
    written = {"qubits": 1, "initial": [3, 4j], "device": {"chi": "1 MHz"}, "pulses": pulses}
    schedule = load_schedule(written)
    assert schedule.initial == (0.6, 0.8j)
    assert schedule.pulses == (
        Rotate(np.pi / 2, 0, 24e-9),
        Wait(1e-6),
        Insert(((0.5, 0), (0, 0.5))),
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("- {op: displase, amplitude: 1}", "pulses[1].op: 'displase' is unknown; did you mean"),
        ("- {duration: 1}", "expected a pulse with an `op`"),
        ("- {op: couple}", "pulses[1].duration: is required"),
        ("- {op: couple, duration: -1}", "must not be negative"),
        ("- {op: couple, duration: 1 us}", "has a unit"),
        ("- {op: couple, duration: 1, registr: both}", "did you mean register?"),
        ("- {op: couple, duration: 1, register: ancilla}", "ancilla_qubits is 0"),
        ("- {op: displace, amplitude: [1, 2, 3]}", "expected [re, im]"),
        ("- {op: displace, amplitude: 1+2j}", "write a complex number as [re, im]"),
        ("- {op: displace, amplitude: [.nan, 0]}", "not NaN"),
        ("- {op: homodyne, keep: [1, 0]}", "above the high bound"),
        ("- {op: homodyne, port: 5}", "pulses[1].duration: is required with a `port`"),
        ("- {op: homodyne, port: -5, duration: 1}", "pulses[1].port: must not be negative"),
        ("- {op: count, keep: [1, 0]}", "above the high bound"),
        ("- {op: count, keep: [0.5, 1]}", "pulses[1].keep: must be a whole number"),
        ("- {op: count, keep: [-1, 1]}", "pulses[1].keep: must not be negative"),
        ("- {op: count, keep: [2, 3]}", "pulses[1].keep: keeps no count"),
        ("- {op: count, register: ancilla}", "ancilla_qubits is 0"),
        ("- {op: count, register: both}", "pulses[1].register"),
        ("- {op: insert, state: 0, position: 2}", "must be 0 to 1"),
        ("- {op: reset, duration: 1}", "unknown key"),
        ("output: ancilla", "ancilla_qubits is 0"),
        ("ancilla_initial: [1, 0]", "expected 1 amplitudes"),
        ("code: {g: 2, n: 2}", "this is a config"),
        ("format_version: 3", "newer"),
    ],
)
def test_a_refusal_names_the_line_and_cause(tmp_path, line, cause):
    path = tmp_path / "mine.yaml"
    path.write_text(f"qubits: 1\ninitial: [1, 0]\npulses:\n- {{op: reset}}\n{line}\n")
    with pytest.raises(InputError, match=rf"mine\.yaml:5: .*{re.escape(cause)}"):
        load_schedule(path)


def test_infinite_bounds_are_no_bounds(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("qubits: 1\ninitial: [1, 0]\npulses: [{op: homodyne, keep: [-.inf, .inf]}]\n")
    assert load_schedule(path).pulses == (Homodyne(),)
