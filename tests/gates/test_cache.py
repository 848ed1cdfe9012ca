"""The cache saves time, and nothing that happens to it changes a result."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpg.gates import cache, synthesis
from gpg.gates.goals import isometry
from gpg.gates.synthesis import Conditions, synthesise

GOALS = [isometry(np.eye(3, 1), np.eye(3, 1, -1))]
WORKER = """
import sys, time
import numpy as np
from gpg.gates.cache import cached_table

def make():
    with open(sys.argv[1], "a") as log:
        log.write("made")
    time.sleep(0.5)
    return np.random.default_rng().random((2, 2))

print(cached_table("key", make, lambda table: True).tolist())
"""


@pytest.fixture
def searches(monkeypatch, tmp_path):
    """An empty cache, and a list that grows with each search."""
    monkeypatch.setenv("GPGSIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_memory", {})
    done, search = [], synthesis._search
    monkeypatch.setattr(synthesis, "_search", lambda *a: done.append(1) or search(*a))
    return done


def in_a_new_process(goals=GOALS, photons=100, seed=0):
    cache._memory.clear()
    return synthesise(goals, 2, Conditions(photons), seed).table


def test_a_gate_is_made_once_for_each_content(searches):
    assert np.array_equal(in_a_new_process(), in_a_new_process())
    assert len(searches) == 1
    in_a_new_process(photons=50)
    in_a_new_process(seed=1)
    in_a_new_process([isometry(np.eye(3, 1, -1), np.eye(3, 1))])
    assert len(searches) == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: "",
        lambda text: "[]",
        lambda text: json.dumps(json.loads(text) | {"format_version": 2}),
        lambda text: json.dumps(json.loads(text) | {"table": [[0.1] * 4] * 3}),
        lambda text: json.dumps(json.loads(text) | {"table": [[float("nan")] * 4] * 3}),
        lambda text: json.dumps(json.loads(text) | {"table": [[1], [2, 3]]}),
    ],
    ids=["cut", "empty", "list", "newer", "wrong gate", "nan", "ragged"],
)
def test_a_damaged_entry_is_made_again(damage, searches):
    table = in_a_new_process()
    (entry,) = cache.cache_folder().glob("*.json")
    entry.write_text(damage(entry.read_text()))
    for _ in range(2):
        assert np.array_equal(in_a_new_process(), table)
    assert len(searches) == 2


def test_a_folder_that_cannot_be_written_is_done_without(searches, monkeypatch, tmp_path):
    table = in_a_new_process()
    # Permissions would not stop root, but a file in the folder's place stops anyone.
    (tmp_path / "file").touch()
    monkeypatch.setenv("GPGSIM_CACHE", str(tmp_path / "file" / "cache"))
    assert np.array_equal(in_a_new_process(), table)


def test_a_read_only_folder_is_read_and_left_as_it_is(searches):
    table, folder = in_a_new_process(), cache.cache_folder()
    for lock in folder.glob("*.lock"):
        lock.unlink()
    folder.chmod(0o555)
    try:
        assert np.array_equal(in_a_new_process(), table)
    finally:
        folder.chmod(0o755)
    assert len(searches) == len(list(folder.iterdir())) == 1


@pytest.mark.usefixtures("searches")
def test_processes_that_start_together_share_one_search(tmp_path):
    command = [sys.executable, "-c", WORKER, tmp_path / "log"]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(3)]
    (table,) = {worker.communicate()[0] for worker in workers}
    assert table.startswith(b"[[")
    assert (tmp_path / "log").read_text() == "made"


@pytest.mark.usefixtures("searches")
def test_a_folder_keeps_its_table_whatever_another_machine_finds(tmp_path, monkeypatch):
    def found_as(number):
        return cache.cached_table("key", lambda: np.full((1, 2), number), lambda table: True)[0, 0]

    assert found_as(1.0) == 1
    with cache.keeping_tables(tmp_path / "gates"):
        assert found_as(2.0) == 1
    cache._memory.clear()
    monkeypatch.setenv("GPGSIM_CACHE", str(tmp_path / "another"))
    assert found_as(3.0) == 3
    with cache.keeping_tables(tmp_path / "gates"):
        assert found_as(4.0) == 1
    assert found_as(5.0) == 3


def test_the_key_covers_every_file_that_the_search_imports():
    # The setting is read only for the conditions, which is part of the key.
    covered, outside = set(cache._SEARCH), {"cache", "setting"}
    for name in covered:
        source = Path(cache.__file__).with_name(f"{name}.py").read_text()
        assert set(re.findall(r"gpg\.gates\.(\w+) import", source)) <= covered | outside
        assert "gpg.model" not in source
