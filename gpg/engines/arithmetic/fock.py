"""Matrices of the mode's operators between two frames, in Fock states."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.runtime.jit import compiled

# The places of the identity, and of the generator without a jump, among the polynomials.
IDENTITY, NO_JUMP = 0, 1


class Operators(NamedTuple):
    """Mode operators G_target† O G_source at some moments.

    `frames` has axes (moment, frame, [α, φ, ϑ, ψ]). `polynomials` has the coefficients of a†^p a^q
    in O(a + α), with axes (moment, polynomial, source frame, p, q). Each row of `table` is
    (polynomial, target, source).
    """

    frames: Complex
    polynomials: Complex
    table: Index


@compiled
def _displacement(out: Complex, shift: complex, band: int) -> None:
    """<m|D(shift)|n> within a band. Laguerre's recurrence is stable along each diagonal."""
    rows, columns = out.shape
    photons, longest = shift.real**2 + shift.imag**2, max(rows, columns)
    roots = np.empty(longest + 1)
    for n in range(longest + 1):
        roots[n] = math.sqrt(n)
    size = math.sqrt(photons)
    # The first element may underflow where later ones do not, so a scale is carried apart.
    first_log = min(0.0, 500 - photons / 2)
    first, first_scale, turned = math.exp(-photons / 2 - first_log), math.exp(first_log), 1.0 + 0j
    for offset in range(min(longest, band + 1)):
        if offset:
            first, turned = first * size / roots[offset], turned * shift / size
            if first_log < 0 and first > 1e50:
                first, first_log = first * 1e-50, first_log + math.log(1e50)
                first_scale = math.exp(first_log)
        log_scale, scale, current, previous, root = first_log, first_scale, first, 0.0, 0.0
        above = turned.conjugate() * (1 - 2 * (offset % 2))
        for n in range(min(longest - offset, min(rows, columns))):
            value = current * scale
            if n + offset < rows and n < columns:
                out[n + offset, n] = complex(value * turned.real, value * turned.imag)
            if n < rows and n + offset < columns:
                out[n, n + offset] = complex(value * above.real, value * above.imag)
            next_root = roots[n + 1] * roots[n + 1 + offset]
            slope, back = (2 * n + 1 + offset - photons) / next_root, root / next_root
            previous, current, root = current, slope * current - back * previous, next_root
            if log_scale < 0 and abs(current) > 1e50:
                previous, current = previous * 1e-50, current * 1e-50
                log_scale += math.log(1e50)
                scale = math.exp(log_scale)


@compiled
def displacement_band(distance: float, levels: int, threshold: float) -> int:
    """The band beyond which a displacement's elements are below the threshold."""
    scale, bound = distance * math.sqrt(levels), 1.0
    for band in range(levels):
        bound *= scale / (band + 1)
        if bound < threshold and band + 1 > scale:
            return band
    return levels


@compiled
def _bands(out: Complex, polynomial: Complex) -> None:
    """out[d, n] = <n + d - reach| O |n>, where `reach` is the highest power."""
    reach = len(polynomial) - 1
    for band, n in np.ndindex(out.shape):
        out[band, n] = 0
    for p, q in np.ndindex(polynomial.shape):
        for n in range(q, out.shape[1] * (polynomial[p, q] != 0)):
            square = 1.0
            for step in range(q):
                square *= n - step
            for step in range(p):
                square *= n - q + 1 + step
            out[reach + p - q, n] += polynomial[p, q] * math.sqrt(square)


@compiled
def _level_turns(out: Complex, frame: Complex) -> None:
    """exp(iφ a†a + iψ a†²a²)."""
    turn, twist, out[0] = cmath.rect(1.0, frame[1].real), cmath.rect(1.0, 2 * frame[3].real), 1.0
    for n in range(1, len(out)):
        out[n] = out[n - 1] * turn
        turn *= twist


@compiled
def scratch_for(levels: int, polynomials: Complex) -> Complex:
    """Allocates the work array of `write_transpose`."""
    return np.empty((levels + 3 * polynomials.shape[-1], levels), dtype=np.complex128)


@compiled
def write_transpose(
    out: Complex, polynomial: Complex, target: Complex, source: Complex, band: int, scratch: Complex
) -> None:
    """Writes the transpose of G_target† O G_source, with the frames' displacement cut to a band."""
    levels, reach, after, before = len(out), len(polynomial) - 1, scratch[0], scratch[1]
    bands, moved = scratch[2 : 2 * reach + 3], scratch[2 * reach + 3 :]
    _level_turns(after, target)
    _level_turns(before, source)
    _bands(bands, polynomial)
    shift = source[0] - target[0]
    angle = source[2].real - target[2].real + (target[0].conjugate() * shift).imag
    phase, apart = cmath.rect(1.0, angle), abs(shift.real) + abs(shift.imag) > 1e-100
    if apart:
        _displacement(moved, -shift.conjugate(), band)
    for n in range(levels):
        row, column_phase = out[n], phase * before[n].conjugate()
        for m in range(levels):
            row[m] = 0
        for inner in range(max(0, n - reach), n + reach + 1):
            element = bands[inner - n + reach, n] * column_phase
            if apart and element != 0:
                for m in range(max(0, inner - band), min(levels, inner + band + 1)):
                    row[m] += after[m] * moved[inner, m] * element
            elif inner < levels and not apart:
                row[inner] = after[inner] * element


@compiled
def operator_matrices(operators: Operators, moment: int, levels: int) -> Complex:
    """Computes each G_target† O G_source, with axes (row of the table, Fock row, Fock column)."""
    out = np.empty((len(operators.table), levels, levels), dtype=np.complex128)
    transpose = np.empty((levels, levels), dtype=np.complex128)
    scratch = scratch_for(levels, operators.polynomials)
    frames, polynomials = operators.frames[moment], operators.polynomials[moment]
    for index in range(len(out)):
        kind, target, source = operators.table[index]
        write_transpose(
            transpose,
            polynomials[kind, source],
            frames[target],
            frames[source],
            len(scratch),
            scratch,
        )
        for m in range(levels):
            for n in range(levels):
                out[index, m, n] = transpose[n, m]
    return out


@compiled
def displacement_matrices(shifts: Complex, rows: int, columns: int) -> Complex:
    """<m|D(shift)|n> for each shift."""
    out = np.zeros((len(shifts), rows, columns), dtype=np.complex128)
    for index in range(len(shifts)):
        _displacement(
            out[index],
            shifts[index] if abs(shifts[index]) > 1e-100 else 1e-100 + 0j,
            rows + columns,
        )
    return out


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
