"""The causes of error, and the experiment with some of them switched off.

Gates, pointer sizes and photon numbers stay those of the whole experiment. Only the compensation
that the pulses carry for a cause goes off with it: left in, it would be an error of its own.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from gpg.gates.pointers import Pointer
from gpg.model.device import (
    CONTROLLER_LIMITS,
    STRAY_TERMS,
    TIME_KEYS,
    Calibration,
    Device,
    Noise,
    Spread,
    Variation,
)
from gpg.model.program import Node, Outcome
from gpg.protocol.averaging import registers_of
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.offsets import Offsets
from gpg.protocol.parameters import with_parameters
from gpg.protocol.result import Score
from gpg.protocol.score import score_channel, score_of
from gpg.studies.baselines import decoded_fidelity, optimal_fidelity

PULSE_TIMES, PORT = "pulse_times", "readout_port"
TIMES = (*TIME_KEYS, "feedback_time")
NOISE_TERMS = tuple(field.name for field in fields(Noise))
# Each cause that the device or the calibration holds, with the fields that it switches.
_ON_DEVICE = {term: (term,) for term in (*STRAY_TERMS, PORT)} | {
    PULSE_TIMES: (*TIME_KEYS, *CONTROLLER_LIMITS, PORT)
}
_ON_CALIBRATION = {f"calibration.{field.name}": (field.name,) for field in fields(Calibration)}
_ON_NOISE = {term: (term,) for term in NOISE_TERMS}
_ON_VARIATION = {f"variation.{field.name}": (field.name,) for field in fields(Variation)}
_ON_DRIFT = {f"drift.{field.name}": (field.name,) for field in fields(Calibration)}
MISCALIBRATION = ("chi", *_ON_CALIBRATION)
COHERENT = ("chi", *STRAY_TERMS, *_ON_CALIBRATION)
AVERAGED = (*_ON_VARIATION, *_ON_DRIFT)
CAUSES = (*NOISE_TERMS, *COHERENT, *AVERAGED, PORT, PULSE_TIMES)

ACTS_THROUGH = {
    "thermal_photons": ["loss"],
    "excited_population": ["relaxation"],
    "raman_share": ["scattering"],
    PORT: [PULSE_TIMES],
    "variation.dephasing": ["dephasing"],
    "variation.relaxation": ["relaxation"],
}
IN_READINGS = ("homodyne_efficiency", "readout_error")
# These act with no jump at all. A warm mode does both: it starts with photons, and it heats.
WITHOUT_JUMPS = ("thermal_photons", *IN_READINGS, "preparation_error")
JUMPS = tuple(term for term in NOISE_TERMS if term not in WITHOUT_JUMPS)
UNEQUAL_RATES = ("variation.dephasing", "variation.relaxation")

_Section = TypeVar("_Section", Device, Noise, Calibration, Variation)
# Enough rounds for the splitting error to vanish beside any other.
_CONVERGED_ROUNDS = 15
# For a wait of exactly 0 the compiler makes another construction, which may be worse.
_LEFT_OF_A_WAIT = 1e-6


def present_causes(experiment: Experiment) -> list[str]:
    """The causes of error that the device has, or that the pulses are made for."""
    every = set(CAUSES)
    whole = with_only(experiment, every)
    closure = experiment.protocol.closure_loss
    made_for = experiment.nominal.noise

    def present(cause: str) -> bool:
        if cause == "loss":
            return bool(experiment.noise.loss or (made_for.loss if closure is None else closure))
        if cause == "homodyne_efficiency" and made_for.homodyne_efficiency != 1:
            return True
        return with_only(experiment, every - {cause}) != whole

    return [cause for cause in CAUSES if present(cause)]


def _with_causes(
    section: _Section, switches: Mapping[str, tuple[str, ...]], on: Collection[str]
) -> _Section:
    ideal = vars(type(section)())
    off = (name for cause, names in switches.items() if cause not in on for name in names)
    return replace(section, **{name: ideal[name] for name in off})


def with_only(experiment: Experiment, on: Collection[str]) -> Experiment:
    """The experiment with only these causes. "chi" is a chi that differs from `compile_for`'s."""
    nominal, protocol = experiment.nominal, experiment.protocol
    device = _with_causes(experiment.device, _ON_DEVICE, on)
    return replace(
        experiment,
        device=device if "chi" in on else replace(device, chi=nominal.device.chi),
        noise=_with_causes(experiment.noise, _ON_NOISE, on),
        calibration=_with_causes(experiment.calibration, _ON_CALIBRATION, on),
        variation=_with_causes(experiment.variation, _ON_VARIATION, on),
        drift=_with_causes(experiment.drift, _ON_DRIFT, on),
        compile_for=replace(nominal, device=_with_causes(nominal.device, _ON_DEVICE, on)),
        protocol=protocol if "loss" in on else replace(protocol, closure_loss=0.0),
    )


def compile_with_only(experiment: Experiment, on: Collection[str]) -> tuple[Compiled, Experiment]:
    """The pulses, and the experiment in which to score them."""
    variant = with_only(experiment, on)
    compiled = compile_experiment(variant)
    efficiency = experiment.nominal.noise.homodyne_efficiency
    if "homodyne_efficiency" not in on and 0 < efficiency < 1:
        gain = 1 / math.sqrt(efficiency)
        cases = tuple(
            replace(case, root=_scale_thresholds(case.root, gain)) for case in compiled.cases
        )
        compiled = replace(compiled, cases=cases)
    return compiled, variant


