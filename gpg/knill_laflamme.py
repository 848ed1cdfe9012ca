"""What deletions and insertions do to a code, and how well any recovery can undo it.

Averaged over positions, they are a channel from the logical qubit into each spin j. Its Kraus
operators there are kept as one array, with axes (operator, j + m, logical value).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpg.arrays import Complex
from gpg.codes import Code, corrects
from gpg.model.pulses import QubitDensity
from gpg.spin.operators import add_qubit

MIXED: QubitDensity = ((0.5, 0), (0, 0.5))

# An operator with less probability than this is rounding.
_NEGLIGIBLE = 1e-15
_EXACT = 1e-9
# How far the bound may lie above the best recovery found, in each sector.
_GAP = 1e-7
_MOST_STEPS = 20_000
_MOST_PROJECTIVE_STEPS = 300
_RANDOM_STARTS = 4


def error_name(deleted: int, inserted: int) -> str:
    """The error in words, such as "1 deletion and 2 insertions"."""
    counts = {"deletion": deleted, "insertion": inserted}
    named = [f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count]
    return " and ".join(named) or "no error"


def _compressed(operators: Complex) -> Complex:
    """The same channel from orthogonal operators, the likeliest first."""
    _, sizes, rows = np.linalg.svd(operators.reshape(len(operators), -1), full_matrices=False)
    kept = sizes**2 > _NEGLIGIBLE
    return np.asarray((sizes[:, None] * rows)[kept].reshape(-1, *operators.shape[1:]))


def after_deletions(code: Code, count: int) -> Complex:
    """The Kraus operators, which all stay in the symmetric sector."""
    operators = code.codewords[None]
    for rest in range(code.qubits, code.qubits - count, -1):
        removals = add_qubit(rest, upper=True).swapaxes(1, 2)
        operators = _compressed(np.concatenate(removals[:, None] @ operators))
    return operators


def with_qubit(operators: Complex, state: QubitDensity, upper: bool) -> Complex:
    """The Kraus operators into spin j + 1/2 or j - 1/2, once a qubit in `state` has joined."""
    chances, vectors = np.linalg.eigh(np.array(state, dtype=complex))
    amplitudes = (vectors * np.sqrt(chances.clip(0))).T
    joinings = np.tensordot(amplitudes, add_qubit(operators.shape[1], upper), 1)
    return _compressed(np.concatenate(joinings[:, None] @ operators))


def kraus_operators(code: Code, deleted: int, inserted: int, state: QubitDensity) -> list[Complex]:
    """The Kraus operators into each spin j, from the highest down. The deletions come first."""
    sectors = [after_deletions(code, deleted)]
    for _ in range(inserted):
        reached = defaultdict(list)
        for operators in sectors:
            for upper in (True, False) if operators.shape[1] > 1 else (True,):
                if len(joined := with_qubit(operators, state, upper)):
                    reached[joined.shape[1]].append(joined)
        sectors = [_compressed(np.concatenate(reached[size])) for size in sorted(reached)[::-1]]
    return sectors


def most_syndromes(qubits: int, deleted: int, inserted: int) -> int:
    """An upper bound on any code's number of syndromes, from counting states.

    Deletions leave a spin J in one of deleted + 1 ways. The inserted qubits are in one of the
    2l + 1 states of a spin l, and reach each j from |J - l| to J + l, as far as it has room.
    """
    left, total = qubits - deleted, 0
    for twice_j in range(left + inserted, -1, -2):
        spins = range(abs(left - twice_j), min(inserted, left + twice_j) + 1, 2)
        total += min((deleted + 1) * sum(twice_l + 1 for twice_l in spins), twice_j // 2 + 1)
    return total


def _is_correctable(operators: Complex) -> bool:
    """The Knill-Laflamme conditions: each E_a† E_b is a multiple of the identity."""
    products = np.einsum("akx,bky->abxy", operators.conj(), operators)
    means = np.trace(products, axis1=2, axis2=3)[..., None, None] / 2
    return bool(np.abs(products - means * np.eye(2)).max() < _EXACT)


def _overlaps(operators: Complex, decoders: Complex) -> Complex:
    """Tr(E_k† V_a)/2, where the V_a† are the recovery's Kraus operators. Axes: k, a."""
    flat = operators.reshape(len(operators), -1)
    return np.asarray(flat.conj() @ decoders.reshape(len(decoders), -1).T / 2)


