"""Teleports the logical qubit from the data register onto a code in the ancilla.

The ancilla starts in |+> and is entangled with the data, which is then read in |±>. That leaves
c0|0> + c1|1> in the ancilla as c0 u0 ± c1 u1. After a CZ, u0 and u1 are |+> and |->. After
exp(iπ/4 ZZ) they are the columns of `_AFTER_ZZ`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex
from gpg.codes import Code, GnuCode
from gpg.errors import InputError
from gpg.gates.entangler import CrossPhase
from gpg.gates.goals import into_windows, isometry
from gpg.gates.kinds.interface import Entangling
from gpg.gates.pointers import (
    readable_edge,
    sign_windows,
)
from gpg.gates.setting import Idle
from gpg.model.program import Node, Outcome, Step
from gpg.protocol.builder import (
    PLUS_MINUS,
    Builder,
    duration,
    pair_states,
    support,
    unencoded,
)
from gpg.protocol.parameters import KnownTwists, Levels
from gpg.protocol.readings import readout
from gpg.protocol.syndromes import Encoding, aligning_rz, choose_pairs, into_pair, pair_images

_AFTER_ZZ = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2


def prepare_ancilla(builder: Builder, name: str, carrier: Complex, idle: Idle) -> Step:
    """The gate into the equal superposition of the carrier's two states."""
    qubits = len(carrier) - 1
    goal = isometry(unencoded(qubits)[:, :1], carrier @ PLUS_MINUS[:, :1])
    return builder.gate("ancilla", name, [goal], qubits, "ancilla", idle)


class _Transfer(NamedTuple):
    """The tree from the ancilla's preparation on. The data first needs an `rz`, and then idles."""

    node: Node
    rz: float
    idle_time: float


class Teleporter:
    """Follows the syndrome measurements. It makes each step once, so that the paths share them.

    A waiting register that the loops leave alone precesses and gathers a light shift. Both are
    undone here.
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
        sequencer.twist(-held.twist)
        if self._merged and held.pair is None:
            dimension, pair = len(held.states), (len(held.states) - 1) / 2
            goal = into_pair(builder, held.states, pair)
            sequencer.circuit(circuit := builder.circuit(f"pair_{held.name}", [goal], held.qubits))
            sequencer.rz(aligning_rz(pair_images(builder, circuit, held.states, pair), pair))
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

    def _entangle(self, held: Encoding) -> Entangling:
        builder, name = self._builder, f"entangle_{held.name}"
        if held.pair is not None:
            return builder.entangle_pairs(name, held.qubits, (held.pair, self._pole))
        g, supports = (
            builder.experiment.gnu_code.g,
            (support(held.states), support(self._carrier())),
        )
        origins = held.residue - held.qubits / 2, -self._output.qubits / 2
        cz = CrossPhase(math.pi / g**2, supports, origins)
        return builder.entangle_codes(name, held.qubits, g, cz)

    def _edge(self, held: Encoding, j: float) -> float:
        """The smallest |m| that the data is left in for its readout."""
        setting, name = self._builder.setting(), f"edge_{held.name}"
        # At the poles the pointer is dimmest, which dark flips need, and m is known afterwards.
        at_poles = setting.empties_mode_for_flips or not self._merged
        at_poles |= self._builder.experiment.protocol.readout == "count"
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
        entangle, data_rz, ancilla_rz, is_cz = self._entangle(held)

        j = (len(held.states) - 1) / 2
        windows = sign_windows(j, self._edge(held, j))
        goal = into_windows(held.states @ PLUS_MINUS, windows)
        # A twist does nothing to a pair ±m.
        twists = KnownTwists.of(builder.twist_in("data", prepare, entangle) * (held.pair is None))
        name = f"read_{held.name}"
        separate = builder.gate("readout", name, [goal], held.qubits, idle=ancilla, twists=twists)
        name = f"pointer_{held.name}"
        measured = builder.measure("readout", name, held.qubits, windows, idle=ancilla)

        waited = builder.twist_in("ancilla", entangle, separate) + measured.twist
        twists = KnownTwists.of(waited * (not self._merged))
        if left_alone := not ancilla.holds_state:
            data_rz -= builder.idle_light_shift(prepare)
            ancilla_rz -= builder.idle_light_shift(separate, measured.step)
        outcomes = []
        for minus, window in enumerate(windows):
            correction = builder.sequencer(size, "ancilla", Idle())
            correction.rz(ancilla_rz)
            correction.idle(left_alone * (duration(entangle, separate) + measured.time))
            name, source = "fixup", carrier @ (PLUS_MINUS if is_cz else _AFTER_ZZ)
            if minus and self._merged:
                correction.rotate(math.pi)
                correction.rz(math.pi / (2 * self._pole))
            elif minus:
                name, source = "fixup_minus", source * [1, -1]
            goals = [isometry(source, self._output.codewords)]
            data = builder.discarded(held.qubits, window)
            fixup = builder.gate("fixup", name, goals, size, "ancilla", data, twists)
            end = Node((correction.step("fixup"), fixup), output="ancilla")
            outcomes.append(Outcome((("readout", minus),), end))
        node = Node((prepare, entangle, separate), readout(measured, outcomes))
        return _Transfer(node, data_rz, left_alone * duration(prepare, entangle))
