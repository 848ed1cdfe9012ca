"""The figures, drawn from a formula whose curves and contours are known."""

import numpy as np
import pytest
from matplotlib.container import ErrorbarContainer
from matplotlib.contour import ContourSet
from PIL import Image
from sweeping import CODE

import gpg
from gpg.config.load import load_config
from gpg.plots.labels import axis_label, value_label
from gpg.plots.style import paper_style
from gpg.plots.sweep import plot_sweep, sweep_figures
from gpg.studies.sweep.dataset import build_dataset
from gpg.studies.sweep.evaluate import PointResult
from gpg.studies.sweep.points import grid_points

DECADES = {"log": [1e-6, 1e-1], "points": 11}


def fidelity(loss, dephasing):
    return np.exp(-20 * loss - 60 * dephasing)


def results_of(axes, **more):
    config = load_config({"code": CODE, "sweep": axes} | more)
    grid = grid_points(config, {})
    outcomes = {}
    for point in grid:
        noise, chi = point.subject.noise, point.subject.device.chi
        figures = {"entanglement_fidelity": fidelity(noise.loss / chi, noise.dephasing / chi)}
        outcomes[point.name] = PointResult(figures)
    return build_dataset(config, grid, outcomes, {})


def figures_of(results):
    with paper_style():
        return dict(sweep_figures(results))


def test_contours_lie_at_their_fidelities():
    results = results_of({"noise.dephasing": DECADES, "noise.loss": DECADES})
    axes = figures_of(results)["map"].axes[0]
    contours = [each for each in axes.collections if isinstance(each, ContourSet)]
    for contour, level in zip(contours, (0.9, 0.99, 0.999, 0.4), strict=True):
        loss, dephasing = contour.get_paths()[0].vertices.T
        assert 1 - fidelity(loss, dephasing) == pytest.approx(1 - level, rel=0.02)


def test_each_curve_holds_its_points_and_differs_without_colour():
    results = results_of({"noise.loss": DECADES, "noise.dephasing": [0, 1e-4, 1e-3]})
    figures = figures_of(results)
    axes = figures["infidelity-noise.loss"].axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    for line, dephasing in zip(axes.lines[:3], (0, 1e-4, 1e-3), strict=True):
        assert line.get_ydata() == pytest.approx(1 - fidelity(line.get_xdata(), dephasing))
    assert len({line.get_marker() for line in axes.lines[:3]}) == 3
    linear = figures["fidelity-noise.loss"].axes[0]
    assert (linear.get_xscale(), linear.get_yscale()) == ("log", "linear")
    with_zero = figures["infidelity-noise.dephasing"].axes[0]
    assert with_zero.get_xticklabels()[0].get_text() == "0"


@pytest.mark.parametrize(
    ("chi", "values", "label"),
    [
        (1, [1, 2], r"photon loss $\kappa/\chi$"),
        (3, [1, 2], r"photon loss $\kappa$"),
        ("1 MHz", ["1 kHz", "2 kHz"], r"photon loss $\kappa/2\pi$ (kHz)"),
        ("1 MHz", ["1 us", "2 ms"], r"photon lifetime $1/\kappa$ (µs)"),
        ("1 MHz", ["1 1/s", "2 1/s"], r"photon loss $\kappa$ (1/s)"),
    ],
)
def test_axes_are_labelled_in_the_users_units(chi, values, label):
    results = results_of({"noise.loss": values}, device={"chi": chi})
    assert axis_label(results, "noise.loss") == label


def test_an_angle_has_one_unit_and_a_rate_is_no_lifetime():
    key = "calibration.homodyne_phase"
    assert axis_label(results_of({key: [0, 1]}), key).endswith("error (rad)")
    assert axis_label(results_of({key: [0, "1 deg"]}), key).endswith("error (deg)")
    rates = results_of({"noise.loss": ["1 s^-1", "2 s^-1"]}, device={"chi": "1 MHz"})
    assert "lifetime" not in axis_label(rates, "noise.loss")


def test_a_short_log_range_gets_a_log_axis_and_a_linear_one_does_not():
    for scale in ("log", "linear"):
        results = results_of({"noise.loss": {scale: [5e-4, 4e-3], "points": 5}})
        assert {figure.axes[0].get_xscale() for figure in figures_of(results).values()} == {scale}


def test_close_values_get_different_labels():
    results = results_of({"device.max_photons": [100.01, 100.02, 2511.886]})
    labels = [value_label(results, "device.max_photons", index) for index in range(3)]
    assert labels == ["100.01", "100.02", "2510"]


def test_a_negative_log_range_is_drawn_by_its_size():
    results = results_of({"device.kerr": {"log": [-1e-6, -1e-3], "points": 4}}, noise={"loss": 1})
    axes = figures_of(results)["infidelity-device.kerr"].axes[0]
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", r"Kerr $-K/\chi$")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[1e-4, 1e-3], [0, 1e-4, 1e-3], [0, 1]])
def test_a_perfect_fidelity_is_drawn_below_the_log_scale(values):
    results = results_of({"noise.loss": values, "noise.dephasing": values})
    results.entanglement_fidelity.values[:] = 1
    with paper_style():
        figures = dict(sweep_figures(results))
        for name in ("infidelity-noise.loss", "map"):
            figures[name].draw_without_rendering()
    lines = figures["infidelity-noise.loss"].axes[0].lines
    assert (
        sum(len(line.get_xdata()) for line in lines if line.get_marker() == "v") == len(values) ** 2
    )


