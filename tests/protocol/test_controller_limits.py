"""Whole trees under a controller's limits, with ZZ, counts and ports. Times are in 1/chi."""

import math
from dataclasses import replace
from itertools import accumulate, takewhile
from pathlib import Path

import numpy as np
import pytest

import gpg
from gpg.config.assumptions import assumption_warnings
from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.gates.timing import broken_limits
from gpg.model.program import paths
from gpg.model.pulses import Count, Homodyne, Reset
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.loop_choice import loops_of
from gpg.protocol.parameters import with_parameters

TRANSMONS = Path(__file__).parents[2] / "configs/devices/transmons.yaml"
LIMITED = {
    "clock": 0.002,
    "shortest_pulse": 0.04,
    "max_drive": 400,
    "displacement_time": 0.04,
    "rotation_time": 0.048,
    "readout_time": 1.2,
    "feedback_time": 1.1,
    "pulse_shape": "cosine",
    "max_photons": 60,
}


def config(device, protocol=None, **sections):
    return {"code": [2, 2, 1], "device": device, "protocol": protocol or {}, **sections}


def tree(settings):
    experiment = load_config(settings).experiment
    return experiment, compile_experiment(experiment).cases[0].root


def infidelity(settings):
    return 1 - gpg.run(settings).entanglement_fidelity


def readouts(node):
    if node.readout:
        yield node.readout
        for outcome in node.readout.outcomes:
            yield from readouts(outcome.node)


def pulses_begun_within(node, time):
    pulses = next(paths(node)).pulses
    starts = accumulate((pulse.duration for pulse in pulses), initial=0)
    begun = takewhile(lambda pair: pair[1] < time - 1e-9, zip(pulses, starts, strict=False))
    return [pulse for pulse, _ in begun]


@pytest.mark.parametrize(
    ("device", "protocol"),
    [
        ({"coupling": "fixed", "detuning": 2, "zz_between": 0.02}, {"loops": "echoed"}),
        ({"readout_port": 60, "qubit_detuning": 0.1}, {"loops": "echoed", "echo": True}),
        ({"chi_prime": 1e-4}, {"loops": "echoed", "j_measurement": "trotter", "trotter_rounds": 3}),
        ({}, {"loops": "plain", "readout": "count", "echo": True}),
        ({"zz": 0.02}, {"loops": "smooth", "recovery": "direct", "readout": "count"}),
    ],
)
def test_every_pulse_keeps_to_the_limits_and_waits_for_its_feedback(device, protocol):
    experiment, root = tree(config(LIMITED | device, protocol, noise={"dephasing": 2e-4}))
    pulses = {pulse for path in paths(root) for pulse in path.pulses}
    assert not {key for pulse in pulses for key in broken_limits(experiment.device, pulse)}
    assert not any(isinstance(pulse, Reset) for pulse in pulses)
    for readout in readouts(root):
        first, *others = (pulses_begun_within(one.node, 1.1) for one in readout.outcomes)
        assert sum(pulse.duration for pulse in first) >= 1.1 - 1e-9
        assert not any(isinstance(pulse, Homodyne | Count) for pulse in first)
        assert all(other == first for other in others)


def test_a_coarse_clock_is_compensated():
    """A tick is a quarter of a gate's leg here."""
    assert infidelity(config({"clock": 0.0125}, {"recovery": "direct"})) < 2e-4
    # The weight's pointer must turn by π, and half a tick leaves 8 photons that far apart.
    assert infidelity(config({"clock": 0.0125})) < 8 * (0.0125 / 2 * 2) ** 2
    assert infidelity(config({"clock": 0.0125}, experiment="dicke")) < 1e-9


@pytest.mark.parametrize(
    "protocol",
    [{"recovery": "direct"}, {}, {"merge_gates": False}, {"recovery": "unitary"}],
    ids=str,
)
def test_zz_as_strong_as_the_coupling_is_compensated(protocol):
    device = {"coupling": "fixed", "zz": -1, "zz_between": 0.05}
    assert infidelity(config(device, protocol)) < 1e-5


@pytest.mark.parametrize("readout", ["homodyne", "count"])
@pytest.mark.parametrize("coupling", ["fixed", "switched"])
def test_zz_is_compensated_through_the_readout_and_the_feedback(coupling, readout):
    device = {"coupling": coupling, "zz": 0.3, "zz_between": 0.05, "qubit_detuning": 0.2}
    device |= {"readout_time": 1.2, "feedback_time": 0.7}
    assert infidelity(config(device, {"readout": readout})) < 1e-5


def test_zz_is_compensated_in_a_cnot_and_in_the_building_blocks():
    device = {"coupling": "fixed", "zz": -0.4, "zz_between": 0.05}
    assert infidelity(config(device, experiment="gate", gate="CNOT")) < 1e-5
    pulses = [*gpg.twist(3, 0.7, device=device), *gpg.phase_gate([0, 0.3, 1.1, 2], device=device)]
    played = gpg.play({"qubits": 3, "initial": [1] * 4, "pulses": pulses, "device": device})
    wanted = np.exp(1j * (np.array([0, 0.3, 1.1, 2]) - 0.7 * (np.arange(4) - 1.5) ** 2)) / 2
    assert (wanted.conj() @ played.symmetric_block @ wanted).real > 1 - 1e-5


