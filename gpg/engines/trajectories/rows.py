"""A batch of state vectors, each in one sector of total spin on each register."""

from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.vectors import Vectors

# 64 MB, of which a step makes a few copies.
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Rows:
    """ρ = Σ weight·|vector><vector|, for every pair of logical inputs.

    Each row belongs to one of the `owners`, which are the samples. `jumps` counts its jumps by
    each term, and `lost` is the trace that its cutoffs have left out so far.
    """

    vectors: Vectors
    sectors: Index
    weights: Real
    owners: Index
    jumps: Index
    lost: Real

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def most_at_once(self) -> int:
        """How many rows as long as the longest of these fit in the memory that a step may take."""
        return max(1, _MOST_VALUES // int(self.vectors.lengths.sum(axis=(1, 2)).max(initial=1)))

    @property
    def norms(self) -> Real:
        """The vectors' squared norms, without the weights."""
        return np.asarray(self.vectors.squares.sum(axis=(1, 2)))

    def mapped(self, result: tuple[Complex, Index, Index, Real, Real]) -> "Rows":
        """After one of the maps of `arithmetic.vectors`."""
        vectors, lost = Vectors(*result[:4]), self.lost + self.weights * result[4]
        return Rows(vectors, self.sectors, self.weights, self.owners, self.jumps, lost)

    def weighted(self, factors: Real | float) -> "Rows":
        return replace(self, weights=self.weights * factors)

    def __getitem__(self, indices: Index) -> "Rows":
        return Rows(
            self.vectors.rows(indices), self.sectors[indices], self.weights[indices],
            self.owners[indices], self.jumps[indices], self.lost[indices],
        )  # fmt: skip

    def __add__(self, other: "Rows") -> "Rows":
        if not len(self) or not len(other):
            return self if len(self) else other
        names = "sectors", "weights", "owners", "jumps", "lost"
        joined = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in names)
        return Rows(self.vectors.joined(other.vectors), *joined)

    def each(self, by_branch: Index | Complex) -> Index:
        """The same values for every row, as an array with axes (row, branch)."""
        return np.tile(by_branch, (len(self), 1))
