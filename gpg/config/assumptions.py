"""Warnings for settings that leave the model's range, or that change nothing."""

import math
from collections.abc import Iterator

from gpg.codes import ORTHONORMALITY_TOLERANCE, corrects, distance
from gpg.config.environment import DECAY_RATES
from gpg.config.load import Config
from gpg.config.states import AmbiguousState
from gpg.knill_laflamme import error_name
from gpg.model.brightness import peak_photons
from gpg.model.device import (
    PULSE_LIMITS,
    Calibration,
    Device,
    Environment,
    Noise,
    Spread,
    Variation,
)
from gpg.model.program import Schedule
from gpg.model.pulses import Displace, Homodyne, Insert, QubitDensity, Reset, Rotate, Wait
from gpg.protocol.experiment import Experiment, Insertion, Protocol
from gpg.protocol.result import Score

# Above this, a term is no longer a small correction to the one that it is compared with.
_SMALL = 0.1
# Scales of a transmon. They can be compared only with a config that has units.
_LARGEST_STARK_SHIFT = math.tau * 100e6
_SHORTEST_PULSE = 5e-9
_MEASURING = ("protocol", "syndrome")


def assumption_warnings(config: Config) -> list[str]:
    """docs/devices.md lists the conditions."""
    experiment = config.experiment
    return [
        *_weak_terms(experiment.device, experiment.noise),
        *(_unclear_readings(experiment) if experiment.kind in _MEASURING else ()),
        *(_laboratory_scales(experiment.device) if config.has_units else ()),
        *(_uncorrectable(experiment) if experiment.kind in _MEASURING else ()),
        *_unused_settings(experiment),
        *["code has no effect on `experiment: state`"]
        * bool(config.file.code and experiment.state),
        *_unused_terms(experiment.environment),
        *_ambiguous("insertion.state", experiment.insertion.state),
    ]


def score_warnings(experiment: Experiment, score: Score) -> list[str]:
    """What only the result shows."""
    found = []
    error, averaged = score.numerical_error, _averaged_sections(experiment)
    if averaged and error > max(experiment.tolerance, _SMALL * (1 - score.entanglement_fidelity)):
        causes = {
            "variation": "the offsets are too large for the expansion in them",
            "drift": "the quadrature has not converged",
        }
        found.append(
            f"{' and '.join(averaged)}: the mean has an error of up to {error:.1e}, so do not "
            f"trust the infidelity: {', or '.join(causes[name] for name in averaged)}"
        )
    elif not averaged and error > experiment.tolerance:
        found.append(
            f"numerical_error is {score.numerical_error:.1e}, above the tolerance of "
            f"{experiment.tolerance:g}: rounding grows with device.max_photons and the pulse count"
        )
    if score.peak_photons > 1.01 * experiment.device.max_photons:
        found.append(
            f"a branch reaches {score.peak_photons:.4g} photons, above device.max_photons: the "
            "device differs from the one that the pulses were made for"
        )
    return found


def _averaged_sections(experiment: Experiment) -> list[str]:
    defaults = {"variation": Variation(), "drift": Calibration()}
    return [name for name, default in defaults.items() if getattr(experiment, name) != default]


def schedule_warnings(schedule: Schedule, from_file: bool = True) -> list[str]:
    """The limits on pulses guide the compiler, and a schedule is played as it stands.

    In Python one device serves the building blocks too, so a limit that is kept is no mistake.
    """
    found = [
        f"device.{name} has no effect on a schedule, whose pulses are played as they are written"
        for name in PULSE_LIMITS
        if name != "coupling" and getattr(schedule.device, name) != getattr(Device, name)
        if from_file or _ignores_limit(schedule, name)
    ]
    found += _unused_terms(Environment(schedule.device, schedule.noise, schedule.variation))
    for index, pulse in enumerate(schedule.pulses):
        if isinstance(pulse, Insert):
            found += _ambiguous(f"pulses[{index}].state", pulse.state)
    return found


def _ignores_limit(schedule: Schedule, name: str) -> bool:
    device, pulses = schedule.device, schedule.pulses
    if name == "max_photons":
        qubits = schedule.qubits, schedule.ancilla_qubits
        return peak_photons(pulses, *qubits, Environment(device)) > device.max_photons * 1.01
    if name == "pulse_shape":
        timed = (p for p in pulses if isinstance(p, Displace | Rotate) and p.duration)
        return any(pulse.shape != device.pulse_shape for pulse in timed)
    if name in ("displacement_time", "rotation_time"):
        driven = Displace if name == "displacement_time" else Rotate
        return any(isinstance(pulse, driven) and not pulse.duration for pulse in pulses)
    closing = Homodyne if name == "readout_time" else Reset
    return any(
        isinstance(pulse, closing) and not any(isinstance(p, Wait) for p in pulses[:index])
        for index, pulse in enumerate(pulses)
    )


def _ambiguous(key: str, state: QubitDensity) -> Iterator[str]:
    if isinstance(state, AmbiguousState):
        yield (
            f"{key} is read as two [re, im] amplitudes, but could be a density matrix: for that "
            "write {density_matrix: ...}, and for amplitudes normalise them"
        )


