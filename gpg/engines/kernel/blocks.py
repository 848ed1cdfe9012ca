"""Operators on spins and mode in which each spin state has its own number of Fock levels."""

import math
import threading
import weakref
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.error_shares import ErrorShares
from gpg.engines.kernel.lanes import WIDTH, add_product, element, load, store
from gpg.engines.kernel.sample_errors import within_reach
from gpg.engines.kernel.state import CUTOFF_DRIVERS
from gpg.engines.kernel.tiles import TILE, clear
from gpg.engines.layout import Layout
from gpg.runtime.jit import compiled, compiled_without_arrays
from gpg.runtime.memory import require_memory
from gpg.runtime.threads import in_threads

_WORTH_REUSING = 100_000


class _Spares:
    """Large arrays to reuse: the system takes about as long to clear one as we to fill it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sorted: list[Real] = []
        # The collector may add to these at any moment, even while we hold the lock.
        self._returned: deque[Real] = deque()

    def floats(self, count: int, precision: DTypeLike) -> Real:
        if count < _WORTH_REUSING:
            return np.empty(count, precision)
        doubles = count * np.dtype(precision).itemsize // 8
        with self._lock:
            while self._returned:
                insort(self._sorted, self._returned.pop(), key=len)
            place = min(bisect_left(self._sorted, doubles, key=len), len(self._sorted) - 1)
            # If none is large enough, the largest makes way.
            whole = self._sorted.pop(place) if self._sorted else None
        if whole is None or len(whole) < doubles:
            del whole
            require_memory(8.0 * doubles, CUTOFF_DRIVERS)
            whole = np.empty(doubles + doubles // 4)
            # A tile then lies within one line of the cache.
            whole = whole[-whole.ctypes.data % 64 // 8 :]
        weakref.finalize(part := whole[:doubles].view(precision), self._returned.append, whole)
        return part

    def clear(self) -> None:
        with self._lock:
            self._sorted.clear()
            self._returned.clear()


# To be cleared when an excursion ends.
spare_arrays = _Spares()


class Blocks(NamedTuple):
    """Each element has `batch` matrices of the mode, from its place in `starts` on.

    A matrix has `heights` rows and `widths` columns, both in whole tiles, and lies by rows.
    """

    values: Real
    starts: Index
    heights: Index
    widths: Index
    batch: int

    @classmethod
    def empty(cls, heights: Index, widths: Index, batch: int, precision: DTypeLike) -> "Blocks":
        heights, widths = heights * (widths > 0), widths * (heights > 0)
        ends = np.cumsum(sizes := 2 * batch * heights * widths)
        return cls(
            spare_arrays.floats(int(ends[-1]), precision), ends - sizes, heights, widths, batch
        )

    @classmethod
    def with_levels(
        cls, layout: Layout, levels: Index, batch: int, precision: DTypeLike
    ) -> "Blocks":
        return cls.empty(levels[layout.row] * layout.held, levels[layout.column], batch, precision)

    def like(self, layout: Layout, levels: Index) -> "Blocks":
        return self.with_levels(layout, levels, self.batch, self.precision)

    @property
    def precision(self) -> np.dtype[np.float64]:
        return self.values.dtype

    @property
    def most_levels(self) -> int:
        return max(WIDTH, int(self.heights.max()))

    def permuted(self, order: Index) -> "Blocks":
        starts, heights, widths = (own[order] for own in self[1:4])
        return Blocks(self.values, starts, heights, widths, self.batch)


@compiled_without_arrays
def add_scaled(
    out: Real, start: int, height: int, width: int, factor: complex, blocks: Blocks, q: int, b: int
) -> None:
    """Adds a multiple of one matrix of the blocks to another matrix, where the two overlap."""
    values, own = blocks.values, blocks.widths[q]
    source = blocks.starts[q] + 2 * b * blocks.heights[q] * own
    for m in range(min(height, blocks.heights[q])):
        for n in range(0, 2 * min(width, own), TILE):
            place, lanes = start + 2 * width * m + n, load(values, source + 2 * own * m + n, WIDTH)
            store(out, place, WIDTH, add_product(load(out, place, WIDTH), factor, lanes))


@compiled
def _add(out: Blocks, term: Blocks, afresh: bool, first: int, stride: int) -> None:
    for q in range(first, len(out.starts), stride):
        height, width = out.heights[q], out.widths[q]
        for b in range(out.batch):
            start = out.starts[q] + 2 * b * height * width
            clear(out.values, start, 2 * height * width * afresh)
            add_scaled(out.values, start, height, width, 1 + 0j, term, q, b)


def added(layout: Layout, *terms: Blocks) -> Blocks:
    levels = np.max([term.heights for term in terms], axis=0)[layout.diagonal]
    out = terms[0].like(layout, levels)
    for term in terms:
        in_threads(_add, 4 * len(term.values), out, term, term is terms[0])
    return out


@compiled
def fill(out: Blocks, spins: Complex, matrices: Complex, which: Index) -> None:
    """Each element's numbers, with axes (batch, element), times the matrix that `which` names."""
    for q in range(len(out.starts)):
        place = out.starts[q]
        for b in range(out.batch):
            for m in range(out.heights[q]):
                for n in range(0, out.widths[q], WIDTH):
                    for lane in range(WIDTH):
                        value = spins[b, q] * matrices[which[q], m, n + lane]
                        out.values[place + lane] = value.real
                        out.values[place + lane + WIDTH] = value.imag
                    place += TILE


