"""Basin hopping: other circuits for each gate, and other values of m to hold the qubit at.

The compiler's own search proposes circuits under its quick cost, on every core. The infidelity of
the whole experiment then decides.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gpg.errors import GpgError, InputError
from gpg.gates.circuit import ANGLE, Circuit
from gpg.progress import Stage
from gpg.protocol.compile import choices_of
from gpg.protocol.experiment import Experiment
from gpg.protocol.parameters import Choice, Levels, with_parameters
from gpg.runtime.workers import Died, Worker, feeding
from gpg.studies.tune.clock import Clock
from gpg.studies.tune.objective import Values
from gpg.studies.tune.proposals import Trial, for_new_goals, hops, peak_of, search_at

# The search ends after this many turns a gate, or the later half of them, gained less than 0.1%.
_PATIENCE = 120
# A chain moves on only to circuits within this share of its record's quick cost.
_MAX_EXCESS = 0.06
# Kerr times the photon number, over chi. Below this, dimmer loops gain nothing.
_WEAK_KERR = 0.005
# Other levels get this many turns of hopping while they are close to the best.
_TURNS_FOR_LEVELS = 3
# After this many turns without a record, a gate is picked half as often.
_FULL_TURNS = 5
# As a share of the infidelity.
_SIGNIFICANT_GAIN = 1e-3


class _Effort(NamedTuple):
    """A circuit is worth a run of the whole experiment while its quick cost is within the share
    `close` of the record. The `runs`, and other `levels`, may take these shares of the time."""

    close: float
    runs: float
    levels: float


# By whether rotations take time. Circuits of one quick cost then differ by a tenth in their error.
_EFFORTS = {False: _Effort(0.06, 0.15, 0.2), True: _Effort(0.15, 0.5, 0.35)}


class _Design(NamedTuple):
    """All the parameters of the pulses, their error, and what the compiler uses each for."""

    values: Values
    error: float
    choices: dict[str, Choice]


@dataclass(eq=False)
class _Chain:
    """Where the hopping of one gate stands, and its lowest quick cost, the `record`.

    `waiting` are trials for the experiment to judge, and `best` is the one that it has preferred.
    """

    choice: Choice
    peak: float
    here: Trial
    record: float
    best: Circuit
    failures: int = 0
    waiting: deque[Trial] = field(default_factory=deque)

    @classmethod
    def starting_at(cls, choice: Choice, circuit: Circuit) -> "_Chain":
        peak = peak_of(circuit, choice.qubits)
        cost = search_at(choice, peak).cost(circuit)
        return cls(choice, peak, Trial(cost, circuit), cost, circuit)

    @property
    def promise(self) -> float:
        """The weight for picking this gate. It grows with its duration and falls with failures."""
        time = np.abs(self.here.circuit.table[:, ANGLE]).sum()
        return float(1e-9 + time**2 / (_FULL_TURNS + self.failures))

    def take_turn(self, hop: Callable[[Choice, float, Trial], list[Trial]]) -> None:
        """Makes one hop. Threads may do so at once, and at worst one's step replaces another's."""
        start = self.here
        *found, last = hop(self.choice, self.peak, start)
        self.waiting += found
        lowest = min(trial.cost for trial in (*found, last))
        # A step within one minimum is not among those found, but may be what sets the record.
        if last.cost == lowest < 0.999 * self.record:
            self.waiting.append(last)
        self.failures = 0 if lowest < 0.999 * self.record else self.failures + 1
        self.record = min(self.record, lowest)
        if last.cost < (self.record * (1 + _MAX_EXCESS) if self.here is start else self.here.cost):
            self.here = last


class Hopping:
    """`values` and their `error` are the best so far, whenever the clock cuts a step short.

    The function `error` takes values and a bound, above which a rough result will do.
    """

    def __init__(
        self,
        experiment: Experiment,
        values: Values,
        error: Callable[[Values, float], float],
        clock: Clock,
        gates_only: bool = False,
    ) -> None:
        self._experiment, self._error_of, self._clock = experiment, error, clock
        self._rng = np.random.default_rng(experiment.seed)
        self._effort = _EFFORTS[bool(experiment.device.rotation_time)]
        self._all_chains: dict[Hashable, _Chain] = {}
        self._seconds_in_runs = self._seconds_in_levels = 0.0
        self._errors_by_turn: list[float] = []
        choices = choices_of(with_parameters(experiment, values))
        self._adopt(_Design(values, error(values, math.inf), choices))
        self._level_moves = deque([] if gates_only else self._moves())

    @property
    def values(self) -> Values:
        return self._best.values

    @property
    def error(self) -> float:
        return self._best.error

    @property
    def has_converged(self) -> bool:
        errors, patience = self._errors_by_turn, _PATIENCE * len(self._chains)
        return not self._chains or (
            len(errors) > patience and errors[-1] > 0.999 * errors[-max(patience, len(errors) // 2)]
        )

    def steps(self) -> Iterator[str]:
        """Yields the name of each parameter before working on it."""
        while not self.has_converged:
            name, chain = _pick(self._chains, self._rng)
            yield name
            self._take_turn(chain)
            for other in self._chains.items():
                self._evaluate_trials(self._best, *other)
            self._rescale(name)
            self._errors_by_turn.append(self.error)
            if self._seconds_in_levels < self._effort.levels * self._clock.elapsed:
                yield from self._next_level()

    def _next_level(self) -> Iterator[str]:
        """Tries the next step of a level that the compiler accepts."""
        began, moves = self._clock.elapsed, self._level_moves
        for _ in range(len(moves)):
            moves.rotate(-1)
            if choices := self._choices_after(*moves[-1]):
                yield moves[-1][0]
                self._move_level(choices)
                break
        self._seconds_in_levels += self._clock.elapsed - began

    def on_more_cores(self, cores: int) -> AbstractContextManager[None]:
        """Inside, so many worker processes take turns too."""
        generators = self._rng.spawn(cores * bool(self._chains))

        def feed(worker: Worker) -> None:
            def hop(choice: Choice, peak: float, here: Trial) -> list[Trial]:
                found = worker.call(partial(hops, choice, peak, here, self._seed(rng)))
                if isinstance(found, Died):
                    raise GpgError(found.cause)
                return found

            rng = generators.pop()
            # The search goes on without a worker that has died, or could not start.
            with suppress(GpgError, OSError):
                while True:
                    _pick(self._chains, rng)[1].take_turn(hop)

        return feeding(feed, len(generators), None, Stage("hopping"))

    @staticmethod
    def _seed(rng: np.random.Generator) -> int:
        return int(rng.integers(2**62))

    @property
    def _has_time_for_runs(self) -> bool:
        return self._seconds_in_runs < self._effort.runs * self._clock.elapsed

    def _take_turn(self, chain: _Chain) -> None:
        chain.take_turn(partial(hops, seed=self._seed(self._rng), tick=self._clock.tick))

    def _chain_for(self, name: str, choice: Choice, circuit: Circuit) -> _Chain:
        """The chain of this gate for these goals, which goes on unless its brightness changed."""
        chain = self._all_chains.get(key := _key(name, choice))
        if not (chain and math.isclose(chain.peak, peak_of(circuit, choice.qubits), rel_tol=0.01)):
            chain = self._all_chains[key] = _Chain.starting_at(choice, circuit)
        return chain

    def _adopt(self, design: _Design) -> None:
        self._chains = {
            name: self._chain_for(name, design.choices[name], value)
            for name, value in design.values.items()
            if isinstance(value, Circuit)
        }
        self._best = design

    def _try(self, design: _Design, changes: Values) -> _Design:
        """The better of the design with these changes and without. The best of all is kept."""
        began, values = self._clock.elapsed, {**design.values, **changes}
        error = self._error_of(values, design.error)
        self._seconds_in_runs += self._clock.elapsed - began
        design = design._replace(values=values, error=error) if error < design.error else design
        if design.error < self.error:
            self._adopt(design)
        return design

    def _evaluate_trials(self, design: _Design, name: str, chain: _Chain) -> _Design:
        """Tries the gate's record, and as time allows the trials that come close to it."""
        trials = [chain.waiting.popleft() for _ in range(len(chain.waiting))]
        for trial in sorted(trials, key=lambda trial: trial.cost):
            is_close = trial.cost < chain.record * (1 + self._effort.close)
            if trial.cost <= chain.record or (is_close and self._has_time_for_runs):
                before, design = design, self._try(design, {name: trial.circuit})
                if design.error < (1 - _SIGNIFICANT_GAIN) * before.error:
                    chain.here, chain.failures = trial, 0
                chain.best = cast(Circuit, design.values[name])
        return design

    def _rescale(self, name: str) -> None:
        """Tries the gate at another photon number, as Kerr and mode dephasing may favour fewer."""
        choice, peak = self._chains[name].choice, self._chains[name].peak
        noise, device = choice.setting.environment.noise, choice.setting.device
        has_kerr = abs(device.kerr) * peak > _WEAK_KERR * abs(device.chi)
        if not (peak and (noise.mode_dephasing or has_kerr) and self._has_time_for_runs):
            return
        search = search_at(choice, peak * 2 ** self._rng.normal(scale=0.7), 0, self._clock.tick)
        if not math.isclose(dimming := peak / search.fit.photons, 1):
            table = cast(Circuit, self.values[name]).table.copy()
            table[:, ANGLE] *= math.sqrt(dimming)
            if search.cost(trial := search.annealed(search.fit.at_cap(table), 0.05)) < math.inf:
                self._try(self._best, {name: trial})

    def _moves(self) -> list[tuple[str, int, int]]:
        """Each level's steps up and down. The shorter lists touch fewer gates, and come first."""
        sizes = {name: len(value.m) for name, value in self.values.items() if type(value) is Levels}
        names = sorted(sizes, key=sizes.__getitem__)
        return [(name, i, step) for name in names for i in range(sizes[name]) for step in (1, -1)]

    def _choices_after(self, name: str, index: int, step: int) -> dict[str, Choice] | None:
        """The compiler's choices once a level is moved. The old circuits spare it a search."""
        m = np.array(cast(Levels, self.values[name]).m)
        m[index] += step
        kept = {key: v for key, v in self.values.items() if isinstance(v, Circuit | Levels)}
        try:
            moved = with_parameters(self._experiment, kept | {name: Levels(tuple(m.tolist()))})
            return choices_of(moved)
        except InputError:
            return None

    def _move_level(self, choices: dict[str, Choice]) -> None:
        """Tries moved levels, with the compiler's loops and new gates where the goals changed.

        The hopping of those gates goes on from where the last try of these goals left it.
        """
        rivals = {}
        for name, chain in self._chains.items():
            if (key := _key(name, choices[name])) == _key(name, chain.choice):
                continue
            if key not in self._all_chains:
                cost, circuit = for_new_goals(
                    choices[name], self._seed(self._rng), self._clock.tick
                )
                if cost == math.inf:
                    return
                self._chain_for(name, choices[name], circuit)
            rivals[name] = self._all_chains[key]
        kept = {name: self.values[name] for name in self._chains}
        design = _Design({**free_values(choices), **kept}, math.inf, choices)
        design = self._try(design, {name: chain.best for name, chain in rivals.items()})
        for turn in range(_TURNS_FOR_LEVELS * bool(rivals)):
            if not self.error < design.error < self.error * (1 + self._effort.close / 2**turn):
                return
            name, chain = _pick(rivals, self._rng)
            self._take_turn(chain)
            design = self._evaluate_trials(design, name, chain)


def _pick(chains: dict[str, _Chain], rng: np.random.Generator) -> tuple[str, _Chain]:
    named = list(chains.items())
    promises = np.array([chain.promise for _, chain in named])
    return named[rng.choice(len(named), p=promises / promises.sum())]


def _key(name: str, choice: Choice) -> Hashable:
    """Equal for two choices of a gate that has the same goals in the same setting."""
    arrays = (array for goal in choice.goals for array in (goal.source, goal.allowed))
    return name, choice.setting, *(array.tobytes() for array in arrays)


def free_values(choices: dict[str, Choice]) -> Values:
    return {name: choice.value for name, choice in choices.items() if not choice.pinned}
