"""The mean of a tree's figures from its trajectories, with an error that covers the sampling."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.vectors import moments
from gpg.engines.spins.storage import Storages
from gpg.engines.trajectories.branching import reduced
from gpg.engines.trajectories.exact import ExactPass
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.sampling import Batch, Strata, batch_size
from gpg.engines.trajectories.steps import Interval
from gpg.engines.trajectories.tracks import Track
from gpg.model.device import Environment
from gpg.model.program import Labels, Node
from gpg.model.pulses import REGISTERS
from gpg.progress import stage
from gpg.runtime.jit import interruptible

# A cutoff's coherence with the rest has another sign in each trajectory, and so is part of their
# scatter. What remains is the trace that it loses, which is counted so many times for safety.
_LOST_MARGIN = 10.0
# Over the steps and the root of the samples, this keeps that error near a tenth of the sampling's.
_CUTOFF_LOSS = 1e-3
# Three standard deviations. Also, an outcome that none of N samples had is rarer than 3/N.
_DEVIATIONS = 3.0


class End(NamedTuple):
    """What some samples leave on one path: `states` is the output register for each pair of inputs.

    Its axes are (sample, input, input', element), averaged over permutations of the `qubits`.
    """

    labels: Labels
    node: Node
    qubits: int
    states: Complex
    photons: Real


# Each sample's figures, which must be linear in the states, from every path's end in order.
Figures = Callable[[Sequence[End]], Real]


@dataclass(frozen=True)
class Samples:
    """Each sampled trajectory's `figures`, its trace, and its number of `jumps` by each term.

    The rest describes its first jump: its term, its register (-1 for the mode), its stage and time,
    and whether a register was being rotated.
    """

    figures: Real
    traces: Real
    lost: Real
    jumps: Real
    terms: Index
    registers: Index
    stages: list[str]
    times: Real
    in_rotations: Index


class Trajectories:
    """A tree on one device. `exact` has the figures without a jump, and `chance` is that of one.

    `states` has each register's inputs, with axes (input, weight). The ancilla has one.
    """

    @interruptible()
    def __init__(
        self,
        root: Node,
        states: tuple[Complex, Complex],
        choices: Sequence[tuple[float, Storages]],
        environment: Environment,
        figures: Figures,
        tolerance: float,
    ) -> None:
        self._environment, self._figures, self._inputs = environment, figures, len(states[0])
        with stage("state vectors"):
            self._passes = [
                (prior, ExactPass(root, states, storages, environment, tolerance))
                for prior, storages in choices
            ]
        self.keys = [term.key for term in self._passes[0][1].jumps]
        self.error = sum(prior * exact_pass.error for prior, exact_pass in self._passes)
        exact = {
            track: track.end.rows.weighted(prior) for prior, track in self._ends() if track.end
        }
        figures_and_trace = self._summed(exact, 1)
        self.exact, self.trace = figures_and_trace[0][0], float(figures_and_trace[1][0])

    @cached_property
    @interruptible()
    def _strata(self) -> Strata:
        return Strata(self._passes)

    @property
    def chance(self) -> float:
        return self._strata.chance

    def _ends(self) -> Iterator[tuple[float, Track]]:
        return (
            (prior, track) for prior, p in self._passes for track in p.root.tracks() if track.end
        )

    def _summed(self, rows_at: dict[Track, Rows], count: int) -> tuple[Real, Real]:
        """Each owner's figures and trace."""
        figures, traces = np.zeros(()), np.zeros(count)
        for _, exact_pass in self._passes:
            tracks = [track for track in exact_pass.root.tracks() if track.end]
            figures = figures + self._figures(
                [self._end(track, rows_at.get(track), count) for track in tracks]
            )
        for rows in rows_at.values():
            traces += np.bincount(rows.owners, rows.weights * rows.norms, count)
        return np.asarray(figures), traces

    def _end(self, track: Track, rows: Rows | None, count: int) -> End:
        assert track.end is not None
        register, inputs = REGISTERS.index(track.node.output), self._inputs
        storage = track.end.storages[register]
        states, photons = (
            np.zeros((count, inputs**2 * storage.size), dtype=complex),
            np.zeros(count),
        )
        for first in range(0, len(rows) if rows else 0, 128):
            assert rows is not None
            some = rows[np.arange(first, min(first + 128, len(rows)))]
            owners = sparse.csr_array(
                (np.ones(len(some)), (some.owners, np.arange(len(some)))), (count, len(some))
            )
            states += owners @ reduced(some, track.end.storages, register).reshape(len(some), -1)
            centre, means = track.end.centre, moments(some.vectors).sum(axis=1)
            number = (
                means[:, 1, 1]
                + 2 * centre.conjugate() * means[:, 0, 1]
                + abs(centre) ** 2 * means[:, 0, 0]
            )
            photons += owners @ (some.weights * number.real)
        states = storage.symmetrised(inputs * states.reshape(count, inputs, inputs, -1))
        return End(track.labels, track.node, storage.qubits, states, photons)

    @interruptible()
    def sample(self, count: int, seed: Sequence[int]) -> Samples:
        """Draws one trajectory from each of `count` equally likely strata, in their order."""
        rng, noisy = np.random.default_rng([*seed, count]), self._strata.noisy
        first = self._strata.first_jumps((np.arange(count) + rng.random(count)) / count)
        # Trajectories that begin together share more of their work.
        size = min(batch_size(track) for _, p in self._passes for track in p.root.tracks())
        batches = np.array_split(np.argsort(first.steps, kind="stable"), math.ceil(count / size))
        figures, jumps = np.zeros((count, len(self.exact))), np.zeros((count, len(self.keys)))
        traces, lost, times = np.zeros((3, count))
        steps = sum(len(track.steps) for _, p in self._passes for track in p.root.tracks())
        limit = _CUTOFF_LOSS / steps / math.sqrt(count)
        with stage("sampling jumps", float(steps * len(batches))):
            for some in batches:
                batch = Batch(self._strata, first.some(some), self._environment, rng, limit)
                for _, exact_pass in self._passes:
                    batch.play(exact_pass.root)
                figures[some], traces[some] = self._summed(batch.ends, len(some))
                times[some] = batch.times
                for rows in batch.ends.values():
                    np.add.at(lost, some[rows.owners], rows.lost)
                    np.add.at(
                        jumps, some[rows.owners], rows.jumps * (rows.weights * rows.norms)[:, None]
                    )
        places = [
            (noisy[step], operator)
            for step, operator in zip(first.steps, first.operators, strict=True)
        ]
        return Samples(
            figures,
            traces,
            lost,
            jumps / (traces[:, None] + 1e-300),
            np.array([place.spins.term[operator] for place, operator in places]),
            np.array([place.spins.register[operator] for place, operator in places]),
            [place.stage for place, _ in places],
            times,
            np.array([not isinstance(place.step, Interval) for place, _ in places]),
        )

    def mean(self, samples: Samples, keeps_trace: bool) -> tuple[Real, Real]:
        """The figures, and each one's error from the sampling.

        If the tree `keeps_trace`, the samples are scaled to the trace that the exact part lacks.
        """
        count, figures, scale = len(samples.traces), samples.figures, self.chance
        if keeps_trace:
            scale = max(0.0, 1 - self.trace) / float(samples.traces.mean())
            figures = figures - np.outer(
                samples.traces, figures.mean(axis=0) / samples.traces.mean()
            )
        # Neighbouring strata differ by their scatter, and by a little more.
        variances = (np.diff(figures, axis=0) ** 2).sum(axis=0) / 2 + _DEVIATIONS / 3
        errors = _DEVIATIONS * np.sqrt(variances) / count + _LOST_MARGIN * samples.lost.mean()
        errors += max(exact_pass.error_of_samples for _, exact_pass in self._passes)
        return self.exact + scale * samples.figures.mean(axis=0), scale * errors
