"""Plays an excursion of exact flips and weak noise on state vectors of the mode.

For each sequence of spin jumps, a branch carries a few vectors: one for no jump of the mode, and
the principal components of the rest. The work then follows the branches, and not the elements.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import groupby

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import Excursion
from gpg.engines.kernel.ensembles import Jumps, after_interval, branch_densities
from gpg.engines.kernel.error_shares import ErrorShares
from gpg.engines.kernel.frames import displaced, frames_at
from gpg.engines.kernel.intervals import Interval, Resolution, Sampled, parts
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.readout import as_closed
from gpg.engines.kernel.sample_errors import READOUT_SPREAD, cut_errors
from gpg.engines.kernel.spin_jumps import SpinJump, jump_matrix, spin_jumps
from gpg.engines.kernel.state import ROUNDING, thermal_levels, whole_tiles
from gpg.engines.kernel.tiles import tiled, untiled
from gpg.engines.linear_maps import Matrix, SpinMap
from gpg.engines.spin_maps import spin_maps
from gpg.model.branches import Branches
from gpg.model.brightness import enclosing_centre
from gpg.model.pulses import Homodyne
from gpg.model.segments import Segment
from gpg.model.terms import Ladder

_DIRECTIONS: tuple[Ladder, Ladder] = "lowering", "raising"


def unrotated_runs(excursion: Excursion) -> Iterator[tuple[list[Segment], bool, tuple[bool, bool]]]:
    """The core between its flips, whether the spins take part, and which registers are flipped."""
    marked, flipped = [], (False, False)
    for segment, with_spins in excursion.core:
        assert isinstance(segment, Segment)
        if segment.duration or segment.displacement:
            marked.append((segment._replace(rotations=(None, None)), (with_spins, flipped)))
        data, ancilla = (flipped[r] != excursion.flips(segment, r) for r in (0, 1))
        flipped = data, ancilla
    for (with_spins, flipped), run in groupby(marked, lambda pair: pair[1]):
        yield [segment for segment, _ in run], with_spins, flipped


@lru_cache(maxsize=32)
def _jumps(
    by_set: tuple[tuple[SpinJump, ...], ...], groups: tuple[tuple[int, int], ...], branches: int
) -> Jumps:
    """Each group, named by its register and place, has a digit for a jump down and one for up."""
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
    """`populations` has the chance of each branch, and only weighs the errors."""

    def __init__(self, excursion: Excursion, populations: Real, tolerance: float) -> None:
        self._excursion, self._shares = excursion, ErrorShares(tolerance, excursion.segments)
        self.frames = frames_at(0, count := len(populations))
        storages = excursion.core_storages
        self._groups = tuple((r, i) for r in (0, 1) for i in range(len(storages[r].groups)))
        photons, norm = excursion.environment.noise.thermal_photons, float(populations.sum())
        levels = thermal_levels(photons, self._shares.allowance(1) / (4 * norm + 1e-300))
        ratio, n = photons / (1 + photons), np.arange(levels)
        vectors = np.zeros((levels + WIDTH, count, whole_tiles(levels + WIDTH)), dtype=complex)
        vectors[n, :, n] = np.sqrt((1 - ratio) * ratio**n)[:, None]
        weights = np.empty((levels, count))
        weights[:] = populations
        self._ensemble = tiled(vectors).reshape(len(vectors), -1), 0 * n, weights
        self._densities = branch_densities(self._ensemble)[0]
        self._shares.error = 2 * norm * ratio**levels + ROUNDING * norm * len(excursion.actions)

    @property
    def error(self) -> float:
        return self._shares.error

    def play(self) -> None:
        excursion, environment = self._excursion, self._excursion.environment
        spread, upright, resolution = math.inf, excursion.branches(), Resolution()
        if excursion.reads_out:
            spread = READOUT_SPREAD
        elif not any(isinstance(closing, Homodyne) for closing in excursion.closings):
            ends = excursion.amplitudes[-1][-1]
            spread = 0.1 + 2 * float(np.abs(ends - enclosing_centre(ends)).max())
        for segments, with_spins, flipped in unrotated_runs(excursion):
            if not any(segment.duration for segment in segments):
                for segment in segments:
                    self.frames = displaced(self.frames, segment.displacement)
                continue
            jumps = spin_jumps(excursion.core_storages, environment.noise, flipped) * with_spins
            branches = upright
            if any(flipped):
                signs = np.array([[-1 if one else 1] for one in flipped])
                branches = Branches(upright.m * signs, upright.weighted_m * signs)
            own = Interval(tuple(segments), branches, environment, jumps, spread, resolution, False)
            whole = self._shares.allowance(ErrorShares.claims(segments))
            for sampled, allowance, _ in parts(own, self, whole, lambda s, _: (s, s.node_ordering)):
                self._apply(sampled, allowance, spread)

    def densities(self) -> Complex:
        return self._densities

    def _resize(self, levels: int) -> None:
        vectors, histories, weights = self._ensemble
        old = vectors.reshape(len(vectors), weights.shape[1], -1)
        if old.shape[2] != 2 * levels:
            new, common = np.zeros((*old.shape[:2], 2 * levels)), min(old.shape[2], 2 * levels)
            new[..., :common] = old[..., :common]
            self._ensemble = new.reshape(len(new), -1), histories, weights

    def _apply(self, sampled: Sampled, allowance: float, spread: float) -> None:
        self._resize(levels := math.isqrt(sampled.evolution.shape[1] // 2))
        by_node = np.einsum("snsn->n", sampled.overlaps).real
        shares = np.maximum(by_node / (sampled.chance + 1e-300), 1 / max(1, len(by_node)))
        by_set = tuple(family.jumps for family in sampled.families)
        jumps = _jumps(by_set, self._groups, len(sampled.classes))
        self._ensemble, dropped = after_interval(
            self._ensemble, sampled.operators, sampled.evolution, sampled.spin_decay,
            sampled.classes, jumps, sampled.by_level, sampled.origins, shares, 0.47 * allowance,
        )  # fmt: skip
        self._densities, populations = branch_densities(self._ensemble)
        costs, kept = cut_errors(populations, spread), levels
        while kept > WIDTH and costs[kept - WIDTH - 2] <= allowance / 40:
            kept -= WIDTH
        if kept < levels:
            self._resize(kept)
            self._densities = self._densities[:, :kept, :kept].copy()
        # Normalising the result may double what is left out.
        self._shares.error += sampled.error + sampled.node_ordering + 2 * dropped + costs[kept]
        self.frames = sampled.frames

    def _maps(self, history: int) -> tuple[list[SpinMap], list[SpinMap]]:
        maps: tuple[list[SpinMap], list[SpinMap]] = [], []
        while history:
            history, digit = divmod(history, 1 + 2 * len(self._groups))
            (register, group), operator = self._groups[(digit - 1) // 2], _DIRECTIONS[1 - digit % 2]
            storage = self._excursion.core_storages[register]
            maps[register].append(Matrix(jump_matrix(storage, group, operator)))
        return maps

    def _rows(self) -> list[tuple[int, slice]]:
        """Those of each history, which lie together."""
        histories: Index = self._ensemble[1]
        rows, first = [], 0
        for history, run in groupby(histories.tolist()):
            rows.append((history, slice(first, first := first + len([*run]))))
        return rows

    def spin_jumps(self) -> list[tuple[list[SpinMap], list[SpinMap]]]:
        """For each history, its jumps on each register."""
        return [self._maps(history) for history, _ in self._rows()]

    def factors(self) -> Complex:
        """On each pair of branches, with axes (closing, history, ket, bra)."""
        closings, noise = self._excursion.closings, self._excursion.environment.noise
        (count, levels, _), by_history = self._densities.shape, self._rows()
        vectors = untiled(self._ensemble[0][: len(self._ensemble[1])]).reshape(-1, count, levels)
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
        excursion, environment = self._excursion, self._excursion.environment
        without = replace(environment, noise=replace(environment.noise, relaxation=0))
        meanwhile = excursion.actions[excursion.start : excursion.stop]
        return [
            spin_maps(meanwhile, register, storage, without) + later if storage.qubits else later
            for (register, storage), later in zip(
                enumerate(excursion.core_storages),
                excursion.involved_maps(excursion.stop),
                strict=True,
            )
        ]
