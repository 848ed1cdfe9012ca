"""A whole experiment with relaxation, Kerr and heating, against the plain master equation.

The simulator here shares no code with the package, and has neither spin sectors nor frames. An
element <s|ρ|t> of identical qubits depends only on how many have each pair of bits (s_i, t_i), so
it keeps one element for each such count, times the mode's density matrix in the Fock basis.
"""

from functools import cache, reduce
from itertools import product

import numpy as np
import pytest
from brute_force import _Fock, _generator, _qubit_density, complex_array, read_yaml
from qubits import dicke_basis, sector_block
from scipy import sparse
from scipy.linalg import expm

import gpg

CUTOFF = 28
STEP = 0.04
CONFIG = {
    "code": [2, 2],
    "protocol": {"recovery": "none"},
    "device": {"max_photons": 6, "kerr": 1e-3, "readout_time": 0.3, "reset_time": 0.1},
    "noise": {"loss": 1e-3, "thermal_photons": 0.005, "relaxation": 2e-4, "dephasing": 1e-4},
}


class Counts:
    """Maps between the 4^N elements, with 2 s_i + t_i as each qubit's index, and their counts."""

    def __init__(self, qubits):
        strings = np.array(list(product(range(4), repeat=qubits)))
        kinds, classes = np.unique(np.sort(strings), axis=0, return_inverse=True)
        self.qubits = qubits
        self.spread = np.eye(len(kinds))[classes]
        self.mean = (self.spread / self.spread.sum(axis=0)).T
        self.ket_m, self.bra_m = ((bits - 0.5).sum(axis=1) for bits in divmod(kinds, 2))
        places = 2 ** np.arange(qubits)[::-1]
        self.ket, self.bra = (bits @ places for bits in divmod(strings, 2))

    def on_all(self, single):
        return self.mean @ reduce(np.kron, [single] * self.qubits) @ self.spread

    def on_each(self, single):
        first = np.kron(single, np.eye(4 ** (self.qubits - 1)))
        return self.qubits * self.mean @ first @ self.spread


def dissipator(jump):
    rate, one = jump.T @ jump, np.eye(len(jump))
    return np.kron(jump, jump) - (np.kron(rate, one) + np.kron(one, rate)) / 2


class Replay:
    """States have the axes (count, ket's photons, bra's photons). Pulses are instant."""

    def __init__(self, schedule):
        self.device, self.noise = schedule["device"], schedule["noise"]
        self.mode = _Fock(schedule, CUTOFF)
        self.counts, self.generator = cache(Counts), cache(self.generator)
        own = self.counts(schedule["qubits"])
        ket = dicke_basis(own.qubits) @ complex_array(schedule["initial"])
        spins = own.mean @ (ket[own.ket] * ket[own.bra].conj())
        self.known = {(): (own, np.multiply.outer(spins, self.mode.thermal))}

    def generator(self, own, coupled):
        a, noise, n = self.mode.lowering, self.noise, np.arange(CUTOFF)
        warmth = noise["thermal_photons"]
        on_mode = noise["loss"] * ((1 + warmth) * dissipator(a) + warmth * dissipator(a.T))
        on_qubit = noise["relaxation"] * dissipator(np.eye(2, k=1))
        on_qubit += noise["dephasing"] / 2 * dissipator(np.diag([-1, 1]))
        ket, bra = (
            coupled * self.device["chi"] * np.outer(m, n) + self.device["kerr"] / 2 * n * (n - 1)
            for m in (own.ket_m, own.bra_m)
        )
        decay = sparse.kronsum(sparse.csr_array(on_mode), sparse.csr_array(own.on_each(on_qubit)))
        return decay.tocsr().astype(complex), (ket[:, :, None] - bra[:, None]).ravel()

    def evolve(self, state, duration, decay, frequencies):
        """Runge-Kutta steps of the decay, in the interaction picture of the Hamiltonian."""
        steps = int(duration / STEP) + 1
        h = duration / steps
        half = np.exp(-0.5j * h * frequencies)
        for _ in range(steps):
            middle, first = half * state, half * (decay @ state)
            second = decay @ (middle + h / 2 * first)
            third = decay @ (middle + h / 2 * second)
            fourth = decay @ (half * (middle + h * third))
            state = half * (middle + h / 6 * (first + 2 * second + 2 * third)) + h / 6 * fourth
        return state

    def play(self, own, state, pulse):
        op = pulse["op"]
        if op in ("couple", "wait"):
            terms = self.generator(own, op == "couple")
            return own, self.evolve(state.ravel(), pulse["duration"], *terms).reshape(state.shape)
        if op == "displace":
            alpha, a = complex_array(pulse["amplitude"]), self.mode.lowering
            shift = expm(alpha * a.T - alpha.conjugate() * a)
            return own, shift @ state @ shift.conj().T
        if op == "rotate":
            turn = expm(-1j * _generator(pulse))
            return own, np.tensordot(own.on_all(np.kron(turn, turn.conj())), state, 1)
        if op == "insert":
            grown, qubit = self.counts(own.qubits + 1), _qubit_density(pulse["state"])
            return grown, np.tensordot(
                grown.mean @ np.kron(own.spread, qubit.reshape(4, 1)), state, 1
            )
        effect = self.mode.effect(pulse) if op == "homodyne" else np.eye(CUTOFF)
        return own, np.multiply.outer(np.einsum("cnm,mn->c", state, effect), self.mode.thermal)

    def density(self, pulses):
        """On the bit strings, with the path's probability as its trace. Paths share their start."""
        done = ()
        for pulse in pulses:
            before, done = done, (*done, repr(pulse))
            if done not in self.known:
                self.known[done] = self.play(*self.known[before], pulse)
        own, state = self.known[done]
        density = np.zeros((2**own.qubits,) * 2, dtype=complex)
        density[own.ket, own.bra] = own.spread @ np.einsum("cnn->c", state)
        return density


@pytest.mark.slow
def test_encoding_insertion_and_both_measurements(tmp_path):
    result = gpg.run(CONFIG)
    exported = gpg.export(CONFIG, tmp_path, state="+i")
    replay = Replay(read_yaml(exported.paths[0]))
    fidelity = total = 0
    for entry in read_yaml(exported.program)["paths"]:
        density = replay.density(read_yaml(tmp_path / entry["file"])["pulses"])
        ideal = complex_array(entry["ideal_output"])
        fidelity += (ideal.conj() @ sector_block(density, entry["j"]) @ ideal).real
        total += np.trace(density).real
    assert "kernel" in result.engines
    assert total == pytest.approx(1, abs=1e-9)
    assert fidelity == pytest.approx(result.state_fidelities["+i"], abs=1e-6)
