"""Many state vectors of spins and mode, in which each branch has only the Fock levels that it needs.

Every map takes a table of operators, and `which` names the entry for each (row, branch). It cuts
each vector's tail where its squared norm falls below the `limit`, and gives what each row lost.
"""

import cmath
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.lanes import WIDTH, add_product, load, store, zeros
from gpg.runtime.jit import compiled, compiled_without_arrays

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
        return _dense(self, self.levels)

    def rows(self, indices: Index) -> "Vectors":
        return Vectors(
            self.values, self.starts[indices], self.lengths[indices], self.squares[indices]
        )

    def gathered(self, sources: Index) -> "Vectors":
        """Each (row, branch) takes the vector of its source branch, or none for -1."""
        places, present = sources[:, None], sources[:, None] >= 0
        starts, lengths, squares = (np.take_along_axis(own, places, 2) for own in self[1:])
        return Vectors(self.values, starts, lengths * present, squares * present)

    def joined(self, other: "Vectors") -> "Vectors":
        moved = other._replace(starts=other.starts + len(self.values))
        return Vectors(*map(np.concatenate, zip(self, moved, strict=True)))


@compiled
def _dense(vectors: Vectors, levels: int) -> Complex:
    out = np.zeros((*vectors.starts.shape, levels), dtype=np.complex128)
    for place in np.ndindex(vectors.starts.shape):
        for n in range(vectors.lengths[place]):
            out[place][n] = vectors.values[vectors.starts[place] + n]
    return out


@compiled
def _empty(like: Vectors, room: int) -> _Mapped:
    shape = like.starts.shape
    starts, lengths = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    return np.empty(room, np.complex128), starts, lengths, np.zeros(shape), np.zeros(shape[0])


@compiled
def _larger(out: _Mapped, used: int, more: int) -> _Mapped:
    values = np.empty(2 * (used + more), np.complex128)
    for place in range(used):
        values[place] = out[0][place]
    return values, out[1], out[2], out[3], out[4]


@compiled_without_arrays
def _keep(out: _Mapped, place: tuple[int, int, int], start: int, length: int, limit: float) -> int:
    """Records the vector that has been written from `start` on, less its tail. Gives its end."""
    values, tail, square = out[0], 0.0, 0.0
    while length:
        last = values[start + length - 1]
        if tail + last.real**2 + last.imag**2 > limit:
            break
        tail, length = tail + last.real**2 + last.imag**2, length - 1
    for n in range(length):
        value = values[np.uint64(start + n)]
        square += value.real**2 + value.imag**2
    out[1][place], out[2][place], out[3][place] = start, length, square
    out[4][place[0]] += tail
    return start + length


@compiled
def _bands(polynomials: Complex, levels: int) -> tuple[Real, Real]:
    """<n|O|n + d> as real and imaginary parts with axes (entry, d, part, n), for d centred on 0.

    Also the largest size of each band up to each level.
    """
    count, size, _ = polynomials.shape
    bands, largest = (
        np.zeros((count, 2 * size - 1, 2, levels)),
        np.zeros((count, 2 * size - 1, levels)),
    )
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
            largest[entry, band, n] = most
    return bands, largest


