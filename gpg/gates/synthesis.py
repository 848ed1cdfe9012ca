"""Circuits that meet their goals, made once and cached.

They depend on the goals, the register, the seed and a coarse `Plan` alone, so that a sweep over the
noise or over chi shares them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.errors import GpgError
from gpg.gates.cache import cached_table, content_key
from gpg.gates.circuit import Circuit, EchoedCircuit, PlainCircuit
from gpg.gates.goals import Goal, infidelity
from gpg.gates.loop import HEADROOM
from gpg.gates.setting import Setting
from gpg.progress import stage

# Beyond this range of variance over decay rate, the best circuits hardly change.
_FRAGILE, _MOST_ROBUST = 1 / 256, 16.0
# A layer that costs less infidelity than this is not worth a miss.
_CHEAP_LAYER = 1e-5


class Plan(NamedTuple):
    """All that a circuit knows of the device, in units of chi.

    `common` is the variance of chi and of the drive's amplitude from shot to shot, and `spread`
    that of chi among the qubits, each over the infidelity that a time 1/chi costs. `layer_time` is
    what a layer's pulses take. With a `decay`, that infidelity, the circuit may trade a miss
    against its duration.
    """

    photons: float
    echoed: bool = True
    common: float = 0.0
    spread: float = 0.0
    layer_time: float = 0.0
    decay: float = 0.0

    @property
    def kind(self) -> type[Circuit]:
        return EchoedCircuit if self.echoed else PlainCircuit


def _nearest_power(value: float, base: float) -> float:
    return float(base ** round(math.log(value, base))) if value else 0.0


def plan_for(setting: Setting, qubits: int) -> Plan:
    """Each figure is rounded to a power, so that similar devices get the same circuit."""
    photons = setting.gate_photons(qubits)
    if not setting.echoed:
        return Plan(photons, echoed=False)
    decay, drift = setting.gate_decay(qubits), setting.drift

    def over_decay(variance: float) -> float:
        ratio = min(variance / max(decay, 1e-300), _MOST_ROBUST)
        return _nearest_power(ratio, 4) if ratio > _FRAGILE else 0.0

    common = over_decay(drift.chi**2 + drift.displacement_amplitude**2)
    spread = over_decay(setting.environment.variation.chi.size**2)
    layer_time = setting.layer_time(qubits)
    if layer_time * decay < _CHEAP_LAYER:
        return Plan(photons, True, common, spread)
    rounded = _nearest_power(min(layer_time, 4.0), 2), _nearest_power(min(decay, 0.1), 10)
    return Plan(photons, True, common, spread, *rounded)


def synthesise(goals: Sequence[Goal], qubits: int, plan: Plan, seed: int = 0) -> Circuit:
    """A short circuit for a register of `qubits`, with one goal for each sector that it acts in."""

    def valid(table: Real) -> bool:
        if table.ndim != 2 or table.shape[1] != len(plan.kind.COLUMNS) or len(table) < 2:
            return False
        circuit = plan.kind(table)
        meets_goals = infidelity(circuit, goals) < 1e-12 + 10 * plan.decay * len(goals)
        return meets_goals and circuit.peak(qubits) <= plan.photons

    arrays = [array for goal in goals for array in (goal.source, goal.allowed)]
    key = content_key((qubits, *map(float, plan), seed), arrays)
    return plan.kind(cached_table(key, lambda: _search(goals, qubits, plan, seed), valid))


def _search(goals: Sequence[Goal], qubits: int, plan: Plan, seed: int) -> Real:
    from threadpoolctl import threadpool_limits

    from gpg.gates.fitting import Fit
    from gpg.gates.search import Search, best_circuit

    deviations = math.sqrt(plan.common), math.sqrt(plan.spread)
    # One thread is faster on these small matrices, and gives the same bits on any number of cores.
    with threadpool_limits(1), stage(f"gate search on {qubits} qubits"):
        fit = Fit(goals, qubits, plan.photons * HEADROOM, plan.kind, *deviations)
        # Even instant pulses are not quite free: each layer has to be simulated and calibrated.
        layer_time = max(plan.layer_time, 0.1 * fit.unit)
        circuit = best_circuit(Search(fit, np.random.default_rng(seed), layer_time, plan.decay))
    if circuit is None:
        raise GpgError(
            f"gate synthesis on {qubits} qubits did not converge. Raise device.max_photons or "
            "change the seed"
        )
    return circuit.table
