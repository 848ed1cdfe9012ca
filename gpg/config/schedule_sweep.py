"""A schedule's `sweep` section: axes over its keys, and over the fields of its pulses."""

import cmath
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pydantic.fields import FieldInfo

from gpg.config.document import KeyPath, Origin, Problem, Source, dotted, read_document
from gpg.config.fields import Angle, ComplexNumber, RealNumber, suggestion
from gpg.config.keys import VARIANT, with_value, written_path
from gpg.config.load import Config, load_config
from gpg.config.schedule import (
    LoadedSchedule,
    ScheduleFile,
    schedule_document,
)
from gpg.config.schedule_writing import schedule_mapping
from gpg.config.sweep import Axis, Key, at_line, key_in, key_of, read_axes
from gpg.config.text import quote, user_path
from gpg.config.units import Quantity, with_unit
from gpg.model.program import Schedule

# What the results call their own variables and dimensions, which no axis may be named.
_RESULT_NAMES = (
    *("probability", "photons", "excitation", "weight_probabilities", "j_probabilities"),
    *("weight", "j", "duration", "numerical_error", "engines", "error", "point"),
)
# Every schedule has both, and no config has either.
_SCHEDULE_KEYS = ("pulses", "initial")
_PULSE_FIELD = re.compile(r"pulses(?:\.(-?\d+|\*)|\[(-?\d+|\*)\])\.([\w.]+)")
_NAME = re.compile(r"[^\W\d][\w -]*")
_REAL = key_of(FieldInfo.from_annotation(RealNumber))
_POLAR = {
    "amplitude.abs": _REAL,
    "amplitude.phase": key_of(FieldInfo.from_annotation(Angle)),
}


class _Change(NamedTuple):
    """What an `axis` does at one `path` of the schedule: it sets the value there, or scales it."""

    axis: str
    path: KeyPath
    scales: bool = False


