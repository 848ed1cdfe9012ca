"""The compiled loops. They share one file because numba's cache watches only a function's own.

Blocks have axes (block, operator, row, 2·column): each row holds its real parts, then its
imaginary parts. Read as F×2F, a block takes a complex matrix from the right in one real product,
and read as 2F×F, from the left. BLAS has its fastest small-matrix code for real products.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.jit import compiled


class Operators(NamedTuple):
    """Mode operators G_target† O G_source at some moments, with G = exp(iϑ) D(α) exp(-iφ a†a).

    `frames` has axes (moment, frame, [α, φ, ϑ]). `polynomials` has axes (moment, kind, source
    frame, coefficient of [1, a, a†, a†a, a†²a²]). Each row of `table` is (kind, target, source).
    """

    frames: Complex
    polynomials: Complex
    table: Index


class Sandwiches(NamedTuple):
    """Block q gains Σ_t L_t (Σ_e c_e block[source_e]) R_t†.

    Block q has the terms from `first_term[q]` up to the next block's first. Each row of `terms`
    is (L, R, first entry), where -1 is the identity, and a last row ends the entries. A negative
    source ~s is the adjoint of block s. `coefficients` has axes (moment, entry).
    """

    first_term: Index
    terms: Index
    sources: Index
    coefficients: Complex


@compiled
def _displacement(out: Complex, shift: complex) -> None:
    """<m|D(shift)|n>, by Laguerre's recurrence along each diagonal, where it is stable."""
    rows, columns = out.shape
    photons = shift.real**2 + shift.imag**2
    direction = shift / math.sqrt(photons)
    log_first, turned = -photons / 2, 1.0 + 0j
    for offset in range(max(rows, columns)):
        if offset:
            log_first += 0.5 * math.log(photons / offset)
            turned *= direction
        # The first element may underflow where later ones do not, so a scale is carried apart.
        log_scale = min(0.0, log_first + 500.0)
        scale, current, previous = math.exp(log_scale), math.exp(log_first - log_scale), 0.0
        above = turned.conjugate() * (1 - 2 * (offset % 2))
        root = 0.0
        for n in range(max(rows, columns) - offset):
            if n + offset < rows and n < columns:
                out[n + offset, n] = current * scale * turned
            if n < rows and n + offset < columns:
                out[n, n + offset] = current * scale * above
            next_root = math.sqrt((n + 1.0) * (n + 1 + offset))
            following = ((2 * n + 1 + offset - photons) * current - root * previous) / next_root
            previous, current, root = current, following, next_root
            if log_scale < 0 and abs(current) > 1e50:
                previous, current = previous * 1e-50, current * 1e-50
                log_scale += math.log(1e50)
                scale = math.exp(log_scale)


@compiled
def _bands(out: Complex, polynomial: Complex, alpha: complex) -> None:
    """out[d, n] = <n + d - 2| O(a + α) |n>."""
    star = alpha.conjugate()
    photons = (alpha * star).real
    number, quartic = polynomial[3], polynomial[4]
    constant = polynomial[0] + polynomial[1] * alpha + polynomial[2] * star
    constant += (number + quartic * photons) * photons
    for n in range(out.shape[1]):
        slope = number + 2 * quartic * (photons + n)
        out[0, n] = quartic * star * star * math.sqrt(n * max(n - 1.0, 0.0))
        out[1, n] = (polynomial[1] + star * (slope - 2 * quartic)) * math.sqrt(n)
        out[2, n] = constant + n * (number + quartic * (4 * photons + n - 1))
        out[3, n] = (polynomial[2] + alpha * slope) * math.sqrt(n + 1.0)
        out[4, n] = quartic * alpha * alpha * math.sqrt((n + 1.0) * (n + 2))


