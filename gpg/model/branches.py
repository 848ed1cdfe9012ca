"""The coherent amplitude that each spin state gives the mode. docs/theory.md derives it.

A branch is a spin state of definite Jz. Its amplitude obeys dα/dt = drive - (κ/2 + iω) α, where ω
is the mode's frequency beside that state. This is exact for a linear mode and exact flips. A
nonlinear mode acts as a mean field, and so does a spin that is being rotated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpg.arrays import Complex, Real
from gpg.model.device import Environment, Offsets
from gpg.model.envelopes import Envelope, mean_decay, quadrature
from gpg.model.pulses import half_turns
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import NOMINAL, Equation, Form, equation_of

# Where a register's rotations have taken the z axis.
Axis: TypeAlias = tuple[float, float, float]
UPRIGHT: Axis = (0.0, 0.0, 1.0)
# A waveform may have millions of segments, whose nodes would not fit in memory together.
_SEGMENTS_AT_ONCE = 1000
# From this many square segments on, a nonlinear mode is followed in compiled code.
_FEWEST_SAMPLES = 14
# Within this turn of the mode, a square drive moves a branch along a straight line.
_STRAIGHT = 0.02


# Alike qubits: their register, and how they differ from the nominal qubit.
Groups: TypeAlias = tuple[tuple[int, Offsets], ...]
_Signs: TypeAlias = Sequence[float]


@lru_cache(maxsize=256)
def _energy_rates(equation: Equation, groups: Groups, form: Form) -> tuple[float, list[float]]:
    """The summed rates of one form's terms: of those without spins, and of those with each z."""
    alone, by_group = 0.0, [0.0] * len(groups)
    for term in equation.terms:
        if term.form is form and term.spins is None:
            alone += equation.rate(term)
        elif term.form is form:
            for index, (_, offsets) in enumerate(groups):
                by_group[index] += equation.rate(term, offsets)
    return alone, by_group


class Branches(NamedTuple):
    """Each branch's Jz in each group, with axes (group, branch). By default a group is a register.

    Wherever there are `signs`, they multiply each register's Jz.
    """

    m: Real
    groups: Groups = ((0, NOMINAL), (1, NOMINAL))

    @classmethod
    def of(cls, data: ArrayLike, ancilla: ArrayLike = 0.0) -> "Branches":
        """Every pair of these values of m, the ancilla's running fastest, for equal qubits."""
        grid = np.empty((2, np.size(data), np.size(ancilla)))
        grid[0], grid[1] = np.ravel(data)[:, None], np.ravel(ancilla)
        return cls(grid.reshape(2, -1))

    @property
    def by_register(self) -> Real:
        """Each register's Jz."""
        return np.asarray(np.equal.outer((0, 1), [index for index, _ in self.groups]) @ self.m)

    def _summed(self, equation: Equation, form: Form, factors: _Signs) -> Real:
        alone, rates = _energy_rates(equation, self.groups, form)
        slopes = [rate * factors[group[0]] for rate, group in zip(rates, self.groups, strict=True)]
        energies: Real = np.dot(slopes, self.m)
        return energies + alone if alone else energies

    def frequencies(
        self, segment: Segment, equation: Equation, signs: _Signs = (1.0, 1.0)
    ) -> tuple[Real, Real | float]:
        """ω and K of each branch's ω a†a + (K/2) a†²a²."""
        factors = segment.coupling[0] * signs[0], segment.coupling[1] * signs[1]
        linear = self._summed(equation, Form.FREQUENCY, factors)
        if Form.NONLINEARITY not in equation.forms:
            return linear, 0.0
        return linear, self._summed(equation, Form.NONLINEARITY, factors)

    def precession(self, equation: Equation, signs: _Signs = (1.0, 1.0)) -> Real:
        """Each branch's energy from the qubits' detunings."""
        return self._summed(equation, Form.PRECESSION, signs)

    def interaction(self, equation: Equation, signs: _Signs = (1.0, 1.0)) -> Real:
        """Each branch's energy from the qubits' interactions with each other."""
        total = np.zeros(self.m.shape[1])
        for term in equation.only([Form.SPIN_INTERACTION]).terms:
            data, ancilla = self.by_register * np.array(signs)[:, None]
            product = data * ancilla if term.joins_registers else data**2 + ancilla**2
            total += equation.rate(term) * product
        return total


