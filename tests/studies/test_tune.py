"""`tune`, on a clock that counts its readings, so that no result depends on the machine's speed."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path
from threading import Semaphore

import numpy as np
import pytest
from brute_force import read_yaml
from command_line import gpgsim
from filelock import FileLock
from replaying import replay_export

import gpg
from gpg.errors import InputError
from gpg.runtime import workers
from gpg.studies.tune import clock, confirmed, descent, hopping, objective, proposals, study

CODE = {"code": {"g": 2, "n": 2}}
NOISY = CODE | {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
ENCODE = NOISY | {"experiment": "encode"}
SHAPED = {
    "coupling": "fixed",
    "pulse_shape": "gaussian",
    "displacement_time": 0.01,
    "rotation_time": 0.01,
}
CLOCKED = SHAPED | {"clock": 0.005, "shortest_pulse": 0.01, "zz": 0.02, "max_photons": 30}
SMOOTH = {
    "experiment": "encode",
    "device": CLOCKED,
    "protocol": {"loops": "smooth"},
    "relative_tolerance": "3%",
}
COUNTED = {
    "device": {"zz": 0.02, "zz_between": 0.02},
    "noise": NOISY["noise"] | {"readout_error": 0.01},
    "protocol": {"recovery": "direct", "readout": "count"},
}
WARM = {"relaxation": 1e-4, "excited_population": 0.1, "preparation_error": 1e-4}
TROTTER = {"recovery": "none", "j_measurement": "trotter", "trotter_rounds": 3, "j_pointer": 5.5}
DELETION = {"deletion": {"count": 1}, "protocol": {"recovery": "direct"}}
READINGS_A_SECOND = 1000


def count_readings(patch, interrupt_at=None):
    readings = count()

    def monotonic():
        if (reading := next(readings)) == interrupt_at:
            raise KeyboardInterrupt
        return reading / READINGS_A_SECOND

    patch.setattr(clock, "monotonic", monotonic)
    return readings


@pytest.fixture(autouse=True)
def readings(monkeypatch):
    return count_readings(monkeypatch)


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    out = tmp_path_factory.mktemp("tuned")
    with pytest.MonkeyPatch.context() as patch:
        count_readings(patch)
        return gpg.tune(NOISY | {"sweep": {"noise.loss": [1e-4, 1e-3]}}, out, seconds=3), out


def infidelity(score):
    return 1 - score.entanglement_fidelity


def with_wrong_angles(config, error):
    """The x rotation after each gate's first loop is off."""
    columns = 3 if config["tuned"]["made_for"].endswith("smooth") else 4
    for table in config["tuned"]["tables"].values():
        if len(table[0]) == columns and len(table) > 2:
            table[1][-1] += error
    return config


def written(config, folder):
    (folder / "config.yaml").write_text(json.dumps(config))
    return folder / "config.yaml"


def test_tuning_gains_and_reports_what_run_gives(tuned):
    tuning, out = tuned
    assert infidelity(tuning.after) < min(3e-3, 0.99 * infidelity(tuning.before))
    assert tuning.before.entanglement_fidelity == gpg.run(NOISY).entanglement_fidelity
    for config in (out / "tuned.yaml", tuning.config):
        assert gpg.run(config).entanglement_fidelity == tuning.after.entanglement_fidelity
    assert tuning.after.peak_photons <= 100
    for score in (tuning.before, tuning.after):
        assert f"{infidelity(score):.3e}" in (out / "report.txt").read_text()


@pytest.mark.slow
def test_minutes_of_tuning_gain_the_five_per_cent_that_the_manual_promises():
    """The test above asks for the 1% that the manual promises for seconds."""
    tuning = gpg.tune(NOISY, seconds=60)
    assert infidelity(tuning.after) < 0.95 * infidelity(tuning.before)


def test_another_level_is_adopted_where_it_gains(monkeypatch):
    """A later circuit may win the first level back, so this follows the search's best."""
    edges, adopt = [], hopping.Hopping._adopt

    def recording(self, design):
        edges.append(design.values["edge_lower"].m)
        adopt(self, design)

    monkeypatch.setattr(hopping.Hopping, "_adopt", recording)
    gpg.tune(NOISY, seconds=1.5)
    assert edges[0] == (0.5,)
    assert (1.5,) in edges


