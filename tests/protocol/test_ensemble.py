"""Means over drift and variation, against closed forms, exact runs and the brute force."""

from itertools import product

import numpy as np
import pytest
from brute_force import read_yaml
from command_line import gpgsim
from replaying import replay_export

import gpg
from gpg.config.load import load_config
from gpg.model.device import Calibration, Environment, Noise, Spread, Variation
from gpg.model.ensemble import Effort, Registers, average, ensemble

NOISY = {"code": [2, 2], "noise": {"loss": 1e-4, "dephasing": 1e-4}}
# The pulses are then those of the other tests, whose gates are known.
HELD = NOISY | {"compile_for": {"variation": {"chi": 0}, "drift": {"chi": 0}}}
PAIR = HELD | {"experiment": "dicke", "dicke": {"qubits": 2}}
LISTS = {
    "chi": {"data": [0.01, -0.004, 0.0, 0.007, -0.012], "ancilla": [0.0, 0.005, -0.01, 0.003]},
    "qubit_frequency": {"data": [0.002, 0.0, -0.001, 0.003, 0.001]},
    "dephasing": {"data": [0.5, -0.5, 0.0, 1.0, 0.2]},
}
QUBITS = Registers(6, 1, 4)


def mean_of(figures, **sections):
    def play(calibration, environment):
        lists = (environment.variation.chi.data or (0,) * 7, environment.variation.chi.ancilla)
        return np.atleast_1d(figures(calibration, np.array([*lists[0], *(lists[1] or (0,) * 4)])))

    environment = Environment(**sections)
    effort = Effort(1e-7, lambda: 2000)
    return average(play, environment, QUBITS, Calibration(), exact_lists=False, effort=effort)


@pytest.mark.parametrize(
    ("first", "second"), [(0.1, 0), (2, 0), (8 * np.pi, 0), (16 * np.pi, 0), (0.3, 0.2), (4, 1)]
)
def test_the_quadrature_converges_however_fast_the_figures_oscillate(first, second):
    def figures(errors, _):
        phase = first * errors.chi + second * errors.rotation_angle
        return np.cos(phase + np.array([0, 1, 2]))

    mean = mean_of(figures, drift=Calibration(chi=1, rotation_angle=float(bool(second))))
    expected = np.exp(-(first**2 + second**2) / 2) * np.cos([0, 1, 2])
    assert abs(mean.figures - expected).max() - 1e-14 <= mean.error <= 1e-7
    assert sum(member.weight for member in mean.members) == pytest.approx(1)


@pytest.mark.parametrize("deviation", [0.02, 0.1, 0.5])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_the_expansions_error_covers_independent_dephasing(deviation, share):
    mean = mean_of(
        lambda _, offsets: np.prod(1 - share + share * np.cos(offsets)),
        variation=Variation(chi=Spread(deviation)),
    )
    expected = (1 - share + share * np.exp(-(deviation**2) / 2)) ** 11
    assert abs(mean.figures[0] - expected) <= mean.error <= 5 * (1 - expected) ** 2


@pytest.mark.parametrize("beside", [(), (0.3, -0.1, 0.5, 0.2, -0.4, 0.0, 0.1)])
def test_long_lists_are_right_to_third_order_within_a_register(beside):
    data = np.random.default_rng(0).normal(size=7)

    def figures(_, offsets):
        own = offsets[:6]
        return own.sum() ** 2 + 2 * own @ own + (own**3).sum() + offsets[6] * own.sum()

    mean = mean_of(figures, variation=Variation(Spread(data=tuple(data)), Spread(data=beside)))
    assert mean.figures[0] == pytest.approx(figures(None, data))


@pytest.mark.parametrize(
    "sizes", [{"chi": 0.01}, {"chi": 0.03}, {"chi": 0.01, "dephasing": 0.3}], ids=str
)
def test_the_expansions_error_covers_its_distance_from_exact_lists(sizes, monkeypatch):
    rng = np.random.default_rng(1)
    skewed, errors = np.array([2.0, -0.7, -0.6, -0.7]), []
    for draw in (lambda: skewed, *[lambda: rng.normal(size=4)] * 5):
        lists = {key: {"data": size * draw()} for key, size in sizes.items()}
        config = HELD | {"experiment": "encode", "variation": lists}
        exact = gpg.run(config)
        with monkeypatch.context() as patch:
            patch.setattr("gpg.protocol.averaging._plays_lists_exactly", lambda *_: False)
            expanded = gpg.run(config)
        errors.append(abs(expanded.transfer_matrix - exact.transfer_matrix).max())
        assert errors[-1] < expanded.numerical_error < 1e-3
    assert max(errors) > exact.numerical_error, "the lists were not expanded"


