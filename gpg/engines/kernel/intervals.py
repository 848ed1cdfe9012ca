"""Samples the jumps of segments in which nothing is rotated: see docs/theory.md."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.polynomial import legendre

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.fock import coherent_reach
from gpg.engines.kernel.frames import displaced, equal_rows, frames_through
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.polynomials import MODE_JUMPS, Kind, mode_rates, polynomials_along
from gpg.engines.kernel.sample_errors import level_errors, node_errors
from gpg.engines.kernel.sampling import (
    Propagators,
    Samples,
    Sources,
    add_overlaps,
    identities,
    propagate_classes,
    sample_jumps,
    square_roots,
)
from gpg.engines.kernel.spin_jumps import Family, SpinJump, families_of
from gpg.engines.kernel.state import CUTOFF_DRIVERS, ROUNDING, whole_tiles
from gpg.engines.kernel.tiles import tiled
from gpg.engines.limits import MOST_STEPS, require_memory, too_many_steps
from gpg.engines.threads import in_threads
from gpg.model.branches import Branches, mean_photons
from gpg.model.device import Environment
from gpg.model.segments import Segment

_MOST_NODES, _MOST_PARTS = 24, 16
_LARGEST_CHANCE = 0.3
# Among so few branches, looking for those that are alike costs more than it saves.
_FEW_BRANCHES = 12
_Built = TypeVar("_Built")


@cache
def gauss(count: int) -> tuple[Real, Real, Real]:
    """On [0, 1]: the nodes, their weights, and what gives the highest Legendre coefficient."""
    nodes, weights = legendre.leggauss(count)
    highest = legendre.legfit(nodes, np.eye(count), count - 1)[-1] / math.sqrt(2 * count - 1)
    return (nodes + 1) / 2, weights / 2, highest


@cache
def collocation(count: int, more: int = 0) -> tuple[Real, Real]:
    """The nodes of two of Gauss's rules and then 1, and the integrals up to each of those points
    of the polynomial through the first rule's. A last row gives its highest coefficient."""
    nodes = gauss(count)[0]
    points = np.concatenate([nodes, gauss(more)[0] if more else [], [1.0]])
    coefficients = legendre.legint(
        legendre.legfit(2 * nodes - 1, np.eye(count), count - 1), lbnd=-1
    )
    integrals = legendre.legval(2 * points - 1, coefficients).T / 2
    return points, np.ascontiguousarray(np.vstack([integrals, gauss(count)[2]]))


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
        for low, high in zip(edges, edges[1:], strict=False):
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
    chance: float
    # The mean number of jumps of a state that has had one.
    repetition: float
    # What playing each jump at its node adds to the error.
    node_ordering: float
    error: float


class _Piece(NamedTuple):
    """A timed segment, with the nodes of the collocation and then those of the jumps."""

    segment: Segment
    counts: tuple[int, int]
    frames: Complex
    polynomials: Complex


@dataclass
class Resolution:
    """What an excursion's last intervals needed, with which the next one starts.

    `nodes` has factors on the usual numbers, by whether they are the jumps' and the mode is driven.
    """

    longest: float = math.inf
    repetition: float = 0.005
    more_levels: int = 0
    nodes: dict[tuple[bool, bool], float] = field(default_factory=dict)

    def refine(self, jumps: bool, pieces: list[_Piece], errors: list[float], limit: float) -> bool:
        """Whether the errors call for another try, with more nodes."""
        failed, worst = sum(errors) > limit, {}
        for piece, error in zip(pieces, errors, strict=True):
            key = jumps, bool(piece.segment.displacement)
            worst[key] = max(worst.get(key, 0.0), error * len(errors) / limit)
        for key, excess in worst.items():
            if failed and excess > 1:
                self.nodes[key] = self.nodes.get(key, 1.0) * (1.3 if excess < 30 else 1.7)
            elif excess < 1e-3 and key in self.nodes:
                self.nodes[key] = max(1.0, self.nodes[key] / 1.1)
        return failed


class ModeState(Protocol):
    frames: Complex

    def densities(self) -> Complex:
        """With axes (branch, level, level). They only weigh the errors."""


