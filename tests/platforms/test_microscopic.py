"""Two qubits with their extra levels and their real coupling g play a compiled twist.

The simulation here is in the laboratory's frame, and shares nothing with the package. Times are in
ns and frequencies in rad/ns. Each drive is at the dressed frequency, as a laboratory would set it.
"""

import math
from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import fsolve

import gpg

TAU, TWIST, FOCK_STATES = math.tau, 0.5, 56
DEVICE = {"coupling": "fixed", "max_photons": 20, "pulse_shape": "cosine"}
DEVICE |= {"displacement_time": 20, "rotation_time": 40, "shortest_pulse": 20}
INITIAL = np.array([1, 1, 1]) / math.sqrt(3)


def tensor(*factors):
    return reduce(np.kron, factors)


def transmon(frequency, anharmonicity, levels=4):
    """Its energies, and its charge over the 0-1 element, which is made positive."""
    charges = np.arange(-25, 26)

    def solved(charging, josephson):
        hopping = np.eye(51, k=1) + np.eye(51, k=-1)
        energies, states = np.linalg.eigh(
            np.diag(4 * charging * charges**2) - josephson * hopping / 2
        )
        return energies[:levels] - energies[0], states[:, :levels]

    def mismatch(energies):
        _, first, second = solved(*energies)[0][:3]
        return first - frequency, second - 2 * first - anharmonicity

    energies, states = solved(
        *fsolve(mismatch, (-anharmonicity, frequency**2 / -anharmonicity / 8))
    )
    charge = states.T @ (charges[:, None] * states)
    return energies, charge / charge[0, 1]


def microscopic_model(sheet, couplings):
    """The Hamiltonian, and the operator through which each qubit's line drives it."""
    lowering = np.diag(np.sqrt(np.arange(1, FOCK_STATES)), 1)
    mode = sheet.get("mode_frequency", 4 * TAU)
    if sheet["kind"] == "transmons":
        frequencies = sheet["qubit_frequency"] + sheet["spacing"] * np.arange(2)
        energies, lines = zip(
            *(transmon(f, sheet["anharmonicity"]) for f in frequencies), strict=True
        )
        raising = lines  # With the adjoint below, this couples the charge to a + a†.
    elif sheet["kind"] == "two_level":
        energies, lines = [[0, mode + sheet["detuning"]]] * 2, [np.array([[0, 1], [1, 0]])] * 2
        raising = [np.array([[0, 0], [1, 0]])] * 2
    else:
        qubit = 1.7 * TAU
        energies = [[0, qubit, qubit + mode + sheet["detuning"]]] * 2
        lines = [np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])] * 2
        raising = [np.array([[0, 0, 0], [0, 0, 0], [0, 1, 0]])] * 2
    one, no_photons = np.eye(len(energies[0])), np.eye(FOCK_STATES)
    absorption = couplings[0] * tensor(raising[0], one, lowering)
    absorption += couplings[1] * tensor(one, raising[1], lowering)
    hamiltonian = absorption + absorption.T + mode * tensor(one, one, lowering.T @ lowering)
    hamiltonian += tensor(np.diag(energies[0]), one, no_photons)
    hamiltonian += tensor(one, np.diag(energies[1]), no_photons)
    return hamiltonian, [*lines, lowering + lowering.T]


def dressed_frame(hamiltonian, levels, are_alike):
    """The three dressed Dicke states without photons, as functions of time, and the carriers."""
    energies, states = np.linalg.eigh(hamiltonian)
    overlaps = states.reshape(levels, levels, FOCK_STATES, -1)

    def dressed(first, second, photons=0):
        overlap = overlaps[first, second, photons] + are_alike * overlaps[second, first, photons]
        index = abs(overlap).argmax()
        return energies[index], states[:, index] * np.sign(overlap[index])

    bits = (0, 0), (0, 1), (1, 0), (1, 1)
    (e00, s00), (e01, s01), (e10, s10), (e11, s11) = (dressed(*pair) for pair in bits)
    first, second = (e11 - e00 + sign * (e10 - e01) for sign in (1, -1))
    mode = np.mean([dressed(*pair, 1)[0] - dressed(*pair)[0] for pair in bits])
    carriers = np.array([first / 2, second / 2, mode])

    def dicke_states(time):
        turn_first, turn_second = np.exp(-1j * carriers[:2] * time)
        middle = turn_first * s10 + turn_second * s01
        return np.array([s00, middle / np.linalg.norm(middle), turn_first * turn_second * s11])

    return dicke_states, carriers


