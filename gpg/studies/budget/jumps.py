"""Sampled trajectories, which tell where and when the noise does its damage.

A trajectory's damage is the fidelity that it would have had without a jump, less the one that it
has. It is put down to its first jump.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpg.arrays import Real
from gpg.engines.tolerance import UnaffordableError
from gpg.engines.tree.sampled import Tree, samples_for
from gpg.model.device import Environment, Noise
from gpg.model.program import Node, Step
from gpg.model.terms import NOMINAL, TERMS
from gpg.protocol.averaging import as_played
from gpg.protocol.builder import duration
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.spin.sectors import sectors_of
from gpg.studies.budget.result import Span
from gpg.studies.budget.stages import longest_route, routes, spans

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import End

_TERMS = {term.key: term for term in TERMS if term.is_jump}
# A sample's register is -1 for the mode.
_REGISTERS = np.array(["data", "ancilla", "mode"])
# Roughly one trajectory's time for a pulse and a branch.
_SECONDS_A_BRANCH = 1e-7


@dataclass(frozen=True, eq=False)
class Jumps:
    """The trajectories of all error cases. Arrays have an entry for each, and include its weight.

    `counts` has its number of jumps by each of `keys`. `causes`, `registers`, `steps`, `stages` and
    `times` describe its first jump, with times as on the longest path.
    The `exact_` arrays have each case's part without a jump.
    """

    noise: Noise
    keys: list[str]
    error: float
    priors: Real
    exact_fidelities: Real
    exact_traces: Real
    cases: NDArray[np.intp]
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
        return float(self.priors @ (self.exact_fidelities / self.exact_traces))

    @property
    def damage(self) -> Real:
        unharmed = (self.exact_fidelities / self.exact_traces)[self.cases]
        return np.asarray(self.priors[self.cases] * (self.traces * unharmed - self.fidelities))

    def fidelity(self, noise: Noise) -> float:
        """At other rates: a trajectory with n jumps of a term gets the weight (new/old rate)^n."""
        rates = (
            [_TERMS[key].rate(one, NOMINAL) for key in self.keys] for one in (noise, self.noise)
        )
        # A trajectory's paths may differ in their jumps, so that a count need not be whole.
        whole, fraction = np.divmod(self.counts + 1e-9, 1)
        ratios = np.divide(*map(np.array, rates))
        weights = (ratios**whole * (1 - fraction + fraction * ratios)).prod(axis=1)
        fidelities, traces = (
            exact + np.bincount(self.cases, weights * sampled, len(exact))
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
    """A rule of thumb. A register of n qubits has about (n + 2)²/4 branches."""
    pulses = sum(len(step.pulses) for step in longest_route(compiled))
    branches = (compiled.qubits + 3) ** 2 * (compiled.ancilla_qubits + 2) ** 2 / 16
    return _SECONDS_A_BRANCH * pulses * branches


def _fidelities(compiled: Compiled, ends: Sequence["End"]) -> Real:
    """Each sample's Σ <t_i| Λ(|i><k|) |t_k> / d² over its paths, for the target states t."""
    total = np.zeros(len(ends[0].states))
    for end in ends:
        states = compiled.targets[end.node.target].states
        states = states if compiled.gate is None else states @ compiled.gate
        seen = sectors_of(end.qubits).embed(np.einsum("mi,nk->ikmn", states, states.conj()))
        total += np.einsum("sike,ike->s", end.states, seen.conj()).real / states.shape[1] ** 2
    return total[:, None]


def _numbered(node: Node, before: tuple[Step, ...], places: list[tuple[str, list[Span]]]) -> Node:
    """The tree with each step named by its index in `places`.

    That gets the step's name, and the stages of the longest path through it. Steps of one name are
    played at different times on different paths.
    """
    own = (*node.steps, *([node.readout.pointer] if node.readout else []))
    stages = spans((*before, *max(routes(node), key=lambda route: duration(*route))))
    steps = [replace(step, stage=str(number)) for number, step in enumerate(own, len(places))]
    places += [(step.stage, stages) for step in own]
    if node.readout is None:
        return replace(node, steps=tuple(steps))
    outcomes = tuple(
        replace(o, node=_numbered(o.node, before + own, places)) for o in node.readout.outcomes
    )
    readout = replace(node.readout, pointer=steps.pop(), outcomes=outcomes)
    return replace(node, steps=tuple(steps), readout=readout)


def _on_route(time: float, own: list[Span], route: list[Span]) -> tuple[str, float]:
    """The stage at this time on one path, and when another route is as far into that stage."""
    span = next((span for span in own if time <= span.end), own[-1])
    turn = [one for one in own if one.stage == span.stage].index(span)
    if not (alike := [one for one in route if one.stage == span.stage][: turn + 1]):
        return span.stage, min(time, route[-1].end)
    return span.stage, float(
        np.interp(time, (span.start, span.end), (alike[-1].start, alike[-1].end))
    )


def sample_jumps(
    compiled: Compiled, experiment: Experiment, tolerance: float, fewest: int
) -> Jumps | None:
    """On the nominal device, without drift and variation. None if a case cannot be sampled."""
    places: list[tuple[str, list[Span]]] = []
    cases = tuple(replace(case, root=_numbered(case.root, (), places)) for case in compiled.cases)
    played, environment = as_played(
        replace(compiled, cases=cases),
        experiment.calibration,
        Environment(experiment.device, experiment.noise),
    )
    states = compiled.inputs.T, np.eye(1, compiled.ancilla_qubits + 1, dtype=complex)
    longest = spans(longest_route(compiled))
    exact, columns, error = [], [], 0.0
    for index, case in enumerate(played.cases):
        tree = Tree(case.root, states)
        try:
            trajectories = tree.trajectories(environment, partial(_fidelities, compiled), tolerance)
        except UnaffordableError:
            return None
        if not trajectories.chance or not trajectories.trace:
            return None
        count = max(fewest, round(samples_for(trajectories.chance, tolerance)))
        samples = trajectories.sample(count, (experiment.seed, index))
        scatter = float(trajectories.mean(samples, keeps_trace=True)[1][0])
        error += case.prior * (trajectories.error + scatter)
        exact.append((case.prior, trajectories.exact[0], trajectories.trace))
        weight = trajectories.chance / count
        steps = [places[int(number)] for number in samples.stages]
        stages, times = zip(
            *(
                _on_route(time, own, longest)
                for (_, own), time in zip(steps, samples.times, strict=True)
            ),
            strict=True,
        )
        columns.append(
            (
                np.full(count, index),
                weight * samples.figures[:, 0],
                weight * samples.traces,
                samples.jumps,
                np.array([key.partition(".")[2] for key in trajectories.keys])[samples.terms],
                _REGISTERS[samples.registers],
                np.array([name for name, _ in steps]),
                np.array(stages),
                np.array(times),
            )
        )
    arrays = *np.transpose(exact), *map(np.concatenate, zip(*columns, strict=True))
    return Jumps(experiment.noise, trajectories.keys, error, *arrays)
