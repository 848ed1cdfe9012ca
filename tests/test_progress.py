"""What long work shows, in a log, at a terminal and in a notebook."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stderr

import psutil
import pytest
from sweeping import CODE, wait_until, write_config

import gpg
from gpg import progress
from gpg.progress import Stage, advance, checking, forecast, note, showing, stage, status_line


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def prompt_reports(monkeypatch):
    monkeypatch.delenv("GPGSIM_PROGRESS")
    monkeypatch.setenv("TERM", "xterm")
    for name in ("_ON_SCREEN", "_IN_LOG"):
        monkeypatch.setattr(progress, name, (0.001, 0.001))


@pytest.mark.parametrize("kind", [io.StringIO, Terminal, Notebook])
def test_a_step_that_reports_nothing_itself_is_shown(kind):
    with redirect_stderr(kind()) as stream, showing(), stage("runs", 8), stage("pulse"):
        advance(0.25, of=1.0)
        wait_until(lambda: "runs 0/8 > pulse 25%" in stream.getvalue())
        note("a warning")
    text = stream.getvalue()
    if kind is io.StringIO:
        assert "\r" not in text and "\na warning\n" in text
    else:
        assert text.count("\n") == 1 and "\ra warning\n" in text
        assert text.endswith(("\r", "\n"))  # The status is erased.


def test_the_time_remaining_leaves_out_the_start_up(monkeypatch):
    monkeypatch.setattr(progress, "monotonic", iter([60, 62, 64]).__next__)
    points = Stage("points", total=104, done=1, detail="1 failed")
    for _ in range(3):
        points.advance()
    assert status_line([points]) == "points 4/104 (1 failed), about 0:03:20 left in points"


def test_a_pace_that_means_hours_is_announced_once(monkeypatch):
    now = [0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    with redirect_stderr(io.StringIO()) as log, showing(), stage("points", 1002):
        advance()
        now[0] = 36
        advance()
        wait_until(lambda: log.getvalue().count("about 10:00:00 left") > 1)
    assert log.getvalue().count("'points' will take very roughly 10 hours") == 1


def test_a_pace_that_means_seconds_is_announced_before_the_first_line_of_a_log(monkeypatch):
    now = [0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "_IN_LOG", (5.0, 5.0))
    with redirect_stderr(io.StringIO()) as log, showing(), stage("points", 12):
        advance()
        now[0] = 2
        advance()
        wait_until(log.getvalue)
    assert log.getvalue() == "note: the stage 'points' will take very roughly 20 s.\n"


def test_a_forecast_is_repeated_only_if_it_was_far_too_short(monkeypatch):
    now = [0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    with redirect_stderr(io.StringIO()) as log, showing(), stage("solving"):
        for now[0], seconds in ((0, 3), (0, 20), (10, 15), (15, 300)):
            forecast(seconds)
    notes = [line for line in log.getvalue().splitlines() if line.startswith("note")]
    assert [line.partition("roughly ")[2] for line in notes] == ["20 s.", "5 minutes more."]


def test_a_check_can_end_a_simulation():
    def check():
        raise TimeoutError

    with pytest.raises(TimeoutError), checking(check):
        gpg.run({"code": CODE, "experiment": "encode"})


@pytest.mark.parametrize("shown", [None, False])
def test_python_shows_the_stages_unless_told_not_to(shown, monkeypatch):
    def advance_slowly(self, steps=1):
        if shown is None:
            wait_until(lambda: self.name in log.getvalue())

    monkeypatch.setattr(Stage, "advance", advance_slowly)
    with redirect_stderr(io.StringIO()) as log:
        gpg.budget({"code": CODE, "experiment": "encode", "noise": {"loss": 1e-4}}, progress=shown)
    assert "runs 0/" in log.getvalue() if shown is None else not log.getvalue()


@pytest.mark.parametrize("command", [["run"], ["sweep", "--out", "out"]], ids=["run", "sweep"])
def test_a_search_of_hours_says_so_first(command, tmp_path):
    config, log = write_config(tmp_path, {"code": [17, 17, 1]}), tmp_path / "log"
    environment = os.environ | {"GPGSIM_CACHE": str(tmp_path / "cache")}
    with log.open("w") as errors:
        options = {"cwd": tmp_path, "env": environment, "stdout": errors, "stderr": errors}
        process = subprocess.Popen([sys.executable, "-m", "gpg", *command, config], **options)
    try:
        wait_until(lambda: "hours" in log.read_text() or process.poll() is not None)
    finally:
        for each in (*psutil.Process(process.pid).children(), process):
            each.kill()
        process.wait()
    assert "note: finding eight gates of this size" in log.read_text()


def test_compiling_does_not_count_towards_the_pace(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    with redirect_stderr(io.StringIO()), showing(), stage("pulses", 100) as pulses:
        advance()
        with progress.preparing("the kernel"):
            clock[0] += 60
        for _ in range(9):
            clock[0] += 1
            advance()
        assert pulses.seconds_left == pytest.approx(90)


def test_the_first_of_many_runs_gives_the_time_of_them_all_and_not_its_own(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    with redirect_stderr(io.StringIO()) as log, showing(), stage("runs", repeats=4), stage("one"):
        with progress.preparing("the kernel"):
            clock[0] += 60
        clock[0] += 1
        forecast(9)
    notes = [line for line in log.getvalue().splitlines() if line.startswith("note")]
    assert notes == ["note: the stage 'runs' will take very roughly 49 s."]
