"""Teleports the logical qubit from the data register onto a code in the ancilla.

The ancilla starts in |+>, and exp(iπ/4 ZZ) entangles the two. Reading the data in |±> then leaves
c0|0> + c1|1> in the ancilla as c0 u0 ± c1 u1, where u0 and u1 are the columns of ARRIVAL.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex
from gpg.codes import Code, GnuCode
from gpg.errors import InputError
from gpg.gates.entangler import Entangler, lower_entangler, pair_entangler, pair_phases
from gpg.gates.excursion import idle_light_shift
from gpg.gates.goals import into_weights, isometry
from gpg.gates.pointers import for_device, lower_pointer, readable_edge, sign_probe
from gpg.gates.sequencer import Sequencer
from gpg.model.program import Node, Outcome, Step
from gpg.protocol.builder import Builder, duration, unencoded
from gpg.protocol.held import Held, Pairs, aligning_turn, into_pair, pair_states
from gpg.protocol.syndromes import readout
from gpg.protocol.tables import loop_table

PLUS_MINUS = np.array([[1, 1], [1, -1]], dtype=complex) / math.sqrt(2)
ARRIVAL = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2


@dataclass(frozen=True, eq=False)
class _Transfer:
    """From the ancilla's preparation on. The data must first be turned, and idles for a time."""

    node: Node
    turn: float
    idle: float


