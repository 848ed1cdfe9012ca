"""Results as figures and as a notebook shows them, and the experiments that need no code."""

from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpg

ENCODE = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-3}}
DECAY = gpg.Schedule(1, [1, 1], [gpg.Displace(2), gpg.Wait(1)], noise=gpg.Noise(loss=1))


@pytest.fixture(autouse=True)
def no_file_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.iterdir())


def test_a_traces_figure_holds_its_values_in_the_order_of_time():
    figure = gpg.plot(gpg.play(DECAY, times=[1, 0, 0.5]))["trace"]
    times, photons = figure.axes[0].lines[0].get_data()
    assert list(times) == [0, 0.5, 1]
    assert photons == pytest.approx(4 * np.exp(-times))
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("alpha", [0, 1 - 2j, 7 + 7j])
def test_the_wigner_function_of_a_coherent_state_is_a_gaussian(alpha):
    state = gpg.play(gpg.Schedule(1, [1, 0], [gpg.Displace(alpha)])).mode_state()
    image = gpg.plot(state)["wigner"].axes[0].images[0]
    x = np.linspace(*image.get_extent()[:2], 2 * len(image.get_array()) + 1)[1::2]
    expected = 2 / np.pi * np.exp(-2 * abs(x + 1j * x[:, None] - alpha) ** 2)
    assert abs(image.get_array() - expected).max() < 1e-6


def test_a_sweeps_figure_holds_its_values():
    results = gpg.sweep(ENCODE | {"sweep": {"drift.chi": [1e-3, 1e-2]}}, jobs=1)
    axes = gpg.plot(results)["infidelity-drift.chi"].axes[0]
    assert axes.lines[0].get_ydata() == pytest.approx(1 - results.entanglement_fidelity.values)
    assert axes.get_xlabel() == r"fractional drift in $\chi$"


def test_a_budgets_bars_add_up():
    figures = gpg.plot(gpg.budget(ENCODE))
    assert list(figures) == ["budget", "channel"]
    assert sum(bar.get_width() for bar in figures["budget"].axes[0].patches) == pytest.approx(100)


def test_show_draws_a_direct_recovery_on_a_fixed_coupling():
    config = {"code": [2, 2], "device": {"coupling": "fixed"}, "protocol": {"recovery": "direct"}}
    figures = gpg.show(config)
    assert list(figures) == ["timeline", "phase-space", "homodyne"]
    assert all(isinstance(figure, Figure) for figure in figures.values())
    x, density = figures["homodyne"].axes[0].lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda: gpg.play(DECAY), "has no trace"),
        (lambda: gpg.play(DECAY).joint_state(), "a state of the mode alone"),
        (lambda: gpg.run(ENCODE), "not this RunResult"),
    ],
)
def test_what_cannot_be_plotted_says_why(result, cause):
    with pytest.raises(gpg.InputError, match=cause):
        gpg.plot(result())


@pytest.mark.parametrize(
    ("result", "field"),
    [
        (lambda: gpg.run({"code": [2, 2], "noise": {"loss": 1e-2}}), "entanglement_fidelity"),
        (lambda: gpg.play(DECAY, times=3), "photons"),
        (lambda: gpg.budget(ENCODE), "total"),
    ],
)
def test_a_notebook_shows_a_table(result, field):
    result = result()
    table = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>".replace("<br>", " "))
    cells = {row[0].text: row[1].text for row in table.find("table")}
    assert float(cells[field]) == pytest.approx(getattr(result, field), rel=1e-3)
    assert not {"config", "schedule"} & set(cells)


@pytest.mark.parametrize(
    "config",
    [
        {"experiment": "state", "state": {"amplitudes": [0, [0, 1], 0, 0]}},
        {"experiment": "dicke", "dicke": {"qubits": 3, "weight": 1}},
    ],
)
def test_a_state_is_prepared_without_a_code(config, tmp_path_factory):
    assert gpg.run(config).entanglement_fidelity == pytest.approx(1, abs=1e-9)
    (path,) = gpg.export(config, tmp_path_factory.mktemp("export")).paths
    assert gpg.play(path).weight_probabilities == pytest.approx([0, 1, 0, 0], abs=1e-9)
