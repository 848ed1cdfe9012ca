"""The causes of error, and an experiment with only some of them on.

Gates, pointer sizes and photon numbers stay those of the whole experiment. Only the compensation
that the pulses carry for a cause goes off with it: left in, it would be an error of its own.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import TypeVar

from gpg.model.device import STRAY_TERMS, TIME_KEYS, Calibration, Device, Environment, Noise
from gpg.model.program import Node, Outcome
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment

PULSE_TIMES = "pulse_times"
NOISE_TERMS = tuple(field.name for field in fields(Noise))
# Each cause that the device or the calibration holds, with the fields that it switches.
_ON_DEVICE = {term: (term,) for term in STRAY_TERMS} | {PULSE_TIMES: TIME_KEYS}
_ON_CALIBRATION = {f"calibration.{field.name}": (field.name,) for field in fields(Calibration)}
_ON_NOISE = {term: (term,) for term in NOISE_TERMS}
COHERENT = ("chi", *STRAY_TERMS, *_ON_CALIBRATION)

_Section = TypeVar("_Section", Device, Noise, Calibration)


def present_causes(experiment: Experiment) -> list[str]:
    """Those that the device has, or that the pulses are made for."""
    every = {*NOISE_TERMS, *COHERENT, PULSE_TIMES}
    whole = with_only(experiment, every)
    closure = experiment.protocol.closure_loss
    made_for = experiment.nominal.noise

    def present(cause: str) -> bool:
        if cause == "loss":
            return bool(experiment.noise.loss or (made_for.loss if closure is None else closure))
        if cause == "homodyne_efficiency" and made_for.homodyne_efficiency != 1:
            return True
        return with_only(experiment, every - {cause}) != whole

    return [cause for cause in (*NOISE_TERMS, *COHERENT, PULSE_TIMES) if present(cause)]


def _keeping(
    section: _Section, switches: Mapping[str, tuple[str, ...]], on: Collection[str]
) -> _Section:
    ideal = vars(type(section)())
    off = (name for cause, names in switches.items() if cause not in on for name in names)
    return replace(section, **{name: ideal[name] for name in off})


def with_only(experiment: Experiment, on: Collection[str]) -> Experiment:
    """The cause "chi" is a device whose chi is not that of `compile_for`."""
    nominal, protocol = experiment.nominal, experiment.protocol
    device = _keeping(experiment.device, _ON_DEVICE, on)
    return replace(
        experiment,
        device=device if "chi" in on else replace(device, chi=nominal.device.chi),
        noise=_keeping(experiment.noise, _ON_NOISE, on),
        calibration=_keeping(experiment.calibration, _ON_CALIBRATION, on),
        compile_for=Environment(_keeping(nominal.device, _ON_DEVICE, on), nominal.noise),
        protocol=protocol if "loss" in on else replace(protocol, closure_loss=0.0),
    )


def compile_with_only(experiment: Experiment, on: Collection[str]) -> tuple[Compiled, Experiment]:
    """The pulses, and the experiment in which to score them."""
    variant = with_only(experiment, on)
    compiled = compile_experiment(variant)
    efficiency = experiment.nominal.noise.homodyne_efficiency
    if "homodyne_efficiency" not in on and 0 < efficiency < 1:
        gain = 1 / math.sqrt(efficiency)
        cases = tuple(replace(case, root=_stretched(case.root, gain)) for case in compiled.cases)
        compiled = replace(compiled, cases=cases)
    return compiled, variant


def _stretched(node: Node, gain: float) -> Node:
    """The tree with its thresholds moved to where a better detector puts the readings."""
    if node.readout is None:
        return node
    readout = replace(
        node.readout,
        thresholds=tuple(gain * threshold for threshold in node.readout.thresholds),
        outcomes=tuple(Outcome(o.labels, _stretched(o.node, gain)) for o in node.readout.outcomes),
    )
    return replace(node, readout=readout)
