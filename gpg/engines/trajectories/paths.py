"""Follows the branches' frames through an interval, and sums up what the frames leave out.

That remainder is a polynomial in a and a†, and its time-ordered exponential is exp(Ω). Magnus's
method of order 4 gives Ω over each short span, and Baker, Campbell and Hausdorff's series joins the
spans. Branches that move alike are one class, and eight classes are followed at a time.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.gauss import collocation
from gpg.engines.arithmetic.octets import (
    WIDTH,
    Octet,
    Octets,
    conjugate,
    empty_octets,
    exponential,
    imaginary,
    lane,
    largest,
    octet,
    real,
    set_lane,
    size,
    squared,
    total,
)
from gpg.engines.arithmetic.vectors import POWERS
from gpg.engines.trajectories.stretches import FEW_NODES, NODES, Pieces
from gpg.runtime.jit import compiled, compiled_inline, compiled_without_arrays

# A polynomial has axes (p, q), with room for the powers of a commutator. The generator needs three.
_ROOM, _LOW = 2 * POWERS - 2, 3
# What is known of each class: its frame, ω, K, the decay's factors on n and on n (n - 1), its
# probability, and the root of one more than its photon number in its frame.
_ALPHA, _TURN, _PHASE, _FREQUENCY, _KERR, _DECAY, _PAIR_DECAY, _SHARE, _RADIUS = range(9)
# What a path has beside the frame: exp(iφ), the drive that the frame leaves out, and Kerr's mean
# field.
_ROTATION, _FORCE, _MEAN_FIELD = range(3, 6)


def _rules() -> tuple[Real, Real]:
    """Tabulates, for each number of nodes, the nodes and then 1, and the integrals up to each."""
    points, integrals = np.zeros((NODES + 1, NODES + 1)), np.zeros((NODES + 1, NODES + 1, NODES))
    for count in (FEW_NODES, NODES):
        points[count, : count + 1] = collocation(count)[0]
        integrals[count, : count + 1, :count] = collocation(count)[1][:-1]
    return points, integrals


def _commutators(powers: int) -> Index:
    """[a†^p a^q, a†^r a^s] in normal order, as rows of three flat places and a factor."""
    rows = []
    for (p, q), (r, s) in combinations(np.ndindex(powers, powers), 2):
        for k in range(1, powers):
            if factor := math.perm(q, k) * math.comb(r, k) - math.perm(s, k) * math.comb(p, k):
                place = (p + r - k) * _ROOM + q + s - k
                rows.append((p * _ROOM + q, r * _ROOM + s, place, factor))
    return np.array(rows, dtype=np.int64)


_POINTS, _INTEGRALS = _rules()
_OF_GENERATORS, _OF_EXPONENTS = _commutators(_LOW), _commutators(POWERS)


@compiled_inline
def _follow_piece(
    path: Octets, frame: Octets, duration: float, drive: Complex, damping: float, scratch: Octets
) -> None:
    """Fills the path at the nodes and at the end, by collocation. Axes: node, quantity."""
    count, forces, inverses = len(drive), scratch[0], scratch[1]
    rule, middle = _INTEGRALS[count], octet(frame[_ALPHA])
    for node in range(count):
        middle += rule[count, node] * drive[node] / 2
        forces[node] = octet(drive[node])
    photons, rotation = squared(middle), exponential(1j * frame[_TURN])
    frequency = frame[_FREQUENCY] + frame[_KERR] * photons
    for node in range(count + 1):
        time = duration * _POINTS[count, node]
        turn, fade = exponential(1j * time * frequency), math.exp(-damping * time / 2)
        path[node, _TURN], path[node, _ROTATION] = frame[_TURN] + time * frequency, rotation * turn
        path[node, _MEAN_FIELD], inverses[node] = photons, conjugate(turn) * fade
        scratch[2, node] = turn * (1 / fade)
    # In a second round, the frame also follows how the photon number strays from its mean.
    for rounds_left in range(int(duration * largest(size(frame[_KERR])) > 0), -1, -1):
        for node in range(count):
            scratch[3, node] = forces[node] * scratch[2, node]
        for node in range(count + 1):
            alpha = octet(frame[_ALPHA])
            for other in range(count):
                alpha += rule[node, other] * scratch[3, other]
            path[node, _ALPHA] = alpha = alpha * inverses[node]
            if rounds_left and node < count:
                forces[node] -= 1j * duration * frame[_KERR] * (squared(alpha) - photons) * alpha
    for node in range(count):
        alpha = octet(path[node, _ALPHA])
        scratch[3, node] = imaginary(forces[node] * conjugate(alpha))
        strayed = (forces[node] - drive[node]) * (1 / duration if duration else 0.0)
        path[node, _FORCE] = damping / 2 * alpha - strayed
    for node in range(count + 1):
        phase = octet(frame[_PHASE])
        for other in range(count):
            phase += rule[node, other] * scratch[3, other]
        path[node, _PHASE] = phase


@compiled_without_arrays
def _follow_frames(
    path: Octets, classes: Octets, pieces: Pieces, damping: float, scratch: Octets
) -> None:
    """Leaves the classes in their last frames. Axes of the path: octet, piece, node, quantity."""
    for index, piece in np.ndindex(path.shape[:2]):
        count, frame = pieces.nodes[piece], classes[index]
        drive, duration = pieces.drives[piece, :count], float(pieces.durations[piece])
        _follow_piece(path[index, piece], frame, duration, drive, damping, scratch)
        for quantity in (_ALPHA, _TURN, _PHASE):
            frame[quantity] = path[index, piece, count, quantity]


@compiled_without_arrays
def _add_means(means: Complex, path: Octets, classes: Octets, nodes: Index, jumps: Complex) -> None:
    """Each jump's classical value, averaged over the classes. Axes: piece, node, jump."""
    for jump, p, q in np.ndindex(jumps.shape):
        for piece in range(len(nodes) * (jumps[jump, p, q] != 0)):
            for node in range(nodes[piece]):
                mean = octet(0.0)
                for index in range(len(path)):
                    alpha, value = path[index, piece, node, _ALPHA], octet(classes[index, _SHARE])
                    for power in range(p + q):
                        value *= conjugate(alpha) if power < p else octet(alpha)
                    mean += value
                value_there = complex(total(mean), total(imaginary(mean)))
                means[piece, node, jump] += jumps[jump, p, q] * value_there


