"""A file or a mapping as plain data, and the place in it that a message points to."""

import numbers
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpg.config.limits import FORMAT_VERSION, MAX_DEPTH, MAX_VALUES
from gpg.config.text import quote, read_text, tidy
from gpg.config.units import ComplexRate
from gpg.config.yaml_reader import LinedMapping, parse_yaml, scalar
from gpg.errors import GpgError, InputError

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
KeyPath: TypeAlias = tuple[str | int, ...]
_SCALARS = frozenset({float, int, str, bool, type(None)})
_SEQUENCES = list, tuple, range
_CONTAINERS = list, dict, tuple, range, Mapping


class Problem(ValueError):
    """A cause, with the keys that lead from the value being checked to the faulty one."""

    def __init__(self, cause: str, *path: str | int) -> None:
        super().__init__(cause)
        self.path: KeyPath = path


def dotted(path: KeyPath) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    key = "".join(parts).removeprefix(".")
    return key if key.isprintable() and len(key) <= 100 else quote(key)


@dataclass(frozen=True)
class Origin:
    """Where values came from: `tree` as read, then `changes`, each a key and who set it."""

    name: str
    tree: Any = None
    changes: tuple[tuple[KeyPath, str], ...] = ()

    def changed(self, path: KeyPath, place: str) -> "Origin":
        return replace(self, changes=(*self.changes, (path, place)))

    def place(self, path: KeyPath) -> str:
        for changed, place in reversed(self.changes):
            if path[: len(changed)] == changed:
                return place
        node, line = self.tree, 1 if isinstance(self.tree, LinedMapping) else None
        for part in path:
            try:
                node, line = node[part], node.lines[part]
            except (AttributeError, LookupError, TypeError):
                break  # A missing key is reported at the section that lacks it.
        return self.name if line is None else f"{self.name}:{line}"

    def error(self, path: KeyPath, cause: str) -> InputError:
        key = f"{dotted(path)}: " if path else ""
        return InputError(f"{self.place(path)}: {key}{cause}")

    def located(self, message: str, sections: Iterable[str]) -> str:
        """A message of the compiler or an engine, led by the place of the first key it names."""
        names = "|".join(sections)
        key = re.search(rf"^(?:{names})(?:\.\w+)*(?=: )|\b(?:{names})(?:\.[a-z_]\w*)+", message)
        if key is None or message.startswith((f"{self.name}:", "--set ")):
            return message
        place = self.place(tuple(key[0].split(".")))
        return message if place == self.name else f"{place}: {message}"

    @contextmanager
    def locating(self, sections: Iterable[str]) -> Iterator[None]:
        try:
            yield
        except GpgError as error:
            error.args = (self.located(str(error), sections),)
            raise


def read_document(
    source: Source, kind: str, convert: Callable[[Any], Any] | None = None
) -> tuple[dict[str, Any], Origin]:
    """The source as plain data. `convert` spells out objects that a mapping may also hold."""
    if isinstance(source, Mapping):
        origin = Origin(kind)
        data = plain(source, origin, convert)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        tree = parse_yaml(read_text(Path(name)), lambda line: f"{name}:{line}")
        origin = Origin(name, tree)
        if tree is None:
            raise origin.error((), f"is empty, and should hold a {kind}")
        if not isinstance(tree, dict):
            raise origin.error((), f"a {kind} is made of `key: value` lines, not {quote(tree)}")
        data = plain(tree, origin)
    else:
        raise InputError(f"a {kind} is a path or a mapping, not {type(source).__name__}")
    _check_version(data.get("format_version"), origin)
    return data, origin


def _check_version(written: Any, origin: Origin) -> None:
    # Before any other check: a newer file's unknown keys are not the cause worth naming.
    version = scalar(tidy(written)) if isinstance(written, str) else written
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        cause = f"{version} is newer than {FORMAT_VERSION}, which this gpgsim reads; upgrade it"
        raise origin.error(("format_version",), cause)


