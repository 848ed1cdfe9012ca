"""Basin hopping over circuits, under a decreasing penalty on their duration.

The cost has many minima, since a loop's time grows only as the root of its twist.
"""

import math

import numpy as np

from gpg.arrays import Real
from gpg.gates.circuit import ANGLE, RX, RZ, Circuit
from gpg.gates.fitting import Fit
from gpg.spin.spinor import Spinor

CONVERGED = 1e-13
_LEGS = 4
_MOST_LAYERS = 600


def without_layer(circuit: Circuit, index: int) -> Circuit:
    """Drops one loop, and merges the rotations on its two sides."""
    merged = Spinor()
    for rz, rx in circuit.table[index - 1 : index + 1, RZ:].tolist():
        merged = merged.rz(rz).rotated(rx)
    rz, rx, phase = merged.split()
    table = np.delete(circuit.table, index, axis=0)
    table[index - 1, RZ:] = -phase, rx
    table[index, RZ] += rz + phase
    return type(circuit)(table)


class Search:
    """Costs are in units of time: the fit's deviations are over the root of the decay rate.

    `layer_time` is what a layer takes beyond its coupling. With a `decay`, the infidelity in a
    time 1/chi, a circuit may miss its goals to save time. Without, it meets them to rounding.
    """

    def __init__(
        self, fit: Fit, rng: np.random.Generator, layer_time: float = 0.0, decay: float = 0.0
    ) -> None:
        self.fit, self._rng, self._layer_time, self._decay = fit, rng, layer_time, decay
        # By counting: a layer has three numbers that matter, and the bare rotations three more.
        self.fewest_layers = max(
            2, math.ceil((sum(goal.constraints for goal in fit.goals) - 3) / 3)
        )

    def cost(self, circuit: Circuit) -> float:
        """Infinite for a circuit that has not converged."""
        miss, ensemble = (error / len(self.fit.goals) for error in self.fit.errors(circuit))
        time = _LEGS * np.abs(circuit.table[:, ANGLE]).sum() + self._layer_time * circuit.gpg_count
        if self._decay:
            return float(time + ensemble + miss / self._decay)
        return float(time + ensemble) if miss * len(self.fit.goals) < CONVERGED else math.inf

    def _angles(self, layers: int, size: float) -> Real:
        sizes = size * self.fit.unit * self._rng.uniform(0.6, 1.4, layers)
        return np.asarray(sizes * self._rng.choice([-1, 1], layers))

    def random_start(self, surplus: float, size: float) -> Circuit:
        """`surplus` times the fewest layers, whose angles are about `size` in the fit's unit."""
        layers = min(round(surplus * self.fewest_layers), max(_MOST_LAYERS, 2 * self.fewest_layers))
        return self.fit.at_cap(self.fit.kind.of_angles(self._angles(layers, size), self._rng).table)

    def perturbed(self, circuit: Circuit, removed: int, added: int, size: float) -> Circuit:
        """With some layers taken out, and small ones put in."""
        rng = self._rng
        for _ in range(min(removed, len(circuit.table) - 2)):
            circuit = without_layer(circuit, int(rng.integers(1, len(circuit.table) - 1)))
        table = circuit.table
        for row in self.fit.kind.of_angles(self._angles(added, size), rng).table[1:-1]:
            index = int(rng.integers(1, len(table)))
            table = np.insert(table, index, row, axis=0)
            # The new layer stands part of the way through the x rotation before it.
            table[index, RZ] = 0
            table[index - 1, RX] -= table[index, RX]
        return self.fit.at_cap(table)

    def descended(
        self, circuit: Circuit, decay: float, steps: int, power: float = 1.0, gain: float = 3e-4
    ) -> Circuit:
        """The nearest minimum at this decay rate, without the layers that shrink to nothing."""
        fit = self.fit
        penalty = decay * len(fit.goals) * _LEGS * fit.unit
        circuit = fit.descend(circuit, fit.penalised(penalty, decay, power), steps, gain)
        for index in range(len(circuit.table) - 2, 0, -1):
            if decay and abs(circuit.table[index, ANGLE]) < 0.02 * fit.unit:
                circuit = without_layer(circuit, index)
        return circuit

    def annealed(self, circuit: Circuit, share: float) -> Circuit:
        """`share` is the part of the cost that the penalty is at first."""
        time = _LEGS * max(np.abs(circuit.table[:, ANGLE]).sum(), self.fit.unit)
        decay = max(share / time, self._decay)
        circuit = self.descended(circuit, decay, 150)
        circuit = self.descended(circuit, max(decay / 10, self._decay), 150)
        return self.descended(circuit, self._decay, 150)


# Each rung is tried only if those before it found nothing: layers over the fewest possible, their
# size, and the penalty's first share of the cost.
_LADDER = ((2.5, 0.4, 1e-2), (2.5, 0.8, 3e-3), (4.0, 1.0, 1e-3), (8.0, 1.0, 1e-4), (16.0, 1.0, 0.0))


def best_circuit(search: Search) -> Circuit | None:
    starts = int(np.clip(60 // search.fewest_layers, 1, 6))
    robust = 1 + 0.6 * search.fit.is_robust
    for surplus, size, share in _LADDER:
        found = [
            search.annealed(search.random_start(surplus * robust, size), share)
            for _ in range(starts)
        ]
        if search.cost(best := min(found, key=search.cost)) < math.inf:
            return best
    return None
