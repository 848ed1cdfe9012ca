"""Points simulated by processes on this machine.

The workers are fresh interpreters that never import the caller's `__main__`, as those of
`multiprocessing` do. So a sweep runs from a notebook or an unguarded script, and a worker's death
costs only the point that it held.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue

import psutil

from gpg.errors import GpgError, InputError
from gpg.studies.sweep.evaluate import Outcome
from gpg.studies.sweep.points import Point

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_IDLE_WORKER_BYTES = 150e6
_ATTEMPTS = 2
_BROKEN_PIPE = (EOFError, OSError, pickle.UnpicklingError)


def worker_count(jobs: int | None) -> int:
    """By default, the cores that this process may use: a batch job may have few of a node's."""
    if jobs is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    most = int(psutil.virtual_memory().total / _IDLE_WORKER_BYTES)
    if jobs not in range(1, most + 1):
        raise InputError(
            f"jobs: must be from 1 to {most}, the most that fit in memory, not {jobs!r}"
        )
    return int(jobs)


class _Worker:
    """One process, replaced when it dies. `stop` may be called from another thread."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False
        self._starting = threading.Lock()

    def evaluate(self, point: Point) -> Outcome:
        for _ in range(_ATTEMPTS):
            process = self._process or self._start()
            assert process.stdin and process.stdout
            try:
                pickle.dump(point.experiment, process.stdin)
                process.stdin.flush()
                outcome: Outcome = pickle.load(process.stdout)
                return outcome
            except _BROKEN_PIPE:
                self.close()
        return Outcome(
            error=f"its worker died {_ATTEMPTS} times, last with status {process.returncode}; "
            "if memory ran out, use fewer jobs"
        )

    def _start(self) -> subprocess.Popen[bytes]:
        environment = os.environ | dict.fromkeys(_THREAD_LIMITS, "1")
        environment["PYTHONPATH"] = os.pathsep.join(str(path) or os.curdir for path in sys.path)
        with self._starting:
            if self._stopped:
                raise GpgError("the sweep was stopped")
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", "-m", "gpg.studies.sweep.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the parent, which stops its workers.
            )
        assert process.stdout
        try:
            pickle.load(process.stdout)
        except EOFError:
            # One that was killed counts as a death; one that gave up would do so every time.
            if process.wait() > 0:
                raise GpgError("a worker could not start: its message is above") from None
        return process

    def stop(self) -> None:
        with self._starting:
            self._stopped = True
            if self._process:
                self._process.kill()

    def close(self) -> None:
        if self._process:
            with suppress(OSError), self._process as process:
                process.kill()
            self._process = None


def evaluate_locally(
    points: Sequence[Point], jobs: int
) -> Generator[tuple[Point, Outcome], None, None]:
    """Yields each point as it finishes. Closing the generator kills the workers."""
    waiting: SimpleQueue[Point] = SimpleQueue()
    finished: SimpleQueue[tuple[Point, Outcome] | Exception] = SimpleQueue()
    for point in points:
        waiting.put(point)

    def feed(worker: _Worker) -> None:
        try:
            with suppress(Empty):
                while True:
                    point = waiting.get_nowait()
                    finished.put((point, worker.evaluate(point)))
        except Exception as error:
            finished.put(error)
        finally:
            worker.close()

    workers = [_Worker() for _ in range(min(jobs, len(points)))]
    threads = [threading.Thread(target=feed, args=(worker,), daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        for _ in points:
            item = finished.get()
            if isinstance(item, Exception):
                raise item
            yield item
    finally:
        for worker in workers:
            worker.stop()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
