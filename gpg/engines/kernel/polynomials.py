"""The mode's part of the master equation, as polynomials in each branch's displaced frame.

An array of coefficients c[p, q] stands for the normally ordered Σ c a†^p a^q.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.fock import NO_JUMP
from gpg.engines.spins.superoperators import no_jump_factor
from gpg.model.terms import ENERGIES, ONE, Equation, Polynomial, Term
from gpg.runtime.jit import compiled


def no_jump_polynomial(term: Term) -> Polynomial:
    """The term's P on the mode if it is of the Hamiltonian, and P†P if it is a jump."""
    if not term.is_jump:
        return term.mode
    return tuple(
        (q + r - k, p + s - k, c.conjugate() * d * math.perm(p, k) * math.comb(r, k))
        for (p, q, c), (r, s, d) in product(term.mode, repeat=2)
        for k in range(min(p, r) + 1)
    )


def coefficients(*polynomials: Polynomial) -> Complex:
    """Tabulates c with axes (polynomial, p, q), up to at least the powers of Kerr's term."""
    size = 1 + max(2, *(max(p, q) for polynomial in polynomials for p, q, _ in polynomial))
    out = np.zeros((len(polynomials), size, size), dtype=complex)
    for index, polynomial in enumerate(polynomials):
        for p, q, factor in polynomial:
            out[index, p, q] += factor
    return out


class ModeOperators(NamedTuple):
    """The identity, the generator without a jump, so many `jumps` of the mode alone, and others.

    The jumps include the roots of their rates. The generator is -iH - ΣL†L/2 over the terms on the
    mode alone, without the energies and the `damping`, which the frames follow.
    """

    coefficients: Complex
    jumps: int
    damping: float


@lru_cache(maxsize=64)
def mode_operators(equation: Equation, others: tuple[Polynomial, ...] = ()) -> ModeOperators:
    terms = [t for t in equation.terms if t.spins is None and t.form not in ENERGIES]
    generator = tuple(
        (p, q, factor * no_jump_factor(term) * equation.rate(term))
        for term in terms
        for p, q, factor in no_jump_polynomial(term)
    )
    jumps = [
        tuple((p, q, factor * math.sqrt(equation.rate(term))) for p, q, factor in term.mode)
        for term in terms
        if term.is_jump
    ]
    every = coefficients(ONE, generator, *jumps, *others)
    return ModeOperators(every, len(jumps), equation.mode_damping)


@compiled
def displace(polynomial: Complex, alpha: complex) -> None:
    """Replaces a by a + α, in place, by Horner's rule in a and then in a†."""
    size = len(polynomial)
    for other in range(size):
        for start in range(size - 1):
            for power in range(size - 2, start - 1, -1):
                polynomial[other, power] += alpha * polynomial[other, power + 1]
    for other in range(size):
        for start in range(size - 1):
            for power in range(size - 2, start - 1, -1):
                polynomial[power, other] += alpha.conjugate() * polynomial[power + 1, other]


@compiled
def displaced_polynomials(polynomials: Complex, path: Complex) -> Complex:
    """Replaces a by a + α in each (moment, frame). Axes: moment, polynomial, frame, p, q."""
    count, size, _ = polynomials.shape
    out = np.empty((len(path), count, path.shape[1], size, size), dtype=np.complex128)
    for moment, kind, frame, p, q in np.ndindex(out.shape):
        out[moment, kind, frame, p, q] = polynomials[kind, p, q]
    for moment, kind, frame in np.ndindex(out.shape[:3]):
        displace(out[moment, kind, frame], path[moment, frame, 0])
    return out


@compiled
def polynomials_along(
    path: Complex, photons: Real, kerr: Real, operators: ModeOperators, shares: Real
) -> Complex:
    """The operators in frames whose mean field of Kerr is that of these `photons`.

    Replacing a jump L by L - c adds c*L - |c|²/2 to the generator, and changes nothing else. Jumps
    are rarest with c among the branches, so it is their mean with the `shares`, which may be empty.
    """
    out = displaced_polynomials(operators.coefficients, path)
    size = out.shape[3]
    remainder = np.empty((size, size), dtype=np.complex128)
    for moment in range(len(path)):
        for frame in range(path.shape[1]):
            alpha, shear = path[moment, frame, 0], 0.5j * kerr[frame]
            for p, q in np.ndindex(size, size):
                remainder[p, q] = 0
            # -i(K/2) a†²a², less its mean field, and the drive that undoes the frame's damping.
            remainder[2, 2], remainder[1, 1] = -shear, 2 * shear * photons[frame]
            remainder[0, 0] = -shear * photons[frame] ** 2
            remainder[1, 0] = operators.damping / 2 * alpha
            remainder[0, 1] = -remainder[1, 0].conjugate()
            displace(remainder, alpha)
            # The frame follows Kerr's action on its own photons too.
            remainder[2, 2] = 0
            for p, q in np.ndindex(size, size):
                out[moment, NO_JUMP, frame, p, q] += remainder[p, q]
        for kind in range(NO_JUMP + 1, NO_JUMP + 1 + operators.jumps):
            mean = 0j
            for frame in range(len(shares)):
                mean += shares[frame] * out[moment, kind, frame, 0, 0]
            for frame in range(len(shares)):
                generator, jump = out[moment, NO_JUMP, frame], out[moment, kind, frame]
                for p, q in np.ndindex(size, size):
                    generator[p, q] += mean.conjugate() * jump[p, q]
                generator[0, 0] -= (mean.real**2 + mean.imag**2) / 2
                jump[0, 0] -= mean
    return out
