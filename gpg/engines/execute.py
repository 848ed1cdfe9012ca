"""Plays a tree of pulses on one or two registers.

The registers are kept apart for as long as possible. Where they meet once, the later readings of
the register that is discarded are carried back to the meeting as observables.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.contraction import contract
from gpg.engines.excursion import REGISTERS
from gpg.engines.interface import Evolution, FactorisingEngine
from gpg.engines.plan import Move, Plan, Route, check_memory, make_plan
from gpg.engines.spin_maps import SpinMap, apply_maps
from gpg.model.device import Environment
from gpg.model.program import EngineName, Labels, Node
from gpg.model.pulses import Reset
from gpg.progress import advance, stage
from gpg.spin.sectors import sectors_of

_Product: TypeAlias = tuple[Complex, Complex]
# A plan, the place in it of the move that joins the registers, and their states before it.
_Meeting: TypeAlias = tuple[Plan, int, _Product]


@dataclass(frozen=True)
class Inputs:
    """Hermitian operators with axes (operator, m, m), in the sector that has their dimension.

    Every data operator is played with every ancilla operator. Without `ancilla`, that register
    starts in weight 0. The register that is not the output is traced out at the end against each
    of `observables`, or against the identity.
    """

    qubits: tuple[int, int]
    data: Complex
    ancilla: Complex | None = None
    observables: Complex | None = None


@dataclass(frozen=True)
class PathTrace:
    """The output's trace on one path. Axes: data operator, ancilla operator, observable.

    `index` is the path's place in the order of `gpg.model.program.paths`.
    """

    index: int
    labels: Labels
    end: Node
    traces: Real


@dataclass(frozen=True)
class Arrival:
    """The summed output of some paths. Axes: those of `PathTrace.traces`, then element."""

    paths: list[PathTrace]
    qubits: int
    states: Complex


@dataclass(frozen=True)
class Execution:
    arrivals: list[Arrival]
    error: float
    engines: list[str]


@dataclass
class _Traveller:
    """An output register with moves still to play, and the ends that it stands for."""

    register: int
    states: Complex
    route: Route
    end: Plan
    paths: list[PathTrace] = field(default_factory=list)


class _Executor:
    def __init__(self, plan: Plan, jointly: bool, inputs: Inputs, tolerance: float) -> None:
        self.jointly, self.inputs = jointly, inputs
        self.shape = (len(inputs.data), 1 if inputs.ancilla is None else len(inputs.ancilla))
        self.share = tolerance / max(1, sum(move.claim for move in plan.all_moves()))
        self.error = 0.0
        self.order = {end: index for index, end in enumerate(plan.ends())}
        self.travellers: list[_Traveller] = []
        self.meetings: dict[object, list[_Meeting]] = {}
        self._played: dict[tuple[Move, int], tuple[Complex, Evolution]] = {}
        self._maps: dict[tuple[Move, int], list[SpinMap]] = {}

    def _allowance(self, move: Move) -> float:
        return self.share * move.claim

    def _evolve(self, move: Move, states: Complex) -> Evolution:
        evolution = move.engine.evolve(states, move.excursion, self._allowance(move))
        self.error += evolution.error
        advance(move.claim + 1)
        return evolution

    def _alone(self, move: Move, register: int, states: Complex) -> Evolution:
        """One register through a move in which it does not meet the other."""
        if register not in move.excursion.involved:
            if (move, register) not in self._maps:
                self._maps[move, register] = move.excursion.maps(register)
            maps = self._maps[move, register]
            outputs = [apply_maps(maps, states)] * len(move.excursion.closings)
            return Evolution(outputs, 0.0, lambda seen, _: apply_maps(maps, seen, adjoint=True))
        if register == 0:
            return self._evolve(move, states)
        # Every path prepares the same ancilla. The states are kept so that their id stays theirs.
        if (move, id(states)) not in self._played:
            self._played[move, id(states)] = states, self._evolve(move, states)
        return self._played[move, id(states)][1]

    def _observables(self, qubits: int) -> Complex:
        if self.inputs.observables is None:
            return sectors_of(qubits).identity[None]
        return sectors_of(qubits).embed(self.inputs.observables)

    def walk(self, plan: Plan, state: _Product | Complex, qubits: tuple[int, int]) -> None:
        outputs: Sequence[_Product | Complex] = [state]
        for index, move in enumerate(plan.moves):
            state = outputs[0]
            if len(move.excursion.involved) == 1:
                data, ancilla = (self._alone(move, r, state[r]).states for r in (0, 1))
                outputs = list(zip(data, ancilla, strict=True))
            elif not self.jointly:
                onwards = tuple((route, end.node.output) for end, route in plan.routes(index))
                self.meetings.setdefault(onwards, []).append((plan, index, (state[0], state[1])))
                return
            else:
                if isinstance(state, tuple):
                    joint = np.einsum("ap,bq->abpq", *state)
                    state = joint.reshape(-1, *joint.shape[2:])
                if move.engine.name == "kernel":
                    state = self._without_unseen(state, plan, index)
                outputs = self._evolve(move, state).states
            qubits = move.excursion.qubits_after
        for child, output in zip(plan.children, outputs, strict=False):
            self.walk(child, output, qubits)
        if not plan.children:
            self._finish(plan, outputs[0], qubits)

    def _without_unseen(self, joint: Complex, plan: Plan, index: int) -> Complex:
        """Drops the coherences of a register that will be discarded, and not turned before."""
        for register, qubits in enumerate(plan.moves[index].excursion.qubits):
            if self.inputs.observables is None and all(
                end.node.output != REGISTERS[register]
                and all(move.excursion.keeps_weights(register) for move, _ in route)
                for end, route in plan.routes(index)
            ):
                return joint * np.expand_dims(sectors_of(qubits).identity, 1 - register)
        return joint

    def _finish(self, plan: Plan, state: _Product | Complex, qubits: tuple[int, int]) -> None:
        kept = REGISTERS.index(plan.node.output)
        seen = self._observables(qubits[1 - kept]).conj()
        if isinstance(state, tuple):
            states = state[kept][:, None, None] * (state[1 - kept] @ seen.T)[..., None]
            states = states.swapaxes(0, 1) if kept else states
        else:
            states = (state.swapaxes(1, 2) if kept else state) @ seen.T
            states = states.swapaxes(1, 2).reshape(*self.shape, len(seen), -1)
        self.travellers.append(_Traveller(kept, states, (), plan))

    def meet(self, meetings: list[_Meeting]) -> None:
        """Joins the registers on paths that play the same moves from the meeting on."""
        plan, index, _ = meetings[0]
        move = plan.moves[index]
        excursion = move.excursion
        assert isinstance(move.engine, FactorisingEngine)
        influence = move.engine.influence(excursion, self._allowance(move))
        self.error += influence.error
        kept = REGISTERS.index(plan.ends()[0].node.output)
        traced = 1 - kept
        lead_in = [excursion.maps(register, 0, excursion.start) for register in (0, 1)]
        arriving = [[apply_maps(lead_in[r], state[r]) for r in (0, 1)] for *_, state in meetings]
        factors = influence.factors if kept else influence.factors.transpose(0, 3, 4, 1, 2)
        qubits = excursion.core_qubits[traced], excursion.core_qubits[kept]
        # The engines choose their cutoffs on a forward pass. The entangling gate moves no weight,
        # so the traced register as it was before stands in for what it becomes.
        probe = np.sum([before[traced].sum(axis=0) for before in arriving], axis=0)
        probe = apply_maps(influence.afterwards[traced], probe[None])
        seen = self._look_back(plan, traced, probe, excursion.qubits_after[traced], index + 1)
        seen = apply_maps(influence.afterwards[traced], seen, adjoint=True)
        for (plan, index, _), before in zip(meetings, arriving, strict=True):
            joined = contract(factors, before[traced], seen, before[kept], qubits)
            joined = joined if kept else joined.swapaxes(0, 1)
            joined = apply_maps(influence.afterwards[kept], joined)
            routes = plan.routes(index + 1)
            for (end, route), states in zip(routes, np.split(joined, len(routes), 2), strict=True):
                self.travellers.append(_Traveller(kept, states, route, end))

    def _telling_moves(self, plan: Plan, register: int, start: int = 0) -> list[Move]:
        """Whatever preserves the trace at the end leaves the identity as it is, and is left out."""
        moves = plan.moves[start:]
        if not plan.children and self.inputs.observables is None:
            while moves and (
                moves[-1].excursion.only_resets or register not in moves[-1].excursion.involved
            ):
                moves.pop()
        return moves

    def _look_back(
        self, plan: Plan, register: int, probe: Complex, qubits: int, start: int = 0
    ) -> Complex:
        """The observables of each end below the plan, one after another."""
        moves = self._telling_moves(plan, register, start)
        last_reading = self.inputs.observables is None and not any(
            child.children or self._telling_moves(child, register) for child in plan.children
        )
        pull_backs: list[Callable[[Complex, int], Complex]] = []
        probes = [probe]
        for move in moves:
            if last_reading and move is moves[-1] and move.excursion.keeps_weights(register):
                # No later observable sees the coherences, which are the costliest to evolve.
                probes = [probes[0] * sectors_of(qubits).identity]
            evolution = self._alone(move, register, probes[0])
            assert evolution.pull_back is not None
            pull_backs.append(evolution.pull_back)
            probes, qubits = evolution.states, move.excursion.qubits_after[register]
        if plan.children:
            last = pull_backs.pop()
            observables = np.concatenate(
                [
                    last(self._look_back(child, register, probes[closing], qubits), closing)
                    for closing, child in enumerate(plan.children)
                ]
            )
        else:
            observables = self._observables(qubits)
        for pull_back in reversed(pull_backs):
            observables = pull_back(observables, 0)
        return observables

    def arrive(self, separately: bool) -> list[Arrival]:
        """Plays the travellers' routes, summing those whose remaining moves are the same."""
        waiting: dict[object, _Traveller] = {}

        def queue(traveller: _Traveller) -> None:
            register, route, end = traveller.register, traveller.route, traveller.end
            settled = all(
                isinstance(move.excursion.closings[closing], Reset)
                or register not in move.excursion.involved
                for move, closing in route
            )
            qubits = _qubits_of(traveller.states)
            if settled and not traveller.paths:
                traces = (traveller.states @ sectors_of(qubits).identity).real
                traveller.paths = [PathTrace(self.order[end], end.labels, end.node, traces)]
            shared = (route, register, qubits, end.node.target)
            other = waiting.setdefault(shared if settled and not separately else end, traveller)
            if other is not traveller:
                other.states = other.states + traveller.states
                other.paths += traveller.paths

        for traveller in self.travellers:
            queue(traveller)
        while True:
            key = max(waiting, key=lambda key: len(waiting[key].route))
            if not waiting[key].route:
                return [Arrival(t.paths, _qubits_of(t.states), t.states) for t in waiting.values()]
            traveller = waiting.pop(key)
            (move, closing), traveller.route = traveller.route[0], traveller.route[1:]
            flat = traveller.states.reshape(-1, traveller.states.shape[-1])
            played = self._alone(move, traveller.register, flat).states[closing]
            traveller.states = played.reshape(*traveller.states.shape[:-1], -1)
            queue(traveller)


