"""The `sweep` section, read into axes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import permutations
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from gpg.config.code_sections import CodeSection, code_longhand
from gpg.config.document import KeyPath, Origin, Problem, dotted
from gpg.config.fields import Number, Section, first_problem, suggestion
from gpg.config.keys import RANGE_KEYS, VARIANT, alternative, known_keys, unknown_key, written_path
from gpg.config.limits import MAX_SWEEP_POINTS
from gpg.config.sections import ConfigFile
from gpg.config.text import quote, tidy
from gpg.config.units import DIMENSIONAL, Quantity, is_time, to_unit, with_unit

_POINTS = Number(low=1, high=MAX_SWEEP_POINTS, whole=True)
_CODES = ("code", "output_code")


@dataclass(frozen=True)
class Axis:
    """`values` go to `Config.at`. `numbers` are in `unit`, or None if they are not numbers.

    An axis that no config has, such as a pulse's field, brings its own `name` and `dimension`.
    """

    key: str
    values: tuple[Any, ...]
    labels: tuple[str, ...]
    numbers: tuple[float, ...] | None = None
    unit: str = ""
    log: bool = False
    name: str = ""
    dimension: str = ""


class Key(NamedTuple):
    """How a key's values are `read`, and its `number` if it holds a real one."""

    number: Number | None
    read: Callable[[Any], Any]


def key_of(field: FieldInfo) -> Key:
    @cache
    def adapter() -> TypeAdapter[Any]:
        annotation: Any = field.annotation
        return TypeAdapter(Annotated[annotation, *field.metadata] if field.metadata else annotation)

    number = next((one for one in field.metadata if isinstance(one, Number)), None)
    return Key(number, lambda written: adapter().validate_python(written))


@cache
def key_in(file: type[Section], key: str) -> Key:
    """Raises `Problem` if this kind of file has no such key."""
    if cause := unknown_key(file, key):
        raise Problem(cause)
    return key_of(known_keys(file)[key])


_Keys: TypeAlias = Callable[[str], Key]
_of_a_config: _Keys = partial(key_in, ConfigFile)


def read_axes(
    sweep: Mapping[str, Any], origin: Origin, has_units: bool, known: _Keys = _of_a_config
) -> tuple[Axis, ...]:
    """Checks each value on its own. A value that is wrong only beside another is left to `at`.

    `known` looks a key up, and raises `Problem` if it cannot be an axis.
    """
    entries = list(_flattened(sweep, ("sweep",)))
    keys = [key for key, _, _ in entries]
    # Where chi is replaced, the file's own system of units says nothing about the points.
    system = None if {"device", "device.chi", VARIANT} & set(keys) else has_units
    points = 1
    for index, (key, path, written) in enumerate(entries):
        with _located(origin, path):
            _check_key(key, keys[:index], known)
            points *= _length(key, written)
            if points > MAX_SWEEP_POINTS:
                limit = f"the limit of {MAX_SWEEP_POINTS:,}"
                raise Problem(f"the sweep has at least {points:,} points, more than {limit}")
    axes = []
    for key, path, written in entries:
        with _located(origin, path):
            axis = (
                _variants(written, known)
                if key == VARIANT
                else _axis(key, known(key), written, system)
            )
            _check_distinct(axis)
        axes.append(axis)
    paths = {key: path for key, path, _ in entries}
    for earlier, later in permutations(axes, 2):
        with _located(origin, paths[later.key]):
            _check_independent(earlier, later.key)
    return tuple(axes)


def _check_independent(axis: Axis, key: str) -> None:
    """Refuses an axis on `key` that would replace what a variant or a swept section sets."""
    if axis.key == VARIANT and key != VARIANT:
        settings = [item for variant in axis.values for item in variant.items()]
    elif key.startswith(f"{axis.key}."):
        settings = [(axis.key, value) for value in axis.values]
    else:
        return
    in_codes = set()
    for name, value in settings:
        for leaf, written in _leaves(name, value):
            if leaf != alternative(key) and not _within(leaf, key):
                continue
            # Whole codes must spell out their g and n, which does no harm if all agree.
            whole_code = name != leaf == key and key.split(".")[-2] in _CODES
            in_codes.add(_read(_of_a_config(leaf), written) if whole_code else None)
            if not whole_code or len(in_codes) > 1:
                raise Problem(f"is already swept, as {leaf} of the axis {axis.key}")


