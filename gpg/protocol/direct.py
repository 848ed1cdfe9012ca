"""Recovery from one insertion on a gnu code that entangles before it reads anything.

The data's one gate may come after the entangler, or before it as in `recover_by_parity`.
"""

import math
from collections.abc import Iterable
from itertools import product

import numpy as np

from gpg.codes import Code, inserted_codes
from gpg.errors import InputError
from gpg.gates.entangler import CrossPhase, Support
from gpg.gates.goals import into_windows, isometry
from gpg.gates.pointers import (
    NEGLIGIBLE_MISREADING,
    Windows,
    spaced_windows,
)
from gpg.gates.setting import Idle
from gpg.model.program import Node, Outcome, Readout
from gpg.protocol.any_errors import errors_by_edge, reading_error, recover_by_parity
from gpg.protocol.builder import PLUS_MINUS, Builder, pair_states, support
from gpg.protocol.experiment import ErrorCase
from gpg.protocol.parameters import KnownTwists, Levels
from gpg.protocol.readings import readout
from gpg.protocol.teleport import prepare_ancilla
from gpg.spin.operators import projections


def recover_directly(builder: Builder, case: ErrorCase, output: Code) -> Node:
    """The recovery in the order of the tuned tables, or else in the one with less error."""
    experiment = builder.experiment
    qubits = experiment.code.qubits + 1
    # Four windows leave no gap between the weights, which a count would confuse.
    gate_first = experiment.protocol.readout == "count" or builder.is_tuned(
        f"map_parity_of_{qubits}"
    )
    if not builder.is_tuned("read_direct") and (
        gate_first or _gate_first_pays(builder, output.qubits)
    ):
        return recover_by_parity(builder, experiment.syndromes(case), qubits, output)
    return _entangle_first(builder, output)


def _gate_first_pays(builder: Builder, size: int) -> bool:
    """Whether the data's gate should come before the entangler, by their estimated errors.

    The ancilla then rests during the gate, and the pointer has two windows in place of four. But
    the entangler is g times as strong. An entangler exp(iφmm') with m' = ±size/2 is off by the
    share 2ε for an error ε in chi or in the amplitude. The gate has about 3 (N - 5/2) layers on N
    qubits, in either order.
    """
    code, holding = builder.experiment.gnu_code, builder.setting(Idle.holding(size))
    qubits, drift = code.qubits + 1, holding.drift
    variance = qubits * (qubits + 2) / 12
    offsets = 4 * (drift.chi**2 + drift.displacement_amplitude**2) * variance
    offsets += holding.environment.variation.chi.size**2 * (qubits / 4 + variance / size)

    def error(strength: float, data: Support, idle: Idle) -> float:
        phase = CrossPhase(strength, (data, (-size / 2, size / 2)))
        entangling = builder.kind.entangler_error(holding, qubits, phase)
        gate = 3 * (qubits - 2.5) * builder.setting(idle).layer_error(qubits)
        return gate + entangling + (strength * size / 2) ** 2 * offsets

    occupied = support(*(one.codewords for one in inserted_codes(code)))
    first = error(math.pi / size, tuple(projections(qubits + 1).tolist()), Idle.resting(size))
    # The lower spin holds two error spaces.
    first += min(errors_by_edge(builder, qubits, qubits / 2 - 2).values())
    second = error(math.pi / (code.g * size), occupied, _at_poles(builder, size))
    second += min(_wide_and_sharp_errors(builder, qubits))
    return first + NEGLIGIBLE_MISREADING < second


def _at_poles(builder: Builder, size: int) -> Idle:
    """The waiting ancilla, which each step must leave as it was, whatever its kind of loop."""
    return builder.holding(size, size / 2)._replace(m=None)


