"""Each building block against its ideal operator, on the brute force's 2^N states."""

import numpy as np
import pytest
import qutip
from brute_force import joint_density, replay
from qubits import collective, dicke_basis, spin_projector, weights
from scipy.linalg import expm

import gpg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EXACT = 1e-9
DEVICES = {
    "ideal": {},
    "fixed": {"coupling": "fixed"},
    "negative chi, dim": {"chi": -2, "max_photons": 12},
    "detuned": {"detuning": 0.3, "qubit_detuning": 0.2},
    "timed": {"coupling": "fixed", "displacement_time": 0.004, "pulse_shape": "gaussian"},
    "with units": {"chi": "1 MHz", "displacement_time": "5 ns", "reset_time": "50 ns"},
}
on_each_device = pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)


def in_bare_numbers(pulses, qubits, device, initial=None):
    initial = np.ones(qubits + 1) if initial is None else initial
    schedule = {"qubits": qubits, "initial": initial, "device": device, "pulses": pulses}
    return gpg.play(schedule).schedule


def random_ket(size, seed=0):
    ket = np.random.default_rng(seed).normal(size=(size, 2)) @ [1, 1j]
    return ket / np.linalg.norm(ket)


def infidelity(pulses, operator, device, ket=None):
    """On a state that is not symmetric, so that every spin j is tried. Also the probability."""
    qubits = round(np.log2(len(operator)))
    ket = random_ket(2**qubits) if ket is None else ket
    played = replay(in_bare_numbers(pulses, qubits, device), start=np.outer(ket, ket.conj()))
    assert played.peak_photons <= device.get("max_photons", 100)
    wanted = operator @ ket
    chance = np.vdot(wanted, wanted).real
    return max(1 - (wanted.conj() @ played.density @ wanted).real / chance,
               abs(played.probability - chance))  # fmt: skip


def of_jz(function, qubits):
    return np.diag(function(weights(qubits) - qubits / 2))


@on_each_device
@pytest.mark.parametrize("qubits", [1, 4, 5])
def test_the_geometric_phase_gate(qubits, device):
    alpha, beta, angle = 1.1 - 0.4j, 0.5 + 0.9j, 0.37
    pulses = gpg.geometric_phase_gate(qubits, alpha, beta, angle, device=device)
    height, bias = 2 * abs(alpha * beta), np.angle(beta / alpha)
    ideal = of_jz(lambda m: np.exp(1j * height * np.sin(angle * m + bias)), qubits)
    assert infidelity(pulses, ideal, device) < EXACT


@on_each_device
@pytest.mark.parametrize(("qubits", "strength"), [(1, 1), (2, 0.3), (5, -0.7), (6, 0.02), (6, 4)])
def test_the_twist(qubits, strength, device):
    ideal = of_jz(lambda m: np.exp(-1j * strength * m**2), qubits)
    assert infidelity(gpg.twist(qubits, strength, device=device), ideal, device) < EXACT


@on_each_device
@pytest.mark.parametrize("qubits", [1, 4, 5])
def test_any_phase_function(qubits, device):
    phases = np.random.default_rng(qubits).uniform(-7, 7, qubits + 1)
    ideal = np.diag(np.exp(1j * phases[weights(qubits)]))
    assert infidelity(gpg.phase_gate(phases, device=device), ideal, device) < EXACT


@on_each_device
@pytest.mark.parametrize("angle", [0, 0.4, -2.5, np.pi, 7])
def test_the_z_rotation(angle, device):
    ideal = expm(-1j * angle * collective("z", 3))
    assert infidelity(gpg.z_rotation(3, angle, device=device), ideal, device) < EXACT


@on_each_device
@pytest.mark.parametrize(("qubits", "amplitude"), [(1, 1.2 - 0.5j), (3, 0.4j)])
def test_the_conditional_displacement(qubits, amplitude, device):
    device, levels = device | {"max_photons": 3}, 26
    ket = random_ket(qubits + 1)
    pulses = gpg.conditional_displacement(qubits, amplitude, device=device)
    density, _ = joint_density(in_bare_numbers(pulses, qubits, device, ket), levels)
    spins, m = dicke_basis(qubits) @ ket, weights(qubits) - qubits / 2
    modes = np.array([qutip.coherent(levels, amplitude * own).full().ravel() for own in m])
    wanted = (spins[:, None] * modes).ravel()
    assert (wanted.conj() @ density @ wanted).real > 1 - 1e-6


