"""Evaluates an interval's evolution without jumps, and its jump operators, at Gauss's nodes.

States are rows here, so every matrix is a transpose, and lies in tiles. W is the evolution without
a jump, and a node's operator is W⁻¹LW there, times the root of the node's weight.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.blocks import CUTOFF_DRIVERS
from gpg.engines.arithmetic.fock import (
    IDENTITY,
    NO_JUMP,
    displacement_band,
    scratch_for,
    write_transpose,
)
from gpg.engines.arithmetic.gauss import collocation, gauss
from gpg.engines.arithmetic.lanes import WIDTH, add_product, element, load, store, zeros
from gpg.engines.arithmetic.quadrature_errors import laid_out_roots, level_errors, node_errors
from gpg.engines.arithmetic.tiles import (
    TILE,
    add_multiple,
    add_squares,
    clear,
    inner_product,
    place_of,
    untiled,
    weighted_square,
    write_banded_product,
    write_multiple,
    write_tiled,
)
from gpg.runtime.jit import compiled, compiled_for
from gpg.runtime.memory import require_memory
from gpg.runtime.threads import in_threads

# Picard's iteration loses no digits over this norm.
_LARGEST_GENERATOR = 6.0
# Past this, undoing the decay would magnify the errors of the last levels.
_LARGEST_INVERSE = 30.0
# The generator has no power above the second.
_BAND = 2


class Propagators(NamedTuple):
    """Each class's W and W⁻¹ at some moments, less a scalar whose log is in `logs`.

    `matrices` has axes (class, moment, W or W⁻¹, float), and none reaches past its class's band.
    """

    matrices: Real
    logs: Complex
    bands: Index


@compiled
def identities(classes: int, levels: int) -> tuple[Real, Complex, Index]:
    """Returns the fields of the `Propagators` at the start, where W = W⁻¹ = 1."""
    matrices = np.zeros((classes, 1, 2, 2 * levels * levels))
    for cls in range(classes):
        for n in range(levels):
            place = 2 * levels * n + place_of(n)
            matrices[cls, 0, 0, place] = matrices[cls, 0, 1, place] = 1
    return matrices, np.zeros((classes, 1), np.complex128), np.zeros(classes, np.int64)


@compiled_for("i8(f8[::1], i8, i8, i8, f8)")
def _narrowed(values: Real, start: int, levels: int, band: int, threshold: float) -> int:
    """The band outside which no element exceeds the threshold."""
    for distance in range(min(band, levels - 1), 0, -1):
        for n in range(levels - distance - 1, -1, -1):
            for row, column in ((n, n + distance), (n + distance, n)):
                value = element(values, start + 2 * levels * row + place_of(column), WIDTH)
                if abs(value.real) + abs(value.imag) > threshold:
                    return distance
    return 0


@compiled_for("void(f8[::1], i8, f8[::1], f8[::1], i8, i8, i8)")
def _add_integral(
    out: Real, start: int, weights: Real, slopes: Real, stride: int, levels: int, band: int
) -> None:
    for m in range(levels):
        low, high = max(0, m - band) & -WIDTH, min(levels, m + band + 1)
        for place in range(2 * (levels * m + low), 2 * (levels * m + high), TILE):
            total, other = load(out, start + place, WIDTH), zeros(out)
            for node in range(len(weights)):
                lanes = load(slopes, node * stride + place, WIDTH)
                total, other = other, add_product(total, weights[node], lanes)
            store(out, start + place, WIDTH, add_product(total, 1.0, other))


@compiled_for("f8(f8[::1], i8)")
def _largest(values: Real, size: int) -> float:
    largest = 0.0
    for place in range(size):
        largest = max(largest, abs(values[place]))
    return largest


@compiled
def _picard(
    total: Real,
    start: Real,
    band: int,
    generators: Real,
    integrals: Real,
    largest: float,
    needs: Real,
    inverse: bool,
) -> int:
    """Sets `total` to the slopes at the nodes, where dW/dx = W·generator. Gives their band.

    It goes on until what is left of each row, squared and weighted by `needs`, adds to less than 1.
    """
    size, nodes, levels = len(start), len(total) // len(start), len(needs)
    term, new, old = np.empty(size), np.empty(len(total)), np.empty(len(total))
    clear(total, 0, len(total))
    for order in range(1, 100):
        for node in range(nodes):
            at, last = node * size, start if order == 1 else term
            if order > 1:
                clear(term, 0, size)
                _add_integral(term, 0, integrals[node], old, size, levels, band)
            if inverse:
                write_banded_product(new, at, generators, at, _BAND, last, 0, band, levels, levels)
            else:
                write_banded_product(new, at, last, 0, band, generators, at, _BAND, levels, levels)
        sign, square = -1.0 if inverse and order % 2 else 1.0, 0.0
        add_multiple(total, 0, sign + 0j, new, 0, len(total))
        for node in range(nodes):
            square += weighted_square(new, node * size, needs, 2 * levels) * integrals[-2, node]
        band, new, old = band + _BAND, old, new
        if square * (largest / (order + 1)) ** 2 < 1 and order >= 2 * largest:
            break
    return band


@compiled
def _next_coefficient(last: float, largest: float) -> float:
    """Estimates a geometric series' next coefficient from its last and largest ones, squared."""
    return last / math.sqrt(largest + 1e-300)


