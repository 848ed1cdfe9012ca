"""Pulses as channels that can be differentiated: the closed form, and a mean field beyond it.

Pulses are cut into layers, after each rotation that mixes the branches. A layer acts as a
factor on each pair of branches, then as the spins' noise, and then as the product of its rotations.
That is the closed form where it applies and rotations are instant. Elsewhere it is an estimate: the
mode is emptied between layers, is never warm, and sees neither a jump of a spin nor an error in
a flip. The errors that its photons give the flips add as probabilities.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from operator import matmul
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.estimate.tape import Variable
from gpg.engines.spins.linear_maps import Generator, Matrix, SpinMap, apply_maps, exponential
from gpg.engines.spins.maps import dephasing_maps, spin_maps
from gpg.engines.spins.storage import NO_QUBITS, Storage, Storages, joint_branches
from gpg.engines.spins.superoperators import commutator, rotating_frame, spin_generator, summed
from gpg.errors import InputError
from gpg.model.adjoint import MeanField
from gpg.model.branches import UPRIGHT, outer, propagate, rotated_axis
from gpg.model.calibration import miscalibrate_pulse
from gpg.model.device import Calibration, Environment
from gpg.model.homodyne import (
    edge_densities,
    port_decoherence,
    port_gain,
    quadrature_gain,
    window_factors,
)
from gpg.model.pulses import REGISTERS, Count, Displace, Homodyne
from gpg.model.segments import Operation, Rotation, Segment, waiting
from gpg.model.terms import ONE, A, Equation, Form, equation_of
from gpg.spin.channels import Sparse
from gpg.spin.operators import spin_operators
from gpg.spin.spinor import Spinor

# The columns of `parameters`. The ancilla's angle and phase follow the data's.
DURATION, REAL, IMAGINARY, ANGLE, PHASE = range(5)
PARAMETERS = 7
_ROUNDING = 1e-11
# The part of a log coherence that two registers may share and still be kept apart. It is larger
# where they are too large to be stored jointly.
_NEGLIGIBLE, _MOST_JOINT_ELEMENTS = (1e-3, 0.3), 20_000
# A step's operations from one index up to another.
Span: TypeAlias = tuple[int, int]


def parameters(operation: Operation) -> tuple[float, ...]:
    if not isinstance(operation, Segment):
        return (0.0,) * PARAMETERS
    drive, (data, ancilla) = operation.displacement, operation.rotations
    return operation.duration, drive.real, drive.imag, *(data or (0, 0)), *(ancilla or (0, 0))


def layers(operations: Sequence[Operation]) -> Iterator[Span]:
    """Yields the span of segments of each layer. A composite flip counts as a whole."""
    first, axes = 0, [UPRIGHT, UPRIGHT]
    for index, operation in enumerate((*operations, None)):
        is_segment = isinstance(operation, Segment)
        rotations = operation.rotations if isinstance(operation, Segment) else ()
        if not is_segment or not (any(rotations) or abs(axes[0][2] * axes[1][2]) > 1 - _ROUNDING):
            if first < index:
                yield first, index
            first, axes = index + (not is_segment), [UPRIGHT, UPRIGHT]
        for register, rotation in enumerate(rotations):
            if rotation:
                axes[register] = rotated_axis(axes[register], rotation)


@dataclass(eq=False)
class OnRegister:
    """Maps on one register, of arrays with axes (operator, data's element, ancilla's element)."""

    register: int
    maps: Sequence[SpinMap]

    def apply(self, array: Complex, adjoint: bool) -> Complex:
        return apply_maps(self.maps, array, 1 + self.register, adjoint)

    def differentiate(self, states: Complex, observables: Complex) -> None:
        pass


@dataclass(eq=False)
class _Generated(OnRegister):
    """`slopes` are the figure's derivatives by a time under each of the stacked `generators`."""

    generators: Sparse
    slopes: Real = field(init=False)

    def __post_init__(self) -> None:
        self.slopes = np.zeros(self.generators.shape[0] // self.generators.shape[1])

    def differentiate(self, states: Complex, observables: Complex) -> None:
        size = states.shape[1 + self.register]
        states, observables = (
            one.swapaxes(0, 1 + self.register).reshape(size, -1) for one in (states, observables)
        )
        changes = (self.generators @ states).reshape(-1, states.size)
        self.slopes += (changes @ observables.conj().ravel()).real


class _Noise(NamedTuple):
    """A generator on a register. It acts while that is `upright` (1), upside down (-1) or either
    (0), for the time itself or, if it goes `by_photons`, for the coupled photons times the time."""

    generator: Generator
    matrix: Sparse
    upright: int
    by_photons: bool


def _check_terms(equation: Equation) -> None:
    for term in equation.only([Form.OTHER]).terms:
        local = term.spins is not None and not term.joins_registers
        if not (local and (term.mode == ONE or (term.is_jump and term.mode == A))):
            raise InputError(f"{term.key}: tune has no estimate of this term, so it cannot use it")


@lru_cache(maxsize=128)
def _noises(storage: Storage, equation: Equation) -> list[_Noise]:
    """Lists a register's noise generators. A jump that takes a photon scales with their number."""
    _check_terms(equation)
    scattering = (replace(t, mode=ONE) for t in equation.terms if t.spins and t.mode == A)
    rows: list[tuple[Sparse, int, bool]] = []
    for part in (equation, Equation(equation.device, equation.noise, tuple(scattering))):
        up, down = (spin_generator(storage, part, rotating_frame(angle)) for angle in (0, math.pi))
        if abs(up - down).max() > 1e-12 * abs(up).max():
            rows += [(up, 1, part is not equation), (down, -1, part is not equation)]
        elif abs(up).max():
            rows.append((up, 0, part is not equation))
    return [_Noise(Generator(row[0]), *row) for row in rows]


@lru_cache(maxsize=128)
def _torques(storage: Storage) -> tuple[list[float], Sparse]:
    """Each strength with which qubits rotate, and those qubits' generators about x, y and z."""
    strengths = [1 + offsets.rotation_angle for _, offsets in storage.groups]
    distinct = sorted(set(strengths))
    generators = [
        commutator(storage, spin, [other == strength for other in strengths])
        for strength in distinct
        for spin in spin_operators(2)
    ]
    return distinct, sparse.vstack(generators, format="csr")


def _rotation_maps(storage: Storage, rotations: list[Rotation]) -> list[SpinMap]:
    rz, still = 0.0, equation_of(Environment())
    if storage.exact_rotations:
        product = Spinor()
        for rotation in rotations:
            product = product.rotated(*rotation)
        rz, angle, phase = product.split()
        angle = math.pi if angle > math.pi - _ROUNDING else angle
        rotations = [Rotation(angle, phase)] * (angle > _ROUNDING)
    segments = (Segment(0.0, 0j, (rotation, None)) for rotation in rotations)
    maps = spin_maps(segments, 0, storage, still)
    return maps + dephasing_maps(
        storage, still, 0.0, -rz * storage.m if abs(rz) > _ROUNDING else None
    )


@dataclass(eq=False)
class SpinReading:
    """A reading that the mode has no part in, as a map for each window."""

    windows: tuple[OnRegister, ...]


@lru_cache(maxsize=32)
def count_reading(
    storages: Storages, windows: tuple[Count, ...], environment: Environment
) -> SpinReading:
    register, equation = REGISTERS.index(windows[0].register), equation_of(environment)
    maps = (spin_maps([window], register, storages[register], equation) for window in windows)
    return SpinReading(tuple(OnRegister(register, channel) for channel in maps))


@lru_cache(maxsize=32)
def spin_reading(storage: Storage) -> SpinReading:
    """A perfect reading of the data's total spin: first any j below the highest, then that one.

    The projector is a polynomial in J², which has a matrix among unequal qubits too.
    """
    ones, spins = [1.0] * len(storage.groups), np.arange(storage.qubits / 2, -0.25, -1)
    highest, *others = (spins * (spins + 1)).tolist()
    identity, projectors = sparse.identity(storage.size, format="csr"), []
    for side in zip(*(summed(storage, spin, ones) for spin in spin_operators(2)), strict=True):
        squared = sum(component @ component for component in side)
        factors = ((squared - other * identity) / (highest - other) for other in others)
        projectors.append(reduce(matmul, factors, identity))
    lower = OnRegister(0, [Matrix(identity - projector) for projector in projectors])
    return SpinReading((lower, OnRegister(0, list(map(Matrix, projectors)))))


class Factor:
    """What the mode does to the pairs of branches of some `storages`, for each window or for none.

    The `variables` have axes (data's pair, ancilla's pair).
    """

    def __init__(
        self,
        storages: Storages,
        logs: Complex,
        ends: Complex,
        windows: Sequence[Homodyne] = (),
        efficiency: float = 1.0,
    ) -> None:
        self.storages, self._logs, self._ends = storages, logs, ends
        self._windows, self._efficiency = windows, efficiency
        self._values = [window_factors(window, ends, logs, efficiency) for window in windows]
        self._values = self._values or [np.exp(logs)]
        data, ancilla = self._shape = tuple(len(storage.m) for storage in storages)
        self.variables = [
            Variable(value.reshape(self._shape * 2).swapaxes(1, 2).reshape(data**2, ancilla**2))
            for value in self._values
        ]

    def adjoint(self, by_readout: Real) -> tuple[Complex, Complex]:
        """The derivatives by the log coherences and by the last amplitudes."""
        (data, ancilla), ends = self._shape, self._ends
        by_logs, by_ends = np.zeros_like(self._logs), np.zeros_like(ends)
        for index, (variable, value) in enumerate(zip(self.variables, self._values, strict=True)):
            if variable.gradient is None:
                continue
            by_pair = variable.gradient.conj().reshape(data, data, ancilla, ancilla)
            by_logs += (weights := by_pair.swapaxes(1, 2).reshape(value.shape)) * value
            for window in self._windows[index : index + 1]:
                edges = edge_densities(window, ends, self._logs, self._efficiency)
                low, high = (weights * edge for edge in edges)
                by_centre = (low - high).sum(axis=1) + (low - high).sum(axis=0).conj()
                by_ends += (by_window := by_centre * quadrature_gain(window, self._efficiency))
                by_readout[0] += (by_window @ ends).imag
                # An infinite edge has no density, so it does not matter where that is added.
                by_readout[index] -= low.sum().real
                by_readout[(index + 1) % len(by_readout)] += high.sum().real
        return by_logs, by_ends


class _Port(NamedTuple):
    """An open port's `port_gain` and `port_decoherence` for each branch."""

    gain: Complex
    decoherence: Complex

    def apply(self, logs: Complex, ends: Complex) -> tuple[Complex, Complex]:
        """The log coherences after the reading, and the amplitudes as the detector reads them."""
        return logs + outer(ends) * self.decoherence, ends * self.gain

    def by_ends(self, by_logs: Complex, by_read: Complex, ends: Complex) -> Complex:
        """The derivative by the amplitudes that the port finds, from those by its results."""
        weights = by_logs * self.decoherence
        return np.asarray(by_read * self.gain + (weights + weights.conj().T) @ ends.conj())


class Layer:
    """Its `factors` act first, and then the `channels` in order.

    An ancilla `at_rest` only shifts the mode's frequency. The registers `meet` if they share a
    factor. An echo that leaves them next to no effect on each other gives each its own.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        windows: Sequence[Homodyne],
        storages: Storages,
        at_rest: bool,
        environment: Environment,
        calibration: Calibration,
    ) -> None:
        self._segments, self._environment, self._storages = segments, environment, storages
        self._equation = equation = equation_of(environment)
        self._gain = cast(Displace, miscalibrate_pulse(Displace(1), calibration)).amplitude
        self._strength = 1 + calibration.rotation_angle
        awake = (0,) if at_rest else (0, 1)
        lit = next((i for i, one in enumerate(segments) if one.displacement), len(segments))
        involved = [r for r in awake if any(one.couples(r) for one in segments[lit:])]
        if equation.joins_registers and storages[1].qubits and any(s.duration for s in segments):
            involved = list(awake)
        data, ancilla = (s if r in involved else NO_QUBITS for r, s in enumerate(storages))
        branches = joint_branches((data, ancilla), storages[1] if at_rest else NO_QUBITS)
        if self._gain != 1:
            segments = [
                Segment(s[0], s[1] * self._gain, *s[2:]) if s.displacement else s for s in segments
            ]
        trajectory = propagate(segments, branches, environment)
        self._mode = MeanField(trajectory, branches, equation, (data.qubits, ancilla.qubits))
        self._port = None
        if windows and windows[0].port:
            wait, signs = waiting(0.0, environment.device), [axis[2] for axis in trajectory.axes]
            conditions = branches.frequencies(wait, equation, signs)[0], equation.mode_damping
            self._port = _Port(*(f(windows[0], *conditions) for f in (port_gain, port_decoherence)))
        self.factors: list[Factor] = []
        if involved or windows:
            read = [cast(Homodyne, miscalibrate_pulse(one, calibration)) for one in windows]
            self.factors = self._factors((data, ancilla), read)
        self.meet = len(involved) > len(self.factors)
        self._signs = np.array(trajectory.signs).T
        self._noises = [noise for r in awake for noise in self._noise(r)]
        self._rotations = list(filter(None, map(self._rotation, awake)))
        self.channels = [channel for channel, _, _ in self._noises] + self._rotations

    def _factors(self, storages: Storages, windows: Sequence[Homodyne]) -> list[Factor]:
        logs, ends = self._mode.log_coherences(), self._mode.trajectory.amplitudes[-1]
        logs, ends = self._port.apply(logs, ends) if self._port else (logs, ends)
        efficiency, (data, ancilla) = self._environment.noise.homodyne_efficiency, storages
        if data.qubits and ancilla.qubits:
            shape = len(data.m), len(ancilla.m)
            joint, grid = logs.reshape(shape * 2), ends.reshape(shape)
            on_data = np.einsum("anbn->ab", joint) / shape[1]
            on_ancilla = np.einsum("anam->nm", joint) / shape[0]
            # What every branch loses must count only once.
            on_ancilla -= np.trace(on_ancilla) / shape[1]
            shared = np.abs(joint - on_data[:, None, :, None] - on_ancilla[:, None]).max()
            large = data.size * ancilla.size > _MOST_JOINT_ELEMENTS
            if shared + bool(windows) * np.abs(grid - grid[:, :1]).max() < _NEGLIGIBLE[large]:
                return [
                    Factor((data, NO_QUBITS), on_data, grid.mean(axis=1), windows, efficiency),
                    Factor((NO_QUBITS, ancilla), on_ancilla, grid.mean(axis=0)),
                ]
        return [Factor(storages, logs, ends, windows, efficiency)]

    def _noise(self, register: int) -> Iterator[tuple[_Generated, Real, Real]]:
        """Each channel, and its time for a unit of each segment's duration: in all, and as far as
        that grows with each photon. The generators do not commute, so each is its own channel."""
        durations = [segment.duration for segment in self._segments]
        noises = _noises(self._storages[register], self._equation)
        for noise in noises if any(durations) else ():
            shares = (1 + noise.upright * self._signs[register]) / (1 + abs(noise.upright))
            per_photon = np.zeros_like(shares)
            if noise.by_photons:
                per_photon = shares * [abs(s.coupling[register]) for s in self._segments]
                shares = per_photon * self._mode.photons()
            decay = exponential(noise.generator, float(shares @ durations))
            yield _Generated(register, [decay], noise.matrix), shares, per_photon

    def _rotation(self, register: int) -> _Generated | None:
        nominal = filter(None, (segment.rotations[register] for segment in self._segments))
        if not (rotations := [Rotation(angle * self._strength, phase) for angle, phase in nominal]):
            return None
        storage = self._storages[register]
        return _Generated(register, _rotation_maps(storage, rotations), _torques(storage)[1])

    def add_gradient(self, by_segment: Real, by_readout: Real) -> None:
        """Adds the derivatives once the tape has gone back. `by_readout` is as in `Gradient`."""
        by_photons = np.zeros(len(self._segments))
        for noise, shares, per_photon in self._noises:
            by_segment[:, DURATION] += noise.slopes * shares
            by_photons += noise.slopes * per_photon * [s.duration for s in self._segments]
        if self.factors:
            (by_logs, by_ends), *others = (factor.adjoint(by_readout) for factor in self.factors)
            for on_ancilla, _ in others:
                data, ancilla = (np.eye(len(one)) / len(one) for one in (by_logs, on_ancilla))
                on_ancilla = on_ancilla - ancilla * on_ancilla.sum()
                by_logs = np.kron(by_logs, ancilla) + np.kron(data, on_ancilla)
                by_ends = np.repeat(by_ends / len(ancilla), len(ancilla))
            if self._port:
                by_ends = self._port.by_ends(by_logs, by_ends, self._mode.trajectory.amplitudes[-1])
            by_displacement, by_duration = self._mode.adjoint(by_logs, by_ends, by_photons)
            by_segment[:, DURATION] += by_duration
            by_segment[:, REAL] += (by_displacement * self._gain).real
            by_segment[:, IMAGINARY] -= (by_displacement * self._gain).imag
        for rotation in self._rotations:
            strengths = _torques(self._storages[rotation.register])[0]
            for strength, torque in zip(strengths, rotation.slopes.reshape(-1, 3), strict=True):
                self._add_torque(by_segment, rotation.register, strength * self._strength, torque)

    def _add_torque(self, by_segment: Real, register: int, strength: float, torque: Real) -> None:
        """Turns the torque back through the rotations. A phase is a z rotation on either side."""
        x, y, z = torque.tolist()
        for row, segment in zip(by_segment[::-1], reversed(self._segments), strict=True):
            if rotation := segment.rotations[register]:
                (angle, phase), later = rotation, z
                row[ANGLE + 2 * register] += strength * (x * math.cos(phase) + y * math.sin(phase))
                x, y, z = rotated_axis((x, y, z), Rotation(-angle * strength, phase))
                row[PHASE + 2 * register] += later - z
