"""Seeded codes and inserted states, with complex amplitudes."""

import numpy as np

from gpg.codes import dicke_code


def random_code(qubits, seed):
    drawn = np.random.default_rng(seed).normal(size=(qubits + 1, 2, 2)) @ [1, 1j]
    return dicke_code(*np.linalg.qr(drawn)[0].T.tolist())


def random_density(seed):
    root = np.random.default_rng(seed).normal(size=(2, 2, 2)) @ [1, 1j]
    return tuple(map(tuple, (root @ root.conj().T / np.sum(np.abs(root) ** 2)).tolist()))