@compiled_without_arrays
def _next_term(
    planes: Real,
    old: int,
    new: int,
    bands: Real,
    largest: Real,
    entry: int,
    length: int,
    scale: float,
) -> float:
    """Multiplies the term at `old` by the entry and the scale, and adds that to the sum at 0.

    `planes` has rows of real and imaginary parts, with a margin of zeros. Gives the squared norm.
    """
    flat, table, gap, levels = (
        planes.reshape(-1),
        bands.reshape(-1),
        planes.shape[1],
        bands.shape[3],
    )
    count, squares = bands.shape[1], 0.0
    for n in range(0, length, WIDTH):
        total = zeros(flat)
        for band in range(count):
            if largest[entry, band, length - 1]:
                factors = load(table, 2 * levels * (entry * count + band) + n, levels)
                lanes = load(flat, 2 * old * gap + WIDTH + n + band - count // 2, gap)
                total = add_product(total, factors, lanes)
        store(flat, 2 * new * gap + WIDTH + n, gap, add_product(zeros(flat), scale, total))
        store(flat, WIDTH + n, gap, add_product(load(flat, WIDTH + n, gap), scale, total))
    for n in range(WIDTH, WIDTH + length):
        squares += planes[2 * new, n] ** 2 + planes[2 * new + 1, n] ** 2
    return squares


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
    # Each term of a weak O reaches a few levels further. What passes these counts as lost.
    levels = (vectors.lengths.max() + 4 * WIDTH + WIDTH - 1) & -WIDTH
    bands, largest = _bands(polynomials, levels)
    out, used = _empty(vectors, vectors.lengths.sum() + 8 * levels), 0
    planes = np.zeros((6, levels + 2 * WIDTH))
    for place in np.ndindex(vectors.starts.shape):
        start, length, factor = (
            vectors.starts[place],
            vectors.lengths[place],
            factors[place[0], place[2]],
        )
        if not length or factor == 0:
            continue
        entry, reach, size = which[place[0], place[2]], (length + 2 * WIDTH + 2) & -WIDTH, 0.0
        for band in range(bands.shape[1]):
            size += largest[entry, band, reach - 1]
        steps = math.ceil(size + 1e-300) if exponential else 1
        reach = levels if steps > 1 else reach
        for row in range(6):
            for n in range(WIDTH, 2 * WIDTH + reach):
                planes[row, n] = 0
        for n in range(length):
            value = factor * vectors.values[start + n]
            planes[0, WIDTH + n], planes[1, WIDTH + n] = value.real, value.imag
        for _ in range(steps):
            for n in range(WIDTH, WIDTH + reach):
                planes[2, n], planes[3, n] = planes[0, n], planes[1, n]
                planes[0, n], planes[1, n] = planes[0, n] * exponential, planes[1, n] * exponential
            for order in range(1, 30 if exponential else 2):
                old, scale = 2 - order % 2, 1 / order / steps
                square = _next_term(planes, old, 3 - old, bands, largest, entry, reach, scale)
                # A norm's change is a chance of a jump, so the series needs more than the limit.
                if square * (size / steps / (order + 1)) ** 2 < min(limit, _RESOLVED):
                    break
        if used + reach > len(out[0]):
            out = _larger(out, used, reach)
        for n in range(reach):
            out[0][used + n] = complex(planes[0, WIDTH + n], planes[1, WIDTH + n])
        for n in range(reach - 2, reach):
            out[4][place[0]] += planes[0, WIDTH + n] ** 2 + planes[1, WIDTH + n] ** 2
        used = _keep(out, place, used, reach, limit)
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled
def by_diagonals(
    vectors: Vectors, which: Index, exponents: Complex, factors: Complex, limit: float
) -> _Mapped:
    """factor·exp(c₁ n + c₂ n(n - 1)), with `exponents` (c₁, c₂) for each entry."""
    table = np.ones((len(exponents), max(1, vectors.lengths.max())), dtype=np.complex128)
    for entry in range(len(exponents)):
        ratio, growth = cmath.exp(exponents[entry, 0]), cmath.exp(2 * exponents[entry, 1])
        for n in range(1, table.shape[1]):
            table[entry, n], ratio = table[entry, n - 1] * ratio, ratio * growth
    out, used = _empty(vectors, vectors.lengths.sum()), 0
    for place in np.ndindex(vectors.starts.shape):
        start, length = vectors.starts[place], vectors.lengths[place]
        entry, factor = which[place[0], place[2]], factors[place[0], place[2]]
        for n in range(length):
            out[0][used + n] = factor * table[entry, n] * vectors.values[start + n]
        used = _keep(out, place, used, length, limit) if length else used
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled
def _real_displacement(size: float, rows: int, columns: int) -> Real:
    """<m|D(size)|n> with axes (n, m), by Laguerre's recurrence along all the diagonals at once."""
    out, photons = np.empty((columns, rows)), size**2
    roots = np.sqrt(np.arange(2.0 * rows + 2))
    inverse = 1 / np.maximum(roots, 1.0)
    diagonals = np.zeros((3, rows))
    diagonals[0, 0] = math.exp(-photons / 2)
    for k in range(1, rows):
        diagonals[0, k] = diagonals[0, k - 1] * size * inverse[k]
    for n in range(columns):
        now, later, earlier = diagonals[n % 3], diagonals[(n + 1) % 3], diagonals[(n + 2) % 3]
        own, ahead, behind = out[n, n:], inverse[n + 1 :], roots[n:]
        for k in range(rows - n):
            own[k] = now[k]
            step = (2 * n + 1 + k - photons) * now[k] - roots[n] * behind[k] * earlier[k]
            later[k] = step * inverse[n + 1] * ahead[k]
        for k in range(1, columns - n):
            out[n + k, n] = -now[k] if k % 2 else now[k]
    return out


@compiled_without_arrays
def _real_product(planes: Real, matrix: Real, vector: Complex, length: int, enough: float) -> int:
    """Slab by slab, until the squared norm is `enough`. Gives the number of levels."""
    flat, table, rows, total = planes.reshape(-1), matrix.reshape(-1), matrix.shape[1], 0.0
    gap = planes.shape[1]
    for m in range(0, rows, _SLAB):
        # Here a pair of lanes is eight real numbers.
        first = second = third = fourth = zeros(flat)
        for n in range(length):
            low, high = (
                load(table, n * rows + m, WIDTH),
                load(table, n * rows + m + 2 * WIDTH, WIDTH),
            )
            value = vector[np.uint64(n)]
            first, second = (
                add_product(first, value.real, low),
                add_product(second, value.real, high),
            )
            third, fourth = (
                add_product(third, value.imag, low),
                add_product(fourth, value.imag, high),
            )
        store(flat, m, WIDTH, first)
        store(flat, m + 2 * WIDTH, WIDTH, second)
        store(flat, gap + m, WIDTH, third)
        store(flat, gap + m + 2 * WIDTH, WIDTH, fourth)
        for n in range(_SLAB):
            total += flat[np.uint64(m + n)] ** 2 + flat[np.uint64(gap + m + n)] ** 2
        if total >= enough:
            return m + _SLAB
    return rows


@compiled
def _powers(first: complex, angle: float, count: int) -> Complex:
    out, turn = np.full(count, first), cmath.rect(1.0, angle)
    for n in range(1, count):
        out[n] = out[n - 1] * turn
    return out


@compiled
def by_displacements(vectors: Vectors, which: Index, frames: Complex, limit: float) -> _Mapped:
    """exp(iχ) D(β) exp(-iφ n), for entries (β, φ, χ).

    D(β) is a real matrix between two rotations. It is made higher until it holds every result.
    """
    out, used = _empty(vectors, 2 * vectors.lengths.sum()), 0
    order, inputs = np.argsort(which.ravel(), kind="mergesort"), vectors.starts.shape[1]
    longest = np.zeros(len(frames), np.int64)
    for place in np.ndindex(vectors.starts.shape):
        entry = which[place[0], place[2]]
        longest[entry] = max(longest[entry], vectors.lengths[place])
    turned, built = np.empty(max(1, longest.max()), np.complex128), -1
    matrix, planes, before, after = np.empty((0, 0)), np.empty((0, 0)), turned, turned
    for index in range(len(order) * inputs):
        row, branch = divmod(order[index // inputs], which.shape[1])
        place, entry = (row, index % inputs, branch), which[row, branch]
        start, length, square = (
            vectors.starts[place],
            vectors.lengths[place],
            vectors.squares[place],
        )
        shift, columns, rows, left, found = frames[entry, 0], longest[entry], 0, 0.0, 0
        if length and entry != built:
            reach = math.sqrt(columns) + abs(shift)
            rows = int(max(columns, min(reach**2 + 4 * reach, (abs(shift) + 4) ** 2 + 8)))
        if abs(shift) > _FARTHEST:
            out[4][row], length = out[4][row] + square, 0
        while length:
            if rows:
                rows, built, axis = (rows + _SLAB) & -_SLAB, entry, cmath.phase(shift)
                matrix, planes = _real_displacement(abs(shift), rows, columns), np.empty((2, rows))
                before = _powers(1 + 0j, -axis - frames[entry, 1].real, columns)
                after = _powers(cmath.rect(1.0, frames[entry, 2].real), axis, rows)
            for n in range(length):
                turned[n] = before[n] * vectors.values[start + n]
            visible = limit > _RESOLVED * square
            found = _real_product(
                planes, matrix, turned, length, square - limit / 2 if visible else np.inf
            )
            left, edge = square, 0.0
            for n in range(found):
                left -= planes[0, n] ** 2 + planes[1, n] ** 2
            for n in range(found - 2, found):
                edge += planes[0, n] ** 2 + planes[1, n] ** 2
            left = max(left, 0.0) if visible or left > _RESOLVED * square else edge
            if left <= max(limit, 1e-28 * square):
                break
            rows = matrix.shape[1] * 5 // 4
        if found:
            if used + found > len(out[0]):
                out = _larger(out, used, found)
            for n in range(found):
                out[0][used + n] = after[n] * complex(planes[0, n], planes[1, n])
            used = _keep(out, place, used, found, limit)
            out[4][row] += left
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled
def spin_matrices(qubits: int, matrices: Complex) -> Real:
    """The tensor power of 2×2 matrices with axes (entry, level), as a block for each spin j.

    The result's axes are (entry, element, real or imaginary part, level), with the highest j first.
    """
    count, levels = matrices.shape[:2]
    out = np.zeros((count, (qubits + 1) * (qubits + 2) * (qubits + 3) // 6, 2, levels + WIDTH))
    blocks, roots = (
        np.zeros((2, qubits + 2, qubits + 2), np.complex128),
        np.sqrt(np.arange(qubits + 2.0)),
    )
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

    Here `which` and `sectors` have one value for each row. The matrices' x axis is turned to `axis`.
    """
    rows, inputs, branches = vectors.starts.shape
    gap, table = matrices.shape[3], matrices.reshape(-1)
    out, used = _empty(vectors, 2 * vectors.lengths.sum()), 0
    planes = np.empty((qubits + 2, 2, gap))
    flat, phases = planes.reshape(-1), _powers(1 + 0j, axis, qubits + 1)
    for row, own, outer, inner in np.ndindex(
        rows, inputs, branches // stride // (qubits + 1), stride
    ):
        sector, length = sectors[row], 0
        size, lowest = qubits + 1 - 2 * sector, (outer * (qubits + 1) + sector) * stride + inner
        for k in range(size):
            length = max(length, vectors.lengths[row, own, lowest + k * stride])
        if not length:
            continue
        if used + size * length > len(out[0]):
            out = _larger(out, used, size * length)
        for k in range(size):
            place = row, own, lowest + k * stride
            start, filled = vectors.starts[place], vectors.lengths[place]
            for n in range(filled):
                value = phases[k] * vectors.values[start + n]
                planes[k + 1, 0, n], planes[k + 1, 1, n] = value.real, value.imag
            for n in range(filled, length + WIDTH):
                planes[k + 1, 0, n] = planes[k + 1, 1, n] = 0
        first = matrices.shape[1] * (which[row] + 1) - size * (size + 1) * (size + 2) // 6
        for k in range(size):
            for n in range(0, length, WIDTH):
                total = zeros(flat)
                for b in range(size):
                    factors = load(table, 2 * gap * (first + k * size + b) + n, gap)
                    total = add_product(total, factors, load(flat, 2 * gap * (b + 1) + n, gap))
                store(flat, n, gap, total)
            for n in range(length):
                out[0][used + n] = phases[k].conjugate() * complex(planes[0, 0, n], planes[0, 1, n])
            used = _keep(out, (row, own, lowest + k * stride), used, length, limit)
    return out[0][:used], out[1], out[2], out[3], out[4]


@compiled
def moments(vectors: Vectors, highest: int, diagonal: bool) -> Complex:
    """<a†^p a^q> up to this power, summed over the inputs. Axes: row, branch, p, q."""
    rows, _, branches = vectors.starts.shape
    out = np.zeros((rows, branches, highest + 1, highest + 1), np.complex128)
    roots = np.ones((highest + 1, max(1, vectors.lengths.max())))
    for power, n in np.ndindex(highest, roots.shape[1]):
        roots[power + 1, n] = roots[power, n] * math.sqrt(n + power + 1)
    for place in np.ndindex(vectors.starts.shape):
        start, length = vectors.starts[place], vectors.lengths[place]
        for q in range(min(length, highest + 1)):
            for p in range(q * diagonal, q + 1):
                total = 0j
                for n in range(length - q):
                    product = (
                        vectors.values[start + n + p].conjugate() * vectors.values[start + n + q]
                    )
                    total += product * (roots[p, n] * roots[q, n])
                out[place[0], place[2], p, q] += total
                out[place[0], place[2], q, p] += total.conjugate() * (p < q)
    return out
