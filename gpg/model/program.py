"""Pulses put in order: a straight schedule, or a tree that branches on measurements."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

from gpg.model.device import Calibration, Device, Noise, Variation
from gpg.model.pulses import Count, Homodyne, Pulse

Output: TypeAlias = Literal["data", "ancilla"]
EngineName: TypeAlias = Literal["auto", "closed_form", "kernel", "qutip"]
Labels: TypeAlias = tuple[tuple[str, float], ...]
DEFAULT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Schedule:
    """One sequence of pulses, on a symmetric initial state given by its amplitudes by weight.

    `prior` multiplies the reported probability: the chance that this schedule is played at all.
    Without `ancilla_initial`, the ancilla starts in weight 0. The result is the mean over the
    `drift`, and over any standard deviations in `variation`.

    Examples:
        >>> schedule = gpg.Schedule(qubits=2, initial=[1, 0, 0], pulses=[gpg.Rotate("pi")])
        >>> print(gpg.play(schedule).weight_probabilities[2].round(6))
        1.0
    """

    qubits: int
    initial: tuple[complex, ...]
    pulses: tuple[Pulse, ...]
    device: Device = Device()
    noise: Noise = Noise()
    ancilla_qubits: int = 0
    ancilla_initial: tuple[complex, ...] | None = None
    output: Output | Literal["both"] = "data"
    prior: float = 1.0
    tolerance: float = DEFAULT_TOLERANCE
    engine: EngineName = "auto"
    variation: Variation = Variation()
    drift: Calibration = Calibration()


@dataclass(frozen=True, eq=False)
class Step:
    """Pulses that find the mode initialised and leave it so.

    Paths that end in the same Step objects are simulated together from there on. `loops` counts
    the closed loops of the mode among the pulses. A step that joins several has them as `parts`.
    """

    stage: str
    pulses: tuple[Pulse, ...]
    loops: int = 0
    parts: tuple["Step", ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """What follows a reading. `labels` say what was learnt, such as (("j", 2.5), ("w", 1))."""

    labels: Labels
    node: "Node"


@dataclass(frozen=True, eq=False)
class Readout:
    """Pointer pulses and a reading. Rising thresholds cut the whole line into the outcomes.

    The reading is a homodyne, which takes the `duration` if it is made through a `port`. Or it is
    the number of 1s in the `counted` register, whose thresholds are half-integers. A count does
    not reset the mode, so what the steps before it left there goes on into the outcomes.
    """

    pointer: Step
    phase: float
    thresholds: tuple[float, ...]
    outcomes: tuple[Outcome, ...]
    duration: float = 0.0
    port: float = 0.0
    counted: Output | None = None

    def __post_init__(self) -> None:
        assert bool(self.duration) == bool(self.port), "a wait belongs in the pointer"

    def window(self, low: float = -math.inf, high: float = math.inf) -> Homodyne | Count:
        """The pulse that keeps the readings between two thresholds. By default it keeps all."""
        if self.counted is None:
            return Homodyne(self.phase, low, high, self.duration, self.port)
        highest = high if high == math.inf else math.floor(high)
        return Count(self.counted, math.ceil(max(low, 0)), highest)

    @property
    def windows(self) -> tuple[Homodyne | Count, ...]:
        edges = (-math.inf, *self.thresholds, math.inf)
        return tuple(self.window(low, high) for low, high in pairwise(edges))


@dataclass(frozen=True, eq=False)
class Node:
    """Steps, then a readout or the end.

    At an end, `output` holds the result and `target` names the states that it is scored against.
    """

    steps: tuple[Step, ...]
    readout: Readout | None = None
    output: Output = "data"
    target: str = "output"


@dataclass(frozen=True, eq=False)
class Path:
    """One sequence of outcomes through a tree, with each reading's window among its pulses."""

    labels: Labels
    steps: tuple[Step, ...]
    end: Node

    @property
    def pulses(self) -> tuple[Pulse, ...]:
        return tuple(pulse for step in self.steps for pulse in step.pulses)

    @property
    def duration(self) -> float:
        return sum(pulse.duration for step in self.steps for pulse in step.pulses)


def paths(node: Node) -> Iterator[Path]:
    """Every path, depth first and from the lowest window up."""
    if node.readout is None:
        yield Path((), node.steps, node)
        return
    pointer = node.readout.pointer
    for window, outcome in zip(node.readout.windows, node.readout.outcomes, strict=True):
        measured = Step(pointer.stage, (*pointer.pulses, window), pointer.loops)
        for rest in paths(outcome.node):
            steps = (*node.steps, measured, *rest.steps)
            yield Path((*outcome.labels, *rest.labels), steps, rest.end)