def test_failed_points_are_pointed_out():
    results = results_of({"noise.loss": [1e-4, 1e-3, 1e-2], "noise.dephasing": [1e-4, 1e-3]})
    results.entanglement_fidelity.values[2, 1] = np.nan
    figures = figures_of(results)
    assert figures["infidelity-noise.loss"].axes[0].get_title() == "1 failed point left out"
    crosses = next(line for line in figures["map"].axes[0].lines if line.get_marker() == "x")
    assert crosses.get_xydata().tolist() == [[1e-2, 1e-3]]


def test_users_text_stays_text(tmp_path):
    names = [r"$\frac{$", r"\$ $x^$ 100%", "_hidden", "../up\n量子", "long " * 500]
    results = results_of({"variant": {name: {} for name in names}, "noise.loss": [1e-4, 1e-3]})
    written = plot_sweep(results, tmp_path)
    assert sorted(written) == sorted(tmp_path.iterdir())
    (legend,) = figures_of(results)["fidelity-noise.loss"].subfigs[1].legends
    assert len(legend.get_texts()) == len(names)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "axes",
    [
        {"noise.loss": [0]},
        {"seed": [0, 1, 2]},
        {"noise.loss": [0, 1e-3], "noise.dephasing": [1e-3, 0], "insertion.state": ["0", "+"]},
    ],
)
def test_degenerate_grids_with_failed_points_are_drawn(axes):
    results = results_of(axes)
    results.entanglement_fidelity.values.flat[1:2] = np.nan
    with paper_style():
        figures = dict(sweep_figures(results))
        for figure in figures.values():
            figure.draw_without_rendering()
    assert f"infidelity-{next(iter(axes))}" in figures


def test_an_edited_figure_is_kept_and_the_others_are_replaced(tmp_path):
    png, pdf, *_ = plot_sweep(results_of({"noise.loss": [1e-4, 1e-3]}), tmp_path)
    Image.open(png).verify()
    annotated = pdf.read_bytes() + b"% a remark"
    pdf.write_bytes(annotated)
    plot_sweep(results_of({"noise.loss": [1e-4, 1e-2]}), tmp_path)
    assert list(tmp_path.glob("previous/*/*")) == [tmp_path / "previous/1" / pdf.name]
    assert (tmp_path / "previous/1" / pdf.name).read_bytes() == annotated != pdf.read_bytes()


def test_the_bound_is_drawn_beside_the_break_even_line_where_it_is_below_one():
    def references(insertions):
        insertion = {"count": insertions, "state": "mixed"}
        results = results_of({"noise.dephasing": DECADES}, insertion=insertion)
        axes = figures_of(results)["fidelity-noise.dephasing"].axes[0]
        return {text.get_text(): text.xy[1] for text in axes.texts}

    assert references(1) == pytest.approx({"not correcting": 0.4})
    expected = {"not correcting": 7 / 30, "best recovery": 0.792705}
    assert references(2) == pytest.approx(expected, abs=1e-6)


def test_an_error_gets_a_bar_only_where_it_can_be_seen():
    results = results_of({"noise.loss": [1e-4, 1e-3, 1e-2]})
    results.numerical_error.values[:] = 1e-9, 5e-3, 1e-9
    for name, figure in figures_of(results).items():
        (bars,) = [c for c in figure.axes[0].containers if isinstance(c, ErrorbarContainer)]
        ((low, high),) = bars.lines[2][0].get_segments()
        assert (low[0], high[1] - low[1]) == pytest.approx((1e-3, 1e-2)), name


def test_a_legend_lists_no_curve_and_no_contour_that_is_absent():
    results = results_of({"noise.loss": DECADES, "noise.dephasing": [1e-6, 1e-4, 1e-2, 1e-1]})
    results.entanglement_fidelity.values[:, 1] = np.nan
    figures = figures_of(results)
    (legend,) = figures["infidelity-noise.loss"].subfigs[1].legends
    assert [text.get_text() for text in legend.get_texts()] == [f"$10^{{-{n}}}$" for n in (6, 2, 1)]
    listed = [text.get_text() for text in figures["map"].legends[0].get_texts()]
    assert listed == ["break-even", "failed"]


def test_each_figure_names_the_code_and_what_is_not_swept_and_a_notebook_shows_them_all():
    axes = {"noise.loss": ["1 ms", "2 ms"], "variant": {"a": {}, "b": {"noise": {"t2": "1 ms"}}}}
    device, noise = {"chi": "0.5 MHz", "coupling": "fixed"}, {"t1": "2 ms", "t2": "3 ms"}
    figures = gpg.plot(results_of(axes, device=device, noise=noise | {"loss": "5 ms"}))
    for figure in figures.values():
        caption = " ".join(figure.get_suptitle().split())
        assert caption.startswith(
            "code (2,2,1), recovery: teleport; fixed coupling, χ/2π = 500 kHz"
        )
        assert caption.endswith("; T₁ = 2 ms")
    assert figures._repr_html_().count("data:image/png") == len(figures) == 2
