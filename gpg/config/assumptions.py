"""Warnings for settings that leave the model's range, or that change nothing."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from gpg.codes import ORTHONORMALITY_TOLERANCE, corrects, distance
from gpg.config.derived import platform_warnings
from gpg.config.load import Config
from gpg.config.states import AmbiguousState
from gpg.gates.timing import broken_limits
from gpg.knill_laflamme import error_name
from gpg.model.brightness import peak_photons
from gpg.model.device import (
    DECAY_RATES,
    PULSE_LIMITS,
    Calibration,
    Device,
    Environment,
    Noise,
    Spread,
    Variation,
)
from gpg.model.program import Schedule
from gpg.model.pulses import (
    Count,
    Displace,
    Homodyne,
    Insert,
    Pulse,
    QubitDensity,
    Reset,
    Rotate,
    Wait,
)
from gpg.protocol.experiment import Experiment, Insertion, Protocol
from gpg.protocol.result import Score

if TYPE_CHECKING:
    from gpg.gates.setting import Setting

# Above this, a term is no longer a small correction to the one that it is compared with.
_SMALL = 0.1
# Scales of a transmon. They can be compared only with a config that has units.
_LARGEST_STARK_SHIFT = math.tau * 100e6
_SHORTEST_PULSE = 5e-9
# Smooth loops are fitted to Kerr, and bear a shift of this share of chi at the cap.
_FITTED_NONLINEARITY = 0.5
# These limits bear on a schedule too: on how it is played, checked or exported.
_OF_SCHEDULES = ("coupling", "clock", "shortest_pulse", "max_drive", "anharmonicity")
_MEASURING = ("protocol", "syndrome")
# Over chi. A larger detuning is more likely a transition's own frequency, entered by mistake.
_LARGEST_DETUNING = 100
# Pulses with a higher infidelity are poor. Drift and variation alone may cost some per cent.
_POOR, _POOR_ON_AVERAGE = 0.01, 0.1


def assumption_warnings(config: Config) -> list[str]:
    """docs/devices.md lists the conditions."""
    experiment, platform = config.experiment, config.file.platform
    has_transmon_scales = config.has_units and (not platform or platform.kind == "transmons")
    return [
        *platform_warnings(config.file, config.model, experiment),
        *_weak_terms(experiment.device, experiment.noise),
        # A platform knows its critical photon number, and compares the cap with that instead.
        *(() if platform else _strong_nonlinearity(experiment)),
        *_uncompensated_zz(experiment),
        *(_instant_resets(experiment) if config.has_units else ()),
        *_large_offsets(experiment),
        *_plain_loops_on_a_fixed_coupling(experiment),
        *(_unclear_readings(experiment) if experiment.kind in _MEASURING else ()),
        *(_laboratory_scales(experiment) if has_transmon_scales else ()),
        *(_uncorrectable(experiment) if experiment.kind in _MEASURING else ()),
        *_unused_settings(experiment),
        *["code has no effect on `experiment: state`"]
        * bool(config.file.code and experiment.state),
        *_unused_terms(experiment.environment),
        *_ambiguous("insertion.state", experiment.insertion.state),
    ]


def is_sampled(score: Score) -> bool:
    """Whether the figures may scatter within their error, from one seed or device to the next."""
    return "trajectories" in score.engines


def score_warnings(experiment: Experiment, score: Score) -> list[str]:
    """What only the result shows."""
    found = []
    error, averaged = score.numerical_error, _averaged_sections(experiment)
    infidelity = 1 - score.entanglement_fidelity
    allowed = experiment.error_aimed_at(infidelity)
    if averaged and error > max(allowed, _SMALL * infidelity):
        causes = {
            "variation": "the qubits differ too much for a series expansion in their offsets",
            "drift": "the numerical integral over the drift has not converged",
        }
        found.append(
            f"{' and '.join(averaged)}: the mean has an error of up to {error:.1e}, so do not "
            f"trust the infidelity: {', or '.join(causes[name] for name in averaged)}"
        )
    elif not averaged and error > allowed:
        share = f"{100 * experiment.relative_tolerance:g}% of the infidelity"
        limit = share if allowed > experiment.tolerance else f"{allowed:g}"
        cause = (
            "the sampling of quantum jumps stopped before it reached that"
            if is_sampled(score)
            else "rounding errors grow with device.max_photons and the number of pulses"
        )
        found.append(f"numerical_error is {error:.1e}, above the tolerance of {limit}: {cause}")
    if score.peak_photons > 1.01 * experiment.device.max_photons:
        found.append(
            f"the mode reaches {score.peak_photons:.4g} photons, above device.max_photons: "
            + _cause_of_excess_photons(experiment)
        )
    return found or list(poor_pulse_warnings(experiment, score))


def _cause_of_excess_photons(experiment: Experiment) -> str:
    nominal, calibration = experiment.nominal, experiment.calibration
    loss = experiment.protocol.closure_loss
    made_for = nominal.device, nominal.noise.loss if loss is None else loss, Calibration()
    if made_for != (experiment.device, experiment.noise.loss, calibration):
        return "the device differs from the one that the pulses were made for"
    return (
        "each loop stays below it, but adds to the photons that earlier loops left in the mode. "
        "`protocol.reset_after_gates: true` removes those photons"
    )


def _largest_error_from_noise(experiment: Experiment, score: Score) -> float:
    """A generous estimate of the number of harmful jumps and of thermal excitations in one shot.

    A lost photon does harm only by the distance between the branches. Its square is about the
    number of qubits in a gate, and about 16 in a pointer that can be read clearly.
    """
    noise, qubits = experiment.noise, max(experiment.dicke.qubits or 0, experiment.received_qubits)
    if experiment.has_ancilla:
        qubits += (experiment.code if experiment.gate else experiment.output_code).qubits
    photons = min(score.peak_photons, qubits + 16)
    mode = noise.loss * (1 + 2 * noise.thermal_photons)
    mode += 4 * noise.mode_dephasing * score.peak_photons
    rate = qubits * noise.spin_rate(qubits) + photons * mode
    rate += qubits * noise.scattering * score.peak_photons
    # J₊J₋ is largest at the equator.
    rate += noise.collective_relaxation * (qubits + 1) ** 2 / 4
    return rate * score.duration + qubits * noise.preparation_error + noise.thermal_photons


def poor_pulse_warnings(experiment: Experiment, score: Score) -> Iterator[str]:
    """Compares the infidelity with what the noise can explain, which takes no second run."""
    infidelity, averaged = 1 - score.entanglement_fidelity, _averaged_sections(experiment)
    noisy = _largest_error_from_noise(experiment, score)
    if infidelity - score.numerical_error - noisy <= (_POOR_ON_AVERAGE if averaged else _POOR):
        return
    if experiment.kind in _MEASURING and not _corrects_its_errors(experiment):
        return
    causes = ["device", "protocol", *averaged]
    causes += ["calibration"] * (experiment.calibration != Calibration())
    causes += [name for name in ("compile_for", "tuned") if getattr(experiment, name)]
    causes += ["noise.homodyne_efficiency"] * (experiment.noise.homodyne_efficiency < 1)
    share = f", of which decay explains {noisy:.1g} at most" * bool(noisy)
    yield (
        f"these pulses would be poor even without noise: the infidelity is {infidelity:.2g}"
        f"{share}. Look for the cause under {', '.join(causes[:-1])} or {causes[-1]}"
    )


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
        if name not in _OF_SCHEDULES and getattr(schedule.device, name) != getattr(Device, name)
        if from_file or _ignores_limit(schedule, name)
        if name != "readout_time" or not any(map(_needs_readout_time, schedule.pulses))
    ]
    found += _unplayable_pulses(schedule)
    found += _unused_terms(Environment(schedule.device, schedule.noise, schedule.variation))
    for index, pulse in enumerate(schedule.pulses):
        if isinstance(pulse, Insert):
            found += _ambiguous(f"pulses[{index}].state", pulse.state)
    return found


def _needs_readout_time(pulse: Pulse) -> bool:
    """A controller's program takes the length of such a reading from `device.readout_time`."""
    return isinstance(pulse, Count | Homodyne) and not pulse.duration


