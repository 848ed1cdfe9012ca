"""One short use of each dependency. scripts/check.py also runs this at their lower bounds."""

import math

import pytest
import xarray as xr
from command_line import gpgsim
from locks import NO_LOCKS, refuse_locks
from sweeping import CODE, table, write_config
from threadpoolctl import threadpool_info

import gpg
from gpg.files import try_lock
from gpg.runtime.blas import without_blas_threads

GATE = {"code": CODE, "experiment": "gate", "gate": "Z", "device": {"chi": "1 MHz"}}
SWEPT = GATE | {
    "device": {"chi": "1 MHz", "rotation_time": "20 ns"},
    "sweep": {"noise.t2": ["10 µs", "100 µs"]},
}


def test_the_command_line_sweeps_stores_and_plots(tmp_path):
    assert "--scheduler" in gpgsim("sweep", "--help").out
    done = gpgsim("sweep", write_config(tmp_path, SWEPT), "--out", tmp_path, "--jobs", "1")
    assert done.code == 0, done.err
    short, long = xr.load_dataset(tmp_path / "results.nc").entanglement_fidelity.values
    assert (1 - short) / (1 - long) == pytest.approx(10, rel=0.05)
    assert float(table(tmp_path)[0]["entanglement_fidelity"]) == short
    assert gpgsim("plot", tmp_path).code == 0


def test_the_command_line_runs_and_refuses(tmp_path):
    config = write_config(tmp_path, GATE | {"experiment": "encode", "gate": None})
    assert "entanglement   1.000000" in gpgsim("run", config).out
    refused = gpgsim("run", config, "--set", "noise.los=1")
    assert (refused.code, "did you mean loss" in refused.err) == (2, True)


@pytest.mark.parametrize("engine", ["kernel", "qutip"])
def test_an_engine_lets_a_coherent_state_decay(engine):
    pulses = [gpg.Displace(1), gpg.Couple(1)]
    noise = {"loss": 0.1, "relaxation": 0.1}
    played = gpg.play(
        {"qubits": 1, "initial": [0, 1], "noise": noise, "pulses": pulses, "engine": engine}
    )
    assert played.photons == pytest.approx(math.exp(-0.1), abs=1e-6)
    assert played.to_qobj()[1, 1] == pytest.approx(math.exp(-0.1), abs=1e-6)


def test_a_cluster_computes_points():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(protocol="tcp", host="127.0.0.1", **options) as cluster:
        results = gpg.sweep(SWEPT, scheduler=cluster.scheduler_address)
    short, long = results.entanglement_fidelity.values
    assert (1 - short) / (1 - long) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("number", NO_LOCKS)
def test_a_file_system_without_locks_is_told_from_a_lock_in_use(number, tmp_path, monkeypatch):
    refuse_locks(monkeypatch, number)
    with try_lock(tmp_path / ".lock") as first, try_lock(tmp_path / ".lock") as second:
        assert (first, second) == (True, False)
        assert (tmp_path / ".lock.owner").exists()


def test_blas_is_held_to_one_thread_and_let_go():
    def blas_threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    before = blas_threads()
    with without_blas_threads():
        assert blas_threads() <= {1}
    assert blas_threads() == before


def test_a_schedule_is_written_in_openqasm(tmp_path):
    pulses = [{"op": "rotate", "angle": 1, "duration": "8 ns"}]
    device = {"chi": "1 MHz", "clock": "1 ns"}
    schedule = {"qubits": 1, "initial": [1, 0], "device": device, "pulses": pulses}
    (program,) = gpg.export(schedule, tmp_path, format="openqasm3").controller
    assert "play(data_0_frame" in program.read_text()
