"""The steps of a trajectory in which nothing is rotated.

A step with noise has nodes in time. A jump L at the node t acts as U†(t) L U(t) at the step's
start, where U is the evolution without a jump, so one map serves the rows whenever they jump.
Each branch's frame G = exp(iϑ) D(α) exp(-iφ n) is stored as (α, φ, ϑ).
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.vectors import moments
from gpg.engines.kernel.polynomials import displaced_polynomials
from gpg.engines.trajectories.paths import FramePath, follow
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import Spins
from gpg.engines.trajectories.stretches import VectorStretch
from gpg.model.terms import Equation

# An interval's spans are shortened by at most this factor, to make its error small enough.
_MOST_REFINEMENT = 8


def shared_frames(centre: complex, branches: int) -> Complex:
    frames = np.zeros((branches, 3), dtype=complex)
    frames[:, 0] = centre
    return frames


def _between(target: Complex, source: Complex) -> Complex:
    """G_target† G_source, as the (β, φ, χ) of exp(iχ) D(β) exp(-iφ n)."""
    moves = source - target
    moves[..., 2] += (target[..., 0].conj() * moves[..., 0]).imag
    moves[..., 0] *= np.exp(1j * target[..., 1])
    return moves


class Reframing:
    """Takes every branch from its own frame to a plain one at the centre."""

    def __init__(self, frames: Complex, centre: complex) -> None:
        self._moves = (_between(shared_frames(centre, 1), frames) if centre else frames)[None]

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        return rows.displaced(self._moves, limit)


class _SharedTerms(NamedTuple):
    """What the intervals of one coupling share.

    `jumps` has the operators on the mode `alone`, with the roots of their rates. The last four
    set how fast things change: the largest ω, K and dispersive shift, and the range of the ZZ.
    """

    alone: Index
    jumps: Complex
    frequency: float
    kerr: float
    shift: float
    interaction: float


@lru_cache(maxsize=256)
def _shared_terms(spins: Spins, equation: Equation, coupling: tuple[float, float]) -> _SharedTerms:
    (rates, local, joint), alone = spins.diagonal(equation, coupling), spins.register < 0
    return _SharedTerms(
        np.flatnonzero(alone),
        spins.polynomials[spins.term[alone]] * np.sqrt(rates[alone])[:, None, None],
        float(np.abs(local[:, 1].imag).max()),
        2 * float(np.abs(local[:, 2].imag).max()),
        abs(equation.device.full_chi) * max(map(abs, coupling)),
        float(np.ptp(joint.imag)),
    )


class Interval:
    """A stretch in which nothing is rotated. `frames` are those at its end.

    It is given each branch's frame and `moments` at its start. Its `error` is an amplitude, and
    within the `tolerance` if shorter spans can bring it there. They begin at this `refinement`,
    and the next interval is advised to begin at `next_refinement`.
    """

    def __init__(
        self,
        spins: Spins,
        equation: Equation,
        stretch: VectorStretch,
        frames: Complex,
        moments: Complex,
        tolerance: float,
        refinement: int,
    ) -> None:
        self._spins, self._duration = spins, stretch.duration
        self._diagonal = diagonal = spins.diagonal(equation, stretch.coupling)
        self._shared = shared = _shared_terms(spins, equation, stretch.coupling)
        is_noisy, damping = bool(stretch.duration and diagonal.rates.any()), equation.mode_damping
        radius = float(np.abs(frames[:, 0]).max()) + stretch.reach
        fastest = (shared.frequency + shared.kerr * radius**2) * bool(radius or is_noisy)
        if is_noisy:
            # What a qubit's jump does changes as its two branches part, or as their phases do.
            fastest += shared.shift * radius / 2 + shared.interaction
        while True:
            pieces = stretch.pieces(fastest + damping, refinement)
            self._path = path = FramePath(
                *follow(pieces, frames, diagonal.local, moments, damping, shared.jumps, is_noisy)
            )
            self.error = path.error_within_spans + path.error_of_joining
            left = max(tolerance - path.error_of_joining, tolerance / 3)
            if not path.error_within_spans > left or refinement == _MOST_REFINEMENT:
                break
            # The error within the spans falls with the fourth power of their length.
            needed = refinement * (path.error_within_spans / left) ** 0.25
            refinement = 2 ** math.ceil(math.log2(min(needed, _MOST_REFINEMENT)))
        self.next_refinement = max(1, refinement // (1 + (40 * path.error_within_spans < left)))
        self.frames, self.rates = path.end, diagonal.rates
        self.times, self.weights = path.times, path.weights

    def _spin_exponents(self, rows: Rows) -> Complex:
        """-iE - Γ/2 from the terms on the spins alone. Axes: row or 1, branch."""
        return np.asarray(self._diagonal.local[:, 0] + self._diagonal.joint_in(rows.sectors))

    def without_jumps(self, rows: Rows, limit: float) -> Rows:
        factors = np.exp(self._spin_exponents(rows) * self._duration)
        return rows.evolved(self._path.exponents[None], factors, limit)

    def _in_frames(self, polynomials: Complex, nodes: Index | slice) -> Complex:
        """Writes the polynomials in the nodes' frames. Axes: node, polynomial, class, p, q."""
        frames = np.ascontiguousarray(self._path.frames[nodes])
        turns = np.exp(1j * frames[..., 1:2] * np.arange(3))[:, None]
        return np.asarray(
            displaced_polynomials(polynomials, frames)
            * turns[..., None]
            * turns[..., None, :].conj()
        )

    @cached_property
    def _means(self) -> Complex:
        """Returns the mean of each operator on the mode, at unit rate. Axes: node, operator."""
        means, alone = (np.zeros((len(self.times), len(self.rates)), complex), self._shared.alone)
        means[:, alone] = self._path.means / np.sqrt(self.rates[alone] + 1e-300)
        return means

    def chances(self, rows: Rows) -> Real:
        """<L†L> times the node's weight, unnormalised. Axes: row, node, operator."""
        spins, populations = self._spins, rows.vectors.squares.sum(axis=1)
        values = np.repeat((populations @ spins.strengths.T)[:, None], len(self.times), axis=1)
        if len(acting := np.flatnonzero(spins.on_mode & (self.rates > 0))):
            terms, places = np.unique(spins.term[acting], return_inverse=True)
            both = self._in_frames(
                np.concatenate([spins.polynomials[terms], spins.squares[terms]]), slice(None)
            )
            members = np.equal.outer(np.arange(both.shape[2]), self._path.classes)
            by_branch = moments(rows.vectors).reshape(len(rows), -1, 9)
            for operator, place in zip(acting, places, strict=True):
                by_class = ((members * spins.strengths[operator]) @ by_branch).reshape(
                    len(rows), -1
                )
                value, square = (
                    by_class @ both[:, at].reshape(len(both), -1).T
                    for at in (place, place + len(terms))
                )
                mean = self._means[:, operator]
                values[..., operator] *= np.abs(mean) ** 2
                values[..., operator] += (square - 2 * mean.conj() * value).real
        scales = self.weights[:, None] * (self.rates * spins.apply_to(rows.sectors))[:, None]
        return np.asarray(values.clip(0) * scales)

    rough_chances = chances

    def jumped(self, rows: Rows, nodes: Index, operators: Index, limit: float) -> Rows:
        """Each row after U†(t) L U(t), where L has unit rate."""
        spins, classes, times = self._spins, self._path.classes, self.times[nodes, None]
        so_far, each = self._path.so_far[nodes[:, None], classes], np.arange(len(rows))[:, None]
        rows = rows.evolved(so_far, np.exp(self._spin_exponents(rows) * times), limit)
        if spins.on_mode[operators].any():
            in_frames = self._in_frames(spins.polynomials, nodes)
            polynomials = in_frames[each, spins.term[operators, None], classes]
            polynomials[..., 0, 0] -= self._means[nodes, operators, None]
            rows = rows.multiplied(polynomials, np.ones((1, len(classes)), complex), limit)
        rows, sources = spins.moved(rows, operators), spins.sources[operators]
        if ((classes[sources] != classes) & (sources >= 0)).any():
            frames = self._path.frames[nodes]
            moves = _between(frames[each, classes], frames[each, classes[sources]])
            rows = rows.displaced(moves, limit)
        factors = spins.amplitudes[operators] * np.exp(self._spin_exponents(rows) * -times)
        return rows.evolved(-so_far, factors, limit)
