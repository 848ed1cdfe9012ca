"""Plays an excursion of exact flips and weak noise on state vectors of the mode.

For each sequence of spin jumps, a branch carries a few vectors: one for no jump of the mode, and
the principal components of the rest. The work then follows the branches, and not the elements.
"""

import math
from functools import lru_cache
from itertools import groupby

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.cutoffs import LEVEL_STEP, cut_errors
from gpg.engines.arithmetic.ensembles import (
    Jumps,
    after_interval,
    branch_densities,
    ensemble_of,
    vectors_of,
    with_levels,
)
from gpg.engines.excursion import Excursion
from gpg.engines.kernel.driver import Stretch
from gpg.engines.kernel.frames import displaced, frames_at, thermal_state
from gpg.engines.kernel.jumps.intervals import (
    JumpSeries,
    KernelInterval,
    Resolution,
    allows_few_jumps,
    parts,
)
from gpg.engines.kernel.jumps.spin_jumps import SpinJump, jump_matrix, spin_jumps
from gpg.engines.kernel.readout import as_closed, readout_spread
from gpg.engines.spins.linear_maps import Matrix, SpinMap
from gpg.engines.spins.maps import spin_maps
from gpg.engines.tolerance import ON_VECTORS, ROUNDING, Account
from gpg.model.brightness import enclosing_centre
from gpg.model.pulses import Homodyne
from gpg.model.terms import SIGMA_MINUS, SIGMA_PLUS, SPIN_DEPHASINGS, Form

_DIRECTIONS = SIGMA_MINUS, SIGMA_PLUS
# Even the branches of a closed loop end about this far apart, after a jump.
_LEAST_SPREAD = 0.1


def _spread(excursion: Excursion, populations: Real) -> float:
    ends = excursion.amplitudes[-1][-1]
    if excursion.reads_out:
        return readout_spread(excursion, excursion.core_storages, ends, populations > 0)
    if any(isinstance(closing, Homodyne) for closing in excursion.closings):
        return math.inf
    return _LEAST_SPREAD + 2 * float(np.abs(ends - enclosing_centre(ends)).max())


@lru_cache(maxsize=32)
def _jumps(
    by_set: tuple[tuple[SpinJump, ...], ...], groups: tuple[tuple[int, int], ...], branches: int
) -> Jumps:
    """Tabulates the jumps. Each (register, group) has one digit for down and one for up."""
    rows = []
    for index, members in enumerate(by_set):
        if not members:
            rows.append((index, 0, 1.0, np.arange(branches), np.ones(branches)))
        for jump in members:
            digit = 1 + 2 * groups.index((jump.register, jump.group))
            digit += _DIRECTIONS.index(jump.operator)
            rows.append((index, digit, jump.rate, jump.source, jump.rates / jump.rate))
    sets, digits, rates, sources, qubits = (
        np.array([row[column] for row in rows], dtype=kind)
        for column, kind in enumerate((np.int64, np.int64, float, np.int64, float))
    )
    shape, ranks = (len(rows), branches), np.arange(1, 2 + 2 * len(groups)) // 2
    return Jumps(sets, digits, rates, sources.reshape(shape), qubits.reshape(shape), ranks)


