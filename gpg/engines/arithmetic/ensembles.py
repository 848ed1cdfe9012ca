"""The compiled loops over state vectors of the mode, with one for each branch in every row.

A row's history lists its spin jumps as the digits of one number, the first jump lowest.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.lanes import (
    WIDTH,
    add_product,
    conjugate,
    element,
    lane_sum,
    load,
    zeros,
)
from gpg.engines.arithmetic.tiles import (
    TILE,
    add_matrix_product,
    add_multiple,
    clear,
    inner_product,
    place_of,
    tiled,
    untiled,
    weighted_square,
    write_multiple,
)
from gpg.runtime.jit import compiled, compiled_for

# The rows in tiles, their histories, and what each branch's squared norm counts for in each.
Ensemble: TypeAlias = tuple[Real, Index, Real]
# Fewer rows than this are not worth compressing yet.
_MANY_ROWS = 32
_ENSEMBLE = "Tuple((f8[:, ::1], i8[::1], f8[:, ::1]))"


class Jumps(NamedTuple):
    """For each of the `sets` of operators: its digit or 0, and its rate for one qubit.

    `sources` has the branch that each is reached from, or -1, and `qubits` how many can jump there.
    Digits of one group have the same `rank`, and only those keep their order in a history.
    """

    sets: Index
    digits: Index
    rates: Real
    sources: Index
    qubits: Real
    ranks: Index


def ensemble_of(vectors: Real, populations: Real) -> Ensemble:
    """Builds an ensemble without spin jumps from vectors with axes (row, branch, level)."""
    padded = np.concatenate([vectors, np.zeros((WIDTH, *vectors.shape[1:]))], dtype=complex)
    weights = np.tile(populations, (len(vectors), 1))
    return tiled(padded).reshape(len(padded), -1), np.zeros(len(vectors), np.int64), weights


def vectors_of(ensemble: Ensemble) -> Complex:
    """Returns the ensemble's vectors with axes (row, branch, level)."""
    vectors, histories, weights = ensemble
    return untiled(vectors[: len(histories)]).reshape(*weights.shape, -1)


def with_levels(ensemble: Ensemble, levels: int) -> Ensemble:
    vectors, histories, weights = ensemble
    old = vectors.reshape(len(vectors), weights.shape[1], -1)
    if old.shape[2] == 2 * levels:
        return ensemble
    new, common = np.zeros((*old.shape[:2], 2 * levels)), min(old.shape[2], 2 * levels)
    new[..., :common] = old[..., :common]
    return new.reshape(len(new), -1), histories, weights


@compiled
def _empty(rows: int, like: Ensemble) -> Ensemble:
    """Allocates rows like the ensemble's, padded with zeros for products of four rows at once."""
    vectors = np.zeros((rows + WIDTH, like[0].shape[1]))
    return vectors, np.empty(rows, np.int64), np.zeros((rows, like[2].shape[1]))


@compiled_for(f"void({_ENSEMBLE}, i8, {_ENSEMBLE}, i8)")
def _copy_row(out: Ensemble, row: int, ensemble: Ensemble, source: int) -> None:
    write_multiple(out[0][row], 0, 1 + 0j, ensemble[0][source], 0, out[0].shape[1])
    out[1][row] = ensemble[1][source]
    for branch in range(out[2].shape[1]):
        out[2][row, branch] = ensemble[2][source, branch]


