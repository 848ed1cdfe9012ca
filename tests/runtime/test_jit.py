"""Compiled loops survive a bad cache, Ctrl-C, and a numba whose private interface has changed."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching, cpu

import gpg
from gpg.files import try_lock
from gpg.gates.jacobian import forward
from gpg.runtime import jit

SEARCH_LOOP = """
import numpy as np
from gpg.gates.jacobian import _change_basis as loop
out = np.zeros((1, 1), complex)
loop(np.array([3.0]), np.arange(2), np.ones((1, 1), complex), out)
print(out[0, 0].real, len(loop.stats.cache_hits) if hasattr(loop, "stats") else "in Python")
"""


def search_loop_in_a_new_process(folder=None, **variables):
    """What a loop of the gate search returns, and whether it was cached."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = inherited | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", SEARCH_LOOP]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


def test_the_gate_search_rebuilds_an_empty_index(tmp_path):
    assert search_loop_in_a_new_process(NUMBA_CACHE_DIR=tmp_path) == "3.0 0"
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert search_loop_in_a_new_process(NUMBA_CACHE_DIR=tmp_path) == "3.0 0"
    assert search_loop_in_a_new_process(NUMBA_CACHE_DIR=tmp_path) == "3.0 1"


def test_the_gate_search_runs_with_nowhere_to_cache(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gpg.__file__).parent, tmp_path / "gpg", ignore=ignored)
    # Permissions do not stop root, but a file in the folder's place stops anyone.
    (blocked := tmp_path / "gpg/gates/__pycache__").touch()
    assert search_loop_in_a_new_process(tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked) == "3.0 0"


def test_the_gate_search_runs_without_the_compiler():
    assert search_loop_in_a_new_process(NUMBA_DISABLE_JIT=1) == "3.0 in Python"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_an_interrupt_leaves_the_gate_search_as_an_interrupt():
    size, layers = 16, 200
    rows = np.arange(size)
    states, factors = np.ones((size, 2), complex), np.ones((2, layers, size), complex)
    bases = np.array([np.eye(size).ravel()] * 2)
    layout = rows, np.zeros(size), rows, np.array([0, size]), bases
    arguments = states, factors, np.zeros((layers, size)), *layout
    forward(*arguments)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(40):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 1e-3)
                while True:
                    forward(*arguments)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.fixture
def doubling(tmp_path):
    """A function with a source file of its own, beside which it is cached."""
    source, names = "def double(x):\n    return 2 * x\n", {"__name__": "gpg.runtime"}
    (tmp_path / "loop.py").write_text(source)
    exec(compile(source, tmp_path / "loop.py", "exec"), names)
    return names["double"]


def test_the_cache_is_locked_while_it_is_saved(doubling, monkeypatch):
    loop, was_free = jit.compiled(doubling), []

    def save(*_):
        with try_lock(Path(loop.stats.cache_path, "numba.lock")) as held:
            was_free.append(held)

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", save)
    assert loop(2) == 4
    save()
    assert was_free == [False, True]


def test_a_numba_without_the_private_names_still_compiles_and_caches(doubling, monkeypatch):
    monkeypatch.delattr(caching, "FunctionCache")
    monkeypatch.delattr(cpu, "CPUTargetOptions")
    loop = jit.compiled_without_arrays(doubling)
    assert "_nrt" not in loop.targetoptions
    assert loop(2) == 4
    assert list(Path(loop.stats.cache_path).glob("loop.double*.nbc"))