def test_a_doubtful_count_is_repeated():
    """One count misreads the lower sector's m = ±1/2, a fifth of the state, 3 times in 100."""
    settings = config({}, {"recovery": "direct", "readout": "count"})
    settings["noise"] = {"readout_error": 0.01}
    assert len(list(paths(tree(settings)[1]))) == 8
    assert 1e-4 < infidelity(settings) < 0.2 * 0.03 / 5


def test_pointers_are_sized_for_the_port():
    """The port lets 1 - exp(-0.5) of the light out. A switch makes it harmless otherwise."""
    device = {"readout_time": 1, "readout_port": 0.5, "detuning": 0.2, "zz_between": 0.05}
    readings = {p for path in paths(tree(config(device))[1]) for p in path.pulses}
    assert {(p.duration, p.port) for p in readings if isinstance(p, Homodyne)} == {(1, 0.5)}
    assert infidelity(config(device)) < 1e-5


def test_the_escaping_light_costs_what_the_coupling_lets_it_know():
    """The light shift is undone, and what is left falls as the square of the port's rate."""
    slow, fast = (
        infidelity(config({"coupling": "fixed", "readout_time": 1, "readout_port": port}))
        for port in (200, 800)
    )
    assert 8 < slow / fast < 16
    # That is what 25 photons would cost the waiting ancilla in the last reading alone.
    assert slow < 8 * 25 / 200**2


@pytest.mark.parametrize(
    ("device", "sections", "message"),
    [
        ({"rotation_time": 0.049}, {}, "device.rotation_time: .*ticks of device.clock.* 24.5"),
        ({"feedback_time": 0.0011}, {}, "device.feedback_time: must be a whole number of ticks"),
        ({"displacement_time": 0.02}, {}, "device.displacement_time: .*below device.shortest"),
        ({"max_drive": 3}, {}, "device.max_drive: is too weak for any gate"),
        ({"readout_port": 9, "readout_time": 0}, {}, "readout_port: needs a device.readout_time"),
        ({}, {"experiment": "syndrome"}, "protocol.readout: a count destroys"),
        ({}, {"protocol": {"readout": "count", "recovery": "none"}}, "readout: .*must keep it"),
    ],
)
def test_what_cannot_be_played_is_refused(device, sections, message):
    with pytest.raises(InputError, match=message):
        load_config(config(LIMITED | device, {"readout": "count"}) | sections)


def test_a_free_reset_draws_a_warning_with_units():
    def warns(device, **protocol):
        found = assumption_warnings(load_config(config({"chi": "1 MHz"} | device, protocol)))
        return any("emptied instantly" in message for message in found)

    assert warns({})
    assert warns({"clock": "1 ns"}, reset_after_gates=True)
    assert not warns({"clock": "1 ns"})
    assert not warns({"reset_time": "1 us"})
    assert not warns({}, reset_after_gates=False)


def test_auto_takes_smooth_loops_where_pulses_take_time_and_tuned_pulses_keep_theirs():
    def experiment(device, **protocol):
        return load_config(config(device, protocol, experiment="encode")).experiment

    assert loops_of(experiment({})) == "echoed"
    assert loops_of(experiment(LIMITED | {"coupling": "fixed", "zz": -3})) == "echoed"
    # With a switch and without noise, echoed loops are exact however long their pulses are.
    assert loops_of(experiment(LIMITED)) == "echoed"
    timed = experiment(LIMITED | {"coupling": "fixed"})
    assert loops_of(timed) == "smooth"
    for made, other, version in (
        (timed, {}, 3),
        (experiment({}), LIMITED | {"coupling": "fixed"}, 2),
    ):
        tuned = with_parameters(made, {"encode": choices_of(made)["encode"].value}).tuned
        assert tuned.format_version == version
        moved = replace(experiment(other), tuned=tuned)
        assert loops_of(moved) == loops_of(made)


def test_pulses_tuned_before_zz_was_compensated_stay_as_they_were():
    stored = Path(__file__).parents[1] / "stored/format-2/tuned-parity.yaml"
    plain, with_zz = (
        load_config(stored, overrides)
        for overrides in ([], ["device.zz=0.1", "noise.scattering=1e-3"])
    )
    assert [p.pulses for p in paths(compile_experiment(with_zz.experiment).cases[0].root)] == [
        p.pulses for p in paths(compile_experiment(plain.experiment).cases[0].root)
    ]
    assert any("without compensating ZZ" in message for message in assumption_warnings(with_zz))


def test_scattering_dims_the_gates():
    """Its error grows as the root of the photon number, and that of dephasing falls so."""
    noise = {"dephasing": 1e-4, "scattering": 2e-5}
    blind = config({}, experiment="encode", noise=noise, compile_for={"noise": {"scattering": 0}})
    planned = gpg.run(config({}, experiment="encode", noise=noise, tolerance=1e-4))
    assert planned.peak_photons < 30
    assert 1 - planned.entanglement_fidelity < 0.8 * infidelity(blind | {"tolerance": 1e-4})


@pytest.mark.slow
def test_the_transmons_reach_their_target():
    result = gpg.run(TRANSMONS)
    assert 1 - result.entanglement_fidelity + result.numerical_error < 1.8e-2
    assert result.level_leakage < 9 * 1e-4
    assert math.isclose(result.peak_photons, 64, abs_tol=1.5)
