"""What segments and noise do to one register that is not entangled with the mode."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gpg.arrays import Complex
from gpg.engines.linear_maps import (
    Diagonal,
    Generator,
    Matrix,
    OnGroup,
    Permutation,
    SpinMap,
    exponential,
    time_ordered_exponential,
)
from gpg.engines.storage import Storage
from gpg.model.device import Environment, Noise, Offsets
from gpg.model.envelopes import Envelope
from gpg.model.pulses import Delete, Insert, QubitDensity, half_turns
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import Ladder, active_jumps, jump_rate
from gpg.spin import channels
from gpg.spin.channels import LOWERING, SPIN_Z, Sparse
from gpg.spin.operators import rotation, spin_operators
from gpg.spin.sectors import sectors_of

# The jumps that this module plays.
SPIN_JUMPS = frozenset({"dephasing", "collective_dephasing", "relaxation", "excitation"})
SPIN_X = spin_operators(2)[0]
OPERATORS: dict[Ladder, Complex] = {"lowering": LOWERING, "raising": LOWERING.T, "number": SPIN_Z}
# After this many lifetimes, what is left to decay is below rounding.
_SETTLED = 180.0
_FEW_OPERATORS = 16
# Each single-qubit jump operator's share of a rate.
Shares: TypeAlias = tuple[tuple[Ladder, float], ...]


class _Rotation:
    def __init__(self, qubits: int, angle: float, phase: float) -> None:
        self.sectors = sectors_of(qubits)
        self.unitaries = [rotation(size, angle, phase) for size in self.sectors.dimensions]

    def apply(self, states: Complex, adjoint: bool) -> Complex:
        blocks = []
        for sector, unitary in enumerate(self.unitaries):
            left = unitary.conj().T if adjoint else unitary
            block, size = self.sectors.block(states, sector), len(unitary)
            if len(states) > _FEW_OPERATORS and size <= 8:
                # One large product is much faster than many tiny ones.
                blocks.append(block.reshape(len(states), -1) @ np.kron(left, left.conj()).T)
            else:
                blocks.append((left @ block @ left.conj().T).reshape(len(states), -1))
        return np.concatenate(blocks, axis=1)


def _on_group(storage: Storage, group: int, own: SpinMap) -> SpinMap:
    if len(storage.groups) == 1:
        return own
    return OnGroup(own, math.prod(storage.shape[:group]), math.prod(storage.shape[group + 1 :]))


def rotation_maps(storage: Storage, turn: Rotation, nominal: bool = False) -> list[SpinMap]:
    """An instant rotation, with each qubit's own strength unless `nominal`."""
    maps = []
    for index, (qubits, offsets) in enumerate(storage.groups):
        angle = turn.angle * (1 if nominal else 1 + offsets.rotation_angle)
        maps.append(_on_group(storage, index, _Rotation(qubits, angle, turn.phase)))
    return maps


@lru_cache(maxsize=256)
def qubit_jumps(noise: Noise, offsets: Offsets, moving: bool) -> tuple[float, Shares]:
    """The total rate of one qubit's jumps that do or do not move weight, and their shares."""
    rates = [
        (jump.operator, rate * (1 + getattr(offsets, jump.offset) if jump.offset else 1))
        for jump, rate in active_jumps(noise)
        if jump.acts_on == "qubit" and (jump.operator != "number") == moving
    ]
    total = sum(rate for _, rate in rates)
    return total, tuple((name, round(rate / total, 14)) for name, rate in rates if rate)


def _dissipator(qubits: int, shares: Shares, frame: Complex) -> Sparse:
    return sum(
        share * channels.local_dissipator(qubits, frame.conj().T @ OPERATORS[name] @ frame)
        for name, share in shares
    )


@lru_cache(maxsize=32)
def unit_generator(qubits: int, shares: Shares) -> Generator:
    """At unit rate, so that a sweep builds it once."""
    return Generator(_dissipator(qubits, shares, np.eye(2, dtype=complex)))


