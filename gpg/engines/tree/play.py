"""Plays one schedule and reports on its output register."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.tolerance import UnaffordableError
from gpg.engines.tree.execute import Inputs, execute
from gpg.engines.tree.outputs import Execution
from gpg.engines.tree.sampled import NAME, Tree, sampled
from gpg.engines.tree.shots import only_drifts, over_shots, shot_tolerance
from gpg.model.device import Environment
from gpg.model.program import Node, Output, Schedule, Step
from gpg.model.pulses import Count, Displace, Homodyne, added_qubits
from gpg.spin.sectors import sectors_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import End

# Density matrices play fewer pulses than this in less time than the choice of a method takes.
_FEW_PULSES = 20
# Between these sums of the displacements' sizes, a few qubits are quicker on state vectors even so.
_DIMMEST, _BRIGHTEST, _FEW_QUBITS = 6.0, 40.0, 20
# Below this, rounding and not the tolerance sets the error.
FINEST_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Played:
    """The output register, given that every reading fell in its window.

    `j_blocks` has the density matrix of each spin j, highest first and summed over its copies.
    With both registers as the output, `symmetric_block` is their joint block, in which the
    ancilla's weight runs fastest, and the other fields describe the data. `averaging_error` is the
    part of `numerical_error` that comes from the mean over drift and standard deviations.
    """

    probability: float
    photons: float
    weight_probabilities: Real
    j_probabilities: Real
    symmetric_block: Complex
    j_blocks: list[Complex]
    numerical_error: float
    engines: list[str]
    averaging_error: float = field(default=0.0, kw_only=True)


def _density(amplitudes: tuple[complex, ...]) -> Complex:
    vector = np.array(amplitudes, dtype=complex) / math.hypot(*map(abs, amplitudes))
    return np.asarray(vector[None, :, None] * vector.conj())


def inputs_of(schedule: Schedule, observables: Complex | None = None) -> Inputs:
    ancilla = None if schedule.ancilla_initial is None else _density(schedule.ancilla_initial)
    qubits = schedule.qubits, schedule.ancilla_qubits
    return Inputs(qubits, _density(schedule.initial), ancilla, observables)


def _execute(schedule: Schedule, tolerance: float, observables: Complex | None = None) -> Execution:
    output: Output = "ancilla" if schedule.output == "ancilla" else "data"
    return execute(
        Node((Step("schedule", schedule.pulses),), output=output),
        inputs_of(schedule, observables),
        Environment(schedule.device, schedule.noise, schedule.variation),
        engine=schedule.engine,
        tolerance=tolerance,
        separately=True,
        count_photons=observables is None,
    )


def _joint_block(schedule: Schedule, tolerance: float) -> tuple[Complex, float]:
    """The data's symmetric block, against a Hermitian basis of the ancilla's."""
    size = schedule.ancilla_qubits + 1
    units = np.eye(size**2, dtype=complex).reshape(-1, size, size)
    basis = (0.5 + 0.5j) * units + (0.5 - 0.5j) * units.swapaxes(1, 2)
    execution = _execute(schedule, tolerance / 2, basis)
    (arrival,) = execution.arrivals
    blocks = sectors_of(arrival.qubits).block(arrival.states[0, 0])
    joint = np.einsum("ekl,eab->kalb", blocks, basis)
    return joint.reshape(-1, size * (arrival.qubits + 1)), 2 * execution.error


class _Output(NamedTuple):
    """The output register and the photon number, not yet normalised.

    `block` is the symmetric block that is reported.
    """

    qubits: int
    state: Complex
    photons: float
    error: float
    engines: list[str]
    block: Complex = np.zeros(0, dtype=complex)

    def figures(self, photon_scale: float) -> Real:
        sectors = sectors_of(self.qubits)
        sums = sectors.weight_probabilities(self.state), sectors.j_probabilities(self.state)
        elements = np.append(self.state, self.block).view(float)
        return np.concatenate([elements, *sums, [sums[0].sum(), self.photons / photon_scale]])


def _on_density_matrices(schedule: Schedule, tolerance: float) -> _Output:
    execution = _execute(schedule, tolerance)
    plain, counted = execution.arrivals
    photons = float(counted.paths[0].traces[0, 0, 0])
    return _Output(plain.qubits, plain.states[0, 0, 0], photons, execution.error, execution.engines)


def _is_small_and_bright(schedule: Schedule) -> bool:
    """Whether few qubits meet large displacements. Density matrices refuse larger work at once."""
    total = sum(abs(pulse.amplitude) for pulse in schedule.pulses if isinstance(pulse, Displace))
    is_small = schedule.qubits + schedule.ancilla_qubits <= _FEW_QUBITS
    return is_small and schedule.noise.thermal_photons < 1 and _DIMMEST <= total <= _BRIGHTEST


def _on_state_vectors(schedule: Schedule, tolerance: float) -> _Output | None:
    """Plays the schedule on trajectories, or returns None where density matrices are quicker."""
    if schedule.engine != "auto" or schedule.output == "both":
        return None
    if len(schedule.pulses) < _FEW_PULSES and not _is_small_and_bright(schedule):
        return None
    ancilla = schedule.ancilla_initial or (1, *[0] * schedule.ancilla_qubits)
    data, ancilla_state = (
        np.array([state], complex) / np.linalg.norm(state) for state in (schedule.initial, ancilla)
    )
    tree = Tree(
        Node((Step("schedule", schedule.pulses),), output=schedule.output), (data, ancilla_state)
    )
    environment = Environment(schedule.device, schedule.noise, schedule.variation)
    if (affordable := tree.samples_if_quicker(environment, tolerance)) is None:
        return None
    qubits = schedule.qubits + sum(map(added_qubits, schedule.pulses))
    qubits = schedule.ancilla_qubits if schedule.output == "ancilla" else qubits
    sectors, has_window = sectors_of(qubits), _has_window(schedule)
    # Beside the elements, the probability of each weight, of each j, and of all.
    sums = [
        np.equal.outer(labels, np.unique(labels))
        for labels in (sectors.ket, sectors.sector, 0 * sectors.ket)
    ]
    traces = np.hstack(sums) * sectors.identity.real[:, None]

    def figures(ends: Sequence["End"]) -> Real:
        states = ends[0].states[:, 0, 0]
        return np.column_stack([ends[0].photons, states.real, states.imag, states.real @ traces])

    def aim(found: Real) -> float:
        return tolerance * (found[-1] / 2 if has_window else 1)

    try:
        played = tree.trajectories(environment, figures, tolerance / (1 + has_window))
    except UnaffordableError:
        return None
    covered = np.append(0.0, np.ones(len(played.exact) - 1))
    if (found := sampled(played, aim, covered, (0,), affordable, not has_window)) is None:
        return None
    real, imaginary = found.figures[1 : 1 + 2 * sectors.size].reshape(2, -1)
    return _Output(qubits, real + 1j * imaginary, found.figures[0], found.error, [NAME])


def _shot(schedule: Schedule, tolerance: float) -> _Output:
    output = _on_state_vectors(schedule, tolerance) or _on_density_matrices(schedule, tolerance)
    if schedule.output != "both":
        return output._replace(block=sectors_of(output.qubits).block(output.state))
    block, error = _joint_block(schedule, tolerance)
    return output._replace(block=block, error=max(output.error, error))


def _mean(schedule: Schedule, tolerance: float) -> tuple[_Output, float]:
    """The mean over the shots, and the error of the averaging."""
    each, photons = shot_tolerance(schedule, tolerance), []

    def figures(output: _Output) -> Real:
        # The photon number is averaged to the tolerance as a share of the first shot's.
        photons.append(output.photons)
        return output.figures(max(1.0, photons[0]))

    shots, error = over_shots(schedule, lambda shot: _shot(shot, each), figures, tolerance)
    mean = _Output(
        qubits=shots[0][1].qubits,
        state=np.asarray(sum(weight * shot.state for weight, shot in shots)),
        photons=sum(weight * shot.photons for weight, shot in shots),
        error=sum(abs(weight) * shot.error for weight, shot in shots),
        engines=sorted({name for _, shot in shots for name in shot.engines}),
        block=np.asarray(sum(weight * shot.block for weight, shot in shots)),
    )
    return mean, error


def _play(schedule: Schedule, tolerance: float) -> Played:
    output, averaging_error = _mean(schedule, tolerance)
    sectors, state, block = sectors_of(output.qubits), output.state, output.block
    error = output.error + averaging_error
    averaging_share = averaging_error / error if error else 0.0
    probability, scale = float((state @ sectors.identity).real), 0.0
    if probability > 1e-300:
        scale = 1 / probability
        # Normalising magnifies the error, but no true element exceeds 1.
        magnified = error * (2 * scale if _has_window(schedule) else 1)
        error = min(magnified, 1 + scale * float(np.abs(state).sum()))
    state = state * scale
    return Played(
        probability=schedule.prior * min(1.0, probability) if scale else 0.0,
        photons=max(0.0, float(output.photons) * scale),
        weight_probabilities=sectors.weight_probabilities(state),
        j_probabilities=sectors.j_probabilities(state),
        symmetric_block=block * scale,
        j_blocks=[sectors.block(state, sector) for sector in range(len(sectors.dimensions))],
        numerical_error=error,
        engines=output.engines,
        averaging_error=error * averaging_share,
    )


def _has_window(schedule: Schedule) -> bool:
    return any(isinstance(pulse, Homodyne | Count) for pulse in schedule.pulses)


def play_schedule(schedule: Schedule) -> Played:
    played = _play(schedule, schedule.tolerance)
    unsure = played.numerical_error > schedule.tolerance or not played.j_probabilities.any()
    if played.averaging_error:
        # Standard deviations are expanded to a fixed order, which no tolerance improves.
        is_expanded = played.averaging_error > schedule.tolerance and not only_drifts(schedule)
        unsure = unsure and _has_window(schedule) and not is_expanded
    if unsure and (played.averaging_error or played.engines != ["closed_form"]):
        # An unlikely window needs a finer absolute tolerance, which only a first pass reveals.
        likelihood = played.probability / schedule.prior if schedule.prior else 1.0
        played = _play(schedule, max(FINEST_TOLERANCE, schedule.tolerance * likelihood / 2))
    return played