def _leaves(key: str, written: Any) -> Iterator[tuple[str, Any]]:
    if key.rpartition(".")[2] in _CODES:
        written = code_longhand(written)
    if _is_section(key) and isinstance(written, dict) and written:
        for name, value in written.items():
            yield from _leaves(f"{key}.{name}", value)
    else:
        yield key, written


def merge_warnings(
    sweep: Mapping[str, Any], file: Mapping[str, Any], origin: Origin
) -> Iterator[str]:
    """A section in a variant adds to the file's, whereas `--set` and an axis replace it."""
    variants = sweep.get(VARIANT)
    for label, changes in variants.items() if isinstance(variants, dict) else ():
        keys = [key for key, _, _ in _flattened(changes or {}, (label,))]
        keys += map(alternative, keys.copy())
        for section, written in (changes or {}).items():
            if not (_is_section(section) and isinstance(written, dict)):
                continue
            nested: Any = file
            for name in written_path(file, section):
                nested = nested[name]
            inner = _leaves(section, nested) if nested is not file and nested else ()
            kept = [leaf for leaf, _ in inner if not any(_within(leaf, key) for key in keys)]
            if kept:
                path = ("sweep", VARIANT, label, section)
                yield (
                    f"{origin.place(path)}: {dotted(path)} keeps the file's {', '.join(kept)}, "
                    f"which --set would drop. To keep them write {section}.KEY for each change, "
                    f"and to drop them `{section}: null` as well"
                )


def at_line(message: str, axes: Sequence[Axis], file: Section, origin: Origin) -> str:
    """The message of a point that failed, led by the place of its key, which may be an axis."""
    changed = origin
    for axis in axes:
        place = origin.place(("sweep", *written_path(vars(file)["sweep"], axis.key)))
        for key in sorted(set().union(*axis.values) if axis.key == VARIANT else {axis.key}):
            changed = changed.changed(tuple(key.split(".")), place)
    return changed.located(message, type(file).model_fields)


def _within(key: str, section: str) -> bool:
    return f"{key}.".startswith(f"{section}.")


@cache
def _is_section(key: str) -> bool:
    return any(other.startswith(f"{key}.") for other in known_keys(ConfigFile))


@contextmanager
def _located(origin: Origin, path: KeyPath) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        raise origin.error((*path, *problem.path), str(problem)) from None


def _flattened(sweep: Mapping[str, Any], path: KeyPath) -> Iterator[tuple[str, KeyPath, Any]]:
    """`noise: {loss: [...]}` is another way to write `noise.loss: [...]`."""
    for name, written in sweep.items():
        key = ".".join(map(str, (*path[1:], name)))
        if _is_section(key) and isinstance(written, dict) and not written.keys() & RANGE_KEYS:
            yield from _flattened(written, (*path, name))
        else:
            yield key, (*path, name), written


def _check_key(key: str, earlier: list[str], known: _Keys) -> None:
    if key != VARIANT:
        known(key)
    if key in ("sweep", "format_version"):
        raise Problem("cannot be swept")
    for other in (key, alternative(key)):
        if other in earlier:
            raise Problem(f"is already swept, as {other}")


def _length(key: str, written: Any) -> int:
    if key == VARIANT and not isinstance(written, dict):
        raise Problem(f"expected names, each with the keys that it sets, not {quote(written)}")
    if isinstance(written, list) or key == VARIANT:
        if not written:
            raise Problem("has no values")
        return len(written)
    if not isinstance(written, dict):
        raise Problem(f"expected a list, or {{log: [from, to], points: n}}, not {quote(written)}")
    for name in written.keys() - RANGE_KEYS:
        raise Problem(f"unknown key; {suggestion(name, RANGE_KEYS)}", name)
    if ("log" in written) == ("linear" in written) or "points" not in written:
        raise Problem("a range needs `points`, and one of `log` and `linear`")
    return int(_read_number(_POINTS, written["points"], "points"))


def _read_number(number: Number, written: Any, *path: str | int) -> Any:
    try:
        return number.read(written)
    except ValueError as error:
        raise Problem(str(error), *path) from None


def _read(key: Key, written: Any, *path: str | int) -> Any:
    try:
        return key.read(written)
    except ValidationError as error:
        inner, cause = first_problem(error)
        raise Problem(cause, *path, *inner) from None


def _variants(written: dict[str, Any], known: _Keys) -> Axis:
    variants = []
    for name, changes in written.items():
        if not isinstance(changes or {}, dict):
            raise Problem(f"expected the keys that it sets, not {quote(changes)}", name)
        entries = list(_flattened(changes or {}, (name,)))
        for index, (key, path, value) in enumerate(entries):
            try:
                _check_key(key, [VARIANT, *(entry[0] for entry in entries[:index])], known)
            except Problem as problem:
                raise Problem(str(problem), *path) from None
            _read(known(key), value, *path)
        variants.append({key: value for key, _, value in entries})
    return Axis(VARIANT, tuple(variants), tuple(written))


