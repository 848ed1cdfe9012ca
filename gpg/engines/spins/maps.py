"""What segments and noise do to one register that is not entangled with the mode."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.spins.linear_maps import (
    Diagonal,
    Generator,
    Matrix,
    OnGroup,
    Permutation,
    SpinMap,
    exponential,
    time_ordered_exponential,
)
from gpg.engines.spins.storage import NO_QUBITS, Storage, joint_branches
from gpg.engines.spins.superoperators import SPIN_X, commutator, spin_generator
from gpg.model.counting import kept_chances
from gpg.model.device import Noise, Offsets
from gpg.model.envelopes import Envelope
from gpg.model.pulses import REGISTERS, Count, Delete, Insert, QubitDensity, half_turns
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import SPIN_DEPHASINGS, SPIN_FLIPS, Equation, Form, QubitOperator
from gpg.spin import channels
from gpg.spin.channels import Sparse
from gpg.spin.operators import rotation, spin_operators
from gpg.spin.sectors import sectors_of

# After this many lifetimes, what is left to decay is below rounding.
_SETTLED = 180.0
_FEW_OPERATORS = 16
# Each single-qubit jump operator's share of a rate.
JumpShares: TypeAlias = tuple[tuple[QubitOperator, float], ...]
_LABORATORY_FRAME = np.eye(2, dtype=complex)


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


def _on_group(storage: Storage, group: int, inner: SpinMap) -> SpinMap:
    if len(storage.groups) == 1:
        return inner
    return OnGroup(inner, math.prod(storage.shape[:group]), math.prod(storage.shape[group + 1 :]))


def rotation_maps(storage: Storage, turn: Rotation, nominal: bool = False) -> list[SpinMap]:
    """An instant rotation, with each qubit's own strength unless `nominal`."""
    maps = []
    for index, (qubits, offsets) in enumerate(storage.groups):
        angle = turn.angle * (1 if nominal else 1 + offsets.rotation_angle)
        maps.append(_on_group(storage, index, _Rotation(qubits, angle, turn.phase)))
    return maps


@lru_cache(maxsize=256)
def qubit_jumps(equation: Equation, offsets: Offsets) -> tuple[float, JumpShares]:
    """The total rate of an equation of one qubit's own jumps, and each operator's share of it."""
    rates: dict[QubitOperator, float] = {}
    for term in equation.terms:
        assert term.spins is not None
        operator = term.spins.operator
        rates[operator] = rates.get(operator, 0.0) + equation.rate(term, offsets)
    total = sum(rates.values())
    return total, tuple((jump, round(rate / total, 14)) for jump, rate in rates.items() if rate)


@lru_cache(maxsize=32)
def _unit_generator(qubits: int, shares: JumpShares) -> Generator:
    """Builds the dissipator of these jumps at unit rate, so that a sweep can reuse it."""
    each = (share * channels.local_dissipator(qubits, np.array(op)) for op, share in shares)
    return Generator(sum(each))


def _decay_maps(storage: Storage, jumps: Equation, time: float) -> list[SpinMap]:
    maps = []
    for index, (qubits, offsets) in enumerate(storage.groups if time and jumps.terms else ()):
        rate, shares = qubit_jumps(jumps, offsets)
        if rate and qubits:
            decay = exponential(_unit_generator(qubits, shares), min(rate * time, _SETTLED))
            maps.append(_on_group(storage, index, decay))
    return maps


@lru_cache(maxsize=16)
def _idle_generator(storage: Storage, equation: Equation) -> Generator:
    return Generator(spin_generator(storage, equation, _LABORATORY_FRAME))


@lru_cache(maxsize=16)
def _drive_generator(storage: Storage, axis: float) -> Sparse:
    operator = math.cos(axis) * SPIN_X + math.sin(axis) * spin_operators(2)[1]
    return commutator(storage, operator, (1 + off.rotation_angle for _, off in storage.groups))


@lru_cache(maxsize=256)
def _driven(
    storage: Storage, equation: Equation, turn: Rotation, duration: float, envelope: Envelope
) -> list[SpinMap]:
    """A rotation that takes time."""
    independent = all(term.spins and term.spins.over == "each" for term in equation.on_spins_alone)
    if len(storage.groups) > 1 and independent:
        return [
            _on_group(storage, index, inner)
            for index, group in enumerate(storage.groups)
            for inner in _driven(Storage((group,)), equation, turn, duration, envelope)
        ]
    idle, drive = _idle_generator(storage, equation).matrix, _drive_generator(storage, turn.phase)
    return [time_ordered_exponential(duration * idle, turn.angle * drive, envelope)]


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


def _shares_of_a_weight(qubits: int) -> Real:
    """For each element, its sector's share of the bit strings that have its ket's weight."""
    sectors = sectors_of(qubits)
    strings = np.array([float(math.comb(qubits, weight)) for weight in range(qubits + 1)])
    return np.asarray(np.diff(strings, prepend=0)[sectors.sector] / strings[sectors.ket])