def _fidelity(operators: Complex, decoders: Complex) -> float:
    return float(np.sum(np.abs(_overlaps(operators, decoders)) ** 2))


def _gradient(operators: Complex, decoders: Complex) -> Complex:
    """The fidelity's gradient by the V_a. By convexity, the recovery nearest to it is no worse.

    Repeating that step is the iteration of Reimpell and Werner (quant-ph/0307138).
    """
    return np.asarray(np.tensordot(_overlaps(operators, decoders).T, operators, 1) / 2)


def _orthonormalised(decoders: Complex, columns: int | None = None) -> Complex:
    """The nearest isometry to the first `columns` of them all side by side. The rest are zero."""
    count, size, _ = decoders.shape
    joined = decoders.swapaxes(0, 1).reshape(size, -1)[:, :columns]
    left, _, right = np.linalg.svd(joined, full_matrices=False)
    nearest = np.zeros((size, 2 * count), dtype=complex)
    nearest[:, :columns] = left @ right
    return nearest.reshape(size, count, 2).swapaxes(0, 1)


def _upper_bound(operators: Complex, decoders: Complex) -> float:
    """Tr Y for a Y with Y ⊗ 1 ≥ C, the Choi matrix over 4. No recovery has a higher fidelity.

    At the optimum Y is the partial trace of C times the recovery's Choi matrix. Elsewhere it
    lacks the positive part P of C - Y ⊗ 1, and P ≤ 2 Tr₂P ⊗ 1 makes up for that.
    """
    flat = operators.reshape(len(operators), -1)
    dual = np.einsum("amx,anx->mn", _gradient(operators, decoders), decoders.conj())
    dual = (dual + dual.conj().T) / 2
    excess = np.linalg.eigvalsh(flat.T @ flat.conj() / 4 - np.kron(dual, np.eye(2)))
    return float(np.trace(dual).real + 2 * excess.clip(0).sum())


def _sector_bound(operators: Complex) -> float:
    bound = float(np.sum(np.abs(operators) ** 2)) / 2
    if _is_correctable(operators):
        return bound
    # The transpose channel.
    decoders = _orthonormalised(operators)
    for step in range(_MOST_STEPS):
        decoders = _orthonormalised(_gradient(operators, decoders))
        if step % 20 == 0:
            bound = min(bound, _upper_bound(operators, decoders))
            if bound - _fidelity(operators, decoders) < _GAP:
                break
    return bound


@lru_cache(maxsize=256)
def best_recovery_fidelity(code: Code, deleted: int, inserted: int, state: QubitDensity) -> float:
    """The highest entanglement fidelity of any recovery, even one that knows `state`.

    It is the value of a feasible point of the dual semidefinite program, so never too low.
    """
    if corrects(code, deleted + inserted):
        return 1.0
    return min(1.0, sum(map(_sector_bound, kraus_operators(code, deleted, inserted, state))))


@dataclass(frozen=True, eq=False)
class ErrorSpace:
    """One syndrome: a copy of the logical qubit in spin j, the `w`-th by mean weight.

    `codewords` has axes (j + m, logical value). If the code cannot correct the error, a sector's
    last space may be a single state v. It is decoded as a fixed logical state φ, and `codewords` is
    then v φ†. All even j share one φ, and all odd j the state orthogonal to it, so that the parity
    of m can hold the logical value with no state to spare.
    """

    j: float
    w: int
    codewords: Complex

    @property
    def is_single_state(self) -> bool:
        return bool(np.linalg.norm(self.codewords) ** 2 < 1.5)

    @property
    def logical(self) -> Complex:
        """The logical states that it holds, as columns: both values, or φ alone."""
        if not self.is_single_state:
            return np.eye(2, dtype=complex)
        row = self.codewords[np.abs(self.codewords).sum(axis=1) > 1e-3][0].conj()
        return basis_from(row)[:, :1]

    def probability(self, sectors: Sequence[Complex]) -> float:
        """Its chance under these Kraus operators, for a maximally mixed logical input."""
        kraus = (operators for operators in sectors if operators.shape[1] == len(self.codewords))
        return sum(float(np.sum(np.abs(self.codewords.conj().T @ e) ** 2)) / 2 for e in kraus)

    def fidelity(self, sectors: Sequence[Complex]) -> float:
        """Its share of the entanglement fidelity, if it is measured and decoded perfectly."""
        kraus = (operators for operators in sectors if operators.shape[1] == len(self.codewords))
        return sum(_fidelity(operators, self.codewords[None]) for operators in kraus)