def _decay_maps(storage: Storage, noise: Noise, time: float, moving: bool) -> list[SpinMap]:
    maps = []
    for index, (qubits, offsets) in enumerate(storage.groups):
        rate, shares = qubit_jumps(noise, offsets, moving)
        if rate * time and qubits:
            decay = exponential(unit_generator(qubits, shares), min(rate * time, _SETTLED))
            maps.append(_on_group(storage, index, decay))
    return maps


def summed(storage: Storage, operator: Complex, weights: Iterable[float]) -> tuple[Sparse, Sparse]:
    """ρ -> Aρ and ρ -> ρA†, for A = Σ_i weight·A_i with one weight a group."""
    sides = [
        [weight * storage.lifted(index, side) for side in channels.one_sided(qubits, operator)]
        for index, ((qubits, _), weight) in enumerate(zip(storage.groups, weights, strict=True))
    ]
    left, right = map(sum, zip(*sides, strict=True))
    return left, right


def commutator(storage: Storage, operator: Complex, weights: Iterable[float]) -> Sparse:
    left, right = summed(storage, operator, weights)
    return -1j * (left - right)


def spin_generator(storage: Storage, environment: Environment, frame: Complex) -> Sparse:
    """All the spins' own evolution, seen from a frame in which each qubit's A is frame† A frame."""
    z, noise = frame.conj().T @ SPIN_Z @ frame, environment.noise
    detunings = (
        environment.device.qubit_detuning + own.qubit_frequency for _, own in storage.groups
    )
    total = commutator(storage, z, detunings)
    if collective := jump_rate(noise, "register", "number"):
        turn = commutator(storage, z, [1] * len(storage.groups))
        total = total + collective / 2 * (turn @ turn)
    for index, (qubits, offsets) in enumerate(storage.groups):
        for rate, shares in (qubit_jumps(noise, offsets, moving) for moving in (False, True)):
            if rate and qubits:
                total = total + rate * storage.lifted(index, _dissipator(qubits, shares, frame))
    return total


@lru_cache(maxsize=16)
def _drive_parts(storage: Storage, environment: Environment) -> tuple[Sparse, Sparse]:
    strengths = (1 + offsets.rotation_angle for _, offsets in storage.groups)
    still = spin_generator(storage, environment, np.eye(2, dtype=complex))
    return still, commutator(storage, SPIN_X, strengths)


@lru_cache(maxsize=256)
def _driven(
    storage: Storage, environment: Environment, angle: float, duration: float, envelope: Envelope
) -> list[SpinMap]:
    """A rotation about x that takes time."""
    if len(storage.groups) > 1 and not jump_rate(environment.noise, "register", "number"):
        return [
            _on_group(storage, index, own)
            for index, group in enumerate(storage.groups)
            for own in _driven(Storage((group,)), environment, angle, duration, envelope)
        ]
    still, drive = _drive_parts(storage, environment)
    return [time_ordered_exponential(duration * still, angle * drive, envelope)]


@lru_cache(maxsize=16)
def _insertion(storage: Storage, state: QubitDensity) -> SpinMap:
    density = np.array(state, dtype=complex)
    if len(storage.after(Insert(state)).groups) == len(storage.groups):
        return _on_group(storage, 0, Matrix(channels.insertion(storage.groups[0].qubits, density)))
    beside = sparse.kron(sparse.eye_array(storage.size), density.reshape(4, 1), format="csr")
    return Matrix(beside)


@lru_cache(maxsize=16)
def _deletion(storage: Storage) -> SpinMap:
    group = storage.deleted_group
    return _on_group(storage, group, Matrix(channels.deletion(storage.groups[group].qubits)))


@lru_cache(maxsize=16)
def _bit_flips(qubits: int) -> Generator:
    return Generator(channels.local_dissipator(qubits, 2 * SPIN_X))


