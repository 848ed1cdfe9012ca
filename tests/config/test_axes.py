import math
import re

import pytest

import gpg
from gpg import InputError
from gpg.config.load import load_config

CODE = {"code": {"g": 2, "n": 2}}
UNITS = CODE | {"device": {"chi": "33 kHz"}}


def axis(key, written, base=CODE):
    (found,) = load_config(base | {"sweep": {key: written}}).axes
    return found


def test_ranges_land_on_round_numbers_and_on_each_other():
    coarse = axis("noise.loss", {"log": [1e-6, 1e-2], "points": 5})
    longer = axis("noise.loss", {"log": [1e-7, 1e-1], "points": 37})
    assert coarse.values == coarse.numbers == (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
    assert coarse.log
    assert set(axis("noise.loss", {"log": [1e-6, 1e-2], "points": 25}).values) < set(longer.values)
    linear = axis("device.kerr", {"linear": [-0.3, 0.1], "points": 5})
    assert linear.values == (-0.3, -0.2, -0.1, 0, 0.1)


def test_an_axis_takes_the_unit_of_its_first_value():
    found = axis("noise.loss", {"log": ["100 us", "10 ms"], "points": 3}, UNITS)
    assert (found.numbers, found.unit) == ((100, 1000, 10000), "us")
    assert load_config(UNITS).at({found.key: found.values[1]}).experiment.noise.loss == 1000
    found = axis("device.kerr", [0, "1 kHz", "2 Hz"], UNITS)
    assert found.labels == ("0 kHz", "1 kHz", "0.002 kHz")
    found = axis("noise.loss", [0, "1 ms"], UNITS)
    assert (found.numbers, found.unit) == ((0, 1000), "1/s")


def test_whole_keys_get_whole_values():
    assert axis("seed", {"linear": [0, 4], "points": 3}).values == (0, 2, 4)
    assert axis("protocol.trotter_rounds", {"log": [1, 4], "points": 9}).values == (1, 2, 3, 4)


@pytest.mark.parametrize(
    ("key", "written", "labels"),
    [
        ("code", [{"g": 2, "n": 2}, [3, 2, 1.5]], ("(2,2,1)", "(3,2,1.5)")),
        ("insertion.state", [0, "+i", "mixed"], ("0", "+i", "mixed")),
        ("insertion.position", [0, "random"], ("0", "random")),
        ("protocol.echo", [False, True], ("false", "true")),
        ("noise", [{}, {"loss": 1e-3, "t1": 50}], ("default", "loss=0.001, t1=50")),
        ("protocol.output_code", [None, "pollatsek-ruskai"], ("default", "Pollatsek-Ruskai")),
    ],
)
def test_axes_that_are_not_numbers(key, written, labels):
    found = axis(key, written)
    assert (found.labels, found.numbers) == (labels, None)
    experiments = {load_config(CODE).at({key: value}).experiment for value in found.values}
    assert len(experiments) == len(labels)


def test_a_variant_sets_several_keys_and_a_narrower_axis_has_the_last_word():
    variants = {"plain": None, "more": {"device.kerr": 1e-5, "noise": {"loss": 1, "t1": 10}}}
    config = load_config(CODE | {"noise": {"dephasing": 0.5}, "sweep": {"variant": variants}})
    assert config.axes[0].labels == ("plain", "more")
    experiment = config.at({"noise.loss": 2, "variant": config.axes[0].values[1]}).experiment
    noise = experiment.noise
    assert (experiment.device.kerr, noise.loss, noise.relaxation) == (1e-5, 2, 0.1)
    assert noise.dephasing == 0.5
    assert config.at({"noise.loss": 2, "noise": {}}).experiment.noise.loss == 2


def test_a_swept_code_or_gate_need_not_be_written_twice():
    config = load_config({"experiment": "gate", "sweep": {"code": [[3, 2]], "gate": ["H", "T"]}})
    assert (config.experiment.code.g, config.experiment.gate) == (3, "H")


def test_overrides_change_add_and_pin_axes():
    written = CODE | {"sweep": {"noise.loss": {"log": [1e-4, 1], "points": 9}, "seed": [1, 2]}}
    overrides = ["sweep.noise.loss.points=3", "sweep.device.chi=[1, -1]", "seed=5"]
    config = load_config(written, overrides)
    assert {a.key: a.values for a in config.axes} == {
        "noise.loss": (1e-4, 1e-2, 1),
        "device.chi": (1, -1),
    }
    assert config.experiment.seed == 5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("noise.los: [1]", "did you mean loss?"),
        ("noise.loss: [1, -1]", "sweep.noise.loss[1]: must not be negative"),
        ("noise.loss: []", "has no values"),
        ("noise.loss: 1e-4", "expected a list"),
        ("noise.loss: [1e-4, 0.0001]", "stands twice"),
        ("noise.loss: [1 kHz]", "alone has a unit"),
        ("noise.loss: {log: [0, 1], points: 3}", "one sign"),
        ("noise.loss: {log: [1, 2]}", "needs `points`"),
        ("noise.loss: {log: [1, 2], point: 3}", "did you mean points?"),
        ("noise.loss: {log: [1, 2, 3], points: 3}", "expected [from, to]"),
        ("noise.loss: {log: [1, 2], points: 1e9}", "at most 1000000"),
        ("noise: {loss: [1], relaxation: [1], t1: [1]}", "already swept"),
        ("device: {chi: &a {log: [1, 2], points: 2000}, kerr: *a}", "more than the limit"),
        ("seed: {linear: [0, 1], points: 3}", "must be whole"),
        ("engine: {linear: [0, 1], points: 3}", "must be a list"),
        ("code: [{g: 3, n: 2, u: 1.1}]", "not a whole number of qubits"),
        ("variant: {a: {noise.loss: -1}}", "sweep.variant.a.noise.loss: must not be negative"),
        ("sweep: [{}]", "cannot be swept"),
    ],
)
def test_a_bad_axis_is_refused_at_its_line_but_not_by_run(tmp_path, line, cause):
    path = tmp_path / "study.yaml"
    path.write_text(f"code: {{g: 2, n: 2}}\nsweep:\n  {line}\n")
    config = load_config(path)
    with pytest.raises(InputError, match=rf"study\.yaml:3: .*{re.escape(cause)}"):
        math.prod(len(found.values) for found in config.axes)


