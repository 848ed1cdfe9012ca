"""A schedule's `sweep` section: axes over its keys, and over the fields of its pulses."""

import cmath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from gpg.config.document import KeyPath, Origin, Problem, Source, dotted, parse_value, read_document
from gpg.config.environment import ALTERNATIVES
from gpg.config.fields import Angle, ComplexNumber, RealNumber, first_problem, suggestion
from gpg.config.keys import RANGE_KEYS, VARIANT, apply_overrides, with_value, written_path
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
_PULSE_KEYS = ("pulses.", "pulses[")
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


class _Setting(NamedTuple):
    """The `value` of an axis or a key, and the `place` at which the user wrote it."""

    key: str
    value: Any
    place: str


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
        for name, written in (self.file.sweep or {}).items():
            is_unknown = _NAME.fullmatch(name) and name not in (VARIANT, *ScheduleFile.model_fields)
            has_values = isinstance(written, dict) and written.keys() & {"values", *RANGE_KEYS}
            if is_unknown and has_values and not self._is_named(name):
                cause = "unknown key; an axis with a name of your own needs `sets` or `scales`"
                raise self.origin.error(("sweep", name), cause)
        sweep = {
            name: _values_of(written) if self._is_named(name) else written
            for name, written in (self.file.sweep or {}).items()
        }
        axes = read_axes(sweep, self.origin, self.has_units, self._axis_key)
        self._check_overlaps(axes)
        return tuple(map(self._described, axes))

    def _is_named(self, axis: str) -> bool:
        return any(change.axis == axis for change in self._named_changes)

    def _axis_key(self, axis: str) -> Key:
        """How the values of this axis are read."""
        first, *_ = self._changes(axis)
        return _REAL if first.scales else self._key(first.path)

    def _described(self, axis: Axis) -> Axis:
        """With the words for its label, unless it is a key that a config has too."""
        if self._is_named(axis.key):
            name = axis.key.replace("_", " ")
        elif match := _PULSE_FIELD.fullmatch(axis.key):
            _, index, *names = self._paths(axis.key)[0]
            pulse = "every pulse" if "*" in axis.key else f"pulse {index}"
            words = {"amplitude.abs": "|amplitude|", "amplitude.phase": "phase"}
            name = f"{words.get(match[3], str(names[0]))} of {pulse}"
        else:
            return axis
        number = self._axis_key(axis.key).number
        return replace(axis, name=name, dimension=number.dimension if number else "")

    @cached_property
    def _named_changes(self) -> list[_Change]:
        """Those of the axes that have a name of the user's, and say what they set or scale."""
        changes: list[_Change] = []
        for name, written in (self.file.sweep or {}).items():
            if _is_named_axis(name, written):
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
        if not key.startswith(_PULSE_KEYS):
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
        """Refuses an axis that would undo another, or an override."""
        taken: dict[KeyPath, str] = {}
        overrides = dict(self.origin.changes)
        for axis in axes:
            keys = set().union(*axis.values) if axis.key == VARIANT else {axis.key}
            for change in (change for key in sorted(keys) for change in self._changes(key)):
                for path in _spellings(change.path):
                    if taken.setdefault(path, axis.key) != axis.key:
                        cause = f"{dotted(change.path)} is already swept, by {taken[path]}"
                        raise self.origin.error(("sweep", axis.key), cause)
                    if path in overrides and not change.scales:
                        cause = f"sets {dotted(change.path)}, and so would undo {overrides[path]}"
                        raise self.origin.error(("sweep", axis.key), cause)

    def _scaled(self, path: KeyPath, factor: float) -> Any:
        """The schedule's own value at this path times the factor, as a file would hold it."""
        value: Any = self.file
        for name in path:
            if isinstance(value, complex):
                value = {"abs": abs(value), "phase": cmath.phase(value)}.get(str(name))
            else:
                value = value[name] if isinstance(name, int) else getattr(value, name, None)
        try:
            return _multiplied(value, factor)
        except TypeError:
            raise Problem(f"{dotted(path)} holds no number that could be scaled") from None

    def at(self, values: Mapping[str, Any]) -> "SweptSchedule":
        """The schedule with these axes at these values, and without its sweep."""
        chosen = [(VARIANT, key, value) for key, value in values.get(VARIANT, {}).items()]
        chosen += [(key, key, value) for key, value in values.items() if key != VARIANT]
        settings = [
            _Setting(key, value, self.origin.place(("sweep", *written_path(self.file.sweep, axis))))
            for axis, key, value in chosen
        ]
        return self._with_settings(settings, sweep=None)

    def overridden(self, overrides: Sequence[str]) -> "SweptSchedule":
        """With each KEY=VALUE set, for a pulse's field or a named axis, which is then not swept."""
        settings = {}
        for override in overrides:
            key, _, text = (part.strip() for part in override.partition("="))
            place = f"--set {quote(override)[1:-1]}"
            settings[key] = _Setting(key, parse_value(text, place), place)
            try:
                self._axis_key(key).read(settings[key].value)
            except Problem as problem:
                raise Origin(place).error((key,), str(problem)) from None
            except ValidationError as error:
                raise Origin(place).error((key,), first_problem(error)[1]) from None
        sweep = {key: axis for key, axis in (self.file.sweep or {}).items() if key not in settings}
        return self._with_settings(list(settings.values()), sweep)

    def _with_settings(
        self, settings: Sequence[_Setting], sweep: dict[str, Any] | None
    ) -> "SweptSchedule":
        data = {key: value for key, value in self.written.items() if key != "sweep"}
        origin = self.origin
        changes = [
            (change, setting) for setting in settings for change in self._changes(setting.key)
        ]
        for (_, path, scales), (_, value, place) in sorted(changes, key=_application_order):
            value = self._scaled(path, _REAL.read(value)) if scales else value
            data = _with_change(data, path, value)
            # An amplitude's size or phase changes the field that holds both.
            origin = origin.changed(path[:3], place).changed(path, place)
        return _checked((data | {"sweep": sweep}) if sweep else data, origin, self.folder)

    def at_line(self, message: str) -> str:
        """The message of a point that failed, led by the place of the key that it names."""
        return at_line(message, self.axes, self.file, self.origin)


