"""Circuits that meet their goals to rounding, made once and cached.

They depend on the goals, the register, the photon number and the seed alone, so that a sweep over
the noise or over chi shares them.
"""

from collections.abc import Sequence

import numpy as np

from gpg.arrays import Real
from gpg.errors import GpgError
from gpg.gates.cache import cached_table, content_key
from gpg.gates.circuit import COLUMNS, Circuit
from gpg.gates.fitting import Fit, Price
from gpg.gates.goals import Goal, infidelity
from gpg.gates.photon_cap import HEADROOM
from gpg.gates.search import fewest_layers, random_start, settle
from gpg.progress import expect, stage

CONVERGED = 1e-13
# Each rung is tried only if those before it found nothing: layers over the fewest possible, their
# size, and the price's first share of the cost.
_LADDER = ((2.5, 0.4, 1e-2), (2.5, 0.8, 3e-3), (4.0, 1.0, 1e-3), (8.0, 1.0, 1e-4), (16.0, 1.0, 0.0))
_MOST_LAYERS = 600


def synthesise(goals: Sequence[Goal], qubits: int, max_photons: float, seed: int = 0) -> Circuit:
    """A short circuit for a register of `qubits`, with one goal for each sector that it acts in."""

    def valid(table: Real) -> bool:
        if table.ndim != 2 or table.shape[1] != COLUMNS or len(table) < 2:
            return False
        circuit = Circuit(table)
        return infidelity(circuit, goals) < 10 * CONVERGED and circuit.peak(qubits) <= max_photons

    arrays = [array for goal in goals for array in (goal.source, goal.allowed)]
    key = content_key((qubits, float(max_photons), seed), arrays)
    return Circuit(
        cached_table(key, lambda: _search(Fit(goals, qubits, max_photons * HEADROOM), seed), valid)
    )


def _announce_if_long(fit: Fit, layers: int) -> None:
    """A start takes some 200 steps. On one core, a step takes d²(d + 200) ns a layer."""
    step = 1e-9 * layers * sum(len(g.source) ** 2 * (len(g.source) + 200) for g in fit.goals)
    work = "finding eight gates of this size, as a protocol needs,"
    expect(8 * 200 * step, work, f"The register has {fit.qubits} qubits. Each gate is cached.")


def _search(fit: Fit, seed: int) -> Real:
    from threadpoolctl import threadpool_limits

    rng, price, fewest = np.random.default_rng(seed), Price(), fewest_layers(fit)
    starts, best = int(np.clip(120 // fewest, 2, 10)), 1.0
    _announce_if_long(fit, starts * round(_LADDER[0][0] * fewest))
    # One thread is faster on these small matrices, and gives the same bits on any number of cores.
    with threadpool_limits(1), stage(f"gate search on {fit.qubits} qubits", starts) as progress:
        for surplus, size, share in _LADDER:
            found, progress.done = [], 0
            for _ in range(starts):
                layers = min(round(surplus * fewest), max(_MOST_LAYERS, 2 * fewest))
                table = random_start(fit, layers, size, 0, rng)
                weight = share / price(table)
                table, error = settle(fit, table, price, (weight, weight / 10, 0))
                best = min(best, error)
                progress.advance()
                if error < CONVERGED:
                    found.append(table)
            if found:
                # Pulses take time too, so a layer has to save something.
                return min(found, key=lambda table: price(table) + 0.1 * fit.unit * len(table))
    raise GpgError(
        f"gate synthesis on {fit.qubits} qubits did not converge: the best infidelity was "
        f"{best:.1e}, and {CONVERGED:.0e} is needed. Raise device.max_photons or change the seed"
    )