@compiled_inline
def _write_generator(
    out: Octets, frame: Octets, known: Octets, jumps: Complex, means: Complex
) -> None:
    """-iH - ½ΣL†L in one frame, less the frame's own motion. Each L has lost its mean."""
    for p, q in np.ndindex(_LOW, _LOW):
        factor = 0j
        for jump, mean in enumerate(means):
            factor += mean.conjugate() * (jumps[jump, p, q] - (0 if p or q else mean / 2))
        out[p, q] = octet(factor)
    out[2, 2] += known[_PAIR_DECAY] - 0.5j * known[_KERR]
    out[1, 1] += known[_DECAY] + 1j * known[_KERR] * frame[_MEAN_FIELD]
    out[1, 0] += frame[_FORCE]
    out[0, 1] -= conjugate(frame[_FORCE])
    # Horner's rule replaces a by a + α.
    alpha, turn = octet(frame[_ALPHA]), octet(frame[_ROTATION])
    for other in range(_LOW):
        for power in (1, 0, 1):
            out[other, power] += alpha * out[other, power + 1]
    for other in range(_LOW):
        for power in (1, 0, 1):
            out[power, other] += conjugate(alpha) * out[power + 1, other]
    for p, q, rotation in ((1, 0, turn), (2, 1, turn), (2, 0, turn * turn)):
        out[p, q], out[q, p] = out[p, q] * rotation, out[q, p] * conjugate(rotation)


@compiled_inline
def _clear(polynomial: Octets) -> None:
    for p, q in np.ndindex(_ROOM, _ROOM):
        polynomial[p, q] = octet(0.0)


@compiled_without_arrays
def _write_commutator(out: Octets, left: Octets, right: Octets, table: Index) -> None:
    _clear(out)
    x, y, result = left[0], right[0], out[0]  # A flat place runs on into the later rows.
    for row in range(len(table)):
        i, j, place = np.uint64(table[row, 0]), np.uint64(table[row, 1]), np.uint64(table[row, 2])
        result[place] += table[row, 3] * (x[i] * y[j] - x[j] * y[i])


