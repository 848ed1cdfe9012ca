"""Plays a plan's tasks, shares the tolerance among them, and adds up their errors."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import TypeVar

from gpg.arrays import Complex, Real
from gpg.engines.interface import Evolution, FactorisingEngine, Influence
from gpg.engines.linear_maps import SpinMap, apply_maps
from gpg.engines.plan import Plan, Task
from gpg.progress import advance
from gpg.runtime.threads import side_by_side

_Result = TypeVar("_Result")


class Evolver:
    """It may play this many tasks `at_once`."""

    def __init__(self, plan: Plan, tolerance: float, at_once: int) -> None:
        self.error, self._at_once = 0.0, at_once
        self._tolerance, self._shares = tolerance, sum(task.share for task in plan.all_tasks())
        self._least = tolerance / max(1, self._shares)
        self._played: dict[tuple[Task, int], tuple[Complex, Evolution]] = {}
        self._maps: dict[tuple[Task, int], list[SpinMap]] = {}

    def apart(
        self, jobs: Sequence[tuple[list[Task], Callable[["Evolver"], _Result]]]
    ) -> list[_Result]:
        """Runs jobs that do not depend on each other, each with the tasks that it may play.

        Each has its own part of the tolerance, so that their order does not matter.
        """
        if not any(tasks for tasks, _ in jobs):
            return [job(self) for _, job in jobs]
        forks, shares = [copy(self) for _ in jobs], [sum(t.share for t in own) for own, _ in jobs]
        rate = (self._tolerance - self.error) / max(1, sum(shares), self._shares)
        large = sum(any(task.is_large for task in tasks) for tasks, _ in jobs)
        threads = max(1, min(large, self._at_once))
        for fork, share in zip(forks, shares, strict=True):
            fork.error, fork._tolerance, fork._shares = 0.0, rate * share, share
            fork._at_once = self._at_once // threads
        calls = [partial(job, fork) for (_, job), fork in zip(jobs, forks, strict=True)]
        results = side_by_side(calls, threads)
        for fork, share in zip(forks, shares, strict=True):
            self.error += fork.error
            self._shares -= share - fork._shares
        return results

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
