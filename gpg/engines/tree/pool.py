"""One pool of sampled trajectories for a weighted sum of trees, at their own rates and at others.

The trees are an experiment's error cases, on each device that stands for its drift and variation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.engines.tree.sampled import Tree
from gpg.model.device import Environment, Noise
from gpg.model.program import paths
from gpg.model.terms import NOMINAL, TERMS, Form
from gpg.progress import elapsed, forecast, stage

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import Figures, Samples, Trajectories

# A jump can undo an echo, and so make a trajectory this many times more sensitive to a change.
SENSITIVITY_AFTER_A_JUMP = 5.0
# At other rates, each trajectory's chance of no further jump changes a little differently. This
# bounds the covariance of a figure with that change, over the change in the mean number of jumps.
_UNEVEN_SURVIVAL = 0.25
_FEWEST_OF_A_PART = 12
_JUMPS = {term.key: term for term in TERMS if term.is_jump}


class WeightedTree(NamedTuple):
    """A tree on one device. Its `weight` in the sum may be negative."""

    weight: float
    tree: Tree
    environment: Environment
    figures: "Figures"

    def played(self, tolerance: float) -> "Trajectories":
        return self.tree.trajectories(self.environment, self.figures, tolerance)


class WithoutJumps(NamedTuple):
    """The figures of the trajectory that never jumps, its probability, and the figures' error."""

    figures: Real
    trace: float
    error: float

    @classmethod
    def of(cls, trajectories: "Trajectories") -> "WithoutJumps":
        return cls(trajectories.exact, trajectories.trace, trajectories.error)

    @property
    def jump_chance(self) -> float:
        return max(0.0, 1 - self.trace)


class Estimate(NamedTuple):
    """More samples shrink each figure's `scatter`, at three standard deviations, but not `bias`."""

    figures: Real
    scatter: Real
    bias: float
    jump_chance: float


def rate_ratios(keys: Sequence[str], noise: Noise, sampled_at: Noise) -> Real:
    """For each of these terms, its rate under `noise` over the one at which it was sampled."""
    rates = ([_JUMPS[key].rate(one, NOMINAL) for key in keys] for one in (noise, sampled_at))
    return np.asarray(np.divide(*map(np.array, rates)))


def likelihood_ratios(counts: Real, ratios: Real) -> tuple[Real, Real]:
    """Each sample's weight Π ratio^count at other rates, and a bound on that weight's error.

    `counts` has axes (sample, term). A sample's paths may differ in their later jumps, and its
    count is then their mean, for which the weight is interpolated.
    """
    whole, fraction = np.divmod(counts + 1e-9, 1)
    weights = (ratios**whole * (1 - fraction + fraction * ratios)).prod(axis=1)
    doubt = (fraction * (1 - fraction) * np.abs(ratios - 1)).sum(axis=1)
    return weights, doubt * (ratios**whole).prod(axis=1)


