"""Mixes the branches of state vectors, by one matrix for each photon number."""

import numpy as np

from gpg.arrays import Index
from gpg.engines.arithmetic.octets import Octets, empty_octets, octet
from gpg.engines.arithmetic.vectors import Mapped, Vectors, keep, new_vectors, unused, vector_at
from gpg.runtime.jit import compiled, compiled_without_arrays


@compiled_without_arrays
def _each_mixed(
    out: Mapped,
    vectors: Vectors,
    which: Index,
    matrices: Octets,
    blocks: Index,
    columns: Octets,
    limit: float,
) -> None:
    rows, inputs, _ = vectors.starts.shape
    for block, row, entry in np.ndindex(len(blocks), rows, inputs):
        first, last, length = blocks.shape[1], 0, 0
        for b, branch in enumerate(blocks[block]):
            if vectors.lengths[row, entry, branch]:
                first, last = min(first, b), b + 1
                length = max(length, vectors.lengths[row, entry, branch])
        for b in range(first, last):
            vector = vector_at(vectors, (row, entry, int(blocks[block, b])))
            for index in range(length):
                columns[index, b] = octet(vector[index]) if index < len(vector) else octet(0.0)
        for k in range(blocks.shape[1] * (length > 0)):
            result = unused(out)
            for index in range(length):
                factors, column = matrices[which[row], block, k, index], columns[index]
                value = octet(0.0)
                for b in range(np.uint64(first), np.uint64(last)):
                    value += factors[b] * column[b]
                result[index] = value
            keep(out, (row, entry, int(blocks[block, k])), length, limit)


@compiled
def by_matrices(
    vectors: Vectors, which: Index, matrices: Octets, blocks: Index, limit: float
) -> Mapped:
    """`blocks` lists the branches that are mixed with each other, and `which` each row's matrices.

    Those have axes (entry, block, branch after, octet, branch before).
    """
    longest, size = max(1, vectors.lengths.max()), blocks.shape[1]
    out = new_vectors(vectors.starts.shape, longest * vectors.starts.size)
    columns = empty_octets(longest * size).reshape(longest, size)
    _each_mixed(out, vectors, which, matrices, blocks, columns, limit)
    return out