def _scale_thresholds(node: Node, gain: float) -> Node:
    """The tree with each homodyne's thresholds where a better detector puts the readings."""
    if node.readout is None:
        return node
    factor = 1.0 if node.readout.counted else gain
    readout = replace(
        node.readout,
        thresholds=tuple(factor * threshold for threshold in node.readout.thresholds),
        outcomes=tuple(
            Outcome(o.labels, _scale_thresholds(o.node, gain)) for o in node.readout.outcomes
        ),
    )
    return replace(node, readout=readout)


def on_two_levels(experiment: Experiment) -> Experiment:
    """The experiment without the third level, whose error is computed apart from the rest."""
    return replace(
        experiment,
        device=replace(experiment.device, anharmonicity=0.0),
        compile_for=experiment.nominal,
    )


def with_fixed_gates(experiment: Experiment, pointers: bool = True) -> Experiment:
    """The experiment with its gates pinned, so that switching off Kerr does not change them."""
    free = {name: c.value for name, c in choices_of(experiment).items() if not c.pinned}
    kept = {name: x for name, x in free.items() if pointers or not isinstance(x, Pointer)}
    return with_parameters(experiment, kept)


def score_with_only(experiment: Experiment, on: frozenset[str]) -> Score:
    return score_channel(*compile_with_only(experiment, on))


def converged(experiment: Experiment) -> Experiment:
    """The experiment with so many rounds that a Trotter pointer has no splitting error."""
    if experiment.protocol.j_measurement != "trotter":
        return experiment
    rounds = max(_CONVERGED_ROUNDS, experiment.protocol.trotter_rounds or 0)
    return replace(experiment, protocol=replace(experiment.protocol, trotter_rounds=rounds))


def score_gates_alone(experiment: Experiment) -> Score:
    """The score without noise, with pointers as large as the compiler then makes them."""
    ideal = with_only(converged(with_fixed_gates(experiment, pointers=False)), ())
    free = replace(ideal.protocol, weight_pointer=None, j_pointer=None, readout_pointer=None)
    ideal = replace(ideal, protocol=free)
    # The loops stay those for the real noise, which may give up some precision for time.
    noiseless = replace(ideal, compile_for=replace(ideal.nominal, noise=Noise()))
    largest = {name: c.value for name, c in choices_of(noiseless).items() if not c.pinned}
    ideal = with_parameters(ideal, largest)
    return score_channel(compile_experiment(ideal), ideal)


def beyond_pulses(experiment: Experiment) -> dict[str, float]:
    """What no recovery can undo, and what only a better decoder than ours could."""
    if (optimal := optimal_fidelity(experiment)) is None or optimal == 1:
        return {}
    return {"uncorrectable": 1 - optimal, "decoding": optimal - decoded_fidelity(experiment)}


def listed_causes(experiment: Experiment) -> list[str]:
    """The offsets that are given qubit by qubit. Their mean need not be 0, so they interfere."""
    return [
        f"variation.{name}"
        for name, spread in vars(experiment.variation).items()
        if (spread.data or spread.ancilla) and name not in NOISE_TERMS
    ]


def without_time(experiment: Experiment, key: str) -> Experiment:
    """The experiment with one of the `TIMES` taken out, the same gates, and new pointers."""
    before = with_fixed_gates(experiment, pointers=False)
    left = _LEFT_OF_A_WAIT if key in ("readout_time", "reset_time") else 0.0

    def shortened(device: Device) -> Device:
        changes: dict[str, Any] = {key: left * getattr(device, key)}
        if key == "readout_time":
            changes[PORT] = 0.0
        elif key == "rotation_time":
            displacement = max(device.displacement_time, device.shortest_pulse)
            changes |= {"shortest_pulse": 0.0, "displacement_time": displacement}
        return replace(device, **changes)

    nominal = replace(before.nominal, device=shortened(before.nominal.device))
    return replace(before, device=shortened(before.device), compile_for=nominal)


def score_offsets(
    compiled: Compiled, experiment: Experiment, on: frozenset[str], tolerance: float
) -> Score:
    """These causes, none of which is a jump, on state vectors and at the whole experiment's pulses.

    At the tolerance of the whole experiment's mean, the runs that it took are not played again.
    """
    variant = with_only(experiment, on)
    return score_of(compiled, variant, Offsets(compiled, variant, tolerance).mean)


def score_without_decay(experiment: Experiment, on: frozenset[str], register: str) -> Score:
    """The score with no dephasing or relaxation of single qubits in this register."""
    compiled, variant = compile_with_only(experiment, on)
    data, inserted, ancilla = registers_of(compiled)
    if register == "data":
        none = Spread(data=(-1.0,) * (data + inserted))
    else:
        none = Spread(ancilla=(-1.0,) * ancilla)
    variation = Variation(dephasing=none, relaxation=none)
    return score_channel(compiled, replace(variant, variation=variation))
