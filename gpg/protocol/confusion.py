"""How often each true syndrome is reported as each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.tolerance import UnaffordableError
from gpg.engines.tree.execute import Inputs, execute
from gpg.engines.tree.sampled import Tree, sampled
from gpg.knill_laflamme import kraus_operators
from gpg.model.device import Environment
from gpg.model.program import Labels, Node, Outcome, paths
from gpg.model.pulses import added_qubits
from gpg.protocol.averaging import Run, averaged
from gpg.protocol.compiled import Case, Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.sampled import first_tolerance
from gpg.spin.sectors import sectors_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import End


@dataclass(frozen=True, eq=False)
class Confusion:
    """`matrix[a, b]` is the chance that the true syndrome `true[a]` is reported as `reported[b]`.

    Syndromes are (j, w). `reported` begins with those of `true`, in the same order.
    `assignment_error` is the chance of a wrong report, with the true syndromes as the errors
    make them.
    """

    true: list[tuple[float, int]]
    reported: list[tuple[float, int]]
    matrix: Real
    assignment_error: float
    numerical_error: float


def syndrome_confusion(compiled: Compiled, experiment: Experiment) -> Confusion | None:
    """Plays the measurements on each syndrome's own code. None if none is read.

    Where the insertions may or may not happen, these are the syndromes with them.
    """
    experiment = replace(experiment, tolerance=first_tolerance(compiled, experiment))
    case, after = experiment.error_cases[0], _after_errors(compiled.cases[0].root)
    if after is None or "w" not in dict(next(paths(after)).labels):
        return None
    measurements, rows = _until_reported(after, ()), experiment.syndromes(case)
    true = [(row.j, row.w) for row in rows]
    others = {_syndrome(path.labels) for path in paths(measurements)} - set(true)
    reported = true + sorted(others, reverse=True)

    def play(played: Compiled, environment: Environment) -> Run:
        matrix, error = np.zeros((len(true), len(reported))), 0.0
        for j in {row.j for row in rows}:
            inside = [index for index, row in enumerate(rows) if row.j == j]
            codes = [rows[index].codewords for index in inside]
            arguments = played, codes, reported, environment, experiment
            found = _on_state_vectors(*arguments) or _on_density_matrices(*arguments)
            matrix[inside], error = found[0], max(error, found[1])
        return Run(matrix, error, frozenset())

    cases = (Case("inserted", 1.0, measurements),)
    inputs = np.eye(compiled.qubits - case.deleted + case.inserted + 1, 2, dtype=complex)
    measured = replace(compiled, inputs=inputs, cases=cases)
    mean = averaged(measured, experiment, play).mean
    matrix = mean.figures.clip(0, 1)
    wrong = (matrix * (1 - np.eye(*matrix.shape))).sum(axis=1)
    sectors = kraus_operators(experiment.code, *case[:2], experiment.insertion.state)
    chances = [row.probability(sectors) for row in rows]
    return Confusion(true, reported, matrix, float(wrong @ chances), mean.error)


def _on_density_matrices(
    compiled: Compiled,
    codes: list[Complex],
    reported: list[tuple[float, int]],
    environment: Environment,
    experiment: Experiment,
) -> tuple[Real, float]:
    """For the even mixture of each code's codewords, the chance of each report. Also the error."""
    mixed = np.array([code @ code.conj().T / code.shape[1] for code in codes])
    execution = execute(
        compiled.cases[0].root,
        Inputs((compiled.qubits, compiled.ancilla_qubits), mixed, midway=True),
        environment,
        engine=experiment.engine,
        tolerance=experiment.tolerance,
    )
    matrix = np.zeros((len(codes), len(reported)))
    for path in (path for arrival in execution.arrivals for path in arrival.paths):
        matrix[:, reported.index(_syndrome(path.labels))] += path.traces[:, 0, 0]
    return matrix, execution.error


@dataclass(frozen=True)
class _TreeOfAnySpin(Tree):
    """Its inputs may have a lower spin than the highest, and so do not tell the qubits."""

    data_qubits: int

    @property
    def qubits(self) -> tuple[int, int]:
        return self.data_qubits, super().qubits[1]


def _on_state_vectors(
    compiled: Compiled,
    codes: list[Complex],
    reported: list[tuple[float, int]],
    environment: Environment,
    experiment: Experiment,
) -> tuple[Real, float] | None:
    """The same. None where density matrices are quicker, or the data would be prepared anew."""
    if experiment.engine != "auto" or environment.noise.preparation_error:
        return None
    states = np.hstack(codes).T, np.eye(1, compiled.ancilla_qubits + 1, dtype=complex)
    tree = _TreeOfAnySpin(compiled.cases[0].root, states, compiled.qubits)
    # The codes share one unit of probability.
    tolerance = experiment.tolerance / len(codes)
    if (affordable := tree.samples_if_quicker(environment, tolerance)) is None:
        return None

    def figures(ends: Sequence["End"]) -> Real:
        chances = np.zeros((len(ends[0].states), len(codes), len(reported)))
        for end in ends:
            traces = np.einsum("siie,e->si", end.states, sectors_of(end.qubits).identity).real
            by_code = traces.reshape(len(traces), len(codes), -1).sum(axis=2)
            chances[..., reported.index(_syndrome(end.labels))] += by_code
        return chances.reshape(len(chances), -1) / len(states[0])

    try:
        played = tree.trajectories(environment, figures, tolerance)
    except UnaffordableError:
        return None
    covered, seed = np.ones(len(played.exact)), (experiment.seed,)
    if (found := sampled(played, lambda _: tolerance, covered, seed, affordable, True)) is None:
        return None
    return found.figures.reshape(len(codes), -1) * len(codes), found.error * len(codes)


def _syndrome(labels: Labels) -> tuple[float, int]:
    named = dict(labels)
    return named["j"], int(named["w"])


def _after_errors(root: Node) -> Node | None:
    for index, step in enumerate(root.steps):
        if any(map(added_qubits, step.pulses)):
            return replace(root, steps=root.steps[index + 1 :])
    return None


def _until_reported(node: Node, labels: Labels) -> Node:
    if {"j", "w"} <= dict(labels).keys() or node.readout is None:
        return Node(())
    outcomes = tuple(
        Outcome(outcome.labels, _until_reported(outcome.node, labels + outcome.labels))
        for outcome in node.readout.outcomes
    )
    return Node(node.steps, replace(node.readout, outcomes=outcomes))
