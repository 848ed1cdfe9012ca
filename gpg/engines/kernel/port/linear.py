"""The reading as an operator on the mode, for each pair of branches.

It is exact for a linear mode beside spins that keep their weights, and has Kerr to first order.
The other terms have little time to act on the light if the port is fast.
"""

import cmath
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import gammaln

from gpg.arrays import Complex, Real
from gpg.engines.kernel.frames import frames_at
from gpg.engines.kernel.polynomials import no_jump_polynomial
from gpg.engines.kernel.readout import closing_matrices
from gpg.model.branches import Branches
from gpg.model.device import Noise
from gpg.model.homodyne import port_decoherence, port_gain
from gpg.model.pulses import Homodyne
from gpg.model.segments import waiting
from gpg.model.terms import ENERGIES, ONE, Equation, Form

_NEGLIGIBLE = 1e-17


@lru_cache(maxsize=16)
def instant_effect(window: Homodyne, efficiency: float, levels: int) -> Complex:
    """<m|E|n> of the same window, for a homodyne that takes no time."""
    only, instant = np.zeros(1, dtype=np.int64), replace(window, duration=0.0, port=0.0)
    matrices, _ = closing_matrices(
        instant, efficiency, (only, only), frames_at(0, 1), np.array([levels])
    )
    return np.asarray(matrices[0])


def branch_energies(window: Homodyne, equation: Equation, branches: Branches) -> Real:
    """The mode's ω and K while the port is open. Axes: branch, those two."""
    frequencies, kerr = branches.frequencies(waiting(window.duration, equation.device), equation)
    return np.column_stack([frequencies, kerr + 0 * frequencies])


def pair_lifetime(window: Homodyne) -> float:
    """The time for which Kerr acts. Pairs of photons decay at twice the port's rate."""
    return -math.expm1(-2 * window.port * window.duration) / (2 * window.port)


def as_instant(window: Homodyne, equation: Equation) -> tuple[Homodyne, Noise]:
    """The instant homodyne and the detector that read a linear mode alike, if it is uncoupled."""
    ((frequency, _),) = branch_energies(window, equation, Branches.of(0.0))
    gain, noise = complex(port_gain(window, frequency, equation.mode_damping)), equation.noise
    efficiency = min(1.0, noise.homodyne_efficiency * abs(gain) ** 2)
    instant = Homodyne(window.phase - cmath.phase(gain), window.low, window.high)
    return instant, replace(noise, homodyne_efficiency=efficiency)


def linear_effect(
    window: Homodyne, equation: Equation, ket: Real, bra: Real, levels: int
) -> Complex:
    """The E for which the reading leaves Tr(Eρ) on a pair of branches with these energies.

    With the gains g and g', E = Σ_l μ^l a†^l g'*^n W g^n a^l / l!. Here W is the instant effect,
    and μ is the overlap of the rest of one photon's light between the two branches.
    """
    frequencies, loss = [ket[0], bra[0]], equation.mode_damping
    ket_gain, bra_gain = port_gain(window, frequencies, loss)
    overlap = 1 + port_decoherence(window, frequencies, loss)[0, 1] - ket_gain * np.conj(bra_gain)
    logs = np.log(np.array([ket_gain, np.conj(bra_gain), overlap]) + 1e-300)
    instant = instant_effect(window, equation.noise.homodyne_efficiency, levels)
    effect, n = np.zeros((levels, levels), dtype=complex), np.arange(levels)
    log_factorials = gammaln(n + 1)
    for lost in range(levels):
        kept = n[: levels - lost]
        binomials = log_factorials[lost:] - log_factorials[kept] - log_factorials[lost]
        right, left = np.exp((binomials + lost * logs[2]) / 2 + np.outer(logs[:2], kept))
        if np.abs(right).max() * np.abs(left).max() < _NEGLIGIBLE:
            break
        effect[lost:, lost:] += left[:, None] * instant[: len(kept), : len(kept)] * right
    pair_times = n * (n - 1) / 2 * pair_lifetime(window)
    effect *= np.outer(np.exp(1j * bra[1] * pair_times), np.exp(-1j * ket[1] * pair_times))
    return effect


def linear_errors(
    window: Homodyne, equation: Equation, energies: Real, qubits: int, levels: int
) -> Real:
    """For each photon number, the size of the leading terms that `linear_effect` leaves out.

    The spins are taken to evolve alone after the light has gone.
    """
    n, port = np.arange(levels), window.port
    lifetime = -math.expm1(-port * window.duration) / port
    frequency, kerr = np.abs(energies).max(axis=0) * lifetime
    spread = float(np.ptp(energies[:, 0]) + np.ptp(energies[:, 1]) * levels) * lifetime
    # These are amplitudes of the light that Kerr, and the linear terms, move to other pulse shapes.
    by_kerr = kerr * (n + 1) ** 1.5
    by_the_rest = (frequency + equation.mode_damping * lifetime) * np.sqrt(n + 1)
    errors = by_kerr * (by_kerr / 4 + by_the_rest + math.exp(-port * window.duration / 2))
    coupling = equation.device.coupling_factor(False)
    for term in equation.terms:
        if term.form in ENERGIES or term.form is Form.LOSS:
            continue
        rate = abs(equation.rate(term) * term.coupling_factor(coupling))
        if term.spins is not None:
            rate *= qubits if term.spins.over == "each" else qubits**2
        if term.mode != ONE:
            size = sum(abs(c) * (n + 1) ** ((p + q) / 2) for p, q, c in no_jump_polynomial(term))
            errors += 2 * rate * lifetime * size
            errors += term.acts_on_the_vacuum * rate * window.duration * min(2, spread**2)
        elif term.weight_change != 0:
            errors += 2 * rate * lifetime * spread / max(1, qubits) * (n + np.sqrt(n))
    return np.asarray(errors.clip(max=2))
