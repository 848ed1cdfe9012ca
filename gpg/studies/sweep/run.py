"""A sweep from start to finish."""

import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import xarray as xr

from gpg.config.load import Config
from gpg.config.schedule_sweep import SweptSchedule
from gpg.errors import InputError
from gpg.gates.cache import keeping_tables
from gpg.progress import Stage, announce, forecast, note, stage
from gpg.runtime.workers import Died, call_in_workers, worker_count
from gpg.source import (
    loaded_source_matches,
    require_unchanged_source,
    source_changed,
    source_digest,
)
from gpg.studies.sweep.cluster import evaluate_on_cluster
from gpg.studies.sweep.dataset import build_dataset
from gpg.studies.sweep.evaluate import PointResult, evaluate, evaluate_together, installed_versions
from gpg.studies.sweep.points import (
    IllegalPoint,
    Point,
    Store,
    grid_points,
    grid_warnings,
    idle_axis_warnings,
    open_store,
    result_warnings,
    sharing_samples,
)
from gpg.studies.sweep.results import keep_other_results, write_results

# A point that takes so many seconds shows the pace of the rest. A quicker one is mostly start-up.
_FORECAST_SECONDS = 6.0
_Result = TypeVar("_Result")


def run_sweep(
    config: Config | SweptSchedule,
    out: str | os.PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    warn: Callable[[str], None] = note,
) -> xr.Dataset:
    """Computes the points that `out` lacks, and writes results.nc and results.csv there.

    A point that fails has NaN for its figures and its cause under `error`. The next sweep into
    the same folder tries it again. `warn` hears of points that leave the model's range, and
    of those whose pulses are poor.
    """
    if out is None:
        with tempfile.TemporaryDirectory() as scratch:
            return run_sweep(config, scratch, jobs=jobs, scheduler=scheduler, warn=warn)
    if scheduler is not None and jobs is not None:
        warn("jobs counts local processes, and is ignored with a scheduler")
    if scheduler is not None and not scheduler.strip():
        raise InputError("scheduler: the address is empty")
    workers, folder = worker_count(jobs), Path(out)
    require_unchanged_source()
    versions = installed_versions()
    with stage("checking the points"):
        grid = grid_points(config, versions)
    for message in (*config.sweep_warnings, *grid_warnings(grid)):
        warn(message)
    if isinstance(config, SweptSchedule):
        for message in idle_axis_warnings(config.axes, grid):
            warn(message)
    points = {point.name: point for point in grid if not isinstance(point, IllegalPoint)}
    with open_store(folder) as store:
        keep_other_results(folder, [axis.key for axis in config.axes], points.keys())
        _compute_missing(config, list(points.values()), store, workers, scheduler)
        with stage("writing the tables"):
            results = build_dataset(config, grid, store.results, versions)
            write_results(results, folder)
    for message in result_warnings(grid, store.results):
        warn(message)
    return results


def _compute_missing(
    config: Config | SweptSchedule,
    points: Sequence[Point],
    store: Store,
    workers: int,
    scheduler: str | None,
) -> None:
    known = store.results
    missing = [point for point in points if point.name not in known or known[point.name].error]
    stored, failed = len(points) - len(missing), 0
    announce(
        f"points: {len(points)} in all, {stored} already stored, {len(missing)} to compute",
        only_if_asked=True,
    )
    with stage("points", len(points), stored) as progress:
        if scheduler is None:
            finished = _in_workers(missing, workers, store, progress)
        else:
            finished = evaluate_on_cluster(_shuffled(missing), scheduler, store.gates)
        with closing(finished):
            for point, result in finished:
                if not loaded_source_matches():
                    raise source_changed()
                error = result.error and config.at_line(result.error)
                store.add(point, replace(result, error=error))
                progress.advance()
                failed += bool(result.error)
                progress.detail = f"{failed} failed" if failed else ""
    announce(f"points {len(points)}/{len(points)}", only_if_asked=True)


def _shuffled(points: Iterable[Point]) -> list[Point]:
    """In the order of their hashes, cheap and costly points mix, so the time remaining holds."""
    return sorted(points, key=lambda point: point.name)


def _first_of_many(call: Callable[[], _Result], repeats: float) -> _Result:
    with stage("points", repeats=repeats):
        return call()


def _with_forecast(
    calls: Sequence[Callable[[], _Result]], workers: int
) -> list[Callable[[], _Result]]:
    """The same calls. As soon as the first knows its own time, it gives that of them all."""
    repeats = (len(calls) - 1) // workers
    return [*(partial(_first_of_many, call, repeats) for call in calls[:1]), *calls[1:]]


def _in_workers(
    points: Sequence[Point], workers: int, store: Store, progress: Stage
) -> Generator[tuple[Point, PointResult], None, None]:
    """First the points that can share their samples, and then each of the others by itself."""
    keeping_gates, source = partial(keeping_tables, store.gates), source_digest()
    left, groups = {point.name: point for point in points}, sharing_samples(points)
    together = [partial(evaluate_together, source, list(group.values())) for group in groups]
    with closing(
        call_in_workers(_with_forecast(together, workers), workers, keeping_gates, progress)
    ) as finished:
        for index, results in finished:
            if not isinstance(results, Died):
                shared = zip(groups[index], results, strict=True)
                yield from ((left.pop(name), one) for name, one in shared if one)
    progress.forget_pace()
    single = _shuffled(left.values())
    calls = [partial(evaluate, source, point.subject) for point in single]
    with closing(
        call_in_workers(_with_forecast(calls, workers), workers, keeping_gates, progress)
    ) as each:
        for done, (index, found) in enumerate(each, start=1):
            found = PointResult(error=found.cause) if isinstance(found, Died) else found
            if done == 1 and found.seconds > _FORECAST_SECONDS:
                forecast(found.seconds * ((len(single) - 1) // workers), progress)
            elif done > workers:
                progress.expected_end = None  # From here on, the measured pace is the better.
            yield single[index], found
