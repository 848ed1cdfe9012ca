"""The kernel's three integrators agree, whichever of them would be chosen."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from random_schedules import largest_difference, quietened, random_schedule, random_state

from gpg.engines.kernel import density, engine, forecast
from gpg.engines.kernel.jumps import kraus, kraus_step
from gpg.engines.kernel.jumps.intervals import allows_few_jumps
from gpg.engines.tree import plan
from gpg.engines.tree.play import play_schedule
from gpg.model.device import Device, Noise
from gpg.model.program import Schedule
from gpg.model.pulses import Couple, Displace, Homodyne, Rotate, Wait
from gpg.runtime import threads
from gpg.spin.operators import on_every_qubit, rotation

WEAK = Noise(1e-3, 0.01, 1e-4, 1e-3, 0, 1e-3, 0.8, excited_population=0.1)


def echoed(qubits, ancilla_qubits, amplitude=1.5):
    rng, pulses = np.random.default_rng(qubits), []
    for turn in (1, 1j, -1):
        out, back = (Displace(sign * turn * amplitude, 0.03, shape="gaussian") for sign in (1, -1))
        pulses += [out, Wait(0.12), back, Rotate(math.pi, 0.3, 0.02, False, "both", "cosine")]
    pulses += [Rotate(0.9, 1.0, 0.02), Displace(0.7), Wait(0.5), Homodyne(0.4, -0.3)]
    device = Device(kerr=1e-3, chi_prime=2e-3, coupling="fixed")
    initial, other = random_state(rng, qubits + 1), random_state(rng, ancilla_qubits + 1)
    return Schedule(qubits, initial, tuple(pulses), device, WEAK, ancilla_qubits, other)


def played_by(name, schedule, tolerance, monkeypatch):
    """By the named integrator wherever it applies, and how often that was."""
    uses = []

    def choose(excursion, *_):
        applies = {
            "by_runge_kutta": True,
            "by_pure_states": excursion.mixing is None and allows_few_jumps(excursion.equation),
            "by_split_operator": True,
        }[name]
        uses.append(bool(applies))
        return getattr(engine, name if applies else "by_runge_kutta")

    monkeypatch.setattr(engine, "integrator_for", choose)
    return play_schedule(replace(schedule, tolerance=tolerance, engine="kernel")), sum(uses)


@pytest.mark.parametrize("name", ["by_pure_states", "by_split_operator"])
@pytest.mark.parametrize("kind", ["mixed", "two registers", "quiet laboratory"])
def test_on_random_schedules(name, kind, monkeypatch):
    uses = 0
    for seed in range(20, 26):
        schedule = quietened(random_schedule(kind, seed), 0.1)
        exact = played_by("by_runge_kutta", schedule, 1e-7, monkeypatch)[0]
        played, count = played_by(name, schedule, 1e-5, monkeypatch)
        assert largest_difference(played, exact) <= played.numerical_error + 1e-7 < 1.01e-5
        uses += count
    assert uses


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_timed_flips_of_two_registers(tolerance, monkeypatch):
    played, uses = played_by("by_split_operator", echoed(3, 1), tolerance, monkeypatch)
    exact = played_by("by_runge_kutta", echoed(3, 1), tolerance / 10, monkeypatch)[0]
    assert uses
    assert largest_difference(played, exact) <= played.numerical_error + exact.numerical_error


@pytest.mark.parametrize(("tolerance", "ends_single"), [(1e-3, True), (4e-6, False)])
def test_single_precision_lasts_while_its_rounding_is_affordable(
    tolerance, ends_single, monkeypatch
):
    exact = played_by("by_split_operator", echoed(2, 1), 1e-7, monkeypatch)[0]
    precisions, take = [], density.Density.take

    def recording(self, blocks, pull_back):
        precisions.append(blocks.precision)
        take(self, blocks, pull_back)

    monkeypatch.setattr(density.Density, "take", recording)
    monkeypatch.setattr(density, "_MANY_ELEMENTS", 0)
    played = played_by("by_split_operator", echoed(2, 1), tolerance, monkeypatch)[0]
    assert precisions[0] == np.float32
    assert (precisions[-1] == np.float32) == ends_single
    assert largest_difference(played, exact) <= played.numerical_error + 1e-7


def test_the_commutator_bounds_the_error_of_order_closely(monkeypatch):
    """One interval under strong noise, whose error is that of the jumps' order alone."""
    pulses = Displace(2, 0.05, True), Couple(0.25), Displace(-2, 0.05, True)
    noise = Noise(loss=0.02, mode_dephasing=0.01, relaxation=0.02)
    schedule = Schedule(2, (0.6, 0.64, 0.48), pulses, noise=noise)
    exact, estimates = played_by("by_runge_kutta", schedule, 1e-9, monkeypatch)[0], []

    def in_one_part(sampled, allowance):
        built, ordering = kraus.kraus_set(sampled, 1e-12)
        estimates.append(ordering)
        return built, 0.0

    monkeypatch.setattr(kraus_step, "kraus_set", in_one_part)
    played = played_by("by_split_operator", schedule, 1e-8, monkeypatch)[0]
    assert 1e-7 < largest_difference(played, exact) < estimates[0] < 1e-3


