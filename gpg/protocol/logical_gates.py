"""Logical gates on a gnu code, from perfect codewords."""

import cmath
import math
from dataclasses import replace
from itertools import product

import numpy as np

from gpg.arrays import Complex
from gpg.errors import InputError
from gpg.gates.entangler import lower_entangler, pair_entangler, pair_phases
from gpg.gates.excursion import idle_light_shift
from gpg.gates.goals import isometry
from gpg.gates.sequencer import Sequencer
from gpg.model.program import Node, Step
from gpg.model.pulses import Register, Rotate, Wait
from gpg.protocol.builder import Builder, duration
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.held import pair_states

NAMED_GATES: dict[str, Complex] = {
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Z": np.diag([1, -1 + 0j]),
    "H": np.array([[1, 1], [1, -1]], dtype=complex) / math.sqrt(2),
    "S": np.diag([1, 1j]),
    "T": np.diag([1, cmath.exp(0.25j * math.pi)]),
    "CNOT": np.eye(4, dtype=complex)[[0, 1, 3, 2]],
}


def compile_gate(builder: Builder) -> Compiled:
    gate, code = builder.experiment.gate, builder.experiment.code
    if gate is None:
        raise InputError("gate: `experiment: gate` needs one")
    if gate == "CNOT":
        return _cnot(builder)
    matrix = NAMED_GATES[gate] if isinstance(gate, str) else np.array(gate, dtype=complex)
    wanted = code.codewords @ matrix
    step = _global_rotation(builder, wanted) or builder.gate(
        "gate", "gate", [isometry(code.codewords, wanted)], code.qubits
    )
    case = Case("gate", 1.0, Node((step,)))
    return Compiled(code.codewords, (case,), {"output": Target(code.codewords)}, gate=matrix)


def _global_rotation(builder: Builder, wanted: Complex) -> Step | None:
    """The z rotation by π/g, the flip, both or neither, if one takes the codewords to `wanted`."""
    code = builder.experiment.code
    for flipped, turn in product((False, True), (0.0, math.pi / code.g)):
        turned = np.exp(-1j * turn * np.arange(code.qubits + 1))[:, None] * code.codewords
        if abs(np.vdot(wanted, turned[::-1] if flipped else turned)) > 2 - 1e-12:
            sequencer = builder.sequencer(code.qubits)
            sequencer.turn(turn)
            sequencer.rotate(math.pi * flipped)
            return Step("gate", sequencer.finish())
    return None


def _cnot(builder: Builder) -> Compiled:
    """The data is the control. CNOT is H on the target around CZ = (S ⊗ S) exp(iπ/4 ZZ).

    Both qubits are moved to m = ±j first, where they are entangled far faster than in the code.
    """
    code = builder.experiment.code
    words, qubits = code.codewords, code.qubits
    poles = pair_states(qubits + 1, qubits / 2)
    builder.ancilla_qubits = qubits

    def gate(name: str, source: Complex, target: Complex, turn: float = 0.0) -> Step:
        stage = name.partition("_")[0]
        # The target waits in its code, and the control at the poles, whose mean m is 0.
        setting = builder.beside(qubits, (stage == "control") * (code.g * code.n - qubits) / 2)
        sequencer = Sequencer(setting, qubits, "data" if stage == "control" else "ancilla")
        sequencer.turn(turn)
        sequencer.circuit(builder.circuit(name, [isometry(source, target)], qubits))
        return Step(stage, sequencer.finish())

    hadamard, phase = NAMED_GATES["H"], NAMED_GATES["S"]
    control_in = gate("control_in", words, poles)
    target_in = gate("target_in", words @ hadamard, poles)
    entangle, turn = _entangle_poles(builder, qubits)
    target_out = gate("target_out", poles, words @ hadamard @ phase, turn)
    control_out = gate("control_out", poles, words @ phase, turn)
    steps = (
        control_in,
        *_realigned(builder, data=[], ancilla=[control_in]),
        target_in,
        entangle,
        *_realigned(builder, data=[target_in, entangle], ancilla=[entangle]),
        target_out,
        *_realigned(builder, data=[target_out], ancilla=[]),
        control_out,
        *_realigned(builder, data=[], ancilla=[control_out]),
    )
    case = Case("gate", 1.0, Node(steps))
    return Compiled(words, (case,), {"output": Target(words)}, qubits, words, NAMED_GATES["CNOT"])


def _entangle_poles(builder: Builder, qubits: int) -> tuple[Step, float]:
    """The step, and the z angle on each register that leaves exp(iπ/4 ZZ) of it."""
    j = qubits / 2
    entangler = pair_entangler((-j, j), (-j, j), 2 * qubits, builder.max_photons)
    if builder.experiment.nominal.device.chi < 0:
        entangler = replace(entangler, loop=entangler.loop.reversed())
    pulses, loop, turn = lower_entangler(entangler, qubits, builder.beside(0), 2 * qubits)
    on_each = pair_phases(loop, (-j, j), (-j, j))[0]
    return Step("entangle", pulses), turn - entangler.repeats * on_each / j


def _realigned(builder: Builder, data: list[Step], ancilla: list[Step]) -> list[Step]:
    """Undoes the precession of each register during the steps in which it was not driven."""
    device, qubits = builder.experiment.nominal.device, builder.experiment.code.qubits
    flip = device.rotation_time
    sat_through: dict[Register, list[Step]] = {"data": data, "ancilla": ancilla}
    idle = {register: duration(*steps) for register, steps in sat_through.items()}
    steps = []
    if builder.experiment.protocol.echo:
        # Both wait flipped, and then the one that was idle for longer stays so a while more.
        first, last = sorted(idle, key=lambda register: idle[register])
        shared, extra = sum(idle.values()) / 2, max(0.0, (idle[last] - idle[first]) / 2 - flip)
        steps += [
            Step("idle", (Rotate(math.pi, 0.0, flip, register="both"), Wait(shared))),
            Step("idle", (Rotate(math.pi, math.pi, flip, register=first), Wait(extra))),
            Step("idle", (Rotate(math.pi, math.pi, flip, register=last),)),
        ]
        idle[first] += extra + flip - shared
        idle[last] -= extra + flip + shared
    if device.qubit_detuning or device.residual_chi:
        for register, time in idle.items():
            # A z rotation is two flips, and each register sits through the other's.
            sequencer = Sequencer(replace(builder.setting, echo=False), qubits, register)
            sequencer.idle(time + 2 * flip)
            for step in sat_through[register]:
                if step.stage != "entangle":
                    sequencer.turn(-idle_light_shift(step.pulses, builder.setting))
            steps.append(Step("idle", sequencer.finish()))
    return steps
