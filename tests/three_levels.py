"""An outside simulator of exported waveforms, on all 3^N states of the transmons, without noise.

It reads an export's files, and shares no code with the package. A transmon's second excitation
couples to the mode and to the other transmons as its first does, and is counted as a 1.
"""

import math
from collections import defaultdict
from functools import reduce

import numpy as np
from brute_force import complex_array, read_yaml
from scipy.linalg import expm


def transmon_unitaries(drive, step, anharmonicity, levels=3):
    """One for each sample I + iQ."""
    raising = np.diag(np.sqrt(np.arange(1, levels)), -1)
    half = drive.conj()[:, None, None] * raising / 2
    energies = np.diag([0, 0, anharmonicity][:levels])
    return expm(-1j * step * (half + half.conj().mT + energies))


def line(waveform, name):
    return waveform[f"{name}_i"] + 1j * waveform[f"{name}_q"]


def one_transmon(waveforms, register, step, anharmonicity):
    """The leakage and the whole error of one transmon alone, averaged over its qubit's states."""
    played = np.concatenate([line(one, register) for one in waveforms])
    drag = np.concatenate([line(one, f"{register}_drag") for one in waveforms])
    transmon = reduce(np.matmul, transmon_unitaries(played, step, anharmonicity)[::-1])
    qubit = reduce(np.matmul, transmon_unitaries(played - drag, step, 0, levels=2)[::-1])
    leakage = np.sum(np.abs(transmon[2, :2]) ** 2) / 2
    return leakage, 1 - abs(np.vdot(qubit, transmon[:2, :2]) / 2) ** 2


def _symmetric(amplitudes, levels):
    """The state of these Dicke amplitudes, with an axis for each transmon."""
    qubits = len(amplitudes) - 1
    state = np.zeros((levels,) * qubits, dtype=complex)
    for bits in np.ndindex((2,) * qubits):
        state[bits] = amplitudes[sum(bits)] / math.sqrt(math.comb(qubits, sum(bits)))
    return state


