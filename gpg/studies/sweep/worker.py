"""The program of a local worker: experiments in on standard input, outcomes out."""

import ctypes
import os
import pickle
import signal
import sys
import threading
from queue import SimpleQueue

from gpg.protocol.experiment import Experiment
from gpg.studies.sweep.evaluate import evaluate

_PR_SET_PDEATHSIG = 1


def _receive(experiments: SimpleQueue[Experiment]) -> None:
    """Ends the process, even in mid-point, when the parent's end of the pipe closes."""
    try:
        while True:
            experiments.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def serve() -> None:
    if sys.platform == "linux":
        # A compiled kernel can keep the receiving thread from running; a signal does not wait.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not enter the pipe.
    experiments: SimpleQueue[Experiment] = SimpleQueue()
    threading.Thread(target=_receive, args=(experiments,), daemon=True).start()
    try:
        pickle.dump("ready", replies)
        while True:
            replies.flush()
            pickle.dump(evaluate(experiments.get()), replies)
    except BrokenPipeError:
        os._exit(0)


if __name__ == "__main__":
    serve()