@lru_cache(maxsize=64)
def area_moments(envelope: Envelope) -> tuple[float, float]:
    """The mean over a pulse of the area played so far, and its variance."""
    x, weights = quadrature(2 * envelope.radians)
    area = envelope.area(x)
    return (mean := float(weights @ area)), float(weights @ (area - mean) ** 2)


def mean_photons(start: Complex, segment: Segment, damping: float) -> Real:
    """Kerr's mean field: |α|² averaged over the segment, with the drive along a straight line."""
    if drive := segment.displacement:
        mean, variance = area_moments(segment.envelope)
        photons = np.abs(start + mean * drive) ** 2 + variance * abs(drive) ** 2
    else:
        photons = np.abs(start) ** 2
    decay = damping * segment.duration
    return np.asarray(photons * (-math.expm1(-decay) / decay) if decay else photons)


def advance(start: Complex, rates: Complex, segment: Segment, x: ArrayLike) -> Complex:
    """The amplitudes after the fractions x of a segment. Axes: those of x, then branch."""
    exponents, x = rates * segment.duration, np.asarray(x, dtype=float)
    free = start * np.exp(-exponents * x[..., None])
    if not segment.displacement:
        return np.asarray(free)
    series = segment.envelope.series(exponents, x) if segment.envelope.radians else None
    response = segment.envelope.response(exponents, x[..., None]) if series is None else series[0]
    return np.asarray(free + segment.displacement * response)


def product_nodes(rates: Complex, segment: Segment) -> tuple[Real, Real]:
    """A quadrature for products of two amplitudes, whose closed form cancels near resonance."""
    turn = float(np.abs(rates).max()) * segment.duration
    return quadrature(2 * (turn + segment.envelope.radians))


def geometric_phase(start: Complex, rates: Complex, segment: Segment, x: ArrayLike) -> Real:
    """∫ Im(drive·α*) dt over the fractions x of a segment. Axes: those of x, then branch."""
    drive, x = segment.displacement, np.asarray(x, dtype=float)
    if (series := segment.envelope.series(rates * segment.duration, x)) is not None:
        return np.asarray((drive * (start * series[1] + drive * series[2]).conj()).imag)
    nodes, weights = product_nodes(rates, segment)
    inner = np.multiply.outer(x, nodes)
    drives = drive * segment.envelope(inner) * np.multiply.outer(x, weights)
    path = advance(start, rates, segment, inner)
    return np.asarray((drives[..., None] * path.conj()).imag.sum(axis=-2))


@lru_cache(maxsize=256)
def _mean_turn(angle: float, envelope: Envelope) -> complex:
    """exp(i·angle so far), averaged over a rotation."""
    if not envelope.radians:
        return complex(mean_decay(-1j * angle))
    x, weights = quadrature(2 * abs(angle) + envelope.radians)
    return complex(weights @ np.exp(1j * angle * envelope.area(x)))


def rotated_axis(axis: Axis, rotation: Rotation | None) -> Axis:
    if rotation is None:
        return axis
    x, y, z = axis
    if not (x or y) and (turns := half_turns(rotation.angle)) is not None:
        return 0.0, 0.0, -z if turns % 2 else z
    c, s = math.cos(rotation.phase), math.sin(rotation.phase)
    along, across = c * x + s * y, c * y - s * x
    cosine, sine = math.cos(rotation.angle), math.sin(rotation.angle)
    across, z = across * cosine - z * sine, z * cosine + across * sine
    return c * along - s * across, s * along + c * across, z


def _mean_z(axis: Axis, rotation: Rotation | None, envelope: Envelope) -> float:
    if rotation is None:
        return axis[2]
    across = math.cos(rotation.phase) * axis[1] - math.sin(rotation.phase) * axis[0]
    mean = _mean_turn(rotation.angle, envelope)
    return axis[2] * mean.real + across * mean.imag


