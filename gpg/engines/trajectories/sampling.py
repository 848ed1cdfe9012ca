"""Samples the trajectories that have at least one jump.

The first jump is stratified over the chances that the exact rows give: by term, register and
sector, and then by time. Each later one is drawn from the trajectory's own state.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from operator import add
from typing import NamedTuple

import numpy as np

from gpg.arrays import Index, Real
from gpg.engines.trajectories.branching import Unravelling
from gpg.engines.trajectories.exact import ExactPass
from gpg.engines.trajectories.rows import MOST_OCTETS, Rows
from gpg.engines.trajectories.tracks import EventStep, LaidOut, Noisy, Track
from gpg.model.device import Environment
from gpg.progress import advance

# A norm that falls further than this in one step has been cut off, and has not jumped.
_MOST_EXPOSURE = 20.0
# To find its chances, a rotation copies a row to each of about so many nodes.
_COPIES = 10
# More rows than this leave the processor's cache, and fewer spend their time in Python.
_BATCH = 1000


class FirstJumps(NamedTuple):
    """Where each trajectory first jumps: its step, exact row and operator, and a uniform number
    that picks the node."""

    steps: Index
    rows: Index
    operators: Index
    uniform: Real

    def some(self, indices: Index) -> "FirstJumps":
        steps, rows, operators = self.steps[indices], self.rows[indices], self.operators[indices]
        return FirstJumps(steps, rows, operators, self.uniform[indices])


class Strata:
    """Every way to jump first, in order. `chance` is their sum, and `noisy` has the steps."""

    def __init__(self, passes: list[tuple[float, ExactPass]]) -> None:
        tracks = [(prior, track) for prior, exact in passes for track in exact.root.tracks()]
        steps = [(prior, s) for prior, track in tracks for s in track.steps if isinstance(s, Noisy)]
        self.noisy = [step for _, step in steps]
        self.places = {id(step): place for place, step in enumerate(self.noisy)}
        cells, chances = [np.zeros((6, 0), dtype=np.int64)], [np.zeros(0)]
        for place, (prior, noisy) in enumerate(steps):
            spins, by_cell = noisy.spins, noisy.chances
            row, operator = np.nonzero(by_cell)
            kind = (
                (spins.after - spins.before)[operator],
                spins.register[operator],
                spins.term[operator],
            )
            cells.append(np.array([operator, row, np.full(len(row), place), *kind]))
            chances.append(prior * by_cell[row, operator] * noisy.first_shares[row])
        order = np.lexsort(table := np.concatenate(cells, axis=1))
        self._cells, self._edges = table[2::-1, order], np.cumsum(np.concatenate(chances)[order])
        self.chance = float(self._edges[-1]) if len(self._edges) else 0.0

    def first_jumps(self, positions: Real) -> FirstJumps:
        """Finds the first jumps at these quantiles, from 0 to 1, of the chance of a jump."""
        cells = np.searchsorted(self._edges, positions * self.chance).clip(0, len(self._edges) - 1)
        low = np.append(0.0, self._edges)[cells]
        uniform = (positions * self.chance - low) / (self._edges[cells] - low + 1e-300)
        steps, rows, operators = self._cells[:, cells]
        return FirstJumps(steps, rows, operators, uniform.clip(1e-12, 1 - 1e-12))


def batch_size(track: Track) -> int:
    """How many samples fit in memory on most of the track's steps, and at its start and its end."""
    sizes = track.sizes or [1]
    return min(_BATCH, math.ceil(MOST_OCTETS / max(sizes[0], sizes[-1], np.quantile(sizes, 0.9))))


