"""Other libraries' objects as input, the home folder, and where a late error points."""

import json
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import astropy.units
import numpy as np
import pandas as pd
import pint
import pytest
import qutip
import unyt
import xarray as xr
from command_line import gpgsim

import gpg

Z_GATE = {"code": [2, 2], "experiment": "gate", "gate": "Z"}
TIMED = Z_GATE | {"device": {"chi": "1 MHz", "displacement_time": "9 ns", "rotation_time": "9 ns"}}
QUANTITIES = {
    "pint": pint.UnitRegistry().Quantity,
    "astropy": astropy.units.Quantity,
    "unyt": lambda value, unit: value * unyt.Unit(unit),
}


@pytest.fixture(params=QUANTITIES)
def quantity(request):
    return QUANTITIES[request.param]


def play(*pulses, **more):
    return gpg.play({"qubits": 1, "initial": [1, 0], "pulses": pulses} | more)


def test_a_quantity_is_read_as_its_text(quantity):
    def config(of):
        return Z_GATE | {
            "device": {"chi": of(1, "MHz"), "kerr": of(2, "rad/s"), "max_photons": of(50, "")},
            "noise": {"loss": of(340, "us"), "relaxation": of(3, "1/ms"), "t2": of(0.1, "ms")},
            "calibration": {"chi": of(1, "%"), "homodyne_phase": of(2, "deg")},
        }

    assert gpg.run(config(quantity)).config == gpg.run(config("{} {}".format)).config
    with pytest.raises(gpg.InputError, match=r"device\.chi: expected a frequency"):
        gpg.run(Z_GATE | {"device": {"chi": quantity(1, "m")}})


def test_quantities_in_pulses_and_arguments(quantity, tmp_path):
    pulses = gpg.Couple(quantity(500, "ns")), gpg.Rotate(quantity(90, "deg"))
    couple, rotate = play(*pulses, device={"chi": "1 MHz"}).schedule["pulses"]
    assert (couple["duration"], rotate["angle"]) == (5e-7, np.pi / 2)
    exported = gpg.export(TIMED, tmp_path, sample_rate=quantity(2, "GHz"))
    assert np.load(next(p for p in exported.waveforms if p.suffix == ".npz"))["sample_rate"] == 2e9
    assert gpg.require(TIMED, fidelity=quantity(99, "%"), vary="noise.dephasing").target == 0.99
    with pytest.raises(gpg.InputError, match="seconds: expected a time"):
        gpg.tune(TIMED, seconds=quantity(1, "Hz"))


def test_an_array_of_quantities_is_an_axis(quantity):
    sweep = {
        "noise.dephasing": quantity(np.array([10, 20]), "us"),
        "noise.loss": {"log": quantity(np.array([1, 100]), "kHz"), "points": 3},
    }
    results = gpg.sweep(TIMED | {"sweep": sweep}, jobs=1)
    assert results["noise.loss"].values.tolist() == [1, 10, 100]
    assert results["noise.loss"].units == "kHz"
    expected = gpg.run(TIMED | {"noise": {"dephasing": "20 us", "loss": "1 kHz"}})
    assert results.entanglement_fidelity[1, 0] == pytest.approx(expected.entanglement_fidelity)


@pytest.mark.parametrize(
    "time",
    [
        timedelta(microseconds=2),
        np.timedelta64(2000, "ns"),
        pd.Timedelta("2us"),
        xr.DataArray(2, attrs={"units": "us"}),
    ],
    ids=lambda time: type(time).__name__,
)
def test_other_times_keep_their_unit(time):
    assert play(gpg.Wait(time), device={"chi": "1 MHz"}).schedule["pulses"][0]["duration"] == 2e-6


def test_exact_numbers_and_series():
    config = Z_GATE | {
        "code": pd.Series([3, 2, Fraction(4, 3)]),
        "noise": pd.Series({"loss": Decimal("1e-4"), "dephasing": Fraction(1, 8)}),
        "device": {"chi": np.longdouble(2)},
    }
    plain = {"code": [3, 2, "4/3"], "noise": {"loss": 1e-4, "dephasing": 0.125}}
    assert gpg.run(config).config == gpg.run(Z_GATE | plain | {"device": {"chi": 2}}).config
    with pytest.raises(gpg.InputError, match=r"noise\.loss: expected a number"):
        gpg.run(Z_GATE | {"noise": {"loss": Fraction(10**400)}})