def test_an_option_that_changes_no_gate_is_tried_too(monkeypatch):
    """No new circuits are proposed, since their search would take all of this short time."""
    monkeypatch.setattr(hopping, "hops", lambda choice, peak, here, *_, **__: [here])
    monkeypatch.setattr(hopping, "for_new_goals", lambda *_: proposals.Trial(np.inf, None))
    monkeypatch.setattr(descent.Descent, "steps", lambda self: iter(()))
    device = {"coupling": "fixed", "readout_time": 1}
    config = CODE | {"device": device, "noise": {"loss": 1e-4}, "protocol": {"recovery": "direct"}}
    at_the_poles = gpg.tune(config, seconds=0).config
    at_the_poles["tuned"]["tables"]["tilt_parity_of_5"] = [[0]]
    tuning = gpg.tune(at_the_poles, seconds=0.2)
    assert tuning.config["tuned"]["tables"]["tilt_parity_of_5"] == [[1]]


def test_a_record_that_a_small_step_has_polished_is_judged():
    start = proposals.Trial(6.0, "start")
    chain = hopping._Chain(None, 100, start, start.cost, start.circuit)
    chain.take_turn(lambda *_: [proposals.Trial(5.501, "found"), proposals.Trial(5.5, "polished")])
    assert proposals.Trial(chain.record, "polished") in chain.waiting


def test_tuned_pulses_still_measure_both_syndromes_and_give_the_gnu_code(tuned, tmp_path):
    config = tuned[0].config | {"noise": {}, "insertion": {"state": [[0.6, 0], [0.8, 0]]}}
    replayed = replay_export(config, tmp_path, "+", [0.5, 0, 0.5**0.5, 0, 0.5], noiseless=True)
    assert replayed.fidelity > 0.999
    assert replayed.peak_photons <= 100
    for syndrome, expected in {(2.5, 0): 0.216, (2.5, 1): 0.384, (1.5, 0): 0.256}.items():
        own = (p for labels, p in replayed.by_labels if (labels["j"], labels["w"]) == syndrome)
        assert sum(own) == pytest.approx(expected, abs=1e-3)


def test_another_machine_needs_no_synthesis(tuned, tmp_path):
    tuning, out = tuned
    script = (
        "import gpg, sys; config = sys.argv[1]; gpg.export(config, 'exported');"
        "print(float(gpg.sweep(config, jobs=1).entanglement_fidelity[0]))"
    )
    environment = os.environ | {"GPGSIM_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", script, out / "tuned.yaml"]
    printed = subprocess.check_output(command, env=environment, cwd=tmp_path)
    assert float(printed) == pytest.approx(tuning.after.entanglement_fidelity, abs=1e-12)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"code": {"g": 3, "n": 2}}, "were made for"),
        ({"protocol": {"recovery": "none"}}, "were made for"),
        ({"device": {"max_photons": 50}}, "Tune again for this cap"),
    ],
)
def test_tuned_pulses_are_refused_where_they_do_not_belong(change, cause, tuned):
    with pytest.raises(InputError, match=cause):
        gpg.run(tuned[0].config | change)


@pytest.mark.parametrize(
    ("name", "table", "cause"),
    [
        ("encod", [[0] * 6] * 2, "has this name"),
        ("encode", [[0] * 5] * 2, "of 4 numbers"),
        ("encode", [[0, -1, 0, 0]] * 2, "negative"),
        ("pairs", [[2.5, 1, 2]], "positive m"),
        ("edge_lower", [[2.5]], "positive m"),
    ],
)
def test_a_damaged_table_is_refused(name, table, cause, tuned):
    section = tuned[0].config["tuned"]
    damaged = section | {"tables": section["tables"] | {name: table}}
    with pytest.raises(InputError, match=f"tuned.tables.{name}: .*{cause}"):
        gpg.run(NOISY | {"tuned": damaged})


