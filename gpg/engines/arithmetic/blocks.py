"""Operators on spins and mode in which each spin state has its own number of Fock levels."""

import threading
import weakref
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.lanes import WIDTH, add_product, element, load, store
from gpg.engines.arithmetic.tiles import TILE, clear, tiled, untiled
from gpg.engines.spins.layout import Layout
from gpg.runtime.jit import compiled, compiled_without_arrays
from gpg.runtime.memory import require_memory
from gpg.runtime.threads import in_threads

CUTOFF_DRIVERS = (
    "the number of qubits and the Fock cutoff, which grows with the displacements "
    "(device.max_photons), device.kerr, noise.thermal_photons, noise.mode_dephasing, "
    "noise.relaxation, the time between the mode's resets (protocol.reset_after_gates) and a "
    "finer tolerance"
)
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

    @classmethod
    def of(cls, matrices: Complex, held: NDArray[np.bool_]) -> "Blocks":
        """Builds blocks from the `held` matrices, with axes (element, operator, row, column)."""
        heights = held * matrices.shape[-1]
        ends = np.cumsum(sizes := 2 * matrices.shape[1] * heights**2)
        return cls(tiled(matrices[held]), ends - sizes, heights, heights, matrices.shape[1])

    def matrices(self) -> Complex:
        """Returns dense matrices with axes (element, operator, row, column)."""
        shape = len(self.starts), self.batch, self.most_levels, self.most_levels
        whole = self._resized(*[np.full(len(self.starts), self.most_levels)] * 2)
        return untiled(whole.values).reshape(shape)

    def _resized(self, heights: Index, widths: Index) -> "Blocks":
        out = self.empty(heights, widths, self.batch, np.float64)
        in_threads(_add, 4 * len(out.values), out, self.in_double_precision(), True)
        return out

    def uniform(self, levels: int, held: NDArray[np.bool_]) -> "Blocks":
        """Returns double-precision blocks with so many levels where `held`, and none elsewhere."""
        heights = levels * held
        same = np.array_equal(heights, self.heights) and np.array_equal(heights, self.widths)
        return self.in_double_precision() if same else self._resized(heights, heights)

    def cut_to(self, levels: int) -> "Blocks":
        return self._resized(np.minimum(self.heights, levels), np.minimum(self.widths, levels))

    def in_double_precision(self) -> "Blocks":
        single = self.precision == np.float32
        return self._replace(values=self.values.astype(np.float64)) if single else self

    def occupied(self) -> NDArray[np.bool_]:
        """The elements that hold anything but zeros."""
        nonzero = np.append(0, np.cumsum(self.values != 0))
        ends = self.starts + 2 * self.batch * self.heights * self.widths
        return np.asarray(nonzero[ends] > nonzero[self.starts])

    def like(self, layout: Layout, levels: Index) -> "Blocks":
        return self.with_levels(layout, levels, self.batch, self.precision)

    @property
    def precision(self) -> np.dtype[np.float64]:
        return self.values.dtype

    @property
    def most_levels(self) -> int:
        return max(WIDTH, int(self.heights.max()))

    def permuted(self, order: Index) -> "Blocks":
        starts, heights, widths = (table[order] for table in self[1:4])
        return Blocks(self.values, starts, heights, widths, self.batch)


@compiled_without_arrays
def add_scaled(
    out: Real, start: int, height: int, width: int, factor: complex, blocks: Blocks, q: int, b: int
) -> None:
    """Adds a multiple of one matrix of the blocks to another matrix, where the two overlap."""
    values, row = blocks.values, blocks.widths[q]
    source = blocks.starts[q] + 2 * b * blocks.heights[q] * row
    for m in range(min(height, blocks.heights[q])):
        for n in range(0, 2 * min(width, row), TILE):
            place, lanes = start + 2 * width * m + n, load(values, source + 2 * row * m + n, WIDTH)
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
    """Sets each block to spins[batch, element] times the matrix matrices[which[element]]."""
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
