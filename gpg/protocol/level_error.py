"""What the transmons' third level costs, from a replay of each rotation's waveform.

One transmon plays each run of back-to-back rotations, beside the light that is then in the mode,
and is compared with the qubit that the engines simulate. The twists between two runs scramble the
phases of their errors, so these add as probabilities.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import unmixed_runs
from gpg.model.device import Device, Environment
from gpg.model.program import Step, paths
from gpg.model.pulses import REGISTERS, Pulse, Reset, Rotate, added_qubits, names, wakes_ancilla
from gpg.model.segments import segments_of
from gpg.model.third_level import (
    drag_angles,
    error_amplitudes,
    plain_angles,
    propagator,
    samples_for,
)
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.spin.operators import projections


class _Run(NamedTuple):
    """Rotations back to back, and each branch's photon number meanwhile.

    The branches are mixed between one `twist` and the next.
    """

    rotations: list[Rotate]
    twist: int
    photons: Real


def with_third_level(
    score: Score, compiled: Compiled, experiment: Experiment, chances: Sequence[float]
) -> Score:
    """The score of two-level qubits, less what the third level takes. `chances` are the paths'.

    An error is taken to leave the code space, so it lowers the whole transfer matrix alike. Instant
    rotations are an idealisation with no waveform, so the qubits then keep two levels.
    """
    if not experiment.device.anharmonicity or _has_instant_rotations(compiled):
        return score
    by_path = np.array(list(_errors_by_path(compiled, experiment)))
    leaked, lost = (np.asarray(chances) @ -np.expm1(-by_path)).clip(0, 1).tolist()
    kept = 1 - lost
    return replace(
        score,
        entanglement_fidelity=kept * score.entanglement_fidelity,
        average_fidelity=kept * score.average_fidelity,
        state_fidelities={name: kept * value for name, value in score.state_fidelities.items()},
        leakage=score.leakage + lost * (1 - score.leakage),
        transfer_matrix=kept * score.transfer_matrix,
        level_leakage=leaked,
        level_error=lost * score.entanglement_fidelity,
    )


def _has_instant_rotations(compiled: Compiled) -> bool:
    pulses = (one for case in compiled.cases for path in paths(case.root) for one in path.pulses)
    return any(isinstance(one, Rotate) and one.angle and not one.duration for one in pulses)


def _errors_by_path(compiled: Compiled, experiment: Experiment) -> Iterator[Real]:
    """The leakage and the whole error, summed over each path's rotations and qubits."""

    @cache
    def errors_of(pulses: tuple[Pulse, ...], qubits: int, at_rest: bool) -> Real:
        return _step_errors(pulses, (qubits, compiled.ancilla_qubits), at_rest, experiment)

    for case in compiled.cases:
        for path in paths(case.root):
            qubits, at_rest, total = compiled.qubits, compiled.ancilla_inputs is None, np.zeros(2)
            for pulses in (part for step in path.steps for part in _parts(step)):
                qubits += sum(map(added_qubits, pulses))
                total += errors_of(pulses, qubits, at_rest)
                at_rest = at_rest and not any(map(wakes_ancilla, pulses))
            yield total


def _parts(step: Step) -> Iterator[tuple[Pulse, ...]]:
    """The step's pulses, cut where the mode is reset and where the number of qubits changes."""

    def cuts(pulse: Pulse) -> bool:
        return isinstance(pulse, Reset) or bool(added_qubits(pulse))

    return (tuple(part) for _, part in groupby(step.pulses, cuts))


def _step_errors(
    pulses: Sequence[Pulse], sizes: tuple[int, int], at_rest: bool, experiment: Experiment
) -> Real:
    """The leakage and the whole error of pulses that start with an empty mode.

    A register of N qubits leaks N times as much as one. A small rotation costs it N (N + 2)/3
    times as much, on average over its symmetric states, in which Jz has the variance N (N + 2)/12.

    Passing through the third level also shifts the mode's frequency, so each photon gains a phase.
    That costs the photons' shot noise, and the variance over the branches of a twist's whole phase.
    """
    device, leakage, error = experiment.device, 0.0, 0.0
    spreads = [math.sqrt(qubits * (qubits + 2) / 12) for qubits in sizes]
    branch_phases: dict[int, Real] = defaultdict(lambda: np.zeros(1))
    for run in _runs(pulses, sizes, at_rest, experiment.environment):
        # The root mean square over the branches and their Poisson distributions.
        photons, phase = math.sqrt(np.mean(run.photons**2 + run.photons)), 0.0
        for index, (register, qubits) in enumerate(zip(REGISTERS, sizes, strict=True)):
            if played := [one for one in run.rotations if names(one.register, register)]:
                zz = math.hypot(device.zz * spreads[index], device.zz_between * spreads[1 - index])
                leaked, coherent = _transmon_errors(played, round(photons, 3), zz, experiment)
                leakage += qubits * leaked
                error += 4 * spreads[index] ** 2 * coherent
                phase += qubits * _phase_of_a_photon(played, experiment)
        error += phase**2 * run.photons.mean()
        branch_phases[run.twist] = branch_phases[run.twist] + phase * run.photons
    return np.array([leakage, leakage + error + sum(map(np.var, branch_phases.values()))])