@compiled
def propagate_classes(
    out: Propagators,
    missed: Real,
    before: Propagators,
    frames: Complex,
    polynomials: Complex,
    duration: float,
    rule: Real,
    occupations: Real,
    accuracies: tuple[float, float],
    first: int,
    stride: int,
) -> None:
    """Advances W and W⁻¹ from the end of `before`, by collocation at the first `frames`.

    The rows of `rule` give the integrals up to those nodes and to the moments of `out`, and last
    the highest Legendre coefficient. `accuracies` are those of W and W⁻¹. `missed` gets each
    class's error, which is infinite if the time is too long.
    """
    nodes, levels, moments = rule.shape[1], occupations.shape[1], out.logs.shape[1]
    size, highest = 2 * levels * levels, rule[-1]
    matrix, scratch = np.empty((levels, levels), np.complex128), scratch_for(levels, polynomials)
    generators, slopes, tail = np.empty(nodes * size), np.empty(nodes * size), np.empty(size)
    scalars, needs = np.empty(nodes, np.complex128), np.empty(levels)
    for cls in range(first, len(missed), stride):
        largest = 0.0
        for node in range(nodes):
            frame = frames[node, cls]
            write_transpose(matrix, polynomials[node, NO_JUMP, cls], frame, frame, levels, scratch)
            # The scalar is integrated apart, since it may be large where the rest is not.
            scalar = matrix[0, 0]
            for n in range(levels):
                matrix[n, n] -= scalar
                norm = 0.0
                for m in range(max(0, n - _BAND), min(levels, n + _BAND + 1)):
                    norm += math.sqrt(matrix[n, m].real ** 2 + matrix[n, m].imag ** 2)
                largest = max(largest, duration * norm)
            scalars[node] = duration * scalar
            write_tiled(generators, node * size, matrix, duration)
        missed[cls] = math.inf
        if not largest <= _LARGEST_GENERATOR:
            continue
        widest, population = 0, 1e-300
        for n in range(levels):
            population += occupations[cls, n]
        for side in (1, 0):
            start, accuracy = before.matrices[cls, -1, side], accuracies[side]
            for n in range(levels):
                # The levels that only a jump reaches need no more accuracy than W⁻¹ does.
                needs[n] = (occupations[cls, n] / population / accuracy**2) * (side == 0)
                needs[n] += 1 / levels / accuracies[1] ** 2
            band = _picard(
                slopes, start, before.bands[cls], generators, rule, largest, needs, side == 1
            )
            for moment in range(moments):
                result = out.matrices[cls, moment, side]
                write_multiple(result, 0, 1 + 0j, start, 0, size)
                _add_integral(result, 0, rule[nodes + moment], slopes, size, levels, band)
                widest = max(widest, _narrowed(result, 0, levels, band, accuracy))
        out.bands[cls] = widest
        for moment in range(moments):
            log = before.logs[cls, -1]
            for node in range(nodes):
                log += rule[nodes + moment, node] * scalars[node]
            out.logs[cls, moment] = log
        clear(tail, 0, size)
        _add_integral(tail, 0, highest, slopes, size, levels, levels)
        last = weighted_square(tail, 0, occupations[cls], 2 * levels)
        most, scalar_last, scalar_most = 0.0, 0j, 0.0
        for node in range(nodes):
            most = max(most, weighted_square(slopes, node * size, occupations[cls], 2 * levels))
            scalar_most = max(scalar_most, abs(scalars[node]) ** 2)
            scalar_last += highest[node] * scalars[node]
        if largest < 1 or _largest(out.matrices[cls, -1, 1], size) <= _LARGEST_INVERSE:
            missed[cls] = _next_coefficient(last, most)
            missed[cls] += math.sqrt(population) * _next_coefficient(
                abs(scalar_last) ** 2, scalar_most
            )


