"""`design` and `require` over the keys of a data sheet."""

import pytest

import gpg
from gpg.config.load import load_config
from gpg.studies.design.ranges import read_ranges

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHEET = {"kind": "atoms", "detuning": 20, "linewidth": 1e-3}
ENCODE = {"code": [2, 2], "experiment": "encode", "device": {"max_photons": 20}, "tolerance": 1e-3}


def test_g_and_chi_start_from_the_value_that_the_other_gives():
    by_chi = load_config(ENCODE | {"platform": SHEET | {"chi": -0.2}})
    assert by_chi.number_and_unit("platform.g") == (pytest.approx(2), "")
    replaced = load_config(ENCODE | {"platform": SHEET | {"g": 2}, "device": {"chi": -1}})
    assert replaced.number_and_unit("platform.chi") == (pytest.approx(-0.2), "")


@pytest.mark.parametrize(
    "vary", [{"platform.chi": (-0.1, -0.01)}, {"variation.chi": (0, 0.01)}], ids=["chi", "spread"]
)
def test_a_run_of_unequal_qubits_does_not_stand_for_one_of_equal_qubits(vary):
    config = ENCODE | {"platform": SHEET | {"g": {"data": [1, 1, 1, 1.02]}}}
    best = gpg.design(config, vary=vary, runs=1, profiles=False)
    assert best.after.entanglement_fidelity == gpg.run(best.config).entanglement_fidelity


@pytest.mark.parametrize(
    ("sections", "key", "message"),
    [
        ({}, "platform.g", "^platform.g: the config has no platform"),
        ({"platform": SHEET | {"g": 1}}, "platform.spacing", "^platform.spacing: is not a key of"),
    ],
)
def test_a_key_that_the_sheet_lacks_is_refused_at_once(sections, key, message):
    with pytest.raises(gpg.InputError, match=message):
        gpg.design(ENCODE | sections, vary={key: (1, 2)})
    with pytest.raises(gpg.InputError, match=message):
        gpg.require(ENCODE | sections, vary=key, fidelity=0.9)


@pytest.mark.parametrize("key", ["controller.homodyne_scale", "insertion.position"])
def test_a_key_without_effect_has_no_best_value(key):
    with pytest.raises(gpg.InputError, match=f"{key}: no simulation depends on it"):
        gpg.design(ENCODE, vary={key: (1, 2)})


def test_a_vanishing_bound_is_refused():
    with pytest.raises(gpg.InputError, match=r"noise\.loss: a bound is below 1e-30"):
        gpg.design(ENCODE, vary={"noise.loss": (1e-320, 1e9)})


def test_a_rate_of_zero_has_no_lifetime_to_report():
    config = load_config({"code": [2, 2], "device": {"chi": "1 MHz"}})
    (loss,) = read_ranges(config, {"noise.loss": ("1 ms", "5 ms")})
    assert loss.number_in(config) is None
