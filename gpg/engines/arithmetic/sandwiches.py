"""Sums of (spin superoperator) ⊗ (L · R†) on `Blocks`, and Runge-Kutta steps under such a sum.

The blocks here are `Blocks.uniform`: each element has the same number of levels, or none.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.blocks import Blocks
from gpg.engines.arithmetic.fock import IDENTITY, Operators, operator_matrices
from gpg.engines.arithmetic.lanes import WIDTH, element
from gpg.engines.arithmetic.tiles import (
    add_banded_product,
    add_multiple,
    clear,
    place_of,
    write_tiled,
    write_tiled_adjoint,
)
from gpg.engines.spins.layout import Layout
from gpg.runtime.jit import compiled
from gpg.runtime.threads import in_threads
from gpg.spin.channels import Sparse


class Sandwich(NamedTuple):
    """ρ -> `spins`(LρR†). `left` and `right` say which of the mode's polynomials L and R are."""

    spins: Sparse
    left: int = IDENTITY
    right: int = IDENTITY


class _Program(NamedTuple):
    """Element q gains Σ_t L_t (Σ_e c_e block[source_e]) R_t†.

    It has the terms from `first_term[q]` up to the next element's first. Each row of `terms` is
    (L, R, first entry), where -1 is the identity, and a last row ends the entries.
    """

    first_term: Index
    terms: Index
    sources: Index


