"""The points of a sweep, each named by a hash of all that decides its numbers."""

import hashlib
import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpg.config.load import Config
from gpg.errors import InputError
from gpg.protocol.experiment import Experiment


@dataclass(frozen=True, slots=True)
class Point:
    name: str
    resolved: Mapping[str, Any]
    experiment: Experiment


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
    return Point(hashlib.sha256(content.encode()).hexdigest()[:24], resolved, single.experiment)
