"""A pointer for J² that knows nothing of the code.

A twist displaces the mode in proportion to (n·J)² for one axis n. The twists about three
orthogonal axes add up to J², but do not commute, so they are cut into short rounds.
"""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpg.arrays import Complex, Real
from gpg.gates.loop import Loop
from gpg.gates.lowering import BUSY
from gpg.gates.setting import Setting
from gpg.model.device import Noise
from gpg.model.homodyne import misreading
from gpg.model.pulses import Pulse
from gpg.spin.operators import projections, spin_operators

# More rounds are not worth their pulses once the splitting error is below this.
_NEGLIGIBLE_ERROR = 1e-5
_ROUNDS_TRIED = (1, 2, 3, 6, 9, 12, 15, 30, 45, 60, 90, 120, 180, 240)
# A dimmer carrier takes longer but loses less to the mode's noise.
_BRIGHTNESS_TRIED = (1.0, 0.5, 0.25)
_ROUND = ((0, 0.5), (1, 0.5), (2, 1.0), (1, 0.5), (0, 0.5))
_FIVEFOLD_AXIS = np.array([0, 2, 1 + math.sqrt(5)]) / math.hypot(2, 1 + math.sqrt(5))
_X, _, _Z = np.eye(3)
# Those of the pointer itself, once the carrier is displaced away.
_FLIPS_BESIDE_PHOTONS = 4.0


@dataclass(frozen=True)
class TrotterPointer:
    """Pulses that move the mean of x to `upper` for the highest j, and to `lower` for the next.

    x is measured at `phase`, and the means are those of a perfect detector. `splitting_error` is
    the entanglement infidelity left in the two sectors without noise, and `decoherence` an estimate
    of what the noise adds. exp(-i rz Jz) undoes the precession during the readout.
    """

    pulses: tuple[Pulse, ...]
    phase: float
    upper: float
    lower: float
    rz: float
    rounds: int
    splitting_error: float
    decoherence: float


@dataclass(frozen=True, eq=False)
class _Twist:
    """D(4·carrier·(centre - cos(angle n·J))) for the axis n."""

    axis: Real
    angle: float
    centre: float
    carrier: float

    def shifts(self, dimension: int) -> Real:
        """The displacement for each eigenvalue of n·J."""
        return 4 * self.carrier * (self.centre - np.cos(self.angle * projections(dimension)))


@lru_cache(maxsize=64)
def trotter_pointer(
    qubits: int, setting: Setting, *, separation: float, rounds: int | None = None
) -> TrotterPointer:
    """The pointer with the least estimated error, in `rounds` rounds if that is given.

    `separation` is the distance wanted between the two means. It shrinks if the pointer would take
    up more than half of the amplitude that `max_photons` allows.
    """
    device, noise = setting.device, setting.environment.noise
    candidates = []
    for brightness in _BRIGHTNESS_TRIED if noise.loss or noise.mode_dephasing else (1.0,):
        for count in (rounds,) if rounds else _ROUNDS_TRIED:
            twists = _twists(qubits, count, separation, device.max_photons, brightness)
            splitting = _splitting_error(twists, qubits, noise)
            decoherence = _decoherence(twists, qubits, setting)
            upper, lower = (_mean_x(twists, dimension) for dimension in _dimensions(qubits))
            error = splitting + decoherence + float(misreading(upper - lower, noise))
            candidates.append((error, count, splitting, decoherence, twists))
            if splitting < max(_NEGLIGIBLE_ERROR, 0.01 * decoherence):
                break
    _, count, splitting, decoherence, twists = min(candidates, key=lambda candidate: candidate[0])

    sequence = _Sequence(setting, qubits)
    train = sequence.train
    for twist in twists:
        sequence.twist(twist)
    sequence.restore(flipped=setting.echoes_readout(qubits))
    train.await_readout(qubits)
    means = [_mean_x(twists, size) for size in _dimensions(qubits)]
    rz = -device.qubit_detuning * device.readout_time * (not setting.echoes_readout(qubits))
    if device.readout_port:
        rz += train.light_shift[BUSY]
        train.open_port(float(np.mean(np.square(means))) / 2 * abs(train.frame) ** 2)
        rz -= train.light_shift[BUSY]
    upper, lower = (mean * abs(train.frame) for mean in means)
    phase = cmath.phase(train.frame)
    return TrotterPointer(
        tuple(train.pulses), phase, upper, lower, rz, count, splitting, decoherence
    )


def _dimensions(qubits: int) -> tuple[int, int]:
    return qubits + 1, qubits - 1


def _rotation_matrix(axis: Real, angle: float) -> Real:
    """The 3×3 matrix of a rotation."""
    cross = np.cross(np.eye(3), axis)
    return np.asarray(np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)


