"""The Trotter pointer, played on state vectors of all bit strings and a Fock space."""

import math
from functools import reduce

import numpy as np
import pytest
from qubits import PAULIS, dicke_basis, insert, spin_projector, weights
from scipy.linalg import expm

from gpg.codes import gnu_code
from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.setting import Setting
from gpg.gates.trotter import trotter_pointer
from gpg.model.device import Device, Environment, Noise
from gpg.model.pulses import Couple, Displace, Rotate

CUTOFF = 190
NUMBER = np.arange(CUTOFF)
LOWERING = np.diag(np.sqrt(NUMBER[1:]), 1)
POSITIONS, MODES = np.linalg.eigh(LOWERING + LOWERING.T)


def play(pulses, spins, device):
    """The state with axes (bit string, photons), and the most photons that it held on average."""
    qubits = int(math.log2(len(spins)))
    state, peak = np.outer(spins, NUMBER == 0).astype(complex), 0.0
    for pulse in pulses:
        if isinstance(pulse, Displace):
            turn = np.exp(1j * (np.angle(pulse.amplitude) + math.pi / 2) * NUMBER)
            kicked = (state / turn) @ MODES * np.exp(-1j * abs(pulse.amplitude) * POSITIONS)
            state = kicked @ MODES.T * turn
        elif isinstance(pulse, Rotate):
            axis = math.cos(pulse.phase) * PAULIS["x"] + math.sin(pulse.phase) * PAULIS["y"]
            state = reduce(np.kron, [expm(-0.5j * pulse.angle * axis)] * qubits) @ state
        else:
            assert isinstance(pulse, Couple)
            frequencies = device.chi * (weights(qubits) - qubits / 2) + device.detuning
            state = state * np.exp(-1j * pulse.duration * np.outer(frequencies, NUMBER))
        peak = max(peak, float(np.sum(np.abs(state) ** 2 * NUMBER)))
    return state, peak


@pytest.mark.parametrize(
    "device", [Device(), Device(chi=-2e5, detuning=1e3, max_photons=64)], ids=["plain", "detuned"]
)
def test_pointer_tells_the_sectors_apart_and_leaves_them_unchanged(device):
    pointer = trotter_pointer(5, Setting(Environment(device), EchoedLoops()), separation=6.5)
    assert pointer.upper - pointer.lower == pytest.approx(6.5, rel=0.02)
    encoded = dicke_basis(4) @ gnu_code(2, 2).codewords @ [0.6, 0.8j]
    for j, mean in ((2.5, pointer.upper), (1.5, pointer.lower)):
        spins = spin_projector(j, 5) @ insert(encoded, np.array([0.8, 0.6]), 1)
        spins /= np.linalg.norm(spins)
        state, peak = play(pointer.pulses, spins, device)
        assert 1 - np.linalg.norm(spins.conj() @ state) ** 2 < 2e-5
        amplitude = np.vdot(state, state @ LOWERING.T) * np.exp(-1j * pointer.phase)
        assert math.sqrt(2) * amplitude.real == pytest.approx(mean, abs=1e-2)
        assert peak <= device.max_photons


def test_splitting_error_is_the_entanglement_infidelity():
    pointer = trotter_pointer(3, Setting(Environment(), EchoedLoops()), separation=6.5, rounds=3)
    fidelities = []
    lowest = np.array([0, 1, -1, 0, 0, 0, 0, 0]) / math.sqrt(2)
    for basis in (dicke_basis(3).T, [lowest, lowest[::-1]]):
        trace = sum(spins.conj() @ play(pointer.pulses, spins, Device())[0] for spins in basis)
        fidelities.append(np.linalg.norm(trace / len(basis)) ** 2)
    assert pointer.splitting_error > 1e-4
    assert 1 - np.mean(fidelities) == pytest.approx(pointer.splitting_error, rel=1e-3)


def test_noise_buys_fewer_rounds():
    noises = [Noise(dephasing=rate, loss=rate) for rate in (0, 1e-4, 1e-2)]
    rounds = [
        trotter_pointer(5, Setting(Environment(noise=n), EchoedLoops()), separation=6.5).rounds
        for n in noises
    ]
    assert rounds[0] > rounds[1] > rounds[2]


def test_a_low_photon_cap_shrinks_the_pointer():
    device = Device(max_photons=9)
    pointer = trotter_pointer(3, Setting(Environment(device), EchoedLoops()), separation=6.5)
    assert 2 < pointer.upper - pointer.lower < 6.5
    assert max(play(pointer.pulses, spins, device)[1] for spins in dicke_basis(3).T) <= 9
