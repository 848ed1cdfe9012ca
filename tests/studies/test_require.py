"""`require`, checked by running the value that it finds."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from command_line import gpgsim
from sweeping import CODE, write_config

import gpg
from gpg.studies import require


def test_the_value_gives_the_fidelity(tmp_path):
    config = write_config(tmp_path, {"code": CODE, "noise": {"dephasing": 1e-5}})
    found = gpgsim("require", config, "--fidelity", "99%", "--vary", "noise.loss", "--json").json
    assert (found["bound"], found["unit"], found["reachable"]) == ("at most", "", True)
    run = gpg.run({"code": CODE, "noise": {"dephasing": 1e-5, "loss": found["value"]}})
    assert run.entanglement_fidelity == pytest.approx(0.99, abs=1e-6)


@pytest.mark.filterwarnings("ignore:device")
@pytest.mark.parametrize(
    ("key", "unit", "bound"),
    [
        ("noise.loss", "us", "at least"),
        ("device.chi", "MHz", "at most"),
        ("device.readout_time", "us", "at most"),
        ("noise.homodyne_efficiency", "", "at least"),
    ],
)
def test_the_value_is_in_the_users_unit(key, unit, bound):
    config = {
        "code": CODE,
        "device": {"chi": "-2 MHz"},
        "noise": {"loss": "2000 us", "dephasing": "0.1 kHz"},
        "compile_for": {"noise": {"homodyne_efficiency": 1}},
    }
    found = gpg.require(config, fidelity=0.98, vary=key)
    assert (found.unit, found.bound) == (unit, bound)
    assert ("lifetime" in found.statement) == (key == "noise.loss")
    section, name = key.split(".")
    # The fidelity may jump across the target, where the compiler changes to other gates.
    beyond = math.copysign(found.value_error, (bound == "at most") - 0.5)
    at, past = (
        gpg.run(config | {section: config[section] | {name: f"{value} {unit}"}})
        for value in (found.value, found.value + beyond)
    )
    assert at.entanglement_fidelity == pytest.approx(found.entanglement_fidelity, abs=1e-9)
    assert past.entanglement_fidelity < 0.98 < at.entanglement_fidelity + 1e-6
    assert found.value_error < 1e-3 * abs(found.value)


def test_a_calibration_error_is_bounded_on_both_sides():
    # One sign partly cancels the other error, so the two limits differ.
    errors = {"chi": "-0.3%", "displacement_amplitude": 3e-3}
    config = {"code": CODE, "calibration": errors}
    found = gpg.require(config, fidelity=0.99, vary="calibration.chi")
    assert (found.bound, found.unit) == ("at least", "%")
    assert found.value < 0 < found.opposite_value
    assert abs(found.value + found.opposite_value) > 0.1 * found.opposite_value
    assert re.search(r"at least -\S+ ± \S+ % and at most \S+ ± \S+ %", found.statement)
    for value in (found.value, found.opposite_value):
        run = gpg.run(config | {"calibration": errors | {"chi": value / 100}})
        assert run.entanglement_fidelity == pytest.approx(0.99, abs=1e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_the_printed_digits_and_error_enclose_the_crossing(tolerance):
    config = {"code": CODE, "experiment": "encode", "engine": "kernel", "tolerance": tolerance}
    found = gpg.require(config | {"noise": {"loss": 1e-3}}, fidelity=0.99, vary="noise.loss")
    shown, error = re.search(r"at most (\S+) ± (\S+)\.$", found.statement).groups()
    assert len(shown.lstrip("0.")) <= 4
    assert found.value_error <= float(error) < 0.1 * found.value
    exact = config | {"engine": "closed_form"}
    low, high = (
        gpg.run(exact | {"noise": {"loss": float(shown) + side * float(error)}}) for side in (-1, 1)
    )
    assert low.entanglement_fidelity > 0.99 > high.entanglement_fidelity


@pytest.mark.parametrize("asked", [{"tolerance": 1e-3}, {"relative_tolerance": "3%"}])
def test_sampled_runs_are_loose_at_first_and_end_as_tight_as_the_answer_needs(asked, monkeypatch):
    """The closed form's figures get a scatter of a third of the error that is aimed at."""
    random, aims, score = np.random.default_rng(0), [], require.score_fidelity
    config = {"code": CODE, "experiment": "encode", "noise": {"loss": 1e-4, "dephasing": 1e-3}}
    exact = gpg.require(config, fidelity=0.99, vary="noise.dephasing")

    def sampled(compiled, experiment, insist):
        scored = score(compiled, experiment)
        aims.append(aim := experiment.error_aimed_at(1 - scored.entanglement_fidelity))
        fidelity = scored.entanglement_fidelity + aim * random.normal() / 3
        figures = {"entanglement_fidelity": fidelity, "numerical_error": aim}
        return replace(scored, engines=["trajectories"], **figures)

    monkeypatch.setattr(require, "score_fidelity", sampled)
    found = gpg.require(config | asked, fidelity=0.99, vary="noise.dephasing")
    assert abs(found.value - exact.value) <= found.value_error <= 0.02 * found.value
    assert 1e-4 < aims[-1] < 2e-4 and sum(aim < 2e-4 for aim in aims) <= 2
    assert len(aims) <= 8


