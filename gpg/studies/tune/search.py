"""Improves a design on the surrogate, one table at a time."""

from collections.abc import Callable, Iterator
from itertools import chain, count, cycle

import numpy as np

from gpg.arrays import Real
from gpg.errors import InputError
from gpg.gates.circuit import Circuit
from gpg.gates.goals import infidelity
from gpg.protocol.builder import Gate
from gpg.protocol.design import Design, design_of, with_tables
from gpg.protocol.experiment import Experiment
from gpg.studies.tune.circuits import LARGEST_MISS, CircuitSearch
from gpg.studies.tune.contexts import Context
from gpg.studies.tune.loops import reshaped
from gpg.studies.tune.mode import Model
from gpg.studies.tune.tree import GATES, LOOPS, SECTORS, Tree, has_tree

# The search ends after this many rounds, or the later half of its rounds, gained less than 0.1%.
_PATIENCE = 30
# Polishing is slow. It is for a circuit that beats all before it, and for some that come close.
_CLOSE, _CLOSE_ONES_POLISHED = 1.1, 0.1
# The circuit that is shaken may get worse, by these shares of its error, to leave a minimum.
_TEMPERATURE, _FARTHEST_WALK = 0.015, 0.05
_TRIES_FOR_A_NEW_GOAL = 8
# A table, its column, and a step in |m|. A new pair needs most gates anew, and is tried only once.
_EDGES_OUT = tuple((f"edge_{sector}", 0, 1) for sector in SECTORS)
_PAIR_CHANGES = (("pairs", 1, 1), ("pairs", 2, -1), ("pairs", 0, -1))


class Search:
    """`design` is the best so far, and may be read whenever `tick` has cut a step short."""

    def __init__(self, experiment: Experiment, design: Design, tick: Callable[[], None]) -> None:
        self.design = design
        self._experiment, self._tick = experiment, tick
        self._model, self._rng = Model.of(experiment), np.random.default_rng(experiment.seed)
        self._records: dict[Gate, float] = {}
        self._walkers: dict[Gate, Real] = {}

    def steps(self) -> Iterator[str]:
        """Yields the name of each table before working on it."""
        errors: list[float] = []
        changes = chain(_EDGES_OUT, _PAIR_CHANGES, cycle((*_EDGES_OUT, *[None] * 8)))
        for round_ in count():
            for name in self.design.gates:
                yield name
                self._improve_gate(name, polish=round_ % 8 == 0)
            if has_tree(self.design) and round_ % 8 == 0:
                for name in filter(self.design.loops.__contains__, LOOPS):
                    yield name
                    self._improve_loop(name)
            if has_tree(self.design) and (change := next(changes)):
                yield change[0]
                self._try_codes(*change)
            errors.append(self._error(self.design))
            if round_ >= _PATIENCE and errors[-1] >= 0.999 * errors[-max(_PATIENCE, round_ // 2)]:
                return

    def _error(self, design: Design) -> float:
        if has_tree(design):
            return Tree(self._experiment, design, self._model).infidelity
        return sum(
            self._circuits(design, n).alone.infidelity(design.tables[n]) for n in design.gates
        )

    def _circuits(self, design: Design, name: str) -> CircuitSearch:
        return CircuitSearch(design.gates[name], self._model, self._rng, self._tick)

    def _context(self, name: str, circuits: CircuitSearch) -> Context:
        if has_tree(self.design) and name in GATES:
            return Tree(self._experiment, self.design, self._model).gate_context(name)
        return circuits.alone

    def _improve_gate(self, name: str, polish: bool) -> None:
        circuits, gate = self._circuits(self.design, name), self.design.gates[name]
        context = self._context(name, circuits)
        if polish:
            polished = circuits.polished(self.design.tables[name], context)
            self.design = self.design.changed(name, polished)
        for propose in (circuits.fresh, *[circuits.shaken] * 4):
            best = self.design.tables[name]
            walker = self._walkers.get(gate, best)
            if (trial := propose(walker)) is None:
                continue
            error, record = circuits.alone.infidelity(trial), self._records.get(gate, np.inf)
            self._records[gate] = min(error, record)
            lucky = self._rng.random() < _CLOSE_ONES_POLISHED
            if error < record * (_CLOSE if lucky else 0.999):
                trial = circuits.polished(trial, context)
            cost, lowest = context.infidelity(trial), context.infidelity(best)
            if cost < lowest:
                self.design = self.design.changed(name, trial)
            bar = min(context.infidelity(walker), lowest + _FARTHEST_WALK * error)
            if cost < bar + _TEMPERATURE * error * self._rng.exponential():
                self._walkers[gate] = trial

    def _improve_loop(self, name: str) -> None:
        design, cap = self.design, self._model.device.max_photons
        context = Tree(self._experiment, design, self._model).loop_context(name)
        table = reshaped(design.tables[name], context, design.loops[name], cap, self._tick)
        self.design = design.changed(name, table)

    def _try_codes(self, name: str, column: int, step: int) -> None:
        """Holds the qubit at another |m|, with new gates and loops around it."""
        old = self.design
        tables = {key: table.copy() for key, table in old.tables.items() if key not in old.loops}
        tables[name][0, column] += step
        try:
            # The old circuits stand in, so that the compiler states the goals and synthesises none.
            new = design_of(with_tables(self._experiment, tables))
        except InputError:
            return
        if not has_tree(new):
            return
        for key, gate in new.gates.items():
            if infidelity(Circuit(tables[key]), gate.goals) > LARGEST_MISS:
                circuits = self._circuits(new, key)
                tries = (circuits.fresh(tables[key]) for _ in range(_TRIES_FOR_A_NEW_GOAL))
                if not (found := [table for table in tries if table is not None]):
                    return
                new = new.changed(key, min(found, key=circuits.alone.infidelity))
        if self._error(new) < self._error(old):
            self.design = new
