"""One try at sampling an interval, with given nodes and levels."""

import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.kernel.gauss import collocation, gauss
from gpg.engines.kernel.roots import laid_out_roots
from gpg.engines.kernel.sample_errors import level_errors, node_errors
from gpg.engines.kernel.sampling import (
    Propagators,
    Samples,
    Sources,
    add_overlaps,
    evolution_at_the_end,
    identities,
    propagate_classes,
    sample_jumps,
)
from gpg.engines.kernel.state import CUTOFF_DRIVERS
from gpg.model.segments import Segment
from gpg.runtime.memory import require_memory
from gpg.runtime.threads import in_threads


class Piece(NamedTuple):
    """A timed segment, with the nodes of the collocation and then those of the jumps."""

    segment: Segment
    counts: tuple[int, int]
    frames: Complex
    polynomials: Complex


class Sampler:
    """`accuracies` are those of W and W⁻¹, and `missed` has each piece's error in W."""

    def __init__(
        self,
        pieces: list[Piece],
        sources: Sources,
        roots: Complex,
        occupations: Real,
        levels: int,
        accuracies: tuple[float, float],
    ) -> None:
        self._pieces, self._sources, self._levels = pieces, sources, levels
        self._accuracies, self._norm = accuracies, float(occupations.sum())
        self.roots, self._occupations = laid_out_roots(roots, occupations, levels)
        count = len(roots)
        sets, nodes = len(sources.kinds), sum(piece.counts[1] for piece in pieces)
        require_memory(16.0 * nodes * count * (2 * sets + 2) * levels**2, CUTOFF_DRIVERS)
        self.samples = Samples(
            np.empty((sets, nodes, count, 2 * levels**2)),
            np.empty((count, sets, nodes * self.roots.shape[1])),
            np.zeros((3, sets, count, levels)),
        )
        self.overlaps = np.zeros((sets, nodes) * 2, dtype=complex)
        self.missed: list[float] = []

    def sample(self) -> bool:
        """False if a segment is too long."""
        count, levels, sources = len(self.roots), self._levels, self._sources
        before, offset, elapsed = Propagators(*identities(count, levels)), 0, 0.0
        whole = sum(piece.segment.duration for piece in self._pieces)
        sets, work = len(sources.kinds), count * levels**2 * (levels + 40)
        for_a_rate = self._accuracies[0] / (whole * sets or 1)
        for segment, (nodes, more), frames, polynomials in self._pieces:
            now = Propagators(
                np.empty((count, more + 1, 2, 2 * levels**2)),
                np.empty((count, more + 1), dtype=complex),
                np.empty(count, dtype=np.int64),
            )
            missed, rule = np.empty(count), collocation(nodes, more)[1]
            in_threads(
                propagate_classes, 4 * nodes * work, now, missed, before, frames, polynomials,
                float(segment.duration), rule, self._occupations, self._accuracies,
            )  # fmt: skip
            self.missed.append(math.sqrt(self._norm * (missed @ missed)))
            if not math.isfinite(self.missed[-1]):
                return False
            times = np.array(gauss(more)[:2]) * segment.duration
            times[0] += elapsed
            in_threads(
                sample_jumps, 3 * sets * more * work, self.samples, offset, sources, now, frames,
                polynomials, times, self.roots, self._occupations, for_a_rate,
            )  # fmt: skip
            before, offset, elapsed = now, offset + more, elapsed + segment.duration
        self.evolution = evolution_at_the_end(before)
        return True

    def level_errors(self, spread: float) -> tuple[float, float, float, float]:
        chances, origins = self.samples.chances, self._sources.origins
        return level_errors(self.evolution, self.roots, self._occupations, chances, origins, spread)

    def node_errors(self) -> tuple[list[float], float]:
        """Each segment's error of quadrature, and the sum of their errors of order."""
        images, missed, ordering, offset = self.samples.images, [], 0.0, 0
        if images.size:
            work = images.size * self.overlaps.shape[1] // 2
            in_threads(add_overlaps, work, self.overlaps, images, self._sources.groups)
        for segment, (_, more), _, _ in self._pieces:
            _, weights, highest = gauss(more)
            own, fastest, order = node_errors(
                self.overlaps, offset, weights * segment.duration, highest
            )
            missed.append(own)
            ordering, offset = ordering + order * fastest, offset + more
        return missed, ordering
