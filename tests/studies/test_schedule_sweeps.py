"""Sweeps over a schedule's keys and its pulses' fields, against closed forms."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from sweeping import table

from gpg.config.schedule import load_schedule
from gpg.config.schedule_sweep import load_swept
from gpg.errors import InputError
from gpg.plots.style import paper_style
from gpg.plots.sweep import plot_sweep, sweep_figures
from gpg.studies.sweep.points import open_store
from gpg.studies.sweep.results import load_results
from gpg.studies.sweep.run import run_sweep

STORED = Path(__file__).parents[1] / "stored/format-3/schedule-sweep"
HALF, WAIT = {"op": "rotate", "angle": "pi/2"}, {"op": "wait", "duration": "1 us"}
RAMSEY = {
    "qubits": 1,
    "initial": [1, 0],
    "device": {"chi": "1 MHz", "qubit_detuning": "200 kHz"},
    "pulses": [HALF, WAIT, WAIT, HALF],
}
OUT_AND_BACK = {
    "qubits": 1,
    "initial": [1, 0],
    "pulses": [
        {"op": "displace", "amplitude": [0, 2]},
        {"op": "couple", "duration": 1},
        {"op": "displace", "amplitude": [0, -2]},
    ],
}


def ramsey_fringe(results):
    """For the stored sample, whose two waits each last `delay`."""
    time = 2 * results["delay"]
    return (1 + np.exp(-time / results["noise.t2"]) * np.cos(2 * np.pi * 0.2 * time)) / 2


def test_one_axis_sets_both_waits_of_a_ramsey_experiment(tmp_path):
    results = run_sweep(load_swept(STORED / "schedule.yaml"), tmp_path, jobs=1)
    assert abs(results.excitation - ramsey_fringe(results)).max() < 1e-6
    assert results.duration.isel(delay=-1).values == pytest.approx(5e-6)
    last = table(tmp_path)[-1]
    assert (last["delay"], last["delay.unit"], last["format_version"]) == ("2.5", "us", "3")
    assert float(last["weight_probabilities.1"]) == pytest.approx(float(last["excitation"]))
    assert load_results(tmp_path).equals(results)
    again = run_sweep(load_swept(STORED / "schedule.yaml", ["noise.t2=5 us"]), tmp_path, jobs=1)
    assert again.excitation.dims == ("delay",)
    assert len((tmp_path / "points.jsonl").read_text().splitlines()) == results["point"].size


def test_a_stored_sweep_is_read_whole_and_redrawn(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "sweep")
    results = load_results(folder)
    assert abs(results.excitation - ramsey_fringe(results)).max() < 1e-6
    with open_store(folder) as store:
        assert set(store.results) == set(results["point"].values.flat)
    assert load_schedule(json.loads(results.attrs["schedule"])) == load_schedule(
        STORED / "schedule.yaml"
    )
    assert folder / "measured-delay.png" in plot_sweep(results, folder)
    with paper_style():
        figure = dict(sweep_figures(results))["measured-delay"]
    (axes,) = figure.axes
    assert axes.get_xlabel() == "delay $t$ (µs)"
    assert axes.lines[0].get_ydata() == pytest.approx(results.excitation.values[:, 0])
    assert "1 qubit" in figure.get_suptitle() and "T₂" not in figure.get_suptitle()


def test_an_out_and_back_returns_at_the_phase_that_the_mode_has_turned():
    sweep = {
        "size": {"sets": ["pulses.*.amplitude.abs"], "linear": [0, 2], "points": 5},
        "pulses[2].amplitude.phase": {"linear": ["-2", "0"], "points": 5},
    }
    results = run_sweep(load_swept(OUT_AND_BACK | {"sweep": sweep}), jobs=1)
    size, phase = results["size"], results["pulses[2].amplitude.phase"]
    expected = abs(size * (1j * np.exp(0.5j) + np.exp(1j * phase))) ** 2
    assert abs(results.photons - expected).max() < 1e-6
    with paper_style():
        assert "map-photons" in dict(sweep_figures(results))


def test_an_axis_scales_what_is_written_and_a_variant_sets_a_field():
    drive = {"op": "drive", "duration": "1 us", "mode": [["1 MHz", "2 MHz"]]}
    sweep = {
        "gain": {"scales": ["pulses.0.mode", "pulses.*.amplitude", "device.chi"], "values": [3]},
        "variant": {"long": {"pulses.-1.duration": "3 us"}},
    }
    pulses = [drive, {"op": "displace", "amplitude": [1, -2]}, WAIT]
    swept = load_swept(RAMSEY | {"pulses": pulses, "sweep": sweep})
    point = swept.at({axis.key: axis.values[0] for axis in swept.axes}).schedule
    assert point.pulses[0].mode[0] == pytest.approx(2e6 * np.pi * (3 + 6j))
    assert (point.pulses[1].amplitude, point.pulses[2].duration) == (3 - 6j, 3e-6)
    assert point.device.chi == pytest.approx(6e6 * np.pi)


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"pulses.4.duration": [0]}, "there is no pulse 4"),
        ({"pulses.1.angle": [0]}, "pulse 1 is a `wait`, which has no field"),
        ({"pulses.one.angle": [0]}, "such as pulses.0.duration"),
        ({"pulses.*.amplitude": [0]}, "no pulse has the field"),
        ({"pulses.1.duration": [1, 2]}, "has no unit"),
        ({"pulses.1.duration": ["-1 us"]}, "must not be negative"),
        ({"noise.los": [0]}, "did you mean loss"),
        ({"protocol.recovery": ["none"]}, "unknown key"),
        ({"photons": {"sets": "pulses.1.duration", "values": [0]}}, "needs a plain name"),
        ({"x": {"sets": [], "values": [0]}}, "at least one key"),
        ({"x": {"sets": ["pulses.0.angle", "pulses.1.duration"], "values": [0]}}, "another kind"),
        ({"x": {"sets": ["pulses.0.angle"]}}, "a range needs"),
        ({"x": {"sets": ["pulses.0.angle"], "value": [0]}}, "did you mean values"),
        ({"x": {"scales": ["pulses.0.shape"], "values": [1]}}, "no number that could be scaled"),
        ({"pulses.*.angle": [0], "pulses.3.angle": [1]}, r"pulses\[3\].angle is already swept"),
        (
            {"x": {"sets": "noise.t1", "values": ["1 us"]}, "noise.relaxation": ["1 kHz"]},
            "noise.relaxation is already swept, by x",
        ),
        ({"x": {"set": "pulses.0.angle", "values": [0]}}, "needs `sets` or `scales`"),
    ],
)
def test_a_bad_axis_is_refused_with_its_cause(sweep, cause):
    with pytest.raises(InputError, match=f"sweep.*{cause}"):
        run_sweep(load_swept(RAMSEY | {"sweep": sweep}))


def test_an_axis_may_scale_but_not_undo_an_override():
    def swept(verb, value):
        sweep = {"x": {verb: "noise.t1", "values": [value]}}
        return load_swept(RAMSEY | {"sweep": sweep}, ["noise.t1=1 us"])

    assert swept("scales", 2).axes
    with pytest.raises(InputError, match=r"would undo --set noise\.t1=1 us"):
        run_sweep(swept("sets", "2 us"))


def test_an_axis_scales_the_size_of_a_displacement():
    sweep = {"gain": {"scales": "pulses.0.amplitude.abs", "values": [1.5]}}
    point = load_swept(OUT_AND_BACK | {"sweep": sweep}).at({"gain": 1.5}).schedule
    assert point.pulses[0].amplitude == pytest.approx(3j)


def test_an_axis_without_effect_draws_a_warning():
    sweep = {"pulses.0.angle": [0, 1], "gain": {"scales": "device.kerr", "values": [1, 2]}}
    warnings = []
    run_sweep(load_swept(RAMSEY | {"sweep": sweep}), jobs=1, warn=warnings.append)
    assert [warning.split()[0] for warning in warnings] == ["sweep.gain"]


def test_an_override_of_a_size_leaves_the_phase_to_its_axis():
    def axes(part):
        sweep = {"x": {"sets": f"pulses.0.amplitude.{part}", "values": [1]}}
        return load_swept(OUT_AND_BACK | {"sweep": sweep}, ["pulses.0.amplitude.abs=3"]).axes

    assert axes("phase")
    with pytest.raises(InputError, match="would undo"):
        axes("abs")