def outer(amplitudes: Complex) -> Complex:
    """α_b α_b'*."""
    return amplitudes[..., None] * amplitudes[..., None, :].conj()


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The branches through some segments, each named by its Jz at the start.

    `amplitudes` has a row for the start and one after each segment. `rates` has each segment's
    κ/2 + iω, `signs` the mean factor on each register's Jz during it, and `axes` the registers'
    z axes at the end.
    """

    segments: Sequence[Segment]
    amplitudes: list[Complex]
    rates: list[Complex]
    signs: list[tuple[float, float]]
    axes: tuple[Axis, Axis]

    def within(self, index: int, x: ArrayLike) -> Complex:
        """The amplitudes after the fractions x of one segment."""
        return advance(self.amplitudes[index], self.rates[index], self.segments[index], x)

    def at(self, times: ArrayLike) -> Complex:
        """The amplitudes at these times, after any instant pulse there. Axes: time, branch."""
        ends = np.cumsum([segment.duration for segment in self.segments])
        times = np.asarray(times, dtype=float)
        places = np.searchsorted(ends, times, side="right")
        saved = np.tile(self.amplitudes[-1], (len(times), 1))
        for index in np.unique(places[places < len(ends)]):
            left = (ends[index] - times[places == index]) / self.segments[index].duration
            saved[places == index] = self.within(index, 1 - left)
        return saved

    def peak(self) -> float:
        """The largest |α| of any branch. A drive may swing out further than it ends."""
        peak = float(np.abs(self.amplitudes).max())
        fastest = np.abs(self.rates).max(axis=1).tolist() if self.rates else []
        for index, (segment, rate) in enumerate(zip(self.segments, fastest, strict=True)):
            turn = segment.duration * rate if segment.displacement else 0.0
            if turn > (0.0 if segment.envelope.radians else _STRAIGHT):
                x = np.linspace(0, 1, 34 if turn > 0.3 else 6)[1:-1]
                peak = max(peak, float(np.abs(self.within(index, x)).max()))
        return peak

    def photon_times(self) -> Real:
        """∫ |α|² dt in each segment, which times chi is the light shift. Axes: segment, branch."""
        integrals = np.zeros((len(self.segments), len(self.amplitudes[0])))
        for index, (segment, rates) in enumerate(zip(self.segments, self.rates, strict=True)):
            if segment.duration and segment.displacement:
                x, weights = product_nodes(rates, segment)
                integrals[index] = segment.duration * weights @ np.abs(self.within(index, x)) ** 2
            elif segment.duration:
                photons = mean_photons(self.amplitudes[index], segment, 2 * rates[0].real)
                integrals[index] = segment.duration * photons
        return integrals

    def phases(self) -> Real:
        """Each branch's geometric phase: without loss or Kerr it ends as exp(i·phase)|α>."""
        total = np.zeros(len(self.amplitudes[0]))
        for segment, start, rates in zip(self.segments, self.amplitudes, self.rates, strict=False):
            if segment.displacement and segment.duration:
                total += geometric_phase(start, rates, segment, 1.0)
            elif segment.displacement:
                total += (segment.displacement * start.conj()).imag
        return total

    def registers_interaction(self, branches: Branches, equation: Equation) -> Real:
        """The energy between the two registers. Axes: segment, branch."""
        rate = sum(equation.rate(term) for term in equation.terms if term.joins_registers)
        return np.outer(np.prod(self.signs, axis=1), rate * branches.by_register.prod(axis=0))

    def log_coherences(self) -> Complex:
        """The log of the factor on each |b><b'|, with a linear mode traced out at the end.

        It grows at the rate -i (ω_b - ω_b') α_b α_b'*, under loss and drives alike.
        """
        # Segments with the same rates share their factors, so each such set costs two products.
        alike: dict[int, list[int]] = {}
        for index, segment in enumerate(self.segments):
            if segment.duration and any(segment.coupling):
                alike.setdefault(id(self.rates[index]), []).append(index)
        total = np.zeros((len(self.amplitudes[0]),) * 2, dtype=complex)
        for indices in alike.values():
            rates = self.rates[indices[0]]
            frequencies = 1j * rates.imag
            beats = frequencies[:, None] - frequencies
            free = [i for i in indices if not self.segments[i].displacement]
            if free:
                starts = np.array([self.amplitudes[i] for i in free])
                ends = np.array([self.amplitudes[i + 1] for i in free])
                change = ends.T.dot(ends.conj()) - starts.T.dot(starts.conj())
                total += change * (beats / (beats + (2 * rates.item(0).real or 1e-300)))
            if driven := [i for i in indices if self.segments[i].displacement]:
                total -= beats * self._overlap_integral(driven)
        return total

    def _overlap_integral(self, indices: list[int]) -> Complex:
        """∫ α_b α_b'* dt over driven segments with the same rates."""
        rates = self.rates[indices[0]]
        total = np.zeros((len(rates),) * 2, dtype=complex)
        known: dict[object, tuple[Complex, Complex]] = {}
        for first in range(0, len(indices), _SEGMENTS_AT_ONCE):
            rows = []
            for index in indices[first : first + _SEGMENTS_AT_ONCE]:
                segment = self.segments[index]
                if (key := (segment.duration, segment.envelope)) not in known:
                    x, weights = product_nodes(rates, segment)
                    root = np.sqrt(weights * segment.duration)[:, None]
                    exponents, x = rates * segment.duration, x[:, None]
                    response = segment.envelope.response(exponents, x)
                    known[key] = root * np.exp(-exponents * x), root * response
                free, response = known[key]
                rows.append(self.amplitudes[index] * free + segment.displacement * response)
            path = np.concatenate(rows)
            total += path.T @ path.conj()
        return total


