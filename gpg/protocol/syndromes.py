"""The two measurements, as a tree whose four ends lead on to a recovery."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex
from gpg.codes import InsertedCode, inserted_codes
from gpg.errors import InputError
from gpg.gates.circuit import Circuit
from gpg.gates.goals import Goal, isometry
from gpg.gates.loop import Loop
from gpg.gates.measurement import Measurement, with_feedback
from gpg.gates.pointers import Pointer, best_size
from gpg.gates.setting import Setting
from gpg.knill_laflamme import ErrorSpace
from gpg.model.program import Node, Outcome, Readout, Step
from gpg.protocol.builder import Builder, pair_states
from gpg.protocol.parameters import Levels
from gpg.protocol.readings import readout
from gpg.spin.operators import projections


@dataclass(frozen=True, eq=False)
class Encoding:
    """The qubit is in `states` of a register of `qubits`, once exp(-i rz Jz) has been applied.

    `pair` is the |m| that holds it, or None while it is in a code, whose weights are `residue`
    mod g. `name` tells apart the gates that start from different states. The `twist` that the
    register has been given since must be undone too.
    """

    name: str
    qubits: int
    states: Complex
    rz: float = 0.0
    pair: float | None = None
    residue: int = 0
    twist: float = 0.0


Recover: TypeAlias = Callable[[InsertedCode, Encoding], Node]


class Pairs(NamedTuple):
    """The |m| that holds the qubit in the upper sector, in the lower one and in the ancilla."""

    upper: float
    lower: float
    ancilla: float


def choose_pairs(builder: Builder, ancilla_qubits: int) -> Pairs:
    """The tuned pairs, or else those that a pointer parts soonest, and the ancilla's poles."""
    qubits = builder.experiment.code.qubits + 1
    spins = qubits / 2, qubits / 2 - 1, ancilla_qubits / 2
    default = Levels((spins[0], spins[0] % 1 or 1.0, spins[2]))
    pairs = Pairs(*builder.choose("pairs", Levels, lambda: default, qubits, count=3).m)
    for pair, j in zip(pairs, spins, strict=True):
        if not 0 < pair <= j or (j - pair) % 1 or pairs.upper == pairs.lower:
            raise InputError(
                "tuned.tables.pairs: each must be a positive m of its sector, and the first two "
                "must differ"
            )
    return pairs


def into_pair(builder: Builder, states: Complex, pair: float) -> Goal:
    """The goal of taking the states to m = ±pair, up to a z rotation if the loops allow one."""
    group = 1 if builder.kind.leaves_z_rotation else 2
    return isometry(states, pair_states(len(states), pair), group)


def pair_images(builder: Builder, circuit: Circuit, states: Complex, pair: float) -> Complex:
    """Where a circuit for the goal `into_pair` is meant to take the states."""
    if builder.kind.leaves_z_rotation:
        return circuit.apply(states)
    return pair_states(len(states), pair)


def aligning_rz(states: Complex, pair: float) -> float:
    """The z angle that makes `pair_states` of states that are in the pair."""
    low, high = np.diag(pair_states(len(states), pair).T @ states)
    return cmath.phase(high * low.conjugate()) / (2 * pair)


def syndrome_name(code: InsertedCode | ErrorSpace) -> str:
    return f"j{round(2 * code.j)}_w{code.w}"


def measure_syndromes(builder: Builder, ancilla_qubits: int, recover: Recover) -> Readout:
    """The tree of both measurements. `recover` gives what comes after each syndrome."""
    pairs, weight = choose_pairs(builder, ancilla_qubits), _measure_weight(builder)
    if builder.experiment.protocol.j_measurement == "trotter":
        return _j_then_weight(builder, weight, recover)
    nodes = (_mapped_j(builder, pairs, residue, weight, recover) for residue in (0, 1))
    return readout(weight, (Outcome((("weight", b),), node) for b, node in enumerate(nodes)))


def _in_code(builder: Builder, code: InsertedCode, rz: float, twist: float = 0.0) -> Encoding:
    qubits = builder.experiment.code.qubits + 1
    return Encoding(syndrome_name(code), qubits, code.codewords, rz, None, code.residue, twist)


def _candidates(builder: Builder, residue: int) -> list[InsertedCode]:
    """The lower and the upper code that a weight mod g leaves possible."""
    codes = [
        code for code in inserted_codes(builder.experiment.gnu_code) if code.residue == residue
    ]
    return sorted(codes, key=lambda code: code.j)


