"""How bright a GPG may be, and how bright it should be."""

import numpy as np

from gpg.arrays import Real
from gpg.gates.circuit import loop_centre
from gpg.model.device import Environment
from gpg.spin.operators import projections

# The share of the cap that loops are designed for. The rest absorbs rounding and the small
# corrections that the sequencer makes.
HEADROOM = 0.998
_SHARPNESS = 16
# Rounding spoils a brighter GPG, and a dimmer one can no longer twist far enough.
_MOST_PHOTONS, _FEWEST_PHOTONS = 1e6, 1.5
_NOT_WORTH_A_SYNTHESIS = 1e-5


def gate_photons(environment: Environment, qubits: int) -> float:
    """The cap, or the quarter, sixteenth and so on of it at which gates have the least error.

    Brighter gates are shorter, but their branches differ more in photon number, which mode
    dephasing and Kerr punish. The power laws are fitted to the protocol's gates on 4 to 10 qubits.
    """
    device, noise = environment.device, environment.noise
    spins = noise.spin_rate(qubits)

    def error(photons: float) -> float:
        x = photons / 100
        rate = (3.4 * spins + 0.85 * noise.loss) * x**-0.65 + 200 * noise.mode_dephasing * x**0.77
        return float(
            qubits * rate / abs(device.chi) + 7e3 * (device.kerr / device.chi) ** 2 * x**1.3
        )

    photons = min(device.max_photons, _MOST_PHOTONS)
    while photons / 4 >= _FEWEST_PHOTONS and (
        error(photons / 4) < error(photons) - _NOT_WORTH_A_SYNTHESIS
    ):
        photons /= 4
    return photons


def best_centring(angle: Real, centring: Real, qubits: int) -> Real:
    """For the layers that are centred at all, that which makes all four legs as bright."""
    return np.where(centring == 0, 0.0, 1 + np.tanh(np.abs(angle) * qubits / 2))


def brightness(angle: Real, bias: Real, centring: Real, qubits: int) -> Real:
    """A bound on a layer's photon number over its area, for every weight and every leg.

    It rounds off the maximum over the legs, because the best layers lie on that corner.
    """
    beta = np.exp(1j * bias)
    centre = loop_centre(np.ones_like(beta), beta, centring)
    turned = beta[..., None] * np.exp(1j * angle[..., None] * projections(qubits + 1))
    corners = centre[..., None] + turned
    legs = np.array([
        np.abs(centre + 1),
        np.abs(corners + 1).max(axis=-1),
        np.abs(corners).max(axis=-1),
        np.abs(centre),
    ])  # fmt: skip
    # From vacuum, the first and third legs are the same constraint.
    legs[0] *= centring != 0
    sharpness = np.where(centring == 0, _SHARPNESS, 4 * _SHARPNESS)
    return np.asarray(np.sum(legs ** (2 * sharpness), axis=0) ** (1 / sharpness))
