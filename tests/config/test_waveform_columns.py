"""Every unit of a waveform file is applied or refused, and no column vanishes silently."""

import numpy as np
import pytest

import gpg
from gpg.config.schedule import read_schedule

MHZ = 2e6 * np.pi
TIMES, SAMPLES = np.array([0, 10, 20]), np.array([1.0, 3.0, -2.0])
ROWS = "0,1\n10,3\n20,-2\n"
POSITIONS = {"time": 1, "mode_i": 2}


@pytest.fixture
def read(tmp_path):
    """Reads text or arrays as a file. The warnings go into `read.warnings`."""

    def read(content, chi="1 MHz", before=(), **keys):
        if isinstance(content, dict):
            np.savez(path := tmp_path / "w.npz", **content)
        else:
            (path := tmp_path / "w.csv").write_text(content, encoding="utf-8")
        pulses = [*before, {"op": "drive", "file": path, **keys}]
        schedule = {"qubits": 1, "initial": [1, 0], "device": {"chi": chi}, "pulses": pulses}
        read.warnings = []
        return read_schedule(schedule, warn=read.warnings.append).schedule.pulses[-1]

    return read


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ({"time (ns)": TIMES, "mode_i [MHz]": SAMPLES}, {}),
        ({"time_ns": TIMES, "Mode (kHz)": 1e3 * SAMPLES + 0j}, {}),
        ({"time": TIMES.astype("m8[ns]"), "mode": SAMPLES * MHZ}, {}),
        ({"t": (1000 * TIMES).astype("m8[ps]"), "mode_i (chi)": SAMPLES}, {}),
        ({"time": np.datetime64("2026-01-01", "ns") + TIMES, "mode_i": SAMPLES * MHZ}, {}),
        ({"sample_rate (MS/s)": 100, "mode_i (MHz)": SAMPLES}, {}),
        (
            {"a": TIMES, "b": SAMPLES, "by": "me"},
            {"columns": {"time": "a (ns)", "mode": "b [MHz]"}},
        ),
        ("# time,mode_i\n# ns,MHz\n" + ROWS, {}),
        ("# time mode_i\n# (ns) (MHz)\n" + ROWS.replace(",", " "), {}),
        ("# units: ns, MHz\ntime,mode_i\n" + ROWS, {}),
        ("ns,MHz\ntime,mode_i\n" + ROWS, {}),
        ("time (ns),mode_i\n# -,MHz\n" + ROWS, {}),
        ("time (ns),mode_i (chi)\n" + ROWS, {}),
        ("time (ns),mode_i (χ)\n" + ROWS, {"chi": "-1 MHz"}),
        ("mode_i (MHz)\n1\n3\n-2\n", {"duration": "30 ns", "scale": "1 MHz"}),
        ("t/ns,I_MHz\n" + ROWS, {"columns": {"mode_i": "I_MHz"}}),
        ("t (ns),mode_i (mV),mode_q (V)\n0,1,0\n10,3,0\n20,-2,0\n", {"scale": "1 MHz"}),
        (ROWS, {"columns": {"time": "1 (ns)", "mode_i": "2 (MHz)"}}),
        ("ns,MHz\n" + ROWS, {"columns": POSITIONS}),
        ("Probe,1\n\nx,y\n# ns,MHz\n" + ROWS, {"columns": POSITIONS}),
        ("t (ns),CH,CH\n0,7,1\n10,7,3\n20,7,-2\n", {"columns": {"mode_i": 3}, "scale": "1 MHz"}),
        (
            "x-axis,2,1\nsecond,Volt,Volt\n0,1,7\n1e-8,3,7\n2e-8,-2,7\n",
            {"columns": {"time": "x-axis", "mode_i": 2}, "scale": "1 MHz"},
        ),
        *(
            (
                "X,CH1,Start,Increment,\nSequence,Volt,-1e-6,1e-08,\n0,1,\n1,3,\n2,-2,\n",
                {"columns": columns, "scale": "1 MHz"},
            )
            for columns in ({"mode_i": "CH1"}, {"time": "X", "mode_i": "CH1"}, POSITIONS)
        ),
    ],
)
def test_one_drive_is_read_from_every_spelling(content, keys, read):
    drive = read(content, **keys)
    assert drive.duration == pytest.approx(30e-9, rel=1e-12, abs=0)
    assert drive.mode == pytest.approx(SAMPLES * MHZ)
    assert not read.warnings


