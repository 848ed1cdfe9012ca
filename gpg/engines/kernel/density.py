"""The density matrix of spins and mode, on which every step of the kernel but one acts."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.blocks import (
    Blocks,
    fill,
    level_populations,
    overlaps,
    spare_arrays,
    summed_densities,
)
from gpg.engines.arithmetic.cutoffs import LEVEL_STEP, Truncation, round_up
from gpg.engines.arithmetic.kraus_sums import KrausFamily, KrausSum
from gpg.engines.excursion import Closing, CountPhotons, Excursion, register_of
from gpg.engines.kernel.driver import Stretch, UnmixedRun
from gpg.engines.kernel.frames import frames_at, into_one_frame, level_phases, thermal_state
from gpg.engines.kernel.readout import closing_matrices, readout_spread
from gpg.engines.spins.layout import Layout, layout_of
from gpg.engines.spins.linear_maps import SpinMap, on_each_register
from gpg.engines.spins.maps import dephasing_maps, spin_maps
from gpg.engines.tolerance import ROUNDING, Account
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import enclosing_centre
from gpg.model.pulses import Count, Homodyne
from gpg.model.terms import Equation

# A branch less likely than this hardly overlaps with what is cut off from another.
_RARE = 1e-5
# What later gates add to the spread, as far as an experiment's figures can tell.
_LATER_SPREAD = 0.5
# With less than this before a reset, `_truncation_error` often calls for a second play.
_LAST_SPREAD = 0.35
# What one pass over the blocks rounds off in single precision, and the elements that repay it.
_SINGLE_ROUNDING, _MANY_ELEMENTS = 3e-8, 1000
# Single precision is given up once its rounding has taken this share of the tolerance.
_SINGLE_SHARE = 1 / 3
# Up to this size, the registers' maps are faster as one dense matrix.
_ONE_MATRIX_ELEMENTS = 600
PullBack = Callable[[Blocks], Blocks]
WindowMatrices = Callable[[Homodyne, tuple[Index, Index], Index], tuple[Complex, Index]]


def _paired(operators: Complex) -> Complex:
    """Packs each two Hermitian operators A and B into A + iB, which halves the work."""
    paired = operators[::2].astype(complex)
    paired[: len(operators) // 2] += 1j * operators[1::2]
    return paired


def _unpaired(paired: Complex, layout: Layout) -> Complex:
    """Undoes `_paired`. The result has axes (operator, data's element, ancilla's element)."""
    mirrored = paired[:, layout.mirror].conj()
    both = np.stack([paired + mirrored, (paired - mirrored) / 1j], axis=1) / 2
    return both.reshape(-1, *layout.shape)


def _layout_for(excursion: Excursion, states: Complex) -> Layout:
    """Chooses a layout, which omits a register's coherences if nothing can need them."""
    data, ancilla = (
        len(excursion.involved) == 1
        or not excursion.keeps_weights(register)
        # Even an exact flip passes through the coherences, if it is played beside a rotation.
        or any(segment.rotations[register] for segment in excursion.segments)
        or bool(states.compress(storage.ket != storage.bra, 1 + register).any())
        for register, storage in enumerate(excursion.core_storages)
    )
    return layout_of(excursion.core_storages, (data, ancilla))


def _mapped(
    blocks: Blocks, maps: list[list[SpinMap]], layouts: tuple[Layout, Layout], adjoint: bool
) -> Blocks:
    matrices = blocks.matrices()
    columns = matrices.reshape(len(matrices), -1)

    def images(rows: Complex) -> Complex:
        mapped = on_each_register(maps, rows.reshape(-1, *layouts[0].shape), adjoint)
        return mapped.reshape(len(rows), -1).T

    if len(matrices) <= min(_ONE_MATRIX_ELEMENTS, columns.shape[1] / 4):
        mapped = images(np.eye(len(matrices), dtype=complex)) @ columns
    else:
        mapped = images(columns.T)
    held = layouts[1].with_populations(np.asarray(mapped.any(axis=1)))
    return Blocks.of(mapped.reshape(-1, *matrices.shape[1:]), held)