@compiled
def overlaps(blocks: Blocks, matrices: Complex, which: Index) -> Complex:
    """The adjoint of `fill`."""
    out = np.zeros((blocks.batch, len(blocks.starts)), dtype=np.complex128)
    for q in range(len(blocks.starts)):
        place = blocks.starts[q]
        for b in range(blocks.batch):
            total = 0j
            for m in range(blocks.heights[q]):
                for n in range(0, blocks.widths[q], WIDTH):
                    for lane in range(WIDTH):
                        value = element(blocks.values, place + lane, WIDTH)
                        total += value * matrices[which[q], m, n + lane].conjugate()
                    place += TILE
            out[b, q] = total
    return out


@compiled
def summed_densities(blocks: Blocks, elements: Index, targets: Index, out: Complex) -> None:
    """Adds the Hermitian part of these elements' first matrices, each to its target."""
    for index in range(len(elements)):
        q, target = elements[index], out[targets[index]]
        for m in range(blocks.heights[q]):
            row = blocks.starts[q] + 2 * m * blocks.widths[q]
            for n in range(blocks.widths[q]):
                value = element(blocks.values, row + 2 * n - n % WIDTH, WIDTH) / 2
                target[m, n] += value
                target[n, m] += value.conjugate()


@compiled
def level_populations(blocks: Blocks, elements: Index, levels: int) -> Real:
    """The real diagonals of these elements' first matrices."""
    out = np.zeros((len(elements), levels))
    for index, q in enumerate(elements):
        for n in range(blocks.heights[q]):
            place = blocks.starts[q] + 2 * n * (blocks.widths[q] + 1) - n % WIDTH
            out[index, n] = blocks.values[place]
    return out


class Truncation:
    """Chooses Fock cutoffs, and books their errors.

    `spread` is as in `within_reach`. What is cut off may still come to light much later, so
    `hidden` has its squared coherence with the rest, by the tile at which it began.
    """

    def __init__(self, shares: ErrorShares) -> None:
        self._shares, self.spread, self.hidden = shares, 0.0, np.zeros(1)

    def book(self, error: float) -> None:
        self._shares.error += error

    def levels(self, populations: Real, sectors: Index, allowance: float) -> Index:
        """For `populations` with axes (term, spin state, level)."""
        if (more := populations.shape[2] // WIDTH + 1 - len(self.hidden)) > 0:
            self.hidden = np.append(self.hidden, np.zeros(more))
        levels, error = _fitted_levels(populations, sectors, self.spread, allowance, self.hidden)
        self.book(error)
        return levels


@compiled
def _fitted_levels(
    populations: Real, sectors: Index, spread: float, allowance: float, hidden: Real
) -> tuple[Index, float]:
    """The terms add as probabilities, and so do the sectors. Within one, what is cut off from the
    states adds as a vector."""
    terms, states, levels = populations.shape
    tiles, count = levels // WIDTH, sectors.max() + 1
    squares, tails = np.zeros((terms, states, tiles + 1)), np.zeros((count, levels + 1))
    reachable = np.empty((count, tiles))
    for term in range(terms):
        tails[:] = 0
        for state in range(states):
            tail = 0.0
            for n in range(levels - 1, -1, -1):
                tail += abs(populations[term, state, n])
                tails[sectors[state], n] += tail
                if n % WIDTH == 0:
                    squares[term, state, n // WIDTH] = tail
        for tile in range(tiles):
            for sector in range(count):
                reachable[sector, tile] = within_reach(tails[sector], WIDTH * tile, spread)
        for state in range(states):
            for tile in range(tiles):
                squares[term, state, tile] *= reachable[sectors[state], tile]
    # One threshold for all, by bisection. The lowest is sure to be within the allowance.
    high = (allowance / 2) ** 2
    low, kept = high / (terms * count) ** 2 / states, np.empty((terms, states), np.int64)
    sums, error = np.empty(count), 0.0
    for attempt in range(7):
        threshold, error = low if attempt == 6 else math.sqrt(low) * math.sqrt(high), 0.0
        for term in range(terms):
            sums[:] = 0
            for state in range(states):
                tile = 0
                while squares[term, state, tile] > threshold:
                    tile += 1
                kept[term, state] = WIDTH * tile
                sums[sectors[state]] += squares[term, state, tile]
            for sector in range(count):
                error += 2 * math.sqrt(sums[sector])
        low, high = (threshold, high) if error <= allowance else (low, threshold)
    for term in range(terms):
        sums[:] = 0
        for state in range(states):
            sums[sectors[state]] += populations[term, state].sum()
        for state in range(states):
            tail = populations[term, state, kept[term, state] :].sum()
            hidden[kept[term, state] // WIDTH] += abs(tail * sums[sectors[state]])
    return kept, error
