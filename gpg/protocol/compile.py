"""Turns an experiment into trees of pulses."""

from gpg.progress import stage
from gpg.protocol.builder import Builder
from gpg.protocol.compiled import Compiled
from gpg.protocol.correction import compile_protocol
from gpg.protocol.experiment import Experiment


def compile_experiment(experiment: Experiment) -> Compiled:
    """The pulses for the experiment's nominal device and noise."""
    return compile_with(Builder(experiment))


@stage("compiling")
def compile_with(builder: Builder) -> Compiled:
    """Compiles the builder's experiment, and leaves in the builder a record of its gates."""
    if builder.experiment.kind == "protocol":
        return compile_protocol(builder)
    from gpg.protocol.stages import compile_stage

    return compile_stage(builder)
