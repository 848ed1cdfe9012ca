"""Teleports the logical qubit from the data register onto a code in the ancilla.

The ancilla starts in |+> and is entangled with the data, which is then read in |±>. That leaves
c0|0> + c1|1> in the ancilla as c0 u0 ± c1 u1. After a CZ, u0 and u1 are |+> and |->. After
exp(iπ/4 ZZ) they are the columns of `_AFTER_ZZ`.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex
from gpg.codes import Code, GnuCode, inserted_codes
from gpg.errors import InputError
from gpg.gates.entangler import (
    PlainEntangler,
    lower_plain_entangler,
    pair_phases,
    plain_entangler,
)
from gpg.gates.goals import into_windows, isometry
from gpg.gates.lowering import idle_light_shift
from gpg.gates.pointers import (
    Windows,
    linear_pointer,
    readable_edge,
    reading_cost,
    sign_windows,
    spaced_windows,
)
from gpg.gates.setting import Idle
from gpg.model.program import Node, Outcome, Readout, Step
from gpg.protocol.builder import (
    PLUS_MINUS,
    Builder,
    duration,
    pair_states,
    readout,
    support,
    unencoded,
)
from gpg.protocol.parameters import Levels
from gpg.protocol.syndromes import Encoding, aligning_rz, choose_pairs, into_pair

_AFTER_ZZ = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2


def prepare_ancilla(builder: Builder, name: str, carrier: Complex, idle: Idle) -> Step:
    """Into the equal superposition of the carrier's two states."""
    qubits = len(carrier) - 1
    goal = isometry(unencoded(qubits)[:, :1], carrier @ PLUS_MINUS[:, :1])
    return builder.gate("ancilla", name, [goal], qubits, "ancilla", idle)


def recover_directly(builder: Builder, output: Code) -> Node:
    """Entangles at once, and reads the inserted value and logical X in one destructive reading.

    In all four codes of an insertion the weight is k = g·i + b, where b is the inserted value and
    the parity of i is the logical one. So exp(iπk/g) on the ancilla's upper pole is a CZ, and a
    z rotation that depends on b.
    """
    code, size = builder.experiment.gnu_code, output.qubits
    qubits, syndromes = code.qubits + 1, sorted(inserted_codes(code), key=lambda one: one.residue)
    poles, ancilla = pair_states(size + 1, size / 2), builder.holding(size, size / 2)
    prepare = prepare_ancilla(builder, "ancilla_direct", poles, Idle.holding(qubits))
    supports = support(*(one.codewords for one in syndromes)), support(poles)
    strength = math.pi / (code.g * size)
    entangle = builder.entangle(
        "entangle_direct", strength, qubits, supports, (-qubits / 2, -size / 2)
    )
    windows = _four_windows(builder, qubits, ancilla)
    goals = [
        into_windows(np.hstack([s.codewords @ PLUS_MINUS for s in syndromes if s.j == j]), windows)
        for j in (qubits / 2, qubits / 2 - 1)
    ]
    separate = builder.gate("readout", "read_direct", goals, qubits, idle=ancilla)
    ends, goal = [], isometry(poles @ PLUS_MINUS, output.codewords)
    for (inserted, minus), window in zip(product((0, 1), repeat=2), windows, strict=True):
        data = builder.discarded(qubits, window)
        correction = builder.sequencer(size, "ancilla", Idle())
        correction.rz(strength * inserted)
        correction.rotate(math.pi * minus)
        fixup = builder.gate("fixup", "fixup_direct", [goal], size, "ancilla", data)
        end = Node((correction.step("fixup"), fixup), output="ancilla")
        ends.append(Outcome((("weight", inserted), ("readout", minus)), end))
    return Node((prepare, entangle, separate), _read_four(builder, qubits, windows, ends))


def _reading_costs(builder: Builder, qubits: int, windows: Windows) -> tuple[float, float]:
    """Of reading four windows by one pointer, and by two in turn."""
    setting = builder.setting(Idle.holding(builder.ancilla_qubits))
    once, first, second = (
        reading_cost(setting, linear_pointer(setting, qubits, own), own)
        for own in (windows, _halves(windows), windows[:2])
    )
    return once, first + second


def _halves(windows: Windows) -> Windows:
    return windows[0] + windows[1], windows[2] + windows[3]


