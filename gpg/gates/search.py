"""The search for a short circuit: random starts, under a decreasing penalty on duration.

The cost has many minima, since a loop's time grows only as the root of its twist. The better ones
are reached from many small layers, most of which the penalty shrinks to nothing.
"""

import math

import numpy as np

from gpg.arrays import Real
from gpg.gates.circuit import ANGLE, RX, RZ, Circuit, PlainCircuit
from gpg.gates.fitting import Fit
from gpg.gates.goals import largest_miss
from gpg.progress import advance, expect
from gpg.spin.spinor import Spinor

_LEGS = 4
_FEW_LAYERS, _MOST_LAYERS = 6, 600
# With no z rotation in these rows, x rotations alone stand between the loops.
_INNER_ROWS = slice(2, -2)
# The seconds up to which a gate gets more than one start, and the most starts, by whether it is
# made for an imperfect device. The gain from more of them falls off quickly.
_EFFORT = {False: (2.0, 6), True: (60.0, 20)}
# If no start converges, each of these is tried in turn: factors on their size and on the penalty.
_FALLBACKS = ((2.0, 0.3), (4.0, 0.03), (8.0, 0.0))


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
        self.fit, self._rng, self._decay = fit, rng, decay
        # Even instant pulses are not quite free: each layer has to be calibrated.
        self._layer_time = max(layer_time, 0.1 * fit.unit)
        # By counting: a layer has three numbers that matter, and the bare rotations three more.
        constraints = sum(goal.constraints for goal in fit.goals)
        self.fewest_layers = fewest = max(2, math.ceil((constraints - 3) / 3))
        # Large gates can afford fewer spare layers, and stall under a heavy penalty. These four
        # are empirical: scripts/search_settings.py measures what halving or doubling each does.
        self.surplus = (2 + 18 / (fewest + 2)) * (1.6 if fit.is_robust else 1)
        self.size = min(0.5, 0.17 + fewest / 150)
        self.thoroughness = 1 + min(fewest, 60) / 30
        self.first_decay = min(0.025, 0.2 / fewest**1.1) * math.sqrt(fit.photons) / 10

    def cost(self, circuit: Circuit) -> float:
        """The duration plus the errors, in units of time. Infinite if it has not converged."""
        miss, ensemble = self.fit.errors(circuit)
        goals = len(self.fit.goals)
        if miss > largest_miss(goals, self._decay):
            return math.inf
        time = _LEGS * np.abs(circuit.table[:, ANGLE]).sum() + self._layer_time * circuit.gpg_count
        return float(time + (ensemble + (miss / self._decay if self._decay else 0)) / goals)

    def best(self) -> Circuit | None:
        """The cheapest circuit of several starts, whose number does not depend on the machine."""
        seconds, most = _EFFORT[self.fit.is_robust or bool(self._decay)]
        # A start takes some 60 steps, over which half of its layers are left on average.
        each = 60 * self.fit.seconds_a_step(0.6 * self.surplus * self.fewest_layers)
        work = "finding eight gates of this size, as a protocol needs,"
        expect(8 * each, work, f"The register has {self.fit.qubits} qubits. Each gate is cached.")
        starts = int(np.clip(round(math.sqrt(seconds / each)), 1, most))
        for size, penalty in ((1.0, 1.0), (1.0, 0.5), *_FALLBACKS):
            found = []
            for index in range(starts):
                # Every second start has fewer layers, and larger ones, if there are some to spare.
                growth = 2 if index % 2 and self.surplus > 3.5 else 1
                start = self.random_start(self.surplus / growth, self.size * size * growth)
                found.append(self.annealed(start, penalty))
                advance(of=starts)
            if self.cost(best := min(found, key=self.cost)) < math.inf:
                # Without a decay, a layer costs too little for fewer of them to be worth the time.
                more = starts if self._decay and self.planar_trials_pay else 0
                return min([best, *(self.planar_trial() for _ in range(more))], key=self.cost)
        return None

    @property
    def planar_trials_pay(self) -> bool:
        """Whether `planar_trial` helps: only for large gates whose phases are even in m."""
        return self.fewest_layers > _FEW_LAYERS and not issubclass(self.fit.kind, PlainCircuit)

    def _angles(self, layers: int, size: float) -> Real:
        sizes = size * self.fit.unit * self._rng.uniform(0.6, 1.4, layers)
        return np.asarray(sizes * self._rng.choice([-1, 1], layers))

    def random_start(self, surplus: float, size: float, like: Circuit | None = None) -> Circuit:
        """`surplus` times the fewest layers, whose angles are about `size` in the fit's unit."""
        layers = min(round(surplus * self.fewest_layers), max(_MOST_LAYERS, 2 * self.fewest_layers))
        start = self.fit.kind.of_angles(self._angles(layers, size), self._rng, like)
        return self.fit.at_cap(start.table)

    def perturbed(self, circuit: Circuit, removed: int, added: int, size: float) -> Circuit:
        """The circuit with random layers `removed`, and others of about this `size` `added`."""
        rng = self._rng
        for _ in range(min(removed, len(circuit.table) - 2)):
            circuit = without_layer(circuit, int(rng.integers(1, len(circuit.table) - 1)))
        table = circuit.table
        for row in self.fit.kind.of_angles(self._angles(added, size), rng, circuit).table[1:-1]:
            index = int(rng.integers(1, len(table)))
            table = np.insert(table, index, row, axis=0)
            # The new layer stands part of the way through the x rotation before it.
            table[index, RZ] = 0
            table[index - 1, RX] -= table[index, RX]
        return self.fit.at_cap(table)

    def descended(self, circuit: Circuit, decay: float, steps: int, power: float = 1.0) -> Circuit:
        """The nearest minimum at this decay rate, without the layers that shrink to nothing."""
        fit = self.fit
        penalty = decay * len(fit.goals) * _LEGS * fit.unit
        circuit = fit.descend(
            circuit, fit.penalised(penalty, decay, power), steps, 2e-3 / self.thoroughness**2
        )
        for index in range(len(circuit.table) - 2, 0, -1):
            if decay and abs(circuit.table[index, ANGLE]) < 0.02 * fit.unit:
                circuit = without_layer(circuit, index)
        return circuit

    def annealed(self, circuit: Circuit, penalty: float = 1.0) -> Circuit:
        """Descends as the penalty's power falls to 1, and then its weight to the decay rate."""
        decay = penalty * self.first_decay
        for share, steps, power in ((1.0, 12, 2.5), (0.8, 8, 1.4), (0.4, 25, 1.0)):
            circuit = self.descended(
                circuit, share * decay, round(steps * self.thoroughness), power
            )
        circuit = self._settled(circuit, decay)
        for _ in range(3):
            if self.cost(circuit) < math.inf or self.fit.errors(circuit)[0] > 0.02:
                break
            # A near miss has too few layers left to cancel the last of its error.
            added = max(2, self.fewest_layers // 4)
            circuit = self._settled(self.perturbed(circuit, 0, added, 0.1), decay := decay / 3)
        return self._pruned(circuit, decay) if self._decay else circuit

    def planar_trial(self) -> Circuit:
        """A random start, annealed with the axes of all its twists in one plane, and then set free.

        With phases that are even in m, such a circuit commutes with the half turn about the plane's
        normal. If a half turn is also a symmetry of the goals, that meets half of their constraints
        at the price of a third of each layer's parameters, so fewer layers are enough.
        """
        rng = self._rng
        surplus = rng.uniform(0.8, 2.5)
        start = self.random_start(surplus, rng.uniform(0.3, 0.7) / surplus)
        start.table[_INNER_ROWS, RZ] = 0
        planar = Search(self.fit.holding_rz(_INNER_ROWS), rng, self._layer_time, self._decay)
        return self.descended(planar.annealed(start, rng.uniform(0.5, 1)), self._decay, 40)

    def _settled(self, circuit: Circuit, decay: float) -> Circuit:
        circuit = self.descended(circuit, max(0.04 * decay, self._decay), 10)
        return self.descended(circuit, self._decay, 40)

    def _pruned(self, circuit: Circuit, decay: float) -> Circuit:
        """Drops small layers while that lowers the cost. A descent ignores their pulses' time."""
        while circuit.gpg_count:
            for index in np.argsort(np.abs(circuit.table[1:-1, ANGLE]))[:2].tolist():
                trial = self.descended(without_layer(circuit, index + 1), 0.1 * decay, 15)
                if self.cost(trial := self._settled(trial, decay)) < self.cost(circuit):
                    circuit = trial
                    break
            else:
                break
        return circuit
