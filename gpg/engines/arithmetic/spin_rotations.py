"""Rotates the qubits of state vectors, by one 2×2 matrix for each photon number.

Such a matrix has the determinant 1, and is stored as its four elements, row by row. It need not be
unitary, since it holds the qubit's decay too.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.octets import (
    WIDTH,
    Octet,
    Octets,
    empty_octets,
    exponential,
    octet,
    reals,
)
from gpg.engines.arithmetic.vectors import Mapped, Vectors, keep, new_vectors, unused, vector_at
from gpg.runtime.jit import compiled, compiled_inline, compiled_without_arrays

_Matrix = tuple[Octet, Octet, Octet, Octet]
_FIRST_LEVELS = np.arange(float(WIDTH))


@compiled_inline
def _by_level(coefficients: Complex, index: int) -> Octet:
    """c₀ + c₁ n + c₂ n (n - 1), for the levels of this octet."""
    n = reals(_FIRST_LEVELS, 0) + index * WIDTH
    return coefficients[0] + n * (coefficients[1] + coefficients[2] * (n - 1))


@compiled_inline
def _times(left: _Matrix, right: _Matrix) -> _Matrix:
    (a, b, c, d), (e, f, g, h) = left, right
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@compiled_inline
def _over_a_slice(early: float, middle: float, late: float, z: Octet, axis: complex) -> _Matrix:
    """Magnus's method of order 6, from the drive's angle at Gauss's three nodes, and the z angle.

    `axis` is exp(i·phase) of the drive.
    """
    slope, curvature = math.sqrt(15) / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
    ax, ay, az = -20 * middle - curvature, slope * z, -20 * z
    bx, by, bz = slope + z * z * (slope / 60), z * (curvature / -30), z * (middle * slope / -60)
    x = middle + curvature / 12 + (ay * bz - az * by) * (1 / 240)
    y, z = (az * bx - ax * bz) * (1 / 240), z + (ax * by - ay * bx) * (1 / 240)
    square, cosine, sinc = (x * x + y * y + z * z) * 0.25, octet(1.0), octet(1.0)
    for order in range(10, 0, -2):
        cosine = 1 - cosine * square * (1 / (order * (order - 1)))
        sinc = 1 - sinc * square * (1 / (order * (order + 1)))
    x, y, z = x * sinc * -0.5j, y * sinc * 0.5, z * sinc * 0.5j
    return cosine + z, (x + y) * axis, (x - y) * axis.conjugate(), cosine - z


@compiled_without_arrays
def follow_qubit(
    matrices: Octets, slices: Real, angle: float, phase: float, splitting: Complex, restart: bool
) -> None:
    """Takes the first of the `matrices` through a pulse, whose axes are (stop, octet, element).

    They get the evolution up to each stop, or since the last one if they `restart`. `slices` has
    axes (stop, slice), and then the envelope's three values times the length, and that length.
    Alone, the `splitting` would give exp(z·(c₀ + c₁ n + c₂ n (n - 1))) over the whole pulse.
    """
    axis = cmath.rect(1.0, phase)
    for index in range(matrices.shape[1]):
        first, z = matrices[0, index], 1j * _by_level(splitting, index)
        matrix = octet(first[0]), octet(first[1]), octet(first[2]), octet(first[3])
        for stop in range(len(slices)):
            for early, middle, late, length in slices[stop]:
                turn = _over_a_slice(angle * early, angle * middle, angle * late, z * length, axis)
                matrix = _times(turn, matrix)
            for k in range(4):
                matrices[stop, index, k] = matrix[k]
            if restart:
                matrix = octet(1.0), octet(0.0), octet(0.0), octet(1.0)


class RotatedGroups(NamedTuple):
    """For each group of qubits that turns: how many they are, by how much their weight moves the
    branch, and the register whose sector is theirs, or -1."""

    qubits: Index
    strides: Index
    registers: Index


class Rotations(NamedTuple):
    """Some maps, each a series of slices, and `which` of them each row takes.

    `matrices` has axes (map, slice, group, octet, element). Before each slice and after the last
    comes one of the `kicks`, whose axes are (row or 1, kick, branch). It may have no rows. The
    `exponents` (c₀, c₁, c₂) of each (map, branch) commute with the rest.
    """

    which: Index
    matrices: Octets
    kicks: Complex
    exponents: Complex


@compiled_inline
def _first_element(size: int) -> int:
    """Returns the index at which the block of this size begins, after all the smaller ones."""
    return (size - 1) * size * (2 * size - 1) // 6


@compiled_inline
def _write_blocks(blocks: Octets, u: Octets, qubits: int, roots: Real) -> None:
    """The matrix of each spin j, which follows from the last by Clebsch-Gordan coefficients."""
    blocks[0] = octet(1.0)
    for size in range(1, qubits + 1):
        old, new = blocks[_first_element(size) :], blocks[_first_element(size + 1) :]
        for element in range((size + 1) ** 2):
            new[element] = octet(0.0)
        for k, b in np.ndindex(size, size):
            at, value = k * (size + 1) + b, old[k * size + b] * (1 / size)
            stays, rises = value * roots[size - k], value * roots[k + 1]
            new[at] += u[0] * stays * roots[size - b]
            new[at + 1] += u[1] * stays * roots[b + 1]
            new[at + size + 1] += u[2] * rises * roots[size - b]
            new[at + size + 2] += u[3] * rises * roots[b + 1]


@compiled_inline
def _turn_group(
    state: Octets,
    lengths: Index,
    blocks: Octets,
    qubits: int,
    stride: int,
    sector: int,
    column: Octets,
) -> None:
    """Rotates one group of a (branch, octet) state in place. `blocks` has axes (octet, element)."""
    size = qubits + 1 - 2 * sector
    for outer in range(sector * stride, len(state), stride * (qubits + 1)):
        for lowest in range(outer, outer + stride):
            length = 0
            for k in range(size):
                length = max(length, lengths[lowest + k * stride])
            for index in range(length):
                for b in range(size):
                    branch = np.uint64(lowest + b * stride)
                    is_held = index < lengths[branch]
                    column[b] = octet(state[branch, index]) if is_held else octet(0.0)
                block = blocks[index, _first_element(size) :]
                for k in range(size):
                    value = octet(0.0)
                    for b in range(size):
                        value += block[np.uint64(k * size + b)] * column[b]
                    state[np.uint64(lowest + k * stride), index] = value
            for k in range(size):
                lengths[lowest + k * stride] = length


class _Scratch(NamedTuple):
    """One map's `blocks` by (slice, group, octet) and its `diagonal` by (branch, octet), with how
    many octets of the latter are `made`. The rest is room for one row's input."""

    blocks: Octets
    diagonal: Octets
    made: Index
    state: Octets
    lengths: Index
    column: Octets
    roots: Real


