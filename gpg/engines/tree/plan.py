"""Cuts a tree of pulses into excursions, gives each an engine, and decides what is stored jointly.

The registers are kept apart until they first meet. After they last meet, the readings of the one
that is discarded are carried back as observables. Only in between are they stored jointly, and not
at all if they meet once and the engine can factorise that excursion.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TypeAlias

from gpg.engines.closed_form.engine import ClosedForm
from gpg.engines.excursion import Action, Closing, CountPhotons, Excursion
from gpg.engines.interface import Engine, FactorisingEngine
from gpg.engines.spins.storage import Storages
from gpg.engines.tree.counts import joined_while_lit, split_at_count
from gpg.errors import InputError
from gpg.model.branches import UPRIGHT, rotated_axis
from gpg.model.brightness import on_a_pole
from gpg.model.device import Device, Environment
from gpg.model.program import EngineName, Labels, Node, Readout, Step
from gpg.model.pulses import REGISTERS, Homodyne, Reset, Rotate, names
from gpg.model.segments import Operation, Rotation, lower, waiting
from gpg.model.terms import equation_of
from gpg.runtime.memory import require_memory

# A pointer's branches part widely, which costs as much as so many timed pulses.
_POINTER_COST = 40
_LARGE_BYTES = 2e7
# Fastest first.
_AUTOMATIC = ("closed_form", "kernel")
# It only hands the state to each outcome of a count.
_BRANCHING = Step("", ())


@cache
def engine_named(name: str) -> Engine:
    # numba and QuTiP are slow to import, and many runs need neither.
    if name == "kernel":
        from gpg.engines.kernel.engine import Kernel

        return Kernel()
    if name == "qutip":
        from gpg.engines.qutip_reference import QutipReference

        return QutipReference()
    return ClosedForm()


def with_reading_times(operations: Iterable[Operation], device: Device) -> list[Operation]:
    """Before each homodyne through a port comes a segment for the time that it takes."""
    timed: list[Operation] = []
    for operation in operations:
        if isinstance(operation, Homodyne) and operation.port:
            timed.append(waiting(operation.duration, device))
        timed.append(operation)
    return timed


def cut_at_closings(
    operations: Iterable[Operation], last: tuple[Closing, ...]
) -> list[tuple[tuple[Action, ...], tuple[Closing, ...]]]:
    """The actions and the closings of each excursion. What is left open ends with the `last`."""
    cuts: list[tuple[tuple[Action, ...], tuple[Closing, ...]]] = []
    actions: list[Action] = []
    for operation in operations:
        if isinstance(operation, Reset | Homodyne):
            cuts.append((tuple(actions), (operation,)))
            actions = []
        else:
            actions.append(operation)
    if last or actions:
        cuts.append((tuple(actions), last or (Reset(),)))
    return cuts


@dataclass(frozen=True, eq=False)
class Task:
    """An excursion, and the engine that plays it."""

    excursion: Excursion
    engine: Engine
    asked_for: EngineName

    @classmethod
    def of(cls, excursion: Excursion, name: EngineName) -> "Task":
        for engine in map(engine_named, _AUTOMATIC if name == "auto" else (name,)):
            if (objection := engine.objection(excursion)) is None:
                return cls(excursion, engine, name)
        advice = "" if name == "auto" else ". Use engine auto"
        raise InputError(f"engine: {name} cannot play this, because {objection}{advice}")

    @cached_property
    def cost_weight(self) -> int:
        """Its work, in timed pulses. The closed form's does not count."""
        if self.engine.name == "closed_form":
            return 0
        is_pointer = isinstance(self.excursion.closings[0], Homodyne)
        timed = sum(1 for action in self.excursion.actions if action.duration)
        return 1 + timed + _POINTER_COST * is_pointer

    @cached_property
    def share(self) -> float:
        """Returns its weight in dividing the tolerance, which grows with the size of the state."""
        return self.cost_weight * math.sqrt(self._size)

    @property
    def is_large(self) -> bool:
        """Whether most of its time goes to compiled loops, which other threads can run beside."""
        return self._size > _LARGE_BYTES and self.excursion.mixing is not None

    @cached_property
    def _size(self) -> float:
        return self.cost_weight and self.engine.memory(self.excursion, 1)

    @property
    def meets(self) -> bool:
        """Whether it involves both registers."""
        return len(self.excursion.involved) == 2

    @cached_property
    def joint(self) -> "Task":
        """Returns the same task with both registers involved."""
        if self.meets:
            return self
        old = self.excursion
        jointly = Excursion(
            old.actions, old.closings, old.storages, old.environment, False, True, old.discarded
        )
        return Task.of(jointly, self.asked_for)


