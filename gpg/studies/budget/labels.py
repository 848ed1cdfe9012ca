"""A budget's rows and names, as the table and the chart both show them."""

from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

from gpg.studies.budget.study import Budget

Rows: TypeAlias = list[tuple[str, float]]
# Ten coherent causes have 45 cross terms. The JSON has them all.
_CROSS_TERMS_SHOWN = 5


@dataclass(frozen=True)
class Breakdown:
    """Three kinds of rows that together add up to the total."""

    parts: Rows
    cross_terms: Rows
    remainder: Rows

    @property
    def rows(self) -> Rows:
        return self.parts + self.cross_terms + self.remainder


def breakdowns(budget: Budget) -> dict[str, Breakdown]:
    """Causes from the largest down, and stages in the order in which they are played."""
    return {
        "cause": Breakdown(
            _largest_first(budget.by_cause),
            _abridged(budget.cross_terms),
            [("unexplained", budget.unexplained)],
        ),
        "stage": Breakdown(
            list(budget.by_stage.items()),
            _abridged(budget.cross_terms_by_stage),
            [("unexplained", budget.unexplained_by_stage)],
        ),
    }


def _largest_first(shares: dict[str, float]) -> Rows:
    return sorted(shares.items(), key=lambda share: -abs(share[1]))


def _abridged(cross_terms: dict[str, float]) -> Rows:
    rows = [(name.replace("calibration.", "cal."), x) for name, x in _largest_first(cross_terms)]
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
