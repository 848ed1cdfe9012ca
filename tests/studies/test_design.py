"""`design`, against a grid of runs and against functions whose minimum is known."""

import json
import math
import re
import warnings

import numpy as np
import pytest
from brute_force import read_yaml
from command_line import gpgsim

import gpg
from gpg.config.load import load_config
from gpg.studies.design import study, trials
from gpg.studies.design.ranges import read_ranges
from gpg.studies.design.search import minimise

ENCODE = {"code": [2, 2], "experiment": "encode", "noise": {"dephasing": 1e-3}}
POINTERS = {
    "code": [2, 2],
    "experiment": "syndrome",
    "device": {"readout_time": 0.2},
    "noise": {"loss": 2e-3, "dephasing": 5e-4, "homodyne_efficiency": 0.6},
}
ATOMS = {
    "code": [2, 2],
    "experiment": "encode",
    "platform": {"kind": "atoms", "g": 1, "detuning": 20, "linewidth": 1e-3},
    "noise": {"loss": 1e-5, "dephasing": 1e-6},
    "relative_tolerance": "1%",
}
TIMED = ENCODE | {"device": {"chi": "1 MHz", "clock": "4 ns"}, "noise": {"loss": "1 ms"}}


def infidelity(scored):
    return 1 - scored.entanglement_fidelity


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "vary"),
    [
        (POINTERS, {"protocol.j_pointer": (2, 12), "protocol.weight_pointer": (2, 12)}),
        (ATOMS, {"platform.detuning": (10, 2000), "device.max_photons": (1, 200)}),
    ],
    ids=["pointers", "atoms"],
)
def test_thirty_runs_come_within_five_percent_of_a_grid(config, vary):
    axes = {key: {"log": list(bounds), "points": 11} for key, bounds in vary.items()}
    with warnings.catch_warnings(action="ignore"):
        best = gpg.design(config, vary=vary, profiles=False)
        grid = 1 - gpg.sweep(config | {"sweep": axes}, jobs=1).entanglement_fidelity
    assert best.runs <= 30
    assert infidelity(best.after) < 1.05 * grid.min()


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_bottom_of_a_valley_with_steps_and_a_kink(seed):
    rng = np.random.default_rng(seed)
    bottom, tilt = rng.uniform(-0.1, 1.1, 2).clip(0, 1), rng.uniform(-1, 1)
    found = []

    def logarithm(point):
        x, y = point - bottom
        found.append(math.log1p(abs(x + tilt * y) + 3 * y**2 + 0.1 * math.floor(4 * abs(x))))
        return found[-1]

    minimise(logarithm, 2, [], lambda: len(found) / 30)
    assert len(found) <= 30
    assert min(found) < 0.05


def test_the_search_foresees_most_points_and_takes_the_same_way():
    def walk(foresee):
        points = []

        def function(point):
            points.append(point.tolist())
            return abs(point[0] - 0.3) + (point[1] - 0.8) ** 2

        minimise(function, 2, [], lambda: len(points) / 30, foresee)
        return points

    guesses = []
    points = walk(lambda positions: guesses.append([one.tolist() for one in positions]))
    assert points == walk(None)
    hits = [guessed[:1] == [point] for guessed, point in zip(guesses, points[1:], strict=False)]
    assert np.mean(hits) > 0.6


def test_workers_find_the_design_of_one_core(monkeypatch):
    """Some of the points are refused, in a worker as in the main process."""
    config = ENCODE | {"noise": {"t1": 1000, "t2": 500}}
    options = {"vary": {"noise.t2": (100, 1e4)}, "runs": 6}
    with warnings.catch_warnings(action="ignore"):
        monkeypatch.setattr(study, "allowed_cores", lambda: 1)
        alone = gpg.design(config, **options)
        monkeypatch.setattr(study, "allowed_cores", lambda: 2)
        monkeypatch.setattr(study, "_WORTH_WORKERS", 0.0)
        monkeypatch.setattr(trials, "_quick_run", None)  # The workers import their own.
        shared = gpg.design(config, **options)
    assert (shared.values, shared.runs) == (alone.values, alone.runs)
    assert shared.profiles[0].infidelities == pytest.approx(alone.profiles[0].infidelities)


def test_the_command_confirms_writes_and_draws(tmp_path):
    path, out = tmp_path / "atoms.yaml", tmp_path / "out"
    path.write_text(json.dumps(ATOMS | {"device": {"max_photons": 20}}))
    options = "--vary", "platform.detuning=20:2000", "--runs", 5, "--out", out
    best = gpgsim("design", path, *options, "--json").json
    designed = read_yaml(out / "designed.yaml")
    assert designed["platform"]["detuning"] == best["values"]["platform.detuning"]
    assert designed["device"] == {"max_photons": 20}
    after, before = (best[name]["entanglement_fidelity"] for name in ("after", "before"))
    assert gpg.run(out / "designed.yaml").entanglement_fidelity == after > before
    assert best["on_bound"] == {}
    (profile,) = best["profiles"]
    assert min(profile["infidelities"]) == pytest.approx(1 - after, rel=0.05)
    assert np.sum(list(profile["by_cause"].values()), axis=0)[1:] == pytest.approx(
        profile["infidelities"][1:], rel=0.1
    )
    assert (out / "design.png").stat().st_size > 10_000


