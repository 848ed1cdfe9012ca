"""Basin hopping: other circuits for each gate, and other values of m to hold the qubit at.

The compiler's own search proposes circuits under its quick cost, on every core. The infidelity of
the whole experiment then decides.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import NamedTuple, cast

import numpy as np

from gpg.errors import GpgError, InputError
from gpg.gates.circuit import ANGLE, Circuit
from gpg.gates.goals import infidelity
from gpg.gates.loop import HEADROOM
from gpg.gates.search import Search
from gpg.gates.synthesis import search_for
from gpg.progress import Stage
from gpg.protocol.compile import choices_of
from gpg.protocol.experiment import Experiment
from gpg.protocol.parameters import Choice, Levels, with_parameters
from gpg.runtime.workers import Died, Worker, feeding
from gpg.studies.tune.clock import Clock
from gpg.studies.tune.objective import Values

# The search ends after this many turns a gate, or the later half of them, gained less than 0.1%.
_PATIENCE = 120
_NEIGHBOURS_A_TURN, _STARTS_FOR_A_NEW_GOAL = 3, 4
# The Metropolis temperature, and how far a circuit may be from the record to be worth a run of the
# whole experiment. Both are shares of the quick cost.
_TEMPERATURE, _CLOSE = 0.015, 0.06
_MOST_TIME_IN_RUNS, _MOST_TIME_IN_LEVELS = 0.15, 0.2
# With timed pulses, circuits of one quick cost differ by a tenth in the whole experiment.
_MOST_TIME_IN_RUNS_IF_TIMED = 0.35
# Kerr times the photon number, over chi. Below this, dimmer loops gain nothing.
_WEAK_KERR = 0.005
# Other levels get this many turns of hopping while they are close to the best.
_TURNS_FOR_LEVELS = 3
# After this many turns without a record, a gate is picked half as often.
_FULL_TURNS = 5
# A circuit that misses its goals by more than this is one for other goals.
LARGEST_MISS = 0.05


def peak_of(circuit: Circuit, qubits: int) -> float:
    """The photon number for which `at_cap` leaves the brightest loop as it is."""
    return float(
        np.max(circuit.photons[1:-1] / circuit.at_cap(1.0, qubits).photons[1:-1], initial=0)
    )


def search_at(
    choice: Choice, peak: float, seed: int = 0, tick: Callable[[], None] = lambda: None
) -> Search:
    """For the device's own figures, which the compiler rounds, and loops of this brightness."""
    conditions = choice.setting.kind.conditions(choice.setting, choice.qubits, rounded=False)
    photons = min(peak / HEADROOM or conditions.photons, choice.setting.device.max_photons)
    rng = np.random.default_rng(seed)
    return search_for(choice.goals, choice.qubits, conditions._replace(photons=photons), rng, tick)


class _Trial(NamedTuple):
    """A circuit and its quick cost."""

    cost: float
    circuit: Circuit


def _fresh(search: Search, like: Circuit, rng: np.random.Generator) -> _Trial:
    like = like.restyled(rng)
    surplus = rng.uniform(3, 7) if search.fewest_layers < 20 else rng.uniform(2, 4)
    start = search.random_start(surplus, rng.uniform(0.15, 0.35), like)
    return _Trial(search.cost(circuit := search.annealed(start, rng.uniform(0.5, 1))), circuit)


def _neighbour(search: Search, circuit: Circuit, rng: np.random.Generator) -> _Trial:
    removed, added = rng.choice([0, 1, 1, 2]), rng.integers(1, 3 + len(circuit.table))
    start = search.perturbed(circuit, int(removed), int(added), rng.uniform(0.12, 0.25))
    return _Trial(search.cost(circuit := search.annealed(start, rng.uniform(0.4, 1))), circuit)


def _hops(
    choice: Choice, peak: float, here: _Trial, seed: int, tick: Callable[[], None] = lambda: None
) -> list[_Trial]:
    """The other minima found from a random start and by Metropolis steps. Last, where those end."""
    search, rng, found = search_at(choice, peak, seed, tick), np.random.default_rng([seed, 1]), []
    for hop in range(_NEIGHBOURS_A_TURN + 1):
        trial = (_neighbour if hop else _fresh)(search, here.circuit, rng)
        if trial.cost < math.inf and not math.isclose(trial.cost, here.cost, rel_tol=2e-3):
            found.append(trial)
        if trial.cost < here.cost * (1 + _TEMPERATURE * rng.exponential()):
            here = trial
    return [*found, here]


