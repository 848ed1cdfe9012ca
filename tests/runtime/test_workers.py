"""Independent runs, shared out among the cores."""

from gpg.runtime import threads, workers


def test_a_thread_limit_keeps_the_runs_in_this_process(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    for name in workers.THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)
    assert workers.allowed_cores() == 2
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert workers.allowed_cores() == 1