def test_no_run_has_a_negative_rate():
    lists = Variation(dephasing=Spread(data=(-1, -1, -1, -1, -1, 2.0, 0)))
    members = ensemble(
        Environment(noise=Noise(dephasing=1), variation=lists), QUBITS, Calibration()
    )
    offsets = np.array([one.environment.variation.dephasing.data for one in members])
    assert offsets.min() >= -1
    assert [one.weight for one in members] @ (offsets[:, :6] ** 2).sum(axis=1) == pytest.approx(9)


def test_the_fixed_rule_has_the_second_moments():
    environment = Environment(variation=Variation(Spread(0.1)), drift=Calibration(chi=0.2))
    members = ensemble(environment, QUBITS, Calibration())
    squares = [sum(x**2 for x in one.environment.variation.chi.data) for one in members]
    drifts = [one.calibration.chi**2 for one in members]
    weights = [one.weight for one in members]
    assert np.dot([squares, drifts], weights) == pytest.approx([7 * 0.1**2, 0.2**2])


def normal_nodes(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(weights / weights.sum(), nodes, strict=True))


def test_drift_is_the_mean_over_calibration_errors():
    config = PAIR | {"protocol": {"loops": "plain"}}
    result = gpg.run(config | {"drift": {"chi": "2%"}})
    expected = sum(
        weight * gpg.run(config | {"calibration": {"chi": 0.02 * x}}).entanglement_fidelity
        for weight, x in normal_nodes(24)
    )
    assert expected < gpg.run(config).entanglement_fidelity - 1e-4
    assert abs(result.entanglement_fidelity - expected) <= result.numerical_error <= 1e-6


def test_a_deviation_is_the_mean_over_lists():
    result = gpg.run(PAIR | {"variation": {"chi": "2%"}})
    expected = sum(
        v * w * gpg.run(PAIR | {"variation": {"chi": {"data": [x / 50, y / 50]}}}).average_fidelity
        for (v, x), (w, y) in product(normal_nodes(4), repeat=2)
    )
    assert abs(result.average_fidelity - expected) <= result.numerical_error < 1e-5
    assert expected < gpg.run(PAIR).average_fidelity - 1e-4
    assert not result.warnings


def test_an_expansion_that_fails_is_warned_of():
    (warning,) = gpg.run(HELD | {"variation": {"chi": "30%"}}).warnings
    assert warning.startswith("variation: the mean has an error")


@pytest.mark.parametrize(
    ("key", "loops"),
    [("chi", "echoed"), ("qubit_frequency", "echoed"), ("rotation_angle", "plain")],
)
def test_equal_offsets_are_a_calibration_error(key, loops):
    config = NOISY | {"experiment": "encode" if loops == "plain" else "protocol"}
    config["protocol"] = {"loops": loops}
    config["tolerance"] = 1e-7  # Too fine for samples, whose scatter would hide the equality.
    lists = (
        {"data": [2e-3] * 4} if loops == "plain" else {"data": [2e-3] * 5, "ancilla": [2e-3] * 4}
    )
    listed = gpg.run(config | {"variation": {key: lists}})
    expected = gpg.run(config | {"calibration": {key: 2e-3}}).transfer_matrix
    assert abs(expected - gpg.run(config).transfer_matrix).max() > 1e-5
    assert listed.transfer_matrix == pytest.approx(expected, abs=1e-9)


def test_exported_lists_and_shapes_replay_on_the_brute_force(tmp_path):
    config = HELD | {
        "variation": {key: {"data": lists["data"]} for key, lists in LISTS.items()},
        "compile_for": {"variation": dict.fromkeys(LISTS, 0)},
        "device": {"coupling": "fixed", "displacement_time": 0.002, "pulse_shape": "gaussian"},
        "noise": NOISY["noise"] | {"preparation_error": 0.01},
        "insertion": {"probability": 0.7, "position": 1},
        "protocol": {"recovery": "none"},
    }
    replayed = replay_export(config, tmp_path, "+i")
    assert replayed.probability == pytest.approx(1, abs=1e-9)
    assert replayed.fidelity == pytest.approx(gpg.run(config).state_fidelities["+i"], abs=1e-8)


def test_an_export_carries_no_deviation(tmp_path):
    variation = {"chi": "1%", "dephasing": {"data": [0.5, 0]}}
    config = PAIR | {"variation": variation, "drift": {"chi": "1%"}}
    schedule = read_yaml(gpg.export(config, tmp_path).paths[0])
    assert schedule["variation"] == {"dephasing": {"data": [0.5, 0]}}
    assert "drift" not in schedule