@dataclass(eq=False)
class _Chain:
    """Where the hopping of one gate stands. `waiting` are trials for the experiment to judge."""

    choice: Choice
    peak: float
    here: _Trial
    record: float
    failures: int = 0
    waiting: deque[_Trial] = field(default_factory=deque)

    @classmethod
    def starting_at(cls, choice: Choice, circuit: Circuit) -> "_Chain":
        peak = peak_of(circuit, choice.qubits)
        cost = search_at(choice, peak).cost(circuit)
        return cls(choice, peak, _Trial(cost, circuit), cost)

    @property
    def promise(self) -> float:
        """In proportion to the gate's error, and less while its search does not gain."""
        time = np.abs(self.here.circuit.table[:, ANGLE]).sum()
        return float(1e-9 + time / (_FULL_TURNS + self.failures))

    def take_turn(self, hops: Callable[[Choice, float, _Trial], list[_Trial]]) -> None:
        """Threads take turns at once. At worst one's step replaces another's."""
        start = self.here
        *found, last = hops(self.choice, self.peak, start)
        self.waiting += found
        lowest = min(trial.cost for trial in (*found, last))
        # A step within one minimum is not among those found, but may be what sets the record.
        if last.cost == lowest < 0.999 * self.record:
            self.waiting.append(last)
        self.failures = 0 if lowest < 0.999 * self.record else self.failures + 1
        self.record = min(self.record, lowest)
        if last.cost < (self.record * (1 + _CLOSE) if self.here is start else self.here.cost):
            self.here = last


