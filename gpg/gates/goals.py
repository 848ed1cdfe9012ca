"""What a synthesised gate must do in one sector j."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpg.arrays import Complex
from gpg.gates.circuit import Circuit
from gpg.spin.operators import projections


@dataclass(frozen=True, eq=False)
class Goal:
    """Take the columns of `source`, together, into the span of the orthonormal `allowed`.

    `source` has axes (j + m, column), and `allowed` (option, j + m, column). If the gate is
    followed by a `destructive` reading of m, the same values of m serve in any other sector too.
    """

    source: Complex
    allowed: Complex
    destructive: bool = False

    def miss(self, images: Complex) -> Complex:
        """The part of the images (axes ..., j + m, column) that is not allowed, flattened."""
        flat = images.reshape(*images.shape[:-2], -1)
        allowed = self.allowed.reshape(len(self.allowed), -1)
        return np.asarray((flat - (flat @ allowed.conj().T) @ allowed) / images.shape[-1] ** 0.5)

    def twisted(self, before: float, after: float) -> "Goal":
        """The goal of a gate that has the twist exp(-iκ Jz²) of these κ on either side of it."""
        squares = projections(len(self.source))[:, None] ** 2
        source = self.source * np.exp(-1j * before * squares)
        # A reading of m sees no phase, and the search is quicker with plain cells.
        allowed = self.allowed * (1 if self.destructive else np.exp(1j * after * squares))
        return Goal(source, allowed, self.destructive)

    @property
    def constraints(self) -> int:
        """How many real numbers the gate must get right, at most."""
        columns = len(self.source.T)
        if len(self.allowed) > columns:
            return min(
                2 * (self.source.size - len(self.allowed)), 2 * self.source.size - columns**2
            )
        return 2 * self.source.size - columns**2 - len(self.allowed)


def isometry(source: Complex, target: Complex, group: int | None = None) -> Goal:
    """The goal of taking each column to its target, up to one phase for all or each `group`."""
    columns = np.arange(source.shape[1]) // (group := group or source.shape[1])
    members = np.equal.outer(np.unique(columns), columns)[:, None]
    return Goal(np.asarray(source, dtype=complex), target * members / complex(group**0.5))


def into_weights(source: Complex, places: Sequence[Sequence[int]]) -> Goal:
    """The goal of taking each column into its set of j + m, before a destructive reading."""
    cells = [(place, column) for column, window in enumerate(places) for place in window]
    allowed = np.zeros((len(cells), *source.shape), dtype=complex)
    for option, cell in zip(allowed, cells, strict=True):
        option[cell] = 1
    return Goal(np.asarray(source, dtype=complex), allowed, destructive=True)


def into_windows(source: Complex, windows: Sequence[Sequence[float]]) -> Goal:
    """The goal of taking each column into its window of m, as far as this sector has those."""
    j = (len(source) - 1) / 2
    return into_weights(source, [[round(j + m) for m in ms if abs(m) <= j] for ms in windows])


def largest_miss(goals: int, decay: float) -> float:
    """The `infidelity` at which a gate counts as made: rounding, or a time 5/chi at this decay."""
    return 1e-13 + 5 * decay * goals


def infidelity(circuit: Circuit, goals: Sequence[Goal]) -> float:
    """Summed over the goals. For an isometry it is the entanglement infidelity."""
    return float(sum(np.sum(np.abs(goal.miss(circuit.apply(goal.source))) ** 2) for goal in goals))
