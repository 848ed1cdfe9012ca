"""The step of a trajectory that rotates a register, in a frame that all the branches share.

Beside n photons every qubit turns by one 2×2 matrix, which holds its own decay too. What joins the
qubits is diagonal, and acts in kicks at the nodes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.gauss import gauss
from gpg.engines.arithmetic.vectors import (
    by_diagonals,
    by_polynomials,
    by_spin_matrices,
    moments,
    spin_matrices,
)
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import Spins
from gpg.engines.trajectories.steps import NO_TIMES, scaled, spin_jump
from gpg.model.branches import Branches
from gpg.model.detuned_qubit import detuned_unitaries, times
from gpg.model.device import Offsets
from gpg.model.envelopes import Envelope, quadrature
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import Equation
from gpg.spin.operators import rotation

# Slices of this angle leave an error below 1e-10 in a qubit's unitary.
_SLICE_RADIANS = 0.4
_BRIGHT_LEVELS, _FEW_NODES = 150, 4
# Matrices are made for so many levels at a time, so that most rotations find theirs made.
_LEVELS_AT_ONCE = 64


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


@lru_cache(maxsize=1024)
def _quadrature_error(angle: float, envelope: Envelope, nodes: int) -> float:
    """On exp(2i·angle so far), the fastest part of a term as the rotating qubit sees it."""
    rules = gauss(nodes)[:2], quadrature(4 * abs(angle) + 2 * envelope.radians)
    ours, exact = (weights @ np.exp(2j * angle * envelope.area(x)) for x, weights in rules)
    return float(abs(ours - exact))


@lru_cache(maxsize=512)
def _one_segment(
    turn: Rotation,
    duration: float,
    envelope: Envelope,
    energies: tuple[float, ...],
    nodes: int,
    levels: int,
) -> Complex:
    """A qubit's unitary at the nodes and at the end, for each n. `energies` are its splitting's
    parts of order 0, 1 and 2 in n."""
    n, x = np.arange(levels), np.append(gauss(nodes)[0], 1.0)
    z_angles = duration * (energies[0] + energies[1] * n + energies[2] / 2 * n * (n - 1))
    return detuned_unitaries(turn, envelope, z_angles, x, _SLICE_RADIANS)


@lru_cache(maxsize=256)
def _splitting(equation: Equation, offsets: Offsets, coupling: float) -> tuple[float, ...]:
    qubit, segment = (
        Branches(np.array([[-0.5, 0.5]]), ((0, offsets),)),
        Segment(0.0, coupling=(coupling, 0)),
    )
    parts = qubit.precession(equation), *qubit.frequencies(segment, equation)
    return tuple(float(np.diff(own + np.zeros(2))[0]) for own in parts)


class _Qubit:
    """One group's 2×2 matrices by photon number: unitary up to each node, and over each slice."""

    def __init__(self, at_nodes: Complex, slices: Complex) -> None:
        self.at_nodes, self.slices = at_nodes, slices


@lru_cache(maxsize=256)
def _blocks(qubit: _Qubit, qubits: int, at_nodes: bool) -> Real:
    return spin_matrices(qubits, qubit.at_nodes if at_nodes else qubit.slices)


@lru_cache(maxsize=256)
def _qubit(
    segments: tuple[Segment, ...],
    register: int,
    offsets: Offsets,
    equation: Equation,
    nodes: tuple[int, ...],
    levels: int,
    sliced: bool,
) -> _Qubit:
    end, parts, coupling = np.eye(2, dtype=complex), [], segments[0].coupling[register]
    for segment, count in zip(segments, nodes, strict=True):
        angle, phase = segment.rotations[register] or (0.0, 0.0)
        turn, energies = (
            Rotation(angle * (1 + offsets.rotation_angle), 0.0),
            _splitting(equation, offsets, coupling),
        )
        own = _one_segment(turn, segment.duration, segment.envelope, energies, count, levels)
        own = times(own * _axis_phases(phase), end)
        parts.append(own[:-1])
        end = own[-1]
    path, n = np.concatenate(parts), np.arange(levels)
    spans = np.concatenate(
        [gauss(count)[1] * own.duration for own, count in zip(segments, nodes, strict=True)]
    )
    decay = np.zeros((levels, 2, 2), dtype=complex)
    for term in equation.terms:
        if term.is_jump and term.spins and term.spins.over == "each":
            operator, ((p, q, factor),) = np.array(term.spins.operator), term.mode
            on_mode = abs(factor) ** 2 * np.array(
                [math.perm(k, q) * math.perm(max(0, k - q) + p, p) for k in n.tolist()]
            )
            rate = equation.rate(term, offsets) * term.coupling_factor(coupling)
            decay -= rate / 2 * on_mode[:, None, None] * (operator.conj().T @ operator)
    if not sliced:
        summed = (
            np.tensordot(spans, times(_adjoint(path), times(decay, path)), 1)
            if decay.any()
            else decay
        )
        return _Qubit(path, times(end, _exponential(summed))[None])
    edges = np.concatenate([path, end[None]])
    slices = times(edges[1:], _adjoint(edges[:-1]))
    slices = times(slices, _exponential(spans[:, None, None, None] * decay))
    return _Qubit(path, np.concatenate([edges[:1], slices]))


