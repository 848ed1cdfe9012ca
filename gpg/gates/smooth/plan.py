"""The photon number, the flips and the pace of a device's smooth loops, before any is fitted."""

import math
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from gpg.gates.rotations import Composite
from gpg.gates.setting import Setting
from gpg.gates.timing import peak_over_mean

# Which way up the busy and the idle register are during each curve.
Pattern: TypeAlias = tuple[tuple[int, int], ...]
ALONE: Pattern = ((1, 1), (-1, 1))
TOGETHER: Pattern = ((1, 1), (-1, -1))
# Twists the sum and then the difference of the two m, so that their product drops out.
_BESIDE_A_STATE: Pattern = (*TOGETHER, (1, -1), (-1, 1))
# A pattern's curves take about this time, in 1/chi, for each root of twist over photons.
_PACE = {ALONE: 4.3, _BESIDE_A_STATE: 5.8}
_PHOTONS_AT_A_FLIP = 0.1


class Plan(NamedTuple):
    """A typical layer, of the twist 2/N. Times are in 1/chi.

    `decay` is the infidelity in a unit of the curves' time, from the spins and the mode.
    """

    photons: float
    curves_time: float
    decay: float


def pattern_of(setting: Setting, qubits: int) -> Pattern:
    """An idle register is flipped too if it is coupled, or if its frequency needs an echo."""
    echoes_idle = setting.stray_chi or setting.echoes_frequency(qubits)
    return _BESIDE_A_STATE if setting.idle.holds_state and echoes_idle else ALONE


def typical_twist(qubits: int) -> float:
    return 2 / max(qubits, 2)


@lru_cache(maxsize=256)
def plan_for(setting: Setting, qubits: int) -> Plan:
    """At the cap, or at the half, quarter and so on of it where a gate has the least error."""
    pattern, twist, device = pattern_of(setting, qubits), typical_twist(qubits), setting.device
    coupled = (qubits, setting.idle.qubits * (pattern is not ALONE))
    # The variance of the branches' amplitudes, for curves that are circles.
    distance = twist / (math.pi * len(pattern)) * sum(size * (size + 2) / 12 for size in coupled)

    def plan(photons: float) -> Plan:
        decay = setting.decay(qubits) + photons * setting.scattering(qubits)
        decay += distance * (setting.loss + 2 * photons * setting.mode_dephasing)
        return Plan(photons, _PACE[pattern] * math.sqrt(twist / photons), decay)

    def gate_error(photons: float) -> float:
        _, time, decay = plan(photons)
        # The fit allows for Kerr's mean field, and its squeezing cancels to first order.
        shear = device.kerr / device.chi * photons * time / len(pattern)
        return qubits * (time * decay + qubits * shear**4)

    return plan(setting.best_photons(gate_error, 2))


def drive_limit(setting: Setting) -> float:
    """In units of chi. Without `max_drive`, it is the drive that displaces to the cap."""
    device = setting.environment.device
    if device.max_drive or not (time := setting.device.displacement_time):
        return (device.max_drive or math.inf) / abs(device.chi)
    peak = peak_over_mean(device.pulse_shape) * math.sqrt(device.max_photons)
    return peak / (time * abs(device.chi))


def flip_for(setting: Setting, qubits: int) -> Composite:
    return setting.flip(qubits, _PHOTONS_AT_A_FLIP)