def test_units_of_chi_follow_the_device(read):
    drive = read("time (1/chi),mode_i (chi)\n" + ROWS, chi=-4)
    assert (drive.duration, drive.mode) == (7.5, (4, 12, -8))


@pytest.mark.parametrize(
    "text",
    [
        "time,mode,data_i\n0,(0.5+0.5j),1\n1,-2j,1\n",
        "time;mode;data_i\n0;0,5 + 0,5i;1\n1;0-2i;1\n",
        "# time mode data_i\n (0+0j)  (5e-01+5e-01j)  (1+0j)\n (1+0j)  (0+-2j)  (1+0j)\n",
    ],
)
def test_a_csv_may_have_complex_lanes(text, read):
    assert read(text, chi=1) == gpg.Drive(2, (0.5 + 0.5j, -2j), (1, 1))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (ROWS, POSITIONS),
        (ROWS.replace(",", " "), POSITIONS),
        ("# saved today\n0,0;1,0\n10,0;3,0\n20,0;-2,0\n", POSITIONS),
        (ROWS, {"time": "column 1", "mode_i": "column 2"}),
        ("Length,3,,0,1\nSource,CH1,,10,3\n,,,20,-2\n", {"time": 4, "mode_i": 5}),
        ("Probe,1\n" + ROWS, POSITIONS),
        ("0,1\n" + ROWS, {"time": 0, "mode_i": 1}),
        (",0,1\n0,0,1\n1,10,3\n2,20,-2\n", {"time": 0, "mode_i": 1}),
        ("time,mode_i,mode_i\n0,9,1\n10,9,3\n20,9,-2\n", {"mode_i": 3}),
    ],
)
def test_a_number_is_a_position_unless_it_is_a_heading(text, columns, read):
    assert read(text, chi=1, columns=columns) == gpg.Drive(30, (1, 3, -2))


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        ("time,mode_i,mod_q\n0,1,\n1,1,2\n", {}, "'mod_q' is unknown; did you mean mode_q"),
        ("time,mode_i,mod_q\n0,1,0\n1,1,1\n", {}, "'mod_q' is unknown"),
        ("time,mode_i,CH2\n0,1,0\n1,1,1\n", {}, "'CH2' is unknown"),
        ("time;mode_i;other\n0;1.5;0,5\n1;1.5;2,5\n", {}, "'other' is unknown"),
        ("time,mode_i,other\n0,1,2 MHz\n1,1,#N/A\n", {}, "'other' is unknown"),
        ("x,mode_i,mod_q\n0,1,5\n1,1,5\n", {"columns": {"time": "x"}}, "'mod_q' is unknown"),
        ("time,mode,mode_q\n0,1,2\n1,1,2\n", {}, "mode_q: stands twice"),
        ({"mode": SAMPLES, "mode_i": SAMPLES}, {}, "mode_i: stands twice"),
        ({"t": TIMES, "time": TIMES, "mode": SAMPLES}, {}, "time stands twice"),
        ("time,mode_i\n0,1j\n1,1\n", {}, "w.csv:2: mode_i: must be real"),
        ("t,CH,CH\n0,1,2\n1,1,2\n", {"columns": {"mode_i": "CH"}}, "choose by position"),
        ("t,mode_i (V),mode_q (mV)\n0,1,2\n1,1,2\n", {"scale": "1 MHz"}, "in mV, but mode_i is in"),
        ("t,mode_i (dBm)\n" + ROWS, {"scale": "1 MHz"}, "needs amplitudes"),
        ("t,mode_i (kHz)\n" + ROWS, {"scale": "1 MHz"}, "`scale` says otherwise"),
        ("t,mode_i (1/chi)\n" + ROWS, {}, "1/chi is not a frequency"),
        ("t,mode_i\n# ns,furlongs\n" + ROWS, {}, "furlongs is not a frequency"),
        ("# time in ns\ntime,mode_i\n" + ROWS, {}, "w.csv:1: speaks of ns"),
        ("t,reset (ns)\n0,1\n1,0\n", {}, "reset: is in ns"),
        ("t,a (kHz)\n" + ROWS, {"columns": {"mode_i": "a (MHz)"}}, "`columns` says MHz"),
        ({"time": TIMES.astype("m8[ns]"), "mode": SAMPLES}, {"chi": 1}, "has no units"),
        ({"time": TIMES, "mode": SAMPLES, "sample_rate": 1e8}, {}, "its sample_rate gives 1e-08"),
        (ROWS, {}, "or their positions"),
        ("5,7\n6,7\n", {"columns": {"mode_i": 0}}, "count from 1 to 2"),
        ("t,mode_i\n0,(4.25)\n1,1\n", {}, "w.csv:2: mode_i: expected a number"),
        ("#DIV/0!,1\n" + ROWS, {"columns": POSITIONS}, "w.csv:1: time: expected a number"),
        ("0,oops\n" + ROWS, {"columns": POSITIONS}, "w.csv:1: mode_i: expected a number"),
        ("t,mode_i,insertion\n0,1,0\n1,1,1\n", {}, "w.csv:3: insertion: is marked within"),
    ],
)
def test_what_cannot_be_applied_is_refused(content, keys, cause, read):
    with pytest.raises(gpg.InputError, match=cause):
        read(content, **keys)