class Hopping:
    """`values` and their `error` are the best so far, whenever the clock cuts a step short."""

    def __init__(
        self,
        experiment: Experiment,
        values: Values,
        error: Callable[[Values], float],
        clock: Clock,
        gates_only: bool = False,
    ) -> None:
        self._experiment, self._error_of, self._clock = experiment, error, clock
        self._rng = np.random.default_rng(experiment.seed)
        self._chains: dict[str, _Chain] = {}
        self._seconds_in_runs = self._seconds_in_levels = 0.0
        self._errors_by_turn: list[float] = []
        self._adopt(values, error(values), choices_of(with_parameters(experiment, values)))
        self._level_moves = cycle([] if gates_only else self._moves())

    @property
    def has_converged(self) -> bool:
        errors, patience = self._errors_by_turn, _PATIENCE * len(self._chains)
        return not self._chains or (
            len(errors) > patience and errors[-1] > 0.999 * errors[-max(patience, len(errors) // 2)]
        )

    def steps(self) -> Iterator[str]:
        """Yields the name of each parameter before working on it."""
        while not self.has_converged:
            name, chain = self._pick(self._rng)
            yield name
            chain.take_turn(partial(_hops, seed=self._seed(self._rng), tick=self._clock.tick))
            self._judge()
            self._rescale(name)
            self._errors_by_turn.append(self.error)
            has_time = self._seconds_in_levels < _MOST_TIME_IN_LEVELS * self._clock.elapsed
            if has_time and (move := next(self._level_moves, None)):
                yield move[0]
                began = self._clock.elapsed
                self._move_level(*move)
                self._seconds_in_levels += self._clock.elapsed - began

    def on_more_cores(self, cores: int) -> AbstractContextManager[None]:
        """Inside, so many worker processes take turns too."""
        generators = self._rng.spawn(cores * bool(self._chains))

        def feed(worker: Worker) -> None:
            def hops(choice: Choice, peak: float, here: _Trial) -> list[_Trial]:
                found = worker.call(partial(_hops, choice, peak, here, self._seed(rng)))
                if isinstance(found, Died):
                    raise GpgError(found.cause)
                return found

            rng = generators.pop()
            # The search goes on without a worker that has died, or could not start.
            with suppress(GpgError, OSError):
                while True:
                    self._pick(rng)[1].take_turn(hops)

        return feeding(feed, len(generators), None, Stage("hopping"))

    @staticmethod
    def _seed(rng: np.random.Generator) -> int:
        return int(rng.integers(2**62))

    def _pick(self, rng: np.random.Generator) -> tuple[str, _Chain]:
        chains = list(self._chains.items())
        promises = np.array([chain.promise for _, chain in chains])
        return chains[rng.choice(len(chains), p=promises / promises.sum())]

    @property
    def _has_time_for_runs(self) -> bool:
        timed = self._experiment.device.rotation_time
        share = _MOST_TIME_IN_RUNS_IF_TIMED if timed else _MOST_TIME_IN_RUNS
        return self._seconds_in_runs < share * self._clock.elapsed

    def _adopt(self, values: Values, error: float, choices: dict[str, Choice]) -> None:
        chains = {}
        for name, choice in choices.items():
            if isinstance(own := values.get(name), Circuit):
                chain = self._chains.get(name)
                peak = peak_of(own, choice.qubits)
                same = (
                    chain
                    and chain.choice is choice
                    and math.isclose(chain.peak, peak, rel_tol=0.01)
                )
                chains[name] = chain if chain and same else _Chain.starting_at(choice, own)
        self.values, self.error, self._choices, self._chains = values, error, choices, chains

    def _try(self, values: Values, choices: dict[str, Choice]) -> float:
        began, error = self._clock.elapsed, self._error_of(values)
        self._seconds_in_runs += self._clock.elapsed - began
        if error < self.error:
            self._adopt(values, error, choices)
        return error

    def _judge(self) -> None:
        """Tries each gate's record, and as time allows the trials that come close to it."""
        for name, chain in self._chains.items():
            trials = [chain.waiting.popleft() for _ in range(len(chain.waiting))]
            known = 0.0
            for cost, circuit in sorted(trials, key=lambda trial: trial.cost):
                is_close = cost < chain.record * (1 + _CLOSE) and self._has_time_for_runs
                if cost > known * 1.0001 and (cost <= chain.record or is_close):
                    known = cost
                    self._try({**self.values, name: circuit}, self._choices)

    def _rescale(self, name: str) -> None:
        """The quick cost does not see that Kerr and mode dephasing favour dimmer loops."""
        choice, peak = self._choices[name], self._chains[name].peak
        noise, device = choice.setting.environment.noise, choice.setting.device
        has_kerr = abs(device.kerr) * peak > _WEAK_KERR * abs(device.chi)
        if not (peak and (noise.mode_dephasing or has_kerr) and self._has_time_for_runs):
            return
        search = search_at(choice, peak * 2 ** self._rng.normal(scale=0.7), 0, self._clock.tick)
        if not math.isclose(dimming := peak / search.fit.photons, 1):
            table = cast(Circuit, self.values[name]).table.copy()
            table[:, ANGLE] *= math.sqrt(dimming)
            if search.cost(trial := search.annealed(search.fit.at_cap(table), 0.05)) < math.inf:
                self._try({**self.values, name: trial}, self._choices)

    def _moves(self) -> list[tuple[str, int, int]]:
        """Each level's steps up and down. The shorter lists touch fewer gates, and come first."""
        sizes = {name: len(own.m) for name, own in self.values.items() if isinstance(own, Levels)}
        names = sorted(sizes, key=sizes.__getitem__)
        return [(name, i, step) for name in names for i in range(sizes[name]) for step in (1, -1)]

    def _move_level(self, name: str, index: int, step: int) -> None:
        """With new gates where the goals have changed, and the compiler's own loops."""
        m = np.array(cast(Levels, self.values[name]).m)
        m[index] += step
        kept = {key: own for key, own in self.values.items() if isinstance(own, Circuit | Levels)}
        try:
            # The old circuits stand in, so that the compiler states the goals and synthesises none.
            moved = with_parameters(self._experiment, kept | {name: Levels(tuple(m.tolist()))})
            choices = choices_of(moved)
        except InputError:
            return
        changed = [key for key in self._chains if _differ(choices[key], self._choices[key])]
        if not changed and choices.keys() == self._choices.keys():
            return
        choices |= {key: self._choices[key] for key in self._chains if key not in changed}
        values = {**free_values(choices), **{key: self.values[key] for key in self._chains}}
        trials = {key: self._for_new_goals(choices[key]) for key in changed}
        for turn in range(_TURNS_FOR_LEVELS + 1):
            if any(trial.cost == math.inf for trial in trials.values()):
                return
            values = values | {key: trial.circuit for key, trial in trials.items()}
            close = self._try(values, choices) < self.error * (1 + _CLOSE / 2 ** (turn + 1))
            if not (close and trials) or self.values is values or turn == _TURNS_FOR_LEVELS:
                return
            for key, trial in trials.items():
                peak, seed = self._chains[key].peak, self._seed(self._rng)
                found = _hops(choices[key], peak, trial, seed, self._clock.tick)
                trials[key] = min(trial, *found, key=lambda one: one.cost)

    def _for_new_goals(self, choice: Choice) -> _Trial:
        """The best of a few random starts, and of the old circuit if that still serves."""
        old = cast(Circuit, choice.value)
        seed = self._seed(self._rng)
        search = search_at(choice, peak_of(old, choice.qubits), seed, self._clock.tick)
        trials = [_fresh(search, old, self._rng) for _ in range(_STARTS_FOR_A_NEW_GOAL)]
        if infidelity(old, choice.goals) < LARGEST_MISS:
            trials.append(_Trial(search.cost(circuit := search.annealed(old, 0.4)), circuit))
        return min(trials, key=lambda trial: trial.cost)


def _differ(first: Choice, second: Choice) -> bool:
    return not all(
        np.array_equal(one.source, other.source) and np.array_equal(one.allowed, other.allowed)
        for one, other in zip(first.goals, second.goals, strict=True)
    )


def free_values(choices: dict[str, Choice]) -> Values:
    return {name: choice.value for name, choice in choices.items() if not choice.pinned}
