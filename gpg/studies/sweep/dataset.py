"""A sweep's points arranged on its axes."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from gpg.config.load import Config
from gpg.config.sweep import Axis
from gpg.protocol.result import Score
from gpg.studies.baselines import ideal_syndromes, optimal_fidelity, uncorrected_fidelity
from gpg.studies.sweep.evaluate import PointResult
from gpg.studies.sweep.points import IllegalPoint, Point
from gpg.studies.sweep.store import FORMAT_VERSION

_SCALARS = [field.name for field in fields(Score) if field.type is float]
_OCCASIONAL_SCALARS = [field.name for field in fields(Score) if field.type == float | None]
_UNSTORABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


def build_dataset(
    config: Config,
    grid: Sequence[Point | IllegalPoint],
    stored: Mapping[str, PointResult],
    versions: Mapping[str, str],
) -> xr.Dataset:
    """One dimension an axis, named by its key. What a point does not report is NaN."""
    keys = [axis.key for axis in config.axes]
    shape = [len(axis.values) for axis in config.axes]
    rows = [_row(point, stored) for point in grid]
    results = xr.Dataset(coords={axis.key: _coordinate(axis) for axis in config.axes})

    for name in (*_SCALARS, *_OCCASIONAL_SCALARS, "uncorrected_fidelity", "optimal_fidelity"):
        if name in _SCALARS or any(row.get(name) is not None for row in rows):
            column = np.array([row.get(name) for row in rows], dtype=float)
            results[name] = (keys, column.reshape(shape))
    for dimension, names in (
        ("state", ["state_fidelities"]),
        ("syndrome", ["ideal_syndromes", "syndromes"]),
    ):
        labels = list({key: None for name in names for row in rows for key in row.get(name, ())})
        if labels:
            results.coords[dimension] = _texts(labels)
            for name in names:
                table = [[row.get(name, {}).get(key, np.nan) for key in labels] for row in rows]
                results[name] = ([*keys, dimension], np.reshape(table, [*shape, len(labels)]))
    for name in ("engines", "error", "point"):
        results[name] = (keys, _texts(row.get(name, "") for row in rows).reshape(shape))

    results["duration"].attrs["units"] = _time_unit([p for p in grid if isinstance(p, Point)])
    results.attrs = {
        "format_version": FORMAT_VERSION,
        "config": json.dumps(config.resolved),
        "written_config": json.dumps(config.written),
        "seed": config.experiment.seed,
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
    row["syndromes"] = _by_syndrome(row.get("syndromes", ()))
    if row["syndromes"]:
        row["ideal_syndromes"] = _by_syndrome(map(asdict, ideal_syndromes(point.experiment)))
    if point.experiment.kind == "protocol":
        row["uncorrected_fidelity"] = uncorrected_fidelity(point.experiment)
    row["optimal_fidelity"] = optimal_fidelity(point.experiment)
    return row


def _by_syndrome(syndromes: Iterable[Mapping[str, float]]) -> dict[str, float]:
    read = (each for each in syndromes if each["j"] is not None)
    return {f"j={each['j']:g}, w={each['w']:g}": each["probability"] for each in read}


def _coordinate(axis: Axis) -> tuple[str, Any, dict[str, str]]:
    if axis.numbers is None:
        return axis.key, _texts(axis.labels), {}
    return axis.key, np.array(axis.numbers), {"units": axis.unit}


def _texts(texts: Iterable[str]) -> np.ndarray[Any, np.dtype[np.object_]]:
    return np.array([_UNSTORABLE.sub(" ", text) for text in texts], dtype=object)


def _time_unit(points: Sequence[Point]) -> str:
    if all(point.has_units for point in points):
        return "s"
    return "1/chi" if all(abs(point.experiment.device.chi) == 1 for point in points) else ""