@compiled
def evolution_at_the_end(propagators: Propagators) -> Real:
    """Each class's W with its scalar."""
    out = np.empty((len(propagators.logs), propagators.matrices.shape[3]))
    for cls in range(len(out)):
        scalar, matrix = cmath.exp(propagators.logs[cls, -1]), propagators.matrices[cls, -1, 0]
        write_multiple(out[cls], 0, scalar, matrix, 0, len(matrix))
    return out


class Sources(NamedTuple):
    """Sets of jump operators, each with one operator for each class after the jump.

    `kinds` has each set's polynomial. `origins` has the class before the jump or -1, and `rates`
    that of the spins' jumps from there. Those raise the spins' total rate by `gains`. The sets of
    one of the `groups` may share principal components.
    """

    kinds: Index
    origins: Index
    rates: Real
    gains: Real
    groups: Index


class NodeOperators(NamedTuple):
    """`operators` has axes (set, node, class, float), and `images` has their rows for the roots.

    `chances` has axes (kind of chance, set, class, level): of a jump from the level, of one that
    leaves the levels, and of having landed in it.
    """

    operators: Real
    images: Real
    chances: Real


@compiled
def _likeliest_classes(sources: Sources, occupations: Real) -> Index:
    """For each set, the class after the jump that comes from the most populated one."""
    leads = np.zeros(len(sources.kinds), np.int64)
    for index in range(len(leads)):
        most = -1.0
        for cls in range(len(occupations)):
            origin = sources.origins[index, cls]
            if origin >= 0 and occupations[origin].sum() > most:
                leads[index], most = cls, occupations[origin].sum()
    return leads


@compiled
def _add_chances(chances: Real, bare: Real, weight: float, is_unitary: bool) -> float:
    """Adds each level's chance to jump, and to jump past the cutoff. Returns the largest |L n|²."""
    strongest, row = 0.0, 2 * chances.shape[1]
    for n in range(chances.shape[1]):
        square = inner_product(bare, n * row, bare, n * row, row).real
        strongest = max(strongest, square)
        chances[0, n] += weight * square
        chances[1, n] += weight * max(0.0, 1 - square) * is_unitary
    return strongest


@compiled
def _write_conjugated(
    out: Real,
    bare: Real,
    band: int,
    propagators: Propagators,
    place: tuple[int, int, int],
    threshold: float,
    half: Real,
) -> int:
    """Writes W⁻¹LW for the `place` (class after, class before, node), and returns its band."""
    (cls, origin, node), levels = place, round(math.sqrt(len(out) / 2))
    forwards, backwards = propagators.matrices[origin, node, 0], propagators.matrices[cls, node, 1]
    left = _narrowed(forwards, 0, levels, propagators.bands[origin], threshold)
    right = _narrowed(backwards, 0, levels, propagators.bands[cls], threshold)
    write_banded_product(half, 0, forwards, 0, left, bare, 0, band, levels, levels)
    write_banded_product(out, 0, half, 0, left + band, backwards, 0, right, levels, levels)
    return band + left + right


