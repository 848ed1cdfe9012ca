"""Maps on the mode of `Blocks`: sums of Kraus operators, and channels that shift its levels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.blocks import Blocks, add_scaled
from gpg.engines.arithmetic.cutoffs import Truncation
from gpg.engines.arithmetic.lanes import WIDTH, add_product, element, load, store, zeros
from gpg.engines.arithmetic.tiles import (
    TILE,
    add_matrix_product,
    clear,
    place_of,
    tiled,
    write_tiled,
    write_tiled_adjoint,
)
from gpg.engines.spins.layout import Layout
from gpg.engines.tolerance import KRAUS_SUM
from gpg.runtime.jit import compiled, compiled_without_arrays
from gpg.runtime.threads import in_threads
from gpg.spin.channels import Sparse


class KrausFamily(NamedTuple):
    """A superoperator on the spins, and then Σ L·L† on the mode.

    `operators` has axes (L, class of the branch afterwards, level, level), and `source` has the
    class that each comes from, or -1.
    """

    spins: Sparse
    operators: Complex
    source: Index

    def adjoint(self) -> "KrausFamily":
        count, classes, height, width = self.operators.shape
        operators = np.zeros((count, classes, width, height), dtype=complex)
        reached = self.source >= 0
        operators[:, self.source[reached]] = self.operators[:, reached].conj().swapaxes(2, 3)
        return KrausFamily(self.spins.conj().T.tocsr(), operators, self.source)


class _Terms(NamedTuple):
    """Families laid end to end. A term is one L, with a matrix for each class."""

    first_entry: Index
    sources: Index
    weights: Complex
    first_term: Index
    classes: Index
    class_count: int
    direct: Real
    adjoint: Real
    height: int
    width: int


@compiled
def _lay_out(direct: Real, adjoint: Real, operators: Complex, first: int, stride: int) -> None:
    _, height, width = operators.shape
    for index in range(first, len(operators), stride):
        start = 2 * index * height * width
        write_tiled(direct, start, operators[index], 1.0)
        write_tiled_adjoint(adjoint, start, operators[index])


def _terms(families: Sequence[KrausFamily], classes: Index, precision: DTypeLike) -> _Terms:
    spins = [family.spins for family in families]
    offsets = np.cumsum([0] + [matrix.nnz for matrix in spins[:-1]])
    operators = np.ascontiguousarray(np.concatenate([family.operators for family in families]))
    direct, adjoint = np.empty((2, 2 * operators.size), precision)
    in_threads(
        _lay_out, 8 * operators.size, direct, adjoint, operators.reshape(-1, *operators.shape[2:])
    )
    return _Terms(
        np.array([matrix.indptr for matrix in spins], dtype=np.int64) + offsets[:, None],
        np.concatenate([matrix.indices for matrix in spins], dtype=np.int64),
        np.concatenate([matrix.data for matrix in spins], dtype=complex),
        np.cumsum([0] + [len(family.operators) for family in families]),
        classes,
        operators.shape[1],
        direct,
        adjoint,
        *operators.shape[2:],
    )


@compiled_without_arrays
def _gather(
    out: Real, blocks: Blocks, terms: _Terms, family: int, q: int, b: int, most: tuple[int, int]
) -> tuple[int, int]:
    """Sums the blocks that the spins' map feeds into element q. Returns the shape, or (0, 0)."""
    entries = range(terms.first_entry[family, q], terms.first_entry[family, q + 1])
    height = width = 0
    for entry in entries:
        height = max(height, min(most[0], blocks.heights[terms.sources[entry]]))
        width = max(width, min(most[1], blocks.widths[terms.sources[entry]]))
    clear(out, 0, 2 * height * width)
    for entry in entries:
        add_scaled(out, 0, height, width, terms.weights[entry], blocks, terms.sources[entry], b)
    for place in range(2 * height * width):
        if out[place]:
            return height, width
    return 0, 0


