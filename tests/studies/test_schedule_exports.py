"""What `export` says of a schedule that a controller cannot play as it is written."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from brute_force import read_yaml
from command_line import gpgsim

import gpg

TURN = {"op": "rotate", "angle": "pi/2", "duration": "24 ns"}
PUSH = {"op": "displace", "amplitude": 1, "duration": "20 ns"}
COUNT, RESET = {"op": "count"}, {"op": "reset"}
DEVICE = {"chi": "1 MHz", "clock": "1 ns", "readout_time": "100 ns"}


def schedule(*pulses, device=(), **keys):
    device = DEVICE | dict(device)
    return {"qubits": 1, "initial": [1, 0], "device": device, "pulses": list(pulses)} | keys


def export(folder, written, *options):
    (folder / "s.yaml").write_text(json.dumps(written))
    return gpgsim("export", folder / "s.yaml", "--out", folder / "out", *options)


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs a path for a pipe")
@pytest.mark.parametrize(
    "written", [schedule(TURN, COUNT), {"code": [2, 2], "experiment": "encode"}]
)
def test_the_input_may_come_through_a_pipe(written, tmp_path):
    reading, writing = os.pipe()
    with os.fdopen(reading), os.fdopen(writing, "w") as pipe:
        pipe.write(json.dumps(written))
        pipe.close()
        assert gpg.export(f"/dev/fd/{reading}", tmp_path).program.is_file()


def test_a_schedule_with_a_misspelt_key_is_not_taken_for_a_config(tmp_path):
    done = export(tmp_path, {"qubits": 1, "initial": [1, 0], "pulse": []})
    assert "did you mean pulses" in done.err


SWEPT = schedule(TURN, PUSH, COUNT, sweep={"gain": {"scales": "pulses.0.angle", "values": [1, 2]}})


def test_one_point_of_a_sweep_is_exported_and_played(tmp_path):
    options = "--set", "gain=0.5", "--set", "pulses.1.amplitude.phase=90 deg"
    done = export(tmp_path, SWEPT, *options)
    assert (done.code, done.err) == (0, "")
    turn, push, _ = read_yaml(tmp_path / "out/paths/0.yaml")["pulses"]
    assert [turn["angle"], *push["amplitude"]] == pytest.approx([np.pi / 4, 0, 1])
    played = gpgsim("play", tmp_path / "s.yaml", "--json", *options).json
    assert played["weight_probabilities"][1] == pytest.approx(np.sin(np.pi / 8) ** 2)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("pulses.3.angle=1", "there is no pulse 3"),
        ("pulses.0.angel=1", "did you mean angle"),
        ("pulses.0.duration=5", "has no unit"),
        ("pulses.1.amplitude.abs=big", "expected a number"),
        ("gain=1 ns", "without a unit"),
    ],
)
def test_a_bad_setting_of_a_pulse_names_its_option(override, cause, tmp_path):
    done = export(tmp_path, SWEPT, "--set", override)
    assert (done.code, f"--set {override}: " in done.err, cause in done.err) == (2, True, True)


def test_an_export_warns_of_what_it_does_not_follow(tmp_path):
    limits = {"max_drive": "1 MHz", "pulse_shape": "cosine"}
    done = export(tmp_path, SWEPT | {"device": DEVICE | limits})
    assert done.code == 0
    assert "pulses[1] violates device.max_drive, and is exported as written" in done.err
    assert "device.pulse_shape has no effect" in done.err
    assert "the sweep over gain is not exported" in done.err


def test_a_warning_counts_a_waveform_file_as_one_pulse(tmp_path):
    (tmp_path / "w.csv").write_text("time (ns),data_coupler\n0,1\n1,0\n2,1\n")
    pulses = {"op": "drive", "file": "w.csv"}, PUSH, COUNT
    done = export(tmp_path, schedule(*pulses, device={"max_drive": "1 MHz"}))
    assert "pulses[1] violates" in done.err
    assert "pulses[1] violates" in gpgsim("play", tmp_path / "s.yaml").err


@pytest.mark.parametrize(
    ("written", "options", "cause"),
    [
        (schedule(TURN, TURN | {"duration": 0}), (), "pulses[1].duration: is 0"),
        (
            schedule(TURN, PUSH | {"duration": "9.5 ns"}),
            ("--format", "qblox"),
            "pulses[1]: lasts 9.5",
        ),
        (
            schedule(COUNT, device={"readout_time": "9.5 ns"}),
            ("--format", "qblox"),
            "device.readout_time: lasts 9.5",
        ),
        (schedule({"op": "wait", "duration": "100 s"}), ("--format", "qblox"), "over the limit"),
    ],
)
def test_a_pulse_without_a_waveform_is_refused_by_name(written, options, cause, tmp_path):
    done = export(tmp_path, written, *options)
    assert (done.code, cause in done.err) == (2, True), done.err


def test_a_reset_gets_its_time_after_the_pulse_before_it(tmp_path):
    done = export(tmp_path, schedule(PUSH, RESET, TURN, device={"reset_time": "50 ns"}))
    assert "a reset follows no wait of device.reset_time" in done.err
    with np.load(tmp_path / "out/waveforms/schedule-1.npz") as samples:
        assert np.flatnonzero(samples["reset"]).tolist() == list(range(20, 70))


def test_the_idle_end_of_a_drive_counts_towards_a_readings_time(tmp_path):
    drive = {"op": "drive", "duration": "80 ns", "data": ["1 MHz", 0, 0, 0]}
    assert export(tmp_path, schedule(drive, COUNT)).code == 0
    with np.load(tmp_path / "out/waveforms/schedule-1.npz") as samples:
        assert np.flatnonzero(samples["data_count"]).tolist() == list(range(20, 120))


def test_a_program_says_what_it_leaves_to_the_laboratory(tmp_path):
    written = schedule(PUSH, RESET, device={"detuning": "-600 kHz"})
    assert export(tmp_path, written).err == ""
    done = export(tmp_path, written, "--format", "qblox")
    assert "no marker for a reset" in done.err
    assert "must lie 600 kHz above the cavity's frequency" in done.err


def test_an_export_does_not_replace_the_files_that_it_reads(tmp_path):
    export(tmp_path, schedule(TURN, COUNT))
    out = tmp_path / "out"
    before = (out / "export.json").read_text()
    replay = schedule({"op": "drive", "file": "out/waveforms/schedule-1.csv"}, COUNT)
    for done in export(tmp_path, replay), gpgsim("export", out / "paths/0.yaml", "--out", out):
        assert (done.code, "belongs to the export" in done.err) == (2, True), done.err
    assert (out / "export.json").read_text() == before


def test_json_lists_the_files(tmp_path):
    listed = export(tmp_path, schedule(TURN, COUNT), "--format", "qblox", "--json").json
    assert list(listed) == ["paths", "program", "waveforms", "strangers", "controller"]
    assert len(listed["controller"]) == 5
    assert all(map(os.path.isfile, [listed["program"], *listed["controller"]]))