def plain(value: Any, origin: Origin, convert: Callable[[Any], Any] | None = None) -> Any:
    """A copy made of dicts, lists, numbers and text. A complex number becomes [re, im]."""
    count = 0

    def copy(node: Any, path: KeyPath) -> Any:
        nonlocal count
        if isinstance(node, _CONTAINERS):
            count += len(node)
            if len(path) >= MAX_DEPTH:
                raise origin.error(path[:2], f"nesting is deeper than the limit of {MAX_DEPTH}")
            if count > MAX_VALUES:
                raise origin.error(path[:2], f"holds more than the limit of {MAX_VALUES:,} values")
            if isinstance(node, _SEQUENCES):
                if _SCALARS.issuperset(map(type, node)):
                    return list(node)
                return [
                    item if type(item) in _SCALARS else copy(item, (*path, index))
                    for index, item in enumerate(node)
                ]
            return {
                str(key): item if type(item) in _SCALARS else copy(item, (*path, str(key)))
                for key, item in node.items()
            }
        if type(node) in _SCALARS:
            return node
        if type(node) in (complex, ComplexRate):
            return [node.real, node.imag]
        try:
            spelt = convert and convert(node)
            spelt = as_written(node, path[:1] != ("sweep",)) if spelt is None else spelt
        except ValueError as error:
            raise origin.error(path, str(error)) from None
        if type(spelt) is not type(node):
            return copy(spelt, path)
        if isinstance(node, str | int | float):
            return node
        raise origin.error(path, f"expected a number, text, list or mapping, not {quote(node)}")

    return copy(value, ())


def parse_value(text: str, place: str) -> Any:
    """A value from the command line, where `-` and `33 kHz` need no quotes."""
    text = tidy(text)
    if text[:1] not in ("[", "{", '"', "'"):
        return scalar(text)
    return plain(parse_yaml(text, lambda _: place), Origin(place))


def as_written(value: Any, named_rows: bool) -> Any:
    """Lists, numbers and text such as "33 kHz", or `value` itself if its type is unknown.

    With `named_rows`, a pandas Series whose labels could be keys is a mapping. Types are known by
    their attributes, so that none of these libraries is imported.
    """
    library = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if isinstance(value, timedelta):
        return f"{value / timedelta(seconds=1)!r} s"
    if "qutip" in library and hasattr(value, "full"):
        if len(value.dims[0]) > 1 or len(value.dims[1]) > 1:
            raise ValueError("this Qobj is a tensor product; give a register's Dicke amplitudes")
        return (value.dag() if value.isbra else value).full()
    if "pandas" in library and hasattr(value, "to_numpy"):
        labels = getattr(value, "index", [0]) if value.ndim == 1 else [0]
        if named_rows and all(str(label).isidentifier() for label in labels):
            return value.to_dict()
        return value.tolist() if value.ndim == 1 else value.to_numpy()
    if "xarray" in library and hasattr(value, "dims") and hasattr(value, "data"):
        unit = value.attrs.get("units")
        return _with_unit(value.data, unit) if unit else value.data
    if "pint" in library and hasattr(value, "magnitude"):
        return _with_unit(value.magnitude, f"{value.units:~D}")
    if (unit := getattr(value, "unit", getattr(value, "units", None))) is not None:
        if not isinstance(value, np.ndarray):
            return value
        return _with_unit(np.asarray(value), str(unit))
    if hasattr(value, "__array__"):
        array = np.asanyarray(value)
        if array.dtype.kind == "m":
            return _with_unit(array / np.timedelta64(1, "s"), "s")
        is_column = array.shape[1:] == (1,) and len(array) > 1
        # A long double stays one in a list.
        if array.dtype in (np.longdouble, np.clongdouble):
            array = array.astype(complex if array.dtype.kind == "c" else float)
        return (array.ravel() if is_column else array).tolist()
    if isinstance(value, numbers.Number) and not isinstance(value, int | float):
        with suppress(OverflowError):
            number = complex(value)  # type: ignore[call-overload]
            return number if number.imag else number.real
    return value


def _with_unit(magnitude: Any, unit: str) -> Any:
    if unit in ("", "dimensionless"):
        return magnitude
    if type(magnitude) not in (int, float, list):
        magnitude = as_written(magnitude, named_rows=False)
    if isinstance(magnitude, list):
        return [_with_unit(item, unit) for item in magnitude]
    return f"{magnitude!r} {unit.replace(' / ', '/')}"
