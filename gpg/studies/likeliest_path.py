"""What `show` draws: an experiment's likeliest path, the mode's branches, and the readings."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Complex, Real
from gpg.engines.tolerance import UnaffordableError
from gpg.engines.tree.execute import Inputs, execute
from gpg.engines.tree.outputs import Execution
from gpg.engines.tree.sampled import Sampled, sampled
from gpg.model.branches import Branches, Trajectory, propagate
from gpg.model.brightness import enclosing_centre, unmixed_runs
from gpg.model.device import Calibration, Device, Environment, Offsets, Spread, Variation
from gpg.model.program import Labels, Node, Outcome, Output, Step, paths
from gpg.model.pulses import REGISTERS, Homodyne, Pulse, Reset, added_qubits, wakes_ancilla
from gpg.model.segments import segments_of
from gpg.protocol.averaging import Run, as_played, averaged
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Case, Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.parts import trees_of
from gpg.spin.operators import projections
from gpg.spin.sectors import sectors_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import End, Figures

_COARSE_BINS = 24
_BIN_WIDTH = 0.25  # The vacuum's standard deviation is 0.71.
_BIN_COUNTS = (80, 200)
_NEGLIGIBLE = 1e-4
_MOST_EXAMPLES = 6
_CHANCES_ERROR, _WEIGHTS_ERROR = 0.003, 0.01
# Branches whose amplitudes are this close to their centre go on as one.
_CLOSED = 1.0


@dataclass(frozen=True, eq=False)
class ModeLoop:
    """The mode from a first displacement to a reset, a reading or a rotation that mixes weights.

    `amplitudes` has axes (time, branch). A branch has a weight in each of the coupled `registers`
    at the start, and `weights` is their sum over the number of qubits. If the mode is still
    entangled at the rotation, it is not followed from there to the `end`, and not `complete`.
    `first_pulse` counts the path's pulses before these.
    """

    stage: str
    first_pulse: int
    times: Real
    amplitudes: Complex
    weights: Real
    registers: tuple[Output, ...]
    end: float
    measured: bool
    complete: bool


@dataclass(frozen=True, eq=False)
class Histogram:
    """The density of x between `edges`, given the earlier outcomes, and each outcome's chance.

    If a register is `counted`, x is its count, and each count has a bin.
    """

    stage: str
    edges: Real
    density: Real
    thresholds: tuple[float, ...]
    outcomes: tuple[Labels, ...]
    chances: Real
    counted: Output | None = None


@dataclass(frozen=True, eq=False)
class LikeliestPath:
    """It takes the likeliest outcome of each reading, for a maximally mixed input.

    `examples` has one loop of each kind, with the probability of each of its branches. Loops are
    those of qubits with their register's mean chi, and `readings` are means over the ensemble.
    """

    steps: tuple[Step, ...]
    loops: list[ModeLoop]
    examples: list[tuple[ModeLoop, Real]]
    readings: list[Histogram]
    ancilla_qubits: int
    device: Device
    experiment: Experiment


def likeliest_path(experiment: Experiment) -> LikeliestPath:
    compiled = compile_experiment(experiment)
    case = max(compiled.cases, key=lambda case: len(list(paths(case.root))))
    compiled = replace(compiled, cases=(case,))
    played, environment = as_played(compiled, experiment.calibration, _with_mean_chi(experiment))
    choices: list[int] = []
    steps: list[Step] = []
    readings = []
    node = played.cases[0].root
    while readout := node.readout:
        steps += node.steps
        if readout.counted is None:
            edges = _homodyne_edges(compiled, experiment, choices, readout.thresholds)
        else:
            data = compiled.qubits + sum(
                added_qubits(p) for s in (*steps, readout.pointer) for p in s.pulses
            )
            qubits = data if readout.counted == "data" else compiled.ancilla_qubits
            edges = np.linspace(-0.5, qubits + 0.5, qubits + 2)
        chances = _bin_chances(compiled, experiment, choices, edges, readout.counted is not None)
        cuts = np.searchsorted(edges, readout.thresholds) + 1
        totals = np.add.reduceat(chances, [0, *cuts])
        labels = tuple(outcome.labels for outcome in readout.outcomes)
        pointer, density = readout.pointer, chances[1:-1] / np.diff(edges)
        readings.append(
            Histogram(
                pointer.stage, edges, density, readout.thresholds, labels, totals, readout.counted
            )
        )
        choices.append(choice := int(np.argmax(totals.round(4))))
        steps.append(replace(pointer, pulses=(*pointer.pulses, readout.windows[choice])))
        node = readout.outcomes[choice].node
    steps += node.steps
    loops = list(_loops(steps, compiled, environment))
    pulses = tuple(pulse for step in steps for pulse in step.pulses)

    def probabilities(loop: ModeLoop) -> Real:
        """Each branch's probability, as the product of those of its registers' weights."""
        joint: Real = np.ones(1)
        for register in loop.registers:
            root = Node((Step("before", pulses[: loop.first_pulse]),), output=register)
            marginal = _weight_chances(played, root, environment, experiment)
            joint = np.outer(joint, marginal / marginal.sum()).ravel()
        return joint

    examples = [(loop, probabilities(loop)) for loop in _one_of_each_kind(loops)]
    return LikeliestPath(
        tuple(steps),
        loops,
        examples,
        readings,
        compiled.ancilla_qubits,
        experiment.device,
        experiment,
    )


def _with_mean_chi(experiment: Experiment) -> Environment:
    listed = experiment.variation.chi
    data, ancilla = (chis and (fmean(chis),) * len(chis) for chis in (listed.data, listed.ancilla))
    chi = Spread(0.0, data, ancilla)
    return Environment(experiment.device, experiment.noise, Variation(chi))


def _one_of_each_kind(loops: Sequence[ModeLoop]) -> list[ModeLoop]:
    """The first and the last gate, the entangler and every pointer: other gates look alike."""
    entangler = next((loop for loop in loops if len(loop.registers) > 1), None)
    entangler = next((loop for loop in loops if loop.stage == "entangle"), entangler)
    kept = (*loops[:1], entangler, *loops[-1:])
    return [loop for loop in loops if loop.measured or loop in kept][:_MOST_EXAMPLES]


def _execute(
    compiled: Compiled, root: Node, environment: Environment, experiment: Experiment, error: float
) -> Execution:
    """Plays a tree on a maximally mixed logical input."""

    def mixed(states: Complex) -> Complex:
        return np.asarray(states @ states.conj().T / states.shape[1])[None]

    ancilla = None if compiled.ancilla_inputs is None else mixed(compiled.ancilla_inputs)
    inputs = Inputs((compiled.qubits, compiled.ancilla_qubits), mixed(compiled.inputs), ancilla)
    return execute(root, inputs, environment, engine=experiment.engine, tolerance=error)


def _on_state_vectors(
    compiled: Compiled,
    root: Node,
    environment: Environment,
    experiment: Experiment,
    figures: "Figures",
    error: float,
) -> Sampled | None:
    """Figures of a maximally mixed logical input. None where density matrices are quicker."""
    if experiment.engine != "auto" or compiled.ancilla_inputs is not None:
        return None
    (tree,) = trees_of(replace(compiled, cases=(Case("", 1.0, root),)))
    if (affordable := tree.samples_if_quicker(environment, error)) is None:
        return None
    try:
        played = tree.trajectories(environment, figures, error)
    except UnaffordableError:
        return None
    return sampled(played, lambda _: error, np.ones(len(played.exact)), (0,), affordable, False)


def _weights(end: "End") -> Real:
    """The chance of each weight. Axes: sample, weight."""
    sectors, states = sectors_of(end.qubits), np.einsum("siie->se", end.states)
    return np.array([sectors.weight_probabilities(state) for state in states])


def _weight_chances(
    compiled: Compiled, root: Node, environment: Environment, experiment: Experiment
) -> Real:
    """The chance of each weight at the end of a tree with one path."""
    arguments = compiled, root, environment, experiment
    if found := _on_state_vectors(*arguments, lambda ends: _weights(ends[0]), _WEIGHTS_ERROR):
        return found.figures
    (arrival,) = _execute(*arguments, _WEIGHTS_ERROR).arrivals
    return sectors_of(arrival.qubits).weight_probabilities(arrival.states[0, 0, 0])


def _up_to_reading(node: Node, choices: Sequence[int], edges: Real, end: Node) -> Node:
    """The tree along these outcomes, with the next reading cut into windows at the `edges`."""
    readout = node.readout
    assert readout is not None
    if not choices:
        windows = tuple(Outcome((("window", i),), end) for i in range(len(edges) + 1))
        return replace(node, readout=replace(readout, thresholds=tuple(edges), outcomes=windows))
    outcomes = [Outcome((), end)] * len(readout.outcomes)
    onwards = _up_to_reading(readout.outcomes[choices[0]].node, choices[1:], edges, end)
    outcomes[choices[0]] = Outcome((), onwards)
    return replace(node, readout=replace(readout, outcomes=tuple(outcomes)))


def _bin_chances(
    compiled: Compiled, experiment: Experiment, choices: Sequence[int], edges: Real, is_count: bool
) -> Real:
    """The chances below, between and above the edges, after these outcomes."""
    root = compiled.cases[0].root
    end = Node((), output=next(paths(root)).end.output)

    def by_window(chances: Iterable[tuple[Labels, ArrayLike]], samples: int) -> Real:
        found = np.zeros((samples, len(edges) + 1))
        for labels, chance in chances:
            if (window := dict(labels).get("window")) is not None:
                found[:, int(window)] = chance
        return found

    def figures(ends: Sequence["End"]) -> Real:
        return by_window(((e.labels, _weights(e).sum(axis=1)) for e in ends), len(ends[0].states))

    def play(played: Compiled, environment: Environment) -> Run:
        arguments = played, played.cases[0].root, environment, experiment
        # State vectors would take each of a homodyne's many windows on its own.
        if is_count and (found := _on_state_vectors(*arguments, figures, _CHANCES_ERROR)):
            return Run(found.figures, found.error, frozenset())
        execution = _execute(*arguments, _CHANCES_ERROR)
        every = (path for arrival in execution.arrivals for path in arrival.paths)
        (chances,) = by_window(((path.labels, path.traces[0, 0, 0]) for path in every), 1)
        return Run(chances, execution.error, frozenset())

    tree = replace(compiled, cases=(Case("", 1.0, _up_to_reading(root, choices, edges, end)),))
    mean = averaged(tree, replace(experiment, tolerance=_CHANCES_ERROR), play).mean.figures.clip(0)
    return np.asarray(mean / mean.sum())


def _homodyne_edges(
    compiled: Compiled, experiment: Experiment, choices: Sequence[int], cuts: Sequence[float]
) -> Real:
    """The histogram's bin edges, which span the readings and include the `cuts`."""
    reach = 2 * math.sqrt(2 * experiment.nominal.device.max_photons) + 5
    coarse = fmean(cuts) + np.linspace(-reach, reach, _COARSE_BINS + 1)
    one_shot = replace(
        experiment, variation=_with_mean_chi(experiment).variation, drift=Calibration()
    )
    found = np.flatnonzero(_bin_chances(compiled, one_shot, choices, coarse, False) > _NEGLIGIBLE)
    low, high = coarse[np.clip([found[0] - 1, found[-1]], 0, _COARSE_BINS)]
    bounds = min(low, cuts[0] - 1), *cuts, max(high, cuts[-1] + 1)
    span = bounds[-1] - bounds[0]
    width = span / np.clip(span / _BIN_WIDTH, *_BIN_COUNTS)
    parts = (np.linspace(a, b, math.ceil((b - a) / width) + 1) for a, b in pairwise(bounds))
    return np.unique(np.concatenate(list(parts)))