@pytest.mark.parametrize(
    "change",
    [
        {"experiment": "encode", "device": {"max_photons": 25, "displacement_time": 0.05}},
        {"experiment": "encode", "device": {"kerr": 1e-3}, "noise": {"relaxation": 1e-4}},
        {
            "experiment": "encode",
            "device": SHAPED,
            "protocol": {"loops": "echoed"},
            "tolerance": 1e-4,
        },
        {"experiment": "encode", "device": {"chi_prime": 1e-4}},
        pytest.param(SMOOTH, marks=pytest.mark.slow),
        pytest.param(COUNTED, marks=pytest.mark.slow),
        {"device": {"readout_time": 0.3, "readout_port": 40}, "protocol": {"recovery": "direct"}},
        {"experiment": "encode", "noise": WARM},
        {"experiment": "encode", "drift": {"chi": 0.01}, "variation": {"qubit_frequency": 0.01}},
        {"experiment": "encode", "drift": {"rotation_angle": 0.01}},
        {"experiment": "state", "code": None, "state": {"amplitudes": [0.6, 0, 0, 0.8]}},
        {"experiment": "syndrome", "protocol": {"weight_pointer": 5}},
        {"protocol": TROTTER, "tolerance": 1e-4},
        {"code": {"name": "aab", "g": 1, "m": 1, "delta": 1, "epsilon": -1}} | DELETION,
        {"experiment": "gate", "gate": "H"},
        {"experiment": "gate", "gate": "CNOT"},
        {"experiment": "dicke", "dicke": {"method": "synthesis"}},
        {"protocol": {"recovery": "unitary"}},
        {"protocol": {"recovery": "direct"}, "device": {"coupling": "fixed"}},
        {"protocol": {"recovery": "none", "merge_gates": False}},
        {"insertion": {"state": "0", "probability": 0.5}, "protocol": {"j_pointer": 6}},
    ],
    ids=str,
)
def test_every_experiment_regains_what_a_wrong_angle_lost(change, monkeypatch):
    """The compiler's small gates are already the best, so these start from worse ones."""
    monkeypatch.setattr(hopping.Hopping, "steps", lambda self: iter(()))
    compiled = gpg.tune(NOISY | change, seconds=0)
    tuning = gpg.tune(with_wrong_angles(compiled.config, 0.02), seconds=0.6)
    lost = infidelity(tuning.before) - infidelity(compiled.before)
    assert infidelity(tuning.after) < infidelity(compiled.before) + 0.1 * lost
    assert lost > 0.1 * infidelity(compiled.before)
    assert gpg.run(tuning.config).entanglement_fidelity == tuning.after.entanglement_fidelity
    assert tuning.after.peak_photons <= change.get("device", {}).get("max_photons", 100)
    assert tuning.config.get("protocol") == change.get("protocol")


def test_pulses_without_parameters_are_returned_as_they_are():
    tuning = gpg.tune(NOISY | {"experiment": "dicke"})
    assert tuning.after is tuning.before
    assert "no free parameter" in tuning.report


def test_the_users_units_are_kept():
    times = {"displacement_time": "10 ns", "rotation_time": "10 ns"}
    config = ENCODE | {
        "device": {"chi": "1 MHz"} | times,
        "noise": {"t2": "1 ms"},
        "tolerance": 1e-4,
    }
    tuning = gpg.tune(config, seconds=1)
    assert tuning.config["noise"] == {"t2": "1 ms"}
    assert infidelity(gpg.run(tuning.config)) < infidelity(tuning.before)


def test_a_platform_is_kept_without_the_keys_derived_from_it():
    sheet = {"kind": "two_level", "g": 1, "detuning": 100}
    config = {"code": [2, 2], "experiment": "encode", "platform": sheet, "noise": {"loss": 1e-5}}
    tuning = gpg.tune(config | {"device": {"max_photons": 20}}, seconds=0)
    assert tuning.config["platform"] == sheet and tuning.config["device"] == {"max_photons": 20}
    assert tuning.config["tuned"]["format_version"] == 3
    assert gpg.run(tuning.config).entanglement_fidelity == tuning.after.entanglement_fidelity


