"""Traces out the discarded register where it last meets the other.

Its later readings are carried back to that place as observables, in the Heisenberg picture.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from gpg.arrays import Complex
from gpg.engines.interface import Influence
from gpg.engines.spins.linear_maps import apply_maps
from gpg.engines.spins.storage import Storage, Storages
from gpg.engines.tree.evolver import Evolver
from gpg.engines.tree.plan import Plan, Task
from gpg.spin.channels import Sparse


def final_observables(storage: Storage, blocks: Complex | None) -> Complex:
    return storage.identity[None] if blocks is None else storage.observables(blocks)


class Readings:
    """The observables of one register. At the end they are `final`, or else the identity."""

    def __init__(self, evolver: Evolver, register: int, final: Complex | None) -> None:
        self._evolver, self._register, self._final = evolver, register, final

    def _without_trailing_channels(self, plan: Plan, start: int = 0) -> list[Task]:
        """The plan's tasks, less those at the end that keep the trace and so the identity."""
        tasks = plan.tasks[start:]
        if not plan.children and self._final is None:
            while tasks and self._register not in (last := tasks[-1].excursion).counted:
                if self._register in last.involved and not last.only_resets:
                    break
                tasks.pop()
        return tasks

    def before(self, plan: Plan, start: int, probe: Complex, storage: Storage) -> Complex:
        """Carries the observables of each end below the plan back to before the task at `start`.

        The engines choose their cutoffs on a forward pass, which `probe` makes.
        """
        register, tasks = self._register, self._without_trailing_channels(plan, start)
        last_reading = self._final is None and not any(
            child.children or self._without_trailing_channels(child) for child in plan.children
        )
        pull_backs: list[Callable[[Complex, int], Complex]] = []
        probes = [probe]
        for task in tasks:
            if last_reading and task is tasks[-1] and task.excursion.keeps_weights(register):
                # No later observable sees the coherences, which are the costliest to evolve.
                probes = [probes[0] * storage.identity]
            evolution = self._evolver.alone(task, register, probes[0])
            assert evolution.pull_back is not None
            pull_backs.append(evolution.pull_back)
            probes, storage = evolution.states, task.excursion.storages_after[register]
        if plan.children:
            last = pull_backs.pop()
            observables = np.concatenate(
                [
                    last(self.before(child, 0, probes[closing], storage), closing)
                    for closing, child in enumerate(plan.children)
                ]
            )
        else:
            observables = final_observables(storage, self._final)
        for pull_back in reversed(pull_backs):
            observables = pull_back(observables, 0)
        return observables


@lru_cache(maxsize=16)
def sum_over_sectors(storage: Storage) -> Sparse:
    return sparse.csr_array((np.ones(storage.size), (storage.pairs, np.arange(storage.size))))


def contract(
    influence: Influence, states: list[Complex], storages: Storages, kept: int, observables: Complex
) -> Complex:
    """The kept register after the influence's terms, with the other one's observables averaged.

    The result's axes are: data's operator, ancilla's operator, observable, element.
    """
    traced, storage = 1 - kept, storages[kept]
    result = np.zeros(
        (len(states[traced]), len(states[kept]), len(observables), storage.size), complex
    )
    for maps, factor in influence.terms:
        other = apply_maps(maps[traced], states[traced])
        by_element = (other[:, None] * observables.conj()).reshape(-1, other.shape[1])
        by_pair = sum_over_sectors(storages[traced]) @ by_element.T
        matrix = factor.reshape(len(storages[0].m) ** 2, -1)
        multiplier = (by_pair.T @ (matrix if kept else matrix.T))[:, storage.pairs]
        mapped = apply_maps(maps[kept], states[kept])
        result += multiplier.reshape(len(other), 1, len(observables), -1) * mapped[:, None]
    return result if kept else result.swapaxes(0, 1)
