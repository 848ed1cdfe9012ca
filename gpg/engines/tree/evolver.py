"""Plays a plan's tasks, shares the tolerance among them, and adds up their errors."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import TypeVar

from gpg.arrays import Complex, Real
from gpg.engines.interface import Evolution, FactorisingEngine, Influence
from gpg.engines.spins.linear_maps import SpinMap, apply_maps
from gpg.engines.tolerance import Account
from gpg.engines.tree.plan import Plan, Task
from gpg.progress import advance
from gpg.runtime.threads import side_by_side

_Result = TypeVar("_Result")


class Evolver:
    """It may play this many tasks `at_once`."""

    def __init__(self, plan: Plan, tolerance: float, at_once: int) -> None:
        self.account = Account(tolerance, sum(task.share for task in plan.all_tasks()))
        self._at_once = at_once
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
        large = sum(any(task.is_large for task in tasks) for tasks, _ in jobs)
        threads, calls = max(1, min(large, self._at_once)), []
        accounts = self.account.divided([sum(task.share for task in tasks) for tasks, _ in jobs])
        for (_, job), account in zip(jobs, accounts, strict=True):
            fork = copy(self)
            fork.account, fork._at_once = account, self._at_once // threads
            calls.append(partial(job, fork))
        results = side_by_side(calls, threads)
        for account in accounts:
            self.account.merge(account)
        return results

    def jointly(self, task: Task, states: Complex) -> Evolution:
        evolution = task.engine.evolve(states, task.excursion, self.account.draw(task.share))
        self._book(task, evolution.error)
        return evolution

    def influence(self, task: Task, populations: Real) -> Influence:
        assert isinstance(task.engine, FactorisingEngine)
        allowance = self.account.draw(task.share)
        influence = task.engine.influence(task.excursion, populations, allowance)
        self._book(task, influence.error)
        return influence

    def _book(self, task: Task, error: float) -> None:
        self.account.book(error)
        advance(task.cost_weight + 1)

    def alone(self, task: Task, register: int, states: Complex) -> Evolution:
        """Plays a task on one register, with axes (operator, element), apart from the other."""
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
