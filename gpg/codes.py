"""Permutation-invariant codes, by their Dicke amplitudes."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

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

    @property
    def is_anonymous(self) -> bool:
        """Whether the label tells only the size, as for a code given by its amplitudes."""
        return self.label.endswith("-qubit code")

    def resized(self, qubits: int) -> "Code | None":
        """The code of the same family and distance on this many qubits, if there is one."""
        return self if qubits == self.qubits else None


@dataclass(frozen=True)
class GnuCode(Code):
    """The gnu code with gap g and occupancy n."""

    g: int
    n: int

    @property
    def u(self) -> float:
        return self.qubits / (self.g * self.n)

    def resized(self, qubits: int) -> Code | None:
        scale = qubits / (self.g * self.n)
        return gnu_code(self.g, self.n, scale) if scale >= 1 else None


@dataclass(frozen=True)
class ShiftedGnuCode(Code):
    """A gnu code with its weights and its number of qubits raised alike."""

    unshifted: GnuCode

    def resized(self, qubits: int) -> Code | None:
        code = self.unshifted
        if qubits < code.qubits:
            return code.resized(qubits)
        return shifted_gnu_code(code.g, code.n, code.u, qubits - code.qubits)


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


def largest_gnu_code(qubits: int) -> GnuCode | None:
    """The gnu code of the largest distance on this many qubits. None has fewer than four."""
    size = math.isqrt(qubits)
    return gnu_code(size, size, qubits / size**2) if size > 1 else None


def shifted_gnu_code(g: int, n: int, u: float, shift: int) -> Code:
    """The gnu code's amplitudes on the weights g·i + shift, with g·n·u + shift qubits."""
    code = gnu_code(g, n, u)
    if shift < 0:
        raise InputError(f"a gnu code's shift cannot be negative, but is {shift}")
    zero, one = ((0j,) * shift + word for word in code.amplitudes)
    return ShiftedGnuCode(f"{code.label}+{shift}", (zero, one), code) if shift else code


def no_code(qubits: int) -> Code:
    """|D_0> and |D_1>, which hold the logical qubit before it is encoded."""
    zero, one = (tuple(complex(k == x) for k in range(qubits + 1)) for x in (0, 1))
    return Code("none", (zero, one))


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


def aab_code(g: int, m: int, delta: int, epsilon: int = -1) -> Code:
    """Q(g,m,δ,ε) of Aydin, Alekseyev and Barg (arXiv:2310.05358), on n = 2gm + δ + 1 qubits.

    For l = 0..m, a_l² ∝ C(m,l)/C(n/g - l, m+1). Even l gives a_l D_gl to |0_L> and ε a_l D_(n-gl)
    to |1_L>. Odd l gives a_l D_(n-gl) to |0_L> and a_l D_gl to |1_L>.
    """
    if min(g, m) < 1 or delta < 0 or epsilon not in (-1, 1):
        raise InputError(
            "an aab code needs g, m >= 1, delta >= 0 and epsilon = ±1, "
            f"not ({g}, {m}, {delta}, {epsilon})"
        )
    qubits = 2 * g * m + delta + 1
    squares = [
        Fraction(math.comb(m, k), math.prod(qubits - g * (k + i) for i in range(m + 1)))
        for k in range(m + 1)
    ]
    total, words = sum(squares), np.zeros((2, qubits + 1))
    for k, square in enumerate(squares):
        amplitude, odd = math.sqrt(square / total), k % 2
        words[odd, g * k] = amplitude
        words[1 - odd, qubits - g * k] = amplitude if odd else epsilon * amplitude
    zero, one = words.tolist()
    return dicke_code(zero, one, f"Q({g},{m},{delta},{'+' if epsilon > 0 else '-'})")


def distance(code: Code, tolerance: float = _KNILL_LAFLAMME_TOLERANCE) -> int:
    """The fewest qubits on which some error breaks the Knill-Laflamme conditions."""
    return next(size for size in range(1, code.qubits + 1) if not corrects(code, size, tolerance))


def corrects(code: Code, size: int, tolerance: float = _KNILL_LAFLAMME_TOLERANCE) -> bool:
    """Whether it corrects `size` deletions and insertions in all, in any mixture.

    That is so if |x_L><y_L|, traced down to `size` qubits, is δ_xy times one state.
    """
    if (rest := code.qubits - size) <= 0:
        return False
    words = code.codewords
    # Axes: weight of the kept qubits, weight of the rest, logical value.
    split = np.zeros((size + 1, rest + 1, 2), dtype=complex)
    for kept, other in np.ndindex(size + 1, rest + 1):
        ways = math.comb(size, kept) * math.comb(rest, other)
        share = ways / math.comb(code.qubits, kept + other)
        split[kept, other] = math.sqrt(share) * words[kept + other]
    reduced = np.einsum("arx,bry->xyab", split, split.conj())
    violation = max(np.abs(reduced[0, 1]).max(), np.abs(reduced[0, 0] - reduced[1, 1]).max())
    return bool(violation < tolerance)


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