@compiled
def operator_matrices(operators: Operators, moment: int, levels: int) -> Complex:
    """Axes: row of the table, Fock row, Fock column."""
    out = np.zeros((len(operators.table), levels, levels), dtype=np.complex128)
    bands = np.empty((5, levels), dtype=np.complex128)
    moved = np.empty((levels, levels + 2), dtype=np.complex128)
    frames = operators.frames[moment]
    turns = np.empty((len(frames), levels), dtype=np.complex128)
    for frame in range(len(frames)):
        turn, turns[frame, 0] = cmath.exp(1j * frames[frame, 1].real), 1.0
        for n in range(1, levels):
            turns[frame, n] = turns[frame, n - 1] * turn
    for index in range(len(out)):
        kind, target, source = operators.table[index]
        _bands(bands, operators.polynomials[moment, kind, source], frames[source, 0])
        shift = frames[source, 0] - frames[target, 0]
        angle = frames[source, 2].real - frames[target, 2].real
        angle += (frames[target, 0].conjugate() * shift).imag
        phase, apart = cmath.exp(1j * angle), abs(shift) > 1e-100
        if apart:
            _displacement(moved, shift)
        for n in range(levels):
            column_phase = phase * turns[source, n].conjugate()
            for inner in range(max(0, n - 2), n + 3):
                element = bands[inner - n + 2, n] * column_phase
                if apart and element != 0:
                    for m in range(levels):
                        out[index, m, n] += turns[target, m] * moved[m, inner] * element
                elif inner < levels and not apart:
                    out[index, inner, n] = turns[target, inner] * element
    return out


@compiled
def _real_forms(matrices: Complex, left: Real, right: Real) -> None:
    """The real matrices that multiply a block by O from the left, and by O† from the right."""
    levels = matrices.shape[1]
    for index in range(len(matrices)):
        for m in range(levels):
            for n in range(levels):
                real, imaginary = matrices[index, m, n].real, matrices[index, m, n].imag
                left[index, 2 * m, 2 * n] = left[index, 2 * m + 1, 2 * n + 1] = real
                left[index, 2 * m, 2 * n + 1] = -imaginary
                left[index, 2 * m + 1, 2 * n] = imaginary
                right[index, n, m] = right[index, levels + n, levels + m] = real
                right[index, levels + n, m] = imaginary
                right[index, n, levels + m] = -imaginary


@compiled
def _add_scaled(out: Real, factor: float, values: Real) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@compiled
def _gather(out: Real, blocks: Real, source: int, factor: complex) -> None:
    """out += factor × a block, or × its adjoint."""
    levels, real, imaginary = out.shape[1], factor.real, factor.imag
    if source >= 0 and imaginary == 0:
        _add_scaled(out.reshape(-1), real, blocks[source].reshape(-1))
        return
    for b in range(len(out)):
        for m in range(levels):
            for n in range(levels):
                if source >= 0:
                    x, y = blocks[source, b, m, n], blocks[source, b, m, levels + n]
                else:
                    x, y = blocks[~source, b, n, m], -blocks[~source, b, n, levels + m]
                out[b, m, n] += real * x - imaginary * y
                out[b, m, levels + n] += real * y + imaginary * x


@compiled
def _add_sandwich(
    out: Real, block: Real, left: Real, right: Real, on_left: int, on_right: int, work: Real
) -> None:
    """out += L block R†, for each operator of the batch."""
    batch, levels = block.shape[0], block.shape[1]
    if on_right >= 0:
        flat = (batch * levels, 2 * levels)
        np.dot(block.reshape(flat), right[on_right], work[0].reshape(flat))
        block = work[0]
    if on_left >= 0:
        tall = (2 * levels, levels)
        for b in range(batch):
            np.dot(left[on_left], block[b].reshape(tall), work[1, b].reshape(tall))
        block = work[1]
    _add_scaled(out.reshape(-1), 1.0, block.reshape(-1))


@compiled
def _apply(
    out: Real,
    blocks: Real,
    left: Real,
    right: Real,
    sandwiches: Sandwiches,
    moment: int,
    active: Index,
) -> None:
    """Adds the sandwiches to the active blocks of `out`."""
    work = np.empty((3, *blocks.shape[1:]))
    terms, sources = sandwiches.terms, sandwiches.sources
    coefficients = sandwiches.coefficients[min(moment, len(sandwiches.coefficients) - 1)]
    for q in active:
        for term in range(sandwiches.first_term[q], sandwiches.first_term[q + 1]):
            on_left, on_right, first = terms[term, 0], terms[term, 1], terms[term, 2]
            stop = terms[term + 1, 2]
            if on_left < 0 and on_right < 0:
                for entry in range(first, stop):
                    _gather(out[q], blocks, sources[entry], coefficients[entry])
                continue
            if stop == first + 1 and sources[first] >= 0 and coefficients[first] == 1:
                gathered = blocks[sources[first]]
            else:
                gathered = work[2]
                gathered[:] = 0.0
                for entry in range(first, stop):
                    _gather(gathered, blocks, sources[entry], coefficients[entry])
            _add_sandwich(out[q], gathered, left, right, on_left, on_right, work)