class SandwichSum:
    """A sum of sandwiches, laid out once for any weights on them.

    Each row of `operators` is a polynomial, and the two branches whose frames it lies between.
    """

    def __init__(self, layout: Layout, sandwiches: Sequence[Sandwich]) -> None:
        self._layout, self._sandwiches, count = layout, sandwiches, layout.branch_count
        keys, values = [], []
        for index, (spins, left, right) in enumerate(sandwiches):
            entries = sparse.coo_array(spins)
            # Interpolated rotations leave rounding where an element is zero.
            real = np.abs(entries.data) > 1e-15 * np.abs(entries.data).max(initial=0)
            rows, columns = entries.row[real].astype(np.int64), entries.col[real].astype(np.int64)
            codes = [
                np.where(
                    (kind == IDENTITY) & (side[rows] == side[columns]),
                    -1,
                    (kind * count + side[rows]) * count + side[columns],
                )
                for kind, side in ((left, layout.ket), (right, layout.bra))
            ]
            keys.append([rows, *codes, columns, np.full(len(rows), index)])
            values.append(entries.data[real])
        key = np.concatenate(keys, axis=1)
        order = np.lexsort(key[3::-1])
        key, is_new = key[:4, order], np.diff(key[:4, order], prepend=-1).any(axis=0)
        places = np.cumsum(is_new) - 1, np.concatenate([keyed[4] for keyed in keys])[order]
        key = key[:, is_new]
        shape = key.shape[1], len(sandwiches)
        self._values = sparse.csr_array((np.concatenate(values)[order], places), shape, complex)
        used, operators = np.unique(np.append(key[1:3], -1), return_inverse=True)
        key[1:3] = operators[:-1].reshape(2, -1) - 1
        self.operators = np.column_stack([*divmod(used[1:] // count, count), used[1:] % count])
        self._targets, self._sides, self._sources = key[0], key[1:3], key[3].copy()
        first = np.flatnonzero(np.diff(key[:3], prepend=-1).any(axis=0))
        terms = np.vstack([np.column_stack([*key[1:3, first], first]), [0, 0, key.shape[1]]])
        first_term = np.searchsorted(key[0, first], np.arange(len(layout.ket) + 1))
        self.program = _Program(first_term, terms, self._sources)

    @cached_property
    def adjoint(self) -> "SandwichSum":
        """Returns the adjoint sum, which takes the polynomials' adjoints and the same weights."""
        turned = [term._replace(spins=term.spins.conj().T) for term in self._sandwiches]
        return SandwichSum(self._layout, turned)

    def coefficients(self, weights: Real) -> Complex:
        """Computes the coefficients c_e of `_Program`, for weights with axes (moment, sandwich)."""
        return np.ascontiguousarray((self._values @ weights.T).T)

    def _between_elements(self, values: Real) -> Sparse:
        moving = self._targets != self._sources
        places = self._targets[moving], self._sources[moving]
        return sparse.csr_array((values[moving], places), (len(self._layout.ket),) * 2)

    def feeding(self, weights: Real, norms: Real) -> Sparse:
        """How fast each element's norm can feed the others, for polynomials with these norms."""
        sizes = np.append(norms[self.operators[:, 0]], 1.0)[self._sides].prod(axis=0)
        return self._between_elements(sizes * np.abs(self._values @ weights))

    @cached_property
    def _components(self) -> Index:
        links = self._between_elements(np.ones(len(self._targets)))
        return np.asarray(connected_components(links, directed=False)[1])

    def linked_to(self, elements: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The elements that these can ever feed or be fed by."""
        return self._layout.with_populations(np.isin(self._components, self._components[elements]))

    def fed_by(self, elements: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """These elements, and those that they feed in one application."""
        fed = elements.copy()
        fed[self._targets[elements[self._sources]]] = True
        return self._layout.with_populations(fed)

    @cached_property
    def hops(self) -> tuple[Index, Real]:
        """The rows of `operators` between two frames, and their largest value in each sandwich."""
        entries = sparse.coo_array(self._values)
        largest = np.zeros((len(self.operators) + 1, entries.shape[1]))
        for side in self._sides:
            np.maximum.at(largest, (side[entries.row], entries.col), np.abs(entries.data))
        between = self.operators[:, 1] != self.operators[:, 2]
        return self.operators[between], largest[:-1][between]


# Each mode operator, its adjoint, and how far it reaches from its diagonal. A plain tuple, because
# numba crashes if Ctrl-C comes while it is building a named one.
_Factors: TypeAlias = tuple[Real, Real, Index]


@compiled
def _factors(matrices: Complex) -> _Factors:
    count, levels, _ = matrices.shape
    direct, adjoint = np.empty(2 * matrices.size), np.empty(2 * matrices.size)
    bands = np.zeros(count, np.int64)
    for index in range(count):
        write_tiled(direct, 2 * index * levels**2, matrices[index], 1.0)
        write_tiled_adjoint(adjoint, 2 * index * levels**2, matrices[index])
        for m, n in np.ndindex(levels, levels):
            if matrices[index, m, n] != 0:
                bands[index] = max(bands[index], abs(m - n))
    return direct, adjoint, bands


@compiled
def _mirror(values: Real, target: int, source: int, levels: int) -> None:
    for m, n in np.ndindex(levels, levels):
        value = element(values, source + 2 * levels * n + place_of(m), WIDTH)
        place = target + 2 * levels * m + place_of(n)
        values[place], values[place + WIDTH] = value.real, -value.imag


@compiled
def _apply(
    out: Real,
    values: Real,
    starts: Index,
    mirror: Index,
    shape: tuple[int, int],
    factors: _Factors,
    program: _Program,
    coefficients: Complex,
    first: int,
    stride: int,
) -> None:
    """Sets `out` to the sum, in the elements whose start is not -1. `shape` is (batch, levels).

    If `mirror` is not empty the state is Hermitian, and half of the elements give the others.
    """
    direct, adjoint, bands = factors
    first_term, terms, sources = program
    batch, levels = shape
    size, row = 2 * levels * levels, 2 * levels
    gathered, partial = np.empty(size), np.empty(size)
    for q in range(first, len(starts), stride):
        for b in range(batch * (starts[q] >= 0 and (not len(mirror) or mirror[q] <= q))):
            target = starts[q] + b * size
            clear(out, target, size)
            # Terms with one L follow each other, and share its product.
            for term in range(first_term[q], first_term[q + 1]):
                left, right = terms[term, 0], terms[term, 1]
                if left >= 0 and (term == first_term[q] or terms[term - 1, 0] != left):
                    clear(partial, 0, size)
                into, at = (partial, 0) if left >= 0 else (out, target)
                summed, start = (gathered, 0) if right >= 0 else (into, at)
                clear(gathered, 0, size * (right >= 0))
                for entry in range(terms[term, 2], terms[term + 1, 2]):
                    source, factor = starts[sources[entry]], coefficients[entry]
                    if source >= 0:
                        add_multiple(summed, start, factor, values, source + b * size, size)
                if right >= 0:
                    add_banded_product(
                        into, at, row, gathered, 0, row, levels,
                        adjoint, right * size, row, bands[right], levels, levels, levels,
                    )  # fmt: skip
                if left >= 0 and (term + 1 == first_term[q + 1] or terms[term + 1, 0] != left):
                    add_banded_product(
                        out, target, row, direct, left * size, row, bands[left],
                        partial, 0, row, levels, levels, levels, levels,
                    )  # fmt: skip
            if len(mirror) and mirror[q] < q:
                _mirror(out, starts[mirror[q]] + b * size, target, levels)


class Generator(NamedTuple):
    """A sum of sandwiches at some moments. `coefficients` has a row for each, or one for all."""

    terms: SandwichSum
    operators: Operators
    coefficients: Complex

    def write(self, out: Real, blocks: Blocks, mirror: Index, moment: int, known: "_Known") -> None:
        """Sets `out` to the values of the sum on the blocks. `known` keeps the last matrices."""
        levels = blocks.most_levels
        if moment not in known:
            known.clear()
            known[moment] = _factors(operator_matrices(self.operators, moment, levels))
        starts = np.where(blocks.heights > 0, blocks.starts, -1)
        coefficients = self.coefficients[min(moment, len(self.coefficients) - 1)]
        in_threads(
            _apply, 2 * len(out) * levels, out, blocks.values, starts, mirror,
            (blocks.batch, levels), known[moment], self.terms.program, coefficients,
        )  # fmt: skip

    def applied(self, blocks: Blocks) -> Blocks:
        """Applies the sum, as it is at the first moment, to the blocks."""
        self.write(out := np.empty_like(blocks.values), blocks, NOT_HERMITIAN, 0, {})
        return blocks._replace(values=out)


_Known: TypeAlias = dict[int, _Factors]
NOT_HERMITIAN: Index = np.zeros(0, dtype=np.int64)


def runge_kutta(
    blocks: Blocks, generator: Generator, mirror: Index, tableau: Real, moments: Index
) -> tuple[Blocks, Blocks]:
    """One step of d(blocks)/dt = generator(blocks): the change, and the estimate of its error.

    `tableau` is already scaled by the step. Its row s makes stage s from the earlier slopes, and
    its last two rows make the results. Stage s falls at `moments[s]`.
    """
    rows = np.empty((len(moments) + 1, len(blocks.values)))
    rows[0], known = blocks.values, _Known()
    weights = np.column_stack([np.ones(len(tableau)), tableau])
    for stage, moment in enumerate(moments.tolist()):
        trial = blocks._replace(values=weights[stage, : stage + 1] @ rows[: stage + 1])
        generator.write(rows[stage + 1], trial, mirror, moment, known)
    change, estimate = tableau[-2:] @ rows[1:]
    return blocks._replace(values=change), blocks._replace(values=estimate)


@compiled
def measure(blocks: Blocks) -> tuple[Real, Complex, Real]:
    """Squared norms and traces by (element, operator), and squared norms by Fock level.

    A level's norm is that of its row and its column up to the diagonal, in all the elements.
    """
    count, levels = len(blocks.starts), max(WIDTH, blocks.heights.max())
    norms, traces = np.zeros((count, blocks.batch)), np.zeros((count, blocks.batch), np.complex128)
    squares, by_level = np.zeros(2 * levels * levels), np.zeros(levels)
    for q in range(count):
        for b in range(blocks.batch * (blocks.heights[q] > 0)):
            matrix, total = blocks.values[blocks.starts[q] + b * len(squares) :], 0.0
            for i in range(len(squares)):
                squares[i] += matrix[i] * matrix[i]
                total += matrix[i] * matrix[i]
            norms[q, b] = total
            for n in range(levels):
                traces[q, b] += element(matrix, 2 * levels * n + place_of(n), WIDTH)
    for m, n in np.ndindex(levels, levels):
        place = 2 * levels * m + place_of(n)
        by_level[max(m, n)] += squares[place] + squares[place + WIDTH]
    return norms, traces, by_level
