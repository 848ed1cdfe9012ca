"""Samples the jumps of segments in which nothing is rotated: see docs/theory.md."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.fock import coherent_reach
from gpg.engines.kernel.frames import displaced, equal_rows, frames_through
from gpg.engines.kernel.gauss import collocation
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.polynomials import MODE_JUMPS, Kind, mode_rates, polynomials_along
from gpg.engines.kernel.roots import square_roots
from gpg.engines.kernel.sample_errors import READOUT_SPREAD
from gpg.engines.kernel.sampler import Piece, Sampler
from gpg.engines.kernel.sampling import Sources
from gpg.engines.kernel.spin_jumps import Family, SpinJump, families_of
from gpg.engines.kernel.state import ROUNDING, whole_tiles
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.model.branches import Branches, mean_photons
from gpg.model.device import Environment
from gpg.model.segments import Segment
from gpg.model.terms import mode_damping

_MOST_NODES, _MOST_PARTS = 24, 16
# With no more than these, a jump hardly displaces the mode.
_FEW_NODES = 6
# An error below this usually takes one node more.
_FINE = 1e-10
_LARGEST_CHANCE = 0.3
# Among so few branches, looking for those that are alike costs more than it saves.
_FEW_BRANCHES = 12
_Built = TypeVar("_Built")


@lru_cache(maxsize=256)
def equal_parts(segments: tuple[Segment, ...], count: int = 2) -> tuple[tuple[Segment, ...], ...]:
    """Parts of about equal duration. Cached, so that equal parts have one envelope."""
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


class Sampled(NamedTuple):
    """ρ becomes W·T exp(J) ρ, where J has the `operators` at the nodes, and T orders it in time.

    Branches that the mode cannot tell apart are one of the `classes`. W is their `evolution` times
    each branch's `spin_decay`, and the `frames` are those at the end. Each set of operators has
    one of the `families`, in which the mode's own jumps come first and have no spin jumps. The
    matrices are laid out as in `sampling`.
    """

    frames: Complex
    classes: Index
    evolution: Real
    spin_decay: Real
    families: list[Family]
    operators: Real
    roots: Real
    # Of the operators' images, with axes (set, node, set, node), below the diagonal only.
    overlaps: Complex
    # By set and class: the class before the jump, and the chance of it from each level.
    origins: Index
    by_level: Real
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
            key = jumps, bool(piece.segment.displacement)
            worst[key] = max(worst.get(key, 0.0), error * len(errors) / limit)
        for key, excess in worst.items():
            if failed and excess > 1:
                self.nodes[key] = self.nodes.get(key, 1.0) * (1.3 if excess < 30 else 1.7)
            elif excess < 1e-3 and key in self.nodes:
                self.nodes[key] = max(1.0, self.nodes[key] / 1.1)
        return failed


class _JumpSets(NamedTuple):
    """For branches in some classes. `first` has each class's first, and `leaving` each branch's
    total rate of spin jumps."""

    classes: Index
    first: Index
    families: list[Family]
    sources: Sources
    leaving: Real


@lru_cache(maxsize=64)
def _jump_sets(
    jumps: tuple[SpinJump, ...], by_branch: tuple[int, ...], kinds: tuple[Kind, ...], mixed: bool
) -> _JumpSets:
    if (spins := families_of(jumps, by_branch)) is None:
        return _jump_sets(jumps, tuple(range(len(by_branch))), kinds, mixed)
    count = max(by_branch) + 1
    families = [Family((), np.arange(count), np.ones(count))] * len(kinds) + spins
    groups = [0 if mixed and index < len(kinds) else index for index in range(len(families))]
    sources = Sources(
        np.array([*kinds, *[Kind.ONE] * len(spins)], np.int64),
        np.array([family.source for family in families], np.int64).reshape(-1, count),
        np.array([family.rates[family.source] for family in families]).reshape(-1, count),
        np.array([family.jumps[0].gain if family.jumps else 0.0 for family in families]),
        np.array(groups, np.int64),
    )
    first = np.array([by_branch.index(own) for own in range(count)])
    leaving = sum((jump.rates for jump in jumps), np.zeros(len(by_branch)))
    return _JumpSets(np.array(by_branch), first, families, sources, leaving)


class ModeState(Protocol):
    frames: Complex

    def densities(self) -> Complex:
        """With axes (branch, level, level). They only weigh the errors."""


@dataclass(frozen=True)
class Interval:
    """`spread` is as in `within_reach`. It is `mixed` if it is played on a density matrix."""

    segments: tuple[Segment, ...]
    branches: Branches
    environment: Environment
    jumps: tuple[SpinJump, ...]
    spread: float
    resolution: Resolution
    mixed: bool

    @property
    def duration(self) -> float:
        return sum(segment.duration for segment in self.segments)

    def _classes(self, frames: Complex) -> tuple[int, ...]:
        if len(frames) <= _FEW_BRANCHES:
            return tuple(range(len(frames)))
        timed = {segment[3:5]: segment for segment in self.segments if segment.duration}
        rows = [frames.view(float)]
        for segment in timed.values():
            rows += np.broadcast_arrays(*self.branches.frequencies(segment, self.environment))
        key = np.column_stack(rows)
        key = np.round(key / (np.abs(key).max(axis=0) + 1e-300), 13) + 0.0
        return tuple(equal_rows(key)[0].tolist())

    def _pieces(
        self, frames: Complex, first: Index, shares: Real, levels: int, fine: bool
    ) -> tuple[Complex, list[Piece]] | None:
        """The frames at the end too. None if a segment needs too many nodes."""
        pieces, mode, factors = [], mode_rates(self.environment.noise), self.resolution.nodes
        for segment in self.segments:
            if not segment.duration:
                frames = displaced(frames, segment.displacement)
                continue
            frequencies, quartic = self.branches.frequencies(segment, self.environment)
            frequencies, kerr = frequencies[first], (quartic + 0 * frequencies)[first]
            driven, turn = bool(segment.displacement), max(map(abs, segment.chi)) * segment.duration
            radians = (frequencies.max() - frequencies.min()) * segment.duration / 2
            radians += abs(segment.displacement) * turn
            turning = radians
            if self.jumps:
                # A spin's jump turns the mode's state about the origin.
                radius = np.abs(frames[:, 0]).max() + math.sqrt(levels) / 2
                radians += max(0.0, 2 * turn * radius - 2)
            # The jumps are rarer than the unitary is small, and see less of a pulse's shape.
            shape = segment.envelope.radians * driven
            count, more = (
                math.ceil(max(3.1, usual) * factors.get((jumps, driven), 1.0))
                for jumps, usual in (
                    (False, 3 + turning + 0.4 * shape),
                    (True, 2.7 + fine + radians + shape / 10),
                )
            )
            if max(count, more) > _MOST_NODES:
                return None
            photons = mean_photons(frames[:, 0], segment, 0.0)
            rates = mode_damping(self.environment.noise) / 2 + 1j * (frequencies + kerr * photons)
            x = collocation(count, more)[0]
            path = frames_through(frames, segment, rates, kerr / 2 * photons**2, kerr, x)
            frames, path = path[-1], path[:-1]
            polynomials = polynomials_along(path, photons, kerr, mode, shares)
            pieces.append(Piece(segment, (count, more), path, polynomials))
        return frames, pieces

    def _levels_for_jumps(
        self, pieces: list[Piece], sources: Sources, populations: Real, limit: float
    ) -> int:
        """Those which a spin's jump would reach from the frames' centres. It only saves retries."""
        if not self.jumps:
            return 0
        amplitudes, origins = pieces[-1].frames[-1, :, 0], sources.origins[-1]
        chances = populations[origins] * sources.rates[-1] * (origins >= 0) * self.duration / 4
        least = (
            math.sqrt(limit)
            if self.spread < READOUT_SPREAD
            else limit / math.sqrt(chances.sum() + limit)
        )
        photons = np.abs(amplitudes - amplitudes[origins]) ** 2
        return whole_tiles(coherent_reach(photons, np.sqrt(chances), least) + 2)

    def sampled(self, state: ModeState, allowance: float) -> Sampled | None:
        """None if the interval is too long."""
        rates = mode_rates(self.environment.noise)
        kinds = tuple(kind for kind, rate in zip(MODE_JUMPS, rates, strict=True) if rate)
        sets = _jump_sets(self.jumps, self._classes(state.frames), kinds, self.mixed)
        classes, first, families, sources, leaving = sets
        roots, occupations = square_roots(state.densities(), classes, allowance)
        populations = occupations.sum(axis=1)
        norm, old, resolution = float(populations.sum()) + 1e-300, roots.shape[2], self.resolution
        limit = max(allowance / 6, ROUNDING * norm)
        laid_out, levels = None, old + resolution.more_levels * bool(self.duration)
        while laid_out := laid_out or self._pieces(
            state.frames[first], first, populations / norm, levels, limit < _FINE * norm
        ):
            frames, pieces = laid_out
            if any(piece.counts[1] > _FEW_NODES for piece in pieces):
                levels = max(levels, self._levels_for_jumps(pieces, sources, populations, limit))
            accuracy = min(1e-5, max(1e-15, allowance / norm / 60 / (len(pieces) or 1)))
            accuracies = accuracy, min(1e-3, accuracy / resolution.repetition / 2)
            sampler = Sampler(pieces, sources, roots, occupations, levels, accuracies)
            if not sampler.sample():
                return None
            cut, escaping, chance, pairs = sampler.level_errors(self.spread)
            if (repetition := pairs / (chance + 1e-300)) > _LARGEST_CHANCE:
                return None
            rounding = norm * len(pieces) * 2 * (accuracy + accuracies[1] * chance / norm)
            resolution.repetition = max(1e-6, repetition, chance / norm)
            if cut > limit and escaping > (ROUNDING * norm) ** 2:
                levels = whole_tiles(levels + 2 + levels // 6)
                continue
            if rounding > max(limit, 10 * norm * len(pieces) * accuracy):
                continue
            # A density matrix is cut anew after each interval, and a state vector is not.
            resolution.more_levels = self.mixed * max(0, levels - old - WIDTH * (cut < limit / 300))
            missed, ordering = sampler.node_errors()
            again = resolution.refine(False, pieces, sampler.missed, limit / 2)
            if resolution.refine(True, pieces, missed, limit) or again:
                laid_out = None
                continue
            return Sampled(
                frames[classes],
                classes,
                sampler.evolution,
                np.exp(leaving * (-self.duration / 2)),
                families,
                sampler.samples.operators,
                sampler.roots,
                sampler.overlaps,
                sources.origins,
                sampler.samples.chances[0],
                chance,
                repetition,
                ordering * repetition / (chance + 1e-300),
                cut + sum(missed) + sum(sampler.missed) + rounding,
            )
        resolution.nodes.clear()
        return None


def parts(
    stretch: Interval,
    state: ModeState,
    allowance: float,
    build: Callable[[Sampled, float], tuple[_Built, float]],
) -> Iterator[tuple[_Built, float, bool]]:
    """The stretch in parts, each with the allowance left for playing it and whether it is the last.

    `build` makes a part from its samples and an allowance, and gives the error of its jumps' order.
    The caller plays each part on `state` before it takes the next.
    """
    whole, resolution = stretch.duration, stretch.resolution
    count = min(_MOST_PARTS, max(1, math.ceil(whole / resolution.longest - 0.1)))
    waiting = [stretch.segments] if count == 1 else [*equal_parts(stretch.segments, count)[::-1]]
    needed = 1e-3
    while waiting:
        segments = waiting.pop()
        part = stretch if segments is stretch.segments else replace(stretch, segments=segments)
        share, excess = allowance * (part.duration / whole if whole else 1), 4.0
        if (sampled := part.sampled(state, 0.7 * share)) is not None:
            built, ordering = build(sampled, share)
            excess = ordering / max(0.5 * share, ROUNDING)
        if sampled is not None and excess <= 1:
            # The error of order grows with the cube of the time, and its allowance with the time.
            needed += math.sqrt(1.3 * excess)
            yield built, max(share - sampled.error - ordering, 0.3 * share), not waiting
        elif part.duration * MOST_STEPS < whole * 100:
            raise too_many_steps(whole)
        else:
            waiting += equal_parts(
                segments, min(_MOST_PARTS, max(2, round(math.sqrt(1.6 * excess))))
            )[::-1]
    if whole:
        resolution.longest = whole / needed
