"""Compiled estimates of what sampling an interval, and cutting off its levels, leaves out."""

import math

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.tiles import (
    add_matrix_product,
    add_squares,
    clear,
    place_of,
    write_multiple,
)
from gpg.runtime.jit import compiled

# The spread before an experiment's readout, as far as its figures can tell: see docs/theory.md.
READOUT_SPREAD = 1.0


@compiled
def within_reach(tails: Real, level: int, spread: float) -> float:
    """The population that can meet what is cut off at a level. `tails` has that from each on.

    The branches will end `spread` apart at most, which moves the level n by 2·spread·√n.
    """
    reach = max(0.0, level - 2 * min(spread, len(tails)) * math.sqrt(level))
    low, high = tails[int(reach)], tails[min(int(reach) + 1, len(tails) - 1)]
    return float(low and low * (high / low) ** (reach % 1))


@compiled
def cut_errors(populations: Real, spread: float) -> Real:
    """The error of keeping 0, 1, ... levels, by the coherence of what is cut off with the rest."""
    tails, errors = np.zeros(len(populations) + 1), np.zeros(len(populations) + 1)
    for n in range(len(populations) - 1, -1, -1):
        tails[n] = tails[n + 1] + max(0.0, populations[n])
    for n in range(len(populations)):
        errors[n] = 2 * math.sqrt(tails[n] * within_reach(tails, n, spread))
    return errors


@compiled
def _edge_error(populations: Real, edge: Real, spread: float) -> tuple[float, float]:
    """The error, and the population past the last level, from what has arrived near it."""
    beyond = edge[-1] + edge[-2] * min(1.0, edge[-2] / (max(edge[-4], edge[-3]) + 1e-300))
    extended = populations.copy()
    extended[-1] = beyond
    return cut_errors(extended, spread)[-2], beyond


@compiled
def level_errors(
    evolution: Real, roots: Real, occupations: Real, chances: Real, origins: Index, spread: float
) -> tuple[float, float, float, float]:
    """The cutoff's error, the population that escapes, and the chances of one jump and of two.

    `chances` are those of `sampling.Samples`.
    """
    count, levels = occupations.shape
    row, size = 2 * levels, roots.shape[1]
    moved, present, rare = np.zeros(levels), np.zeros(levels), np.zeros(levels)
    off_diagonal, image, once = np.empty(row * levels), np.empty(size), np.zeros((count, levels))
    for own in range(count):
        write_multiple(off_diagonal, 0, 1 + 0j, evolution[own], 0, row * levels)
        for n in range(levels):
            off_diagonal[row * n + place_of(n)] = off_diagonal[row * n + place_of(n) + WIDTH] = 0
            present[n] += occupations[own, n]
            for index in range(len(origins)):
                once[own, n] += chances[2, index, own, n]
            rare[n] += once[own, n]
        clear(image, 0, size)
        add_matrix_product(
            image, 0, row, roots[own], 0, row, off_diagonal, 0, row, size // row, levels, levels
        )
        for place in range(0, size, row):
            add_squares(moved, image, place)
    lost = chance = pairs = 0.0
    for n in range(levels):
        present[n] += moved[n]
        chance += rare[n]
        for index in range(len(origins)):
            for own in range(count):
                origin = origins[index, own]
                if origin >= 0:
                    jumping, leaving = chances[0, index, own, n], chances[1, index, own, n]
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
            own = row[node].real / weights[node]
            rate += own
            for other in range(node + 1):
                factor = highest[node] * highest[other] / math.sqrt(weights[node] * weights[other])
                missed += (2 if other == node else 4) * factor * row[other].real
            if node:
                previous = overlaps[index, first + node - 1, index, first + node - 1].real
                shared = abs(row[node - 1]) ** 2 / (weights[node] * weights[node - 1])
                distance = math.sqrt(
                    max(0.0, (own + previous / weights[node - 1]) ** 2 - 4 * shared)
                )
                ordering += ((weights[node] + weights[node - 1]) / 2) ** 2 * distance / 12
        fastest = max(fastest, rate)
    return abs(missed) * weights.sum(), fastest, ordering