def test_an_optimum_on_a_bound_is_named_and_an_earlier_design_is_kept(tmp_path):
    (tmp_path / "designed.yaml").write_text("mine")
    config = TIMED | {"device": {"chi": "1 MHz"}, "noise": {"t2": "1 ms"}}
    with pytest.warns(UserWarning) as caught:
        best = gpg.design(config, tmp_path, vary={"device.chi": ("0.4 MHz", "100 kHz")}, runs=6)
    assert "own values lie outside the bounds, and do better" in str(caught[-1].message)
    assert best.values == {"device.chi": pytest.approx(4e5 * math.tau)}
    assert best.written == {"device.chi": "0.4 MHz"}
    assert "The best device.chi lies on its upper bound" in best.report
    assert (tmp_path / "previous/1/designed.yaml").read_text() == "mine"
    assert list(gpg.plot(best)) == ["design"]


def test_ctrl_c_keeps_the_best_so_far(tmp_path, monkeypatch):
    played, quick_run = [], trials._quick_run

    def interrupted_at_the_third(experiment):
        if len(played) == 2:
            raise KeyboardInterrupt
        played.append(experiment.device.chi)
        return quick_run(experiment)

    monkeypatch.setattr(trials, "_quick_run", interrupted_at_the_third)
    (path := tmp_path / "c.yaml").write_text(json.dumps(ENCODE))
    done = gpgsim("design", path, "--vary", "device.chi=1:9", "--out", tmp_path)
    assert (done.code, "best values so far" in done.err) == (130, True)
    assert read_yaml(tmp_path / "designed.yaml")["device"]["chi"] == max(played) > 1


def test_refused_points_are_passed_over():
    config = ENCODE | {"noise": {"t1": 1000, "t2": 500}}
    with pytest.warns(UserWarning, match="points were not run.*T2 cannot exceed 2 T1"):
        best = gpg.design(config, vary={"noise.t2": (100, 1e4)}, runs=8, seconds=60)
    assert 1000 <= best.values["noise.t2"] <= 2000
    with pytest.raises(gpg.InputError, match=r"no point that was tried can be run.*T2 cannot"):
        gpg.design(config, vary={"noise.t2": (3e3, 1e4)})


def test_values_keep_to_the_clock_to_whole_numbers_and_to_their_bounds():
    vary = {
        "device.rotation_time": ("18 ns", "0.07 us"),
        "protocol.trotter_rounds": (1, 9),
        "noise.loss": ("10 ms", "1 kHz"),
        "device.kerr": ("-1 Hz", "2 Hz"),
    }
    config = load_config(TIMED | {"device": TIMED["device"] | {"rotation_time": "20 ns"}})
    time, rounds, loss, kerr = read_ranges(config, vary)
    positions = np.linspace(0, 1, 101).tolist()
    assert {time.number(x) for x in positions} == set(range(20, 69, 4))
    assert {rounds.written(rounds.number(x)) for x in positions} == set(range(1, 10))
    assert [loss.bare(loss.number(x)) for x in (0, 1)] == pytest.approx([1e3 * math.tau, 100])
    assert [kerr.position(kerr.number(x)) for x in positions] == pytest.approx(positions, abs=1e-3)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (["device.chi=1"], "expected KEY=LOW:HIGH"),
        (["device.chi=1 MHz:1000 kHz"], "device.chi: expected two different numbers"),
        (["device.chi=1:2"], "device.chi: the bounds need a unit"),
        (["device.chi=1 ns:2 ns"], "device.chi.*expected a frequency"),
        (["device.max_photon=1:2"], "did you mean max_photons"),
        (["device.max_photons=-1:2"], "device.max_photons.*must be positive"),
        (["device.coupling=1:2"], "does not hold a number"),
        (["seed=1:2"], "seed: has no best value"),
        (["device.readout_time=5 ns:7 ns"], "two ticks of device.clock"),
        (["noise.t1=1 s:2 s", "noise.relaxation=1 s:2 s"], "vary only one of the two"),
        (["noise.t1=1 s:2 s"] * 2, "given twice"),
        ([f"key{i}=1:2" for i in range(6)], "the limit of 5"),
    ],
)
def test_bad_bounds_are_refused_before_anything_is_written(vary, message, tmp_path):
    (path := tmp_path / "c.yaml").write_text(json.dumps(TIMED))
    done = gpgsim("design", path, "--out", tmp_path / "out", *(f"--vary={one}" for one in vary))
    assert done.code == 2
    assert re.search(message, done.err)
    assert not (tmp_path / "out").exists()
