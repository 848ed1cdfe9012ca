"""An outside simulator for schedule files, on all 2^N spin states.

It reads the mapping that a schedule's YAML holds, and shares no code with the package. Two
models of the mode are offered: one coherent state for each bit string, which is exact for loss
and dephasing at any brightness, and QuTiP's master equation on a Fock space, for all else.
"""

import math
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
from qubits import PAULIS, dicke_basis, on_qubit, weights
from ruamel.yaml import YAML
from scipy.linalg import expm
from scipy.special import erf

REGISTERS = ("data", "ancilla")


@dataclass
class Replayed:
    """`density` is the output's normalised state, on its bit strings."""

    probability: float
    density: np.ndarray
    symmetric_block: np.ndarray
    peak_photons: float


def read_yaml(path):
    return YAML(typ="safe").load(Path(path))


def complex_array(pairs):
    return np.array(pairs, dtype=float) @ [1, 1j]


def replay(schedule, cutoff=None, start=None):
    """Plays the schedule on coherent branches, or on `cutoff` Fock states if that is given.

    `start` is a density matrix of the bit strings, to replace the schedule's initial state.
    """
    system = _Fock(schedule, cutoff) if cutoff else _Branches(schedule)
    if start is not None:
        system.density = np.kron(start, system.thermal) if cutoff else start
    for pulse in schedule["pulses"]:
        system.play(pulse)
    return system.result(schedule.get("output", "data"), schedule.get("prior", 1.0))


def replay_noiseless(schedule):
    """For instant pulses without noise. It needs no density matrix, and so reaches 14 qubits."""
    assert not schedule.get("noise")
    system = _Kets(schedule)
    for pulse in schedule["pulses"]:
        system.play(pulse)
    return system.result(schedule.get("output", "data"), schedule.get("prior", 1.0))


def _names(pulse, register):
    return pulse.get("register", "data") in (register, "both")


def _generator(pulse):
    phase = pulse.get("phase", 0.0)
    return pulse["angle"] * (math.cos(phase) * PAULIS["x"] + math.sin(phase) * PAULIS["y"]) / 2


def _qubit_density(state):
    if state == "mixed":
        return np.eye(2) / 2
    if isinstance(state, dict):
        return complex_array(state["density_matrix"])
    qubit = complex_array(state)
    return np.outer(qubit, qubit.conj()) / np.vdot(qubit, qubit)


def _window(pulse):
    low, high = pulse.get("keep", (None, None))
    return -1e3 if low is None else low, 1e3 if high is None else high


