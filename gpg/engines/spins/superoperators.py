"""The spins' part of any term of the master equation, as sparse matrices on their elements."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.spins.storage import Storage, Storages
from gpg.model.terms import ONE, Equation, Term
from gpg.spin import channels
from gpg.spin.channels import Sparse
from gpg.spin.operators import rotation, spin_operators

SPIN_X = spin_operators(2)[0]


def summed(storage: Storage, operator: Complex, weights: Iterable[float]) -> tuple[Sparse, Sparse]:
    """ρ -> Aρ and ρ -> ρA†, for A = Σ_i weight·A_i with one weight a group."""
    sides = [
        [weight * storage.lifted(index, side) for side in channels.one_sided(qubits, operator)]
        for index, ((qubits, _), weight) in enumerate(zip(storage.groups, weights, strict=True))
    ]
    left, right = map(sum, zip(*sides, strict=True))
    return left, right


def commutator(storage: Storage, operator: Complex, weights: Iterable[float]) -> Sparse:
    """ρ -> -i[A, ρ], with A as in `summed`."""
    left, right = summed(storage, operator, weights)
    return -1j * (left - right)


def rotating_frame(angle: float, axis: float = 0.0) -> Complex:
    """One qubit's Rz(axis) Rx(angle)."""
    return np.asarray(np.exp([[0.5j * axis], [-0.5j * axis]]) * rotation(2, angle))


def node_angles(harmonics: int) -> Real:
    """The angles of a rotating frame from which a term with so many harmonics is interpolated."""
    return np.linspace(0, 2 * np.pi, 2 * harmonics + 1, endpoint=False)


def node_weights(angles: Real, harmonics: int) -> Real:
    """The weights that interpolate from the `node_angles` to these angles. Axes: angle, node."""
    apart = np.subtract.outer(angles, node_angles(harmonics))
    waves = sum(np.cos(order * apart) for order in range(-harmonics, harmonics + 1))
    return np.asarray(waves / (2 * harmonics + 1))


def rates_by_group(
    equation: Equation, term: Term, storage: Storage
) -> Iterator[tuple[int | None, float]]:
    """The term's rate on each group of alike qubits, or on None, which is the whole register."""
    assert term.spins is not None
    if term.spins.over != "each":
        yield from [(None, equation.rate(term))] * bool(storage.qubits)
        return
    for group, (qubits, offsets) in enumerate(storage.groups):
        if qubits and (rate := equation.rate(term, offsets)):
            yield group, rate


class Superoperators(NamedTuple):
    """ρ -> Kρ, ρ -> ρK† and ρ -> SρS†, for a term's spin operator S.

    K is S for a term of the Hamiltonian, and S†S for a jump. Only a jump has the `sandwich`.
    """

    left: Sparse
    right: Sparse
    sandwich: Sparse | None


def superoperators(
    term: Term, storage: Storage, group: int | None, frame: Complex
) -> Superoperators:
    """Builds a term's maps on one register at unit rate, with each A seen as frame† A frame."""
    assert term.spins is not None
    operator = frame.conj().T @ np.array(term.spins.operator) @ frame
    if group is not None:
        qubits = storage.groups[group].qubits
        sides = channels.one_sided(
            qubits, operator.conj().T @ operator if term.is_jump else operator
        )
        left, right = (storage.lifted(group, side) for side in sides)
        if not term.is_jump:
            return Superoperators(left, right, None)
        sandwich = storage.lifted(group, channels.local_sandwich(qubits, operator))
        return Superoperators(left, right, sandwich)
    left, right = summed(storage, operator, [1] * len(storage.groups))
    if term.spins.over == "square":
        left, right = left @ left, right @ right
    if not term.is_jump:
        return Superoperators(left, right, None)
    return Superoperators(left.conj().T @ left, right.conj().T @ right, left @ right)


def no_jump_factor(term: Term) -> complex:
    """The factor on K in dρ/dt = (factor·K)ρ + ρ(factor·K)† + SρS†."""
    return -0.5 if term.is_jump else -1j


def _lindbladian(term: Term, spins: Superoperators) -> Sparse:
    factor = no_jump_factor(term)
    sides = factor * spins.left + factor.conjugate() * spins.right
    return sides if spins.sandwich is None else sides + spins.sandwich


def spin_generator(storage: Storage, equation: Equation, frame: Complex) -> Sparse:
    """The Lindbladian of the terms that act on this register alone, seen from the frame."""
    total = commutator(storage, SPIN_X, [0] * len(storage.groups))
    for term in equation.on_spins_alone:
        for group, rate in () if term.joins_registers else rates_by_group(equation, term, storage):
            total = total + rate * _lindbladian(term, superoperators(term, storage, group, frame))
    return total


def joint_terms(
    equation: Equation, storages: Storages, resting: Storage, coupling: tuple[float, float]
) -> Iterator[tuple[Term, float, Superoperators]]:
    """Each part of each term with its rate, and with its operators on both registers' elements.

    Of a `resting` ancilla, only the first element is held.
    """
    wholes = storages[0], resting if resting.qubits else storages[1]

    def on_register(term: Term, register: int, group: int | None, acts: bool) -> list[Sparse]:
        size = storages[register].size
        if not acts:
            return [sparse.eye_array(size, dtype=complex)] * (2 + term.is_jump)
        each = superoperators(term, wholes[register], group, np.eye(2, dtype=complex))
        return [matrix[:size, :size] for matrix in each if matrix is not None]

    for term in equation.terms:
        sets = [()] if term.spins is None else [(0, 1)] if term.joins_registers else [(0,), (1,)]
        for registers in sets:
            factor = term.coupling_factor(*(coupling[register] for register in registers))
            if not factor or not all(wholes[register].qubits for register in registers):
                continue
            rates: Iterable[tuple[int | None, float]] = [(None, equation.rate(term))]
            if registers:
                rates = rates_by_group(equation, term, wholes[registers[0]])
            for group, rate in rates:
                data, ancilla = (on_register(term, r, group, r in registers) for r in (0, 1))
                left, right, *jump = map(partial(sparse.kron, format="csr"), data, ancilla)
                yield term, rate * factor, Superoperators(left, right, jump[0] if jump else None)


def joint_generator(terms: Iterable[tuple[Term, float, Superoperators]], size: int) -> Sparse:
    """The Lindbladian of those among the `joint_terms` that act on the spins alone."""
    total = sparse.csr_array((size, size), dtype=complex)
    for term, rate, spins in terms:
        if term.mode == ONE:
            total = total + rate * _lindbladian(term, spins)
    return total