def _axes(rounds: int) -> tuple[Real, Real]:
    """Each twist's axis, and its share of the displacement.

    The second-order errors of three rounds with x, y and z cycled add up to a commutator with J²,
    which vanishes. Every three rounds the axes move on to the next of the five cubes in a
    dodecahedron, over which the cosine's (n·J)⁴ term averages to a function of j alone.
    """
    axes, shares = [], []
    for index in range(rounds):
        cube = _rotation_matrix(_FIVEFOLD_AXIS, 2 * math.pi / 5 * (index // 3))
        axes += [cube[:, (axis + index + 2) % 3] for axis, _ in _ROUND]
        shares += [share / rounds for _, share in _ROUND]
    return np.array(axes), np.array(shares)


def _along(axes: Real, dimension: int) -> Complex:
    """n·J for each axis."""
    return np.asarray(np.tensordot(axes, np.array(spin_operators(dimension)), 1))


def _twists(
    qubits: int, rounds: int, separation: float, max_photons: float, brightness: float
) -> list[_Twist]:
    axes, shares = _axes(rounds)
    j = qubits / 2
    # How far the pointer strays for each unit of gain. J² is centred on j², between the sectors.
    reach = 0.0
    for dimension in _dimensions(qubits):
        spins = _along(axes, dimension)
        steps = shares[:, None, None] * (spins @ spins - j**2 / 3 * np.eye(dimension))
        reach = max(reach, float(np.abs(np.linalg.eigvalsh(steps.cumsum(axis=0))).max()))
    reach += shares.max() * j**2 / 2
    limit = math.sqrt(max_photons)
    gain = min(separation / math.sqrt(2) / qubits, limit / 2 / reach)
    carrier = brightness * (limit - gain * reach)
    twists = []
    for axis, share in zip(axes, shares, strict=True):
        angle = math.sqrt(gain * share / (2 * carrier))
        centre = np.mean([np.cos(angle * projections(size)).mean() for size in _dimensions(qubits)])
        twists.append(_Twist(axis, angle, float(centre), carrier))
    return twists


def _mean_x(twists: list[_Twist], dimension: int) -> float:
    return math.sqrt(2) * sum(float(twist.shifts(dimension).mean()) for twist in twists)


def _splitting_error(twists: list[_Twist], qubits: int, noise: Noise) -> float:
    """The Trotter infidelity. Each twist is exp(-i√2 p·shift), so it is a mean over p."""
    momenta, chances = np.polynomial.hermite.hermgauss(16)
    momenta = momenta * math.sqrt(1 + 2 * noise.thermal_photons)
    fidelities = []
    for dimension in _dimensions(qubits):
        bases = np.linalg.eigh(_along(np.array([twist.axis for twist in twists]), dimension))[1]
        product = np.eye(dimension, dtype=complex)
        for twist, basis in zip(twists, bases, strict=True):
            phases = np.exp(-1j * math.sqrt(2) * momenta[:, None, None] * twist.shifts(dimension))
            product = (basis * phases) @ (basis.conj().T @ product)
        overlaps = np.abs(np.trace(product, axis1=1, axis2=2) / dimension) ** 2
        fidelities.append(np.average(overlaps, weights=chances))
    return max(0.0, 1 - float(np.mean(fidelities)))


def _decoherence(twists: list[_Twist], qubits: int, setting: Setting) -> float:
    """The chance of a quantum jump that harms the spins, to first order."""
    device, noise = setting.device, setting.environment.noise
    variance = qubits * (qubits + 2) / 12
    spin_rate = qubits * (noise.dephasing + noise.relaxation) / 2
    spin_rate += 2 * noise.collective_dephasing * variance
    mode_rate = (setting.loss + setting.mode_dephasing) * abs(device.chi)
    total = 0.0
    for twist in twists:
        coupling = twist.angle / abs(device.chi)
        pulses = 3.5 * device.rotation_time + 5 * device.displacement_time
        spread = (twist.carrier * twist.angle) ** 2 * variance
        total += spin_rate * (6 * coupling + pulses) + mode_rate * spread * 4 * coupling / 3
    return total


class _Sequence:
    """The pulses so far, with what they have done to the spins' orientation."""

    def __init__(self, setting: Setting, qubits: int) -> None:
        self.train = setting.kind.train(setting, flipped=(True, False))
        self.orientation: Real = np.eye(3)
        self._flip = setting.flip(qubits, _FLIPS_BESIDE_PHOTONS)
        self._rotation = setting.rotation(qubits)

    def twist(self, twist: _Twist) -> None:
        """Displaces at the coupled angles θ, 0, -θ, 0, θ: a palindrome encloses no area."""
        train, axis = self.train, self.orientation @ twist.axis
        self._rotate_onto_z(axis if axis[2] >= 0 else -axis)
        outer, inner = -twist.carrier, 2 * twist.carrier * twist.centre
        # The twist is even in m, so it does not matter which way up the register counts as being.
        angle = math.copysign(twist.angle, train.device.chi) * train.signs[BUSY]
        angles = tuple(sign * angle for sign in (1, -1, -1, 1, 1, -1))
        train.composite = self._flip
        train.play(Loop((0, outer, inner, 2 * outer, inner, outer, 0), angles))
        self.orientation = _rotation_matrix(_X, math.pi) @ self.orientation

    def restore(self, flipped: bool) -> None:
        """Undoes every rotation. Two flips about different axes make the last z rotation."""
        if flipped:
            self.orientation = self.orientation @ _rotation_matrix(_X, math.pi)
        self._rotate_onto_z(self.orientation @ _Z)
        left = math.atan2(self.orientation[1, 0], self.orientation[0, 0])
        if abs(left) > 1e-12:
            self._rotate(math.pi, 0.0)
            self._rotate(math.pi, -left / 2)
        self.train.composite = self._flip

    def _rotate_onto_z(self, direction: Real) -> None:
        """Turns this direction onto z."""
        x, y, z = direction
        angle = math.atan2(math.hypot(x, y), z)
        if angle > 1e-12:
            self._rotate(angle, math.atan2(-x, y))

    def _rotate(self, angle: float, phase: float) -> None:
        self.train.composite = self._rotation
        self.train.rotate(angle, phase)
        axis = np.array([math.cos(phase), math.sin(phase), 0.0])
        self.orientation = _rotation_matrix(axis, angle) @ self.orientation