@compiled_inline
def _kick(state: Octets, lengths: Index, factors: Complex) -> None:
    for branch, length in enumerate(lengths):
        for index in range(length):
            state[branch, index] *= factors[branch]


@compiled_without_arrays
def _each_rotated(
    out: Mapped,
    vectors: Vectors,
    sectors: Index,
    turning: RotatedGroups,
    rotations: Rotations,
    scratch: _Scratch,
    limit: float,
) -> None:
    blocks, diagonal, made, state, lengths, column, roots = scratch
    slices, groups, entry, ready = blocks.shape[0], blocks.shape[1], -1, 0
    for row, which in np.ndindex(vectors.starts.shape[:2]):
        if rotations.which[row] != entry:
            entry, ready, made[:] = int(rotations.which[row]), 0, 0
        longest = 0
        for branch in range(len(state)):
            vector = vector_at(vectors, (row, which, branch))
            lengths[branch], longest = len(vector), max(longest, len(vector))
            for index in range(len(vector)):
                state[branch, index] = vector[index]
        for index in range(ready, longest):
            for step, group in np.ndindex(slices, groups):
                matrix = rotations.matrices[entry, step, group, index]
                _write_blocks(blocks[step, group, index], matrix, int(turning.qubits[group]), roots)
        ready = max(ready, longest)
        for step in range(slices + 1):
            if len(rotations.kicks):
                _kick(state, lengths, rotations.kicks[min(row, len(rotations.kicks) - 1), step])
            for group in range(groups * (step < slices)):
                register = turning.registers[group]
                _turn_group(
                    state, lengths, blocks[step, group], turning.qubits[group],
                    turning.strides[group], sectors[row, register] * (register >= 0), column,
                )  # fmt: skip
        for branch, length in enumerate(lengths):
            for index in range(made[branch], length):
                exponent = _by_level(rotations.exponents[entry, branch], index)
                diagonal[branch, index], made[branch] = exponential(exponent), length
            if length:
                result = unused(out)
                for index in range(length):
                    result[index] = diagonal[branch, index] * state[branch, index]
                keep(out, (row, which, branch), length, limit)


@compiled
def by_rotations(
    vectors: Vectors, sectors: Index, turning: RotatedGroups, rotations: Rotations, limit: float
) -> Mapped:
    """Applies each row's rotation to its vectors. `sectors` has axes (row, register)."""
    branches, longest, room = vectors.starts.shape[2], 1, 0
    for row, which in np.ndindex(vectors.starts.shape[:2]):
        length = vectors.lengths[row, which].max()
        longest, room = max(longest, length), room + length * branches
    (slices, groups), largest = rotations.matrices.shape[1:3], 1
    for qubits in turning.qubits:
        largest = max(largest, qubits + 1)
    shape = slices, groups, longest, _first_element(largest + 1)
    scratch = _Scratch(
        empty_octets(slices * groups * longest * shape[3]).reshape(shape),
        empty_octets(branches * longest).reshape(branches, longest),
        np.zeros(branches, np.int64),
        empty_octets(branches * longest).reshape(branches, longest),
        np.zeros(branches, np.int64),
        empty_octets(largest),
        np.sqrt(np.arange(largest + 1.0)),
    )
    out = new_vectors(vectors.starts.shape, room)
    _each_rotated(out, vectors, sectors, turning, rotations, scratch, limit)
    return out
