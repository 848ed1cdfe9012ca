"""Independent runs, shared out among the cores."""

import os
from functools import partial

import pytest

import gpg
from gpg.errors import InputError
from gpg.progress import Stage
from gpg.runtime import threads, workers


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(workers, "_LEAST_SECONDS", -1)
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    for name in workers.THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)


def only_in(process):
    if os.getpid() != process:
        os.kill(os.getpid(), 9)
    return process


def refusing():
    raise InputError("too large")


def test_a_thread_limit_keeps_the_runs_in_this_process(monkeypatch):
    assert os.getpid() not in workers.call_all([os.getpid] * 3, Stage(""))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert workers.call_all([os.getpid] * 3, Stage("")) == [os.getpid()] * 3


def test_what_a_worker_does_not_finish_is_done_alone():
    calls, progress = [partial(abs, -1), partial(only_in, os.getpid()), partial(abs, 3)], Stage("")
    assert workers.call_all(calls, progress) == [1, os.getpid(), 3]
    assert progress.done == 3
    with pytest.raises(InputError, match="too large"):
        workers.call_all([refusing, os.getpid], progress)


def test_a_budget_does_not_depend_on_the_cores(monkeypatch):
    config = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-4, "dephasing": 1e-4}}
    config["calibration"] = {"chi": 1e-3}
    shared = gpg.budget(config)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = gpg.budget(config)
    assert shared.by_cause == pytest.approx(alone.by_cause, abs=1e-12)
    assert shared.by_stage == pytest.approx(alone.by_stage, abs=1e-12)
