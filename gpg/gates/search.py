"""Random starts that descend under a falling price, and shed the layers that they can spare."""

import math
from collections.abc import Iterable

import numpy as np

from gpg.arrays import Real
from gpg.gates.circuit import ANGLE, BIAS, CENTRING, COLUMNS, TILT, TURN
from gpg.gates.fitting import Fit, Price
from gpg.gates.spinor import Spinor


def fewest_layers(fit: Fit) -> int:
    """By counting: a layer has three numbers that matter, and the bare rotations three more."""
    return max(2, math.ceil((sum(goal.constraints for goal in fit.goals) - 3) / 3))


def random_start(
    fit: Fit, layers: int, size: float, centring: float, rng: np.random.Generator
) -> Real:
    """`size` is the GPGs' typical angle, in the fit's unit."""
    table = np.zeros((layers + 2, COLUMNS))
    signs = rng.choice([-1, 1], (2, layers))
    table[1:-1, ANGLE] = size * fit.unit * rng.uniform(0.6, 1.4, layers) * signs[0]
    table[1:-1, BIAS] = (math.pi / 2 if centring else 2.2) * signs[1]
    table[1:-1, CENTRING] = centring
    table[:, TURN] = rng.uniform(-math.pi, math.pi, layers + 2)
    table[:, TILT] = np.arccos(rng.uniform(-1, 1, layers + 2))
    return fit.fill_areas(table)


def without_layer(table: Real, index: int) -> Real:
    """Drops one GPG, and merges the rotations on its two sides."""
    merged = Spinor()
    for turn, tilt in table[index - 1 : index + 1, TURN:].tolist():
        merged = merged.turned(turn).rotated(tilt)
    turn, tilt, phase = merged.split()
    table = np.delete(table, index, axis=0)
    table[index - 1, TURN:] = -phase, tilt
    table[index, TURN] += turn + phase
    return table


def pruned(fit: Fit, table: Real) -> Real:
    """Without the layers that have shrunk to nothing."""
    for index in range(len(table) - 2, 0, -1):
        if abs(table[index, ANGLE]) < 0.02 * fit.unit:
            table = without_layer(table, index)
    return table


def settle(
    fit: Fit, table: Real, price: Price, weights: Iterable[float], steps: int = 150
) -> tuple[Real, float]:
    """Descends at each weight of the price in turn. Returns the table and its infidelity."""
    for weight in weights:
        table = fit.descend(table, fit.priced(price, weight), steps)
        if weight:
            table = pruned(fit, table)
    return table, fit.infidelity(table)
