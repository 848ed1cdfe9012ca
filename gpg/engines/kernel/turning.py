"""The spins' noise as seen from a frame that turns with a rotation."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.spin_maps import apply_maps, spin_generator, spin_maps
from gpg.model.device import Environment
from gpg.model.pulses import Rotate
from gpg.spin.channels import Sparse, column_norm, commutator
from gpg.spin.operators import rotation, spin_operators
from gpg.spin.sectors import element_count

# Seen from the turning frame, every term has harmonics of the angle up to the second.
_SAMPLED_ANGLES = 2 * np.pi * np.arange(5) / 5
_DENSE_ELEMENTS = 1400
_ALWAYS_DENSE = 120
_MOST_STRETCHES = 30


def sampled_views(phase: float) -> list[Complex]:
    """One qubit's frame at each of the sampled angles."""
    return [rotation(2, angle, phase) for angle in _SAMPLED_ANGLES]


def sample_weights(angles: Real) -> Real:
    """How the samples add up to a term at these angles. Axes: angle, sample."""
    apart = np.subtract.outer(angles, _SAMPLED_ANGLES)
    return np.asarray((1 + 2 * np.cos(apart) + 2 * np.cos(2 * apart)) / len(_SAMPLED_ANGLES))


def _pruned(matrix: Sparse, accuracy: float) -> tuple[Sparse, float]:
    """Without its smallest elements, and their norm."""
    kept, threshold = sparse.csr_array(matrix, copy=True), accuracy
    sizes = np.abs(kept.data)
    while (norm := np.bincount(kept.indices, sizes * (sizes < threshold), 1).max()) > accuracy:
        threshold /= 2
    kept.data[sizes < threshold] = 0
    kept.eliminate_zeros()
    return kept, float(norm)


def _second_order(samples: list[Sparse], start: float, stop: float) -> Sparse:
    """Dyson's series over a turn between these angles. The samples are scaled by its time."""
    count = 12 + 3 * math.ceil(abs(stop - start))
    nodes, widths = legendre.leggauss(count)
    weights = sample_weights(start + (stop - start) * (1 + nodes) / 2)
    integrals = legendre.legint(legendre.legfit(nodes, weights, count - 1), lbnd=-1)
    so_far = legendre.legval(nodes, integrals) / 2
    total = identity = sparse.eye_array(samples[0].shape[0], dtype=complex, format="csr")
    for sample, own in zip(samples, weights.T * widths / 2, strict=True):
        earlier = sum(share * other for share, other in zip(so_far @ own, samples, strict=True))
        total = total + sample @ (own.sum() * identity + earlier)
    return total


def _weak_slips(
    qubits: int, pulse: Rotate, environment: Environment, accuracy: float
) -> tuple[Sparse, float] | None:
    """The noise in a few stretches, then the error in the angle."""
    excess = math.remainder(pulse.angle, math.pi)
    views = sampled_views(pulse.phase)
    samples = [pulse.duration * spin_generator(qubits, environment, view) for view in views]
    # No angle between the samples has a norm above twice theirs.
    third_order = (2 * max(map(column_norm, samples))) ** 3 / 5
    stretches = max(1, math.ceil(math.sqrt(2 * third_order / accuracy)))
    if stretches > _MOST_STRETCHES or abs(excess) * qubits > 1:
        return None
    samples, error = [sample / stretches for sample in samples], third_order / stretches**2
    slips = sparse.eye_array(element_count(qubits), dtype=complex, format="csr")
    for start, stop in pairwise(np.linspace(excess - pulse.angle, excess, stretches + 1)):
        stretch = _second_order(samples, start, stop)
        slips, left_out = _pruned(stretch @ slips, accuracy / 4 / stretches)
        error += left_out
    jx, jy, _ = spin_operators(2)
    turn = excess * commutator(qubits, math.cos(pulse.phase) * jx + math.sin(pulse.phase) * jy)
    term, order = slips, 1
    while column_norm(term := turn @ term / order) > 1e-3 * accuracy:
        slips, order = slips + term, order + 1
    return slips, error + 2 * column_norm(term)


def slip_matrix(
    qubits: int, pulse: Rotate, environment: Environment, accuracy: float
) -> tuple[Sparse, float] | None:
    """What a rotation does after its nearest whole half turns, and the norm left out of that.

    None if the register is too large for so strong a slip.
    """
    size = element_count(qubits)
    weak = _weak_slips(qubits, pulse, environment, accuracy) if size > _ALWAYS_DENSE else None
    if weak is None and size > _DENSE_ELEMENTS:
        return None
    if weak is None:
        undo = Rotate(-math.pi * round(pulse.angle / math.pi), pulse.phase)
        maps = spin_maps([undo, replace(pulse, register="data")], "data", qubits, environment)
        weak = apply_maps(maps, np.eye(size, dtype=complex)).T, 0.0
    matrix, left_out = _pruned(weak[0], accuracy - weak[1])
    return matrix, left_out + weak[1]