def _spellings(path: KeyPath) -> list[KeyPath]:
    """The path, and that of the key which says the same, as noise.t1 does for noise.relaxation."""
    if len(path) == 2 and path[0] == "noise" and path[1] in ALTERNATIVES:
        return [path, ("noise", ALTERNATIVES[str(path[1])])]
    return [path]


def _application_order(change: tuple[_Change, _Setting]) -> tuple[int, bool]:
    """A narrower change has the last word. A phase follows its size, which may have been 0."""
    path = change[0].path
    return len(path), path[-1] == "phase"


def _is_named_axis(name: str, written: Any) -> bool:
    return name != VARIANT and isinstance(written, dict) and bool({"sets", "scales"} & set(written))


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


def load_swept_schedule(source: Source | Schedule, overrides: Sequence[str] = ()) -> SweptSchedule:
    """Beside the file's keys, an override may set a pulse's field or an axis with a name."""
    data, origin, folder = schedule_document(source)
    sweep = data["sweep"] if isinstance(data.get("sweep"), dict) else {}

    def is_like_an_axis(override: str) -> bool:
        key, equals, _ = (part.strip() for part in override.partition("="))
        return bool(equals) and (key.startswith(_PULSE_KEYS) or _is_named_axis(key, sweep.get(key)))

    of_keys = [override for override in overrides if not is_like_an_axis(override)]
    swept = _checked(*apply_overrides(ScheduleFile, data, origin, of_keys), folder)
    of_axes = list(filter(is_like_an_axis, overrides))
    return swept.overridden(of_axes) if of_axes else swept


def load_swept(source: Source | Schedule, overrides: Sequence[str] = ()) -> Config | SweptSchedule:
    """Reads a schedule or a config, whichever the source is."""
    if isinstance(source, Schedule):
        return load_swept_schedule(source, overrides)
    if isinstance(source, Mapping):
        data = source
    else:
        data, _ = read_document(source, "config")
        # A pipe can be read only once.
        source = source if user_path(source).is_file() else data
    if any(key in data for key in _SCHEDULE_KEYS):
        return load_swept_schedule(source, overrides)
    return load_config(source, overrides)