def _axis(key: str, kind: Key, written: Any, has_units: bool | None) -> Axis:
    number = kind.number
    if isinstance(written, dict):
        if number is None:
            raise Problem("does not hold a number, so its axis must be a list")
        return _range(key, number, written, has_units)
    values = [_read(kind, item, index) for index, item in enumerate(written)]
    if number is None or not all(isinstance(value, int | float) for value in values):
        return Axis(key, tuple(written), tuple(map(_label, written, values)))
    numbers, unit = _in_one_unit(number, values, has_units, ())
    return Axis(key, tuple(written), _number_labels(numbers, unit), numbers, unit)


def _in_one_unit(
    number: Number, values: list[float], has_units: bool | None, path: KeyPath
) -> tuple[tuple[float, ...], str]:
    unit = next((value.unit for value in values if isinstance(value, Quantity)), "")
    if number.dimension in DIMENSIONAL:
        needed = bool(unit) if has_units is None else has_units
        for index, value in enumerate(values):
            if value != 0 and isinstance(value, Quantity) != needed:
                cause = "has no unit, but other values have" if needed else "alone has a unit"
                raise Problem(f"{cause}; give every rate and time a unit, or none", *path, index)
    if number.dimension == "rate" and is_time(unit) and 0 in values:
        unit = "1/s"  # No lifetime stands for a rate of 0.
    if number.whole:
        return tuple(values), unit
    return tuple(to_unit(value, unit, number.dimension) for value in values), unit


def _range(key: str, number: Number, written: dict[str, Any], has_units: bool | None) -> Axis:
    scale = "log" if "log" in written else "linear"
    if not isinstance(written[scale], list) or len(written[scale]) != 2:
        raise Problem(f"expected [from, to], not {quote(written[scale])}", scale)
    ends = [_read_number(number, end, scale, i) for i, end in enumerate(written[scale])]
    if None in ends:
        raise Problem("both ends must be numbers", scale)
    (first, last), unit = _in_one_unit(number, ends, has_units, (scale,))
    if scale == "log" and not first * last > 0:
        raise Problem("the ends of a log range must have one sign and not be 0", scale)
    spaced = np.geomspace if scale == "log" else np.linspace
    grid = spaced(float(first), float(last), _POINTS.read(written["points"]))
    if scale == "linear":
        grid[abs(grid) < 1e-13 * abs(last - first)] = 0
    # Rounded, so that a longer or finer range meets the points of a shorter one exactly.
    numbers = tuple(float(f"{point:.12g}") for point in grid.tolist())
    if number.whole:
        if scale == "linear" and any(point != round(point) for point in numbers):
            raise Problem("must be whole, but the range's step is not")
        numbers = tuple(dict.fromkeys(map(round, numbers)))
    values = tuple(with_unit(point, unit) for point in numbers)
    return Axis(key, values, _number_labels(numbers, unit), numbers, unit, scale == "log")


def _number_labels(numbers: tuple[float, ...], unit: str) -> tuple[str, ...]:
    for digits in (6, 12, 17):
        labels = tuple(f"{number + 0:.{digits}g} {unit}".rstrip() for number in numbers)
        if len(set(labels)) == len(labels):
            break
    return labels


def _label(written: Any, value: Any) -> str:
    if isinstance(value, CodeSection) and not getattr(value, "amplitudes", 0):
        return value.build().label
    if isinstance(value, str):
        return value
    if isinstance(value, Section) and not written:
        return "default"
    return _spelt(written).removeprefix("{").removesuffix("}")


def _spelt(written: Any) -> str:
    if isinstance(written, dict):
        return "{" + ", ".join(f"{key}={_spelt(item)}" for key, item in written.items()) + "}"
    if isinstance(written, list):
        return f"[{', '.join(map(_spelt, written))}]"
    if written is None or isinstance(written, bool):
        return "default" if written is None else str(written).lower()
    if isinstance(written, float) and math.isfinite(written):
        return f"{written:.12g}"
    return tidy(str(written))


def _check_distinct(axis: Axis) -> None:
    seen = set()
    for label in axis.labels:
        if label in seen:
            raise Problem(f"the value {quote(label)} stands twice on this axis")
        seen.add(label)