@compiled
def evaluate_jumps(
    out: NodeOperators,
    offset: int,
    sources: Sources,
    propagators: Propagators,
    frames: Complex,
    polynomials: Complex,
    times: Real,
    roots: Real,
    occupations: Real,
    accuracy: float,
    first: int,
    stride: int,
) -> None:
    """Writes W⁻¹LW at the last moments of `frames`, which become the nodes from `offset` on.

    `times` has a row for those moments, and one for their weights. W is cut off where it changes
    a jump's chance by less than the `accuracy`.
    """
    levels, nodes, leads = (
        out.chances.shape[3],
        times.shape[1],
        _likeliest_classes(sources, occupations),
    )
    size, row, rank = 2 * levels * levels, 2 * levels, roots.shape[1] // (2 * levels)
    matrix, scratch = np.empty((levels, levels), np.complex128), scratch_for(levels, polynomials)
    bare, half = np.empty(size), np.empty(size)
    for cls in range(first, len(roots), stride):
        for index, node in np.ndindex(len(sources.kinds), nodes):
            kind, origin = sources.kinds[index], sources.origins[index, cls]
            result, image = out.operators[index, offset + node, cls], out.images[cls, index]
            at, moment = (offset + node) * rank * row, len(frames) - nodes + node
            if origin < 0:
                clear(image, at, rank * row)
                clear(result, 0, size)
                continue
            now, weight, rate = frames[moment], times[1, node], sources.rates[index, cls] + 1e-300
            reach = displacement_band(abs(now[cls, 0] - now[origin, 0]), levels, accuracy / rate)
            polynomial = polynomials[moment, kind, origin]
            write_transpose(matrix, polynomial, now[cls], now[origin], reach, scratch)
            write_tiled(bare, 0, matrix, 1.0)
            chances = out.chances[:, index, cls]
            strongest = _add_chances(chances, bare, weight * rate, kind == IDENTITY)
            band = _write_conjugated(
                result, bare, reach if kind == IDENTITY else 1, propagators, (cls, origin, node),
                accuracy / (rate * strongest + 1e-300), half,
            )  # fmt: skip
            log = propagators.logs[origin, node] - propagators.logs[cls, node]
            log += sources.gains[index] * times[0, node] / 2
            if kind == IDENTITY:
                # A phase that all the classes share is no change, and the light shift is large.
                after, before = now[leads[index]], now[sources.origins[index, leads[index]]]
                log -= 1j * ((before[2] - after[2]).real + (after[0].conjugate() * before[0]).imag)
            write_multiple(result, 0, math.sqrt(weight) * cmath.exp(log), result, 0, size)
            write_banded_product(image, at, roots[origin], 0, levels, result, 0, band, rank, levels)
            write_multiple(image, at, math.sqrt(rate) + 0j, image, at, rank * row)
            for place in range(at, at + rank * row, row):
                add_squares(out.chances[2, index, cls], image, place)


@compiled
def add_overlaps(out: Complex, images: Real, groups: Index, first: int, stride: int) -> None:
    """Adds the inner products of the images within each group. Axes: set, node, set, node."""
    sets, nodes = out.shape[:2]
    size = images.shape[2] // nodes
    for cls in range(len(images)):
        for flat in range(first, sets * nodes, stride):
            index, node = divmod(flat, nodes)
            for other in range(index + 1):
                for later in range(node + 1 if other == index else nodes):
                    if groups[other] == groups[index]:
                        out[index, node, other, later] += inner_product(
                            images[cls, index], node * size, images[cls, other], later * size, size
                        )


@compiled
def combine_operators(
    out: Complex, weights: Complex, operators: Real, first: int, stride: int
) -> None:
    """Weighted sums over the first axis of `operators`, as plain matrices and not transposes."""
    levels = out.shape[2]
    totals = np.empty((len(weights), 2 * levels))
    for cls in range(first, out.shape[1], stride):
        for n in range(levels):
            clear(totals.reshape(-1), 0, totals.size)
            for flat in range(len(operators)):
                for index in range(len(weights)):
                    factor, row = weights[index, flat], operators[flat, cls]
                    add_multiple(totals[index], 0, factor, row, 2 * levels * n, 2 * levels)
            for index in range(len(weights)):
                for m in range(levels):
                    out[index, cls, m, n] = element(totals[index], place_of(m), WIDTH)


class Piece(NamedTuple):
    """A timed segment, with the nodes of the collocation and then those of the jumps."""

    duration: float
    is_driven: bool
    counts: tuple[int, int]
    frames: Complex
    polynomials: Complex


