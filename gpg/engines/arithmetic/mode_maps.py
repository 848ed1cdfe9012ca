"""Maps of state vectors that act on each branch's mode: polynomials of a and a†, and displacements.

Their operators come in arrays whose first axes are (row, branch). If all the rows take the same,
the first axis has the length 1.
"""

import cmath
import math

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.octets import (
    WIDTH,
    Octet,
    Octets,
    empty_octets,
    lane,
    largest,
    octet,
    reals,
    set_lane,
    shifted,
    size,
    squared,
    total,
)
from gpg.engines.arithmetic.vectors import (
    POWERS,
    Mapped,
    Vectors,
    element,
    keep,
    new_vectors,
    unused,
    vector_at,
    with_room,
)
from gpg.runtime.jit import compiled, compiled_inline, compiled_without_arrays

_BANDS = 2 * POWERS - 1
# Each term of a series reaches a few levels further. It gets one more octet, or else so many.
_MOST_GROWTH = 4
# The levels of a displaced vector are found so many at a time.
_SLAB = 4 * WIDTH
# Below this share of a vector's squared norm, rounding hides what a map has left out.
_RESOLVED = 1e-12
# Past this distance a displacement's first element underflows, and the vector counts as lost.
_FARTHEST = 37.0
# A displaced Fock state ends within this margin beyond |β| + √n, in the root of the level.
_MARGIN = 3.5
# A displacement's matrix first has at most so many rows, since a bright vector may be dimmed.
_FIRST_ROWS = 9 * _SLAB


@compiled_inline
def _longest(vectors: Vectors, rows: range, branch: int) -> tuple[int, int]:
    """The length of the longest of these rows' vectors on one branch, and how many there are."""
    length = count = 0
    for row in rows:
        for which in range(vectors.lengths.shape[1]):
            length = max(length, vectors.lengths[row, which, branch])
            count += vectors.lengths[row, which, branch] > 0
    return length, count


@compiled_inline
def _at_the_edge(last: Octet) -> float:
    """The population of an octet's two highest levels."""
    return total(squared(shifted(last, 0.0, 6)))


@compiled_inline
def _write_bands(
    bands: Octets, norms: Real, polynomial: Complex, ladder: Real, length: int, constant: complex
) -> None:
    """<n|O|n + d> with axes (octet, d), for d centred on 0, and O's norm up to each octet."""
    for index in range(length):
        for band in range(_BANDS):
            bands[index, band] = octet(0.0)
        for p, q in np.ndindex(polynomial.shape):
            factor = polynomial[p, q] if p or q else constant
            bands[index, POWERS - 1 + q - p] += factor * element(ladder, p, q, index)
        norm = octet(0.0)
        for band in range(_BANDS):
            norm += size(bands[index, band])
        norms[index] = max(largest(norm), norms[index - 1] if index else 0.0)


@compiled_inline
def _add_term(sums: Octets, term: Octets, bands: Octets, length: int, scale: float) -> float:
    """Replaces the term by scale·O·term, and adds that to the sums. Gives its squared norm."""
    below, here, square = octet(0.0), octet(term[0]), octet(0.0)
    for index in range(length):
        above, band = octet(term[index + 1]), bands[index]
        raised = (
            band[0] * shifted(below, here, 5)
            + band[1] * shifted(below, here, 6)
            + band[2] * shifted(below, here, 7)
        )
        lowered = (
            band[4] * shifted(here, above, 1)
            + band[5] * shifted(here, above, 2)
            + band[6] * shifted(here, above, 3)
        )
        term[index] = value = (raised + lowered + band[3] * here) * scale
        sums[index] += value
        below, here, square = here, above, square + squared(value)
    return total(square)


@compiled_inline
def _sum_series(
    sums: Octets, term: Octets, bands: Octets, norm: float, length: int, limit: float
) -> None:
    """Replaces the vector in `sums` by exp(O) on it, in steps whose norms are at most 1."""
    steps = math.ceil(min(norm, 1e6))
    for _ in range(steps):
        for index in range(length):
            term[index] = sums[index]
        before = 0.0
        for order in range(1, 30):
            square = _add_term(sums, term, bands, length, 1 / (order * steps))
            # The next term is smaller by at most O's norm, and about as this one was.
            fall = (norm / (steps * (order + 1))) ** 2
            if square * min(fall, 16 * square / before if before else fall) <= limit:
                break
            before = square


