"""Many state vectors of spins and mode, each branch with only the Fock levels that it needs.

Every map takes a table of operators, and `which` names the entry for each (row, branch). It cuts
each vector's tail where its squared norm falls below the `limit`, and gives what each row lost.
"""

import cmath
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.lanes import WIDTH, add_product, load, store, zeros
from gpg.runtime.jit import compiled, compiled_inline, compiled_without_arrays

# Those of `Vectors`, and what each row lost. A plain tuple, because numba crashes if Ctrl-C comes
# while it is building a named one.
_Mapped: TypeAlias = tuple[Complex, Index, Index, Real, Real]
# The levels of a displaced vector are found so many at a time.
_SLAB = 4 * WIDTH
# Below this share of a vector's squared norm, rounding hides what a displacement has left out.
_RESOLVED = 1e-12
# Past this distance a displacement's first element underflows, and the vector counts as lost.
_FARTHEST = 37.0


class Vectors(NamedTuple):
    """Each vector's start among the `values`, its length and its squared norm.

    These three have axes (row, input, branch).
    """

    values: Complex
    starts: Index
    lengths: Index
    squares: Real

    @classmethod
    def of(cls, dense: Complex) -> "Vectors":
        """From an array with axes (row, input, branch, level)."""
        squares, levels = (dense.real**2 + dense.imag**2).sum(axis=3), dense.shape[3]
        starts = levels * np.arange(squares.size).reshape(squares.shape)
        return cls(np.array(dense, complex).ravel(), starts, levels * (squares > 0), squares)

    @property
    def levels(self) -> int:
        return int(self.lengths.max(initial=1))

    def dense(self) -> Complex:
        _write_dense(out := np.zeros((*self.starts.shape, self.levels), dtype=complex), self)
        return out

    def rows(self, indices: Index) -> "Vectors":
        starts, lengths = self.starts[indices], self.lengths[indices]
        return Vectors(self.values, starts, lengths, self.squares[indices])

    def gathered(self, sources: Index) -> "Vectors":
        """Each (row, branch) takes the vector of its source branch, or none for -1."""
        places, present = sources[:, None], sources[:, None] >= 0
        starts, lengths = (
            np.take_along_axis(own, places, 2) for own in (self.starts, self.lengths)
        )
        squares = np.take_along_axis(self.squares, places, 2)
        return Vectors(self.values, starts, lengths * present, squares * present)

    def joined(self, other: "Vectors") -> "Vectors":
        return Vectors(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.starts, other.starts + len(self.values)]),
            np.concatenate([self.lengths, other.lengths]),
            np.concatenate([self.squares, other.squares]),
        )


# The loops over the vectors allocate nothing, since counting references would take most of
# their time.


@compiled_inline
def _span(vectors: Vectors, row: int, own: int, branch: int) -> slice:
    start = vectors.starts[row, own, branch]
    return slice(start, start + vectors.lengths[row, own, branch])


@compiled_without_arrays
def _write_dense(out: Complex, vectors: Vectors) -> None:
    for row, own, branch in np.ndindex(vectors.starts.shape):
        vector = vectors.values[_span(vectors, row, own, branch)]
        for n in range(len(vector)):
            out[row, own, branch, n] = vector[n]


@compiled
def _empty(like: Vectors, room: int) -> _Mapped:
    shape = like.starts.shape
    starts, lengths = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    return np.empty(room, np.complex128), starts, lengths, np.zeros(shape), np.zeros(shape[0])


@compiled_inline
def _square(planes: Real, row: int, start: int, stop: int) -> float:
    """Σ|value|² of the real parts in this row and the imaginary parts in the next."""
    real, imaginary, total = planes[row, start:stop], planes[row + 1, start:stop], 0.0
    for n in range(len(real)):
        total += real[n] ** 2 + imaginary[n] ** 2
    return total


