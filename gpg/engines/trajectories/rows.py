"""A batch of state vectors, each in one sector of total spin on each register."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.mode_maps import by_displacements, by_polynomials
from gpg.engines.arithmetic.vectors import Mapped, Vectors, ladder

# 32 MB, of which a step makes a few copies.
MOST_OCTETS = 250_000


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

    @classmethod
    def of(cls, vectors: Vectors, sectors: Index, terms: int) -> "Rows":
        """Builds rows of unit weight and one owner, with no jump yet by any of so many terms."""
        count = len(sectors)
        owners, jumps = np.zeros(count, dtype=np.int64), np.zeros((count, terms), dtype=np.int64)
        return cls(vectors, sectors, np.ones(count), owners, jumps, np.zeros(count))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def longest(self) -> int:
        """The octets of the longest row."""
        return int(self.vectors.lengths.sum(axis=(1, 2)).max(initial=1))

    @property
    def vector_count(self) -> int:
        return max(1, int(np.count_nonzero(self.vectors.lengths)))

    @cached_property
    def norms(self) -> Real:
        """The vectors' squared norms, without the weights."""
        return np.asarray(self.vectors.squares.sum(axis=(1, 2)))

    @cached_property
    def trace(self) -> float:
        return float(self.weights @ self.norms)

    def mapped(self, result: Mapped) -> "Rows":
        vectors, lost = Vectors(*result[:5]), self.lost + self.weights * result[5]
        return Rows(vectors, self.sectors, self.weights, self.owners, self.jumps, lost)

    def multiplied(self, polynomials: Complex, factors: Complex, limit: float) -> "Rows":
        """Applies factor·polynomial. In all these maps, the first axes are (row or 1, branch)."""
        table = ladder(self.vectors)
        polynomials, factors = np.ascontiguousarray(polynomials), np.ascontiguousarray(factors)
        return self.mapped(by_polynomials(self.vectors, polynomials, factors, False, table, limit))

    def evolved(self, exponents: Complex, factors: Complex, limit: float) -> "Rows":
        """Applies factor·exp(polynomial) to each vector."""
        table = ladder(self.vectors)
        exponents, factors = np.ascontiguousarray(exponents), np.ascontiguousarray(factors)
        return self.mapped(by_polynomials(self.vectors, exponents, factors, True, table, limit))

    def displaced(self, moves: Complex, limit: float) -> "Rows":
        return self.mapped(by_displacements(self.vectors, np.ascontiguousarray(moves), limit))

    def scaled(self, factors: Real | Complex, limit: float = 0.0) -> "Rows":
        """Each vector times its factor. Their axes are (row or 1, branch or 1)."""
        branches = self.vectors.starts.shape[2]
        none = np.zeros((1, branches, 1, 1), dtype=complex)
        return self.evolved(none, np.asarray(factors * np.ones(branches), complex), limit)

    def normalised(self) -> "Rows":
        """The same mixture, from vectors of unit norm."""
        norms = self.norms + 1e-200
        return self.scaled(norms[:, None] ** -0.5).weighted(norms)

    def weighted(self, factors: Real | float) -> "Rows":
        weights = self.weights * factors
        return Rows(self.vectors, self.sectors, weights, self.owners, self.jumps, self.lost)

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
