"""Looks for a better circuit for one gate.

The cost has many minima, since a GPG's time grows only as the root of its twist. So a circuit is
shaken, or started afresh, and settled under a cheap price. Only the promising ones are then
polished on the surrogate's own gradient.
"""

import math
from collections.abc import Callable

import numpy as np

from gpg.arrays import Real
from gpg.gates.circuit import ANGLE, CENTRING, TILT, TURN
from gpg.gates.fitting import Expansion, Fit, Objective, Price
from gpg.gates.photon_cap import HEADROOM, brightness
from gpg.gates.search import fewest_layers, pruned, random_start, settle, without_layer
from gpg.protocol.builder import Gate
from gpg.studies.tune.contexts import Context, alone
from gpg.studies.tune.mode import Model

# A gate may miss its goals by this much to save time, and still counts as that gate.
LARGEST_MISS = 0.05
_SETTLED = 1e-8
_STEPS = 60
# The error at which a descent moves best along the narrow valley of the exact gates.
_EASY_ERROR = 1e-2


class CircuitSearch:
    def __init__(
        self, gate: Gate, model: Model, rng: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        self._gate, self._model, self._rng, self._tick = gate, model, rng, tick
        self.alone = alone(gate, model)

    def _fit(self, photons: float) -> Fit:
        photons = min(photons, self._model.device.max_photons * HEADROOM)
        return Fit(self._gate.goals, self._gate.qubits, photons, self._tick)

    def _photons(self, table: Real) -> float:
        angle, bias, area, centring = table[:, :TURN].T
        peak = float(np.max(area * brightness(angle, bias, centring, self._gate.qubits)))
        return peak or math.inf

    def _price(self, fit: Fit) -> Price:
        noise, qubits = self._model.noise, self._gate.qubits
        spins = noise.spin_rate(qubits)
        mode = noise.loss * (1 + 2 * noise.thermal_photons) + noise.mode_dephasing * fit.photons
        if not spins + mode:
            return Price()
        return Price(2 * qubits * spins, mode * qubits * (qubits + 2) / 12)

    def _settled(self, fit: Fit, table: Real) -> Real | None:
        """Anneals: the price's power falls to its true value, and then its weight to nothing."""
        # Under a heavy price, a gate with few constraints would shrink to nothing.
        share = 10 ** self._rng.uniform(-1.6, -1) * min(1, fewest_layers(fit) / 15)
        table = fit.fill_areas(table)
        for price in (Price(power=2), Price(power=1.4), self._price(fit)):
            weight = share / max(price(table), 1e-30)
            table, _ = settle(fit, table, price, (weight,), _STEPS)
            share *= 0.7
        table, miss = settle(fit, table, price, (weight / 10, 0), _STEPS)
        return table if miss < _SETTLED else None

    def fresh(self, like: Real) -> Real | None:
        """From a random start, as bright as `like`. None if it does not converge."""
        rng, fit = self._rng, self._fit(self._photons(like))
        layers = round(fewest_layers(fit) * rng.uniform(1.5, 3))
        centring = float(rng.random() < 0.85)
        return self._settled(fit, random_start(fit, layers, rng.uniform(0.3, 0.6), centring, rng))

    def shaken(self, table: Real) -> Real | None:
        """With a few layers taken out and many put in, and perhaps another photon number."""
        rng, photons = self._rng, self._photons(table)
        prefers_dim = self._model.noise.mode_dephasing or self._model.device.kerr
        fit = self._fit(photons * 2 ** (rng.normal() * rng.integers(2) if prefers_dim else 1))
        table = table.copy()
        table[:, ANGLE] *= math.sqrt(photons / fit.photons) if photons < math.inf else 1
        for _ in range(min(int(rng.choice([0, 1, 1, 2])), len(table) - 2)):
            table = without_layer(table, int(rng.integers(1, len(table) - 1)))
        centring, size = float(table[:, CENTRING].any()), rng.uniform(0.08, 0.3)
        for _ in range(int(rng.integers(1, 3 + len(table)))):
            index = int(rng.integers(1, len(table)))
            table = np.insert(table, index, random_start(fit, 1, size, centring, rng)[1], axis=0)
            # The new layer stands part of the way through the tilt before it.
            table[index, TURN] = 0
            table[index - 1, TILT] -= table[index, TILT]
        return self._settled(fit, table)

    def polished(self, table: Real, context: Context) -> Real:
        """Descends the surrogate, under amplified noise first if the real noise is weak."""
        fit, error = self._fit(self._photons(table)), self.alone.infidelity(table)
        decades = int(np.clip(math.log10(_EASY_ERROR / max(error, 1e-12)), 0, 4))
        trial = table
        for factor in 10.0 ** np.arange(decades, -1, -1):
            objective = _objective(fit, context.amplified(factor), error * factor)
            trial = pruned(fit, fit.descend(trial, objective, 40, 1e-4))
        better = context.infidelity(trial) < context.infidelity(table)
        return trial if better and fit.infidelity(trial) < LARGEST_MISS else table


def _objective(fit: Fit, context: Context, error: float) -> Objective:
    """The gradient is the surrogate's, and the curvature that of the ideal gate's miss."""

    def objective(table: Real) -> tuple[float, Callable[[], Expansion]]:
        cost, gradient = context.play(table)

        def expand() -> Expansion:
            pull = error / max(np.abs(table[:, ANGLE]).sum(), fit.unit)
            return Expansion(
                gradient(fit.fill_areas), fit.jacobian(table), fit.curvature(table, pull)
            )

        return cost, expand

    return objective
