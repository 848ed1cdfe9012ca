"""QuTiP's master equation on all 2^N spin states times a Fock space, to check the others against.

It uses none of their short cuts: no symmetry, no frames, and no splitting of an excursion.
"""

import math
import warnings
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import expm, null_space
from scipy.special import roots_legendre
from scipy.stats import binom, poisson

from gpg.arrays import Complex, Real
from gpg.engines.excursion import REGISTERS, Closing, CountPhotons, Excursion
from gpg.engines.interface import Evolution
from gpg.errors import InputError
from gpg.model.photons import coupling, peak_photons
from gpg.model.pulses import Displace, Homodyne, Insert, Pulse, Rotate, names

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # QuTiP warns of optional packages that we do not use.
    import qutip

MAX_DIMENSION = 2500
_TIMES_WATCHED = 6


def _local(operator: Real, qubits: int) -> list[Real]:
    return [
        np.kron(np.kron(np.eye(2**i), operator), np.eye(2 ** (qubits - i - 1))).astype(float)
        for i in range(qubits)
    ]


@cache
def _schur_basis(qubits: int) -> Complex:
    """Axes: element, row, column. Σ_copies |j m><j m'| for each element."""
    size = 2**qubits
    lowering = sum(_local(np.eye(2, k=1), qubits), np.zeros((size, size)))
    weight = np.array([index.bit_count() for index in range(size)])
    elements = []
    for lowest in range(qubits // 2 + 1):
        support = np.eye(size)[:, weight == lowest]
        ladder = [support @ null_space(lowering @ support)]
        for _ in range(qubits - 2 * lowest):
            raised = lowering.T @ ladder[-1]
            ladder.append(raised / np.linalg.norm(raised, axis=0))
        elements += [ket @ bra.T for ket in ladder for bra in ladder]
    return np.array(elements, dtype=complex)


def _expand(state: Complex, qubits: list[int]) -> Complex:
    for count in qubits:
        basis = _schur_basis(count)
        copies = np.sum(np.abs(basis) ** 2, axis=(1, 2), keepdims=True)
        state = np.tensordot(state, basis / copies, (0, 0))
    size = 2 ** sum(qubits)
    return state.transpose(*range(0, state.ndim, 2), *range(1, state.ndim, 2)).reshape(size, size)


def _compress(density: Complex, qubits: list[int]) -> Complex:
    state = density.reshape([2**count for count in qubits] * 2)
    for index, count in enumerate(qubits):
        state = np.tensordot(state, _schur_basis(count), ((0, len(qubits) - index), (1, 2)))
    return state


def _effect(closing: Closing, efficiency: float, levels: int) -> Complex:
    number = np.arange(levels)
    if not isinstance(closing, Homodyne):
        return np.diag(number ** isinstance(closing, CountPhotons)).astype(complex)
    reach = math.sqrt(2 * levels) + 8
    low, high = np.clip([closing.low, closing.high], -reach, reach)
    nodes, weights = roots_legendre(4 * levels + 150)
    x = low + (high - low) * (nodes + 1) / 2
    waves = [0 * x, np.exp(-(x**2) / 2) / math.pi**0.25]
    for n in range(1, levels):
        waves.append(math.sqrt(2 / n) * x * waves[-1] - math.sqrt(1 - 1 / n) * waves[-2])
    turned = np.array(waves[1:]) * np.exp(1j * closing.phase * number)[:, None]
    window = (turned * weights * (high - low) / 2) @ turned.conj().T
    # The detector's inefficiency is a beam splitter that takes some of the photons.
    taken = (
        np.eye(levels, k=int(k)) * np.sqrt(binom.pmf(k, number, 1 - efficiency)) for k in number
    )
    return np.asarray(sum(kraus.T @ window @ kraus for kraus in taken))


class _System:
    """The operators on spins ⊗ mode."""

    def __init__(self, qubits: list[int], levels: int, excursion: Excursion) -> None:
        self.environment, self.total = excursion.environment, sum(qubits)
        self.a = self._joint(np.eye(2**self.total), qutip.destroy(levels).full())
        eye = np.eye(levels)
        lowering = [self._joint(one, eye) for one in _local(np.eye(2, k=1), self.total)]
        z = [self._joint(one, eye) for one in _local(np.diag([-1.0, 1.0]), self.total)]
        cuts = [slice(0, qubits[0]), slice(qubits[0], None)][: len(qubits)]
        self.lowering = [sum(lowering[cut], 0 * self.a) for cut in cuts]
        self.jz = [sum(z[cut], 0 * self.a) / 2 for cut in cuts]
        noise = self.environment.noise
        channels = [
            (noise.loss * (1 + noise.thermal_photons), self.a),
            (noise.loss * noise.thermal_photons, self.a.dag()),
            (2 * noise.mode_dephasing, self.a.dag() * self.a),
            *((noise.dephasing / 2, one) for one in z),
            *((2 * noise.collective_dephasing, one) for one in self.jz),
            *((noise.relaxation, one) for one in lowering),
        ]
        self.collapse = [math.sqrt(rate) * operator for rate, operator in channels if rate]

    @staticmethod
    def _joint(spins: Real, mode: Real) -> Any:
        return qutip.Qobj(np.kron(spins, mode)).to("csr")

    def drive(self, pulse: Pulse) -> Any:
        """The time integral of the pulse's own Hamiltonian."""
        half = 0 * self.a
        if isinstance(pulse, Displace):
            half = 1j * pulse.amplitude * self.a.dag()
        elif isinstance(pulse, Rotate):
            for register, lowering in zip(REGISTERS, self.lowering, strict=False):
                if names(pulse.register, register):
                    half += pulse.angle / 2 * np.exp(1j * pulse.phase) * lowering
        return half + half.dag()

    def play(self, density: Complex, pulse: Pulse, accuracy: float) -> list[Complex]:
        """The state at some times through the pulse, ending with the last."""
        if not pulse.duration:
            # The generator acts on the spins or on the mode, so one factor's exponential will do.
            generator, levels = -1j * self.drive(pulse).full(), len(density) // 2**self.total
            if isinstance(pulse, Displace):
                unitary = np.kron(np.eye(2**self.total), expm(generator[:levels, :levels]))
            else:
                unitary = np.kron(expm(generator[::levels, ::levels]), np.eye(levels))
            return [unitary @ density @ unitary.conj().T]
        device, number = self.environment.device, self.a.dag() * self.a
        hamiltonian = self.drive(pulse) / pulse.duration + device.detuning * number
        hamiltonian += device.kerr / 2 * (number * number - number)
        for register, jz in zip(REGISTERS, self.jz, strict=False):
            hamiltonian += jz * (coupling(pulse, register, device) * number + device.qubit_detuning)
        options = {"method": "vern7", "rtol": accuracy, "atol": accuracy / 100, "nsteps": 10**8}
        # Time is in units of the pulse, because QuTiP drops small elements whatever their unit.
        solver = qutip.MESolver(
            hamiltonian * pulse.duration,
            [math.sqrt(pulse.duration) * operator for operator in self.collapse],
            options={**options, "normalize_output": False},
        )
        result = solver.run(qutip.Qobj(density), np.linspace(0, 1, _TIMES_WATCHED))
        return [state.full() for state in result.states]


def _first_levels(excursion: Excursion, tolerance: float = 1e-4) -> int:
    environment = excursion.environment
    peak = peak_photons(excursion.pulses, *excursion.qubits, environment, ancilla_at_rest=False)
    warmth = environment.noise.thermal_photons
    tail = max(tolerance, 1e-7) ** 2 / 10
    coherent = poisson.isf(tail, peak) if peak else 0
    thermal = math.log(tolerance / 10) / -math.log1p(1 / warmth) if warmth else 0
    return int(max(coherent + thermal * math.sqrt(min(1, warmth)), thermal)) + 4


def _play(
    state: Complex, excursion: Excursion, levels: int, accuracy: float
) -> tuple[list[Complex], float]:
    """The spins for each closing, and the largest norm seen in the last two Fock levels."""
    noise = excursion.environment.noise
    qubits = [excursion.qubits[register] for register in excursion.involved]
    ratio = noise.thermal_photons / (1 + noise.thermal_photons)
    density = np.kron(_expand(state, qubits), np.diag((1 - ratio) * ratio ** np.arange(levels)))
    system, edge = _System(qubits, levels, excursion), ratio ** (levels - 2)
    for pulse in excursion.pulses:
        if isinstance(pulse, Insert):
            before = 2 ** (qubits[0] if pulse.position is None else pulse.position)
            halves = density.reshape((before, len(density) // before) * 2)
            grown = np.einsum("aibj,xy->axibyj", halves, np.array(pulse.state))
            density, qubits[0] = grown.reshape(2 * len(density), -1), qubits[0] + 1
            system = _System(qubits, levels, excursion)
            continue
        for density in system.play(density, pulse, accuracy):  # noqa: B020
            top = density.reshape(-1, levels, len(density))[:, -2:]
            edge = max(edge, float(np.linalg.norm(top)))
    split = density.reshape((2 ** sum(qubits), levels) * 2)
    effects = (_effect(c, noise.homodyne_efficiency, levels) for c in excursion.closings)
    return [_compress(np.einsum("ambn,nm->ab", split, one), qubits) for one in effects], edge


class QutipReference:
    name = "qutip"

    def objection(self, excursion: Excursion) -> str | None:
        return self._too_large(excursion, _first_levels(excursion))

    @staticmethod
    def _too_large(excursion: Excursion, levels: int) -> str | None:
        qubits = sum(excursion.qubits_after)
        if 2**qubits * levels <= MAX_DIMENSION:
            return None
        return (
            f"{qubits} qubits and {levels} Fock levels make more than {MAX_DIMENSION} states "
            "(lower the number of qubits or device.max_photons)"
        )

    def memory(self, excursion: Excursion, operators: int) -> float:
        qubits = sum(excursion.qubits_after)
        return 16.0 * (40 + 6 * qubits) * float(2**qubits * _first_levels(excursion)) ** 2

    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        levels, accuracy = _first_levels(excursion, tolerance), max(1e-13, tolerance / 200)
        while True:
            outputs, edges = zip(
                *(_play(s, excursion, levels, accuracy) for s in states), strict=True
            )
            if max(edges) <= 100 * accuracy:
                # The solver controls each step's error only, so the whole is given a wide margin.
                error = max(edges) + 100 * accuracy
                return Evolution([np.array(each) for each in zip(*outputs, strict=True)], error)
            levels += 4 + levels // 4
            if objection := self._too_large(excursion, levels):
                raise InputError(f"engine: qutip cannot play this, because {objection}")
