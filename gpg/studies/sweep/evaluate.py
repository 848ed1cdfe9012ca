"""What a worker does with one point."""

from dataclasses import asdict, dataclass, field
from typing import Any

from gpg.errors import GpgError
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.score import score


@dataclass(frozen=True, slots=True)
class Outcome:
    """A point's figures under the keys of `run --json`, or the cause of its failure."""

    figures: dict[str, Any] = field(default_factory=dict)
    error: str = ""


def failure(error: BaseException) -> Outcome:
    """Our own messages stand alone. Any other needs its type to make sense."""
    known = isinstance(error, GpgError)
    return Outcome(error=str(error) if known else f"{type(error).__name__}: {error}")


def evaluate(experiment: Experiment, compiled: Compiled | None = None) -> Outcome:
    """Never raises, because one point's failure must not end the sweep."""
    try:
        figures = asdict(score(compiled or compile_experiment(experiment), experiment))
    except Exception as error:
        return failure(error)
    del figures["transfer_matrix"]
    return Outcome(figures)
