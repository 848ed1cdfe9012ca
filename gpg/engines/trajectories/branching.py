"""The steps that turn a vector into a mixture: the start, a reading, a reset or a change of size.

The exact rows keep every component that matters. A sampled row keeps one, chosen by its chance.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import comb

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.vectors import Vectors
from gpg.engines.kernel.frames import thermal_state
from gpg.engines.spins.linear_maps import apply_maps
from gpg.engines.spins.maps import preparation_maps, spin_maps
from gpg.engines.spins.storage import Storage, Storages
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import components, kraus_operators
from gpg.engines.trajectories.windows import in_window
from gpg.model.counting import kept_chances
from gpg.model.device import Noise
from gpg.model.pulses import REGISTERS, Count, Delete, Homodyne, Insert
from gpg.model.terms import Equation

# A sampled row with less trace than this is dropped or raised to it, at random and without bias.
_LEAST_TRACE = 0.25
# Rows are laid out whole to be read, so only so many at once.
_ROWS_AT_ONCE = 16


def prepared(storage: Storage, states: Complex, noise: Noise) -> Iterator[tuple[int, Complex]]:
    """Yields (sector, vector by input and branch) for a register prepared in these `states`."""
    inputs, count = len(states), len(storage.m)
    elements = storage.states(
        np.einsum("im,jn->ijmn", states, states.conj()).reshape(inputs**2, *[states.shape[1]] * 2)
    )
    elements = apply_maps(preparation_maps(storage, noise), elements).reshape(inputs, inputs, -1)
    for sector in range(storage.sector.max() + 1):
        mask, density = storage.sector == sector, np.zeros((inputs, count, inputs, count), complex)
        density[:, storage.ket[mask], :, storage.bra[mask]] = elements[..., mask].transpose(2, 0, 1)
        if np.abs(density).max() > 1e-15:
            yield from (
                (sector, vector.reshape(inputs, count))
                for vector in components(density.reshape(inputs * count, -1))
            )


class Unravelling:
    """Chooses among components: at random with a generator, or else all but an `allowance`."""

    def __init__(self, rng: np.random.Generator | None, allowance: float = 0.0) -> None:
        self._rng, self._allowance, self.dropped = rng, allowance, 0.0

    def _likely(self, rows: Rows) -> Rows:
        traces = rows.weights * rows.norms
        if self._rng is None:
            order = np.argsort(traces)
            rare = min(
                len(rows) - 1, int(np.searchsorted(np.cumsum(traces[order]), self._allowance))
            )
            self.dropped += float(traces[order[:rare]].sum())
            return rows[np.sort(order[rare:])]
        # Rows of one sample lie far apart, and neighbours are alike: a comb keeps an even share.
        chances = np.minimum(1, traces / _LEAST_TRACE)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + self._rng.random()), prepend=0))
        return rows[kept].weighted(1 / chances[kept])

    def _with_vectors(self, rows: Rows, dense: Complex) -> Rows:
        """Gives the rows these vectors, at unit norm if sampled and at unit weight if exact."""
        norms = (dense.real**2 + dense.imag**2).sum(axis=(1, 2, 3))
        weights = np.ones(len(rows)) if self._rng is None else rows.weights * norms
        scales = np.sqrt(rows.weights if self._rng is None else 1 / (norms + 1e-300))
        return replace(
            rows, vectors=Vectors.of(dense * scales[:, None, None, None]), weights=weights
        )

    def _chosen(self, chances: Real) -> Index:
        assert self._rng is not None
        totals = np.cumsum(chances, axis=1)
        drawn = self._rng.random(len(chances)) * totals[:, -1]
        return np.asarray((totals < drawn[:, None]).sum(axis=1))

    def with_a_new_mode(self, rows: Rows, spins: Complex, noise: Noise) -> Rows:
        """Puts the mode's thermal state beside spins with axes (row, input, branch)."""
        chances, tail = thermal_state(noise, self._allowance or 1e-9)
        chances, indices = chances[chances > 0], np.arange(len(rows))
        if self._rng is None:
            self.dropped += tail * float(rows.weights @ (np.abs(spins) ** 2).sum(axis=(1, 2)))
            indices, levels = (axis.ravel() for axis in np.indices((len(rows), len(chances))))
            rows = rows[indices].weighted(chances[levels])
        else:
            levels = self._chosen(np.tile(chances, (len(rows), 1)))
        mode = np.eye(int(levels.max(initial=0)) + 1)[levels]
        return self._likely(
            self._with_vectors(rows, spins[indices, ..., None] * mode[:, None, None])
        )

    def closed(self, rows: Rows, window: Homodyne | None, centre: complex, noise: Noise) -> Rows:
        """Plays a reading in the window, or else a reset, on rows in one frame about the centre."""
        if self._rng is not None:
            chosen = (
                self._one_level(rows) if window is None else self._read(rows, window, centre, noise)
            )
            return self.with_a_new_mode(rows, chosen, noise)
        parts: list[tuple[Index, Complex]] = []
        for sectors in np.unique(rows.sectors, axis=0):
            some = np.flatnonzero((rows.sectors == sectors).all(axis=1))
            values = rows[some].vectors.dense()
            if window is not None:
                values = in_window(values, window, noise.homodyne_efficiency, centre)
            flat = np.moveaxis(values, 0, 2).reshape(math.prod(values.shape[1:3]), -1)
            found = components(flat @ flat.conj().T + 1e-300 * np.eye(len(flat)))
            parts.append((np.full(len(found), some[0]), found.reshape(-1, *values.shape[1:3])))
        indices, spins = map(np.concatenate, zip(*parts, strict=True))
        return self.with_a_new_mode(rows[indices], spins, noise)

    def _one_level(self, rows: Rows) -> Complex:
        """Each row's spins beside a level that is drawn by its population, with the row's norm."""
        vectors = rows.vectors
        drawn = vectors.one_of_each_row(self._chosen(vectors.squares.reshape(len(rows), -1)))
        spins = vectors.at_levels(self._chosen(np.abs(drawn) ** 2))
        squares = (np.abs(spins) ** 2).sum(axis=(1, 2))
        return np.asarray(spins * np.sqrt(rows.norms / (squares + 1e-300))[:, None, None])

    def _read(self, rows: Rows, window: Homodyne, centre: complex, noise: Noise) -> Complex:
        """Each row's spins beside one component of the window, with the window's probability."""
        spins = np.zeros(rows.vectors.starts.shape, dtype=complex)
        order = np.argsort(rows.vectors.lengths.max(axis=(1, 2)), kind="stable")
        for some in np.array_split(order, math.ceil(len(rows) / _ROWS_AT_ONCE)):
            values = in_window(
                rows[some].vectors.dense(), window, noise.homodyne_efficiency, centre
            )
            parts = values.view(float).reshape(len(some), -1, 2 * values.shape[3])
            chances = np.einsum("rvx,rvx->rx", parts, parts).reshape(len(some), -1, 2).sum(axis=2)
            chosen, each = self._chosen(chances), np.arange(len(some))
            scales = np.sqrt(chances.sum(axis=1) / (chances[each, chosen] + 1e-300))
            spins[some] = values[each, :, :, chosen] * scales[:, None, None]
        return spins

    def counted(self, rows: Rows, count: Count, storages: Storages, noise: Noise) -> Rows:
        """Plays a count in its window, leaving the register in one branch and any sector."""
        register = REGISTERS.index(count.register)
        storage, shape = storages[register], [len(one.m) for one in storages]
        branches = np.indices(shape)[register].ravel()
        members = np.equal.outer(branches, np.arange(shape[register]))
        weights = np.rint(storage.m + storage.qubits / 2).astype(np.int64)
        kept = kept_chances(count, storage.qubits, noise.readout_error)[weights]
        factors = kept[:, None] * _sectors_after_a_count(storage)
        populations = rows.vectors.squares.sum(axis=1) @ members
        chances = (populations[..., None] * factors).reshape(len(rows), -1)
        if self._rng is None:
            chances[0, 0] += 1e-300  # Even an impossible count keeps a row.
            indices, outcomes = np.nonzero(chances)
            gains = factors.ravel()[outcomes]
        else:
            indices = np.flatnonzero(chances.any(axis=1))
            outcomes = self._chosen(chances[indices])
            gains = factors.ravel()[outcomes] * chances[indices].sum(axis=1)
            gains /= chances[indices, outcomes]
        rows, (found, sectors) = rows[indices], np.divmod(outcomes, factors.shape[1])
        sources = np.where(branches == found[:, None], np.arange(len(branches)), -1)
        sectors = np.where(np.arange(2) == register, sectors[:, None], rows.sectors)
        rows = replace(rows, vectors=rows.vectors.gathered(sources), sectors=sectors)
        rows = self._likely(rows.weighted(gains))
        if self._rng is None:
            return self._merged(rows)
        return rows.normalised() if len(rows) else rows

    def _merged(self, rows: Rows) -> Rows:
        """Rewrites the mixture with orthogonal rows, and drops the unlikely ones."""
        dense = rows.vectors.dense() * np.sqrt(rows.weights)[:, None, None, None]
        flat, first = dense.reshape(len(rows), -1), rows.vectors.lengths.any(axis=1).argmax(axis=1)
        kinds = np.unique(np.column_stack([rows.sectors, first]), axis=0, return_inverse=True)[1]
        for kind in np.flatnonzero(np.bincount(kinds) > 1):
            alike = flat[kinds == kind]
            flat[kinds == kind] = np.linalg.eigh(alike @ alike.conj().T)[1].conj().T @ alike
        return self._likely(self._with_vectors(replace(rows, weights=np.ones(len(rows))), dense))

    def resized(
        self, rows: Rows, change: Insert | Delete, storages: Storages, equation: Equation
    ) -> Rows:
        """Plays an insertion or a deletion on rows whose branches share a frame."""
        data, dense = storages[0], rows.vectors.dense()
        channel = apply_maps(
            spin_maps([change], 0, data, equation), np.eye(data.size, dtype=complex)
        ).T
        parts = []
        for before, after, matrix in kraus_operators(channel, data, data.after(change)):
            some = np.flatnonzero(rows.sectors[:, 0] == before)
            mapped = matrix @ dense[some].reshape(
                len(some), dense.shape[1], len(data.m), dense[0, 0].size // len(data.m)
            )
            shape = len(some), dense.shape[1], len(matrix) * len(storages[1].m), dense.shape[3]
            parts.append((some, np.full(len(some), after), mapped.reshape(shape)))
        indices, sectors, mapped = map(np.concatenate, zip(*parts, strict=True))
        rows = replace(rows[indices], sectors=np.column_stack([sectors, rows.sectors[indices, 1]]))
        return self._likely(self._with_vectors(rows, mapped))