@compiled_without_arrays
def _norms(polynomial: Octets, powers: Octets, first: int, last: int) -> tuple[Octet, Octet, Octet]:
    """How far it moves a state whose radius has these `powers`, by its terms whose higher power is
    from `first` to `last`. Then the part that is linear, and how fast it shears the state."""
    whole = linear = shear = octet(0.0)
    for p, q in np.ndindex(last + 1, last + 1):
        if max(p, q) >= max(first, 1):
            factor, degree = size(polynomial[p, q]), p + q
            whole += factor * real(powers[degree])
            if degree == 1:
                linear += factor
            else:
                shear += factor * real(powers[degree - 2]) * (degree * (degree - 1) / 2)
    return whole, linear, shear


@compiled_inline
def _join(exponent: Octets, moments: Octets, powers: Octets, work: Octets) -> tuple[Octet, Octet]:
    """Takes the exponent through one more span, from its generator's Legendre `moments`.

    Gives the error within the span, and that of joining it to the earlier ones.
    """
    span, second, third = moments[0], work[0], work[1]
    whole, linear, shear = _norms(span, powers, 0, _LOW - 1)
    slope, curve = _norms(moments[1], powers, 0, _LOW - 1), _norms(moments[2], powers, 0, _LOW - 1)
    # The next terms are [A₂, A₁]/30, and two double commutators over 60.
    within = (slope[0] * curve[2] + curve[0] * slope[2] + slope[1] * curve[1]) * (1 / 15)
    change = slope[2] + slope[1] + curve[2] + curve[1]
    within += (whole * change + (slope[0] + curve[0]) * shear) * (shear + linear) * (1 / 60)
    _write_commutator(second, moments[1], span, _OF_GENERATORS)
    for p, q in np.ndindex(POWERS, POWERS):
        span[p, q] += second[p, q] * (1 / 6)
    _write_commutator(second, span, exponent, _OF_EXPONENTS)
    for p, q in np.ndindex(POWERS, POWERS):
        moments[1, p, q] = span[p, q] - exponent[p, q]
    _write_commutator(third, moments[1], second, _OF_EXPONENTS)
    for p, q in np.ndindex(_ROOM, _ROOM):
        second[p, q] = second[p, q] * 0.5 + third[p, q] * (1 / 12)
    for p, q in np.ndindex(POWERS, POWERS):
        exponent[p, q] += span[p, q] + second[p, q]
    # The next terms are [Ω, [ω, [ω, Ω]]]/24 and the fourfold commutator with Ω over 720.
    so_far = _norms(exponent, powers, 0, POWERS - 1)[2]
    joining = _norms(third, powers, 0, POWERS - 1)[0] * (shear + so_far * so_far) * (1 / 24)
    return within, joining + _norms(second, powers, POWERS, _ROOM - 1)[0]


@compiled_inline
def _write_moments(
    moments: Octets,
    generator: Octets,
    path: Octets,
    known: Octets,
    pieces: Pieces,
    span: range,
    jumps: Complex,
    means: Complex,
) -> float:
    """Writes the generator's Legendre moments A_k over the span, and returns its duration."""
    duration = start = 0.0
    for piece in span:
        duration += pieces.durations[piece]
    for order in range(3):
        _clear(moments[order])
    for piece in span:
        count, length = pieces.nodes[piece], pieces.durations[piece]
        for node in range(count * (length > 0)):
            _write_generator(generator, path[piece, node], known, jumps, means[piece, node])
            x = 2 * (start + length * _POINTS[count, node]) / duration - 1
            weight = length * _INTEGRALS[count, count, node]
            for p, q in np.ndindex(_LOW, _LOW):
                moments[0, p, q] += generator[p, q] * weight
                moments[1, p, q] += generator[p, q] * (weight * 3 * x)
                moments[2, p, q] += generator[p, q] * (weight * (7.5 * x**2 - 2.5))
        start += length
    return duration


