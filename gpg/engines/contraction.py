"""Joins two registers at their one meeting, without storing them jointly."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from gpg.arrays import Complex
from gpg.engines.excursion import element_pairs
from gpg.spin.channels import LOWERING, Sparse, local_sandwich
from gpg.spin.sectors import sectors_of


@lru_cache(maxsize=16)
def _jump(qubits: int) -> Sparse:
    return local_sandwich(qubits, LOWERING)


@lru_cache(maxsize=16)
def _sum_over_sectors(qubits: int) -> Sparse:
    sectors = sectors_of(qubits)
    rows = element_pairs((qubits,))
    return sparse.csr_array((np.ones(sectors.size), (rows, np.arange(sectors.size))))


def _after_jumps(states: Complex, qubits: int, count: int) -> list[Complex]:
    powers = [states]
    for _ in range(count - 1):
        powers.append((_jump(qubits) @ powers[-1].T).T)
    return powers


def contract(
    factors: Complex, traced: Complex, observables: Complex, kept: Complex, qubits: tuple[int, int]
) -> Complex:
    """The kept register after an Influence, with the traced one's observables averaged.

    `factors` and `qubits` have the traced register first. The result's axes are: traced state,
    kept state, observable, element.
    """
    sectors = sectors_of(qubits[1])
    by_weights = [
        _sum_over_sectors(qubits[0])
        @ (states[:, None] * observables.conj()).reshape(-1, states.shape[1]).T
        for states in _after_jumps(traced, qubits[0], len(factors))
    ]
    pairs = (qubits[0] + 1) ** 2
    result = np.zeros((len(traced), len(kept), len(observables), sectors.size), dtype=complex)
    for own, states in enumerate(_after_jumps(kept, qubits[1], len(factors))):
        multiplier: Any = sum(
            math.comb(own + other, own) * by_weights[other].T @ factor.reshape(pairs, -1)
            for other, factor in enumerate(factors[own:])
        )
        by_element = multiplier[:, element_pairs(qubits[1:])]
        result += by_element.reshape(len(traced), 1, len(observables), -1) * states[:, None]
    return result