class Pool:
    """Trees that keep the trace, with `batches` of samples for each. `count` is that of all."""

    def __init__(
        self, parts: Sequence[WeightedTree], played: Sequence["Trajectories"], seed: int
    ) -> None:
        self.parts, self.played, self._seed = parts, played, seed
        self.batches: list[list[Samples]] = [[] for _ in parts]
        self.count = 0
        self.weights = np.array([part.weight for part in parts])
        self._unevenness = [
            _unevenness(part.tree, one.keys) for part, one in zip(parts, played, strict=True)
        ]

    def without_jumps(self, noise: Noise, tolerance: float) -> list[WithoutJumps]:
        """Returns each part's figures without a jump, played anew if the noise is not its own."""
        return [
            WithoutJumps.of(
                played
                if noise == part.environment.noise
                else part._replace(environment=replace(part.environment, noise=noise)).played(
                    tolerance
                )
            )
            for part, played in zip(self.parts, self.played, strict=True)
        ]

    def add(self, count: int) -> None:
        """Draws about so many more samples, shared among the parts by their weights."""
        shares = np.abs(self.weights) / np.abs(self.weights).sum()
        with stage("samples", repeats=len(shares) - 1) as progress:
            for index, (played, share) in enumerate(zip(self.played, shares, strict=True)):
                if played.chance:
                    drawn = max(_FEWEST_OF_A_PART, math.ceil(share * count))
                    seed = self._seed, index, self.count
                    self.batches[index].append(played.sample(drawn, seed))
                progress.repeats = None
                forecast(elapsed() * (1 / shares[: index + 1].sum() - 1))
        self.count += count

    def estimate(self, noise: Noise, without_jumps: Sequence[WithoutJumps]) -> Estimate:
        """The weighted sum under this noise. Without samples, every jump counts as an error."""
        parts = [self._estimate(index, noise, exact) for index, exact in enumerate(without_jumps)]
        figures, scatter, bias, chances = map(np.array, zip(*parts, strict=True))
        return Estimate(
            self.weights @ figures,
            np.sqrt(self.weights**2 @ scatter**2),
            float(np.abs(self.weights) @ bias),
            float(chances.max()),
        )

    def _estimate(self, index: int, noise: Noise, exact: WithoutJumps) -> Estimate:
        played, batches, chance = self.played[index], self.batches[index], exact.jump_chance
        sampled = WithoutJumps.of(played)
        ratios = rate_ratios(played.keys, noise, self.parts[index].environment.noise)
        unsampled = Estimate(exact.figures, 0 * exact.figures, exact.error + chance, chance)
        if not (batches and sampled.jump_chance and ratios.any()):
            return unsampled
        total = sum(len(batch.traces) for batch in batches)
        # These three are for the trajectories that have jumped, at unit probability.
        figures, variances, doubt = 0 * exact.figures, 0 * exact.figures, 0.0
        for batch in batches:
            weights, doubts = likelihood_ratios(batch.jumps, ratios)
            if not (trace := float(weights @ batch.traces)):
                return unsampled
            mean, errors = played.mean(_weighted(batch, weights / ratios.max()), keeps_trace=True)
            share = len(batch.traces) / total
            figures += share * (mean - sampled.figures) / sampled.jump_chance
            variances += (share * errors / sampled.jump_chance) ** 2
            doubt += share * float(doubts @ batch.traces) / trace
        changes = np.abs(ratios - 1) * self._unevenness[index]
        doubt += _change_between_jumps(sampled, exact, changes[batches[0].terms].mean())
        bias = exact.error + chance * min(1.0, doubt)
        return Estimate(exact.figures + chance * figures, chance * np.sqrt(variances), bias, chance)


def _weighted(samples: "Samples", weights: Real) -> "Samples":
    return replace(
        samples,
        figures=samples.figures * weights[:, None],
        traces=samples.traces * weights,
        lost=samples.lost * weights,
    )


def _unevenness(tree: Tree, keys: Sequence[str]) -> Real:
    """By how much each term's mean number of jumps may differ among trajectories, as a fraction.

    A qubit dephases at the same rate in every state, so only the paths' lengths count for that.
    """
    durations = [path.duration for path in paths(tree.root)]
    of_paths = 1 - min(durations) / (max(durations) or 1.0)
    return np.array([of_paths if _JUMPS[key].form is Form.DEPHASING else 1.0 for key in keys])


def _change_between_jumps(sampled: WithoutJumps, other: WithoutJumps, rate_change: float) -> float:
    """Bounds what weights cannot give a sample: the other rates also act between its jumps.

    `rate_change` is the mean over the first jumps of |ratio - 1|, times the term's unevenness.
    """
    if other.trace == sampled.trace:
        return 0.0
    if min(sampled.trace, other.trace) <= 0:
        return 1.0
    change = np.abs(other.figures / other.trace - sampled.figures / sampled.trace).max()
    more_jumps = -math.log(sampled.trace) * rate_change
    return float(SENSITIVITY_AFTER_A_JUMP * change + _UNEVEN_SURVIVAL * more_jumps)
