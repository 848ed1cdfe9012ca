"""The `drive` operation, and the files that it reads."""

import numpy as np
import pytest
from command_line import gpgsim

import gpg
from gpg.config.schedule import load_schedule
from gpg.model.device import Device
from gpg.model.pulses import Couple, Displace, Drive, Reset, Rotate, Wait
from gpg.studies.waveforms import sample, write_waveform

START = {"qubits": 2, "initial": [1, 0, 0]}
CLEAN = "time,mode_i,data_q\n0,1.5,0\n0.25,-2,0.5\n0.5,0,1\n"
EXPECTED = (Drive(0.75, (1.5, -2, 0), (0, 0.5j, 1j)),)
SAVED = {
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("utf-8-sig"),
    "both decimal marks": CLEAN.replace(",", ";").replace("1.5", "1,5").encode(),
    "title": ("Model,MSO64\nRecord time,3\n\n" + CLEAN + ",,\n").replace("\n", "\r\n").encode(),
    "numpy": ("# " + CLEAN.replace(",", " ")).encode(),
    "pandas": b",Time,Mode I,Data Q,note\n0,-1,1.5,0,a\n1,-0.75,-2,.5,\n2,-0.5,0,1,b",
}


def loaded(path, device=None, **keys):
    pulses = [{"op": "drive", "file": path, **keys}]
    return load_schedule(START | {"device": device, "pulses": pulses}).pulses


@pytest.mark.parametrize("name", SAVED)
def test_a_table_is_read_as_other_programs_save_it(name, tmp_path):
    (tmp_path / "w.csv").write_bytes(SAVED[name])
    assert loaded(tmp_path / "w.csv") == EXPECTED


def test_an_npz_may_have_complex_lanes_and_no_times(tmp_path):
    np.savez(tmp_path / "w.npz", mode=[1.5, -2, 0], data=[0, 0.5j, 1j])
    assert loaded(tmp_path / "w.npz", duration=0.75) == EXPECTED


def test_units_come_from_the_headings_or_from_a_scale(tmp_path):
    device, megahertz = {"chi": "1 MHz"}, 2e6 * np.pi
    (tmp_path / "a.csv").write_text("time (ns),mode_q [MHz]\n0,1\n2,3\n")
    (tmp_path / "c.csv").write_text("time (ns),mode_q,step\n-,MHz,2e-9\n0,1\n2,3\n")
    (tmp_path / "b.csv").write_text("TIME,CH1,CH2\nus,V,V\n0,9,0.5\n0.002,9,1.5\n")
    written = {"op": "drive", "duration": "4 ns", "mode": [[0, "1 MHz"], [0, "3 MHz"]]}
    for (drive,) in (
        loaded(tmp_path / "a.csv", device),
        loaded(tmp_path / "c.csv", device),
        loaded(tmp_path / "b.csv", device, columns={"mode_q": "CH2"}, scale="2 MHz"),
        load_schedule(START | {"device": device, "pulses": [written]}).pulses,
    ):
        assert drive.duration == pytest.approx(4e-9, rel=1e-12, abs=0)
        assert drive.mode == pytest.approx((1j * megahertz, 3j * megahertz))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "0.8,0,0\n", "w.csv:5: time: is uneven"),
        (CLEAN.replace("0.5,0,1", "0.25,0,1"), "w.csv:4: time: is uneven"),
        (CLEAN.replace("-2", "NaN"), "w.csv:3: mode_i: must be a finite number, not NaN"),
        (CLEAN.replace("0.25", "#N/A"), "w.csv:3: time: expected a number"),
        (CLEAN + "0.75,1\n", "w.csv:5: data_q: has no value; columns must be equally long"),
        (CLEAN.replace("1.5", "1,5"), "w.csv:2: has more values than there are columns"),
        (CLEAN.replace("mode_i", "mod_i"), "w.csv:1: the column 'mod_i' is unknown"),
        (CLEAN.replace("time", "time (ns)"), "is in ns, but the schedule has no units"),
        (CLEAN.replace("mode_i", "data_coupler"), "w.csv:2: data_coupler: must be 0 to 1"),
        ("time (ns),mode_i\nus,\n0,1\n", "w.csv:2: time: has the unit 'us' here, but ns in"),
        ('time,mode_i\n0,"1,250"\n1,7\n', "w.csv:2: mode_i: expected a number, not '1,250'; write"),
        ("time;mode_i\n0;1.250\n1;7,5\n", "w.csv:3: mode_i: expected a number, not '7,5'"),
        ("mode_i\n1\n", "give a `duration`"),
        (None, "w.csv: cannot be read"),
    ],
)
def test_a_bad_waveform_exits_2_with_its_line(text, cause, tmp_path):
    if text:
        (tmp_path / "w.csv").write_text(text)
    schedule = tmp_path / "s.yaml"
    schedule.write_text("qubits: 1\ninitial: [1, 0]\npulses:\n- {op: drive, file: w.csv}\n")
    done = gpgsim("play", schedule)
    assert done.code == 2
    assert "s.yaml:4: pulses[0].file" in done.err
    assert cause in " ".join(done.err.split())


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"mode_i": [1, 2], "mode_q": [1]}, "mode_q: has 1 samples, but mode_i has 2"),
        ({"mode": [1, np.nan]}, r"mode_i\[1\]: must be a finite number"),
        ({"mode_i": [1], "format_version": 99}, "format_version is 99"),
        ({"mode_i": ["a"]}, "is not an NPZ file of samples"),
    ],
)
def test_a_bad_npz_is_refused(arrays, cause, tmp_path):
    np.savez(tmp_path / "w.npz", **arrays)
    with pytest.raises(gpg.InputError, match=cause):
        loaded(tmp_path / "w.npz", duration=1)


