"""Warnings that only an experiment's result can show."""

from collections.abc import Iterator

from gpg.config.assumptions import MEASURING, corrects_its_errors
from gpg.model.device import Calibration, Variation
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score

# A mean with an error above this share of the infidelity is not to be trusted.
_TRUSTED_SHARE = 0.1
# Pulses with a higher infidelity are poor. Drift and variation alone may cost some per cent.
_POOR, _POOR_ON_AVERAGE = 0.01, 0.1


def is_sampled(score: Score) -> bool:
    """Whether the figures may scatter within their error, from one seed or device to the next."""
    return "trajectories" in score.engines


def score_warnings(experiment: Experiment, score: Score) -> list[str]:
    """Warns of an error above the tolerance, of too many photons, or else of poor pulses."""
    found = []
    error, averaged = score.numerical_error, _averaged_sections(experiment)
    infidelity = 1 - score.entanglement_fidelity
    allowed = experiment.error_aimed_at(infidelity)
    if averaged and error > max(allowed, _TRUSTED_SHARE * infidelity):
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
    """A generous estimate of one shot's harmful jumps, misread qubits and thermal excitations.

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
    flips = noise.preparation_error + noise.readout_error * (experiment.protocol.readout == "count")
    return rate * score.duration + qubits * flips + noise.thermal_photons


def poor_pulse_warnings(experiment: Experiment, score: Score) -> Iterator[str]:
    """Compares the infidelity with what the noise can explain, which takes no second run."""
    infidelity, averaged = 1 - score.entanglement_fidelity, _averaged_sections(experiment)
    noisy = _largest_error_from_noise(experiment, score)
    if infidelity - score.numerical_error - noisy <= (_POOR_ON_AVERAGE if averaged else _POOR):
        return
    if experiment.kind in MEASURING and not corrects_its_errors(experiment):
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
