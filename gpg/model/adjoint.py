"""The branches' propagator, differentiated in one pass backwards through its segments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.branches import Branches, Trajectory, area_moments, mean_photons, product_nodes
from gpg.model.flip_errors import flip_errors
from gpg.model.segments import Segment
from gpg.model.terms import Equation, Form

_STEP = 1e-5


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
        self.trajectory = trajectory
        self._flips = list(flip_errors(trajectory, qubits, equation.device.full_chi))
        self._dephasing = equation.total_rate(Form.MODE_DEPHASING) / 2
        self._between = None
        if equation.joins_registers:
            self._between = trajectory.registers_interaction(branches, equation)
        # Each segment's photon numbers n and its K, where either matters.
        self._photons: dict[int, tuple[Real, Real | float]] = {}
        if equation.forms & {Form.NONLINEARITY, Form.MODE_DEPHASING, Form.OTHER}:
            for index, segment in enumerate(trajectory.segments):
                if segment.duration:
                    start, signs = trajectory.amplitudes[index], trajectory.signs[index]
                    self._photons[index] = (
                        mean_photons(start, segment, equation.mode_damping),
                        branches.frequencies(segment, equation, signs)[1],
                    )

    def photons(self) -> Real:
        """Each segment's photon number, averaged over the branches."""
        indices = range(len(self.trajectory.segments))
        return np.array([self._photons[i][0].mean() if i in self._photons else 0 for i in indices])

    def _extra_rate(self, index: int) -> Complex:
        """The frequency K n counts the energy K n²/2 twice, and a random phase sees n - n'."""
        photons, kerr = self._photons[index]
        energies = kerr * photons**2 / 2
        spread = self._dephasing * np.subtract.outer(photons, photons) ** 2
        return np.asarray(1j * np.subtract.outer(energies, energies) - spread)

    def log_coherences(self) -> Complex:
        logs, segments = self.trajectory.log_coherences(), self.trajectory.segments
        for index in self._photons:
            logs += segments[index].duration * self._extra_rate(index)
        if self._between is not None:
            phases = [segment.duration for segment in segments] @ self._between
            logs -= 1j * np.subtract.outer(phases, phases)
        lost = sum(flip.chance for flip in self._flips) / 2
        return np.asarray(logs - np.add.outer(lost, lost))

    def adjoint(self, by_logs: Complex, by_ends: Complex, by_photons: Real) -> tuple[Complex, Real]:
        """A real figure's derivatives by each segment's displacement and duration.

        It is given by those by `log_coherences`, by the last amplitudes and by `photons`. A
        derivative g by a complex z means that the figure changes by Re(g·dz).
        """
        segments, weights = self.trajectory.segments, (by_logs + by_logs.conj().T) / 2
        alike: dict[object, list[int]] = {}
        for index, (segment, rates) in enumerate(zip(segments, self.trajectory.rates, strict=True)):
            if segment.duration:
                key = id(rates), segment.duration, bool(segment.displacement) and segment.envelope
                alike.setdefault(key, []).append(index)
        parts = {
            index: part
            for indices in alike.values()
            for index, part in zip(indices, self._within(indices, weights), strict=True)
        }
        by_displacement, by_duration = np.zeros(len(segments), complex), np.zeros(len(segments))
        costate, by_chance = by_ends, -weights.real.sum(axis=1)
        by_flips: dict[int, Complex] = {}
        for index, _, slope in self._flips:
            by_start = 2 * by_chance * slope * self.trajectory.amplitudes[index].conj()
            by_flips[index] = by_flips.get(index, 0) + by_start
        for index, segment in reversed(list(enumerate(segments))):
            if not segment.duration:
                by_displacement[index] = segment.displacement and costate.sum()
                continue
            end, own, populations = parts[index]
            if segment.displacement:
                by_displacement[index] = (own.by_displacement + costate * end.by_displacement).sum()
            # The derivative by each branch's rate, over the duration.
            by_rate = own.by_exponent + costate * end.by_exponent + populations
            by_duration[index] = (by_rate @ self.trajectory.rates[index]).real
            costate = own.by_start + costate * end.by_start + by_flips.get(index, 0)
            if index in self._photons:
                by_duration[index] += np.sum(weights * self._extra_rate(index)).real
                by_start, by_drive = self._through_photons(
                    index, weights, -by_rate.imag, by_photons[index] / segment.duration
                )
                costate = costate + by_start
                by_displacement[index] += by_drive
        if self._between is not None:
            by_duration += 2 * self._between @ weights.imag.sum(axis=1)
        return by_displacement, by_duration

    def _within(
        self, indices: list[int], weights: Complex
    ) -> list[tuple[_Response, _Response, Complex]]:
        """For alike segments: the derivatives of the last amplitudes, and of the figure's growth.

        The figure grows at the rate 2 Σ ω Im(α·Wα*), and the third result is its part in i·ω.
        """
        trajectory = self.trajectory
        segment, rates = trajectory.segments[indices[0]], trajectory.rates[indices[0]]
        x, node_weights = product_nodes(rates, segment)
        x = np.append(x, 1.0)[:, None]
        starts = np.array([trajectory.amplitudes[index] for index in indices])[:, None]
        free = np.exp(-rates * segment.duration * x)
        path = starts * free
        by_exponent, response = -x * path, free
        if segment.displacement:
            drives = np.array([trajectory.segments[index].displacement for index in indices])
            response, slope = _response_and_slope(segment, rates, x)
            path += drives[:, None, None] * response
            by_exponent += drives[:, None, None] * slope
        inner = path[:, :-1]
        weighted = inner.conj() * node_weights[:, None]
        seen = weighted @ weights.T
        sources = (rates.imag * seen - weighted @ (weights * rates.imag).T) * (
            -2j * segment.duration
        )
        growth = [(sources * one[..., :-1, :]).sum(axis=1) for one in (free, response, by_exponent)]
        populations = -2j * (inner * seen).imag.sum(axis=1)
        return [
            (_Response(free[-1], response[-1], last), _Response(*own), population)
            for last, population, *own in zip(by_exponent[:, -1], populations, *growth, strict=True)
        ]

    def _through_photons(
        self, index: int, weights: Complex, by_frequency: Real, by_mean: float
    ) -> tuple[Complex, complex]:
        """The mean field's part of the derivatives by the first amplitudes and the displacement."""
        (photons, kerr), segment = self._photons[index], self.trajectory.segments[index]
        by_photons = kerr * (by_frequency - 2 * photons * weights.imag.sum(axis=1))
        by_photons += by_mean / len(photons)
        spread = weights.real * np.subtract.outer(photons, photons)
        by_photons -= 4 * self._dephasing * spread.sum(axis=1)
        mean, variance = area_moments(segment.envelope)
        middle = self.trajectory.amplitudes[index] + mean * segment.displacement
        undamped = np.abs(middle) ** 2 + variance * abs(segment.displacement) ** 2
        by_photons *= 2 * segment.duration * photons / np.maximum(undamped, 1e-300)
        by_drive = by_photons @ (mean * middle + variance * segment.displacement).conj()
        return by_photons * middle.conj(), complex(by_drive)


def _response_and_slope(segment: Segment, rates: Complex, x: Real) -> tuple[Complex, Complex]:
    """The envelope's response, and its derivative by the exponent."""
    exponents = rates * segment.duration
    above, below = (segment.envelope.response(exponents + step, x) for step in (_STEP, -_STEP))
    return (above + below) / 2, (above - below) / (2 * _STEP)
