"""Maps on the mode of `Blocks`: sums of Kraus operators, and channels that shift its levels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.blocks import Blocks, Truncation, add_scaled
from gpg.engines.kernel.jit import compiled
from gpg.engines.kernel.lanes import WIDTH, add_product, element, load, store, zeros
from gpg.engines.kernel.tiles import TILE, add_matrix_product, clear, tiled
from gpg.engines.layout import Layout
from gpg.engines.threads import in_threads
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


def _terms(families: Sequence[KrausFamily], classes: Index) -> _Terms:
    spins = [family.spins for family in families]
    offsets = np.cumsum([0] + [own.nnz for own in spins[:-1]])
    operators = np.concatenate([family.operators for family in families])
    return _Terms(
        np.array([own.indptr for own in spins], dtype=np.int64) + offsets[:, None],
        np.concatenate([own.indices for own in spins], dtype=np.int64),
        np.concatenate([own.data for own in spins], dtype=complex),
        np.cumsum([0] + [len(family.operators) for family in families]),
        classes,
        operators.shape[1],
        tiled(operators),
        tiled(operators.conj().swapaxes(2, 3)),
        *operators.shape[2:],
    )


@compiled
def _gather(
    out: Real, blocks: Blocks, terms: _Terms, family: int, q: int, b: int, most: tuple[int, int]
) -> tuple[int, int]:
    """The spins' superoperator, for one element. Gives the matrix's shape, which is 0 if it is."""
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
    out: Real, blocks: Blocks, terms: _Terms, diagonal: Index, first: int, stride: int
) -> None:
    """Of each term, by the level before its L and by that after. Axes: those two, term, state."""
    height, width, direct = terms.height, terms.width, terms.direct
    gathered, product = np.empty(2 * width**2), np.empty(2 * height * width)
    for state in range(first, len(diagonal), stride):
        for family in range(len(terms.first_entry)):
            size = _gather(gathered, blocks, terms, family, diagonal[state], 0, (width, width))[0]
            row = 2 * size
            for term in range(terms.first_term[family], terms.first_term[family + 1]):
                start = 2 * height * width * (term * terms.class_count + terms.classes[state])
                clear(product, 0, height * row)
                add_matrix_product(
                    product, 0, row, direct, start, 2 * width, gathered, 0, row, height, size, size
                )
                before, after = out[0, term, state], out[1, term, state]
                for m in range(height):
                    for n in range(size):
                        at = n + (n & -WIDTH)
                        own = element(direct, start + 2 * width * m + at, WIDTH)
                        after[m] += (element(product, row * m + at, WIDTH) * own.conjugate()).real
                        before[n] += own.real**2 + own.imag**2
                for n in range(size):
                    before[n] *= gathered[row * n + n + (n & -WIDTH)]


@compiled
def _sandwiches(
    out: Blocks,
    blocks: Blocks,
    terms: _Terms,
    states: tuple[Index, Index],
    levels: Index,
    first: int,
    stride: int,
) -> None:
    """`levels` has those that are kept, with the axes of `_populations`."""
    size, count = 2 * terms.height * terms.width, terms.class_count
    gathered, product = np.empty(2 * terms.width**2), np.empty(size)
    for q in range(first, len(out.starts), stride):
        ket, bra, row = states[0][q], states[1][q], 2 * out.widths[q]
        clear(out.values, out.starts[q], out.batch * out.heights[q] * row)
        for family in range(len(terms.first_entry) if row else 0):
            own = range(terms.first_term[family], terms.first_term[family + 1])
            most = 0, 0
            for term in own:
                most = max(most[0], levels[0, term, ket]), max(most[1], levels[0, term, bra])
            for b in range(out.batch):
                shape = _gather(gathered, blocks, terms, family, q, b, most)
                for term in own:
                    rows = min(shape[0], levels[0, term, ket])
                    columns = min(shape[1], levels[0, term, bra])
                    height, width = levels[1, term, ket], levels[1, term, bra]
                    if not rows * columns * height * width:
                        continue
                    clear(product, 0, 2 * height * columns)
                    left = size * (term * count + terms.classes[ket])
                    add_matrix_product(
                        product, 0, 2 * columns,
                        terms.direct, left, 2 * terms.width,
                        gathered, 0, 2 * shape[1],
                        height, rows, columns,
                    )  # fmt: skip
                    right = size * (term * count + terms.classes[bra])
                    add_matrix_product(
                        out.values, out.starts[q] + b * out.heights[q] * row, row,
                        product, 0, 2 * columns,
                        terms.adjoint, right, 2 * terms.height,
                        height, columns, width,
                    )  # fmt: skip


def _summed(blocks: Blocks, layout: Layout, terms: _Terms, levels: Index) -> Blocks:
    out = Blocks.with_levels(layout, levels[1].max(axis=0), blocks.batch)
    work = len(out.values) * terms.width
    in_threads(_sandwiches, work, out, blocks, terms, (layout.row, layout.column), levels)
    return out


def apply_kraus(
    blocks: Blocks,
    layouts: tuple[Layout, Layout],
    families: Sequence[KrausFamily],
    classes: tuple[Index, Index],
    truncation: Truncation,
    allowance: float,
) -> tuple[Blocks, Callable[[Blocks], Blocks]]:
    """The families' sum with as few levels as the allowance permits, and its adjoint.

    `layouts`, and the `classes` of their branches, are those before and after.
    """
    before, after = layouts
    terms, old = _terms(families, classes[1][after.branch]), blocks.heights[before.diagonal]
    shape = 2, terms.first_term[-1], len(after.diagonal)
    populations = np.zeros((*shape, max(terms.height, terms.width)))
    work = populations.size * int(old.mean() ** 2)
    in_threads(_populations, work, populations, blocks, terms, after.diagonal)
    flat = populations.reshape(-1, *populations.shape[2:])
    levels = truncation.levels(flat, after.sector, allowance).reshape(shape)
    levels *= levels.all(axis=0)
    most = levels.max(axis=2)[::-1, :, None]

    def pull_back(observables: Blocks) -> Blocks:
        back = _terms([family.adjoint() for family in families], classes[0][before.branch])
        limits = np.array([np.full_like(old, back.width), old])[:, None]
        return _summed(observables, before, back, np.minimum(most, limits))

    return _summed(blocks, after, terms, levels), pull_back


@compiled
def _shifts(
    out: Blocks, blocks: Blocks, bands: Real, reach: int, levels: int, first: int, stride: int
) -> None:
    # The real parts and the imaginary parts each lie whole, within a margin of zeros.
    row = levels + 2 * reach
    whole, gap = np.zeros(2 * row * row), row * row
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
                    total = zeros()
                    for band in range(2 * reach + 1):
                        factors = load(bands, 2 * ((band * levels + m) * levels + n), WIDTH)
                        lanes = load(whole, (m + band) * row + n + band, gap)
                        total = add_product(total, factors, lanes)
                    store(out.values, target, WIDTH, total)
                    target += TILE
        for m in range(height):
            for n in range(0, width, WIDTH):
                store(whole, (m + reach) * row + n + reach, gap, zeros())


def apply_bands(blocks: Blocks, layout: Layout, bands: Complex, levels: Index) -> Blocks:
    """Each <n|block|n'> becomes Σ_k bands[k, n, n'] <n + k|block|n' + k>, with k centred on 0."""
    out = Blocks.with_levels(layout, levels, blocks.batch)
    work = 4 * len(out.values)
    in_threads(_shifts, work, out, blocks, tiled(bands), len(bands) // 2, bands.shape[1])
    return out
