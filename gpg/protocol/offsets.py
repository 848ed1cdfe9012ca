"""Drift and variation on state vectors: their effect without jumps, and their cross term with them.

The mean over the ensemble is that of the noiseless figures, plus that of what the jumps add. The
first needs no samples, and takes the full quadrature. The second is far smaller, so a few members
suffice for it, and they share one pool of samples.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.engines.tree.pool import SENSITIVITY_AFTER_A_JUMP
from gpg.engines.tree.sampled import NAME
from gpg.model.device import DECAY_RATES, Calibration, Environment, Spread
from gpg.model.ensemble import Member, Source, merged
from gpg.model.program import paths
from gpg.protocol.averaging import Run, averaged_members
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.parts import parts_of


class _SamePulses:
    """A compiled experiment that is equal to any other with the same pulses and states."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, cases = compiled, compiled.cases
        routes = [
            (c.prior, p.pulses, p.end.output, p.end.target) for c in cases for p in paths(c.root)
        ]
        arrays = compiled.inputs, compiled.gate, *(one.states for one in compiled.targets.values())
        self._key = (*routes, *(np.asarray(one, dtype=complex).tobytes() for one in arrays))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SamePulses) and self._key == other._key


@lru_cache(maxsize=256)
def _played(
    pulses: _SamePulses, calibration: Calibration, environment: Environment, tolerance: float
) -> Run:
    """Cached, since a budget's ensembles and a sweep's points share many members."""
    figures, error = np.zeros(()), 0.0
    for part in parts_of(pulses.compiled, Member(1.0, calibration, environment)):
        played = part.played(tolerance)
        figures, error = figures + part.weight * played.exact, error + part.weight * played.error
    return Run(figures, error, frozenset({NAME}))


class Sharing(NamedTuple):
    """The `members` among which the samples are shared, and what they lack of the whole ensemble.

    `shift` is what they lack of its noiseless figures, to within `error`. `left_out` is the size of
    the noiseless effect whose cross term with the jumps is not computed. `rate_variance` is that of
    the decay rates that are played at their mean.
    """

    members: list[Member]
    shift: Real
    error: float
    left_out: float
    rate_variance: float

    def cross_term_bound(self, jump_chance: float) -> float:
        return _cross_term_bound(jump_chance, self.left_out, self.rate_variance)


def _sizes(sources: list[Source]) -> tuple[float, float]:
    """The sum of their largest effects on a figure, and that of their variances of rates."""
    effect = sum(float(np.abs(one.effect).max()) for one in sources)
    return effect, sum(one.rate_variance for one in sources)


def _cross_term_bound(jump_chance: float, effect: float, rate_variance: float) -> float:
    """A qubit that jumps Λ times in the mean, and whose rates are off by the fraction x, adds at
    most (x Λ)² at second order. Each qubit is taken to have all of the jumps."""
    jumps = -math.log1p(-min(jump_chance, 1 - 1e-9))
    unequal_rates = rate_variance * jumps**2
    return jump_chance * min(1.0, SENSITIVITY_AFTER_A_JUMP * effect) + unequal_rates


class Offsets:
    """An experiment's ensemble without its jumps, played to about this tolerance."""

    def __init__(self, compiled: Compiled, experiment: Experiment, tolerance: float) -> None:
        self._pulses = _SamePulses(compiled)
        # A power of two, so that similar experiments find each other's runs in the cache.
        self._tolerance = 2.0 ** math.floor(math.log2(tolerance))
        precise = replace(experiment, tolerance=self._tolerance)
        self._averaged = averaged_members(compiled, precise, self._without_jumps)
        self.mean = self._averaged.mean

    def _without_jumps(self, calibration: Calibration, environment: Environment) -> Run:
        of_jumps = *DECAY_RATES, "excited_population", "raman_share"
        quiet = replace(
            environment,
            # The third level is counted apart, so runs with it and without are the same.
            device=replace(environment.device, anharmonicity=0.0),
            noise=replace(environment.noise, **dict.fromkeys(of_jumps, 0.0)),
            variation=replace(environment.variation, dephasing=Spread(), relaxation=Spread()),
        )
        return _played(self._pulses, calibration, quiet, self._tolerance)

    def sharing(self, jump_chance: float, allowance: float) -> Sharing:
        """The fewest members for which the cross term that is left out stays within the allowance.

        The centre alone is tried first, then a pair of members for each of the largest sources,
        and last all the members of the quadrature.
        """

        def bound(sources: list[Source]) -> float:
            return _cross_term_bound(jump_chance, *_sizes(sources))

        sources = sorted(self._averaged.sources, key=lambda one: -bound([one]))
        for count in range(len(sources) + 1):
            if bound(sources[count:]) <= allowance:
                pairs = (member for one in sources[:count] for member in one.pair(count))
                found = self._sharing(merged([self._averaged.centre, *pairs]), sources[count:])
                if found.cross_term_bound(jump_chance) <= allowance:
                    return found
        return self._sharing(self._averaged.members, [])

    def _sharing(self, members: list[Member], others: list[Source]) -> Sharing:
        """`others` are the sources that the members leave out."""
        negated = (member._replace(weight=-member.weight) for member in members)
        shift, error = np.zeros_like(self.mean.figures), self._averaged.quadrature_error
        for weight, calibration, environment in merged([*self._averaged.members, *negated]):
            run = self._without_jumps(calibration, environment)
            shift, error = shift + weight * run.figures, error + abs(weight) * run.error
        # The sources' effects and the higher orders are sized apart, lest they cancel by chance.
        size, rate_variance = _sizes(others)
        size += float(np.abs(shift - sum(one.effect for one in others)).max())
        return Sharing(members, shift, error, size + error, rate_variance)
