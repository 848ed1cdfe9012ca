"""How an experiment works: its likeliest path, the mode's branches, and the homodyne readings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.execute import Inputs, execute
from gpg.engines.outputs import Execution
from gpg.model.device import Environment
from gpg.model.photons import advance, coupling, nearly_half_turns
from gpg.model.program import Labels, Node, Outcome, Output, Readout, Step, paths
from gpg.model.pulses import Displace, Homodyne, Pulse, Reset, Rotate, added_qubits, names
from gpg.protocol.averaging import as_played
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.spin.operators import projections
from gpg.spin.sectors import sectors_of

_SAMPLES = np.linspace(0, 1, 65)[1:, None]
_SCOUTING_BINS = 24
_BIN_WIDTH = 0.25  # The vacuum's standard deviation is 0.71.
_BIN_COUNTS = (80, 200)
_NEGLIGIBLE = 1e-4
_MOST_EXAMPLES = 6


@dataclass(frozen=True, eq=False)
class Branches:
    """The mode between two resets. `amplitudes` has axes (time, weight at the start).

    The weight is that of both registers if both are coupled. Kerr is left out. A rotation that
    mixes the weights ends the branches early, and `complete` is then false. `first_pulse` counts
    the path's pulses before these, and `end` is the time of the reset or reading.
    """

    stage: str
    first_pulse: int
    times: Real
    amplitudes: Complex
    end: float
    measured: bool
    registers: tuple[Output, ...]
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
    """One path, which takes the likelier outcome of each reading for a maximally mixed input.

    `examples` has one excursion of each kind, with the probability of each of its branches.
    """

    steps: tuple[Step, ...]
    excursions: list[Branches]
    examples: list[tuple[Branches, Real]]
    readings: list[Reading]
    ancilla_qubits: int
    chi: float


def dissect(experiment: Experiment) -> Anatomy:
    compiled, environment = as_played(
        compile_experiment(experiment), experiment.calibration, experiment.environment
    )
    simulation = _Simulation(compiled, experiment, environment)
    root = max((case.root for case in compiled.cases), key=lambda root: len(list(paths(root))))
    output = next(paths(root)).end.output
    end = Node((), output=output)
    passed: list[tuple[Node, int]] = []
    steps: list[Step] = []
    readings = []
    node = root
    while readout := node.readout:
        reading = _Detector(simulation, passed, node, end).reading()
        choice = int(np.argmax(reading.chances.round(4)))
        readings.append(reading)
        passed.append((node, choice))
        pointer = readout.pointer
        steps += [*node.steps, Step(pointer.stage, (*pointer.pulses, readout.windows[choice]))]
        node = readout.outcomes[choice].node
    steps += node.steps
    excursions = list(_excursions(steps, compiled, environment))
    pulses = tuple(pulse for step in steps for pulse in step.pulses)
    examples = [
        (each, simulation.weight_probabilities(pulses[: each.first_pulse], each.registers))
        for each in _one_of_each_kind(excursions)
    ]
    ancilla_qubits, chi = compiled.ancilla_qubits, experiment.device.chi
    return Anatomy(tuple(steps), excursions, examples, readings, ancilla_qubits, chi)


def _one_of_each_kind(excursions: Sequence[Branches]) -> list[Branches]:
    """The first and the last gate, the entangler and every pointer: other gates look alike."""
    entangler = next((each for each in excursions if len(each.registers) > 1), None)
    kept = (*excursions[:1], entangler, *excursions[-1:])
    return [each for each in excursions if each.measured or each in kept][:_MOST_EXAMPLES]


@dataclass(frozen=True, eq=False)
class _Simulation:
    """Plays parts of the experiment on a maximally mixed logical input."""

    compiled: Compiled
    experiment: Experiment
    environment: Environment

    def play(self, root: Node, tolerance: float) -> Execution:
        def mixed(states: Complex) -> Complex:
            return np.asarray(states @ states.conj().T / states.shape[1])[None]

        compiled = self.compiled
        ancilla = None if compiled.ancilla_inputs is None else mixed(compiled.ancilla_inputs)
        inputs = Inputs((compiled.qubits, compiled.ancilla_qubits), mixed(compiled.inputs), ancilla)
        engine = self.experiment.engine
        return execute(root, inputs, self.environment, engine=engine, tolerance=tolerance)

    def weight_probabilities(self, pulses: tuple[Pulse, ...], registers: Sequence[Output]) -> Real:
        """Of the registers' joint weight. Until they are entangled, they are independent."""
        joint: Real = np.ones(1)
        for register in registers:
            root = Node((Step("before", pulses),), output=register)
            (arrival,) = self.play(root, _NEGLIGIBLE).arrivals
            own = sectors_of(arrival.qubits).weight_probabilities(arrival.states[0, 0, 0])
            joint = np.convolve(joint, own / own.sum())
        return joint


@dataclass(frozen=True, eq=False)
class _Detector:
    """Plays the tree up to the readout of `node`, and cuts that reading into narrow windows."""

    simulation: _Simulation
    passed: Sequence[tuple[Node, int]]
    node: Node
    end: Node

    def reading(self) -> Reading:
        readout = self.node.readout
        assert readout is not None
        cuts = np.array(readout.thresholds)
        reach = 2 * math.sqrt(2 * self.simulation.experiment.nominal.device.max_photons) + 5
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
        chances = np.zeros(len(windows))
        for arrival in self.simulation.play(root, _NEGLIGIBLE * len(windows)).arrivals:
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
    qubits: dict[Output, int] = {"data": compiled.qubits, "ancilla": compiled.ancilla_qubits}
    time = start = 0.0
    played = 0
    for step in steps:
        pulses: list[Pulse] = []
        for pulse in step.pulses:
            played += 1
            qubits["data"] += added_qubits(pulse)
            if pulses or isinstance(pulse, Displace):
                start = start if pulses else time
                pulses.append(pulse)
            if pulses and isinstance(pulse, Reset | Homodyne):
                yield _branches(
                    step.stage, pulses, played - len(pulses), start, qubits, environment
                )
                pulses = []
            time += pulse.duration


def _branches(
    stage: str,
    pulses: Sequence[Pulse],
    first_pulse: int,
    start: float,
    qubits: dict[Output, int],
    environment: Environment,
) -> Branches:
    device = environment.device
    coupled: list[Output] = [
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
            if not nearly_half_turns(pulse.angle):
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
    path = np.concatenate(times), np.vstack(amplitudes)
    end = start + sum(pulse.duration for pulse in pulses)
    return Branches(stage, first_pulse, *path, end, measured, tuple(coupled), complete)