@compiled_for(f"f8({_ENSEMBLE}, i8)")
def _chance(ensemble: Ensemble, row: int) -> float:
    vectors, _, weights = ensemble
    return weighted_square(vectors[row], 0, weights[row], vectors.shape[1] // weights.shape[1])


@compiled
def _by_level(chances: Real, origins: Index, classes: Index) -> Real:
    """Each branch's chance of any jump from each level, as a row of an ensemble."""
    levels = chances.shape[2]
    by_class, out = np.zeros((chances.shape[1], levels)), np.zeros(2 * len(classes) * levels)
    for index in range(len(origins)):
        for cls in range(origins.shape[1]):
            for n in range(levels * (origins[index, cls] >= 0)):
                by_class[origins[index, cls], n] += chances[index, cls, n]
    for branch in range(len(classes)):
        for n in range(levels):
            out[2 * levels * branch + place_of(n)] = by_class[classes[branch], n]
    return out


@compiled
def _likely(ensemble: Ensemble, by_level: Real, spare: float) -> tuple[Ensemble, float]:
    """The rows that are likely to jump, and the others' chance to, which is at most the `spare`."""
    vectors, histories, weights = ensemble
    out, made, others = _empty(len(histories), ensemble), 0, 0.0
    size = vectors.shape[1] // weights.shape[1]
    for row in range(len(histories)):
        vector, total = vectors[row], zeros(by_level)
        for branch in range(weights.shape[1]):
            for place in range(branch * size, (branch + 1) * size, TILE):
                lanes = load(vector, place, WIDTH)
                jumping = add_product(zeros(by_level), load(by_level, place, WIDTH), lanes)
                weighted = add_product(zeros(by_level), weights[row, branch], conjugate(lanes))
                total = add_product(total, weighted, jumping)
        chance = lane_sum(total).real
        if chance > min(spare / 4, spare - others):
            _copy_row(out, made, ensemble, row)
            made += 1
        else:
            others += chance
    return (out[0], out[1][:made], out[2][:made]), others


@compiled
def _longer(history: int, digit: int, ranks: Index) -> int:
    """Inserts a jump's digit into a history by its rank. Returns -1 if the integer is full."""
    base, place = len(ranks), 1
    if not digit or history > (1 << 62) // base:
        return -1 if digit else history
    while history // place and ranks[history // place % base] <= ranks[digit]:
        place *= base
    return history % place + place * (digit + base * (history // place))


@compiled
def _compressed(ensemble: Ensemble, allowance: float) -> tuple[Ensemble, float]:
    """Reduces each history to about its principal components, and returns the chance dropped.

    Each is one step of the power method from the largest row, and is taken out of the rows. A row
    without spin jumps is kept, even if there is nothing in it.
    """
    vectors, histories, weights = ensemble
    count, width = len(histories), vectors.shape[1]
    out, size, made = _empty(count, ensemble), width // weights.shape[1], 0
    chances, weighted, shares = np.empty(count), np.empty(width), np.empty(count, np.complex128)
    members, starts, found, kinds = np.empty(count, np.int64), np.empty(count + 1, np.int64), 0, 0
    for row in range(count):
        chances[row] = -1
    for row in range(count):
        if chances[row] < 0:
            starts[kinds], kinds = found, kinds + 1
            for other in range(row, count):
                if histories[other] == histories[row]:
                    members[found], chances[other], found = (
                        other,
                        _chance(ensemble, other),
                        found + 1,
                    )
    starts[kinds], dropped = found, 0.0
    for kind in range(kinds):
        rows = members[starts[kind] : starts[kind + 1]]
        for step in range(len(rows) + 1):
            rest, pivot = 0.0, rows[0]
            for row in rows:
                rest, pivot = rest + chances[row], row if chances[row] > chances[pivot] else pivot
            needed = step == 0 and histories[pivot] == 0
            spare = rest <= (allowance - dropped) / (kinds - kind) or histories[pivot] < 0
            if step == len(rows) or (spare and not needed):
                dropped += rest
                break
            _copy_row(out, made, ensemble, pivot)
            component, made = out[0][made], made + 1
            if chances[pivot] < 1e-150 or len(rows) == 1:
                break
            for branch in range(weights.shape[1]):
                at, factor = branch * size, weights[pivot, branch] / chances[pivot] + 0j
                write_multiple(weighted, at, factor, component, at, size)
            norm = 0.0
            for row in rows:
                shares[row] = inner_product(weighted, 0, vectors[row], 0, width)
                norm += shares[row].real ** 2 + shares[row].imag ** 2
            clear(component, 0, width)
            for row in rows:
                shares[row] *= 1 / math.sqrt(norm)
                add_multiple(component, 0, shares[row].conjugate(), vectors[row], 0, width)
            for row in rows:
                add_multiple(vectors[row], 0, -shares[row], component, 0, width)
                chances[row] = _chance(ensemble, row)
    return (out[0], out[1][:made], out[2][:made]), dropped


@compiled
def _jumped(
    ensemble: Ensemble, operators: Real, node: int, classes: Index, jumps: Jumps, order: int
) -> Ensemble:
    """Computes the term of this order in exp(J) from the one before, at one node."""
    vectors, histories, weights = ensemble
    count, width = len(histories), vectors.shape[1]
    out, size = _empty(count * len(jumps.sets), ensemble), width // len(classes)
    flat, rows = out[0].reshape(-1), (count + WIDTH - 1) & -WIDTH
    for index in range(len(jumps.sets)):
        first, factor = index * count, math.sqrt(jumps.rates[index] / order) + 0j
        # The last tile of rows spills zeros into the next jump's.
        for branch in range(len(classes)):
            source = jumps.sources[index, branch]
            if source >= 0:
                add_matrix_product(
                    flat, first * width + branch * size, width,
                    vectors.reshape(-1), source * size, width,
                    operators[jumps.sets[index], node, classes[branch]], 0, size,
                    rows, size // 2, size // 2,
                )  # fmt: skip
                for row in range(count):
                    out[2][first + row, branch] = weights[row, source] * jumps.qubits[index, source]
        write_multiple(flat, first * width, factor, flat, first * width, count * width)
        for row in range(count):
            out[1][first + row] = _longer(histories[row], jumps.digits[index], jumps.ranks)
    return out


@compiled
def _joined(first: Ensemble, second: Ensemble) -> Ensemble:
    out = _empty(len(first[1]) + len(second[1]), first)
    for row in range(len(first[1])):
        _copy_row(out, row, first, row)
    for row in range(len(second[1])):
        _copy_row(out, len(first[1]) + row, second, row)
    return out


@compiled
def after_interval(
    ensemble: Ensemble,
    operators: Real,
    evolution: Real,
    spin_decay: Real,
    classes: Index,
    jumps: Jumps,
    chances: Real,
    origins: Index,
    shares: Real,
    allowance: float,
) -> tuple[Ensemble, float]:
    """Plays exp(J) at each node, and then W. Gives the chance of what is left out, too.

    `chances` has each set's from each level, by the class after the jump, and `origins` the class
    before it. `shares` has each node's share of those.
    """
    nodes, dropped, by_level = len(shares), 0.0, _by_level(chances, origins, classes)
    for node in range(nodes):
        share, term = max(allowance - dropped, allowance / 10) / (nodes - node), ensemble
        for order in range(1, 100):
            # Interference between levels may double the chance.
            factor = 2 * shares[node] / order
            term, others = _likely(term, by_level, share / 2**order / factor)
            dropped += others * factor
            if not len(term[1]):
                break
            term = _jumped(term, operators, node, classes, jumps, order)
            if len(term[1]) > _MANY_ROWS:
                term, lost = _compressed(term, share / 8 / 2**order)
                dropped += lost
            ensemble = _joined(ensemble, term)
        if node == nodes - 1 or len(ensemble[1]) > _MANY_ROWS:
            ensemble, lost = _compressed(
                ensemble, max(share / 10, (allowance - dropped) / (nodes - node))
            )
            dropped += lost
    count, width = len(ensemble[1]), ensemble[0].shape[1]
    out, size = np.zeros((count + WIDTH, width)), width // len(classes)
    for branch in range(len(classes)):
        at = branch * size
        add_matrix_product(
            out.reshape(-1), at, width, ensemble[0].reshape(-1), at, width,
            evolution[classes[branch]], 0, size, (count + WIDTH - 1) & -WIDTH, size // 2, size // 2,
        )  # fmt: skip
        for row in range(count):
            write_multiple(out[row], at, spin_decay[branch] + 0j, out[row], at, size)
    return (out, ensemble[1], ensemble[2]), dropped


@compiled
def branch_densities(ensemble: Ensemble) -> tuple[Complex, Real]:
    """The mode's state beside each branch, and the population of each level."""
    vectors, _, weights = ensemble
    levels = vectors.shape[1] // weights.shape[1] // 2
    out = np.zeros((weights.shape[1], levels, levels), np.complex128)
    vector, populations = np.empty(levels, np.complex128), np.zeros(levels)
    for branch in range(len(out)):
        for row in range(len(weights)):
            for n in range(levels):
                vector[n] = element(vectors[row], 2 * levels * branch + place_of(n), WIDTH)
            for m in range(levels):
                factor = weights[row, branch] * vector[m]
                for n in range(m + 1):
                    out[branch, m, n] += factor * vector[n].conjugate()
        for n in range(levels):
            for m in range(n):
                out[branch, m, n] = out[branch, n, m].conjugate()
            populations[n] += out[branch, n, n].real
    return out, populations
