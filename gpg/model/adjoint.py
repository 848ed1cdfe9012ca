"""The branches' propagator, differentiated in one pass backwards through its segments.

Arrays have a row for each segment and a column for each branch, unless they say otherwise.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.model.branches import Branches, Trajectory, area_moments
from gpg.model.envelopes import ENVELOPES, Envelope, mean_decay, quadrature
from gpg.model.flip_errors import flip_errors
from gpg.model.terms import Equation, Form

_STEP = 1e-5
# Three of Gauss's nodes do for a sample of a drive, in which the mode turns by less than this.
_SHORT_TURN = 0.1
_THREE_NODES = (1 + np.sqrt(0.6) * np.arange(-1, 2)) / 2, np.array([5, 8, 5]) / 18


class _Batch(NamedTuple):
    """Segments that share an envelope and a quadrature, with nodes `x` from 0 to 1."""

    indices: Index
    envelope: Envelope
    x: Real
    weights: Real


class _Response(NamedTuple):
    """A quantity's derivatives by a segment's first amplitudes, displacement and rates·duration."""

    by_start: Complex
    by_displacement: Complex
    by_exponent: Complex


class MeanField:
    """The coherences between the branches of a trajectory, and their derivatives.

    A nonlinearity and mode dephasing act through each branch's mean photon number in a segment.
    A flip that the photons spoil is lost from its branch, for registers of so many `qubits`.
    """

    def __init__(
        self, trajectory: Trajectory, branches: Branches, equation: Equation, qubits: Sequence[int]
    ):
        self.trajectory, segments = trajectory, trajectory.segments
        self._flips = list(flip_errors(trajectory, qubits, equation.device.full_chi))
        self._dephasing = equation.total_rate(Form.MODE_DEPHASING) / 2
        self._durations = np.array([segment.duration for segment in segments])
        self._drives = np.array([segment.displacement for segment in segments], complex)[:, None]
        self._starts, self._rates = np.array(trajectory.amplitudes[:-1]), np.array(trajectory.rates)
        self._exponents = self._rates * self._durations[:, None]
        self._between = np.zeros(self._starts.shape)
        if equation.joins_registers:
            self._between = trajectory.registers_interaction(branches, equation)
        self._kerr = np.zeros(self._starts.shape)
        if Form.NONLINEARITY in equation.forms:
            alike = defaultdict(list)
            for index, (segment, signs) in enumerate(zip(segments, trajectory.signs, strict=True)):
                alike[segment.coupling, signs].append(index)
            for (_, signs), indices in alike.items():
                self._kerr[indices] = branches.frequencies(segments[indices[0]], equation, signs)[1]
        # The n of `mean_photons`, and the derivatives of ln n by ln T, and of n by α* and drive*.
        mean, variance = np.array([area_moments(s.envelope) for s in segments]).T[..., None]
        kept = mean_decay(equation.mode_damping * self._durations).real[:, None]
        self._loss_slopes = np.exp(-equation.mode_damping * self._durations)[:, None] / kept - 1
        middle = self._starts + mean * self._drives
        self._photons = kept * (np.abs(middle) ** 2 + variance * np.abs(self._drives) ** 2)
        self._photon_slopes = kept * middle, kept * (mean * middle + variance * self._drives)

    def photons(self) -> Real:
        """Each segment's photon number, averaged over the branches."""
        return np.asarray(self._photons.mean(axis=1))

    def _batches(self) -> Iterator[_Batch]:
        """Groups the segments that take time and have photons or a drive, by their quadrature."""
        turns, alike = np.abs(self._exponents).max(axis=1), defaultdict(list)
        has_light = self._starts.any(axis=1) | self._drives.any(axis=1)
        for index in np.flatnonzero(has_light & (self._durations > 0)).tolist():
            segment = self.trajectory.segments[index]
            envelope = segment.envelope if segment.displacement else ENVELOPES["square"]
            radians = turns[index] + envelope.radians
            alike[envelope, int(radians) + 1 if radians > _SHORT_TURN else 0].append(index)
        for (envelope, radians), indices in alike.items():
            rule = quadrature(2 * radians) if radians else _THREE_NODES
            yield _Batch(np.array(indices), envelope, *rule)

    def _responses(self, batch: _Batch, x: Real, step: float = 0.0) -> tuple[Complex, Complex]:
        """What a first amplitude and a displacement of 1 become. Axes: segment, x, branch."""
        exponents = self._exponents[batch.indices, None] + step
        free = np.exp(-exponents * x[:, None])
        if not self._drives[batch.indices].any():
            return free, 0 * free
        if (
            batch.envelope.radians
            and (series := batch.envelope.series(exponents.ravel(), x)) is not None
        ):
            return free, series[0].reshape(len(x), len(exponents), -1).swapaxes(0, 1)
        return free, batch.envelope.response(exponents, x[:, None])

    def _energies(self) -> Real:
        """Each branch's ZZ energy, less the K n²/2 that the mean field K n counts twice."""
        return np.asarray(self._between - self._kerr * self._photons**2 / 2)

    def log_coherences(self) -> Complex:
        """The log of the factor on each |b><b'|, with mode dephasing and failed π pulses."""
        size = self._starts.shape[1]
        overlaps = np.zeros((size, size), dtype=complex)
        for batch in self._batches():
            rows, (free, response) = batch.indices, self._responses(batch, batch.x)
            path = self._starts[rows, None] * free + self._drives[rows, None] * response
            turned = path * self._exponents[rows, None].imag * batch.weights[:, None]
            overlaps += turned.reshape(-1, size).T @ path.reshape(-1, size).conj()
        phases = self._durations @ self._energies()
        logs = -1j * (overlaps - overlaps.conj().T + np.subtract.outer(phases, phases))
        products = self._dephasing * (self._photons.T * self._durations) @ self._photons
        lost = sum(flip.chance for flip in self._flips) / 2 + products.diagonal()
        return np.asarray(logs + 2 * products - np.add.outer(lost, lost))

    def adjoint(self, by_logs: Complex, by_ends: Complex, by_photons: Real) -> tuple[Complex, Real]:
        """A real figure's derivatives by each segment's displacement and duration.

        It is given by those by `log_coherences`, by the last amplitudes and by `photons`. A
        derivative g by a complex z means that the figure changes by Re(g·dz).
        """
        weights, photons = (by_logs + by_logs.conj().T) / 2, self._photons
        sums, durations = weights.sum(axis=1), self._durations[:, None]
        end, growth = self._segment_derivatives(weights)
        spread = self._dephasing * (photons * sums.real - photons @ weights.real)
        # The derivative by n, but for its effect on the segment's last amplitudes.
        by_n = -self._kerr * (growth.by_exponent.imag + 2 * photons * sums.imag) - 4 * spread
        by_n = by_n * durations + by_photons[:, None] / len(sums)
        by_start, by_drive = (2 * slope.conj() for slope in self._photon_slopes)
        sources = growth.by_start + by_n * by_start
        for index, _, slope in self._flips:
            sources[index] -= 2 * sums.real * slope * self._starts[index].conj()
        through_kerr = self._kerr * durations * end.by_exponent
        costates, costate = np.empty_like(sources), by_ends
        for i in reversed(range(len(sources))):
            costates[i], turned = costate, (costate * through_kerr[i]).imag
            costate = sources[i] + costate * end.by_start[i] - turned * by_start[i]
        by_n -= (costates * through_kerr).imag
        by_displacement = growth.by_displacement + costates * end.by_displacement + by_n * by_drive
        by_exponent = growth.by_exponent + costates * end.by_exponent
        by_duration = (by_exponent * self._rates).real + 2 * self._energies() * sums.imag
        by_duration -= 2 * spread * photons
        by_duration += by_n * photons * self._loss_slopes / np.where(durations, durations, 1)
        return (
            by_displacement.sum(axis=1) * (self._drives[:, 0] != 0),
            by_duration.sum(axis=1) * (self._durations > 0),
        )

    def _segment_derivatives(self, weights: Complex) -> tuple[_Response, _Response]:
        """The derivatives of each segment's last amplitudes, and of the figure's growth in it.

        For the `weights` W, the figure grows at the rate 2 Σ ω Im(α·Wα*).
        """
        end, growth = (_Response(*np.zeros((3, *self._starts.shape), complex)) for _ in range(2))
        end.by_start[:], end.by_displacement[:] = np.exp(-self._exponents), 1
        for batch in self._batches():
            rows, x = batch.indices, np.append(batch.x, 1.0)
            starts, drives = self._starts[rows, None], self._drives[rows, None]
            free, response = self._responses(batch, x)
            above, below = (self._responses(batch, x, step)[1] for step in (_STEP, -_STEP))
            by_exponent = drives * (above - below) / (2 * _STEP) - x[:, None] * starts * free
            end.by_displacement[rows], end.by_exponent[rows] = response[:, -1], by_exponent[:, -1]
            path, turns = (
                (starts * free + drives * response)[:, :-1],
                self._exponents[rows, None].imag,
            )
            weighted = path.conj() * batch.weights[:, None]
            seen = weighted @ weights.T
            sources = -2j * (turns * seen - (weighted * turns) @ weights.T)
            for total, factor in zip(growth, (free, response, by_exponent), strict=True):
                total[rows] = (sources * factor[:, :-1]).sum(axis=1)
            growth.by_exponent[rows] -= 2j * (path * seen).imag.sum(axis=1)
        return end, growth
