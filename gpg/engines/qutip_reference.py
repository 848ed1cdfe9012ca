"""QuTiP's master equation on all 2^N spin states times a Fock space, to check the others against.

It uses none of their short cuts: no symmetry, no frames, and no splitting of an excursion.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from itertools import combinations, product
from typing import Any, Self

import numpy as np
from scipy.linalg import expm
from scipy.special import roots_legendre
from scipy.stats import binom, poisson

from gpg.arrays import Complex, Real
from gpg.engines.excursion import Action, Closing, CountPhotons, Excursion
from gpg.engines.interface import Evolution
from gpg.engines.spins.storage import Storages
from gpg.errors import InputError
from gpg.model.branches import Branches, propagate
from gpg.model.device import Environment
from gpg.model.pulses import REGISTERS, Count, Homodyne, Insert, Reset
from gpg.model.segments import Segment

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # QuTiP warns of optional packages that we do not use.
    import qutip

MAX_DIMENSION = 2500
_TIMES_WATCHED = 6
# It states these terms again, and does not read their operators.
_KEYS = {
    *(f"device.{name}" for name in ("chi", "chi_prime", "kerr", "detuning", "qubit_detuning")),
    *("device.zz", "device.zz_between", "noise.loss", "noise.thermal_photons"),
    *("noise.mode_dephasing", "noise.dephasing", "noise.collective_dephasing", "noise.relaxation"),
    *("noise.excited_population", "noise.collective_relaxation"),
    *("noise.scattering", "noise.raman_share"),
}


def _local(operator: Real, qubits: int) -> list[Real]:
    return [
        np.kron(np.kron(np.eye(2**i), operator), np.eye(2 ** (qubits - i - 1))).astype(float)
        for i in range(qubits)
    ]


def _expand(state: Complex, qubits: int) -> Complex:
    """Converts a vector indexed by each qubit's ket and bra in turn to a density matrix."""
    order = *range(0, 2 * qubits, 2), *range(1, 2 * qubits, 2)
    return state.reshape([2] * 2 * qubits).transpose(order).reshape(2**qubits, -1)


