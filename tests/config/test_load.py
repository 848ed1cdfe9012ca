import dataclasses
import json
import pickle

import numpy as np
import pytest

from gpg import InputError
from gpg.codes import bgm_code, gnu_code
from gpg.config import sections
from gpg.config.assumptions import assumption_warnings
from gpg.config.load import load_config
from gpg.config.write import tuned_config, write_yaml
from gpg.model.device import PULSE_LIMITS, Calibration, Device, Environment, Noise
from gpg.protocol.experiment import Dicke, Experiment, Insertion, Protocol, Tuned

CODE = {"code": {"g": 2, "n": 2}}
LABORATORY = CODE | {
    "device": {"chi": "33 kHz", "displacement_time": "44 ns", "rotation_time": "24 ns"},
    "noise": {"loss": "340 us", "t1": "500 us", "t2": "600 us"},
}
WITHOUT_RESETS = LABORATORY | {"protocol": {"reset_after_gates": False}}


def test_the_defaults_are_the_experiments():
    assert load_config(CODE).experiment == Experiment(gnu_code(2, 2, 1))


@pytest.mark.parametrize(
    ("value", "section"),
    [
        (Device, sections.DeviceSection),
        (Noise, sections.NoiseSection),
        (Calibration, sections.CalibrationSection),
        (Insertion, sections.InsertionSection),
        (Protocol, sections.ProtocolSection),
        (Dicke, sections.DickeSection),
        (Experiment, sections.ConfigFile),
    ],
)
def test_every_field_has_a_key(value, section):
    fields = {field.name for field in dataclasses.fields(value)} - {"kind"}
    assert fields <= section.model_fields.keys()


@pytest.mark.parametrize(
    "written",
    [
        LABORATORY,
        {"code": [3, 2, "4/3"], "insertion": {"state": [[0.3, 0.1], [-0.2, 0.9]], "position": 3}},
        CODE | {"insertion": {"state": {"density_matrix": [[0.6667, 0.4714], [0.4714, 0.3333]]}}},
        CODE | {"experiment": "gate", "gate": [[0.7071, 0.7071], [0.7071, -0.7071]]},
        CODE | {"experiment": "dicke", "dicke": {"qubits": 8, "method": "synthesis"}},
        CODE | {"protocol": {"output_code": {"name": "bgm", "b": 4, "g": 3}}},
        CODE | {"protocol": {"output_code": {"amplitudes": [[0.7071, 0, 0.7071], [0, 1, 0]]}}},
        CODE | {"compile_for": {"noise": {"t1": 100}}, "calibration": {"chi": "1%"}},
        CODE | {"tuned": {"made_for": "this", "tables": {"b": [[1, 2.5]], "a": []}}},
    ],
)
def test_the_resolved_config_survives_json_and_reads_back_exactly(written):
    config = load_config(written)
    again = load_config(json.loads(json.dumps(config.resolved, sort_keys=True)))
    assert again.experiment == config.experiment == pickle.loads(pickle.dumps(config)).experiment
    assert again.resolved == config.resolved


def test_equal_physics_resolves_to_equal_text():
    first = CODE | {"noise": {"loss": 0, "dephasing": "1e-4"}, "engine": "closed-form"}
    second = {"code": (2.0, 2, 1), "noise": {"dephasing": 0.0001}, "engine": "closed_form"}
    second |= {"device": {"kerr": -0.0}}
    assert json.dumps(load_config(first).resolved) == json.dumps(load_config(second).resolved)


def test_a_mapping_may_hold_numpy_and_complex_numbers():
    written = {"code": {"g": np.int64(2), "n": 2}, "insertion": {"state": np.array([1, 1j])}}
    state = load_config(written).experiment.insertion.state
    assert np.allclose(state, [[0.5, -0.5j], [0.5j, 0.5]])


def test_a_mapping_that_holds_itself_is_refused():
    written = dict(CODE)
    written["noise"] = written
    with pytest.raises(InputError, match="nesting"):
        load_config(written)


def test_overrides():
    overrides = [
        *("code.g=3", "noise.loss=1", "noise.loss = 1e-4", "insertion.state=-"),
        *("protocol.output_code={name: bgm, b: 4, g: 3}", "protocol.echo=true"),
    ]
    experiment = load_config({"code": [2, 2], "noise": None}, overrides).experiment
    assert (experiment.code, experiment.noise) == (gnu_code(3, 2), Noise(loss=1e-4))
    assert experiment.insertion.state[0][1] == -0.5
    assert experiment.protocol == Protocol(output_code=bgm_code(4, 3), echo=True)


def test_an_override_leaves_an_alias_and_the_callers_mapping_alone():
    code = {"g": 2, "n": 2}
    experiment = load_config(
        {"code": code, "protocol": {"output_code": code}}, ["code.g=3"]
    ).experiment
    assert (experiment.code.g, experiment.protocol.output_code.g, code["g"]) == (3, 2, 2)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("noise.loss", "expected KEY=VALUE"),
        ("noise.los=1", "did you mean loss"),
        ("loss=1", "did you mean noise.loss"),
        ("chi=1", "did you mean device.chi"),
        ("noise.loss=-1", "noise.loss: must not be negative"),
        ("noise.loss=", "has no value"),
        ("code={g: 2", "not valid YAML"),
    ],
)
def test_a_bad_override_is_named(override, cause):
    with pytest.raises(InputError, match=f"^--set .*{cause}"):
        load_config(CODE, [override])


