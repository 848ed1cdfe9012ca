"""The lock that stands in where a file system has none."""

import os
import platform
import subprocess
import sys
from contextlib import ExitStack

import pytest
from locks import NO_LOCKS, refuse_locks

from gpg import files
from gpg.files import try_lock


@pytest.fixture(autouse=True, params=NO_LOCKS)
def no_locks(monkeypatch, request):
    refuse_locks(monkeypatch, request.param)


def is_free(folder):
    with try_lock(folder / "a.lock") as held:
        return held


def test_the_lock_is_held_until_it_is_released(tmp_path):
    with try_lock(tmp_path / "a.lock"):
        assert [is_free(tmp_path), is_free(tmp_path)] == [False, False]
    assert is_free(tmp_path)


def test_an_owner_that_is_killed_loses_the_lock(tmp_path):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as owner:
        (tmp_path / "a.owner").write_text(f"{owner.pid} {platform.node()}")
        assert not is_free(tmp_path)
        owner.kill()
    assert is_free(tmp_path)


def test_an_owner_on_another_machine_loses_it_by_silence(tmp_path):
    (tmp_path / "a.owner").write_text("1 another-node")
    assert not is_free(tmp_path)
    os.utime(tmp_path / "a.owner", (0, 0))
    assert is_free(tmp_path)


def test_only_one_of_two_that_find_a_dead_owner_gets_the_lock(tmp_path, monkeypatch):
    (tmp_path / "a.owner").write_text("1 another-node")
    os.utime(tmp_path / "a.owner", (0, 0))
    is_stale = files._is_stale
    with ExitStack() as rival:

        def overtaken(path):
            stale = is_stale(path)
            monkeypatch.setattr(files, "_is_stale", is_stale)
            assert rival.enter_context(try_lock(tmp_path / "a.lock"))
            return stale

        monkeypatch.setattr(files, "_is_stale", overtaken)
        assert not is_free(tmp_path)
    assert is_free(tmp_path)
