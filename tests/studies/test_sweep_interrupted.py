"""Sweeps whose process, disk, worker or cluster fails under them."""

import json
import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest
from sweeping import (
    PATIENCE,
    loss_sweep,
    start_sweep,
    stored_count,
    table,
    wait_until,
    write_config,
)

from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.studies.sweep import cluster
from gpg.studies.sweep.run import run_sweep

POINTS = 30
CONFIG = loss_sweep(POINTS)
# For a worker that finishes no point until a file appears.
STALL = """
import os, time
from gpg.studies.sweep import evaluate

def score(*arguments, score=evaluate.score):
    while not os.path.exists("go"):
        time.sleep(0.01)
    return score(*arguments)

evaluate.score = score
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    run_sweep(load_config(CONFIG), folder, jobs=1)
    return table(folder)


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_resumes_after_ctrl_c_kill_and_a_full_disk(tmp_path, undisturbed):
    config, folder = write_config(tmp_path, CONFIG), tmp_path / "out"
    for blow, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        before = stored_count(folder)
        # A shell's background job inherits an ignored SIGINT.
        sweep = start_sweep(
            config,
            folder,
            "--jobs=1",
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_until(lambda before=before: stored_count(folder) > before)
        (worker,) = psutil.Process(sweep.pid).children()
        worker.suspend()  # As if deep in a kernel, where it heeds no pipe.
        sweep.send_signal(blow)
        assert sweep.wait(PATIENCE) == status
        if sys.platform != "linux":
            with suppress(psutil.NoSuchProcess):
                worker.resume()
        wait_until(lambda worker=worker: has_ended(worker))
        assert "Traceback" not in sweep.communicate()[1]

    room = (folder / "points.jsonl").stat().st_size + 5000
    sweep = start_sweep(
        config,
        folder,
        "--jobs=1",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    messages = sweep.communicate(timeout=PATIENCE)[1]
    assert (sweep.returncode, "the same command resumes" in messages) == (1, True)

    assert 2 < stored_count(folder) < POINTS
    run_sweep(load_config(CONFIG), folder, jobs=1)
    assert table(folder) == undisturbed
    assert stored_count(folder) <= POINTS + 1  # The full disk cut one line short.


def test_a_killed_worker_is_replaced(tmp_path, undisturbed):
    with ThreadPoolExecutor() as pool:
        sweep = pool.submit(run_sweep, load_config(CONFIG), tmp_path, jobs=1)
        wait_until(lambda: stored_count(tmp_path))
        (worker,) = (
            child
            for child in psutil.Process().children()
            if not has_ended(child) and "gpg.runtime.workers" in child.cmdline()
        )
        worker.kill()
        sweep.result(PATIENCE)
    assert table(tmp_path) == undisturbed


@pytest.fixture
def dask_cluster(tmp_path, monkeypatch):
    """A scheduler on loopback, and a way to start workers. Their gate cache should stay empty."""
    pytest.importorskip("distributed")
    contact = tmp_path / "scheduler.json"
    common = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            with monkeypatch.context() as patch:
                patch.setenv("GPGSIM_CACHE", str(tmp_path / "remote-cache"))
                process = subprocess.Popen(
                    [sys.executable, "-m", "dask", *arguments, *common],
                    cwd=tmp_path,
                    stderr=subprocess.DEVNULL,
                )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def address():
            with suppress(OSError, ValueError):
                return json.loads(contact.read_text())["address"]

        start("scheduler", "--port=0", f"--scheduler-file={contact}")
        found = wait_until(address)
        yield (
            found,
            lambda threads=1, *more: start(
                "worker", found, f"--nthreads={threads}", "--no-nanny", *more
            ),
        )


def test_a_dask_sweep_outlives_a_worker(dask_cluster, tmp_path, undisturbed):
    from distributed import Client

    address, start_worker = dask_cluster
    workers = [start_worker() for _ in range(2)]
    folder = tmp_path / "out"
    with Client(address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        client.wait_for_workers(2, timeout=PATIENCE)
        # Frozen, it keeps the points that it is given, so that it dies with work in hand.
        workers[0].send_signal(signal.SIGSTOP)
        sweep = pool.submit(run_sweep, load_config(CONFIG), folder, scheduler=address)
        wait_until(lambda: stored_count(folder) >= 3 or sweep.done())
        assert not sweep.done()
        workers[0].kill()
        sweep.result(PATIENCE)
    assert table(folder) == undisturbed
    assert not (tmp_path / "remote-cache").exists()
    assert list(folder.glob("gates/*.json"))


def test_a_late_worker_gets_more_points_and_its_versions_are_recorded(
    dask_cluster, tmp_path, monkeypatch
):
    from distributed import Client

    address, start_worker = dask_cluster
    metadata = tmp_path / "site/qutip-5.0.99.dist-info/METADATA"
    metadata.parent.mkdir(parents=True)
    metadata.write_text("Name: qutip\nVersion: 5.0.99\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    (tmp_path / "stall.py").write_text(STALL)
    monkeypatch.setattr(cluster, "_QUEUED_POINTS", 2)
    with Client(address, set_as_default=False) as client, ThreadPoolExecutor() as pool:

        def submitted():
            return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

        config = load_config(loss_sweep(8, experiment="encode"))
        sweep = pool.submit(run_sweep, config, tmp_path / "out", scheduler=address)
        wait_until(lambda: submitted() == 2)
        start_worker(3, "--preload", "stall.py")
        wait_until(lambda: submitted() == 5)
        (tmp_path / "go").touch()
        results = sweep.result(PATIENCE)
    versions = json.loads(results.attrs["versions"])
    assert versions["qutip"] == "5.0.99" != json.loads(results.attrs["client_versions"])["qutip"]


def test_a_scheduler_address_that_means_nothing_is_bad_input(tmp_path):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="scheduler"):
        run_sweep(load_config(CONFIG), tmp_path, scheduler="tcp://127.0.0.1:port")
