"""The whole protocol: encode, delete and insert, measure the syndrome, recover."""

from dataclasses import replace

import numpy as np

from gpg.arrays import Complex
from gpg.codes import InsertedCode
from gpg.gates.goals import isometry
from gpg.knill_laflamme import ErrorSpace
from gpg.model.program import Node
from gpg.protocol.any_errors import SyndromeTree, prepare_instead, recover_by_parity
from gpg.protocol.builder import Builder, unencoded
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.direct import recover_directly
from gpg.protocol.experiment import ErrorCase
from gpg.protocol.syndromes import Encoding, measure_syndromes, syndrome_name
from gpg.protocol.teleport import Teleporter


def compile_protocol(builder: Builder, encode: bool = True) -> Compiled:
    """Without `encode`, the inputs are perfect codewords."""
    experiment = builder.experiment
    code, output, recovery = experiment.code, experiment.output_code, experiment.protocol.recovery

    def received(case: ErrorCase) -> int:
        return code.qubits - case.deleted + case.inserted

    def stays(case: ErrorCase) -> bool:
        """Whether the qubit ends in the data register, whatever the syndrome."""
        in_place = not case.inserted and (recovery == "unitary" or not case.deleted)
        return recovery == "none" or (in_place and received(case) == output.qubits)

    builder.ancilla_qubits = 0 if all(map(stays, experiment.error_cases)) else output.qubits
    teleporter = Teleporter(builder, output)
    targets = {"output": Target(output.codewords)}

    def move(held: Encoding, states: Complex, target: str) -> Node:
        """Takes the qubit to other states of the same register."""
        sequencer = builder.sequencer(held.qubits)
        sequencer.rz(held.rz)
        sequencer.twist(-held.twist)
        steps = [sequencer.step("fixup")]
        if not np.array_equal(held.states, states):
            name, goal = f"move_{held.name}_to_{target}", isometry(held.states, states)
            steps.append(builder.gate("fixup", name, [goal], held.qubits))
        return Node(tuple(step for step in steps if step.pulses), target=target)

    def recover(syndrome: InsertedCode | ErrorSpace, held: Encoding) -> Node:
        logical = ErrorSpace(syndrome.j, syndrome.w, syndrome.codewords).logical
        if recovery == "none":
            targets[syndrome_name(syndrome)] = Target(syndrome.codewords)
            return move(held, syndrome.codewords @ logical, syndrome_name(syndrome))
        if recovery == "unitary" and len(syndrome.codewords) - 1 == held.qubits == output.qubits:
            return move(held, output.codewords @ logical, "output")
        if logical.shape[1] == 1:
            return prepare_instead(builder, held, output.codewords @ logical)
        return teleporter.teleport(held)

    def after(case: ErrorCase) -> Node:
        if not case.deleted + case.inserted:
            held = Encoding("code", code.qubits, code.codewords)
            if stays(case):
                return move(held, output.codewords, "output")
            return teleporter.teleport(held)
        if experiment.is_one_gnu_insertion:
            if recovery == "direct":
                return recover_directly(builder, case, output)
            return Node((), measure_syndromes(builder, output.qubits, recover))
        if recovery == "direct":
            return recover_by_parity(builder, experiment.syndromes(case), received(case), output)
        return SyndromeTree(builder, received(case), recover).measure(experiment.syndromes(case))

    first = (builder.encode(),) if encode else ()
    cases = []
    for case in experiment.error_cases:
        name = "inserted" if case.inserted else "deleted" if case.deleted else "untouched"
        rest = after(case)
        steps = (*first, *builder.errors(case), *rest.steps)
        cases.append(Case(name, case.prior, replace(rest, steps=steps)))
    inputs = unencoded(code.qubits) if encode else code.codewords
    return Compiled(inputs, tuple(cases), targets, builder.ancilla_qubits)