def test_compile_for_overlays_the_keys_that_it_names():
    written = CODE | {"noise": {"loss": 1e-3, "t1": 50}, "device": {"kerr": 1e-5}}
    nominal = load_config(
        written | {"compile_for": {"noise": {"relaxation": 0}}}
    ).experiment.nominal
    assert (nominal.noise, nominal.device) == (Noise(loss=1e-3), Device(kerr=1e-5))


def test_compile_for_base_holds_the_pulses_while_keys_vary():
    config = load_config(LABORATORY | {"compile_for": "base"})
    moved = config.at({"noise.loss": "1 ms", "device.kerr": "1 Hz"}).experiment
    assert moved.nominal == config.experiment.nominal
    assert moved.noise.loss == 1000
    assert config.at_number("noise.t1", 700).experiment.nominal == config.experiment.nominal


def test_compile_for_base_is_the_file_before_set():
    experiment = load_config(CODE | {"compile_for": "base"}, ["device.chi=1.01"]).experiment
    assert (experiment.device.chi, experiment.nominal.device.chi) == (1.01, 1)


@pytest.mark.parametrize("key", PULSE_LIMITS)
def test_held_pulses_keep_to_the_devices_cap_and_times(key):
    value = {"coupling": "fixed", "pulse_shape": "cosine", "max_drive": 700}.get(key, 7)
    limits = {key: value} | ({"readout_time": 1} if key == "readout_port" else {})
    base = load_config(CODE | {"compile_for": "base"})
    moved = base.at({f"device.{name}": x for name, x in limits.items()} | {"noise.loss": 1})
    assert moved.experiment.nominal == Environment(Device(**limits))
    with pytest.raises(InputError, match=f"compile_for.device.{key}: .*cannot be held"):
        load_config(CODE | {"compile_for": {"device": {key: value}}})


def test_numbers_are_read_and_set_in_the_users_units():
    config = load_config(LABORATORY)
    assert config.number_and_unit("noise.loss") == (340, "us")
    assert config.number_and_unit("device.kerr") == (0, "kHz")
    assert config.number_and_unit("protocol.j_pointer") == (None, "")
    assert config.number_and_unit("noise.relaxation") == (pytest.approx(2 / (2 * np.pi)), "kHz")
    assert config.at_number("noise.loss", 500).experiment.noise.loss == 2000
    assert config.at_number("noise.relaxation", 0).experiment.noise.relaxation == 0
    assert config.bounds("noise.homodyne_efficiency") == (0, 1, False)
    with pytest.raises(InputError, match="does not hold a number"):
        config.number_and_unit("protocol.recovery")


def test_a_tuned_file_keeps_the_units_and_every_bit(tmp_path):
    config = load_config(LABORATORY | {"sweep": {"noise.loss": ["1 ms"]}, "format_version": 1})
    generator = np.random.default_rng(0)
    rows = generator.normal(size=(20, 5)) * 10.0 ** generator.integers(-20, 20, (20, 5))
    tables = ("encode", tuple(map(tuple, rows))), ("null", ((1e-5,),))
    tuned = dataclasses.replace(
        config.experiment,
        protocol=Protocol(j_pointer=np.pi, closure_loss=1e4 / 3),
        tuned=Tuned("1e-4: [(2,2,1)]", tables, format_version=2),
    )
    write_yaml(tmp_path / "new" / "tuned.yaml", tuned_config(config, tuned), "Two\nlines")
    again = load_config(tmp_path / "new" / "tuned.yaml")
    assert again.experiment == tuned
    assert again.written["device"] == LABORATORY["device"]
    assert again.written["format_version"] == 2
    assert again.axes[0].key == "noise.loss"


@pytest.mark.parametrize(
    ("base", "overrides", "key"),
    [
        (CODE, ["noise.loss=0.5"], "noise.loss"),
        (CODE, ["device.kerr=1e-2"], "device.kerr"),
        (CODE, ["device.residual_chi=0.2"], "device.residual_chi"),
        (CODE, ["device.residual_chi=0.05", "device.rotation_time=1"], "device.rotation_time"),
        (CODE, ["noise.homodyne_efficiency=0.005"], "device.max_photons"),
        (CODE, ["protocol.trotter_rounds=8"], "protocol.trotter_rounds"),
        (CODE, ["protocol.recovery=none", "protocol.output_code=[3, 3]"], "protocol.output_code"),
        (CODE, ["experiment=encode", "insertion.state=0"], "insertion"),
        (WITHOUT_RESETS, ["protocol.reset_after_gates=true"], "device.reset_time"),
        (WITHOUT_RESETS, ["device.chi=2 MHz"], "device.chi"),
        (WITHOUT_RESETS, ["device.rotation_time=0"], "device.rotation_time"),
    ],
)
def test_each_broken_assumption_gives_one_warning(base, overrides, key):
    assert assumption_warnings(load_config(base)) == []
    (warning,) = assumption_warnings(load_config(base, overrides))
    assert warning.startswith(key)
