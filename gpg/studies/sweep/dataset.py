"""A sweep's points arranged on its axes, as an xarray Dataset."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from gpg.config.load import Config
from gpg.config.schedule_sweep import SweptSchedule
from gpg.config.sweep import Axis
from gpg.model.program import Schedule
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.studies.baselines import ideal_syndromes, optimal_fidelity, uncorrected_fidelity
from gpg.studies.sweep.evaluate import PointResult
from gpg.studies.sweep.points import IllegalPoint, Point

_SCALARS = [field.name for field in fields(Score) if field.type is float]
_OCCASIONAL_SCALARS = [
    *(field.name for field in fields(Score) if field.type == float | None),
    *("uncorrected_fidelity", "optimal_fidelity"),
]
_MEASURED = ("probability", "excitation", "photons", "duration", "numerical_error")
# The figures that have a dimension of their own, by that dimension.
_TABLES = {
    "state": ["state_fidelities"],
    "syndrome": ["ideal_syndromes", "syndromes"],
    "weight": ["weight_probabilities"],
    "j": ["j_probabilities"],
}
_UNSTORABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


def build_dataset(
    config: Config | SweptSchedule,
    grid: Sequence[Point | IllegalPoint],
    stored: Mapping[str, PointResult],
    versions: Mapping[str, str],
) -> xr.Dataset:
    """One dimension an axis, named by its key. What a point does not report is NaN."""
    keys = [axis.key for axis in config.axes]
    shape = [len(axis.values) for axis in config.axes]
    rows, points = (
        [_row(point, stored) for point in grid],
        [p for p in grid if isinstance(p, Point)],
    )
    results = xr.Dataset(coords={axis.key: _coordinate(axis) for axis in config.axes})

    given = [name for name in _OCCASIONAL_SCALARS if any(r.get(name) is not None for r in rows)]
    for name in (*_SCALARS, *given) if isinstance(config, Config) else _MEASURED:
        column = np.array([row.get(name) for row in rows], dtype=float)
        results[name] = (keys, column.reshape(shape))
    for dimension, names in _TABLES.items():
        labels = list({key: None for name in names for row in rows for key in row.get(name, ())})
        if labels:
            results.coords[dimension] = _texts(labels) if isinstance(labels[0], str) else labels
            for name in names:
                table = [[row.get(name, {}).get(key, np.nan) for key in labels] for row in rows]
                results[name] = ([*keys, dimension], np.reshape(table, [*shape, len(labels)]))
    for name in ("engines", "error", "point"):
        results[name] = (keys, _texts(row.get(name, "") for row in rows).reshape(shape))

    results["duration"].attrs["units"] = _time_unit(points)
    kind = "config" if isinstance(config, Config) else "schedule"
    results.attrs = {
        "format_version": points[0].format_version,
        kind: json.dumps(config.resolved),
        f"written_{kind}": json.dumps(config.written),
        **({"seed": config.experiment.seed} if isinstance(config, Config) else {}),
        "versions": json.dumps(dict(versions) | _workers_versions(grid, stored)),
        "client_versions": json.dumps(versions),
    }
    return results


def _workers_versions(
    grid: Sequence[Point | IllegalPoint], stored: Mapping[str, PointResult]
) -> dict[str, str]:
    """Of each library, every version that computed one of the points."""
    used = defaultdict(set)
    for point in grid:
        if isinstance(point, Point):
            for library, version in stored[point.name].versions.items():
                used[library].add(version)
    return {library: ", ".join(sorted(versions)) for library, versions in used.items()}


def _row(point: Point | IllegalPoint, stored: Mapping[str, PointResult]) -> dict[str, Any]:
    if isinstance(point, IllegalPoint):
        return {"error": point.cause}
    result = stored[point.name]
    row = {**result.figures, "error": result.error, "point": point.name}
    row["engines"] = " ".join(row.get("engines", ()))
    if isinstance(point.subject, Schedule):
        return row | _distributions(row)
    return row | _syndromes_and_baselines(row, point.subject)


def _distributions(row: Mapping[str, Any]) -> dict[str, Any]:
    """By the weight and by the spin j, where a point has them as lists."""
    weights, spins = row.get("weight_probabilities", ()), row.get("j_probabilities", ())
    highest = (len(weights) - 1) / 2
    return {
        "weight_probabilities": dict(enumerate(weights)),
        "j_probabilities": {highest - step: chance for step, chance in enumerate(spins)},
    }


def _syndromes_and_baselines(row: Mapping[str, Any], experiment: Experiment) -> dict[str, Any]:
    found: dict[str, Any] = {"syndromes": _by_syndrome(row.get("syndromes", ()))}
    if found["syndromes"]:
        found["ideal_syndromes"] = _by_syndrome(map(asdict, ideal_syndromes(experiment)))
    if experiment.kind == "protocol":
        found["uncorrected_fidelity"] = uncorrected_fidelity(experiment)
    return found | {"optimal_fidelity": optimal_fidelity(experiment)}


def _by_syndrome(syndromes: Iterable[Mapping[str, float]]) -> dict[str, float]:
    read = (each for each in syndromes if each["j"] is not None)
    return {f"j={each['j']:g}, w={each['w']:g}": each["probability"] for each in read}


def _coordinate(axis: Axis) -> tuple[str, Any, dict[str, str]]:
    words = {"long_name": axis.name, "dimension": axis.dimension} if axis.name else {}
    if axis.numbers is None:
        return axis.key, _texts(axis.labels), words
    return axis.key, np.array(axis.numbers), {"units": axis.unit} | words


def _texts(texts: Iterable[str]) -> np.ndarray[Any, np.dtype[np.object_]]:
    return np.array([_UNSTORABLE.sub(" ", text) for text in texts], dtype=object)


def _time_unit(points: Sequence[Point]) -> str:
    if all(point.has_units for point in points):
        return "s"
    return "1/chi" if all(abs(point.subject.device.chi) == 1 for point in points) else ""
