"""The steps of a trajectory in which nothing is rotated.

A step with noise has nodes in time. A jump L at the node t acts as U†(t) L U(t) at the step's
start, where U is the evolution without a jump, so one map serves the rows whenever they jump.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.gauss import gauss
from gpg.engines.arithmetic.vectors import (
    by_diagonals,
    by_displacements,
    by_polynomials,
    moments,
)
from gpg.engines.kernel.frames import equal_rows
from gpg.engines.kernel.polynomials import displaced_polynomials
from gpg.engines.trajectories.paths import NODES, Classes, follow, panels_of
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import Spins
from gpg.model.segments import Segment
from gpg.model.terms import Equation


class Step(Protocol):
    """`times` has its nodes, and is empty if nothing can jump."""

    times: Real

    def without_jumps(self, rows: Rows, limit: float) -> Rows: ...

    def chances(self, rows: Rows, limit: float) -> Real:
        """<L†L> times the node's weight, unnormalised. Axes: row, node, operator."""

    def rough_chances(self, rows: Rows, limit: float) -> Real:
        """These only need to be positive wherever the `chances` are."""

    def jumped(self, rows: Rows, nodes: Index, operators: Index, limit: float) -> Rows:
        """Each row after U†(t) L U(t), where L has unit rate."""


NO_TIMES: Real = np.zeros(0)


def _between(target: Complex, source: Complex) -> Complex:
    """G_target† G_source, as the (β, φ, χ) of exp(iχ) D(β) exp(-iφ n)."""
    shift = source[..., 0] - target[..., 0]
    phase = source[..., 2] - target[..., 2] + (target[..., 0].conj() * shift).imag
    turned = shift * np.exp(1j * target[..., 1])
    return np.stack([turned, source[..., 1] - target[..., 1], phase], axis=-1)


class Reframing:
    """Takes every branch from its own frame to a plain one at the centre."""

    times = NO_TIMES

    def __init__(self, frames: Complex, centre: complex) -> None:
        self._classes, first = equal_rows(frames)
        self._moves = _between(np.array([centre, 0, 0, 0], dtype=complex), frames[first])

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        return rows.mapped(
            by_displacements(rows.vectors, rows.each(self._classes), self._moves, limit)
        )


def exponential(
    rows: Rows, which: Index, exponents: Complex, factors: Complex, limit: float
) -> Rows:
    """factor·exp(polynomial). Its constant is taken out first, since it may be large."""
    factors, exponents = factors * np.exp(exponents[:, 0, 0])[which], exponents.copy()
    exponents[:, 0, 0] = 0
    if not exponents.any():
        return rows.mapped(
            by_diagonals(rows.vectors, which, np.zeros((len(exponents), 2), complex), factors, 0.0)
        )
    return rows.mapped(by_polynomials(rows.vectors, which, exponents, factors, True, limit))


def scaled(rows: Rows, factors: Real, limit: float = 0.0) -> Rows:
    """Each row's vector times its factor."""
    by_branch = np.repeat(factors[:, None] + 0j, rows.vectors.starts.shape[2], axis=1)
    which, none = np.zeros(by_branch.shape, np.int64), np.zeros((1, 2), complex)
    return rows.mapped(by_diagonals(rows.vectors, which, none, by_branch, limit))


def spin_jump(rows: Rows, spins: Spins, operators: Index) -> Rows:
    """Moves the rows to their new branches and sectors, and counts the jump. No amplitude yet."""
    jumps = rows.jumps + (spins.term[operators, None] == np.arange(rows.jumps.shape[1]))
    vectors, sectors = (
        rows.vectors.gathered(spins.sources[operators]),
        spins.sectors_after(rows.sectors, operators),
    )
    return replace(rows, vectors=vectors, sectors=sectors, jumps=jumps)


class Occupation(NamedTuple):
    """Each branch's share of the state, and its r.m.s. photon number in its frame."""

    shares: Real
    photons: Real