def _four_windows(builder: Builder, qubits: int, ancilla: Idle) -> Windows:
    """Wide outer windows save the gate about a layer each. Sharp ones need a dimmer pointer."""
    wide, sharp = (spaced_windows(qubits / 2 - 1, qubits / 2, 4, own) for own in (False, True))
    setting = builder.setting(ancilla)

    def sharpness() -> Levels:
        if not setting.dark_flips:
            return Levels((0.0,))
        layers = 2 * setting.layer_time(qubits) * setting.decay(qubits)
        of_wide, of_sharp = (min(_reading_costs(builder, qubits, own)) for own in (wide, sharp))
        return Levels((float(of_sharp + layers < of_wide),))

    return sharp if builder.choose("edge_direct", Levels, sharpness, qubits).m[0] else wide


def _read_four(builder: Builder, qubits: int, windows: Windows, ends: list[Outcome]) -> Readout:
    """Four windows take one bright pointer, or two dim ones if its light would spoil the echo."""
    ancilla = Idle.holding(builder.ancilla_qubits)

    def cheaper() -> Levels:
        if not builder.setting().dark_flips:
            return Levels((1.0,))
        once, twice = _reading_costs(builder, qubits, windows)
        return Levels((1.0 + (twice < once),))

    def read(name: str, own: Windows, outcomes: Iterable[Outcome]) -> Readout:
        return readout(builder.measure("readout", name, qubits, own, idle=ancilla), outcomes)

    (readings,) = builder.choose("readings_direct", Levels, cheaper, qubits).m
    if readings not in (1, 2):
        raise InputError("tuned.tables.readings_direct: must be 1 or 2")
    if readings == 1:
        return read("pointer_direct", windows, ends)
    second = (
        read(f"pointer_direct_{b}", windows[2 * b : 2 * b + 2], ends[2 * b : 2 * b + 2])
        for b in (0, 1)
    )
    outcomes = (Outcome((), Node((), own)) for own in second)
    return read("pointer_direct_weight", _halves(windows), outcomes)


class _Transfer(NamedTuple):
    """From the ancilla's preparation on. The data first needs an `rz`, and idles for a time."""

    node: Node
    rz: float
    idle_time: float


