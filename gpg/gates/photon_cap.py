"""The largest GPG that a photon cap allows."""

import numpy as np

from gpg.arrays import Real
from gpg.spin.operators import projections

# The share of the cap that loops are designed for. The rest absorbs rounding and the small
# corrections that the sequencer makes.
HEADROOM = 0.998
_SHARPNESS = 16


def brightness(angle: Real, bias: Real, centring: float | Real, qubits: int) -> Real:
    """A bound on a layer's photon number over its area, for every weight and every leg.

    It rounds off the maximum over the legs, because the best layers lie on that corner.
    """
    beta = np.exp(1j * bias)
    centre = -centring * (1 + beta) / 2
    turned = beta[..., None] * np.exp(1j * angle[..., None] * projections(qubits + 1))
    corners = centre[..., None] + turned
    legs = np.array([
        np.abs(centre + 1),
        np.abs(corners + 1).max(axis=-1),
        np.abs(corners).max(axis=-1),
        np.abs(centre),
    ])  # fmt: skip
    # From vacuum, the first and third legs are the same constraint.
    legs[0] *= np.minimum(np.abs(centring) * 4, 1)
    return np.asarray(np.sum(legs ** (2 * _SHARPNESS), axis=0) ** (1 / _SHARPNESS))
