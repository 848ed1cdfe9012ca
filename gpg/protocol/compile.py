"""Turns an experiment into trees of pulses."""

from dataclasses import replace

import numpy as np

from gpg.gates.fourier import amplification
from gpg.gates.goals import isometry
from gpg.gates.loop import Loop
from gpg.model.program import Node
from gpg.progress import stage
from gpg.protocol.builder import Builder, joining_steps, unencoded
from gpg.protocol.compiled import Case, Compiled, Target
from gpg.protocol.correction import compile_protocol
from gpg.protocol.experiment import Experiment
from gpg.protocol.logical_gates import compile_gate
from gpg.protocol.parameters import Choice


def compile_experiment(experiment: Experiment) -> Compiled:
    """The pulses for the experiment's nominal device and noise."""
    return compile_with(Builder(experiment))


def choices_of(experiment: Experiment) -> dict[str, Choice]:
    """Every parameter of those pulses, by name. `with_parameters` puts others in their place."""
    compile_with(builder := Builder(experiment))
    return builder.choices


@stage("compiling")
def compile_with(builder: Builder) -> Compiled:
    """Compiles the builder's experiment, and leaves its choices in the builder."""
    compiled = _COMPILERS[builder.experiment.kind](builder)
    cases = tuple(replace(case, root=joining_steps(case.root)) for case in compiled.cases)
    return replace(compiled, cases=cases)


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
        setting = sequencer.setting
        for move in amplification(
            qubits, weight, setting.device.max_photons, setting.angle_on_clock
        ):
            if isinstance(move, Loop):
                sequencer.loop(move)
            else:
                sequencer.rotate(move)
        step = sequencer.step("dicke")
    return Compiled(start, (Case("dicke", 1.0, Node((step,))),), {"output": Target(target)})


def _state(builder: Builder) -> Compiled:
    target = np.array(builder.experiment.state, dtype=complex)[:, None]
    start = np.eye(len(target), 1, dtype=complex)
    step = builder.gate("state", "state", [isometry(start, target)], len(target) - 1)
    return Compiled(start, (Case("state", 1.0, Node((step,))),), {"output": Target(target)})


_COMPILERS = {
    "protocol": compile_protocol,
    "encode": _encode,
    "syndrome": _syndrome,
    "gate": compile_gate,
    "dicke": _dicke,
    "state": _state,
}