def _staged(step: Step) -> list[tuple[str, Pulse]]:
    """Each pulse with its stage, which in a joined step is that of its part."""
    inner = [pair for part in step.parts for pair in _staged(part)]
    if tuple(pulse for _, pulse in inner) != step.pulses[: len(inner)]:
        inner = []
    last = inner[-1][0] if inner else step.stage
    return inner + [(last, pulse) for pulse in step.pulses[len(inner) :]]


def _loops(
    steps: Sequence[Step], compiled: Compiled, environment: Environment
) -> Iterator[ModeLoop]:
    staged = [pair for step in steps for pair in _staged(step)]
    pulses = [pulse for _, pulse in staged]
    times = np.cumsum([0.0, *(pulse.duration for pulse in pulses)])
    data = compiled.qubits + np.cumsum([0, *map(added_qubits, pulses)])
    first_active = next((i for i, pulse in enumerate(pulses) if wakes_ancilla(pulse)), len(pulses))
    first_active = first_active if compiled.ancilla_inputs is None else 0
    closings = [
        i for i, p in enumerate(pulses) if isinstance(p, Reset | Homodyne) or added_qubits(p)
    ]
    for before, stop in pairwise([-1, *closings, len(pulses)]):
        # A sampled drive is many segments, and a count is none.
        placed = [
            (index, segment)
            for index in range(before + 1, stop)
            for segment in segments_of(pulses[index : index + 1], environment.device)
        ]
        segments, first, centre = [segment for _, segment in placed], 0, 0j
        for whole in unmixed_runs(segments):
            undriven = sum(1 for _ in takewhile(lambda segment: not segment.displacement, whole))
            run, start, first = whole[undriven:], first + undriven, first + len(whole)
            if not run:
                continue
            # The rotation that mixes the weights is no part of the loop.
            run = run[: max(i + 1 for i, s in enumerate(run) if not any(s.rotations))]
            begin, last_pulse = placed[start][0], placed[start + len(run) - 1][0]
            began = times[begin] + sum(s.duration for index, s in placed[:start] if index == begin)
            qubits = int(data[begin]), compiled.ancilla_qubits
            coupled = [
                r
                for r in ((0, 1) if qubits[1] and first_active <= last_pulse else (0,))
                if any(abs(s.coupling[r]) >= 1 for s in run)
            ] or [0]
            m = [projections(n + 1)[: None if r in coupled else 1] for r, n in enumerate(qubits)]
            branches = Branches.of(*m)
            groups = tuple((r, (*environment.variation.listed(r), Offsets())[0]) for r in (0, 1))
            trajectory = propagate(run, Branches(branches.m, groups), environment, centre)
            centre = enclosing_centre(last := trajectory.amplitudes[-1])
            goes_on = any(segment.displacement for segment in segments[first:])
            complete = not goes_on or np.abs(last - centre).max() < _CLOSED
            read = stop < len(pulses) and isinstance(pulses[stop], Homodyne)
            elapsed, amplitudes = _sampled(trajectory)
            yield ModeLoop(
                stage=staged[begin][0],
                first_pulse=begin,
                times=began + elapsed,
                amplitudes=amplitudes,
                weights=0.5 + branches.m[coupled].sum(axis=0) / sum(qubits[r] for r in coupled),
                registers=tuple(REGISTERS[r] for r in coupled),
                end=times[stop],
                measured=read and not (goes_on and complete),
                complete=bool(complete),
            )
            if not complete:
                break


def _sampled(trajectory: Trajectory) -> tuple[Real, Complex]:
    """Times and amplitudes, closely enough to draw. An instant displacement repeats a time."""
    times, amplitudes = [np.zeros(1)], [trajectory.amplitudes[0][None]]
    for index, (segment, rates) in enumerate(
        zip(trajectory.segments, trajectory.rates, strict=True)
    ):
        turn = segment.duration * np.abs(rates).max()
        count = 4 * bool(segment.duration and segment.displacement) + min(int(16 * turn), 200) + 1
        x = np.arange(1, count + 1) / count
        times.append(times[-1][-1] + segment.duration * x)
        amplitudes.append(trajectory.within(index, x))
    return np.concatenate(times), np.vstack(amplitudes)
