"""Many state vectors of spins and mode, each branch with only the Fock levels that it needs.

A vector's levels are stored in octets. Every map makes new vectors. It cuts each one's tail where
the squared norm falls below a `limit`, and gives what each row has lost by that.
"""

import math
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.octets import (
    OCTET,
    WIDTH,
    Octet,
    Octets,
    conjugate,
    empty_octets,
    imaginary,
    lane,
    octet,
    reals,
    set_lane,
    shifted,
    squared,
    total,
)
from gpg.runtime.jit import compiled, compiled_inline, compiled_view, compiled_without_arrays

# The fields of `Vectors`, and what each row lost. It is a plain tuple, because numba crashes if
# Ctrl-C comes while it is building a named one.
Mapped: TypeAlias = tuple[Octets, Index, Index, Index, Real, Real]
# A vector's (row, input, branch).
Place: TypeAlias = tuple[int, int, int]
# The powers of a and of a† in a polynomial are below this.
POWERS = 4


class Vectors(NamedTuple):
    """Each vector's start among the `values`, its length in octets, and its squared norm.

    These three have axes (row, input, branch). `filled` holds the number of values in use, and is
    shared by all the vectors that share them.
    """

    values: Octets
    filled: Index
    starts: Index
    lengths: Index
    squares: Real

    @classmethod
    def of(cls, dense: Complex) -> "Vectors":
        """From an array with axes (row, input, branch, level)."""
        return cls(*_from_dense(np.ascontiguousarray(dense, complex))[:5])

    @property
    def levels(self) -> int:
        return WIDTH * int(self.lengths.max(initial=1))

    def dense(self) -> Complex:
        _write_dense(out := np.zeros((*self.starts.shape, self.levels), dtype=complex), self)
        return out

    def rows(self, indices: Index) -> "Vectors":
        starts, lengths = self.starts[indices], self.lengths[indices]
        return Vectors(self.values, self.filled, starts, lengths, self.squares[indices])

    def gathered(self, sources: Index) -> "Vectors":
        """Each (row, branch) takes the vector of its source branch, or none for -1."""
        return Vectors(self.values, self.filled, *_gathered(self, sources))

    def one_of_each_row(self, places: Index) -> Complex:
        """The vector at this flat (input, branch) of each row. Axes: row, level."""
        inputs, branches = np.divmod(places.reshape(-1, 1, 1), self.starts.shape[2])
        chosen = np.arange(len(places)).reshape(-1, 1, 1), inputs, branches
        tables = self.starts[chosen], self.lengths[chosen], self.squares[chosen]
        return Vectors(self.values, self.filled, *tables).dense()[:, 0, 0]

    def at_levels(self, levels: Index) -> Complex:
        """The amplitudes at one level for each row. Axes: row, input, branch."""
        index, k = np.divmod(levels[:, None, None], WIDTH)
        is_held, amplitudes = index < self.lengths, np.zeros(self.starts.shape, dtype=complex)
        places = (self.starts + index)[is_held], np.broadcast_to(k, is_held.shape)[is_held]
        amplitudes[is_held] = self.values["re"][places] + 1j * self.values["im"][places]
        return amplitudes

    def joined(self, other: "Vectors") -> "Vectors":
        """The other's values are appended to these, in place if there is room."""
        values, filled, used, more = self.values, self.filled, self.filled[0], other.filled[0]
        if used + more > len(values):
            values, filled = with_room(values, used, more), filled.copy()
        _copy(values[used:], other.values, more)
        filled += more
        return Vectors(
            values,
            filled,
            np.concatenate([self.starts, other.starts + used]),
            np.concatenate([self.lengths, other.lengths]),
            np.concatenate([self.squares, other.squares]),
        )


@cache
def _ladder(levels: int) -> Real:
    n, table = np.arange(levels), np.ones((POWERS, POWERS, levels))
    for p, q in np.ndindex(POWERS, POWERS):
        factors = [n - k for k in range(p)] + [n - p + 1 + k for k in range(q)]
        table[p, q] = np.sqrt(math.prod(np.maximum(factors, 0), start=table[p, q]))
    return np.ascontiguousarray(table.reshape(POWERS**2, -1, WIDTH).swapaxes(0, 1))


def ladder(vectors: Vectors) -> Real:
    """<n|a†^p a^q|n - p + q> for these vectors and some more levels, as `element` reads it."""
    return _ladder(2 ** (vectors.levels + 8 * WIDTH).bit_length())


# The loops over the vectors allocate nothing, since counting references would take most of
# their time.


@compiled_inline
def element(table: Real, p: int, q: int, index: int) -> Octet:
    """The `ladder` of a†^p a^q, for the levels of this octet."""
    return reals(table, ((index * POWERS + p) * POWERS + q) * WIDTH)


