"""Expands segments in which nothing is rotated in their jumps: see docs/theory.md."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.cutoffs import LEVEL_STEP, round_up
from gpg.engines.arithmetic.fock import IDENTITY, NO_JUMP, coherent_reach
from gpg.engines.arithmetic.gauss import collocation
from gpg.engines.arithmetic.quadrature import Piece, Quadrature, Sources
from gpg.engines.arithmetic.quadrature_errors import square_roots
from gpg.engines.kernel.frames import FrameMotion, displaced, equal_rows
from gpg.engines.kernel.jumps.spin_jumps import JumpSet, SpinJump, jump_sets
from gpg.engines.kernel.polynomials import mode_operators, polynomials_along
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.tolerance import INTERVAL, ROUNDING
from gpg.model.branches import Branches
from gpg.model.segments import Segment
from gpg.model.terms import Equation, Form

# The overlaps of an interval's operators grow as the square of its segments.
_MOST_SEGMENTS = 32
_MOST_NODES, _MOST_PARTS = 24, 16
# With no more than these, a jump hardly displaces the mode.
_FEW_NODES = 6
# An error below this usually takes one node more.
_FINE = 1e-10
# Past this chance of a further jump, the error estimates, which are of lowest order, fail.
_LARGEST_CHANCE = 0.3
# Among so few branches, looking for those that are alike costs more than it saves.
_FEW_BRANCHES = 12
_Built = TypeVar("_Built")


def allows_few_jumps(equation: Equation) -> bool:
    """Whether every term has a known form, which keeps a branch or flips a single qubit."""
    return Form.OTHER not in equation.forms


@lru_cache(maxsize=256)
def equal_parts(segments: tuple[Segment, ...], count: int = 2) -> tuple[tuple[Segment, ...], ...]:
    """Cuts segments into parts of about equal duration. The cache lets them share envelopes."""
    parts: list[list[Segment]] = [[] for _ in range(count)]
    length, start = sum(segment.duration for segment in segments) / count, 0.0
    for segment in segments:
        span = segment.duration / length
        inner = range(math.floor(start) + 1, math.ceil(start + span))
        shares = [(cut - start) / span for cut in inner]
        # A sliver would cost as many nodes as a whole part.
        edges = [0.0, *(x for x in shares if min(x, 1 - x) * max(1.0, span) > 0.1), 1.0]
        for low, high in pairwise(edges):
            part = segment if len(edges) == 2 else segment.part(low, high)
            parts[min(count - 1, int(start + span * (low + high) / 2))].append(part)
        start += span
    return tuple(tuple(part) for part in parts if part)


class JumpSeries(NamedTuple):
    """ρ becomes W·T exp(J) ρ, where J has the `quadrature`'s operators, and T orders it in time.

    Branches that the mode cannot tell apart are one of the `classes`. W is the quadrature's
    evolution times each branch's `spin_decay`, and the `frames` are those at the end. Among the
    `sets` of operators, the mode's own jumps come first and have no spin jumps.
    """

    frames: Complex
    classes: Index
    spin_decay: Real
    sets: list[JumpSet]
    quadrature: Quadrature
    chance: float
    # The mean number of jumps of a state that has had one.
    repetition: float
    # What playing each jump at its node adds to the error.
    node_ordering: float
    error: float


@dataclass
class Resolution:
    """What an excursion's last intervals needed, with which the next one starts.

    `nodes` has factors on the usual numbers, by whether they are the jumps' and the mode is driven.
    """

    longest: float = math.inf
    repetition: float = 0.005
    more_levels: int = 0
    nodes: dict[tuple[bool, bool], float] = field(default_factory=dict)

    def refine(self, jumps: bool, pieces: list[Piece], errors: list[float], limit: float) -> bool:
        """Whether the errors call for another try, with more nodes."""
        failed = sum(errors) > limit
        worst: dict[tuple[bool, bool], float] = {}
        for piece, error in zip(pieces, errors, strict=True):
            key = jumps, bool(piece.is_driven)
            worst[key] = max(worst.get(key, 0.0), error * len(errors) / limit)
        for key, excess in worst.items():
            if failed and excess > 1:
                self.nodes[key] = self.nodes.get(key, 1.0) * (1.3 if excess < 30 else 1.7)
            elif excess < 1e-3 and key in self.nodes:
                self.nodes[key] = max(1.0, self.nodes[key] / 1.1)
        return failed


class _Classes(NamedTuple):
    """Each branch's class, each class's `first` branch, and each branch's rate of spin jumps."""

    by_branch: Index
    first: Index
    sets: list[JumpSet]
    sources: Sources
    leaving: Real


