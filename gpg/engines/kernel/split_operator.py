"""Plays an excursion whose rotations come while the branches lie close together.

Between the rotations it applies the Kraus operators of `kraus`. For a rotation all the branches
move to one frame: the origin, if it takes time, where `fock_rotations` plays it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import Closing, CountPhotons, Excursion
from gpg.engines.kernel.blocks import (
    Blocks,
    Truncation,
    added,
    fill,
    level_populations,
    overlaps,
    spare_arrays,
    summed_densities,
)
from gpg.engines.kernel.error_shares import ErrorShares
from gpg.engines.kernel.fock_rotations import dephasing_step, mode_bands, product_steps, timed_parts
from gpg.engines.kernel.frames import frames_at, into_one_frame, level_phases
from gpg.engines.kernel.intervals import Interval, Resolution, parts
from gpg.engines.kernel.kraus import KrausSet, kraus_set
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.mode_maps import KrausFamily, KrausSum, apply_bands
from gpg.engines.kernel.readout import closing_matrices
from gpg.engines.kernel.sample_errors import READOUT_SPREAD
from gpg.engines.kernel.spin_jumps import SpinJump, jump_matrix, spin_jumps
from gpg.engines.kernel.spin_steps import SpinStep, apply_steps
from gpg.engines.kernel.state import ROUNDING, thermal_levels, whole_tiles
from gpg.engines.layout import Layout, layout_of
from gpg.engines.linear_maps import Diagonal, SpinMap, apply_maps, on_each_register
from gpg.engines.spin_maps import dephasing_maps, qubit_jumps, spin_maps
from gpg.engines.storage import on_axis
from gpg.model.branches import propagate
from gpg.model.brightness import unmixed_runs
from gpg.model.pulses import Delete, Insert
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import jump_rate
from gpg.progress import advance, stage
from gpg.spin.channels import Sparse
from gpg.spin.operators import rotation

# The state, the terms of the jumps' series, their sum and the result.
COPIES = 4
# A branch less likely than this hardly overlaps with what is cut off from another.
_RARE = 1e-5
# What later gates add to the spread, as far as an experiment's figures can tell.
_LATER_SPREAD = 0.5
# With less than this before a reset, `_come_to_light` often calls for a second play.
_LAST_SPREAD = 0.35
# What one pass over the blocks rounds off in single precision, and the elements that repay it.
_SINGLE_ROUNDING, _MANY_ELEMENTS = 3e-8, 1000
# Branches this far from their frames are worth the work of moving those.
_OFF_CENTRE = 0.5
_PullBack = Callable[[Blocks], Blocks]


def _paired(operators: Complex) -> Complex:
    paired = operators[::2].astype(complex)
    paired[: len(operators) // 2] += 1j * operators[1::2]
    return paired


def _unpaired(paired: Complex, layout: Layout) -> Complex:
    """With axes (operator, data's element, ancilla's element)."""
    mirrored = paired[:, layout.mirror].conj()
    both = np.stack([paired + mirrored, (paired - mirrored) / 1j], axis=1) / 2
    return both.reshape(-1, *layout.shape)


@lru_cache(maxsize=32)
def _jump_superoperator(layout: Layout, jumps: tuple[SpinJump, ...]) -> Sparse:
    """Of spin jumps at their rates, or 1 if there are none."""
    each = []
    for jump in jumps:
        matrix = jump_matrix(layout.storages[jump.register], jump.group, jump.operator)
        each.append(jump.rate * on_axis(layout.shape, jump.register, matrix))
    return sparse.csr_array(sum(each) if each else sparse.eye_array(len(layout.ket)))


def _layout_for(excursion: Excursion, states: Complex) -> Layout:
    """One register alone is held whole, for the sake of `pull_back`."""
    data, ancilla = (
        len(excursion.involved) == 1
        or not excursion.keeps_weights(register)
        # Even an exact flip passes through the coherences, if it is played beside a rotation.
        or any(segment.rotations[register] for segment in excursion.segments)
        or bool(states.compress(storage.ket != storage.bra, 1 + register).any())
        for register, storage in enumerate(excursion.core_storages)
    )
    return layout_of(excursion.core_storages, (data, ancilla))


class SplitOperator:
    """Two Hermitian operators are played as the real and the imaginary part of one.

    The first operator bounds the others, and its populations choose the Fock levels. Dephasing and
    rotations about z commute with the Kraus operators, and wait in `_idle` and `_phases`.
    """

    def __init__(
        self, excursion: Excursion, states: Complex, tolerance: float, cautious: bool
    ) -> None:
        """Unless `cautious`, it expects the closings to see little of what is cut off early."""
        self._excursion, self._environment = excursion, excursion.environment
        self._first = self._layout = layout = _layout_for(excursion, states)
        self._shares = ErrorShares(tolerance, excursion.segments)
        self._truncation, self._cautious = Truncation(self._shares), cautious
        self.frames, self._resolution = frames_at(0, layout.branch_count), Resolution()
        self._idle, self._phases = 0.0, [0 * storage.m for storage in layout.storages]
        # Every operation on the blocks leaves its adjoint here, unless both registers are held.
        self._tape: list[_PullBack] = []
        flat = states.reshape(len(states), -1)
        if (bound := layout.bound(flat)) is not None:
            flat = np.vstack([bound, flat])
        self._wanted = slice(len(flat) - len(states), len(flat))
        populations = np.abs(flat[0, layout.diagonal])
        self._norm = norm = float(populations.sum()) + 1e-300
        # Single precision may take a third of the tolerance.
        self._single_passes = tolerance / 3 / norm / _SINGLE_ROUNDING
        affordable = self._single_passes > len(excursion.segments) + 10
        precision = np.float32 if affordable and len(layout.ket) >= _MANY_ELEMENTS else np.float64
        photons, allowance = self._environment.noise.thermal_photons, self._allowance(1)
        size = whole_tiles(thermal_levels(photons, allowance / 4 / norm))
        ratio = photons / (1 + photons)
        thermal = (1 - ratio) * ratio ** np.arange(size)
        self._thermal = np.diag(thermal + 0j)[None]
        by_level = np.outer(populations, thermal)[None]
        levels = self._truncation.levels(by_level, layout.sector, allowance / 2)[0]
        self._blocks = Blocks.with_levels(layout, levels, (len(flat) + 1) // 2, precision)
        fill(self._blocks, _paired(flat), self._thermal, 0 * layout.ket)
        rounding = 10 * ROUNDING * len(excursion.actions) + 4 * float(np.finfo(precision).eps)
        self._shares.error += norm * (2 * ratio**size + rounding)

    @property
    def error(self) -> float:
        return self._shares.error

    def _allowance(self, claims: float) -> float:
        return max(self._shares.allowance(claims), ROUNDING * self._norm)

    def _take(self, blocks: Blocks, pull_back: _PullBack) -> None:
        if blocks.precision == np.float32:
            self._shares.error += _SINGLE_ROUNDING * self._norm
            self._single_passes -= 1
            if self._single_passes < 0:
                blocks = blocks._replace(values=blocks.values.astype(np.float64))
        self._blocks = blocks
        if len(self._excursion.involved) == 1:
            self._tape.append(pull_back)

    def play(self) -> None:
        runs: list[list[tuple[Segment, bool]] | Insert | Delete] = []
        for is_segment, pairs in groupby(self._excursion.core, lambda p: isinstance(p[0], Segment)):
            actions, flags = zip(*pairs, strict=True)
            with_spins = iter(flags)
            if is_segment:
                runs += [[(own, next(with_spins)) for own in run] for run in unmixed_runs(actions)]
            else:
                runs += actions
        with stage("pulses", len(self._excursion.segments)):
            for run in runs:
                if not isinstance(run, list):
                    self._resize(run)
                elif run:
                    self._truncation.spread = self._spread([own for own, _ in run], run is runs[-1])
                    self._play_run(run)

    def _spread(self, run: list[Segment], last: bool) -> float:
        """How far apart any two branches that have a coherence between them will end."""
        if last and self._excursion.reads_out:
            return READOUT_SPREAD
        if self._cautious or (last and not self._excursion.only_resets):
            return math.inf
        branches = self._excursion.branches(self._layout.storages)
        ends = propagate(run, branches, self._environment).amplitudes[-1]
        ends = ends[np.einsum("bnn->b", self.densities()).real > _RARE * self._norm]
        return float(np.abs(ends - ends[:, None]).max(initial=0)) + (
            _LAST_SPREAD if last else _LATER_SPREAD
        )

    def _kind(self, pair: tuple[Segment, bool]) -> str:
        segment, with_spins = pair
        if not any(segment.rotations):
            return "coupled" if with_spins else "mode"
        if segment.duration:
            return "timed"
        mixes = any(self._excursion.flips(segment, register) is None for register in (0, 1))
        return "instant" if mixes else "flip"

    def _play_run(self, run: list[tuple[Segment, bool]]) -> None:
        groups = [(kind, [own for own, _ in pairs]) for kind, pairs in groupby(run, self._kind)]
        for index, (kind, segments) in enumerate(groups):
            allowance = self._allowance(ErrorShares.claims(segments) * (kind != "flip"))
            following = groups[index + 1][0] if index + 1 < len(groups) else ""
            if kind == "timed":
                self._rotate_in_time(segments, self._share_a_frame(kind, allowance))
            elif kind == "instant":
                self._rotate_at_once(segments, self._share_a_frame(kind, allowance))
            elif kind == "flip":
                self._flip(segments)
            else:
                self._stretch(segments, kind == "coupled", following, self._recentre(allowance))
            advance(len(segments))

    def densities(self) -> Complex:
        """The mode's state in each branch."""
        layout, levels = self._layout, self._blocks.most_levels
        densities = np.zeros((layout.branch_count, levels, levels), dtype=complex)
        summed_densities(self._blocks, layout.diagonal, layout.branch, densities)
        return densities

    def _means(self, frames: Complex) -> tuple[Real, Complex]:
        """Each branch's share of the probability, and its mean of a if it is in these frames."""
        densities = self.densities()
        turns = level_phases(frames, size := densities.shape[-1])
        populations = np.abs(np.einsum("bnn->b", densities)) + 1e-300
        lowered = np.diagonal(densities, -1, 1, 2) * turns[:, 1:] * turns[:, :-1].conj()
        means = frames[:, 0] + lowered @ np.sqrt(np.arange(1, size)) / populations
        return populations / populations.sum(), means

    def _recentre(self, allowance: float) -> float:
        """Takes the branches from one frame to their own. Returns the allowance that is left.

        The frames are linear in the registers' Jz, so that jumps between them stay short.
        """
        if (self.frames != self.frames[0]).any():
            return allowance
        shares, means = self._means(self.frames)
        m = self._excursion.branches(self._layout.storages).m
        distances = [shares @ np.abs(means - self.frames[:, 0]) ** 2]
        centres = [self.frames[:, 0]]
        for slopes in (m.sum(axis=0, keepdims=True), m):
            slopes = slopes - (slopes @ shares)[:, None]
            moments = slopes * shares @ slopes.T + 0.01 * np.eye(len(slopes))
            own = shares @ means + np.linalg.solve(moments, slopes * shares @ means) @ slopes
            centres.append(own)
            distances.append(shares @ np.abs(means - own) ** 2 + len(slopes) * _OFF_CENTRE**2)
        if not (best := int(np.argmin(distances))):
            return allowance
        unique, classes = np.unique(centres[best], return_inverse=True)
        change = self._change_of_frame(self.frames[: len(unique)], unique, classes, allowance)
        self._apply_operators(change, classes, 1.0, allowance / 4)
        self.frames = frames_at(0, len(classes))
        self.frames[:, 0] = centres[best]
        return 0.75 * allowance

    def _change_of_frame(
        self, frames: Complex, centres: Complex, classes: Index, allowance: float, size: int = 0
    ) -> Complex:
        """Each class's matrix from its frame to its centre, with all the rows that can matter."""
        layout = self._layout
        tails = level_populations(self._blocks, layout.diagonal, self._blocks.most_levels)
        tails = np.cumsum(np.abs(tails[:, ::-1]), axis=1)
        levels = (tails > allowance**2 / self._norm / 1e7).sum(axis=1)
        distances = np.abs(frames[:, 0] - centres)
        rows = np.max(np.sqrt(levels) + distances[classes[layout.branch]] * (levels > 0))
        size = size or self._blocks.most_levels
        return into_one_frame(frames, centres, whole_tiles(int((rows + 4) ** 2)), size)

    def _apply_operators(
        self, operators: Complex, classes: Index, factors: Real | float, allowance: float
    ) -> None:
        """A matrix for each class, which may have too few rows, and a factor for each element."""
        layout = self._layout
        spins = _jump_superoperator(layout, ()).copy()
        spins.data *= factors
        family = KrausFamily(spins, operators[None], np.arange(len(operators)))
        played = KrausSum([family], (layout,) * 2, (classes,) * 2, self._blocks.precision)
        self._take(*played.apply(self._blocks, self._truncation, allowance))

    def _share_a_frame(self, kind: str, allowance: float) -> float:
        """Returns the allowance that is left."""
        centre = 0 if kind == "timed" else self.frames[0, 0]
        if np.array_equal(self.frames, frames_at(centre, len(self.frames))):
            return allowance
        self._stretch([], False, kind, allowance / 2)
        return allowance / 2

    def _resize(self, change: Insert | Delete) -> None:
        allowance = self._share_a_frame("instant", self._allowance(0.5))
        self._apply_steps([], allowance / 2)
        old, (data, ancilla) = self._layout, self._layout.storages
        new = self._layout = layout_of((data.after(change), ancilla))
        maps = spin_maps([change], 0, data, self._environment)
        matrix = sparse.csr_array(apply_maps(maps, np.eye(data.size, dtype=complex)).T)
        identity = np.eye(self._blocks.most_levels, dtype=complex)[None, None]
        family = KrausFamily(on_axis(old.shape, 0, matrix), identity, np.zeros(1, dtype=int))
        before, after = (np.zeros(own.branch_count, dtype=np.int64) for own in (old, new))
        played = KrausSum([family], (old, new), (before, after), self._blocks.precision)
        self._take(*played.apply(self._blocks, self._truncation, allowance / 2))
        self._phases[0] = 0 * new.storages[0].m
        self.frames = frames_at(self.frames[0, 0], new.branch_count)

    def _stretch(
        self, segments: list[Segment], with_spins: bool, then: str, allowance: float
    ) -> None:
        """If a rotation follows, the last Kraus operators also lead into the frame it needs."""
        environment, layout = self._environment, self._layout
        jumps = spin_jumps(layout.storages, environment.noise) * with_spins
        branches = self._excursion.branches(layout.storages)
        spread, resolution = self._truncation.spread, self._resolution
        stretch = Interval(tuple(segments), branches, environment, jumps, spread, resolution, True)
        for kraus, left, last in parts(stretch, self, allowance, kraus_set):
            self._shares.error += kraus.error
            self._apply_jumps(kraus, left / 2)
            classes, decay = kraus.sampled.classes, kraus.sampled.spin_decay
            final, self.frames = kraus.evolution, kraus.sampled.frames
            if last and then in ("timed", "instant"):
                centre = 0j if then == "timed" else complex(np.dot(*self._means(self.frames)))
                own = self.frames[np.unique(classes, return_index=True)[1]]
                centres = np.full(len(own), centre)
                final = self._change_of_frame(own, centres, classes, left, len(final[0])) @ final
                self.frames = frames_at(centre, len(self.frames))
            self._apply_operators(final, classes, decay[layout.ket] * decay[layout.bra], left / 2)
        if with_spins:
            self._idle += stretch.duration
            for phases, storage in zip(self._phases, layout.storages, strict=True):
                detunings = (
                    environment.device.qubit_detuning * storage.m + storage.frequency_offsets
                )
                phases -= detunings * stretch.duration

    def _apply_jumps(self, kraus: KrausSet, allowance: float) -> None:
        """exp(J), term by term."""
        if not kraus.jumps:
            return
        layouts, classes = (self._layout,) * 2, (kraus.sampled.classes,) * 2
        families = [
            KrausFamily(_jump_superoperator(self._layout, family.jumps), operators, family.source)
            for family, operators, _, _ in kraus.jumps
        ]
        jumps = KrausSum(families, layouts, classes, self._blocks.precision)
        repetition, previous = kraus.sampled.repetition, math.inf
        terms, pull_backs, limit = [self._blocks], [], self.error + allowance
        for order in range(1, 100):
            share = allowance * 0.8 / 2**order
            term, pull_back = jumps.apply(terms[-1], self._truncation, share, 1 / order)
            terms.append(term)
            pull_backs.append(pull_back)
            chance = abs(level_populations(term, layouts[0].diagonal, term.most_levels).sum())
            repetition, previous = max(repetition, order * chance / (previous + 1e-300)), chance
            # All later orders together bring less than twice the next.
            if (left_out := 2 * chance * repetition / (order + 1)) <= limit - self.error:
                break

        def by_horner(observables: Blocks) -> Blocks:
            inner = observables
            for undo in reversed(pull_backs):
                inner = added(layouts[0], observables, undo(inner))
            return inner

        self._shares.error += left_out
        self._take(added(layouts[0], *terms), by_horner)

    def _flip(self, segments: list[Segment]) -> None:
        layout = self._layout
        for segment in segments:
            for register, turn in enumerate(segment.rotations):
                if turn and self._excursion.flips(segment, register):
                    storage = layout.storages[register]
                    phases = self._phases[register] + 2 * turn.phase * storage.m
                    self._phases[register] = phases[::-1]
                    grid = self.frames.reshape(len(layout.storages[0].m), -1, 4)
                    self.frames = np.flip(grid, register).reshape(-1, 4).copy()
                    elements = np.arange(len(layout.ket)).reshape(layout.shape)
                    order = elements.take(storage.flipped, register).ravel()
                    self._take(self._blocks.permuted(order), partial(Blocks.permuted, order=order))

    def _deferred_maps(self, collective_only: bool = False) -> list[list[SpinMap]]:
        noise = self._environment.noise
        noise = replace(noise, dephasing=0.0) if collective_only else noise
        maps = []
        for storage, phases in zip(self._layout.storages, self._phases, strict=True):
            turn = Diagonal(np.exp(1j * (phases[storage.ket] - phases[storage.bra])))
            maps.append([*dephasing_maps(storage, noise, self._idle), turn])
        return maps

    def _apply_steps(self, steps: list[SpinStep], allowance: float) -> None:
        """After all that is deferred."""
        layout, noise = self._layout, self._environment.noise
        factors = on_each_register(self._deferred_maps(True), np.ones(layout.shape, complex))
        dephasing = [
            dephasing_step(index, group, noise, self._idle)
            for index, (_, group) in enumerate(layout.groups)
            if self._idle * group.qubits * qubit_jumps(noise, group.offsets, False)[0]
        ]
        steps = dephasing + steps or [dephasing_step(0, layout.groups[0][1], noise, 0.0)]
        self._idle, self._phases = 0.0, [0 * phases for phases in self._phases]
        self._take(
            *apply_steps(self._blocks, layout, factors.ravel(), steps, self._truncation, allowance)
        )

    def _rotate_at_once(self, segments: list[Segment], allowance: float) -> None:
        steps = []
        for index, (register, (qubits, offsets)) in enumerate(self._layout.groups):
            if qubits and (turns := [t for own in segments if (t := own.rotations[register])]):
                product = np.eye(2, dtype=complex)
                for angle, phase in turns:
                    product = rotation(2, angle * (1 + offsets.rotation_angle), phase) @ product
                steps += product_steps(index, qubits, product[None])
        self._apply_steps(steps, allowance)

    def _rotate_in_time(self, segments: list[Segment], allowance: float) -> None:
        layout, environment = self._layout, self._environment
        # Each register's first axis is taken to x, so that all the flips share their matrices.
        axes = [next((t.phase for s in segments if (t := s.rotations[r])), 0.0) for r in (0, 1)]
        to_x = [axis * storage.m for storage, axis in zip(layout.storages, axes, strict=True)]
        self._phases = [own + more for own, more in zip(self._phases, to_x, strict=True)]
        about_x = []
        for segment in segments:
            data, ancilla = (
                turn and Rotation(turn.angle, round((turn.phase - axis + 1) % math.tau - 1, 12))
                for turn, axis in zip(segment.rotations, axes, strict=True)
            )
            about_x.append(segment._replace(rotations=(data, ancilla)))
        # Heating may add a tile.
        levels = self._blocks.most_levels + WIDTH
        populations = np.abs(level_populations(self._blocks, layout.diagonal, levels)).sum(axis=0)
        cut = [
            *timed_parts(
                layout,
                environment,
                tuple(about_x),
                populations,
                self._truncation.spread,
                0.6 * allowance,
            )
        ]
        share = 0.32 * allowance / (len(cut) + bool(cut[-1].later))
        waiting: list[SpinStep] = []
        for part in cut:
            self._apply_steps(waiting + part.earlier, share)
            self._play_the_mode_alone(part.segments, levels, share / 4)
            self._shares.error += part.error
            waiting = part.later
        if waiting:
            self._apply_steps(waiting, share)
        self._phases = [-phases for phases in to_x]

    def _play_the_mode_alone(
        self, segments: tuple[Segment, ...], most: int, allowance: float
    ) -> None:
        layout, environment, time = (
            self._layout,
            self._environment,
            sum(s.duration for s in segments),
        )
        # A power of ten, so that flips share their bands.
        least = 10.0 ** math.floor(math.log10(allowance / self._norm / 10))
        self._shares.error += 2 * least * self._norm
        bands, back = mode_bands(segments, self._excursion.resting, environment, most, least)
        old = self._blocks.heights[layout.diagonal]
        top = level_populations(self._blocks, layout.diagonal, most)[np.arange(len(old)), old - 1]
        heating = jump_rate(environment.noise, "mode", "raising") * time
        escaping = 2 * heating * old * np.abs(top)
        grown = (escaping > allowance / len(old)) & (old < most)
        self._shares.error += escaping @ np.where(grown, (heating * most) ** WIDTH, 1)
        pull_back = partial(apply_bands, layout=layout, bands=back, levels=old)
        self._take(apply_bands(self._blocks, layout, bands, old + WIDTH * grown), pull_back)

    def _closing_matrices(self, closing: Closing, levels: Index) -> tuple[Complex, Index]:
        """Those whose overlap with an element's matrix traces the mode out, and each element's."""
        layout, efficiency = self._layout, self._environment.noise.homodyne_efficiency
        by_branch = np.full(layout.branch_count, 3 * WIDTH)
        np.maximum.at(by_branch, layout.branch, levels)
        # The closings are Hermitian, so this gives the adjoints.
        exchanged = layout.bra, layout.ket
        return closing_matrices(closing, efficiency, exchanged, self.frames, by_branch)

    def _come_to_light(self, matrices: Complex, which: Index) -> float:
        """How much a closing sees of what was cut off: levels near the cut, beside the state."""
        layout, size = self._layout, matrices.shape[-1]
        populations = np.zeros((layout.branch_count, size))
        by_state = level_populations(self._blocks, layout.diagonal, size)
        np.add.at(populations, layout.branch, np.abs(by_state) / self._norm)
        top = layout.sector[layout.row] == 0
        weights = np.zeros(matrices.shape[:2])
        chances = populations.sum(axis=1)[layout.ket[top], None]
        np.add.at(weights, which[top], chances * populations[layout.bra[top]])
        seen = np.einsum("pmn,pn->m", np.abs(matrices) ** 2, weights)
        hidden = self._truncation.hidden
        first = np.clip(WIDTH * np.arange(len(hidden)) - 2, 0, size - WIDTH)
        return 2 * math.sqrt(hidden @ [seen[own : own + 2 * WIDTH].sum() for own in first])

    def finish(self) -> tuple[list[Complex], Callable[[Complex, int], Complex]]:
        """The spins after each closing and all that follows the core, and the way back."""
        excursion, layout, blocks = self._excursion, self._layout, self._blocks
        pairs = zip(self._deferred_maps(), excursion.involved_maps(excursion.stop), strict=True)
        after, closed = [deferred + later for deferred, later in pairs], []
        levels = blocks.heights[layout.diagonal]
        for closing in excursion.closings:
            matrices, which = self._closing_matrices(closing, levels)
            paired = overlaps(blocks, matrices, which)
            if not (self._cautious or excursion.reads_out or isinstance(closing, CountPhotons)):
                self._shares.error += self._come_to_light(matrices, which)
            closed.append(on_each_register(after, _unpaired(paired, layout)[self._wanted]))
        # The way back needs the tape alone, and may be held for long.
        del self._blocks, blocks
        spare_arrays.clear()

        def pull_back(observables: Complex, closing: int) -> Complex:
            assert len(excursion.involved) == 1
            flat = on_each_register(after, observables, adjoint=True).reshape(len(observables), -1)
            seen = Blocks.with_levels(layout, levels, (len(flat) + 1) // 2, np.float64)
            fill(seen, _paired(flat), *self._closing_matrices(excursion.closings[closing], levels))
            for undo in reversed(self._tape):
                seen = undo(seen)
            more = max(0, seen.most_levels - self._thermal.shape[-1])
            thermal = np.pad(self._thermal, ((0, 0), (0, more), (0, more)))
            paired = overlaps(seen, thermal, 0 * self._first.ket)
            del seen
            spare_arrays.clear()
            return _unpaired(paired, self._first)[: len(flat)]

        return closed, pull_back
