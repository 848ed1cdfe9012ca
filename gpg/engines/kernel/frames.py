"""Frames G = exp(iϑ) D(α) exp(-iφ a†a - iψ a†²a²), as arrays whose last axis is [α, φ, ϑ, ψ]."""

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.fock import displacement_matrices
from gpg.model.branches import advance, geometric_phase
from gpg.model.segments import Segment


def frames_at(amplitude: complex, branches: int) -> Complex:
    frames = np.zeros((branches, 4), dtype=complex)
    frames[:, 0] = amplitude
    return frames


def equal_rows(rows: Complex | Real) -> tuple[Index, Index]:
    """Each row's class of equal rows, and each class's first row."""
    first: dict[bytes, int] = {}
    places = [first.setdefault(row.tobytes(), index) for index, row in enumerate(rows)]
    firsts = np.array([*first.values()])
    return np.searchsorted(firsts, places), firsts


def level_phases(frames: Complex, levels: int) -> Complex:
    """exp(-iφ a†a - iψ a†²a²). Axes: branch, level."""
    n = np.arange(levels)
    return np.exp(-1j * n * (frames[:, 1:2].real + frames[:, 3:4].real * (n - 1)))


def into_one_frame(frames: Complex, centre: Complex | complex, rows: int, levels: int) -> Complex:
    """D(centre)† G for each frame."""
    shifts = frames[:, 0] - centre
    phases = np.exp(1j * (frames[:, 2].real + (np.conj(centre) * shifts).imag))
    turns = phases[:, None] * level_phases(frames, levels)
    return np.asarray(displacement_matrices(shifts, rows, levels) * turns[:, None])


def displaced(frames: Complex, amplitude: complex) -> Complex:
    """D(β) D(α) = exp(i Im(β α*)) D(α + β)."""
    moved = frames.copy()
    moved[:, 2] += (amplitude * frames[:, 0].conj()).imag
    moved[:, 0] += amplitude
    return moved


def frames_through(
    frames: Complex, segment: Segment, rates: Complex, phase_rates: Real, kerr: Real, x: Real
) -> Complex:
    """The frames after the fractions x of a segment. Axes: fraction, branch, frame."""
    start, elapsed = frames[:, 0], x[:, None] * segment.duration
    path = np.empty((len(x), *frames.shape), dtype=complex)
    path[..., 0] = advance(start, rates, segment, x)
    path[..., 1] = frames[:, 1] + rates.imag * elapsed
    path[..., 2] = frames[:, 2] + phase_rates * elapsed
    path[..., 3] = frames[:, 3] + kerr / 2 * elapsed
    if segment.displacement:
        path[..., 2] += geometric_phase(start, rates, segment, x)
    return path