@compiled_inline
def _keep(
    out: _Mapped,
    place: tuple[int, int, int],
    used: int,
    planes: Real,
    first: int,
    length: int,
    phases: Complex,
    limit: float,
) -> int:
    """Appends the first two planes, times the phases, without their tail. Gives the new end."""
    real, imaginary, tail = planes[0, first:], planes[1, first:], 0.0
    while length and tail + real[length - 1] ** 2 + imaginary[length - 1] ** 2 <= limit:
        tail, length = tail + real[length - 1] ** 2 + imaginary[length - 1] ** 2, length - 1
    values = out[0][used:]
    for n in range(length):
        values[n] = phases[n] * complex(real[n], imaginary[n])
    out[1][place], out[2][place] = used, length
    out[3][place] = _square(planes, 0, first, first + length)
    out[4][place[0]] += tail
    return used + length


@compiled_inline
def _split(
    planes: Real, row: int, first: int, length: int, vector: Complex, factor: complex
) -> None:
    """Writes factor·vector into this plane and the next, with zeros up to the length."""
    real, imaginary = planes[row, first:], planes[row + 1, first:]
    for n in range(len(vector)):
        value = factor * vector[n]
        real[n], imaginary[n] = value.real, value.imag
    real, imaginary = real[len(vector) : length], imaginary[len(vector) : length]
    for n in range(len(real)):
        real[n] = imaginary[n] = 0


@compiled
def _bands(polynomials: Complex, levels: int) -> tuple[Real, Real]:
    """<n|O|n + d> as real and imaginary parts with axes (entry, d, part, n), for d centred on 0.

    Also each band's largest size up to each level, with axes (entry, n, d).
    """
    count, size, _ = polynomials.shape
    bands = np.zeros((count, 2 * size - 1, 2, levels))
    largest = np.zeros((count, levels, 2 * size - 1))
    roots = np.ones((size, levels + size))
    for power in range(1, size):
        for n in range(levels + size):
            roots[power, n] = roots[power - 1, n] * math.sqrt(max(0, n - power + 1))
    for entry, p, q in np.ndindex(polynomials.shape):
        own, band = polynomials[entry, p, q], size - 1 + q - p
        for n in range(p, levels * (own != 0)):
            factor = roots[p, n] * roots[q, n - p + q]
            bands[entry, band, 0, n] += factor * own.real
            bands[entry, band, 1, n] += factor * own.imag
    for entry, band in np.ndindex(count, 2 * size - 1):
        most = 0.0
        for n in range(levels):
            most = max(most, abs(bands[entry, band, 0, n]) + abs(bands[entry, band, 1, n]))
            largest[entry, n, band] = most
    return bands, largest