@dataclass(frozen=True)
class Interval:
    """`spread` is as in `within_reach`. The mode's jumps are `mixed` if their overlaps are needed."""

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

    def _classes(self, frames: Complex) -> tuple[Index, Index, list[Family]]:
        """Each branch's class, each class's first branch, and the families of the spins' jumps."""
        if len(frames) > _FEW_BRANCHES:
            timed = {segment[3:5]: segment for segment in self.segments if segment.duration}
            rows = [frames.view(float)]
            for segment in timed.values():
                rows += np.broadcast_arrays(*self.branches.frequencies(segment, self.environment))
            key = np.column_stack(rows)
            classes, first = equal_rows(
                np.round(key / (np.abs(key).max(axis=0) + 1e-300), 13) + 0.0
            )
            if (families := families_of(self.jumps, tuple(classes.tolist()))) is not None:
                return classes, first, families
        each = np.arange(len(frames))
        return each, each, families_of(self.jumps, tuple(range(len(frames)))) or []

    def _sources(self, families: list[Family], populations: Real) -> Sources:
        kinds = [kind for kind, rate in zip(MODE_JUMPS, self._rates, strict=True) if rate]
        count, spins = len(populations), len(families)
        if kinds:
            families[:0] = [Family((), np.arange(count), np.ones(count))] * len(kinds)
        origins = np.array([family.source for family in families], np.int64).reshape(-1, count)
        rates = np.array([family.rates[family.source] for family in families]).reshape(-1, count)
        leads = ((populations[origins] + 1e-300) * (origins >= 0)).argmax(axis=1).tolist()
        table = list(zip(kinds + [Kind.ONE] * spins, leads, strict=True))
        gains = [family.jumps[0].gain if family.jumps else 0.0 for family in families]
        groups = [0 if self.mixed and index < len(kinds) else index for index in range(len(table))]
        return Sources(
            np.array(table, np.int64).reshape(-1, 2),
            origins,
            rates,
            np.array(gains, float),
            np.array(groups, np.int64),
        )

    @property
    def _rates(self) -> tuple[float, float, float]:
        return mode_rates(self.environment.noise)

    def _pieces(
        self, frames: Complex, first: Index, shares: Real, levels: int
    ) -> tuple[Complex, list[_Piece]] | None:
        """The frames at the end too. None if a segment needs too many nodes."""
        pieces, mode, factors = [], self._rates, self.resolution.nodes
        for segment in self.segments:
            if not segment.duration:
                frames = displaced(frames, segment.displacement)
                continue
            frequencies, quartic = self.branches.frequencies(segment, self.environment)
            frequencies, kerr = frequencies[first], (quartic + 0 * frequencies)[first]
            driven, turn = bool(segment.displacement), max(map(abs, segment.chi)) * segment.duration
            radians = (frequencies.max() - frequencies.min()) * segment.duration / 2
            radians += abs(segment.displacement) * turn
            if self.jumps:
                # A spin's jump turns the mode's state about the origin.
                radius = np.abs(frames[:, 0]).max() + math.sqrt(levels) / 2
                radians += max(0.0, 2 * turn * radius - 2)
            # The jumps are rarer than the unitary is small, and see less of a pulse's shape.
            shape = segment.envelope.radians * driven
            count, more = (
                math.ceil((3 + radians + shape * seen) * factors.get((jumps, driven), 1.0))
                for jumps, seen in ((False, 0.4), (True, 0.05))
            )
            if max(count := max(count, more), more) > _MOST_NODES:
                return None
            photons = mean_photons(frames[:, 0], segment, 0.0)
            rates = (mode[0] - mode[1]) / 2 + 1j * (frequencies + kerr * photons)
            x = collocation(count, more)[0]
            path = frames_through(frames, segment, rates, kerr / 2 * photons**2, kerr, x)
            frames, path = path[-1], path[:-1]
            polynomials = polynomials_along(path, photons, kerr, mode, shares)
            pieces.append(_Piece(segment, (count, more), path, polynomials))
        return frames, pieces

    def _levels_for_jumps(
        self, pieces: list[_Piece], sources: Sources, populations: Real, limit: float
    ) -> int:
        """A guess that errs low: those which a spin's jump would reach from the frames' centres."""
        if not (self.jumps and pieces):
            return 0
        amplitudes, origins = pieces[-1].frames[-1, :, 0], sources.origins[-1]
        chances = populations[origins] * sources.rates[-1] * (origins >= 0) * self.duration / 4
        least = math.sqrt(limit) if self.spread < 1 else limit / math.sqrt(chances.sum() + limit)
        photons = np.abs(amplitudes - amplitudes[origins]) ** 2
        return whole_tiles(coherent_reach(photons, np.sqrt(chances), least))

    def sampled(self, state: ModeState, allowance: float) -> Sampled | None:
        """None if the interval is too long."""
        classes, first, found = self._classes(state.frames)
        roots, occupations = square_roots(state.densities(), classes, allowance)
        populations, families = occupations.sum(axis=1), list(found)
        norm, old, resolution = float(populations.sum()) + 1e-300, roots.shape[2], self.resolution
        sources, limit = self._sources(families, populations), max(allowance / 6, ROUNDING * norm)
        laid_out, levels = None, old + resolution.more_levels * bool(self.duration)
        while laid_out := laid_out or self._pieces(
            state.frames[first], first, populations / norm, levels
        ):
            frames, pieces = laid_out
            levels = max(levels, self._levels_for_jumps(pieces, sources, populations, limit))
            accuracy = min(1e-5, max(1e-15, allowance / norm / 60 / (len(pieces) or 1)))
            accuracies = accuracy, min(1e-3, accuracy / resolution.repetition / 2)
            sampler = _Sampler(pieces, sources, roots, occupations, levels, accuracies)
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
            leaving = sum((jump.rates for jump in self.jumps), np.zeros(len(classes)))
            return Sampled(
                frames[classes],
                classes,
                sampler.evolution,
                np.exp(leaving * (-self.duration / 2)),
                families,
                sampler.samples.operators,
                sampler.roots,
                sampler.overlaps,
                chance,
                repetition,
                ordering * repetition / (chance + 1e-300),
                cut + sum(missed) + sum(sampler.missed) + rounding,
            )
        resolution.nodes.clear()
        return None


