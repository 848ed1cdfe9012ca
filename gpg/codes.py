"""Permutation-invariant codes, by their Dicke amplitudes."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Complex
from gpg.errors import InputError

# Loose enough for amplitudes typed to four decimals.
ORTHONORMALITY_TOLERANCE = 1e-3
_KNILL_LAFLAMME_TOLERANCE = 1e-9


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
    if g < 2 or n < 2 or not 1 <= u < math.inf:
        raise InputError(f"a gnu code needs g >= 2, n >= 2 and u >= 1, not ({g}, {n}, {u:g})")
    qubits = round(g * n * u)
    if abs(qubits - g * n * u) > 1e-6:
        raise InputError(f"g·n·u = {g * n * u:g} is not a whole number of qubits")
    words = [[0j] * (qubits + 1) for _ in range(2)]
    for i in range(n + 1):
        words[i % 2][g * i] = complex(math.sqrt(math.comb(n, i) / 2 ** (n - 1)))
    return GnuCode(f"({g},{n},{u:g})", (tuple(words[0]), tuple(words[1])), g, n)


def dicke_code(zero: Sequence[complex], one: Sequence[complex], label: str = "") -> Code:
    """The code with these amplitudes by weight, which must be orthonormal but for rounding.

    The rounding is removed by taking the nearest pair that is exactly orthonormal.
    """
    if len(zero) != len(one):
        raise InputError(
            f"the codewords have {len(zero)} and {len(one)} amplitudes: "
            "each needs one for every weight from 0 to the number of qubits"
        )
    if len(zero) < 2:
        raise InputError("a codeword needs at least two amplitudes, for weights 0 and 1")
    if not all(cmath.isfinite(amplitude) for amplitude in (*zero, *one)):
        raise InputError("a codeword's amplitudes must be finite")
    for value, word in enumerate((zero, one)):
        norm = math.hypot(*(abs(amplitude) for amplitude in word))
        if abs(norm - 1) > ORTHONORMALITY_TOLERANCE:
            raise InputError(f"codeword {value} is not normalised: its norm is {norm:.6g}")
    words = np.array([zero, one], dtype=complex).T
    gram = words.conj().T @ words
    if abs(gram[0, 1]) > ORTHONORMALITY_TOLERANCE:
        raise InputError(f"the codewords are not orthogonal: they overlap by {abs(gram[0, 1]):.3g}")
    # Exact input is kept bit for bit, so that a code written out and read back is the same value.
    if np.abs(gram - np.eye(2)).max() > 1e-14:
        values, vectors = np.linalg.eigh(gram)
        words = words @ (vectors / np.sqrt(values)) @ vectors.conj().T
    first, second = (tuple(complex(amplitude) for amplitude in word) for word in words.T)
    return Code(label or f"{len(zero) - 1}-qubit code", (first, second))


def pollatsek_ruskai_code() -> Code:
    """The seven-qubit code of distance 3 (quant-ph/0304153). |1_L> is |0_L> flipped."""
    zero = np.zeros(8)
    zero[::2] = np.sqrt([15, 7, 21, 21]) * [1, 1, 1, -1] / 8
    return dicke_code(zero.tolist(), zero[::-1].tolist(), "Pollatsek-Ruskai")


def bgm_code(b: int, g: int, m: int = 1) -> Code:
    """The (b,g,m) code of Ouyang, Jing and Brennen (arXiv:2411.13142), on 2bm + g qubits.

    |0_L> has on weight 2bk the squared amplitude C(m,k) Π_{i>k} (2bi - g) Π_{i>m-k} (2bi + g),
    for i up to m and before normalising. |1_L> is |0_L> flipped.
    """
    if min(b, g, m) < 1 or 2 * b <= g:
        raise InputError(f"a (b,g,m) code needs b, g, m >= 1 and 2b > g, not ({b}, {g}, {m})")
    squares = [
        math.comb(m, k)
        * math.prod(2 * b * i - g for i in range(k + 1, m + 1))
        * math.prod(2 * b * i + g for i in range(m - k + 1, m + 1))
        for k in range(m + 1)
    ]
    total = sum(squares)
    zero = [0.0] * (2 * b * m + g + 1)
    for k, square in enumerate(squares):
        zero[2 * b * k] = math.sqrt(square / total)
    return dicke_code(zero, zero[::-1], f"bgm({b},{g},{m})")


def distance(code: Code) -> int:
    """The fewest qubits on which some error breaks the Knill-Laflamme conditions."""
    return next(size for size in range(1, code.qubits + 1) if not _hides_from(code, size))


def _hides_from(code: Code, size: int) -> bool:
    """Whether |x_L><y_L|, traced down to `size` qubits, is δ_xy times one state."""
    rest = code.qubits - size
    words = code.codewords
    # Axes: weight of the kept qubits, weight of the rest, logical value.
    split = np.zeros((size + 1, rest + 1, 2), dtype=complex)
    for kept, other in np.ndindex(size + 1, rest + 1):
        ways = math.comb(size, kept) * math.comb(rest, other)
        share = ways / math.comb(code.qubits, kept + other)
        split[kept, other] = math.sqrt(share) * words[kept + other]
    reduced = np.einsum("arx,bry->xyab", split, split.conj())
    violation = max(np.abs(reduced[0, 1]).max(), np.abs(reduced[0, 0] - reduced[1, 1]).max())
    return bool(violation < _KNILL_LAFLAMME_TOLERANCE)


@dataclass(frozen=True, eq=False)
class InsertedCode:
    """The code that one syndrome leaves on the N + 1 qubits.

    `w` is j + m modulo g, and `residue` the weight modulo g, which is also the value that the
    inserted qubit turned out to have. `codewords` has axes (j + m, logical value).
    """

    j: float
    w: int
    residue: int
    probability_given_residue: float
    codewords: Complex

    def probability(self, inserted: ArrayLike) -> float:
        """The chance of this syndrome without noise, for the inserted 2×2 density matrix."""
        population = np.asarray(inserted)[self.residue, self.residue].real
        return float(population) * self.probability_given_residue


def inserted_codes(code: GnuCode) -> tuple[InsertedCode, ...]:
    """The four syndromes: the upper j with w = 0 and 1, then the lower j with w = 0 and g - 1."""
    qubits, words = code.qubits, code.codewords
    weights = np.arange(qubits + 1)[:, None]
    empty = np.zeros((1, 2))
    # Each row is the codewords times their Clebsch-Gordan coefficients, but for 1/√(N+1).
    rows = (
        (0, 0, np.vstack([words * np.sqrt(qubits + 1 - weights), empty])),
        (1, 1, np.vstack([empty, words * np.sqrt(weights + 1)])),
        (0, 1, (words * np.sqrt(qubits - weights))[:-1]),
        (code.g - 1, 0, (words * np.sqrt(weights))[1:]),
    )
    table = []
    for w, residue, image in rows:
        norms = np.linalg.norm(image, axis=0)
        probability = float(np.mean(norms**2)) / (qubits + 1)
        table.append(InsertedCode((len(image) - 1) / 2, w, residue, probability, image / norms))
    return tuple(table)
