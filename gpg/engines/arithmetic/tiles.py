"""Compiled arithmetic on complex arrays that lie flat in tiles.

A tile has four real parts, then their imaginary parts. Sizes and places count floats.
"""

import numpy as np
from numpy.typing import DTypeLike

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.lanes import (
    WIDTH,
    add_product,
    conjugate,
    element,
    lane_sum,
    load,
    store,
    zeros,
)
from gpg.runtime.jit import compiled_for, compiled_for_both

TILE = 2 * WIDTH
_NO_BAND = 1 << 30


def tiled(matrices: Complex, precision: DTypeLike = float) -> Real:
    """Converts complex matrices to a flat real array, with their last axis in tiles."""
    out = np.empty(2 * matrices.size, precision)
    write_tiled(out, 0, np.require(matrices, complex, ["C", "W"]).reshape(-1, WIDTH), 1.0)
    return out


def untiled(values: Real) -> Complex:
    """Converts tiles back to complex numbers, which halves the length of the last axis."""
    by_tile = values.reshape(-1, 2, WIDTH)
    out = np.empty((len(by_tile), WIDTH), dtype=complex)
    out.real, out.imag = by_tile[:, 0], by_tile[:, 1]
    return out.reshape(*values.shape[:-1], values.shape[-1] // 2)


@compiled_for("i8(i8)")
def place_of(column: int) -> int:
    """Returns the offset of a column's real part within a row of tiles."""
    return column + (column & -WIDTH)


@compiled_for_both("void(f8[::1], i8, i8)")
def clear(values: Real, start: int, size: int) -> None:
    for place in range(start, start + size, TILE):
        store(values, place, WIDTH, zeros(values))


@compiled_for_both("void(f8[::1], i8, c16[:, ::1], f8)")
def write_tiled(out: Real, start: int, matrix: Complex, factor: float) -> None:
    for m in range(len(matrix)):
        for n in range(0, matrix.shape[1], WIDTH):
            for lane in range(WIDTH):
                place = np.uint64(start + 2 * (m * matrix.shape[1] + n) + lane)
                value = matrix[m, np.uint64(n + lane)]
                out[place], out[place + np.uint64(WIDTH)] = factor * value.real, factor * value.imag


@compiled_for_both("void(f8[::1], i8, c16[:, ::1])")
def write_tiled_adjoint(out: Real, start: int, matrix: Complex) -> None:
    height, width = matrix.shape
    for n in range(width):
        for m in range(height):
            place, value = start + 2 * n * height + place_of(m), matrix[m, n]
            out[place], out[place + WIDTH] = value.real, -value.imag


@compiled_for("void(f8[::1], i8, c16, f8[::1], i8, i8)")
def add_multiple(
    out: Real, out_start: int, factor: complex, values: Real, start: int, size: int
) -> None:
    for place in range(0, size, TILE):
        total, lanes = load(out, out_start + place, WIDTH), load(values, start + place, WIDTH)
        store(out, out_start + place, WIDTH, add_product(total, factor, lanes))


@compiled_for("void(f8[::1], i8, c16, f8[::1], i8, i8)")
def write_multiple(
    out: Real, out_start: int, factor: complex, values: Real, start: int, size: int
) -> None:
    for place in range(0, size, TILE):
        lanes = add_product(zeros(values), factor, load(values, start + place, WIDTH))
        store(out, out_start + place, WIDTH, lanes)


@compiled_for("c16(f8[::1], i8, f8[::1], i8, i8)")
def inner_product(left: Real, left_start: int, right: Real, right_start: int, size: int) -> complex:
    """Σ conj(left)·right."""
    total = other = zeros(left)
    for place in range(0, size, TILE):
        lanes = conjugate(load(left, left_start + place, WIDTH))
        # Two sums take turns, so that neither waits for its last addition.
        total, other = other, add_product(total, lanes, load(right, right_start + place, WIDTH))
    return complex(lane_sum(total) + lane_sum(other))


@compiled_for("f8(f8[::1], i8, f8[::1], i8)")
def weighted_square(values: Real, start: int, weights: Real, size: int) -> float:
    """Σ weight·|value|², with one weight for each stretch of this size."""
    total = zeros(values)
    for index in range(len(weights)):
        square = zeros(values)
        for place in range(start + index * size, start + (index + 1) * size, TILE):
            lanes = load(values, place, WIDTH)
            square = add_product(square, conjugate(lanes), lanes)
        total = add_product(total, weights[index], square)
    return float(lane_sum(total).real)


@compiled_for("void(f8[::1], f8[::1], i8)")
def add_squares(out: Real, values: Real, start: int) -> None:
    """Adds |value|² of each element of the row at `start` to `out`."""
    for n in range(len(out)):
        value = element(values, start + place_of(n), WIDTH)
        out[n] += value.real**2 + value.imag**2


@compiled_for_both("void(f8[::1], i8, i8, f8[::1], i8, i8, i8, f8[::1], i8, i8, i8, i8, i8, i8)")
def add_banded_product(
    out: Real, out_start: int, out_row: int,
    left: Real, left_start: int, left_row: int, left_band: int,
    right: Real, right_start: int, right_row: int, right_band: int,
    height: int, inner: int, width: int,
) -> None:  # fmt: skip
    """out += left·right, for matrices that matter only within a band about their diagonals.

    Each matrix comes with its start and the floats in one of its rows.
    """
    for m in range(0, height, WIDTH):
        for n in range(0, width, WIDTH):
            place = out_start + m * out_row + 2 * n
            first, second = load(out, place, WIDTH), load(out, place + out_row, WIDTH)
            third = load(out, place + 2 * out_row, WIDTH)
            fourth = load(out, place + 3 * out_row, WIDTH)
            low = max(0, m - left_band, n - right_band)
            for k in range(low, min(inner, m + WIDTH + left_band, n + WIDTH + right_band)):
                lanes = load(right, right_start + k * right_row + 2 * n, WIDTH)
                at = left_start + m * left_row + place_of(k)
                first = add_product(first, element(left, at, WIDTH), lanes)
                second = add_product(second, element(left, at + left_row, WIDTH), lanes)
                third = add_product(third, element(left, at + 2 * left_row, WIDTH), lanes)
                fourth = add_product(fourth, element(left, at + 3 * left_row, WIDTH), lanes)
            store(out, place, WIDTH, first)
            store(out, place + out_row, WIDTH, second)
            store(out, place + 2 * out_row, WIDTH, third)
            store(out, place + 3 * out_row, WIDTH, fourth)


@compiled_for_both("void(f8[::1], i8, i8, f8[::1], i8, i8, f8[::1], i8, i8, i8, i8, i8)")
def add_matrix_product(
    out: Real, out_start: int, out_row: int,
    left: Real, left_start: int, left_row: int,
    right: Real, right_start: int, right_row: int,
    height: int, inner: int, width: int,
) -> None:  # fmt: skip
    """Adds left·right to `out`, as `add_banded_product` does, but for dense matrices."""
    add_banded_product(
        out, out_start, out_row, left, left_start, left_row, _NO_BAND,
        right, right_start, right_row, _NO_BAND, height, inner, width,
    )  # fmt: skip


@compiled_for("void(f8[::1], i8, f8[::1], i8, i8, f8[::1], i8, i8, i8, i8)")
def write_banded_product(
    out: Real, out_start: int, left: Real, left_start: int, left_band: int,
    right: Real, right_start: int, right_band: int, rows: int, levels: int,
) -> None:  # fmt: skip
    """out = left·right, where the right is square."""
    row = 2 * levels
    clear(out, out_start, rows * row)
    add_banded_product(
        out, out_start, row, left, left_start, row, left_band,
        right, right_start, row, right_band, rows, levels, levels,
    )  # fmt: skip
