"""Points simulated by the workers of a Dask scheduler.

Pulses are compiled here and sent with each point, and outcomes are stored here. So gates are
synthesised once, and the workers need neither a gate cache nor a shared disk.
"""

import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from gpg.errors import GpgError, InputError
from gpg.protocol.compile import compile_experiment
from gpg.studies.sweep.evaluate import Outcome, evaluate, failure
from gpg.studies.sweep.points import Point
from gpg.studies.sweep.simulator import source_digest

_CONNECT_SECONDS = 10
# Enough to keep a cluster that is still growing busy, without compiling the whole sweep ahead.
_QUEUED_POINTS = 64
_LOADED_SOURCE = source_digest()


def _evaluate_remotely(source: str, payload: bytes) -> Outcome:
    if source != _LOADED_SOURCE:
        raise GpgError("a Dask worker runs another version of gpgsim than this machine")
    with threadpool_limits(1):
        return evaluate(*pickle.loads(payload))


def _dask() -> Any:
    """An optional extra, and one without type annotations."""
    try:
        return import_module("distributed")
    except ImportError:
        raise InputError(
            'scheduler: Dask is not installed: pip install "dask[distributed]"'
        ) from None


def _connect(address: str) -> Any:
    client = _dask().Client
    try:
        return client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"scheduler: no Dask scheduler answers at {address}: {error}") from None


def _outcome(future: Any) -> Outcome:
    try:
        outcome: Outcome = future.result()
    except _dask().KilledWorker:
        return Outcome(error="every Dask worker that took this point died")
    except GpgError:
        raise
    except (CancelledError, OSError) as error:
        raise GpgError("the Dask scheduler was lost. The same command resumes") from error
    except Exception as error:
        raise GpgError(f"the cluster cannot run gpgsim: {failure(error).error}") from error
    return outcome


def evaluate_on_cluster(
    points: Sequence[Point], address: str, note: Callable[[str], None]
) -> Generator[tuple[Point, Outcome], None, None]:
    """Yields each point as it finishes. Dask gives a dead worker's points to the others."""
    if not points:
        return
    waiting = deque(points)
    running: dict[str, Point] = {}
    with _connect(address) as client, threadpool_limits(1):
        threads = sum(client.nthreads().values())
        if not threads:
            note(f"waiting for workers to join {address}")
        completed = _dask().as_completed(loop=client.loop)
        while waiting or running:
            if completed.has_ready() or not waiting or len(running) >= _QUEUED_POINTS + threads:
                future = next(completed)
                yield running.pop(future.key), _outcome(future)
                future.release()
                continue
            point = waiting.popleft()
            try:
                # As bytes, or Dask would search every pulse for tasks of its own.
                payload = pickle.dumps((point.experiment, compile_experiment(point.experiment)))
            except Exception as error:
                yield point, failure(error)
                continue
            key = f"gpgsim-{uuid.uuid4().hex}"
            running[key] = point
            completed.add(client.submit(_evaluate_remotely, _LOADED_SOURCE, payload, key=key))