def _compress(density: Complex, storages: Storages) -> Complex:
    qubits = storages[0].qubits + storages[1].qubits
    order = np.arange(2 * qubits).reshape(2, -1).T.ravel()
    return density.reshape([2] * 2 * qubits).transpose(order).reshape(storages[0].size, -1)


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

    def __init__(
        self, storages: Storages, levels: int, environment: Environment, port: float = 0.0
    ) -> None:
        self.environment, noise, eye = environment, environment.noise, np.eye(levels)
        # Each qubit's register, and how it differs.
        self.qubits = [(r, off) for r in (0, 1) for count, off in storages[r].groups if count]
        self.total = len(self.qubits)
        self.a = self._joint(np.eye(2**self.total), qutip.destroy(levels).full())
        self.lowering = [self._joint(op, eye) for op in _local(np.eye(2, k=1), self.total)]
        self.z = [self._joint(op, eye) for op in _local(np.diag([-0.5, 0.5]), self.total)]
        channels = [
            (noise.loss * (1 + noise.thermal_photons), self.a),
            (noise.loss * noise.thermal_photons, self.a.dag()),
            (2 * noise.mode_dephasing, self.a.dag() * self.a),
        ]
        jz, j_minus = [0 * self.a] * 2, [0 * self.a] * 2
        for (register, offsets), lowering, z in zip(
            self.qubits, self.lowering, self.z, strict=True
        ):
            relaxation, jz[register] = noise.relaxation * (1 + offsets.relaxation), jz[register] + z
            j_minus[register] = j_minus[register] + lowering
            channels += [
                (2 * noise.dephasing * (1 + offsets.dephasing), z),
                (relaxation * (1 - noise.excited_population), lowering),
                (relaxation * noise.excited_population, lowering.dag()),
            ]
        for register in {register for register, _ in self.qubits}:
            channels.append((2 * noise.collective_dephasing, jz[register]))
            channels.append((noise.collective_relaxation, j_minus[register]))
        self._channels = [*channels, (port, self.a)]

    def collapse(self, segment: Segment) -> list[Any]:
        """The collapse operators, with time in units of the segment."""
        noise, channels = self.environment.noise, list(self._channels)
        for (register, _), lowering in zip(self.qubits, self.lowering, strict=True):
            if rate := noise.scattering * abs(segment.coupling[register]):
                channels.append(
                    (rate * (1 - noise.raman_share), self.a * lowering.dag() * lowering)
                )
                channels.append((rate * noise.raman_share, self.a * lowering))
        return [math.sqrt(rate * segment.duration) * jump for rate, jump in channels if rate]

    @staticmethod
    def _joint(spins: Real, mode: Real) -> Any:
        return qutip.Qobj(np.kron(spins, mode)).to("csr")

    def drive(self, segment: Segment) -> Any:
        """The time integral of the drives' Hamiltonian."""
        half = 1j * segment.displacement * self.a.dag()
        for (register, offsets), lowering in zip(self.qubits, self.lowering, strict=True):
            if turn := segment.rotations[register]:
                angle = turn.angle * (1 + offsets.rotation_angle)
                half += angle / 2 * np.exp(1j * turn.phase) * lowering
        return half + half.dag()

    def play(self, density: Complex, segment: Segment, accuracy: float) -> list[Complex]:
        """The state at some times through the segment, ending with the last."""
        if not segment.duration:
            # The generator is a sum of one on the spins and one on the mode.
            generator, levels = -1j * self.drive(segment).full(), len(density) // 2**self.total
            unitary = np.kron(
                expm(generator[::levels, ::levels]), expm(generator[:levels, :levels])
            )
            return [unitary @ density @ unitary.conj().T]
        steady = self._steady(segment)
        hamiltonian = steady * segment.duration + self.drive(segment)
        if segment.envelope.radians:
            shape: Callable[[float], float] = lambda t: float(segment.envelope(t))  # noqa: E731
            hamiltonian = qutip.QobjEvo([steady * segment.duration, [self.drive(segment), shape]])
        # Time is in units of the pulse, because QuTiP drops small elements whatever their unit.
        solver = qutip.MESolver(hamiltonian, self.collapse(segment), options=_options(accuracy))
        result = solver.run(qutip.Qobj(density), np.linspace(0, 1, _TIMES_WATCHED))
        return [state.full() for state in result.states]

    def _steady(self, segment: Segment) -> Any:
        """The Hamiltonian without the drives."""
        device, number = self.environment.device, self.a.dag() * self.a
        pairs = number * number - number
        steady = device.detuning * number + device.kerr / 2 * pairs
        for (register, offsets), z in zip(self.qubits, self.z, strict=True):
            shift = device.full_chi * (1 + offsets.chi) * number + device.chi_prime / 2 * pairs
            shift *= segment.coupling[register]
            steady += z * (shift + device.qubit_detuning + offsets.qubit_frequency)
        for i, k in combinations(range(self.total), 2) if device.zz or device.zz_between else ():
            within = self.qubits[i][0] == self.qubits[k][0]
            steady += (device.zz if within else device.zz_between) * self.z[i] * self.z[k]
        return steady

    def characteristic(
        self, density: Complex, segment: Segment, window: Homodyne, k: float, accuracy: float
    ) -> Complex:
        """The state after a reading x through the open port, weighted by exp(ikx).

        With the weight f(t), the master equation gains ikf(cρ + ρc†) - k²f²ρ/4, where c is the
        part of the output field that the detector sees.
        """
        lifetimes = window.port * window.duration
        gain = math.sqrt(self.environment.noise.homodyne_efficiency * lifetimes / 2)
        seen = gain * np.exp(-1j * window.phase) * self.a

        def weight(t: float) -> float:
            return math.sqrt(lifetimes / -math.expm1(-lifetimes)) * math.exp(-lifetimes * t / 2)

        generator = qutip.QobjEvo(
            [
                qutip.liouvillian(self._steady(segment) * segment.duration, self.collapse(segment)),
                [1j * k * (qutip.spre(seen) + qutip.spost(seen.dag())), weight],
                [-(k**2) / 4 * qutip.spre(qutip.qeye_like(seen)), lambda t: weight(t) ** 2],
            ]
        )
        solver = qutip.MESolver(generator, options=_options(accuracy))
        return np.asarray(solver.run(qutip.Qobj(density), [0, 1]).final_state.full())

    def counted(self, density: Complex, count: Count) -> Complex:
        """Measures each qubit of the register, and sums over every string of readout errors."""
        register, error = REGISTERS.index(count.register), self.environment.noise.readout_error
        each = zip(self.qubits, self.z, strict=True)
        bits = np.array([z.diag().real > 0 for (r, _), z in each if r == register])
        kept = np.zeros(len(density))
        for wrong in product((False, True), repeat=len(bits)):
            ones = (bits ^ np.array(wrong)[:, None]).sum(axis=0)
            chance = math.prod(error if flipped else 1 - error for flipped in wrong)
            kept += chance * ((count.low <= ones) & (ones <= count.high))
        return np.asarray(density * kept * (bits[:, :, None] == bits[:, None]).all(axis=0))


