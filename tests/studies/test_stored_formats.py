"""Files of each released format keep opening, and keep their meaning. Never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest
from command_line import gpgsim

import gpg
from gpg.config.load import load_config
from gpg.studies.sweep.points import open_store
from gpg.studies.sweep.results import load_results

STORED = Path(__file__).parents[1] / "stored"
FIRST, SECOND = STORED / "format-1", STORED / "format-2"


def test_tuned_pulses_give_what_their_stored_sweep_did():
    stored = load_results(FIRST).entanglement_fidelity.sel({"noise.loss": 1}).item()
    assert gpg.run(FIRST / "tuned.yaml").entanglement_fidelity == pytest.approx(stored, abs=1e-6)


@pytest.mark.parametrize("config", [FIRST / "tuned.yaml", SECOND / "config.yaml"], ids=["1", "2"])
def test_a_config_means_what_its_sweep_recorded(config):
    recorded = json.loads(load_results(config.parent).attrs["config"])
    assert load_config(recorded).experiment == load_config(config).experiment


@pytest.mark.parametrize("stored", [FIRST, SECOND], ids=["1", "2"])
def test_a_sweep_is_read_whole_and_redrawn(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "sweep")
    with open_store(folder) as store:
        assert set(store.results) == set(load_results(folder)["point"].values)
    assert gpgsim("plot", folder).code == 0
    assert (folder / "infidelity-noise.loss.png").stat().st_size


def test_an_exported_path_plays():
    assert gpg.play(FIRST / "path.yaml").probability == pytest.approx(0.10027369, abs=1e-6)
    second = gpg.play(SECOND / "path.yaml")
    assert second.probability == pytest.approx(0.50210222, abs=1e-6)
    assert second.symmetric_block[0, 0] == pytest.approx(0.16611667, abs=1e-6)


@pytest.mark.parametrize("stored", [FIRST, SECOND], ids=["1", "2"])
@pytest.mark.parametrize("name", ["waveform.csv", "waveform.npz"])
def test_an_exported_waveform_still_prepares_its_dicke_state(stored, name):
    start = {"qubits": 2, "initial": [1, 0, 0], "device": {"chi": "1 MHz"}}
    played = gpg.play(start | {"pulses": [{"op": "drive", "file": stored / name}]})
    assert played.symmetric_block[1, 1].real > 0.999
