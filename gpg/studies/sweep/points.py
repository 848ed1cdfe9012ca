"""The points of a sweep, each named by a hash of all that decides its numbers."""

import hashlib
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpg.config.assumptions import assumption_warnings
from gpg.config.load import Config
from gpg.errors import InputError
from gpg.protocol.experiment import Experiment


@dataclass(frozen=True, slots=True)
class Point:
    name: str
    resolved: Mapping[str, Any]
    experiment: Experiment
    has_units: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class IllegalPoint:
    """Axis values that cannot stand together, such as T2 > 2 T1 in one corner of a map."""

    cause: str


def grid_points(config: Config, versions: Mapping[str, str]) -> list[Point | IllegalPoint]:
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
    config: Config, settings: dict[str, Any], versions: Mapping[str, str]
) -> Point | IllegalPoint:
    try:
        single = config.at(settings)
    except InputError as error:
        return IllegalPoint(str(error))
    resolved = single.resolved
    content = json.dumps([resolved, versions], sort_keys=True)
    name = hashlib.sha256(content.encode()).hexdigest()[:24]
    warnings = tuple(assumption_warnings(single))
    return Point(name, resolved, single.experiment, single.has_units, warnings)


def grid_warnings(grid: Sequence[Point | IllegalPoint]) -> Iterator[str]:
    """One warning for all the points whose warnings differ only in their numbers."""
    kinds = defaultdict(list)
    for point in grid:
        for message in point.warnings if isinstance(point, Point) else ():
            kinds[re.sub(r"\d[\d.e+-]*", "", message)].append(message)
    for messages in kinds.values():
        if len(messages) == len(grid) and len(set(messages)) == 1:
            yield messages[0]
        else:
            yield f"at {len(messages)} of {len(grid)} points, such as one where {messages[0]}"
