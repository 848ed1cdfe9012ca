"""The engine for when each weight carries one coherent state: no cutoff and no time step.

Branch b has frequency ω_b and amplitude α_b(t). The trace over the mode of the (b, b') element
obeys d(log trace)/dt = -i (ω_b - ω_b') α_b α_b'*, under loss and drives alike.
"""

import math
from operator import mul

import numpy as np
from scipy.special import wofz

from gpg.arrays import Complex
from gpg.engines.excursion import (
    Closing,
    CountPhotons,
    Drift,
    Excursion,
    branch_projections,
    element_pairs,
)
from gpg.engines.interface import Evolution, Influence, after_each_closing, on_each_register
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.spin_maps import disturbs_rotations
from gpg.model.photons import advance
from gpg.model.pulses import Displace, Homodyne, Insert, Rotate, half_turns
from gpg.spin.sectors import element_count

_ROUNDING = 4 * np.finfo(float).eps
_TINY = 1e-300
_LEGS_AT_ONCE = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# Sixteen nodes integrate exp(iωt) to rounding over this many radians.
_RADIANS_A_PANEL = 8.0


def outer(amplitudes: Complex) -> Complex:
    return amplitudes[..., None] * amplitudes[..., None, :].conj()


def _free_growth(legs: Complex, loss: float) -> Complex:
    """The log trace gained with no drive. Axes: leg, (iω, α before, α after), branch."""
    beats, overlaps = legs[:, 0, :, None] - legs[:, 0, None], outer(legs[:, 1:])
    shares = beats / (beats + (loss or _TINY))
    return np.asarray((shares * (overlaps[:, 1] - overlaps[:, 0])).sum(axis=0))


def _overlap_integral(amplitudes: Complex, rates: Complex, drift: Drift) -> Complex:
    """∫ α_b α_b'* dt under a drive."""
    # The integral's closed form cancels badly wherever a branch is near resonance.
    panels = max(1, math.ceil(2 * np.abs(rates).max() * drift.duration / _RADIANS_A_PANEL))
    if panels > MOST_STEPS:
        raise too_many_steps(drift.duration)
    width = drift.duration / panels
    total = np.zeros((len(rates), len(rates)), dtype=complex)
    for panel in range(panels):
        times = width * (panel + (_NODES[:, None] + 1) / 2)
        path = advance(amplitudes, rates, drift.drive, times)
        total += (path.T * _WEIGHTS) @ path.conj()
    return np.asarray(total * width / 2)


def _above(threshold: float, centres: Complex, log_trace: Complex) -> Complex:
    """exp(log_trace) erfc(threshold - centres)/2, where either factor alone may overflow."""
    if math.isinf(threshold):
        return np.asarray(np.exp(log_trace) * (threshold < 0))
    distance = threshold - centres
    sign = np.where(distance.real >= 0, 1, -1)
    tail = np.exp(log_trace - distance**2) * wofz(1j * sign * distance) / 2
    return np.asarray(np.where(sign > 0, tail, np.exp(log_trace) - tail))


def _close(closing: Closing, amplitudes: Complex, log_trace: Complex, efficiency: float) -> Complex:
    if isinstance(closing, Homodyne):
        turned = amplitudes * np.exp(-1j * closing.phase) * math.sqrt(efficiency / 2)
        centres = np.add.outer(turned, turned.conj())
        low, high = closing.low, closing.high
        if high < math.inf and (low == -math.inf or low + high < 0):
            # Mirrored, so that a window far out on the left is a difference of small tails.
            centres, low, high = -centres, -high, -low
        return _above(low, centres, log_trace) - _above(high, centres, log_trace)
    if isinstance(closing, CountPhotons):
        return np.exp(log_trace) * outer(amplitudes)
    return np.exp(log_trace)


