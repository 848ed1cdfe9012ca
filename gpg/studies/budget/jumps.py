"""Sampled trajectories, which tell where and when the noise does its damage.

A trajectory's damage is the fidelity that it would have had without a jump, less the one that it
has. It is put down to its first jump.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpg.arrays import Real
from gpg.engines.tolerance import UnaffordableError
from gpg.engines.tree.pool import likelihood_ratios, rate_ratios
from gpg.engines.tree.sampled import samples_for
from gpg.model.device import Noise
from gpg.model.program import Node, Step
from gpg.model.terms import NOMINAL, TERMS
from gpg.progress import stage
from gpg.protocol.builder import duration
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.sampled import STAGE, Sampling, affordable_samples
from gpg.protocol.score import on_density_matrices, score_of
from gpg.studies.budget.result import Span
from gpg.studies.budget.stages import longest_route, routes, spans

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import Samples

_TERMS = {term.key: term for term in TERMS if term.is_jump}
# A sample's register is -1 for the mode.
_REGISTERS = np.array(["data", "ancilla", "mode"])
# Roughly one trajectory's time for a pulse and a branch.
_SECONDS_PER_BRANCH = 1e-7


@dataclass(frozen=True, eq=False)
class Jumps:
    """The trajectories of a pool. Arrays have an entry for each, and include its weight.

    `counts` has its number of jumps by each of `keys`. `causes`, `registers`, `steps`, `stages` and
    `times` describe its first jump, with times as on the longest path.
    The `exact_` arrays have the trajectory without a jump of each of the pool's `parts`, whose
    weights are the `priors`. `shift` is what those lack of the drift's and variation's effect.
    """

    noise: Noise
    keys: list[str]
    error: float
    shift: float
    priors: Real
    exact_fidelities: Real
    exact_traces: Real
    parts: NDArray[np.intp]
    fidelities: Real
    traces: Real
    counts: Real
    causes: NDArray[np.str_]
    registers: NDArray[np.str_]
    steps: NDArray[np.str_]
    stages: NDArray[np.str_]
    times: Real

    @property
    def fidelity_without_a_jump(self) -> float:
        return float(self.priors @ (self.exact_fidelities / self.exact_traces)) + self.shift

    @property
    def damage(self) -> Real:
        unharmed = (self.exact_fidelities / self.exact_traces)[self.parts]
        return np.asarray(self.priors[self.parts] * (self.traces * unharmed - self.fidelities))

    def fidelity(self, noise: Noise) -> float:
        """The fidelity at other rates, where n jumps of a term get the weight (new/old rate)^n."""
        weights, _ = likelihood_ratios(self.counts, rate_ratios(self.keys, noise, self.noise))
        fidelities, traces = (
            exact + np.bincount(self.parts, weights * sampled, len(exact))
            for exact, sampled in (
                (self.exact_fidelities, self.fidelities),
                (self.exact_traces, self.traces),
            )
        )
        return float(self.priors @ (fidelities / traces))

    def covers(self, noise: Noise) -> bool:
        """Whether every jump under this noise can occur in the samples too."""
        return all(key in self.keys for key, term in _TERMS.items() if term.rate(noise, NOMINAL))


def damage_by(labels: NDArray[np.str_], damage: Real) -> dict[str, float]:
    return {str(label): float(damage[labels == label].sum()) for label in np.unique(labels)}


def seconds_a_sample(compiled: Compiled) -> float:
    """Roughly one trajectory's time. A register of n qubits has about (n + 2)²/4 branches."""
    pulses = sum(len(step.pulses) for step in longest_route(compiled))
    branches = (compiled.qubits + 3) ** 2 * (compiled.ancilla_qubits + 2) ** 2 / 16
    return _SECONDS_PER_BRANCH * pulses * branches


def _numbered(node: Node, before: tuple[Step, ...], places: list[tuple[str, list[Span]]]) -> Node:
    """The tree with each step named by its index in `places`.

    That gets the step's name, and the stages of the longest path through it. Steps of one name are
    played at different times on different paths.
    """
    played = (*node.steps, *([node.readout.pointer] if node.readout else []))
    stages = spans((*before, *max(routes(node), key=lambda route: duration(*route))))
    steps = [replace(step, stage=str(number)) for number, step in enumerate(played, len(places))]
    places += [(step.stage, stages) for step in played]
    if node.readout is None:
        return replace(node, steps=tuple(steps))
    outcomes = tuple(
        replace(o, node=_numbered(o.node, before + played, places)) for o in node.readout.outcomes
    )
    readout = replace(node.readout, pointer=steps.pop(), outcomes=outcomes)
    return replace(node, steps=tuple(steps), readout=readout)


