"""The brute force's master equation for alike qubits, fast enough for a protocol or many photons.

It shares no code with the package, and has no moving frames: the mode is held in plain Fock states.
A register is one block for each spin j, and every map between blocks is worked out on the 2^N bit
strings. Within a pulse the Hamiltonian is integrated exactly, and the noise acts at the nodes of a
Gauss rule, each time for the node's weight. That suits noise which is weak within one pulse.
"""

import math
from functools import cache
from itertools import product

import numpy as np
from brute_force import (
    REGISTERS,
    SHAPES,
    _generator,
    _names,
    _qubit_density,
    _System,
    complex_array,
    homodyne_effect,
)
from qubits import on_qubit, sector_basis
from scipy.integrate import solve_ivp
from scipy.linalg import expm

# A term of the noise's Taylor series is the last once its elements are below this.
_LAST_TERM = 1e-7


class Register:
    """The elements (j, m, m') of a symmetric operator, summed over each j's copies."""

    def __init__(self, qubits):
        self.qubits, spins = qubits, np.arange(qubits / 2, -0.25, -1)
        self.bases = [sector_basis(j, qubits).real if qubits else np.ones((1, 1, 1)) for j in spins]
        self.sizes = [basis.shape[2] for basis in self.bases]
        ends = np.cumsum(np.square(self.sizes))
        self.blocks = [
            slice(end - size**2, end) for size, end in zip(self.sizes, ends, strict=True)
        ]
        self.weights = [np.arange(size) + lost for lost, size in enumerate(self.sizes)]
        self.ket, self.bra = np.array([p for own in self.weights for p in product(own, own)]).T
        summed = [np.einsum("apm,bpn->mnab", basis, basis) for basis in self.bases]
        # Axes: element, bit string, bit string.
        self.readers = np.concatenate([own.reshape(-1, *own.shape[2:]) for own in summed])
        self.operators = self.readers / np.sum(self.readers**2, axis=(1, 2), keepdims=True)
        self.trace = np.einsum("eaa->e", self.operators)

    def elements(self, operators):
        """Axes: element, then any leading axis of the operators."""
        return np.tensordot(self.readers, operators, [(1, 2), (-2, -1)])

    def in_each_spin(self, single):
        """The sum of an operator over the qubits, as a matrix for each j."""
        total = np.zeros((2**self.qubits,) * 2, dtype=complex)
        total += sum(on_qubit(single, site, self.qubits) for site in range(self.qubits))
        return [basis[:, 0].T @ total @ basis[:, 0] for basis in self.bases]


register_of = cache(Register)


def _on_register(matrix, state, axis):
    """Applies a real matrix to the data's elements or to the ancilla's."""
    flat = np.ascontiguousarray(state).reshape(len(state) if axis else 1, state.shape[axis], -1)
    return (matrix @ flat.view(float)).view(complex).reshape(state.shape)


def _propagators(energies, drive, pulse, times):
    """For H = diag(energies) + shape(t) drive / duration, from each time to the next.

    The times are fractions of the pulse. `energies` has the axes (problem, level).
    """
    if not pulse.get("duration"):
        return expm(-1j * drive)[None, None].repeat(len(energies), axis=1)
    shape, phases = SHAPES[pulse.get("shape", "square")], pulse["duration"] * energies[..., None]
    start = np.eye(len(drive), dtype=complex)[None].repeat(len(energies), axis=0)

    def change(time, flat):
        now = flat.reshape(start.shape)
        return -1j * (phases * now + (shape(time) * drive) @ now).ravel()

    solved = solve_ivp(change, (0, 1), start.ravel(), "DOP853", times, rtol=1e-9, atol=1e-10)
    whole = solved.y.T.reshape(-1, *start.shape)
    return whole[1:] @ whole[:-1].conj().swapaxes(2, 3)