# Tasks, and which of its closings each takes.
Route: TypeAlias = tuple[tuple[Task, int], ...]


@dataclass(eq=False)
class Plan:
    """Tasks in order. The last one's closings lead to the children, if there are any.

    The registers part for good before the task at `parting`. If `contracted`, the task before
    that is their only meeting.
    """

    labels: Labels
    node: Node
    tasks: list[Task]
    children: list["Plan"] = field(default_factory=list)
    parting: int | None = None
    contracted: bool = False

    def all_plans(self) -> Iterator["Plan"]:
        yield self
        for child in self.children:
            yield from child.all_plans()

    def all_tasks(self, start: int = 0) -> list[Task]:
        return self.tasks[start:] + [task for child in self.children for task in child.all_tasks()]

    def ends(self) -> list["Plan"]:
        return [end for child in self.children for end in child.ends()] or [self]

    def routes(self, start: int = 0) -> list[tuple["Plan", Route]]:
        """Each end, and the way to it from the task at `start`."""
        lead = tuple((task, 0) for task in self.tasks[start:])
        return [
            (end, (*lead[:-1], (self.tasks[-1], closing), *route))
            for closing, child in enumerate(self.children)
            for end, route in child.routes()
        ] or [(self, lead)]


@dataclass
class Planner:
    """`by_stage` replaces the environment in some stages.

    `count_photons` gives each path a twin, whose mode is traced out against a†a.
    """

    environment: Environment
    by_stage: Mapping[str, Environment]
    engine: EngineName
    count_photons: bool = False
    _known: dict[object, list[Task]] = field(default_factory=dict)

    def plan(self, root: Node, storages: Storages, ancilla_at_rest: bool) -> Plan:
        # An engine without symmetry is there to check the short cuts, and takes none.
        takes_short_cuts = self.engine == "auto" or engine_named(self.engine).symmetric
        plan = self._plan(root, (), storages, ancilla_at_rest and takes_short_cuts)
        if storages[1].qubits:
            _store_jointly(plan, not takes_short_cuts)
        return plan

    def _tasks(
        self,
        step: Step,
        last: tuple[Closing, ...],
        storages: Storages,
        at_rest: bool,
        discarded: tuple[int, ...],
    ) -> list[Task]:
        key = (step, last, storages, at_rest, discarded)
        if key in self._known:
            return self._known[key]
        environment = self.environment
        if step.stage in self.by_stage:
            environment = replace(self.by_stage[step.stage], variation=environment.variation)
        tasks = self._known[key] = []
        device, window = environment.device, [one for one in last[:1] if isinstance(one, Homodyne)]
        operations = with_reading_times((*lower(step.pulses, device), *window), device)
        for actions, closings in cut_at_closings(operations[: -1 if window else None], last):
            dropped = discarded if closings is last else ()
            excursion = Excursion(actions, closings, storages, environment, at_rest, False, dropped)
            tasks.append(Task.of(excursion, self.engine))
            storages, at_rest = excursion.storages_after, excursion.ancilla_at_rest
        return tasks

    def _plan(
        self,
        node: Node,
        labels: Labels,
        storages: Storages,
        at_rest: bool,
        count: Step | None = None,
    ) -> Plan:
        """Plans a node and all below it. If a count leads here, `count` is the step with it."""
        plan, readout = Plan(labels, node, []), node.readout
        steps = [*([count] if count else []), *node.steps, *([readout.pointer] if readout else [])]
        is_warm = equation_of(self.environment).fills_the_vacuum
        if count or (readout and readout.counted):
            steps = joined_while_lit(steps, is_warm)
        last: tuple[Closing, ...] = (Reset(), CountPhotons()) * self.count_photons
        counts: Sequence[Step | None] = [None] * len(readout.outcomes) if readout else ()
        discarded: tuple[int, ...] = ()
        if readout and readout.counted:
            # A count leaves the mode as it is, so each outcome plays the open excursion anew.
            before, counts = split_at_count(steps.pop(), readout, is_warm)
            steps, last = [*steps, before, _BRANCHING], (Reset(),) * len(counts)
        elif readout:
            last = tuple(one for one in readout.windows if isinstance(one, Homodyne))
            discarded = _discarded(readout)
        for index, step in enumerate(steps, start=1):
            ending = (last, discarded) if index == len(steps) else ((), ())
            plan.tasks += self._tasks(step, ending[0], storages, at_rest, ending[1])
            if plan.tasks:
                latest = plan.tasks[-1].excursion
                storages, at_rest = latest.storages_after, latest.ancilla_at_rest
        if readout is not None:
            plan.children = [
                self._plan(outcome.node, (*labels, *outcome.labels), storages, at_rest, step)
                for outcome, step in zip(readout.outcomes, counts, strict=True)
            ]
        elif self.count_photons:
            plan.children = [Plan(labels, node, []) for _ in range(2)]
        return plan


