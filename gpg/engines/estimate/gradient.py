"""A tree's mean observable, and its derivatives by the parameters of every pulse and readout.

Each register's states go forwards until the two meet, and observables come back to that place from
the ends. The registers are stored jointly only between two meetings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.estimate.mean_field import (
    PARAMETERS,
    Factor,
    Layer,
    OnRegister,
    Span,
    SpinReading,
    count_reading,
    layers,
    spin_reading,
)
from gpg.engines.estimate.tape import Tape, Variable
from gpg.engines.spins.linear_maps import apply_maps
from gpg.engines.spins.maps import preparation_maps, spin_maps
from gpg.engines.spins.storage import Storages, deletion_choices, storage_for
from gpg.engines.tree.contraction import final_observables, sum_over_sectors
from gpg.model.calibration import miscalibrate_device
from gpg.model.device import Device
from gpg.model.ensemble import Member
from gpg.model.program import Node, Readout, Step, paths
from gpg.model.pulses import Count, Delete, Displace, Homodyne, Insert, Wait
from gpg.model.segments import Operation, Segment, lower
from gpg.model.terms import equation_of
from gpg.runtime.memory import require_memory

# Operators on the data and on the ancilla, with axes (operator, m, m) in the sector of their
# dimension. Either may have a single operator for all of the other's. None is the identity as an
# observable, and weight 0 as the ancilla's state.
Product: TypeAlias = tuple[Complex | None, Complex | None]
# A product of two variables, or a single one for both registers.
_Term: TypeAlias = tuple[Variable, ...]
# Each with the storages that it finds. Then the storages after them, and whether the ancilla rests.
_Actions: TypeAlias = tuple[list[tuple[Storages, Layer | OnRegister]], Storages, bool]
_CACHED_LAYERS = 512


class Expectation(NamedTuple):
    """The figure is Re Σ Tr(observable†·output), over the ends, their products and operators.

    A readout that `reads_j` keeps its light through rotations, which a layer cannot follow. Its
    pulses are played without the light, and then j is read perfectly.
    """

    root: Node
    qubits: tuple[int, int]
    inputs: Product
    observables: Callable[[Node], Sequence[Product]]
    reads_j: Callable[[Readout], bool] = lambda _: False


class Gradient:
    """By `mean_field.parameters` of each of a step's operations, and by a readout's phase and then
    its thresholds. Readouts are named by their pointer."""

    def __init__(self) -> None:
        self.steps: dict[Step, Real] = {}
        self.readouts: dict[Step, Real] = {}


@lru_cache(maxsize=256)
def _lowered(step: Step, device: Device) -> tuple[tuple[Operation, ...], list[Span]]:
    operations = lower(step.pulses, device)
    return operations, list(layers(operations))


@lru_cache(maxsize=8)
def _without_light(step: Step) -> Step:
    pulses = (replace(p, amplitude=0j) if isinstance(p, Displace) else p for p in step.pulses)
    return Step(step.stage, tuple(pulses))


@lru_cache(maxsize=8)
def _wait(duration: float) -> Step:
    return Step("", (Wait(duration),))


@dataclass(eq=False)
class _Link:
    """A layer or a map on the data, and what follows each window. Or an end."""

    storages: Storages
    action: Layer | OnRegister | SpinReading | Node
    following: tuple["_Link", ...] = ()


class _Pass:
    """One device's pass through the tree."""

    def __init__(
        self,
        expectation: Expectation,
        member: Member,
        storages: Storages,
        chance: float,
        make_layer: Callable[..., Layer],
    ) -> None:
        device = miscalibrate_device(member.environment.device, member.calibration)
        self._environment = replace(member.environment, device=device)
        self._expectation, self._calibration, self._tape = expectation, member.calibration, Tape()
        self._weight, self._make_layer = member.weight * chance, make_layer
        self._actions: dict[object, _Actions] = {}
        self._places: list[tuple[Step, Span, int, Layer]] = []
        self._links: dict[object, _Link] = {}
        self._observables: dict[_Link, list[_Term]] = {}
        states = []
        for register, (storage, blocks) in enumerate(
            zip(storages, expectation.inputs, strict=True)
        ):
            state = (
                np.eye(1, storage.size, dtype=complex) if blocks is None else storage.states(blocks)
            )
            state = apply_maps(preparation_maps(storage, member.environment.noise), state)
            states.append(Variable(np.expand_dims(state, 2 - register)))
        root = self._link(expectation.root, storages, expectation.inputs[1] is None)
        self.value = self._forwards(root, tuple(states))

    def _step(
        self, step: Step, windows: Sequence[Homodyne], storages: Storages, at_rest: bool
    ) -> _Actions:
        if (key := (step, windows, storages, at_rest)) in self._actions:
            return self._actions[key]
        environment, calibration = self._environment, self._calibration
        operations, spans = _lowered(step, environment.device)
        stops = dict(spans)
        actions: list[tuple[Storages, Layer | OnRegister]] = []
        for index, operation in enumerate(operations):
            if isinstance(operation, Insert | Delete):
                maps = spin_maps([operation], 0, storages[0], equation_of(environment))
                actions.append((storages, OnRegister(0, maps)))
                storages = storages[0].after(operation), storages[1]
            elif stop := stops.get(index):
                segments = cast(Sequence[Segment], operations[index:stop])
                read = windows if stop == len(operations) else ()
                at_rest = at_rest and not any(segment.rotations[1] for segment in segments)
                layer = self._make_layer(
                    segments, read, storages, at_rest, environment, calibration
                )
                actions.append((storages, layer))
                self._places.append((step, (index, stop), len(read), layer))
        self._actions[key] = actions, storages, at_rest
        return actions, storages, at_rest

    def _link(self, node: Node, storages: Storages, at_rest: bool, port_time: float = 0.0) -> _Link:
        """Links the node's actions and all below it, after a wait for the last port's time."""
        first, readout = [_wait(port_time)] if port_time else [], node.readout
        steps: list[tuple[Step, Sequence[Homodyne]]] = [(s, ()) for s in (*first, *node.steps)]
        reads_j = readout and self._expectation.reads_j(readout)
        if readout:
            homodynes = tuple(window for window in readout.windows if isinstance(window, Homodyne))
            pointer = readout.pointer
            steps.append((_without_light(pointer), ()) if reads_j else (pointer, homodynes))
        actions: list[tuple[Storages, Layer | OnRegister | SpinReading]] = []
        for step in steps:
            of_step, storages, at_rest = self._step(*step, storages, at_rest)
            actions += of_step
        if reads_j:
            actions.append((storages, spin_reading(storages[0])))
        elif readout and readout.counted:
            counts = tuple(window for window in readout.windows if isinstance(window, Count))
            actions.append((storages, count_reading(storages, counts, self._environment)))
        if readout:
            following = tuple(
                self._link(outcome.node, storages, at_rest, readout.duration)
                for outcome in readout.outcomes
            )
        else:
            key = storages, node.output, node.target
            following = (self._links.setdefault(key, _Link(storages, node)),)
        for storages, action in reversed(actions):
            link = _Link(storages, action, following)
            following = (self._links.setdefault((action, following), link),)
        return following[0]

    def _by_element(self, factor: Factor, window: int) -> Variable:
        variable = factor.variables[window % len(factor.variables)]
        return self._tape.mapped(_by_element(factor.storages), variable, False)

    def _through(
        self, link: _Link, window: int, term: _Term, adjoint: bool, with_factors: bool = True
    ) -> _Term:
        action, tape, parts = link.action, self._tape, list(term)
        action = action.windows[window] if isinstance(action, SpinReading) else action
        order: list[OnRegister | Factor] = [action] if isinstance(action, OnRegister) else []
        if isinstance(action, Layer):
            order = [*action.factors * with_factors, *action.channels]
        for item in order[::-1] if adjoint else order:
            if isinstance(item, Factor):
                place = min(item.storages[1].qubits, len(parts) - 1)
                parts[place] = tape.product(self._by_element(item, window), parts[place], adjoint)
            else:
                place = item.register % len(parts)
                parts[place] = tape.mapped(item, parts[place], adjoint)
        return tuple(parts)

    def _backwards(self, link: _Link) -> list[_Term]:
        """The observables before the link."""
        if link in self._observables:
            return self._observables[link]
        if isinstance(link.action, Node):
            terms = [
                tuple(
                    Variable(np.expand_dims(final_observables(storage, blocks), 2 - register))
                    for register, (storage, blocks) in enumerate(
                        zip(link.storages, product, strict=True)
                    )
                )
                for product in self._expectation.observables(link.action)
            ]
        else:
            terms = []
            for window, later in enumerate(link.following):
                after = self._backwards(later)
                after = self._joint(after) if _meets(link) else after
                terms += [self._through(link, window, term, adjoint=True) for term in after]
            if any(len(term) == 1 for term in terms):
                terms = self._joint(terms)
        self._observables[link] = terms
        return terms

    def _joint(self, terms: list[_Term]) -> list[_Term]:
        tape = self._tape
        joint = tape.sum(
            [tape.product(term[0], term[1]) if term[1:] else term[0] for term in terms]
        )
        # Each layer still to come leaves some eight arrays of this size on the tape.
        require_memory(8 * joint.value.nbytes * len(self._links), "the two registers' qubits")
        return [(joint,)]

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
            self._mean(
                states, self._through(link, window, term, True, with_factors=False), link, window
            )
            for window, later in enumerate(link.following)
            for term in self._backwards(later)
        )

    def _mean(self, states: _Term, observables: _Term, link: _Link, window: int = 0) -> float:
        """Returns the mean of observables just after the link's factor, and seeds its gradient."""
        tape, weight = self._tape, self._weight
        shared = link.action.factors[0] if isinstance(link.action, Layer) else None
        if shared and len(observables) == 1:
            joint = tape.product(
                self._by_element(shared, window), tape.product(states[0], states[1])
            )
            joint.receive(weight * observables[0].value)
            observables[0].receive(weight * joint.value)
            return weight * float(np.vdot(observables[0].value, joint.value).real)
        factor = shared.variables[window] if shared else None
        sides = [tape.product(observables[r], states[r], conjugate=True) for r in (0, 1)]
        data, ancilla = (
            side.value.reshape(len(side.value), -1) @ sum_over_sectors(storage).T
            for side, storage in zip(sides, link.storages, strict=True)
        )
        count = max(len(data), len(ancilla))
        data, ancilla = (np.broadcast_to(sums, (count, sums.shape[1])) for sums in (data, ancilla))
        matrix = np.ones((data.shape[1], ancilla.shape[1])) if factor is None else factor.value
        seen = ancilla @ matrix.T, data @ matrix
        for register, (side, partner) in enumerate(zip(sides, seen, strict=True)):
            partner = partner[:, link.storages[register].pairs]
            side.receive(weight * np.expand_dims(partner.conj(), 2 - register))
        if factor is not None:
            factor.receive(weight * (data.T @ ancilla).conj())
        return weight * float(np.sum(data * seen[0]).real)

    def add_to(self, gradient: Gradient) -> None:
        self._tape.go_back()
        for step, (start, stop), windows, layer in self._places:
            count = len(_lowered(step, self._environment.device)[0])
            by_segment = gradient.steps.setdefault(step, np.zeros((count, PARAMETERS)))
            by_readout = np.zeros(windows)
            layer.add_gradient(by_segment[start:stop], by_readout)
            if windows:
                gradient.readouts[step] = gradient.readouts.get(step, 0) + by_readout


def _meets(link: _Link) -> bool:
    return isinstance(link.action, Layer) and link.action.meet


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


def layer_cache() -> Callable[..., Layer]:
    """Lets the estimates of trees that differ in one gate share the layers of all the others."""
    return lru_cache(maxsize=_CACHED_LAYERS)(Layer)


def estimate(
    expectation: Expectation,
    member: Member,
    gradient: Gradient | None = None,
    cache: Callable[..., Layer] = Layer,
) -> float:
    """The figure on one device, times its weight. The derivatives of that add to `gradient`.

    A layer gathers its derivatives in itself, so a gradient takes none from the `layer_cache`.
    """
    make_layer = cache if gradient is None else Layer
    changes = [
        one for one in next(paths(expectation.root)).pulses if isinstance(one, Insert | Delete)
    ]
    listed, total = member.environment.variation.listed, 0.0
    data, ancilla = (storage_for(size, listed(r)) for r, size in enumerate(expectation.qubits))
    for chance, chosen in deletion_choices(data, changes):
        played = _Pass(expectation, member, (chosen, ancilla), chance, make_layer)
        total += played.value
        if gradient is not None:
            played.add_to(gradient)
    return total
