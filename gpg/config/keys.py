"""Dotted keys such as `noise.loss`: looking them up, and setting them in written data."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic.fields import FieldInfo

from gpg.config.code_sections import code_longhand
from gpg.config.document import Origin, Problem, parse_value
from gpg.config.environment import ALTERNATIVES, NOT_OF_THE_DEVICE
from gpg.config.fields import REPEATING_SECTIONS, Number, Section, subsections, suggestion
from gpg.config.text import quote
from gpg.errors import InputError

RANGE_KEYS = ("log", "linear", "points")
# The axis whose named values each set several keys.
VARIANT = "variant"


@cache
def known_keys(section: type[Section]) -> dict[str, FieldInfo]:
    found = {}
    for name, field in section.model_fields.items():
        found[name] = field
        if name in subsections(section):
            inner = known_keys(subsections(section)[name])
            found |= {f"{name}.{key}": field for key, field in inner.items()}
    return found


def unknown_key(file: type[Section], key: str) -> str | None:
    """What is wrong with the key, if anything."""
    known = known_keys(file)
    if key in known:
        return None
    section, _, name = key.rpartition(".")
    if name in NOT_OF_THE_DEVICE and section in known and section.endswith("device"):
        return NOT_OF_THE_DEVICE[name]
    if hint := _misplaced(file, key):
        return f"unknown key; {hint}"
    by_likelihood = sorted(known, key=lambda k: (k.count("."), k.startswith(REPEATING_SECTIONS)))
    for candidate in by_likelihood:
        if candidate.lower().endswith(f".{name.lower()}"):
            return f"unknown key; did you mean {candidate}?"
    siblings = [other for other in known if other.rpartition(".")[0] == section]
    if section and siblings:
        return f"unknown key; {suggestion(name, (s.rpartition('.')[2] for s in siblings))}"
    nearest = suggestion(key, known)
    return (
        f"unknown key; {nearest if nearest.endswith('?') else suggestion(key, file.model_fields)}"
    )


def _misplaced(file: type[Section], key: str) -> str | None:
    """What a section says of this key when it meets it in a file."""
    section = file
    for name, inner in pairwise(key.split(".")):
        if name not in subsections(section):
            break
        section = subsections(section)[name]
        if inner in section.misplaced:
            return section.misplaced[inner]
    return None


def alternative(key: str) -> str:
    """The dotted key that sets the same quantity, as noise.t1 for noise.relaxation. Else `key`."""
    section, dot, name = key.rpartition(".")
    return f"{section}{dot}{ALTERNATIVES.get(name, name)}"


def number_at(file: type[Section], key: str) -> Number | None:
    """How the key is read, if it holds a real number."""
    return next((m for m in known_keys(file)[key].metadata if isinstance(m, Number)), None)


def written_path(data: Any, key: str) -> tuple[str, ...]:
    """The names that lead to a dotted key, however it is nested. Empty if it is not there."""
    for name in data if isinstance(data, dict) else ():
        if name == key:
            return (name,)
        if key.startswith(f"{name}.") and (rest := written_path(data[name], key[len(name) + 1 :])):
            return (name, *rest)
    return ()


def with_value(data: Mapping[str, Any], path: tuple[str, ...], value: Any) -> dict[str, Any]:
    """A copy with one value set. It shares all that is unchanged, so aliases stay apart."""
    name, rest = path[0], path[1:]
    if not rest:
        return {**data, name: value}
    inner = data.get(name)
    if name in ("code", "output_code"):
        with suppress(Problem):
            inner = code_longhand(inner)
    inner = inner if isinstance(inner, dict) else {}
    if name in ("noise", "platform"):
        inner = {key: item for key, item in inner.items() if key != ALTERNATIVES.get(rest[0])}
    if rest in (("log",), ("linear",)):
        inner = {key: item for key, item in inner.items() if key not in ("log", "linear")}
    return {**data, name: with_value(inner, rest, value)}


def _overridden(
    settings: dict[str, Any], path: tuple[str, ...], value: Any, axes: bool, within: str = ""
) -> dict[str, Any]:
    """A sweep's axes, or a variant's keys, without whatever would replace the value at `path`."""
    key = ".".join(path)
    kept = {}
    for name, written in settings.items():
        if name == VARIANT and isinstance(written, dict):
            written = {
                label: _overridden(keys, path, value, axes=False)
                if isinstance(keys, dict)
                else keys
                for label, keys in written.items()
            }
        elif key.startswith(f"{within}{name}.") and isinstance(written, dict):
            written = _overridden(written, path, value, axes, f"{within}{name}.")
            if not written:
                continue
        elif key.startswith(f"{within}{name}."):
            section, *rest = path[f"{within}{name}".count(".") :]
            items = written if axes and isinstance(written, list) else [written]
            items = [with_value({section: x}, (section, *rest), value)[section] for x in items]
            written = items if axes else items[0]
        if f"{within}{name}" not in (key, alternative(key)):
            kept[name] = written
    return kept


def _within_sweep(sweep: Any, path: tuple[str, ...]) -> tuple[str, ...]:
    """Where an axis, a part of its range or a variant's key is written, or else where it goes."""
    end = len(path) - (path[-1] in RANGE_KEYS)
    if found := written_path(sweep, ".".join(path[:end])):
        return (*found, *path[end:])
    if path[0] == VARIANT:
        return (*path[:2], *filter(None, [".".join(path[2:])]))
    return (".".join(path[:end]), *path[end:])


def apply_overrides(
    file: type[Section], data: dict[str, Any], origin: Origin, overrides: Iterable[str]
) -> tuple[dict[str, Any], Origin]:
    """Sets each `key=value`, for every point of the sweep too."""
    for override in overrides:
        key, equals, text = override.partition("=")
        key, place = key.strip(), f"--set {quote(override)[1:-1]}"
        if not equals or not key:
            raise InputError(f"{place}: expected KEY=VALUE, such as noise.loss=1e-4")
        sweep = data.get("sweep") if "sweep" in file.model_fields else None
        path, value = tuple(key.split(".")), parse_value(text, place)
        if "sweep" in file.model_fields and path[0] == "sweep" and len(path) > 1:
            path = ("sweep", *_within_sweep(sweep, path[1:]))
        elif cause := unknown_key(file, key):
            raise Origin(place).error(path, cause)
        elif isinstance(sweep, dict):
            data = {**data, "sweep": _overridden(sweep, path, value, axes=True)}
        data = with_value(data, path, value)
        origin = origin.changed(path, place)
    return data, origin
