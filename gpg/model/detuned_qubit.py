"""One qubit under a shaped drive, while photons or an offset detune it."""

import math

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.envelopes import Envelope
from gpg.model.segments import Rotation
from gpg.model.terms import SIGMA_MINUS, SIGMA_PLUS, Z

# Gauss's three nodes, about the middle of a slice of unit length.
_NODES = math.sqrt(0.15) * np.array([-1, 0, 1])
_MINUS, _PLUS = np.array(SIGMA_MINUS), np.array(SIGMA_PLUS)
_SPIN = np.array([(_PLUS + _MINUS) / 2, (_PLUS - _MINUS) / 2j, Z])


def times(left: Complex, right: Complex) -> Complex:
    """Many products of 2×2 matrices, for which `@` is slow."""
    return left[..., :1] * right[..., :1, :] + left[..., 1:] * right[..., 1:, :]


def rotation_radians(rotation: Rotation, envelope: Envelope, z_angles: Real) -> float:
    """How far the fastest part of the Hamiltonian turns during the pulse."""
    peak = 2 if envelope.radians else 1
    return float(np.abs(z_angles).max() + peak * abs(rotation.angle) + envelope.radians)


def detuned_unitaries(
    rotation: Rotation, envelope: Envelope, z_angles: Real, x: Real, slice_radians: float
) -> Complex:
    """A qubit's unitary after the rising fractions x of a pulse. Axes: x, z angle, row, column.

    Over the whole pulse, the detuning alone would turn the qubit by the z angle. This is Magnus's
    method of order 6, whose error falls as that power of `slice_radians`.
    """
    edges = np.append(0.0, x)
    radians = rotation_radians(rotation, envelope, z_angles) * np.diff(edges).max()
    slices = math.ceil(radians / slice_radians) if envelope.radians else 1
    lengths = np.repeat(np.diff(edges) / slices, slices)[:, None]
    middles = np.cumsum(lengths)[:, None] - lengths / 2
    early, middle, late = (rotation.angle * envelope(middles + lengths * _NODES) * lengths).T
    axis = np.array([math.cos(rotation.phase), math.sin(rotation.phase), 0])
    mean = middle[:, None, None] * axis + (lengths * z_angles)[..., None] * [0, 0, 1]
    slope = math.sqrt(15) / 3 * (late - early)[:, None, None] * axis
    curvature = 10 / 3 * (late - 2 * middle + early)[:, None, None] * axis
    first = np.cross(mean, slope)
    second = np.cross(mean, 2 * curvature + first) / -60
    turns = mean + curvature / 12 + np.cross(first - 20 * mean - curvature, slope + second) / 240
    angles = np.linalg.norm(turns, axis=-1)[..., None, None]
    generators = np.tensordot(turns, _SPIN, 1)
    unitaries = np.cos(angles / 2) * np.eye(2) - 1j * np.sinc(angles / math.tau) * generators
    unitaries = unitaries.reshape(len(x), slices, len(z_angles), 2, 2)
    total = unitaries[:, 0]
    for index in range(1, slices):
        total = times(unitaries[:, index], total)
    for index in range(1, len(x)):
        total[index] = times(total[index], total[index - 1])
    return np.asarray(total)
