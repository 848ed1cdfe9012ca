"""The command line: what it prints, where it prints it, and how it exits."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from command_line import gpgsim
from sweeping import CODE, PATIENCE, write_config

import gpg
from gpg import api
from gpg.cli import COMMANDS

CONFIGS = Path(__file__).parents[2] / "configs"
NOISY = {"code": CODE, "noise": {"loss": 1e-4, "dephasing": 1e-4}}


def whole_process(*arguments, **keywords):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **keywords)


def test_help_names_every_command_and_loads_no_numerical_library():
    done = whole_process("-X", "importtime", "-m", "gpg", "--help")
    assert all(f"\n  {name} " in done.stdout for name in COMMANDS)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "matplotlib", "xarray", "qutip", "pint"}


def test_version():
    assert gpgsim("--version").out == f"gpgsim {gpg.__version__}\n"


def test_json_is_one_value_and_warnings_go_beside_it(tmp_path):
    config = write_config(tmp_path, NOISY)
    done = whole_process("-m", "gpg", "run", config, "--json", "--set", "noise.loss=0.2")
    printed = json.loads(done.stdout)
    assert done.stderr == f"warning: {printed['warnings'][0]}\n"
    result = gpg.run(printed["config"])
    assert printed["entanglement_fidelity"] == pytest.approx(result.entanglement_fidelity, abs=1e-9)
    assert printed.keys() == vars(result).keys()
    assert list(printed["state_fidelities"]) == ["0", "1", "+", "-", "+i", "-i"]
    assert printed["average_fidelity"] == pytest.approx(sum(result.state_fidelities.values()) / 6)
    assert list(printed["syndromes"][0]) == ["j", "w", "probability"]


def test_run_echoes_units_and_agrees_with_bare_numbers(tmp_path):
    in_units = {
        "code": CODE,
        "device": {"chi": "2π×0.5 MHz", "readout_time": "0.6 µs"},
        "noise": {"loss": "2 ms", "t2": "4 ms"},
    }
    printed = gpgsim("run", write_config(tmp_path, in_units)).out
    for meaning in ("2π × 0.5 MHz = 3.14159e+06 rad/s", "1/(2 ms) = 500 1/s", "dephasing = 250"):
        assert meaning in printed
    chi = 3141592.653589793
    bare = gpg.run(
        {
            "code": CODE,
            "device": {"readout_time": 0.6e-6 * chi},
            "noise": {"loss": 500 / chi, "dephasing": 250 / chi},
        }
    )
    assert f"entanglement   {bare.entanglement_fidelity:.6f}" in printed
    result = gpg.run(in_units)
    assert result.entanglement_fidelity == pytest.approx(bare.entanglement_fidelity, abs=1e-9)
    assert result.duration * chi == pytest.approx(bare.duration)


def test_play_prints_complex_numbers_as_pairs():
    schedule = CONFIGS / "schedules/gpg.yaml"
    printed, result = gpgsim("play", schedule, "--json").json, gpg.play(schedule)
    assert complex(*printed["symmetric_block"][0][2]) == result.symmetric_block[0, 2] != 0
    assert f"{result.weight_probabilities[2]:.6f}" in gpgsim("play", schedule).out


def test_play_warns_of_a_limit_that_it_does_not_apply():
    done = gpgsim("play", CONFIGS / "schedules/gpg.yaml", "--set", "device.readout_time=1")
    assert (done.code, "device.readout_time has no effect" in done.err) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run missing.yaml --json", "missing.yaml: cannot be read"),
        ("run config.yaml --json --set noise.loss=-1", "noise.loss: must not be negative"),
        ("run config.yaml --engine fast", "--engine: 'fast' is unknown"),
        ("run config.yaml --json --engine closed_form --set noise.t1=1e4", "closed"),
        ("run config.yaml --fast", "No such option"),
        ("play config.yaml", "this is a config"),
        ("show config.yaml --out config.yaml", "config.yaml: is a file"),
        ("init config.yaml", "config.yaml"),
        ("sweep config.yaml", "--out"),
        ("sweep config.yaml --out out --set sweep.noise.los=[1]", "did you mean loss"),
        ("require config.yaml --fidelity high --vary noise.loss", "fidelity: expected a number"),
    ],
)
def test_bad_input_exits_2_with_its_cause(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    config = write_config(tmp_path, NOISY)
    done = gpgsim(*arguments.split())
    assert (done.code, done.out) == (2, "")
    assert cause in done.err
    assert list(tmp_path.iterdir()) == [config]


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (gpg.GpgError("no convergence"), 1, "error: no convergence"),
        (MemoryError(), 1, "out of memory"),
        (ZeroDivisionError("oops"), 1, "GPGSIM_TRACEBACK=1"),
        (EOFError("no pickle"), 1, "a file ended early"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_other_failures_have_their_own_status(tmp_path, monkeypatch, error, status, message):
    def fail(config):
        raise error

    monkeypatch.delenv("GPGSIM_TRACEBACK", raising=False)
    monkeypatch.setattr(api, "run_checked", fail)
    done = gpgsim("run", write_config(tmp_path, NOISY), "--json")
    assert (done.code, done.out, message in done.err) == (status, "", True)


def test_init_writes_the_examples_and_keeps_an_edited_one(tmp_path):
    assert gpgsim("init", tmp_path).code == 0
    written = {path.relative_to(tmp_path) for path in tmp_path.rglob("*")}
    assert written == {path.relative_to(CONFIGS) for path in CONFIGS.rglob("*")}
    (tmp_path / "example.yaml").write_text("mine")
    done = gpgsim("init", tmp_path)
    assert (done.code, done.err.count("kept")) == (0, 1)
    assert (tmp_path / "example.yaml").read_text() == "mine"


@pytest.mark.parametrize("kind", ["config", "schedule"])
def test_the_published_schema_is_current(kind):
    published = json.loads((CONFIGS / f"{kind}.schema.json").read_text(encoding="utf-8"))
    assert gpgsim("schema", kind).json == published, f"gpgsim schema {kind} rewrites it"


def test_a_tilde_that_the_shell_left_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, {"code": CODE, "experiment": "encode"})
    assert gpgsim("export", "~/config.yaml", "--out=~/study").code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"config.yaml", "study"}
