"""Logical gates on any code, from perfect codewords."""

import cmath
import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpg.arrays import Complex
from gpg.errors import InputError
from gpg.gates.goals import isometry
from gpg.gates.timing import next_tick
from gpg.model.program import Node, Step
from gpg.model.pulses import Register, Rotate, Wait
from gpg.protocol.builder import PLUS_MINUS, Builder, duration, pair_states
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.parameters import NO_TWISTS, KnownTwists
from gpg.spin.operators import projections

NAMED_GATES: dict[str, Complex] = {
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Z": np.diag([1, -1 + 0j]),
    "H": PLUS_MINUS,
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
    """A z rotation, the flip, both or neither, if one takes the codewords to `wanted`."""
    code = builder.experiment.code
    for flipped in (False, True):
        overlaps = np.sum((wanted[::-1] if flipped else wanted).conj() * code.codewords, axis=1)
        # The rotation must at least bring two of the weights into phase.
        low, high = np.sort(np.argsort(-np.abs(overlaps).round(9), kind="stable")[:2]).tolist()
        phase = round(cmath.phase(overlaps[high] * overlaps[low].conjugate()), 14) % math.tau
        for rz in ((phase + math.tau * turns) / (high - low) for turns in range(high - low)):
            if abs(overlaps @ np.exp(-1j * rz * np.arange(code.qubits + 1))) > 2 - 1e-12:
                sequencer = builder.sequencer(code.qubits)
                sequencer.rz(rz)
                sequencer.rotate(math.pi * flipped)
                return sequencer.step("gate")
    return None


def _cnot(builder: Builder) -> Compiled:
    """The data is the control. CNOT is H on the target around CZ = (S ⊗ S) exp(iπ/4 ZZ).

    Both qubits are moved to m = ±j first, where they are entangled far faster than in the code.
    """
    code = builder.experiment.code
    words, qubits = code.codewords, code.qubits
    poles = pair_states(qubits + 1, qubits / 2)
    builder.ancilla_qubits, populations = qubits, np.mean(np.abs(words) ** 2, axis=1)

    def gate(
        name: str,
        source: Complex,
        target: Complex,
        rz: float = 0.0,
        twists: KnownTwists = NO_TWISTS,
    ) -> Step:
        stage = name.partition("_")[0]
        # The target waits in its code, and the control at the poles, whose mean m is 0.
        mean = (stage == "control") * float(projections(qubits + 1) @ populations)
        idle = builder.holding(qubits, qubits / 2 if stage == "target" else None, mean)
        sequencer = builder.sequencer(qubits, "data" if stage == "control" else "ancilla", idle)
        sequencer.rz(rz)
        sequencer.twist(-twists.before)
        sequencer.circuit(builder.circuit(name, [isometry(source, target)], qubits, idle))
        sequencer.twist(-twists.after)
        return sequencer.step(stage)

    hadamard, phase = NAMED_GATES["H"], NAMED_GATES["S"]
    control_in = gate("control_in", words, poles)
    twists = KnownTwists.of(before=builder.twist_in("ancilla", control_in))
    target_in = gate("target_in", words @ hadamard, poles, twists=twists)
    entangle, rz, *_ = builder.entangle_pairs("entangle", qubits, (qubits / 2, qubits / 2))
    control_out = gate("control_out", poles, words @ phase, rz)
    twists = KnownTwists.of(after=builder.twist_in("ancilla", control_out))
    target_out = gate("target_out", poles, words @ hadamard @ phase, rz, twists)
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


def _realigned(builder: Builder, data: list[Step], ancilla: list[Step]) -> list[Step]:
    """Undoes each register's precession and light shift in the steps that left it alone."""
    device, qubits = builder.setting().device, builder.experiment.code.qubits
    if builder.holding(qubits, None).holds_state:
        return []
    flip = device.rotation_time
    rotate = partial(Rotate, math.pi, duration=flip, shape=device.pulse_shape)
    sat_through: dict[Register, list[Step]] = {"data": data, "ancilla": ancilla}
    idle = {register: duration(*steps) for register, steps in sat_through.items()}
    steps = []
    if builder.experiment.protocol.echo:
        # Both wait flipped, and then the one that was idle for longer stays so a while more.
        first, last = sorted(idle, key=lambda register: idle[register])
        shared, extra = sum(idle.values()) / 2, max(0.0, (idle[last] - idle[first]) / 2 - flip)
        shared, extra = next_tick(device, shared), next_tick(device, extra)
        steps += [
            Step("idle", (rotate(0.0, register="both"), Wait(shared))),
            Step("idle", (rotate(math.pi, register=first), Wait(extra))),
            Step("idle", (rotate(math.pi, register=last),)),
        ]
        idle[first] += extra + flip - shared
        idle[last] -= extra + flip + shared
    if device.qubit_detuning or builder.setting().stray_chi:
        for register, time in idle.items():
            # A z rotation is two flips, and each register sits through the other's.
            sequencer = builder.kind.sequencer(
                replace(builder.setting(), echo=False), qubits, register
            )
            sequencer.idle(time + 2 * flip)
            for step in sat_through[register]:
                if step.stage != "entangle":
                    sequencer.rz(-builder.idle_light_shift(step))
            steps.append(sequencer.step("idle"))
    return steps
