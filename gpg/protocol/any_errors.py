"""Syndrome measurements and direct recovery for any error spaces, in any number of sectors."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TypeAlias

import numpy as np

from gpg.arrays import Complex
from gpg.codes import Code
from gpg.errors import InputError
from gpg.gates.counting import countable_edge, repeating_pays
from gpg.gates.entangler import CrossPhase
from gpg.gates.goals import Goal, isometry
from gpg.gates.pointers import (
    NEGLIGIBLE_MISREADING,
    Windows,
    chance_of_misreading,
    linear_pointer,
    magnitude_pointer,
    readable_edge,
    reading_cost,
    sign_windows,
)
from gpg.gates.setting import Idle
from gpg.knill_laflamme import ErrorSpace, basis_from
from gpg.model.program import Node, Outcome
from gpg.protocol.builder import PLUS_MINUS, Builder, pair_states, support, unencoded
from gpg.protocol.parameters import KnownTwists, Levels
from gpg.protocol.readings import majority_readout, readout
from gpg.protocol.syndromes import Encoding
from gpg.protocol.teleport import prepare_ancilla
from gpg.spin.operators import projections, rotation

Recover: TypeAlias = Callable[[ErrorSpace, Encoding], Node]
# The |m| at which each error space that is still possible is held.
Places: TypeAlias = Mapping[ErrorSpace, float]
_LAYERS_FOR_A_WIDER_GAP = 3


def _by_sector(spaces: Iterable[ErrorSpace]) -> list[list[ErrorSpace]]:
    """The spaces grouped by j, lowest first. Single states, which fill gaps, are left out."""
    whole = sorted((one for one in spaces if not one.is_single_state), key=lambda one: one.j)
    return [list(sector) for _, sector in groupby(whole, key=lambda one: one.j)]


def _first_places(spaces: Sequence[ErrorSpace]) -> Places:
    """A pair ±m of its own in its sector, shared with few other sectors and far from the others."""
    places = dict.fromkeys(spaces, 0.0)
    for sector in _by_sector(spaces):
        taken, free = Counter(places.values()), np.arange(sector[0].j, 0, -1).tolist()
        for space in sector:
            others = [m for m in places.values() if m] or [0]
            places[space] = min(free, key=lambda m: (taken[m], -min(abs(m - x) for x in others)))
            free.remove(places[space])
    return places


def _states_at(space: ErrorSpace, place: float) -> Complex:
    """The pair ±m, or +m alone for a single state."""
    return pair_states(len(space.codewords), place)[:, int(space.is_single_state) :]


def _named(qubits: int, *groups: Sequence[float]) -> str:
    """A table's name, such as m1m3_m5_of_9, which has twice each |m|."""
    doubled = ("m".join(str(round(2 * m)) for m in group) for group in groups)
    return f"m{'_m'.join(doubled)}_of_{qubits}"


class SyndromeTree:
    """Learns the error space and keeps the logical qubit, by readings of |m| alone.

    One gate takes every space to a pair ±m, and pointers read |m|. Where that leaves several
    sectors possible, a second gate takes each to its own poles m = ±j, and they are read again.
    """

    def __init__(self, builder: Builder, qubits: int, recover: Recover) -> None:
        self._builder, self._qubits, self._recover = builder, qubits, recover

    def measure(self, spaces: Sequence[ErrorSpace]) -> Node:
        places = _first_places(spaces)
        goals = [
            isometry(
                np.hstack([one.codewords for one in sector]),
                np.hstack([_states_at(one, places[one]) for one in sector]),
                group=2,
            )
            for sector in _by_sector(spaces)
        ]
        step = self._builder.gate("space", f"map_spaces_of_{self._qubits}", goals, self._qubits)
        node = self._read("space", places, dict.fromkeys(places.values(), 0.0))
        return replace(node, steps=(step, *node.steps))

    def _read(self, stage: str, places: Places, rz: Mapping[float, float]) -> Node:
        """Reads |m| until one is left. Each pair has yet to get its `rz`, for earlier pointers."""
        builder, qubits, levels = self._builder, self._qubits, sorted(set(places.values()))
        if len(levels) == 1:
            return self._resolve(list(places), levels[0], rz[levels[0]])
        size = builder.experiment.protocol.j_pointer
        pointer, windows = magnitude_pointer(builder.setting(), qubits, levels, size)
        groups = [[m for m in window if m >= 0] for window in windows]
        name = f"pointer_{_named(qubits, *groups)}"
        measured = builder.measure(stage, name, qubits, windows, lambda *_: pointer, "j_pointer")
        outcomes = []
        for group in groups:
            left = {one: m for one, m in places.items() if m in group}
            low, high = (measured.loop.trace(sign * np.array(group))[1] for sign in (-1, 1))
            gained = dict(zip(group, (high - low).tolist(), strict=True))
            angles = {m: rz[m] + measured.rz + gained[m] / (2 * m or 1) for m in group}
            one, *others = left
            labels = (("largest_m", max(group)),) if others else (("j", one.j), ("w", one.w))
            outcomes.append(Outcome(labels, self._read(stage, left, angles)))
        return Node((), readout(measured, outcomes))

    def _resolve(self, spaces: list[ErrorSpace], place: float, rz: float) -> Node:
        """Tells apart spaces that are all at one |m|, and so in different sectors."""
        builder, qubits, name = self._builder, self._qubits, _named(self._qubits, [place])
        if len(spaces) == 1:
            states = _states_at(spaces[0], place)
            name = f"j{len(states) - 1}_{name}{'_single' * spaces[0].is_single_state}"
            return self._recover(spaces[0], Encoding(name, qubits, states, rz, place))
        goals = [isometry(_states_at(s, place), _states_at(s, s.j)) for s in spaces if s.j]
        sequencer = builder.sequencer(qubits)
        sequencer.rz(rz)
        sequencer.circuit(builder.circuit(f"map_{name}", goals, qubits))
        node = self._read("j", {one: one.j for one in spaces}, {one.j: 0.0 for one in spaces})
        return replace(node, steps=(sequencer.step("j"), *node.steps))


