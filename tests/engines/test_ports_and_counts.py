"""The homodyne through a port and the count, in schedules, trees and time traces."""

import math
from dataclasses import replace

import numpy as np
import pytest
from brute_force import replay
from random_schedules import (
    KINDS,
    largest_difference,
    random_schedule,
    random_state,
    with_a_count,
    with_a_port,
)
from scipy.stats import binom

import gpg
from gpg.config.schedule_writing import schedule_mapping
from gpg.engines.tree.execute import execute
from gpg.engines.tree.play import inputs_of, play_schedule
from gpg.model.calibration import miscalibrate_pulse
from gpg.model.counting import count_confusion
from gpg.model.device import Calibration, Device, Environment, Noise
from gpg.model.program import Node, Outcome, Readout, Schedule, Step, paths
from gpg.model.pulses import Count, Couple, Displace, Drive, Homodyne, Reset, Rotate, Wait
from gpg.spin.sectors import sectors_of

slow = pytest.mark.slow


def assert_as_brute_force(schedule, cutoff=None, within=1e-6):
    played, exact = play_schedule(schedule), replay(schedule_mapping(schedule), cutoff)
    assert played.probability == pytest.approx(exact.probability, abs=within)
    np.testing.assert_allclose(played.symmetric_block, exact.symmetric_block, rtol=0, atol=within)
    return played


def two_registers(pulses, device, noise, qubits=2, **others):
    rng = np.random.default_rng(0)
    data, ancilla = random_state(rng, qubits + 1), random_state(rng, qubits + 1)
    return Schedule(qubits, data, tuple(pulses), device, noise, qubits, ancilla, **others)


def test_the_counts_confusion_is_a_sum_of_two_binomials():
    for weight, row in enumerate(count_confusion(5, 0.07)):
        ones = binom.pmf(range(weight + 1), weight, 0.93)
        zeros = binom.pmf(range(6 - weight), 5 - weight, 0.07)
        np.testing.assert_allclose(row, np.convolve(ones, zeros), atol=1e-15)


def test_a_count_measures_every_qubit_and_so_mixes_the_total_spin():
    played = play_schedule(Schedule(3, (0, 1, 0, 0), (Count(low=1, high=1),)))
    assert played.probability == pytest.approx(1)
    np.testing.assert_allclose(played.j_probabilities, [1 / 3, 2 / 3])


@pytest.mark.parametrize("engine", ["closed_form", "kernel"])
@pytest.mark.parametrize("coupling", ["fixed", "switched"])
def test_a_linear_mode_is_read_as_on_all_bit_strings(coupling, engine):
    pulses = [
        *(Displace(1.5 + 0.5j), Couple(0.4, "both"), Rotate(math.pi, 0.3), Count("ancilla", 1)),
        *(Couple(0.2), Homodyne(0.4, -0.5, 2.0, 0.7, 4.0), Rotate(1.0, 0.2, register="both")),
        *(Displace(1j), Couple(0.5), Homodyne(1.0, 0.0, duration=0.3)),
    ]
    device = Device(detuning=0.3, qubit_detuning=0.2, zz=0.1, zz_between=0.2, coupling=coupling)
    noise = Noise(loss=0.1, dephasing=0.05, homodyne_efficiency=0.8, readout_error=0.05)
    assert_as_brute_force(two_registers(pulses, device, noise, output="both", engine=engine))


def test_the_escaping_light_dephases_a_waiting_register():
    """A pair ±m loses the exponent n δ²/(κ² + δ²) of its coherence, where δ = 2m chi."""
    pulses = (Displace(5), Homodyne(duration=1.0, port=60.0))
    played = play_schedule(Schedule(4, (1, 0, 0, 0, 1), pulses, Device(coupling="fixed")))
    assert abs(played.symmetric_block[0, 4]) == pytest.approx(math.exp(-25 * 16 / 3616) / 2)


@pytest.mark.parametrize("coupling", [pytest.param("fixed", marks=slow), "switched"])
def test_a_noisy_nonlinear_mode_is_read_as_on_fock_states(coupling):
    pulses = (Displace(0.4 + 0.2j), Couple(0.8), Homodyne(0.4, 0.1, duration=0.6, port=5.0))
    device = Device(kerr=0.3, chi_prime=0.1, coupling=coupling)
    noise = Noise(0.1, 0.02, 0.02, relaxation=0.2, homodyne_efficiency=0.8)
    assert_as_brute_force(Schedule(1, (0.6, 0.8j), pulses, device, noise), cutoff=13)


