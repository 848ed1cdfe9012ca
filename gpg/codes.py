"""Permutation-invariant codes, by their Dicke amplitudes."""

import math
from dataclasses import dataclass

import numpy as np

from gpg.arrays import Complex
from gpg.errors import InputError


@dataclass(frozen=True)
class Code:
    """One logical qubit in the symmetric subspace. `amplitudes[x][k]` is <D_k|x_L>."""

    label: str
    amplitudes: tuple[tuple[complex, ...], tuple[complex, ...]]

    @property
    def qubits(self) -> int:
        return len(self.amplitudes[0]) - 1

    @property
    def codewords(self) -> Complex:
        """Axes: weight, logical value."""
        return np.array(self.amplitudes, dtype=complex).T


@dataclass(frozen=True)
class GnuCode(Code):
    """The gnu code with gap g and occupancy n."""

    g: int
    n: int

    @property
    def u(self) -> float:
        return self.qubits / (self.g * self.n)


def gnu_code(g: int, n: int, u: float = 1) -> GnuCode:
    """|x_L> = 2^(-(n-1)/2) Σ_{i ≡ x mod 2} √C(n,i) |D_gi>, on g·n·u qubits."""
    if g < 2 or n < 2 or u < 1:
        raise InputError(f"a gnu code needs g >= 2, n >= 2 and u >= 1, not ({g}, {n}, {u:g})")
    qubits = round(g * n * u)
    if abs(qubits - g * n * u) > 1e-6:
        raise InputError(f"g·n·u = {g * n * u:g} is not a whole number of qubits")
    words = [[0j] * (qubits + 1) for _ in range(2)]
    for i in range(n + 1):
        words[i % 2][g * i] = complex(math.sqrt(math.comb(n, i) / 2 ** (n - 1)))
    return GnuCode(f"({g},{n},{u:g})", (tuple(words[0]), tuple(words[1])), g, n)