def preparation_maps(storage: Storage, noise: Noise) -> list[SpinMap]:
    """Each qubit is flipped with the chance p, which is exp(t D[X]) at exp(-2t) = 1 - 2p."""
    if not noise.preparation_error:
        return []
    time = -math.log(max(1 - 2 * noise.preparation_error, 1e-20)) / 2
    return [
        _on_group(storage, index, exponential(_bit_flips(qubits), time))
        for index, (qubits, _) in enumerate(storage.groups)
        if qubits
    ]


def dephasing_maps(
    storage: Storage, noise: Noise, time: float, z_angle: float = 0.0, upright_time: float = 0.0
) -> list[SpinMap]:
    """Local and collective dephasing, and rotations about z. All commute with each other.

    The qubits' frequency offsets act for `upright_time`.
    """
    maps = _decay_maps(storage, noise, time, moving=False) if time else []
    spread = jump_rate(noise, "register", "number") * time / 2
    if z_angle or spread or (upright_time and not storage.one_frequency):
        phases = np.exp(-1j * (z_angle * storage.m + upright_time * storage.frequency_offsets))
        factors = np.outer(phases, phases.conj())
        if spread:
            factors *= np.exp(-spread * np.subtract.outer(storage.m, storage.m) ** 2)
        maps.append(Diagonal(factors.take(storage.pairs)))
    return maps


def disturbs_rotations(storage: Storage, environment: Environment) -> bool:
    """Whether a rotation that takes time differs from an instant one."""
    return bool(
        environment.device.qubit_detuning
        or not storage.one_frequency
        or any(jump.acts_on != "mode" for jump, _ in active_jumps(environment.noise))
    )


def exact_half_turns(
    segment: Segment, register: int, storage: Storage, environment: Environment
) -> int | None:
    """The register's angle over π, if but for the coupling that is all that the segment does."""
    if (turn := segment.rotations[register]) is None:
        return 0
    if not storage.exact_rotations or (
        segment.duration and disturbs_rotations(storage, environment)
    ):
        return None
    return half_turns(turn.angle)


def spin_maps(
    operations: Iterable[Segment | Insert | Delete],
    register: int,
    storage: Storage,
    environment: Environment,
) -> list[SpinMap]:
    """The operations' effect on one register, leaving out its coupling to the mode."""
    maps: list[SpinMap] = []
    noise = environment.noise
    relaxes = qubit_jumps(noise, Offsets(), True)[0]
    # Idle time and π flips are gathered, since dephasing commutes with flips.
    idle, upright, z_angle, flipped = 0.0, 0.0, 0.0, False

    def flush() -> None:
        nonlocal idle, upright, z_angle, flipped
        if flipped:
            maps.append(Permutation(storage.flipped))
        if relaxes * idle:
            maps.extend(_decay_maps(storage, noise, idle, moving=True))
        z_angle += environment.device.qubit_detuning * upright
        maps.extend(dephasing_maps(storage, noise, idle, z_angle, upright))
        idle, upright, z_angle, flipped = 0.0, 0.0, 0.0, False

    for operation in operations:
        if not isinstance(operation, Segment):
            if register == 0:
                flush()
                if isinstance(operation, Insert):
                    maps.append(_insertion(storage, operation.state))
                else:
                    maps.append(_deletion(storage))
                storage = storage.after(operation)
        elif (turn := operation.rotations[register]) is None:
            idle += operation.duration
            upright += operation.duration
        elif (turns := exact_half_turns(operation, register, storage, environment)) is not None:
            if turns % 2:
                if relaxes * idle:
                    flush()
                upright, z_angle, flipped = -upright, 2 * turn.phase - z_angle, not flipped
        elif operation.duration and disturbs_rotations(storage, environment):
            z_angle -= turn.phase
            flush()
            maps += _driven(
                storage, environment, turn.angle, operation.duration, operation.envelope
            )
            z_angle = turn.phase
        else:
            flush()
            maps += rotation_maps(storage, turn)
    flush()
    return maps
