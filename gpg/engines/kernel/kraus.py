"""Kraus operators for a stretch of segments in which nothing is rotated: see docs/theory.md.

Each branch's unitary is solved alone. In its interaction picture a jump operator changes slowly,
so a few principal components of its values in time stand for all the times of a jump.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import Storages
from gpg.engines.kernel.fock import COEFFICIENTS, Operators, at_every_moment
from gpg.engines.kernel.frames import displaced, equal_rows, frames_through, residual_polynomials
from gpg.engines.kernel.state import CUTOFF_DRIVERS, ROUNDING
from gpg.engines.limits import MOST_STEPS, require_memory, too_many_steps
from gpg.engines.spin_maps import qubit_jumps
from gpg.model.branches import Branches, mean_photons
from gpg.model.device import Environment, Noise
from gpg.model.segments import Segment
from gpg.model.terms import Ladder, jump_rate, mode_damping

_MOST_NODES = 24
# Picard's iteration loses no digits over this norm.
_LARGEST_GENERATOR = 6.0
_LARGEST_CHANCE = 0.3
# Past this exponent, undoing the decay would magnify the errors of the last levels.
_LARGEST_DECAY = 1.0
# Each mode jump's place among the coefficients of a polynomial.
_MODE_JUMPS: dict[Ladder, int] = {"lowering": 1, "raising": 2, "number": 3}


class SpinJump(NamedTuple):
    """One group's jumps up or down, at `rate` a qubit.

    `source` has the branch that each branch is reached from, or -1. `rates` has each branch's rate
    of being left.
    """

    register: int
    group: int
    operator: Ladder
    rate: float
    source: Index
    rates: Real


@lru_cache(maxsize=32)
def spin_jumps(
    storages: Storages, noise: Noise, flipped: tuple[bool, bool] = (False, False)
) -> tuple[SpinJump, ...]:
    """The branches of a `flipped` register keep the names that they had upright."""
    groups = [(r, i, group) for r in (0, 1) for i, group in enumerate(storages[r].groups)]
    sizes = [group.qubits + 1 for *_, group in groups]
    weights, jumps = np.indices(sizes).reshape(len(sizes), -1), []
    for axis, (register, index, (qubits, offsets)) in enumerate(groups):
        total, shares = qubit_jumps(noise, offsets, True)
        stride, weight = math.prod(sizes[axis + 1 :]), weights[axis]
        for physical, share in shares if qubits else ():
            down = (physical == "lowering") != flipped[register]
            source = np.arange(len(weight)) + (stride if down else -stride)
            source[weight == (qubits if down else 0)] = -1
            rates = total * share * (weight if down else qubits - weight)
            operator: Ladder = "lowering" if down else "raising"
            jumps.append(SpinJump(register, index, operator, total * share, source, rates))
    return tuple(jumps)


class JumpOperators(NamedTuple):
    """What some spin jumps do to the mode, or if there are none, the mode's own jumps.

    `operators` has axes (component, class after the jump, level, level), and leaves out the spins'
    rates. `source` has the class before it, and `chances` each component's probability.
    """

    jumps: list[SpinJump]
    source: Index
    operators: Complex
    chances: Real


@dataclass(frozen=True)
class KrausSet:
    """ρ becomes U exp(A/2) exp(J) exp(A/2) ρ, with J the jumps and A the decay between them.

    Branches that the mode cannot tell apart are one of the `classes`, and share their operators.
    exp(A/2) multiplies each side of ρ by `mode_decay` and by `spin_decay`, which is by branch.
    The `frames` are those at the end.
    """

    duration: float
    frames: Complex
    classes: Index
    unitary: Complex
    mode_decay: Complex
    spin_decay: Real
    jumps: list[JumpOperators]
    # The mean number of jumps of a state that has had one.
    repetition: float
    error: float


def cut_errors(populations: Real, spread: float) -> Real:
    """The error of keeping 0, 1, ... levels, if the branches will end `spread` apart at most.

    What is cut off matters by its overlap with where the other branches will be. Those differ by
    a displacement, which moves the level n by 2·spread·√n.
    """
    tails = np.append(np.cumsum(populations[::-1].clip(0))[::-1], 0.0)
    levels = np.arange(len(tails))
    reach = levels - 2 * min(spread, len(tails)) * np.sqrt(levels)
    logs = np.log(tails + 1e-300)
    return np.asarray(2 * np.exp((logs + np.interp(reach, levels, logs)) / 2))


def padded(matrices: Complex, levels: int, axes: int = 2) -> Complex:
    """With the last `axes` axes cut off at, or filled with zeros up to, this many levels."""
    if matrices.shape[-axes:] == (levels,) * axes:
        return matrices
    out = np.zeros(matrices.shape[:-axes] + (levels,) * axes, dtype=complex)
    common: Any = (..., *(slice(min(size, levels)) for size in matrices.shape[-axes:]))
    out[common] = matrices[common]
    return out


def adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


@cache
def gauss(count: int) -> tuple[Real, Real, Real, Real]:
    """On [0, 1]: the nodes and then 1, their weights, the integrals up to each of those points of
    the polynomial through the nodes, and its highest Legendre coefficient."""
    nodes, weights = legendre.leggauss(count)
    coefficients = legendre.legfit(nodes, np.eye(count), count - 1)
    integrals = legendre.legval(np.append(nodes, 1), legendre.legint(coefficients, lbnd=-1)).T / 2
    highest = coefficients[-1] / math.sqrt(2 * count - 1)
    return np.append((nodes + 1) / 2, 1), weights / 2, integrals, highest


def _squares(values: Complex, axis: int | tuple[int, ...]) -> Real:
    return np.asarray((values.real**2 + values.imag**2).sum(axis=axis))


def _families(
    jumps: Sequence[SpinJump], classes: Index
) -> list[tuple[list[SpinJump], Index]] | None:
    """Gathers the jumps that link the classes alike. None if one links a class to two."""

    def linked(source: Index, jump: SpinJump) -> Index | None:
        after, before = classes[jump.source >= 0], classes[jump.source[jump.source >= 0]]
        merged, known = source.copy(), source >= 0
        merged[after] = before
        used = merged[merged >= 0]
        alike = (merged[after] == before).all() and (merged[known] == source[known]).all()
        return merged if alike and len(np.unique(used)) == len(used) else None

    families: list[tuple[list[SpinJump], Index]] = []
    for jump in jumps:
        for index, (members, source) in enumerate(families):
            if (merged := linked(source, jump)) is not None:
                families[index] = [*members, jump], merged
                break
        else:
            if (own := linked(np.full(classes.max() + 1, -1), jump)) is None:
                return None
            families.append(([jump], own))
    return families


@lru_cache(maxsize=256)
def halves(segments: tuple[Segment, ...]) -> tuple[tuple[Segment, ...], ...]:
    """Two parts of equal duration. Cached, so that equal parts have one envelope."""
    parts: tuple[list[Segment], list[Segment]] = [], []
    left = sum(segment.duration for segment in segments) / 2
    for segment in segments:
        share = left / segment.duration if segment.duration else float(left > 0)
        if 0.02 < share < 0.98:
            parts[0].append(segment.part(0, share))
            parts[1].append(segment.part(share, 1))
        else:
            parts[share < 0.5].append(segment)
        left -= segment.duration
    return tuple(map(tuple, parts))


class KrausInterval:
    """Segments without a rotation, from these frames, on a state with `densities` of the mode.

    Those have axes (branch, level, level), and only weigh the errors. `spread` is as in
    `cut_errors`, and the number of levels is a multiple of `tile`.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        branches: Branches,
        environment: Environment,
        jumps: Sequence[SpinJump],
        spread: float,
        tile: int = 1,
    ) -> None:
        self.segments, self._branches, self._environment = segments, branches, environment
        self._jumps, self._spread, self._tile = jumps, spread, tile
        self.duration = sum(segment.duration for segment in segments)

    def halves(self) -> list["KrausInterval"]:
        shared = self._branches, self._environment, self._jumps, self._spread, self._tile
        return [KrausInterval(part, *shared) for part in halves(tuple(self.segments))]

    def kraus(self, frames: Complex, densities: Complex, allowance: float) -> KrausSet | None:
        """None if the stretch is too long for the allowance."""
        timed = {segment[3:5]: segment for segment in self.segments if segment.duration}
        rows = [frames.view(float)]
        for segment in timed.values():
            rows += np.broadcast_arrays(*self._branches.frequencies(segment, self._environment))
        key = np.column_stack(rows)
        key = np.round(key / (np.abs(key).max(axis=0) + 1e-300), 13) + 0.0
        classes = equal_rows(key)[0]
        if (families := _families(self._jumps, classes)) is None:
            classes = np.arange(len(frames))
            families = _families(self._jumps, classes) or []
        members = np.equal.outer(np.arange(classes.max() + 1), classes)
        densities = np.tensordot(members, densities, 1)
        values, vectors = np.linalg.eigh(densities)
        faint = max(1e-16 * values.max(), allowance**2 / (values.sum() + 1e-300))
        rank = max(1, int((values > faint).sum(axis=1).max()))
        roots = (vectors * np.sqrt(values.clip(0))[:, None])[..., -rank:]
        levels, refinement = roots.shape[1], 1.0
        while True:
            fitted = np.pad(roots, ((0, 0), (0, levels - roots.shape[1]), (0, 0)))
            found = self._solve(frames, classes, families, fitted, allowance, refinement)
            if found == "more nodes":
                refinement *= 1.6
            elif found == "more levels":
                levels += self._tile * math.ceil((2 + levels / 6) / self._tile)
            else:
                return None if isinstance(found, str) else found

    def _paths(
        self, frames: Complex, first: Index, populations: Real, levels: int, refinement: float
    ) -> tuple[Complex, list[tuple[float, int, Complex, Complex]]]:
        """The frames at the end, and for each segment its duration and number of nodes, and the
        frames and polynomials there: of the Hamiltonian, of 1, and of the mode's jumps."""
        noise, pieces = self._environment.noise, []
        damping, shares = mode_damping(noise), populations / (populations.sum() + 1e-300)
        for segment in self.segments:
            if not segment.duration:
                frames = displaced(frames, segment.displacement)
                continue
            pair = self._branches.frequencies(segment, self._environment)
            frequencies, kerr = (own[first] for own in np.broadcast_arrays(*pair))
            radians = segment.envelope.radians * bool(segment.displacement) / 2
            radians += np.ptp(frequencies) * segment.duration / 2
            turn = np.abs(segment.chi).max() * segment.duration
            radians += abs(segment.displacement) * turn
            if self._jumps:
                # A spin's jump turns the mode's state about the origin.
                radius = np.abs(frames[:, 0]).max() + math.sqrt(levels) / 2
                radians += max(0.0, 2 * turn * radius - 2)
            count = math.ceil((3 + radians) * refinement)
            if count > _MOST_NODES:
                return frames, []
            photons = mean_photons(frames[:, 0], segment, 0.0)
            rates = damping / 2 + 1j * (frequencies + kerr * photons)
            x = gauss(count)[0]
            path = frames_through(frames, segment, rates, kerr / 2 * photons**2, kerr, x)
            frames, path = path[-1], path[:-1]
            # D[a] is D[a - c] and a drive, and the jumps are rarest with c among the branches.
            amplitudes = path[..., 0]
            centre = (amplitudes @ shares)[:, None]
            polynomials = np.zeros((count, 5, len(first), COEFFICIENTS), dtype=complex)
            polynomials[:, 0] = residual_polynomials(path, photons, kerr, damping)
            polynomials[:, 0, :, 1] += damping / 2 * centre.conj()
            polynomials[:, 0, :, 2] -= damping / 2 * centre
            polynomials[:, 4, :, 0] = 1
            means = centre, centre.conj(), (np.abs(amplitudes) ** 2 @ shares)[:, None]
            for (operator, kind), mean in zip(_MODE_JUMPS.items(), means, strict=True):
                root = math.sqrt(jump_rate(noise, "mode", operator))
                polynomials[:, kind, :, kind], polynomials[:, kind, :, 0] = root, -root * mean
            pieces.append((segment.duration, count, path, polynomials))
        return frames, pieces

    def _solve(
        self,
        all_frames: Complex,
        classes: Index,
        families: list[tuple[list[SpinJump], Index]],
        roots: Complex,
        allowance: float,
        refinement: float,
    ) -> KrausSet | str:
        """`roots` times their adjoints are the classes' densities. Text says what was lacking."""
        count, levels = roots.shape[:2]
        own, first = np.arange(count), np.unique(classes, return_index=True)[1]
        populations = _squares(roots, (1, 2))
        frames, pieces = self._paths(all_frames[first], first, populations, levels, refinement)
        if self.duration and not pieces:
            return "a shorter time"
        noise = self._environment.noise
        kinds = [kind for name, kind in _MODE_JUMPS.items() if jump_rate(noise, "mode", name)]
        sources = [own] * (1 + len(kinds)) + [np.where(s < 0, own, s) for _, s in families]
        rows = zip((0, *kinds, *[4] * len(families)), sources, strict=True)
        table = np.concatenate([np.column_stack([0 * own + kind, own, s]) for kind, s in rows])
        nodes = sum(piece[1] for piece in pieces)
        require_memory(16.0 * 5 * nodes * len(table) * levels**2, CUTOFF_DRIVERS)
        identity = np.eye(levels, dtype=complex)
        unitary, missed = np.tile(identity, (count, 1, 1)), 0.0
        samples, highest = [], np.zeros((len(pieces), nodes))
        norm, occupations = float(populations.sum()) + 1e-300, _squares(roots, 2)
        accuracy, drift = min(1e-6, max(1e-14, allowance / norm / 100 / (len(pieces) or 1))), 0.0
        origins, phase = np.array(sources[1:], int).reshape(-1, count), np.ones((count, 1, 1))
        spin_rates = [_class_rates(members, classes)[source] for members, source in families]
        rates = np.reshape([np.ones(count)] * len(kinds) + spin_rates, (-1, count, 1))
        for index, (duration, size, path, polynomials) in enumerate(pieces):
            matrices = at_every_moment(Operators(path, polynomials, table), levels)
            matrices = matrices.reshape(size, len(sources), count, levels, levels)
            _, weights, integrals, last = gauss(size)
            generators = duration * matrices[:, 0]
            # The scalar phase is integrated apart, since it may be large where the rest is not.
            scalars = generators[..., :1, :1]
            phases = np.exp(_along(integrals, scalars))
            changes = _collocate(generators - scalars * identity, integrals, accuracy)
            if changes is None:
                return "a shorter time"
            # A series falls off geometrically.
            slopes = generators @ (unitary @ roots) * phases[:-1]
            tail = float(_squares(_along(last, slopes), (0, 1, 2)))
            missed += tail / math.sqrt(_squares(slopes, (1, 2, 3)).max() + 1e-300) + accuracy * norm
            jumps = matrices[:, 1:]
            drift += float(np.abs(changes).sum(axis=-1).max())
            by_level = _squares(jumps, 3).max(axis=0) * rates * duration
            unseen = 4 * drift * float((by_level * occupations[origins]).sum())
            if unseen <= allowance / 10 / len(pieces):
                # The jumps are so rare that only the phases of the unitary matter to them.
                missed += unseen
                within = phases[:-1] * phase
                jumps = jumps * (within.conj()[:, None] * within[:, origins])
            else:
                within = (unitary + changes[:-1] @ unitary) * phases[:-1]
                jumps = adjoint(within)[:, None] @ jumps @ within[:, origins]
            unitary, phase = (unitary + changes[-1] @ unitary) * phases[-1], phase * phases[-1]
            for place, (_, source) in enumerate(families, start=len(kinds)):
                # A phase that all the classes share is no change, and the light shift is large.
                target = int(np.argmax((populations[source] + 1e-300) * (source >= 0)))
                after, before = path[:, target], path[:, source[target]]
                angle = (before[:, 2] - after[:, 2]).real + (after[:, 0].conj() * before[:, 0]).imag
                jumps[:, place] *= (
                    np.exp(-1j * angle)[:, None, None, None] * (source >= 0)[:, None, None]
                )
            samples.append(jumps * np.sqrt(weights * duration)[:, None, None, None, None])
            start = sum(piece[1] for piece in pieces[:index])
            highest[index, start : start + size] = last / np.sqrt(weights)
        stacked: Any = (
            np.concatenate(samples) if samples else np.zeros((0, len(sources) - 1, *unitary.shape))
        )
        leaving = sum((jump.rates for jump in self._jumps), np.zeros(len(classes))) * self.duration
        found, dropped, lost, varying = [], 0.0, 0.0, 0.0
        groups: list[tuple[list[SpinJump], Index, Complex]] = []
        if kinds and nodes:
            groups.append(([], own, np.concatenate([stacked[:, i] for i in range(len(kinds))])))
        if nodes:
            groups += [(*family, stacked[:, i]) for i, family in enumerate(families, len(kinds))]
        for members, source, values in groups:
            before = _jumping(members, classes, roots)[source]
            images = (values @ before).reshape(len(values), -1)
            gram = images.conj() @ images.T
            for offset in range(0, len(values), nodes):
                part = gram[offset : offset + nodes, offset : offset + nodes]
                missed += 2 * float(np.einsum("sk,kl,sl->", highest, part, highest).real)
                varying += float(np.trace(part).real - np.linalg.eigvalsh(part)[-1])
            chances, components = np.linalg.eigh(gram)
            if members:
                lost += (
                    self.duration * float(_squares(before[source >= 0], (0, 1, 2))) - chances.sum()
                )
            spare = int(np.searchsorted(np.cumsum(chances.clip(0)), allowance / 8 / len(groups)))
            dropped += 2 * float(chances[:spare].clip(0).sum())
            if spare < len(chances):
                operators = _along(components[:, spare:].T[::-1], values)
                found.append(JumpOperators(members, source, operators, chances[spare:][::-1]))
        once = np.zeros_like(unitary)
        for members, source, operators, _ in found:
            jumped = (operators @ _jumping(members, classes, roots)[source]).transpose(1, 2, 0, 3)
            columns = jumped.reshape(count, levels, -1)
            once += columns @ adjoint(columns)
        by_class, pairs = np.einsum("cnn->c", once).real, 0.0
        for members, source, operators, _ in found:
            own_rates = _class_rates(members, classes)[source] * (source >= 0)
            again = np.einsum("kcmn,kcmn->c", operators.conj(), operators @ once[source]).real
            # A second spin jump may leave the levels, or its components may have been dropped.
            pairs += own_rates @ (self.duration * by_class[source] if members else again)
            dropped += bool(members) * abs(own_rates @ (self.duration * by_class[source] - again))
        chance = float(by_class.sum())
        # Two jumps are given the wrong order only if their operators change during the stretch.
        ordering = pairs * _ORDERING * math.sqrt(max(varying, 0) / (chance + 1e-300))
        if nodes and (loss := jump_rate(noise, "mode", "lowering")):
            times = np.concatenate([piece[0] * gauss(piece[1])[1] for piece in pieces])
            ordering += _decay_ordering(stacked[:, 0], times, roots, loss)
        repetition = pairs / (chance + 1e-300)
        floor = ROUNDING * populations.sum()
        if (
            ordering + pairs * repetition > max(allowance / 2, floor)
            or repetition > _LARGEST_CHANCE
        ):
            return "a shorter time"
        if missed > max(allowance / 6, floor):
            return "more nodes"
        # What has jumped has no coherence with what has not.
        rare = np.einsum("cnn->n", once).real
        moved = _squares((unitary * (1 - identity)) @ roots, (0, 2))
        cut, escaping = max(lost, 0.0), max(lost, 0.0) / 100
        for by_level, edge in ((_squares(roots, (0, 2)) + moved, moved), (rare, rare)):
            beyond = edge[-1] + edge[-2] * min(1, edge[-2] / (edge[-4:-2].max() + 1e-300))
            cut += float(cut_errors(np.append(by_level[:-1], beyond), self._spread)[-2])
            escaping += beyond
        if cut > max(allowance / 6, floor) and escaping > floor**2:
            return "more levels"
        decay = np.zeros_like(unitary)
        if kinds and nodes:
            # From every sample: a component that is too rare to play may still turn the state.
            tall = groups[0][2].swapaxes(0, 1).reshape(count, -1, levels)
            decay = -adjoint(tall) @ tall / 4
        if np.abs(decay).max() > _LARGEST_DECAY:
            return "a shorter time"
        return KrausSet(
            self.duration,
            frames[classes],
            classes,
            unitary,
            hermitian_exponential(decay),
            np.exp(-leaving / 4),
            found,
            repetition,
            ordering + pairs * repetition + missed + dropped + cut,
        )


