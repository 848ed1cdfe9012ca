"""An estimate of what photons do to timed rotations, which they detune by chi each."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from gpg.arrays import Real
from gpg.model.branches import Trajectory
from gpg.model.detuned_qubit import detuned_unitaries, times
from gpg.model.envelopes import Envelope
from gpg.model.segments import Rotation, Segment

# A closed loop leaves fewer photons than this.
_FEWEST_PHOTONS = 1e-3
# Enough for three digits.
_SLICE_RADIANS = 2.0
# More photons than this are counted in bunches.
_MOST_COUNTED = 1024


class _Part(NamedTuple):
    """One pulse of a composite rotation. `shift` is the z angle that one photon gives in it."""

    angle: float
    phase: float
    shift: float
    envelope: Envelope


class FlipError(NamedTuple):
    """Each branch's chance that a qubit ends the wrong way up, and its slope by the photon number.

    The rotation begins with the segment at `first`.
    """

    first: int
    chance: Real
    slope: Real


@lru_cache(maxsize=256)
def _error_by_photon_number(parts: tuple[_Part, ...], count: int, bunch: int) -> Real:
    """One qubit's chance of ending opposite to where it would end without photons."""
    total = np.eye(2, dtype=complex)
    for angle, phase, shift, envelope in parts:
        z_angles, end = np.arange(count, dtype=float) * (bunch * shift), np.ones(1)
        pulse = detuned_unitaries(Rotation(angle, phase), envelope, z_angles, end, _SLICE_RADIANS)
        total = times(pulse[0], total)
    up, down = total[:, 0, 0], total[:, 1, 0]
    return np.asarray(np.abs(up[0] * down - down[0] * up) ** 2)


def _rotations(
    segments: Sequence[Segment], register: int, chi: float
) -> Iterator[tuple[int, list[_Part]]]:
    """Each run of segments that turn a coupled register, with its first index."""

    def turns(index: int) -> bool:
        return bool(segments[index].rotations[register] and segments[index].couples(register))

    for indices in (list(run) for turned, run in groupby(range(len(segments)), turns) if turned):
        yield (
            indices[0],
            [
                _Part(*rotation, chi * s.coupling[register] * s.duration, s.envelope)
                for s in (segments[index] for index in indices)
                if (rotation := s.rotations[register])
            ],
        )


def flip_errors(trajectory: Trajectory, qubits: Sequence[int], chi: float) -> Iterator[FlipError]:
    """Each rotation's error on registers of so many `qubits`, for Poissonian photon numbers."""
    for register, size in enumerate(qubits):
        for index, parts in _rotations(trajectory.segments, register, chi) if size else ():
            means = np.abs(trajectory.amplitudes[index])[:, None] ** 2
            if (most := means.max()) > _FEWEST_PHOTONS:
                bunch = math.ceil(most / _MOST_COUNTED)
                means, most = means / bunch, most / bunch
                n = np.arange(2 ** math.ceil(math.log2(most + 6 * math.sqrt(most) + 8)))
                poisson = np.exp(xlogy(n, means) - means - gammaln(n + 1))
                chances = size * _error_by_photon_number(tuple(parts), len(n) + 1, bunch)
                yield FlipError(index, poisson @ chances[:-1], poisson @ np.diff(chances) / bunch)