def test_the_simulator_overrules_an_estimate_that_is_wrong(monkeypatch):
    spoilt = []

    def spoil(self):
        circuit = self.values["encode"]
        wrong = type(circuit)(circuit.table * 0.9)
        self._best = self._best._replace(values={"encode": wrong}, error=0.0)
        spoilt.append(self.values["encode"].table.tolist())
        raise clock.OutOfTime

    monkeypatch.setattr(hopping.Hopping, "steps", spoil)
    monkeypatch.setattr(descent.Descent, "steps", lambda self: iter(()))
    tuning = gpg.tune(ENCODE, seconds=0.3)
    offered = tuning.config["tuned"] | {"tables": {"encode": spoilt[0]}}
    assert infidelity(gpg.run(ENCODE | {"tuned": offered})) > 2 * infidelity(tuning.before)
    assert infidelity(gpg.run(tuning.config)) <= infidelity(tuning.before)


def test_the_gates_are_tuned_though_the_estimate_misjudges_a_pointer(monkeypatch):
    def spoil(self):
        wrong = replace(self.values["j_pointer"], thresholds=(2.0,))
        self._best = self._best._replace(values={**self.values, "j_pointer": wrong}, error=0.0)
        monkeypatch.setattr(hopping.Hopping, "steps", lambda self: iter(()))
        return iter(())

    compiled = gpg.tune(NOISY | {"experiment": "syndrome"}, seconds=0)
    monkeypatch.setattr(hopping.Hopping, "steps", spoil)
    tuning = gpg.tune(with_wrong_angles(compiled.config, 0.02), seconds=0.6)
    assert infidelity(tuning.after) < 1.02 * infidelity(compiled.before) < infidelity(tuning.before)
    pointers = (one.config["tuned"]["tables"]["j_pointer"] for one in (compiled, tuning))
    assert next(pointers) == next(pointers)


def test_the_simulator_leads_where_the_estimate_is_no_guide(monkeypatch):
    monkeypatch.setattr(objective.Estimator, "infidelity", lambda self, values: 0.5)
    monkeypatch.delattr(objective.Estimator, "by_pulses")
    tuning = gpg.tune(ENCODE | {"protocol": {"loops": "plain"}}, seconds=0.6)
    assert infidelity(tuning.after) < 0.99 * infidelity(tuning.before)


def test_the_simulator_has_the_last_word_where_the_estimate_misses_most_of_the_error(monkeypatch):
    monkeypatch.setattr(objective.Estimator, "infidelity", lambda self, values: 1e-9)
    monkeypatch.setattr(descent.Descent, "steps", lambda self: iter(()))
    tuning = gpg.tune(ENCODE | {"protocol": {"loops": "plain"}}, seconds=1.2)
    assert infidelity(tuning.after) < 0.99 * infidelity(tuning.before)


def test_the_descent_mends_a_phase_beyond_the_closed_form(monkeypatch):
    config = gpg.tune(ENCODE | {"noise": {"relaxation": 1e-5}}, seconds=0).config
    exact = infidelity(gpg.run(config))
    for row in config["tuned"]["tables"]["encode"]:
        row[2] += 3e-3
    monkeypatch.setattr(hopping.Hopping, "steps", lambda self: iter(()))
    tuning = gpg.tune(config, seconds=0.3)
    assert tuning.after.engines != ["closed_form"]
    assert infidelity(tuning.after) - exact < 0.05 * (infidelity(tuning.before) - exact)


def test_stored_pulses_of_format_1_are_tuned_further():
    stored = Path(__file__).parents[1] / "stored/format-1/tuned.yaml"
    stored = read_yaml(stored) | {"noise": {"loss": "0.1 ms", "t2": "2 ms"}}
    tuning = gpg.tune(stored, seconds=1.2)
    assert tuning.before.entanglement_fidelity == gpg.run(stored).entanglement_fidelity
    assert infidelity(gpg.run(tuning.config)) < 0.99 * infidelity(tuning.before)


