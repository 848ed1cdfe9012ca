"""An outside simulator for schedule files, on all 2^N spin states.

It reads the mapping that a schedule's YAML holds, and shares no code with the package. Two
models of the mode are offered: one coherent state for each bit string, which is exact for loss
and dephasing at any brightness, and QuTiP's master equation on a Fock space, for all else.
"""

import copy
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from pathlib import Path

import numpy as np
from qubits import PAULIS, dicke_basis, on_qubit, weights
from ruamel.yaml import YAML
from scipy import sparse
from scipy.linalg import expm
from scipy.special import erf, roots_legendre

REGISTERS = ("data", "ancilla")
VARIED = ("chi", "qubit_frequency", "rotation_angle", "dephasing", "relaxation")
ON_FOCK_STATES = ("kerr", "chi_prime", "thermal_photons", "mode_dephasing")
ON_FOCK_STATES += ("relaxation", "collective_relaxation", "scattering")
GAUSSIAN_AREA = math.sqrt(math.pi / 8) * math.erf(math.sqrt(2)) - math.exp(-2)
SHAPES = {
    "square": lambda x: 1 + 0 * x,
    "cosine": lambda x: 1 - np.cos(2 * np.pi * x),
    "gaussian": lambda x: (np.exp(-8 * (x - 0.5) ** 2) - math.exp(-2)) / GAUSSIAN_AREA,
}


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
    system = _played(system, schedule["pulses"])
    return system.result(schedule.get("output", "data"), schedule.get("prior", 1.0))


def joint_density(schedule, cutoff):
    """The density matrix of data ⊗ ancilla ⊗ mode, not normalised, and the size of each factor.

    A deletion takes the first qubit, so the data must be symmetric by then.
    """
    system = _Fock(schedule, cutoff)
    for pulse in schedule["pulses"]:
        if pulse["op"] == "delete":
            system.delete(0)
        else:
            system.play(pulse)
    return system.density, [2 ** system.sizes["data"], 2 ** system.sizes["ancilla"], cutoff]


def _played(system, pulses):
    """Unequal qubits go their own ways after a deletion, so each choice is played to the end."""
    for index, pulse in enumerate(pulses):
        if pulse["op"] != "delete":
            system.play(pulse)
            continue
        choices = [copy.deepcopy(system) for _ in range(system.sizes["data"])]
        for site, choice in enumerate(choices):
            choice.delete(site)
        rest = [*pulses[index + 1 :], {"op": "reset"}]
        if system.offsets["data"].any():
            choices, rest = [_played(choice, rest) for choice in choices], []
        choices[0].density = np.mean([choice.density for choice in choices], axis=0)
        return _played(choices[0], rest)
    return system


def replay_noiseless(schedule):
    """For instant pulses without noise. It needs no density matrix, and so reaches 14 qubits."""
    assert not schedule.get("noise")
    assert not schedule.get("variation")
    assert not any(
        schedule.get("device", {}).get(key) for key in (*ON_FOCK_STATES, "zz", "zz_between")
    )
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


def homodyne_effect(pulse, efficiency, cutoff):
    """<m|E|n> of the pulse's window: each x is seen through the detector's added Gaussian noise."""
    (low, high), reach = _window(pulse), math.sqrt(2 * cutoff) + 8
    if blur := math.sqrt(1 - efficiency):
        x, step = np.linspace(-reach, reach, int(2 * reach / min(0.02, blur / 3)), retstep=True)
        seen = math.sqrt(efficiency) * x
        kept = step * (erf((high - seen) / blur) - erf((low - seen) / blur)) / 2
    else:
        low, high = np.clip([low, high], -reach, reach)
        nodes, shares = roots_legendre(4 * cutoff + 200)
        x, kept = low + (nodes + 1) * (high - low) / 2, shares * (high - low) / 2
    waves = [np.zeros_like(x), np.exp(-(x**2) / 2) / math.pi**0.25]
    for n in range(1, cutoff):
        waves.append(math.sqrt(2 / n) * x * waves[-1] - math.sqrt((n - 1) / n) * waves[-2])
    waves = np.array(waves[1:])
    turns = np.exp(1j * pulse.get("phase", 0.0) * np.arange(cutoff))
    return turns[:, None] * ((waves * kept) @ waves.T) * turns.conj()