class Interval:
    """Segments with one coupling, in which nothing is rotated. `frames` are those at its end."""

    def __init__(
        self,
        spins: Spins,
        equation: Equation,
        segments: Sequence[Segment],
        frames: Complex,
        occupation: Occupation,
    ) -> None:
        timed = next((segment for segment in segments if segment.duration), segments[0])
        self._spins, self.rates = spins, spins.rates(equation, timed.coupling)
        self._duration, branches = sum(own.duration for own in segments), spins.branches
        self._energies = branches.precession(equation) + branches.interaction(equation)
        frequencies, kerr = branches.frequencies(timed, equation)
        kerr, decay = kerr + 0 * frequencies, spins.mode_decay(self.rates) / -2
        key = np.column_stack([frames.view(float), frequencies, kerr, decay.real.reshape(-1, 9)])
        self._classes, first = equal_rows(
            np.round(key / (np.abs(key).max(axis=0) + 1e-300), 13) + 0.0
        )
        shares = np.bincount(self._classes, occupation.shares).astype(float)
        photons = 1 + np.bincount(self._classes, occupation.shares * occupation.photons) / (
            shares + 1e-300
        )
        classes = Classes(
            frames[first], frequencies[first], kerr[first], decay[first], shares, photons
        )
        self._alone = np.flatnonzero(spins.register < 0)
        jumps = (
            spins.polynomials[spins.term[self._alone]]
            * np.sqrt(self.rates[self._alone])[:, None, None]
        )
        is_noisy = bool(self._duration and self.rates.any())
        panels = panels_of(segments, self._fastest(segments, classes, equation, is_noisy))
        self._path = follow(panels, classes, equation.mode_damping, jumps, is_noisy)
        self.frames, self.error = (
            self._path.end[self._classes],
            math.sqrt(shares @ self._path.errors**2),
        )
        self.times = NO_TIMES
        if is_noisy:
            x, weights, _ = gauss(NODES)
            self.times = (
                np.cumsum(panels.durations)[:, None] + np.outer(panels.durations, x - 1)
            ).ravel()
            self.weights = np.outer(panels.durations, weights).ravel()

    def _fastest(
        self, segments: Sequence[Segment], classes: Classes, equation: Equation, is_noisy: bool
    ) -> float:
        radius = float(np.abs(classes.frames[:, 0]).max()) + max(
            abs(own.displacement) for own in segments
        )
        fastest = float(np.abs(classes.frequencies).max() + np.abs(classes.kerr).max() * radius**2)
        if is_noisy:
            # What a qubit's jump does changes as its two branches part, or as their phases do.
            shift = abs(equation.device.full_chi) * max(
                max(map(abs, own.coupling)) for own in segments
            )
            fastest += shift * radius / 2 + float(
                np.ptp(self._spins.branches.interaction(equation))
            )
        return fastest * bool(radius or is_noisy) + equation.mode_damping

    def _spin_exponents(self, rows: Rows) -> Complex:
        """-iE - Γ/2 of each (row, branch), from the terms on the spins alone."""
        decay = self._spins.decay(self.rates * ~self._spins.on_mode, rows.sectors)
        return np.asarray(-1j * self._energies - decay / 2)

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        _, first, alike = np.unique(
            rows.sectors @ [1 << 20, 1], return_index=True, return_inverse=True
        )
        factors = np.exp(self._spin_exponents(rows[first]) * self._duration)[alike]
        return exponential(rows, rows.each(self._classes), self._path.exponent, factors, limit)

    def _in_frames(self, polynomials: Complex, nodes: Index | slice) -> Complex:
        """With axes (node, polynomial, class, p, q)."""
        frames = np.ascontiguousarray(self._path.frames[nodes])
        turns = np.exp(1j * frames[..., 1:2] * np.arange(3))[:, None]
        return np.asarray(
            displaced_polynomials(polynomials, frames)
            * turns[..., None]
            * turns[..., None, :].conj()
        )

    def _means(self) -> Complex:
        """Of each operator's part on the mode, at unit rate. Axes: node, operator."""
        means = np.zeros((len(self.times), len(self.rates)), dtype=complex)
        means[:, self._alone] = self._path.means / np.sqrt(self.rates[self._alone] + 1e-300)
        return means

    def chances(self, rows: Rows, limit: float) -> Real:
        spins, populations = self._spins, rows.vectors.squares.sum(axis=1)
        values = np.repeat((populations @ spins.strengths.T)[:, None], len(self.times), axis=1)
        if len(own := np.flatnonzero(spins.on_mode & (self.rates > 0))):
            terms, places = np.unique(spins.term[own], return_inverse=True)
            both = self._in_frames(
                np.concatenate([spins.polynomials[terms], spins.squares[terms]]), slice(None)
            )
            members = np.equal.outer(np.arange(both.shape[2]), self._classes)
            by_branch, means = (
                moments(rows.vectors, 2, False).reshape(len(rows), -1, 9),
                self._means(),
            )
            for operator, place in zip(own, places, strict=True):
                by_class = ((members * spins.strengths[operator]) @ by_branch).reshape(
                    len(rows), -1
                )
                value, square = (
                    by_class @ both[:, at].reshape(len(both), -1).T
                    for at in (place, place + len(terms))
                )
                mean = means[:, operator]
                values[..., operator] *= np.abs(mean) ** 2
                values[..., operator] += (square - 2 * mean.conj() * value).real
        scales = self.weights[:, None] * (self.rates * spins.apply_to(rows.sectors))[:, None]
        return np.asarray(values.clip(0) * scales)

    rough_chances = chances

    def jumped(self, rows: Rows, nodes: Index, operators: Index, limit: float) -> Rows:
        spins, count, each = self._spins, self._path.frames.shape[1], np.arange(len(rows))
        which, times = count * each[:, None] + self._classes, self.times[nodes, None]
        so_far = self._path.so_far[nodes].reshape(-1, 3, 3)
        rows = exponential(rows, which, so_far, np.exp(self._spin_exponents(rows) * times), limit)
        if spins.on_mode[operators].any():
            polynomials = self._in_frames(spins.polynomials, nodes)[each, spins.term[operators]]
            polynomials[..., 0, 0] -= self._means()[nodes, operators, None]
            ones = np.ones(which.shape, dtype=complex)
            rows = rows.mapped(
                by_polynomials(
                    rows.vectors, which, polynomials.reshape(-1, 3, 3), ones, False, limit
                )
            )
        rows, sources = spin_jump(rows, spins, operators), self._classes[spins.sources[operators]]
        if ((sources != self._classes) & (spins.sources[operators] >= 0)).any():
            pairs, moves = np.unique(which * count + sources, return_inverse=True)
            row, target, source = np.unravel_index(pairs, (len(rows), count, count))
            table = _between(
                self._path.frames[nodes[row], target], self._path.frames[nodes[row], source]
            )
            rows = rows.mapped(
                by_displacements(rows.vectors, moves.reshape(which.shape), table, limit)
            )
        factors = spins.amplitudes[operators] * np.exp(self._spin_exponents(rows) * -times)
        return exponential(rows, which, -so_far, factors, limit)
