"""The step of a trajectory that rotates a register, in a frame that all the branches share.

Beside n photons every qubit turns by one 2×2 matrix, which holds its own decay too. What joins the
qubits is diagonal, and acts in kicks at the nodes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpg.arrays import Index, Real
from gpg.engines.arithmetic.branch_matrices import by_matrices
from gpg.engines.arithmetic.gauss import gauss
from gpg.engines.arithmetic.octets import OCTET, WIDTH, Octets
from gpg.engines.arithmetic.spin_rotations import (
    RotatedGroups,
    Rotations,
    by_rotations,
    follow_qubit,
)
from gpg.engines.arithmetic.vectors import Vectors, moments
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import Spins
from gpg.model.detuned_qubit import rotation_radians
from gpg.model.envelopes import Envelope, quadrature
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import Equation

# Slices of this angle leave an error below 1e-10 in a qubit's unitary.
_SLICE_RADIANS = 0.4
# From so many levels on, the rough chances are found without rotating the rows.
_BRIGHT_LEVELS = 150
# Matrices are made for at least so many octets, so that most rotations find theirs made.
_FEWEST_OCTETS = 3
# For many rows the slices are multiplied out, unless the matrices would have more octets than this.
_LARGEST_PRODUCT = 100_000
# The nodes grow by these factors in turn, until a rotation's error is small enough.
_REFINEMENTS = tuple(1.25**power for power in range(20))
_NO_KICKS = np.zeros((0, 0, 0), dtype=complex)
_IDENTITY = np.zeros(4, OCTET)
_IDENTITY["re"][::3] = 1


@lru_cache(maxsize=1024)
def _quadrature_error(angle: float, z_angle: float, envelope: Envelope, nodes: int) -> float:
    """Measures Gauss's error on exp(2i·angle so far), a term's fastest part in a rotation."""
    rules = gauss(nodes)[:2], quadrature(4 * (angle + z_angle) + 2 * envelope.radians)
    ours, exact = (w @ np.exp(2j * (angle * envelope.area(x) + z_angle * x)) for x, w in rules)
    return float(abs(ours - exact))


@lru_cache(maxsize=1024)
def _slices(envelope: Envelope, nodes: int, per_pulse: int) -> Real:
    """Builds the `slices` of `follow_qubit`, with a stop at each node and at the end."""
    gaps = np.diff(gauss(nodes)[0] if nodes else [], prepend=0.0, append=1.0)
    count = math.ceil(per_pulse * gaps.max())
    lengths = np.repeat(gaps / count, count)[:, None]
    values = envelope(np.cumsum(lengths)[:, None] + lengths * (gauss(3)[0] - 1))
    return np.hstack([values * lengths, lengths]).reshape(len(gaps), count, 4)


def _node_count(angle: float, refinement: float) -> int:
    return math.ceil(refinement * (0.9 + 1.6 * angle))


def _octets_for(levels: int) -> int:
    """One of a few sizes that holds so many levels."""
    doublings = math.ceil(math.log2(max(1.0, levels / WIDTH / _FEWEST_OCTETS)))
    return int(_FEWEST_OCTETS * 2**doublings)


def _inverse(matrices: Octets) -> Octets:
    """Inverts 2×2 matrices whose determinant is 1."""
    inverse = matrices[..., [3, 1, 2, 0]].copy()
    inverse.view(float).reshape(*inverse.shape, -1)[..., 1:3, :] *= -1
    return inverse


class Turn:
    """Segments with one coupling. If timed and coupled to the mode, they need the origin's frame.

    A higher `refinement` takes more nodes.
    """

    def __init__(
        self, spins: Spins, equation: Equation, segments: Sequence[Segment], refinement: float
    ) -> None:
        self._spins, self._segments = spins, segments
        self._duration = sum(one.duration for one in segments)
        self._diagonal = diagonal = spins.diagonal(equation, segments[0].coupling)
        self.rates = diagonal.rates * bool(self._duration)
        turns = [any(one.rotations[register] for one in segments) for register in (0, 1)]
        turning = [i for i, g in enumerate(spins.groups) if turns[g.register] and g.qubits]
        self._groups = groups = [spins.groups[index] for index in turning]
        table = [(g.qubits, g.stride, g.register if g.has_sectors else -1) for g in groups]
        self._turning = RotatedGroups(*np.array(table, dtype=np.int64).reshape(-1, 3).T.copy())
        # What the qubits' 2×2 matrices leave of the local terms commutes with them.
        self._splittings = diagonal.local[self._turning.strides] - diagonal.local[0]
        self._rest = diagonal.local - spins.branches.m[turning].T @ self._splittings
        joint = diagonal.joint.reshape(-1, *(group.qubits + 1 for group in spins.groups))
        axes = tuple(index + 1 for index in turning)
        self._joint_rate = float((np.ptp(joint.real, axes) + np.ptp(joint.imag, axes)).max()) / 2
        self._feels_sectors = np.array(turns) | (diagonal.joint.shape[:2] != (1, 1))
        self.is_sliced = bool(self._joint_rate * self._duration)
        self._angles = [max(abs(turn.angle) for turn in one.rotations if turn) for one in segments]
        scale = refinement * (self.is_sliced or self.rates.any())
        self._nodes = [_node_count(angle, scale) for angle in self._angles]
        nodes, weights, start = [np.zeros(0)], [np.zeros(0)], 0.0
        for segment, count in zip(segments, self._nodes, strict=True) if scale else ():
            nodes.append(start + segment.duration * gauss(count)[0])
            weights.append(segment.duration * gauss(count)[1])
            start += segment.duration
        self._node_times, self.weights = np.concatenate(nodes), np.concatenate(weights)
        self.times = self._node_times[: len(self.weights) * bool(self.rates.any())]
        self._known: dict[tuple[int, bool], Octets] = {}
        self._products: dict[int, tuple[Octets, set[int]]] = {}
        # The branches that the turn mixes with each other, with axes (block, branch).
        branches = np.arange(spins.count).reshape(joint.shape[1:])
        last = range(-len(turning), 0)
        size = math.prod(group.qubits + 1 for group in groups)
        self._blocks = np.ascontiguousarray(np.moveaxis(branches, turning, last).reshape(-1, size))

    @lru_cache(maxsize=1024)  # noqa: B019
    def error(self, photons: float, refinement: float) -> float:
        """Estimates the kicks' error, as an amplitude, for this photon number and refinement."""
        error, detuning = 0.0, float(np.abs(self._splittings[:, :2] @ [1, photons]).max(initial=0))
        for segment, angle in zip(self._segments, self._angles, strict=True):
            kick, count = self._joint_rate * segment.duration, _node_count(angle, refinement)
            z_angle = math.ceil(4 * detuning * segment.duration) / 4
            error += kick * _quadrature_error(angle, z_angle, segment.envelope, count)
            error += (kick / count) ** 2 * angle / 4
        return error

    def _matrices(self, levels: int, restart: bool) -> Octets:
        """Returns a qubit's U up to each node and the end, or since the last node if `restart`.

        Axes: node, group, octet, element.
        """
        if (key := (octets := _octets_for(levels), restart)) not in self._known:
            shape = len(self._groups), len(self.weights) + 1, octets, 4
            matrices, top = np.empty(shape, OCTET), WIDTH * octets
            matrices[:, 0] = _IDENTITY
            for out, group, splitting in zip(matrices, self._groups, self._splittings, strict=True):
                first, detuning = 0, float(np.abs(splitting) @ [1, top, top**2])
                for (duration, _, turns, _, envelope), count in zip(
                    self._segments, self._nodes, strict=True
                ):
                    angle, phase = turns[group.register] or (0.0, 0.0)
                    turn = Rotation(angle * (1 + group.offsets.rotation_angle), phase)
                    radians = rotation_radians(turn, envelope, np.array([detuning * duration]))
                    slices = _slices(envelope, count, 1 + int(radians / _SLICE_RADIANS))
                    follow_qubit(out[first:], slices, *turn, splitting * duration, restart)
                    first += count
            self._known[key] = np.ascontiguousarray(matrices.swapaxes(0, 1))
        return self._known[key]

    def _rotated(
        self, rows: Rows, which: Index, matrices: Octets, kicks: Real, times: Real, limit: float
    ) -> Rows:
        """Applies `Rotations` to the rows, given the kicks' durations and each map's time."""
        factors = _NO_KICKS
        if len(kicks) and self._duration and self._diagonal.joint.any():
            factors = np.exp(kicks[..., None] * self._diagonal.joint_in(rows.sectors)[:, None])
        rotations = Rotations(which, matrices, factors, times[:, None, None] * self._rest)
        sectors = np.ascontiguousarray(rows.sectors)
        return rows.mapped(by_rotations(rows.vectors, sectors, self._turning, rotations, limit))

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        if not self.is_sliced:
            return self._slice_by_slice(rows, limit)
        octets, size = _octets_for(rows.vectors.levels), self._blocks.shape[1]
        sectors = [group.qubits // 2 + 1 for group in self._spins.groups if group.has_sectors]
        shape = math.prod(sectors), *self._blocks.shape, octets, size
        if len(rows) < 2 * size or math.prod(shape) > _LARGEST_PRODUCT:
            return self._slice_by_slice(rows, limit)
        if octets not in self._products:
            self._products[octets] = np.zeros(shape, OCTET), set()
        products, known = self._products[octets]
        which = (rows.sectors * self._feels_sectors) @ [sectors[1], 1]
        for entry in set(which.tolist()) - known:
            self._write_product(products[entry], divmod(entry, sectors[1]))
            known.add(entry)
        return rows.mapped(by_matrices(rows.vectors, which, products, self._blocks, limit))

    def _write_product(self, out: Octets, sectors: tuple[int, int]) -> None:
        """The matrices of `by_matrices`, from what the slices do to each branch of a block."""
        blocks, size, octets, _ = out.shape
        basis = np.zeros((size, 1, self._spins.count, WIDTH * octets), dtype=complex)
        basis[np.arange(size), 0, self._blocks] = 1
        rows = Rows.of(Vectors.of(basis), np.tile(sectors, (size, 1)), 0)
        images = self._slice_by_slice(rows, 0.0).vectors.dense()[:, 0, self._blocks]
        images = np.moveaxis(images.reshape(size, blocks, size, octets, WIDTH), 0, 3)
        out["re"], out["im"] = images.real, images.imag

    def _slice_by_slice(self, rows: Rows, limit: float) -> Rows:
        matrices, kicks = self._matrices(rows.vectors.levels, self.is_sliced), [0, self._duration]
        if self.is_sliced:
            kicks = [0, *self.weights, 0]
        which, duration = np.zeros(len(rows), dtype=np.int64), np.array([self._duration])
        matrices = matrices[None, 1 - len(kicks) :]
        return self._rotated(rows, which, matrices, np.array([kicks]), duration, limit)

    def _to_nodes(self, rows: Rows, nodes: Index, limit: float, backwards: bool = False) -> Rows:
        """Evolves each row by U(t) up to its node, or by the inverse if `backwards`."""
        levels, times = rows.vectors.levels, self._node_times[nodes]
        matrices = self._matrices(levels, self.is_sliced)[:, :, : levels // WIDTH]
        if self.is_sliced:
            later = np.arange(nodes.max() + 1) - nodes[:, None]
            matrices = np.tile(matrices[: later.shape[1]], (len(nodes), 1, 1, 1, 1))
            matrices[later > 0] = _IDENTITY
            kicks = (0.5 - later).clip(0, 1) * self.weights[: later.shape[1]]
        else:
            matrices, kicks = matrices[nodes, None], times[:, None]
        kicks = np.column_stack([0 * times, kicks])
        if backwards:
            matrices, kicks, times = _inverse(matrices[:, ::-1]), -kicks[:, ::-1].copy(), -times
        matrices = np.ascontiguousarray(matrices)
        return self._rotated(rows, np.arange(len(rows)), matrices, kicks, times, limit)

    def chances(self, rows: Rows) -> Real:
        """<L†L> times the node's weight, unnormalised. Axes: row, node, operator."""
        # These only choose the jumps, and the weights make up for it, so they need few digits.
        coarse = rows.scaled(np.ones((1, 1)), 1e-7 * float(rows.norms.min()))
        nodes = len(self.times)
        copies = coarse[np.tile(np.arange(len(rows)), nodes)]
        matrices = self._matrices(rows.vectors.levels, False)[:, None]
        which, none = np.repeat(np.arange(nodes), len(rows)), np.zeros(len(matrices))
        copies = self._rotated(copies, which, matrices, none[:0], none, 0.0)
        values = self._squares(copies, self._spins.strengths).reshape(nodes, len(rows), -1)
        return self._at_nodes(values.swapaxes(0, 1), rows)

    def rough_chances(self, rows: Rows) -> Real:
        """Estimates the `chances`, and need only be positive wherever those are.

        Bright rows are slow to rotate, and mostly lose photons. So their spins count as mixed.
        """
        if rows.vectors.levels < _BRIGHT_LEVELS:
            return self.chances(rows)
        strengths = self._spins.strengths
        mean = strengths.sum(axis=1) / np.count_nonzero(strengths, axis=1)
        values = self._squares(rows, np.outer(mean, np.ones(self._spins.count)))
        return self._at_nodes(values[:, None], rows)

    def _squares(self, rows: Rows, strengths: Real) -> Real:
        """<L†L> at unit rate, for these strengths by branch. Axes: row, operator."""
        by_branch = np.einsum("rbpp->prb", moments(rows.vectors).real)
        on_the_mode = np.einsum("opp->po", self._spins.squares[self._spins.term].real)
        return np.asarray((by_branch @ strengths.T * on_the_mode[:, None]).sum(axis=0))

    def _at_nodes(self, squares: Real, rows: Rows) -> Real:
        rates = self.rates * self._spins.apply_to(rows.sectors)
        return np.asarray(squares * self.weights[:, None] * rates[:, None])

    def jumped(self, rows: Rows, nodes: Index, operators: Index, limit: float) -> Rows:
        """Each row after U†(t) L U(t), where L has unit rate."""
        spins = self._spins
        rows = spins.moved(self._to_nodes(rows, nodes, limit), operators)
        polynomials = np.repeat(spins.polynomials[spins.term[operators, None]], spins.count, axis=1)
        rows = rows.multiplied(polynomials, spins.amplitudes[operators], limit)
        return self._to_nodes(rows, nodes, limit, backwards=True)


_turn = lru_cache(maxsize=192)(Turn)


class TurnAndError(NamedTuple):
    turn: Turn
    error: float


def turns_within(
    spins: Spins,
    equation: Equation,
    segments: tuple[Segment, ...],
    rows: Rows,
    tolerances: Sequence[float],
) -> list[TurnAndError]:
    """For each tolerance, the turn with the fewest nodes whose error on these rows is within it."""
    if not (plain := _turn(spins, equation, segments, 1.0)).is_sliced:
        return [TurnAndError(plain, 0.0)] * len(tolerances)
    norm, number, pairs = np.einsum("rbpp->p", moments(rows.vectors).real)
    photons, found = math.ceil(math.sqrt((number + pairs) / (norm + 1e-300))), []
    for tolerance in tolerances:
        for refinement in _REFINEMENTS:
            if (error := plain.error(photons, refinement)) <= tolerance:
                break
        found.append(TurnAndError(_turn(spins, equation, segments, refinement), error))
    return found