def prepare_instead(builder: Builder, held: Encoding, state: Complex) -> Node:
    """A single state holds no qubit to teleport, so the ancilla is prepared in the best guess."""
    size, data = len(state) - 1, builder.discarded(held.qubits, support(held.states))
    goal = isometry(unencoded(size)[:, :1], state)
    step = builder.gate("fixup", f"fixup_{held.name}", [goal], size, "ancilla", data)
    return Node((step,), output="ancilla")


def _into_parity(sector: Sequence[ErrorSpace], basis: Complex, edge: float) -> Goal:
    """Each space's |+> anywhere among the states that a quarter turn takes to m ≤ -edge.

    Its parts of even and odd m are then logical 0 and 1, and its |-> turns to m ≥ edge.
    """
    size = len(sector[0].codewords)
    m = projections(size)
    plus = rotation(size, -math.pi / 2)[:, m <= -edge]
    options = plus.T[:, :, None] * np.equal.outer(np.floor(m) % 2, [0, 1])
    allowed = np.einsum("ab,omx->aombx", np.eye(len(sector)), options)
    source = np.hstack([one.codewords @ basis for one in sector])
    return Goal(source, allowed.reshape(-1, *source.shape))


def _option(
    builder: Builder, name: str, qubits: int, allowed: list[float], best: Callable[[], float]
) -> float:
    """An option of the recovery by parity, which `tune` may change.

    A tuned gate that has no table for it was made for the first of the `allowed` values.
    """
    name = f"{name}_parity_of_{qubits}"
    is_settled = builder.is_tuned(f"map_parity_of_{qubits}") or len(allowed) == 1
    if is_settled and not builder.is_tuned(name):
        return allowed[0]
    (chosen,) = builder.choose(name, Levels, lambda: Levels((best(),)), qubits).m
    if chosen not in allowed:
        values = " or ".join(f"{one:g}" for one in allowed)
        raise InputError(f"tuned.tables.{name}: must be {values}")
    return chosen


def _parity_basis(builder: Builder, spaces: Sequence[ErrorSpace], qubits: int) -> Complex:
    """The two logical states that the gate takes to even and to odd m.

    A half turn about y acts on the gate's outputs as the X of this basis. Where a half turn of the
    received states does so too, the goals are symmetric, and a circuit of fewer layers meets them.
    """
    if singles := [one for one in spaces if one.is_single_state]:
        return np.roll(basis_from(singles[-1].logical[:, 0]), round(singles[-1].j), axis=1)
    holds_x = _option(builder, "basis", qubits, [0, 1], lambda: 0.0)
    return PLUS_MINUS if holds_x else np.eye(2, dtype=complex)


def reading_error(builder: Builder, qubits: int, windows: Windows) -> float:
    """The chance of misreading these windows, plus what the pointer costs the waiting ancilla."""
    setting = builder.setting(Idle.holding(builder.ancilla_qubits))
    pointer = linear_pointer(setting, qubits, windows)
    neighbours = 2 * (len(windows) - 1) / len(windows)
    misread = neighbours * float(chance_of_misreading(setting, pointer.size))
    return misread + reading_cost(setting, pointer, windows)