_ORDERING = 0.25


def _decay_ordering(samples: Complex, times: Real, roots: Complex, loss: float) -> float:
    """The second Magnus term of the decay by loss, which exceeds the chance of two jumps if the
    state is nearly coherent. `times` has the samples' weights."""
    exposure, norm = loss * times.sum(), float(_squares(roots, (0, 1, 2))) + 1e-300
    images, middles = samples @ roots, (np.cumsum(times) - times / 2) / times.sum()
    moment = _along(middles - 0.5, adjoint(images) @ samples)
    distance = math.sqrt(_squares(images, (0, 1, 2, 3)) / exposure / norm)
    return float(exposure * math.sqrt(norm * _squares(moment, (0, 1, 2))) * (1 + distance))


def _jumping(jumps: list[SpinJump], classes: Index, roots: Complex) -> Complex:
    """The roots, weighted by the largest rate at which a branch of their class is left."""
    return roots * np.sqrt(_class_rates(jumps, classes))[:, None, None]


def _class_rates(jumps: list[SpinJump], classes: Index) -> Real:
    rates = np.zeros(classes.max() + 1)
    np.maximum.at(rates, classes, sum(jump.rates for jump in jumps) if jumps else 1.0)
    return rates


def _along(weights: Real | Complex, values: Complex) -> Complex:
    """Weighted sums along the first axis."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    summed = weights @ flat.view(weights.dtype)
    return np.asarray(summed.view(complex).reshape(*weights.shape[:-1], *values.shape[1:]))


def _collocate(generators: Complex, integrals: Real, accuracy: float) -> Complex | None:
    """W - 1 at Gauss's nodes and the end, where dW/dx = generator·W, by Picard's iteration."""
    if (largest := float(np.abs(generators).sum(axis=-1).max())) > _LARGEST_GENERATOR:
        return None
    total = term = _along(integrals, generators)
    size = largest
    for order in range(2, 60):
        if (size := size * largest / order) < accuracy and order > 2 * largest:
            return total
        term = _along(integrals, generators @ term[:-1])
        total = total + term
    return None


def hermitian_exponential(matrices: Complex) -> Complex:
    if np.abs(matrices).sum(axis=-1).max() < 3e-4:
        return np.asarray(np.eye(matrices.shape[-1]) + matrices + matrices @ matrices / 2)
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.exp(values)[:, None]) @ adjoint(vectors))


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


def parts(
    stretch: KrausInterval, state: "ModeState", allowance: float
) -> Iterator[tuple[KrausSet, float, bool]]:
    """The stretch's Kraus sets, each with the allowance left for playing it and whether it is the
    last. The caller plays each on `state` before it takes the next."""
    waiting, shortest = [stretch], stretch.duration
    while waiting:
        part = waiting.pop()
        share = allowance * (part.duration / stretch.duration if stretch.duration else 1)
        found = None
        # A length that has just failed is not tried again.
        if part.duration <= shortest * 1.2:
            found = part.kraus(state.frames, state.densities(), 0.7 * share)
        if found is not None:
            yield found, max(share - found.error, 0.3 * share), not waiting
        elif part.duration * MOST_STEPS < stretch.duration * 100:
            raise too_many_steps(stretch.duration)
        else:
            waiting += part.halves()[::-1]
            shortest = min(shortest, part.duration / 2)


class ModeState(Protocol):
    frames: Complex

    def densities(self) -> Complex: ...
