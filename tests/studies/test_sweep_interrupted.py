"""Sweeps whose process, disk, worker or cluster fails under them."""

import json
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
from gpg.studies.sweep.run import run_sweep

POINTS = 30
CONFIG = loss_sweep(POINTS)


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
            if not has_ended(child) and "gpg.studies.sweep.worker" in child.cmdline()
        )
        worker.kill()
        sweep.result(PATIENCE)
    assert table(tmp_path) == undisturbed


@pytest.fixture
def dask_cluster(tmp_path, monkeypatch):
    """A scheduler and two workers on loopback. Their gate cache is empty, and should stay so."""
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
        yield found, [start("worker", found, "--nthreads=1", "--no-nanny") for _ in range(2)]


def test_a_dask_sweep_outlives_a_worker(dask_cluster, tmp_path, undisturbed):
    from distributed import Client

    address, workers = dask_cluster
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


def test_a_scheduler_address_that_means_nothing_is_bad_input(tmp_path):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="scheduler"):
        run_sweep(load_config(CONFIG), tmp_path, scheduler="tcp://127.0.0.1:port")
