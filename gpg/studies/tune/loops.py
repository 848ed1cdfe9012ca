"""Reshapes one pointer or entangler: its kicks, its angles and its threshold."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from gpg.arrays import Real
from gpg.gates.photon_cap import HEADROOM
from gpg.gates.pointers import Probe
from gpg.protocol.tables import table_probe
from gpg.spin.operators import projections


def reshaped(
    table: Real,
    infidelity: Callable[[Probe], float],
    qubits: int,
    max_photons: float,
    tick: Callable[[], None],
) -> Real:
    """A better table, or this one. No kick is added, and no angle changes its sign."""
    free = np.ones(table.shape, dtype=bool)
    free[:, :2] = np.any(table[:, :2], axis=1, keepdims=True)
    units = np.ones_like(table)
    units[:-1, 2] = table[:-1, 2] / 10
    lowest = np.full(table.shape, -np.inf)
    lowest[:-1, 2] = -9
    start, m = infidelity(table_probe(table)), projections(qubits + 1)

    def moved(steps: Real) -> Real:
        trial = table.copy()
        trial[free] += steps * units[free]
        return trial

    def cost(steps: Real) -> float:
        tick()
        return 100 * (infidelity(table_probe(moved(steps))) / max(start, 1e-12) - 1)

    def room(steps: Real) -> Real:
        amplitudes = table_probe(moved(steps)).loop.trace(m)[0]
        return np.asarray(HEADROOM - np.abs(amplitudes.ravel()) ** 2 / max_photons)

    with np.errstate(all="ignore"):
        steps = minimize(
            cost,
            np.zeros(np.count_nonzero(free)),
            method="SLSQP",
            jac="3-point",
            bounds=[(low, None) for low in lowest[free]],
            constraints={"type": "ineq", "fun": room},
            options={"maxiter": 150, "ftol": 1e-6},
        ).x
        allowed = room(steps).min() > (HEADROOM - 1) / 2
        return moved(steps) if allowed and cost(steps) < 0 else table
