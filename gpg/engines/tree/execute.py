"""Plays a tree of pulses on one or two registers, forwards until they part."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from gpg.arrays import Complex
from gpg.engines.spins.layout import layout_of
from gpg.engines.spins.linear_maps import apply_maps
from gpg.engines.spins.maps import preparation_maps
from gpg.engines.spins.storage import NO_QUBITS, Storage, Storages, deletion_choices, storage_for
from gpg.engines.tree.contraction import Readings, contract, final_observables
from gpg.engines.tree.evolver import Evolver
from gpg.engines.tree.outputs import Execution, Pending, arrive, mixture, without_unseen
from gpg.engines.tree.plan import Plan, Planner, check_memory, engine_named
from gpg.model.device import Environment
from gpg.model.program import EngineName, Node, paths
from gpg.model.pulses import REGISTERS, Delete, Insert
from gpg.progress import stage
from gpg.runtime.memory import available_bytes
from gpg.runtime.threads import thread_count, without_blas_threads

# Each register's operators apart, or with axes (operator, data's element, ancilla's element).
_Spins: TypeAlias = tuple[Complex, Complex] | Complex


@dataclass(frozen=True)
class Inputs:
    """Hermitian operators with axes (operator, m, m), in the sector that has their dimension.

    Every data operator is played with every ancilla operator. Without `ancilla`, that register
    starts in weight 0. The register that is not the output is traced out at the end against each
    of `observables`, or against the identity. Data that is taken up `midway` through an experiment
    has no preparation error.
    """

    qubits: tuple[int, int]
    data: Complex
    ancilla: Complex | None = None
    observables: Complex | None = None
    midway: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.data), 1 if self.ancilla is None else len(self.ancilla)

    def states(self, storages: Storages, environment: Environment) -> tuple[Complex, Complex]:
        data = storages[0].states(self.data)
        if self.ancilla is None:
            ancilla = np.eye(1, storages[1].size, dtype=complex)
        else:
            ancilla = storages[1].states(self.ancilla)
        if not self.midway:
            data = apply_maps(preparation_maps(storages[0], environment.noise), data)
        return data, apply_maps(preparation_maps(storages[1], environment.noise), ancilla)


class _Descent:
    """Leaves in `outputs` what is left to play on each path."""

    def __init__(self, evolver: Evolver, inputs: Inputs) -> None:
        self._evolver, self._inputs = evolver, inputs
        self.outputs: list[Pending] = []
        # Paths that play the same tasks once the registers part share the discarded one's readings.
        self._partings: dict[object, list[tuple[Plan, _Spins]]] = {}

    def down(self, plan: Plan, state: _Spins, storages: Storages) -> None:
        states: Sequence[_Spins] = [state]
        stop = None if plan.parting is None else plan.parting - plan.contracted
        for index, task in enumerate(plan.tasks[:stop]):
            state = states[0]
            if isinstance(state, tuple) and not task.meets:
                data, ancilla = (self._evolver.alone(task, r, state[r]).states for r in (0, 1))
                states = list(zip(data, ancilla, strict=True))
            elif stop is None and not plan.children:
                self._leave(plan, _joint(state), storages, index)
                return
            else:
                state = _joint(state)
                if self._inputs.observables is None:
                    state = without_unseen(state, task, plan.routes(index))
                states = self._evolver.jointly(task, state).states
            storages = task.excursion.storages_after
        if stop is not None:
            onwards = tuple((route, end.node.output) for end, route in plan.routes(stop))
            self._partings.setdefault((onwards, plan.contracted), []).append((plan, states[0]))
        elif plan.children:
            jobs = [
                (child.all_tasks(), partial(self._below, child, state, storages))
                for child, state in zip(plan.children, states, strict=True)
            ]
            for below in self._evolver.apart(jobs):
                self.outputs += below.outputs
                for key, alike in below._partings.items():
                    self._partings.setdefault(key, []).extend(alike)
        else:
            self._leave(plan, states[0], storages, len(plan.tasks))

    def _below(self, plan: Plan, state: _Spins, storages: Storages, evolver: Evolver) -> "_Descent":
        below = _Descent(evolver, self._inputs)
        below.down(plan, state, storages)
        return below

    def _leave(self, end: Plan, state: _Spins, storages: Storages, index: int) -> None:
        if not isinstance(state, tuple):
            joint = state.reshape(*self._inputs.shape, *state.shape[1:])
            self.outputs.append(Pending(joint, storages, end.routes(index)[0][1], end, joint=True))
            return
        kept = REGISTERS.index(end.node.output)
        seen = final_observables(storages[1 - kept], self._inputs.observables).conj()
        states = state[kept][:, None, None] * (state[1 - kept] @ seen.T)[..., None]
        self.outputs.append(Pending(states.swapaxes(0, 1) if kept else states, storages, (), end))

    def part(self) -> None:
        for alike in self._partings.values():
            plan = alike[0][0]
            assert plan.parting is not None
            kept = REGISTERS.index(plan.ends()[0].node.output)
            readings = Readings(self._evolver, 1 - kept, self._inputs.observables)
            join = self._contracted if plan.contracted else self._traced
            storages, outputs = join(plan, plan.parting, [s for _, s in alike], kept, readings)
            for (member, _), output in zip(alike, outputs, strict=True):
                routes = member.routes(member.parting or 0)
                for (end, route), states in zip(
                    routes, np.split(output, len(routes), 2), strict=True
                ):
                    self.outputs.append(Pending(states, storages, route, end))

    def _traced(
        self, plan: Plan, index: int, states: list[_Spins], kept: int, readings: Readings
    ) -> tuple[Storages, list[Complex]]:
        storages = plan.tasks[index].excursion.storages
        joint = [_joint(state) if kept else _joint(state).swapaxes(1, 2) for state in states]
        reduced = np.sum([state @ storages[kept].identity for state in joint], axis=0)
        probe = _probe(storages[1 - kept], reduced, reduced.sum(axis=0))
        seen = readings.before(plan, index, probe, storages[1 - kept]).conj()
        return storages, [(seen @ rho).reshape(*self._inputs.shape, len(seen), -1) for rho in joint]

    def _contracted(
        self, plan: Plan, index: int, states: list[_Spins], kept: int, readings: Readings
    ) -> tuple[Storages, list[Complex]]:
        task, traced = plan.tasks[index - 1], 1 - kept
        excursion = task.excursion
        lead_in = excursion.involved_maps(0, excursion.start)
        arriving = [[apply_maps(lead_in[r], state[r]) for r in (0, 1)] for state in states]
        data, ancilla = (
            [np.abs(pair[r] @ storage.populations.T).max(axis=0) for pair in arriving]
            for r, storage in enumerate(excursion.core_storages)
        )
        influence = self._evolver.influence(task, (np.transpose(data) @ ancilla).ravel())
        storages = excursion.core_storages
        probe = np.sum([pair[traced] for pair in arriving], axis=(0, 1))[None]
        if any(later.cost_weight for later in plan.all_tasks(index)):
            trace = storages[kept].identity[None]
            reduced = sum(contract(influence, pair, storages, traced, trace) for pair in arriving)
            probe = _probe(storages[traced], np.reshape(reduced, (-1, probe.size)), probe[0])
        probe = apply_maps(influence.afterwards[traced], probe)
        seen = readings.before(plan, index, probe, excursion.storages_after[traced])
        seen = apply_maps(influence.afterwards[traced], seen, adjoint=True)
        joined = (contract(influence, pair, storages, kept, seen) for pair in arriving)
        outputs = [apply_maps(influence.afterwards[kept], state) for state in joined]
        return excursion.storages_after, outputs


def _probe(storage: Storage, reduced: Complex, coherent: Complex) -> Complex:
    """An operator that bounds a register's reduced ones, and also has another's coherences."""
    layout = layout_of((storage, NO_QUBITS))
    bounds = [
        ops[0] if (b := layout.bound(ops)) is None else b for ops in (reduced, coherent[None])
    ]
    return np.asarray(bounds[0] + bounds[1])[None]


def _joint(state: _Spins) -> Complex:
    if not isinstance(state, tuple):
        return state
    joint = state[0][:, None, :, None] * state[1][:, None]
    return joint.reshape(-1, *joint.shape[2:])


def initial_storages(
    qubits: tuple[int, int], environment: Environment, engine: EngineName, pulses: Iterable[object]
) -> list[tuple[float, Storages]]:
    """Lists (chance, storages) for each way that the deletions can fall on unlike qubits."""
    symmetric = engine == "auto" or engine_named(engine).symmetric
    data, ancilla = (
        storage_for(count, environment.variation.listed(register), symmetric)
        for register, count in enumerate(qubits)
    )
    if len(data.groups) == 1 and not data.to_insert and symmetric:
        return [(1.0, (data, ancilla))]
    changes = [pulse for pulse in pulses if isinstance(pulse, Insert | Delete)]
    return [(chance, (chosen, ancilla)) for chance, chosen in deletion_choices(data, changes)]


def _pulses_of_one_path(root: Node) -> Iterator[object]:
    """Lazily yields the first path's pulses. All paths have the same insertions and deletions."""
    yield from next(paths(root)).pulses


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

    Qubits have the offsets that `environment.variation` lists, in every stage. Paths with the same
    target are summed unless asked for `separately`. `count_photons` adds a twin to each path,
    right after it, whose mode is traced out against a†a.
    """
    choices = initial_storages(inputs.qubits, environment, engine, _pulses_of_one_path(root))
    at_rest = inputs.ancilla is None and not environment.noise.preparation_error
    parts = []
    for chance, (data, ancilla) in choices:
        planner = Planner(environment, by_stage or {}, engine, count_photons)
        plan = planner.plan(root, (data, ancilla), at_rest)
        needed, tasks = check_memory(plan, inputs.shape[0] * inputs.shape[1]), plan.all_tasks()
        threads = thread_count() if any(task.is_large for task in tasks) else 1
        at_once = min(threads, int(available_bytes() / needed / 2)) if threads > 1 else 1
        evolver, steps = (
            Evolver(plan, tolerance, at_once),
            sum(task.cost_weight + 1 for task in tasks),
        )
        with (
            stage("simulating", float(steps)),
            without_blas_threads() if threads > 1 else nullcontext(),
        ):
            walk = _Descent(evolver, inputs)
            walk.down(plan, inputs.states((data, ancilla), environment), (data, ancilla))
            walk.part()
            arrivals = arrive(walk.outputs, evolver, plan.ends(), inputs.observables, separately)
        engines = sorted({task.engine.name for task in tasks})
        parts.append((chance, Execution(arrivals, evolver.account.error, engines)))
    return mixture(parts)
