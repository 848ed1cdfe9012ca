"""Matrices of the mode's operators between two frames, in Fock states."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.jit import compiled

COEFFICIENTS = 6


class Operators(NamedTuple):
    """Mode operators G_target† O G_source at some moments.

    `frames` has axes (moment, frame, [α, φ, ϑ, ψ]). `polynomials` has axes (moment, kind, source
    frame, coefficient of [1, a, a†, a†a, a†²a², G a†²a² G†]).
    Each row of `table` is (kind, target, source).
    """

    frames: Complex
    polynomials: Complex
    table: Index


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
        for n in range(min(max(rows, columns) - offset, min(rows, columns))):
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
        out[2, n] = constant + n * (
            number + quartic * 4 * photons + (quartic + polynomial[5]) * (n - 1)
        )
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
        twist = cmath.exp(2j * frames[frame, 3].real)
        for n in range(1, levels):
            turns[frame, n] = turns[frame, n - 1] * turn
            turn *= twist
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
def at_every_moment(operators: Operators, levels: int) -> Complex:
    """`operator_matrices`, with the moments along a first axis."""
    out = np.empty((len(operators.frames), len(operators.table), levels, levels), np.complex128)
    for moment in range(len(out)):
        matrices = operator_matrices(operators, moment, levels).ravel()
        target = out[moment].ravel()
        for place in range(len(target)):
            target[place] = matrices[place]
    return out


@compiled
def displacement_matrices(shifts: Complex, rows: int, columns: int) -> Complex:
    """<m|D(shift)|n> for each shift."""
    out = np.zeros((len(shifts), rows, columns), dtype=np.complex128)
    for index in range(len(shifts)):
        _displacement(out[index], shifts[index] if abs(shifts[index]) > 1e-100 else 1e-100 + 0j)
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
