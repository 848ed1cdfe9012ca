"""Rotations beside an undriven mode, as `SpinStep`s for each photon number: see docs/theory.md."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.excursion import joint_branches
from gpg.engines.kernel.gauss import collocation, gauss
from gpg.engines.kernel.intervals import equal_parts
from gpg.engines.kernel.sample_errors import cut_errors
from gpg.engines.kernel.spin_steps import Pattern, SpinStep
from gpg.engines.kernel.state import ROUNDING, whole_tiles
from gpg.engines.layout import Layout
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.linear_maps import apply_maps
from gpg.engines.spin_maps import OPERATORS, dephasing_maps, qubit_jumps
from gpg.engines.storage import NO_QUBITS, Group, Storage
from gpg.model.device import Environment, Noise, Offsets
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import jump_rate
from gpg.spin.channels import LOWERING, SPIN_Z, local_sandwich
from gpg.spin.operators import on_every_qubit
from gpg.spin.sectors import sectors_of

# So many of Gauss's nodes take a qubit through this angle to rounding.
_NODES, _RADIANS_A_PANEL = 12, 7.0
# Any jump operator of a qubit, however it is rotated, is a sum of these.
_TRACELESS = LOWERING, SPIN_Z, LOWERING.T


@lru_cache(maxsize=64)
def _product_patterns(qubits: int, diagonal: bool) -> tuple[Pattern, Pattern]:
    """Of ρ -> Rρ and ρ -> ρR†, whose slots are the elements of R and their conjugates."""
    sectors, entries = sectors_of(qubits), []
    for offset, size in zip(sectors.offsets, sectors.dimensions, strict=False):
        i, k, j = np.indices((size,) * 3).reshape(3, -1)
        own = offset + np.array([i * size + j, k * size + j, i * size + k])
        entries.append(own[:, i == k] if diagonal else own)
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
    """Of ρ -> Σ_i A_i ρ B_i†, with a slot for each pair of `_TRACELESS` operators."""
    entries = []
    for slot, pair in enumerate(product(_TRACELESS, repeat=2)):
        if used[slot]:
            own = sparse.coo_array(local_sandwich(qubits, *pair))
            entries.append((own.row, own.col, np.full(own.nnz, slot), own.data.real))
    return Pattern(sectors_of(qubits).size, *map(np.concatenate, zip(*entries, strict=True)))


@lru_cache(maxsize=64)
def dephasing_step(index: int, group: Group, noise: Noise, time: float) -> SpinStep:
    """Of each qubit's own dephasing."""
    storage = Storage((group,))
    maps = dephasing_maps(storage, Noise(dephasing=noise.dephasing), time)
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
    segment: Segment, offsets: Offsets, detuning: float, levels: int
) -> tuple[Real, Complex]:
    """A quadrature's weights, and a qubit's unitary at its nodes and at the end, for each n."""
    n, (angle, phase) = np.arange(levels), segment.rotations[0] or Rotation(0.0, 0.0)
    shifts = segment.chi[0] * (1 + offsets.chi) * n + segment.chi_prime[0] / 2 * n * (n - 1)
    shifts = (shifts + detuning + offsets.qubit_frequency) * segment.duration
    angle, envelope = angle * (1 + offsets.rotation_angle), segment.envelope
    radians = np.abs(shifts).max() + abs(angle) * (1 + bool(envelope.radians)) + envelope.radians
    if (panels := max(1, math.ceil(radians / _RADIANS_A_PANEL))) * levels > MOST_STEPS / 10:
        raise too_many_steps(segment.duration)
    (x, rule), weights = collocation(_NODES), gauss(_NODES)[1]
    drives = angle * envelope((np.arange(panels)[:, None] + x[:-1]) / panels)
    across = (np.exp(-1j * phase) * LOWERING.T + np.exp(1j * phase) * LOWERING) / 2
    hamiltonians = drives[:, None, :, None, None] * across + shifts[:, None, None, None] * SPIN_Z
    # Collocation on each panel, for the first column of a matrix in SU(2).
    summed = -1j / panels * rule[:-1, None, :, None] * hamiltonians.swapaxes(2, 3)[:, :, None]
    summed = summed.reshape(panels, levels, -1, 2 * _NODES)
    start = np.tile([1.0, 0.0], _NODES + 1)[:, None]
    inner = np.linalg.solve(np.eye(2 * _NODES) - summed[:, :, :-2], start[None, None, :-2])
    columns = (start + summed @ inner).reshape(panels, levels, -1, 2).swapaxes(1, 2)
    unitaries = np.stack([columns, columns[..., ::-1].conj() * [-1, 1]], axis=-1)
    for panel in range(1, panels):
        unitaries[panel] = _times(unitaries[panel], unitaries[panel - 1, -1])
    at_nodes = unitaries[:, :-1].reshape(-1, levels, 2, 2)
    return np.tile(weights / panels, panels), np.concatenate([at_nodes, unitaries[-1, -1:]])


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def _hermitian_exponential(matrices: Complex) -> Complex:
    values, vectors = np.linalg.eigh(matrices)
    return _times(vectors * np.exp(values)[:, None], _adjoint(vectors))


