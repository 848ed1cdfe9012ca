"""The whole protocol: encode, insert, measure both syndromes, recover."""

from dataclasses import replace

import numpy as np

from gpg.arrays import Complex
from gpg.codes import InsertedCode
from gpg.gates.goals import isometry
from gpg.model.program import Node
from gpg.protocol.builder import Builder, unencoded
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.parameters import output_code
from gpg.protocol.syndromes import Encoding, measure_syndromes, syndrome_name
from gpg.protocol.teleport import Teleporter, recover_directly


def compile_protocol(builder: Builder, encode: bool = True) -> Compiled:
    """Without `encode`, the inputs are perfect codewords."""
    experiment = builder.experiment
    code, output = experiment.code, output_code(experiment)
    recovery, probability = experiment.protocol.recovery, experiment.insertion.probability
    stays = output.qubits == code.qubits
    needs_ancilla = recovery != "none" and (probability > 0 or not stays)
    builder.ancilla_qubits = output.qubits if needs_ancilla else 0
    teleporter = Teleporter(builder, output)
    targets = {"output": Target(output.codewords)}

    def move(held: Encoding, states: Complex, target: str) -> Node:
        """Takes the qubit to other states of the same register."""
        sequencer = builder.sequencer(held.qubits)
        sequencer.rz(held.rz)
        steps = [sequencer.step("fixup")]
        if not np.array_equal(held.states, states):
            name, goal = f"move_{held.name}_to_{target}", isometry(held.states, states)
            steps.append(builder.gate("fixup", name, [goal], held.qubits))
        return Node(tuple(step for step in steps if step.pulses), target=target)

    def recover(syndrome: InsertedCode, held: Encoding) -> Node:
        if recovery == "none":
            targets[syndrome_name(syndrome)] = Target(syndrome.codewords)
            return move(held, syndrome.codewords, syndrome_name(syndrome))
        if recovery == "unitary" and len(syndrome.codewords) == len(output.codewords):
            return move(held, output.codewords, "output")
        return teleporter.teleport(held)

    first = (builder.encode(),) if encode else ()
    cases = []
    if probability > 0:
        if recovery == "direct":
            rest = recover_directly(builder, output)
        else:
            rest = Node((), measure_syndromes(builder, output.qubits, recover))
        steps = (*first, builder.insert(), *rest.steps)
        cases.append(Case("inserted", probability, replace(rest, steps=steps)))
    if probability < 1:
        held = Encoding("code", code.qubits, code.codewords)
        rest = move(held, output.codewords, "output") if stays else teleporter.teleport(held)
        cases.append(Case("untouched", 1 - probability, replace(rest, steps=first + rest.steps)))
    inputs = unencoded(code.qubits) if encode else code.codewords
    return Compiled(inputs, tuple(cases), targets, builder.ancilla_qubits)