def _branch_factors(excursion: Excursion) -> tuple[list[Complex], float]:
    """For each closing, the factor on each pair of branches, named by their first weights."""
    noise = excursion.environment.noise
    spins = 1j * branch_projections(excursion.core_qubits)
    signs = [1.0] * len(spins)
    amplitudes = np.zeros(spins.shape[1], dtype=complex)
    log_trace = np.zeros((len(amplitudes), len(amplitudes)), dtype=complex)
    free_legs, driven = [], 0.0
    for operation in excursion.core:
        if isinstance(operation, Displace):
            amplitudes = amplitudes + operation.amplitude
            driven += abs(operation.amplitude)
            continue
        rotation = operation.rotation if isinstance(operation, Drift) else operation
        if isinstance(operation, Drift):
            turning = np.dot(list(map(mul, signs, operation.couplings)), spins)
            rates, before = turning + complex(noise.loss / 2, operation.detuning), amplitudes
            amplitudes = advance(before, rates, operation.drive, operation.duration)
            driven += abs(operation.drive) * operation.duration
            if any(operation.couplings) and operation.drive:
                beats = np.subtract.outer(turning, turning)
                log_trace -= beats * _overlap_integral(before, rates, operation)
            elif any(operation.couplings):
                free_legs.append((turning, before, amplitudes))
        if isinstance(rotation, Rotate) and round(rotation.angle / math.pi) % 2:
            for register in excursion.rotated(rotation):
                signs[register] *= -1
    for start in range(0, len(free_legs), _LEGS_AT_ONCE):
        log_trace += _free_growth(np.array(free_legs[start : start + _LEGS_AT_ONCE]), noise.loss)
    factors = [
        _close(one, amplitudes, log_trace, noise.homodyne_efficiency) for one in excursion.closings
    ]
    operations = len(excursion.pulses) + 1
    return factors, _ROUNDING * operations * (driven**2 + 4 * sum(excursion.qubits_after) + 16)


class ClosedForm:
    name = "closed_form"

    def objection(self, excursion: Excursion) -> str | None:
        if not excursion.core and not excursion.environment.noise.thermal_photons:
            return None
        if excursion.only_resets and not excursion.core:
            return None
        environment = excursion.environment
        noise = environment.noise
        for key, value in (
            ("device.kerr", environment.device.kerr),
            ("noise.thermal_photons", noise.thermal_photons),
            ("noise.mode_dephasing", noise.mode_dephasing),
            ("noise.relaxation", noise.relaxation * excursion.stop),
        ):
            if value:
                return f"it is not exact with {key}"
        for operation in excursion.core:
            rotation = operation.rotation if isinstance(operation, Drift) else operation
            if isinstance(rotation, Insert):
                return "a qubit is inserted while the mode is entangled"
            if not isinstance(rotation, Rotate):
                continue
            if half_turns(rotation.angle) is None:
                return "a rotation other than a flip comes while the mode is entangled"
            if isinstance(operation, Drift) and (
                disturbs_rotations(environment)
                or any(operation.couplings[i] for i in excursion.rotated(rotation))
            ):
                return "a flip takes time, under noise or coupling, while the mode is entangled"
        return None

    def memory(self, excursion: Excursion, operators: int) -> float:
        elements = math.prod(element_count(excursion.qubits_after[r]) for r in excursion.involved)
        return 16.0 * elements * (operators * (2 + 3 * len(excursion.closings)) + 3)

    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        # Nothing moves weight between branches, so the mode's whole effect can be applied first.
        before = [excursion.maps(r, 0, excursion.start) for r in excursion.involved]
        after = [excursion.maps(r, excursion.start) for r in excursion.involved]
        by_branch, error = _branch_factors(excursion)
        pairs = element_pairs(excursion.core_qubits)
        factors = np.reshape(by_branch, (len(by_branch), 1, -1)).take(pairs, axis=2)
        states = on_each_register(before, states)

        def pull_back(observables: Complex, closing: int) -> Complex:
            inner = on_each_register(after, observables, adjoint=True) * factors[closing].conj()
            return on_each_register(before, inner, adjoint=True)

        return Evolution(after_each_closing(after, states * factors), error, pull_back)

    def factorises(self, excursion: Excursion) -> bool:
        return True

    def influence(self, excursion: Excursion, tolerance: float) -> Influence:
        (factor,), error = _branch_factors(excursion)
        sizes = [count + 1 for count in excursion.core_qubits]
        by_register = factor.reshape(*sizes, *sizes).transpose(0, 2, 1, 3)
        afterwards = [excursion.maps(register, excursion.start) for register in (0, 1)]
        return Influence(by_register[None], error, afterwards)