@dataclass(frozen=True, eq=False)
class SweptSchedule(LoadedSchedule):
    """A schedule with the axes of its sweep, under the names that a `Config` has for them."""

    sweep_warnings: tuple[str, ...] = ()

    @property
    def resolved(self) -> dict[str, Any]:
        """Every key in bare numbers, without the sweep."""
        return schedule_mapping(self.schedule)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        named = {change.axis: change for change in reversed(self._named_changes)}
        sweep = {
            name: _values_of(written) if name in named else written
            for name, written in (self.file.sweep or {}).items()
        }

        def key(name: str) -> Key:
            if name in named:
                return _REAL if named[name].scales else self._key(named[name].path)
            return self._key(self._paths(name)[0])

        axes = read_axes(sweep, self.origin, self.has_units, key)
        self._check_overlaps(axes)
        return tuple(self._described(axis, key) for axis in axes)

    def _described(self, axis: Axis, key: Callable[[str], Key]) -> Axis:
        """With the words for its label, unless it is a key that a config has too."""
        is_named = any(change.axis == axis.key for change in self._named_changes)
        if not (is_named or (match := _PULSE_FIELD.fullmatch(axis.key))):
            return axis
        name, number = axis.key.replace("_", " "), key(axis.key).number
        if not is_named and match:
            _, index, *names = self._paths(axis.key)[0]
            pulse = "every pulse" if "*" in axis.key else f"pulse {index}"
            words = {"amplitude.abs": "|amplitude|", "amplitude.phase": "phase"}
            name = f"{words.get(match[3], str(names[0]))} of {pulse}"
        return replace(axis, name=name, dimension=number.dimension if number else "")

    @cached_property
    def _named_changes(self) -> list[_Change]:
        """Those of the axes that have a name of the user's, and say what they set or scale."""
        changes: list[_Change] = []
        for name, written in (self.file.sweep or {}).items():
            if name != VARIANT and isinstance(written, dict) and {"sets", "scales"} & set(written):
                try:
                    changes += self._changes_of(name, written)
                except Problem as problem:
                    raise self.origin.error(("sweep", name, *problem.path), str(problem)) from None
        return changes

    def _changes_of(self, name: str, written: dict[str, Any]) -> Iterator[_Change]:
        if name in _RESULT_NAMES or name in ScheduleFile.model_fields or not _NAME.fullmatch(name):
            raise Problem(
                "an axis with `sets` or `scales` needs a plain name that is neither a key of the "
                "schedule nor one of its results, such as `delay`"
            )
        verb = "scales" if "scales" in written else "sets"
        for other in written.keys() - {verb, "values", "log", "linear", "points"}:
            if other == "sets":
                raise Problem("cannot stand beside `scales`", other)
            known = "sets", "scales", "values", "log", "linear", "points"
            raise Problem(f"unknown key; {suggestion(other, known)}", other)
        if "values" in written and (len(written) > 2 or not isinstance(written["values"], list)):
            raise Problem("must be a list, and stands in the place of a range", "values")
        keys = written[verb] if isinstance(written[verb], list) else [written[verb]]
        if not keys:
            raise Problem("needs at least one key, such as pulses.0.duration", verb)
        dimensions = set()
        for index, key in enumerate(keys):
            try:
                for path in self._paths(str(key)):
                    number = self._key(path).number
                    dimensions.add(number.dimension if number else None)
                    if verb == "scales":
                        self._scaled(path, 1.0)
                    elif len(dimensions) > 1:
                        raise Problem(f"{key} holds another kind of value than {keys[0]}")
                    yield _Change(name, path, verb == "scales")
            except Problem as problem:
                raise Problem(str(problem), verb, index) from None

    def _paths(self, key: str) -> list[KeyPath]:
        """Where a key leads. `pulses.*.FIELD` leads to every pulse that has this field."""
        if not key.startswith(("pulses.", "pulses[")):
            return [tuple(key.split("."))]
        if not (match := _PULSE_FIELD.fullmatch(key)):
            raise Problem("expected a pulse's place and its field, such as pulses.0.duration")
        place, names, count = match[1] or match[2], match[3].split("."), len(self.file.pulses)
        if place == "*":
            having = [index for index in range(count) if names[0] in self._fields(index)]
            if not having:
                raise Problem(f"no pulse has the field {quote(names[0])}")
            return [("pulses", index, *names) for index in having]
        if not -count <= int(place) < count:
            raise Problem(f"there is no pulse {place}: the {count} pulses are counted from 0")
        return [("pulses", int(place) % count, *names)]

    def _fields(self, pulse: int) -> dict[str, FieldInfo]:
        fields = type(self.file.pulses[pulse]).model_fields
        return {info.alias or name: info for name, info in fields.items() if name != "op"}

    def _key(self, path: KeyPath) -> Key:
        if path[0] != "pulses" or len(path) == 1:
            return key_in(ScheduleFile, dotted(path))
        index, name = int(path[1]), dotted(path[2:])
        known = {name: key_of(info) for name, info in self._fields(index).items()}
        if amplitude := known.get("amplitude"):
            # Real amplitudes make a numeric axis, and complex ones a list of named values.
            def read(written: Any) -> Any:
                return (amplitude if isinstance(written, list) else _REAL).read(written)

            known |= _POLAR | {"amplitude": Key(_REAL.number, read)}
        if name not in known:
            op = self.written["pulses"][index]["op"]
            rest = suggestion(name, known) if known else "it has none"
            raise Problem(f"pulse {index} is a `{op}`, which has no field {quote(name)}; {rest}")
        return known[name]

    def _changes(self, key: str) -> list[_Change]:
        named = [change for change in self._named_changes if change.axis == key]
        return named or [_Change(key, path) for path in self._paths(key)]

    def _check_overlaps(self, axes: Sequence[Axis]) -> None:
        """Refuses two axes of which one would undo the other."""
        taken: dict[KeyPath, str] = {}
        for axis in axes:
            keys = set().union(*axis.values) if axis.key == VARIANT else {axis.key}
            for change in (change for key in sorted(keys) for change in self._changes(key)):
                if taken.setdefault(change.path, axis.key) != axis.key:
                    cause = f"{dotted(change.path)} is already swept, by {taken[change.path]}"
                    raise self.origin.error(("sweep", axis.key), cause)

    def _scaled(self, path: KeyPath, factor: float) -> Any:
        """The schedule's own value at this path times the factor, as a file would hold it."""
        value: Any = self.file
        for name in path:
            value = value[name] if isinstance(name, int) else getattr(value, name, None)
        try:
            return _multiplied(value, factor)
        except TypeError:
            raise Problem(f"{dotted(path)} holds no number that could be scaled") from None

    def at(self, values: Mapping[str, Any]) -> "SweptSchedule":
        """The schedule with these axes at these values, and without its sweep."""
        data = {key: value for key, value in self.written.items() if key != "sweep"}
        origin = self.origin
        settings = [(VARIANT, key, value) for key, value in values.get(VARIANT, {}).items()]
        settings += [(key, key, value) for key, value in values.items() if key != VARIANT]
        changes = [
            (change._replace(axis=axis), value)
            for axis, key, value in settings
            for change in self._changes(key)
        ]
        for (axis, path, scales), value in sorted(changes, key=_application_order):
            value = self._scaled(path, _REAL.read(value)) if scales else value
            data = _with_change(data, path, value)
            place = self.origin.place(("sweep", *written_path(self.file.sweep, axis)))
            origin = origin.changed(path[:3], place)
        return _checked(data, origin, self.folder)

    def at_line(self, message: str) -> str:
        """The message of a point that failed, led by the place of the key that it names."""
        return at_line(message, self.axes, self.file, self.origin)


