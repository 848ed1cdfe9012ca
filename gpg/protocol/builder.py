"""Makes an experiment's steps, from its tuned parameters where it has them.

A step made beside `Idle.holding` leaves both registers as its ideal operation would.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from gpg.arrays import Complex
from gpg.codes import no_code
from gpg.errors import InputError
from gpg.gates.circuit import Circuit, EchoedCircuit, PlainCircuit
from gpg.gates.entangler import EchoedEntangler, Support, echoed_entangler
from gpg.gates.goals import Goal, isometry
from gpg.gates.pointers import Measurement, Pointer, Windows, linear_pointer, measurement
from gpg.gates.sequencer import Sequencer
from gpg.gates.setting import Idle, Setting
from gpg.gates.synthesis import conditions_for, synthesise
from gpg.model.program import Node, Outcome, Readout, Step
from gpg.model.pulses import Delete, Displace, Insert, Register, Reset
from gpg.protocol.experiment import ErrorCase, Experiment
from gpg.protocol.parameters import Choice, Parameter, TunedParameters
from gpg.spin.operators import projections

PLUS_MINUS = np.array([[1, 1], [1, -1]], dtype=complex) / math.sqrt(2)
# With more qubits than this in all, the registers are too large to simulate jointly for long.
_MOST_QUBITS_JOINTLY = 12
_Parameter = TypeVar("_Parameter", bound=Parameter)


def unencoded(qubits: int) -> Complex:
    return no_code(qubits).codewords


def pair_states(dimension: int, pair: float) -> Complex:
    """Logical 0 at m = -pair, and logical 1 at m = pair."""
    return np.equal.outer(projections(dimension), [-pair, pair]).astype(complex)


def support(*states: Complex) -> Support:
    """The values of m on which these columns, each in its own sector, have weight."""
    found = (projections(len(one))[np.abs(one).max(axis=1) > 1e-12] for one in states)
    return tuple(np.unique(np.concatenate(list(found))).tolist())


def duration(*steps: Step) -> float:
    return sum(pulse.duration for step in steps for pulse in step.pulses)


def readout(measured: Measurement, outcomes: Iterable[Outcome]) -> Readout:
    return Readout(measured.step, measured.phase, measured.thresholds, tuple(outcomes))


def setting_of(experiment: Experiment) -> Setting:
    protocol = experiment.protocol
    return Setting(
        experiment.nominal,
        protocol.loops == "echoed",
        protocol.echo,
        protocol.closure_loss,
        protocol.reset_after_gates,
    )


class Builder:
    """Keeps in `choices` each parameter that it went by, for `tune` to improve on.

    `ancilla_qubits` is the size of the ancilla. Wherever `idle` is left out, the data is the busy
    register and the ancilla rests in weight 0.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.ancilla_qubits = experiment, 0
        self.choices: dict[str, Choice] = {}
        self._tuned = TunedParameters(experiment)
        self._setting = setting_of(experiment)
        self.echoed = self._setting.echoed
        self._gates: dict[tuple[object, ...], Step] = {}

    def setting(self, idle: Idle | None = None) -> Setting:
        return self._setting.beside(Idle.resting(self.ancilla_qubits) if idle is None else idle)

    def holding(self, qubits: int, pair: float | None, mean: float = 0.0) -> Idle:
        """A register with a state of this mean m, at m = ±pair if that is given.

        Plain loops leave it alone, so the caller must undo its precession and its light shift.
        """
        if not self.echoed:
            return Idle(qubits, mean)
        return Idle(qubits, None, pair if self._setting.dark_flips else None)

    def discarded(self, qubits: int, window: Sequence[float]) -> Idle:
        """A register that has been read, in this window of m, but may still be coupled."""
        setting = self._setting
        if not setting.stray_chi:
            return Idle()
        if self.echoed and (len(window) > 1 or not setting.spares_echo(qubits)):
            return self.holding(qubits, math.sqrt(np.mean(np.square(window))))
        return Idle(qubits, (window[0] + window[-1]) / 2)

    def sequencer(
        self, qubits: int, register: Register = "data", idle: Idle | None = None
    ) -> Sequencer:
        return Sequencer(self.setting(idle), qubits, register)

    def is_tuned(self, name: str) -> bool:
        return name in self._tuned.tables

    def choose(
        self,
        name: str,
        kind: type[_Parameter],
        default: Callable[[], _Parameter],
        qubits: int,
        idle: Idle | None = None,
        count: int = 1,
    ) -> _Parameter:
        """The tuned parameter of this name, or else the default. See `TunedParameters.get`."""
        if name not in self.choices:
            value = self._tuned.get(name, kind, qubits, count) or default()
            self.choices[name] = Choice(value, qubits, self.setting(idle))
        return cast(_Parameter, self.choices[name].value)

    def circuit(
        self, name: str, goals: Sequence[Goal], qubits: int, idle: Idle | None = None
    ) -> Circuit:
        def search() -> Circuit:
            conditions = conditions_for(self.setting(idle), qubits)
            return synthesise(goals, qubits, conditions, self.experiment.seed)

        kind: type[Circuit] = EchoedCircuit if self.echoed else PlainCircuit
        circuit = self.choose(name, kind, search, qubits, idle)
        self.choices[name] = replace(self.choices[name], goals=goals)
        return circuit

    def gate(
        self,
        stage: str,
        name: str,
        goals: Sequence[Goal],
        qubits: int,
        register: Register = "data",
        idle: Idle | None = None,
    ) -> Step:
        """One goal for each sector j. The same name gives the same circuit, and the same Step."""
        if (key := (stage, name, register, idle)) not in self._gates:
            sequencer = self.sequencer(qubits, register, idle)
            sequencer.circuit(self.circuit(name, goals, qubits, idle))
            destructive = self.echoed and all(goal.destructive for goal in goals)
            self._gates[key] = sequencer.step(stage, keeps_phase=not destructive)
        return self._gates[key]

    def measure(
        self,
        stage: str,
        name: str,
        qubits: int,
        windows: Windows,
        design: Callable[[Setting, float | None], Pointer] | None = None,
        key: str = "readout_pointer",
        idle: Idle | None = None,
    ) -> Measurement:
        """Reads which window the data's m is in. Without a `design` that destroys the state.

        The pointer has the size that the protocol's `key` pins, or is tuned, or else is designed.
        """
        setting, size = self.setting(idle), getattr(self.experiment.protocol, key)

        def designed() -> Pointer:
            if design:
                return design(setting, size)
            return linear_pointer(setting, qubits, windows, size)

        if size and name not in self.choices:
            if (reached := (pinned := designed()).size) < size * (1 - 1e-9):
                raise InputError(
                    f"protocol.{key}: {size:g} needs more than device.max_photons = "
                    f"{setting.device.max_photons:g}, which allows "
                    f"{math.floor(reached * 100) / 100:g}"
                )
            self.choices[name] = Choice(pinned, qubits, setting, pinned=True)
        pointer = self.choose(name, Pointer, designed, qubits, idle, len(windows) - 1)
        return measurement(pointer, stage, setting, qubits, windows, destructive=not design)

    def entangle(
        self,
        name: str,
        strength: float,
        qubits: int,
        supports: tuple[Support, Support],
        origins: tuple[float, float] = (0.0, 0.0),
    ) -> Step:
        """exp(i·strength·(m - m0)(m' - m0')) on the data, of `qubits`, and the ancilla.

        Each pair of arguments has the data's first: the m that the states have, and m0.
        """
        idle, total = Idle.holding(self.ancilla_qubits), qubits + self.ancilla_qubits
        setting = replace(self.setting(idle), echoed=True)

        def design() -> EchoedEntangler:
            return echoed_entangler(strength, *supports, setting, qubits)[1]

        # Where the registers can be parted, a reset on either side keeps them apart.
        parted = not setting.stray_chi and total > _MOST_QUBITS_JOINTLY and setting.resets is None
        sequencer = Sequencer(setting, qubits)
        if parted:
            sequencer.reset()
        entangler = self.choose(name, EchoedEntangler, design, total, idle)
        sequencer.loop(entangler.loop(total), entangles=True)
        if parted:
            sequencer.reset()
        sequencer.rz(strength * origins[1], strength * origins[0])
        return sequencer.step("entangle")

    def encode(self) -> Step:
        code = self.experiment.code
        goal = isometry(unencoded(code.qubits), code.codewords)
        return self.gate("encode", "encode", [goal], code.qubits)

    def errors(self, case: ErrorCase) -> tuple[Step, ...]:
        """The deletions and insertions, as one step or none."""
        insertion = self.experiment.insertion
        inserted = (Insert(insertion.state, insertion.position),) * case.inserted
        pulses = (Delete(),) * case.deleted + inserted
        stage = "+".join(["delete"] * bool(case.deleted) + ["insert"] * bool(inserted))
        return (Step(stage, pulses),) if pulses else ()


