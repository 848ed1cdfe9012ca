"""What a sweep computes, stores and reuses."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from command_line import gpgsim
from locks import refuse_locks
from sweeping import CODE, PATIENCE, loss_sweep, stored_count, table, write_config

import gpg
from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.studies.sweep.points import open_store
from gpg.studies.sweep.results import failures, load_results
from gpg.studies.sweep.run import run_sweep

IN_UNITS = {
    "code": CODE,
    "device": {"chi": "1 MHz"},
    "sweep": {"noise.loss": ["0.1 kHz", "1000 Hz"], "insertion.state": ["+", "-i", "0"]},
}


def sweep(config, folder, **options):
    return run_sweep(load_config(config), folder, **({"jobs": 1} | options))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    sweep(IN_UNITS, folder, jobs=2)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def test_each_point_is_the_run_of_its_config(finished):
    results = xr.load_dataset(finished / "results.nc")
    assert results["noise.loss"].attrs["units"] == "kHz"
    assert results["duration"].attrs["units"] == "s"
    for loss in (0.1, 1):
        for state in ("+", "0"):
            point = results.sel({"noise.loss": loss, "insertion.state": state})
            changes = {"noise": {"loss": f"{loss} kHz"}, "insertion": {"state": state}}
            run = gpg.run(IN_UNITS | changes)
            for name in ("entanglement_fidelity", "duration", "leakage"):
                assert point[name] == pytest.approx(getattr(run, name), rel=1e-9)
            assert point.state_fidelities.sel(state="+i") == pytest.approx(
                run.state_fidelities["+i"]
            )
            assert np.abs(point.syndromes - point.ideal_syndromes).max() < 0.02


def test_results_carry_their_provenance(finished):
    attributes = load_results(finished).attrs
    assert (attributes["format_version"], attributes["seed"]) == (2, 0)
    assert json.loads(attributes["config"]) == load_config(IN_UNITS).resolved
    assert json.loads(attributes["written_config"]) == IN_UNITS
    assert json.loads(attributes["versions"])["numpy"] == np.__version__


def test_the_table_has_a_row_a_point_and_no_formula(finished):
    rows = table(finished)
    assert [(row["noise.loss"], row["noise.loss.unit"]) for row in rows[2:4]] == [
        ("0.1", "kHz"),
        ("1.0", "kHz"),
    ]
    assert [row["insertion.state"] for row in rows] == ["+", "'-i", "0"] * 2
    fidelities = load_results(finished).entanglement_fidelity.values.ravel().tolist()
    assert [float(row["entanglement_fidelity"]) for row in rows] == fidelities


def test_the_table_names_the_unit_of_time(finished):
    assert {row["duration.unit"] for row in table(finished)} == {"s"}


def test_points_that_leave_the_models_range_give_one_warning():
    axes = {"noise.dephasing": [1e-3, 0.2, 0.5]}
    with pytest.warns(UserWarning, match="at 2 of 3 points, such as .* noise.dephasing") as heard:
        gpg.sweep({"code": CODE, "experiment": "gate", "gate": "Z", "sweep": axes}, jobs=1)
    assert [warning.filename for warning in heard] == [__file__]


def test_one_job_gives_the_table_of_two(finished, tmp_path):
    sweep(IN_UNITS, tmp_path, jobs=1)
    assert table(tmp_path) == table(finished)


def test_a_longer_axis_computes_only_its_new_points(folder, finished):
    longer = IN_UNITS["sweep"] | {"noise.loss": ["100 Hz", "1 kHz", "2 kHz"]}
    sweep(IN_UNITS | {"sweep": longer}, folder)
    assert stored_count(folder) == 9
    assert [row["point"] for row in table(folder)[:6]] == [row["point"] for row in table(finished)]
    assert not (folder / "previous").exists()


def test_changed_physics_is_computed_anew_and_the_old_results_kept(folder, finished, capsys):
    (folder / "map.png").write_bytes(b"old figure")
    changed = sweep(IN_UNITS | {"noise": {"dephasing": "1 kHz"}}, folder)
    assert (changed.entanglement_fidelity < load_results(finished).entanglement_fidelity).all()
    assert table(folder / "previous/1") == table(finished)
    assert (folder / "previous/1/map.png").read_bytes() == b"old figure"
    assert "previous" in capsys.readouterr().err
    sweep(IN_UNITS, folder)
    assert (stored_count(folder), table(folder)) == (12, table(finished))


def test_damaged_files_cost_only_the_damaged_point(folder, finished):
    store = folder / "points.jsonl"
    store.write_bytes(store.read_bytes()[:-40])
    (folder / "results.nc").write_bytes(b"\x89HDF")
    with pytest.raises(InputError, match="damaged"):
        load_results(folder)
    for _ in range(2):
        sweep(IN_UNITS, folder)
        assert (stored_count(folder), table(folder)) == (7, table(finished))


def test_newer_formats_are_refused_untouched(folder):
    newer = load_results(folder).assign_attrs(format_version=4)
    newer.to_netcdf(folder / "results.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"results\.nc: format_version is 4"):
        sweep(IN_UNITS, folder)
    (folder / "points.jsonl").write_text('{"format_version": 4}\n')
    with pytest.raises(InputError, match=r"points\.jsonl: format_version is 4"):
        sweep(IN_UNITS, folder)
    assert not (folder / "previous").exists()


def test_bad_folders_and_job_counts_exit_2(folder, tmp_path):
    config = write_config(tmp_path, IN_UNITS)
    with open_store(folder):
        done = gpgsim("sweep", config, "--out", folder)
    assert (done.code, "in use" in done.err) == (2, True)
    assert gpgsim("sweep", config, "--out", config).code == 2
    assert gpgsim("sweep", config, "--out", folder, "--jobs", "0").code == 2
    assert gpgsim("plot", tmp_path).code == 2


def test_failed_points_are_recorded_and_the_rest_go_on(tmp_path):
    variants = {
        "=1+1": {},
        "illegal": {"noise.t1": 1e4, "noise.t2": 1e5},
        "refused": {"engine": "closed_form", "noise.relaxation": 1e-4},
    }
    config = write_config(tmp_path, {"code": CODE, "sweep": {"variant": variants}})
    done = gpgsim("sweep", config, "--out", tmp_path, "--jobs", "1")
    assert (done.code, "2 of 3 points failed" in done.err) == (1, True)
    good, illegal, refused = table(tmp_path)
    assert (good["variant"], good["error"]) == ("'=1+1", "")
    assert float(good["entanglement_fidelity"]) > 0.9999
    assert "t2" in illegal["error"].lower()
    assert "closed" in refused["error"]
    assert refused["entanglement_fidelity"] == ""
    assert failures(load_results(tmp_path))[1].startswith("variant=refused: ")
    (tmp_path / "infidelity-variant.pdf").unlink()
    assert gpgsim("plot", tmp_path).code == 0
    assert (tmp_path / "infidelity-variant.pdf").read_bytes().startswith(b"%PDF")


def test_held_pulses_do_not_follow_the_noise():
    axes = {
        "variant": {"adapted": {}, "held": {"compile_for.noise.homodyne_efficiency": 1}},
        "noise.homodyne_efficiency": [1, 0.3],
    }
    results = sweep({"code": CODE, "noise": {"loss": 1e-4}, "sweep": axes}, None)
    adapted, held = results.entanglement_fidelity.values
    assert held[0] == adapted[0]
    assert held[1] < adapted[1] - 1e-3


def test_experiments_of_different_kinds_share_a_table(tmp_path):
    variants = {
        "protocol": {},
        "encode": {"experiment": "encode"},
        "gate": {"experiment": "gate", "gate": "Z"},
        "dicke": {"experiment": "dicke"},
    }
    results = sweep({"code": CODE, "sweep": {"variant": variants}}, tmp_path)
    assert (results.entanglement_fidelity > 0.999).all()
    assert results.syndromes.count("syndrome").values.tolist() == [4, 0, 0, 0]
    assert results.state_fidelities.count("state").values.tolist() == [6, 6, 6, 1]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "unguarded.py"
    config = {"code": CODE, "experiment": "encode"} | loss_sweep(2)
    script.write_text(
        f"import gpg\nprint('once')\nprint(gpg.sweep({config!r}, jobs=2).duration.size)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, timeout=PATIENCE)
    assert (done.stdout.split(), done.returncode) == ([b"once", b"2"], 0)


def annotate(folder):
    header, *rows = (folder / "results.csv").read_text().splitlines()
    annotated = "\n".join([f"{header},remark", *(f"{row},checked" for row in rows)])
    (folder / "results.csv").write_text(annotated)
    return annotated


def test_an_annotated_table_stays_until_there_are_new_rows_and_is_kept_then(folder, capsys):
    annotated = annotate(folder)
    for _ in range(2):
        sweep(IN_UNITS, folder)
        assert (folder / "results.csv").read_text() == annotated
    assert "edited" in capsys.readouterr().err
    longer = IN_UNITS["sweep"] | {"insertion.state": ["+", "-i", "0", "1"]}
    sweep(IN_UNITS | {"sweep": longer}, folder)
    assert len(table(folder)) == 8
    assert (folder / "previous/1/results.csv").read_text() == annotated


def test_an_edited_dataset_and_a_cut_table_are_kept_and_written_anew(folder, finished):
    edited = load_results(folder).assign_attrs(remark="checked")
    edited.to_netcdf(folder / "results.nc", engine="h5netcdf")
    (folder / "results.csv").write_text("my best rows")
    sweep(IN_UNITS, folder)
    assert table(folder) == table(finished)
    assert (folder / "previous/1/results.csv").read_text() == "my best rows"
    assert load_results(folder / "previous/2").attrs["remark"] == "checked"


def test_the_table_reads_the_same_as_windows_1252(tmp_path):
    gate = {"code": CODE, "experiment": "gate", "gate": "Z", "device": {"chi": "1 MHz"}}
    axes = {"noise.t2": ["10 µs"], "device.chi": ["2π×1 MHz"]}
    sweep(gate | {"sweep": axes}, tmp_path)
    assert (tmp_path / "results.csv").read_bytes().isascii()
    assert (table(tmp_path)[0]["noise.t2"], table(tmp_path)[0]["noise.t2.unit"]) == ("10.0", "us")
    assert not (tmp_path / "results-excel.csv").exists()

    sweep(gate | {"sweep": {"variant": {"κ = 0": {}}}}, tmp_path)
    assert table(tmp_path)[0]["variant"] == "κ = 0"
    with (tmp_path / "results-excel.csv").open(encoding="utf-8", newline="") as file:
        assert next(csv.DictReader(file))["\ufeffvariant"] == "κ = 0"


def test_a_resumed_sweep_plays_the_folders_gates_and_not_the_caches(folder, tmp_path, monkeypatch):
    lines = (folder / "points.jsonl").read_bytes().splitlines(keepends=True)
    (folder / "points.jsonl").write_bytes(b"".join(lines[:-2]))
    before = table(folder)
    monkeypatch.setenv("GPGSIM_CACHE", str(tmp_path / "another machine"))
    sweep(IN_UNITS, folder)
    assert (stored_count(folder), table(folder)) == (6, before)
    assert not (tmp_path / "another machine").exists()


def test_a_sweep_runs_where_there_are_no_locks(folder, finished, monkeypatch):
    refuse_locks(monkeypatch)
    with open_store(folder), pytest.raises(InputError, match="in use"):
        sweep(IN_UNITS, folder)
    sweep(IN_UNITS, folder)
    assert table(folder) == table(finished)