class PureStates:
    """A step with a state of its own. A flipped register's branches keep their upright names.

    `populations` has the chance of each branch, and only weighs the errors.
    """

    def __init__(self, excursion: Excursion, populations: Real, account: Account) -> None:
        self._excursion, self._account, self._spread = (
            excursion,
            account,
            _spread(excursion, populations),
        )
        self._resolution, self._flipped = Resolution(), (False, False)
        self.frames = frames_at(0, len(populations))
        storages, norm = excursion.core_storages, float(populations.sum()) + 1e-300
        self._groups = tuple((r, i) for r in (0, 1) for i in range(len(storages[r].groups)))
        thermal, tail = thermal_state(excursion.environment.noise, account.draw(1) / 2 / norm)
        rows = (
            np.eye(len(thermal), len(thermal) + LEVEL_STEP * (thermal[-1] > 0))
            * np.sqrt(thermal)[:, None]
        )
        self._ensemble = ensemble_of(
            rows[thermal > 0, None].repeat(len(populations), 1), populations
        )
        self._densities = branch_densities(self._ensemble)[0]
        account.book(norm * (tail + ROUNDING * len(excursion.actions)))

    @staticmethod
    def qualifies(excursion: Excursion, stretch: Stretch) -> bool:
        return stretch.kind in ("unrotated", "flip") and allows_few_jumps(excursion.equation)

    def play(self, stretch: Stretch) -> None:
        excursion, flipped = self._excursion, self._flipped
        if not stretch.duration:
            for segment in stretch.segments:
                if segment.displacement:
                    self.frames = displaced(self.frames, segment.displacement)
                data, ancilla = (flipped[r] != excursion.flips(segment, r) for r in (0, 1))
                self._flipped = flipped = data, ancilla
            return
        jumps = (
            spin_jumps(excursion.core_storages, excursion.equation, flipped) * stretch.with_spins
        )
        interval = KernelInterval(
            tuple(stretch.segments), excursion.branches(), (1 - 2 * flipped[0], 1 - 2 * flipped[1]),
            excursion.equation, stretch.with_spins, jumps, self._spread, self._resolution,
            mixed=False,
        )  # fmt: skip
        whole = self._account.draw(stretch.work)
        for series, allowance, _ in parts(interval, self, whole, lambda s, _: (s, s.node_ordering)):
            self._apply(series, allowance)

    def densities(self) -> Complex:
        return self._densities

    def _apply(self, series: JumpSeries, allowance: float) -> None:
        quadrature, levels = series.quadrature, series.quadrature.levels
        by_node = np.einsum("snsn->n", quadrature.overlaps).real
        shares = np.maximum(by_node / (series.chance + 1e-300), 1 / max(1, len(by_node)))
        jumps = _jumps(tuple(js.jumps for js in series.sets), self._groups, len(series.classes))
        # Normalising the result may double what is left out.
        self._ensemble, dropped = after_interval(
            with_levels(self._ensemble, levels), quadrature.at_nodes.operators,
            quadrature.evolution, series.spin_decay, series.classes, jumps,
            quadrature.at_nodes.chances[0], quadrature.sources.origins, shares,
            ON_VECTORS.rare_vectors * allowance / 2,
        )  # fmt: skip
        self._densities, populations = branch_densities(self._ensemble)
        costs, kept = cut_errors(populations, self._spread), levels
        # Two levels to spare save the next interval a retry.
        while kept > LEVEL_STEP and costs[kept - LEVEL_STEP - 2] <= ON_VECTORS.cutoff * allowance:
            kept -= LEVEL_STEP
        if kept < levels:
            self._ensemble = with_levels(self._ensemble, kept)
            self._densities = self._densities[:, :kept, :kept].copy()
        self._account.book(series.error + series.node_ordering + 2 * dropped + costs[kept])
        self.frames = series.frames

    def _maps(self, history: int) -> tuple[list[SpinMap], list[SpinMap]]:
        maps: tuple[list[SpinMap], list[SpinMap]] = [], []
        while history:
            history, digit = divmod(history, 1 + 2 * len(self._groups))
            (register, group), operator = self._groups[(digit - 1) // 2], _DIRECTIONS[1 - digit % 2]
            storage = self._excursion.core_storages[register]
            maps[register].append(Matrix(jump_matrix(storage, group, operator)))
        return maps

    def _rows(self) -> list[tuple[int, slice]]:
        """Lists each history with the slice of the ensemble's rows that have it."""
        histories: Index = self._ensemble[1]
        rows, first = [], 0
        for history, run in groupby(histories.tolist()):
            rows.append((history, slice(first, first := first + len([*run]))))
        return rows

    def spin_jumps(self) -> list[tuple[list[SpinMap], list[SpinMap]]]:
        """For each history, its jumps on each register."""
        return [self._maps(history) for history, _ in self._rows()]

    def factors(self) -> Complex:
        """Computes the factor on each pair of branches. Axes: closing, history, ket, bra."""
        closings, noise = self._excursion.closings, self._excursion.environment.noise
        count, by_history = len(self.frames), self._rows()
        vectors = vectors_of(self._ensemble)
        out = np.empty((len(closings), len(by_history), count, count), dtype=complex)
        each = as_closed(vectors.swapaxes(0, 1), closings, noise.homodyne_efficiency, self.frames)
        for factors, seen in zip(out, each, strict=True):
            conjugate = seen.conj()
            for factor, (_, rows) in zip(factors, by_history, strict=True):
                factor[:] = (
                    seen[:, rows].reshape(count, -1) @ conjugate[:, rows].reshape(count, -1).T
                )
        return out

    def afterwards(self) -> list[list[SpinMap]]:
        """The flips, the dephasing and the precession meanwhile, and what follows the core."""
        excursion = self._excursion
        waiting = excursion.equation.only(SPIN_DEPHASINGS | {Form.PRECESSION})
        meanwhile = excursion.actions[excursion.start : excursion.stop]
        return [
            spin_maps(meanwhile, register, storage, waiting) + later if storage.qubits else later
            for (register, storage), later in zip(
                enumerate(excursion.core_storages),
                excursion.involved_maps(excursion.stop),
                strict=True,
            )
        ]
