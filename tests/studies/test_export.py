"""The exported paths are the whole truth, and an export harms nothing in its folder."""

import json

import numpy as np
import pytest
from brute_force import complex_array, read_yaml
from command_line import gpgsim
from filelock import FileLock
from replaying import replay_export

import gpg
from gpg.errors import InputError

CODE = {"code": {"g": 2, "n": 2, "u": 1}}
NOISY = CODE | {"noise": {"loss": 1e-3, "dephasing": 2e-3}}
ZERO, ONE = np.array([1, 0, 0, 0, 1]) / np.sqrt(2), np.array([0, 0, 1, 0, 0])
ENCODE = CODE | {"experiment": "encode"}
SYNDROME = CODE | {"experiment": "syndrome"}


def test_replayed_protocol_has_the_reported_fidelity(tmp_path):
    config = CODE | {
        "insertion": {"state": [[0.6, 0], [0, 0.8]], "position": 1},
        "device": {"chi": -1.5, "detuning": 0.01, "displacement_time": 0.01, "readout_time": 0.1},
        "noise": {
            "loss": 1e-3,
            "dephasing": 2e-3,
            "collective_dephasing": 3e-4,
            "homodyne_efficiency": 0.7,
        },
        "calibration": {
            "chi": 1e-4,
            "qubit_frequency": 2e-3,
            "displacement_amplitude": -2e-4,
            "displacement_phase": 0.02,
            "homodyne_phase": -0.03,
        },
    }
    replayed = replay_export(config, tmp_path, "+i", (ZERO + 1j * ONE) / np.sqrt(2))
    result = gpg.run(config)
    assert replayed.probability == pytest.approx(1, abs=1e-9)
    assert replayed.fidelity == pytest.approx(result.state_fidelities["+i"], abs=1e-8)
    assert 0.5 < replayed.fidelity < 0.99
    assert replayed.peak_photons == pytest.approx(result.peak_photons, rel=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"protocol": {"recovery": "none"}, "insertion": {"state": "mixed", "probability": 0.7}},
        {"protocol": {"recovery": "none", "echo": True, "merge_gates": False}},
    ],
    ids=["sometimes-mixed", "echoed"],
)
def test_replayed_variants_have_the_reported_fidelity(change, tmp_path):
    replayed = replay_export(NOISY | change, tmp_path, "-")
    assert replayed.probability == pytest.approx(1, abs=1e-9)
    expected = gpg.run(NOISY | change).state_fidelities["-"]
    assert replayed.fidelity == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "state"),
    [
        ({}, "+"),
        ({"protocol": {"recovery": "none"}, "insertion": {"probability": 0.5}}, "1"),
        ({"experiment": "gate", "gate": "CNOT"}, "+,0"),
        ({"experiment": "dicke"}, None),
    ],
    ids=["protocol", "none", "cnot", "dicke"],
)
def test_play_gives_the_reported_fidelity(change, state, tmp_path):
    gpg.export(NOISY | change, out=tmp_path, state=state)
    probability = fidelity = 0.0
    for entry in read_yaml(tmp_path / "program.yaml")["paths"]:
        played, ideal = gpg.play(tmp_path / entry["file"]), complex_array(entry["ideal_output"])
        blocks = (played.symmetric_block, *played.j_blocks)
        block = next(block for block in blocks if len(block) == len(ideal))
        probability += played.probability
        fidelity += played.probability * (ideal.conj() @ block @ ideal).real
    assert probability == pytest.approx(1, abs=1e-9)
    expected = gpg.run(NOISY | change).state_fidelities[state or "0"]
    assert fidelity == pytest.approx(expected, abs=1e-8)


def test_protocol_paths_use_only_the_plain_schedule_format(tmp_path):
    fields = {
        "displace": {"amplitude", "duration", "coupled", "register"},
        "couple": {"duration", "register"},
        "wait": {"duration"},
        "rotate": {"angle", "phase", "duration", "coupled", "register"},
        "insert": {"state", "position"},
        "homodyne": {"phase", "keep"},
        "reset": set(),
    }
    schedule = read_yaml(gpg.export(NOISY, out=tmp_path).paths[0])
    top = {"qubits", "initial", "device", "noise", "pulses", "ancilla_qubits", "output"}
    assert set(schedule) == top
    np.testing.assert_allclose(complex_array(schedule["initial"]) ** 2, [0.5, 0.5, 0, 0, 0])
    for pulse in schedule["pulses"]:
        assert set(pulse) - {"op"} <= fields[pulse["op"]]
        assert pulse["op"] != "insert" or np.shape(pulse["state"]) == (2, 2)


