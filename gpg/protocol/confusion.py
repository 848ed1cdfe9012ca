"""How often each true syndrome is reported as each other."""

from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Real
from gpg.engines.tree.execute import Inputs, execute
from gpg.knill_laflamme import kraus_operators
from gpg.model.device import Environment
from gpg.model.program import Labels, Node, Outcome, paths
from gpg.model.pulses import added_qubits
from gpg.protocol.averaging import Run, averaged
from gpg.protocol.compiled import Case, Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.sampled import first_tolerance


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
            mixed = np.array([rows[i].codewords @ rows[i].codewords.conj().T for i in inside])
            mixed /= np.trace(mixed, axis1=1, axis2=2)[:, None, None]
            execution = execute(
                played.cases[0].root,
                Inputs((played.qubits, played.ancilla_qubits), mixed, midway=True),
                environment,
                engine=experiment.engine,
                tolerance=experiment.tolerance,
            )
            error = max(error, execution.error)
            for path in (path for arrival in execution.arrivals for path in arrival.paths):
                matrix[inside, reported.index(_syndrome(path.labels))] += path.traces[:, 0, 0]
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