@pytest.mark.parametrize(
    "sweep",
    [
        {"noise.relaxation": [1, 2], "seed": [0, 1]},
        {"noise": {"t1": [1, 2], "loss": [0, 1]}},
        {"noise": [{"t1": 1}, {"relaxation": 1, "loss": 1}]},
        {"variant": {"a": {"noise.t1": 1}, "b": {"noise": {"relaxation": 1}}, "c": None}},
    ],
)
def test_an_override_holds_at_every_point(sweep):
    config = load_config({"code": [2, 2], "sweep": sweep}, ["noise.t1=100"])
    (axis,) = config.axes
    assert {config.at({axis.key: value}).experiment.noise.relaxation for value in axis.values} == {
        0.01
    }


@pytest.mark.parametrize(
    "sweep",
    [
        {"variant": {"a": {"noise.t2": 1e5}, "b": {"noise.t2": 1e2}}, "noise.dephasing": [1e-4]},
        {"noise": {"t1": [10]}, "variant": {"a": {"noise": {"relaxation": 1}}, "b": None}},
        {"variant": {"a": {"noise.loss": 1}, "b": {}}, "noise.loss": [1, 2]},
        {"variant": {"a": {"noise.loss": 1}, "b": {}}, "noise": [{"t1": 1}]},
        {"variant": {"a": {"compile_for.noise.t1": 1}}, "compile_for.noise.relaxation": [1]},
        {"variant": {"a": {"code": [2, 2]}, "b": {"code": [3, 2]}}, "code.g": [2]},
        {"noise": [{"t2": 10}, {"t2": 20}], "noise.dephasing": [1]},
        {"code": ["(2,2,1)", [2, 2, 2]], "code.u": [1]},
    ],
    ids=str,
)
def test_an_axis_may_not_replace_what_another_sets(sweep):
    with pytest.raises(InputError, match="is already swept"):
        gpg.sweep(CODE | {"sweep": sweep})


def test_whole_codes_may_share_the_key_that_another_axis_sets():
    config = load_config({"sweep": {"code": [[2, 2, 1], [3, 2, 1]], "code.u": [1, 2]}})
    assert [axis.key for axis in config.axes] == ["code", "code.u"]


@pytest.mark.parametrize("section", [{}, {"loss": 0}], ids=str)
def test_a_section_in_a_variant_says_what_it_keeps(section):
    variants = {"merged": {"noise": section}, "cleared": {"noise": None}}
    config = CODE | {"experiment": "gate", "gate": "Z", "device": {"rotation_time": 1}}
    config |= {"noise": {"dephasing": 1e-2}, "sweep": {"variant": variants}}
    with pytest.warns(UserWarning, match=r"merged\.noise keeps the file's noise\.dephasing,"):
        merged, cleared = gpg.sweep(config, jobs=1).entanglement_fidelity.values
    assert merged == pytest.approx(gpg.run(config).entanglement_fidelity)
    assert merged < 0.99 < cleared


def test_a_section_that_keeps_nothing_draws_no_warning():
    variants = {"a": {"noise": {"t2": 5}}, "b": {"noise.loss": 1}, "c": {"device": {"kerr": 1}}}
    config = load_config(CODE | {"noise": {"dephasing": 1}, "sweep": {"variant": variants}})
    assert config.sweep_warnings == []


@pytest.mark.parametrize(
    ("override", "values"),
    [
        ("sweep.noise.loss.points=3", (1e-4, 1e-2, 1)),
        ("sweep.noise.loss=[1, 2]", (1, 2)),
        ("sweep.noise.loss.linear=[0, 1]", (0, 1)),
    ],
)
def test_an_override_finds_a_nested_axis(override, values):
    sweep = {"noise": {"loss": {"log": [1e-4, 1], "points": 2}, "t1": [5]}}
    axes = load_config(CODE | {"sweep": sweep}, [override]).axes
    assert {a.key: a.values for a in axes} == {"noise.loss": values, "noise.t1": (5,)}


def test_an_override_changes_and_adds_a_variants_keys():
    written = CODE | {"sweep": {"variant": {"a": {"noise": {"t2": 1}}}}}
    overrides = ["sweep.variant.a.noise.t2=2", "sweep.variant.b.device.kerr=3"]
    assert load_config(written, overrides).axes[0].values == ({"noise.t2": 2}, {"device.kerr": 3})


def test_an_override_reaches_into_swept_codes():
    for sweep in ({"code": [[2, 2], [3, 2]]}, {"variant": {"a": {}, "b": {"code": [3, 2]}}}):
        config = load_config({"code": [2, 2], "sweep": sweep}, ["code.u=2"])
        (axis,) = config.axes
        assert [config.at({axis.key: x}).experiment.code.qubits for x in axis.values] == [8, 12]
