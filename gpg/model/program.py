"""Pulses put in order: a straight schedule, or a tree that branches on measurements."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from gpg.model.device import Device, Noise, Variation
from gpg.model.pulses import Homodyne, Pulse

Output: TypeAlias = Literal["data", "ancilla"]
EngineName: TypeAlias = Literal["auto", "closed_form", "kernel", "qutip"]
Labels: TypeAlias = tuple[tuple[str, float], ...]
DEFAULT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Schedule:
    """One sequence of pulses, on a symmetric initial state given by its amplitudes by weight.

    `prior` multiplies the reported probability: the chance that this schedule is played at all.
    Without `ancilla_initial`, the ancilla starts in weight 0.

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
    """Pointer pulses and a homodyne. Rising thresholds cut the whole line into the outcomes."""

    pointer: Step
    phase: float
    thresholds: tuple[float, ...]
    outcomes: tuple[Outcome, ...]

    @property
    def windows(self) -> tuple[Homodyne, ...]:
        edges = (-math.inf, *self.thresholds, math.inf)
        return tuple(Homodyne(self.phase, *edges[i : i + 2]) for i in range(len(edges) - 1))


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
    """One sequence of outcomes through a tree, with each homodyne's window among its pulses."""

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
