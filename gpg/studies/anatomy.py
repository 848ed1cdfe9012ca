"""How an experiment works: its likeliest path, the mode's branches, and the homodyne readings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.execute import Inputs, execute
from gpg.model.device import Environment
from gpg.model.photons import advance, coupling
from gpg.model.program import Labels, Node, Outcome, Readout, Step, paths
from gpg.model.pulses import Displace, Homodyne, Insert, Pulse, Reset, Rotate, names
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.score import as_played
from gpg.spin.operators import projections

_SAMPLES = np.linspace(0, 1, 65)[1:, None]
_SCOUTING_BINS = 24
_BIN_WIDTH = 0.25  # The vacuum's standard deviation is 0.71.
_BIN_COUNTS = (80, 200)
_NEGLIGIBLE = 1e-4
# A rotation this near to a multiple of π is a flip with a calibration error.
_FLIP_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class Branches:
    """The mode between two resets. `amplitudes` has axes (time, weight at the start).

    The weight is that of both registers if both are coupled. Kerr is left out. A rotation that
    mixes the weights ends the branches early, and `complete` is then false.
    """

    stage: str
    times: Real
    amplitudes: Complex
    measured: bool
    both_registers: bool
    complete: bool


@dataclass(frozen=True, eq=False)
class Reading:
    """The density of x between `edges`, given the earlier outcomes, and each outcome's chance."""

    stage: str
    edges: Real
    density: Real
    thresholds: tuple[float, ...]
    outcomes: tuple[Labels, ...]
    chances: Real


@dataclass(frozen=True, eq=False)
class Anatomy:
    """One path, which takes the likelier outcome of each reading for a maximally mixed input."""

    steps: tuple[Step, ...]
    excursions: list[Branches]
    readings: list[Reading]
    ancilla_qubits: int
    chi: float


def dissect(experiment: Experiment) -> Anatomy:
    compiled, environment = as_played(compile_experiment(experiment), experiment)
    root = max((case.root for case in compiled.cases), key=lambda root: len(list(paths(root))))
    output = next(paths(root)).end.output
    end = Node((), output=output)
    passed: list[tuple[Node, int]] = []
    steps: list[Step] = []
    readings = []
    node = root
    while readout := node.readout:
        reading = _Detector(compiled, experiment, environment, passed, node, end).reading()
        choice = int(np.argmax(reading.chances.round(4)))
        readings.append(reading)
        passed.append((node, choice))
        pointer = readout.pointer
        steps += [*node.steps, Step(pointer.stage, (*pointer.pulses, readout.windows[choice]))]
        node = readout.outcomes[choice].node
    steps += node.steps
    excursions = list(_excursions(steps, compiled, environment))
    return Anatomy(
        tuple(steps), excursions, readings, compiled.ancilla_qubits, experiment.device.chi
    )