def _only_flips(step: Step, register: str) -> bool:
    """Whether the step at most flips the register. A composite flip counts as a whole."""
    axis = UPRIGHT
    for pulse in step.pulses:
        if isinstance(pulse, Rotate) and names(pulse.register, register):
            axis = rotated_axis(axis, Rotation(pulse.angle, pulse.phase))
        elif not on_a_pole(axis):
            return False
    return on_a_pole(axis)


def _discarded(readout: Readout) -> tuple[int, ...]:
    """The registers that are not the output after a readout, and are at most flipped."""

    def is_discarded(node: Node, register: str) -> bool:
        if node.readout is None:
            return node.output != register and all(_only_flips(s, register) for s in node.steps)
        steps, outcomes = (*node.steps, node.readout.pointer), node.readout.outcomes
        return all(_only_flips(step, register) for step in steps) and all(
            is_discarded(outcome.node, register) for outcome in outcomes
        )

    return tuple(
        place
        for place, register in enumerate(REGISTERS)
        if all(is_discarded(outcome.node, register) for outcome in readout.outcomes)
    )


def _may_part(plan: Plan, start: int) -> bool:
    """Whether the registers never meet from this task on, and one of them is the output."""
    if plan.children and start == len(plan.tasks):
        return False
    return len({end.node.output for end in plan.ends()}) == 1 and all(
        not task.meets and task.engine.symmetric for task in plan.all_tasks(start)
    )


def _store_jointly(plan: Plan, entangled: bool) -> None:
    for index, task in enumerate(plan.tasks):
        if entangled and not task.meets and _may_part(plan, index):
            plan.parting = index
            return
        if (
            task.meets
            and not entangled
            and isinstance(task.engine, FactorisingEngine)
            and task.engine.factorises(task.excursion)
            and _may_part(plan, index + 1)
        ):
            plan.parting, plan.contracted = index + 1, True
            return
        entangled = entangled or task.meets
        plan.tasks[index] = task.joint if entangled else task
    for child in plan.children:
        _store_jointly(child, entangled)


def check_memory(plan: Plan, operators: int) -> float:
    """Refuses a plan that will not fit. Gives the bytes expected for its largest task."""
    most = 0.0
    contracted = {p.tasks[p.parting - 1] for p in plan.all_plans() if p.contracted and p.parting}
    for task in set(plan.all_tasks()):
        excursion = task.excursion
        # Each group's noise generators take some 60 numbers an element while they are built.
        needed = 16.0 * 60 * sum(sum(storage.shape) for storage in excursion.storages_after)
        drivers = "the number of qubits (code, or qubits and ancilla_qubits)"
        if task not in contracted:
            needed += task.engine.memory(excursion, operators)
        if task.meets:
            drivers += ", in both registers at once (device.coupling or residual_chi joins them)"
        if any(len(storage.groups) > 1 for storage in excursion.storages_after):
            drivers += ", those that variation sets apart"
        if task.engine.name != "closed_form":
            drivers += (
                ", and the Fock cutoff, which grows with the displacements (device.max_photons), "
                "device.kerr, noise.thermal_photons, noise.mode_dephasing, noise.relaxation and "
                "the time between the mode's resets (protocol.reset_after_gates)"
            )
        require_memory(needed, drivers)
        most = max(most, needed)
    return most
