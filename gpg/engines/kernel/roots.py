"""Square roots of the mode's densities, by which the errors of an interval are weighed."""

import math

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.tiles import place_of
from gpg.runtime.jit import compiled


@compiled
def square_roots(densities: Complex, classes: Index, allowance: float) -> tuple[Complex, Real]:
    """Rows whose outer products add to each class's density, and its diagonal.

    This is Cholesky's method with pivots, and stops where the amplitudes fall below the allowance.
    """
    levels, count, total = densities.shape[1], 0, 1e-300
    for branch in range(len(classes)):
        count = max(count, classes[branch] + 1)
    rest = np.zeros((count, levels, levels), np.complex128)
    roots = np.zeros((count, levels, levels), np.complex128)
    occupations, rank = np.zeros((count, levels)), 1
    for branch in range(len(classes)):
        for m in range(levels):
            occupations[classes[branch], m] += max(0.0, densities[branch, m, m].real)
            total += abs(densities[branch, m, m].real)
            for n in range(levels):
                rest[classes[branch], m, n] += densities[branch, m, n]
    faint = max(1e-16 * total, allowance**2 / total)
    for own in range(count):
        for step in range(levels):
            pivot, root = 0, roots[own, step]
            for n in range(levels):
                pivot = n if rest[own, n, n].real > rest[own, pivot, pivot].real else pivot
            if rest[own, pivot, pivot].real <= faint:
                break
            rank, scale = max(rank, step + 1), 1 / math.sqrt(rest[own, pivot, pivot].real)
            for n in range(levels):
                root[n] = rest[own, n, pivot] * scale
                # Earlier truncations may have left the density not quite positive.
                square, room = root[n].real ** 2 + root[n].imag ** 2, max(0.0, rest[own, n, n].real)
                if square > room:
                    root[n] *= math.sqrt(room / square)
            for m in range(levels):
                for n in range(levels):
                    rest[own, m, n] -= root[m] * root[n].conjugate()
    return roots[:, :rank], occupations


@compiled
def laid_out_roots(roots: Complex, occupations: Real, levels: int) -> tuple[Real, Real]:
    """Both with so many levels, and the roots in whole tiles of rows."""
    count, rank, old = roots.shape
    flat, longer = (
        np.zeros((count, 2 * levels * ((rank + WIDTH - 1) & -WIDTH))),
        np.zeros((count, levels)),
    )
    for own in range(count):
        for n in range(old):
            longer[own, n] = occupations[own, n]
            for row in range(rank):
                place = 2 * levels * row + place_of(n)
                flat[own, place], flat[own, place + WIDTH] = (
                    roots[own, row, n].real,
                    roots[own, row, n].imag,
                )
    return flat, longer
