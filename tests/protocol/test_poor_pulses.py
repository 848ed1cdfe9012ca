"""The compiler avoids poor pulses where it can, and a warning says so where it cannot."""

import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import gpg
from gpg.config.assumptions import assumption_warnings
from gpg.config.load import load_config
from gpg.config.score_warnings import score_warnings
from gpg.gates.entangler import echoed_entangler
from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.setting import Idle, Setting
from gpg.model.device import Device, Environment, Noise
from gpg.model.program import paths
from gpg.protocol.compile import compile_experiment

CODE = {"code": [2, 2, 1]}
ENCODE = CODE | {"experiment": "encode"}
TARGET = load_config(Path(__file__).parents[2] / "configs/devices/target.yaml").written
TIMES = {"displacement_time": 0.02, "readout_time": 0.5}


def infidelity(config):
    return 1 - gpg.run(config).entanglement_fidelity


def is_called_poor(config):
    return any("poor even without noise" in warning for warning in gpg.run(config).warnings)


@pytest.mark.parametrize(
    ("recovery", "device"),
    [
        ("direct", {"max_photons": 10}),
        ("direct", {"max_photons": 10, "coupling": "fixed", "readout_time": 0.5}),
        ("direct", {"max_photons": 30}),
        ("direct", TIMES),
        ("teleport", TIMES),
    ],
    ids=str,
)
def test_less_noise_never_costs_more_than_a_fifth(recovery, device):
    config = CODE | {"device": device, "protocol": {"recovery": recovery}, "tolerance": 1e-5}
    rising = {}, {"loss": 1e-4}, {"loss": 1e-4, "dephasing": 1e-6}
    errors = [infidelity(config | {"noise": noise}) for noise in rising]
    assert all(quieter < 1.2 * noisier for quieter, noisier in combinations(errors, 2))


@pytest.mark.parametrize("times", [{}, TIMES | {"reset_time": 0.2}], ids=["instant", "timed"])
@pytest.mark.parametrize("recovery", ["teleport", "direct"])
def test_plain_loops_undo_the_precession_of_a_waiting_register(recovery, times):
    protocol = {"loops": "plain", "recovery": recovery}
    assert (
        infidelity(CODE | {"device": times | {"qubit_detuning": 0.2}, "protocol": protocol}) < 1e-7
    )


def test_plain_loops_on_a_fixed_coupling_draw_a_warning_where_they_fail():
    config = CODE | {"device": {"coupling": "fixed"}, "protocol": {"loops": "plain"}}
    (warning,) = assumption_warnings(load_config(config))
    assert warning.startswith("protocol.loops")
    harmless = gpg.run(config | ENCODE)
    assert (harmless.warnings, harmless.entanglement_fidelity) == ([], pytest.approx(1))


@pytest.mark.parametrize("noise", [{}, {"loss": 1e-4, "dephasing": 1e-4}], ids=["none", "weak"])
@pytest.mark.parametrize(
    "change",
    [
        {"device": {"residual_chi": 0.09}, "protocol": {"loops": "plain"}},
        {"protocol": {"weight_pointer": 1}},
        {"calibration": {"homodyne_phase": 1.4}},
    ],
    ids=str,
)
def test_pulses_that_are_poor_without_noise_draw_a_warning(change, noise):
    assert is_called_poor(CODE | change | {"noise": noise})


