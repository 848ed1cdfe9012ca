"""A tree's mean observable, and its derivatives by the parameters of every pulse and readout.

Each register's states go forwards until the two meet, and observables come back to that place from
the ends. The registers are stored jointly only between two meetings.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.contraction import final_observables, sum_over_sectors
from gpg.engines.excursion import Storages
from gpg.engines.linear_maps import apply_maps
from gpg.engines.mean_field import PARAMETERS, OnRegister, Span, Stretch, stretches
from gpg.engines.spin_maps import preparation_maps, spin_maps
from gpg.engines.storage import deletion_choices, storage_for
from gpg.engines.tape import Tape, Variable
from gpg.model.device import Calibration, Device, Environment
from gpg.model.program import Node, Readout, Step, paths
from gpg.model.pulses import Delete, Homodyne, Insert
from gpg.model.segments import Operation, Segment, lower

# Operators on the data and on the ancilla, with axes (operator, m, m) in the sector of their
# dimension. Either may have a single operator for all of the other's. None is the identity as an
# observable, and weight 0 as the ancilla's state.
Product: TypeAlias = tuple[Complex | None, Complex | None]
# A product of two variables, or a single one for both registers.
_Term: TypeAlias = tuple[Variable, ...]


class Member(NamedTuple):
    """One device of an ensemble. The calibration acts on the pulses only."""

    weight: float
    environment: Environment
    calibration: Calibration = Calibration()


class Problem(NamedTuple):
    """The figure is Re Σ Tr(observable†·output), over the ends, their products and the operators."""

    root: Node
    qubits: tuple[int, int]
    inputs: Product
    observables: Callable[[Node], Sequence[Product]]


class Gradient:
    """By `mean_field.parameters` of each of a step's operations, and by a readout's phase and then
    its thresholds. Readouts are named by their pointer."""

    def __init__(self) -> None:
        self.steps: dict[Step, Real] = {}
        self.readouts: dict[Step, Real] = {}


@lru_cache(maxsize=256)
def _lowered(step: Step, device: Device) -> tuple[tuple[Operation, ...], list[Span]]:
    operations = lower(step.pulses, device)
    return operations, list(stretches(operations))


@dataclass(eq=False)
class _Link:
    """A stretch or a change of the data's size, and what follows each window. Or an end."""

    storages: Storages
    action: Stretch | OnRegister | Node
    following: tuple["_Link", ...] = ()


