"""Any master equation while the port is open, seen from the port's own evolution.

In that picture the mode is a = B cos θ + C sin θ, with cos²θ = exp(-κt). B is the light that was
there at the start. C is the vacuum that has entered since, and decays at the rate κ/sin²θ. The
detector reads B sin θ - C cos θ at the end. Only what bends the escaping pulse puts photons in C,
so a few of its levels do.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853
from scipy.stats import binom

from gpg.arrays import Complex, Index
from gpg.engines.kernel.polynomials import no_jump_polynomial
from gpg.engines.kernel.port.linear import instant_effect
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.spins.superoperators import (
    Superoperators,
    no_jump_factor,
    node_angles,
    node_weights,
)
from gpg.model.pulses import Homodyne
from gpg.model.terms import ONE, Polynomial, Term
from gpg.spin.channels import Sparse

# Each term with its rate, and with its operators on the spins' elements.
Terms: TypeAlias = Sequence[tuple[Term, float, Superoperators]]
# The decay of C is singular at the start. Before this root of κt, the terms do less than rounding.
_START = 1e-7
# The solver bounds each step's error, and takes about this many steps.
_STEPS = 20
# The solver's stages, and the temporaries of one slope.
COPIES = 24


class Basis:
    """The states |b, c> of B and C with b + c < `levels` and c < `extra_levels`, b fastest."""

    def __init__(self, levels: int, extra_levels: int) -> None:
        self.levels, self.extra_levels = levels, extra_levels
        c, b = np.indices((extra_levels, levels)).reshape(2, -1)
        kept = np.flatnonzero(b + c < levels)
        self.b, self.c, self.size = b[kept], c[kept], len(kept)
        lower_b = sparse.kron(sparse.eye_array(extra_levels), _lowering(levels), format="csr")
        lower_c = sparse.kron(_lowering(extra_levels), sparse.eye_array(levels), format="csr")
        self.lower_b, self.lower_c = lower_b[kept][:, kept], lower_c[kept][:, kept]

    def polynomial(self, polynomial: Polynomial, angle: float) -> Sparse:
        """Σ c a†^p a^q, at this θ."""
        a = math.cos(angle) * self.lower_b + math.sin(angle) * self.lower_c
        powers = [sparse.eye_array(self.size, format="csr")]
        while len(powers) <= max(max(p, q) for p, q, _ in polynomial):
            powers.append(a @ powers[-1])
        return sum(factor * powers[p].T @ powers[q] for p, q, factor in polynomial)

    def effect(self, window: Homodyne, efficiency: float) -> Complex:
        """Computes the window's effect on B and C, with the light left in the mode traced out."""
        remaining, left = math.exp(-window.port * window.duration), np.arange(self.levels)
        cosine, sine = math.sqrt(remaining), math.sqrt(1 - remaining)
        # Axes: c, b, the photons left in the mode. The others have been read.
        amplitudes = np.zeros((self.extra_levels, self.levels, self.levels + 1))
        amplitudes[0, :, :-1] = np.sqrt(binom.pmf(left, left[:, None], remaining))
        for c in range(1, self.extra_levels):
            before, read = amplitudes[c - 1, :, :-1], (left[:, None] + c - left).clip(0)
            amplitudes[c, :, :-1] = -cosine * np.sqrt(read / c) * before
            amplitudes[c, :, 1:] += sine * np.sqrt((left + 1) / c) * before
        instant = instant_effect(window, efficiency, self.levels)
        effect = np.zeros((self.size, self.size), dtype=complex)
        for photons, column in enumerate(amplitudes[self.c, self.b].T):
            if np.abs(column).max() > 1e-9:
                read = (self.b + self.c - photons).clip(0)
                effect += np.outer(column, column) * instant[np.ix_(read, read)]
        return effect


def _lowering(levels: int) -> Sparse:
    return sparse.diags_array([np.sqrt(np.arange(1, levels))], offsets=[1], shape=(levels, levels))


class _AngleMatrix:
    """A sparse matrix whose entries are polynomials in cos θ and sin θ, of at most this degree."""

    def __init__(self, at: Callable[[float], Sparse], degree: int, adjoint: bool) -> None:
        at_nodes = [at(angle) for angle in node_angles(degree)]
        at_nodes = [sparse.csr_array(term.conj().T if adjoint else term) for term in at_nodes]
        self._degree, self._matrix = (
            degree,
            sparse.csr_array(sum(map(abs, at_nodes)), dtype=complex),
        )
        places = self._matrix.tocoo().coords
        self._entries = np.array([term[places] if self._matrix.nnz else [] for term in at_nodes])

    def __call__(self, angle: float) -> Sparse:
        self._matrix.data = node_weights(np.array([angle]), self._degree)[0] @ self._entries
        return self._matrix