class _System:
    """The registers' bookkeeping. `density` has the data's bits first, then the ancilla's."""

    def __init__(self, schedule):
        self.device = {"chi": 1.0} | schedule.get("device", {})
        self.noise = {"homodyne_efficiency": 1.0} | schedule.get("noise", {})
        self.sizes = {"data": schedule["qubits"], "ancilla": schedule.get("ancilla_qubits", 0)}
        ancilla = np.eye(self.sizes["ancilla"] + 1)[0]
        if "ancilla_initial" in schedule:
            ancilla = complex_array(schedule["ancilla_initial"])
        state = np.kron(
            dicke_basis(self.sizes["data"]) @ complex_array(schedule["initial"]),
            dicke_basis(self.sizes["ancilla"]) @ ancilla,
        )
        self.density = np.outer(state, state.conj()) / np.vdot(state, state)
        self.peak = 0.0

    def magnetic(self, register):
        """The register's m for every bit string of both registers."""
        factors = [
            weights(size) - size / 2 if name == register else np.ones(2**size)
            for name, size in self.sizes.items()
        ]
        return np.kron(*factors)

    def chi(self, pulse, register):
        coupled = pulse["op"] == "couple" or pulse.get("coupled", False)
        on = coupled and _names(pulse, register)
        return self.device["chi"] if on else self.device.get("residual_chi", 0.0)

    def with_inserted(self, density, pulse):
        qubit = _qubit_density(pulse["state"])
        position = pulse.get("position")
        before = 2 ** (position if isinstance(position, int) else self.sizes["data"] // 2)
        self.sizes["data"] += 1
        split = density.reshape(before, len(density) // before, before, -1)
        grown = np.einsum("abcd,pq->apbcqd", split, qubit)
        return grown.reshape(2 * len(density), -1)

    def result(self, output, prior):
        self.play({"op": "reset"})
        density = self.spins()
        bases = {name: dicke_basis(size) for name, size in self.sizes.items()}
        split = density.reshape(len(bases["data"]), len(bases["ancilla"]), len(bases["data"]), -1)
        if output == "both":
            basis = np.kron(bases["data"], bases["ancilla"])
        else:
            basis = bases[output]
            density = np.einsum("abcb->ac" if output == "data" else "abad->bd", split)
        probability = np.trace(density).real
        density = density / probability if probability > 0 else density
        return Replayed(prior * probability, density, basis.conj().T @ density @ basis, self.peak)


class _Branches(_System):
    """ρ = Σ ρ_st |s><t| ⊗ |α_s><α_t|.

    α depends on a bit string only through its two weights. So between rotations the logarithm of
    each element's factor is gathered for pairs of weights, and then spread over the bit strings.
    """

    def __init__(self, schedule):
        super().__init__(schedule)
        unsupported = ("thermal_photons", "mode_dephasing", "relaxation")
        assert not any(self.noise.get(key) for key in unsupported), "needs a cutoff"
        assert not self.device.get("kerr"), "needs a cutoff"
        self.dephasing_time = 0.0
        self.flips = {name: np.eye(2) for name in REGISTERS}
        self.index()

    def index(self):
        pairs = np.stack([self.magnetic(name) for name in REGISTERS], axis=1)
        distinct, self.classes = np.unique(pairs, axis=0, return_inverse=True)
        self.m = dict(zip(REGISTERS, distinct.T, strict=True))
        self.alpha = np.zeros(len(distinct), dtype=complex)
        self.exponent = np.zeros((len(distinct), len(distinct)), dtype=complex)
        strings = np.arange(len(pairs))
        self.hamming = np.bitwise_count(strings[:, None] ^ strings)

    def spins(self):
        return self.density

    def play(self, pulse):
        op, duration = pulse["op"], pulse.get("duration", 0.0)
        if op == "rotate":
            assert not duration, "a finite rotation needs a cutoff"
            self.rotate(pulse)
        elif op == "insert":
            assert not self.alpha.any()
            self.settle()
            self.density = self.with_inserted(self.density, pulse)
            self.index()
        elif op in ("homodyne", "reset"):
            self.measure(pulse)
        elif duration:
            self.evolve(pulse, duration)
        elif op == "displace":
            amplitude = complex_array(pulse["amplitude"])
            phases = (amplitude * self.alpha.conj()).imag
            self.exponent += 1j * (phases[:, None] - phases)
            self.alpha = self.alpha + amplitude
        self.peak = max(self.peak, np.abs(self.alpha).max() ** 2)

    def evolve(self, pulse, duration):
        loss = self.noise.get("loss", 0.0)
        frequency = sum(self.chi(pulse, name) * self.m[name] for name in REGISTERS)
        rate = loss / 2 + 1j * (frequency + self.device.get("detuning", 0.0))
        drive = complex_array(pulse.get("amplitude", (0, 0))) / duration
        nodes, shares = np.polynomial.legendre.leggauss(24 + int(2 * abs(rate).max() * duration))

        def path(time):
            turned = np.where(rate * time == 0, 1e-200, rate * time)
            return self.alpha * np.exp(-turned) - drive * time * np.expm1(-turned) / turned

        alphas, steps = path((nodes[:, None] + 1) * duration / 2), shares * duration / 2
        own = steps @ (1j * (drive * alphas.conj()).imag - loss * np.abs(alphas) ** 2 / 2)
        own = own - 1j * self.device.get("qubit_detuning", 0.0) * sum(self.m.values()) * duration
        self.exponent += own[:, None] + own.conj() + loss * (alphas.T * steps) @ alphas.conj()
        for m in self.m.values():
            collective = self.noise.get("collective_dephasing", 0.0)
            self.exponent -= collective * (m[:, None] - m) ** 2 * duration
        self.dephasing_time += duration
        self.alpha = path(duration)

    def rotate(self, pulse):
        matrix = expm(-1j * _generator(pulse))
        named = [name for name in REGISTERS if _names(pulse, name)]
        flip = abs(matrix[0, 0]) < 1e-12
        for name in named:
            # A flip commutes with dephasing, so it can wait until the factors have been spread.
            self.flips[name] = matrix @ self.flips[name]
            if flip:
                self.m[name] = -self.m[name]
        if not flip:
            assert np.abs(self.alpha - self.alpha[0]).max() < 1e-9, "entangled: needs a cutoff"
            self.settle()

    def settle(self):
        """Applies the gathered factors, and then the rotations that were waiting."""
        if self.exponent.any() or self.dephasing_time:
            decay = np.exp(-self.noise.get("dephasing", 0.0) * self.dephasing_time * np.arange(64))
            factor = np.exp(self.exponent)[self.classes][:, self.classes]
            self.density = self.density * factor * decay[self.hamming]
        before = 1
        for name, size in self.sizes.items():
            if not np.array_equal(self.flips[name], np.eye(2)):
                matrix = reduce(np.kron, [self.flips[name]] * size, np.eye(1))
                for _ in range(2):
                    turned = matrix @ self.density.reshape(before, 2**size, -1)
                    self.density = turned.reshape(self.density.shape).conj().T
            self.flips[name] = np.eye(2)
            before *= 2**size
        self.exponent[:], self.dephasing_time = 0, 0.0
        first = np.unique(self.classes, return_index=True)[1]
        self.m = {name: self.magnetic(name)[first] for name in REGISTERS}

    def measure(self, pulse):
        ket, bra = self.alpha[:, None], self.alpha.conj()
        self.exponent += ket * bra - abs(ket) ** 2 / 2 - abs(bra) ** 2 / 2
        if pulse["op"] == "homodyne":
            turn = np.exp(-1j * pulse.get("phase", 0.0))
            mean = (ket * turn + bra / turn) * math.sqrt(self.noise["homodyne_efficiency"] / 2)
            low, high = _window(pulse)
            kept = (erf(high - mean) - erf(low - mean)) / 2
            self.exponent += np.log(np.where(kept == 0, 1e-300, kept))
        self.alpha = np.zeros_like(self.alpha)
        self.settle()


class _Kets:
    """ρ = Σ |ket><ket|, with axes (ket, data bits, ancilla bits) and α for each pair of weights."""

    def __init__(self, schedule):
        self.chi = schedule.get("device", {}).get("chi", 1.0)
        self.sizes = [schedule["qubits"], schedule.get("ancilla_qubits", 0)]
        data = dicke_basis(self.sizes[0]) @ complex_array(schedule["initial"])
        self.kets = np.outer(data, np.eye(2 ** self.sizes[1])[0])[None]
        self.peak = 0.0
        self.empty_mode()

    def empty_mode(self):
        self.alpha = np.zeros([size + 1 for size in self.sizes], dtype=complex)
        self.phase = np.zeros(self.alpha.shape)

    def play(self, pulse):
        assert pulse["op"] == "couple" or not pulse.get("duration")
        named = [axis for axis, name in enumerate(REGISTERS) if _names(pulse, name)]
        if pulse["op"] == "displace":
            amplitude = complex_array(pulse["amplitude"])
            self.phase += (amplitude * self.alpha.conj()).imag
            self.alpha += amplitude
            self.peak = max(self.peak, np.abs(self.alpha).max() ** 2)
        elif pulse["op"] == "couple":
            m = sum(np.indices(self.alpha.shape)[axis] - self.sizes[axis] / 2 for axis in named)
            self.alpha *= np.exp(-1j * self.chi * pulse["duration"] * m)
        elif pulse["op"] == "rotate":
            for axis in named:
                self.rotate(expm(-1j * _generator(pulse)), axis)
        elif pulse["op"] == "insert":
            split = self.kets.reshape(len(self.kets), 2 ** pulse.get("position", 0), -1)
            grown = np.einsum("kab,q->kaqb", split, complex_array(pulse["state"]))
            self.sizes[0] += 1
            self.kets = grown.reshape(len(grown), 2 ** self.sizes[0], -1)
            self.empty_mode()
        else:
            self.measure(pulse)

    def rotate(self, matrix, axis):
        if self.alpha.any():
            assert abs(matrix[0, 0]) < 1e-12, "only a flip keeps one branch for each weight"
            self.alpha, self.phase = np.flip(self.alpha, axis), np.flip(self.phase, axis)
        whole = reduce(np.kron, [matrix] * self.sizes[axis])
        self.kets = self.kets @ whole.T if axis else whole @ self.kets

    def measure(self, pulse):
        """What the mode leaves on each pair of branches is a sum of diagonal Kraus operators."""
        alpha, phase = self.alpha.ravel(), self.phase.ravel()
        ket, bra = alpha[:, None], alpha.conj()
        exponent = ket * bra - abs(ket) ** 2 / 2 - abs(bra) ** 2 / 2 + 1j * (phase[:, None] - phase)
        factor = np.exp(exponent)
        if pulse["op"] == "homodyne":
            turn = np.exp(-1j * pulse.get("phase", 0.0))
            mean, (low, high) = (ket * turn + bra / turn) / math.sqrt(2), _window(pulse)
            factor *= (erf(high - mean) - erf(low - mean)) / 2
        values, vectors = np.linalg.eigh(factor)
        kraus = (vectors * np.sqrt(values.clip(0))).T.reshape(-1, *self.alpha.shape)
        kraus = kraus[values > 1e-12][:, weights(self.sizes[0])][:, :, weights(self.sizes[1])]
        kets = (kraus[:, None] * self.kets).reshape(-1, self.kets[0].size)
        values, vectors = np.linalg.eigh(kets @ kets.conj().T)
        kept = values >= min(1e-12, values[-1])
        self.kets = (vectors[:, kept].conj().T @ kets).reshape(-1, *self.kets.shape[1:])
        self.empty_mode()

    def result(self, output, prior):
        axis = REGISTERS.index(output)
        kets = np.moveaxis(self.kets, axis + 1, 0).reshape(2 ** self.sizes[axis], -1)
        density, basis = kets @ kets.conj().T, dicke_basis(self.sizes[axis])
        probability = np.trace(density).real
        density = density / probability if probability > 0 else density
        return Replayed(prior * probability, density, basis.conj().T @ density @ basis, self.peak)


class _Fock(_System):
    """The density matrix of the bit strings and the mode, in that order."""

    def __init__(self, schedule, cutoff):
        super().__init__(schedule)
        self.cutoff = cutoff
        warmth = self.noise.get("thermal_photons", 0.0)
        self.thermal = np.diag((warmth / (1 + warmth)) ** np.arange(cutoff) / (1 + warmth))
        self.density = np.kron(self.density, self.thermal)
        self.lowering = np.diag(np.sqrt(np.arange(1, cutoff)), 1)

    def spins(self, effect=None):
        split = self.density.reshape(-1, self.cutoff, len(self.density) // self.cutoff, self.cutoff)
        return np.einsum("anbm,mn->ab", split, np.eye(self.cutoff) if effect is None else effect)

    def play(self, pulse):
        if pulse["op"] == "insert":
            self.density = self.with_inserted(self.density, pulse)
        elif pulse["op"] in ("homodyne", "reset"):
            effect = self.effect(pulse) if pulse["op"] == "homodyne" else None
            self.density = np.kron(self.spins(effect), self.thermal)
        else:
            self.evolve(pulse)

    def effect(self, pulse):
        """<m|E|n>: each x is seen through the detector's added Gaussian noise."""
        x = np.linspace(-20, 20, 400_001)
        efficiency, (low, high) = self.noise["homodyne_efficiency"], _window(pulse)
        blur, seen = max(math.sqrt(1 - efficiency), 2e-4), math.sqrt(efficiency) * x
        kept = (erf((high - seen) / blur) - erf((low - seen) / blur)) / 2
        waves = [np.zeros_like(x), np.exp(-(x**2) / 2) / math.pi**0.25]
        for n in range(1, self.cutoff):
            waves.append(math.sqrt(2 / n) * x * waves[-1] - math.sqrt((n - 1) / n) * waves[-2])
        waves = np.array(waves[1:])
        turns = np.exp(1j * pulse.get("phase", 0.0) * np.arange(self.cutoff))
        return turns[:, None] * ((waves * kept) @ waves.T * (x[1] - x[0])) * turns.conj()

    def evolve(self, pulse):
        import qutip

        total = sum(self.sizes.values())
        sites = {"data": range(self.sizes["data"]), "ancilla": range(self.sizes["data"], total)}
        on_spins, on_mode = np.zeros((2**total, 2**total)), np.zeros_like(self.lowering)
        if pulse["op"] == "displace":
            amplitude = complex_array(pulse["amplitude"])
            on_mode = 1j * (amplitude * self.lowering.T - amplitude.conjugate() * self.lowering)
        elif pulse["op"] == "rotate":
            turned = [site for name in REGISTERS if _names(pulse, name) for site in sites[name]]
            on_spins = sum(on_qubit(_generator(pulse), site, total) for site in turned)
        duration = pulse.get("duration", 0.0)
        if not duration:
            unitary = np.kron(expm(-1j * on_spins), expm(-1j * on_mode))
            self.density = unitary @ self.density @ unitary.conj().T
            return

        def spin(matrix):
            return qutip.Qobj(np.kron(matrix, np.eye(self.cutoff))).to("csr")

        def mode(matrix):
            return qutip.Qobj(np.kron(np.eye(2**total), matrix)).to("csr")

        a, device, noise = mode(self.lowering), self.device, self.noise
        number, warmth = a.dag() * a, noise.get("thermal_photons", 0.0)
        hamiltonian = (spin(on_spins) + mode(on_mode)) / duration
        hamiltonian += device.get("detuning", 0.0) * number
        hamiltonian += device.get("kerr", 0.0) / 2 * number * (number - 1)
        jumps = [
            (noise.get("loss", 0.0) * (1 + warmth), a),
            (noise.get("loss", 0.0) * warmth, a.dag()),
            (2 * noise.get("mode_dephasing", 0.0), number),
        ]
        for name in REGISTERS:
            jz = spin(np.diag(self.magnetic(name)))
            hamiltonian += jz * (self.chi(pulse, name) * number + device.get("qubit_detuning", 0.0))
            jumps.append((2 * noise.get("collective_dephasing", 0.0), jz))
        for site in range(total):
            jumps.append(
                (noise.get("dephasing", 0.0) / 2, spin(on_qubit(PAULIS["z"], site, total)))
            )
            jumps.append(
                (noise.get("relaxation", 0.0), spin(on_qubit(np.eye(2, k=1), site, total)))
            )
        solved = qutip.mesolve(
            hamiltonian,
            qutip.Qobj(self.density),
            [0, duration],
            [math.sqrt(rate) * jump for rate, jump in jumps if rate],
            options={"atol": 1e-11, "rtol": 1e-9, "method": "vern7", "normalize_output": False,
                     "nsteps": 10**6},
        )  # fmt: skip
        self.density = solved.final_state.full()