def _times(left: Complex, right: Complex) -> Complex:
    """Many products of 2×2 matrices, for which `@` is slow."""
    return left[..., :1] * right[..., :1, :] + left[..., 1:] * right[..., 1:, :]


@lru_cache(maxsize=256)
def _qubit_rotation(
    segments: tuple[Segment, ...], offsets: Offsets, environment: Environment, levels: int
) -> _QubitRotation:
    end, paths, spans = np.eye(2, dtype=complex), [], []
    for segment in segments:
        weights, unitaries = _unitaries(segment, offsets, environment.device.qubit_detuning, levels)
        unitaries = _times(unitaries, end)
        end = unitaries[-1]
        paths.append(unitaries[:-1])
        spans.append(weights * segment.duration)
    path, times = np.concatenate(paths), np.concatenate(spans)
    parts, decay, chance = [np.zeros((0, levels, 3), complex)], np.zeros_like(end), 0.0
    for rate, shares in (qubit_jumps(environment.noise, offsets, one) for one in (False, True)):
        for name, share in shares:
            seen = _times(_adjoint(path), _times(OPERATORS[name], path))
            seen *= np.sqrt(rate * share * times)[:, None, None, None]
            decay -= _times(_adjoint(seen), seen).sum(axis=0) / 2
            parts.append(np.stack([seen[..., 0, 1], 2 * seen[..., 1, 1], seen[..., 1, 0]], axis=-1))
            chance += rate * share * times.sum() * np.abs(OPERATORS[name]).max() ** 2
    flat = np.concatenate(parts).reshape(-1, 3 * levels)
    jumps = (flat.T @ flat.conj()).reshape(levels, 3, levels, 3).swapaxes(1, 2)
    # A turn by θ differs from 1 by θ²/2 in the sum of squares.
    turns, shares = _times(_adjoint(path[:, :-1]), path[:, 1:]), times / times.sum()
    mean = np.tensordot(shares, turns, 1) + 1e-100 * np.eye(2)
    mean /= np.linalg.norm(mean[..., 0], axis=-1)[:, None, None]
    distances = turns - np.array([mean, _times(_adjoint(end[:-1]), end[1:])])[:, None]
    variances = 2 * shares @ (np.abs(distances) ** 2).sum(axis=(3, 4))
    earlier = [np.eye(2, dtype=complex)]
    for own in mean:
        earlier.append(earlier[-1] @ own)
    return _QubitRotation(
        _times(np.array(earlier), _hermitian_exponential(decay)),
        _times(end, _adjoint(np.array(earlier))),
        np.concatenate([variances[:, :1], variances], axis=1),
        jumps.reshape(levels, levels, 9),
        chance,
    )


def _own(segment: Segment, register: int) -> Segment:
    """What one register has of a segment, as if it were the data."""
    turn = segment.rotations[register]
    shifts = (segment.chi[register], 0.0), (segment.chi_prime[register], 0.0)
    bare = Segment(segment.duration, 0j, (turn, None), *shifts)
    return bare._replace(envelope=segment.envelope) if turn else bare


class TimedPart(NamedTuple):
    """The spins' steps before and after the mode's own channel, which lasts for the segments."""

    earlier: list[SpinStep]
    segments: tuple[Segment, ...]
    later: list[SpinStep]
    error: float