def test_pulses_are_planned_for_the_size_of_listed_offsets_alone(monkeypatch):
    offsets = np.array([0.01, -0.02, 0.015, -0.005])
    drifting = ENCODE | {"device": {"coupling": "fixed"}, "drift": {"displacement_amplitude": 0.01}}
    tunings, candidates, submit = [], {1: [], -1: []}, confirmed.Confirmed.submit

    def recorded(self, values):
        candidates[sign].append(values["encode"].table.tolist())
        return submit(self, values)

    monkeypatch.setattr(confirmed.Confirmed, "submit", recorded)
    for sign in candidates:
        count_readings(monkeypatch)
        listed = {"variation": {"chi": {"data": (sign * offsets).tolist()}}}
        tunings.append(gpg.tune(drifting | listed, seconds=0.8))
    # Which candidate is kept may differ, since it must also improve the config as it is written.
    assert candidates[1] == candidates[-1] != []
    unseen = {"variation": {"chi": float(offsets.std())}}
    assert infidelity(gpg.run(tunings[0].config | unseen)) < infidelity(gpg.run(drifting | unseen))


def test_calibration_errors_are_not_learnt():
    tuning = gpg.tune(ENCODE | {"calibration": {"displacement_amplitude": 1e-3}}, seconds=1)
    assert infidelity(tuning.after) < 0.999 * infidelity(tuning.before)
    # Pulses that had learnt the error would do worse without it.
    exact = infidelity(gpg.run(tuning.config | {"calibration": {}}))
    assert exact < min(infidelity(tuning.after), 0.999 * infidelity(gpg.run(ENCODE)))


def test_another_core_finds_gates_too(monkeypatch):
    """This process finds none, and only waits for the worker's turns."""
    turns, call = Semaphore(0), workers.Worker.call

    def counted(self, function):
        found = call(self, function)
        turns.release()
        return found

    def wait(search, circuit, rng):
        assert turns.acquire(timeout=120)
        return proposals.Trial(np.inf, circuit)

    monkeypatch.setattr(workers.Worker, "call", counted)
    monkeypatch.setattr(study, "allowed_cores", lambda: 2)
    monkeypatch.setattr(proposals, "_fresh", wait)
    monkeypatch.setattr(proposals, "_planar", wait)
    monkeypatch.setattr(proposals, "_neighbour", wait)
    monkeypatch.setattr(hopping, "_PATIENCE", 3)
    monkeypatch.setattr(descent.Descent, "steps", lambda self: iter(()))
    tuning = gpg.tune(ENCODE | {"protocol": {"loops": "plain"}})
    assert infidelity(tuning.after) < 0.99 * infidelity(tuning.before)


def test_the_time_budget_is_kept(readings):
    gpg.tune(NOISY, seconds=0.5)
    assert 0.4 < next(readings) / READINGS_A_SECOND < 0.52


def test_ctrl_c_keeps_the_best_so_far(monkeypatch, tmp_path):
    count_readings(monkeypatch, interrupt_at=900)
    done = gpgsim("tune", written(ENCODE, tmp_path), "--out", tmp_path / "out")
    assert done.code == 130
    assert "interrupted" in done.err
    kept = infidelity(gpg.run(tmp_path / "out" / "tuned.yaml"))
    assert kept < infidelity(gpg.run(ENCODE))
    assert f"{kept:.3e}" in done.out


def test_tuning_again_keeps_the_earlier_files(tmp_path):
    first = gpg.tune(ENCODE, tmp_path, seconds=1)
    arguments = "tune", written(ENCODE, tmp_path), "--out", tmp_path, "--seconds", 0, "--json"
    second = gpgsim(*arguments).json
    assert second["after"] == second["before"]
    assert read_yaml(tmp_path / "tuned.yaml") == second["config"]
    assert read_yaml(tmp_path / "tuned.1.yaml") == first.config
    assert (tmp_path / "report.1.txt").read_text() == first.report


@pytest.mark.parametrize("seconds", ["-1", "nan", "inf", "soon"])
def test_a_bad_budget_exits_2(seconds, tmp_path):
    done = gpgsim("tune", written(ENCODE, tmp_path), "--out", tmp_path / "o", "--seconds", seconds)
    assert done.code == 2 and "seconds" in done.err
    assert not (tmp_path / "o").exists()


def test_a_folder_in_use_is_refused(tmp_path):
    with FileLock(tmp_path / ".tune.lock"), pytest.raises(InputError, match="another tune"):
        gpg.tune(ENCODE, tmp_path)