def test_the_compiler_learns_sizes_alone_and_can_be_held():
    def nominal(sign):
        lists = {"data": [sign * x for x in LISTS["chi"]["data"]]}
        return load_config(NOISY | {"variation": {"chi": lists}}).experiment.nominal

    assert nominal(1) == nominal(-1)
    assert nominal(1).variation.chi == Spread(pytest.approx(np.std(LISTS["chi"]["data"])))
    base = load_config(NOISY | {"drift": {"chi": "1%"}, "compile_for": "base"})
    moved = base.at({"drift.chi": "2%", "variation.chi.ancilla": [0, 0, 0, 0.1]}).experiment
    assert moved.nominal == base.experiment.nominal
    assert (moved.drift.chi, moved.variation.chi.ancilla[3]) == (0.02, 0.1)


def test_units_survive_in_the_resolved_config():
    lists = {"data": [0, "2 kHz", "-1 kHz", 0, "3 kHz"]}
    written = {"code": [2, 2], "device": {"chi": "33 kHz"}, "drift": {"qubit_frequency": "1 kHz"}}
    config = load_config(written | {"variation": {"chi": "1%", "qubit_frequency": lists}})
    assert config.experiment.variation.qubit_frequency.data[1] == pytest.approx(4e3 * np.pi)
    assert load_config(config.resolved).experiment == config.experiment


def test_sweep_budget_and_require_take_the_new_keys():
    config = PAIR | {"variation": {"chi": "1%"}, "drift": {"chi": "1%"}}
    axes = {
        "variation.chi": [0, "1%", {"data": [0.01, 0]}],
        "drift.chi": {"linear": [0, "1%"], "points": 2},
    }
    swept = gpg.sweep(config | {"sweep": axes}, jobs=1).entanglement_fidelity.values
    shares = gpg.budget(config)
    assert shares.total == pytest.approx(1 - swept[1, 1])
    assert shares.by_cause["variation.chi"] == pytest.approx(swept[0, 0] - swept[1, 0], rel=0.02)
    assert shares.by_cause["drift.chi"] == pytest.approx(swept[0, 0] - swept[0, 1], rel=0.02)
    assert shares.by_stage["variation and drift"] == pytest.approx(swept[0, 0] - swept[1, 1])
    needed = gpg.require(config | {"drift": None}, fidelity=swept[1, 1], vary="drift.chi")
    assert needed.value == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("variation:\n  chi: {data: [0, 0, 0, 0]}", "variation.chi.data: expected 5 offsets"),
        ("variation:\n  chi: {ancilla: [1%]}", "variation.chi.ancilla: expected 4 offsets"),
        ("variation:\n  chi: {data: []}", "variation.chi.data: is empty"),
        (
            "variation:\n  chi: -1%",
            "variation.chi: is a standard deviation, and must be at least 0",
        ),
        ("variation:\n  chi: [0, 0, 0, 0, 0]", "name the register"),
        ("variation:\n  relaxation: {data: [0, -2]}", "data[1]: must be at least -1"),
        ("variation:\n  qubit_frequency: {data: [1 kHz]}", "data[0]: has a unit, but"),
        ("drift:\n  qubit_frequency: -1", "drift.qubit_frequency: must not be negative"),
        ("noise:\n  excited_population: 0.6", "at most 0.5"),
    ],
)
def test_bad_input_exits_2_with_its_line(text, cause, tmp_path):
    (tmp_path / "c.yaml").write_text(f"code: [2, 2]\n{text}\n")
    done = gpgsim("run", tmp_path / "c.yaml")
    assert done.code == 2
    assert "c.yaml:3: " in done.err
    assert cause in " ".join(done.err.split())


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"drift": {"chi": -0.01}}, "drift.chi: must be at least 0"),
        ({"variation": {"chi": {"data": [0, 0]}}}, "expected 1 offsets"),
        ({"pulses": [gpg.Delete()]}, "last qubit"),
    ],
)
def test_a_schedules_device_is_checked(more, cause):
    with pytest.raises(gpg.InputError, match=cause):
        gpg.play({"qubits": 1, "initial": [1, 0], "pulses": []} | more)


def test_two_rules_seldom_agree_on_the_alias_of_a_fast_fringe():
    def is_wrong(radians):
        mean = average(
            lambda errors, _: np.exp([1j * radians * errors.chi]).view(float) / 2,
            Environment(drift=Calibration(chi=1)),
            Registers(1),
            Calibration(),
            exact_lists=True,
            effort=Effort(5e-4, lambda: 100, has_fringes=True),
        )
        return abs(mean.figures[0] - np.exp(-(radians**2) / 2) / 2) > max(2 * mean.error, 1e-3)

    assert not any(is_wrong(turns * 2 * np.pi / 3**0.5) for turns in (1, 2, 3))
    assert sum(map(is_wrong, np.random.default_rng(1).uniform(0, 60, 200))) <= 4
