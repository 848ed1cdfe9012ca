"""Gates that are exactly quadratic or linear in Jz, from loops whose effect is a sinusoid in it.

A loop of a small angle θ is nearly right. Its harmonics 2θ, 3θ, ... cancel what is left, and as
many are played as are worth their time. ⌈N/2⌉ of them leave nothing.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.gates.fourier import fourier_loops
from gpg.gates.loop import HEADROOM, Loop, echoed_loop
from gpg.gates.setting import Setting
from gpg.spin.operators import projections

_MOST_HARMONICS = 12
# Without noise, a time 1/chi is worth this much infidelity.
_SLOWEST_DECAY = 1e-14
_LARGEST_MISS = 1e-2


class _Approximation(NamedTuple):
    """`miss` is the mean square of what the loops leave of their target."""

    loops: list[Loop]
    miss: float


def _series(
    target: Real,
    basis: Callable[[Real], Real],
    loops_of: Callable[[Real, Real], list[Loop]],
    setting: Setting,
    photons: float,
) -> Iterator[_Approximation]:
    """For each number of harmonics, the fit of the smallest angle that keeps under `photons`."""
    qubits, m = len(target) - 1, projections(len(target))
    shortest = max(setting.shortest_angle, 1e-4)
    for count in range(1, min((qubits + 1) // 2, _MOST_HARMONICS) + 1):
        for angle in np.geomspace(shortest, max(math.tau / (qubits + 1), shortest), 150):
            angles: Real = setting.angle_on_clock(angle) * np.arange(1.0, count + 1)
            columns = basis(np.outer(m, angles))
            coefficients = np.asarray(np.linalg.lstsq(columns, target)[0], dtype=float)
            loops = loops_of(angles, coefficients)
            if all(loop.peak(qubits) <= photons * HEADROOM for loop in loops):
                yield _Approximation(loops, float(np.mean((columns @ coefficients - target) ** 2)))
                break


def _cheapest(options: list[_Approximation], setting: Setting, qubits: int) -> list[Loop]:
    decay = max(setting.gate_decay(qubits), _SLOWEST_DECAY)
    pulses = setting.kind.layer_time(setting, qubits)

    def cost(series: _Approximation) -> float:
        legs = [abs(angle) for loop in series.loops for angle in loop.angles]
        return series.miss + decay * (sum(legs) + pulses * len(legs) / 4)

    return min((fit for fit in options if fit.miss < _LARGEST_MISS), key=cost, default=[[]])[0]


def twist_period(qubits: int) -> float:
    """The values of m² differ by whole numbers, and by even ones if m is not whole."""
    return math.tau / (1 + qubits % 2)


def reduced_twist(strength: float, qubits: int) -> float:
    """The weakest twist with the same effect, up to a common phase."""
    return math.remainder(strength, twist_period(qubits))


def twist_loops(strength: float, qubits: int, setting: Setting) -> list[Loop]:
    """exp(-i strength Jz²) up to a phase: echoed loops, or GPGs where those are shorter."""
    phases = -reduced_twist(strength, qubits) * projections(qubits + 1) ** 2

    def basis(angles: Real) -> Real:
        versines = 8 * np.sin(angles / 2) ** 2
        return np.asarray(versines - versines.mean(axis=0))

    def loops_of(angles: Real, photons: Real) -> list[Loop]:
        pairs = zip(angles.tolist(), photons.tolist(), strict=True)
        return [echoed_loop(math.copysign(angle, n), abs(n)) for angle, n in pairs if n]

    fitted = _series(phases - phases.mean(), basis, loops_of, setting, setting.gate_photons(qubits))
    exact = _Approximation(
        fourier_loops(phases, setting.device.max_photons, setting.angle_on_clock), 0.0
    )
    return _cheapest([exact, *fitted], setting, qubits)


def conditional_displacement_loop(amplitude: complex, qubits: int, setting: Setting) -> Loop | None:
    """D(amplitude·Jz), or None if the photon cap does not allow it.

    Each harmonic is D(α/2) D(-α) D(α/2), with the mode turned by θJz for the outer two and by -θJz
    for the middle one. That is D(2iα sin θJz) with no phase, since it is a palindrome.
    """

    def loops_of(angles: Real, sizes: Real) -> list[Loop]:
        kicks, turns = [0j], [0.0]
        for angle, size in zip(angles.tolist(), sizes.tolist(), strict=True):
            alpha = -0.5j * size * amplitude / abs(amplitude)
            kicks += [alpha / 2, -alpha, alpha / 2]
            turns += [angle, -angle, angle]
        return [Loop((*kicks, 0), tuple(np.diff([*turns, 0.0]).tolist()))]

    target = abs(amplitude) * projections(qubits + 1)
    fitted = list(_series(target, np.sin, loops_of, setting, setting.gate_photons(qubits)))
    fitted = fitted or list(_series(target, np.sin, loops_of, setting, setting.device.max_photons))
    return next(iter(_cheapest(fitted, setting, qubits)), None)