@dataclass(frozen=True, eq=False)
class _Detector:
    """Plays the tree up to the readout of `node`, and cuts that reading into narrow windows."""

    compiled: Compiled
    experiment: Experiment
    environment: Environment
    passed: Sequence[tuple[Node, int]]
    node: Node
    end: Node

    def reading(self) -> Reading:
        readout = self.node.readout
        assert readout is not None
        cuts = np.array(readout.thresholds)
        reach = 2 * math.sqrt(2 * self.experiment.nominal.device.max_photons) + 5
        coarse = cuts.mean() + np.linspace(-reach, reach, _SCOUTING_BINS + 1)
        found = np.flatnonzero(self._chances(coarse) > _NEGLIGIBLE)
        low, high = coarse[np.clip([found[0] - 1, found[-1]], 0, _SCOUTING_BINS)]
        low, high = min(low, cuts[0] - 1), max(high, cuts[-1] + 1)
        edges = np.linspace(low, high, int(np.clip((high - low) / _BIN_WIDTH, *_BIN_COUNTS)))
        density = self._chances(edges)[1:-1] / np.diff(edges)
        outcomes = tuple(outcome.labels for outcome in readout.outcomes)
        stage = readout.pointer.stage
        return Reading(stage, edges, density, readout.thresholds, outcomes, self._chances(cuts))

    def _chances(self, edges: Real) -> Real:
        assert self.node.readout is not None
        windows = tuple(Outcome((("window", i),), self.end) for i in range(len(edges) + 1))
        readout = replace(self.node.readout, thresholds=tuple(edges), outcomes=windows)
        root = replace(self.node, readout=readout)
        for node, choice in reversed(self.passed):
            root = replace(node, readout=self._only(node.readout, choice, root))
        states = self.compiled.inputs
        mixed = states @ states.conj().T / states.shape[1]
        execution = execute(
            root,
            Inputs((self.compiled.qubits, self.compiled.ancilla_qubits), mixed[None]),
            self.environment,
            engine=self.experiment.engine,
            tolerance=_NEGLIGIBLE * len(windows),
        )
        chances = np.zeros(len(windows))
        for arrival in execution.arrivals:
            for path in arrival.paths:
                if (window := dict(path.labels).get("window")) is not None:
                    chances[int(window)] = max(0.0, path.traces[0, 0, 0])
        return np.asarray(chances / chances.sum())

    def _only(self, readout: Readout | None, choice: int, rest: Node) -> Readout:
        assert readout is not None
        nodes = [rest if i == choice else self.end for i in range(len(readout.outcomes))]
        return replace(readout, outcomes=tuple(Outcome((), node) for node in nodes))


def _excursions(
    steps: Sequence[Step], compiled: Compiled, environment: Environment
) -> Iterator[Branches]:
    qubits = {"data": compiled.qubits, "ancilla": compiled.ancilla_qubits}
    time = start = 0.0
    for step in steps:
        pulses: list[Pulse] = []
        for pulse in step.pulses:
            qubits["data"] += isinstance(pulse, Insert)
            if pulses or isinstance(pulse, Displace):
                start = start if pulses else time
                pulses.append(pulse)
            if pulses and isinstance(pulse, Reset | Homodyne):
                yield _branches(step.stage, pulses, start, qubits, environment)
                pulses = []
            time += pulse.duration


def _branches(
    stage: str,
    pulses: Sequence[Pulse],
    start: float,
    qubits: dict[str, int],
    environment: Environment,
) -> Branches:
    device = environment.device
    coupled = [
        register
        for register in qubits
        if any(coupling(pulse, register, device) != device.residual_chi for pulse in pulses)
    ] or ["data"]
    m = projections(sum(qubits[register] for register in coupled) + 1)
    times, amplitudes = [np.array([start])], [np.zeros((1, len(m)), dtype=complex)]
    complete = True
    for pulse in pulses:
        now, present = times[-1][-1], amplitudes[-1][-1]
        kick = pulse.amplitude if isinstance(pulse, Displace) else 0
        turns = 0.0
        if isinstance(pulse, Rotate) and names(pulse.register, coupled[0]):
            turns = pulse.angle / math.pi
            if abs(turns - round(turns)) * math.pi > _FLIP_ERROR:
                complete = False
                break
        if pulse.duration:
            frequencies = device.detuning + coupling(pulse, coupled[0], device) * m
            rates = environment.noise.loss / 2 + 1j * frequencies
            elapsed = pulse.duration * _SAMPLES
            times.append(now + elapsed[:, 0])
            amplitudes.append(advance(present, rates, kick / pulse.duration, elapsed))
        elif kick:
            times.append(np.array([now]))
            amplitudes.append((present + kick)[None])
        m = -m if round(turns) % 2 else m
    measured = isinstance(pulses[-1], Homodyne)
    return Branches(
        stage, np.concatenate(times), np.vstack(amplitudes), measured, len(coupled) > 1, complete
    )