@lru_cache(maxsize=64)
def _classes(
    jumps: tuple[SpinJump, ...], by_branch: tuple[int, ...], mode_jumps: int, mixed: bool
) -> _Classes:
    if (spins := jump_sets(jumps, by_branch)) is None:
        return _classes(jumps, tuple(range(len(by_branch))), mode_jumps, mixed)
    count = max(by_branch) + 1
    sets = [JumpSet((), np.arange(count), np.ones(count))] * mode_jumps + spins
    groups = [0 if mixed and index < mode_jumps else index for index in range(len(sets))]
    kinds = [*range(NO_JUMP + 1, NO_JUMP + 1 + mode_jumps), *[IDENTITY] * len(spins)]
    sources = Sources(
        np.array(kinds, np.int64),
        np.array([jump_set.source for jump_set in sets], np.int64).reshape(-1, count),
        np.array([jump_set.rates[jump_set.source] for jump_set in sets]).reshape(-1, count),
        np.array([jump_set.jumps[0].gain if jump_set.jumps else 0.0 for jump_set in sets]),
        np.array(groups, np.int64),
    )
    first = np.array([by_branch.index(cls) for cls in range(count)])
    leaving = sum((jump.rates for jump in jumps), np.zeros(len(by_branch)))
    return _Classes(np.array(by_branch), first, sets, sources, leaving)


class ModeState(Protocol):
    frames: Complex

    def densities(self) -> Complex:
        """With axes (branch, level, level). They only weigh the errors."""


class _Trial(NamedTuple):
    """A quadrature with enough levels, its chances of one jump and of another, and its error."""

    quadrature: Quadrature
    chance: float
    repetition: float
    error: float


