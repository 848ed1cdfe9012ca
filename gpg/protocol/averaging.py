"""An experiment's figures on the real device: miscalibrated, and averaged over its ensemble."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gpg.arrays import Real
from gpg.engines.plan import Planner
from gpg.engines.storage import storage_for
from gpg.model.calibration import miscalibrate_device, miscalibrate_pulse
from gpg.model.device import Calibration, Environment
from gpg.model.ensemble import Effort, Member, Registers, average
from gpg.model.program import Node, Outcome, Readout, Step, paths
from gpg.model.pulses import Insert
from gpg.progress import stage
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment

# Lists are played exactly up to this many elements in a register, if the closed form applies.
_MOST_ELEMENTS = 4**6
# Otherwise, if that stores at most this many times more than alike qubits do.
_COST_OF_EXPANDING = 40
_MOST_RUNS, _MOST_CLOSED_FORM_RUNS = 100, 2000


def _miscalibrated(root: Node, calibration: Calibration) -> Node:
    steps: dict[Step, Step] = {}

    def played(step: Step) -> Step:
        if step not in steps:
            pulses = tuple(miscalibrate_pulse(pulse, calibration) for pulse in step.pulses)
            steps[step] = Step(step.stage, pulses, step.loops)
        return steps[step]

    def visit(node: Node) -> Node:
        readout = node.readout
        if readout is not None:
            readout = Readout(
                played(readout.pointer),
                readout.phase + calibration.homodyne_phase,
                readout.thresholds,
                tuple(Outcome(outcome.labels, visit(outcome.node)) for outcome in readout.outcomes),
            )
        return replace(node, steps=tuple(map(played, node.steps)), readout=readout)

    return visit(root)


def as_played(
    compiled: Compiled, calibration: Calibration, environment: Environment
) -> tuple[Compiled, Environment]:
    """The pulses and the device with the calibration errors in them."""
    if calibration != Calibration():
        cases = tuple(
            replace(case, root=_miscalibrated(case.root, calibration)) for case in compiled.cases
        )
        compiled = replace(compiled, cases=cases)
    device = miscalibrate_device(environment.device, calibration)
    return compiled, replace(environment, device=device)


def registers_of(compiled: Compiled) -> Registers:
    first_paths = (next(paths(case.root)).pulses for case in compiled.cases)
    inserted = max(sum(isinstance(pulse, Insert) for pulse in own) for own in first_paths)
    return Registers(compiled.qubits, inserted, compiled.ancilla_qubits)


class Run(NamedTuple):
    """Figures that are linear in the channel, with a bound on their error."""

    figures: Real
    error: float
    engines: frozenset[str]


class Averaged(NamedTuple):
    """`ensemble_errors` are the parts of the mean's error that the averaging itself adds."""

    mean: Run
    ensemble_errors: dict[str, float]
    members: list[Member]


def _in_closed_form(compiled: Compiled, experiment: Experiment, environment: Environment) -> bool:
    if experiment.engine != "auto":
        return experiment.engine == "closed_form"
    compiled, environment = as_played(compiled, experiment.calibration, environment)
    data, ancilla = (
        storage_for(qubits, environment.variation.listed(register))
        for register, qubits in enumerate((compiled.qubits, compiled.ancilla_qubits))
    )
    at_rest = compiled.ancilla_inputs is None and not environment.noise.preparation_error
    planner = Planner(environment, {}, "auto")
    plans = (planner.plan(case.root, (data, ancilla), at_rest) for case in compiled.cases)
    return all(task.engine.name == "closed_form" for plan in plans for task in plan.all_tasks())


def _plays_lists_exactly(compiled: Compiled, experiment: Experiment) -> bool:
    qubits, variation = registers_of(compiled), experiment.variation
    sizes = (qubits.data + qubits.inserted, qubits.ancilla)
    listed = [storage_for(n, variation.listed(r)[:n]).size for r, n in enumerate(sizes)]
    if math.prod(listed) <= _COST_OF_EXPANDING * math.prod(storage_for(n).size for n in sizes):
        return True
    return max(listed) <= _MOST_ELEMENTS and _in_closed_form(
        compiled, experiment, experiment.environment
    )


def averaged(
    compiled: Compiled, experiment: Experiment, play: Callable[[Compiled, Environment], Run]
) -> Averaged:
    """The mean of what `play` gives for each member of the experiment's ensemble."""
    environment, calibration = experiment.environment, experiment.calibration
    if environment == Environment(experiment.device, experiment.noise):
        only = play(*as_played(compiled, calibration, environment))
        return Averaged(only, {}, [Member(1.0, calibration, environment)])
    runs: dict[tuple[Calibration, Environment], Run] = {}
    with stage("averaging") as progress:

        def figures(*member: *tuple[Calibration, Environment]) -> Real:
            progress.detail = f"run {len(runs) + 1}"
            runs[member] = play(*as_played(compiled, *member))
            return runs[member].figures

        quick = _in_closed_form(
            compiled, experiment, Environment(experiment.device, experiment.noise)
        )
        mean = average(
            figures,
            environment,
            registers_of(compiled),
            calibration,
            exact_lists=_plays_lists_exactly(compiled, experiment),
            effort=Effort(experiment.tolerance / 2, 2000 if quick else 13),
        )
    error = sum(mean.errors.values()) + sum(
        abs(member.weight) * runs[member[1:]].error for member in mean.members
    )
    engines = frozenset().union(*(run.engines for run in runs.values()))
    return Averaged(Run(mean.figures, error, engines), mean.errors, mean.members)
