"""Points simulated by the workers of a Dask scheduler.

Pulses are compiled here and sent with each point, and results are stored here. So gates are
synthesised once, and the workers need neither a gate cache nor a shared disk.
"""

import pickle
import time
import uuid
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from importlib import import_module
from pathlib import Path
from typing import Any

from gpg.errors import GpgError, InputError
from gpg.gates.cache import keeping_tables
from gpg.progress import note
from gpg.protocol.compile import compile_experiment
from gpg.protocol.experiment import Experiment
from gpg.runtime.threads import single_threaded, without_blas_threads
from gpg.source import source_digest
from gpg.studies.sweep.evaluate import PointResult, evaluate, failure, other_version
from gpg.studies.sweep.points import Point

_CONNECT_SECONDS = 10
# Enough to keep a cluster that is still growing busy, without compiling the whole sweep ahead.
_QUEUED_POINTS = 64
_RECOUNT_SECONDS = 1.0
_LOST = "the Dask scheduler was lost. The same command resumes"


def _evaluate_remotely(source: str, payload: bytes) -> PointResult:
    if source != source_digest():  # Before the payload, which other code may not understand.
        raise other_version()
    with single_threaded():
        return evaluate(source, *pickle.loads(payload))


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


def _count_threads(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except (OSError, RuntimeError, AttributeError) as error:  # A closed client has no scheduler.
        raise GpgError(_LOST) from error


def _result(future: Any) -> PointResult:
    try:
        result: PointResult = future.result()
    except _dask().KilledWorker:
        return PointResult(error="every Dask worker that took this point died")
    except GpgError:
        raise
    except (CancelledError, OSError) as error:
        raise GpgError(_LOST) from error
    except Exception as error:
        raise GpgError(f"the cluster cannot run gpgsim: {failure(error).error}") from error
    return result


def evaluate_on_cluster(
    points: Sequence[Point], address: str, gates: Path
) -> Generator[tuple[Point, PointResult], None, None]:
    """Yields each point with its result. Dask gives a dead worker's points to the others."""
    if not points:
        return
    waiting = deque(points)
    running: dict[str, Point] = {}
    source = source_digest()
    with _connect(address) as client, without_blas_threads(), keeping_tables(gates):
        threads, counted = _count_threads(client), time.monotonic()
        if not threads:
            note(f"waiting for workers to join {address}")
        completed = _dask().as_completed(loop=client.loop)
        while waiting or running:
            # On a batch system, workers arrive for as long as the sweep runs.
            if waiting and time.monotonic() > counted + _RECOUNT_SECONDS:
                threads, counted = _count_threads(client), time.monotonic()
            if completed.has_ready() or not waiting:
                future = next(completed)
                yield running.pop(future.key), _result(future)
                future.release()
                continue
            if len(running) >= _QUEUED_POINTS + threads:
                time.sleep(0.01)
                continue
            point = waiting.popleft()
            try:
                subject = point.subject
                compiled = compile_experiment(subject) if isinstance(subject, Experiment) else None
                # As bytes, or Dask would search every pulse for tasks of its own.
                payload = pickle.dumps((subject, compiled))
            except Exception as error:
                yield point, failure(error)
                continue
            key = f"gpgsim-{uuid.uuid4().hex}"
            running[key] = point
            completed.add(client.submit(_evaluate_remotely, source, payload, key=key))