@dataclass(frozen=True)
class KernelInterval:
    """Segments in which nothing is rotated. It is `mixed` if it is played on a density matrix.

    `signs` multiply each register's Jz, and `spread` is that of `cutoffs`.
    """

    segments: tuple[Segment, ...]
    branches: Branches
    signs: tuple[float, float]
    equation: Equation
    with_spins: bool
    jumps: tuple[SpinJump, ...]
    spread: float
    resolution: Resolution
    mixed: bool

    @property
    def duration(self) -> float:
        return sum(segment.duration for segment in self.segments)

    def _motions(self) -> dict[tuple[float, float], FrameMotion]:
        """Returns the frames' motion for each coupling, without the deferred precession."""
        energies: Real | float = 0.0
        if self.with_spins and Form.SPIN_INTERACTION in self.equation.forms:
            energies = self.branches.interaction(self.equation, self.signs)
        timed = {segment.coupling: segment for segment in self.segments if segment.duration}
        return {
            coupling: FrameMotion.of(self.branches, segment, self.equation, self.signs, energies)
            for coupling, segment in timed.items()
        }

    def _pieces(
        self,
        frames: Complex,
        motions: dict[tuple[float, float], FrameMotion],
        shares: Real,
        levels: int,
        fine: bool,
    ) -> tuple[Complex, list[Piece]] | None:
        """Returns the last frames and the pieces, or None if a segment needs too many nodes."""
        pieces, operators = [], mode_operators(self.equation)
        for segment in self.segments:
            if not segment.duration:
                frames = displaced(frames, segment.displacement)
                continue
            motion = motions[segment.coupling]
            counts = self._node_counts(segment, motion, frames, levels, fine)
            if max(counts) > _MOST_NODES:
                return None
            path, photons = motion.along(frames, segment, collocation(*counts)[0])
            frames, path = path[-1], path[:-1]
            polynomials = polynomials_along(path, photons, motion.kerr, operators, shares)
            is_driven = bool(segment.displacement)
            pieces.append(Piece(float(segment.duration), is_driven, counts, path, polynomials))
        return frames, pieces

    def _node_counts(
        self, segment: Segment, motion: FrameMotion, frames: Complex, levels: int, fine: bool
    ) -> tuple[int, int]:
        """Guesses the numbers of nodes for the evolution and for the jumps, before refining."""
        chi, driven = abs(self.equation.device.full_chi), bool(segment.displacement)
        turn = chi * max(map(abs, segment.coupling)) * segment.duration
        turning = float(motion.frequencies.max() - motion.frequencies.min()) * segment.duration / 2
        turning = radians = turning + abs(segment.displacement) * turn
        if self.jumps:
            # A spin's jump turns the mode's state about the origin.
            radius = np.abs(frames[:, 0]).max() + math.sqrt(levels) / 2
            radians += max(0.0, 2 * turn * radius - 2)
        # The jumps are rarer than the unitary is small, and see less of a pulse's shape.
        shape, factors = segment.envelope.radians * driven, self.resolution.nodes
        evolution, jumps = 3 + turning + 0.4 * shape, 2.7 + fine + radians + shape / 10
        return (
            math.ceil(max(3.1, evolution) * factors.get((False, driven), 1.0)),
            math.ceil(max(3.1, jumps) * factors.get((True, driven), 1.0)),
        )

    def _levels_for_jumps(
        self, pieces: list[Piece], sources: Sources, populations: Real, limit: float
    ) -> int:
        """Guesses the Fock levels that a spin's jump reaches, which only saves retries."""
        if not self.jumps or all(piece.counts[1] <= _FEW_NODES for piece in pieces):
            return 0
        amplitudes, origins = pieces[-1].frames[-1, :, 0], sources.origins[-1]
        chances = populations[origins] * sources.rates[-1] * (origins >= 0) * self.duration / 4
        near = self.spread < 1
        least = math.sqrt(limit) if near else limit / math.sqrt(chances.sum() + limit)
        photons = np.abs(amplitudes - amplitudes[origins]) ** 2
        return round_up(coherent_reach(photons, np.sqrt(chances), least) + 2)

    def _with_enough_levels(
        self,
        pieces: list[Piece],
        sources: Sources,
        state: tuple[Complex, Real],
        levels: int,
        allowance: float,
    ) -> _Trial | None:
        """Raises the cutoff until it suffices. None if the interval is too long."""
        (roots, occupations), resolution = state, self.resolution
        norm, count = float(occupations.sum()) + 1e-300, len(pieces) or 1
        limit = max(INTERVAL.cutoff * allowance, ROUNDING * norm)
        levels = max(
            levels, self._levels_for_jumps(pieces, sources, occupations.sum(axis=1), limit)
        )
        # Each piece's W is off by twice this, and its W⁻¹ by as much again times the jumps' chance.
        accuracy = min(1e-5, max(1e-15, INTERVAL.series * allowance / norm / 4 / count))
        while True:
            accuracies = accuracy, min(1e-3, accuracy / resolution.repetition / 2)
            quadrature = Quadrature(pieces, sources, roots, occupations, levels, accuracies)
            if not quadrature.evaluate():
                return None
            cut, escaping, chance, pairs = quadrature.level_errors(self.spread)
            if (repetition := pairs / (chance + 1e-300)) > _LARGEST_CHANCE:
                return None
            series = 2 * len(pieces) * (accuracy * norm + accuracies[1] * chance)
            resolution.repetition = max(1e-6, repetition, chance / norm)
            if cut > limit and escaping > (ROUNDING * norm) ** 2:
                levels = round_up(levels + 2 + levels // 6)
            elif series <= max(INTERVAL.series * allowance, 4 * norm * count * accuracy):
                break
        # A density matrix is cut anew after each interval, and a state vector is not.
        more = levels - roots.shape[2] - LEVEL_STEP * (cut < limit / 300)
        resolution.more_levels = self.mixed * max(0, more)
        return _Trial(quadrature, chance, repetition, cut + series)

    def jump_series(self, state: ModeState, allowance: float) -> JumpSeries | None:
        """Adds nodes until they suffice. None if the interval is too long."""
        motions, resolution = self._motions(), self.resolution
        alike = _alike_branches(state.frames, motions.values())
        classes = _classes(self.jumps, alike, mode_operators(self.equation).jumps, self.mixed)
        if len(first := classes.first) < len(alike):
            motions = {key: motion.of_branches(first) for key, motion in motions.items()}
        roots, occupations = square_roots(state.densities(), classes.by_branch, allowance)
        norm = float((populations := occupations.sum(axis=1)).sum()) + 1e-300
        levels = roots.shape[2] + resolution.more_levels * bool(motions)
        limits = [
            max(share * allowance, ROUNDING * norm)
            for share in (INTERVAL.evolution_nodes, INTERVAL.jump_nodes)
        ]
        start, shares, fine = state.frames[first], populations / norm, limits[1] < _FINE * norm
        while laid_out := self._pieces(start, motions, shares, levels, fine):
            frames, pieces = laid_out
            weights = roots, occupations
            trial = self._with_enough_levels(pieces, classes.sources, weights, levels, allowance)
            if trial is None:
                return None
            quadrature, chance, repetition, error = trial
            (missed, ordering), levels = quadrature.node_errors(), quadrature.levels
            again = resolution.refine(False, pieces, quadrature.missed, limits[0])
            if not resolution.refine(True, pieces, missed, limits[1]) and not again:
                return JumpSeries(
                    frames[classes.by_branch],
                    classes.by_branch,
                    np.exp(classes.leaving * (-self.duration / 2)),
                    classes.sets,
                    quadrature,
                    chance,
                    repetition,
                    ordering * repetition / (chance + 1e-300),
                    error + sum(missed) + sum(quadrature.missed),
                )
        resolution.nodes.clear()
        return None


def _alike_branches(frames: Complex, motions: Iterable[FrameMotion]) -> tuple[int, ...]:
    """Each branch's class among those with the same frame and the same motion."""
    if len(frames) <= _FEW_BRANCHES:
        return tuple(range(len(frames)))
    key = np.column_stack([frames.view(float), *(row for motion in motions for row in motion[:3])])
    key = np.round(key / (np.abs(key).max(axis=0) + 1e-300), 13) + 0.0
    return tuple(equal_rows(key)[0].tolist())


def parts(
    interval: KernelInterval,
    state: ModeState,
    allowance: float,
    build: Callable[[JumpSeries, float], tuple[_Built, float]],
) -> Iterator[tuple[_Built, float, bool]]:
    """The interval in parts, each with the allowance left for playing it and whether it is last.

    `build` makes a part from its series and an allowance, and gives the error of its jumps' order.
    The caller plays each part on `state` before it takes the next.
    """
    whole, resolution = interval.duration, interval.resolution
    waiting: list[tuple[Segment, ...]] = []
    for first in range(0, len(interval.segments) or 1, _MOST_SEGMENTS):
        segments = interval.segments[first : first + _MOST_SEGMENTS]
        time = sum(segment.duration for segment in segments)
        count = min(_MOST_PARTS, math.ceil(time / resolution.longest - 0.1))
        waiting += equal_parts(segments, count) if count > 1 else [segments]
    shortest, needed, waiting = 100 * whole / len(waiting) / MOST_STEPS, 1e-3, waiting[::-1]
    while waiting:
        segments = waiting.pop()
        part = interval if segments is interval.segments else replace(interval, segments=segments)
        share, excess = allowance * (part.duration / whole if whole else 1), 4.0
        if (series := part.jump_series(state, share)) is not None:
            built, ordering = build(series, share)
            excess = ordering / max(INTERVAL.ordering * share, ROUNDING)
        # The error of order grows with the cube of the time, and its allowance with the time. The
        # factors on the excess are margins, so that few parts fail.
        if series is not None and excess <= 1:
            needed += math.sqrt(1.3 * excess)
            unspent = (1 - INTERVAL.components * part.mixed) * share - series.error - ordering
            yield built, max(unspent, INTERVAL.playing * share, ROUNDING), not waiting
        elif part.duration < shortest:
            raise too_many_steps(whole)
        else:
            count = min(_MOST_PARTS, max(2, round(math.sqrt(1.6 * excess))))
            waiting += equal_parts(segments, count)[::-1]
    if whole:
        resolution.longest = whole / needed