@slow
def test_two_noisy_registers_are_read_as_on_fock_states():
    pulses = (Displace(0.5), Couple(0.8), Homodyne(0.4, 0.1, duration=0.6, port=5.0), Rotate(1))
    device = Device(kerr=0.1, zz_between=0.2, coupling="fixed")
    noise = Noise(relaxation=0.1, scattering=0.05, raman_share=0.3, collective_relaxation=0.05)
    assert_as_brute_force(two_registers(pulses, device, noise, 1, output="both"), cutoff=13)


def assert_errors_bound_the_difference_from_qutip(schedule):
    exact = play_schedule(replace(schedule, tolerance=1e-8, engine="qutip"))
    for tolerance in (1e-2, 1e-4, 1e-6):
        played = play_schedule(replace(schedule, tolerance=tolerance))
        assert largest_difference(played, exact) <= played.numerical_error + exact.numerical_error
        assert played.numerical_error <= tolerance
        assert played.photons == pytest.approx(exact.photons, abs=10 * tolerance)


def drawn(change, kind, seed):
    return change(random_schedule(kind, seed), np.random.default_rng([seed, KINDS.index(kind)]))


@pytest.mark.parametrize("kind", ["bright", "two registers", "laboratory", "weak laboratory"])
def test_a_count_anywhere_agrees_with_qutip(kind):
    assert_errors_bound_the_difference_from_qutip(drawn(with_a_count, kind, 1))


@slow
@pytest.mark.parametrize("kind", ["strong", "weak", "anharmonic", "laboratory", "two registers"])
def test_a_port_anywhere_agrees_with_qutip(kind):
    assert_errors_bound_the_difference_from_qutip(drawn(with_a_port, kind, 1))


def branching(pointer, thresholds, nodes, **reading):
    outcomes = tuple(Outcome((("k", k),), node) for k, node in enumerate(nodes))
    return Readout(Step("read", pointer), 0.3, thresholds, outcomes, **reading)


def tree_with(is_reset, **reading):
    """The data meets the ancilla and is read twice, and the ancilla is then corrected."""

    def end(angle):
        gate = (Displace(0.3j), Couple(0.3, "ancilla"), Rotate(angle, register="ancilla"))
        return Node((Step("wait", (Wait(0.1),)), Step("correct", gate)), output="ancilla")

    is_count = "counted" in reading
    pointer = (Wait(0.2),) if is_count else (Displace(0.8), Couple(0.7))
    second = branching(pointer, (1.5 if is_count else 0.2,), [end(1), end(2)], **reading)
    first = branching(pointer, (0.5,), [end(3), Node((), second)], **reading)
    meeting = (Displace(0.5), Couple(0.6, "both"), Displace(-0.5), Rotate(1.0))
    return Node((Step("entangle", (*meeting, *[Reset()] * is_reset)),), first)


TREES = {
    "count": tree_with(True, counted="data"),
    "count beside light": tree_with(False, counted="data"),
    "port": tree_with(True, duration=0.4, port=20.0),
}


@pytest.mark.parametrize("kerr", [0, 0.05])
@pytest.mark.parametrize("coupling", ["fixed", "switched"])
@pytest.mark.parametrize("name", TREES)
def test_a_tree_gives_what_its_paths_give_as_schedules(name, coupling, kerr):
    device, noise = Device(kerr=kerr, coupling=coupling), Noise(dephasing=0.05, readout_error=0.05)
    qubits = 1 if name == "port" and kerr else 2
    schedule = two_registers((), device, noise, qubits, output="ancilla", tolerance=1e-5)
    environment, sectors = Environment(device, noise), sectors_of(qubits)
    inputs = inputs_of(schedule)
    execution = execute(TREES[name], inputs, environment, engine="auto", tolerance=1e-5)
    each = [play_schedule(replace(schedule, pulses=path.pulses)) for path in paths(TREES[name])]
    chances = {p.index: p.traces.item() for arrival in execution.arrivals for p in arrival.paths}
    np.testing.assert_allclose(
        [*map(chances.get, range(3))], [p.probability for p in each], atol=2e-5
    )
    assert sum(chances.values()) == pytest.approx(1, abs=1e-5)
    total = sum(sectors.block(arrival.states[0, 0, 0]) for arrival in execution.arrivals)
    expected = sum(played.probability * played.symmetric_block for played in each)
    np.testing.assert_allclose(total, expected, atol=3e-5)