class _Sampler:
    """One try at an interval, with given nodes and levels."""

    def __init__(
        self,
        pieces: list[_Piece],
        sources: Sources,
        roots: Complex,
        occupations: Real,
        levels: int,
        accuracies: tuple[float, float],
    ) -> None:
        self._pieces, self._sources, self._levels = pieces, sources, levels
        self._accuracies, self._norm = accuracies, float(occupations.sum())
        count, rank, old = roots.shape
        self._occupations = np.zeros((count, levels))
        filled = np.zeros((count, whole_tiles(rank), levels), dtype=complex)
        self._occupations[:, :old], filled[:, :rank, :old] = occupations, roots
        self.roots = tiled(filled).reshape(count, -1)
        sets, nodes = len(sources.kinds), sum(piece.counts[1] for piece in pieces)
        require_memory(16.0 * nodes * count * (2 * sets + 2) * levels**2, CUTOFF_DRIVERS)
        self.samples = Samples(
            np.empty((sets, nodes, count, 2 * levels**2)),
            np.empty((count, sets, nodes * self.roots.shape[1])),
            np.zeros((3, sets, count, levels)),
        )
        self.overlaps = np.zeros((sets, nodes) * 2, dtype=complex)
        self.missed: list[float] = []

    def sample(self) -> bool:
        """False if a segment is too long."""
        count, levels, sources = len(self.roots), self._levels, self._sources
        before, offset, elapsed = Propagators(*identities(count, levels)), 0, 0.0
        whole = sum(piece.segment.duration for piece in self._pieces)
        sets, work = len(sources.kinds), count * levels**2 * (levels + 40)
        for segment, (nodes, more), frames, polynomials in self._pieces:
            now = Propagators(
                np.empty((count, more + 1, 2, 2 * levels**2)),
                np.empty((count, more + 1), dtype=complex),
                np.empty(count, dtype=np.int64),
            )
            missed, rule = np.empty(count), collocation(nodes, more)[1]
            in_threads(
                propagate_classes, 4 * nodes * work, now, missed, before, frames, polynomials,
                float(segment.duration), rule, self._occupations, self._accuracies,
            )  # fmt: skip
            self.missed.append(math.sqrt(self._norm * (missed @ missed)))
            if not math.isfinite(self.missed[-1]):
                return False
            times = np.array(gauss(more)[:2]) * segment.duration
            times[0] += elapsed
            in_threads(
                sample_jumps, 3 * sets * more * work, self.samples, offset, sources, now, frames,
                polynomials, times, self.roots, self._accuracies[0] / whole / (sets or 1),
            )  # fmt: skip
            before, offset, elapsed = now, offset + more, elapsed + segment.duration
        ends = before.matrices[:, -1, 0].reshape(count, -1, 2, WIDTH)
        scalars = np.exp(before.logs[:, -1, None, None, None])
        self.evolution = scalars.real * ends + scalars.imag * _TIMES_I * ends[:, :, ::-1]
        self.evolution = self.evolution.reshape(count, -1)
        return True

    def level_errors(self, spread: float) -> tuple[float, float, float, float]:
        chances, origins = self.samples.chances, self._sources.origins
        return level_errors(self.evolution, self.roots, self._occupations, chances, origins, spread)

    def node_errors(self) -> tuple[list[float], float]:
        """Each segment's error of quadrature, and the sum of their errors of order."""
        images, missed, ordering, offset = self.samples.images, [], 0.0, 0
        if images.size:
            work = images.size * self.overlaps.shape[1] // 2
            in_threads(add_overlaps, work, self.overlaps, images, self._sources.groups)
        for segment, (_, more), _, _ in self._pieces:
            _, weights, highest = gauss(more)
            own, fastest, order = node_errors(
                self.overlaps, offset, weights * segment.duration, highest
            )
            missed.append(own)
            ordering, offset = ordering + order * fastest, offset + more
        return missed, ordering


_TIMES_I = np.array([[-1.0], [1.0]])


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


class ErrorShares:
    """Shares a tolerance among the timed segments, so that what one saves, the next may use."""

    def __init__(self, tolerance: float, segments: Sequence[Segment]) -> None:
        self.error, self._tolerance = 0.0, tolerance
        self._claims = 1.0 + self.claims(segments)

    @staticmethod
    def claims(segments: Sequence[Segment]) -> float:
        return sum(1 for segment in segments if segment.duration or any(segment.rotations))

    def allowance(self, claims: float) -> float:
        left = max(self._tolerance - self.error, self._tolerance / 100)
        allowance = left * min(1.0, max(claims, 0.1) / max(self._claims, 1e-9))
        self._claims -= claims
        return allowance
