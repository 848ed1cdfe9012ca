"""Plays an excursion as one factor on each pair of branches. docs/theory.md derives it."""

import math

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.excursion import CountPhotons, Excursion
from gpg.engines.interface import Evolution, Influence, InfluenceTerm
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.spins.linear_maps import on_each_register
from gpg.model.branches import Trajectory, outer, propagate
from gpg.model.homodyne import port_decoherence, port_gain, window_factors
from gpg.model.pulses import Homodyne
from gpg.model.segments import Segment
from gpg.model.terms import SPIN_DEPHASINGS, Form, Term

_ROUNDING = 4 * np.finfo(float).eps
# These keep a coherent state on each branch.
_ON_ANY_STATE = SPIN_DEPHASINGS | {
    Form.PRECESSION,
    Form.SPIN_INTERACTION,
    Form.FREQUENCY,
    Form.LOSS,
}


def _is_exact(term: Term, excursion: Excursion) -> bool:
    if term.form in _ON_ANY_STATE:
        return True
    if excursion.stop:
        return False
    # The spins evolve alone, though an ancilla at rest may give the mode a nonlinearity.
    return not excursion.core or (term.spins is not None and term.form is not Form.NONLINEARITY)


def log_coherences(trajectory: Trajectory, excursion: Excursion) -> Complex:
    """The log of the factor on each pair of branches, from the mode and from the other register."""
    logs = trajectory.log_coherences()
    if excursion.equation.joins_registers and trajectory.segments:
        energies = trajectory.registers_interaction(excursion.branches(), excursion.equation)
        phases = [segment.duration for segment in trajectory.segments] @ energies
        logs -= 1j * np.subtract.outer(phases, phases)
    return logs


def _through_the_port(trajectory: Trajectory, excursion: Excursion) -> tuple[Complex, Complex]:
    """The amplitudes as the detector reads them, and the change of `log_coherences` meanwhile."""
    reading, window = excursion.actions[-1], excursion.closings[0]
    assert isinstance(reading, Segment)
    assert isinstance(window, Homodyne)
    dark = propagate([reading], excursion.branches(), excursion.environment, 0j, trajectory.axes)
    amplitudes, frequencies = trajectory.amplitudes[-1], dark.rates[0].imag
    loss = excursion.equation.mode_damping
    change = outer(amplitudes) * port_decoherence(window, frequencies, loss)
    change += log_coherences(dark, excursion)
    return amplitudes * port_gain(window, frequencies, loss), change


def branch_factors(excursion: Excursion) -> tuple[list[Complex], float]:
    """For each closing, the factor on each pair of branches, and the rounding error."""
    environment, segments = excursion.environment, excursion.segments
    trajectory = propagate(segments, excursion.branches(), environment)
    driven = 0.0
    for segment, rates in zip(segments, trajectory.rates, strict=True):
        driven += abs(segment.displacement)
        timed_drive = segment.displacement and segment.duration
        if timed_drive and np.abs(rates).max() * segment.duration > MOST_STEPS:
            raise too_many_steps(segment.duration)
    amplitudes, logs = trajectory.amplitudes[-1], log_coherences(trajectory, excursion)
    if excursion.port:
        amplitudes, change = _through_the_port(trajectory, excursion)
        logs = logs + change
    factors = []
    for closing in excursion.closings:
        if isinstance(closing, Homodyne):
            efficiency = environment.noise.homodyne_efficiency
            factors.append(window_factors(closing, amplitudes, logs, efficiency))
        else:
            counted = outer(amplitudes) if isinstance(closing, CountPhotons) else 1
            factors.append(np.exp(logs) * counted)
    qubits = sum(storage.qubits for storage in excursion.storages_after)
    # Each action rounds the amplitudes, and a phase is their sum times the displacements.
    largest = max((abs(segment.displacement) for segment in segments), default=0.0)
    reach = min(driven, float(np.abs(trajectory.amplitudes).max()) + largest)
    return factors, _ROUNDING * (len(excursion.actions) + 1) * (driven * reach + 4 * qubits + 16)


def by_register(factors: Complex, excursion: Excursion) -> Complex:
    """Splits the last axes (ket, bra) into (data's ket and bra, ancilla's ket and bra)."""
    data, ancilla = (len(storage.m) for storage in excursion.core_storages)
    return factors.reshape(*factors.shape[:-2], data, ancilla, data, ancilla).swapaxes(-3, -2)


def by_element(factors: Complex, excursion: Excursion) -> Complex:
    """Turns the last axes (ket, bra) into (data's element, ancilla's element)."""
    data, ancilla = excursion.core_storages
    pairs = by_register(factors, excursion).reshape(*factors.shape[:-2], len(data.m) ** 2, -1)
    return pairs.take(data.pairs, axis=-2).take(ancilla.pairs, axis=-1)


class ClosedForm:
    name, symmetric = "closed_form", True

    def objection(self, excursion: Excursion) -> str | None:
        for term in excursion.equation.terms:
            if not _is_exact(term, excursion):
                return f"it is not exact with {term.key}"
        unseen = excursion.only_resets and not excursion.core
        if excursion.environment.noise.thermal_photons and not unseen:
            return "it is not exact with noise.thermal_photons"
        return excursion.mixing

    def memory(self, excursion: Excursion, operators: int) -> float:
        storages = excursion.only_involved(excursion.storages_after)
        elements = math.prod(storage.size for storage in storages)
        return 16.0 * elements * (operators * (2 + 3 * len(excursion.closings)) + 3)

    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        # Nothing moves weight between branches, so the mode's whole effect can be applied first.
        before = excursion.involved_maps(0, excursion.start)
        after = excursion.involved_maps(excursion.start)
        by_branch, error = branch_factors(excursion)
        factors = by_element(np.array(by_branch), excursion)

        def pull_back(observables: Complex, closing: int) -> Complex:
            inner = on_each_register(after, observables, adjoint=True) * factors[closing].conj()
            return on_each_register(before, inner, adjoint=True)

        closed = on_each_register(before, states) * factors[:, None]
        return Evolution(list(on_each_register(after, closed)), error, pull_back)

    def factorises(self, excursion: Excursion) -> bool:
        return True

    def influence(self, excursion: Excursion, populations: Real, tolerance: float) -> Influence:
        (factor,), error = branch_factors(excursion)
        term = InfluenceTerm(([], []), by_register(factor, excursion))
        return Influence([term], error, excursion.involved_maps(excursion.start))
