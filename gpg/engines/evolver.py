"""Plays a plan's tasks, shares the tolerance among them, and adds up their errors."""

from gpg.arrays import Complex, Real
from gpg.engines.interface import Evolution, FactorisingEngine, Influence
from gpg.engines.linear_maps import SpinMap, apply_maps
from gpg.engines.plan import Plan, Task
from gpg.progress import advance


class Evolver:
    def __init__(self, plan: Plan, tolerance: float) -> None:
        self.error = 0.0
        self._tolerance, self._shares = tolerance, sum(task.share for task in plan.all_tasks())
        self._least = tolerance / max(1, self._shares)
        self._played: dict[tuple[Task, int], tuple[Complex, Evolution]] = {}
        self._maps: dict[tuple[Task, int], list[SpinMap]] = {}

    def jointly(self, task: Task, states: Complex) -> Evolution:
        evolution = task.engine.evolve(states, task.excursion, self._allowance(task))
        self._book(task, evolution.error)
        return evolution

    def influence(self, task: Task, populations: Real) -> Influence:
        assert isinstance(task.engine, FactorisingEngine)
        influence = task.engine.influence(task.excursion, populations, self._allowance(task))
        self._book(task, influence.error)
        return influence

    def _allowance(self, task: Task) -> float:
        """What one task saves, the later ones may use."""
        left = (self._tolerance - self.error) / max(1, task.share, self._shares)
        return task.share * max(left, self._least)

    def _book(self, task: Task, error: float) -> None:
        self._shares -= task.share
        self.error += float(error)
        advance(task.claim + 1)

    def alone(self, task: Task, register: int, states: Complex) -> Evolution:
        """One register, with axes (operator, element), where it does not meet the other."""
        if register not in task.excursion.involved:
            if (task, register) not in self._maps:
                self._maps[task, register] = task.excursion.maps(register)
            maps = self._maps[task, register]
            outputs = [apply_maps(maps, states)] * len(task.excursion.closings)
            return Evolution(outputs, 0.0, lambda seen, _: apply_maps(maps, seen, adjoint=True))
        if register == 0:
            return self._with_the_mode(task, register, states)
        # Every path prepares the same ancilla. The states are kept so that their id stays theirs.
        if (task, id(states)) not in self._played:
            self._played[task, id(states)] = states, self._with_the_mode(task, register, states)
        return self._played[task, id(states)][1]

    def _with_the_mode(self, task: Task, register: int, states: Complex) -> Evolution:
        shape = (1, -1) if register else (-1, 1)
        evolution = self.jointly(task, states.reshape(len(states), *shape))
        inner = evolution.pull_back

        def pull_back(observables: Complex, closing: int) -> Complex:
            assert inner is not None
            count = len(observables)
            return inner(observables.reshape(count, *shape), closing).reshape(count, -1)

        outputs = [output.reshape(len(states), -1) for output in evolution.states]
        return Evolution(outputs, evolution.error, pull_back)