def _exponential(matrices: Complex) -> Complex:
    """Of Hermitian 2×2 matrices."""
    mean = (matrices[..., :1, :1] + matrices[..., 1:, 1:]).real / 2
    rest = matrices - mean * np.eye(2)
    size = np.sqrt((np.abs(rest) ** 2).sum(axis=(-2, -1), keepdims=True) / 2) + 1e-100
    return np.asarray(np.exp(mean) * (np.cosh(size) * np.eye(2) + np.sinh(size) / size * rest))


def _axis_phases(axis: float) -> Complex:
    """What takes a rotation about x to one about this axis, element by element."""
    return np.array([[1, np.exp(1j * axis)], [np.exp(-1j * axis), 1]])


class Turn:
    """Segments with one coupling. If timed and coupled to the mode, they need the origin's frame.

    `error` is that of the nodes, as an amplitude. A higher `refinement` takes more of them.
    """

    def __init__(
        self, spins: Spins, equation: Equation, segments: Sequence[Segment], refinement: int = 1
    ) -> None:
        self._spins, self._equation, self._duration = (
            spins,
            equation,
            sum(own.duration for own in segments),
        )
        turns = [[turn for own in segments if (turn := own.rotations[r])] for r in (0, 1)]
        # Each register's first axis is taken to x, so that all the flips share their matrices.
        self._axes = [own[0].phase if own else 0.0 for own in turns]
        self._segments = tuple(_about_x(own, self._axes) for own in segments)
        self._turning = [own for own in spins.groups if turns[own[0]] and own[2].qubits]
        self.rates = rates = spins.rates(equation, segments[0].coupling) * bool(self._duration)
        self.times, self.error, self._is_sliced = NO_TIMES, 0.0, False
        self._known: dict[int, list[_Qubit]] = {}
        if not self._duration:
            return
        angles = [max(abs(turn.angle) for turn in own.rotations if turn) for own in segments]
        self._nodes = tuple(refinement * math.ceil(0.9 + 1.6 * angle) for angle in angles)
        starts = np.cumsum([0, *(own.duration for own in segments)])
        rules = [
            (start + own.duration * gauss(count)[0], own.duration * gauss(count)[1])
            for start, own, count in zip(starts, segments, self._nodes, strict=False)
        ]
        nodes, self.weights = map(np.concatenate, zip(*rules, strict=True))
        self.times = nodes if rates.any() else NO_TIMES
        is_turning = np.array([bool(turns[0]), bool(turns[1]), False])[spins.register]
        # The 2×2 matrices hold the decay of a turning qubit's own jumps.
        self._outside = rates * ~(is_turning & (spins.group >= 0))
        still, branches = [not own for own in turns], spins.branches
        frequencies, kerr = branches.frequencies(segments[0], equation, still)
        decay = np.einsum("bpp->bp", spins.mode_decay(self._outside)) / 2
        self._by_level = -decay[:, 1:] - 1j * np.column_stack(
            [frequencies, (kerr + 0 * frequencies) / 2]
        )
        self._steady = -decay[:, 0] - 1j * branches.precession(equation, still)
        self._interaction = branches.interaction(equation)
        collective = (rates * (is_turning & (spins.group < 0))) @ spins.strengths
        joint = float(np.ptp(self._interaction) + np.ptp(collective)) / 2
        self._is_sliced = joint > 0
        # Only a jump that tells |0> from |1> makes a qubit's decay depend on the nodes.
        uneven = float(np.ptp((rates * is_turning * (spins.before <= 0)) @ spins.strengths)) / 4
        for segment, angle, count in zip(segments, angles, self._nodes, strict=True):
            self.error += (
                (joint + uneven)
                * segment.duration
                * _quadrature_error(angle, segment.envelope, count)
            )
            self.error += (joint * segment.duration / count) ** 2 * angle / 4

    def _matrices(self, levels: int) -> list[_Qubit]:
        """For each turning group."""
        spacing = max(_LEVELS_AT_ONCE, 2 ** levels.bit_length() // 8)
        levels = spacing * math.ceil(levels / spacing)
        if levels in self._known:
            return self._known[levels]
        qubits = self._known[levels] = []
        for register, _, (_, offsets), _ in self._turning:
            if self._duration:
                own = _qubit(
                    self._segments,
                    register,
                    offsets,
                    self._equation,
                    self._nodes,
                    levels,
                    self._is_sliced,
                )
            else:
                product = np.eye(2, dtype=complex)
                for angle, phase in filter(
                    None, (own.rotations[register] for own in self._segments)
                ):
                    product = rotation(2, angle * (1 + offsets.rotation_angle), phase) @ product
                own = _Qubit(*[np.tile(product, (1, levels, 1, 1))] * 2)
            qubits.append(own)
        return qubits

    def _turned(
        self, rows: Rows, blocks: Callable[[_Qubit, int], Real], which: Index, limit: float
    ) -> Rows:
        """Each turning group by the spin matrices that `blocks` gives for it."""
        matrices = self._matrices(rows.vectors.levels)
        for (register, has_sectors, group, stride), own in zip(
            self._turning, matrices, strict=True
        ):
            sectors, axis = rows.sectors[:, register] * has_sectors, self._axes[register]
            table = blocks(own, group.qubits)
            rows = rows.mapped(
                by_spin_matrices(
                    rows.vectors, which, table, sectors, group.qubits, stride, axis, limit
                )
            )
        return rows

    def _waited(self, rows: Rows, durations: Real, kick: float = 0.0) -> Rows:
        """The diagonal terms: those that commute for each duration, and the rest for a `kick`."""
        spins, exponents = self._spins, self._steady * durations[:, None]
        if kick:
            decay = spins.decay(self._outside * ~spins.on_mode, rows.sectors)
            exponents = exponents - kick * (1j * self._interaction + decay / 2)
        by_level = (durations[:, None, None] * self._by_level).reshape(-1, 2)
        which = np.arange(len(by_level)).reshape(len(durations), -1)
        if len(durations) == 1:
            which, exponents = rows.each(which[0]), exponents + np.zeros((len(rows), 1))
        return rows.mapped(by_diagonals(rows.vectors, which, by_level, np.exp(exponents), 0.0))

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        slices, first = partial(_blocks, at_nodes=False), np.zeros(len(rows), dtype=np.int64)
        rows = self._turned(rows, slices, first, limit)
        if not self._is_sliced:
            whole = np.array([self._duration])
            return self._waited(rows, whole, self._duration) if self._duration else rows
        for index, weight in enumerate(self.weights.tolist(), start=1):
            rows = self._waited(rows, np.array([weight]), weight)
            rows = self._turned(rows, slices, first + index, limit)
        return rows

    def chances(self, rows: Rows, limit: float) -> Real:
        return self._chances(rows, np.arange(len(self.times)))

    def rough_chances(self, rows: Rows, limit: float) -> Real:
        """Beside a bright mode, a few nodes stand for all."""
        if rows.vectors.levels < _BRIGHT_LEVELS or len(self.times) <= _FEW_NODES:
            return self.chances(rows, limit)
        nodes = ((np.arange(_FEW_NODES) + 0.5) * len(self.times) / _FEW_NODES).astype(np.int64)
        rates = (self._chances(rows, nodes) / self.weights[nodes, None]).mean(axis=1)
        return np.asarray(rates[:, None] * self.weights[:, None])

    def _chances(self, rows: Rows, nodes: Index) -> Real:
        spins, count = self._spins, len(nodes)
        # These only choose the jumps, and the weights make up for it, so they need few digits.
        coarse = scaled(rows, np.ones(len(rows)), 1e-7 * float(rows.norms.min()))
        copies, which = coarse[np.repeat(np.arange(len(rows)), count)], np.tile(nodes, len(rows))
        copies = self._turned(copies, partial(_blocks, at_nodes=True), which, 0.0)
        by_branch = np.einsum("rbpp->prb", moments(copies.vectors, 2, True).real)
        squares = np.einsum("opp->po", spins.squares[spins.term].real)[:, None]
        values = (by_branch @ spins.strengths.T * squares).sum(axis=0).reshape(len(rows), count, -1)
        rates = self.rates * spins.apply_to(rows.sectors)
        return np.asarray(values * self.weights[nodes, None] * rates[:, None])

    def jumped(self, rows: Rows, nodes: Index, operators: Index, limit: float) -> Rows:
        spins = self._spins
        rows = self._turned(rows, partial(_blocks, at_nodes=True), nodes, limit)
        rows = spin_jump(self._waited(rows, self.times[nodes]), spins, operators)
        which = np.repeat(spins.term[operators, None], spins.count, axis=1)
        rows = rows.mapped(
            by_polynomials(
                rows.vectors, which, spins.polynomials, spins.amplitudes[operators], False, limit
            )
        )
        rows = self._waited(rows, -self.times[nodes])

        def back(qubit: _Qubit, qubits: int) -> Real:
            matrices = _adjoint(qubit.at_nodes[nodes, : rows.vectors.levels])
            return spin_matrices(qubits, np.ascontiguousarray(matrices))

        return self._turned(rows, back, np.arange(len(rows)), limit)


turn_of = lru_cache(maxsize=1024)(Turn)


def _about_x(segment: Segment, axes: Sequence[float]) -> Segment:
    data, ancilla = (
        turn and Rotation(turn.angle, round((turn.phase - axis + 1) % math.tau - 1, 12))
        for turn, axis in zip(segment.rotations, axes, strict=True)
    )
    return segment._replace(rotations=(data, ancilla))