def test_a_tighter_run_that_needs_too_many_samples_is_given_up_for_a_rough_answer(monkeypatch):
    score = require.score_fidelity
    config = {"code": CODE, "experiment": "encode", "noise": {"loss": 1e-4, "dephasing": 1e-3}}
    exact = gpg.require(config, fidelity=0.99, vary="noise.dephasing")

    def sampled(compiled, experiment, insist):
        if experiment.tolerance < 3e-4 and not insist:
            return None
        scored = score(compiled, experiment)
        return replace(scored, engines=["trajectories"], numerical_error=experiment.tolerance)

    monkeypatch.setattr(require, "score_fidelity", sampled)
    with pytest.warns(UserWarning, match="given up"):
        found = gpg.require(config | {"tolerance": 1e-3}, fidelity=0.99, vary="noise.dephasing")
    assert abs(found.value - exact.value) <= found.value_error
    assert found.value_error > 0.02 * found.value


def test_says_when_other_errors_rule_it_out(tmp_path):
    noise = {"loss": 1e-4, "dephasing": 1e-3}
    config = write_config(tmp_path, {"code": CODE, "noise": noise})
    arguments = ("require", config, "--fidelity", "0.999", "--vary", "noise.loss")
    assert "other errors already rule it out" in gpgsim(*arguments).out
    found = gpgsim(*arguments, "--json").json
    assert (found["value"], found["reachable"]) == (None, False)
    best = gpg.run({"code": CODE, "noise": noise | {"loss": 0}})
    assert found["entanglement_fidelity"] == pytest.approx(best.entanglement_fidelity)


@pytest.mark.parametrize(
    ("fidelity", "key", "cause"),
    [
        ("99", "noise.loss", "between 0 and 1"),
        ("nan", "noise.loss", "between 0 and 1"),
        ("0.99", "noise.los", "did you mean"),
        ("0.99", "protocol.recovery", "number"),
        ("0.99", "code.n", "sweep"),
    ],
)
def test_bad_requests_exit_2(tmp_path, fidelity, key, cause):
    config = write_config(tmp_path, {"code": CODE})
    done = gpgsim("require", config, "--fidelity", fidelity, "--vary", key)
    assert (done.code, cause in done.err) == (2, True)


def test_a_time_is_found_on_the_clock():
    device = {"clock": 0.01, "rotation_time": 0.05, "max_photons": 20}
    config = {"code": [2, 2], "experiment": "encode", "noise": {"dephasing": 1e-3}}
    config |= {"tolerance": 1e-5}
    time = gpg.require(
        config | {"device": device}, fidelity=0.993, vary="device.rotation_time"
    ).value
    met, missed = (
        gpg.run(config | {"device": device | {"rotation_time": x}}).entanglement_fidelity
        for x in (time, time + 0.01)
    )
    assert met >= 0.993 > missed