class _Pass:
    """One device's pass through the tree."""

    def __init__(self, problem: Problem, member: Member, storages: Storages, chance: float) -> None:
        self._problem, self._member, self._tape = problem, member, Tape()
        self._weight = member.weight * chance
        self._actions: dict[object, tuple[list[tuple[Storages, Stretch | OnRegister]], Storages, bool]] = {}
        self._places: list[tuple[Step, Span, int, Stretch]] = []
        self._links: dict[object, _Link] = {}
        self._observables: dict[_Link, list[_Term]] = {}
        self._variables: dict[object, Variable] = {}
        states = []
        for register, (storage, blocks) in enumerate(zip(storages, problem.inputs, strict=True)):
            own = np.eye(1, storage.size) + 0j if blocks is None else storage.states(blocks)
            own = apply_maps(preparation_maps(storage, member.environment.noise), own)
            states.append(Variable(np.expand_dims(own, 2 - register)))
        root = self._link(problem.root, storages, problem.inputs[1] is None)
        self.value = self._forwards(root, tuple(states))

    def _step(self, step: Step, windows: Sequence[Homodyne], storages: Storages, at_rest: bool):
        if (key := (step, windows, storages, at_rest)) in self._actions:
            return self._actions[key]
        _, environment, calibration = self._member
        operations, spans = _lowered(step, environment.device)
        stops, actions = dict(spans), []
        for index, operation in enumerate(operations):
            if isinstance(operation, Insert | Delete):
                maps = spin_maps([operation], 0, storages[0], environment)
                actions.append((storages, OnRegister(0, maps)))
                storages = storages[0].after(operation), storages[1]
            elif stop := stops.get(index):
                segments = operations[index:stop]
                own = windows if stop == len(operations) else ()
                at_rest = at_rest and not any(segment.rotations[1] for segment in segments)
                stretch = Stretch(segments, own, storages, at_rest, environment, calibration)
                actions.append((storages, stretch))
                self._places.append((step, (index, stop), len(own), stretch))
        self._actions[key] = actions, storages, at_rest
        return actions, storages, at_rest

    def _link(self, node: Node, storages: Storages, at_rest: bool) -> _Link:
        steps = [(step, ()) for step in node.steps]
        if node.readout:
            steps.append((node.readout.pointer, node.readout.windows))
        actions = []
        for step, windows in steps:
            own, storages, at_rest = self._step(step, windows, storages, at_rest)
            actions += own
        if node.readout:
            following = tuple(self._link(one.node, storages, at_rest) for one in node.readout.outcomes)
        else:
            key = storages, node.output, node.target
            following = (self._links.setdefault(key, _Link(storages, node)),)
        for storages, action in reversed(actions):
            link = _Link(storages, action, following)
            following = (self._links.setdefault((action, following), link),)
        return following[0]

    def _factor(self, stretch: Stretch, window: int) -> Variable:
        """By element."""
        factor = stretch.factors[window]
        return self._tape.mapped(_by_element(stretch.storages), factor, False)

    def _through(self, link: _Link, window: int, term: _Term, adjoint: bool, skip: int = 0) -> _Term:
        """A term through one link, forwards or back."""
        action, tape, parts = link.action, self._tape, list(term)
        channels: list[OnRegister | Variable] = [*action.channels] if isinstance(action, Stretch) else [action]
        if isinstance(action, Stretch) and action.factors and not skip:
            channels.insert(0, self._factor(action, window))
        for channel in channels[::-1] if adjoint else channels:
            if isinstance(channel, Variable):
                place = len(parts) == 2 and action.involved == [1]
                parts[place] = tape.product(channel, parts[place], conjugate=adjoint)
            else:
                place = channel.register % len(parts)
                parts[place] = tape.mapped(channel, parts[place], adjoint)
        return tuple(parts)

    def _backwards(self, link: _Link) -> list[_Term]:
        """The observables before the link."""
        if link in self._observables:
            return self._observables[link]
        if isinstance(link.action, Node):
            terms = [
                tuple(
                    Variable(np.expand_dims(final_observables(storage, blocks), 2 - register))
                    for register, (storage, blocks) in enumerate(zip(link.storages, product, strict=True))
                )
                for product in self._problem.observables(link.action)
            ]
        else:
            terms = []
            for window, later in enumerate(link.following):
                own = self._backwards(later)
                own = self._joint(own) if _meets(link) else own
                terms += [self._through(link, window, term, adjoint=True) for term in own]
            if any(len(term) == 1 for term in terms):
                terms = self._joint(terms)
        self._observables[link] = terms
        return terms

    def _joint(self, terms: list[_Term]) -> list[_Term]:
        tape = self._tape
        return [(tape.sum([tape.product(*term) if len(term) == 2 else term[0] for term in terms]),)]

    def _forwards(self, link: _Link, states: _Term) -> float:
        while len(link.following) == 1 and not _meets(link):
            link, states = link.following[0], self._through(link, 0, states, adjoint=False)
        if not link.following:
            return sum(self._mean(states, term, link) for term in self._backwards(link))
        if not _meets(link):
            return sum(
                self._forwards(later, self._through(link, window, states, adjoint=False))
                for window, later in enumerate(link.following)
            )
        return sum(
            self._mean(states, self._through(link, window, term, True, skip=1), link, window)
            for window, later in enumerate(link.following)
            for term in self._backwards(later)
        )

    def _mean(self, states: _Term, observables: _Term, link: _Link, window: int = 0) -> float:
        """Of observables that stand just after the link's factor. The tape starts back from here."""
        tape, weight = self._tape, self._weight
        if len(observables) == 1:
            joint = tape.product(self._factor(link.action, window), tape.product(*states))
            joint.receive(weight * observables[0].value)
            observables[0].receive(weight * joint.value)
            return weight * float(np.vdot(observables[0].value, joint.value).real)
        factor = link.action.factors[window] if link.following else None
        sides = [tape.product(*pair, conjugate=True) for pair in zip(observables, states, strict=True)]
        data, ancilla = (
            side.value.reshape(len(side.value), -1) @ sum_over_sectors(storage).T
            for side, storage in zip(sides, link.storages, strict=True)
        )
        count = max(len(data), len(ancilla))
        data, ancilla = (np.broadcast_to(one, (count, one.shape[1])) for one in (data, ancilla))
        matrix = np.ones((data.shape[1], ancilla.shape[1])) if factor is None else factor.value
        seen = ancilla @ matrix.T, data @ matrix
        for register, (side, own) in enumerate(zip(sides, seen, strict=True)):
            own = own[:, link.storages[register].pairs]
            side.receive(weight * np.expand_dims(own.conj(), 2 - register))
        if factor is not None:
            factor.receive(weight * (data.T @ ancilla).conj())
        return weight * float(np.sum(data * seen[0]).real)

    def add_to(self, gradient: Gradient) -> None:
        self._tape.go_back()
        for step, (start, stop), windows, stretch in self._places:
            count = len(_lowered(step, self._member.environment.device)[0])
            by_segment = gradient.steps.setdefault(step, np.zeros((count, PARAMETERS)))
            by_readout = np.zeros(windows)
            stretch.add_gradient(by_segment[start:stop], by_readout)
            if windows:
                gradient.readouts[step] = gradient.readouts.get(step, 0) + by_readout


def _meets(link: _Link) -> bool:
    return isinstance(link.action, Stretch) and len(link.action.involved) == 2


@dataclass(frozen=True, eq=False)
class _ByElement:
    """From pairs of branches to elements."""

    storages: Storages

    def apply(self, array: Complex, adjoint: bool) -> Complex:
        data, ancilla = self.storages
        if adjoint:
            return np.asarray((sum_over_sectors(ancilla) @ (sum_over_sectors(data) @ array[0]).T).T)
        return array.take(data.pairs, axis=0).take(ancilla.pairs, axis=1)[None]

    def differentiate(self, states: Complex, observables: Complex) -> None:
        pass


_by_element = lru_cache(maxsize=128)(_ByElement)


def estimate(problem: Problem, members: Sequence[Member], gradient: Gradient | None = None) -> float:
    """The figure, summed over the members with their weights. Its derivatives add to `gradient`."""
    changes = [one for one in next(paths(problem.root)).pulses if isinstance(one, Insert | Delete)]
    total = 0.0
    for member in members:
        listed = member.environment.variation.listed
        data, ancilla = (storage_for(size, listed(r)) for r, size in enumerate(problem.qubits))
        for chance, chosen in deletion_choices(data, changes):
            played = _Pass(problem, member, (chosen, ancilla), chance)
            total += played.value
            if gradient is not None:
                played.add_to(gradient)
    return total
