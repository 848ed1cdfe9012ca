"""Slips in a data sheet or in a controller's limits, and what the user is told."""

import pytest
from data_sheets import TRANSMON_SHEET

import gpg
from gpg.config.assumptions import assumption_warnings
from gpg.config.load import load_config

TRANSMONS = {"code": [2, 2], "platform": TRANSMON_SHEET}
EMITTERS = {"code": [2, 2], "platform": {"kind": "two_level", "g": 1, "detuning": 100}}
CLOCKED = {"code": [2, 2], "device": {"chi": "1 MHz", "clock": "1 ns", "shortest_pulse": "20 ns"}}
BARE = {"code": [2, 2]}


@pytest.mark.parametrize(
    ("config", "setting", "message"),
    [
        (EMITTERS, "platform.g=1e-200", "platform.g: is too weak"),
        (EMITTERS, "platform.g=1e-20", "platform.g: is too weak"),
        (EMITTERS, "platform.chi=1e-300", "platform.chi: is too weak"),
        (TRANSMONS, "platform.g=1 Hz", "platform.g: gives a chi too small"),
        (CLOCKED, "device.clock=1e-320 s", "device.clock: must be 0 or at least 1e-30"),
        (CLOCKED, "device.rotation_time=20.00001 ns", r"but is 20\.00001$"),
        (CLOCKED, "device={chi: 1, shortest_pulse: 1, rotation_time: 0.9999}", r"is 0\.9999 times"),
    ],
)
def test_extreme_values_are_refused_with_their_own_key(config, setting, message):
    with pytest.raises(gpg.InputError, match=message):
        load_config(config, [setting])


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("device.g", "g goes under platform"),
        ("platform.kappa", "noise.loss"),
        ("compile_for.platform.chi", "compile_for: base"),
        ("compile_for.device.clock", "cannot be held"),
        ("compile_for.noise.t2_star", "write variation.qubit_frequency"),
    ],
)
def test_a_misplaced_key_has_the_same_hint_in_a_file_and_in_set(key, message):
    section, *names = key.split(".")
    written = 1
    for name in reversed(names):
        written = {name: written}
    with pytest.raises(gpg.InputError, match=message):
        load_config(EMITTERS | {section: written})
    with pytest.raises(gpg.InputError, match=message):
        load_config(EMITTERS, [f"{key}=1"])


def test_a_listed_carrier_needs_its_unit():
    with pytest.raises(gpg.InputError, match=r"controller.carriers.data\[1\]: has no unit"):
        load_config(CLOCKED, ["controller.carriers.data=[5 GHz, 5.03e9]"])


def warnings_of(config, *settings):
    return "\n".join(assumption_warnings(load_config(config, settings)))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("device.clock=2", "device.clock has ticks of 2/|chi|"),
        ("device.max_drive=16", "device.max_drive lets a displacement reach only 4 photons"),
        ("device={readout_port: 1e-3, readout_time: 1}", "device.readout_port lets 0.001 of"),
        ("device={shortest_pulse: 1, qubit_detuning: 1}", "device.shortest_pulse is too long"),
        ("noise.t2_star=0.1", "noise.t2_star lets each qubit's frequency wander by 14 times"),
    ],
)
def test_a_limit_that_spoils_the_gates_is_named(setting, message):
    assert message in warnings_of(BARE, setting)


def test_pulses_that_a_limit_lengthens_count_as_timed():
    fixed = "device={coupling: fixed, shortest_pulse: 0.1}", "protocol.loops=plain"
    assert "plain loops need" in warnings_of(BARE, "experiment=encode", *fixed)
    assert "displacement_time" not in warnings_of(BARE, "device={chi: 300 kHz, max_drive: 100 MHz}")


@pytest.mark.filterwarnings("ignore")
def test_misread_qubits_are_not_blamed_on_the_pulses():
    protocol = {"recovery": "unitary", "readout": "count"}
    config = BARE | {"protocol": protocol, "noise": {"readout_error": 0.3}, "tolerance": 1e-2}
    result = gpg.run(config | {"device": {"max_photons": 20}})
    assert result.entanglement_fidelity < 0.95
    assert not any("poor even without noise" in message for message in result.warnings)
