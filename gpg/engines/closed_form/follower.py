"""The closed form as a `Follower`, for time traces."""

import math
from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
from scipy.special import gammaln, xlogy

from gpg.arrays import Complex
from gpg.engines.closed_form.engine import branch_factors, by_element, log_coherences
from gpg.engines.excursion import Action, Excursion
from gpg.engines.spins.linear_maps import on_each_register
from gpg.engines.spins.maps import spin_maps
from gpg.model.branches import outer, propagate
from gpg.model.segments import Segment
from gpg.runtime.memory import require_memory


def fock_levels(amplitudes: Complex, levels: int = 0) -> int:
    """Returns a cutoff that holds so many levels displaced by any of the amplitudes."""
    return math.ceil((math.sqrt(levels) + float(np.abs(amplitudes).max()) + 6) ** 2)


def weighted_blocks(weights: Complex, levels: int, block: Callable[[int], Complex]) -> Complex:
    """Sums the elements' Fock matrices, `block(element)`, with each row of the weights."""
    require_memory(
        16.0 * (3 * len(weights) + 4) * levels**2, f"the qubits, and {levels:,} Fock levels"
    )
    weights = weights.reshape(len(weights), -1)
    total = np.zeros((len(weights), levels, levels), dtype=complex)
    for element in np.flatnonzero(weights.any(axis=0)).tolist():
        rows = np.flatnonzero(weights[:, element])
        total[rows] += weights[rows, element, None, None] * block(element)
    return total


class CoherentFollower:
    """The closed form: a coherent state for each branch, and the log of each pair's coherence."""

    def __init__(self, spins: Complex, excursion: Excursion, tolerance: float) -> None:
        self._spins, self._excursion, self._branches = spins, excursion, excursion.branches()
        self._amplitudes = np.zeros(self._branches.m.shape[1], dtype=complex)
        self._logs = outer(self._amplitudes)
        self.error = branch_factors(excursion)[1]

    def act(self, action: Action, with_spins: bool) -> None:
        excursion, storages = self._excursion, self._excursion.core_storages
        segments = [action] if isinstance(action, Segment) else []
        trajectory = propagate(segments, self._branches, excursion.environment, self._amplitudes)
        self._amplitudes = trajectory.amplitudes[-1]
        self._logs = self._logs + log_coherences(trajectory, excursion)
        if not with_spins:
            return
        maps = [
            spin_maps([action], r, storages[r], excursion.equation)
            if r in excursion.involved
            else []
            for r in (0, 1)
        ]
        self._spins = on_each_register(maps, self._spins)
        if flipped := tuple(
            r for segment in segments for r in excursion.involved if excursion.flips(segment, r)
        ):
            branches = np.arange(len(self._amplitudes)).reshape(len(storages[0].m), -1)
            order = np.flip(branches, flipped).ravel()
            self._amplitudes, self._logs = self._amplitudes[order], self._logs[np.ix_(order, order)]

    def open_port(self, port: float) -> None:
        self._excursion = self._excursion.with_open_port(port)

    def fork(self, segments: int) -> Self:
        return copy(self)

    def spins(self) -> Complex:
        return self._spins * by_element(np.exp(self._logs), self._excursion)

    def moments(self) -> tuple[complex, float]:
        data, ancilla = (storage.populations for storage in self._excursion.core_storages)
        populations = (data @ self._spins @ ancilla.T).real.ravel()
        photons = populations @ np.abs(self._amplitudes) ** 2
        return complex(populations @ self._amplitudes), float(photons)

    def mode(self, weights: Complex) -> Complex:
        amplitudes, (data, ancilla) = self._amplitudes, self._excursion.core_storages
        photons = np.abs(amplitudes) ** 2
        log_overlaps = outer(amplitudes) - np.add.outer(photons, photons) / 2
        factors = self._spins * by_element(np.exp(self._logs - log_overlaps), self._excursion)
        ket = np.add.outer(data.ket * len(ancilla.m), ancilla.ket).ravel()
        bra = np.add.outer(data.bra * len(ancilla.m), ancilla.bra).ravel()
        levels = fock_levels(amplitudes)

        def coherent(branch: int) -> Complex:
            n = np.arange(levels)
            log_chances = xlogy(n, photons[branch]) - photons[branch] - gammaln(n + 1)
            return np.asarray(np.exp(log_chances / 2 + 1j * n * np.angle(amplitudes[branch])))

        def block(element: int) -> Complex:
            return np.outer(coherent(ket[element]), coherent(bra[element]).conj())

        return weighted_blocks(weights * factors, levels, block)