def _options(accuracy: float) -> dict[str, Any]:
    tolerances = {"rtol": accuracy, "atol": accuracy / 100}
    return {"method": "vern7", "nsteps": 10**8, "normalize_output": False, **tolerances}


def _first_levels(excursion: Excursion, tolerance: float = 1e-4) -> int:
    environment = excursion.environment
    segments = [action for action in excursion.actions if isinstance(action, Segment)]
    branches = Branches.of(*(np.unique(storage.m) for storage in excursion.storages))
    peak = propagate(segments, branches, environment).peak() ** 2
    warmth = environment.noise.thermal_photons
    tail = max(tolerance, 1e-7) ** 2 / 10
    coherent = poisson.isf(tail, peak) if peak else 0
    thermal = math.log(tolerance / 10) / -math.log1p(1 / warmth) if warmth else 0
    return int(max(coherent + thermal * math.sqrt(min(1, warmth)), thermal)) + 4


class _State:
    """Spins ⊗ mode. `edge` is the largest norm seen in the last two Fock levels."""

    def __init__(self, spins: Complex, excursion: Excursion, levels: int) -> None:
        self.environment, self.storages = excursion.environment, excursion.storages
        self.levels, self.system = levels, _System(self.storages, levels, self.environment)
        warmth = self.environment.noise.thermal_photons
        ratio = warmth / (1 + warmth)
        mode = np.diag((1 - ratio) * ratio ** np.arange(levels))
        self.density = np.kron(_expand(spins, self.system.total), mode)
        self.edge = ratio ** (levels - 2)

    def act(self, action: Action, accuracy: float) -> None:
        density, (data, ancilla) = self.density, self.storages
        if isinstance(action, Segment):
            for later in self.system.play(density, action, accuracy):
                self.density, top = later, later.reshape(-1, self.levels, len(later))[:, -2:]
                self.edge = max(self.edge, float(np.linalg.norm(top)))
            return
        if isinstance(action, Count):
            self.density = self.system.counted(density, action)
            return
        if isinstance(action, Insert):
            halves = density.reshape((2**data.qubits, len(density) >> data.qubits) * 2)
            grown = np.einsum("aibj,xy->axibyj", halves, np.array(action.state))
            self.density = grown.reshape(2 * len(density), -1)
        else:
            before = 2 ** sum(count for count, _ in data.groups[: data.deleted_group])
            thirds = density.reshape((before, 2, len(density) // before // 2) * 2)
            self.density = np.einsum("axibxj->aibj", thirds).reshape(len(density) // 2, -1)
        self.storages = data.after(action), ancilla
        self.system = _System(self.storages, self.levels, self.environment)

    def open_port(self, port: float) -> None:
        self.system = _System(self.storages, self.levels, self.environment, port)

    def read(self, segment: Segment, windows: Sequence[Homodyne], accuracy: float) -> list[Complex]:
        """The spins for each window of a reading through a port, from its Fourier series."""
        self.open_port(windows[0].port)
        # Both x and half of its wavenumber lie within this.
        reach = math.sqrt(2 * self.levels) + 2.5
        step, halves = math.pi / reach, np.zeros((len(windows), *self.split.shape[::2]), complex)
        low, high = np.clip([(one.low, one.high) for one in windows], -reach, reach).T
        for k in np.arange(0, 2 * reach + step, step):
            weighted = self.system.characteristic(self.density, segment, windows[0], k, accuracy)
            shares = np.exp(-0.5j * k * (low + high)) * np.sinc(k * (high - low) / math.tau)
            shares *= (high - low) / (2 * reach) * (1 if k else 0.5)
            halves += np.multiply.outer(
                shares, np.einsum("anbn->ab", weighted.reshape(self.split.shape))
            )
        return [_compress(half + half.conj().T, self.storages) for half in halves]

    @property
    def split(self) -> Complex:
        return np.asarray(self.density.reshape((2**self.system.total, self.levels) * 2))

    def spins(self, closing: Closing) -> Complex:
        effect = _effect(closing, self.environment.noise.homodyne_efficiency, self.levels)
        return _compress(np.einsum("ambn,nm->ab", self.split, effect), self.storages)


def _converged(
    states: Complex, excursion: Excursion, tolerance: float
) -> tuple[list[_State], float]:
    """Each state at the end, with as many Fock levels as all need, and their error."""
    levels, accuracy = _first_levels(excursion, tolerance), _accuracy(tolerance)
    while True:
        played = [_State(spins, excursion, levels) for spins in states]
        for state, action in product(played, excursion.actions[: -1 if excursion.port else None]):
            state.act(action, accuracy)
        if (edge := max(state.edge for state in played)) <= 100 * accuracy:
            # The solver controls each step's error only, so the whole is given a wide margin.
            return played, edge + 100 * accuracy
        levels += 4 + levels // 4
        if objection := _too_large(excursion, levels):
            raise InputError(f"engine: qutip cannot play this, because {objection}")


def _accuracy(tolerance: float) -> float:
    return max(1e-13, tolerance / 200)


def _most_qubits(excursion: Excursion) -> int:
    insertions = sum(isinstance(action, Insert) for action in excursion.actions)
    return sum(storage.qubits for storage in excursion.storages) + insertions


def _too_large(excursion: Excursion, levels: int) -> str | None:
    qubits = _most_qubits(excursion)
    if 2**qubits * levels <= MAX_DIMENSION:
        return None
    return (
        f"{qubits} qubits and {levels} Fock levels make more than {MAX_DIMENSION} states "
        "(lower the number of qubits or device.max_photons)"
    )


class QutipReference:
    name, symmetric = "qutip", False

    def objection(self, excursion: Excursion) -> str | None:
        for term in excursion.equation.terms:
            if term.key not in _KEYS:
                return f"it has no operator for {term.key}"
        return _too_large(excursion, _first_levels(excursion))

    def memory(self, excursion: Excursion, operators: int) -> float:
        qubits = _most_qubits(excursion)
        return 16.0 * (40 + 6 * qubits) * float(2**qubits * _first_levels(excursion)) ** 2

    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        played, error = _converged(states, excursion, tolerance)
        if excursion.port and isinstance(reading := excursion.actions[-1], Segment):
            windows = [one for one in excursion.closings if isinstance(one, Homodyne)]
            by_state = [state.read(reading, windows, _accuracy(tolerance)) for state in played]
            return Evolution(list(np.swapaxes(by_state, 0, 1)), error)
        outputs = [
            np.array([state.spins(closing) for state in played]) for closing in excursion.closings
        ]
        return Evolution(outputs, error)


class QutipFollower:
    """A `Follower` that has the spins through the whole excursion."""

    def __init__(self, spins: Complex, excursion: Excursion, tolerance: float) -> None:
        (end,), self.error = _converged(spins[None], excursion, tolerance)
        self._state, self._accuracy = _State(spins, excursion, end.levels), _accuracy(tolerance)

    def act(self, action: Action, with_spins: bool) -> None:
        self._state.act(action, self._accuracy)

    def open_port(self, port: float) -> None:
        self._state.open_port(port)

    def fork(self, segments: int) -> Self:
        other = copy(self)
        other._state = copy(self._state)
        return other

    def spins(self) -> Complex:
        return self._state.spins(Reset())

    def moments(self) -> tuple[complex, float]:
        mode, n = np.einsum("aman->mn", self._state.split), np.arange(self._state.levels)
        return np.diagonal(mode, -1) @ np.sqrt(n[1:]), np.diagonal(mode).real @ n

    def mode(self, weights: Complex) -> Complex:
        expanded = np.array([_expand(row, self._state.system.total) for row in weights])
        return np.asarray(np.tensordot(expanded, self._state.split, ((1, 2), (0, 2))))