@on_each_device
@pytest.mark.parametrize(("qubits", "modulus", "residue"), [(4, 2, 0), (5, 2, 1), (7, 3, 1)])
def test_the_measurement_of_the_weight(qubits, modulus, residue, device):
    ket = random_ket(2**qubits) * (weights(qubits) % modulus < 2)
    pulses = gpg.measure_weight(qubits, modulus, residue, device=device)
    projector = np.diag(weights(qubits) % modulus == residue)
    assert infidelity(pulses, projector, device, ket / np.linalg.norm(ket)) < 1e-6


@pytest.mark.parametrize(("qubits", "j"), [(2, 0), (3, 1.5), (3, 0.5), (5, 1.5)])
def test_the_measurement_of_j(qubits, j):
    """Its rotations mix the branches, so this plays a ket with the axes (bits, Fock level)."""
    spins = [qubits / 2, qubits / 2 - 1]
    ket = sum(spin_projector(spin, qubits) for spin in spins) @ random_ket(2**qubits)
    ket, m, n = ket / np.linalg.norm(ket), weights(qubits) - qubits / 2, np.arange(220)
    x, positions = np.linalg.eigh(qutip.position(len(n)).full())
    *pulses, homodyne = gpg.measure_j(qubits, j)
    state = np.outer(ket, n == 0)
    for pulse in pulses:
        if isinstance(pulse, gpg.Couple):
            state = state * np.exp(-1j * pulse.duration * np.outer(m, n))
        elif isinstance(pulse, gpg.Rotate):
            axis = np.cos(pulse.phase) * collective("x", qubits)
            axis = axis + np.sin(pulse.phase) * collective("y", qubits)
            state = expm(-1j * pulse.angle * axis) @ state
        else:
            basis = np.exp(1j * n * np.angle(-1j * pulse.amplitude))[:, None] * positions
            state = state @ basis.conj() * np.exp(1j * np.sqrt(2) * abs(pulse.amplitude) * x)
            state = state @ basis.T
    state = (state * np.exp(-1j * homodyne.phase * n)) @ positions.conj()
    kept = state[:, (homodyne.low < x) & (x < homodyne.high)]
    wanted = spin_projector(j, qubits) @ ket
    chance = np.vdot(wanted, wanted).real
    assert np.linalg.norm(kept) ** 2 == pytest.approx(chance, abs=1e-4)
    assert np.linalg.norm(wanted.conj() @ kept) ** 2 / chance**2 > 1 - 1e-3


@pytest.mark.slow
def test_blocks_keep_close_to_their_ideal_when_every_pulse_takes_time():
    device = {"coupling": "fixed", "displacement_time": 0.03, "rotation_time": 0.01}
    m, phases = np.arange(5) - 2, np.array([0, 2, -1, 3, 0.5])
    for pulses, ideal in (
        (gpg.geometric_phase_gate(4, 1.5, 1.5, 1, device=device), 4.5 * np.sin(m)),
        (gpg.twist(4, 0.5, device=device), -0.5 * m**2),
        (gpg.phase_gate(phases, device=device), phases),
    ):
        played = gpg.play({"qubits": 4, "initial": np.ones(5), "device": device, "pulses": pulses})
        assert qutip.expect(played.to_qobj(), qutip.Qobj(np.exp(1j * ideal)).unit()) > 1 - 1e-4