class Transmons:
    """`state` has the axes: logical input, each data transmon, each ancilla transmon, photons.

    On two `levels`, DRAG's share of the waveforms is left out.
    """

    def __init__(self, folder, device, levels, cutoff):
        self.folder, self.device = folder, defaultdict(float, device)
        self.levels, self.cutoff = levels, cutoff
        self.program = read_yaml(folder / "program.yaml")
        self.step, self.ancillas = 1 / self.program["sample_rate"], self.program["ancilla_qubits"]
        lowering = np.diag(np.sqrt(np.arange(1, cutoff)), 1)
        self.positions, self.position_states = np.linalg.eigh(lowering + lowering.T)

    def sites(self, state, register):
        first_ancilla = state.ndim - 1 - self.ancillas
        return (
            range(1, first_ancilla) if register == "data" else range(first_ancilla, state.ndim - 1)
        )

    def excitations(self, state, register):
        grids = np.indices(state.shape, sparse=True)
        return [grids[site] for site in self.sites(state, register)]

    def energies(self, state, couplers):
        device, n = self.device, np.arange(self.cutoff)
        pairs = n * (n - 1) / 2
        energies, totals = device["kerr"] * pairs, []
        for register, coupler in zip(("data", "ancilla"), couplers, strict=True):
            z = [level - 0.5 for level in self.excitations(state, register)]
            totals.append(sum(z))
            shift = coupler * (device["chi"] * n + device["chi_prime"] * pairs)
            within = (sum(z) ** 2 - sum(one**2 for one in z)) / 2
            energies = (
                energies + sum(z) * (shift + device["qubit_detuning"]) + device["zz"] * within
            )
        return energies + device["zz_between"] * totals[0] * totals[1]

    def play(self, state, name):
        """Each sample is split symmetrically into its drives and its diagonal terms."""
        waveform = dict(np.load(self.folder / "waveforms" / f"{name}.npz"))
        assert not waveform["reset"].any()
        unitaries = {}
        for register in ("data", "ancilla"):
            drive = line(waveform, register) - (self.levels == 2) * line(
                waveform, f"{register}_drag"
            )
            anharmonicity = self.device["anharmonicity"]
            unitaries[register] = transmon_unitaries(drive, self.step, anharmonicity, self.levels)
        halves = {}
        for index, drive in enumerate(line(waveform, "mode")):
            couplers = waveform["data_coupler"][index], waveform["ancilla_coupler"][index]
            if couplers not in halves:
                halves[couplers] = np.exp(-0.5j * self.step * self.energies(state, couplers))
            state = state * halves[couplers]
            if drive:
                basis = (
                    np.exp(1j * np.angle(drive) * np.arange(self.cutoff))[:, None]
                    * self.position_states
                )
                kicks = np.exp(-1j * self.step * abs(drive) * self.positions)
                state = (state.reshape(-1, self.cutoff) @ basis.conj() * kicks @ basis.T).reshape(
                    state.shape
                )
            for register, by_sample in unitaries.items():
                for site in self.sites(state, register):
                    flat = state.reshape(math.prod(state.shape[:site]), self.levels, -1)
                    state = (by_sample[index] @ flat).reshape(state.shape)
            state = state * halves[couplers]
            assert np.abs(state[..., -1]).max() < 1e-4, "the cutoff is too low"
        return state

    def ends(self, state, branch):
        """Each path's last state, not normalised, and its output register."""
        for name in branch["play"]:
            last = self.program["segments"][name][-1]
            if last["op"] == "insert":
                qubit = np.append(complex_array(last["state"]), 0)[: self.levels]
                state = np.moveaxis(np.multiply.outer(qubit, state), 0, 1)
            elif (self.folder / "waveforms" / f"{name}.npz").exists():
                state = self.play(state, name)
        if "branches" not in branch:
            yield state, branch["output"]
        for outcome in branch.get("branches", ()):
            assert last["op"] == "count"
            counted = self.excitations(state, last.get("register", "data"))
            count, (low, high) = sum(level > 0 for level in counted), outcome["keep"]
            kept = (count >= low) & (count <= (math.inf if high is None else high))
            yield from self.ends(state * kept, outcome)


def replay_waveforms(folders, device, levels, cutoff):
    """The entanglement fidelity, the chance of a third level, and each path's state without it.

    `folders` are the exports of |0> and |1>. Whatever a count reveals of single transmons stays
    in the counted register, which is traced out.
    """
    system = Transmons(folders[0], device, levels, cutoff)
    listings = [read_yaml(folder / "program.yaml")["paths"] for folder in folders]
    inputs = [
        read_yaml(folder / paths[0]["file"])["initial"]
        for folder, paths in zip(folders, listings, strict=True)
    ]
    rest = np.multiply.outer(_symmetric(np.eye(system.ancillas + 1)[0], levels), np.eye(cutoff)[0])
    start = np.multiply.outer([_symmetric(complex_array(one), levels) for one in inputs], rest)
    (case,) = system.program["cases"]
    fidelity, leakage, states = 0.0, 0.0, []
    for (state, output), *paths in zip(system.ends(start, case), *listings, strict=True):
        ideal = np.array([_symmetric(complex_array(one["ideal_output"]), levels) for one in paths])
        axes = [0, *system.sites(state, output)]
        overlap = np.tensordot(ideal.conj(), state, (range(ideal.ndim), axes))
        fidelity += np.sum(np.abs(overlap) ** 2) / 4
        within = state[:, *[slice(2)] * (state.ndim - 2)]
        leakage += (np.sum(np.abs(state) ** 2) - np.sum(np.abs(within) ** 2)) / 2
        states.append(within)
    return fidelity, leakage, states


def distance(ones, others):
    """The infidelity between two replays, in which each path may have a phase of its own."""
    return (
        1 - sum(abs(np.vdot(one, other)) / 2 for one, other in zip(ones, others, strict=True)) ** 2
    )