class Teleporter:
    """Follows the syndrome measurements. It makes each step once, so that the paths share them.

    Echoed steps look after the idle register themselves. Beside plain ones it only precesses and
    gathers a light shift, and both are undone here.
    """

    def __init__(self, builder: Builder, output: Code) -> None:
        self._builder, self._output = builder, output
        self._is_papers = builder.experiment.is_one_gnu_insertion
        self._merged = builder.experiment.protocol.merge_gates or not self._is_papers
        self._transfers: dict[str, _Transfer] = {}

    def teleport(self, held: Encoding) -> Node:
        builder = self._builder
        sequencer = builder.sequencer(held.qubits)
        sequencer.rz(held.rz)
        if self._merged and held.pair is None:
            dimension, pair = len(held.states), (len(held.states) - 1) / 2
            goal = into_pair(builder, held.states, pair)
            sequencer.circuit(circuit := builder.circuit(f"pair_{held.name}", [goal], held.qubits))
            sequencer.rz(0.0 if builder.echoed else aligning_rz(circuit.apply(held.states), pair))
            name = f"j{dimension - 1}_of_{held.qubits}"
            held = Encoding(name, held.qubits, pair_states(dimension, pair), 0.0, pair)
        if held.name not in self._transfers:
            self._transfers[held.name] = self._transfer(held)
        transfer = self._transfers[held.name]
        sequencer.rz(transfer.rz)
        sequencer.idle(transfer.idle_time)
        return replace(transfer.node, steps=(sequencer.step("entangle"), *transfer.node.steps))

    @property
    def _pole(self) -> float:
        size = self._output.qubits
        return choose_pairs(self._builder, size).ancilla if self._is_papers else size / 2

    def _carrier(self) -> Complex:
        """The ancilla's two states while it is entangled."""
        output = self._output
        if self._merged:
            return pair_states(output.qubits + 1, self._pole)
        g = self._builder.experiment.gnu_code.g
        if isinstance(output, GnuCode) and output.g == g:
            return output.codewords
        if output.qubits < g:
            raise InputError(
                f"protocol.merge_gates: without it the output code needs at least g = {g} qubits"
            )
        return np.eye(output.qubits + 1, dtype=complex)[:, [0, g]]

    def _entangle(self, held: Encoding) -> tuple[Step, float, float, Complex]:
        """The step, the z angles that the data and the ancilla then need, and u0 and u1."""
        builder, size, name = self._builder, self._output.qubits, f"entangle_{held.name}"
        if held.pair is not None:
            return *entangle_pairs(builder, name, held.qubits, held.pair, self._pole), _AFTER_ZZ
        g, origins = builder.experiment.gnu_code.g, (held.residue - held.qubits / 2, -size / 2)
        if builder.echoed:
            supports = support(held.states), support(self._carrier())
            step = builder.entangle(name, math.pi / g**2, held.qubits, supports, origins)
            return step, 0.0, 0.0, PLUS_MINUS
        setting, (data, ancilla) = builder.setting(Idle(size)), ((m, m + g) for m in origins)
        cap, angle = setting.device.max_photons, math.copysign(math.pi / g, setting.device.chi)
        entangler = plain_entangler(data, ancilla, held.qubits + size, cap, angle)
        return lower_plain_entangler(entangler, g, setting, held.qubits)[0], 0.0, 0.0, _AFTER_ZZ

    def _edge(self, held: Encoding, j: float) -> float:
        """The smallest |m| that the data is left in for its readout."""
        setting, name = self._builder.setting(), f"edge_{held.name}"
        # At the poles the pointer is dimmest, which dark flips need, and m is known afterwards.
        at_poles = setting.dark_flips or not self._merged
        default = Levels((j if at_poles else readable_edge(setting.device.max_photons, j),))
        (edge,) = self._builder.choose(name, Levels, lambda: default, held.qubits).m
        if not 0 < edge <= j or (j - edge) % 1:
            raise InputError(f"tuned.tables.{name}: must be a positive m of spin {j:g}")
        return edge

    def _transfer(self, held: Encoding) -> _Transfer:
        builder, carrier, size = self._builder, self._carrier(), self._output.qubits
        data = builder.holding(held.qubits, held.pair)
        ancilla = builder.holding(size, self._pole if self._merged else None)
        prepare = prepare_ancilla(builder, "ancilla", carrier, data)
        entangle, data_rz, ancilla_rz, arrival = self._entangle(held)

        j = (len(held.states) - 1) / 2
        windows = sign_windows(j, self._edge(held, j))
        goal = into_windows(held.states @ PLUS_MINUS, windows)
        separate = builder.gate("readout", f"read_{held.name}", [goal], held.qubits, idle=ancilla)
        name = f"pointer_{held.name}"
        measured = builder.measure("readout", name, held.qubits, windows, idle=ancilla)

        setting, plain = builder.setting(), not builder.echoed
        data_rz -= idle_light_shift(prepare.pulses, setting)
        ancilla_rz -= idle_light_shift((*separate.pulses, *measured.step.pulses), setting)
        outcomes = []
        for minus, window in enumerate(windows):
            correction = builder.sequencer(size, "ancilla", Idle())
            correction.rz(ancilla_rz)
            correction.idle(plain * duration(entangle, separate, measured.step))
            name, source = "fixup", carrier @ arrival
            if minus and self._merged:
                correction.rotate(math.pi)
                correction.rz(math.pi / (2 * self._pole))
            elif minus:
                name, source = "fixup_minus", source * [1, -1]
            goals = [isometry(source, self._output.codewords)]
            data = builder.discarded(held.qubits, window)
            fixup = builder.gate("fixup", name, goals, size, "ancilla", data)
            end = Node((correction.step("fixup"), fixup), output="ancilla")
            outcomes.append(Outcome((("readout", minus),), end))
        node = Node((prepare, entangle, separate), readout(measured, outcomes))
        return _Transfer(node, data_rz, plain * duration(prepare, entangle))


def entangle_pairs(
    builder: Builder, name: str, qubits: int, data: float, ancilla: float
) -> tuple[Step, float, float]:
    """exp(iπ/4 ZZ) between two pairs ±m, once these z angles are applied to data and ancilla."""
    supports = (-data, data), (-ancilla, ancilla)
    if builder.echoed:
        return builder.entangle(name, math.pi / (4 * data * ancilla), qubits, supports), 0.0, 0.0
    idle, total = Idle(builder.ancilla_qubits), qubits + builder.ancilla_qubits
    setting = builder.setting(idle)

    def design() -> PlainEntangler:
        return plain_entangler(*supports, total, setting.device.max_photons)

    entangler = builder.choose(name, PlainEntangler, design, total, idle)
    builder.choices[name] = replace(builder.choices[name], pinned=entangler.repeats > 1)
    gap = math.gcd(round(2 * data), round(2 * ancilla))
    step, loop, rz = lower_plain_entangler(entangler, gap, setting, qubits)
    on_data, on_ancilla, _ = (entangler.repeats * x for x in pair_phases(loop, *supports))
    return step, rz - on_data / data, rz - on_ancilla / ancilla
