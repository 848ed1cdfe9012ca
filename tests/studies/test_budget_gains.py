import json
from dataclasses import replace

import numpy as np
import pytest
from command_line import gpgsim

import gpg
from gpg.config.load import load_config
from gpg.model.device import Noise
from gpg.protocol.compile import compile_experiment
from gpg.protocol.score import score_channel
from gpg.studies.budget import runs, shares
from gpg.studies.budget.causes import score_with_only, with_fixed_gates
from gpg.studies.budget.jumps import sample_jumps

ENCODE = {"code": [2, 2], "experiment": "encode"}
TIMES = {"displacement_time": 0.01, "rotation_time": 0.02}
TIMED = ENCODE | {
    "device": TIMES | {"coupling": "fixed", "max_photons": 30},
    "noise": {"loss": 2e-4, "dephasing": 5e-4, "relaxation": 1e-3},
    "tolerance": 2e-4,
}
# No reset lies between its stages.
JOINED = {
    "code": [2, 2],
    "protocol": {"recovery": "direct", "reset_after_gates": False},
    "device": {"readout_time": 1.0},
    "noise": {"dephasing": 2e-4, "loss": 1e-4, "homodyne_efficiency": 0.8},
}


def infidelity(experiment):
    return 1 - score_channel(compile_experiment(experiment), experiment).entanglement_fidelity


def budget_by(method, config):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shares.Splits, "is_sampled", method == "samples")
        return gpg.budget(config)


def only(config, rows):
    """One split, without the runs of the others."""
    ordered = runs.Runs(runs.Stage("runs"))
    splits = shares.Splits(load_config(config).experiment, ordered)
    splits.fidelity(splits.present)
    while not ordered.are_played:
        ordered.play_ordered()
        found = rows(splits)
    return found


@pytest.fixture(scope="module")
def timed():
    return {method: budget_by(method, TIMED) for method in ("runs", "samples")}


@pytest.fixture(scope="module")
def joined():
    return gpg.budget(JOINED)


@pytest.fixture(scope="module")
def removals():
    """The infidelity of TIMED with the same gates, as it is and without each cause or time."""
    whole = with_fixed_gates(load_config(TIMED).experiment)
    cured = {key: replace(whole, noise=replace(whole.noise, **{key: 0})) for key in TIMED["noise"]}
    cured |= {key: replace(whole, device=replace(whole.device, **{key: 0})) for key in TIMES}
    total = infidelity(whole)
    return {key: total - infidelity(experiment) for key, experiment in cured.items()}


@pytest.mark.parametrize(("method", "share"), [("runs", 0.03), ("samples", 0.1)])
def test_removing_a_cause_gains_what_its_row_says(timed, removals, method, share):
    budget = timed[method]
    for cause in removals.keys() - TIMES:
        assert budget.gain_by_cause[cause] == pytest.approx(removals[cause], rel=share), cause
    assert "pulse_times" not in budget.gain_by_cause
    assert sum(budget.gain_by_cause.values()) == pytest.approx(budget.total, rel=share)
    for key in TIMES:
        assert budget.gain_by_time[key] == pytest.approx(removals[key], abs=0.05 * budget.total)
    assert budget.gain_by_time["readout_time"] == budget.gain_by_time["reset_time"] == 0


def test_the_released_rows_do_not_depend_on_the_method(timed):
    for rows in ("by_cause", "by_stage"):
        by_runs, by_samples = (getattr(budget, rows) for budget in timed.values())
        assert by_samples == pytest.approx(by_runs, abs=0.05 * timed["runs"].total)


def test_timed_pulses_have_the_error_that_is_left_without_noise(timed):
    whole = with_fixed_gates(load_config(TIMED).experiment)
    protocol = replace(whole.protocol, closure_loss=0.0)
    quiet = replace(whole, noise=Noise(), protocol=protocol)
    gains = timed["runs"].gain_by_cause
    left = infidelity(replace(quiet, compile_for=whole.nominal))
    assert gains["timed_pulses"] + gains["synthesis"] == pytest.approx(left, rel=1e-3)
    assert gains["timed_pulses"] > 1e-6


