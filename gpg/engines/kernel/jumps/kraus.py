"""Kraus operators for an interval: see docs/theory.md.

A jump operator changes slowly, so a few principal components of its values at the nodes stand for
all the times of a jump. Only the order of two jumps is then wrong.
"""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.kernel.jumps.intervals import JumpSeries
from gpg.engines.kernel.jumps.spin_jumps import JumpSet
from gpg.engines.tolerance import INTERVAL

# The error of order, over the chance of two jumps times the change in their operators. Half of the
# pairs are out of order, and on average they lie half of the change apart.
_ORDERING = 0.25
# So many components and mixtures of the roots show how far two jumps fail to commute.
_LEADING, _MIXTURES = 4, 3
# For the scatter of those mixtures, and for summing over nodes.
_SAFETY = 1.5


class JumpOperators(NamedTuple):
    """`operators` has axes (component, class after the jump, level, level), without spins' rates.

    `chances` has each component's, and `courses` its share of each operator, by (set, node).
    """

    jumps: JumpSet
    operators: Complex
    chances: Real
    courses: Complex


class KrausSet(NamedTuple):
    """ρ becomes W exp(J) ρ. W has `evolution` by class, and the rest is as in `series`."""

    series: JumpSeries
    evolution: Complex
    jumps: list[JumpOperators]
    error: float


def kraus_set(series: JumpSeries, allowance: float) -> tuple[KrausSet, float]:
    """Reduces a series to Kraus operators. Also returns the part of their error due to ordering."""
    sets, quadrature, nodes = series.sets, series.quadrature, series.quadrature.overlaps.shape[1]
    kinds = sum(not jump_set.jumps for jump_set in sets)
    groups = [slice(0, kinds)] * bool(kinds) + [slice(i, i + 1) for i in range(kinds, len(sets))]
    found, varying, dropped = [], [], 0.0
    for group in groups if nodes else ():
        overlaps = quadrature.overlaps[group, :, group]
        chances, components = np.linalg.eigh(overlaps.reshape(len(overlaps) * nodes, -1))
        chances = chances.clip(0)
        # Normalising the result may double what is left out.
        rare = INTERVAL.components * allowance / 2 / len(groups)
        spare = int(np.searchsorted(np.cumsum(chances), rare))
        dropped += 2 * float(chances[:spare].sum())
        if spare < len(chances):
            weights = components[:, spare:].T[::-1]
            operators = quadrature.combinations(weights, group)
            courses = weights.conj().reshape(len(weights), -1, nodes)
            fields = sets[group][0], operators, chances[spare:][::-1], courses
            found.append(JumpOperators(*fields))
            each = np.einsum("akal->akl", overlaps)
            varying.append(float(chances.sum() - np.linalg.eigvalsh(each)[:, -1].sum()))
    ordering = _ordering(series, found, varying, INTERVAL.ordering * allowance)
    # A component that is too rare for the state may be less so for one that has jumped.
    error = series.error + dropped * (1 + series.repetition) + ordering
    return KrausSet(series, quadrature.evolution_matrices(), found, error), ordering


def _ordering(
    series: JumpSeries, found: list[JumpOperators], varying: list[float], allowance: float
) -> float:
    """Estimates the error of the jumps' order: roughly, then by `_commutator` for large pairs."""
    chances = [float(jump.chances.sum()) for jump in found]
    changes = [math.sqrt(max(v, 0.0) / c) for v, c in zip(varying, chances, strict=True)]
    scale = _ORDERING * series.repetition / (series.chance + 1e-300)
    rough = {
        (a, b): scale
        * chances[a]
        * chances[b]
        * math.hypot(changes[a], changes[b])
        * (1 + (a != b))
        for a, b in combinations_with_replacement(range(len(found)), 2)
    }
    for a, b in sorted(rough, key=rough.__getitem__, reverse=True):
        if rough[a, b] < allowance / 4 / len(rough) or sum(rough.values()) < allowance / 4:
            break
        if not _may_undo(found[a].jumps, found[b].jumps):
            rest = sum(found[i].chances[_LEADING:].sum() / chances[i] for i in (a, b))
            sharp = _SAFETY * _commutator(series, found[a], found[b]) * (1 + series.repetition)
            sharp += scale * chances[a] * chances[b] * math.sqrt(rest)
            rough[a, b] = sharp
    return sum(rough.values())


def _may_undo(first: JumpSet, second: JumpSet) -> bool:
    """Whether one qubit may jump down and up, whose order matters to the spins themselves."""
    return any(
        (jump.register, jump.group) == (other.register, other.group)
        and jump.operator != other.operator
        for jump in first.jumps
        for other in second.jumps
    )


@cache
def _mixtures(rank: int) -> Complex:
    """Random phases, so that sums over the mixtures have the mean of those over the roots."""
    phases = np.random.default_rng(rank).uniform(0, math.tau, (rank, _MIXTURES))
    return np.asarray(np.exp(1j * phases) / math.sqrt(_MIXTURES))


def _commutator(series: JumpSeries, first: JumpOperators, second: JumpOperators) -> float:
    """The trace norm of Magnus's second term for these two jumps, on a purification of the state.

    That term is a quadratic form in the states after both jumps, in either order.
    """
    roots = series.quadrature.root_matrices()
    roots = roots @ _mixtures(roots.shape[2])
    roots = roots * np.sqrt(first.jumps.rates * second.jumps.rates)[:, None, None]
    states, forms = [], []
    for later, earlier in [(first, second), (second, first)][: 1 + (first is not second)]:
        once = earlier.operators[:_LEADING] @ roots[earlier.jumps.source]
        twice = later.operators[:_LEADING, None] @ once[:, later.jumps.source]
        states.append(twice.reshape(-1, roots.size))
        late, early = (
            np.einsum("ian,jan->nij", jump.courses[:_LEADING], jump.courses[:_LEADING].conj())
            for jump in (later, earlier)
        )
        before_less_after = 2 * np.cumsum(early, axis=0) - early - early.sum(axis=0)
        form = np.einsum("nij,nkl->ikjl", late, before_less_after) / 2
        forms.append(form.reshape(len(states[-1]), -1))
    stacked = np.concatenate(states)
    values, vectors = np.linalg.eigh(stacked.conj() @ stacked.T)
    factors = np.split(vectors * np.sqrt(values.clip(0)), len(forms))
    term = sum(root.conj().T @ form @ root for root, form in zip(factors, forms, strict=True))
    return float(np.abs(np.linalg.eigvalsh(term)).sum())
