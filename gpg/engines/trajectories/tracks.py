"""A tree's steps as the part without a jump has laid them out, for the samples to follow."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Index, Real
from gpg.engines.kernel.port.linear import as_instant
from gpg.engines.spins.storage import Storages
from gpg.engines.trajectories.branching import Unravelling
from gpg.engines.trajectories.rotations import Turn
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import Spins
from gpg.engines.trajectories.steps import Interval, Reframing
from gpg.engines.trajectories.stretches import Event
from gpg.model.device import Environment
from gpg.model.program import Labels, Node
from gpg.model.pulses import Count, Delete, Homodyne, Insert
from gpg.model.terms import equation_of

# The exact rows are kept before one of so many steps, and replayed from there when a sample needs
# them. Each replayed step may lose this share of their trace.
_CHECKPOINT_SPACING, _REPLAY_LOSS = 24, 1e-10


class EventStep(NamedTuple):
    """An event, with the centre and the storages that it finds."""

    event: Event
    centre: complex
    storages: Storages

    def applied(self, rows: Rows, unravelling: Unravelling, environment: Environment) -> Rows:
        event, centre, storages = self
        if isinstance(event, Insert | Delete):
            return unravelling.resized(rows, event, storages, equation_of(environment))
        if isinstance(event, Count):
            return unravelling.counted(rows, event, storages, environment.noise)
        window = event if isinstance(event, Homodyne) else None
        noise = environment.noise
        if window is not None and window.port:
            window, noise = as_instant(window, equation_of(environment))
        return unravelling.closed(rows, window, centre, noise)


@dataclass(eq=False)
class Noisy:
    """A step in which the rows may jump. It has this `index` in its track, and begins at `time`."""

    step: Interval | Turn
    spins: Spins
    track: "Track"
    index: int
    stage: str
    time: float

    @property
    def rows(self) -> Rows:
        """Returns the rows without a jump at the step's start."""
        return self.track.exact_rows(self.index)

    def chances_by_node(self, rows: Index | slice) -> Real:
        """Computes the chance of a jump of these exact rows. Axes: row, node, operator."""
        if isinstance(self.step, Turn):
            return self._of_a_turn[rows]
        return self.step.chances(self.rows[np.arange(len(self.rows))[rows]])

    @cached_property
    def _of_a_turn(self) -> Real:
        """Caches the chances of a turn, which cost a rotation for each node."""
        return self.step.chances(self.rows)

    @cached_property
    def chances(self) -> Real:
        """Computes the chance of a jump in this step. Axes: exact row, operator."""
        return np.asarray(self.chances_by_node(slice(None)).sum(axis=1))

    @cached_property
    def first_shares(self) -> Real:
        """The share of each row's jumps that come first in the step, at an even rate."""
        total = self.chances.sum(axis=1) / (self.rows.norms + 1e-300) + 1e-300
        return np.asarray(-np.expm1(-total) / total)

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        return self.step.without_jumps(rows, limit)


LaidOut: TypeAlias = Noisy | Interval | Turn | Reframing | EventStep


class Ending(NamedTuple):
    """The exact rows at the end of a path, in one frame about the centre."""

    rows: Rows
    storages: Storages
    centre: complex


@dataclass(eq=False)
class Track:
    """The steps from one readout to the next, or to the `end`.

    If the tree has jumps, `sizes` has the octets of the longest exact row before each step.
    """

    labels: Labels
    node: Node
    steps: list[LaidOut] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    children: list["Track"] = field(default_factory=list)
    end: Ending | None = None
    _checkpoints: dict[int, Rows] = field(default_factory=dict)
    _replayed: tuple[int, Rows] | None = None

    def tracks(self) -> Iterator["Track"]:
        yield self
        for child in self.children:
            yield from child.tracks()

    def add(self, step: LaidOut, rows: Rows) -> None:
        """Appends a step, which these exact rows are about to take."""
        index = len(self.steps)
        is_first = not index % _CHECKPOINT_SPACING or isinstance(self.steps[-1], EventStep)
        if is_first and not isinstance(step, EventStep):
            self._checkpoints[index] = rows
        self.steps.append(step)
        self.sizes.append(rows.longest)

    def exact_rows(self, index: int) -> Rows:
        """Replays the exact rows up to this step, which is quickest for ascending indices."""
        start = next(i for i in range(index, -1, -1) if i in self._checkpoints)
        rows = self._checkpoints[start]
        if self._replayed and start < self._replayed[0] <= index:
            start, rows = self._replayed
        for step in self.steps[start:index]:
            assert not isinstance(step, EventStep)
            rows = step.without_jumps(rows, _REPLAY_LOSS * rows.trace / rows.vector_count)
        self._replayed = index, rows
        return rows