@pytest.mark.parametrize("error", [0, 0.2])
@pytest.mark.parametrize(
    "command",
    [
        lambda config, _: gpg.budget(config),
        lambda config, _: gpg.sweep(config | {"sweep": {"noise.loss": [1e-5, 2e-5]}}, jobs=1),
        lambda config, _: gpg.require(config, fidelity=0.999, vary="noise.loss"),
        lambda config, _: gpg.tune(config, seconds=0),
        gpg.export,
    ],
    ids=["budget", "sweep", "require", "tune", "export"],
)
def test_every_study_warns_of_poor_pulses(command, error, tmp_path):
    config = ENCODE | {"noise": {"loss": 1e-5}, "calibration": {"displacement_amplitude": -error}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        command(config, tmp_path)
    assert sum("poor even without noise" in str(one.message) for one in caught) == bool(error)


@pytest.mark.parametrize(
    "key", ["loss", "dephasing", "relaxation", "collective_dephasing", "preparation_error"]
)
def test_good_pulses_are_not_blamed_for_the_noise(key):
    result = gpg.run(CODE | {"noise": {key: 5e-3}, "tolerance": 1e-3})
    assert result.entanglement_fidelity < 0.99
    assert result.warnings == []


@pytest.mark.parametrize(
    "key",
    [
        "calibration.qubit_frequency",
        "drift.qubit_frequency",
        "variation.qubit_frequency",
        "device.qubit_detuning",
        "device.detuning",
    ],
)
def test_a_transition_frequency_in_place_of_an_offset_draws_a_warning(key):
    def warned(value):
        config = load_config(CODE | {"device": {"chi": "1 MHz"}}, [f"{key}={value}"])
        return any(warning.startswith(key) for warning in assumption_warnings(config))

    assert warned("5.2 GHz")
    assert not warned("20 kHz")


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("qubit_frequency", "rotating frame.*device.qubit_detuning"),
        ("cavity_frequency", "rotating frame.*device.detuning"),
        ("rotation_angle", "An error in it is calibration.rotation_angle"),
    ],
)
def test_a_figure_that_the_device_does_not_have_is_explained(key, hint):
    with pytest.raises(gpg.InputError, match=f"device.{key}: .*{hint}"):
        load_config(CODE | {"device": {key: 5.2}})
    for section in ("device", "compile_for.device"):
        with pytest.raises(gpg.InputError, match=f"device.{key}: .*{hint}"):
            load_config(CODE, [f"{section}.{key}=5.2"])
    with pytest.raises(gpg.InputError, match=hint):
        gpg.sweep(CODE | {"sweep": {f"device.{key}": [5.2]}})


def test_the_warning_about_short_pulses_sees_the_parts_of_composite_flips():
    config = load_config(TARGET | {"experiment": "encode", "protocol": {"loops": "echoed"}})
    pulses = next(paths(compile_experiment(config.experiment).cases[0].root)).pulses
    durations = [round(p.duration * 1e9, 1) for p in pulses if isinstance(p, gpg.Rotate)]
    (warning,) = assumption_warnings(config)
    assert f"parts of {max(durations, key=durations.count)} ns" in warning
    slow = TARGET | {"device": TARGET["device"] | {"rotation_time": "40 ns"}}
    assert assumption_warnings(load_config(slow)) == []


def test_the_entangler_allows_for_kerr():
    def entangler(kerr):
        noise = Noise(dephasing=2e-4)
        device = Device(kerr=kerr, coupling="fixed", rotation_time=0.03, displacement_time=0.03)
        setting = Setting(Environment(device, noise), EchoedLoops(), idle=Idle.holding(4))
        return echoed_entangler(np.pi / 4, tuple(np.arange(6) - 2.5), (-2, 2), setting, 5)[1]

    assert entangler(-5.6e-3).peak(9) < 60 < entangler(2e-5).peak(9)


def test_excess_photons_are_blamed_on_another_device_only_if_there_is_one():
    bright = gpg.run(ENCODE | {"calibration": {"displacement_amplitude": 0.05}})
    for change, differs in (({}, False), ({"compile_for": {"device": {"kerr": 0}}}, True)):
        experiment = load_config(ENCODE | {"device": {"kerr": -5e-3}} | change).experiment
        (warning,) = score_warnings(experiment, bright)
        assert ("differs" in warning) == differs


@pytest.mark.parametrize(
    "make",
    [
        lambda device: gpg.twist(4, 1, device=device),
        lambda device: gpg.phase_gate([0, 1, 0], device=device),
        lambda device: gpg.synthesise([1, 0, 0], [0, 1, 0], device=device),
        lambda device: gpg.run(CODE | {"experiment": "dicke", "device": device}),
    ],
    ids=["twist", "phase_gate", "synthesise", "dicke"],
)
def test_a_cap_that_allows_no_gate_is_refused(make):
    with pytest.raises(gpg.InputError, match=r"device\.max_photons: 1e-09 is too few"):
        make({"max_photons": 1e-9})