def test_lanes_of_unequal_length_are_refused():
    with pytest.raises(gpg.InputError, match=r"pulses\[0\].data: has 1 samples, but mode has 2"):
        gpg.play(START | {"pulses": [gpg.Drive(1.0, np.array([1, 2j]), [1j])]})


def test_samples_follow_the_shape():
    channels = sample([Rotate(2.0, 0.0, 1.0, shape="cosine")], 1000, Device(coupling="fixed"))
    middles = channels["time"] + 5e-4
    assert channels["data_i"] == pytest.approx(2 - 2 * np.cos(2 * np.pi * middles), abs=1e-5)
    assert channels["data_coupler"].all()


@pytest.mark.parametrize(("coupling", "suffix"), [("switched", "csv"), ("fixed", "npz")])
def test_played_samples_converge_to_their_pulses(coupling, suffix, tmp_path):
    pulses = [
        Rotate(1.3, 0.4, 0.137, shape="gaussian"),
        Displace(1 - 0.5j, 0.211, shape="cosine"),
        Couple(0.53),
        Displace(-1 + 0.5j, 0.211, shape="gaussian"),
        Wait(0.1),
        Reset(),
        Rotate(1.0, 0.0, 0.2),
    ]
    schedule = START | {"device": {"coupling": coupling}, "noise": {"loss": 0.02}}
    expected, errors = gpg.play(schedule | {"pulses": pulses}).symmetric_block, []
    for rate in (20, 200):
        write_waveform(tmp_path / "w", pulses, rate, Device(coupling=coupling, reset_time=0.1))
        drive = {"op": "drive", "file": tmp_path / f"w.{suffix}"}
        errors += [abs(gpg.play(schedule | {"pulses": [drive]}).symmetric_block - expected).max()]
    assert errors[1] < min(errors[0] / 10, 2e-4)


def test_a_file_is_cut_where_the_mode_and_the_registers_take_turns(tmp_path):
    def drives(*rows):
        lines = (f"{time},{mode},{data}" for time, (mode, data) in enumerate(rows))
        (tmp_path / "w.csv").write_text("\n".join(["time,mode_i,data_i", *lines]))
        pulses = [{"op": "drive", "file": tmp_path / "w.csv"}]
        read = load_schedule({"qubits": 1, "initial": [1, 0], "pulses": pulses}).pulses
        return [(pulse.duration, pulse.mode, pulse.data) for pulse in read]

    in_turns = drives((1, 0), (0, 0), (2, 0), (0, 3), (0, 0), (4, 0))
    assert in_turns == [(3, (1, 0, 2), ()), (2, (), (3, 0)), (1, (4,), ())]
    assert drives((1, 0), (0, 3), (2, 4)) == [(3, (1, 0, 2), (0, 3, 4))]