class Teleporter:
    """Makes each step once, so that the paths share them."""

    def __init__(self, builder: Builder, output: Code, pairs: Pairs) -> None:
        self._builder, self._output, self._pairs = builder, output, pairs
        self._merged = builder.experiment.protocol.merge_gates
        self._transfers: dict[str, _Transfer] = {}
        self._steps: dict[tuple[str, float], Step] = {}

    def teleport(self, held: Held) -> Node:
        sequencer = self._builder.sequencer(held.qubits)
        sequencer.turn(held.turn)
        if self._merged and held.pair is None:
            held = self._move_to_pair(held, sequencer)
        if held.name not in self._transfers:
            self._transfers[held.name] = self._transfer(held)
        transfer = self._transfers[held.name]
        sequencer.turn(transfer.turn)
        sequencer.idle(transfer.idle)
        steps = (Step("entangle", sequencer.finish()), *transfer.node.steps)
        return replace(transfer.node, steps=steps)

    def _move_to_pair(self, held: Held, sequencer: Sequencer) -> Held:
        dimension = len(held.states)
        pair = (dimension - 1) / 2
        goal = into_pair(held.states, pair)
        circuit = self._builder.circuit(f"pair_{held.name}", [goal], held.qubits)
        sequencer.circuit(circuit)
        sequencer.turn(aligning_turn(circuit.apply(held.states), pair))
        return Held(
            f"j{dimension - 1}_of_{held.qubits}",
            held.qubits,
            pair_states(dimension, pair),
            0.0,
            pair,
        )

    def _carrier(self) -> Complex:
        """The ancilla's two states while it is entangled."""
        output, g = self._output, self._builder.experiment.code.g
        if self._merged:
            return pair_states(output.qubits + 1, self._pairs.ancilla)
        if isinstance(output, GnuCode) and output.g == g:
            return output.codewords
        if output.qubits < g:
            raise InputError(
                f"protocol.merge_gates: without it the output code needs at least g = {g} qubits"
            )
        return np.eye(output.qubits + 1, dtype=complex)[:, [0, g]]

    def _ancilla_gate(
        self, stage: str, name: str, source: Complex, target: Complex, data_m: float = 0.0
    ) -> Step:
        builder = self._builder
        data_m = data_m if builder.experiment.nominal.device.residual_chi else 0.0
        if (name, data_m) not in self._steps:
            setting = builder.beside(builder.experiment.code.qubits + 1, data_m)
            self._steps[name, data_m] = builder.gate(
                stage, name, [isometry(source, target)], self._output.qubits, "ancilla", setting
            )
        return self._steps[name, data_m]

    def _entangle(self, held: Held) -> tuple[Step, float, float]:
        """The step, and the z angles on data and ancilla that leave exp(iπ/4 ZZ) of it."""
        builder, ancilla = self._builder, self._pairs.ancilla
        if held.pair is None:
            return builder.entangle_codes(held.qubits, self._output.qubits, held.residue), 0.0, 0.0
        levels = (-held.pair, held.pair), (-ancilla, ancilla)
        qubits, name = held.qubits + self._output.qubits, f"entangle_{held.name}"
        tuned = builder.tables.probe(name, qubits)
        entangler = (
            Entangler(tuned.loop) if tuned else pair_entangler(*levels, qubits, builder.max_photons)
        )
        if entangler.repeats == 1:
            builder.tables.used[name], builder.loops[name] = loop_table(entangler.loop), qubits
        if builder.experiment.nominal.device.chi < 0:
            entangler = replace(entangler, loop=entangler.loop.reversed())
        gap = math.gcd(round(2 * held.pair), round(2 * ancilla))
        pulses, loop, turn = lower_entangler(entangler, gap, builder.beside(0), qubits)
        on_data, on_ancilla, _ = pair_phases(loop, *levels)
        return (
            Step("entangle", pulses),
            turn - entangler.repeats * on_data / held.pair,
            turn - entangler.repeats * on_ancilla / ancilla,
        )

    def _edge(self, name: str, j: float) -> float:
        """The smallest |m| that the data is left in for its readout."""
        tables, key = self._builder.tables, f"edge_{name}"
        if (table := tables.numbers(key, 1)) is None:
            table = np.array([[readable_edge(self._builder.max_photons, j) if self._merged else j]])
        tables.used[key], edge = table, float(table[0, 0])
        if not 0 < edge <= j or (j - edge) % 1:
            raise InputError(f"tuned.tables.{key}: must be a positive m of spin {j:g}")
        return edge

    def _transfer(self, held: Held) -> _Transfer:
        builder, carrier, size = self._builder, self._carrier(), self._output.qubits
        start = unencoded(size)[:, :1]
        prepare = self._ancilla_gate("ancilla", "ancilla", start, carrier @ PLUS_MINUS[:, :1])
        entangle, data_turn, ancilla_turn = self._entangle(held)

        dimension, setting = len(held.states), builder.beside(size)
        j = (dimension - 1) / 2
        edge = self._edge(held.name, j)
        count = round(j - edge) + 1
        goal = into_weights(
            held.states @ PLUS_MINUS, [range(count), range(dimension - count, dimension)]
        )
        separate = builder.gate(
            "readout", f"read_{held.name}", [goal], held.qubits, "data", setting
        )
        probe = builder.probe(
            f"pointer_{held.name}",
            "readout_pointer",
            held.qubits,
            lambda pinned: sign_probe(setting, j, edge, size, pinned),
        )
        # The data's phases no longer matter, so its pointer needs no echo.
        pointer = lower_pointer(
            for_device(probe, setting), probe.threshold, replace(setting, echo=False), held.qubits
        )
        waited = duration(entangle, separate, Step("readout", pointer.pulses))

        data_turn -= idle_light_shift(prepare.pulses, setting)
        ancilla_turn -= idle_light_shift((*separate.pulses, *pointer.pulses), setting)

        outcomes = []
        for minus in (0, 1):
            correction = builder.sequencer(size, "ancilla")
            correction.turn(ancilla_turn)
            correction.idle(waited)
            name, source = "fixup", carrier @ ARRIVAL
            if minus and self._merged:
                correction.rotate(math.pi)
                correction.turn(math.pi / (2 * self._pairs.ancilla))
            elif minus:
                name, source = "fixup_minus", source * [1, -1]
            data_m = (minus - 0.5) * (j + edge)
            fixup = self._ancilla_gate("fixup", name, source, self._output.codewords, data_m)
            end = Node((Step("fixup", correction.finish()), fixup), output="ancilla")
            outcomes.append(Outcome((("readout", minus),), end))
        node = Node((prepare, entangle, separate), readout("readout", pointer, *outcomes))
        return _Transfer(node, data_turn, duration(prepare, entangle))
