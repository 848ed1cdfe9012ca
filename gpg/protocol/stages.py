"""Parts of the protocol as experiments of their own, and Dicke states."""

from dataclasses import replace

import numpy as np

from gpg.gates.dicke import amplification
from gpg.gates.goals import isometry
from gpg.gates.loop import Loop
from gpg.model.program import Node, Step
from gpg.protocol.builder import Builder, unencoded
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.correction import compile_protocol
from gpg.protocol.logical_gates import compile_gate


def compile_stage(builder: Builder) -> Compiled:
    """Any experiment but the whole protocol."""
    compilers = {"encode": _encode, "syndrome": _syndrome, "gate": compile_gate, "dicke": _dicke}
    return compilers[builder.experiment.kind](builder)


def _encode(builder: Builder) -> Compiled:
    code = builder.experiment.code
    case = Case("encode", 1.0, Node((builder.encode(),)))
    return Compiled(unencoded(code.qubits), (case,), {"output": Target(code.codewords)})


def _syndrome(builder: Builder) -> Compiled:
    """Perfect codewords go in, and are scored in the code that the reported syndrome names."""
    protocol = replace(builder.experiment.protocol, recovery="none", output_code=None)
    builder.experiment = replace(builder.experiment, protocol=protocol)
    return compile_protocol(builder, encode=False)


def _dicke(builder: Builder) -> Compiled:
    wanted = builder.experiment.dicke
    qubits = wanted.qubits or builder.experiment.code.qubits
    weight = qubits // 2 if wanted.weight is None else wanted.weight
    start, target = (np.eye(qubits + 1, 1, -k, dtype=complex) for k in (0, weight))
    if wanted.method == "synthesis" and 0 < weight < qubits:
        step = builder.gate("dicke", "dicke", [isometry(start, target)], qubits)
    else:
        sequencer = builder.sequencer(qubits)
        for move in amplification(qubits, weight, builder.max_photons):
            if isinstance(move, Loop):
                sequencer.loop(move)
            else:
                sequencer.rotate(move)
        step = Step("dicke", sequencer.finish())
    return Compiled(start, (Case("dicke", 1.0, Node((step,))),), {"output": Target(target)})
