"""Circuits that meet their goals, made once and cached.

They depend on the goals, the register, the seed and coarse `Conditions` alone, so that a sweep over
the noise or over chi shares them.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.errors import GpgError
from gpg.gates.cache import cached_table, content_key
from gpg.gates.circuit import Circuit, EchoedCircuit
from gpg.gates.goals import Goal, infidelity, largest_miss
from gpg.gates.loop import HEADROOM, too_few_photons
from gpg.gates.setting import Setting
from gpg.progress import stage
from gpg.runtime.blas import without_blas_threads

if TYPE_CHECKING:
    from gpg.gates.search import Search

# Beyond this range of variance over decay rate, the best circuits hardly change.
_LEAST_ROBUST, _MOST_ROBUST = 1 / 256, 16.0
# A layer that costs less infidelity than this is not worth a miss.
_CHEAP_LAYER = 1e-5
# At a higher rate the best circuit may be none at all, which would be no gate.
_FASTEST_DECAY = 0.03


class Conditions(NamedTuple):
    """All that a circuit knows of the device, in units of chi.

    `common` is the variance of chi and of the drive's amplitude from shot to shot, and `spread`
    that of chi among the qubits, each over the infidelity that a time 1/chi costs. `layer_time` is
    what a layer's pulses take. With a `decay`, that infidelity, the circuit may trade a miss
    against its duration.
    """

    photons: float
    circuit: type[Circuit] = EchoedCircuit
    common: float = 0.0
    spread: float = 0.0
    layer_time: float = 0.0
    decay: float = 0.0


def conditions_for(setting: Setting, qubits: int, rounded: bool = True) -> Conditions:
    """The conditions for loops of legs, whose circuits hold their angles and photon numbers."""
    layer_time = setting.kind.layer_time(setting, qubits)
    photons, decay = setting.gate_photons(qubits), setting.gate_decay(qubits)
    return conditions_at(setting, photons, decay, layer_time, 10 if rounded else None)


def conditions_at(
    setting: Setting, photons: float, decay: float, layer_time: float, decay_step: float | None
) -> Conditions:
    """The conditions, rounded to powers with a `decay_step` so that like devices share them."""

    def power_of(base: float, value: float) -> float:
        return float(base ** round(math.log(value, base))) if value and decay_step else value

    def over_decay(variance: float) -> float:
        ratio = min(variance / max(decay, 1e-300), _MOST_ROBUST)
        return power_of(4, ratio) if ratio > _LEAST_ROBUST else 0.0

    circuit, drift = setting.kind.circuit, setting.drift
    common = over_decay(drift.chi**2 + drift.displacement_amplitude**2)
    spread = over_decay(setting.environment.variation.chi.size**2)
    if layer_time * decay < _CHEAP_LAYER:
        return Conditions(photons, circuit, common, spread)
    decay = _FASTEST_DECAY * power_of(decay_step or 1, min(decay / _FASTEST_DECAY, 1.0))
    return Conditions(photons, circuit, common, spread, power_of(2, min(layer_time, 4.0)), decay)


def synthesise(
    goals: Sequence[Goal], qubits: int, conditions: Conditions, seed: int = 0
) -> Circuit:
    """A short circuit for a register of `qubits`, with one goal for each sector that it acts in."""

    def valid(table: Real) -> bool:
        if table.ndim != 2 or table.shape[1] != len(conditions.circuit.COLUMNS) or len(table) < 2:
            return False
        circuit = conditions.circuit(table)
        meets_goals = infidelity(circuit, goals) < 2 * largest_miss(len(goals), conditions.decay)
        return meets_goals and circuit.peak(qubits) <= conditions.photons

    arrays = [array for goal in goals for array in (goal.source, goal.allowed)]
    photons, circuit, *sizes = conditions
    key = content_key((qubits, circuit.__name__, *map(float, (photons, *sizes)), seed), arrays)
    return conditions.circuit(
        cached_table(key, lambda: _search(goals, qubits, conditions, seed), valid)
    )


def search_for(
    goals: Sequence[Goal],
    qubits: int,
    conditions: Conditions,
    rng: np.random.Generator,
    tick: Callable[[], None] = lambda: None,
) -> "Search":
    # These load numba, which a cached gate does not need.
    from gpg.gates.fitting import Fit
    from gpg.gates.search import Search

    deviations = math.sqrt(conditions.common), math.sqrt(conditions.spread)
    fit = Fit(goals, qubits, conditions.photons * HEADROOM, conditions.circuit, *deviations, tick)
    return Search(fit, rng, conditions.layer_time, conditions.decay)


def _search(goals: Sequence[Goal], qubits: int, conditions: Conditions, seed: int) -> Real:
    search = search_for(goals, qubits, conditions, np.random.default_rng(seed))
    # One thread is faster on these small matrices, and gives the same bits on any number of cores.
    with without_blas_threads(), stage(f"gate search on {qubits} qubits"):
        circuit = search.best()
    if circuit is None and conditions.photons < 1:
        raise too_few_photons(conditions.photons, f"a gate on {qubits} qubits")
    if circuit is None:
        raise GpgError(
            f"gate synthesis on {qubits} qubits did not converge. Raise device.max_photons or "
            "change the seed"
        )
    return circuit.table