def _unplayable_pulses(schedule: Schedule) -> Iterator[str]:
    """For each of the controller's limits, the first pulse that breaks it."""
    device, found = schedule.device, {}
    for index, pulse in reversed(list(enumerate(schedule.pulses))):
        for name in broken_limits(device, pulse):
            found[name] = f"pulses[{index}] violates device.{name}, and is simulated as written"
    yield from found.values()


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
    if name == "readout_port":
        return any(isinstance(pulse, Homodyne) and not pulse.port for pulse in pulses)
    if name == "feedback_time":
        return False
    closing = Homodyne if name == "readout_time" else Reset
    return any(
        not any(isinstance(p, Wait) for p in pulses[:index])
        for index, pulse in enumerate(pulses)
        if isinstance(pulse, closing) and not pulse.duration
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
    if device.coupling == "switched" and (ratio := abs(device.residual_chi) / chi) > _SMALL:
        yield (
            f"device.residual_chi is {ratio:.2g} times chi: the gates assume that the coupling "
            "can be switched off"
        )
    shift = abs(device.residual_chi) * device.max_photons + abs(device.qubit_detuning)
    if (ratio := shift * device.rotation_time / math.pi) > _SMALL:
        yield (
            f"device.rotation_time is too long: the qubits can be off resonance by {ratio:.2g} "
            "times the Rabi frequency, and the gates assume that rotations are resonant"
        )


def _strong_nonlinearity(experiment: Experiment) -> Iterator[str]:
    device = experiment.device
    for name in ("kerr", "chi_prime"):
        ratio = abs(getattr(device, name) * device.max_photons / device.chi)
        if ratio > _SMALL and (ratio > _FITTED_NONLINEARITY or _loops(experiment) != "smooth"):
            yield (
                f"device.{name} × max_photons is {ratio:.2g} times chi: the gates assume that the "
                "mode stays in a coherent state, and the model has no nonlinearity of higher order"
            )


def _loops(experiment: Experiment) -> str:
    from gpg.protocol.loop_choice import loops_of  # `play` needs no compiler.

    return loops_of(experiment)


def _setting(experiment: Experiment) -> "Setting":
    from gpg.protocol.loop_choice import setting_of

    return setting_of(experiment)


def _uncompensated_zz(experiment: Experiment) -> Iterator[str]:
    device = experiment.nominal.device
    if not (device.zz or device.zz_between):
        return
    if not (experiment.tuned or experiment.protocol.loops == "plain"):
        return
    if _loops(experiment) == "plain":
        yield "protocol.loops: plain loops do not compensate ZZ. Echoed and smooth ones do"
    elif (planned := _setting(experiment).device).zz == planned.zz_between == 0:
        yield (
            "tuned: these pulses were tuned without compensating ZZ, and are played as they were. "
            "Remove the section and tune again"
        )


def _instant_resets(experiment: Experiment) -> Iterator[str]:
    device, qubits = experiment.device, experiment.dicke.qubits or experiment.code.qubits
    asked = experiment.protocol.reset_after_gates
    if not device.reset_time and (not device.clock if asked is None else asked) and qubits > 1:
        yield (
            "device.reset_time is 0, so the mode is emptied instantly after each loop, which no "
            "real cavity allows. Give the time, or set `protocol.reset_after_gates: false`"
        )


def _large_offsets(experiment: Experiment) -> Iterator[str]:
    """The compiler undoes a detuning that it knows of, and can only echo one that it does not."""
    device, spread = experiment.device, experiment.variation.qubit_frequency
    listed = spread.data + spread.ancilla
    offsets = {
        "device.detuning": device.detuning,
        "device.qubit_detuning": device.qubit_detuning,
        "calibration.qubit_frequency": experiment.calibration.qubit_frequency,
        "drift.qubit_frequency": experiment.drift.qubit_frequency,
        "variation.qubit_frequency": max([spread.deviation, *listed], key=abs),
    }
    for key, offset in offsets.items():
        largest = _LARGEST_DETUNING if key.startswith("device") else 1
        if (ratio := abs(offset / device.chi)) > largest:
            yield (
                f"{key} is {ratio:.2g} times chi: it is an offset from the drive's frequency, not "
                "the transition's own frequency, and the gates assume that it is small"
            )


def _plain_loops_on_a_fixed_coupling(experiment: Experiment) -> Iterator[str]:
    device = experiment.device
    timed = device.rotation_time or (device.readout_time and experiment.kind in _MEASURING)
    fixed = device.coupling == "fixed" and (timed or experiment.has_ancilla)
    if fixed and experiment.protocol.loops == "plain":
        yield (
            "protocol.loops: plain loops need a coupling that switches off during π pulses and "
            "readouts, and for an idle register. With `coupling: fixed`, use `loops: auto`"
        )


def _unclear_readings(experiment: Experiment) -> Iterator[str]:
    device, noise = experiment.device, experiment.noise
    # The widest pointer puts the two readings at ±√(2ηn), each with this variance.
    variance = 0.5 + noise.homodyne_efficiency * noise.thermal_photons
    misread = math.erfc(math.sqrt(noise.homodyne_efficiency * device.max_photons / variance)) / 2
    if misread > _SMALL**2:
        yield (
            f"device.max_photons and noise.homodyne_efficiency allow no clear reading: even two "
            f"opposite coherent states at the photon cap are confused {misread:.0%} of the time"
        )


def _corrects_its_errors(experiment: Experiment) -> bool:
    code, (deleted, inserted, _) = experiment.code, experiment.error_cases[0]
    # Amplitudes that were typed to a few decimals miss the conditions by too little to matter.
    rounding = (ORTHONORMALITY_TOLERANCE,) * code.is_anonymous
    return corrects(code, deleted + inserted, *rounding)


def _uncorrectable(experiment: Experiment) -> Iterator[str]:
    code, (deleted, inserted, _) = experiment.code, experiment.error_cases[0]
    if not _corrects_its_errors(experiment):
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


def _laboratory_scales(experiment: Experiment) -> Iterator[str]:
    device = experiment.device
    if (shift := abs(device.chi) * device.max_photons) > _LARGEST_STARK_SHIFT:
        yield (
            f"device.chi × max_photons is an AC Stark shift of {shift / math.tau / 1e6:.0f} MHz, "
            "comparable to a transmon's anharmonicity: the dispersive Hamiltonian may not hold"
        )
    if device.shortest_pulse >= _SHORTEST_PULSE:
        return
    times = ("displacement_time", "rotation_time")
    if fast := [f"device.{name}" for name in times if getattr(device, name) < _SHORTEST_PULSE]:
        yield (
            f"{' and '.join(fast)} {'are' if len(fast) > 1 else 'is'} below 5 ns: a real drive "
            "that fast causes leakage to higher levels"
        )
    elif (shortest := _shortest_part_of_a_flip(experiment)) < _SHORTEST_PULSE:
        yield (
            f"device.rotation_time gives composite π pulses with parts of {shortest * 1e9:.2g} ns, "
            "below 5 ns: a real drive that fast causes leakage to higher levels"
        )


def _shortest_part_of_a_flip(experiment: Experiment) -> float:
    """The duration of the shortest pulse in the flips that the compiler picks for this device."""
    setting, qubits = _setting(experiment), experiment.dicke.qubits or experiment.code.qubits
    flips = [setting.flip(qubits)]
    if experiment.kind in _MEASURING:
        # The pointers' flips meet a few photons, or a few tens.
        flips += [setting.flip(experiment.received_qubits, photons) for photons in (None, 4, 16)]
    return min(min(setting.flip_parts(flip)) for flip in flips) * setting.device.rotation_time


def _unused_terms(environment: Environment) -> Iterator[str]:
    device, noise = environment.device, environment.noise
    if device.residual_chi and device.coupling == "fixed":
        yield "device.residual_chi has no effect, because the coupling is fixed"
    if noise.excited_population and not noise.relaxation:
        yield (
            "noise.excited_population has no effect without relaxation; for qubits that start "
            "warm, set noise.preparation_error"
        )
    if noise.raman_share and not noise.scattering:
        yield "noise.raman_share has no effect, because noise.scattering is 0"
    for name in ("dephasing", "relaxation"):
        if getattr(environment.variation, name) != Spread() and not getattr(noise, name):
            yield f"variation.{name} has no effect, because noise.{name} is 0"


def _unused_settings(experiment: Experiment) -> Iterator[str]:
    protocol, kind, device = experiment.protocol, experiment.kind, experiment.device
    rotations_take_time = device.rotation_time or device.shortest_pulse
    if device.anharmonicity and not rotations_take_time:
        yield (
            "device.anharmonicity has no effect while rotations take no time. Set "
            "device.rotation_time to see what the third level costs"
        )
    if kind not in _MEASURING and protocol.readout == "count":
        yield f"protocol.readout has no effect on `experiment: {kind}`"
    if experiment.noise.readout_error and protocol.readout != "count":
        yield "noise.readout_error has no effect without `protocol.readout: count`"
    is_timed = rotations_take_time or device.displacement_time or device.max_drive
    if device.pulse_shape != "square" and not is_timed:
        yield "device.pulse_shape has no effect while displacement_time and rotation_time are 0"
    if experiment.variation.listed(1) and not experiment.has_ancilla:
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
                yield f"protocol.{key} has no effect, except after one insertion into a gnu code"
    if kind not in _MEASURING and experiment.insertion not in (Insertion(), Insertion(count=0)):
        yield f"insertion has no effect on `experiment: {kind}`"
    if kind not in _MEASURING and experiment.deletion.count:
        yield f"deletion has no effect on `experiment: {kind}`"