def test_samples_give_the_fidelity_at_other_rates():
    noise = {"relaxation": 4e-3, "excited_population": 0.3, "collective_dephasing": 2e-3}
    config = {"code": [2, 2], "experiment": "gate", "gate": "S", "noise": noise, "tolerance": 1e-4}
    experiment = with_fixed_gates(load_config(config).experiment)
    compiled = compile_experiment(experiment)
    jumps = sample_jumps(compiled, experiment, 1e-3, 600)
    for change in ({}, {"relaxation": 0}, {"collective_dephasing": 5e-4}):
        other = replace(experiment, noise=replace(experiment.noise, **change))
        expected = 1 - score_channel(compiled, other).entanglement_fidelity
        assert 1 - jumps.fidelity(other.noise) == pytest.approx(expected, rel=0.06), change
    assert not jumps.covers(replace(experiment.noise, loss=1e-3))


@pytest.mark.parametrize("method", ["runs", "samples"])
def test_drift_and_variation_gain_what_their_rows_say(method):
    config = ENCODE | {"drift": {"displacement_amplitude": 0.01}, "variation": {"chi": 0.01}}
    config["tolerance"] = 1e-5
    budget = budget_by(method, config)
    whole = with_fixed_gates(load_config(config).experiment)
    for cause in ("drift.displacement_amplitude", "variation.chi"):
        section = cause.partition(".")[0]
        cured = replace(whole, compile_for=whole.nominal, **{section: type(vars(whole)[section])()})
        gain = budget.total - infidelity(cured)
        assert budget.gain_by_cause[cause] == pytest.approx(gain, rel=0.01)
    assert sum(budget.by_stage.values()) == pytest.approx(budget.total, rel=0.01)


def test_a_rate_gains_its_qubits_offsets_too():
    config = ENCODE | {"noise": {"dephasing": 1e-3}, "variation": {"dephasing": {"data": [1] * 4}}}
    budget = budget_by("samples", config | {"tolerance": 1e-4})
    assert budget.gain_by_cause["dephasing"] == pytest.approx(budget.total, rel=1e-3)
    assert budget.gain_by_cause["variation.dephasing"] == pytest.approx(budget.total / 2, rel=0.01)


def test_stages_without_a_reset_have_the_shares_that_they_have_with_one(joined):
    stages = compile_experiment(load_config(JOINED).experiment).cases[0].root
    assert "+" in stages.readout.pointer.stage
    parted = only(JOINED | {"protocol": {"recovery": "direct"}}, shares.Splits.by_stage)
    assert joined.by_stage == pytest.approx(parted, abs=0.03 * joined.total)


def test_samples_and_runs_agree_on_the_registers(joined, monkeypatch):
    monkeypatch.setattr(shares, "_DIVIDING_SECONDS", 0)
    by_runs = only(JOINED, shares.Splits.by_register)
    assert joined.by_register == pytest.approx(by_runs, abs=0.05 * joined.total)
    assert by_runs["mode"] == pytest.approx(joined.gain_by_cause["loss"])
    assert min(by_runs[name] for name in ("data", "ancilla")) > 0.1 * joined.total
    assert sum(joined.by_register.values()) == pytest.approx(joined.total)
    timed = joined.total - joined.by_register["other"]
    assert sum(joined.build_up.by_cause.values())[-1] == pytest.approx(timed)


def test_the_error_builds_up_by_each_stages_share_on_paths_of_unequal_length():
    config = {"code": [2, 2], "noise": {"dephasing": 2e-4}}
    by_stage, build_up = only(config, lambda own: (own.by_stage(), own.build_up(False)))
    curve = sum(build_up.by_cause.values())
    grown = dict.fromkeys(by_stage, 0)
    for span in build_up.stages:
        grown[span.stage] += np.ptp(np.interp([span.start, span.end], build_up.times, curve))
    assert curve[0] == 0
    assert grown == pytest.approx(by_stage, abs=0.04 * curve[-1])
    assert grown["fixup"] > 0.5 * by_stage["fixup"]


def test_the_readout_time_costs_what_an_instant_readout_gains(joined):
    whole = with_fixed_gates(load_config(JOINED).experiment, pointers=False)
    instant = replace(whole, device=replace(whole.device, readout_time=0))
    gain = joined.total - infidelity(instant)
    assert joined.gain_by_time["readout_time"] == pytest.approx(gain, rel=1e-3)
    assert gain > 0.01 * joined.total