class Density:
    """ρ = Σ element ⊗ G_ket block G_bra†, for several Hermitian operators at once.

    The first operator bounds the others, and its populations choose the Fock levels. Dephasing and
    rotations about z commute with most steps, so they wait in `idle_times` and `phases`. Unless
    it is `cautious`, it expects the closings to see little of what is cut off early.
    """

    def __init__(
        self, excursion: Excursion, states: Complex, account: Account, cautious: bool
    ) -> None:
        self.excursion, self.account, self.truncation = excursion, account, Truncation(account)
        self._first = self.layout = layout = _layout_for(excursion, states)
        self._cautious, self._run = cautious, UnmixedRun((), False)
        self.frames = frames_at(0, layout.branch_count)
        self.idle_times, self.phases = [0.0, 0.0], [0 * s.m for s in layout.storages]
        # Every operation leaves its adjoint here, if this register's readings may be carried back.
        self._tape: list[PullBack] | None = None
        if len(excursion.involved) == 1 and excursion.storages[1].qubits:
            self._tape = []
        flat = states.reshape(len(states), -1)
        if (bound := layout.bound(flat)) is not None:
            flat = np.vstack([bound, flat])
        self.wanted, self.is_hermitian = slice(len(flat) - len(states), len(flat)), len(flat) == 1
        self.operators = len(flat)
        # A reading through a port puts its own here, in place of `closing_matrices`.
        self.window_matrices: WindowMatrices | None = None
        populations = np.abs(flat[0, layout.diagonal])
        self.norm = norm = float(populations.sum()) + 1e-300
        self._single_passes = _SINGLE_SHARE * account.tolerance / norm / _SINGLE_ROUNDING
        affordable = self._single_passes > len(excursion.segments) + 10
        precision = np.float32 if affordable and len(layout.ket) >= _MANY_ELEMENTS else np.float64
        allowance = self.draw(1) / 2
        thermal, tail = thermal_state(excursion.environment.noise, allowance / norm)
        self._thermal = np.diag(thermal).astype(complex)[None]
        by_level = np.outer(populations, thermal)[None]
        levels = self.truncation.levels(by_level, layout.sector, allowance)[0]
        self.blocks = Blocks.with_levels(layout, levels, (len(flat) + 1) // 2, precision)
        fill(self.blocks, _paired(flat), self._thermal, 0 * layout.ket)
        rounding = ROUNDING * len(excursion.actions) + 4 * float(np.finfo(precision).eps)
        account.book(norm * (tail + rounding))

    @property
    def equation(self) -> Equation:
        return self.excursion.equation

    @property
    def branches(self) -> Branches:
        return self.excursion.branches(self.layout.storages)

    def draw(self, work: float) -> float:
        """The allowance for this work. Even instant displacements may need a change of frames."""
        return max(self.account.draw(max(work, 0.01)), ROUNDING * self.norm)

    def take(self, blocks: Blocks, pull_back: PullBack) -> None:
        """Moves on to these blocks, which came from the last by a map with this adjoint."""
        if blocks.precision == np.float32:
            self.account.book(_SINGLE_ROUNDING * self.norm)
            self._single_passes -= 1
            if self._single_passes < 0:
                blocks = blocks.in_double_precision()
        self.blocks = blocks
        if self._tape is not None:
            self._tape.append(pull_back)

    def fork(self, account: Account) -> Self:
        """Returns a copy with a separate account, which records nothing for pulling back."""
        other = copy(self)
        other.account, other.truncation, other._tape = account, Truncation(account), None
        other.idle_times, other.phases = list(self.idle_times), list(self.phases)
        return other

    def look_ahead(self, run: UnmixedRun) -> None:
        """Tells the truncation how far apart two branches with a coherence between them may end."""
        if run is self._run or not run.segments:
            return
        self._run, excursion = run, self.excursion
        reads_out = run.is_last and excursion.reads_out
        if not reads_out and (self._cautious or (run.is_last and not excursion.only_resets)):
            self.truncation.spread = math.inf
            return
        trajectory = propagate(run.segments, self.branches, excursion.environment)
        likely = np.einsum("bnn->b", self.densities()).real > _RARE * self.norm
        ends, later = trajectory.amplitudes[-1], _LAST_SPREAD if run.is_last else _LATER_SPREAD
        if reads_out:
            self.truncation.spread = readout_spread(excursion, self.layout.storages, ends, likely)
        else:
            distances = np.abs(ends[likely] - ends[likely, None])
            self.truncation.spread = float(distances.max(initial=0)) + later

    def densities(self) -> Complex:
        """The mode's state in each branch."""
        layout, levels = self.layout, self.blocks.most_levels
        densities = np.zeros((layout.branch_count, levels, levels), dtype=complex)
        summed_densities(self.blocks, layout.diagonal, layout.branch, densities)
        return densities

    def hermitian_blocks(self) -> Complex:
        """Plays the deferred maps, and returns matrices by (element, operator, row, column)."""
        self.map_spins()
        paired = self.blocks.matrices()
        mirrored = paired[self.layout.mirror].conj().swapaxes(2, 3)
        both = np.stack([paired + mirrored, (paired - mirrored) / 1j], axis=2) / 2
        return both.reshape(len(paired), -1, *paired.shape[2:])[:, : self.operators]

    def means(self) -> tuple[Real, Complex]:
        """Each branch's share of the probability, and its mean of a."""
        densities = self.densities()
        turns = level_phases(self.frames, size := densities.shape[-1])
        populations = np.abs(np.einsum("bnn->b", densities)) + 1e-300
        lowered = np.diagonal(densities, -1, 1, 2) * turns[:, 1:] * turns[:, :-1].conj()
        means = self.frames[:, 0] + lowered @ np.sqrt(np.arange(1, size)) / populations
        return populations / populations.sum(), means

    def enclosing_centre(self, allowance: float) -> complex:
        """The amplitude about which the branch that is farthest out needs the fewest levels."""
        shares, means = self.means()
        seen = shares >= min(allowance / self.norm, shares.max())
        # A coherent state falls to the allowance at about this distance.
        reach = np.sqrt(np.log(shares[seen] * self.norm / allowance).clip(0)) * (1 + 1j)
        return enclosing_centre(np.append(means[seen] + reach, means[seen] - reach))

    def change_of_frames(
        self, frames: Complex, centres: Complex, classes: Index, allowance: float, size: int = 0
    ) -> Complex:
        """Each class's matrix from its frame to its centre, with all the rows that can matter."""
        layout = self.layout
        tails = level_populations(self.blocks, layout.diagonal, self.blocks.most_levels)
        tails = np.cumsum(np.abs(tails[:, ::-1]), axis=1)
        # What is left out here is thousands of times below the allowance, even as an amplitude.
        levels = (tails > allowance**2 / self.norm / 1e7).sum(axis=1)
        distances = np.abs(frames[:, 0] - centres)
        radius = np.max(np.sqrt(levels) + distances[classes[layout.branch]] * (levels > 0))
        # Four beyond its radius, a displaced Fock state's density is below rounding.
        rows = round_up(int((radius + 4) ** 2))
        return into_one_frame(frames, centres, rows, size or self.blocks.most_levels)

    def apply_operators(
        self, operators: Complex, classes: Index, factors: Real | float, allowance: float
    ) -> None:
        """Applies a matrix of the mode to each class of branches, and a factor to each element."""
        spins = sparse.csr_array(sparse.identity(len(self.layout.ket), format="csr"))
        spins.data *= factors
        family = KrausFamily(spins, operators[None], np.arange(len(operators)))
        played = KrausSum([family], self.layout, classes, self.blocks.precision)
        self.take(*played.apply(self.blocks, self.truncation, allowance))

    def move_frames(self, centres: Complex | complex, allowance: float) -> None:
        """Gives each branch a plain frame at its centre."""
        frames = frames_at(centres, len(self.frames))
        if np.array_equal(frames, self.frames):
            return
        rows, classes = np.unique(np.hstack([self.frames, frames]), axis=0, return_inverse=True)
        change = self.change_of_frames(rows[:, :4], rows[:, 4], classes.ravel(), allowance)
        self.apply_operators(change, classes.ravel(), 1.0, allowance)
        self.frames = frames

    def flip(self, register: int, axis: float = 0.0) -> None:
        """Plays an exact π rotation, which takes |m> to |-m> along with its frame."""
        layout = self.layout
        storage = layout.storages[register]
        self.phases[register] = (self.phases[register] + 2 * axis * storage.m)[::-1]
        grid = self.frames.reshape(len(layout.storages[0].m), -1, 4)
        self.frames = np.flip(grid, register).reshape(-1, 4).copy()
        elements = np.arange(len(layout.ket)).reshape(layout.shape)
        order = elements.take(storage.flipped, register).ravel()
        self.take(self.blocks.permuted(order), partial(Blocks.permuted, order=order))

    def rotate_about_z(self, angles: Sequence[float]) -> None:
        """Adds a rotation about z, by one angle for each register, to the deferred phases."""
        for register, storage in enumerate(self.layout.storages):
            self.phases[register] = self.phases[register] - angles[register] * storage.m

    def deferred_maps(self, equation: Equation | None = None) -> list[list[SpinMap]]:
        """Returns each register's maps for the deferred phases and this equation's dephasing."""
        waiting = zip(self.layout.storages, self.idle_times, self.phases, strict=True)
        return [
            dephasing_maps(storage, equation or self.equation, time, phase if phase.any() else None)
            for storage, time, phase in waiting
        ]

    def clear_deferred(self) -> None:
        self.idle_times, self.phases = [0.0, 0.0], [0 * s.m for s in self.layout.storages]

    def map_spins(
        self, register: int = 0, maps: Sequence[SpinMap] = (), after: Layout | None = None
    ) -> None:
        """Plays the deferred maps and then these, which may mix only branches in one frame."""
        every, layouts = self.deferred_maps(), (self.layout, after or self.layout)
        every[register] += maps
        if any(every):
            pull_back = partial(_mapped, maps=every, layouts=layouts[::-1], adjoint=True)
            self.take(_mapped(self.blocks, every, layouts, False), pull_back)
        self.layout = layouts[1]
        self.clear_deferred()

    def _closing_matrices(self, closing: Closing, levels: Index) -> tuple[Complex, Index]:
        """Returns the closing's matrices between the frames, and each element's index into them."""
        layout, efficiency = self.layout, self.excursion.environment.noise.homodyne_efficiency
        by_branch = np.full(layout.branch_count, 3 * LEVEL_STEP)
        np.maximum.at(by_branch, layout.branch, levels)
        # The closings are Hermitian, so exchanging ket and bra gives the adjoints.
        exchanged = layout.bra, layout.ket
        if self.window_matrices is not None and isinstance(closing, Homodyne):
            return self.window_matrices(closing, exchanged, by_branch)
        return closing_matrices(closing, efficiency, exchanged, self.frames, by_branch)

    def _truncation_error(self, matrices: Complex, which: Index) -> float:
        """2 √(Σ hidden·|<cut|O|state>|²): what a closing O sees of the coherences cut off."""
        layout, size = self.layout, matrices.shape[-1]
        populations = np.zeros((layout.branch_count, size))
        by_state = level_populations(self.blocks, layout.diagonal, size)
        np.add.at(populations, layout.branch, np.abs(by_state) / self.norm)
        top = layout.sector[layout.row] == 0
        weights = np.zeros(matrices.shape[:2])
        chances = populations.sum(axis=1)[layout.ket[top], None]
        np.add.at(weights, which[top], chances * populations[layout.bra[top]])
        return self.truncation.seen(np.einsum("pmn,pn->m", np.abs(matrices) ** 2, weights))

    def closed(self, closing: Closing) -> Complex:
        """Returns the spins after the closing traces out the mode, and after the deferred maps."""
        matrices, which = self._closing_matrices(closing, self.blocks.heights[self.layout.diagonal])
        if not (self._cautious or self.excursion.reads_out or isinstance(closing, CountPhotons)):
            self.account.book(self._truncation_error(matrices, which))
        spins = _unpaired(overlaps(self.blocks, matrices, which), self.layout)[self.wanted]
        return on_each_register(self.deferred_maps(), spins)

    @property
    def error(self) -> float:
        """Returns the error booked so far, plus the rounding of the frames' large phases."""
        return self.account.error + ROUNDING * self.norm * float(np.abs(self.frames).max())

    def release(self) -> Callable[[Complex, Closing], Complex]:
        """Frees the blocks, and gives what carries observables from a closing to the start."""
        levels, deferred = self.blocks.heights[self.layout.diagonal], self.deferred_maps()
        del self.blocks
        spare_arrays.clear()

        def pull_back(observables: Complex, closing: Closing) -> Complex:
            assert self._tape is not None
            flat = on_each_register(deferred, observables, True).reshape(len(observables), -1)
            seen = Blocks.with_levels(self.layout, levels, (len(flat) + 1) // 2, np.float64)
            fill(seen, _paired(flat), *self._closing_matrices(closing, levels))
            for undo in reversed(self._tape):
                seen = undo(seen)
            more = max(0, seen.most_levels - self._thermal.shape[-1])
            thermal = np.pad(self._thermal, ((0, 0), (0, more), (0, more)))
            paired = overlaps(seen, thermal, 0 * self._first.ket)
            del seen
            spare_arrays.clear()
            return _unpaired(paired, self._first)[: len(flat)]

        return pull_back


class ExactStep:
    """Flips, insertions, deletions and counts, which take no time and so know no term."""

    def __init__(self, density: Density) -> None:
        self._density = density

    @staticmethod
    def qualifies(excursion: Excursion, stretch: Stretch) -> bool:
        return stretch.kind in ("flip", "change")

    def play(self, stretch: Stretch) -> None:
        density = self._density
        for segment in stretch.segments:
            for register, turn in enumerate(segment.rotations):
                if turn and density.excursion.flips(segment, register):
                    density.flip(register, turn.phase)
        if isinstance(stretch.change, Count):
            register = register_of(stretch.change)
            storage = density.layout.storages[register]
            maps = spin_maps([stretch.change], register, storage, density.equation)
            density.map_spins(register, maps)
        elif stretch.change is not None:
            allowance, (data, ancilla) = density.draw(stretch.work), density.layout.storages
            density.move_frames(centre := density.enclosing_centre(allowance), allowance)
            after = layout_of((data.after(stretch.change), ancilla))
            density.map_spins(0, spin_maps([stretch.change], 0, data, density.equation), after)
            density.frames = frames_at(centre, after.branch_count)