def test_smooth_loops_and_ports_keep_their_units():
    device = {"chi": "500 kHz", "coupling": "fixed", "clock": "1 ns", "shortest_pulse": "20 ns"}
    pulses = gpg.twist(3, 0.4, device=device)
    assert any(isinstance(pulse, gpg.Drive) for pulse in pulses)
    ideal = qutip.Qobj(np.exp(-0.4j * (np.arange(4) - 1.5) ** 2)).unit()
    for schedule in (
        gpg.Schedule(3, np.ones(4), pulses, device),
        {"qubits": 3, "initial": np.ones(4), "device": device, "pulses": pulses},
    ):
        assert qutip.expect(gpg.play(schedule).to_qobj(), ideal) > 1 - 1e-4
    device = {"chi": "500 kHz", "readout_time": "1 us", "readout_port": "1 MHz"}
    pulses = gpg.measure_weight(2, 2, 0, device=device)
    played = gpg.play(gpg.Schedule(2, np.ones(3), pulses, device))
    assert played.weight_probabilities == pytest.approx([0.5, 0, 0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("key", "value", "pulse"),
    [
        ("max_photons", 4, gpg.Displace(3)),
        ("displacement_time", 0.1, gpg.Displace(1)),
        ("rotation_time", 0.1, gpg.Rotate(1)),
        ("pulse_shape", "cosine", gpg.Rotate(1, duration=0.1)),
        ("readout_time", 0.1, gpg.Homodyne()),
        ("reset_time", 0.1, gpg.Reset()),
    ],
)
def test_a_pulse_that_ignores_a_limit_of_the_device_draws_a_warning(key, value, pulse):
    with pytest.warns(UserWarning, match=f"device.{key} has no effect"):
        gpg.play({"qubits": 1, "initial": [1, 0], "device": {key: value}, "pulses": [pulse]})


@pytest.mark.parametrize("device", ["ideal", "timed"])
def test_an_isometry_has_one_common_phase(device):
    device, sources = DEVICES[device], np.eye(4)[:, [0, 3]]
    targets = np.linalg.qr(np.column_stack([random_ket(4, 1), random_ket(4, 2)]))[0]
    pulses, basis = gpg.synthesise(sources, targets, device=device), dicke_basis(3)
    isometry = basis @ targets @ (basis @ sources).conj().T
    for logical in ([1, 0], [0.6, 0.8j]):
        assert infidelity(pulses, isometry, device, basis @ sources @ logical) < 1e-6


def test_states_may_be_kets_that_are_not_orthogonal():
    sources = [qutip.Qobj([1, 0, 0]), qutip.Qobj([1, 1, 0])]
    targets = [qutip.Qobj([0, 1, 0]), qutip.Qobj([0, 1, 1j])]
    pulses = gpg.synthesise(sources, targets)
    played = gpg.play({"qubits": 2, "initial": sources[1], "pulses": pulses})
    assert qutip.expect(played.to_qobj(), targets[1].unit()) == pytest.approx(1, abs=1e-6)


def test_codewords_are_the_published_ones():
    expected = np.zeros((8, 2))
    expected[[0, 5], 0], expected[[2, 7], 1] = np.sqrt([0.3, 0.7]), np.sqrt([0.7, 0.3]) * [1, -1]
    assert gpg.codewords("Q(2,1,2,-)") == pytest.approx(expected)


def test_a_twist_that_is_made_for_noise_does_better_under_it():
    noise, ket = {"loss": 1e-3, "dephasing": 1e-3}, random_ket(7)
    wanted = qutip.Qobj(ket * np.exp(-0.3j * (np.arange(7) - 3) ** 2))
    errors = []
    for pulses in (gpg.twist(6, 0.3, noise=noise), gpg.twist(6, 0.3)):
        played = gpg.play({"qubits": 6, "initial": ket, "noise": noise, "pulses": pulses})
        errors.append(1 - qutip.expect(played.to_qobj(), wanted))
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gpg.twist(0, 1), "qubits: "),
        (lambda: gpg.twist(3, "much"), "strength: "),
        (lambda: gpg.twist(3, 1, device={"chii": 1}), "device.chii: unknown key"),
        (lambda: gpg.geometric_phase_gate(3, 20, 20, 1), "device.max_photons: 100 is too few"),
        (lambda: gpg.conditional_displacement(1, 30), "device.max_photons: 100 is too few"),
        (lambda: gpg.phase_gate([0.1]), "phases: expected a value for each weight"),
        (lambda: gpg.measure_weight(4, 2, 2), "residue: "),
        (lambda: gpg.measure_j(5, 0.5), "j: must be 2.5 or 1.5"),
        (lambda: gpg.synthesise([1, 0], [1, 0, 0]), "targets: have the shape"),
        (lambda: gpg.synthesise([0, 0], [1, 0]), "sources: a column is all zero"),
        (lambda: gpg.synthesise(np.eye(2), np.ones((2, 2))), "no unitary reaches them"),
    ],
)
def test_a_bad_argument_is_named(call, cause):
    with pytest.raises(gpg.InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        (qutip.basis([2, 2], [0, 0]), "sources: this Qobj is a tensor product"),
        ([qutip.basis([2, 2], [0, 0])], r"sources\[0\]: this Qobj is a tensor product"),
        (qutip.to_super(qutip.sigmax()), "tensor product"),
        ([qutip.basis(4, 0), qutip.basis(5, 1)], "kets of the same size"),
        ([qutip.maximally_mixed_dm(2)], "kets of the same size"),
    ],
)
def test_a_qobj_that_holds_no_dicke_amplitudes_is_refused(sources, cause):
    with pytest.raises(gpg.InputError, match=cause):
        gpg.synthesise(sources, [0, 1, 0, 0])


def test_a_bra_stands_for_its_ket():
    ket = qutip.Qobj([0.6, 0.8j])
    pulses = gpg.synthesise([qutip.basis(2, 0)], [ket.dag()])
    played = gpg.play({"qubits": 1, "initial": [1, 0], "pulses": pulses})
    assert qutip.expect(played.to_qobj(), ket) == pytest.approx(1)
