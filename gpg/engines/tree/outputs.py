"""Evolves each output through its remaining pulses, summing paths for which these are the same."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.spins.storage import Storages
from gpg.engines.tree.contraction import final_observables
from gpg.engines.tree.evolver import Evolver
from gpg.engines.tree.plan import Plan, Route, Task
from gpg.model.program import Labels, Node
from gpg.model.pulses import REGISTERS, Reset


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
    """The summed output of some paths, averaged over permutations of its qubits.

    Axes: those of `PathTrace.traces`, then the elements of `gpg.spin.sectors`.
    """

    paths: list[PathTrace]
    qubits: int
    states: Complex


@dataclass(frozen=True)
class Execution:
    """The arrivals and their paths are in the order of the paths' indices."""

    arrivals: list[Arrival]
    error: float
    engines: list[str]


def mixture(parts: Sequence[tuple[float, Execution]]) -> Execution:
    """The weighted sum of executions of trees that branch alike."""
    weights, executions = zip(*parts, strict=True)
    if weights == (1,):
        return parts[0][1]
    arrivals = []
    for alike in zip(*(execution.arrivals for execution in executions), strict=True):
        paths = [
            replace(same[0], traces=np.tensordot(weights, [path.traces for path in same], 1))
            for same in zip(*(arrival.paths for arrival in alike), strict=True)
        ]
        states = np.tensordot(weights, [arrival.states for arrival in alike], 1)
        arrivals.append(Arrival(paths, alike[0].qubits, states))
    error = sum(abs(weight) * execution.error for weight, execution in parts)
    return Execution(arrivals, error, sorted({name for one in executions for name in one.engines}))


@dataclass
class Pending:
    """An output with a route still to play, which stands for the `paths` once they are known.

    Its axes are (data operator, ancilla operator, observable, element), or if it is still `joint`,
    (data operator, ancilla operator, data's element, ancilla's element).
    """

    states: Complex
    storages: Storages
    route: Route
    end: Plan
    joint: bool = False
    paths: list[PathTrace] = field(default_factory=list)

    @property
    def register(self) -> int:
        return REGISTERS.index(self.end.node.output)

    def traced(self, observables: Complex | None) -> Complex:
        """The output register alone."""
        if not self.joint:
            return self.states
        seen = final_observables(self.storages[1 - self.register], observables).conj()
        return np.asarray(seen @ (self.states if self.register else self.states.swapaxes(2, 3)))

    def step(self, observables: Complex | None, evolver: Evolver) -> None:
        """Plays the route's first task."""
        (task, closing), kept = self.route[0], 2 if self.joint else 3
        flat = self.states.reshape(-1, *self.states.shape[kept:])
        if not self.joint:
            played = evolver.alone(task, self.register, flat).states[closing]
        else:
            if observables is None:
                flat = without_unseen(flat, task, [(self.end, self.route)])
            played = evolver.jointly(task, flat).states[closing]
        self.states = played.reshape(*self.states.shape[:kept], *played.shape[1:])
        self.route, self.storages = self.route[1:], task.excursion.storages_after

    def keeps_its_trace(self, observables: Complex | None) -> bool:
        if self.joint and observables is not None:
            return not self.route
        held = {0, 1} if self.joint else {self.register}
        return not any(held & task.excursion.counted for task, _ in self.route) and all(
            isinstance(task.excursion.closings[closing], Reset)
            or held.isdisjoint(task.excursion.involved)
            for task, closing in self.route
        )


def without_unseen(joint: Complex, task: Task, routes: list[tuple[Plan, Route]]) -> Complex:
    """Drops the coherences of a register that will be discarded, and not rotated before."""
    for register, storage in enumerate(task.excursion.storages if task.cost_weight else ()):
        if task.engine.symmetric and all(
            end.node.output != REGISTERS[register]
            and all(later.excursion.keeps_weights(register) for later, _ in route)
            for end, route in routes
        ):
            return joint * np.expand_dims(storage.identity, 1 - register)
    return joint


def arrive(
    outputs: Iterable[Pending],
    evolver: Evolver,
    ends: list[Plan],
    observables: Complex | None,
    separately: bool,
) -> list[Arrival]:
    """Plays the outputs to their ends, and sums paths with the same target unless `separately`."""
    waiting: dict[object, Pending] = {}
    order = {end: index for index, end in enumerate(ends)}

    def queue(output: Pending) -> None:
        end, storage = output.end, output.storages[output.register]
        if output.joint and not output.route:
            output.states, output.joint = output.traced(observables), False
        settled = output.keeps_its_trace(observables)
        if settled and not output.paths:
            traces = (output.traced(observables) @ storage.identity).real
            output.paths = [PathTrace(order[end], end.labels, end.node, traces)]
        shared = (output.route, output.joint, output.register, storage, end.node.target)
        other = waiting.setdefault(shared if settled and not separately else end, output)
        if other is not output:
            other.states = other.states + output.states
            other.paths += output.paths

    for output in outputs:
        queue(output)
    while longest := max(len(output.route) for output in waiting.values()):
        due = [waiting.pop(key) for key, out in [*waiting.items()] if len(out.route) == longest]
        evolver.apart([([out.route[0][0]], partial(out.step, observables)) for out in due])
        for output in due:
            queue(output)
    arrivals = []
    for output in waiting.values():
        storage, paths = output.storages[output.register], output.paths
        paths.sort(key=lambda path: path.index)
        arrivals.append(Arrival(paths, storage.qubits, storage.symmetrised(output.states)))
    return sorted(arrivals, key=lambda arrival: arrival.paths[0].index)