@compiled_view
def vector_at(vectors: Vectors, place: Place) -> Octets:
    start = vectors.starts[place]
    return vectors.values[start : start + vectors.lengths[place]]


@compiled_without_arrays
def _copy(target: Octets, source: Octets, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


@compiled
def with_room(values: Octets, used: int, room: int) -> Octets:
    """Copies the values in use to an array with at least so much more room."""
    longer = empty_octets((used + room) * 5 // 4)
    _copy(longer, values, used)
    return longer


@compiled
def new_vectors(shape: tuple[int, ...], room: int) -> Mapped:
    """Allocates empty vectors, with room for so many octets and a quarter more."""
    starts, lengths = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    values, filled = empty_octets(room * 5 // 4), np.zeros(1, np.int64)
    return values, filled, starts, lengths, np.zeros(shape), np.zeros(shape[0])


@compiled_view
def unused(out: Mapped) -> Octets:
    """Where a map writes its next vector."""
    return out[0][out[1][0] :]


@compiled_inline
def keep(out: Mapped, place: Place, length: int, limit: float) -> None:
    """Stores the next `length` unused octets as this place's vector, less a tail below `limit`."""
    _, filled, starts, lengths, squares, lost = out
    vector, tail, square = unused(out), 0.0, octet(0.0)
    for index in range(length - 1, -1, -1):
        last = total(squared(vector[index]))
        if not tail + last <= limit:
            break
        tail, length = tail + last, index
    for index in range(length):
        square += squared(vector[index])
    starts[place], lengths[place], squares[place] = filled[0], length, total(square)
    filled[0] += length
    lost[place[0]] += tail


@compiled_without_arrays
def _read_dense(out: Mapped, dense: Complex) -> None:
    levels = dense.shape[3]
    length = (levels + WIDTH - 1) // WIDTH
    for place in np.ndindex(dense.shape[:3]):
        vector = unused(out)
        vector[length - 1] = octet(0.0)
        for n, value in enumerate(dense[place]):
            set_lane(vector[n // WIDTH], n % WIDTH, value)
        keep(out, place, length, 0.0)


@compiled
def _from_dense(dense: Complex) -> Mapped:
    out = new_vectors(dense.shape[:3], dense[..., ::WIDTH].size)
    _read_dense(out, dense)
    return out


@compiled_without_arrays
def _write_dense(out: Complex, vectors: Vectors) -> None:
    for place in np.ndindex(vectors.starts.shape):
        vector, target = vector_at(vectors, place), out[place]
        for index, k in np.ndindex(len(vector), WIDTH):
            target[index * WIDTH + k] = lane(vector[index], k)


@compiled
def _gathered(vectors: Vectors, sources: Index) -> tuple[Index, Index, Real]:
    _, _, starts, lengths, squares, _ = new_vectors(vectors.starts.shape, len(sources[:0]))
    for place in np.ndindex(starts.shape):
        source = place[0], place[1], sources[place[0], place[2]]
        if source[2] >= 0:
            starts[place], lengths[place] = vectors.starts[source], vectors.lengths[source]
            squares[place] = vectors.squares[source]
    return starts, lengths, squares


@compiled_without_arrays
def _add_moments(out: Complex, vectors: Vectors, table: Real, sums: Octets) -> None:
    rows, inputs, branches = vectors.starts.shape
    for row, branch in np.ndindex(rows, branches):
        is_empty = True
        for p, q in np.ndindex(3, 3):
            sums[p, q] = octet(0.0)
        for which in range(inputs):
            vector = vector_at(vectors, (row, which, branch))
            for index in range(len(vector)):
                here, is_empty = octet(vector[index]), False
                above = octet(vector[index + 1]) if index + 1 < len(vector) else octet(0.0)
                once = element(table, 0, 1, index) * shifted(here, above, 1)
                twice = element(table, 0, 2, index) * shifted(here, above, 2)
                sums[0, 0] += squared(here)
                sums[1, 1] += squared(once)
                sums[2, 2] += squared(twice)
                sums[0, 1] += conjugate(here) * once
                sums[0, 2] += conjugate(here) * twice
                sums[1, 2] += conjugate(once) * twice
        for q in range(0 if is_empty else 3):
            for p in range(q + 1):
                value = complex(total(sums[p, q]), total(imaginary(sums[p, q])))
                out[row, branch, p, q], out[row, branch, q, p] = value, value.conjugate()


def moments(vectors: Vectors) -> Complex:
    """<a†^p a^q> up to the second powers, summed over the inputs. Axes: row, branch, p, q."""
    out = np.zeros((*vectors.starts.shape[::2], 3, 3), dtype=complex)
    _add_moments(out, vectors, ladder(vectors), np.empty((3, 3), OCTET))
    return out
