"""Free memory is what the process could really take, and a refusal names what to change."""

import psutil
import pytest

import gpg
from gpg.runtime import cgroups, memory

HELD = "anon 10000000\nfile 50000000\nshmem 20000000"
CGROUPS = {
    "tmpfs in v2": {"own": "0::/", "memory.max": "90000000", "memory.stat": HELD},
    "tmpfs in v1": {
        "own": "4:memory:/",
        "memory/memory.limit_in_bytes": "90000000",
        "memory/memory.stat": "shmem 20000000\ntotal_rss 10000000\ntotal_shmem 20000000",
    },
    "throttled": {
        "own": "0::/",
        "memory.max": "max",
        "memory.high": "90000000",
        "memory.stat": HELD,
    },
    "throttled below the limit": {
        "own": "0::/job",
        "job/memory.max": "200000000",
        "memory.high": "90000000",
        "memory.stat": HELD,
    },
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_tmpfs_and_throttling_count(layout, tmp_path, monkeypatch):
    for name, text in CGROUPS[layout].items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_CGROUP_MOUNT", tmp_path)
    assert (memory.total_memory(), memory.free_memory()) == (9e7, 6e7)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs resource limits")
@pytest.mark.parametrize(("limit", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_address_space_in_use_counts(limit, use, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e12)
    process, resource = psutil.Process(), getattr(psutil, limit)
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), use) + 10**9, before[1]))
    try:
        available = memory.available_bytes()
    finally:
        process.rlimit(resource, before)
    assert available == pytest.approx(1e9, rel=0.02)


def test_a_refusal_for_want_of_resets_names_their_key(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    config = {"code": [2, 2], "device": {"coupling": "fixed"}, "noise": {"relaxation": 1e-4}}
    config["protocol"] = {"recovery": "direct", "reset_after_gates": False}
    with pytest.raises(gpg.InputError, match=r"GB of memory.*protocol\.reset_after_gates"):
        gpg.run(config)
