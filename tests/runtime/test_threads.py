"""Work that is shared among threads gives the same numbers, and stops when any part fails."""

import threading
from concurrent.futures import CancelledError

import pytest

import gpg
from gpg.engines.tree import evolver, execute, plan
from gpg.runtime import threads


@pytest.fixture
def two_threads(monkeypatch):
    for module in (threads, execute):
        monkeypatch.setattr(module, "thread_count", lambda: 2)


def test_calls_overlap_and_keep_their_order(two_threads):
    meeting = threading.Barrier(2, timeout=30)
    calls = [lambda value=value: (meeting.wait(), value)[1] for value in range(4)]
    assert threads.side_by_side(calls, 2) == [0, 1, 2, 3]


def test_a_failure_stops_the_other_thread_at_its_next_loop(two_threads):
    meeting, stopped = threading.Barrier(2, timeout=30), []

    def failing():
        meeting.wait()
        raise KeyboardInterrupt

    def endless():
        meeting.wait()
        try:
            while True:
                threads.in_threads(lambda first, stride: None, 1)
        except CancelledError:
            stopped.append(True)
            raise

    with pytest.raises(KeyboardInterrupt):
        threads.side_by_side([failing, endless], 2)
    assert stopped
    test_calls_overlap_and_keep_their_order(two_threads)


def test_paths_side_by_side_give_the_numbers_of_one_thread(two_threads, monkeypatch):
    config = {"code": [2, 2], "experiment": "syndrome", "noise": {"relaxation": 1e-4}}
    config |= {"tolerance": 1e-3, "engine": "kernel"}
    alone, counts = gpg.run(config), []
    monkeypatch.setattr(plan.Task, "is_large", True)
    monkeypatch.setattr(
        evolver,
        "side_by_side",
        lambda calls, most: counts.append(most) or threads.side_by_side(calls, most),
    )
    together = gpg.run(config)
    assert max(counts) == 2
    assert together.entanglement_fidelity == pytest.approx(alone.entanglement_fidelity, abs=1e-12)
    assert together.numerical_error == pytest.approx(alone.numerical_error, rel=1e-6)