def test_a_column_that_is_left_out_is_named_in_a_warning(read):
    drive = read("time,CH1,mode_q\n0,1,5\n1,2,5\n", chi=1, columns={"mode_i": "CH1"})
    assert drive.mode == (1, 2)
    assert "mode_q is not played" in read.warnings[0]
    assert read("x,mode_q\n0,5\n1,5\n", chi=1, columns={"time": "x"}).mode == (5j, 5j)
    read("time,mode_i,note\n0,1,start\n1,2,\n", chi=1)
    assert "'note' is unknown, and is not played" in read.warnings[0]
    read("about 0,1.5\n" + ROWS, chi=1, columns=POSITIONS)
    assert "w.csv:1: is taken for a title" in read.warnings[0]


def test_a_marked_insertion_is_left_to_the_schedule(read):
    text = "t,mode_i,insertion\n0,1,1\n1,1,0\n"
    read(text, chi=1)
    assert "follows no `op: insert`" in read.warnings[0]
    read(text, chi=1, before=[gpg.Insert("0")])
    assert not read.warnings


def test_play_passes_the_warning_on(tmp_path):
    (tmp_path / "w.csv").write_text("time,CH1,mode_q\n0,1,5\n0.5,2,5\n")
    drive = {"op": "drive", "file": tmp_path / "w.csv", "columns": {"mode_i": "CH1"}}
    with pytest.warns(UserWarning, match="mode_q is not played"):
        played = gpg.play({"qubits": 1, "initial": [1, 0], "pulses": [drive]})
    assert played.photons == pytest.approx(1.5**2)


def table_of(times, form):
    return "time,mode_i\n" + "".join(f"{form % time},1\n" for time in times)


@pytest.mark.parametrize(
    ("form", "step", "count", "start"),
    [
        ("%.4f", 1 / 2.4, 3, 0),
        ("%.2f", 1 / 2.4, 50, -3),
        ("%.1f", 1 / 2.4, 500, 0),
        ("%.4g", 1 / 2.4, 1000, 0),
        ("%.6g", 1e-9 / 2.4, 30_000, 0),
        ("%.6e", 1e-9 / 2.4, 300, -2e-5),
    ],
)
def test_rounded_times_are_even_but_a_missing_one_is_not(form, step, count, start, read):
    times = start + step * np.arange(count)
    drive = read(table_of(times, form), chi=1)
    assert drive.duration == pytest.approx(count * step, abs=step / 5)
    assert len(drive.mode) == count
    with pytest.raises(gpg.InputError, match="is uneven"):
        read(table_of(np.delete([*times, times[-1] + step], count // 2), form), chi=1)


@pytest.mark.parametrize("times", [[0, 10, 20, 31], [0, 1, 2, 4], [0, 0.1, 0.2, 0.4], [3, 2, 1]])
def test_a_wrong_time_is_not_taken_for_rounding(times, read):
    with pytest.raises(gpg.InputError, match="is uneven"):
        read(table_of(times, "%g"), chi=1)


def test_a_duration_settles_the_step_of_rounded_times(read):
    assert read(table_of([0, 0.42, 0.83], "%g"), chi=1, duration=1.25).duration == 1.25