@pytest.mark.parametrize("engine", ["closed_form", "kernel", "qutip"])
def test_a_trace_shows_the_mode_emptying_through_the_port(engine):
    pulses = [Displace(0.7), Homodyne(low=0, duration=1.0, port=2.0), Wait(1.0)]
    device, noise = Device(coupling="fixed"), Noise(loss=0.5)
    played = gpg.play(
        Schedule(1, (1, 1), pulses, device, noise, engine=engine, tolerance=1e-4),
        times=[0, 0.3, 0.9, 1.5],
    )
    photons = 0.49 * np.exp(-2.5 * np.array([0, 0.3, 0.9, math.inf]))
    np.testing.assert_allclose(played.trace.photons, photons, atol=1e-4)
    np.testing.assert_allclose(played.trace.probability, [1, 1, 1, played.probability], atol=1e-4)
    assert played.mode_state(0.3).diag()[0] == pytest.approx(math.exp(-photons[1]), abs=1e-4)


def test_a_trace_is_conditioned_on_the_counts_so_far():
    pulses = (
        *(Wait(0.1), Count("ancilla", 1), Displace(0.6), Couple(0.5, "both"), Displace(0.6)),
        *(Wait(0.1), Rotate(1.0, register="both"), Wait(0.1), Count("ancilla", 2), Wait(0.1)),
    )
    schedule = two_registers(pulses, Device(), Noise(readout_error=0.05))
    traced = gpg.play(schedule, times=[0.05, 0.65, 0.75, 0.85]).trace
    for place, length in enumerate((1, 6, 8, 10)):
        played = play_schedule(replace(schedule, pulses=pulses[:length]))
        for name in ("probability", "photons", "weight_probabilities"):
            np.testing.assert_allclose(traced[name][place], getattr(played, name), atol=1e-6)


def test_a_drives_samples_are_miscalibrated_as_the_pulses_that_they_stand_for():
    error = Calibration(displacement_amplitude=0.1, displacement_phase=0.4, rotation_angle=-0.2)
    sampled = Drive(1.0, mode=(0.5j,)), Drive(1.0, data=(1.0,), ancilla=(1.0,))
    pulses = Displace(0.5, 1.0), Rotate(1.0, 0.0, 1.0, register="both")
    first, second = (
        play_schedule(
            two_registers(
                [*(miscalibrate_pulse(pulse, error) for pulse in each), Homodyne(0.5, 0)],
                Device(), Noise(), output="both",
            )
        )
        for each in (sampled, pulses)
    )  # fmt: skip
    assert largest_difference(first, second) < 1e-9


@pytest.mark.parametrize("relaxation", [0, 0.01])
def test_state_vectors_read_an_uncoupled_port(relaxation, monkeypatch):
    pulses = (
        *(Displace(2), Couple(0.7), Homodyne(0.3, 2.0, duration=0.3, port=30.0), Rotate(1.0)),
        *(Displace(1j), Couple(0.3, "ancilla")),
    )
    device = Device(kerr=0.003, detuning=0.5, qubit_detuning=0.5, zz_between=0.3)
    noise = Noise(relaxation, relaxation=relaxation, homodyne_efficiency=0.8)
    schedule = two_registers(pulses, device, noise, 1, tolerance=4e-3)
    exact = play_schedule(replace(schedule, engine="kernel", tolerance=1e-6))
    monkeypatch.setattr("gpg.engines.tree.play._FEW_PULSES", 0)
    monkeypatch.setattr("gpg.engines.tree.sampled.Tree.samples_if_quicker", lambda *_: 1e5)
    played = play_schedule(schedule)
    assert played.engines == ["trajectories"]
    assert largest_difference(played, exact) <= min(played.numerical_error, 1e-5 + relaxation)