def propagate(
    segments: Sequence[Segment],
    branches: Branches,
    environment: Environment,
    start: Complex | complex = 0j,
    axes: tuple[Axis, Axis] = (UPRIGHT, UPRIGHT),
) -> Trajectory:
    """Follows the branches from these amplitudes, and from registers already turned to `axes`."""
    equation = equation_of(environment)
    damping, nonlinear = equation.mode_damping, Form.NONLINEARITY in equation.forms
    instant = np.zeros(branches.m.shape[1], dtype=complex)
    now = instant + start
    amplitudes, all_signs = [now], []
    all_rates: list[Complex] = []
    known: dict[object, tuple[Complex, Real | float]] = {}
    maps: dict[object, tuple[Complex, Complex | None]] = {}
    runs = _runs_of_samples(segments) if nonlinear else {}
    while (index := len(all_rates)) < len(segments):
        duration, displacement, rotations, coupling, envelope = segment = segments[index]
        signs, rates = (axes[0][2], axes[1][2]), instant
        if rotations != (None, None):
            data, ancilla = rotations
            if duration:
                signs = _mean_z(axes[0], data, envelope), _mean_z(axes[1], ancilla, envelope)
            axes = rotated_axis(axes[0], data), rotated_axis(axes[1], ancilla)
        if duration:
            if (key := (coupling[0] * signs[0], coupling[1] * signs[1])) not in known:
                linear, quartic = branches.frequencies(segment, equation, signs)
                known[key] = damping / 2 + 1j * linear, quartic
            rates, quartic = known[key]
            if run := runs.get(index):
                path, run_rates = _through_samples(now, run, rates, quartic)
                amplitudes += list(path)
                all_rates += list(run_rates)
                all_signs += [signs] * len(run)
                now = path[-1]
                continue
            if nonlinear:
                rates = rates + 1j * quartic * mean_photons(now, segment, damping)
                now = advance(now, rates, segment, 1.0)
            else:
                if (same := (key, duration, displacement and envelope)) not in maps:
                    response = envelope.response(rates * duration, 1.0) if displacement else None
                    maps[same] = np.exp(rates * -duration), response
                decay, response = maps[same]
                now = now * decay if response is None else now * decay + displacement * response
        elif displacement:
            now = now + displacement
        amplitudes.append(now)
        all_rates.append(rates)
        all_signs.append(signs)
    return Trajectory(segments, amplitudes, all_rates, all_signs, axes)


def _runs_of_samples(segments: Sequence[Segment]) -> dict[int, list[Segment]]:
    """Long runs of square segments that have one coupling and rotate nothing, by first index."""

    def coupling_of_sample(segment: Segment) -> tuple[float, float] | None:
        is_sample = segment.duration and not (segment.envelope.radians or any(segment.rotations))
        return segment.coupling if is_sample else None

    runs, index = {}, 0
    for coupling, group in groupby(segments, coupling_of_sample):
        if len(run := list(group)) >= _FEWEST_SAMPLES and coupling:
            runs[index] = run
        index += len(run)
    return runs


def _through_samples(
    start: Complex, run: Sequence[Segment], rates: Complex, quartic: Real | float
) -> tuple[Complex, Complex]:
    """The amplitudes after each sample, and the rates in it with Kerr's mean field."""
    from gpg.model.sampled_drive import follow_samples  # Other pulses need no numba.

    kicks = np.array([segment.displacement for segment in run], dtype=complex)
    durations = np.array([segment.duration for segment in run], dtype=float)
    frequencies, kerr = np.array(np.broadcast_arrays(rates.imag, quartic))[:, None]
    rows, damping = np.zeros(len(run), dtype=np.int64), 2 * float(rates[0].real)
    return follow_samples(start, kicks, durations, rows, frequencies, kerr, damping)[:2]