def unrolled(branch, segments):
    pulses = [pulse for name in branch["play"] for pulse in segments[name]]
    if "branches" not in branch:
        yield pulses
    for child in branch.get("branches", ()):
        for rest in unrolled(child, segments):
            yield [*pulses[:-1], pulses[-1] | {"keep": child["keep"]}, *rest]


def test_the_program_unrolls_into_the_paths_without_calibration_errors(tmp_path):
    paths = gpg.export(SYNDROME, out=tmp_path / "nominal").paths
    gpg.export(SYNDROME | {"calibration": {"rotation_angle": 0.01}}, out=tmp_path)
    program = read_yaml(tmp_path / "program.yaml")
    branches = list(unrolled(program["cases"][0], program["segments"]))
    assert branches == [read_yaml(path)["pulses"] for path in paths]
    assert branches[0] != read_yaml(tmp_path / "paths" / paths[0].name)["pulses"]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.filterwarnings("ignore:the sample rate is too low")
def test_a_new_export_removes_the_old_one_and_nothing_else(tmp_path):
    timed = SYNDROME | {"device": {"displacement_time": 0.1, "rotation_time": 0.1}}
    out = tmp_path / "used"
    first = gpg.export(timed, out=out, sample_rate=20)
    own = {
        "notes.txt": b"a",
        "waveforms/mine.csv": b"b",
        "paths/copy.yaml": first.paths[0].read_bytes(),
    }
    for name, content in own.items():
        (out / name).write_bytes(content)
    assert gpg.export(ENCODE, out=out).strangers == [out / "paths/copy.yaml"]
    gpg.export(ENCODE, out=tmp_path / "fresh")
    assert contents(out) == contents(tmp_path / "fresh") | own


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("paths/0.yaml", "edited", "was edited"),
        ("program.yaml", "edited", "was edited"),
        ("export.json", "[1]", "not an export's manifest"),
        ("export.json", '{"format_version": 2}', "format_version is 2"),
    ],
)
def test_a_file_in_the_way_stops_the_export_and_changes_nothing(name, text, cause, tmp_path):
    gpg.export(ENCODE, out=tmp_path)
    (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        gpg.export(SYNDROME, out=tmp_path)
    assert contents(tmp_path) == before


def test_an_interrupted_export_is_cleared_up_by_the_next(tmp_path, monkeypatch):
    out, move = tmp_path / "used", type(tmp_path).replace

    def failing(source, target):
        if target.parent == out / "paths" and any(target.parent.iterdir()):
            raise OSError("no space left")
        return move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "replace", failing)
        with pytest.raises(OSError, match="no space"):
            gpg.export(SYNDROME, out=out)
    gpg.export(ENCODE, out=out)
    gpg.export(ENCODE, out=tmp_path / "fresh")
    assert contents(out) == contents(tmp_path / "fresh")


def test_a_folder_in_use_is_refused(tmp_path):
    with FileLock(tmp_path / ".export.lock"), pytest.raises(InputError, match="another export"):
        gpg.export(ENCODE, out=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--state", "mixed"], "state: expected"),
        (["--state", "+", "--set", "experiment=dicke"], "no logical input"),
        (["--sample-rate", "100"], "device.displacement_time"),
        (["--sample-rate", "-1"], "positive"),
        (["--sample-rate", "1 GHz"], "bare number"),
    ],
)
def test_bad_options_exit_2_and_write_nothing(arguments, cause, tmp_path):
    (tmp_path / "config.yaml").write_text(json.dumps(ENCODE))
    done = gpgsim("export", tmp_path / "config.yaml", "--out", tmp_path / "out", *arguments)
    assert done.code == 2
    assert cause in " ".join(done.err.split())
    assert not (tmp_path / "out").exists()
