"""Cuts a tree of pulses into excursions, and gives each an engine."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TypeAlias

from gpg.engines.closed_form import ClosedForm
from gpg.engines.excursion import Closing, CountPhotons, Excursion
from gpg.engines.interface import Engine, FactorisingEngine
from gpg.engines.limits import require_memory
from gpg.errors import InputError
from gpg.model.device import Environment
from gpg.model.program import EngineName, Labels, Node, Step
from gpg.model.pulses import Homodyne, Pulse, Reset
from gpg.spin.sectors import element_count

_POINTER_CLAIM = 40


@dataclass(frozen=True, eq=False)
class Move:
    excursion: Excursion
    engine: Engine

    @property
    def claim(self) -> int:
        """Its share of the tolerance. A pointer's branches part widely, so it costs the most."""
        if self.engine.name == "closed_form":
            return 0
        is_pointer = isinstance(self.excursion.closings[0], Homodyne)
        return 1 + self.excursion.timed_pulses + _POINTER_CLAIM * is_pointer


# Moves, and which of its closings each takes.
Route: TypeAlias = tuple[tuple[Move, int], ...]


@dataclass(eq=False)
class Plan:
    """Moves in order. The last one's closings lead to the children, if there are any."""

    labels: Labels
    node: Node
    moves: list[Move]
    children: list["Plan"] = field(default_factory=list)

    def all_moves(self) -> Iterator[Move]:
        yield from self.moves
        for child in self.children:
            yield from child.all_moves()

    def ends(self) -> list["Plan"]:
        return [end for child in self.children for end in child.ends()] or [self]

    def routes(self, start: int = 0) -> list[tuple["Plan", Route]]:
        """Each end, and the way to it from the move at `start`."""
        lead = tuple((move, 0) for move in self.moves[start:])
        return [
            (end, (*lead[:-1], (self.moves[-1], closing), *route))
            for closing, child in enumerate(self.children)
            for end, route in child.routes()
        ] or [(self, lead)]


@cache
def _engine(name: str) -> Engine:
    # numba and QuTiP are slow to import, and many runs need neither.
    if name == "kernel":
        from gpg.engines.kernel.engine import Kernel

        return Kernel()
    if name == "qutip":
        from gpg.engines.qutip_reference import QutipReference

        return QutipReference()
    return ClosedForm()


def _choose(name: EngineName, excursion: Excursion) -> Engine:
    engine = _engine("closed_form" if name == "auto" else name)
    objection = engine.objection(excursion)
    if objection is None:
        return engine
    if name == "auto":
        return _engine("kernel")
    raise InputError(f"engine: {name} cannot play this, because {objection}. Use engine auto")


@dataclass
class _Planner:
    environment: Environment
    by_stage: Mapping[str, Environment]
    engine: EngineName
    jointly: bool
    count_photons: bool
    _known: dict[object, list[Move]] = field(default_factory=dict)

    def moves(
        self, step: Step, last: tuple[Closing, ...], qubits: tuple[int, int], at_rest: bool
    ) -> list[Move]:
        key = (step, last, qubits, at_rest)
        if key in self._known:
            return self._known[key]
        cuts: list[tuple[tuple[Pulse, ...], tuple[Closing, ...]]] = []
        start = 0
        for index, pulse in enumerate(step.pulses):
            if isinstance(pulse, Reset | Homodyne):
                cuts.append((step.pulses[start:index], (pulse,)))
                start = index + 1
        if last or start < len(step.pulses):
            cuts.append((step.pulses[start:], last or (Reset(),)))
        environment = self.by_stage.get(step.stage, self.environment)
        moves = self._known[key] = []
        for pulses, closings in cuts:
            excursion = Excursion(pulses, closings, qubits, environment, at_rest, self.jointly)
            moves.append(Move(excursion, _choose(self.engine, excursion)))
            qubits, at_rest = excursion.qubits_after, excursion.ancilla_at_rest
        return moves

    def plan(self, node: Node, labels: Labels, qubits: tuple[int, int], at_rest: bool) -> Plan:
        plan = Plan(labels, node, [])
        steps: list[tuple[Step, tuple[Closing, ...]]] = [(step, ()) for step in node.steps]
        if node.readout is not None:
            steps.append((node.readout.pointer, node.readout.windows))
        elif self.count_photons:
            steps[-1] = (node.steps[-1], (Reset(), CountPhotons()))
        for step, last in steps:
            plan.moves += self.moves(step, last, qubits, at_rest)
            if plan.moves:
                latest = plan.moves[-1].excursion
                qubits, at_rest = latest.qubits_after, latest.ancilla_at_rest
        if node.readout is not None:
            plan.children = [
                self.plan(outcome.node, (*labels, *outcome.labels), qubits, at_rest)
                for outcome in node.readout.outcomes
            ]
        elif self.count_photons:
            plan.children = [Plan(labels, node, []) for _ in range(2)]
        return plan


def _factorises(plan: Plan, entangled: bool = False) -> bool:
    """Whether the registers meet at most once on each path, in a way that can be contracted."""
    for move in plan.moves:
        if len(move.excursion.involved) == 2:
            if (
                entangled
                or len(move.excursion.closings) > 1
                or len({end.node.output for end in plan.ends()}) > 1
                or not isinstance(move.engine, FactorisingEngine)
                or not move.engine.factorises(move.excursion)
            ):
                return False
            entangled = True
    return all(_factorises(child, entangled) for child in plan.children)


def make_plan(
    root: Node,
    qubits: tuple[int, int],
    ancilla_at_rest: bool,
    environment: Environment,
    by_stage: Mapping[str, Environment],
    engine: EngineName,
    count_photons: bool,
) -> tuple[Plan, bool]:
    """The plan, and whether it stores the registers jointly."""
    if engine == "qutip":
        # The reference takes none of the short cuts that it is there to check.
        ancilla_at_rest = qubits[1] == 0
    else:
        planner = _Planner(environment, by_stage, engine, False, count_photons)
        plan = planner.plan(root, (), qubits, ancilla_at_rest)
        if _factorises(plan):
            return plan, False
    planner = _Planner(environment, by_stage, engine, True, count_photons)
    return planner.plan(root, (), qubits, ancilla_at_rest), True


def check_memory(plan: Plan, operators: int, jointly: bool) -> None:
    for move in set(plan.all_moves()):
        excursion = move.excursion
        # Each register's noise generators take some 60 numbers an element while they are built.
        needed = 16.0 * 60 * sum(map(element_count, excursion.qubits_after))
        drivers = "the number of qubits (code, or qubits and ancilla_qubits)"
        if len(excursion.involved) == 1 or jointly:
            needed += move.engine.memory(excursion, operators)
        if len(excursion.involved) == 2:
            drivers += ", in both registers at once (device.residual_chi joins them)"
        if move.engine.name != "closed_form":
            drivers += (
                ", and the Fock cutoff, which grows with the displacements (device.max_photons), "
                "device.kerr, noise.thermal_photons, noise.mode_dephasing and noise.relaxation"
            )
        require_memory(needed, drivers)