@compiled_inline
def _add_term(
    planes: Real, old: int, new: int, bands: Real, sizes: Real, length: int, scale: float
) -> None:
    """Multiplies the term in the planes `old` by the bands and the scale, and adds that to the sum.

    The planes have a margin of zeros before their first level.
    """
    gap, levels = planes.shape[1], bands.shape[2]
    for n in range(0, length, WIDTH):
        total = zeros(planes)
        for band in range(len(sizes)):
            if sizes[band]:
                lanes = load(planes, old * gap + WIDTH + n + band - len(sizes) // 2, gap)
                total = add_product(total, load(bands, 2 * levels * band + n, levels), lanes)
        store(planes, new * gap + WIDTH + n, gap, add_product(zeros(planes), scale, total))
        store(planes, WIDTH + n, gap, add_product(load(planes, WIDTH + n, gap), scale, total))


@compiled_inline
def _sum_series(
    planes: Real, bands: Real, sizes: Real, length: int, steps: int, limit: float
) -> None:
    """Replaces the vector in the first planes by exp(O) on it, in so many steps."""
    gap, size = planes.shape[1], 0.0
    for band in range(len(sizes)):
        size += sizes[band] / steps
    for _ in range(steps):
        for n in range(WIDTH, WIDTH + length, WIDTH):
            store(planes, 2 * gap + n, gap, load(planes, n, gap))
        for order in range(1, 30):
            old, new = (2, 4) if order % 2 else (4, 2)
            _add_term(planes, old, new, bands, sizes, length, 1 / order / steps)
            if _square(planes, new, WIDTH, WIDTH + length) * (size / (order + 1)) ** 2 < limit:
                break


@compiled_without_arrays
def _each_by_polynomials(
    out: _Mapped,
    vectors: Vectors,
    which: Index,
    factors: Complex,
    tables: tuple[Real, Real],
    planes: Real,
    ones: Complex,
    exponential: bool,
    limit: float,
) -> int:
    (bands, largest), gap, used = tables, planes.shape[1], 0
    for row, own, branch in np.ndindex(vectors.starts.shape):
        if not vectors.lengths[row, own, branch] or factors[row, branch] == 0:
            continue
        vector = vectors.values[_span(vectors, row, own, branch)]
        entry, size, factor = which[row, branch], 0.0, complex(factors[row, branch])
        # Each term of a weak O reaches a few levels further. What passes these counts as lost.
        length = (len(vector) + 2 * WIDTH + 2) & -WIDTH
        for band in range(bands.shape[1]):
            size += largest[entry, length - 1, band]
        steps = math.ceil(size + 1e-300)
        length += 2 * WIDTH * (steps > 1)
        for plane in (0, 2, 4):
            store(planes, plane * gap + WIDTH + length, gap, zeros(planes))
        _split(planes, 0 if exponential else 2, WIDTH, length, vector, factor)
        sizes = largest[entry, length - 1]
        if exponential:
            # A norm's change is the chance of a jump, so the series may need more than the limit.
            _sum_series(planes, bands[entry], sizes, length, steps, min(limit, _RESOLVED))
        else:
            _split(planes, 0, WIDTH, length, vector[:0], 0j)
            _add_term(planes, 2, 4, bands[entry], sizes, length, 1.0)
        out[4][row] += _square(planes, 0, WIDTH + length - 2, WIDTH + length)
        used = _keep(out, (row, own, branch), used, planes, WIDTH, length, ones, limit)
    return used


@compiled
def by_polynomials(
    vectors: Vectors,
    which: Index,
    polynomials: Complex,
    factors: Complex,
    exponential: bool,
    limit: float,
) -> _Mapped:
    """factor·O, or factor·exp(O) by its series, for normally ordered polynomials O of a and a†."""
    levels = (vectors.lengths.max() + 5 * WIDTH) & -WIDTH
    out = _empty(vectors, vectors.lengths.sum() + 5 * WIDTH * np.count_nonzero(vectors.lengths))
    tables, planes = _bands(polynomials, levels), np.zeros((6, levels + 2 * WIDTH))
    ones = np.ones(levels, np.complex128)
    used = _each_by_polynomials(
        out, vectors, which, factors, tables, planes, ones, exponential, limit
    )
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled_without_arrays
def _each_by_diagonals(
    out: _Mapped,
    vectors: Vectors,
    which: Index,
    factors: Complex,
    table: Complex,
    planes: Real,
    ones: Complex,
    limit: float,
) -> int:
    used = 0
    for row, own, branch in np.ndindex(vectors.starts.shape):
        if vectors.lengths[row, own, branch]:
            vector = vectors.values[_span(vectors, row, own, branch)]
            diagonal = table[which[row, branch]]
            for n in range(len(vector)):
                value = factors[row, branch] * diagonal[n] * vector[n]
                planes[0, n], planes[1, n] = value.real, value.imag
            used = _keep(out, (row, own, branch), used, planes, 0, len(vector), ones, limit)
    return used


@compiled
def by_diagonals(
    vectors: Vectors, which: Index, exponents: Complex, factors: Complex, limit: float
) -> _Mapped:
    """factor·exp(c₁ n + c₂ n(n - 1)), with `exponents` (c₁, c₂) for each entry."""
    levels = max(1, vectors.lengths.max())
    table = np.ones((len(exponents), levels), dtype=np.complex128)
    for entry in range(len(exponents)):
        ratio, growth = cmath.exp(exponents[entry, 0]), cmath.exp(2 * exponents[entry, 1])
        for n in range(1, levels):
            table[entry, n], ratio = table[entry, n - 1] * ratio, ratio * growth
    out = _empty(vectors, vectors.lengths.sum())
    planes, ones = np.empty((2, levels)), np.ones(levels, np.complex128)
    used = _each_by_diagonals(out, vectors, which, factors, table, planes, ones, limit)
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled_without_arrays
def _fill_displacement(out: Real, size: float, roots: Real, inverse: Real, diagonals: Real) -> None:
    columns, rows = out.shape
    diagonals[0, 0] = math.exp(-(size**2) / 2)
    for k in range(1, rows):
        diagonals[0, k] = diagonals[0, k - 1] * size * inverse[k]
    for n in range(columns):
        now, later, earlier = diagonals[n % 3], diagonals[(n + 1) % 3], diagonals[(n + 2) % 3]
        own, ahead, behind = out[n, n:], inverse[n + 1 :], roots[n:]
        centre, back, scale = 2 * n + 1 - size**2, roots[n], inverse[n + 1]
        for k in range(rows - n):
            step = (centre + roots[k] ** 2) * now[k] - back * behind[k] * earlier[k]
            own[k], later[k] = now[k], step * scale * ahead[k]
        mirrored = out[n:, n]
        for k in range(1, columns - n):
            mirrored[k] = now[k] * (1 - 2 * (k & 1))


@compiled
def _real_displacement(size: float, rows: int, columns: int) -> Real:
    """<m|D(size)|n> with axes (n, m), by Laguerre's recurrence along all the diagonals at once."""
    out, roots = np.empty((columns, rows)), np.sqrt(np.arange(rows + 2.0))
    _fill_displacement(out, size, roots, 1 / np.maximum(roots, 1.0), np.zeros((3, rows)))
    return out


@compiled_inline
def _real_product(planes: Real, matrix: Real, vector: Complex, length: int, enough: float) -> int:
    """Slab by slab, until the squared norm is `enough`. Gives the number of levels."""
    gap, rows, total = planes.shape[1], matrix.shape[1], 0.0
    for m in range(0, rows, _SLAB):
        # Here a pair of lanes is eight real numbers.
        first = second = third = fourth = zeros(planes)
        for n in range(length):
            low = load(matrix, n * rows + m, WIDTH)
            high = load(matrix, n * rows + m + 2 * WIDTH, WIDTH)
            value = vector[n]
            first = add_product(first, value.real, low)
            second = add_product(second, value.real, high)
            third = add_product(third, value.imag, low)
            fourth = add_product(fourth, value.imag, high)
        store(planes, m, WIDTH, first)
        store(planes, m + 2 * WIDTH, WIDTH, second)
        store(planes, gap + m, WIDTH, third)
        store(planes, gap + m + 2 * WIDTH, WIDTH, fourth)
        total += _square(planes, 0, m, m + _SLAB)
        if total >= enough:
            return m + _SLAB
    return int(rows)


@compiled
def _powers(first: complex, angle: float, count: int) -> Complex:
    out, turn = np.full(count, first), cmath.rect(1.0, angle)
    for n in range(1, count):
        out[n] = out[n - 1] * turn
    return out


@compiled_without_arrays
def _each_displaced(
    out: _Mapped,
    used: int,
    vectors: Vectors,
    places: Index,
    matrix: Real,
    phases: tuple[Complex, Complex],
    planes: Real,
    turned: Complex,
    limit: float,
) -> tuple[int, int]:
    """Gives how many places were done before the matrix or the room was too small, and the end."""
    for done in range(len(places)):
        row, own, branch = places[done, 0], places[done, 1], places[done, 2]
        vector = vectors.values[_span(vectors, row, own, branch)]
        square = vectors.squares[row, own, branch]
        for n in range(len(vector)):
            turned[n] = phases[0][n] * vector[n]
        visible = limit > _RESOLVED * square
        length = _real_product(
            planes, matrix, turned, len(vector), square - limit / 2 if visible else np.inf
        )
        left = max(0.0, square - _square(planes, 0, 0, length))
        if not visible and left <= _RESOLVED * square:
            left = _square(planes, 0, length - 2, length)
        if left > max(limit, 1e-28 * square) or used + length > len(out[0]):
            return done, used
        used = _keep(out, (row, own, branch), used, planes, 0, length, phases[1], limit)
        out[4][row] += left
    return len(places), used


@compiled
def _places_by_entry(vectors: Vectors, which: Index, entries: int) -> tuple[Index, Index, Index]:
    """The places that hold a vector, where each entry's begin among those, and its most levels."""
    ends, longest = np.zeros(entries + 2, np.int64), np.zeros(entries, np.int64)
    for row, own, branch in np.ndindex(vectors.starts.shape):
        entry, length = which[row, branch], vectors.lengths[row, own, branch]
        ends[entry + 2] += length > 0
        longest[entry] = max(longest[entry], length)
    ends = np.cumsum(ends)
    places = np.empty((ends[-1], 3), np.int64)
    for row, own, branch in np.ndindex(vectors.starts.shape):
        if vectors.lengths[row, own, branch]:
            at = ends[which[row, branch] + 1]
            places[at, 0], places[at, 1], places[at, 2] = row, own, branch
            ends[which[row, branch] + 1] += 1
    return places, ends, longest


@compiled
def by_displacements(vectors: Vectors, which: Index, frames: Complex, limit: float) -> _Mapped:
    """exp(iχ) D(β) exp(-iφ n), for entries (β, φ, χ).

    D(β) is a real matrix between two rotations. It is made higher until it holds every result.
    """
    every, edges, longest = _places_by_entry(vectors, which, len(frames))
    out, used = _empty(vectors, 2 * vectors.lengths.sum() + _SLAB * len(every)), 0
    for entry in range(len(frames)):
        places, columns = every[edges[entry] : edges[entry + 1]], longest[entry]
        size, axis = abs(frames[entry, 0]), cmath.phase(frames[entry, 0])
        for row, own, branch in places[: len(places) * (size > _FARTHEST)]:
            out[4][row] += vectors.squares[row, own, branch]
        rows = int(max(columns, (size + 1.5) * (size + 1.5 + math.sqrt(2 * columns))))
        while len(places) and size <= _FARTHEST:
            rows = (rows + _SLAB) & -_SLAB
            if used + rows * min(len(places), 64) > len(out[0]):
                more = np.empty(used + rows * len(places), np.complex128)
                out = np.concatenate((out[0][:used], more)), out[1], out[2], out[3], out[4]
            before = _powers(1 + 0j, -axis - frames[entry, 1].real, columns)
            phases = before, _powers(cmath.rect(1.0, frames[entry, 2].real), axis, rows)
            matrix, planes = _real_displacement(size, rows, columns), np.empty((2, rows))
            done, used = _each_displaced(
                out, used, vectors, places, matrix, phases, planes, before.copy(), limit
            )
            places, rows = places[done:], rows * 5 // 4
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled
def spin_matrices(qubits: int, matrices: Complex) -> Real:
    """The tensor power of 2×2 matrices with axes (entry, level), as a block for each spin j.

    The result's axes are (entry, element, real or imaginary part, level), with the highest j first.
    """
    count, levels = matrices.shape[:2]
    out = np.zeros((count, (qubits + 1) * (qubits + 2) * (qubits + 3) // 6, 2, levels + WIDTH))
    blocks = np.zeros((2, qubits + 2, qubits + 2), np.complex128)
    roots = np.sqrt(np.arange(qubits + 2.0))
    for entry, n in np.ndindex(count, levels):
        u, end = matrices[entry, n], out.shape[1]
        singlet, blocks[1, 1, 1] = u[0, 0] * u[1, 1] - u[0, 1] * u[1, 0], 1
        for size in range(1, qubits + 2):
            # With a margin of one, each block follows from the last by Clebsch-Gordan coefficients.
            new, old = blocks[size % 2], blocks[1 - size % 2]
            for k, b in np.ndindex(size * (size > 1), size):
                down = (
                    u[0, 0] * roots[size - 1 - b] * old[k + 1, b + 1]
                    + u[0, 1] * roots[b] * old[k + 1, b]
                )
                up = u[1, 0] * roots[size - 1 - b] * old[k, b + 1] + u[1, 1] * roots[b] * old[k, b]
                new[k + 1, b + 1] = (roots[size - 1 - k] * down + roots[k] * up) * (1 / (size - 1))
            if (qubits + 1 - size) % 2 == 0:
                factor, end = 1 + 0j, end - size**2
                for _ in range((qubits + 1 - size) // 2):
                    factor *= singlet
                for k, b in np.ndindex(size, size):
                    value = factor * new[k + 1, b + 1]
                    out[entry, end + k * size + b, 0, n] = value.real
                    out[entry, end + k * size + b, 1, n] = value.imag
    return out


@compiled_without_arrays
def _each_by_spin_matrices(
    out: _Mapped,
    vectors: Vectors,
    which: Index,
    matrices: Real,
    sectors: Index,
    stride: int,
    phases: Complex,
    planes: Real,
    limit: float,
) -> int:
    """`phases` has axes (weight, level). Without room in `out`, it only counts the room needed."""
    rows, inputs, branches = vectors.starts.shape
    gap, used = matrices.shape[3], 0
    for row, own, outer, inner in np.ndindex(
        rows, inputs, branches // stride // len(phases), stride
    ):
        size, length = len(phases) - 2 * int(sectors[row]), 0
        lowest = (outer * len(phases) + sectors[row]) * stride + inner
        for k in range(size):
            length = max(length, vectors.lengths[row, own, lowest + k * stride])
        if not length or not len(out[0]):
            used += size * length
            continue
        for k in range(size):
            vector = vectors.values[_span(vectors, row, own, lowest + k * stride)]
            _split(planes, 2 * k + 2, 0, length + WIDTH, vector, phases[k, 0].conjugate())
        first = matrices.shape[1] * (which[row] + 1) - size * (size + 1) * (size + 2) // 6
        for k in range(size):
            for n in range(0, length, WIDTH):
                total = zeros(planes)
                for b in range(size):
                    factors = load(matrices, 2 * gap * (first + k * size + b) + n, gap)
                    total = add_product(total, factors, load(planes, 2 * gap * (b + 1) + n, gap))
                store(planes, n, gap, total)
            used = _keep(
                out, (row, own, lowest + k * stride), used, planes, 0, length, phases[k], limit
            )
    return used


@compiled
def by_spin_matrices(
    vectors: Vectors,
    which: Index,
    matrices: Real,
    sectors: Index,
    qubits: int,
    stride: int,
    axis: float,
    limit: float,
) -> _Mapped:
    """Those of `spin_matrices` on one group, whose weight moves the branch by `stride`.

    `which` and `sectors` have one value for each row. The matrices' x axis is turned to `axis`.
    """
    planes = np.empty((2 * qubits + 4, matrices.shape[3]))
    phases = np.repeat(_powers(1 + 0j, -axis, qubits + 1), matrices.shape[3]).reshape(
        qubits + 1, -1
    )
    out = _empty(vectors, len(which[:0]))
    for _ in range(2):
        used = _each_by_spin_matrices(
            out, vectors, which, matrices, sectors, stride, phases, planes, limit
        )
        values = out[0][:used] if len(out[0]) else np.empty(used, np.complex128)
        out = values, out[1], out[2], out[3], out[4]
    return out


@compiled_without_arrays
def _add_moments(out: Complex, vectors: Vectors, roots: Real, diagonal: bool) -> None:
    for row, own, branch in np.ndindex(vectors.starts.shape):
        vector = vectors.values[_span(vectors, row, own, branch)]
        for q in range(min(len(vector), len(roots))):
            for p in range(q * diagonal, q + 1):
                left, right, real, imaginary = vector[p:], vector[q:], 0.0, 0.0
                for n in range(len(right)):
                    product, factor = left[n].conjugate() * right[n], roots[p, n] * roots[q, n]
                    real += factor * product.real
                    imaginary += factor * product.imag
                out[row, branch, p, q] += complex(real, imaginary)
                out[row, branch, q, p] += complex(real, -imaginary) * (p < q)


@compiled
def moments(vectors: Vectors, highest: int, diagonal: bool) -> Complex:
    """<a†^p a^q> up to this power, summed over the inputs. Axes: row, branch, p, q."""
    rows, _, branches = vectors.starts.shape
    out = np.zeros((rows, branches, highest + 1, highest + 1), np.complex128)
    roots = np.ones((highest + 1, max(1, vectors.lengths.max())))
    for power, n in np.ndindex(highest, roots.shape[1]):
        roots[power + 1, n] = roots[power, n] * math.sqrt(n + power + 1)
    _add_moments(out, vectors, roots, diagonal)
    return out
