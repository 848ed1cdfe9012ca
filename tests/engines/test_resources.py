"""Memory, the cutoff's growth with brightness, and numba's cache."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from random_schedules import random_schedule

import gpg
from gpg import Couple, Displace, Rotate
from gpg.engines.kernel import engine
from gpg.engines.kernel.general import runge_kutta as stepper
from gpg.engines.tree.play import play_schedule
from gpg.runtime import cgroups, memory, threads
from gpg.runtime.workers import worker_count

COUPLED = [Displace(10), Couple(2), Rotate(1), Couple(1)]


def even(qubits):
    return {"qubits": qubits, "initial": [(qubits + 1) ** -0.5] * (qubits + 1)}


@pytest.mark.parametrize(
    ("schedule", "key"),
    [
        (even(200) | {"pulses": COUPLED}, "number of qubits"),
        (even(4) | {"pulses": [Displace(3000), *COUPLED]}, "device.max_photons"),
        (even(4) | {"pulses": COUPLED, "noise": {"thermal_photons": 1e4}}, "thermal_photons"),
    ],
)
def test_work_too_large_is_refused_with_its_size(schedule, key):
    with pytest.raises(gpg.InputError, match=rf"needs about [\d,.]+ GB of memory.*{key}"):
        gpg.play(schedule)


def test_work_follows_the_spread_and_not_the_photon_number(monkeypatch):
    def elements_stepped(photons):
        sizes, step = [], stepper.runge_kutta
        alpha, flip = math.sqrt(photons), Rotate(math.pi)
        couple = Couple(0.5 / alpha)
        pulses = [Displace(alpha), couple, Displace(1j * alpha), flip, couple, flip]
        pulses += [Displace(-alpha), couple, Displace(-1j * alpha), gpg.Reset()]
        noise = {"loss": 1e-4, "relaxation": 1e-4}
        with monkeypatch.context() as patch:
            patch.setattr(engine, "integrator_for", lambda *_: engine.by_runge_kutta)
            patch.setattr(
                stepper, "runge_kutta", lambda b, *r: sizes.append(b.values.size) or step(b, *r)
            )
            gpg.play(even(4) | {"pulses": pulses, "noise": noise, "device": {"kerr": 1e-5}})
        return sum(sizes)

    assert 0 < elements_stepped(900) <= 3 * elements_stepped(100)


def test_processes_share_a_cache_outside_an_unwritable_installation(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gpg.__file__).parent, tmp_path / "site/gpg", ignore=ignored)
    # Permissions do not stop root, but a file in the folder's place stops anyone.
    (tmp_path / "site/gpg/engines/arithmetic/__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    program = (
        "import numpy as np; from gpg.engines.arithmetic.fock import coherent_reach as f;"
        "print(f(np.ones(1), np.ones(1), 1e-3), len(f.stats.cache_hits))"
    )

    def start():
        options = {"cwd": tmp_path / "site", "env": environment, "stdout": subprocess.PIPE}
        return subprocess.Popen([sys.executable, "-c", program], text=True, **options)

    together = [start() for _ in range(3)]
    assert [process.communicate()[0].split()[0] for process in together] == ["10"] * 3
    assert start().communicate()[0].split() == ["10", "1"]
    assert [path for path in tmp_path.rglob("*.nbi") if "site" not in path.parts]


def test_kerr_in_a_long_wait_does_not_drive_the_cutoff_up(monkeypatch):
    levels, step = [], stepper.runge_kutta
    monkeypatch.setattr(
        stepper, "runge_kutta", lambda b, *r: levels.append(b.most_levels) or step(b, *r)
    )
    play_schedule(random_schedule("long waits", 35))
    assert max(levels) <= 32


def reach_in_a_new_process(cache, before="", **variables):
    """What a compiled function returns and whether it was cached, or the last line of the error."""
    program = (
        "import numpy as np; from gpg.engines.arithmetic.fock import coherent_reach as f\n"
        f"{before}\n"
        "print(f(np.ones(1), np.ones(1), 1e-3), len(f.stats.cache_hits))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return (done.stdout or done.stderr).splitlines()[-1]


def test_numbas_cache_is_done_without_when_full_and_rebuilt_when_damaged(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))"
    assert reach_in_a_new_process(tmp_path, full) == "10 0"
    assert not list(tmp_path.rglob("*.nbc"))
    assert reach_in_a_new_process(tmp_path) == "10 0"
    for pattern, length in (("*.nbi", 0), ("*.nbc", 100)):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(path.read_bytes()[:length])
        assert reach_in_a_new_process(tmp_path) == "10 0"
    assert reach_in_a_new_process(tmp_path) == "10 1"


def test_a_disabled_jit_is_named(tmp_path):
    assert "GpgError: NUMBA_DISABLE_JIT" in reach_in_a_new_process(tmp_path, NUMBA_DISABLE_JIT="1")


V1_UNLIMITED = "9223372036854771712"
CGROUPS = {
    "v2, limited by a parent": (
        "0::/job/step",
        {
            "job/memory.max": "900000000",
            "job/memory.stat": "anon 100000000\nfile 500000000",
            "job/cpu.max": "250000 100000",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "max 100000",
        },
    ),
    "v1, limited by a parent": (
        "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/",
        {
            "memory/job/memory.limit_in_bytes": "900000000",
            "memory/job/memory.stat": "rss 0\ntotal_rss 100000000",
            "memory/job/step/memory.limit_in_bytes": V1_UNLIMITED,
            "cpu/job/cpu.cfs_quota_us": "300000",
            "cpu/job/cpu.cfs_period_us": "100000",
            "cpu/job/step/cpu.cfs_quota_us": "-1",
            "cpu/job/step/cpu.cfs_period_us": "100000",
        },
    ),
    "v1, in a container": (
        "4:memory:/docker/1f\n2:cpu,cpuacct:/docker/1f",
        {
            "memory/memory.limit_in_bytes": "800000000",
            "cpu/cpu.cfs_quota_us": "300000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_memory_and_jobs_follow_the_cgroups(layout, tmp_path, monkeypatch):
    own, files = CGROUPS[layout]
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_CGROUP_MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (threads.usable_cores(), memory.available_bytes()) == (3, 8e8)
    assert worker_count(None) == 1
    with pytest.raises(gpg.InputError, match="fit in memory"):
        worker_count(7)