class _Slope:
    """dρ/dt = X + X†, with X = Kρ + Σ S Q ρ Q†/2, or its adjoint for observables.

    Operators are Hermitian, with axes (element, row, operator, column). `mirror` has the adjoint
    of each element. K is all that acts from the left, and S is the spins' part of a jump.
    """

    def __init__(self, basis: Basis, terms: Terms, mirror: Index, adjoint: bool) -> None:
        self._basis, self._mirror, self._adjoint = basis, mirror, adjoint
        same = sparse.eye_array(len(mirror), dtype=complex, format="csr")
        lefts: dict[Polynomial, Sparse] = {ONE: 0 * same}
        jumps: dict[Polynomial, Sparse] = {}
        for term, rate, spins in terms:
            key = no_jump_polynomial(term)
            lefts[key] = lefts.get(key, 0) + rate * no_jump_factor(term) * spins.left
            if spins.sandwich is not None:
                jumps[term.mode] = jumps.get(term.mode, 0) + rate / 2 * spins.sandwich
        lefts[ONE] += jumps.pop(ONE, 0)

        def by_angle(parts: dict[Polynomial, Sparse]) -> _AngleMatrix:
            def at(angle: float) -> Sparse:
                each = (sparse.kron(s, basis.polynomial(p, angle)) for p, s in parts.items())
                return sum(each)

            return _AngleMatrix(at, max(p + q for key in parts for p, q, _ in key), adjoint)

        self._left = by_angle(lefts)
        self._jumps = [(by_angle({q: same}), by_angle({q: spins})) for q, spins in jumps.items()]

    def _dagger(self, values: Complex) -> Complex:
        return np.asarray(np.conj(values[self._mirror].swapaxes(1, 3), order="C"))

    def __call__(self, values: Complex, angle: float, decay: float) -> Complex:
        """Computes dρ/dt at this angle θ, where C decays at the rate `decay`."""

        def times(matrix: Sparse, right: Complex) -> Complex:
            return np.asarray(matrix @ right.reshape(matrix.shape[1], -1)).reshape(right.shape)

        half = times(self._left(angle), values)
        for mode, whole in self._jumps:
            half += times(whole(angle), self._dagger(times(mode(angle), values)))
        c, first = self._basis.c, self._basis.levels
        half[:, first:] -= decay / 2 * c[first:, None, None] * values[:, first:]
        for lower, upper, root in self._ladder():
            for columns_below, columns_above, other in self._ladder():
                places = np.s_[:, lower, :, columns_below], np.s_[:, upper, :, columns_above]
                target, source = places[::-1] if self._adjoint else places
                half[target] += decay / 2 * root * other * values[source]
        half += self._dagger(half)
        return half

    def _ladder(self) -> Iterator[tuple[slice, slice, float]]:
        """For each level c of C but the first: the states with c - 1, those with c, and √c."""
        starts = np.cumsum([0, *np.bincount(self._basis.c)]).tolist()
        for c in range(1, len(starts) - 1):
            below = slice(starts[c - 1], starts[c - 1] + starts[c + 1] - starts[c])
            yield below, slice(starts[c], starts[c + 1]), math.sqrt(c)


class OpenPort(NamedTuple):
    """The first `time` of a reading through a port of this `rate`."""

    rate: float
    time: float
    terms: Terms
    mirror: Index

    def _solved(
        self, values: Complex, basis: Basis, accuracy: float, adjoint: bool
    ) -> Iterator[Complex]:
        """The operators after each step. They are smooth in √(κt), which serves as the time."""
        slope = _Slope(basis, self.terms, self.mirror, adjoint)
        if self.rate * self.time > MOST_STEPS:
            raise too_many_steps(self.time)

        def by_root(sign: float, root: float, flat: Complex) -> Complex:
            escaped = -math.expm1(-(root**2))
            angle = math.atan2(math.sqrt(escaped), math.exp(-(root**2) / 2))
            change = slope(flat.reshape(values.shape), angle, self.rate / escaped).ravel()
            change *= sign * 2 * root / self.rate
            return change

        end = max(math.sqrt(self.rate * self.time), 2 * _START)
        first, last = (end, _START) if adjoint else (_START, end)
        solver = DOP853(
            partial(by_root, -1.0 if adjoint else 1.0), first, values.ravel(), last,
            rtol=3e-14, atol=accuracy / _STEPS / math.sqrt(values.size),
            first_step=min(0.05, (end - _START) / 2),
        )  # fmt: skip
        while solver.status == "running":
            solver.step()
            yield solver.y.reshape(values.shape)
        if solver.status != "finished":
            raise too_many_steps(self.time)

    def evolved(
        self, matrices: Complex, basis: Basis, accuracy: float, most: float
    ) -> Complex | None:
        """Operators of spins and mode, as those of spins, B and C after that time.

        The axes are (element, row, operator, column), and the first operator bounds the others.
        It gives None as soon as the population of C's last level exceeds `most`.
        """
        more, diagonal = basis.size - basis.levels, self.mirror == np.arange(len(self.mirror))
        values = np.pad(matrices, ((0, 0), (0, more), (0, 0), (0, more)))
        last = np.flatnonzero(basis.c == basis.extra_levels - 1)
        for later in self._solved(values, basis, accuracy, adjoint=False):
            if abs(later[:, last, 0, last][diagonal].sum()) > most:
                return None
        return later

    def carried_back(self, effect: Complex, basis: Basis, accuracy: float) -> Complex:
        """Carries an effect on B and C back to one on the mode at the start, without spins."""
        for values in self._solved(effect[None, :, None], basis, accuracy, adjoint=True):
            effect = values[0, : basis.levels, 0, : basis.levels]
        return effect.copy()