def test_an_interrupted_budget_prints_what_it_has(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    config = ENCODE | {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
    (path := tmp_path / "config.yaml").write_text(json.dumps(config))
    whole = gpg.budget(config)
    monkeypatch.setattr(shares, "score_in_stages", interrupt)
    done = gpgsim("budget", path)
    assert (done.code, "interrupted" in done.err) == (130, True)
    assert f"{whole.gain_by_cause['loss']:.2e}" in done.out
    assert "nan" not in done.out and "unexplained" not in done.out
    printed = json.loads(gpgsim("budget", path, "--json").out)
    assert printed["interrupted"] and not whole.interrupted
    assert printed["gain_by_cause"] == whole.gain_by_cause
    assert "encode" not in printed["by_stage"]


def test_the_forecast_weighs_each_run_by_its_time(monkeypatch):
    said = []
    monkeypatch.setattr(runs, "forecast", lambda seconds, _: said.append(seconds))
    monkeypatch.setattr(runs, "allowed_cores", lambda: 1)
    monkeypatch.setattr(runs, "monotonic", lambda: clock[-1])
    clock = [0]
    ordered = runs.Runs(runs.Stage("runs"))
    for seconds in (2, 4, 60):
        ordered.result(seconds, lambda own=seconds: clock.append(clock[-1] + own), seconds)
    ordered.play_ordered()
    assert said == pytest.approx([66, 64, 60, 0])


def test_workers_give_the_same_budget(monkeypatch):
    config = ENCODE | {"noise": {"loss": 1e-4}, "calibration": {"chi": 1e-3}}
    alone = gpg.budget(config)
    monkeypatch.setattr(runs, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(runs, "allowed_cores", lambda: 2)
    shared = gpg.budget(config)
    for rows in ("gain_by_cause", "by_cause", "by_stage", "by_register"):
        assert getattr(shared, rows) == pytest.approx(getattr(alone, rows), abs=1e-12)


def without(config, section, key):
    """The infidelity with the same gates, on a device that lacks this one thing."""
    whole = with_fixed_gates(load_config(config).experiment, pointers=False)
    return infidelity(replace(whole, **{section: replace(getattr(whole, section), **{key: 0})}))


def test_a_better_detector_leaves_the_thresholds_of_a_count_alone():
    protocol = {"recovery": "direct", "readout": "count"}
    config = {"code": [2, 2], "noise": {"homodyne_efficiency": 0.5}, "protocol": protocol}
    scored = score_with_only(load_config(config).experiment, frozenset())
    assert scored.entanglement_fidelity == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_counts_feedback_and_the_third_level_have_rows():
    device = {"readout_time": 1, "feedback_time": 0.5, "rotation_time": 0.01}
    device |= {"anharmonicity": -1200, "pulse_shape": "cosine"}
    protocol = {"recovery": "direct", "readout": "count", "loops": "echoed"}
    noise = {"dephasing": 2e-4, "readout_error": 0.01}
    config = {"code": [2, 2], "device": device, "noise": noise, "protocol": protocol}
    config["tolerance"] = 1e-5
    rows = only(config, lambda one: (one.whole, one.gain_by_cause(), one.gain_by_time()))
    whole, by_cause, by_time = rows
    total = 1 - whole.entanglement_fidelity
    assert by_cause["level_error"] == whole.level_error > 1e-5
    assert total - without(config, "device", "anharmonicity") == pytest.approx(whole.level_error)
    on_two_levels = config | {"device": device | {"anharmonicity": 0}}
    gain = total - whole.level_error - without(on_two_levels, "device", "feedback_time")
    assert by_time["feedback_time"] == pytest.approx(gain, rel=0.02) and gain > 1e-4
    assert by_cause["readout_error"] > 1e-4 and "misreading" not in by_cause
    assert sum(by_cause.values()) == pytest.approx(total, rel=0.02)


def test_the_port_gains_what_an_ideal_homodyne_would():
    device = {"readout_time": 1, "readout_port": 1.5}
    config = {"code": [2, 2], "device": device, "protocol": {"recovery": "direct"}}
    config["protocol"]["readout_pointer"] = 4
    budget = gpg.budget(config)
    gain = budget.total - without(config, "device", "readout_port")
    assert budget.gain_by_cause["readout_port"] == pytest.approx(gain, rel=1e-3) and gain > 1e-4
    assert sum(budget.by_cause.values()) == pytest.approx(budget.total, rel=1e-3)