def envelopes(pulse, shares, anharmonicity):
    """The coefficients of the qubits' σ+ and of a†, at these shares of the pulse's duration."""
    bump = (1 - np.cos(TAU * shares)) / pulse.duration
    if isinstance(pulse, gpg.Rotate):
        # Half of the DRAG term cancels the third level's Stark shift.
        slope = TAU * np.sin(TAU * shares) / pulse.duration**2
        shaped = bump - 0.5j * slope / anharmonicity
        return pulse.angle / 2 * np.exp(-1j * pulse.phase) * shaped, 0 * bump
    if isinstance(pulse, gpg.Displace):
        return 0 * bump, 1j * pulse.amplitude * bump
    if isinstance(pulse, gpg.Drive):
        return 0 * bump, np.array(pulse.mode)[(shares * len(pulse.mode)).astype(int)]
    assert isinstance(pulse, gpg.Couple | gpg.Wait)
    return 0 * bump, 0 * bump


def played_microscopically(sheet, couplings, pulses, step=0.02):
    """The final amplitudes on the Dicke states. The drives are diagonal in the basis used."""
    hamiltonian, lines = microscopic_model(sheet, couplings)
    dicke_states, carriers = dressed_frame(hamiltonian, len(lines[0]), sheet["kind"] != "transmons")
    values, vectors = zip(*map(np.linalg.eigh, lines), strict=True)
    values, basis = np.array(np.meshgrid(*values, indexing="ij")).reshape(3, -1), tensor(*vectors)
    ends = np.cumsum([pulse.duration for pulse in pulses])
    count = math.ceil(ends[-1] / step)
    step = ends[-1] / count
    times, drives = (np.arange(count) + 0.5) * step, np.zeros((count, 3), complex)
    for pulse, end in zip(pulses, ends, strict=True):
        if (during := (end - pulse.duration <= times) & (times < end)).any():
            shares = 1 - (end - times[during]) / pulse.duration
            qubit, mode = envelopes(pulse, shares, sheet.get("anharmonicity", np.inf))
            drives[during] = np.stack([qubit, qubit, mode], axis=1)
    fields = 2 * (drives * np.exp(-1j * np.outer(times, carriers))).real
    half_step = basis.T @ expm(-0.5j * step * hamiltonian) @ basis
    whole_step = half_step @ half_step
    state = half_step.conj().T @ basis.T @ (INITIAL @ dicke_states(0))
    for field in fields:
        state = np.exp(-1j * step * (field @ values)) * (whole_step @ state)
    return dicke_states(ends[-1]).conj() @ basis @ half_step @ state


def twist_of(density):
    """κ of exp(-iκ Jz²), from the second difference of the phases."""
    return np.angle(density[1, 0] * density[1, 2]) / 2


SHEETS = [
    {"kind": "two_level", "g": 0.015 * TAU, "detuning": 1.5 * TAU},
    {"kind": "atoms", "g": 0.03 * TAU, "detuning": 1.5 * TAU, "linewidth": 0},
    {"kind": "transmons", "mode_frequency": 5.9 * TAU, "chi": -0.001 * TAU}
    | {"qubit_frequency": 4.7 * TAU, "spacing": 0.11 * TAU, "anharmonicity": -0.22 * TAU},
]


@pytest.mark.parametrize(
    "sheet",
    [SHEETS[0], *(pytest.param(sheet, marks=pytest.mark.slow) for sheet in SHEETS[1:])],
    ids=lambda sheet: sheet["kind"],
)
def test_a_twist_agrees_within_the_neglected_terms(sheet):
    two_qubits = {"experiment": "dicke", "dicke": {"qubits": 2}}
    derived = gpg.derive(two_qubits | {"platform": sheet, "device": DEVICE})
    device = derived.device | {"anharmonicity": 0}
    pulses = gpg.twist(2, TWIST, device=device)
    amplitudes = played_microscopically(sheet, derived.g["data"], pulses)
    density = np.outer(amplitudes, amplitudes.conj())

    def effective(**changes):
        played_on = device | {"shortest_pulse": 0} | changes
        schedule = {"qubits": 2, "initial": INITIAL, "device": played_on, "pulses": pulses}
        return gpg.play(schedule).symmetric_block

    assert twist_of(density) == pytest.approx(TWIST, rel=0.1)
    # The twist is of second order in the dispersive shift, so its relative error is twice that.
    share = sum(derived.neglected.values()) / abs(device["chi"] * device["max_photons"])
    assert abs(twist_of(density) - twist_of(effective())) < 2 * share * TWIST
    assert abs(density - effective()).max() < share * TWIST
    assert abs(twist_of(density) - twist_of(effective(chi=1.1 * device["chi"]))) > 2 * share * TWIST
