"""The two measurements, as a tree whose four ends lead on to a recovery."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from gpg.codes import InsertedCode, inserted_codes
from gpg.gates.loop import Loop
from gpg.gates.pointers import (
    Pointer,
    for_device,
    lower_pointer,
    pair_probe,
    pointer_size,
    weight_probe,
)
from gpg.model.program import Labels, Node, Outcome, Readout, Step
from gpg.model.pulses import Wait
from gpg.protocol.builder import Builder
from gpg.protocol.held import Held, Pairs, aligning_turn, into_pair, pair_states
from gpg.spin.operators import projections

Recover: TypeAlias = Callable[[InsertedCode, Held], Node]


def readout(stage: str, pointer: Pointer, low: Outcome, high: Outcome) -> Readout:
    return Readout(Step(stage, pointer.pulses), pointer.phase, (pointer.threshold,), (low, high))


def syndrome_name(code: InsertedCode) -> str:
    return f"j{round(2 * code.j)}_w{code.w}"


def measure_syndromes(builder: Builder, pairs: Pairs, recover: Recover) -> Readout:
    """Follows the insertion. `recover` gives what comes after each syndrome."""
    if builder.experiment.protocol.j_measurement == "trotter":
        return _j_then_weight(builder, recover)
    pointer = _weight_pointer(builder)
    low, high = (
        Outcome((("weight", residue),), _mapped_j(builder, pairs, residue, pointer.turn, recover))
        for residue in (0, 1)
    )
    return readout("weight", pointer, low, high)


def _labels(code: InsertedCode) -> Labels:
    return ("j", code.j), ("w", code.w)


def _in_code(builder: Builder, code: InsertedCode, turn: float) -> Held:
    qubits = builder.experiment.code.qubits + 1
    return Held(syndrome_name(code), qubits, code.codewords, turn, residue=code.residue)


def _candidates(builder: Builder, residue: int) -> list[InsertedCode]:
    """The lower and the upper code that a weight mod g leaves possible."""
    codes = [code for code in inserted_codes(builder.experiment.code) if code.residue == residue]
    return sorted(codes, key=lambda code: code.j)


def _weight_pointer(builder: Builder) -> Pointer:
    code, setting = builder.experiment.code, builder.setting
    qubits = code.qubits + 1
    probe = builder.probe(
        "weight_pointer",
        "weight_pointer",
        qubits,
        lambda size: weight_probe(setting, qubits, code.g, size),
    )
    return lower_pointer(for_device(probe, setting), probe.threshold, setting, qubits)


def _mapped_j(builder: Builder, pairs: Pairs, residue: int, turn: float, recover: Recover) -> Node:
    """V takes each candidate to a pair ±m of its own, and a pointer reads |m|."""
    setting, qubits = builder.setting, builder.experiment.code.qubits + 1
    candidates = list(zip(_candidates(builder, residue), (pairs.lower, pairs.upper), strict=True))
    goals = [into_pair(code.codewords, pair) for code, pair in candidates]
    circuit = builder.circuit(f"map_{residue}", goals, qubits)
    sequencer = builder.sequencer(qubits)
    sequencer.turn(turn)
    sequencer.circuit(circuit)

    probe = builder.probe(
        "j_pointer",
        "j_pointer",
        qubits,
        lambda size: pair_probe(setting, qubits, pairs.lower, pairs.upper, size),
    )
    loop = played = for_device(probe, setting)
    if setting.needs_closing(leftover := sum(loop.angles), qubits):
        played = Loop((0, *loop.kicks), (-leftover, *loop.angles))
    pointer = lower_pointer(played, probe.threshold, setting, qubits)

    loop, outcomes = loop.scaled(pointer.scale), []
    for code, pair in candidates:
        dimension = len(code.codewords)
        imprint = np.exp(1j * loop.trace(projections(dimension))[1])[:, None]
        if builder.experiment.protocol.merge_gates:
            aligning = aligning_turn(imprint * circuit.apply(code.codewords), pair)
            states = pair_states(dimension, pair)
            name = "upper" if dimension > qubits else "lower"
            node = recover(code, Held(name, qubits, states, pointer.turn + aligning, pair))
        else:
            phases = loop.trace(np.array([-pair, pair]))[1]
            inverse = builder.sequencer(qubits)
            inverse.turn(pointer.turn + float(phases[1] - phases[0]) / (2 * pair))
            inverse.circuit(circuit.inverse())
            node = recover(code, _in_code(builder, code, 0.0))
            node = replace(node, steps=(Step("j", inverse.finish()), *node.steps))
        outcomes.append(Outcome(_labels(code), node))
    return Node((Step("j", sequencer.finish()),), readout("j", pointer, *outcomes))


def _j_then_weight(builder: Builder, recover: Recover) -> Readout:
    """The paper's order. The J² pointer needs no knowledge of the code."""
    from gpg.gates.trotter import trotter_pointer

    protocol, environment = builder.experiment.protocol, builder.experiment.nominal
    of_size = partial(
        trotter_pointer,
        builder.experiment.code.qubits + 1,
        environment,
        rounds=protocol.trotter_rounds,
        closure_loss=protocol.closure_loss,
    )
    clear = pointer_size(environment, lambda size: 0.0)
    trotter = of_size(separation=protocol.j_pointer or clear)
    if protocol.j_pointer is None and (decoherence := trotter.decoherence):
        # The pointer's time grows as the root of its size.
        size = pointer_size(environment, lambda size: decoherence * np.sqrt(size / clear))
        trotter = of_size(separation=size)
    noise, wait = environment.noise, environment.device.readout_time
    gain = math.sqrt(noise.homodyne_efficiency * math.exp(-noise.loss * wait))
    pointer = Pointer(
        (*trotter.pulses, Wait(wait)) if wait else trotter.pulses,
        trotter.phase - environment.device.detuning * wait,
        gain * (trotter.lower + trotter.upper) / 2,
    )
    weight = _weight_pointer(builder)
    turn = weight.turn - environment.device.qubit_detuning * wait
    sectors = []
    for codes in zip(_candidates(builder, 0), _candidates(builder, 1), strict=True):
        low, high = (
            Outcome(
                (("weight", code.residue), ("w", code.w)),
                recover(code, _in_code(builder, code, turn)),
            )
            for code in codes
        )
        sectors.append(
            Outcome((("j", codes[0].j),), Node((), readout("weight", weight, low, high)))
        )
    return readout("j", pointer, *sectors)
