"""Basin hopping: other circuits for each gate, and other values of m to hold the qubit at.

The compiler's own search proposes circuits under its quick cost. The infidelity of the whole
experiment then decides.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gpg.errors import InputError
from gpg.gates.circuit import ANGLE, Circuit, PlainCircuit
from gpg.gates.goals import infidelity
from gpg.gates.loop import HEADROOM
from gpg.gates.search import Search
from gpg.gates.synthesis import plan_for, search_for
from gpg.protocol.compile import choices_of
from gpg.protocol.experiment import Experiment
from gpg.protocol.parameters import Choice, Levels, with_parameters
from gpg.studies.tune.clock import Clock
from gpg.studies.tune.objective import Values

# The search ends after this many rounds, or the later half of its rounds, gained less than 0.1%.
_PATIENCE = 30
_HOPS_A_ROUND, _STARTS_FOR_A_NEW_GOAL = 4, 4
# The Metropolis temperature, and how far a circuit may be from the record to be worth a run of the
# whole experiment. Both are shares of the quick cost.
_TEMPERATURE, _CLOSE = 0.015, 0.06
_MOST_TIME_IN_RUNS, _FULL_TURNS = 0.2, 5
# The longer the gates have been searched, the less chance new ones have against them.
_ROUNDS_THAT_MOVE_LEVELS = (1, 30)
# A circuit that misses its goals by more than this is one for other goals.
LARGEST_MISS = 0.05


def peak_of(circuit: Circuit, qubits: int) -> float:
    """The photon number for which `at_cap` leaves the brightest loop as it is."""
    return float(
        np.max(circuit.photons[1:-1] / circuit.at_cap(1.0, qubits).photons[1:-1], initial=0)
    )


def search_at(choice: Choice, peak: float, rng: np.random.Generator, clock: Clock) -> Search:
    """For the device's own figures, which the compiler rounds, and loops of this brightness."""
    plan = plan_for(choice.setting, choice.qubits, rounded=False)
    photons = min(peak / HEADROOM or plan.photons, choice.setting.device.max_photons)
    return search_for(choice.goals, choice.qubits, plan._replace(photons=photons), rng, clock.tick)


@dataclass
class _Walk:
    """Where the hopping of one gate stands, and the lowest quick cost that it has seen."""

    search: Search
    circuit: Circuit
    cost: float
    record: float
    failures: int = 0


