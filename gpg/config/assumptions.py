"""Warnings for a config's settings that leave the model's range, or that change nothing."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from gpg.codes import ORTHONORMALITY_TOLERANCE, corrects, distance
from gpg.config.derived import platform_warnings
from gpg.config.load import Config
from gpg.config.states import AmbiguousState
from gpg.gates.timing import playable
from gpg.knill_laflamme import error_name
from gpg.model.device import DECAY_RATES, Device, Environment, Noise, Spread
from gpg.model.pulses import QubitDensity
from gpg.protocol.experiment import Experiment, Insertion, Protocol

if TYPE_CHECKING:
    from gpg.gates.setting import Setting

# Above this, a term is no longer a small correction to the one that it is compared with.
_SMALL = 0.1
# Scales of a transmon. They can be compared only with a config that has units.
_LARGEST_STARK_SHIFT = math.tau * 100e6
_SHORTEST_PULSE = 5e-9
# Smooth loops are fitted to Kerr, and bear a shift of this share of chi at the cap.
_FITTED_NONLINEARITY = 0.5
# The experiments that have errors and readings.
MEASURING = ("protocol", "syndrome")
# Over chi. A larger detuning is more likely a transition's own frequency, entered by mistake.
_LARGEST_DETUNING = 100
# In 1/chi. A gate's whole loop lasts about this long.
_COARSEST_TICK = 0.5


def assumption_warnings(config: Config) -> list[str]:
    """docs/devices.md lists the main thresholds."""
    experiment, platform = config.experiment, config.file.platform
    has_transmon_scales = config.has_units and (not platform or platform.kind == "transmons")
    return [
        *platform_warnings(config.file, config.model, experiment),
        *_weak_terms(experiment.device, experiment.noise),
        # A platform knows its critical photon number, and compares the cap with that instead.
        *(() if platform else _strong_nonlinearity(experiment)),
        *_tight_limits(experiment.device),
        *_uncompensated_zz(experiment),
        *(_instant_resets(experiment) if config.has_units else ()),
        *_large_offsets(experiment, config.file.noise.t2_star is not None),
        *_plain_loops_on_a_fixed_coupling(experiment),
        *(_unclear_readings(experiment) if experiment.kind in MEASURING else ()),
        *(_laboratory_scales(experiment) if has_transmon_scales else ()),
        *(_uncorrectable(experiment) if experiment.kind in MEASURING else ()),
        *_unused_settings(experiment),
        *["code has no effect on `experiment: state`"]
        * bool(config.file.code and experiment.state),
        *unused_terms(experiment.environment),
        *ambiguous_state("insertion.state", experiment.insertion.state),
    ]


def ambiguous_state(key: str, state: QubitDensity) -> Iterator[str]:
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
    if (ratio := shift * playable(device).rotation_time / math.pi) > _SMALL:
        key = "rotation_time" if device.rotation_time else "shortest_pulse"
        yield (
            f"device.{key} is too long: the qubits can be off resonance by {ratio:.2g} "
            "times the Rabi frequency, and the gates assume that rotations are resonant"
        )


def _tight_limits(device: Device) -> Iterator[str]:
    if (angle := device.clock * abs(device.chi)) > _COARSEST_TICK:
        yield (
            f"device.clock has ticks of {angle:.2g}/|chi|: the gates assume that a tick is far "
            "shorter than 1/|chi|"
        )
    if (photons := playable(device).max_photons) < _SMALL * device.max_photons:
        yield (
            f"device.max_drive lets a displacement reach only {photons:.3g} photons, far below "
            "device.max_photons, so the gates are slower"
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


def _large_offsets(experiment: Experiment, has_t2_star: bool) -> Iterator[str]:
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
        if (ratio := abs(offset / device.chi)) <= largest:
            continue
        if has_t2_star and key == "variation.qubit_frequency":
            yield (
                f"noise.t2_star lets each qubit's frequency wander by {ratio:.2g} times chi: the "
                "gates assume far less"
            )
        else:
            yield (
                f"{key} is {ratio:.2g} times chi: it is an offset from the drive's frequency, not "
                "the transition's own frequency, and the gates assume that it is small"
            )


def _plain_loops_on_a_fixed_coupling(experiment: Experiment) -> Iterator[str]:
    device = playable(experiment.device)
    timed = device.rotation_time or (device.readout_time and experiment.kind in MEASURING)
    fixed = device.coupling == "fixed" and (timed or experiment.has_ancilla)
    if fixed and experiment.protocol.loops == "plain":
        yield (
            "protocol.loops: plain loops need a coupling that switches off during π pulses and "
            "readouts, and for an idle register. With `coupling: fixed`, use `loops: auto`"
        )


def _unclear_readings(experiment: Experiment) -> Iterator[str]:
    # It loads SciPy, which a refused config should not wait for.
    from gpg.model.homodyne import misreading

    device, noise = experiment.device, experiment.noise
    escaping = -math.expm1(-device.readout_port * device.readout_time)
    causes = {"device.max_photons and noise.homodyne_efficiency allow": device.max_photons}
    if device.readout_port:
        cause = f"device.readout_port lets {escaping:.2g} of the light out in time, which allows"
        causes[cause] = escaping * device.max_photons
    for cause, photons in causes.items():
        # The widest pointer puts the two readings at x = ±√(2n).
        if (misread := float(misreading(math.sqrt(8 * photons), noise))) > _SMALL**2:
            yield (
                f"{cause} no clear reading: even two opposite coherent states at the photon cap "
                f"are confused {misread:.0%} of the time"
            )
            return


def corrects_its_errors(experiment: Experiment) -> bool:
    code, (deleted, inserted, _) = experiment.code, experiment.error_cases[0]
    # Amplitudes that were typed to a few decimals miss the conditions by too little to matter.
    rounding = (ORTHONORMALITY_TOLERANCE,) * code.is_anonymous
    return corrects(code, deleted + inserted, *rounding)


def _uncorrectable(experiment: Experiment) -> Iterator[str]:
    code, (deleted, inserted, _) = experiment.code, experiment.error_cases[0]
    if not corrects_its_errors(experiment):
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
    played = playable(device)
    if fast := [f"device.{name}" for name in times if getattr(played, name) < _SHORTEST_PULSE]:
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
    if experiment.kind in MEASURING:
        # The pointers' flips meet a few photons, or a few tens.
        flips += [setting.flip(experiment.received_qubits, photons) for photons in (None, 4, 16)]
    return min(min(setting.flip_parts(flip)) for flip in flips) * setting.device.rotation_time


def unused_terms(environment: Environment) -> Iterator[str]:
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
    if kind not in MEASURING and protocol.readout == "count":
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
    if kind in MEASURING and not experiment.is_one_gnu_insertion:
        for key in ("merge_gates", "weight_pointer"):
            if getattr(protocol, key) != getattr(Protocol, key):
                yield f"protocol.{key} has no effect, except after one insertion into a gnu code"
    if kind not in MEASURING and experiment.insertion not in (Insertion(), Insertion(count=0)):
        yield f"insertion has no effect on `experiment: {kind}`"
    if kind not in MEASURING and experiment.deletion.count:
        yield f"deletion has no effect on `experiment: {kind}`"
