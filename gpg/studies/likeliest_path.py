"""What `show` draws: an experiment's likeliest path, the mode's branches, and the readings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from statistics import fmean

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.tree.execute import Inputs, execute
from gpg.engines.tree.outputs import Execution
from gpg.model.branches import Branches, Trajectory, propagate
from gpg.model.brightness import enclosing_centre, unmixed_runs
from gpg.model.device import Calibration, Device, Environment, Offsets, Spread, Variation
from gpg.model.program import Labels, Node, Outcome, Output, Step, paths
from gpg.model.pulses import REGISTERS, Displace, Homodyne, Reset, added_qubits, wakes_ancilla
from gpg.model.segments import segments_of
from gpg.protocol.averaging import Run, as_played, averaged
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Case, Compiled
from gpg.protocol.experiment import Experiment
from gpg.spin.operators import projections
from gpg.spin.sectors import sectors_of

_COARSE_BINS = 24
_BIN_WIDTH = 0.25  # The vacuum's standard deviation is 0.71.
_BIN_COUNTS = (80, 200)
_NEGLIGIBLE = 1e-4
_MOST_EXAMPLES = 6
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
    """The density of x between `edges`, given the earlier outcomes, and each outcome's chance."""

    stage: str
    edges: Real
    density: Real
    thresholds: tuple[float, ...]
    outcomes: tuple[Labels, ...]
    chances: Real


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
        edges, chances = _binned(compiled, experiment, choices, readout.thresholds)
        cuts = np.searchsorted(edges, readout.thresholds) + 1
        totals = np.add.reduceat(chances, [0, *cuts])
        labels = tuple(outcome.labels for outcome in readout.outcomes)
        pointer, density = readout.pointer, chances[1:-1] / np.diff(edges)
        readings.append(
            Histogram(pointer.stage, edges, density, readout.thresholds, labels, totals)
        )
        choices.append(choice := int(np.argmax(totals.round(4))))
        steps += [*node.steps, Step(pointer.stage, (*pointer.pulses, readout.windows[choice]))]
        node = readout.outcomes[choice].node
    steps += node.steps
    loops = list(_loops(steps, compiled, environment))
    pulses = tuple(pulse for step in steps for pulse in step.pulses)

    def probabilities(loop: ModeLoop) -> Real:
        """A branch counts as filled if each register alone has its weight."""
        joint: Real = np.ones(1)
        for register in loop.registers:
            root = Node((Step("before", pulses[: loop.first_pulse]),), output=register)
            (arrival,) = _execute(played, root, environment, experiment, 0.01).arrivals
            own = sectors_of(arrival.qubits).weight_probabilities(arrival.states[0, 0, 0])
            joint = np.outer(joint, own / own.sum()).ravel()
        return joint

    examples = [(loop, probabilities(loop)) for loop in _one_of_each_kind(loops)]
    return LikeliestPath(
        tuple(steps), loops, examples, readings, compiled.ancilla_qubits, experiment.device
    )


def _with_mean_chi(experiment: Experiment) -> Environment:
    listed = experiment.variation.chi
    data, ancilla = (own and (fmean(own),) * len(own) for own in (listed.data, listed.ancilla))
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


def _binned(
    compiled: Compiled, experiment: Experiment, choices: Sequence[int], cuts: Sequence[float]
) -> tuple[Real, Real]:
    """Edges that take in the `cuts`, and the chances below, between and above them."""
    root = compiled.cases[0].root
    end = Node((), output=next(paths(root)).end.output)

    def chances(edges: Real, among: Experiment) -> Real:
        def play(played: Compiled, environment: Environment) -> Run:
            found = np.zeros(len(edges) + 1)
            execution = _execute(played, played.cases[0].root, environment, experiment, 0.003)
            for path in (path for arrival in execution.arrivals for path in arrival.paths):
                if (window := dict(path.labels).get("window")) is not None:
                    found[int(window)] = path.traces[0, 0, 0]
            return Run(found, execution.error, frozenset())

        tree = replace(compiled, cases=(Case("", 1.0, _up_to_reading(root, choices, edges, end)),))
        mean = averaged(tree, replace(among, tolerance=0.003), play).mean.figures.clip(0)
        return np.asarray(mean / mean.sum())

    reach = 2 * math.sqrt(2 * experiment.nominal.device.max_photons) + 5
    coarse = fmean(cuts) + np.linspace(-reach, reach, _COARSE_BINS + 1)
    one_shot = replace(
        experiment, variation=_with_mean_chi(experiment).variation, drift=Calibration()
    )
    found = np.flatnonzero(chances(coarse, one_shot) > _NEGLIGIBLE)
    low, high = coarse[np.clip([found[0] - 1, found[-1]], 0, _COARSE_BINS)]
    bounds = min(low, cuts[0] - 1), *cuts, max(high, cuts[-1] + 1)
    span = bounds[-1] - bounds[0]
    width = span / np.clip(span / _BIN_WIDTH, *_BIN_COUNTS)
    parts = (np.linspace(a, b, math.ceil((b - a) / width) + 1) for a, b in pairwise(bounds))
    edges = np.unique(np.concatenate(list(parts)))
    return edges, chances(edges, experiment)


def _loops(
    steps: Sequence[Step], compiled: Compiled, environment: Environment
) -> Iterator[ModeLoop]:
    staged = [(step.stage, pulse) for step in steps for pulse in step.pulses]
    pulses = [pulse for _, pulse in staged]
    times = np.cumsum([0.0, *(pulse.duration for pulse in pulses)])
    data = compiled.qubits + np.cumsum([0, *map(added_qubits, pulses)])
    first_active = next((i for i, pulse in enumerate(pulses) if wakes_ancilla(pulse)), len(pulses))
    first_active = first_active if compiled.ancilla_inputs is None else 0
    closings = [
        i for i, p in enumerate(pulses) if isinstance(p, Reset | Homodyne) or added_qubits(p)
    ]
    for before, stop in pairwise([-1, *closings, len(pulses)]):
        first, centre = before + 1, 0j
        for whole in unmixed_runs(segments_of(pulses[first:stop], environment.device)):
            undriven = sum(1 for _ in takewhile(lambda segment: not segment.displacement, whole))
            run, begin, first = whole[undriven:], first + undriven, first + len(whole)
            if not run:
                continue
            # The rotation that mixes the weights is no part of the loop.
            run = run[: max(i + 1 for i, one in enumerate(run) if not any(one.rotations))]
            qubits = int(data[begin]), compiled.ancilla_qubits
            coupled = [
                r
                for r in ((0, 1) if qubits[1] and first_active < begin + len(run) else (0,))
                if any(abs(one.coupling[r]) >= 1 for one in run)
            ] or [0]
            m = [projections(n + 1)[: None if r in coupled else 1] for r, n in enumerate(qubits)]
            branches = Branches.of(*m)
            groups = tuple((r, (*environment.variation.listed(r), Offsets())[0]) for r in (0, 1))
            trajectory = propagate(run, Branches(branches.m, groups), environment, centre)
            centre = enclosing_centre(last := trajectory.amplitudes[-1])
            goes_on = any(isinstance(pulse, Displace) for pulse in pulses[first:stop])
            complete = not goes_on or np.abs(last - centre).max() < _CLOSED
            read = stop < len(pulses) and isinstance(pulses[stop], Homodyne)
            elapsed, amplitudes = _sampled(trajectory)
            yield ModeLoop(
                stage=staged[begin][0],
                first_pulse=begin,
                times=times[begin] + elapsed,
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