class Hopping:
    """`values` are the best so far, and may be read whenever the clock has cut a step short."""

    def __init__(
        self, experiment: Experiment, error: Callable[[Values], float], clock: Clock
    ) -> None:
        self._experiment, self._error, self._clock = experiment, error, clock
        self._rng = np.random.default_rng(experiment.seed)
        self._walks: dict[str, _Walk] = {}
        self._seconds_in_runs, self._rounds = 0.0, 0
        self.values: Values = {}
        self._choices: dict[str, Choice] = {}
        self._lowest = math.inf

    def steps(self) -> Iterator[str]:
        """Goes on from `values`. Yields the name of each parameter before working on it."""
        self._clock.tick()
        choices = choices_of(with_parameters(self._experiment, self.values))
        self._adopt(self.values, self._error(self.values), choices)
        levels = {name: own.m for name, own in self.values.items() if isinstance(own, Levels)}
        # The shorter lists touch fewer gates.
        names = sorted(levels, key=lambda name: len(levels[name]))
        moves = [
            (name, i, step) for name in names for i in range(len(levels[name])) for step in (1, -1)
        ]
        errors: list[float] = []
        while (
            len(errors) <= _PATIENCE
            or errors[-1] < 0.999 * errors[-max(_PATIENCE, len(errors) // 2)]
        ):
            for name in [name for name, own in self._choices.items() if own.goals]:
                # A gate whose search has stopped gaining gets fewer turns.
                failures = self._walks[name].failures if name in self._walks else 0
                if self._rng.random() * failures < _FULL_TURNS:
                    yield name
                    self._hop(name)
            self._rounds += 1
            for name, index, step in moves * (self._rounds in _ROUNDS_THAT_MOVE_LEVELS):
                yield name
                self._move_level(name, index, step)
            errors.append(self._lowest)

    @property
    def _has_time_for_runs(self) -> bool:
        return self._seconds_in_runs < _MOST_TIME_IN_RUNS * self._clock.elapsed

    def _adopt(self, values: Values, error: float, choices: dict[str, Choice]) -> None:
        for name in list(self._walks):
            if name not in choices or not _serves(self._walks[name].circuit, choices[name]):
                del self._walks[name]
        self.values, self._lowest, self._choices = values, error, choices

    def _try(self, values: Values, choices: dict[str, Choice]) -> None:
        began, error = self._clock.elapsed, self._error(values)
        self._seconds_in_runs += self._clock.elapsed - began
        if error < self._lowest:
            self._adopt(values, error, choices)

    def _fresh(self, search: Search, like: Circuit) -> Circuit:
        rng = self._rng
        if isinstance(like, PlainCircuit):
            # A loop about vacuum has one more leg, but encloses more area for its photons.
            like = PlainCircuit(np.full_like(like.table, rng.random() < 0.85))
        surplus = rng.uniform(3, 7) if search.fewest_layers < 20 else rng.uniform(2, 4)
        start = search.random_start(surplus, rng.uniform(0.15, 0.35), like)
        return search.annealed(start, rng.uniform(0.5, 1))

    def _neighbour(self, search: Search, circuit: Circuit) -> Circuit:
        rng = self._rng
        removed, added = rng.choice([0, 1, 1, 2]), rng.integers(1, 3 + len(circuit.table))
        start = search.perturbed(circuit, int(removed), int(added), rng.uniform(0.12, 0.25))
        return search.annealed(start, rng.uniform(0.4, 1))

    def _hop(self, name: str) -> None:
        choice, own, rng = self._choices[name], cast(Circuit, self.values[name]), self._rng
        peak = peak_of(own, choice.qubits)
        known = self._walks.get(name)
        if not known or not math.isclose(known.search.fit.photons, peak, rel_tol=0.01):
            cost = (search := search_at(choice, peak, rng, self._clock)).cost(own)
            self._walks[name] = _Walk(search, own, cost, cost)
        walk, found = self._walks[name], []
        for hop in range(_HOPS_A_ROUND + 1):
            trial = (
                self._neighbour(walk.search, walk.circuit) if hop else self._fresh(walk.search, own)
            )
            cost = walk.search.cost(trial)
            if cost < math.inf and not math.isclose(cost, walk.cost, rel_tol=2e-3):
                found.append((cost, trial))
            allowance = _TEMPERATURE * rng.exponential()
            if cost < min(walk.cost * (1 + allowance), walk.record * (1 + _CLOSE)):
                walk.circuit, walk.cost = trial, cost
        walk.failures += 1
        for cost, trial in sorted(found, key=lambda pair: pair[0]):
            if cost < walk.record * (1 + _CLOSE * self._has_time_for_runs):
                self._try({**self.values, name: trial}, self._choices)
            if cost < walk.record * 0.999:
                walk.record, walk.failures = cost, 0
        noise, device = choice.setting.environment.noise, choice.setting.device
        if peak and (noise.mode_dephasing or device.kerr) and self._has_time_for_runs:
            self._rescale(name, peak * 2 ** rng.normal(scale=0.7))

    def _rescale(self, name: str, peak: float) -> None:
        """The quick cost does not see that Kerr and mode dephasing favour dimmer loops."""
        choice, own = self._choices[name], cast(Circuit, self.values[name])
        search, table = search_at(choice, peak, self._rng, self._clock), own.table.copy()
        if not math.isclose(dimming := peak_of(own, choice.qubits) / search.fit.photons, 1):
            table[:, ANGLE] *= math.sqrt(dimming)
            if search.cost(trial := search.annealed(search.fit.at_cap(table), 0.05)) < math.inf:
                self._try({**self.values, name: trial}, self._choices)

    def _move_level(self, name: str, index: int, step: int) -> None:
        """With new gates where the old ones no longer serve, and the compiler's own loops."""
        m = np.array(cast(Levels, self.values[name]).m)
        m[index] += step
        kept = {key: own for key, own in self.values.items() if isinstance(own, Circuit | Levels)}
        try:
            # The old circuits stand in, so that the compiler states the goals and synthesises none.
            moved = with_parameters(self._experiment, kept | {name: Levels(tuple(m.tolist()))})
            choices = choices_of(moved)
        except InputError:
            return
        new_goals = False
        for key, choice in choices.items():
            if isinstance(old := choice.value, Circuit) and not _serves(old, choice):
                search = search_at(choice, peak_of(old, choice.qubits), self._rng, self._clock)
                starts = (self._fresh(search, old) for _ in range(_STARTS_FOR_A_NEW_GOAL))
                if search.cost(best := min(starts, key=search.cost)) == math.inf:
                    return
                choices[key], new_goals = replace(choice, value=best), True
        if new_goals:
            self._try(free_values(choices), choices)


def _serves(circuit: Circuit, choice: Choice) -> bool:
    return infidelity(circuit, choice.goals) < LARGEST_MISS


def free_values(choices: dict[str, Choice]) -> Values:
    return {name: choice.value for name, choice in choices.items() if not choice.pinned}
