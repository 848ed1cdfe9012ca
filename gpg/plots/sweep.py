"""All the figures of a sweep."""

import re
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from gpg.plots.caption import captioned, describe_sweep
from gpg.plots.curves import curves_figure
from gpg.plots.labels import NEGATED, is_numeric
from gpg.plots.maps import map_figure, map_keys
from gpg.plots.measured import measured_figure, measured_map, measured_quantities
from gpg.plots.selection import suits_log_scale, varied_keys
from gpg.plots.style import save_figures
from gpg.plots.syndromes import syndromes_figure
from gpg.progress import stage
from gpg.studies.sweep.results import axis_keys

_NAMED_AXES_AS_CURVES = 2


def plot_sweep(results: xr.Dataset, folder: Path) -> list[Path]:
    """Writes each figure as PNG and PDF, and returns the paths."""
    with stage("plots"):
        figures = sweep_figures(results)
        return save_figures(
            ((re.sub(r"[^\w.-]", "_", name), each) for name, each in figures), folder
        )


def sweep_figures(results: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """The figures of a config's sweep or of a schedule's, each with a caption."""
    of_a_schedule = "excitation" in results
    if results["excitation" if of_a_schedule else "entanglement_fidelity"].notnull().any():
        draw = _measured_figures if of_a_schedule else _fidelity_figures
        yield from captioned(draw(_negative_ranges_by_size(results)), describe_sweep(results))


def _measured_figures(results: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    for key in _horizontal_keys(results):
        yield f"measured-{key}", measured_figure(results, key)
    if keys := map_keys(results):
        for name, quantity in measured_quantities(results).items():
            yield f"map-{name}", measured_map(results, keys, quantity)


def _fidelity_figures(results: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    for key in _horizontal_keys(results):
        yield f"infidelity-{key}", curves_figure(results, key, infidelity=True)
        yield f"fidelity-{key}", curves_figure(results, key, infidelity=False)
    if keys := map_keys(results):
        yield "map", map_figure(results, keys)
    if "syndromes" in results:
        yield "syndromes", syndromes_figure(results)


def _negative_ranges_by_size(results: xr.Dataset) -> xr.Dataset:
    """A log range of negative values, as of chi or Kerr, is drawn against its negative."""
    for key in varied_keys(results):
        if is_numeric(results, key) and suits_log_scale(sizes := 0 - results[key].values):
            attributes = results[key].attrs | {NEGATED: True}
            results = results.assign_coords({key: (key, sizes, attributes)})
    return results


def _horizontal_keys(results: xr.Dataset) -> list[str]:
    """Every axis that varies, but for named values that the other figures show as curves."""
    varied = varied_keys(results)
    if not any(is_numeric(results, key) for key in varied):
        return varied or axis_keys(results)[:1]
    return [
        key
        for rank, key in enumerate(varied)
        if is_numeric(results, key) or rank >= _NAMED_AXES_AS_CURVES or results.sizes[key] > 8
    ]