def joining_steps(root: Node) -> Node:
    """A step must leave the mode initialised. So one that ends with no reset joins the next."""
    known: dict[tuple[Step, ...], Step] = {}

    def joined(steps: tuple[Step, ...]) -> Step:
        if len(steps) > 1 and steps not in known:
            lit = (
                step.stage for step in steps if any(isinstance(p, Displace) for p in step.pulses)
            )
            pulses = tuple(pulse for step in steps for pulse in step.pulses)
            known[steps] = Step("+".join(dict.fromkeys(lit)), pulses, sum(s.loops for s in steps))
        return known.get(steps, steps[0])

    def visit(node: Node) -> Node:
        groups: list[Step] = []
        waiting: tuple[Step, ...] = ()
        for step in node.steps:
            last = next((p for p in step.pulses[::-1] if isinstance(p, Displace | Reset)), None)
            waiting += (step,)
            if isinstance(last, Reset) or (last is None and len(waiting) == 1):
                groups.append(joined(waiting))
                waiting = ()
        if node.readout is None:
            return replace(node, steps=(*groups, joined(waiting)) if waiting else tuple(groups))
        pointer = joined((*waiting, node.readout.pointer))
        outcomes = tuple(replace(one, node=visit(one.node)) for one in node.readout.outcomes)
        read = replace(node.readout, pointer=pointer, outcomes=outcomes)
        return replace(node, steps=tuple(groups), readout=read)

    return visit(root)
