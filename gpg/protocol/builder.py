"""Makes an experiment's steps, from its tuned parameters where it has them.

A step made beside `Idle.holding` leaves both registers as its ideal operation would, but for
a known twist, which `Builder.twist_in` gives and a gate must undo.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Literal, TypeVar, cast

import numpy as np

from gpg.arrays import Complex
from gpg.codes import no_code
from gpg.errors import InputError
from gpg.gates.circuit import Circuit
from gpg.gates.counting import count
from gpg.gates.entangler import CrossPhase, Support
from gpg.gates.goals import Goal, isometry
from gpg.gates.kinds.interface import Choose, Entangling
from gpg.gates.measurement import Measurement, Reading, with_feedback
from gpg.gates.pointers import Pointer, Windows
from gpg.gates.sequencer import NEGLIGIBLE_ERROR, GateStep, Sequencer, twist_sensitivity
from gpg.gates.setting import Idle, Setting
from gpg.gates.synthesis import synthesise
from gpg.gates.timing import zz_twist
from gpg.model.branches import Branches, propagate
from gpg.model.program import Node, Step
from gpg.model.pulses import REGISTERS, Delete, Displace, Drive, Insert, Register, Reset
from gpg.model.segments import segments_of
from gpg.protocol.experiment import ErrorCase, Experiment
from gpg.protocol.loop_choice import setting_of
from gpg.protocol.parameters import (
    NO_TWISTS,
    Choice,
    KnownTwists,
    Parameter,
    TunedParameters,
    has_table,
)
from gpg.spin.operators import projections

PLUS_MINUS = np.array([[1, 1], [1, -1]], dtype=complex) / math.sqrt(2)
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
        self.kind = self._setting.kind
        self._gates: dict[tuple[object, ...], Step] = {}

    def setting(self, idle: Idle | None = None) -> Setting:
        return self._setting.beside(Idle.resting(self.ancilla_qubits) if idle is None else idle)

    def holding(self, qubits: int, pair: float | None, mean: float = 0.0) -> Idle:
        """A register with a state of this mean m, at m = ±pair if that is given.

        Unless the result `holds_state`, the loops leave that register alone. The caller must then
        undo its precession and its `idle_light_shift`.
        """
        return self.kind.waiting(self._setting, qubits, pair, mean)

    def discarded(self, qubits: int, window: Sequence[float]) -> Idle:
        """A register that has been read, in this window of m, but may still be coupled."""
        setting, middle = self._setting, (window[0] + window[-1]) / 2
        if not setting.stray_chi:
            return Idle()
        if len(window) == 1 and setting.may_leave_unechoed(qubits):
            return Idle(qubits, middle)
        return self.holding(qubits, math.sqrt(np.mean(np.square(window))), middle)

    def idle_light_shift(self, *steps: Step) -> float:
        """The z angle that these steps' photons give a waiting register that is left alone."""
        setting, photon_time = self._setting, 0.0
        pulses = (pulse for step in steps for pulse in step.pulses) if setting.stray_chi else ()
        for _, excursion in groupby(pulses, key=lambda pulse: isinstance(pulse, Reset)):
            segments = segments_of(excursion, setting.device)
            trajectory = propagate(segments, Branches.of(0.0), setting.environment)
            photon_time += float(trajectory.photon_times().sum())
        return setting.stray_chi * photon_time

    def twist_in(self, register: Literal["data", "ancilla"], *steps: Step) -> float:
        """The κ of the exp(-iκ Jz²) that a register gets while it waits or is entangled."""
        index, device = REGISTERS.index(register), self._setting.device
        by_loops = sum(step.twists[index] for step in steps if isinstance(step, GateStep))
        return by_loops + sum(zz_twist(device, step.pulses, register) for step in steps)

    def sequencer(
        self, qubits: int, register: Register = "data", idle: Idle | None = None
    ) -> Sequencer:
        return self.kind.sequencer(self.setting(idle), qubits, register)

    def is_tuned(self, name: str) -> bool:
        return name in self._tuned.tables

    def choose(
        self,
        name: str,
        form: type[_Parameter],
        default: Callable[[], _Parameter],
        qubits: int,
        idle: Idle | None = None,
        count: int = 1,
    ) -> _Parameter:
        """The tuned parameter of this name, or else the default. See `TunedParameters.get`."""
        if name not in self.choices:
            value = self._tuned.get(name, form, qubits, count) or default()
            self.choices[name] = Choice(
                value, qubits, self.setting(idle), pinned=not has_table(value)
            )
        return cast(_Parameter, self.choices[name].value)

    def circuit(
        self, name: str, goals: Sequence[Goal], qubits: int, idle: Idle | None = None
    ) -> Circuit:
        def search() -> Circuit:
            conditions = self.kind.conditions(self.setting(idle), qubits)
            return synthesise(goals, qubits, conditions, self.experiment.seed)

        circuit = self.choose(name, self.kind.circuit, search, qubits, idle)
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
        twists: KnownTwists = NO_TWISTS,
    ) -> Step:
        """A gate that meets one goal in each sector j. The same name gives the same Step.

        It undoes the `twists` that the register gets on either side of it.
        """
        if (key := (stage, name, register, idle, twists)) not in self._gates:
            planned = self._planned_twists(name, twists, qubits, idle)
            if planned != NO_TWISTS:
                goals = [goal.twisted(planned.before, planned.after) for goal in goals]
            circuit = self.circuit(name, goals, qubits, idle)
            sequencer = self.sequencer(qubits, register, idle)
            sequencer.twist(planned.before - twists.before)
            sequencer.circuit(circuit)
            sequencer.twist(planned.after - twists.after)
            destructive = all(goal.destructive for goal in goals)
            self._gates[key] = sequencer.finished_gate(stage, destructive)
        return self._gates[key]

    def _planned_twists(
        self, name: str, twists: KnownTwists, qubits: int, idle: Idle | None
    ) -> KnownTwists:
        """The twists that the circuit is made for, rounded so that devices share circuits."""
        table, sensitivity = f"twists_{name}", twist_sensitivity(qubits)
        is_made = self.is_tuned(name) or name in self.choices
        is_needed = sensitivity and twists != NO_TWISTS and not is_made
        if not (is_needed or self.is_tuned(table) or table in self.choices):
            return NO_TWISTS

        def rounded() -> KnownTwists:
            allowed = max(self.setting(idle).layer_error(qubits) / 50, NEGLIGIBLE_ERROR)
            step = 2.0 ** math.floor(math.log2(2 * math.sqrt(allowed / sensitivity)))
            return KnownTwists.of(*(step * round(x / step) for x in (twists.before, twists.after)))

        return self.choose(table, KnownTwists, rounded, qubits, idle)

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
        if self.experiment.protocol.readout == "count" and not design:
            return with_feedback(count(setting, qubits, stage, windows), setting, qubits)

        def designed() -> Pointer:
            if design:
                return design(setting, size)
            return self.kind.linear_pointer(setting, qubits, windows, size)

        if size and name not in self.choices:
            if (reached := (pinned := designed()).size) < size * (1 - 1e-9):
                raise InputError(
                    f"protocol.{key}: {size:g} needs more than device.max_photons = "
                    f"{setting.device.max_photons:g}, which allows "
                    f"{math.floor(reached * 100) / 100:g}"
                )
            self.choices[name] = Choice(pinned, qubits, setting, pinned=True)
        pointer = self.choose(name, Pointer, designed, qubits, idle, len(windows) - 1)
        measured = self.kind.measure(setting, qubits, Reading(stage, pointer, windows, not design))
        return with_feedback(measured, setting, qubits)

    def entangle(self, name: str, qubits: int, phase: CrossPhase) -> Step:
        """Gives the data, of `qubits`, and the ancilla this phase."""
        return self.kind.entangle(self._beside_ancilla, qubits, phase, self._chooser(name, qubits))

    def entangle_pairs(self, name: str, qubits: int, pairs: tuple[float, float]) -> Entangling:
        choose = self._chooser(name, qubits)
        return self.kind.entangle_pairs(self._beside_ancilla, qubits, pairs, choose)

    def entangle_codes(self, name: str, qubits: int, g: int, cz: CrossPhase) -> Entangling:
        choose = self._chooser(name, qubits)
        return self.kind.entangle_codes(self._beside_ancilla, qubits, g, cz, choose)

    @property
    def _beside_ancilla(self) -> Setting:
        return self.setting(Idle.holding(self.ancilla_qubits))

    def _chooser(self, name: str, qubits: int) -> Choose:
        """`choose` for the entangler of this name, between the data and the ancilla."""
        total, idle = qubits + self.ancilla_qubits, self._beside_ancilla.idle
        return cast(Choose, lambda form, design: self.choose(name, form, design, total, idle))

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
            lit = [s.stage for s in steps if any(isinstance(p, Displace | Drive) for p in s.pulses)]
            pulses = tuple(pulse for step in steps for pulse in step.pulses)
            loops = sum(step.loops for step in steps)
            stage = "+".join(dict.fromkeys(lit)) or steps[0].stage
            known[steps] = Step(stage, pulses, loops, steps)
        return known.get(steps, steps[0])

    def visit(node: Node) -> Node:
        groups: list[Step] = []
        waiting: tuple[Step, ...] = ()
        for step in node.steps:
            on_mode = (p for p in step.pulses[::-1] if isinstance(p, Displace | Drive | Reset))
            last = next(on_mode, None)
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
