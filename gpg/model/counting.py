"""What a register reads when every qubit is measured and the 1s are counted."""

from functools import lru_cache

import numpy as np

from gpg.arrays import Real
from gpg.model.pulses import Count


@lru_cache(maxsize=64)
def count_confusion(qubits: int, readout_error: float) -> Real:
    """The chance of each count, given the true weight. Axes: weight, count."""
    matrix = np.ones((qubits + 1, 1))
    for qubit in range(qubits):
        reads_one = np.where(qubit < np.arange(qubits + 1), 1 - readout_error, readout_error)
        as_one = matrix * reads_one[:, None]
        matrix = np.pad(matrix - as_one, ((0, 0), (0, 1))) + np.pad(as_one, ((0, 0), (1, 0)))
    matrix.flags.writeable = False
    return matrix


def kept_chances(count: Count, qubits: int, readout_error: float) -> Real:
    """For each true weight, the chance that the count is among those kept."""
    counts = np.arange(qubits + 1)
    kept = (count.low <= counts) & (counts <= count.high)
    return np.asarray(count_confusion(qubits, readout_error) @ kept)
