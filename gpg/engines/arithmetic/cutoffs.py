"""Chooses the Fock cutoffs, and estimates their errors: see docs/theory.md.

Cutting off a population p costs up to 2√p through its coherence with the rest. The `spread` is the
largest distance in phase space between two branches at the end, and limits how much of the rest
that coherence can ever meet.
"""

import math

import numpy as np

from gpg.arrays import Index, Real
from gpg.engines.arithmetic.lanes import WIDTH
from gpg.engines.tolerance import Account
from gpg.runtime.jit import compiled

# Every cutoff is a multiple of this.
LEVEL_STEP = WIDTH


def round_up(levels: int) -> int:
    return -(-levels // LEVEL_STEP) * LEVEL_STEP


@compiled
def _population_met(tails: Real, level: int, spread: float) -> float:
    """The population above level - 2·spread·√level, which can meet what is cut off at the level.

    `tails` has the population from each level on.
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
        errors[n] = 2 * math.sqrt(tails[n] * _population_met(tails, n, spread))
    return errors


class Truncation:
    """Chooses each spin state's cutoff, and books the error."""

    def __init__(self, account: Account) -> None:
        self.account, self.spread = account, math.inf
        # The squared coherence of what was cut off with the rest, by the step at which it began.
        self._hidden = np.zeros(1)

    def levels(self, populations: Real, sectors: Index, allowance: float) -> Index:
        """Returns the levels to keep, for `populations` with axes (term, spin state, level)."""
        if (more := populations.shape[2] // WIDTH + 1 - len(self._hidden)) > 0:
            self._hidden = np.append(self._hidden, np.zeros(more))
        levels, error = _fitted_levels(populations, sectors, self.spread, allowance, self._hidden)
        self.account.book(error)
        return levels

    def seen(self, overlaps: Real) -> float:
        """The error of all cutoffs so far, given each level's squared overlap with the rest."""
        first = np.clip(WIDTH * np.arange(len(self._hidden)) - 2, 0, len(overlaps) - WIDTH)
        return 2 * math.sqrt(
            self._hidden @ [overlaps[low : low + 2 * WIDTH].sum() for low in first]
        )


@compiled
def _fitted_levels(
    populations: Real, sectors: Index, spread: float, allowance: float, hidden: Real
) -> tuple[Index, float]:
    """Finds cutoffs whose error fits the allowance, and returns that error too. Terms and
    sectors add as probabilities, and what is cut off within one sector adds as a vector."""
    terms, states, levels = populations.shape
    tiles, count = levels // WIDTH, sectors.max() + 1
    squares, tails = np.zeros((terms, states, tiles + 1)), np.zeros((count, levels + 1))
    reachable = np.empty((count, tiles))
    for term in range(terms):
        tails[:] = 0
        for state in range(states):
            tail = 0.0
            for n in range(levels - 1, -1, -1):
                tail += abs(populations[term, state, n])
                tails[sectors[state], n] += tail
                if n % WIDTH == 0:
                    squares[term, state, n // WIDTH] = tail
        for tile in range(tiles):
            for sector in range(count):
                reachable[sector, tile] = _population_met(tails[sector], WIDTH * tile, spread)
        for state in range(states):
            for tile in range(tiles):
                squares[term, state, tile] *= reachable[sectors[state], tile]
    # One threshold for all, by bisection. The lowest is sure to be within the allowance.
    high = (allowance / 2) ** 2
    low, kept = high / (terms * count) ** 2 / states, np.empty((terms, states), np.int64)
    sums, error = np.empty(count), 0.0
    for attempt in range(7):
        threshold, error = low if attempt == 6 else math.sqrt(low) * math.sqrt(high), 0.0
        for term in range(terms):
            sums[:] = 0
            for state in range(states):
                tile = 0
                while squares[term, state, tile] > threshold:
                    tile += 1
                kept[term, state] = WIDTH * tile
                sums[sectors[state]] += squares[term, state, tile]
            for sector in range(count):
                error += 2 * math.sqrt(sums[sector])
        low, high = (threshold, high) if error <= allowance else (low, threshold)
    for term in range(terms):
        sums[:] = 0
        for state in range(states):
            sums[sectors[state]] += populations[term, state].sum()
        for state in range(states):
            tail = populations[term, state, kept[term, state] :].sum()
            hidden[kept[term, state] // WIDTH] += abs(tail * sums[sectors[state]])
    return kept, error