def _sectors_after_a_count(storage: Storage) -> Real:
    """Computes the chance of each sector for a bit string of a branch. Axes: branch, sector."""
    qubits = storage.groups[0].qubits
    weights = np.rint(storage.m_by_group[0] + qubits / 2)[:, None]
    sectors = np.arange(qubits // 2 + 1)
    copies = comb(qubits, sectors) - comb(qubits, sectors - 1)
    holds_the_weight = sectors <= np.minimum(weights, qubits - weights)
    return np.asarray(holds_the_weight * copies / comb(qubits, weights))


def reduced(rows: Rows, storages: Storages, register: int) -> Complex:
    """One register's weighted |input><input'| after each row. Axes: row, input, input', element."""
    storage, dense = storages[register], rows.vectors.dense()
    inputs, count = dense.shape[1], len(storage.m)
    split = dense.reshape(len(rows), inputs, len(storages[0].m), len(storages[1].m), -1)
    flat = np.moveaxis(split, 2 + register, 2).reshape(len(rows), inputs * count, -1)
    gram = (flat @ flat.conj().swapaxes(1, 2)).reshape(len(rows), inputs, count, inputs, count)
    elements = gram.swapaxes(2, 3)[..., storage.ket, storage.bra]
    weights = (rows.sectors[:, register, None] == storage.sector) * rows.weights[:, None]
    return np.asarray(elements * weights[:, None, None])