KET = qutip.Qobj([0.6, 0.8j])
KETS = [KET, KET.dag(), KET.full(), KET.full().tolist(), pd.Series([0.6, 0.8j])]


@pytest.mark.parametrize("state", KETS, ids=["ket", "bra", "column", "rows", "series"])
def test_every_form_of_a_ket(state, tmp_path):
    assert play(initial=state).symmetric_block == pytest.approx(KET.proj().full())
    expected = play(gpg.Insert((0.6, 0.8j))).symmetric_block
    for pulse in (gpg.Insert(state), {"op": "insert", "state": state}):
        assert play(pulse).symmetric_block == pytest.approx(expected)
    (path,) = gpg.export(Z_GATE, tmp_path, state=state).paths
    assert gpg.play(path).weight_probabilities[2] == pytest.approx(0.64)


def test_a_tensor_product_is_not_taken_for_dicke_amplitudes():
    with pytest.raises(gpg.InputError, match="initial: this Qobj is a tensor product"):
        play(qubits=3, initial=qutip.basis([2, 2], [1, 1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("state", "one"),
    [
        (qutip.Qobj(np.diag([0.9, 0.1])), 0.1),
        (np.diag([0.9, 0.1 + 0j]), 0.1),
        ({"density_matrix": np.diag([0.9, 0.1])}, 0.1),
        ([[0.6, 0], [0, 0.8]], 0.64),
        ([[0, 0], [0, 1]], 1),
    ],
)
def test_an_inserted_state_with_one_meaning_draws_no_warning(state, one):
    assert play({"op": "insert", "state": state}).weight_probabilities[1] == pytest.approx(one)


def test_a_real_density_matrix_keeps_its_reading_as_amplitudes_with_a_warning():
    state = np.diag([0.9, 0.1])
    with pytest.warns(UserWarning, match=r"pulses\[0\]\.state .*density_matrix"):
        played = play({"op": "insert", "state": state})
    assert played.weight_probabilities[1] == pytest.approx(1 / 82)
    assert play(gpg.Insert(state)).weight_probabilities[1] == pytest.approx(0.1)
    result = gpg.run({"code": [2, 2], "experiment": "syndrome", "insertion": {"state": state}})
    assert ["density_matrix" in message for message in result.warnings] == [True]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    home, here = tmp_path / "home", tmp_path / "here"
    home.mkdir(), here.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    monkeypatch.chdir(here)
    (home / "z.yaml").write_text(json.dumps(TIMED))
    gpg.export("~/z.yaml", "~/a")
    gpg.tune("~/z.yaml", "~/b", seconds=0)
    gpg.sweep("~/z.yaml", "~/c", jobs=1)
    for command in ("init ~/d", "export ~/z.yaml --out=~/e", "budget ~/z.yaml --out=~/f"):
        assert gpgsim(*command.split()).code == 0
    assert gpgsim("play", "~/a/paths/0.yaml").code == 0
    assert gpgsim("plot", "~/c").code != 2
    assert all(any((home / name).iterdir()) for name in "abcdef")
    assert not any(here.iterdir())


@pytest.mark.parametrize(
    "command",
    [
        *("run", "budget", "show --out o", "export --out o", "tune --out o"),
        *("require --fidelity 0.9 --vary noise.loss", "sweep --out o --jobs 1"),
    ],
)
def test_an_error_of_the_compiler_names_its_line(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.yaml").write_text("code: [2, 2]\nprotocol:\n  echo: false\n  j_pointer: 900\n")
    assert "c.yaml:4: protocol.j_pointer: 900 needs" in gpgsim(*command.split(), "c.yaml").err


def test_an_error_of_an_engine_names_its_line(tmp_path):
    path = tmp_path / "s.yaml"
    path.write_text(
        "qubits: 1\nengine: closed_form\ninitial: [1, 1]\ndevice: {kerr: 1}\n"
        "pulses: [{op: displace, amplitude: 1}, {op: couple, duration: 1}]"
    )
    with pytest.raises(gpg.InputError, match=r"s\.yaml:2: engine: closed_form cannot"):
        gpg.play(path)