@compiled_without_arrays
def _sum_remainder(
    exponent: Octets,
    errors: Octets,
    so_far: Octets,
    path: Octets,
    known: Octets,
    pieces: Pieces,
    jumps: Complex,
    means: Complex,
    work: Octets,
) -> None:
    """Sums Ω for eight classes. `so_far` gets Ω up to each node of a jump, unless it is empty."""
    moments, powers, place = work[2:5], work[5, 0], 0
    powers[0] = octet(1.0)  # These too run on into the later rows.
    for degree in range(1, 2 * _ROOM):
        powers[degree] = powers[degree - 1] * known[_RADIUS]
    for index in range(len(pieces.spans) - 1):
        span, start = range(pieces.spans[index], pieces.spans[index + 1]), 0.0
        duration = _write_moments(moments, work[0], path, known, pieces, span, jumps, means)
        for piece in span:
            for node in range(NODES * (len(so_far) > 0)):
                if pieces.weights[piece, node]:
                    x = start + pieces.durations[piece] * _POINTS[pieces.nodes[piece], node]
                    x /= duration
                    for p, q in np.ndindex(_LOW, _LOW):
                        within = moments[0, p, q] + moments[1, p, q] * (x - 1)
                        within += moments[2, p, q] * ((x - 1) * (2 * x - 1))
                        so_far[place, p, q] = exponent[p, q] + within * x
                    place += 1
            start += pieces.durations[piece]
        within, joining = _join(exponent, moments, powers, work)
        errors[0] += within
        errors[1] += joining


