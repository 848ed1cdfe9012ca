"""The compiled loops that give an interval's evolution without jumps, and its jump operators.

States are rows here, so every matrix is a transpose, and lies in tiles. W is the evolution without
a jump, and a sample is W⁻¹LW at one node, times the root of the node's weight.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.fock import displacement_band, scratch_for, write_transpose
from gpg.engines.kernel.lanes import WIDTH, add_product, element, load, store, zeros
from gpg.engines.kernel.polynomials import Kind
from gpg.engines.kernel.tiles import (
    TILE,
    add_multiple,
    add_squares,
    clear,
    inner_product,
    place_of,
    weighted_square,
    write_banded_product,
    write_multiple,
    write_tiled,
)
from gpg.runtime.jit import compiled, compiled_for

# Picard's iteration loses no digits over this norm.
_LARGEST_GENERATOR = 6.0
# Past this, undoing the decay would magnify the errors of the last levels.
_LARGEST_INVERSE = 30.0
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
    """`Propagators` at the start."""
    matrices = np.zeros((classes, 1, 2, 2 * levels * levels))
    for own in range(classes):
        for n in range(levels):
            place = 2 * levels * n + place_of(n)
            matrices[own, 0, 0, place] = matrices[own, 0, 1, place] = 1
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
            at, own = node * size, start if order == 1 else term
            if order > 1:
                clear(term, 0, size)
                _add_integral(term, 0, integrals[node], old, size, levels, band)
            if inverse:
                write_banded_product(new, at, generators, at, _BAND, own, 0, band, levels, levels)
            else:
                write_banded_product(new, at, own, 0, band, generators, at, _BAND, levels, levels)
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
    """From two squared sizes: a series falls off geometrically."""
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
    """From the last moment of `before`, by collocation at the first moments of `frames`.

    The rows of `rule` give the integrals up to those nodes and to the moments of `out`, and last
    the highest Legendre coefficient. `accuracies` are those of W and W⁻¹. `missed` gets each
    class's error, which is infinite if the time is too long.
    """
    nodes, levels, moments = rule.shape[1], occupations.shape[1], out.logs.shape[1]
    size, highest = 2 * levels * levels, rule[-1]
    matrix, scratch = np.empty((levels, levels), np.complex128), scratch_for(levels)
    generators, slopes, tail = np.empty(nodes * size), np.empty(nodes * size), np.empty(size)
    scalars, needs = np.empty(nodes, np.complex128), np.empty(levels)
    for own in range(first, len(missed), stride):
        largest = 0.0
        for node in range(nodes):
            frame = frames[node, own]
            write_transpose(
                matrix, polynomials[node, Kind.DAMPED.value, own], frame, frame, levels, scratch
            )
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
        missed[own] = math.inf
        if not largest <= _LARGEST_GENERATOR:
            continue
        widest, population = 0, 1e-300
        for n in range(levels):
            population += occupations[own, n]
        for side in (1, 0):
            start, accuracy = before.matrices[own, -1, side], accuracies[side]
            for n in range(levels):
                # The levels that only a jump reaches need no more accuracy than W⁻¹ does.
                needs[n] = (occupations[own, n] / population / accuracy**2) * (side == 0)
                needs[n] += 1 / levels / accuracies[1] ** 2
            band = _picard(
                slopes, start, before.bands[own], generators, rule, largest, needs, side == 1
            )
            for moment in range(moments):
                result = out.matrices[own, moment, side]
                write_multiple(result, 0, 1 + 0j, start, 0, size)
                _add_integral(result, 0, rule[nodes + moment], slopes, size, levels, band)
                widest = max(widest, _narrowed(result, 0, levels, band, accuracy))
        out.bands[own] = widest
        for moment in range(moments):
            log = before.logs[own, -1]
            for node in range(nodes):
                log += rule[nodes + moment, node] * scalars[node]
            out.logs[own, moment] = log
        clear(tail, 0, size)
        _add_integral(tail, 0, highest, slopes, size, levels, levels)
        last = weighted_square(tail, 0, occupations[own], 2 * levels)
        most, scalar_last, scalar_most = 0.0, 0j, 0.0
        for node in range(nodes):
            most = max(most, weighted_square(slopes, node * size, occupations[own], 2 * levels))
            scalar_most = max(scalar_most, abs(scalars[node]) ** 2)
            scalar_last += highest[node] * scalars[node]
        if largest < 1 or _largest(out.matrices[own, -1, 1], size) <= _LARGEST_INVERSE:
            missed[own] = _next_coefficient(last, most)
            missed[own] += math.sqrt(population) * _next_coefficient(
                abs(scalar_last) ** 2, scalar_most
            )


@compiled
def evolution_at_the_end(propagators: Propagators) -> Real:
    """Each class's W with its scalar."""
    out = np.empty((len(propagators.logs), propagators.matrices.shape[3]))
    for own in range(len(out)):
        scalar, matrix = cmath.exp(propagators.logs[own, -1]), propagators.matrices[own, -1, 0]
        write_multiple(out[own], 0, scalar, matrix, 0, len(matrix))
    return out


class Sources(NamedTuple):
    """Sets of jump operators, each with one operator for each class after the jump.

    `kinds` has each set's `Kind`. `origins` has the class
    before the jump or -1, and `rates` that of the spins' jumps from there. Those raise the spins'
    total rate by `gains`. The sets of one of the `groups` may share principal components.
    """

    kinds: Index
    origins: Index
    rates: Real
    gains: Real
    groups: Index