def _qubits_of(states: Complex) -> int:
    """N qubits have ((N + 2)³ - (N + 2))/6 elements."""
    return round(math.cbrt(6 * states.shape[-1])) - 2


def execute(
    root: Node,
    inputs: Inputs,
    environment: Environment,
    *,
    engine: EngineName,
    tolerance: float,
    by_stage: Mapping[str, Environment] | None = None,
    separately: bool = False,
    count_photons: bool = False,
) -> Execution:
    """Plays every path. Their errors together stay within about `tolerance`.

    Paths with the same target are summed unless asked for `separately`. `count_photons` adds a
    twin to each path, right after it, whose mode is traced out against a†a.
    """
    qubits = inputs.qubits
    plan, jointly = make_plan(
        root, qubits, inputs.ancilla is None, environment, by_stage or {}, engine, count_photons
    )
    ancilla = inputs.ancilla
    if ancilla is None:
        ancilla = np.zeros((1, qubits[1] + 1, qubits[1] + 1), dtype=complex)
        ancilla[0, 0, 0] = 1
    check_memory(plan, len(inputs.data) * len(ancilla), jointly)
    executor = _Executor(plan, jointly, inputs, tolerance)
    start = sectors_of(qubits[0]).embed(inputs.data), sectors_of(qubits[1]).embed(ancilla)
    with stage("simulating", float(sum(move.claim + 1 for move in plan.all_moves()))):
        executor.walk(plan, start, qubits)
        for meetings in executor.meetings.values():
            executor.meet(meetings)
        arrivals = executor.arrive(separately)
    engines = sorted({move.engine.name for move in plan.all_moves()})
    return Execution(arrivals, executor.error, engines)
