"""What an imperfect flip does beyond the exact one, as a sparse matrix on a register."""

import math
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from gpg.arrays import Real
from gpg.engines.spins.linear_maps import ALWAYS_DENSE, Permutation, apply_maps
from gpg.engines.spins.maps import spin_maps
from gpg.engines.spins.storage import Storage
from gpg.engines.spins.superoperators import (
    SPIN_X,
    commutator,
    node_angles,
    node_weights,
    rotating_frame,
    spin_generator,
)
from gpg.model.segments import Segment
from gpg.model.terms import Equation, Form
from gpg.spin.channels import Sparse, column_norm

# Beyond these, a change of frames is quicker than building the matrix.
_DENSE_ELEMENTS, _MOST_STRETCHES = 1400, 30
# Seen from the rotating frame, a term of a known form has harmonics up to the second.
_HARMONICS = 2


def _pruned(matrix: Sparse, accuracy: float) -> tuple[Sparse, float]:
    """Drops the smallest elements, up to a norm of `accuracy`, and returns that norm too."""
    kept, threshold = sparse.csr_array(matrix, copy=True), accuracy
    sizes = np.abs(kept.data)
    while (norm := np.bincount(kept.indices, sizes * (sizes < threshold), 1).max()) > accuracy:
        threshold /= 2
    kept.data[sizes < threshold] = 0
    kept.eliminate_zeros()
    return kept, float(norm)


def _second_order(at_nodes: list[Sparse], weights: Real, nodes: Real, widths: Real) -> Sparse:
    """Dyson's series over one stretch, given each matrix's weight at Gauss's nodes."""
    integrals = legendre.legint(legendre.legfit(nodes, weights, len(nodes) - 1), lbnd=-1)
    so_far = legendre.legval(nodes, integrals) / 2
    total = identity = sparse.eye_array(at_nodes[0].shape[0], dtype=complex, format="csr")
    for matrix, by_node in zip(at_nodes, weights.T * widths / 2, strict=True):
        earlier = sum(
            share * other for share, other in zip(so_far @ by_node, at_nodes, strict=True)
        )
        total = total + matrix @ (by_node.sum() * identity + earlier)
    return total


def _weak_error(
    storage: Storage, angle: float, segment: Segment, equation: Equation, accuracy: float
) -> tuple[Sparse, float] | None:
    """Computes `flip_error` from Dyson's series for the noise, and then the angle's error."""
    excess, envelope = math.remainder(angle, math.pi), segment.envelope
    at_nodes = [
        segment.duration * spin_generator(storage, equation, rotating_frame(theta))
        for theta in node_angles(_HARMONICS)
    ]
    # No angle between the nodes has a norm above twice theirs.
    third_order = (2 * max(map(column_norm, at_nodes))) ** 3 / 5
    stretches = max(1, math.ceil(math.sqrt(2 * third_order / accuracy)))
    if stretches > _MOST_STRETCHES or abs(excess) * storage.qubits > 1:
        return None
    at_nodes, error = [matrix / stretches for matrix in at_nodes], third_order / stretches**2
    total = sparse.eye_array(storage.size, dtype=complex, format="csr")
    radians = (abs(angle) * (2 if envelope.radians else 1) + envelope.radians) / stretches
    nodes, widths = legendre.leggauss(12 + 3 * math.ceil(radians))
    for start, stop in pairwise(np.linspace(0, 1, stretches + 1)):
        angles = excess + angle * (envelope.area(start + (stop - start) * (1 + nodes) / 2) - 1)
        stretch = _second_order(at_nodes, node_weights(angles, _HARMONICS), nodes, widths)
        total, left_out = _pruned(stretch @ total, accuracy / 4 / stretches)
        error += left_out
    turn = commutator(storage, SPIN_X, [excess] * len(storage.groups))
    term, order = total, 1
    while column_norm(term := turn @ term / order) > 1e-3 * accuracy:
        total, order = total + term, order + 1
    return total, error + 2 * column_norm(term)


def flip_error(
    storage: Storage, register: int, segment: Segment, equation: Equation, accuracy: float
) -> tuple[Sparse, float] | None:
    """What a rotation about x does after its nearest whole half turns, and the norm left out.

    None if the register is too large for so strong an error.
    """
    turn, weak = segment.rotations[register], None
    assert turn is not None
    if storage.size > ALWAYS_DENSE and storage.exact_rotations and Form.OTHER not in equation.forms:
        weak = _weak_error(storage, turn.angle, segment, equation, accuracy)
    if weak is None and storage.size > _DENSE_ELEMENTS:
        return None
    if weak is None:
        undo = [Permutation(storage.flipped)] * (round(turn.angle / math.pi) % 2)
        maps = [*undo, *spin_maps([segment], register, storage, equation)]
        weak = apply_maps(maps, np.eye(storage.size, dtype=complex)).T, 0.0
    matrix, left_out = _pruned(weak[0], accuracy - weak[1])
    return matrix, left_out + weak[1]
