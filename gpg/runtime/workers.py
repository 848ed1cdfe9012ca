"""Independent simulations in processes on this machine, each of which runs this module.

The workers are fresh interpreters that never import the caller's `__main__`, as those of
`multiprocessing` do. So a sweep runs from a notebook or an unguarded script, and a worker's death
costs only the call that it held. Threads would not do: the closed form holds Python's lock.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from contextvars import copy_context
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from gpg.errors import GpgError, InputError
from gpg.progress import Stage, announce, relaying
from gpg.runtime.memory import free_memory, total_memory
from gpg.runtime.threads import THREAD_LIMITS, permitted_cores, usable_cores

_Result = TypeVar("_Result")
# Makes the context in which a worker makes all its calls. It is sent to the worker as a pickle.
Context = Callable[[], AbstractContextManager[object]]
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


def allowed_cores() -> int:
    """The default number of workers, or the environment's limit on threads if that is lower."""
    return min(worker_count(None), permitted_cores())


@dataclass(frozen=True)
class Died:
    """Stands for the result of a call that its worker did not survive."""

    cause: str


class Worker:
    """One process, replaced when it dies. `stop` may be called from another thread."""

    def __init__(self, context: Context | None, progress: Stage) -> None:
        self._context, self._progress = context or nullcontext, progress
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False
        self._starting = threading.Lock()

    def call(self, function: Callable[[], _Result]) -> _Result | Died:
        for _ in range(_ATTEMPTS):
            is_new = self._process is None
            process = self._process or self._start()
            assert process.stdin and process.stdout
            try:
                if is_new:
                    pickle.dump(self._context, process.stdin)
                pickle.dump(function, process.stdin)
                process.stdin.flush()
                while isinstance(reply := pickle.load(process.stdout), tuple):
                    lines, self._progress.inner = reply
                    if lines:
                        announce(lines.rstrip())
            except _BROKEN_PIPE:
                self.close()
                continue
            self._progress.inner = ""
            if isinstance(reply, GpgError):
                raise reply
            result: _Result = reply[0]
            return result
        return Died(
            f"its worker died {_ATTEMPTS} times, last with status {process.returncode}; "
            "if memory ran out, use fewer jobs"
        )

    def _start(self) -> subprocess.Popen[bytes]:
        environment = os.environ | dict.fromkeys(THREAD_LIMITS, "1")
        environment["PYTHONPATH"] = os.pathsep.join(str(path) or os.curdir for path in sys.path)
        with self._starting:
            if self._stopped:
                raise GpgError("the work was stopped")
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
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


@contextmanager
def feeding(
    feed: Callable[[Worker], None], jobs: int, context: Context | None, progress: Stage
) -> Iterator[None]:
    """Inside, each of so many workers has a thread that runs `feed`. Leaving kills the workers."""

    def run(worker: Worker) -> None:
        with closing(worker):
            feed(worker)

    workers = [Worker(context, progress) for _ in range(jobs)]
    threads = [
        threading.Thread(target=copy_context().run, args=(run, worker), daemon=True)
        for worker in workers
    ]
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        for worker in workers:
            worker.stop()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()


def call_in_workers(
    functions: Sequence[Callable[[], _Result]], jobs: int, context: Context | None, progress: Stage
) -> Generator[tuple[int, _Result | Died], None, None]:
    """Yields each index and result as it comes. Closing the generator kills the workers."""
    waiting: SimpleQueue[int] = SimpleQueue()
    finished: SimpleQueue[tuple[int, _Result | Died] | Exception] = SimpleQueue()
    for index in range(len(functions)):
        waiting.put(index)

    def feed(worker: Worker) -> None:
        try:
            with suppress(Empty):
                while True:
                    index = waiting.get_nowait()
                    finished.put((index, worker.call(functions[index])))
        except Exception as error:
            finished.put(error)

    with feeding(feed, min(jobs, len(functions)), context, progress):
        for _ in functions:
            item = finished.get()
            if isinstance(item, Exception):
                raise item
            yield item


def _serve() -> None:
    """A worker's program. Its context and then its calls come in on standard input. Out go a
    list with each call's result, or its error, and tuples of progress."""
    if sys.platform == "linux":
        # A compiled kernel can keep the receiving thread from running; a signal does not wait.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies, replying = os.fdopen(os.dup(sys.stdout.fileno()), "wb"), threading.Lock()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not enter the pipe.
    functions: SimpleQueue[Callable[[], Any]] = SimpleQueue()

    def receive() -> None:
        """Ends the process, even during a call, when the parent's end of the pipe closes."""
        try:
            while True:
                functions.put(pickle.load(sys.stdin.buffer))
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
    with functions.get()(), relaying(lambda lines, status: send((lines, status))):
        while True:
            try:
                send([functions.get()()])
            except GpgError as error:
                send(error)


if __name__ == "__main__":
    _serve()