def test_a_window_too_unlikely_for_a_first_pass_is_played_again(monkeypatch):
    schedule = random_schedule("bright", 100)
    played = played_by("by_split_operator", schedule, 1.3e-5, monkeypatch)[0]
    exact = played_by("by_runge_kutta", schedule, 1e-6, monkeypatch)[0]
    assert 0 < played.probability < 1e-7
    assert largest_difference(played, exact) <= played.numerical_error + exact.numerical_error < 0.1


def test_a_rare_state_may_be_far_likelier_to_jump_than_the_rest(monkeypatch):
    """After the flip, only the qubit that has already decayed can decay."""
    pulses = Displace(0.5), Couple(1), Rotate(math.pi), Couple(1)
    schedule = Schedule(1, (0, 1), pulses, noise=Noise(relaxation=3e-3))
    exact = played_by("by_runge_kutta", schedule, 1e-9, monkeypatch)[0]
    played = played_by("by_pure_states", schedule, 3e-6, monkeypatch)[0]
    assert largest_difference(played, exact) <= played.numerical_error


def test_the_number_of_threads_changes_nothing(monkeypatch):
    monkeypatch.setattr(threads, "_WORK_FOR_A_THREAD", 1)
    flips = [
        replace(p, duration=0, angle=math.pi) if isinstance(p, Rotate) else p
        for p in echoed(2, 1, 0.7).pulses
    ]
    for name in ("by_split_operator", "by_runge_kutta", "by_pure_states"):
        results, schedule = [], echoed(2, 1, 0.7)
        if name == "by_pure_states":
            schedule = replace(schedule, pulses=tuple(flips))
        for count in (1, 3):
            monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
            results.append(played_by(name, schedule, 1e-3, monkeypatch)[0])
        assert largest_difference(*results) == 0


@pytest.mark.parametrize(
    ("name", "flip_time"),
    [("by_split_operator", 0.02), ("by_split_operator", 2.0), ("by_runge_kutta", 0.02)],
)
def test_the_memory_forecast_errs_high(name, flip_time, monkeypatch):
    schedule, forecasts = echoed(4, 2), []
    if flip_time > 1:
        leg = Displace(1.5), Wait(0.5), Displace(-1.5), Rotate(math.pi, 0, flip_time, False, "both")
        schedule = replace(schedule, pulses=leg * 4, noise=Noise(dephasing=1e-5))
    if name == "by_runge_kutta":
        monkeypatch.setattr(forecast, "split_levels", lambda _: 0)
        schedule = replace(schedule, pulses=schedule.pulses[:5])
    monkeypatch.setattr(plan, "require_memory", lambda needed, _: forecasts.append(needed))
    played_by("by_runge_kutta", echoed(1, 1), 1e-2, monkeypatch)
    played_by(name, echoed(1, 1), 1e-2, monkeypatch)
    tracemalloc.start()
    try:
        played_by(name, schedule, 1e-4, monkeypatch)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < max(forecasts) < 30 * peak


@pytest.mark.parametrize("qubits", [1, 4, 7])
def test_one_matrix_on_every_qubit_is_the_rotation_of_each_spin(qubits):
    blocks = on_every_qubit(qubits, 0.9 * rotation(2, 1.3, 0.4)[None])[0]
    expected = [rotation(size, 1.3, 0.4).ravel() for size in range(qubits + 1, 0, -2)]
    np.testing.assert_allclose(blocks, 0.9**qubits * np.concatenate(expected), atol=1e-13)
