"""Foresees the cutoff from the classical paths, so that hopeless work is refused at once."""

import math
from functools import lru_cache

import numpy as np

from gpg.engines.excursion import Drift, Excursion, branch_projections
from gpg.engines.kernel.state import thermal_levels, whole_tiles
from gpg.model.photons import advance, enclosing_centre, nearly_half_turns
from gpg.model.pulses import Displace, Insert, Rotate

# The distance in phase space at which a coherent state has fallen to about 1e-6.
_MARGIN = 3.0


@lru_cache(maxsize=1)
def forecast(excursion: Excursion) -> tuple[int, float]:
    """The Fock levels needed, and the photons left in the brightest branch at the end.

    It errs low where it is unsure: the kernel checks again whenever the cutoff grows.
    """
    device, noise = excursion.environment.device, excursion.environment.noise
    m = branch_projections(excursion.core_qubits).copy()
    amplitudes = np.zeros(m.shape[1], dtype=complex)
    radius = brightest = shear = 0.0
    for operation in excursion.core:
        rotation = operation.rotation if isinstance(operation, Drift) else operation
        if isinstance(operation, Displace):
            amplitudes = amplitudes + operation.amplitude
        elif isinstance(operation, Drift):
            time = operation.duration
            rates = noise.loss / 2 + 1j * (operation.detuning + np.dot(operation.couplings, m))
            amplitudes = advance(amplitudes, rates, operation.drive, time)
            size = float(np.abs(amplitudes).max())
            brightest = max(brightest, size)
            shear += abs(device.kerr) * size**2 * time
            radius = max(radius, _MARGIN * size * math.sqrt(2 * noise.mode_dephasing * time), shear)
            if noise.relaxation * time > 1e-6 and operation.with_spins:
                radius = max(radius, size * max(map(abs, operation.couplings)) * time)
        if isinstance(rotation, Rotate) and nearly_half_turns(rotation.angle):
            m[excursion.rotated(rotation)] *= (-1) ** round(rotation.angle / math.pi)
        elif isinstance(rotation, Rotate | Insert):
            centre = enclosing_centre(amplitudes)
            radius = max(radius, float(np.abs(amplitudes - centre).max()))
            amplitudes = np.full_like(amplitudes, centre)
    spread = min(radius, brightest)
    levels = spread * (spread + 2 * _MARGIN) + thermal_levels(noise.thermal_photons, 1e-6) + 3
    spreads = excursion.core and (device.kerr or noise.relaxation or noise.mode_dephasing)
    return whole_tiles(int(max(levels, 8 if spreads else 1))), float(np.abs(amplitudes).max()) ** 2
