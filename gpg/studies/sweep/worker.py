"""Points simulated by processes on this machine, each of which runs this module.

The workers are fresh interpreters that never import the caller's `__main__`, as those of
`multiprocessing` do. So a sweep runs from a notebook or an unguarded script, and a worker's death
costs only the point that it held.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING

from gpg.engines.limits import free_memory, total_memory, usable_cores
from gpg.errors import GpgError, InputError
from gpg.gates.cache import keeping_tables
from gpg.progress import Stage, announce, relaying
from gpg.protocol.experiment import Experiment
from gpg.source import source_digest
from gpg.studies.sweep.evaluate import PointResult, evaluate

if TYPE_CHECKING:
    from gpg.studies.sweep.points import Point

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# A worker that has only started, and one that has compiled the kernel and plays a small code.
_IDLE_WORKER_BYTES, _BUSY_WORKER_BYTES = 150e6, 500e6
_ATTEMPTS = 2
_BROKEN_PIPE = (EOFError, OSError, pickle.UnpicklingError)
_PR_SET_PDEATHSIG = 1


def worker_count(jobs: int | None) -> int:
    """By default, one for each core that this process may use, as far as they fit in memory."""
    if jobs is None:
        return max(1, min(usable_cores(), int(free_memory() / _BUSY_WORKER_BYTES)))
    most = max(1, int(total_memory() / _IDLE_WORKER_BYTES))
    if jobs not in range(1, most + 1):
        raise InputError(
            f"jobs: must be from 1 to {most}, the most that fit in memory, not {jobs!r}"
        )
    return int(jobs)


class _Worker:
    """One process, replaced when it dies. `stop` may be called from another thread."""

    def __init__(self, gates: Path, progress: Stage) -> None:
        self._gates, self._progress = gates, progress
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False
        self._starting = threading.Lock()

    def evaluate(self, experiment: Experiment) -> PointResult:
        for _ in range(_ATTEMPTS):
            process = self._process or self._start()
            assert process.stdin and process.stdout
            try:
                pickle.dump(experiment, process.stdin)
                process.stdin.flush()
                while isinstance(reply := pickle.load(process.stdout), tuple):
                    lines, self._progress.inner = reply
                    if lines:
                        announce(lines.rstrip())
            except _BROKEN_PIPE:
                self.close()
                continue
            self._progress.inner = ""
            if isinstance(reply, PointResult):
                return reply
            raise reply
        return PointResult(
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
                [sys.executable, "-P", "-m", __name__, source_digest(), self._gates],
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
    points: Sequence["Point"], jobs: int, gates: Path, progress: Stage
) -> Generator[tuple["Point", PointResult], None, None]:
    """Yields each point as it finishes. Closing the generator kills the workers."""
    waiting: SimpleQueue[Point] = SimpleQueue()
    finished: SimpleQueue[tuple[Point, PointResult] | Exception] = SimpleQueue()
    for point in points:
        waiting.put(point)

    def feed(worker: _Worker) -> None:
        try:
            with suppress(Empty):
                while True:
                    point = waiting.get_nowait()
                    finished.put((point, worker.evaluate(point.experiment)))
        except Exception as error:
            finished.put(error)
        finally:
            worker.close()

    workers = [_Worker(gates, progress) for _ in range(min(jobs, len(points)))]
    threads = [
        threading.Thread(target=copy_context().run, args=(feed, worker), daemon=True)
        for worker in workers
    ]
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


def _serve(source: str, gates: Path) -> None:
    """A worker's program: experiments come in on standard input, and replies go out."""
    if sys.platform == "linux":
        # A compiled kernel can keep the receiving thread from running; a signal does not wait.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies, replying = os.fdopen(os.dup(sys.stdout.fileno()), "wb"), threading.Lock()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not enter the pipe.
    experiments: SimpleQueue[Experiment] = SimpleQueue()

    def receive() -> None:
        """Ends the process, even in mid-point, when the parent's end of the pipe closes."""
        try:
            while True:
                experiments.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    def send(reply: object) -> None:
        try:
            with replying:
                pickle.dump(reply, replies)
                replies.flush()
        except BrokenPipeError:
            os._exit(0)

    threading.Thread(target=receive, daemon=True).start()
    send("ready")
    with keeping_tables(gates), relaying(lambda lines, status: send((lines, status))):
        while True:
            try:
                send(evaluate(source, experiments.get()))
            except GpgError as error:
                send(error)


if __name__ == "__main__":
    _serve(sys.argv[1], Path(sys.argv[2]))
