"""Plays an excursion whose rotations come while the branches lie close together.

Between the rotations it applies the Kraus operators of `kraus`. For a rotation all the branches
move to one frame: the origin, if it takes time, where `fock_rotations` plays it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import Closing, Excursion, joint_branches
from gpg.engines.kernel import fock_rotations
from gpg.engines.kernel.frames import frames_at, into_one_frame, level_phases
from gpg.engines.kernel.kraus import (
    Budget,
    KrausSet,
    Stretch,
    adjoint,
    cut_errors,
    padded,
    parts,
    spin_jumps,
)
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.layout import Extent, Layout, Term, entries, layout_of
from gpg.engines.kernel.readout import closing_matrices
from gpg.engines.kernel.space import occupied, pack, resized, unpack
from gpg.engines.kernel.state import CUTOFF_DRIVERS, ROUNDING, thermal_levels, whole_tiles
from gpg.engines.limits import require_memory
from gpg.engines.linear_maps import Diagonal, SpinMap, apply_maps, on_each_register
from gpg.engines.spin_maps import dephasing_maps, rotation_maps, spin_maps
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import unmixed_runs
from gpg.model.pulses import Delete, Insert
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import jump_rate
from gpg.progress import advance, stage

# The state, the terms of the jumps' series, and the copies that a rotation makes.
COPIES = 5
# A branch less likely than this hardly overlaps with what is cut off from another.
_RARE = 1e-5
_Orders = list[tuple[Complex, list[Term]]]


def _paired(operators: Complex) -> Complex:
    paired = operators[::2].astype(complex)
    paired[: len(operators) // 2] += 1j * operators[1::2]
    return paired


def _unpaired(paired: Complex, layout: Layout, count: int) -> Complex:
    """With axes (operator, data's element, ancilla's element)."""
    mirrored, (data, ancilla) = paired[:, layout.mirror].conj(), layout.storages
    whole = np.zeros((len(paired), 2, data.size * ancilla.size), dtype=complex)
    whole[..., layout.places] = np.stack([paired + mirrored, (paired - mirrored) / 1j], axis=1) / 2
    return whole.reshape(-1, data.size, ancilla.size)[:count]


def _extents(excursion: Excursion, states: Complex) -> tuple[Extent, Extent]:
    """What two registers start with. One alone is held whole, for the sake of `pull_back`."""
    extents: list[Extent] = ["all", "all"]
    for register, storage in enumerate(excursion.core_storages):
        present = np.abs(states).max(axis=(0, 2 - register))
        if len(excursion.involved) == 2 and not present[storage.identity == 0].any():
            warm = jump_rate(excursion.environment.noise, "qubit", "raising")
            extents[register] = (
                "diagonal" if warm or present[1:].any() or not register else "resting"
            )
    return extents[0], extents[1]


class SplitOperator:
    """Two Hermitian operators are played as the real and the imaginary part of one.

    `_blocks` has axes (element, pair of operators, row, 2·column), as in `loops`. Dephasing and
    rotations about z commute with the Kraus operators, and wait in `_idle` and `_phases`.
    """

    def __init__(self, excursion: Excursion, states: Complex, tolerance: float) -> None:
        self._excursion, self._environment = excursion, excursion.environment
        self._first = self._layout = layout_of(excursion.core_storages, _extents(excursion, states))
        self._budget, self._operators = Budget(tolerance, excursion.segments), len(states)
        self.frames = frames_at(0, self._layout.branch_count)
        self._idle, self._phases = 0.0, [0 * storage.m for storage in self._layout.storages]
        # Every operation on the blocks leaves its adjoint here, unless both registers are held.
        self._tape: list[Callable[[Real], Real]] = []
        flat = states.reshape(len(states), -1)[:, self._layout.places]
        self._norm = norm = float(np.abs(flat[:, self._layout.diagonal]).sum(axis=1).max()) + 1e-300
        photons = self._environment.noise.thermal_photons
        levels = whole_tiles(thermal_levels(photons, self._budget.allowance(1) / 2 / norm))
        ratio = photons / (1 + photons)
        self._thermal = np.diag((1 - ratio) * ratio ** np.arange(levels))
        self._blocks = pack(_paired(flat).T[:, :, None, None] * self._thermal)
        self._budget.error = norm * (2 * ratio**levels + 10 * ROUNDING * len(excursion.actions))

    @property
    def error(self) -> float:
        return self._budget.error

    @property
    def _levels(self) -> int:
        return int(self._blocks.shape[2])

    @property
    def _branches(self) -> Branches:
        if self._layout.extents[1] == "resting":
            return joint_branches(self._layout.moving, self._layout.resting)
        return self._excursion.branches(self._layout.storages)

    def _record(self, undo: Callable[[Real], Real]) -> None:
        if len(self._excursion.involved) == 1:
            self._tape.append(undo)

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
                    self._play_run(run, self._spread([own for own, _ in run], run is runs[-1]))

    def _spread(self, run: list[Segment], last: bool) -> float:
        """How far apart any two branches that have a coherence between them will end."""
        if last and not self._excursion.only_resets:
            return math.inf
        for register in {r for segment in run[:-1] for r in (0, 1) if segment.rotations[r]}:
            self._widen(register)
        layout = self._layout
        ends = propagate(run, self._branches, self._environment).amplitudes[-1]
        likely = np.einsum("bnn->b", self.densities()).real > _RARE * self._norm
        distances = np.abs(ends[layout.ket] - ends[layout.bra])[
            likely[layout.ket] & likely[layout.bra]
        ]
        return float(distances.max(initial=0)) + (0.1 if last else 0.3)

    def _kind(self, pair: tuple[Segment, bool]) -> str:
        segment, with_spins = pair
        if not any(segment.rotations):
            return "coupled" if with_spins else "mode"
        if segment.duration:
            return "timed"
        mixes = any(self._excursion.flips(segment, register) is None for register in (0, 1))
        return "instant" if mixes else "flip"

    def _play_run(self, run: list[tuple[Segment, bool]], spread: float) -> None:
        groups = [(kind, [own for own, _ in pairs]) for kind, pairs in groupby(run, self._kind)]
        for index, (kind, segments) in enumerate(groups):
            allowance = self._budget.allowance(Budget.claims(segments) * (kind != "flip"))
            following = groups[index + 1][0] if index + 1 < len(groups) else ""
            if kind in ("timed", "instant"):
                allowance = self._share_a_frame(kind, allowance, spread)
            for register in {r for segment in segments for r in (0, 1) if segment.rotations[r]}:
                self._widen(register)
            if kind == "timed":
                self._rotate_in_time(segments, allowance)
            elif kind == "instant":
                self._apply_deferred(allowance, segments)
            elif kind == "flip":
                self._flip(segments)
            else:
                self._stretch(segments, kind == "coupled", following, allowance, spread)
            advance(len(segments))

    def _share_a_frame(self, kind: str, allowance: float, spread: float) -> float:
        """Returns the allowance that is left."""
        centre = 0 if kind == "timed" else self.frames[0, 0]
        if np.array_equal(self.frames, frames_at(centre, len(self.frames))):
            return allowance
        self._stretch([], False, kind, allowance / 2, spread)
        return allowance / 2

    def _widen(self, register: int) -> None:
        """Holds all of a register's elements from now on."""
        old = self._layout
        if old.extents[register] != "all":
            extents = ("all", old.extents[1]) if register == 0 else (old.extents[0], "all")
            self._layout = new = layout_of(old.storages, extents)
            blocks = np.zeros((len(new.places), *self._blocks.shape[1:]))
            blocks[np.searchsorted(new.places, old.places)] = self._blocks
            self._blocks = blocks
            self.frames = self.frames.repeat(new.branch_count // old.branch_count, axis=0)

    def _resize(self, change: Insert | Delete) -> None:
        allowance = self._share_a_frame("instant", self._budget.allowance(0.5), 0.3)
        self._apply_deferred(allowance)
        self._widen(0)
        old, (data, ancilla) = self._layout, self._layout.storages
        new = self._layout = layout_of((data.after(change), ancilla), old.extents)
        maps = spin_maps([change], 0, data, self._environment)

        def mapped(blocks: Real, backwards: bool = False) -> Real:
            whole = unpack(blocks).reshape(len(blocks) // old.shape[1], -1)
            whole = apply_maps(maps, whole, 0, backwards)
            return pack(whole.reshape(-1, blocks.shape[1], blocks.shape[2], blocks.shape[2]))

        self._blocks, self._phases[0] = mapped(self._blocks), 0 * new.storages[0].m
        self.frames = frames_at(self.frames[0, 0], new.branch_count)
        self._record(partial(mapped, backwards=True))

    def densities(self) -> Complex:
        """For each branch, a state of the mode that is about as large as any operator's."""
        layout = self._layout
        members = np.equal.outer(np.arange(layout.branch_count), layout.ket[layout.diagonal])
        paired = unpack(np.tensordot(members, self._blocks[layout.diagonal], 1))
        hermitian = np.concatenate([paired, -1j * paired], axis=1)
        hermitian = (hermitian + adjoint(hermitian)) / 2
        # As a rule the first operator is positive, and bounds the others.
        populations = np.einsum("bonn->obn", hermitian).real
        if (np.abs(populations) <= 1.5 * populations[0] + 1e-12 * self._norm).all():
            return np.asarray(hermitian[:, 0])
        values, vectors = np.linalg.eigh(hermitian)
        return np.asarray(((vectors * np.abs(values)[..., None, :]) @ adjoint(vectors)).sum(axis=1))

    def _stretch(
        self, segments: list[Segment], with_spins: bool, then: str, allowance: float, spread: float
    ) -> None:
        """If a rotation follows, the last Kraus operators also lead into the frame it needs."""
        environment, layout = self._environment, self._layout
        jumps = spin_jumps(layout.moving, environment.noise) * with_spins
        stretch = Stretch(segments, self._branches, environment, jumps, spread, WIDTH)
        for kraus, left, last in parts(stretch, self, allowance):
            final, self.frames = kraus.unitary @ kraus.mode_decay, kraus.frames
            if last and then in ("timed", "instant"):
                change = self._into_one_frame(kraus, then == "timed", 0.6 * left, spread)
                final = change @ final
            else:
                costs = cut_errors(np.einsum("cnn->n", kraus.densities).real, spread)
                final = final[:, : whole_tiles(2 + int(np.argmax(costs <= left / 20)))]
                self._budget.error += float(costs[final.shape[1]])
            self._apply_kraus(kraus, final, 0.4 * left, spread)
        if with_spins:
            self._idle += stretch.duration
            for phases, own in zip(self._phases, layout.storages, strict=True):
                detunings = environment.device.qubit_detuning * own.m + own.frequency_offsets
                phases -= detunings * stretch.duration

    def _into_one_frame(
        self, kraus: KrausSet, origin: bool, allowance: float, spread: float
    ) -> Complex:
        """Each class's matrix from its own frame to the shared one."""
        frames = kraus.frames[np.unique(kraus.classes, return_index=True)[1]]
        size = kraus.densities.shape[-1]
        turns = level_phases(frames, size)
        populations = np.abs(np.einsum("cnn->c", kraus.densities).real) + 1e-300
        lowered = np.diagonal(kraus.densities, -1, 1, 2) * turns[:, 1:] * turns[:, :-1].conj()
        means = frames[:, 0] + lowered @ np.sqrt(np.arange(1, size)) / populations
        centre = 0j if origin else complex(np.average(means, weights=populations))
        farthest = np.abs(frames[populations > allowance**2, 0] - centre).max(initial=0)
        rows = whole_tiles(int((math.sqrt(size) + farthest + 3) ** 2))
        change = into_one_frame(frames, centre, rows, size)
        costs = cut_errors((change @ kraus.densities * change.conj()).real.sum(axis=(0, 2)), spread)
        levels = whole_tiles(max(1, int(np.argmax(costs <= max(allowance, ROUNDING * self._norm)))))
        self._budget.error += costs[levels]
        self.frames = frames_at(centre, len(self.frames))
        return change[:, :levels]

    def _apply_kraus(
        self, kraus: KrausSet, final: Complex, allowance: float, spread: float
    ) -> None:
        """The term with no jump and those of exp(J), each followed by the matrices `final`."""
        layout, (count, levels, inner), before = self._layout, final.shape, self._levels
        size = max(levels, inner)
        require_memory(16.0 * COPIES * math.prod(self._blocks.shape[:2]) * size**2, CUTOFF_DRIVERS)
        decay = kraus.spin_decay[layout.ket] * kraus.spin_decay[layout.bra] + 0j
        unjumped = [Term(*layout.jump_entries([])[:2], decay**2, kraus.classes)]
        steady = padded(final @ kraus.mode_decay, size)
        # What has jumped is rare, and needs fewer levels: before the jump, after it and at the end.
        onwards = final @ adjoint(kraus.unitary)
        populations = [
            np.einsum("cnn->n", own).real
            for own in (kraus.jumped, onwards @ kraus.jumped @ adjoint(onwards), kraus.densities)
        ]
        populations[2] = populations[2] * populations[0].sum() / (populations[2].sum() + 1e-300)
        each = [np.pad(cut_errors(own, spread), (0, size - len(own))) for own in populations]
        costs = np.sum(each, axis=0)
        fewer = whole_tiles(max(1, int(np.argmax(costs <= allowance / 2))))
        self._budget.error += kraus.error + costs[fewer]
        orders, weight = _Orders(), 1.0
        for order in range(1, 100):
            operators: list[Complex] = []
            terms = []
            for jumps, source, components, chances in kraus.jumps:
                tails = np.append(np.cumsum(chances[::-1])[::-1], 0) * weight
                rank = int(
                    np.argmax(tails <= (order > 1) * allowance / 2**order / len(kraus.jumps))
                )
                self._budget.error += tails[rank]
                rows, columns, values = layout.jump_entries(jumps)
                if order == 1:
                    values = values * decay[rows] * decay[columns]
                    components = final @ components @ kraus.mode_decay[source]
                for component in components[:rank]:
                    places = len(operators) * count + kraus.classes
                    terms.append(Term(rows, columns, values / order, places))
                    operators.append(component)
            if not operators:
                break
            orders.append((padded(np.concatenate(operators), fewer), terms))
            weight *= kraus.repetition / (order + 1)

        def play(blocks: Real, backwards: bool) -> Real:
            total = layout.sandwiches(resized(blocks, size), steady, unjumped, backwards)
            if orders:
                jumped = _jumps(layout, resized(blocks, fewer), orders, backwards)
                total[..., :fewer, :fewer] += jumped[..., :fewer]
                total[..., :fewer, size : size + fewer] += jumped[..., fewer:]
            return resized(total, before if backwards else levels)

        self._blocks = play(self._blocks, False)
        self._record(partial(play, backwards=True))

    def _flip(self, segments: list[Segment]) -> None:
        layout = self._layout
        for segment in segments:
            for register, turn in enumerate(segment.rotations):
                if turn and self._excursion.flips(segment, register):
                    storage = layout.storages[register]
                    self._phases[register] = (self._phases[register] + 2 * turn.phase * storage.m)[
                        ::-1
                    ]
                    grid = self.frames.reshape(len(layout.storages[0].m), -1, 4)
                    self.frames = np.flip(grid, register).reshape(-1, 4).copy()
                    elements = np.arange(len(layout.ket)).reshape(layout.shape)
                    order = elements.take(storage.flipped, register).ravel()
                    self._blocks = self._blocks[order]
                    self._record(partial(np.take, indices=order, axis=0))

    def _deferred_maps(self) -> list[list[SpinMap]]:
        maps = []
        for storage, phases in zip(self._layout.storages, self._phases, strict=True):
            maps.append(dephasing_maps(storage, self._environment.noise, self._idle))
            if phases.any():
                maps[-1].append(Diagonal(np.exp(1j * (phases[storage.ket] - phases[storage.bra]))))
        return maps

    def _apply_deferred(self, allowance: float, instant: Sequence[Segment] = ()) -> None:
        """And then some instant rotations."""
        layout, steps = self._layout, []
        for register, maps in enumerate(self._deferred_maps()):
            storage = layout.storages[register]
            turns = [turn for segment in instant if (turn := segment.rotations[register])]
            maps += [one for turn in turns for one in rotation_maps(storage, turn)]
            if maps and len(layout.held[register]) > 1:
                matrix = apply_maps(maps, np.eye(storage.size, dtype=complex)).T
                small = np.abs(matrix) * (np.abs(matrix) * self._norm < allowance / 100)
                self._budget.error += self._norm * small.sum(axis=0).max()
                steps.append(layout.on_register(register, sparse.csr_array(matrix * (small == 0))))
        self._idle, self._phases = 0.0, [0 * phases for phases in self._phases]
        if len(steps) == 2 and steps[0].nnz * steps[1].nnz < 10 * len(layout.ket) ** 2:
            steps = [steps[0] @ steps[1]]
        none = np.zeros((0, self._levels, self._levels), dtype=complex)
        for step in steps:
            terms = [Term(*entries(step), np.full(layout.branch_count, -1))]
            self._blocks = layout.sandwiches(self._blocks, none, terms)
            self._record(partial(layout.sandwiches, operators=none, terms=terms, backwards=True))

    def _rotate_in_time(self, segments: list[Segment], allowance: float) -> None:
        layout, environment = self._layout, self._environment
        # Each register's first axis is taken to x, so that all the flips share their channels.
        axes = [next((t.phase for s in segments if (t := s.rotations[r])), 0.0) for r in (0, 1)]
        to_x = [axis * storage.m for storage, axis in zip(layout.storages, axes, strict=True)]
        self._phases = [own + more for own, more in zip(self._phases, to_x, strict=True)]
        self._apply_deferred(allowance / 4)
        self._phases, about_x = [-phases for phases in to_x], []
        for segment in segments:
            data, ancilla = (
                turn and Rotation(turn.angle, round((turn.phase - axis + 1) % math.tau - 1, 12))
                for turn, axis in zip(segment.rotations, axes, strict=True)
            )
            about_x.append(segment._replace(rotations=(data, ancilla)))
        diagonals = np.diagonal(self._blocks[layout.diagonal], axis1=2, axis2=3)
        populations = np.abs(diagonals).sum(axis=0).max(axis=0)
        split = fock_rotations.splitting(layout, environment, about_x, populations, allowance * 0.7)
        before, time = self._levels, sum(split.noise_times)
        levels, escaping = fock_rotations.heated_levels(
            environment.noise, time, populations, allowance / 10
        )
        self._budget.error += split.error + escaping
        resting = layout.resting if layout.resting.qubits else self._excursion.resting
        play = partial(fock_rotations.rotate, layout, resting, environment, split)
        self._blocks = play(resized(self._blocks, levels), False)
        self._record(lambda seen: resized(play(seen, True), before))

    def _mode_observables(self, closing: Closing, wanted: Index, levels: int) -> Complex:
        efficiency = self._environment.noise.homodyne_efficiency
        branches = self._layout.ket[wanted], self._layout.bra[wanted]
        return closing_matrices(closing, efficiency, branches, self.frames, levels)

    def finish(self) -> tuple[list[Complex], Callable[[Complex, int], Complex]]:
        """The spins after each closing and all that follows the core, and the way back."""
        excursion, layout, levels = self._excursion, self._layout, self._levels
        pairs = zip(self._deferred_maps(), excursion.involved_maps(excursion.stop), strict=True)
        after, closed = [deferred + later for deferred, later in pairs], []
        wanted = occupied(self._blocks)
        blocks, paired = unpack(self._blocks[wanted]), np.zeros(self._blocks.shape[1::-1], complex)
        for closing in excursion.closings:
            matrices = self._mode_observables(closing, wanted, levels)
            paired[:, wanted] = np.einsum("qmn,qbnm->bq", matrices, blocks)
            closed.append(on_each_register(after, _unpaired(paired, layout, self._operators)))
        # The way back needs the tape alone, and may be held for long.
        self._blocks = self._blocks[:0].copy()

        def pull_back(observables: Complex, closing: int) -> Complex:
            assert len(excursion.involved) == 1
            flat = on_each_register(after, observables, adjoint=True).reshape(len(observables), -1)
            every = np.arange(len(layout.ket))
            mode = adjoint(self._mode_observables(excursion.closings[closing], every, levels))
            seen = pack(_paired(flat).T[..., None, None] * mode[:, None])
            for undo in reversed(self._tape):
                seen = undo(seen)
            paired = np.einsum("qbnm,nm->bq", unpack(seen), self._thermal)
            return _unpaired(paired, self._first, len(observables))

        return closed, pull_back


def _jumps(layout: Layout, blocks: Real, orders: _Orders, backwards: bool) -> Real:
    """J_1 (1 + J_2 (1 + ...)) by Horner's rule, or its adjoint."""
    if backwards:
        total = blocks = layout.sandwiches(blocks, *orders[0], backwards=True)
        for higher in orders[1:]:
            total = total + (blocks := layout.sandwiches(blocks, *higher, backwards=True))
        return total
    inner = blocks
    for higher in orders[:0:-1]:
        inner = layout.sandwiches(inner, *higher)
        inner += blocks
    return layout.sandwiches(inner, *orders[0])