def _diagonalised(operators: Complex) -> Complex:
    """Unit eigenvectors of the Knill-Laflamme matrix. Equal eigenvalues are split by the weight."""
    chances = np.sum(np.abs(operators) ** 2, axis=(1, 2))
    units = operators / np.sqrt(chances)[:, None, None]
    ramp = np.linspace(1, 2, operators.shape[1]) ** 2
    splitting = np.einsum("akx,k,bkx->ab", units.conj(), ramp, units)
    equal = np.isclose(chances[:, None], chances, rtol=1e-9, atol=0)
    rank = np.argmax(equal, axis=1)
    vectors = np.linalg.eigh(np.diag(4.0 * rank) + splitting * equal)[1]
    return np.asarray(np.tensordot(vectors.T, units, 1))


def basis_from(state: Complex) -> Complex:
    """The unitary whose first column is this state of a qubit, normalised."""
    zero, one = state / np.linalg.norm(state)
    return np.array([[zero, -one.conjugate()], [one, zero.conjugate()]])


def _projective_ascent(
    sectors: Sequence[Complex], found: list[Complex], basis: Complex
) -> tuple[float, list[Complex]]:
    """Raises the fidelity of the decoders `found`. `basis` holds the φ of even and of odd j."""
    fidelity = 0.0
    for _ in range(_MOST_PROJECTIVE_STEPS):
        single = 1e-9 * basis[:, 0]
        for index, operators in enumerate(sectors):
            size = operators.shape[1]
            # The small term settles the columns that the gradient leaves free.
            gradient = _gradient(operators, found[index]) + 1e-6 * found[index]
            odd = size // 2 % 2
            logical = basis[:, ::-1] if odd else basis
            found[index] = _orthonormalised(gradient @ logical, size) @ logical.conj().T
            if 2 * len(gradient) > size:
                pull = gradient[-1].conj().T @ found[index][-1] @ logical[:, 0]
                single = single + (pull[::-1].conj() * [1, -1] if odd else pull)
        before, fidelity = fidelity, sum(map(_fidelity, sectors, found))
        if fidelity - before < 1e-9:
            break
        basis = basis_from(single)
    return fidelity, found


def _best_projective(sectors: Sequence[Complex]) -> list[Complex]:
    """For each sector, the orthogonal spaces whose measurement and decoding recover best."""
    rng = np.random.default_rng(0)

    def drawn(*shape: int) -> Complex:
        return np.asarray(rng.normal(size=(*shape, 2)) @ [1, 1j])

    likeliest = [_diagonalised(e)[: (e.shape[1] + 1) // 2] for e in sectors]
    ascents = [
        _projective_ascent(sectors, list(likeliest), basis_from(x))
        for x in np.eye(2, dtype=complex)
    ]
    for _ in range(_RANDOM_STARTS):
        start = [drawn(*decoders.shape) for decoders in likeliest]
        ascents.append(_projective_ascent(sectors, start, basis_from(drawn(2))))
    highest = max(fidelity for fidelity, _ in ascents)
    # The first of the equally good, so that rounding does not choose.
    return next(found for fidelity, found in ascents if fidelity > highest - 1e-5)


def _labelled(spaces: Complex) -> Iterator[ErrorSpace]:
    size = spaces.shape[1]

    def order(words: Complex) -> tuple[int, float]:
        chances = np.sum(np.abs(words) ** 2, axis=1)
        return -round(chances.sum()), round(float(np.arange(size) @ chances), 6)

    for w, words in enumerate(sorted(spaces, key=order)):
        first = words.ravel()[np.abs(words.ravel()) > 1e-3][0]
        yield ErrorSpace((size - 1) / 2, w, words * abs(first) / first)


@lru_cache(maxsize=64)
def error_spaces(code: Code, deleted: int, inserted: int) -> tuple[ErrorSpace, ...]:
    """The syndromes of a receiver who knows the counts, but not what was inserted."""
    sectors = kraus_operators(code, deleted, inserted, MIXED)
    inexact = iter(_best_projective([e for e in sectors if not _is_correctable(e)]))
    found = (
        _orthonormalised(_diagonalised(e)) if _is_correctable(e) else next(inexact) for e in sectors
    )
    return tuple(space for spaces in found for space in _labelled(spaces))
