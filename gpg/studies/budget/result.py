"""What a budget reports, and the rows in which it is printed and drawn."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, TypeAlias

from gpg.arrays import Real
from gpg.display import Tabulated
from gpg.protocol.confusion import Confusion

Rows: TypeAlias = list[tuple[str, float]]
# Ten stages have 45 cross terms. The JSON has them all.
_CROSS_TERMS_SHOWN = 5


@dataclass(frozen=True)
class Span:
    """The time in which one stage is played."""

    stage: str
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class BuildUp:
    """`by_cause` has the infidelity that each cause has made by each of the `times`.

    `stages` are those of the longest path. Times are in seconds if `in_seconds`.
    """

    times: Real
    by_cause: dict[str, Real]
    stages: list[Span]
    in_seconds: bool


@dataclass(frozen=True, eq=False)
class Budget(Tabulated):
    """Shares of the entanglement infidelity `total`.

    `gain_by_cause` has what removing each cause would gain, and `gain_by_time` the same for the
    pulse, readout, reset and feedback times. `by_cause` has each cause alone, with instant pulses.
    With `cross_terms` and `unexplained` it adds up to the total. So do `by_stage`,
    `cross_terms_by_stage` and `unexplained_by_stage`, and so does `by_register`.
    `numerical_error` bounds the error of any one of the runs. An `interrupted` budget lacks the
    rows that it did not reach.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-3}}
        >>> shares: gpg.Budget = gpg.budget(config)
        >>> list(shares.by_stage)
        ['encode', 'noiseless']
    """

    total: float
    by_cause: dict[str, float]
    cross_terms: dict[str, float]
    unexplained: float
    by_stage: dict[str, float]
    cross_terms_by_stage: dict[str, float]
    unexplained_by_stage: float
    leakage: float
    transfer_matrix: Real
    confusion: Confusion | None
    numerical_error: float
    version: str
    config: dict[str, Any]
    gain_by_cause: dict[str, float] = field(default_factory=dict)
    gain_by_time: dict[str, float] = field(default_factory=dict)
    by_register: dict[str, float] = field(default_factory=dict)
    build_up: BuildUp | None = field(default=None, repr=False)
    interrupted: bool = False


@dataclass(frozen=True)
class Breakdown:
    """Three kinds of rows. With a `remainder` they add up to the total.

    They are shares of the infidelity, or if `are_gains` what removing each would gain.
    """

    parts: Rows
    cross_terms: Rows
    remainder: Rows
    are_gains: bool = False

    @property
    def rows(self) -> Rows:
        return self.parts + self.cross_terms + self.remainder


def breakdowns(budget: Budget) -> dict[str, Breakdown]:
    """Those that have rows: gains from the largest down, and stages in the order of playing."""

    def remainder(value: float) -> Rows:
        return [] if budget.interrupted else [("unexplained", value)]

    rest = budget.total - sum(budget.gain_by_cause.values())
    every = {
        "cause": Breakdown(_largest_first(budget.gain_by_cause), [], remainder(rest), True),
        "stage": Breakdown(
            list(budget.by_stage.items()),
            _abridged(budget.cross_terms_by_stage),
            remainder(budget.unexplained_by_stage),
        ),
        "time": Breakdown(_largest_first(budget.gain_by_time), [], [], True),
        "register": Breakdown(list(budget.by_register.items()), [], []),
    }
    return {kind: breakdown for kind, breakdown in every.items() if breakdown.parts}


def _largest_first(shares: dict[str, float]) -> Rows:
    return sorted(shares.items(), key=lambda share: -abs(share[1]))


def _abridged(cross_terms: dict[str, float]) -> Rows:
    rows = _largest_first(cross_terms)
    shown, rest = rows[:_CROSS_TERMS_SHOWN], rows[_CROSS_TERMS_SHOWN:]
    if len(rest) < 2:
        return rows
    return [*shown, (f"{len(rest)} other cross terms", sum(value for _, value in rest))]


def pauli_labels(size: int) -> list[str]:
    """I, X, Y, Z for one qubit, and their products for two, with the data register first."""
    return ["".join(letters) for letters in product("IXYZ", repeat=1 if size == 4 else 2)]


def syndrome_label(syndrome: tuple[float, int]) -> str:
    j, w = syndrome
    return f"({j:g}, {w})" if j % 1 == 0 else f"({2 * j:g}/2, {w})"