class SectorReplay(_System):
    """Plays paths from a schedule's initial state. Paths that begin alike share that work.

    A state has the axes (data's element, ancilla's element, ket's photons, bra's photons).
    `at_the_cutoff` is the largest population that the highest Fock state has had after a pulse.
    """

    def __init__(self, schedule, cutoff, refinement=1):
        assert not schedule.get("variation")
        super().__init__(schedule)
        self.cutoff, self.refinement, self.at_the_cutoff = cutoff, refinement, 0.0
        self.lowering = np.diag(np.sqrt(np.arange(1, cutoff)), 1)
        warmth = self.noise.get("thermal_photons", 0.0)
        self.thermal = np.diag((warmth / (1 + warmth)) ** np.arange(cutoff) / (1 + warmth))
        data, ancilla = self.registers
        split = self.density.reshape(2**data.qubits, 2**ancilla.qubits, 2**data.qubits, -1)
        spins = data.elements(ancilla.elements(split.transpose(0, 2, 1, 3)))
        self.saved = {(): (data.qubits, np.multiply.outer(spins, self.thermal))}
        self.equations, self.solved = {}, {}

    @property
    def registers(self):
        return [register_of(self.sizes[name]) for name in REGISTERS]

    def blocks(self, pulses, output="data"):
        """The output's block for each j, highest first. Their traces sum to the path's chance."""
        path = tuple(map(repr, pulses))
        done = max(len(start) for start in self.saved if path[: len(start)] == start)
        self.sizes["data"], state = self.saved[path[:done]]
        self.saved = {
            start: own for start, own in self.saved.items() if path[: len(start)] == start
        }
        for index, pulse in enumerate(pulses[done:], done):
            if pulse["op"] == "homodyne":
                self.saved[path[:index]] = self.sizes["data"], state
            state = self.played(state, pulse)
            data, ancilla = self.registers
            highest = data.trace @ state[:, :, -1, -1] @ ancilla.trace
            self.at_the_cutoff = max(self.at_the_cutoff, highest.real)
        (data, ancilla), spins = self.registers, np.einsum("dann->da", state)
        kept, own = (
            (data, spins @ ancilla.trace) if output == "data" else (ancilla, data.trace @ spins)
        )
        return [
            own[part].reshape(size, size)
            for part, size in zip(kept.blocks, kept.sizes, strict=True)
        ]

    def played(self, state, pulse):
        if pulse["op"] == "insert":
            grown = np.kron(self.registers[0].operators, _qubit_density(pulse["state"]))
            self.sizes["data"] += 1
            return np.tensordot(self.registers[0].elements(grown), state, 1)
        if pulse["op"] in ("homodyne", "reset"):
            effect = np.eye(self.cutoff)
            if pulse["op"] == "homodyne":
                effect = homodyne_effect(pulse, self.noise["homodyne_efficiency"], self.cutoff)
            return np.multiply.outer(np.tensordot(state, effect.T, 2), self.thermal)
        assert pulse["op"] in ("displace", "rotate", "couple", "wait")
        key = self.sizes["data"], *(self.chi(pulse, name) for name in REGISTERS)
        if key not in self.equations:
            self.equations[key] = self.energies_by_weight(pulse), self.dissipator(pulse)
        energies, dissipator = self.equations[key]
        times, durations = self.noise_rule(pulse, energies)
        kind = {"displace": self.displacing, "rotate": self.rotating}.get(pulse["op"], self.waiting)
        advance = kind(pulse, energies, times)
        for piece, duration in enumerate(durations):
            state = term = advance(state, piece)
            for order in range(1, 100):
                term = dissipator(term) * (duration / order)
                state = state + term
                if np.abs(term.view(float)).max() < _LAST_TERM:
                    break
        return advance(state, len(durations))

    def noise_rule(self, pulse, energies):
        """The fractions of the pulse that bound its pieces, and the noise's time between them."""
        if not (duration := pulse.get("duration")):
            return np.array([0, 1]), []
        # How far the phase of a jump turns during the pulse, for one qubit and for one photon.
        flipped = max(np.abs(np.diff(energies, axis=axis)).max(initial=0) for axis in (0, 1))
        radians = duration * (flipped / 2 + np.ptp(np.diff(energies, axis=2)))
        radians += 2 * abs(pulse.get("angle", 0.0))
        count = self.refinement * (2 + (pulse["op"] == "displace") + math.ceil(radians / 2))
        nodes, shares = np.polynomial.legendre.leggauss(count)
        return np.array([0, *(nodes + 1) / 2, 1]), shares * duration / 2

    def energies_by_weight(self, pulse):
        """Axes: data's weight, ancilla's weight, photons."""
        data, ancilla = (2 ** np.arange(own.qubits + 1) - 1 for own in self.registers)
        strings = data[:, None] << self.sizes["ancilla"] | ancilla
        return self.energies(pulse, self.cutoff)[strings]

    def dissipator(self, pulse):
        """The function ρ → Σ rate D[jump] ρ."""
        n, (loss, gain, dephasing) = np.arange(self.cutoff), self.mode_jumps()
        leaving = loss * n + gain * np.append(n[1:], 0)
        diagonal = -(np.add.outer(leaving, leaving) + dephasing * np.subtract.outer(n, n) ** 2) / 2
        ladder, alone, with_photon = np.sqrt(np.outer(n[1:], n[1:])), [], []
        for axis, register in enumerate(self.registers):
            for rate, jump, takes_photon in self.spin_jumps(pulse, REGISTERS[axis]):
                operators, number = register.operators, n if takes_photon else np.ones(len(n))
                images = jump @ operators @ jump.T
                (with_photon if takes_photon else alone).append(
                    (axis, rate * register.elements(images))
                )
                # Summed over the qubits, jump†jump is a function of j and m.
                ket, bra = (
                    np.expand_dims(np.diag(register.elements(own)), (1 - axis, 2, 3))
                    for own in (jump.T @ jump @ operators, operators @ jump.T @ jump)
                )
                diagonal = diagonal - rate / 2 * (ket * number[:, None] + bra * number)
        alone, with_photon = (
            {axis: sum(matrix for own, matrix in terms if own == axis) for axis, _ in terms}
            for terms in (alone, with_photon)
        )

        def dissipate(state):
            change, emitting = diagonal * state, loss * state
            for axis, matrix in alone.items():
                change += _on_register(matrix, state, axis)
            for axis, matrix in with_photon.items():
                emitting += _on_register(matrix, state, axis)
            change[..., :-1, :-1] += ladder * emitting[..., 1:, 1:]
            if gain:
                change[..., 1:, 1:] += gain * ladder * state[..., :-1, :-1]
            return np.ascontiguousarray(change)

        return dissipate

    def on_both_sides(self, by_weight):
        """An array with leading axes of weights, at each element's ket and, conjugated, its bra."""
        data, ancilla = self.registers
        return by_weight[np.ix_(data.ket, ancilla.ket)], by_weight.conj()[
            np.ix_(data.bra, ancilla.bra)
        ]

    def propagators(self, energies, drive, pulse, times):
        key = (
            energies.tobytes(),
            drive.tobytes(),
            pulse.get("duration"),
            pulse.get("shape"),
            len(times),
        )
        if key not in self.solved:
            if len(self.solved) > 100:
                self.solved.clear()
            distinct, which = np.unique(energies, axis=0, return_inverse=True)
            self.solved[key] = _propagators(distinct, drive, pulse, times)[:, which.ravel()]
        return self.solved[key]

    def waiting(self, pulse, energies, times):
        def advance(state, piece):
            duration = pulse["duration"] * (times[piece + 1] - times[piece])
            ket, bra = self.on_both_sides(np.exp(-1j * duration * energies))
            return state * ket[..., None] * bra[:, :, None]

        return advance

    def displacing(self, pulse, energies, times):
        amplitude = complex_array(pulse["amplitude"])
        drive = 1j * round(abs(amplitude), 12) * (self.lowering.T - self.lowering)
        along_x = self.propagators(energies.reshape(-1, self.cutoff), drive, pulse, times)
        turns = np.exp(1j * np.angle(amplitude) * np.arange(self.cutoff))
        pieces = (turns[:, None] * along_x * turns.conj()).reshape(-1, *energies.shape, self.cutoff)

        def advance(state, piece):
            ket, bra = self.on_both_sides(pieces[piece])
            return ket @ state @ bra.swapaxes(2, 3)

        return advance

    def rotating(self, pulse, energies, times):
        data, ancilla = self.registers
        drives = [
            own.in_each_spin(_generator(pulse) * _names(pulse, name))
            for name, own in zip(REGISTERS, self.registers, strict=True)
        ]
        pieces = {}
        for (d, on_data), (a, on_ancilla) in product(*map(enumerate, drives)):
            drive = np.kron(on_data, np.eye(len(on_ancilla))) + np.kron(
                np.eye(len(on_data)), on_ancilla
            )
            levels = energies[np.ix_(data.weights[d], ancilla.weights[a])].reshape(len(drive), -1)
            pieces[d, a] = self.propagators(levels.T, drive, pulse, times)

        def advance(state, piece):
            turned, cutoff = np.empty_like(state), self.cutoff
            for (d, a), own in pieces.items():
                part, sizes = (data.blocks[d], ancilla.blocks[a]), (data.sizes[d], ancilla.sizes[a])
                block = state[part].reshape(*np.repeat(sizes, 2), cutoff, cutoff)
                # Axes: photons, data and ancilla, for the ket and then for the bra.
                block = block.transpose(4, 0, 2, 5, 1, 3)
                shape, whole = block.shape, cutoff * math.prod(sizes)
                for _ in ("ket", "bra"):
                    block = own[piece] @ block.reshape(cutoff, -1, whole)
                    block = block.reshape(whole, whole).conj().T
                block = block.reshape(shape).transpose(1, 4, 2, 5, 0, 3)
                turned[part] = block.reshape(turned[part].shape)
            return turned

        return advance
