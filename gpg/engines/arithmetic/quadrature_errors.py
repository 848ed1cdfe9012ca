"""Estimates of what an interval's quadrature leaves out, weighed by square roots of the state."""

import math

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.cutoffs import cut_errors
from gpg.engines.arithmetic.lanes import WIDTH
from gpg.engines.arithmetic.tiles import (
    add_matrix_product,
    add_squares,
    clear,
    place_of,
    write_multiple,
)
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
    for cls in range(count):
        for step in range(levels):
            pivot, root = 0, roots[cls, step]
            for n in range(levels):
                pivot = n if rest[cls, n, n].real > rest[cls, pivot, pivot].real else pivot
            if rest[cls, pivot, pivot].real <= faint:
                break
            rank, scale = max(rank, step + 1), 1 / math.sqrt(rest[cls, pivot, pivot].real)
            for n in range(levels):
                root[n] = rest[cls, n, pivot] * scale
                # Earlier truncations may have left the density not quite positive.
                square, room = root[n].real ** 2 + root[n].imag ** 2, max(0.0, rest[cls, n, n].real)
                if square > room:
                    root[n] *= math.sqrt(room / square)
            for m in range(levels):
                for n in range(levels):
                    rest[cls, m, n] -= root[m] * root[n].conjugate()
    return roots[:, :rank], occupations


@compiled
def laid_out_roots(roots: Complex, occupations: Real, levels: int) -> tuple[Real, Real]:
    """Pads the roots and the occupations to so many levels, and lays the roots out in tiles."""
    count, rank, old = roots.shape
    flat, longer = (
        np.zeros((count, 2 * levels * ((rank + WIDTH - 1) & -WIDTH))),
        np.zeros((count, levels)),
    )
    for cls in range(count):
        for n in range(old):
            longer[cls, n] = occupations[cls, n]
            for row in range(rank):
                place = 2 * levels * row + place_of(n)
                flat[cls, place], flat[cls, place + WIDTH] = (
                    roots[cls, row, n].real,
                    roots[cls, row, n].imag,
                )
    return flat, longer


@compiled
def _edge_error(populations: Real, edge: Real, spread: float) -> tuple[float, float]:
    """Extrapolates the population past the last level. Returns its error and that population."""
    beyond = edge[-1] + edge[-2] * min(1.0, edge[-2] / (max(edge[-4], edge[-3]) + 1e-300))
    extended = populations.copy()
    extended[-1] = beyond
    return cut_errors(extended, spread)[-2], beyond


@compiled
def level_errors(
    evolution: Real, roots: Real, occupations: Real, chances: Real, origins: Index, spread: float
) -> tuple[float, float, float, float]:
    """The cutoff's error, the population that escapes, and the chances of one jump and of two.

    `chances` are those of `quadrature.NodeOperators`.
    """
    count, levels = occupations.shape
    row, size = 2 * levels, roots.shape[1]
    moved, present, rare = np.zeros(levels), np.zeros(levels), np.zeros(levels)
    off_diagonal, image, once = np.empty(row * levels), np.empty(size), np.zeros((count, levels))
    for cls in range(count):
        write_multiple(off_diagonal, 0, 1 + 0j, evolution[cls], 0, row * levels)
        for n in range(levels):
            off_diagonal[row * n + place_of(n)] = off_diagonal[row * n + place_of(n) + WIDTH] = 0
            present[n] += occupations[cls, n]
            for index in range(len(origins)):
                once[cls, n] += chances[2, index, cls, n]
            rare[n] += once[cls, n]
        clear(image, 0, size)
        add_matrix_product(
            image, 0, row, roots[cls], 0, row, off_diagonal, 0, row, size // row, levels, levels
        )
        for place in range(0, size, row):
            add_squares(moved, image, place)
    lost = chance = pairs = 0.0
    for n in range(levels):
        present[n] += moved[n]
        chance += rare[n]
        for index in range(len(origins)):
            for cls in range(count):
                origin = origins[index, cls]
                if origin >= 0:
                    jumping, leaving = chances[0, index, cls, n], chances[1, index, cls, n]
                    pairs += once[origin, n] * (jumping + leaving)
                    # What leaps clean over the last levels does not show there.
                    leaps = occupations[origin, n] * (leaving > jumping)
                    lost += leaving * (once[origin, n] + leaps)
    error, escaping = _edge_error(present, moved, spread)
    # What has jumped has no coherence with what has not.
    rare_error, rare_escaping = _edge_error(rare, rare, spread)
    return lost + error + rare_error, lost / 100 + escaping + rare_escaping, chance, pairs


@compiled
def node_errors(
    overlaps: Complex, first: int, weights: Real, highest: Real
) -> tuple[float, float, float]:
    """For the nodes of one segment: the quadrature's error, the highest rate of jumps, and the
    error in the order of two jumps if each is played at its node, for a unit rate of the second.

    `highest` gives the highest Legendre coefficient.
    """
    missed = fastest = ordering = 0.0
    for node in range(len(weights)):
        rate = 0.0
        for index in range(len(overlaps)):
            row = overlaps[index, first + node, index, first:]
            set_rate = row[node].real / weights[node]
            rate += set_rate
            for other in range(node + 1):
                factor = highest[node] * highest[other] / math.sqrt(weights[node] * weights[other])
                missed += (2 if other == node else 4) * factor * row[other].real
            if node:
                previous = overlaps[index, first + node - 1, index, first + node - 1].real
                shared = abs(row[node - 1]) ** 2 / (weights[node] * weights[node - 1])
                distance = math.sqrt(
                    max(0.0, (set_rate + previous / weights[node - 1]) ** 2 - 4 * shared)
                )
                ordering += ((weights[node] + weights[node - 1]) / 2) ** 2 * distance / 12
        fastest = max(fastest, rate)
    return abs(missed) * weights.sum(), fastest, ordering
