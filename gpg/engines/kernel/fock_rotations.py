"""Rotations that take time beside an undriven mode, for each pair of photon numbers n, n'."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import joint_branches
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.layout import Layout
from gpg.engines.kernel.loops import by_elements, by_photon_numbers
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.linear_maps import time_ordered_exponential
from gpg.engines.spin_maps import SPIN_X, commutator, spin_generator
from gpg.engines.storage import NO_QUBITS, Group, Storage
from gpg.model.device import Environment, Noise, Offsets
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import jump_rate
from gpg.spin.channels import Sparse, separation, symmetrisation
from gpg.spin.sectors import sectors_of

# A group's channel is a dense matrix on its elements, for each n and n'.
MOST_ELEMENTS = 170
_MOST_NODES = 12


class Splitting(NamedTuple):
    """The spins' steps, the times for which the mode's noise acts around them, and the error."""

    steps: list[tuple[Segment, ...]]
    noise_times: list[float]
    error: float


def _lobatto_error(steps: int, radians: float) -> float:
    """Of the mean of exp(i·radians·x) over x from 0 to 1."""
    log = (
        4 * math.lgamma(steps)
        - 3 * math.lgamma(2 * steps + 1)
        + 2 * steps * math.log(radians + 1e-99)
    )
    return math.exp(min(log, 0)) * (steps + 1) * steps**3 / (2 * steps + 1)


@cache
def _lobatto(steps: int) -> tuple[Real, Real]:
    polynomial = np.polynomial.Legendre.basis(steps)
    nodes = np.r_[-1, polynomial.deriv().roots(), 1]
    return (nodes + 1) / 2, 1 / (steps * (steps + 1) * polynomial(nodes) ** 2)


def splitting(
    layout: Layout,
    environment: Environment,
    segments: Sequence[Segment],
    populations: Real,
    allowance: float,
) -> Splitting:
    """The mode's noise acts at the nodes of Lobatto's rule, as few as the allowance permits.

    A photon that is lost at the wrong time leaves the spins turned by chi times that time, along
    an arc if they are being rotated.
    """
    noise, levels = environment.noise, np.arange(len(populations))
    loss, heating = (jump_rate(noise, "mode", operator) for operator in ("lowering", "raising"))
    time = sum(segment.duration for segment in segments)
    chance = time * float(populations @ (loss * levels + heating * (levels + 1)))
    turn, arc = abs(environment.device.kerr) * len(levels) * time, 1e-99
    for register, storage in enumerate(layout.moving):
        shifts = [abs(s.chi[register]) + abs(s.chi_prime[register]) * len(levels) for s in segments]
        turn += max(shifts) * time * math.sqrt(storage.qubits * (storage.qubits + 2) / 3)
        turns = [
            (own.angle, s.envelope.radians) for s in segments if (own := s.rotations[register])
        ]
        arc = max(arc, sum(abs(angle) + min(abs(angle), 1) * shape for angle, shape in turns))
    for steps in range(1, 2 if len(segments) > 1 else _MOST_NODES + 1):
        curved = min(turn / arc * _lobatto_error(steps, arc + turn), turn / 5 / steps)
        error = chance * min(2.0, curved + _lobatto_error(steps, turn))
        error += chance * (loss + heating) * time * turn / 6 / steps**2
        if error <= max(allowance, 1e-13) and (loss + heating) * len(levels) * time <= steps:
            nodes, weights = _lobatto(steps)
            spans = pairwise(nodes.round(14).tolist())
            parts = [tuple(_part(segment, *span) for segment in segments) for span in spans]
            return Splitting(parts, (weights * time).tolist(), error)
    if max(turn, (loss + heating) * time) > MOST_STEPS / 100:
        raise too_many_steps(time)
    pieces = segments if len(segments) > 1 else [_part(segments[0], x, x + 0.5) for x in (0, 0.5)]
    whole = Splitting([], [0.0], 0.0)
    for piece in pieces:
        own_steps, times, error = splitting(
            layout, environment, [piece], populations, allowance * piece.duration / time
        )
        joined = [*whole.noise_times[:-1], whole.noise_times[-1] + times[0], *times[1:]]
        whole = Splitting(whole.steps + own_steps, joined, whole.error + error)
    return whole


def heated_levels(
    noise: Noise, time: float, populations: Real, allowance: float
) -> tuple[int, float]:
    """The Fock levels needed after this time, and the chance of being heated past them."""
    levels, exposure = len(populations), jump_rate(noise, "mode", "raising") * time
    escaping = exposure * levels * float(populations[-1])
    while escaping > allowance:
        levels += WIDTH
        escaping *= min(0.5, exposure * levels / (levels - len(populations))) ** WIDTH
    return levels, escaping


@lru_cache(maxsize=1024)
def _part(segment: Segment, start: float, stop: float) -> Segment:
    """Cached, so that equal parts have one envelope and share their channels."""
    return segment if (start, stop) == (0, 1) else segment.part(start, stop)


def _own(segment: Segment, register: int) -> Segment:
    """What one register has of a segment, as if it were the data."""
    turn = segment.rotations[register]
    shifts = (segment.chi[register], 0.0), (segment.chi_prime[register], 0.0)
    bare = Segment(segment.duration, 0j, (turn, None), *shifts)
    return bare._replace(envelope=segment.envelope) if turn else bare


@lru_cache(maxsize=256)
def _qubit_channels(
    segment: Segment, offsets: Offsets, environment: Environment, levels: int
) -> Complex:
    """Axes: (n, n'), then one qubit's element after and before."""
    turn = segment.rotations[0] or Rotation(0.0, 0.0)
    if turn.phase:
        about_x = segment._replace(rotations=(Rotation(turn.angle, 0.0), None))
        phases = np.exp(1j * turn.phase * np.array([0, 1, -1, 0]))
        channels = _qubit_channels(about_x, offsets, environment, levels)
        return np.asarray(channels * np.outer(phases, phases.conj()))
    qubit, n, pairs = Storage((Group(1, offsets),)), np.arange(levels), sparse.eye_array(levels**2)
    shifts = segment.chi[0] * (1 + offsets.chi) * n + segment.chi_prime[0] / 2 * n * (n - 1)
    energies = np.outer(shifts, qubit.m)
    beats = energies[:, None, :, None] - energies[None, :, None, :]
    steady = sparse.kron(pairs, spin_generator(qubit, environment, np.eye(2, dtype=complex)))
    steady = segment.duration * (steady + sparse.diags_array(-1j * beats.ravel()))
    driven = sparse.kron(
        pairs, commutator(qubit, SPIN_X, [turn.angle * (1 + offsets.rotation_angle)])
    )
    solved = time_ordered_exponential(steady, driven, segment.envelope)
    columns = solved.apply(np.tile(np.eye(4, dtype=complex), levels**2), False)
    return columns.reshape(4, -1, 4).transpose(1, 2, 0)


def _group_channels(
    segments: tuple[Segment, ...], group: Group, environment: Environment, levels: int
) -> Complex:
    """The same channel on each of the group's qubits, built up one qubit at a time."""
    single = np.eye(4, dtype=complex)
    for segment in segments:
        single = _qubit_channels(segment, group.offsets, environment, levels) @ single
    if group.qubits == 1:
        return single
    # (n', n) has the adjoints of (n, n'). With that axis last, each step is a few large products.
    n, other = np.tril_indices(levels)
    half = single = np.moveaxis(single[n * levels + other], 0, -1)
    for qubits in range(1, group.qubits):
        both = half[:, None, :, None] * single[None, :, None, :]
        joined = symmetrisation(qubits) @ both.reshape(4 * len(half), -1)
        joined = joined.reshape(len(joined), 4 * len(half), -1).swapaxes(0, 1)
        half = separation(qubits).T @ joined.reshape(len(joined), -1)
        half = half.reshape(len(half), len(half), -1).swapaxes(0, 1)
    half, mirror = np.moveaxis(half, -1, 0), sectors_of(group.qubits).transposed
    channels = np.empty((levels**2, *half.shape[1:]), dtype=complex)
    channels[other * levels + n] = half[:, mirror[:, None], mirror].conj()
    channels[n * levels + other] = half
    return channels


@lru_cache(maxsize=64)
def _mode_noise(noise: Noise, time: float, levels: int) -> Sparse:
    """The channel on (n, n')."""
    n, identity = np.arange(levels), sparse.eye_array(levels)
    generator = sparse.csr_array((levels**2,) * 2)
    lowering = sparse.diags_array(np.sqrt(n[1:]), offsets=1)
    for rate, jump in (
        (jump_rate(noise, "mode", "lowering"), lowering),
        (jump_rate(noise, "mode", "raising"), lowering.T),
    ):
        decay = sparse.kron(jump.T @ jump, identity) + sparse.kron(identity, jump.T @ jump)
        generator = generator + rate * time * (sparse.kron(jump, jump) - decay / 2)
    channel = term = sparse.eye_array(levels**2, format="csr")
    for order in range(1, 40):
        channel = channel + (term := generator @ term / order)
        if abs(term).max() < 1e-14:
            break
    rates = jump_rate(noise, "mode", "number") / 2 * np.subtract.outer(n, n).ravel() ** 2
    channel = sparse.csr_array(sparse.diags_array(np.exp(-rates * time)) @ channel)
    channel.data[np.abs(channel.data) < 1e-14] = 0
    channel.eliminate_zeros()
    return channel


def _arrays(matrix: Sparse) -> tuple[Index, Index, Complex]:
    indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    return *indices, matrix.data.astype(complex)


@lru_cache(maxsize=32)
def _channels(
    layout: Layout,
    register: int,
    segments: tuple[Segment, ...],
    environment: Environment,
    levels: int,
) -> list[Complex]:
    """One for each group, or a single one if only some of the register's elements are held."""
    storage = layout.moving[register]
    each = [
        _group_channels(segments, own, environment, levels) for own in storage.groups if own.qubits
    ]
    if layout.extents[register] != "diagonal":
        return each
    places = np.unravel_index(layout.held[register], [size for size in storage.shape if size > 1])
    return [np.prod([own[:, i[:, None], i] for own, i in zip(each, places, strict=True)], axis=0)]


def rotate(
    layout: Layout,
    resting: Storage,
    environment: Environment,
    split: Splitting,
    blocks: Real,
    backwards: bool,
) -> Real:
    """Plays the steps on the blocks, or their adjoints. A `resting` ancilla shifts the mode."""
    shape, levels = blocks.shape, blocks.shape[2]
    # With the operators between the registers, each register's is one large product.
    order = np.arange(shape[0] * shape[1]).reshape(*layout.shape, -1).swapaxes(1, 2).ravel()
    steps, n, alone = split.steps, np.arange(levels), joint_branches((NO_QUBITS,) * 2, resting)
    between = [_mode_noise(environment.noise, time, levels) for time in split.noise_times]
    for index, step in enumerate(steps, start=1):
        # The mode's own Hamiltonian commutes with the spins' step.
        pairs = [(own.duration, *alone.frequencies(own, environment)) for own in step]
        angles = sum(time * n * (linear + quartic / 2 * (n - 1)) for time, linear, quartic in pairs)
        between[index] = turned = between[index].astype(complex)
        turned.data *= np.exp(-1j * np.subtract.outer(angles, angles)).take(turned.indices)
    if backwards:
        steps, between = steps[::-1], [sparse.csr_array(own.conj().T) for own in between[::-1]]
    state = by_photon_numbers(blocks.reshape(-1, levels, 2 * levels), order, *_arrays(between[0]))
    for index, step in enumerate(steps):
        if index:
            state = between[index] @ state.reshape(levels**2, -1)
        before = 1
        for register in (0, 1):
            own = tuple(_own(segment, register) for segment in step)
            for channels in _channels(layout, register, own, environment, levels):
                channels = channels.conj().swapaxes(1, 2) if backwards else channels
                state = state.reshape(levels**2, before, channels.shape[1], -1)
                if state.shape[3] == 1:
                    state = state[..., 0] @ channels.swapaxes(1, 2)
                else:
                    state = channels[:, None] @ state
                before *= channels.shape[1]
            before *= shape[1]
    state = np.ascontiguousarray(state.reshape(levels**2, -1))
    return by_elements(state, order, *_arrays(between[-1])).reshape(shape)