def timed_parts(
    layout: Layout,
    environment: Environment,
    segments: tuple[Segment, ...],
    populations: Real,
    spread: float,
    allowance: float,
) -> Iterator[TimedPart]:
    """Cuts the segments into as few parts as the allowance permits.

    `populations` has those of the mode's levels, and `spread` is as in `within_reach`.
    """
    noise, n, norm = environment.noise, np.arange(len(populations)), float(populations.sum())
    time, allowance = sum(own.duration for own in segments), max(allowance, ROUNDING * norm)
    rotations = []
    for index, (register, (qubits, offsets)) in enumerate(layout.groups):
        if qubits:
            own = tuple(_own(segment, register) for segment in segments)
            levels = 16 * math.ceil(len(n) / 16)
            rotations.append((index, qubits, _qubit_rotation(own, offsets, environment, levels)))
    loss, heating = (time * jump_rate(noise, "mode", name) for name in ("lowering", "raising"))
    lost, spin_chance = populations * (loss * n + heating * (n + 1)), 0.0
    # The mean square of angle·J, by register, and the error of one qubit's jumping twice.
    angles, error = np.zeros((2, 2, len(n))), 0.0
    for index, qubits, rotation in rotations:
        angles[layout.groups[index][0]] += qubits / 2 * np.sqrt(rotation.variances[:, : len(n)])
        spin_chance += qubits * rotation.chance
        error += norm * qubits * rotation.chance**2
    (about_mean, about_end), kerr = (angles**2).sum(axis=0), environment.device.kerr * time * n
    error += lost @ (np.minimum(2, about_mean + kerr**2 / 12))
    error += lost @ np.minimum(1, np.sqrt(about_end) + abs(kerr)) * (spin_chance + loss + heating)
    if error > 0.6 * allowance or (loss + heating) * len(n) + spin_chance > 0.5:
        if error > allowance * MOST_STEPS or loss + heating + spin_chance > MOST_STEPS / 1000:
            raise too_many_steps(time)
        for part in [(own,) for own in segments] if len(segments) > 1 else equal_parts(segments):
            share = allowance * sum(own.duration for own in part) / time
            yield from timed_parts(layout, environment, part, populations, spread, share)
        return
    at_the_end = 2 * float(lost @ np.sqrt(about_end))
    uncut = error + at_the_end <= 0.6 * allowance
    costs = cut_errors(spin_chance * populations, spread)
    reach = min(len(n), whole_tiles(int(np.argmax(costs <= allowance / 5))))
    error += costs[reach] + uncut * at_the_end
    earlier, later = [], []
    for index, qubits, rotation in rotations:
        orders, chance = 0, qubits * rotation.chance
        left_out = 1.5 * norm * chance
        while left_out > allowance / 5 / len(rotations):
            orders += 1
            left_out *= chance / (orders + 1)
        error += left_out
        if orders:
            pattern = _jump_pattern(qubits, tuple(rotation.jumps[-1, -1] != 0))
            earlier.append(SpinStep(index, pattern, rotation.jumps, orders, reach))
        first, second = rotation.earlier[: len(n)], rotation.later[: len(n)]
        earlier += product_steps(index, qubits, _times(second, first) if uncut else first)
        later += [] if uncut else product_steps(index, qubits, second)
    yield TimedPart(earlier, segments, later, float(error))


@lru_cache(maxsize=64)
def mode_bands(
    segments: tuple[Segment, ...],
    resting: Storage,
    environment: Environment,
    levels: int,
    least: float,
) -> tuple[Complex, Complex]:
    """The mode's own channel and its adjoint, for `apply_bands`. A resting ancilla shifts it.

    Bands below the `least` are left out.
    """
    noise, n, time = environment.noise, np.arange(levels), sum(own.duration for own in segments)
    loss, heating = (time * jump_rate(noise, "mode", name) for name in ("lowering", "raising"))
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
        linear, quartic = alone.frequencies(segment, environment)
        angles += segment.duration * n * (linear + quartic / 2 * (n - 1))
    dephasing = jump_rate(noise, "mode", "number") * time / 2 * np.subtract.outer(n, n) ** 2
    half = np.exp(-(1j * np.subtract.outer(angles, angles) + dephasing) / 2)
    shifts = range(-(len(total) // 2), len(total) // 2 + 1)
    bands = np.array(
        [own * half * np.roll(half, -k, (0, 1)) for k, own in zip(shifts, total, strict=True)]
    )
    back = [np.roll(own.conj(), k, (0, 1)) for k, own in zip(shifts, bands, strict=True)]
    return bands, np.array(back[::-1])