class Quadrature:
    """One try at an interval's quadrature, with given nodes and levels.

    `accuracies` are those of W and W⁻¹, and `missed` has each piece's error in W. `overlaps` has
    those of the operators' images, with axes (set, node, set, node), below the diagonal only.
    """

    def __init__(
        self,
        pieces: list[Piece],
        sources: Sources,
        roots: Complex,
        occupations: Real,
        levels: int,
        accuracies: tuple[float, float],
    ) -> None:
        self._pieces, self.sources, self.levels = pieces, sources, levels
        self._accuracies, self._norm = accuracies, float(occupations.sum())
        self.roots, self._occupations = laid_out_roots(roots, occupations, levels)
        count = len(roots)
        sets, nodes = len(sources.kinds), sum(piece.counts[1] for piece in pieces)
        require_memory(16.0 * nodes * count * (2 * sets + 2) * levels**2, CUTOFF_DRIVERS)
        self.at_nodes = NodeOperators(
            np.empty((sets, nodes, count, 2 * levels**2)),
            np.empty((count, sets, nodes * self.roots.shape[1])),
            np.zeros((3, sets, count, levels)),
        )
        self.overlaps = np.zeros((sets, nodes) * 2, dtype=complex)
        self.missed: list[float] = []

    def evaluate(self) -> bool:
        """Computes W and the jump operators at every node. Returns False if a piece is too long."""
        count, levels, sources = len(self.roots), self.levels, self.sources
        before, offset, elapsed = Propagators(*identities(count, levels)), 0, 0.0
        whole = sum(piece.duration for piece in self._pieces)
        sets, work = len(sources.kinds), count * levels**2 * (levels + 40)
        for_a_rate = self._accuracies[0] / (whole * sets or 1)
        for duration, _, (nodes, more), frames, polynomials in self._pieces:
            now = Propagators(
                np.empty((count, more + 1, 2, 2 * levels**2)),
                np.empty((count, more + 1), dtype=complex),
                np.empty(count, dtype=np.int64),
            )
            missed, rule = np.empty(count), collocation(nodes, more)[1]
            in_threads(
                propagate_classes, 4 * nodes * work, now, missed, before, frames, polynomials,
                duration, rule, self._occupations, self._accuracies,
            )  # fmt: skip
            self.missed.append(math.sqrt(self._norm * (missed @ missed)))
            if not math.isfinite(self.missed[-1]):
                return False
            times = np.array(gauss(more)[:2]) * duration
            times[0] += elapsed
            in_threads(
                evaluate_jumps, 3 * sets * more * work, self.at_nodes, offset, sources, now, frames,
                polynomials, times, self.roots, self._occupations, for_a_rate,
            )  # fmt: skip
            before, offset, elapsed = now, offset + more, elapsed + duration
        self.evolution = evolution_at_the_end(before)
        return True

    def level_errors(self, spread: float) -> tuple[float, float, float, float]:
        chances, origins = self.at_nodes.chances, self.sources.origins
        return level_errors(self.evolution, self.roots, self._occupations, chances, origins, spread)

    def node_errors(self) -> tuple[list[float], float]:
        """Each segment's error of quadrature, and the sum of their errors of order."""
        images, missed, ordering, offset = self.at_nodes.images, [], 0.0, 0
        if images.size:
            work = images.size * self.overlaps.shape[1] // 2
            in_threads(add_overlaps, work, self.overlaps, images, self.sources.groups)
        for duration, _, (_, more), _, _ in self._pieces:
            _, weights, highest = gauss(more)
            error, fastest, order = node_errors(self.overlaps, offset, weights * duration, highest)
            missed.append(error)
            ordering, offset = ordering + order * fastest, offset + more
        return missed, ordering

    def _combined(self, weights: Complex, operators: Real) -> Complex:
        out = np.empty((len(weights), len(self.roots), self.levels, self.levels), dtype=complex)
        weights, operators = (
            np.array(weights, complex, order="C"),
            operators.reshape(-1, *out.shape[1:2], 2 * self.levels**2),
        )
        in_threads(combine_operators, len(weights) * operators.size, out, weights, operators)
        return out

    def combinations(self, weights: Complex, sets: slice) -> Complex:
        """Sums of these sets' operators, with axes (sum, class, level, level)."""
        return self._combined(weights, self.at_nodes.operators[sets])

    def evolution_matrices(self) -> Complex:
        """W, with axes (class, level, level)."""
        return np.asarray(self._combined(np.ones((1, 1), complex), self.evolution)[0])

    def root_matrices(self) -> Complex:
        """R with RR† each class's density."""
        return untiled(self.roots).reshape(len(self.roots), -1, self.levels).swapaxes(1, 2)