def _application_order(setting: tuple[_Change, Any]) -> tuple[int, bool]:
    """A narrower change has the last word. A phase follows its size, which may have been 0."""
    path = setting[0].path
    return len(path), path[-1] == "phase"


def _values_of(named: Mapping[str, Any]) -> Any:
    """A named axis as any other is written: a list, or a range."""
    rest = {key: value for key, value in named.items() if key not in ("sets", "scales")}
    return rest.get("values", rest)


def _multiplied(value: Any, factor: float) -> Any:
    if isinstance(value, Quantity):
        return with_unit(value.number * factor, value.unit)
    if isinstance(value, complex):
        return [value.real * factor, value.imag * factor]
    if isinstance(value, list | tuple) and value:
        return [_multiplied(item, factor) for item in value]
    if isinstance(value, float):
        return value * factor
    raise TypeError


def _with_change(data: dict[str, Any], path: KeyPath, value: Any) -> dict[str, Any]:
    if path[0] != "pulses" or len(path) == 1:
        return with_value(data, tuple(map(str, path)), value)
    pulses, index, name = list(data["pulses"]), int(path[1]), str(path[2])
    if len(path) > 3:
        size, phase = cmath.polar(ComplexNumber().read(pulses[index][name]))
        value = _POLAR[dotted(path[2:])].read(value)
        turned = cmath.rect(value, phase) if path[3] == "abs" else cmath.rect(size, value)
        value = [turned.real, turned.imag]
    pulses[index] = {**pulses[index], name: value}
    return {**data, "pulses": pulses}


def _checked(data: dict[str, Any], origin: Origin, folder: Path) -> SweptSchedule:
    warnings: list[str] = []
    swept = SweptSchedule.checked(data, origin, folder, warnings.append)
    return replace(swept, sweep_warnings=tuple(warnings))


def load_swept(source: Source | Schedule, overrides: Sequence[str] = ()) -> Config | SweptSchedule:
    """Reads a schedule or a config, whichever the source is."""
    if isinstance(source, Schedule):
        return _checked(*schedule_document(source, overrides))
    if isinstance(source, Mapping):
        data = source
    else:
        data, _ = read_document(source, "config")
        # A pipe can be read only once.
        source = source if user_path(source).is_file() else data
    if any(key in data for key in _SCHEDULE_KEYS):
        return _checked(*schedule_document(source, overrides))
    return load_config(source, overrides)
