"""Plays an excursion of exact flips and weak noise on state vectors of the mode.

For each sequence of spin jumps, a branch carries a few vectors: one for no jump of the mode, and
the principal components of the rest. The work then follows the branches, and not the elements.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import TypeAlias

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.excursion import Closing, Excursion
from gpg.engines.kernel.frames import frames_at
from gpg.engines.kernel.kraus import (
    ErrorShares,
    KrausInterval,
    KrausSet,
    cut_errors,
    padded,
    parts,
    spin_jumps,
)
from gpg.engines.kernel.readout import closing_basis
from gpg.engines.kernel.state import ROUNDING, thermal_levels
from gpg.engines.linear_maps import Matrix, SpinMap
from gpg.engines.spin_maps import OPERATORS, spin_maps
from gpg.engines.storage import Storage
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import enclosing_centre
from gpg.model.segments import Segment
from gpg.model.terms import Ladder
from gpg.spin.channels import Sparse, local_sandwich

# The spin jumps so far, each a register, a group and an operator. Only each group's are in order.
_History: TypeAlias = tuple[tuple[int, int, Ladder], ...]
# Vectors with axes (component, branch, level), and what a branch's squared norm counts for.
_Ensemble: TypeAlias = tuple[Complex, Real]


@lru_cache(maxsize=32)
def jump_matrix(storage: Storage, group: int, operator: Ladder) -> Sparse:
    """ρ -> Σ L_i ρ L_i† over the qubits of one group."""
    return storage.lifted(group, local_sandwich(storage.groups[group].qubits, OPERATORS[operator]))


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


class PureStates:
    """`populations` has the chance of each branch, and only weighs the errors."""

    def __init__(self, excursion: Excursion, populations: Real, tolerance: float) -> None:
        self._excursion, self._shares = excursion, ErrorShares(tolerance, excursion.segments)
        self.frames = frames_at(0, len(populations))
        photons, norm = excursion.environment.noise.thermal_photons, float(populations.sum())
        levels = thermal_levels(photons, self._shares.allowance(1) / max(2 * norm, 1e-300))
        ratio = photons / (1 + photons)
        thermal = np.diag(np.sqrt((1 - ratio) * ratio ** np.arange(levels)))
        vectors = np.repeat(thermal[:, None] + 0j, len(populations), axis=1)
        self._ensembles: dict[_History, _Ensemble] = {
            (): (padded(vectors, levels + 3, 1), populations)
        }
        self._shares.error = 2 * norm * ratio**levels + ROUNDING * norm * len(excursion.actions)

    @property
    def error(self) -> float:
        return self._shares.error

    def play(self) -> None:
        excursion, environment = self._excursion, self._excursion.environment
        spread, upright = math.inf, excursion.branches()
        if excursion.only_resets:
            ends = propagate(excursion.segments, upright, environment).amplitudes[-1]
            spread = 0.1 + 2 * float(np.abs(ends - enclosing_centre(ends)).max())
        for segments, with_spins, flipped in unrotated_runs(excursion):
            signs = np.where(flipped, -1, 1)[:, None]
            jumps = spin_jumps(excursion.core_storages, environment.noise, flipped) * with_spins
            branches = Branches(upright.m * signs, upright.weighted_m * signs)
            stretch = KrausInterval(segments, branches, environment, jumps, spread)
            whole = self._shares.allowance(ErrorShares.claims(segments))
            for kraus, allowance, _ in parts(stretch, self, whole):
                self._apply(kraus, allowance, spread)

    def densities(self) -> Complex:
        weighted = np.concatenate(
            [own * np.sqrt(weights)[:, None] for own, weights in self._ensembles.values()]
        )
        return np.asarray(weighted.transpose(1, 2, 0) @ weighted.transpose(1, 0, 2).conj())

    def _apply(self, kraus: KrausSet, allowance: float, spread: float) -> None:
        levels, classes = kraus.unitary.shape[-1], kraus.classes
        decay = kraus.mode_decay[classes] * kraus.spin_decay[:, None, None]
        order = {
            history: (_times(decay, padded(vectors, levels, 1)), weights)
            for history, (vectors, weights) in self._ensembles.items()
        }
        total = [*order.items()]
        for jumps in range(1, 100):
            jumped = [one for pair in order.items() for one in _jumped(*pair, kraus, jumps)]
            order, chance = self._compressed(jumped, allowance / 4 / 2**jumps)
            total += order.items()
            # All later orders together bring less than twice the next.
            if (left_out := 2 * chance * kraus.repetition / (jumps + 1)) < allowance / 4:
                self._shares.error += left_out
                break
        final = kraus.unitary[classes] @ decay
        total = [(history, (_times(final, own), weights)) for history, (own, weights) in total]
        ensembles = self._compressed(total, allowance / 4)[0]
        by_level: Real | int = sum(
            weights @ (np.abs(own) ** 2).sum(axis=0) for own, weights in ensembles.values()
        )
        costs = cut_errors(np.zeros(levels) + by_level, spread)
        kept = max(4, min(levels, 2 + int(np.argmax(costs <= allowance / 40))))
        self._ensembles = {h: (own[..., :kept], weights) for h, (own, weights) in ensembles.items()}
        self._shares.error += kraus.error + float(costs[kept])
        self.frames = kraus.frames

    def _compressed(
        self, ensembles: list[tuple[_History, _Ensemble]], allowance: float
    ) -> tuple[dict[_History, _Ensemble], float]:
        """Each history's principal components, and their total probability."""
        gathered: dict[_History, list[_Ensemble]] = {}
        for history, ensemble in ensembles:
            gathered.setdefault(history, []).append(ensemble)
        compressed, chance = {}, 0.0
        for history, alike in gathered.items():
            vectors, weights = np.concatenate([own for own, _ in alike]), alike[0][1]
            if len(vectors) > vectors[0].size:
                fewer = np.asarray(np.linalg.qr(vectors.reshape(len(vectors), -1), "r"))
                vectors = fewer.reshape(-1, *vectors.shape[1:])
            rows = (vectors * np.sqrt(weights)[:, None]).reshape(len(vectors), -1)
            chances, components = np.linalg.eigh(rows.conj() @ rows.T)
            # Normalising the result may double what is left out.
            dropped = 2 * np.cumsum(chances.clip(0))
            spare = int(np.searchsorted(dropped, allowance / len(gathered)))
            # The state with no jump is kept, even if there is nothing in it.
            spare = min(spare, len(chances) - (not history))
            self._shares.error += dropped[spare - 1] if spare else 0.0
            if spare < len(chances):
                compressed[history] = np.tensordot(components[:, spare:].T, vectors, 1), weights
                chance += float(chances[spare:].sum())
        return compressed, chance

    def factors(
        self, closing: Closing
    ) -> list[tuple[tuple[list[SpinMap], list[SpinMap]], Complex]]:
        """For each history, its jumps on each register and the factor on each pair of branches."""
        excursion = self._excursion
        levels = self._ensembles[()][0].shape[-1]
        efficiency = excursion.environment.noise.homodyne_efficiency
        basis, terms = closing_basis(closing, efficiency, self.frames, levels), []
        for history, (vectors, _) in self._ensembles.items():
            rows = (vectors.swapaxes(0, 1) @ basis).reshape(len(basis), -1)
            data, ancilla = (
                [Matrix(jump_matrix(storage, *jump[1:])) for jump in history if jump[0] == register]
                for register, storage in enumerate(excursion.core_storages)
            )
            terms.append((([*data], [*ancilla]), rows @ rows.conj().T))
        return terms  # type: ignore[return-value]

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


def _times(matrices: Complex, vectors: Complex) -> Complex:
    """Each branch's matrices, which have axes (..., branch, level, level), on all its vectors."""
    products = matrices @ vectors.transpose(1, 2, 0)
    return np.moveaxis(products, -1, 0).reshape(-1, *vectors.shape[1:])


def _jumped(
    history: _History, ensemble: _Ensemble, kraus: KrausSet, order: int
) -> Iterator[tuple[_History, _Ensemble]]:
    """The next term of exp(J)."""
    vectors, weights = ensemble
    for jumps, _, by_class, _ in kraus.jumps:
        operators = by_class[:, kraus.classes] / math.sqrt(order)
        if not jumps:
            yield history, (_times(operators, vectors), weights)
        for jump in jumps:
            reached = jump.source >= 0
            arriving = vectors[:, jump.source] * (math.sqrt(jump.rate) * reached[:, None])
            longer = tuple(sorted((*history, jump[:3]), key=lambda one: one[:2]))
            counted = (weights * jump.rates / jump.rate)[jump.source] * reached
            yield longer, (_times(operators, arriving), counted)