def _weak_terms(device: Device, noise: Noise) -> Iterator[str]:
    chi = abs(device.chi)
    for name in DECAY_RATES:
        if (ratio := getattr(noise, name) / chi) > _SMALL:
            yield (
                f"noise.{name} is {ratio:.2g} times chi: the gates assume that little decays "
                "during one of them"
            )
    for name in ("kerr", "chi_prime"):
        if (ratio := abs(getattr(device, name)) * device.max_photons / chi) > _SMALL:
            yield (
                f"device.{name} × max_photons is {ratio:.2g} times chi: the gates assume that each "
                "branch stays a coherent state, and the model has no term of higher order"
            )
    if device.coupling == "switched" and (ratio := abs(device.residual_chi) / chi) > _SMALL:
        yield (
            f"device.residual_chi is {ratio:.2g} times chi: the gates assume that the coupling "
            "can be switched off"
        )
    shift = abs(device.residual_chi) * device.max_photons + abs(device.qubit_detuning)
    if (ratio := shift * device.rotation_time / math.pi) > _SMALL:
        yield (
            f"device.rotation_time is too long: the qubits can be off resonance by {ratio:.2g} "
            "times the Rabi frequency, and the gates assume that a rotation ignores the mode"
        )


def _unclear_readings(experiment: Experiment) -> Iterator[str]:
    device, noise = experiment.device, experiment.noise
    # The widest pointer puts the two readings at ±√(2ηn), each with this variance.
    variance = 0.5 + noise.homodyne_efficiency * noise.thermal_photons
    misread = math.erfc(math.sqrt(noise.homodyne_efficiency * device.max_photons / variance)) / 2
    if misread > _SMALL**2:
        yield (
            f"device.max_photons and noise.homodyne_efficiency allow no clear reading: even the "
            f"widest pointer is misread {misread:.0%} of the time"
        )


def _uncorrectable(experiment: Experiment) -> Iterator[str]:
    code, (deleted, inserted, _) = experiment.code, experiment.error_cases[0]
    # Amplitudes that were typed to a few decimals miss the conditions by too little to matter.
    rounding = (ORTHONORMALITY_TOLERANCE,) * code.is_anonymous
    if not corrects(code, deleted + inserted, *rounding):
        yield (
            f"{code.label} cannot correct {error_name(deleted, inserted)}, which needs a distance "
            f"of {deleted + inserted + 1}. No recovery does better than optimal_fidelity"
        )
    if experiment.kind == "protocol" and not experiment.protocol.output_code:
        output = experiment.output_code
        if output != code.resized(output.qubits) and (size := distance(output)) < distance(code):
            yield (
                f"`recovery: unitary` ends in {output.label}, whose distance is only {size}. "
                "protocol.output_code chooses another"
            )


def _laboratory_scales(device: Device) -> Iterator[str]:
    if (shift := abs(device.chi) * device.max_photons) > _LARGEST_STARK_SHIFT:
        yield (
            f"device.chi × max_photons shifts the qubits by {shift / math.tau / 1e6:.0f} MHz, "
            "as much as a transmon's anharmonicity: the dispersive Hamiltonian may not hold"
        )
    times = ("displacement_time", "rotation_time")
    if fast := [f"device.{name}" for name in times if getattr(device, name) < _SHORTEST_PULSE]:
        yield (
            f"{' and '.join(fast)} {'are' if len(fast) > 1 else 'is'} below 5 ns: a real drive "
            "that fast excites levels that the model leaves out"
        )


def _unused_terms(environment: Environment) -> Iterator[str]:
    device, noise = environment.device, environment.noise
    if device.residual_chi and device.coupling == "fixed":
        yield "device.residual_chi has no effect, because the coupling is fixed"
    if noise.excited_population and not noise.relaxation:
        yield (
            "noise.excited_population has no effect without relaxation; for qubits that start "
            "warm, set noise.preparation_error"
        )
    for name in ("dephasing", "relaxation"):
        if getattr(environment.variation, name) != Spread() and not getattr(noise, name):
            yield f"variation.{name} has no effect, because noise.{name} is 0"


def _unused_settings(experiment: Experiment) -> Iterator[str]:
    protocol, kind, device = experiment.protocol, experiment.kind, experiment.device
    if device.pulse_shape != "square" and not (device.displacement_time or device.rotation_time):
        yield "device.pulse_shape has no effect while displacement_time and rotation_time are 0"
    has_ancilla = experiment.gate == "CNOT" or (kind == "protocol" and protocol.recovery != "none")
    if experiment.variation.listed(1) and not has_ancilla:
        yield "variation lists offsets of the ancilla, but this experiment has none"
    if protocol.trotter_rounds is not None and protocol.j_measurement != "trotter":
        yield "protocol.trotter_rounds has no effect without `j_measurement: trotter`"
    if protocol.output_code is not None and (kind != "protocol" or protocol.recovery == "none"):
        yield "protocol.output_code has no effect, because nothing is recovered"
    if kind != "protocol" and protocol.recovery != Protocol.recovery:
        yield f"protocol.recovery has no effect on `experiment: {kind}`"
    if kind in _MEASURING and not experiment.is_one_gnu_insertion:
        for key in ("merge_gates", "weight_pointer"):
            if getattr(protocol, key) != getattr(Protocol, key):
                yield f"protocol.{key} has no effect but on one insertion into a gnu code"
    if kind not in _MEASURING and experiment.insertion not in (Insertion(), Insertion(count=0)):
        yield f"insertion has no effect on `experiment: {kind}`"
    if kind not in _MEASURING and experiment.deletion.count:
        yield f"deletion has no effect on `experiment: {kind}`"
