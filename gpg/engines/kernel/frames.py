"""Frames G = exp(iϑ) D(α) exp(-iφ a†a - iψ a†²a²), as arrays whose last axis is [α, φ, ϑ, ψ]."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.cutoffs import round_up
from gpg.engines.arithmetic.fock import displacement_matrices
from gpg.model.branches import Branches, advance, geometric_phase, mean_photons
from gpg.model.device import Noise
from gpg.model.segments import Segment
from gpg.model.terms import Equation


def frames_at(amplitude: Complex | complex, branches: int) -> Complex:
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


class FrameMotion(NamedTuple):
    """What the frames follow in a segment: each branch's ω, K and energy, and the damping."""

    frequencies: Real
    kerr: Real
    energies: Real
    damping: float

    @classmethod
    def of(
        cls,
        branches: Branches,
        segment: Segment,
        equation: Equation,
        signs: Sequence[float],
        energies: Real | float,
    ) -> "FrameMotion":
        frequencies, kerr = branches.frequencies(segment, equation, signs)
        zeros = 0 * frequencies
        return cls(frequencies, kerr + zeros, energies + zeros, equation.mode_damping)

    def of_branches(self, branches: Index) -> "FrameMotion":
        return FrameMotion(
            self.frequencies[branches], self.kerr[branches], self.energies[branches], self.damping
        )

    def along(self, frames: Complex, segment: Segment, x: Real) -> tuple[Complex, Real]:
        """The frames after the fractions x, and the photon numbers of Kerr's mean field."""
        start, elapsed = frames[:, 0], x[:, None] * segment.duration
        photons = mean_photons(start, segment, 0.0)
        rates = self.damping / 2 + 1j * (self.frequencies + self.kerr * photons)
        path = np.empty((len(x), *frames.shape), dtype=complex)
        path[..., 0] = advance(start, rates, segment, x)
        path[..., 1] = frames[:, 1] + rates.imag * elapsed
        path[..., 2] = frames[:, 2] + (self.kerr / 2 * photons**2 - self.energies) * elapsed
        path[..., 3] = frames[:, 3] + self.kerr / 2 * elapsed
        if segment.displacement:
            path[..., 2] += geometric_phase(start, rates, segment, x)
        return path, photons


def thermal_levels(photons: float, allowance: float) -> int:
    """How many levels leave out less than the allowance of a thermal state."""
    if not photons:
        return 1
    return max(1, math.ceil(math.log(min(allowance, 0.1)) / -math.log1p(1 / photons)))


def thermal_state(noise: Noise, allowance: float) -> tuple[Real, float]:
    """The populations in which the mode starts, and the error of their cutoff."""
    # Normalising the result may double what is left out.
    levels = round_up(thermal_levels(noise.thermal_photons, allowance / 2))
    ratio = noise.thermal_photons / (1 + noise.thermal_photons)
    return (1 - ratio) * ratio ** np.arange(levels), 2 * ratio**levels
