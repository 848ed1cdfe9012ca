"""What pulses and noise do to one register that is not entangled with the mode."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from gpg.arrays import Complex
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.model.device import Environment
from gpg.model.pulses import Insert, Pulse, QubitDensity, Rotate, half_turns, names
from gpg.spin import channels
from gpg.spin.channels import LOWERING, SPIN_Z, Sparse
from gpg.spin.operators import rotation, spin_operators
from gpg.spin.sectors import sectors_of

_SERIES_STEP = 2.0
# After this many lifetimes, what is left to decay is below rounding.
_SETTLED = 90.0
_ALWAYS_DENSE = 120
_DENSE_AT_MOST = 2000


class SpinMap(Protocol):
    """A linear map on arrays with axes (operator, element), and its adjoint."""

    def apply(self, states: Complex, adjoint: bool) -> Complex: ...


def apply_maps(
    maps: Sequence[SpinMap], states: Complex, axis: int = -1, adjoint: bool = False
) -> Complex:
    """Plays the maps along one axis, or carries observables back through them."""
    if not maps:
        return states
    moved = states.swapaxes(axis, -1)
    flat = moved.reshape(-1, moved.shape[-1])
    for one in reversed(maps) if adjoint else maps:
        flat = one.apply(flat, adjoint)
    return flat.reshape(*moved.shape[:-1], -1).swapaxes(axis, -1)


@dataclass(frozen=True)
class _Diagonal:
    factors: Complex

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        return states * (self.factors.conj() if adjoint else self.factors)


@dataclass(frozen=True)
class _Flip:
    qubits: int

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        return states.take(sectors_of(self.qubits).flipped, axis=1)


@dataclass(frozen=True)
class _Matrix:
    matrix: Sparse

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        return np.asarray(((self.matrix.conj().T if adjoint else self.matrix) @ states.T).T)


class _Rotation:
    def __init__(self, qubits: int, angle: float, phase: float) -> None:
        self.sectors = sectors_of(qubits)
        self.unitaries = [rotation(size, angle, phase) for size in self.sectors.dimensions]

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        blocks = []
        for sector, unitary in enumerate(self.unitaries):
            left, right = unitary, unitary.conj().T
            if adjoint:
                left, right = right, left
            blocks.append(
                (left @ self.sectors.block(states, sector) @ right).reshape(len(states), -1)
            )
        return np.concatenate(blocks, axis=1)


class _Generator:
    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix.tocsr()
        self.adjoint = matrix.conj().T.tocsr()
        self.norm = channels.column_norm(matrix)


@dataclass(frozen=True)
class _Series:
    """exp(time · generator), by a Taylor series in steps short enough to lose no digits."""

    generator: _Generator
    time: float

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        matrix = self.generator.adjoint if adjoint else self.generator.matrix
        reach = self.generator.norm * self.time
        steps = max(1, math.ceil(reach / _SERIES_STEP))
        if steps > MOST_STEPS:
            raise too_many_steps(None)
        total = np.array(states.T, dtype=complex, order="C")
        for _ in range(steps):
            term, order, next_size = total, 1, reach / steps
            while next_size > 1e-16:
                term = matrix @ term
                term *= self.time / steps / order
                total += term
                order += 1
                next_size *= reach / steps / order
        return total.T


@lru_cache(maxsize=64)
def _dense_exponential(generator: _Generator, time: float) -> SpinMap:
    from scipy.linalg import expm

    return _Matrix(expm(time * generator.matrix.toarray()))


def _exponential(generator: _Generator, time: float) -> SpinMap:
    size, reach = generator.matrix.shape[0], generator.norm * time
    if reach > _SERIES_STEP and size <= _DENSE_AT_MOST and (size <= _ALWAYS_DENSE or reach > size):
        return _dense_exponential(generator, time)
    return _Series(generator, time)


@lru_cache(maxsize=32)
def _unit_generator(qubits: int, relaxation: bool) -> _Generator:
    # (1/2) D[Z] = 2 D[Z/2]
    operator = LOWERING if relaxation else math.sqrt(2) * SPIN_Z
    return _Generator(channels.local_dissipator(qubits, operator))


def _decay(qubits: int, relaxation: bool, lifetimes: float) -> SpinMap:
    return _exponential(_unit_generator(qubits, relaxation), min(lifetimes, _SETTLED))


def relaxation_generator(qubits: int) -> Sparse:
    """Σ D[σ-_i]."""
    return _unit_generator(qubits, True).matrix


def spin_generator(qubits: int, environment: Environment, frame: Complex) -> Sparse:
    """All the spins' own evolution, seen from a frame in which each qubit's A is frame† A frame."""
    noise = environment.noise
    z, lowering = (frame.conj().T @ operator @ frame for operator in (SPIN_Z, LOWERING))
    total = environment.device.qubit_detuning * channels.commutator(qubits, z)
    if noise.dephasing:
        total = total + 2 * noise.dephasing * channels.local_dissipator(qubits, z)
    if noise.collective_dephasing:
        total = total + 2 * noise.collective_dephasing * channels.collective_dissipator(qubits, z)
    if noise.relaxation:
        total = total + noise.relaxation * channels.local_dissipator(qubits, lowering)
    return total


@lru_cache(maxsize=16)
def _drive_parts(qubits: int, environment: Environment) -> tuple[Sparse, Sparse]:
    still = spin_generator(qubits, environment, np.eye(2, dtype=complex))
    return still, channels.commutator(qubits, spin_operators(2)[0])


@lru_cache(maxsize=64)
def _driven(qubits: int, environment: Environment, angle: float, duration: float) -> SpinMap:
    still, drive = _drive_parts(qubits, environment)
    return _exponential(_Generator(duration * still + angle * drive), 1.0)


@lru_cache(maxsize=16)
def _insertion(qubits: int, state: QubitDensity) -> SpinMap:
    return _Matrix(channels.insertion(qubits, np.array(state)))


def _about_z(qubits: int, angle: float, spread: float = 0.0) -> SpinMap:
    """exp(-i angle Jz), and the decay exp(-spread (m - m')²)."""
    sectors = sectors_of(qubits)
    distance = sectors.ket - sectors.bra
    return _Diagonal(np.exp(distance * (-1j * angle - spread * distance)))


def dephasing_maps(
    qubits: int, environment: Environment, time: float, z_angle: float = 0.0
) -> list[SpinMap]:
    """Local and collective dephasing, and a turn about z. All commute with each other."""
    noise = environment.noise
    maps = []
    if noise.dephasing * time:
        maps.append(_decay(qubits, False, noise.dephasing * time))
    if z_angle or noise.collective_dephasing * time:
        maps.append(_about_z(qubits, z_angle, noise.collective_dephasing * time))
    return maps


def disturbs_rotations(environment: Environment) -> bool:
    """Whether a rotation that takes time differs from an instant one."""
    noise = environment.noise
    return bool(
        noise.dephasing
        or noise.collective_dephasing
        or noise.relaxation
        or environment.device.qubit_detuning
    )


def spin_maps(
    pulses: Iterable[Pulse], register: str, qubits: int, environment: Environment
) -> list[SpinMap]:
    """The pulses' effect on one register, leaving out its coupling to the mode."""
    maps: list[SpinMap] = []
    relaxation = environment.noise.relaxation
    # Idle time and π flips are gathered, since dephasing commutes with flips.
    idle, z_angle, flipped = 0.0, 0.0, False

    def flush() -> None:
        nonlocal idle, z_angle, flipped
        if flipped:
            maps.append(_Flip(qubits))
        if relaxation * idle:
            maps.append(_decay(qubits, True, relaxation * idle))
        maps.extend(dephasing_maps(qubits, environment, idle, z_angle))
        idle, z_angle, flipped = 0.0, 0.0, False

    for pulse in pulses:
        if isinstance(pulse, Rotate) and names(pulse.register, register):
            if pulse.duration and disturbs_rotations(environment):
                z_angle -= pulse.phase
                flush()
                maps.append(_driven(qubits, environment, pulse.angle, pulse.duration))
                z_angle = pulse.phase
            elif (turns := half_turns(pulse.angle)) is None:
                flush()
                maps.append(_Rotation(qubits, pulse.angle, pulse.phase))
            elif turns % 2:
                if relaxation * idle:
                    flush()
                z_angle, flipped = 2 * pulse.phase - z_angle, not flipped
        elif isinstance(pulse, Insert) and register == "data":
            flush()
            maps.append(_insertion(qubits, pulse.state))
            qubits += 1
        else:
            idle += pulse.duration
            z_angle += environment.device.qubit_detuning * pulse.duration
    flush()
    return maps
