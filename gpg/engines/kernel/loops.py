"""The compiled loops over the blocks.

Blocks have axes (block, operator, row, 2·column): each row holds its real parts, then its
imaginary parts. The number of Fock levels F is a multiple of the vector width. Inside, every array
is flat, and a matrix is named by where it starts.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.fock import Operators, operator_matrices
from gpg.engines.kernel.lanes import WIDTH, add_product, element, load, store, zeros
from gpg.engines.kernel.tiles import clear
from gpg.runtime.jit import compiled, compiled_for
from gpg.runtime.threads import in_threads


class Sandwiches(NamedTuple):
    """Block q gains Σ_t L_t (Σ_e c_e block[source_e]) R_t†.

    Block q has the terms from `first_term[q]` up to the next block's first. Each row of `terms`
    is (L, R, first entry), where -1 is the identity, and a last row ends the entries. A negative
    source ~s is the adjoint of block s. `coefficients` has axes (moment, entry).
    """

    first_term: Index
    terms: Index
    sources: Index
    coefficients: Complex


# Each mode operator O, its adjoint, and how far O reaches below and above its diagonal. A plain
# tuple, because numba crashes if Ctrl-C comes while it is building a named one.
_Factors: TypeAlias = tuple[Real, Real, Index, Index]


@compiled
def _factors(matrices: Complex) -> _Factors:
    levels = matrices.shape[1]
    direct = np.zeros(2 * matrices.size)
    adjoint = np.zeros(2 * matrices.size)
    below, above = np.zeros(len(matrices), np.int64), np.zeros(len(matrices), np.int64)
    for index in range(len(matrices)):
        lowest, highest = -levels, -levels
        for m in range(levels):
            for n in range(levels):
                value = matrices[index, m, n]
                if value != 0:
                    lowest, highest = max(lowest, m - n), max(highest, n - m)
                    here = 2 * levels * (index * levels + m) + n
                    mirrored = 2 * levels * (index * levels + n) + m
                    direct[here], direct[here + levels] = value.real, value.imag
                    adjoint[mirrored], adjoint[mirrored + levels] = value.real, -value.imag
        below[index], above[index] = lowest, highest
    return direct, adjoint, below, above


@compiled_for("void(f8[::1], i8, f8[::1], i8, f8[::1], i8, i8, i8, i8, b1)")
def add_matrix_product(
    out: Real,
    out_start: int,
    left: Real,
    left_start: int,
    right: Real,
    right_start: int,
    levels: int,
    below: int,
    above: int,
    banded_left: bool,
) -> None:
    """out += left·right, in tiles of 4×4. The left is a banded O, or else the right is its O†."""
    row = 2 * levels
    for m in range(0, levels, WIDTH):
        for n in range(0, levels, WIDTH):
            centre = m if banded_left else n
            place = out_start + m * row + n
            first, second = load(out, place, levels), load(out, place + row, levels)
            third, fourth = load(out, place + 2 * row, levels), load(out, place + 3 * row, levels)
            for k in range(max(0, centre - below), min(levels, centre + WIDTH + above)):
                lanes, at = load(right, right_start + k * row + n, levels), left_start + m * row + k
                first = add_product(first, element(left, at, levels), lanes)
                second = add_product(second, element(left, at + row, levels), lanes)
                third = add_product(third, element(left, at + 2 * row, levels), lanes)
                fourth = add_product(fourth, element(left, at + 3 * row, levels), lanes)
            store(out, place, levels, first)
            store(out, place + row, levels, second)
            store(out, place + 2 * row, levels, third)
            store(out, place + 3 * row, levels, fourth)


@compiled_for("void(f8[::1], i8, c16, f8[::1], i8, i8)")
def _add_scaled(
    out: Real, out_start: int, factor: complex, values: Real, start: int, levels: int
) -> None:
    for row in range(0, 2 * levels * levels, 2 * levels):
        for place in range(row, row + levels, WIDTH):
            lanes, total = load(values, start + place, levels), load(out, out_start + place, levels)
            store(out, out_start + place, levels, add_product(total, factor, lanes))


@compiled
def _write_adjoint(out: Real, out_start: int, values: Real, start: int, levels: int) -> None:
    for m in range(levels):
        for n in range(levels):
            value = element(values, start + 2 * levels * n + m, levels)
            place = out_start + 2 * levels * m + n
            out[place], out[place + levels] = value.real, -value.imag


@compiled
def _apply(
    out: Real,
    blocks: Real,
    batch: int,
    levels: int,
    factors: _Factors,
    sandwiches: Sandwiches,
    moment: int,
    active: Index,
    start_at: int,
    stride: int,
) -> None:
    """Sets the active blocks of `out` to the sandwiches. Terms with one L share its product."""
    direct, adjoint, below, above = factors
    first_term, terms, sources, by_moment = sandwiches
    coefficients, size = by_moment[min(moment, len(by_moment) - 1)], 2 * levels * levels
    gathered, turned, partial = np.empty(size), np.empty(size), np.empty(size)
    for q in active[start_at::stride]:
        for b in range(batch):
            target = (q * batch + b) * size
            clear(out, target, size)
            for term in range(first_term[q], first_term[q + 1]):
                left, right, first = terms[term, 0], terms[term, 1], terms[term, 2]
                stop = terms[term + 1, 2]
                if left >= 0 and (term == first_term[q] or terms[term - 1, 0] != left):
                    clear(partial, 0, size)
                if stop == first + 1 and sources[first] >= 0 and coefficients[first] == 1:
                    values, start = blocks, (sources[first] * batch + b) * size
                else:
                    values, start = gathered, 0
                    clear(gathered, 0, size)
                    for entry in range(first, stop):
                        source, factor = sources[entry], coefficients[entry]
                        if source >= 0:
                            at = (source * batch + b) * size
                            _add_scaled(gathered, 0, factor, blocks, at, levels)
                        else:
                            _write_adjoint(turned, 0, blocks, (~source * batch + b) * size, levels)
                            _add_scaled(gathered, 0, factor, turned, 0, levels)
                into, at = (partial, 0) if left >= 0 else (out, target)
                if right >= 0:
                    low, high = below[right], above[right]
                    add_matrix_product(
                        into, at, values, start, adjoint, right * size, levels, low, high, False
                    )
                else:
                    _add_scaled(into, at, 1.0 + 0j, values, start, levels)
                if left >= 0 and (term + 1 == first_term[q + 1] or terms[term + 1, 0] != left):
                    low, high = below[left], above[left]
                    add_matrix_product(
                        out, target, direct, left * size, partial, 0, levels, low, high, True
                    )


def sum_of_sandwiches(
    blocks: Real, matrices: Complex, sandwiches: Sandwiches, active: Index
) -> Real:
    """With these mode operators, in the active blocks. The others are 0."""
    _, batch, levels, _ = blocks.shape
    out, factors = np.zeros(blocks.size), _factors(np.ascontiguousarray(matrices))
    work = 4 * len(active) * batch * levels**3
    in_threads(_apply, work, out, blocks.ravel(), batch, levels, factors, sandwiches, 0, active)
    return out.reshape(blocks.shape)


@compiled
def _combine(
    out: Real,
    base: Real,
    slopes: Real,
    weights: Real,
    active: Index,
    size: int,
    start_at: int,
    stride: int,
) -> None:
    """out = base + Σ weight·slope on the active blocks. An empty base is zero."""
    for q in active[start_at::stride]:
        for place in range(q * size, (q + 1) * size, 2 * WIDTH):
            total = load(base, place, WIDTH) if len(base) else zeros(base)
            for stage in range(len(weights)):
                lanes = load(slopes, stage * len(out) + place, WIDTH)
                total = add_product(total, weights[stage], lanes)
            store(out, place, WIDTH, total)


def runge_kutta(
    blocks: Real,
    operators: Operators,
    sandwiches: Sandwiches,
    active: Index,
    tableau: Real,
    moments: Index,
) -> tuple[Real, Real]:
    """One step of d(blocks)/dt = sandwiches: the change, and the estimate of its error.

    `tableau` is already scaled by the step. Its row s + 1 makes stage s + 1 from the slopes up to
    s, and its last two rows make the results. Stage s falls at `moments[s]`.
    """
    count, batch, levels, _ = blocks.shape
    size, flat = blocks.size // count, blocks.ravel()
    work, sums = 2 * len(active) * size * levels, 4 * len(active) * size
    slopes, trial = np.empty((len(moments), blocks.size)), np.zeros(blocks.size)
    for stage, moment in enumerate(moments):
        if stage == 0 or moment != moments[stage - 1]:
            factors = _factors(operator_matrices(operators, moment, levels))
        in_threads(
            _combine, sums, trial, flat, slopes.ravel(), tableau[stage, :stage], active, size
        )
        in_threads(
            _apply, work, slopes[stage], trial, batch, levels, factors, sandwiches, moment, active
        )
    change = np.zeros(blocks.size)
    for result, weights in zip((change, trial), tableau[-2:], strict=True):
        in_threads(_combine, sums, result, flat[:0], slopes.ravel(), weights, active, size)
    return change.reshape(blocks.shape), trial.reshape(blocks.shape)


@compiled
def measure(blocks: Real) -> tuple[Real, Real, Real]:
    """Squared norms and real traces by (block, operator), and squared norms by Fock level.

    A level's norm is that of its row and its column, in all the blocks.
    """
    count, batch, levels = blocks.shape[0], blocks.shape[1], blocks.shape[2]
    norms, traces = np.zeros((count, batch)), np.zeros((count, batch))
    squares = np.zeros(2 * levels * levels)
    for q in range(count):
        for b in range(batch):
            values, total = blocks[q, b].reshape(-1), 0.0
            for i in range(len(values)):
                squares[i] += values[i] * values[i]
                total += values[i] * values[i]
            norms[q, b] = total
            for n in range(levels):
                traces[q, b] += blocks[q, b, n, n]
    by_level = np.zeros(levels)
    for m in range(levels):
        for n in range(levels):
            square = squares[2 * levels * m + n] + squares[2 * levels * m + levels + n]
            by_level[max(m, n)] += square
    return norms, traces, by_level