def _readable_edges(builder: Builder, qubits: int, widest: float) -> list[float]:
    """Each smallest |m| at which a pointer may read the sign of m, up to the widest."""
    narrowest = min(readable_edge(builder.setting().device.max_photons, qubits / 2), widest)
    return [narrowest + steps for steps in range(math.ceil(widest + 0.5 - narrowest))]


def errors_by_edge(builder: Builder, qubits: int, widest: float) -> dict[float, float]:
    """The error of reading the sign of m at each of the `_readable_edges`.

    A wider gap needs a dimmer pointer, but the gate that leaves it needs more layers.
    """
    edges = _readable_edges(builder, qubits, widest)
    a_step = _LAYERS_FOR_A_WIDER_GAP * builder.setting().layer_error(qubits) + NEGLIGIBLE_MISREADING
    return {
        edge: reading_error(builder, qubits, sign_windows(qubits / 2, edge)) + steps * a_step
        for steps, edge in enumerate(edges)
    }


def _edges(builder: Builder, sectors: list[list[ErrorSpace]], qubits: int) -> list[float]:
    """The smallest |m| at which each sector is read. One that is full leaves no gap."""
    widest = [sector[0].j + 1 - len(sector) for sector in sectors]
    if builder.experiment.protocol.readout == "count":
        return [min(edge, countable_edge(builder.setting(), qubits)) for edge in widest]

    def best() -> float:
        errors = errors_by_edge(builder, qubits, min(widest))
        return min(errors, key=errors.__getitem__)

    allowed = _readable_edges(builder, qubits, min(widest))
    return [_option(builder, "edge", qubits, allowed, best)] * len(sectors)


def recover_by_parity(
    builder: Builder, spaces: Sequence[ErrorSpace], qubits: int, output: Code
) -> Node:
    """One gate makes logical Z the parity of m in every space, and logical X the sign of Jy.

    A CZ with the ancilla copies the parity. No syndrome is read.
    """
    size, sectors, top = output.qubits, _by_sector(spaces), qubits / 2
    basis = _parity_basis(builder, spaces, qubits)
    poles, ancilla = pair_states(size + 1, size / 2), Idle.holding(size)
    prepare = prepare_ancilla(builder, "ancilla_direct", poles, Idle.holding(qubits))
    supports = tuple(projections(qubits + 1).tolist()), support(poles)
    name = f"parity_of_{qubits}"
    phase = CrossPhase(math.pi / size, supports, (top % 1, -size / 2))
    entangle = builder.entangle(f"entangle_{name}", qubits, phase)

    edges = _edges(builder, sectors, qubits)
    goals = [_into_parity(sector, basis, edge) for sector, edge in zip(sectors, edges, strict=True)]
    twists = KnownTwists.of(after=builder.twist_in("data", prepare, entangle))
    into_parity = builder.gate("parity", f"map_{name}", goals, qubits, twists=twists)
    # On the equator the ancilla's m varies less, so the pointer's photons harm it less.
    has_light = builder.experiment.protocol.readout == "homodyne"
    pays = float(builder.setting(ancilla).photons_harm_idle)
    tilt = math.pi / 2 * (has_light and _option(builder, "tilt", qubits, [0, 1], lambda: pays))
    tilting = builder.sequencer(size, "ancilla", Idle.holding(qubits))
    tilting.rotate(tilt)
    turn = builder.sequencer(qubits, idle=ancilla)
    turn.rotate(math.pi / 2)
    windows = sign_windows(top, min(edges))
    measured = builder.measure("readout", f"pointer_{name}", qubits, windows, idle=ancilla)
    outcomes, goal = [], isometry(poles @ PLUS_MINUS, output.codewords @ basis)
    for minus, window in enumerate(windows):
        correction = builder.sequencer(size, "ancilla", Idle())
        correction.rotate(math.pi * minus - tilt)
        data = builder.discarded(qubits, window)
        fixup = builder.gate("fixup", f"fixup_{name}", [goal], size, "ancilla", data)
        end = Node((correction.step("fixup"), fixup), output="ancilla")
        outcomes.append(Outcome((("readout", minus),), end))
    tilted = (tilting.step("readout"),) if tilt else ()
    steps = into_parity, prepare, entangle, *tilted, turn.step("readout", keeps_phase=False)
    if measured.is_count and repeating_pays(builder.setting(ancilla), qubits, windows):
        return Node(steps, majority_readout(measured, *outcomes))
    return Node(steps, readout(measured, outcomes))