def _on_route(time: float, path: list[Span], route: list[Span]) -> tuple[str, float]:
    """The stage at this time on one path, and when another route is as far into that stage."""
    span = next((span for span in path if time <= span.end), path[-1])
    turn = [other for other in path if other.stage == span.stage].index(span)
    if not (alike := [other for other in route if other.stage == span.stage][: turn + 1]):
        return span.stage, min(time, route[-1].end)
    return span.stage, float(
        np.interp(time, (span.start, span.end), (alike[-1].start, alike[-1].end))
    )


class _Traced:
    """An experiment's sampling, on a tree whose steps are numbered to tell where each jump came."""

    def __init__(self, compiled: Compiled, experiment: Experiment) -> None:
        self._places: list[tuple[str, list[Span]]] = []
        self._longest, self._noise = spans(longest_route(compiled)), experiment.noise
        cases = tuple(
            replace(case, root=_numbered(case.root, (), self._places)) for case in compiled.cases
        )
        self.sampling = Sampling(replace(compiled, cases=cases), experiment)

    def jumps(self, fewest: int) -> Jumps | None:
        """The jumps of at least `fewest` samples. None if a part never jumps, or always does."""
        pool = self.sampling.pool
        if not all(played.chance and played.trace for played in pool.played):
            return None
        if pool.count < fewest:
            pool.add(fewest - pool.count)
        estimate = pool.estimate(self._noise, pool.without_jumps(self._noise, 0.0))
        columns = [
            self._columns(index, samples)
            for index, batches in enumerate(pool.batches)
            for samples in batches
        ]
        return Jumps(
            self._noise,
            pool.played[0].keys,
            float(estimate.scatter[-1]) + estimate.bias,
            float(self.sampling.sharing.shift[-1]),
            pool.weights,
            *np.transpose([(played.exact[-1], played.trace) for played in pool.played]),
            *map(np.concatenate, zip(*columns, strict=True)),
        )

    def _columns(self, part: int, samples: "Samples") -> tuple[NDArray[np.generic], ...]:
        """One batch's share of the arrays of `Jumps`, from `parts` on."""
        pool = self.sampling.pool
        played = pool.played[part]
        weight = played.chance / sum(len(batch.traces) for batch in pool.batches[part])
        steps = [self._places[int(number)] for number in samples.stages]
        on_route = [
            _on_route(time, stages, self._longest)
            for (_, stages), time in zip(steps, samples.times, strict=True)
        ]
        return (
            np.full(len(steps), part),
            weight * samples.figures[:, -1],
            weight * samples.traces,
            samples.jumps,
            np.array([key.partition(".")[2] for key in played.keys])[samples.terms],
            _REGISTERS[samples.registers],
            np.array([name for name, _ in steps]),
            np.array([name for name, _ in on_route]),
            np.array([time for _, time in on_route]),
        )


def sample_jumps(
    compiled: Compiled, experiment: Experiment, tolerance: float, fewest: int
) -> Jumps | None:
    """Enough samples for about this tolerance. None if the experiment cannot be sampled."""
    with suppress(UnaffordableError), stage(STAGE):
        traced = _Traced(compiled, replace(experiment, tolerance=tolerance, relative_tolerance=0.0))
        chance = max(played.chance for played in traced.sampling.pool.played)
        return traced.jumps(max(fewest, round(samples_for(chance, tolerance))))
    return None


class Whole(NamedTuple):
    """The whole experiment's score. If it was sampled, also the `jumps` that it rests on, and the
    tolerance to which its drift and variation were played."""

    score: Score
    jumps: Jumps | None = None
    offsets_tolerance: float | None = None


def play_whole(compiled: Compiled, experiment: Experiment, fewest: int) -> Whole:
    """Scores the experiment as `run` does. If that samples, it adds samples up to `fewest`."""
    if affordable := affordable_samples(compiled, experiment):
        with suppress(UnaffordableError), stage(STAGE):
            traced = _Traced(compiled, experiment)
            if mean := traced.sampling.means([experiment], affordable)[0]:
                score = score_of(compiled, experiment, mean)
                return Whole(score, traced.jumps(fewest), traced.sampling.offsets_tolerance)
    return Whole(score_of(compiled, experiment, on_density_matrices(compiled, experiment)))