@lru_cache(maxsize=32)
def _counting(storage: Storage, count: Count, readout_error: float) -> SpinMap:
    """Builds a count's map, which mixes the bit strings of each group's weight evenly."""
    shares = np.ones(1)
    for group in storage.groups:
        shares = np.outer(shares, _shares_of_a_weight(group.qubits)).ravel()
    weights = np.rint(storage.m + storage.qubits / 2).astype(int)
    kept = kept_chances(count, storage.qubits, readout_error)[weights]
    populations = sparse.csr_array(storage.populations)
    return Matrix(sparse.csr_array((populations * shares).T * kept) @ populations)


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
    storage: Storage, equation: Equation, time: float, phases: Real | None = None
) -> list[SpinMap]:
    """Local and collective dephasing for a time, and exp(i·phase) on each branch."""
    maps = _decay_maps(storage, equation.only([Form.DEPHASING]), time)
    exposure = equation.total_rate(Form.COLLECTIVE_DEPHASING) * time / 2
    if exposure or phases is not None:
        turns = np.exp(1j * (0 * storage.m if phases is None else phases))
        factors = np.outer(turns, turns.conj())
        if exposure:
            factors *= np.exp(-exposure * np.subtract.outer(storage.m, storage.m) ** 2)
        maps.append(Diagonal(factors.take(storage.pairs)))
    return maps


def exact_half_turns(
    segment: Segment, register: int, storage: Storage, equation: Equation
) -> int | None:
    """Returns k if, but for the coupling, the segment only rotates the register by kπ, or None."""
    if (turn := segment.rotations[register]) is None:
        return 0
    if not storage.exact_rotations or (segment.duration and equation.on_spins_alone):
        return None
    return half_turns(turn.angle)


# A flip commutes with all of these but the precession, which it reverses.
_DIAGONAL = SPIN_DEPHASINGS | {Form.PRECESSION, Form.SPIN_INTERACTION}
# These commute with each other.
_COMMUTING = SPIN_DEPHASINGS | SPIN_FLIPS | {Form.PRECESSION}


class _Idling:
    """A flip, then a rotation about z, then a time without pulses, gathered into a few maps."""

    def __init__(self, equation: Equation) -> None:
        self._equation, forms = equation, {term.form for term in equation.on_spins_alone}
        self._diagonal = forms <= _DIAGONAL
        self._commuting = self._diagonal or forms <= _COMMUTING
        self._time = self._upright_time = self.z_angle = 0.0
        self._flipped = False

    def wait(self, time: float) -> None:
        self._time += time
        self._upright_time += time

    def flip(self, axis: float, storage: Storage) -> list[SpinMap]:
        """Gives the maps that cannot be moved past the flip."""
        maps = self.maps(storage) if self._time and not self._diagonal else []
        self._upright_time, self._flipped = -self._upright_time, not self._flipped
        self.z_angle = 2 * axis - self.z_angle
        return maps

    def maps(self, storage: Storage) -> list[SpinMap]:
        """Returns the maps for all that has been gathered, and starts anew."""
        equation, time = self._equation, self._time * self._commuting
        maps: list[SpinMap] = [Permutation(storage.flipped)] if self._flipped else []
        phases = -self.z_angle * storage.m if self.z_angle else None
        if time and equation.forms & {Form.PRECESSION, Form.SPIN_INTERACTION}:
            branches = joint_branches((storage, NO_QUBITS))
            phases = -self.z_angle * storage.m - time * branches.interaction(equation)
            phases -= self._upright_time * branches.precession(equation)
        if phases is not None or (time and equation.on_spins_alone):
            maps += dephasing_maps(storage, equation, time, phases)
            maps += _decay_maps(storage, equation.only(SPIN_FLIPS), time)
        if self._time and not self._commuting:
            maps.append(exponential(_idle_generator(storage, equation), self._time))
        self._time = self._upright_time = self.z_angle = 0.0
        self._flipped = False
        return maps


def spin_maps(
    operations: Iterable[Segment | Insert | Delete | Count],
    register: int,
    storage: Storage,
    equation: Equation,
) -> list[SpinMap]:
    """The operations' effect on one register, without the mode and the other register."""
    maps: list[SpinMap] = []
    idling = _Idling(equation)
    for operation in operations:
        if isinstance(operation, Count):
            if operation.register == REGISTERS[register]:
                maps += idling.maps(storage)
                maps.append(_counting(storage, operation, equation.noise.readout_error))
        elif not isinstance(operation, Segment):
            if register == 0:
                maps += idling.maps(storage)
                if isinstance(operation, Insert):
                    maps.append(_insertion(storage, operation.state))
                else:
                    maps.append(_deletion(storage))
                storage = storage.after(operation)
        elif (turn := operation.rotations[register]) is None:
            idling.wait(operation.duration)
        elif (turns := exact_half_turns(operation, register, storage, equation)) is not None:
            maps += idling.flip(turn.phase, storage) if turns % 2 else []
        elif operation.duration and equation.on_spins_alone:
            # Played about x, rotations about all axes share their map.
            axis = turn.phase * equation.is_symmetric_about_z
            idling.z_angle -= axis
            maps += idling.maps(storage)
            about_x = Rotation(turn.angle, turn.phase - axis)
            maps += _driven(storage, equation, about_x, operation.duration, operation.envelope)
            idling.z_angle = axis
        else:
            maps += idling.maps(storage) + rotation_maps(storage, turn)
    return maps + idling.maps(storage)