class _System:
    """The registers' bookkeeping. `density` has the data's bits first, then the ancilla's.

    `offsets` has axes (key of VARIED, qubit), with the qubits still to be inserted last.
    """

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
        self.offsets = {name: np.zeros((len(VARIED), 32)) for name in REGISTERS}
        for key, lists in schedule.get("variation", {}).items():
            for name, listed in lists.items():
                self.offsets[name][VARIED.index(key), : len(listed)] = listed
        strings = np.arange(len(state))
        for site in range(sum(self.sizes.values())):
            if chance := self.noise.get("preparation_error"):
                flipped = self.density[np.ix_(strings ^ 1 << site, strings ^ 1 << site)]
                self.density = (1 - chance) * self.density + chance * flipped

    def own(self, key, register):
        """The offset of each of a register's qubits."""
        return self.offsets[register][VARIED.index(key), : self.sizes[register]]

    def each(self, key):
        return np.concatenate([self.own(key, name) for name in REGISTERS])

    def bits(self):
        """Axes: bit string of both registers, qubit."""
        total = sum(self.sizes.values())
        return np.arange(2**total)[:, None] >> np.arange(total)[::-1] & 1

    def magnetic(self, register):
        """Σ z, Σ (1 + δchi) z and Σ δfrequency z over a register, for every bit string."""
        z = np.split(self.bits() - 0.5, [self.sizes["data"]], axis=1)[REGISTERS.index(register)]
        chi, frequency = self.own("chi", register), self.own("qubit_frequency", register)
        return np.array([z.sum(axis=1), z @ (1 + chi), z @ frequency])

    def delete(self, site):
        split = self.density.reshape(2**site, 2, len(self.density) >> site + 1, 2**site, 2, -1)
        self.density = np.einsum("apbcpd->abcd", split).reshape(len(self.density) // 2, -1)
        self.offsets["data"] = np.delete(self.offsets["data"], site, axis=1)
        self.sizes["data"] -= 1

    def count(self, pulse, flipped=False):
        """Measures each qubit of the register, and reads each string of bits as every other."""
        bits = np.split(self.bits(), [self.sizes["data"]], axis=1)[not _names(pulse, "data")]
        bits = bits ^ flipped
        (low, high), error = _window(pulse), self.noise.get("readout_error", 0.0)
        read = np.unique(bits, axis=0)
        chances = np.where(bits[:, None] == read, 1 - error, error).prod(axis=2)
        kept = chances @ ((low <= read.sum(axis=1)) & (read.sum(axis=1) <= high))
        factors = (bits[:, None] == bits).all(axis=2) * kept
        levels = len(self.density) // len(bits)
        self.density = self.density * np.kron(factors, np.ones((levels, levels)))

    def chi(self, pulse, register):
        coupled = pulse["op"] == "couple" or pulse.get("coupled", False)
        on = (coupled and _names(pulse, register)) or self.device.get("coupling") == "fixed"
        return self.device["chi"] if on else self.device.get("residual_chi", 0.0)

    def energies(self, pulse, cutoff):
        """The Hamiltonian without its drives, which is diagonal. Axes: bit string, photons."""
        device, n = defaultdict(float, self.device), np.arange(cutoff)
        pairs_of_photons = n * (n - 1) / 2
        energies = device["detuning"] * n + device["kerr"] * pairs_of_photons
        for name in REGISTERS:
            jz, weighted, offsets = self.magnetic(name)[..., None]
            chi_prime = self.coupling_factor(pulse, name) * device["chi_prime"]
            energies = energies + self.chi(pulse, name) * weighted * n + offsets
            energies = energies + jz * (chi_prime * pairs_of_photons + device["qubit_detuning"])
        z = self.bits().T[..., None] - 0.5
        for first, second in combinations(range(len(z)), 2):
            between = first < self.sizes["data"] <= second
            energies = energies + device["zz_between" if between else "zz"] * z[first] * z[second]
        return energies

    def coupling_factor(self, pulse, register):
        return self.chi(pulse, register) / self.device["chi"] if self.device["chi"] else 0.0

    def mode_jumps(self):
        """The rates of D[a], D[a†] and D[a†a]."""
        loss, warmth = self.noise.get("loss", 0.0), self.noise.get("thermal_photons", 0.0)
        return loss * (1 + warmth), loss * warmth, 2 * self.noise.get("mode_dephasing", 0.0)

    def spin_jumps(self, pulse, register):
        """Each jump's rate, its matrix on the register's strings, and whether it takes a photon."""
        noise, qubits = defaultdict(float, self.noise), self.sizes[register]
        down, up, excited = np.eye(2, k=1), np.eye(2, k=-1), np.diag([0, 1])
        dephasing, relaxation = (
            noise[key] * (1 + self.own(key, register)) for key in ("dephasing", "relaxation")
        )
        # A residual coupling may have either sign, and a rate may not.
        scattering = noise["scattering"] * abs(self.coupling_factor(pulse, register))
        jumps = []
        for site in range(qubits):
            single = [
                (dephasing[site] / 2, PAULIS["z"].real, False),
                (relaxation[site] * (1 - noise["excited_population"]), down, False),
                (relaxation[site] * noise["excited_population"], up, False),
                (scattering * (1 - noise["raman_share"]), excited, True),
                (scattering * noise["raman_share"], down, True),
            ]
            jumps += [(rate, on_qubit(jump, site, qubits), takes) for rate, jump, takes in single]
        for rate, jump in (
            (2 * noise["collective_dephasing"], PAULIS["z"].real / 2),
            (noise["collective_relaxation"], down),
        ):
            if qubits:
                jumps.append((rate, sum(on_qubit(jump, i, qubits) for i in range(qubits)), False))
        return [jump for jump in jumps if jump[0]]

    def with_inserted(self, density, pulse):
        qubit = _qubit_density(pulse["state"])
        position = pulse.get("position")
        position = position if isinstance(position, int) else self.sizes["data"] // 2
        before, self.sizes["data"] = 2**position, self.sizes["data"] + 1
        moved = self.offsets["data"][:, position : self.sizes["data"]]
        moved[:] = np.roll(moved, 1, axis=1)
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

    α depends on a bit string only through the sums of `magnetic`. So between rotations the log of
    each element's factor is gathered for classes of strings, and then spread over the strings.
    """

    def __init__(self, schedule):
        super().__init__(schedule)
        assert not any((self.device | self.noise).get(key) for key in ON_FOCK_STATES), (
            "needs a cutoff"
        )
        self.dephasing_time = 0.0
        self.flips = dict.fromkeys(REGISTERS)
        self.index()

    def index(self):
        sums = np.concatenate([self.magnetic(name) for name in REGISTERS]).T
        distinct, self.classes = np.unique(sums, axis=0, return_inverse=True)
        self.m = dict(zip(REGISTERS, np.split(distinct.T, 2), strict=True))
        self.alpha = np.zeros(len(distinct), dtype=complex)
        self.exponent = np.zeros((len(distinct), len(distinct)), dtype=complex)
        bits = self.bits()
        differing = (bits * (1 + self.each("dephasing"))) @ (1 - bits.T)
        self.hamming = differing + differing.T

    def delete(self, site):
        assert not self.alpha.any()
        self.settle()
        super().delete(site)
        self.index()

    def spins(self):
        return self.density

    def play(self, pulse):
        op, duration = pulse["op"], pulse.get("duration", 0.0)
        assert op != "drive", "needs a cutoff"
        if op == "rotate":
            assert not duration, "a finite rotation needs a cutoff"
            self.rotate(pulse)
        elif op == "insert":
            assert not self.alpha.any()
            self.settle()
            self.density = self.with_inserted(self.density, pulse)
            self.index()
        elif op == "count":
            waiting = self.flips[pulse.get("register", "data")]
            self.count(pulse, waiting is not None and abs(waiting[0, 0, 0]) < 0.5)
        elif op in ("homodyne", "reset"):
            escaped = self.evolve(pulse, duration) if duration else None
            self.measure(pulse, escaped if pulse.get("port") else self.alpha)
        elif duration:
            self.evolve(pulse, duration)
        elif op == "displace":
            amplitude = complex_array(pulse["amplitude"])
            phases = (amplitude * self.alpha.conj()).imag
            self.exponent += 1j * (phases[:, None] - phases)
            self.alpha = self.alpha + amplitude
        self.peak = max(self.peak, np.abs(self.alpha).max() ** 2)

    def evolve(self, pulse, duration):
        """Gives each branch's amplitude in the pulse of light that leaves through a port."""
        port = pulse.get("port", 0.0)
        loss = self.noise.get("loss", 0.0) + port
        frequency = sum(self.chi(pulse, name) * self.m[name][1] for name in REGISTERS)
        rate = loss / 2 + 1j * (frequency + self.device.get("detuning", 0.0))
        mean_drive = complex_array(pulse.get("amplitude", (0, 0))) / duration
        shape = SHAPES[pulse.get("shape", "square")]
        nodes, shares = np.polynomial.legendre.leggauss(24 + int(2 * abs(rate).max() * duration))

        def path(time):
            turned = np.where(rate * time == 0, 1e-200, rate * time)
            if "shape" not in pulse:
                return self.alpha * np.exp(-turned) - mean_drive * time * np.expm1(-turned) / turned
            earlier = np.multiply.outer((nodes + 1) / 2, np.atleast_1d(time))
            added = mean_drive * shape(earlier / duration) * np.exp(-rate * (time - earlier))
            return self.alpha * np.exp(-turned) + np.tensordot(shares, added, 1) * time / 2

        times, steps = (nodes[:, None] + 1) * duration / 2, shares * duration / 2
        alphas, drive = path(times), mean_drive * shape(times / duration)
        own = steps @ (1j * (drive * alphas.conj()).imag - loss * np.abs(alphas) ** 2 / 2)
        m, _, offsets = sum(self.m.values())
        own = own - 1j * (self.device.get("qubit_detuning", 0.0) * m + offsets) * duration
        data, ancilla = (self.m[name][0] for name in REGISTERS)
        pairs = self.device.get("zz", 0.0) * (data**2 + ancilla**2) / 2
        own = own - 1j * (pairs + self.device.get("zz_between", 0.0) * data * ancilla) * duration
        self.exponent += own[:, None] + own.conj() + (alphas.T * (loss * steps)) @ alphas.conj()
        for m, _, _ in self.m.values():
            if collective := self.noise.get("collective_dephasing"):
                self.exponent -= collective * (m[:, None] - m) ** 2 * duration
        self.dephasing_time += duration
        self.alpha = path(duration)
        weight = np.exp(-port * times[:, 0] / 2)
        return math.sqrt(port) * (steps * weight) @ alphas / math.sqrt(steps @ weight**2)

    def rotate(self, pulse):
        flip = True
        for name in (name for name in REGISTERS if _names(pulse, name) and self.sizes[name]):
            strengths = 1 + self.own("rotation_angle", name)[:, None, None]
            each = expm(-1j * strengths * _generator(pulse))
            flip = flip and np.abs(each[:, 0, 0]).max() < 1e-12
            # A flip commutes with dephasing, so it can wait until the factors have been spread.
            self.flips[name] = each if self.flips[name] is None else each @ self.flips[name]
            self.m[name] = -self.m[name]
        if not flip:
            assert np.abs(self.alpha - self.alpha[0]).max() < 1e-9, "entangled: needs a cutoff"
            self.settle()

    def settle(self):
        """Applies the gathered factors, and then the rotations that were waiting."""
        if self.exponent.any() or self.dephasing_time:
            decay = np.exp(-self.noise.get("dephasing", 0.0) * self.dephasing_time * self.hamming)
            factor = np.exp(self.exponent)[self.classes][:, self.classes]
            self.density = self.density * factor * decay
        before = 1
        for name, size in self.sizes.items():
            if self.flips[name] is not None:
                matrix = reduce(np.kron, self.flips[name])
                for _ in range(2):
                    turned = matrix @ self.density.reshape(before, 2**size, -1)
                    self.density = turned.reshape(self.density.shape).conj().T
            self.flips[name] = None
            before *= 2**size
        self.exponent[:], self.dephasing_time = 0, 0.0
        first = np.unique(self.classes, return_index=True)[1]
        self.m = {name: self.magnetic(name)[:, first] for name in REGISTERS}

    def measure(self, pulse, seen):
        ket, bra = self.alpha[:, None], self.alpha.conj()
        self.exponent += ket * bra - abs(ket) ** 2 / 2 - abs(bra) ** 2 / 2
        if pulse["op"] == "homodyne":
            turn = np.exp(-1j * pulse.get("phase", 0.0))
            mean = seen[:, None] * turn + seen.conj() / turn
            mean *= math.sqrt(self.noise["homodyne_efficiency"] / 2)
            low, high = _window(pulse)
            kept = (erf(high - mean) - erf(low - mean)) / 2
            self.exponent += np.log(np.where(kept == 0, 1e-300, kept))
        self.alpha = np.zeros_like(self.alpha)
        self.settle()


class _Kets:
    """ρ = Σ |ket><ket|, with axes (ket, data bits, ancilla bits) and α for each pair of weights."""

    def __init__(self, schedule):
        self.device = {"chi": 1.0, "detuning": 0, "qubit_detuning": 0} | schedule.get("device", {})
        self.sizes = [schedule["qubits"], schedule.get("ancilla_qubits", 0)]
        data = dicke_basis(self.sizes[0]) @ complex_array(schedule["initial"])
        self.kets = np.outer(data, np.eye(2 ** self.sizes[1])[0])[None]
        self.peak, self.ancilla_weights = 0.0, 1
        self.empty_mode()

    def empty_mode(self):
        self.alpha = np.zeros([size + 1 for size in self.sizes], dtype=complex)
        self.phase = np.zeros(self.alpha.shape)

    def play(self, pulse):
        assert pulse["op"] in ("couple", "wait") or not pulse.get("duration")
        named = [axis for axis, name in enumerate(REGISTERS) if _names(pulse, name)]
        if pulse["op"] == "displace":
            amplitude = complex_array(pulse["amplitude"])
            self.phase += (amplitude * self.alpha.conj()).imag
            self.alpha += amplitude
            self.peak = max(self.peak, np.abs(self.alpha[:, : self.ancilla_weights]).max() ** 2)
        elif pulse["op"] in ("couple", "wait"):
            device, time = self.device, pulse["duration"]
            for axis, k in enumerate(np.indices(self.alpha.shape)):
                m = k - self.sizes[axis] / 2
                if device.get("coupling") == "fixed" or (pulse["op"] == "couple" and axis in named):
                    self.alpha *= np.exp(-1j * device["chi"] * time * m)
                turn = np.exp(-1j * device["qubit_detuning"] * time * weights(self.sizes[axis]))
                self.kets = self.kets * (turn if axis else turn[:, None])
            self.alpha *= np.exp(-1j * device["detuning"] * time)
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
            assert pulse["op"] in ("homodyne", "reset")
            self.measure(pulse)

    def rotate(self, matrix, axis):
        if axis and self.ancilla_weights == 1:
            # Until its first rotation the ancilla has weight 0, and no other branch exists.
            self.alpha[:], self.phase[:] = self.alpha[:, :1], self.phase[:, :1]
            self.ancilla_weights = self.sizes[1] + 1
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
        elif pulse["op"] == "count":
            self.count(pulse)
        elif pulse.get("port"):
            self.density = np.kron(self.through_the_port(pulse), self.thermal)
        elif pulse["op"] in ("homodyne", "reset"):
            if pulse.get("duration"):
                self.evolve(pulse)
            effect = self.effect(pulse) if pulse["op"] == "homodyne" else None
            self.density = np.kron(self.spins(effect), self.thermal)
        elif pulse["op"] == "drive":
            lanes = {name: pulse[name] for name in ("mode", *REGISTERS) if name in pulse}
            samples = list(zip(*map(complex_array, lanes.values()), strict=True)) or [()]
            for sample in samples:
                held = {"duration": pulse["duration"] / len(samples)}
                self.evolve(pulse | held | dict(zip(lanes, sample, strict=True)))
        else:
            self.evolve(pulse)

    def effect(self, pulse):
        return homodyne_effect(pulse, self.noise["homodyne_efficiency"], self.cutoff)

    def through_the_port(self, pulse):
        """The spins, from the Fourier series of the reading's density within ±reach."""
        reach, start = math.sqrt(2 * self.cutoff) + 2.5, self.density
        (low, high), half = np.clip(_window(pulse), -reach, reach), 0
        for k in np.arange(0, 2 * reach + 1, math.pi / reach):
            self.density = start
            self.evolve(pulse, k)
            area = (
                1j * (np.exp(-1j * k * high) - np.exp(-1j * k * low)) / k if k else (high - low) / 2
            )
            half = half + self.spins() * area / (2 * reach)
        return half + half.conj().T

    def evolve(self, pulse, k=None):
        """With `k`, the state is weighted by exp(ikx) of the reading x through the port."""
        import qutip

        total = sum(self.sizes.values())
        sites = {"data": range(self.sizes["data"]), "ancilla": range(self.sizes["data"], total)}
        on_spins, on_mode = np.zeros((2**total, 2**total)), np.zeros_like(self.lowering)
        if pulse["op"] == "displace":
            amplitude = complex_array(pulse["amplitude"])
            on_mode = 1j * (amplitude * self.lowering.T - amplitude.conjugate() * self.lowering)
        duration, strengths = pulse.get("duration", 0.0), 1 + self.each("rotation_angle")
        if "mode" in pulse:
            on_mode = duration * (
                pulse["mode"] * self.lowering.T + np.conj(pulse["mode"]) * self.lowering
            )
        for name in REGISTERS:
            turn = pulse if pulse["op"] == "rotate" and _names(pulse, name) else None
            if name in pulse:
                turn = {"angle": abs(pulse[name]) * duration, "phase": np.angle(pulse[name])}
            for site in sites[name] if turn else ():
                on_spins = on_spins + strengths[site] * on_qubit(_generator(turn), site, total)
        if not duration:
            unitary = np.kron(expm(-1j * on_spins), expm(-1j * on_mode))
            self.density = unitary @ self.density @ unitary.conj().T
            return

        def operator(on_spins, on_mode):
            return qutip.Qobj(sparse.csr_matrix(sparse.kron(on_spins, on_mode), dtype=complex))

        a, mode_alone, spins_alone = self.lowering, np.eye(self.cutoff), np.eye(2**total)
        drive = (operator(on_spins, mode_alone) + operator(spins_alone, on_mode)) / duration
        hamiltonian = operator(sparse.diags(self.energies(pulse, self.cutoff).ravel()), [[1]])
        jumps = [
            (rate, operator(spins_alone, jump))
            for rate, jump in zip(self.mode_jumps(), (a, a.T, a.T @ a), strict=True)
        ]
        data, ancilla = (np.eye(2**size) for size in self.sizes.values())
        for name in REGISTERS:
            for rate, jump, takes_photon in self.spin_jumps(pulse, name):
                on_both = np.kron(jump, ancilla) if name == "data" else np.kron(data, jump)
                jumps.append((rate, operator(on_both, a if takes_photon else mode_alone)))
        shape, port = SHAPES[pulse.get("shape", "square")], pulse.get("port", 0.0)
        jumps.append((port, operator(spins_alone, a)))
        generator = hamiltonian + drive
        if "shape" in pulse:
            generator = [hamiltonian, [drive, lambda t: shape(t / duration)]]
        if k:
            gain = math.sqrt(self.noise["homodyne_efficiency"] * port / 2)
            seen = operator(spins_alone, a * gain * np.exp(-1j * pulse.get("phase", 0.0)))
            both_sides, scale = (
                qutip.spre(seen) + qutip.spost(seen.dag()),
                port / -math.expm1(-port * duration),
            )
            vacuum = -(k**2) / 4 * scale * qutip.spre(qutip.qeye_like(seen))
            generator = [
                qutip.liouvillian(hamiltonian),
                [1j * k * math.sqrt(scale) * both_sides, lambda t: math.exp(-port * t / 2)],
                [vacuum, lambda t: math.exp(-port * t)],
            ]
        solved = qutip.mesolve(
            generator,
            qutip.Qobj(self.density),
            [0, duration],
            [math.sqrt(rate) * jump for rate, jump in jumps if rate],
            options={"atol": 1e-11, "rtol": 1e-9, "method": "vern7", "normalize_output": False,
                     "nsteps": 10**6},
        )  # fmt: skip
        self.density = solved.final_state.full()
