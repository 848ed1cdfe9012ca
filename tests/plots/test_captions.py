"""A caption keeps what all of a figure's points share, also where a platform derives the device."""

import pytest

import gpg
from gpg.config.load import load_config
from gpg.plots.caption import describe_config, describe_sweep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHEET = {
    "code": [2, 2],
    "experiment": "encode",
    "platform": {"kind": "atoms", "chi": "-500 kHz", "detuning": "20 GHz", "linewidth": "6 kHz"},
    "device": {"max_photons": 20},
    "noise": {"t1": "2 ms", "t2": "3 ms"},
    "tolerance": 1e-2,
}
LIFETIMES = "T₁ = 2 ms, T₂ = 3 ms"


def words(caption):
    return " ".join(caption.split())


def test_a_design_over_chi_names_the_lifetimes_and_the_written_cap():
    best = gpg.design(SHEET, vary={"platform.chi": ("-400 kHz", "-500 kHz")}, runs=1)
    assert words(gpg.plot(best)["design"].get_suptitle()).endswith(
        f"switched coupling, at most 20 photons, instant rotations; {LIFETIMES}"
    )


def test_a_sweep_over_the_detuning_names_the_chi_that_is_held():
    results = gpg.sweep(SHEET | {"sweep": {"platform.detuning": ["10 GHz", "20 GHz"]}}, jobs=1)
    assert words(describe_sweep(results)).endswith(
        f"χ/2π = −500 kHz, at most 20 photons, instant rotations; {LIFETIMES}"
    )


def test_kerr_follows_the_number_of_qubits_but_not_the_noise():
    config = load_config(SHEET)
    assert "K/2π" in describe_config(config, True, ["noise.loss"])
    assert "K/2π" not in describe_config(config, True, ["code.g"])


def test_a_shortest_pulse_is_not_an_instant_one():
    config = load_config(SHEET, ["device.shortest_pulse=20 ns"])
    assert "π pulse = 20 ns" in words(describe_config(config, True, []))