@compiled
def _populations(
    out: Real,
    squares: Real,
    blocks: Blocks,
    terms: _Terms,
    diagonal: Index,
    first: int,
    stride: int,
) -> None:
    """Sums each term's populations into `out`, with axes (before or after L, term, state, level).

    `squares` gets what each tile of L would give alone, with axes (term, state, row, column).
    """
    height, width, direct = terms.height, terms.width, terms.direct
    gathered, product = (
        np.empty(2 * width**2, direct.dtype),
        np.empty(2 * WIDTH * width, direct.dtype),
    )
    for state in range(first, len(diagonal), stride):
        for family in range(len(terms.first_entry)):
            size = _gather(gathered, blocks, terms, family, diagonal[state], 0, (width, width))[0]
            row = 2 * size
            for term in range(terms.first_term[family], terms.first_term[family + 1]):
                start = 2 * height * width * (term * terms.class_count + terms.classes[state])
                before, after = out[0, term, state], out[1, term, state]
                for top in range(0, height, WIDTH):
                    at, by_tile = start + 2 * width * top, squares[term, state, top // WIDTH]
                    low, high = size, 0
                    for n in range(size):
                        square = 0.0
                        for m in range(WIDTH):
                            entry = element(direct, at + 2 * width * m + place_of(n), WIDTH)
                            square += entry.real**2 + entry.imag**2
                        if square:
                            square *= abs(gathered[row * n + place_of(n)])
                            before[n] += square
                            by_tile[n // WIDTH] += square
                            low, high = min(low, n & -WIDTH), (n & -WIDTH) + WIDTH
                    span = max(0, high - low)
                    clear(product, 0, 2 * WIDTH * span)
                    add_matrix_product(
                        product, 0, 2 * span, direct, at + 2 * low, 2 * width,
                        gathered, row * low + 2 * low, row, WIDTH, span, span,
                    )  # fmt: skip
                    for m in range(WIDTH):
                        total = 0.0
                        for n in range(span):
                            entry = element(direct, at + 2 * (width * m + low) + place_of(n), WIDTH)
                            image = element(product, 2 * span * m + place_of(n), WIDTH)
                            total += entry.real * image.real + entry.imag * image.imag
                        after[top + m] = total


@compiled
def _spans(squares: Real, levels: Index, allowance: float) -> tuple[Index, float]:
    """The columns that matter in each row of tiles of each term and state, and the error.

    What is left out of a term is coherent with the rest of it.
    """
    terms, states, rows, _ = squares.shape
    spans, error = np.zeros((terms, states, rows, 2), np.int64), 0.0
    for term in range(terms):
        total, left_out = squares[term].sum(), 0.0
        used = 1 + levels[1, term].sum() // WIDTH
        least = (allowance / 2 / terms) ** 2 / (total + 1e-300) / used
        for state in range(states):
            for row in range(levels[1, term, state] // WIDTH):
                tiles, low, high, spent = (
                    squares[term, state, row],
                    0,
                    levels[0, term, state] // WIDTH,
                    0.0,
                )
                while low < high and spent + min(tiles[low], tiles[high - 1]) <= least:
                    spent += min(tiles[low], tiles[high - 1])
                    low, high = (low + 1, high) if tiles[low] < tiles[high - 1] else (low, high - 1)
                spans[term, state, row, 0], spans[term, state, row, 1] = WIDTH * low, WIDTH * high
                left_out += spent
        error += 2 * math.sqrt(left_out * total)
    return spans, error


@compiled
def _sandwiches(
    out: Blocks,
    blocks: Blocks,
    terms: _Terms,
    states: tuple[Index, Index],
    levels: Index,
    spans: Index,
    first: int,
    stride: int,
) -> None:
    """Writes Σ L ρ L† to `out`. The kept `levels` have axes (before or after L, term, state)."""
    size, count, across = 2 * terms.height * terms.width, terms.class_count, 2 * terms.height
    gathered = np.empty(2 * terms.width**2, out.values.dtype)
    product = np.empty(2 * WIDTH * terms.width, out.values.dtype)
    for q in range(first, len(out.starts), stride):
        ket, bra, row = states[0][q], states[1][q], 2 * out.widths[q]
        for b in range(out.batch if row else 0):
            target = out.starts[q] + b * out.heights[q] * row
            clear(out.values, target, out.heights[q] * row)
            for family in range(len(terms.first_entry)):
                members = range(terms.first_term[family], terms.first_term[family + 1])
                most = 0, 0
                for term in members:
                    most = max(most[0], levels[0, term, ket]), max(most[1], levels[0, term, bra])
                shape = _gather(gathered, blocks, terms, family, q, b, most)
                for term in members:
                    columns = min(shape[1], levels[0, term, bra])
                    left = size * (term * count + terms.classes[ket])
                    right = size * (term * count + terms.classes[bra])
                    for m in range(0, levels[1, term, ket] * (columns > 0), WIDTH):
                        low = spans[term, ket, m // WIDTH, 0]
                        inner = min(shape[0], spans[term, ket, m // WIDTH, 1]) - low
                        if inner <= 0:
                            continue
                        clear(product, 0, 2 * WIDTH * columns)
                        add_matrix_product(
                            product, 0, 2 * columns,
                            terms.direct, left + 2 * (terms.width * m + low), 2 * terms.width,
                            gathered, 2 * shape[1] * low, 2 * shape[1],
                            WIDTH, inner, columns,
                        )  # fmt: skip
                        for n in range(0, levels[1, term, bra], WIDTH):
                            low = spans[term, bra, n // WIDTH, 0]
                            add_matrix_product(
                                out.values, target + m * row + 2 * n, row,
                                product, 2 * low, 2 * columns,
                                terms.adjoint, right + across * low + 2 * n, across,
                                WIDTH, min(columns, spans[term, bra, n // WIDTH, 1]) - low, WIDTH,
                            )  # fmt: skip


def _summed(blocks: Blocks, layout: Layout, terms: _Terms, levels: Index, spans: Index) -> Blocks:
    out = blocks.like(layout, levels[1].max(axis=0))
    work, states = len(out.values) * terms.width, (layout.row, layout.column)
    in_threads(_sandwiches, work, out, blocks, terms, states, levels, spans)
    return out


class KrausSum:
    """Σ over the families, with one matrix of the mode for each of the branches' `classes`."""

    def __init__(
        self, families: Sequence[KrausFamily], layout: Layout, classes: Index, precision: DTypeLike
    ) -> None:
        self._families, self._layout, self._classes = families, layout, classes[layout.branch]
        self._terms = _terms(families, self._classes, precision)

    def apply(
        self, blocks: Blocks, truncation: Truncation, allowance: float, factor: float = 1.0
    ) -> tuple[Blocks, Callable[[Blocks], Blocks]]:
        """Returns factor·Σ L ρ L† on as few levels as the allowance permits, and its adjoint."""
        families, layout, classes = self._families, self._layout, self._classes
        terms = self._terms._replace(weights=factor * self._terms.weights)
        old, shape = blocks.heights[layout.diagonal], (terms.first_term[-1], len(layout.diagonal))
        populations = np.zeros((2, *shape, max(terms.height, terms.width)))
        squares = np.zeros((*shape, terms.height // WIDTH, terms.width // WIDTH))
        work = populations.size * int(old.mean() ** 2)
        in_threads(_populations, work, populations, squares, blocks, terms, layout.diagonal)
        flat = populations.reshape(-1, *populations.shape[2:])
        levels = truncation.levels(flat, layout.sector, KRAUS_SUM.cutoff * allowance)
        levels = levels.reshape(2, *shape)
        levels *= levels.all(axis=0)
        spans, error = _spans(squares, levels, KRAUS_SUM.small_elements * allowance)
        truncation.account.book(error)
        most = levels.max(axis=2)[::-1, :, None]

        def pull_back(observables: Blocks) -> Blocks:
            back = _terms([family.adjoint() for family in families], classes, observables.precision)
            limits = np.minimum(most, np.array([np.full_like(old, back.width), old])[:, None])
            whole = np.zeros((*limits.shape[1:], back.height // WIDTH, 2), dtype=np.int64)
            whole[..., 1] = limits[0, ..., None]
            back = back._replace(weights=factor * back.weights)
            return _summed(observables, layout, back, limits, whole)

        return _summed(blocks, layout, terms, levels, spans), pull_back


@compiled
def _shifts(
    out: Blocks, blocks: Blocks, bands: Real, reach: int, levels: int, first: int, stride: int
) -> None:
    # The real parts and the imaginary parts each lie whole, within a margin of zeros.
    row = levels + 2 * reach
    whole, gap = np.zeros(2 * row * row, bands.dtype), row * row
    for q in range(first, len(out.starts), stride):
        height, width = blocks.heights[q], blocks.widths[q]
        source, target = blocks.starts[q], out.starts[q]
        for _ in range(out.batch):
            for m in range(height):
                for n in range(0, width, WIDTH):
                    lanes = load(blocks.values, source, WIDTH)
                    store(whole, (m + reach) * row + n + reach, gap, lanes)
                    source += TILE
            for m in range(out.heights[q]):
                for n in range(0, out.widths[q], WIDTH):
                    total = zeros(whole)
                    for band in range(2 * reach + 1):
                        factors = load(bands, 2 * ((band * levels + m) * levels + n), WIDTH)
                        lanes = load(whole, (m + band) * row + n + band, gap)
                        total = add_product(total, factors, lanes)
                    store(out.values, target, WIDTH, total)
                    target += TILE
        for m in range(height):
            for n in range(0, width, WIDTH):
                store(whole, (m + reach) * row + n + reach, gap, zeros(whole))


def apply_bands(blocks: Blocks, layout: Layout, bands: Complex, levels: Index) -> Blocks:
    """Each <n|block|n'> becomes Σ_k bands[k, n, n'] <n + k|block|n' + k>, with k centred on 0."""
    out = blocks.like(layout, levels)
    work = 4 * len(out.values)
    in_threads(
        _shifts, work, out, blocks, tiled(bands, out.precision), len(bands) // 2, bands.shape[1]
    )
    return out