def _runs(
    pulses: Sequence[Pulse], sizes: tuple[int, int], at_rest: bool, environment: Environment
) -> Iterator[_Run]:
    if not any(isinstance(pulse, Rotate) for pulse in pulses):
        return
    data, ancilla = (projections(qubits + 1) for qubits in sizes)
    centre, rotations = 0j, (pulse for pulse in pulses if isinstance(pulse, Rotate))
    twists = filter(None, unmixed_runs(segments_of(pulses, environment.device)))
    for twist, segments in enumerate(twists):
        # Loops that were made beside a resting ancilla do not close for its other weights.
        branches = Branches.of(data, ancilla[:1] if at_rest else ancilla)
        at_rest = at_rest and not any(segment.rotations[1] for segment in segments)
        amplitudes = propagate(segments, branches, environment, centre).amplitudes
        start = 0
        for rotates, group in groupby(segments, lambda segment: any(segment.rotations)):
            length = len(list(group))
            if rotates:
                yield _Run(list(islice(rotations, length)), twist, np.abs(amplitudes[start]) ** 2)
            start += length
        centre = complex(amplitudes[-1].mean())


def _transmon_errors(
    rotations: Sequence[Rotate], photons: float, zz: float, experiment: Experiment
) -> tuple[float, float]:
    """One transmon's leakage and coherent error. The other qubits detune it by about `zz`.

    The errors are quadratic in small offsets, so one standard deviation stands for their mean.
    """
    calibration, drift, variation = experiment.calibration, experiment.drift, experiment.variation
    detuning = experiment.device.qubit_detuning + calibration.qubit_frequency
    frequency_spread = math.hypot(zz, drift.qubit_frequency, variation.qubit_frequency.size)
    gain_spread = math.hypot(drift.rotation_angle, variation.rotation_angle.size)
    errors = []
    for side in (1, -1) if frequency_spread or gain_spread else (0,):
        gain = 1 + calibration.rotation_angle + side * gain_spread
        unitaries = _played(
            rotations, experiment, photons, detuning + side * frequency_spread, gain
        )
        errors.append(np.abs(error_amplitudes(*unitaries)) ** 2)
    mean = np.mean(errors, axis=0)
    return float(mean[4:].sum()), float(mean[:4].sum())


def _phase_of_a_photon(rotations: Sequence[Rotate], experiment: Experiment) -> float:
    """The phase that one photon gains beside a transmon, beyond what it gains beside a qubit."""
    played = (_played(rotations, experiment, photons) for photons in (0.0, 1.0))
    dark, lit = (np.vdot(qubit, transmon[:2, :2]) for transmon, qubit in played)
    return float(np.angle(lit * dark.conjugate()))


def _played(
    rotations: Sequence[Rotate],
    experiment: Experiment,
    photons: float,
    detuning: float = 0.0,
    gain: float = 1.0,
) -> tuple[Complex, Complex]:
    """The unitaries of a transmon under the shaped waveforms, and of a qubit under plain ones."""
    device, shaped_for = experiment.device, experiment.nominal.device
    transmon, qubit = np.eye(3, dtype=complex), np.eye(2, dtype=complex)
    for rotation in rotations:
        shift = detuning + device.dispersive_shifts(rotation.coupled)[0] * photons
        about_x = replace(rotation, phase=0.0, register="data")
        three, two = _replayed(about_x, shift, gain, shaped_for, device.anharmonicity)
        turn = np.exp(-1j * rotation.phase * np.subtract.outer(range(3), range(3)))
        transmon, qubit = (turn * three) @ transmon, (turn[:2, :2] * two) @ qubit
    return transmon, qubit


@lru_cache(maxsize=4096)
def _replayed(
    rotation: Rotate, detuning: float, gain: float, shaped_for: Device, anharmonicity: float
) -> tuple[Complex, Complex]:
    samples = samples_for(rotation, shaped_for.clock, shaped_for.anharmonicity or anharmonicity)
    plain = gain * plain_angles(rotation.angle, rotation.shape, samples).astype(complex)
    shaped = plain + gain * drag_angles(rotation, samples, shaped_for.anharmonicity)
    turn = detuning * rotation.duration
    return propagator(shaped, turn, anharmonicity * rotation.duration), propagator(plain, turn)
