"""What `design` returns, and the report that it prints."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from gpg.display import Tabulated, aligned
from gpg.protocol.result import Score

DESIGNED = "designed.yaml"


@dataclass(frozen=True)
class Profile:
    """The infidelity along one key, with the others at their best values.

    `numbers` and `best` are in `unit`. `by_cause` has what removing each cause would gain there.
    """

    key: str
    unit: str
    best: float
    numbers: list[float]
    infidelities: list[float]
    by_cause: dict[str, list[float]]


@dataclass(frozen=True, eq=False)
class Design(Tabulated):
    """What `design` returns.

    Attributes:
        values: The best value of each key, in bare numbers: seconds and rad/s if there are units.
        written: The same values as a config holds them, in the units of their bounds.
        on_bound: `"low"` or `"high"` for each key whose best value is one of its bounds.
        before: The figures of `run` for the config as it was given.
        after: Those for the best values.
        runs: The number of points that the search tried.
        profiles: The infidelity along each key through the optimum, split by cause.
        interrupted: Whether Ctrl-C ended the work. The values are then the best so far.
        config: What designed.yaml holds.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"dephasing": 1e-3}}
        >>> best: gpg.Design = gpg.design(config, vary={"device.chi": (1, 4)}, runs=6)
        >>> print(best.values, best.on_bound)
        {'device.chi': 4.0} {'device.chi': 'high'}
    """

    values: dict[str, float]
    written: dict[str, float | str]
    on_bound: dict[str, str]
    before: Score
    after: Score
    runs: int
    interrupted: bool
    version: str
    profiles: list[Profile] = field(repr=False)
    report: str = field(repr=False)
    config: dict[str, Any] = field(repr=False)


def report_text(
    keys: Sequence[tuple[str, str, str]], on_bound: dict[str, str], before: Score, after: Score
) -> str:
    """`keys` has each key with its value before and after."""
    scores = before, after
    rows = [
        ("", "before", "after"),
        *keys,
        ("entanglement infidelity", *(f"{1 - s.entanglement_fidelity:.3e}" for s in scores)),
        ("numerical error", *(f"{s.numerical_error:.0e}" for s in scores)),
        ("peak photons", *(f"{s.peak_photons:.4g}" for s in scores)),
    ]
    return aligned(rows) + "".join(
        f"\nThe best {key} lies on its {'lower' if side == 'low' else 'upper'} bound, so a wider "
        "range may do better."
        for key, side in on_bound.items()
    )
