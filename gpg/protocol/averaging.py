"""An experiment's figures on the real device: miscalibrated, and averaged over its ensemble."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from gpg.arrays import Real
from gpg.engines.spins.storage import storage_for
from gpg.engines.tree.plan import Planner
from gpg.model.calibration import miscalibrate_device, miscalibrate_pulse
from gpg.model.device import Calibration, Environment, Variation
from gpg.model.ensemble import Effort, Member, Registers, Source, average, centre, ensemble
from gpg.model.program import Node, Step, paths
from gpg.model.pulses import Insert
from gpg.progress import elapsed, forecast, stage
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment

# Work is counted in elements that the closed form takes through one excursion.
_AFFORDABLE, _LEAST_WORK, _COST_OF_A_TIMED_PULSE = 1e8, 5e4, 300
# In runs with equal qubits.
_COST_OF_EXPANDING = 40
# Of their sizes, as `average` leaves them for one key of `variation`.
_SUM_OF_WEIGHTS = 2.5
# The quadrature refines the drift's members, and those with an odd qubit take longer.
_RUNS_A_MEMBER = 2.0
# Runs that have taken fewer seconds than this together are mostly start-up.
_TELLING = 1.0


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
            readout = replace(
                readout,
                pointer=played(readout.pointer),
                phase=readout.phase + calibration.homodyne_phase,
                outcomes=tuple(replace(one, node=visit(one.node)) for one in readout.outcomes),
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
    inserted = max(sum(isinstance(pulse, Insert) for pulse in route) for route in first_paths)
    return Registers(compiled.qubits, inserted, compiled.ancilla_qubits)


class Run(NamedTuple):
    """Figures that are linear in the channel, with a bound on their error."""

    figures: Real
    error: float
    engines: frozenset[str]


class Averaged(NamedTuple):
    """The `mean` is the weighted sum over the `members`, and its error includes the
    `quadrature_error`. The rest is as in `ensemble.Mean`."""

    mean: Run
    centre: Member
    quadrature_error: float
    members: list[Member]
    sources: list[Source]


def _work(compiled: Compiled, experiment: Experiment, variation: Variation) -> float:
    """Roughly what a run with these lists costs: the stored elements, once for each excursion."""
    environment = replace(experiment.environment, variation=variation)
    compiled, environment = as_played(compiled, experiment.calibration, environment)
    data, ancilla = (
        storage_for(qubits, variation.listed(register))
        for register, qubits in enumerate((compiled.qubits, compiled.ancilla_qubits))
    )
    if max(data.size, ancilla.size) > _AFFORDABLE and len(data.groups + ancilla.groups) > 2:
        return math.inf
    at_rest = compiled.ancilla_inputs is None and not environment.noise.preparation_error
    planner, work = Planner(environment, {}, "auto"), 0.0
    for case in compiled.cases:
        for plan in planner.plan(case.root, (data, ancilla), at_rest).all_plans():
            for index, task in enumerate(plan.tasks, start=1):
                sizes = [storage.size for storage in task.excursion.storages_after]
                jointly = task.meets and not (plan.contracted and plan.parting == index)
                elements = math.prod(sizes) if jointly else sum(sizes)
                work += elements * (1 + _COST_OF_A_TIMED_PULSE * task.cost_weight)
    return work


def _work_with_equal_qubits(compiled: Compiled, experiment: Experiment) -> float:
    # An error in the rotation angle takes echoed loops out of the closed form.
    turn = experiment.drift.rotation_angle + experiment.calibration.rotation_angle
    drifted = replace(experiment, calibration=replace(experiment.calibration, rotation_angle=turn))
    return _work(compiled, drifted, Variation())


def _plays_lists_exactly(compiled: Compiled, experiment: Experiment) -> bool:
    if not any(map(experiment.variation.listed, (0, 1))):
        return True
    expanding = _COST_OF_EXPANDING * _work_with_equal_qubits(compiled, experiment)
    return _work(compiled, experiment, experiment.variation) <= max(_AFFORDABLE, expanding)


def centre_of(compiled: Compiled, experiment: Experiment) -> Member:
    """The member about which the experiment's ensemble is laid out."""
    exact_lists = _plays_lists_exactly(compiled, experiment)
    return centre(
        experiment.environment, registers_of(compiled), experiment.calibration, exact_lists
    )


def for_each_run(compiled: Compiled, experiment: Experiment) -> Experiment:
    """With the tolerance that leaves half to the averaging, whose weights magnify a run's error."""
    if experiment.environment == Environment(experiment.device, experiment.noise):
        return experiment
    members = ensemble(experiment.environment, registers_of(compiled), experiment.calibration)
    gain = min(sum(abs(member.weight) for member in members), _SUM_OF_WEIGHTS)
    return replace(experiment, tolerance=experiment.tolerance / (2 * gain if members[1:] else 1))


def expected_runs(compiled: Compiled, experiment: Experiment) -> float:
    """About how long the mean over the ensemble takes, in runs of its centre."""
    members = ensemble(experiment.environment, registers_of(compiled), experiment.calibration)
    return 1 + _RUNS_A_MEMBER * (len(members) - 1)


def averaged(
    compiled: Compiled, experiment: Experiment, play: Callable[[Compiled, Environment], Run]
) -> Averaged:
    """The mean of what `play` gives for each member's pulses and device."""
    return averaged_members(
        compiled, experiment, lambda *member: play(*as_played(compiled, *member))
    )


def averaged_members(
    compiled: Compiled, experiment: Experiment, play: Callable[[Calibration, Environment], Run]
) -> Averaged:
    """The mean of what `play` gives for each member of the experiment's ensemble."""
    environment, calibration = experiment.environment, experiment.calibration
    if environment == Environment(experiment.device, experiment.noise):
        only, member = play(calibration, environment), Member(1.0, calibration, environment)
        only = only._replace(error=float(only.error))
        return Averaged(only, member, 0.0, [member], [])

    @cache
    def affordable_runs() -> float:
        return _AFFORDABLE / max(_work_with_equal_qubits(compiled, experiment), _LEAST_WORK)

    runs: dict[tuple[Calibration, Environment], Run] = {}
    expected = expected_runs(compiled, experiment)
    with stage("averaging", repeats=expected - 1) as progress:

        def figures(*member: *tuple[Calibration, Environment]) -> Real:
            progress.detail = f"run {len(runs) + 1}"
            runs[member] = play(*member)
            progress.repeats = max(0.0, expected - len(runs) - 1)
            if elapsed() > _TELLING:
                forecast(elapsed() * max(0.0, expected / len(runs) - 1))
            return runs[member].figures

        mean = average(
            figures,
            environment,
            registers_of(compiled),
            calibration,
            exact_lists=_plays_lists_exactly(compiled, experiment),
            effort=Effort(experiment.tolerance / 2, affordable_runs),
        )
    error = mean.error + sum(abs(member.weight) * runs[member[1:]].error for member in mean.members)
    engines = frozenset().union(*(run.engines for run in runs.values()))
    whole = Run(mean.figures, float(error), engines)
    return Averaged(whole, mean.centre, mean.error, mean.members, mean.sources)