@compiled
def transform(blocks: Real, operators: Operators, sandwiches: Sandwiches) -> Real:
    """The sum of the sandwiches, at the first moment."""
    levels = blocks.shape[2]
    left = np.empty((len(operators.table), 2 * levels, 2 * levels))
    right = np.empty_like(left)
    _real_forms(operator_matrices(operators, 0, levels), left, right)
    out = np.zeros_like(blocks)
    _apply(out, blocks, left, right, sandwiches, 0, np.arange(len(blocks)))
    return out


@compiled
def runge_kutta(
    blocks: Real,
    operators: Operators,
    sandwiches: Sandwiches,
    active: Index,
    tableau: Real,
    moments: Index,
) -> tuple[Real, Real]:
    """One step of d(blocks)/dt = sandwiches: the change, and the estimate of its error.

    `tableau` is already scaled by the step. Its row s + 1 makes stage s + 1 from the slopes up to
    s, and its last two rows make the results. Stage s falls at `moments[s]`.
    """
    levels, stages = blocks.shape[2], len(moments)
    left = np.empty((len(operators.table), 2 * levels, 2 * levels))
    right = np.empty_like(left)
    slopes = np.zeros((stages, *blocks.shape))
    results = np.zeros((2, *blocks.shape))
    trial = np.zeros_like(blocks)
    for stage in range(stages):
        if stage == 0 or moments[stage] != moments[stage - 1]:
            _real_forms(operator_matrices(operators, moments[stage], levels), left, right)
        for q in active:
            mixed = trial[q].reshape(-1)
            mixed[:] = 0.0
            _add_scaled(mixed, 1.0, blocks[q].reshape(-1))
            for earlier in range(stage):
                _add_scaled(mixed, tableau[stage, earlier], slopes[earlier, q].reshape(-1))
        _apply(slopes[stage], trial, left, right, sandwiches, moments[stage], active)
    for q in active:
        for result in range(2):
            for stage in range(stages):
                weight = tableau[stages + result, stage]
                _add_scaled(results[result, q].reshape(-1), weight, slopes[stage, q].reshape(-1))
    return results[0], results[1]


@compiled
def measure(blocks: Real) -> tuple[Real, Real, Real]:
    """Squared norms and real traces by (block, operator), and squared norms by Fock level.

    A level's norm is that of its row and its column, in all the blocks.
    """
    count, batch, levels = blocks.shape[0], blocks.shape[1], blocks.shape[2]
    norms, traces = np.zeros((count, batch)), np.zeros((count, batch))
    squares = np.zeros(2 * levels * levels)
    for q in range(count):
        for b in range(batch):
            values, total = blocks[q, b].reshape(-1), 0.0
            for i in range(len(values)):
                squares[i] += values[i] * values[i]
                total += values[i] * values[i]
            norms[q, b] = total
            for n in range(levels):
                traces[q, b] += blocks[q, b, n, n]
    by_level = np.zeros(levels)
    for m in range(levels):
        for n in range(levels):
            square = squares[2 * levels * m + n] + squares[2 * levels * m + levels + n]
            by_level[max(m, n)] += square
    return norms, traces, by_level


@compiled
def coherent_reach(photons: Real, weights: Real, allowance: float) -> int:
    """The level past which every weight × |<n|α>| is below the allowance, given each |α|²."""
    reach = 0
    for i in range(len(photons)):
        if weights[i] > allowance and photons[i] > 1e-200:
            n = int(photons[i])
            log_amplitude = (n * math.log(photons[i]) - photons[i] - math.lgamma(n + 1.0)) / 2
            while log_amplitude > math.log(allowance / weights[i]):
                n += 1
                log_amplitude += math.log(photons[i] / n) / 2
            reach = max(reach, n)
    return reach
