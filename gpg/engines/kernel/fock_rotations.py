"""Rotations beside an undriven mode, as `SpinStep`s for each photon number: see docs/theory.md."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.cutoffs import cut_errors, round_up
from gpg.engines.arithmetic.gauss import gauss
from gpg.engines.arithmetic.spin_steps import Pattern, SpinStep
from gpg.engines.kernel.jumps.intervals import equal_parts
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.spins.layout import Layout
from gpg.engines.spins.linear_maps import apply_maps
from gpg.engines.spins.maps import dephasing_maps
from gpg.engines.spins.storage import NO_QUBITS, Group, Storage, joint_branches
from gpg.engines.tolerance import ROTATION_PART, ROUNDING
from gpg.model.branches import Branches
from gpg.model.detuned_qubit import detuned_unitaries, rotation_radians, times
from gpg.model.device import Offsets
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import SPIN_FLIPS, Equation, Form
from gpg.spin.channels import LOWERING, SPIN_Z, local_sandwich
from gpg.spin.operators import on_every_qubit
from gpg.spin.sectors import sectors_of

# So many of Gauss's nodes integrate over this angle to rounding, and such slices of it leave an
# error in the unitary near 1e-14.
_NODES, _RADIANS_A_PANEL, _SLICE_RADIANS = 12, 7.0, 0.1
# Any jump operator of a qubit, however it is rotated, is a sum of these.
_TRACELESS = LOWERING, SPIN_Z, LOWERING.T


@lru_cache(maxsize=64)
def _product_patterns(qubits: int, diagonal: bool) -> tuple[Pattern, Pattern]:
    """Lays out ρ -> Rρ and ρ -> ρR†, whose slots are the elements of R and their conjugates."""
    sectors, entries = sectors_of(qubits), []
    for offset, size in zip(sectors.offsets, sectors.dimensions, strict=False):
        i, k, j = np.indices((size,) * 3).reshape(3, -1)
        places = offset + np.array([i * size + j, k * size + j, i * size + k])
        entries.append(places[:, i == k] if diagonal else places)
    rows, columns, slots = np.concatenate(entries, axis=1)
    mirror, ones = sectors.transposed, np.ones(len(rows))
    left = Pattern(sectors.size, rows, columns, slots, ones)
    return left, Pattern(sectors.size, mirror[rows], mirror[columns], slots, ones)


def product_steps(index: int, qubits: int, matrices: Complex) -> list[SpinStep]:
    """ρ -> RρR†, where R has one 2×2 matrix on every qubit: one for each n, or one for all."""
    left, right = _product_patterns(qubits, not matrices[:, [0, 1], [1, 0]].any())
    slots = on_every_qubit(qubits, matrices)
    return [SpinStep(index, left, slots[:, None]), SpinStep(index, right, slots[None].conj())]


@lru_cache(maxsize=64)
def _jump_pattern(qubits: int, used: tuple[bool, ...]) -> Pattern:
    """Lays out ρ -> Σ_i A_i ρ B_i†, with a slot for each pair of `_TRACELESS` operators."""
    entries = []
    for slot, pair in enumerate(product(_TRACELESS, repeat=2)):
        if used[slot]:
            matrix = sparse.coo_array(local_sandwich(qubits, *pair))
            entries.append((matrix.row, matrix.col, np.full(matrix.nnz, slot), matrix.data.real))
    return Pattern(sectors_of(qubits).size, *map(np.concatenate, zip(*entries, strict=True)))


@lru_cache(maxsize=64)
def dephasing_step(index: int, group: Group, equation: Equation, time: float) -> SpinStep:
    """Builds the step that dephases each qubit of a group independently for this time."""
    storage = Storage((group,))
    maps = dephasing_maps(storage, equation.only([Form.DEPHASING]), time)
    # It keeps both weights, so all of a sector's elements can be followed at once.
    members = np.equal.outer(np.arange(storage.sector.max() + 1), storage.sector)
    images = apply_maps(maps, members.astype(complex)).real
    sectors, rows = np.nonzero(np.abs(images) > ROUNDING / 100)
    elements = np.zeros((len(members), len(storage.m) ** 2), dtype=int)
    elements[storage.sector, storage.pairs] = np.arange(storage.size)
    columns = elements[sectors, storage.pairs[rows]]
    pattern = Pattern(storage.size, rows, columns, 0 * rows, images[sectors, rows])
    return SpinStep(index, pattern, np.ones((1, 1, 1), dtype=complex))


class _QubitRotation(NamedTuple):
    """What some segments do to one qubit beside n photons, which is every array's first axis.

    With no jump it is `later`·`earlier`, cut so that a photon lost in between leaves the qubit
    turned as it is on average. `variances` has that turn's mean squared distance from its mean,
    and from the turn of a photon lost at the end. `jumps` has the slots of `_jump_pattern`, as
    seen from the start.
    """

    earlier: Complex
    later: Complex
    variances: Real
    jumps: Complex
    chance: float


def _unitaries(
    segment: Segment, offsets: Offsets, equation: Equation, levels: int
) -> tuple[Real, Complex]:
    """A quadrature's weights, and a qubit's unitary at its nodes and at the end, for each n."""
    n, qubit = np.arange(levels), Branches(np.array([[-0.5, 0.5]]), ((0, offsets),))
    linear, quartic = (np.diff(rate + np.zeros(2)) for rate in qubit.frequencies(segment, equation))
    shifts = np.diff(qubit.precession(equation)) + linear * n + quartic / 2 * n * (n - 1)
    angle, phase = segment.rotations[0] or Rotation(0.0, 0.0)
    pulse = Rotation(angle * (1 + offsets.rotation_angle), phase), segment.envelope
    panels = math.ceil(rotation_radians(*pulse, shifts * segment.duration) / _RADIANS_A_PANEL) or 1
    if panels * levels > MOST_STEPS / 10:
        raise too_many_steps(segment.duration)
    nodes, weights, _ = gauss(_NODES)
    x = np.append((np.arange(panels)[:, None] + nodes) / panels, 1.0)
    unitaries = detuned_unitaries(*pulse, shifts * segment.duration, x, _SLICE_RADIANS)
    return np.tile(weights / panels, panels), unitaries


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def _hermitian_exponential(matrices: Complex) -> Complex:
    values, vectors = np.linalg.eigh(matrices)
    return times(vectors * np.exp(values)[:, None], _adjoint(vectors))


@lru_cache(maxsize=256)
def _qubit_rotation(
    segments: tuple[Segment, ...], offsets: Offsets, equation: Equation, levels: int
) -> _QubitRotation:
    end, paths, weighted = np.eye(2, dtype=complex), [], []
    for segment in segments:
        weights, unitaries = _unitaries(segment, offsets, equation, levels)
        unitaries = times(unitaries, end)
        end = unitaries[-1]
        paths.append(unitaries[:-1])
        weighted.append(weights * segment.duration)
    path, spans = np.concatenate(paths), np.concatenate(weighted)
    parts, decay, chance = [np.zeros((0, levels, 3), complex)], np.zeros_like(end), 0.0
    for term in equation.only(SPIN_FLIPS | {Form.DEPHASING}).terms:
        assert term.spins is not None
        rate, operator = equation.rate(term, offsets), np.array(term.spins.operator, complex)
        seen = times(_adjoint(path), times(operator, path))
        seen *= np.sqrt(rate * spans)[:, None, None, None]
        decay -= times(_adjoint(seen), seen).sum(axis=0) / 2
        parts.append(np.stack([seen[..., 0, 1], 2 * seen[..., 1, 1], seen[..., 1, 0]], axis=-1))
        chance += rate * spans.sum() * np.abs(operator).max() ** 2
    flat = np.concatenate(parts).reshape(-1, 3 * levels)
    jumps = (flat.T @ flat.conj()).reshape(levels, 3, levels, 3).swapaxes(1, 2)
    # A turn by θ differs from 1 by θ²/2 in the sum of squares.
    turns, shares = times(_adjoint(path[:, :-1]), path[:, 1:]), spans / spans.sum()
    mean = np.tensordot(shares, turns, 1) + 1e-100 * np.eye(2)
    mean /= np.linalg.norm(mean[..., 0], axis=-1)[:, None, None]
    distances = turns - np.array([mean, times(_adjoint(end[:-1]), end[1:])])[:, None]
    variances = 2 * shares @ (np.abs(distances) ** 2).sum(axis=(3, 4))
    earlier = [np.eye(2, dtype=complex)]
    for turn in mean:
        earlier.append(earlier[-1] @ turn)
    return _QubitRotation(
        times(np.array(earlier), _hermitian_exponential(decay)),
        times(end, _adjoint(np.array(earlier))),
        np.concatenate([variances[:, :1], variances], axis=1),
        jumps.reshape(levels, levels, 9),
        chance,
    )


def _on_register(segment: Segment, register: int) -> Segment:
    """Keeps only one register's rotation and coupling of a segment, in the data's place."""
    turn = segment.rotations[register]
    bare = Segment(segment.duration, 0j, (turn, None), (segment.coupling[register], 0.0))
    return bare._replace(envelope=segment.envelope) if turn else bare


class TimedPart(NamedTuple):
    """The spins' steps before and after the mode's own channel, which lasts for the segments."""

    earlier: list[SpinStep]
    segments: tuple[Segment, ...]
    later: list[SpinStep]
    error: float


def timed_parts(
    layout: Layout,
    equation: Equation,
    segments: tuple[Segment, ...],
    populations: Real,
    spread: float,
    allowance: float,
) -> Iterator[TimedPart]:
    """Cuts the segments into as few parts as the allowance permits.

    `populations` has those of the mode's levels, and `spread` is that of `cutoffs`.
    """
    n, norm = np.arange(len(populations)), float(populations.sum())
    time, allowance = sum(s.duration for s in segments), max(allowance, ROUNDING * norm)
    rotations = []
    for index, (register, (qubits, offsets)) in enumerate(layout.groups):
        if qubits:
            pulses = tuple(_on_register(segment, register) for segment in segments)
            levels = 16 * math.ceil(len(n) / 16)
            rotations.append((index, qubits, _qubit_rotation(pulses, offsets, equation, levels)))
    loss, heating = (time * equation.total_rate(form) for form in (Form.LOSS, Form.HEATING))
    lost, spin_chance = populations * (loss * n + heating * (n + 1)), 0.0
    # The mean square of angle·J, by register, and the error of one qubit's jumping twice.
    angles, error = np.zeros((2, 2, len(n))), 0.0
    for index, qubits, rotation in rotations:
        angles[layout.groups[index][0]] += qubits / 2 * np.sqrt(rotation.variances[:, : len(n)])
        spin_chance += qubits * rotation.chance
        error += norm * qubits * rotation.chance**2
    alone = Branches.of(0.0).frequencies(segments[0], equation)[1]
    (about_mean, about_end), kerr = (angles**2).sum(axis=0), alone * time * n
    error += lost @ (np.minimum(2, about_mean + kerr**2 / 12))
    error += lost @ np.minimum(1, np.sqrt(about_end) + abs(kerr)) * (spin_chance + loss + heating)
    # These estimates are of the lowest order, and fail where a jump is likely.
    limit = ROTATION_PART.splitting * allowance
    if error > limit or (loss + heating) * len(n) + spin_chance > 0.5:
        if error > allowance * MOST_STEPS or loss + heating + spin_chance > MOST_STEPS / 1000:
            raise too_many_steps(time)
        for part in [(s,) for s in segments] if len(segments) > 1 else equal_parts(segments):
            share = allowance * sum(s.duration for s in part) / time
            yield from timed_parts(layout, equation, part, populations, spread, share)
        return
    at_the_end = 2 * float(lost @ np.sqrt(about_end))
    uncut = error + at_the_end <= limit
    costs = cut_errors(spin_chance * populations, spread)
    reach = min(len(n), round_up(int(np.argmax(costs <= ROTATION_PART.cutoff * allowance))))
    error += costs[reach] + uncut * at_the_end
    earlier, later = [], []
    for index, qubits, rotation in rotations:
        orders, chance = 0, qubits * rotation.chance
        # With a chance below a half, the later orders add less than half to the next.
        left_out = 1.5 * norm * chance
        while left_out > ROTATION_PART.later_jumps * allowance / len(rotations):
            orders += 1
            left_out *= chance / (orders + 1)
        error += left_out
        if orders:
            pattern = _jump_pattern(qubits, tuple(rotation.jumps[-1, -1] != 0))
            earlier.append(SpinStep(index, pattern, rotation.jumps, orders, reach))
        first, second = rotation.earlier[: len(n)], rotation.later[: len(n)]
        earlier += product_steps(index, qubits, times(second, first) if uncut else first)
        later += [] if uncut else product_steps(index, qubits, second)
    yield TimedPart(earlier, segments, later, float(error))


@lru_cache(maxsize=64)
def mode_bands(
    segments: tuple[Segment, ...], resting: Storage, equation: Equation, levels: int, least: float
) -> tuple[Complex, Complex]:
    """The mode's own channel and its adjoint, for `apply_bands`. A resting ancilla shifts it.

    Bands below the `least` are left out.
    """
    n, time = np.arange(levels), sum(s.duration for s in segments)
    loss, heating = (time * equation.total_rate(form) for form in (Form.LOSS, Form.HEATING))
    leaving = (loss * n + heating * (n + 1)) / 2
    roots = np.sqrt(np.outer(n, n)[1:, 1:])
    total = term = np.ones((1, levels, levels))
    while np.abs(term).max() > 1e-14:
        previous, term = term, np.zeros((len(term) + 2, levels, levels))
        term[1:-1] -= np.add.outer(leaving, leaving) * previous
        term[2:, :-1, :-1] += loss * roots * previous[:, 1:, 1:]
        term[:-2, 1:, 1:] += heating * roots * previous[:, :-1, :-1]
        term /= len(term) // 2
        total = term + np.pad(total, ((1, 1), (0, 0), (0, 0)))
    while len(total) > 1 and np.abs(total[[0, -1]]).max() < least / 2:
        total = total[1:-1]
    alone, angles = joint_branches((NO_QUBITS,) * 2, resting), np.zeros(levels)
    for segment in segments:
        linear, quartic = alone.frequencies(segment, equation)
        angles += segment.duration * n * (linear + quartic / 2 * (n - 1))
    dephasing = equation.total_rate(Form.MODE_DEPHASING) * time / 2 * np.subtract.outer(n, n) ** 2
    half = np.exp(-(1j * np.subtract.outer(angles, angles) + dephasing) / 2)
    shifts = range(-(len(total) // 2), len(total) // 2 + 1)
    bands = np.array(
        [band * half * np.roll(half, -k, (0, 1)) for k, band in zip(shifts, total, strict=True)]
    )
    back = [np.roll(band.conj(), k, (0, 1)) for k, band in zip(shifts, bands, strict=True)]
    return bands, np.array(back[::-1])
