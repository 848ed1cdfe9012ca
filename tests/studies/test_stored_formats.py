"""Files of each released format keep opening, and keep their meaning. Never regenerate them."""

import shutil
from pathlib import Path

import pytest
from command_line import gpgsim

import gpg
from gpg.studies.sweep.points import open_store
from gpg.studies.sweep.results import load_results

STORED = Path(__file__).parents[1] / "stored/format-1"


def test_tuned_pulses_give_what_their_stored_sweep_did():
    stored = load_results(STORED).entanglement_fidelity.sel({"noise.loss": 1}).item()
    assert gpg.run(STORED / "tuned.yaml").entanglement_fidelity == pytest.approx(stored, abs=1e-6)


def test_a_sweep_is_read_whole_and_redrawn(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "sweep")
    with open_store(folder) as store:
        assert set(store.results) == set(load_results(folder)["point"].values)
    assert gpgsim("plot", folder).code == 0
    assert (folder / "infidelity-noise.loss.png").stat().st_size


def test_an_exported_path_plays():
    assert gpg.play(STORED / "path.yaml").probability == pytest.approx(0.10027369, abs=1e-6)
