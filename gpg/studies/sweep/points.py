"""A sweep's points, each named by a hash of all that decides its numbers, and their store."""

import hashlib
import itertools
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpg.config.assumptions import assumption_warnings
from gpg.config.load import Config
from gpg.config.schedule_sweep import SweptSchedule
from gpg.config.schedule_warnings import schedule_warnings
from gpg.config.score_warnings import score_warnings
from gpg.config.sweep import Axis
from gpg.errors import GpgError, InputError
from gpg.files import locked_folder, refuse_newer_format
from gpg.model.device import DECAY_RATES
from gpg.model.program import Schedule
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.studies.sweep.evaluate import PointResult

# Format 3 added the sweeps of schedules. A config's is still written as 2, for older releases.
FORMAT_VERSION, CONFIG_FORMAT_VERSION = 3, 2
POINTS = "points.jsonl"
# Below this tolerance samples seldom pay, so no worker is started to try them.
_FINEST_SAMPLED = 1e-5
# A group is one worker's job, and none of its points is stored before all are done.
_LARGEST_GROUP = 36


@dataclass(frozen=True, slots=True)
class Point:
    """`subject` is what is simulated there."""

    name: str
    resolved: Mapping[str, Any]
    subject: Experiment | Schedule
    has_units: bool
    warnings: tuple[str, ...]

    @property
    def format_version(self) -> int:
        return FORMAT_VERSION if isinstance(self.subject, Schedule) else CONFIG_FORMAT_VERSION


@dataclass(frozen=True, slots=True)
class IllegalPoint:
    """Axis values that cannot stand together, such as T2 > 2 T1 in one corner of a map."""

    cause: str


def grid_points(
    config: Config | SweptSchedule, versions: Mapping[str, str]
) -> list[Point | IllegalPoint]:
    """The product of the axes, with the last axis changing fastest."""
    keys = [axis.key for axis in config.axes]
    points = [
        _point(config, dict(zip(keys, values, strict=True)), versions)
        for values in itertools.product(*(axis.values for axis in config.axes))
    ]
    illegal = [point for point in points if isinstance(point, IllegalPoint)]
    if len(illegal) == len(points):
        raise InputError(illegal[0].cause)
    return points


def _point(
    config: Config | SweptSchedule, settings: dict[str, Any], versions: Mapping[str, str]
) -> Point | IllegalPoint:
    try:
        single = config.at(settings)
    except InputError as error:
        return IllegalPoint(str(error))
    resolved = single.resolved
    content = json.dumps([resolved, versions], sort_keys=True)
    name = hashlib.sha256(content.encode()).hexdigest()[:24]
    if isinstance(single, SweptSchedule):
        warnings = schedule_warnings(single, from_file=False)
        return Point(name, resolved, single.schedule, single.has_units, tuple(warnings))
    warnings = assumption_warnings(single)
    return Point(name, resolved, single.experiment, single.has_units, tuple(warnings))


def sharing_samples(points: Sequence[Point]) -> list[dict[str, Experiment]]:
    """Groups of points, by name, with the same pulses and with other decay rates alone."""
    alike = defaultdict(list)
    for point in points:
        if not isinstance(one := point.subject, Experiment):
            continue
        if one.compile_for and (one.relative_tolerance or one.tolerance >= _FINEST_SAMPLED):
            noise = replace(one.noise, **dict.fromkeys(DECAY_RATES, 0.0))
            alike[replace(one, noise=noise)].append((point.name, one))
    groups = []
    for group in alike.values():
        size = math.ceil(len(group) / math.ceil(len(group) / _LARGEST_GROUP))
        groups += [group[first : first + size] for first in range(0, len(group), size)]
    return [dict(group) for group in groups if len(group) > 1]


def grid_warnings(grid: Sequence[Point | IllegalPoint]) -> Iterator[str]:
    """Those that the points' settings draw."""
    legal = (point for point in grid if isinstance(point, Point))
    return _grouped((message for point in legal for message in point.warnings), len(grid))


def idle_axis_warnings(axes: Sequence[Axis], grid: Sequence[Point | IllegalPoint]) -> Iterator[str]:
    """For each axis of a schedule along which the same is simulated at every point."""
    names = np.array([point.name if isinstance(point, Point) else point.cause for point in grid])
    names = names.reshape([len(axis.values) for axis in axes])
    for index, axis in enumerate(axes):
        if len(axis.values) > 1 and (names == names.take([0], index)).all():
            yield f"sweep.{axis.key} changes nothing that is simulated, so its curve is flat"


def result_warnings(
    grid: Sequence[Point | IllegalPoint], results: Mapping[str, PointResult]
) -> Iterator[str]:
    """Those that `run` would give for the points' figures."""
    found = []
    for point in (point for point in grid if isinstance(point, Point)):
        if isinstance(point.subject, Experiment) and not (result := results[point.name]).error:
            # A point does not keep its transfer matrix.
            scored = Score(**result.figures, transfer_matrix=np.empty((0, 0)))
            found += score_warnings(point.subject, scored)
    return _grouped(found, len(grid))


def _grouped(warnings: Iterable[str], points: int) -> Iterator[str]:
    """One warning for all the points whose warnings differ only in their numbers."""
    kinds = defaultdict(list)
    for message in warnings:
        kinds[re.sub(r"\d[\d.e+-]*", "", message)].append(message)
    for messages in kinds.values():
        if len(messages) == points and len(set(messages)) == 1:
            yield messages[0]
        else:
            yield f"at {len(messages)} of {points} points, such as one where {messages[0]}"


class Store:
    """One JSON line a point. A line that a crash cut short is passed over, never repaired."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file
        self.gates = path.with_name("gates")
        self._at_line_start = True
        self.results: dict[str, PointResult] = {}
        with path.open("rb") as lines:
            for line in lines:
                self._read(line)
                self._at_line_start = line.endswith(b"\n")

    def _read(self, line: bytes) -> None:
        try:
            record = json.loads(line)
            version = int(record["format_version"])
        except (ValueError, TypeError, KeyError):
            return
        refuse_newer_format(version, FORMAT_VERSION, self._path)
        if isinstance(record.get("figures"), dict) and isinstance(record.get("point"), str):
            self.results[record["point"]] = PointResult(
                record["figures"], record.get("error", ""), record.get("versions", {})
            )

    def add(self, point: Point, result: PointResult) -> None:
        """Returns once the point is on the disk."""
        record = {
            "format_version": point.format_version,
            "point": point.name,
            "figures": result.figures,
            "error": result.error,
            "versions": result.versions,
            "config": point.resolved,
        }
        line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        unwritten = line if self._at_line_start else b"\n" + line
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise GpgError(
                f"{self._path}: {error.strerror}. The points stored so far are safe, "
                "and the same command resumes"
            ) from error
        self._at_line_start = True
        self.results[point.name] = result


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    with locked_folder(folder, "sweep"), (folder / POINTS).open("ab", buffering=0) as file:
        yield Store(folder / POINTS, file)