def _measure_weight(builder: Builder) -> Measurement:
    code = builder.experiment.gnu_code
    qubits, populations = code.qubits + 1, np.mean(np.abs(code.codewords) ** 2, axis=1)
    windows = tuple(tuple(projections(qubits + 1)[b :: code.g].tolist()) for b in (0, 1))

    def design(setting: Setting, size: float | None) -> Pointer:
        return builder.kind.weight_pointer(setting, qubits, code.g, populations, size)

    return builder.measure("weight", "weight_pointer", qubits, windows, design, "weight_pointer")


def _mapped_j(
    builder: Builder, pairs: Pairs, residue: int, weight: Measurement, recover: Recover
) -> Node:
    """One gate takes each candidate to a pair ±m of its own, and a pointer reads |m|."""
    qubits, levels = builder.experiment.code.qubits + 1, (pairs.lower, pairs.upper)
    candidates = list(zip(_candidates(builder, residue), levels, strict=True))
    goals = [into_pair(builder, code.codewords, pair) for code, pair in candidates]
    circuit = builder.circuit(f"map_{residue}", goals, qubits)
    sequencer = builder.sequencer(qubits)
    sequencer.rz(weight.rz)
    sequencer.twist(-weight.twist)
    sequencer.circuit(circuit)

    def design(setting: Setting, size: float | None) -> Pointer:
        return builder.kind.pair_pointer(setting, qubits, *levels, size)

    windows = tuple((-pair, pair) for pair in levels)
    measured = builder.measure("j", "j_pointer", qubits, windows, design, "j_pointer")
    outcomes = []
    for code, pair in candidates:
        dimension = len(code.codewords)
        if builder.experiment.protocol.merge_gates:
            imprint = np.exp(1j * measured.loop.trace(projections(dimension))[1])[:, None]
            images = pair_images(builder, circuit, code.codewords, pair)
            rz = measured.rz + aligning_rz(imprint * images, pair)
            name = "upper" if dimension > qubits else "lower"
            node = recover(code, Encoding(name, qubits, pair_states(dimension, pair), rz, pair))
        else:
            inverse = builder.sequencer(qubits)
            low, high = measured.loop.trace([-pair, pair])[1]
            inverse.rz(measured.rz + float(high - low) / (2 * pair))
            inverse.circuit(circuit.inverse())
            node = recover(code, _in_code(builder, code, 0.0))
            node = replace(node, steps=(inverse.step("j"), *node.steps))
        outcomes.append(Outcome((("j", code.j), ("w", code.w)), node))
    return Node((sequencer.step("j"),), readout(measured, outcomes))


def measure_j_by_trotter(builder: Builder, qubits: int) -> Measurement:
    """The highest j reads high, and the next low. It needs no knowledge of the code."""
    from gpg.gates.trotter import trotter_pointer

    protocol, setting = builder.experiment.protocol, builder.setting()
    of_size = partial(trotter_pointer, qubits, setting, rounds=protocol.trotter_rounds)
    clear = best_size(setting, lambda size: 0.0)[0]
    trotter = of_size(separation=protocol.j_pointer or clear)
    if protocol.j_pointer is None and (decoherence := trotter.decoherence):
        # The pointer's time grows as the root of its size.
        size = best_size(setting, lambda size: decoherence * np.sqrt(size / clear))[0]
        trotter = of_size(separation=size)
    gain = math.sqrt(setting.environment.noise.homodyne_efficiency)
    threshold = gain * (trotter.lower + trotter.upper) / 2
    no_phases = Loop((0,), ())
    measured = Measurement(
        Step("j", trotter.pulses), trotter.phase, (threshold,), no_phases, trotter.rz
    )
    # ZZ twists about the three axes in turn, which adds up to J², and about z only afterwards.
    measured = with_feedback(measured, setting, qubits)
    after = setting.device.readout_time + setting.device.feedback_time
    return measured._replace(twist=setting.device.zz / 2 * after)


def _j_then_weight(builder: Builder, weight: Measurement, recover: Recover) -> Readout:
    """Measures j and then the weight, which is the paper's order."""
    trotter = measure_j_by_trotter(builder, builder.experiment.code.qubits + 1)
    sectors = []
    for codes in zip(_candidates(builder, 0), _candidates(builder, 1), strict=True):
        outcomes = (
            Outcome(
                (("weight", code.residue), ("w", code.w)),
                recover(
                    code,
                    _in_code(builder, code, weight.rz + trotter.rz, weight.twist + trotter.twist),
                ),
            )
            for code in codes
        )
        sectors.append(Outcome((("j", codes[0].j),), Node((), readout(weight, outcomes))))
    return readout(trotter, sectors)