class Batch:
    """Takes some trajectories through the tree together. `ends` gets their rows at each end."""

    def __init__(
        self,
        strata: Strata,
        first: FirstJumps,
        environment: Environment,
        rng: np.random.Generator,
        limit: float,
    ) -> None:
        self._strata, self._first, self._environment, self._rng = strata, first, environment, rng
        # What a vector of unit norm may lose to each cutoff.
        self._limit = limit
        self.ends: dict[Track, Rows] = {}
        # The time of each trajectory's first jump.
        self.times = np.zeros(len(first.steps))

    def play(self, track: Track, rows: Rows | None = None) -> None:
        """Plays a track and all below it. Steps beside a bright mode take the rows in chunks."""
        owners = np.arange(len(self.times))
        sizes = np.maximum(track.sizes, np.append(track.sizes[1:], 0)) * len(owners) / MOST_OCTETS
        for is_large, run in groupby(range(len(track.steps)), lambda index: sizes[index] > 2):
            indices = list(run)
            steps = [track.steps[index] for index in indices]
            count = min(len(owners), math.ceil(sizes[indices].max())) if is_large else 1
            chunks = (self._chunk(steps, rows, some) for some in np.array_split(owners, count))
            rows = reduce(add, played) if (played := [one for one in chunks if one]) else None
        for child in track.children:
            self.play(child, rows)
        if rows and not track.children:
            self.ends[track] = rows

    def _chunk(self, steps: Sequence[LaidOut], rows: Rows | None, owners: Index) -> Rows | None:
        """Takes the rows of these neighbouring owners through the steps."""
        if rows and len(owners) < len(self.times):
            rows = rows[np.flatnonzero((owners[0] <= rows.owners) & (rows.owners <= owners[-1]))]
        for step in steps:
            if isinstance(step, Noisy):
                rows = self._through(step, rows, owners)
            elif rows and isinstance(step, EventStep):
                rows = step.applied(rows, Unravelling(self._rng), self._environment)
            elif rows and not isinstance(step, EventStep):
                rows = step.without_jumps(rows, self._limit)
            advance(len(owners) / len(self.times))
        return rows

    def _through(self, noisy: Noisy, rows: Rows | None, owners: Index) -> Rows | None:
        """Plays a noisy step on the arriving rows, and on these owners' that first jump in it."""
        positions = np.zeros(len(rows) if rows else 0)
        beginning = owners[self._first.steps[owners] == self._strata.places[id(noisy)]]
        if len(beginning):
            new, later = self._new_rows(noisy, beginning)
            rows, positions = rows + new if rows else new, np.append(positions, later)
        return self._onwards(noisy, rows, positions) if rows else None

    def _onwards(self, noisy: Noisy, rows: Rows, positions: Real) -> Rows:
        """Plays the rows from these positions among the nodes to the step's end, drawing jumps.

        A row jumps with the chance by which its norm falls. If it does not, it keeps its trace.
        """
        after = noisy.step.without_jumps(rows, self._limit)
        exposures = np.log((rows.norms + 1e-300) / (after.norms + 1e-300)).clip(0, _MOST_EXPOSURE)
        waits = self._rng.exponential(size=len(rows))
        after = after.weighted(np.exp(exposures))
        if not len(some := np.flatnonzero(waits < exposures)):
            return after
        rows, each = rows[some], np.arange(len(some))
        chances = _rough_chances(noisy, rows)
        # Of the node at which a row last jumped, only the rest is left.
        left = (np.arange(1, chances.shape[1] + 1) - positions[some, None]).clip(0, 1)
        chances *= left[..., None]
        chances *= (exposures[some] / (chances.sum(axis=(1, 2)) + 1e-300))[:, None, None]
        nodes, within = _located(by_node := chances.sum(axis=2), waits[some])
        drawn = self._rng.random(len(some)) * by_node[each, nodes]
        operators, left = _located(chances[each, nodes], drawn)[0], left[each, nodes]
        rows = rows.weighted(np.exp(waits[some]) * left)
        rows = self._jumped(noisy, rows, nodes, operators, chances[each, nodes, operators])
        alive, later = np.flatnonzero(rows.weights), nodes + 1 - left * (1 - within)
        after = after[np.flatnonzero(waits >= exposures)]
        return after + self._onwards(noisy, rows[alive], later[alive]) if len(alive) else after

    def _new_rows(self, noisy: Noisy, owners: Index) -> tuple[Rows, Real]:
        """The trajectories that begin here, just after their first jump, and when that came."""
        first = self._first
        (distinct, each), operators = (
            np.unique(first.rows[owners], return_inverse=True),
            first.operators[owners],
        )
        rows, norms = noisy.rows[first.rows[owners]], noisy.rows.norms[first.rows[owners]]
        by_node = noisy.chances_by_node(distinct)[each, :, operators] / (norms[:, None] + 1e-300)
        nodes, within = _located(by_node, first.uniform[owners] * by_node.sum(axis=1))
        self.times[owners] = noisy.time + noisy.step.times[nodes]
        shares = noisy.first_shares[first.rows[owners]]
        rows = replace(rows, owners=owners, weights=1 / norms / shares)
        return self._jumped(
            noisy, rows, nodes, operators, by_node[np.arange(len(nodes)), nodes]
        ), nodes + within

    def _jumped(
        self, noisy: Noisy, rows: Rows, nodes: Index, operators: Index, chances: Real
    ) -> Rows:
        """Applies the jumps and normalises, with weights that undo the chances of their drawing."""
        step = noisy.step
        rows = step.jumped(rows.normalised(), nodes, operators, self._limit / 100).normalised()
        true = step.weights[nodes] * step.rates[operators]
        return rows.weighted(np.where(chances > 0, true / np.maximum(chances, 1e-200), 0))


def _rough_chances(noisy: Noisy, rows: Rows) -> Real:
    """Estimates the chances of jumps for the rows at unit norm. Axes: row, node, operator."""
    count = min(len(rows), math.ceil(_COPIES * len(rows) * rows.longest / MOST_OCTETS))
    chunks = np.array_split(np.arange(len(rows)), count)
    chances = np.concatenate([noisy.step.rough_chances(rows[some]) for some in chunks])
    return np.asarray(chances / (rows.norms + 1e-300)[:, None, None])


def _located(chances: Real, values: Real) -> tuple[Index, Real]:
    """In which cell each row's chances add up to its value, and how far through that cell."""
    totals, each = np.cumsum(chances, axis=1), np.arange(len(chances))
    cells = (totals < values[:, None]).sum(axis=1).clip(0, chances.shape[1] - 1)
    beyond = (totals[each, cells] - values) / (chances[each, cells] + 1e-300)
    return cells, (1 - beyond).clip(0, 1 - 1e-9)
