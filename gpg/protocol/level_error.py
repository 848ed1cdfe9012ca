"""What the transmons' third level costs, from a replay of each rotation's waveform.

One transmon plays each run of back-to-back rotations, beside the light that is then in the mode,
and is compared with the qubit that the engines simulate. The twists between two runs scramble the
phases of their errors, so these add as probabilities.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import groupby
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


class _Conditions(NamedTuple):
    """A qubit's detuning, and the factor on its drive."""

    detuning: float
    gain: float


def with_third_level(
    score: Score, compiled: Compiled, experiment: Experiment, chances: Sequence[float]
) -> Score:
    """The score of two-level qubits, less what the third level takes. `chances` are the paths'.

    An error is taken to leave the codespace, so it lowers the whole transfer matrix alike. Instant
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
                at_rest = at_rest and not any(map(wakes_ancilla, pulses))
                qubits += sum(map(added_qubits, pulses))
                total += errors_of(pulses, qubits, at_rest)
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
    times as much, on average over its symmetric states.
    """
    total = np.zeros(2)
    if not any(isinstance(pulse, Rotate) for pulse in pulses):
        return total
    photons = _photons_at_rotations(pulses, sizes, at_rest, experiment.environment)
    for rotates, group in groupby(pulses, lambda pulse: isinstance(pulse, Rotate)):
        if not rotates:
            continue
        run = [(pulse, next(photons)) for pulse in group if isinstance(pulse, Rotate)]
        for register, qubits in zip(REGISTERS, sizes, strict=True):
            if played := [(one, light) for one, light in run if names(one.register, register)]:
                leakage, coherent = _transmon_errors(played, experiment)
                total += qubits * np.array([leakage, leakage + coherent * (qubits + 2) / 3])
    return total


def _photons_at_rotations(
    pulses: Sequence[Pulse], sizes: tuple[int, int], at_rest: bool, environment: Environment
) -> Iterator[float]:
    """The root mean square of the branches' photon numbers, as each rotation starts."""
    data, ancilla = (projections(qubits + 1) for qubits in sizes)
    branches, centre = Branches.of(data, ancilla[:1] if at_rest else ancilla), 0j
    for run in filter(None, unmixed_runs(segments_of(pulses, environment.device))):
        amplitudes = propagate(run, branches, environment, centre).amplitudes
        for segment, start in zip(run, amplitudes, strict=False):
            if any(segment.rotations):
                yield math.sqrt(np.mean(np.abs(start) ** 4))
        centre = complex(amplitudes[-1].mean())


def _transmon_errors(run: Sequence[tuple[Rotate, float]], experiment: Experiment) -> Real:
    """One transmon's leakage and coherent error, for rotations that each have a photon number.

    The errors are quadratic in small offsets, so one standard deviation stands for their mean.
    """
    device, calibration = experiment.device, experiment.calibration
    drift, variation = experiment.drift, experiment.variation
    detuning = device.qubit_detuning + calibration.qubit_frequency
    frequency_spread = math.hypot(drift.qubit_frequency, variation.qubit_frequency.size)
    gain_spread = math.hypot(drift.rotation_angle, variation.rotation_angle.size)
    shaped_for = experiment.nominal.device
    errors = []
    for side in (1, -1) if frequency_spread or gain_spread else (0,):
        transmon, qubit = np.eye(3, dtype=complex), np.eye(2, dtype=complex)
        for rotation, photons in run:
            light_shift = device.dispersive_shifts(rotation.coupled)[0] * round(photons, 3)
            conditions = _Conditions(
                detuning + light_shift + side * frequency_spread,
                1 + calibration.rotation_angle + side * gain_spread,
            )
            about_x = replace(rotation, phase=0.0, register="data")
            three, two = _replayed(about_x, conditions, shaped_for, device.anharmonicity)
            turn = np.exp(-1j * rotation.phase * np.subtract.outer(range(3), range(3)))
            transmon, qubit = (turn * three) @ transmon, (turn[:2, :2] * two) @ qubit
        errors.append(np.abs(error_amplitudes(transmon, qubit)) ** 2)
    mean = np.mean(errors, axis=0)
    return np.array([mean[4:].sum(), mean[:4].sum()])


@lru_cache(maxsize=4096)
def _replayed(
    rotation: Rotate, conditions: _Conditions, shaped_for: Device, anharmonicity: float
) -> tuple[Complex, Complex]:
    """The unitary of a transmon under the shaped waveform, and of a qubit under the plain one."""
    samples = samples_for(rotation, shaped_for.clock, shaped_for.anharmonicity or anharmonicity)
    plain = conditions.gain * plain_angles(rotation.angle, rotation.shape, samples).astype(complex)
    shaped = plain + conditions.gain * drag_angles(rotation, samples, shaped_for.anharmonicity)
    detuning = conditions.detuning * rotation.duration
    transmon = propagator(shaped, detuning, anharmonicity * rotation.duration)
    return transmon, propagator(plain, detuning)
