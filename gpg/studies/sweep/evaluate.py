"""What a worker does with one point, and the versions of the code that does it."""

import platform
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from typing import Any

from gpg.engines.tree.play import play_schedule
from gpg.errors import GpgError
from gpg.model.program import Schedule
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score, scores_from_shared_samples
from gpg.source import loaded_source_matches, source_changed, source_digest
from gpg.version import __version__

_NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "qutip")


@dataclass(frozen=True, slots=True)
class PointResult:
    """A point's figures under the keys of `run --json` or `play --json`, or why it failed.

    `seconds` is the time of playing it, which is not stored.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    seconds: float = field(default=0.0, compare=False)


@cache
def _installed(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def installed_versions() -> dict[str, str]:
    """What decides a point's numbers, apart from its config."""
    return {
        "gpgsim": __version__,
        "gpgsim_source": source_digest(),
        "python": ".".join(platform.python_version_tuple()[:2]),
        **{name: _installed(name) for name in _NUMERICAL_LIBRARIES},
    }


def _running_versions() -> dict[str, str]:
    """A library that is upgraded under a running process stays as it was loaded."""
    versions = installed_versions()
    for name in _NUMERICAL_LIBRARIES:
        loaded = getattr(sys.modules.get(name), "__version__", versions[name])
        if loaded != versions[name]:
            versions[name] = f"{loaded} (installed: {versions[name]})"
    return versions


def failure(error: BaseException) -> PointResult:
    """Our own messages stand alone. Any other needs its type to make sense."""
    known = isinstance(error, GpgError)
    return PointResult(error=str(error) if known else f"{type(error).__name__}: {error}")


def other_version() -> GpgError:
    return GpgError(
        "a worker runs another version of gpgsim than the one that began the sweep. "
        "Install the same everywhere, then restart Python and any cluster workers"
    )


def _result(scored: Score, seconds: float) -> PointResult:
    figures = asdict(scored)
    del figures["transfer_matrix"]
    return PointResult(figures, versions=_running_versions(), seconds=seconds)


@contextmanager
def _running(source: str) -> Iterator[None]:
    """Raises unless this process runs `source`, before the work and after it."""
    if source != source_digest():
        raise other_version()
    yield
    if not loaded_source_matches():
        raise source_changed("a worker")


def _measured(schedule: Schedule) -> PointResult:
    """What a laboratory reads after a schedule, given that every reading fell in its window."""
    began, played = time.monotonic(), play_schedule(schedule)
    weights = played.weight_probabilities
    qubits, is_reached = len(weights) - 1, played.j_probabilities.any()
    figures = {
        "probability": played.probability,
        "duration": float(sum(pulse.duration for pulse in schedule.pulses)),
        "numerical_error": played.numerical_error,
        "engines": played.engines,
    }
    if is_reached:
        figures |= {
            "photons": played.photons,
            "excitation": float(weights @ range(qubits + 1)) / qubits,
            "weight_probabilities": weights.tolist(),
            "j_probabilities": played.j_probabilities.tolist(),
        }
    return PointResult(figures, versions=_running_versions(), seconds=time.monotonic() - began)


def evaluate(
    source: str, subject: Experiment | Schedule, compiled: Compiled | None = None
) -> PointResult:
    """Raises only if this process is not running `source`: a point's failure ends no sweep."""
    with _running(source):
        try:
            if isinstance(subject, Schedule):
                return _measured(subject)
            compiled, began = compiled or compile_experiment(subject), time.monotonic()
            return _result(score(compiled, subject), time.monotonic() - began)
        except Exception as error:
            return failure(error)


def evaluate_together(source: str, experiments: Sequence[Experiment]) -> list[PointResult | None]:
    """Points with the same pulses and other decay rates, from one pool of samples.

    None stands for a point that must be evaluated by itself, as after any failure.
    """
    with _running(source):
        try:
            scores = scores_from_shared_samples(compile_experiment(experiments[0]), experiments)
        except Exception:
            return [None] * len(experiments)
        return [_result(scored, 0.0) if scored else None for scored in scores]