def _entangle_first(builder: Builder, output: Code) -> Node:
    """Entangles at once, and reads the inserted value and logical X in one destructive reading.

    In all four codes of an insertion the weight is k = g·i + b, where b is the inserted value and
    the parity of i is the logical one. So exp(iπk/g) on the ancilla's upper pole is a CZ, and a
    z rotation that depends on b.
    """
    code, size = builder.experiment.gnu_code, output.qubits
    qubits, syndromes = code.qubits + 1, sorted(inserted_codes(code), key=lambda one: one.residue)
    poles, ancilla = pair_states(size + 1, size / 2), _at_poles(builder, size)
    prepare = prepare_ancilla(builder, "ancilla_direct", poles, Idle.holding(qubits))
    supports = support(*(one.codewords for one in syndromes)), support(poles)
    strength = math.pi / (code.g * size)
    phase = CrossPhase(strength, supports, (-qubits / 2, -size / 2))
    entangle = builder.entangle("entangle_direct", qubits, phase)
    windows = _four_windows(builder, qubits)
    goals = [
        into_windows(np.hstack([s.codewords @ PLUS_MINUS for s in syndromes if s.j == j]), windows)
        for j in (qubits / 2, qubits / 2 - 1)
    ]
    twists = KnownTwists.of(before=builder.twist_in("data", prepare, entangle))
    separate = builder.gate("readout", "read_direct", goals, qubits, idle=ancilla, twists=twists)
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


def _reading_errors(builder: Builder, qubits: int, windows: Windows) -> tuple[float, float]:
    """The errors of reading four windows by one pointer, and by two in turn."""
    once, first, second = (
        reading_error(builder, qubits, part) for part in (windows, _halves(windows), windows[:2])
    )
    return once, first + second + NEGLIGIBLE_MISREADING


def _spaced(qubits: int, sharp: bool) -> Windows:
    return spaced_windows(qubits / 2 - 1, qubits / 2, 4, sharp)


def _halves(windows: Windows) -> Windows:
    return windows[0] + windows[1], windows[2] + windows[3]


def _wide_and_sharp_errors(builder: Builder, qubits: int) -> tuple[float, float]:
    """Wide outer windows save the gate about a layer each. Sharp ones need a dimmer pointer."""
    layer = builder.setting(_at_poles(builder, builder.ancilla_qubits)).layer_error(qubits)
    wide, sharp = (min(_reading_errors(builder, qubits, _spaced(qubits, x))) for x in (False, True))
    return wide, sharp + 2 * layer + NEGLIGIBLE_MISREADING


def _four_windows(builder: Builder, qubits: int) -> Windows:
    def sharpness() -> Levels:
        wide, sharp = _wide_and_sharp_errors(builder, qubits)
        return Levels((float(sharp < wide),))

    return _spaced(qubits, bool(builder.choose("edge_direct", Levels, sharpness, qubits).m[0]))


def _read_four(builder: Builder, qubits: int, windows: Windows, ends: list[Outcome]) -> Readout:
    """Four windows take one bright pointer, or two dimmer ones if they have less error."""
    ancilla = Idle.holding(builder.ancilla_qubits)

    def cheaper() -> Levels:
        once, twice = _reading_errors(builder, qubits, windows)
        return Levels((1.0 + (twice < once),))

    def read(name: str, part: Windows, outcomes: Iterable[Outcome]) -> Readout:
        return readout(builder.measure("readout", name, qubits, part, idle=ancilla), outcomes)

    (readings,) = builder.choose("readings_direct", Levels, cheaper, qubits).m
    if readings not in (1, 2):
        raise InputError("tuned.tables.readings_direct: must be 1 or 2")
    if readings == 1:
        return read("pointer_direct", windows, ends)
    second = (
        read(f"pointer_direct_{b}", windows[2 * b : 2 * b + 2], ends[2 * b : 2 * b + 2])
        for b in (0, 1)
    )
    outcomes = (Outcome((), Node((), part)) for part in second)
    return read("pointer_direct_weight", _halves(windows), outcomes)