@compiled_without_arrays
def _each_by_polynomial(
    out: Mapped,
    vectors: Vectors,
    polynomials: Complex,
    factors: Complex,
    exponentiate: bool,
    ladder: Real,
    scratch: tuple[Octets, Real, Octets],
    limit: float,
) -> None:
    (bands, norms, term), (count, inputs, branches) = scratch, vectors.starts.shape
    for entry, branch in np.ndindex(len(polynomials), branches):
        rows = range(count) if len(polynomials) == 1 else range(entry, entry + 1)
        longest = _longest(vectors, rows, branch)[0]
        if not longest:
            continue
        polynomial = polynomials[entry, branch]
        # An exponent's constant is taken out, since it may be large.
        constant = 0j if exponentiate else polynomial[0, 0]
        scale = cmath.exp(polynomial[0, 0] - constant)
        _write_bands(bands, norms, polynomial, ladder, longest + _MOST_GROWTH, constant)
        for row in rows:
            factor = scale * factors[min(row, len(factors) - 1), branch]
            for which in range(inputs):
                vector, result = vector_at(vectors, (row, which, branch)), unused(out)
                if not len(vector):
                    continue
                length, edge = len(vector), 0.0
                for length in (len(vector) + 1, len(vector) + _MOST_GROWTH):
                    for index in range(length + 1):
                        value = factor * vector[index] if index < len(vector) else octet(0.0)
                        term[index], result[index] = value, value if exponentiate else octet(0.0)
                    if exponentiate:
                        # A norm's change is the chance of a jump, so it needs more digits.
                        finest = min(limit, _RESOLVED)
                        _sum_series(result, term, bands, norms[length - 1], length, finest)
                    else:
                        _add_term(result, term, bands, length, 1.0)
                    edge = _at_the_edge(result[length - 1])
                    if edge <= limit:
                        break
                out[5][row] += edge
                keep(out, (row, which, branch), length, limit)


@compiled
def by_polynomials(
    vectors: Vectors,
    polynomials: Complex,
    factors: Complex,
    exponentiate: bool,
    ladder: Real,
    limit: float,
) -> Mapped:
    """factor·O or factor·exp(O), for normally ordered O = Σ polynomial[p, q] a†^p a^q."""
    longest, count = vectors.lengths.max() + _MOST_GROWTH, np.count_nonzero(vectors.lengths)
    out = new_vectors(vectors.starts.shape, vectors.lengths.sum() + _MOST_GROWTH * count + 1)
    bands = empty_octets(longest * _BANDS).reshape(longest, _BANDS)
    scratch = bands, np.empty(longest), empty_octets(longest + 1)
    _each_by_polynomial(out, vectors, polynomials, factors, exponentiate, ladder, scratch, limit)
    return out


@compiled_inline
def _extent(distance: float, columns: int) -> tuple[int, int]:
    """Returns the rows that D(distance) needs for so many columns, and its bandwidth."""
    rows = (distance + math.sqrt(columns) + _MARGIN) ** 2
    # Far from the vacuum, the element k places off the diagonal is Bessel's J_k of this argument.
    argument = 2 * distance * math.sqrt(rows)
    bandwidth = int(argument + 8 * argument ** (1 / 3) + 5)
    rows = (min(int(rows), columns + bandwidth) + _SLAB - 1) // _SLAB * _SLAB
    return rows, min(bandwidth, max(rows, columns))


@compiled_without_arrays
def _write_displacement(
    out: Real, distance: float, columns: int, extent: tuple[int, int], tables: Real
) -> None:
    """<m|D(distance)|n> at n·rows + m, by Laguerre's recurrence along all the diagonals at once.

    `tables` has √n and its inverse, and room for three steps of the recurrence.
    """
    (rows, bandwidth), roots, inverse, diagonals = extent, tables[0], tables[1], tables[2:]
    diagonals[0, 0] = math.exp(-(distance**2) / 2)
    for k in range(1, bandwidth):
        diagonals[0, k] = diagonals[0, k - 1] * distance * inverse[k]
    diagonals[2, :bandwidth] = 0
    for n in range(columns):
        reach = bandwidth + _SLAB
        out[n * rows + max(0, n - reach) : n * rows + min(rows, n + reach)] = 0
    for n in range(min(rows, columns)):
        now, later, earlier = diagonals[n % 3], diagonals[(n + 1) % 3], diagonals[(n + 2) % 3]
        column, ahead, behind = out[n * rows + n :], inverse[n + 1 :], roots[n:]
        centre, back, scale = 2 * n + 1 - distance**2, roots[n], inverse[n + 1]
        for k in range(min(bandwidth, max(rows, columns) - n)):
            later[k] = ((centre + k) * now[k] - back * behind[k] * earlier[k]) * scale * ahead[k]
        for k in range(min(bandwidth, rows - n)):
            column[k] = now[k]
        for k in range(1, min(bandwidth, columns - n)):
            column[k * rows] = now[k] * (1 - 2 * (k & 1))


@compiled_inline
def _write_powers(out: Octets, first: complex, angle: float, length: int) -> None:
    """first·exp(i·angle·n) for the levels of so many octets."""
    turn, power = cmath.rect(1.0, angle), 1 + 0j
    for n in range(WIDTH):
        set_lane(out[0], n, first * power)
        power *= turn
    for index in range(1, length):
        out[index] = out[index - 1] * power


