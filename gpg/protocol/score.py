"""Scores a compiled experiment by playing all its paths."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpg.arrays import Real
from gpg.engines.tree.execute import Inputs, execute
from gpg.errors import GpgError
from gpg.model.brightness import peak_photons
from gpg.model.device import Environment
from gpg.model.program import Labels, Node, Path, Step, paths
from gpg.model.pulses import added_qubits, wakes_ancilla
from gpg.protocol.averaging import Run, as_played, averaged, for_each_run
from gpg.protocol.compiled import Compiled
from gpg.protocol.confusion import syndrome_confusion
from gpg.protocol.experiment import Experiment
from gpg.protocol.figures import all_figures, ideal_transfer, logical_paulis, state_fidelities
from gpg.protocol.level_error import with_third_level
from gpg.protocol.result import Score, Syndrome
from gpg.protocol.sampled import (
    density_matrices_are_slow,
    first_tolerance,
    sampled_mean,
    sampled_means,
)
from gpg.spin.sectors import sectors_of


def _inputs(compiled: Compiled) -> Inputs:
    data = logical_paulis(compiled.inputs) / compiled.inputs.shape[1]
    qubits = compiled.qubits, compiled.ancilla_qubits
    if compiled.ancilla_inputs is None:
        return Inputs(qubits, data)
    observables = logical_paulis(compiled.targets["output"].states)
    ancilla = logical_paulis(compiled.ancilla_inputs) / 2
    return Inputs(qubits, data, ancilla, observables)


def _peak_photons(compiled: Compiled, environment: Environment) -> float:
    peaks: dict[tuple[Step, int, bool], float] = {}

    def visit(node: Node, qubits: int, at_rest: bool) -> None:
        for step in (*node.steps, *([node.readout.pointer] if node.readout else [])):
            if (step, qubits, at_rest) not in peaks:
                peaks[step, qubits, at_rest] = peak_photons(
                    step.pulses, qubits, compiled.ancilla_qubits, environment, at_rest
                )
            qubits += sum(map(added_qubits, step.pulses))
            at_rest = at_rest and not any(map(wakes_ancilla, step.pulses))
        for outcome in node.readout.outcomes if node.readout else ():
            visit(outcome.node, qubits, at_rest)

    for case in compiled.cases:
        visit(case.root, compiled.qubits, compiled.ancilla_inputs is None)
    return max(peaks.values(), default=0.0)


def _syndromes(scored: list[tuple[Labels, float]], experiment: Experiment) -> list[Syndrome]:
    if experiment.kind == "protocol" and experiment.protocol.recovery == "direct":
        struck = sum(case.prior for case in experiment.error_cases if case.deleted + case.inserted)
        return [Syndrome(None, None, struck)] if struck else []
    totals: dict[tuple[float, int], float] = defaultdict(float)
    for path_labels, probability in scored:
        labels = dict(path_labels)
        if "j" in labels and "w" in labels:
            totals[labels["j"], int(labels["w"])] += probability
    order = sorted(totals, key=lambda syndrome: (-syndrome[0], syndrome[1]))
    return [Syndrome(j, w, totals[j, w]) for j, w in order]


def _play(
    compiled: Compiled,
    environment: Environment,
    experiment: Experiment,
    by_stage: Mapping[str, Environment] | None,
) -> Run:
    """On density matrices. The figures are those of `all_figures`."""
    inputs = _inputs(compiled)
    # A state is a sum of this many of the operators played, and their errors may add.
    terms = compiled.inputs.shape[1] ** (1 if inputs.ancilla is None else 2)
    probabilities: list[float] = []
    shares: list[Real] = []
    error, engines = 0.0, set()
    for case in compiled.cases:
        execution = execute(
            case.root,
            inputs,
            environment,
            engine=experiment.engine,
            tolerance=experiment.tolerance / terms,
            by_stage=by_stage,
        )
        error += terms * case.prior * execution.error
        engines.update(execution.engines)
        chances = {}
        for arrival in execution.arrivals:
            end = arrival.paths[0].end
            seen = sectors_of(arrival.qubits).embed(
                logical_paulis(compiled.targets[end.target].states)
            )
            means = (arrival.states @ seen.conj().T).real
            if end.output == "data":
                means = means.swapaxes(2, 3)
            shares.append(case.prior * means.reshape(means.shape[0] * means.shape[1], -1).T)
            for path in arrival.paths:
                # A gate between two registers has one path, whose traces leave out leakage.
                chances[path.index] = path.traces[0, 0, 0] if case.root.readout else 1.0
        probabilities += [case.prior * chances[index] for index in range(len(chances))]
    transfer = np.sum(shares, axis=0)
    if not np.isfinite(transfer).all():
        raise GpgError("the simulation overflowed: a rate or a time is far too large")
    figures = all_figures(np.array(probabilities), transfer, compiled.gate)
    return Run(figures, error, frozenset(engines))


def on_density_matrices(
    compiled: Compiled, experiment: Experiment, by_stage: Mapping[str, Environment] | None = None
) -> Run:
    """The figures of `all_figures`. A relative tolerance is tightened until they meet it."""
    tolerance = first_tolerance(compiled, experiment)
    while True:
        tightened = replace(experiment, tolerance=tolerance)
        play = partial(_play, experiment=for_each_run(compiled, tightened), by_stage=by_stage)
        mean = averaged(compiled, tightened, play).mean
        wanted = experiment.error_aimed_at(1 - mean.figures[-1])
        if mean.error <= wanted or tolerance <= wanted:
            return mean
        tolerance = max(experiment.tolerance, tolerance / 1000, min(0.8 * wanted, tolerance / 2))


def score_channel(
    compiled: Compiled, experiment: Experiment, by_stage: Mapping[str, Environment] | None = None
) -> Score:
    """The score without the assignment error, which takes runs of its own.

    `by_stage` replaces the device and noise in those stages, as it stands: no calibration error
    is added to it.
    """
    mean = None if by_stage is not None else sampled_mean(compiled, experiment)
    return score_of(
        compiled, experiment, mean or on_density_matrices(compiled, experiment, by_stage)
    )


def score_fidelity(compiled: Compiled, experiment: Experiment, insist: bool = True) -> Score | None:
    """A score whose error need cover only the entanglement fidelity, which takes fewer samples.

    Unless it must `insist`, it gives None where samples cannot reach the tolerance and density
    matrices would be very slow.
    """
    mean = sampled_mean(compiled, experiment, only_fidelity=True)
    if mean is None and not insist and density_matrices_are_slow(compiled, experiment):
        return None
    return score_of(compiled, experiment, mean or on_density_matrices(compiled, experiment))


def score_of(compiled: Compiled, experiment: Experiment, mean: Run) -> Score:
    """The score without the assignment error, from the figures of `all_figures`."""
    routes = [path for case in compiled.cases for path in paths(case.root)]
    size = compiled.inputs.shape[1] ** (2 if compiled.ancilla_inputs is None else 4)
    chances = list(zip(routes, mean.figures.clip(0).tolist(), strict=False))
    transfer = mean.figures[len(routes) :][: size**2].reshape(size, size)
    ideal = ideal_transfer(compiled.gate, size)
    fidelities = {k: _clip(float(v)) for k, v in state_fidelities(transfer, ideal).items()}
    two_levels = Score(
        entanglement_fidelity=_clip(mean.figures[-1]),
        average_fidelity=float(np.mean(list(fidelities.values()))),
        state_fidelities=fidelities,
        syndromes=_syndromes([(path.labels, chance) for path, chance in chances], experiment),
        assignment_error=None,
        leakage=_clip(1 - transfer[0, 0]),
        transfer_matrix=transfer,
        duration=sum(chance * path.duration for path, chance in chances),
        peak_photons=_peak_photons(
            *as_played(compiled, experiment.calibration, experiment.environment)
        ),
        gpg_count=sum(chance * _loops(path) for path, chance in chances),
        numerical_error=mean.error,
        engines=sorted(mean.engines),
    )
    return with_third_level(two_levels, compiled, experiment, [chance for _, chance in chances])


def _loops(path: Path) -> int:
    return sum(step.loops for step in path.steps)


def _clip(probability: float) -> float:
    """Numerical error may carry a probability just past its bounds."""
    return min(1.0, max(0.0, float(probability)))


def score(compiled: Compiled, experiment: Experiment) -> Score:
    return _with_assignment_error(score_channel(compiled, experiment), compiled, experiment)


def scores_from_shared_samples(
    compiled: Compiled, experiments: Sequence[Experiment]
) -> list[Score | None]:
    """For experiments that differ in their decay rates alone. None for one that needs a run of its
    own, because density matrices are quicker or its rates are too far from the others."""
    return [
        mean and _with_assignment_error(score_of(compiled, one, mean), compiled, one)
        for one, mean in zip(experiments, sampled_means(compiled, experiments), strict=True)
    ]


def _with_assignment_error(scored: Score, compiled: Compiled, experiment: Experiment) -> Score:
    if experiment.kind != "syndrome":
        return scored
    confusion = syndrome_confusion(compiled, experiment)
    if confusion is None:
        return scored
    error = max(scored.numerical_error, confusion.numerical_error)
    return replace(scored, assignment_error=confusion.assignment_error, numerical_error=error)