class Samples(NamedTuple):
    """`operators` has axes (set, node, class, float), and `images` has their rows for the roots.

    `chances` has axes (kind of chance, set, class, level): of a jump from the level, of one that
    leaves the levels, and of having landed in it.
    """

    operators: Real
    images: Real
    chances: Real


@compiled
def sample_jumps(
    out: Samples,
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
    """At the last moments of `frames`, which become the nodes from `offset` on.

    `times` has a row for those moments, and one for their weights. W is cut off where it changes
    a jump's chance by less than the `accuracy`.
    """
    levels, nodes = out.chances.shape[3], times.shape[1]
    size, row, rank = 2 * levels * levels, 2 * levels, roots.shape[1] // (2 * levels)
    matrix, scratch = np.empty((levels, levels), np.complex128), scratch_for(levels)
    bare, half = np.empty(size), np.empty(size)
    leads = np.zeros(len(sources.kinds), np.int64)
    for index in range(len(leads)):
        most = -1.0
        for own in range(len(roots)):
            origin, population = sources.origins[index, own], 0.0
            for n in range(levels):
                population += occupations[origin, n]
            if origin >= 0 and population > most:
                leads[index], most = own, population
    for own in range(first, len(roots), stride):
        for index in range(len(sources.kinds)):
            kind, lead = sources.kinds[index], leads[index]
            origin, rate = sources.origins[index, own], sources.rates[index, own]
            for node in range(nodes):
                result, image = out.operators[index, offset + node, own], out.images[own, index]
                at, moment = (offset + node) * rank * row, len(frames) - nodes + node
                if origin < 0:
                    clear(image, at, rank * row)
                    clear(result, 0, size)
                    continue
                now, weight = frames[moment], times[1, node]
                reach = displacement_band(
                    abs(now[own, 0] - now[origin, 0]), levels, accuracy / (rate + 1e-300)
                )
                polynomial = polynomials[moment, kind, origin]
                write_transpose(matrix, polynomial, now[own], now[origin], reach, scratch)
                log = propagators.logs[origin, node] - propagators.logs[own, node]
                log += sources.gains[index] * times[0, node] / 2
                if kind == Kind.ONE.value:
                    # A phase that all the classes share is no change, and the light shift is large.
                    after, before = now[lead], now[sources.origins[index, lead]]
                    log -= 1j * (
                        (before[2] - after[2]).real + (after[0].conjugate() * before[0]).imag
                    )
                write_tiled(bare, 0, matrix, 1.0)
                strongest = 0.0
                for n in range(levels):
                    square = inner_product(bare, n * row, bare, n * row, row).real
                    strongest = max(strongest, square)
                    out.chances[0, index, own, n] += weight * rate * square
                    if kind == Kind.ONE.value:
                        out.chances[1, index, own, n] += weight * rate * max(0.0, 1 - square)
                threshold = accuracy / (rate * strongest + 1e-300)
                forwards = propagators.matrices[origin, node, 0]
                backwards = propagators.matrices[own, node, 1]
                left = _narrowed(forwards, 0, levels, propagators.bands[origin], threshold)
                right = _narrowed(backwards, 0, levels, propagators.bands[own], threshold)
                band = reach if kind == Kind.ONE.value else 1
                write_banded_product(half, 0, forwards, 0, left, bare, 0, band, levels, levels)
                write_banded_product(
                    result, 0, half, 0, left + band, backwards, 0, right, levels, levels
                )
                write_multiple(result, 0, math.sqrt(weight) * cmath.exp(log), result, 0, size)
                band += left + right
                write_banded_product(
                    image, at, roots[origin], 0, levels, result, 0, band, rank, levels
                )
                write_multiple(image, at, math.sqrt(rate) + 0j, image, at, rank * row)
                for place in range(at, at + rank * row, row):
                    add_squares(out.chances[2, index, own], image, place)


@compiled
def add_overlaps(out: Complex, images: Real, groups: Index, first: int, stride: int) -> None:
    """Of every two samples in one group, with axes (set, node, set, node)."""
    sets, nodes = out.shape[:2]
    size = images.shape[2] // nodes
    for own in range(len(images)):
        for sample in range(first, sets * nodes, stride):
            index, node = divmod(sample, nodes)
            for other in range(index + 1):
                for later in range(node + 1 if other == index else nodes):
                    if groups[other] == groups[index]:
                        out[index, node, other, later] += inner_product(
                            images[own, index], node * size, images[own, other], later * size, size
                        )


@compiled
def combine_samples(out: Complex, weights: Complex, samples: Real, first: int, stride: int) -> None:
    """Weighted sums over the first axis of `samples`, as plain matrices and not transposes."""
    levels = out.shape[2]
    totals = np.empty((len(weights), 2 * levels))
    for own in range(first, out.shape[1], stride):
        for n in range(levels):
            clear(totals.reshape(-1), 0, totals.size)
            for sample in range(len(samples)):
                for index in range(len(weights)):
                    factor, row = weights[index, sample], samples[sample, own]
                    add_multiple(totals[index], 0, factor, row, 2 * levels * n, 2 * levels)
            for index in range(len(weights)):
                for m in range(levels):
                    out[index, own, m, n] = element(totals[index], place_of(m), WIDTH)