@compiled_inline
def _real_product(
    result: Octets,
    matrix: Real,
    extent: tuple[int, int],
    vector: Octets,
    square: float,
    limit: float,
) -> tuple[int, float, bool]:
    """Multiplies the vector by a real matrix, slab by slab, until its squared norm is reached.

    Gives the length, what the result lacks, and whether that is within the limit.
    """
    (rows, bandwidth), lowest, skipped = extent, 0, 0.0
    # A bright vector has next to nothing in its low levels.
    while lowest + _MOST_GROWTH < len(vector):
        lowest_square = total(squared(vector[lowest]))
        if not skipped + lowest_square <= limit / 2:
            break
        lowest, skipped = lowest + 1, skipped + lowest_square
    left = lost = square - skipped
    for m in range(0, rows, _SLAB):
        first = second = third = fourth = octet(0.0)
        stop = min(len(vector) * WIDTH, m + _SLAB + bandwidth)
        for n in range(max(lowest * WIDTH, m - bandwidth), stop):
            value, start = lane(vector[np.uint64(n // WIDTH)], n % WIDTH), n * rows + m
            first += reals(matrix, start) * value
            second += reals(matrix, start + WIDTH) * value
            third += reals(matrix, start + 2 * WIDTH) * value
            fourth += reals(matrix, start + 3 * WIDTH) * value
        slab = result[m // WIDTH :]
        slab[0], slab[1], slab[2], slab[3] = first, second, third, fourth
        left -= total(squared(first) + squared(second) + squared(third) + squared(fourth))
        lost = left if left > _RESOLVED * square else _at_the_edge(fourth)
        if lost <= max(limit - skipped, 1e-28 * square):
            return (m + _SLAB) // WIDTH, lost + skipped, True
    return rows // WIDTH, lost + skipped, False


@compiled_without_arrays
def _each_displaced(
    out: Mapped,
    vectors: Vectors,
    rows: range,
    branch: int,
    matrix: Real,
    extent: tuple[int, int],
    scratch: Octets,
    may_grow: bool,
    limit: float,
) -> bool:
    """Plays the vectors that have no result yet, unless the matrix is too small and `may_grow`.

    `scratch` has the phases before and after the matrix, and room for a vector.
    """
    before, after, turned = scratch[0], scratch[1], scratch[2]
    for row in rows:
        for which in range(vectors.starts.shape[1]):
            place = row, which, branch
            vector, result = vector_at(vectors, place), unused(out)
            if not len(vector) or out[3][place]:
                continue
            for index in range(len(vector)):
                turned[index] = before[index] * vector[index]
            length, lost, fits = _real_product(
                result, matrix, extent, turned[: len(vector)], vectors.squares[place], limit / 2
            )
            if may_grow and not fits:
                return False
            for index in range(length):
                result[index] *= after[index]
            out[5][row] += lost
            keep(out, place, length, limit / 2)
    return True


@compiled
def by_displacements(vectors: Vectors, moves: Complex, limit: float) -> Mapped:
    """exp(iχ) D(β) exp(-iφ n), for moves (β, φ, χ). D(β) is a real matrix between two rotations."""
    count, _, branches = vectors.starts.shape
    out = new_vectors(vectors.starts.shape, 2 * vectors.lengths.sum())
    most = WIDTH * vectors.lengths.max()
    highest = max(most, _extent(min(np.abs(moves[..., 0]).max(), _FARTHEST), most)[0])
    matrix = empty_octets(highest * most // (2 * WIDTH)).view(np.float64)
    scratch, tables = empty_octets(3 * highest // WIDTH).reshape(3, -1), np.empty((5, highest + 1))
    for n in range(highest + 1):
        tables[0, n], tables[1, n] = math.sqrt(n), 1 / math.sqrt(max(n, 1))
    height, written = _FIRST_ROWS, (0.0, 0, 0)
    for entry, branch in np.ndindex(len(moves), branches):
        rows = range(count) if len(moves) == 1 else range(entry, entry + 1)
        longest, present = _longest(vectors, rows, branch)
        distance, axis = cmath.polar(moves[entry, branch, 0])
        if not distance <= _FARTHEST:
            for row in rows:
                out[5][row] += vectors.squares[row, :, branch].sum()
            continue
        columns = max(WIDTH * longest, written[1] * (distance == written[0]))
        while present:
            enough, bandwidth = _extent(distance, columns)
            extent = min(height, enough), min(bandwidth, highest)
            if (distance, columns, extent[0]) != written:
                _write_displacement(matrix, distance, columns, extent, tables)
                written = distance, columns, extent[0]
            room = present * extent[0] // WIDTH
            if len(unused(out)) < room:
                more = with_room(out[0], out[1][0], max(out[1][0], 2 * room))
                out = more, out[1], out[2], out[3], out[4], out[5]
            _write_powers(scratch[0], 1 + 0j, -axis - moves[entry, branch, 1].real, longest)
            phase = cmath.rect(1.0, moves[entry, branch, 2].real)
            _write_powers(scratch[1], phase, axis, extent[0] // WIDTH)
            if _each_displaced(
                out, vectors, rows, branch, matrix, extent, scratch, height < enough, limit
            ):
                break
            height *= 2
    return out