@compiled
def _classes(frames: Complex, diagonal: Complex, moments: Complex) -> tuple[Index, Octets]:
    """Each branch's class, and what is known of each class, with axes (octet, quantity)."""
    table, which = (
        np.zeros((len(frames), _RADIUS + 1), np.complex128),
        np.zeros(len(frames), np.int64),
    )
    norm, count = 1e-300, 0
    for branch in range(len(frames)):
        new, (_, linear, pairs) = table[count], diagonal[branch]
        new[_ALPHA], new[_TURN], new[_PHASE] = frames[branch]
        new[_FREQUENCY], new[_KERR] = -linear.imag, -2 * pairs.imag
        new[_DECAY], new[_PAIR_DECAY] = linear.real, pairs.real
        found = 0
        while found < count and not _are_alike(table[found], new):
            found += 1
        which[branch], count = found, max(count, found + 1)
        population = moments[branch, 0, 0].real
        squares = moments[branch, 1, 1].real + moments[branch, 2, 2].real
        table[found, _SHARE] += population
        table[found, _RADIUS] += math.sqrt(max(0.0, population * squares))
        norm += population
    classes = empty_octets((count + WIDTH - 1) // WIDTH * table.shape[1]).reshape(
        -1, table.shape[1]
    )
    for found in range(len(classes) * WIDTH):
        known = table[min(found, count - 1)].copy()
        known[_RADIUS] = math.sqrt(1 + known[_RADIUS].real / (known[_SHARE].real + 1e-300))
        known[_SHARE] *= (found < count) / norm
        for quantity, value in enumerate(known):
            set_lane(classes[found // WIDTH, quantity], found % WIDTH, value)
    return which, classes


@compiled_inline
def _are_alike(first: Complex, second: Complex) -> bool:
    for quantity in range(_SHARE):
        difference, value = first[quantity] - second[quantity], first[quantity]
        if abs(difference.real) + abs(difference.imag) > 1e-14 * (
            abs(value.real) + abs(value.imag)
        ):
            return False
    return True


class FramePath(NamedTuple):
    """An interval's evolution without a jump is G·exp(`exponents`), for the frames G at its `end`.

    These two are by branch. The errors are amplitudes: one falls with shorter spans, and the other
    with a shorter interval. The rest is at the nodes of the jumps: their times and weights, the
    frames and Ω so far for each of the branches' `classes`, and the mean of each jump of the mode.
    """

    end: Complex
    exponents: Complex
    error_within_spans: float
    error_of_joining: float
    classes: Index
    times: Real
    weights: Real
    frames: Complex
    so_far: Complex
    means: Complex


@compiled
def follow(
    pieces: Pieces,
    frames: Complex,
    diagonal: Complex,
    moments: Complex,
    damping: float,
    jumps: Complex,
    with_nodes: bool,
) -> tuple[Complex, Complex, float, float, Index, Real, Real, Complex, Complex, Complex]:
    """Computes a `FramePath` from each branch's frame, `NoJumpGenerator.local` and `moments`.

    `jumps` has those of the mode alone, with the roots of their rates.
    """
    (which, classes), count = _classes(frames, diagonal, moments), len(pieces.nodes)
    octets, nodes = len(classes), int(np.count_nonzero(pieces.weights)) * with_nodes
    path = empty_octets(octets * count * (NODES + 1) * 6).reshape(octets, count, NODES + 1, 6)
    _follow_frames(path, classes, pieces, damping, empty_octets(4 * (NODES + 1)).reshape(4, -1))
    means = np.zeros((count, NODES, len(jumps)), np.complex128)
    _add_means(means, path, classes, pieces.nodes, jumps)
    sums = empty_octets(octets * (_ROOM**2 + 2 + nodes * _LOW**2))
    sums.view(np.float64)[:] = 0
    exponents = sums[: octets * _ROOM**2].reshape(octets, _ROOM, _ROOM)
    errors = sums[exponents.size : exponents.size + 2 * octets].reshape(octets, 2)
    so_far = sums[exponents.size + errors.size :].reshape(octets, nodes, _LOW, _LOW)
    work, within, joining = empty_octets(6 * _ROOM**2).reshape(6, _ROOM, _ROOM), 0.0, 0.0
    for index, known in enumerate(classes):
        if largest(size(known[_KERR]) + size(known[_DECAY]) + size(known[_PAIR_DECAY])):
            _sum_remainder(
                exponents[index], errors[index], so_far[index], path[index], known, pieces, jumps,
                means, work,
            )  # fmt: skip
        within += total(known[_SHARE] * squared(errors[index, 0]))
        joining += total(known[_SHARE] * squared(errors[index, 1]))
    end = np.empty((len(which), 3), np.complex128)
    by_branch = np.empty((len(which), POWERS, POWERS), np.complex128)
    for branch, found in enumerate(which):
        for quantity in range(3):
            end[branch, quantity] = lane(classes[found // WIDTH, quantity], found % WIDTH)
        for p, q in np.ndindex(POWERS, POWERS):
            by_branch[branch, p, q] = lane(exponents[found // WIDTH, p, q], found % WIDTH)
    times, weights, along, sums_there, means_there = _at_nodes(
        pieces, path, so_far, means, which.max() + 1
    )
    within, joining = math.sqrt(within), math.sqrt(joining)
    return end, by_branch, within, joining, which, times, weights, along, sums_there, means_there


@compiled
def _at_nodes(
    pieces: Pieces, path: Octets, so_far: Octets, means: Complex, classes: int
) -> tuple[Real, Real, Complex, Complex, Complex]:
    """Collects the times, weights, frames, Ω so far and means of a `FramePath` at its nodes."""
    nodes, place, start = so_far.shape[1], 0, 0.0
    times, weights = np.empty(nodes), np.empty(nodes)
    frames = np.empty((nodes, classes, 3), np.complex128)
    sums = np.empty((nodes, classes, _LOW, _LOW), np.complex128)
    means_there = np.empty((nodes, means.shape[2]), np.complex128)
    for piece in range(len(pieces.nodes) * (nodes > 0)):
        for node in range(NODES):
            if not pieces.weights[piece, node]:
                continue
            times[place] = start + pieces.durations[piece] * _POINTS[pieces.nodes[piece], node]
            weights[place] = pieces.weights[piece, node]
            for jump in range(means.shape[2]):
                means_there[place, jump] = means[piece, node, jump]
            for found in range(classes):
                index, k = divmod(found, WIDTH)
                for p in range(3):
                    frames[place, found, p] = lane(path[index, piece, node, p], k)
                    for q in range(_LOW):
                        sums[place, found, p, q] = lane(so_far[index, place, p, q], k)
            place += 1
        start += pieces.durations[piece]
    return times, weights, frames, sums, means_there
