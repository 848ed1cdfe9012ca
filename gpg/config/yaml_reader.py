"""YAML text to mappings and lists that remember their lines.

The tree is built from the parser's events, so that nesting and alias expansion are counted as
they happen and no tag ever constructs an object.
"""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NoReturn

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.main import CParser  # type: ignore[attr-defined]

from gpg.config.limits import MAX_DEPTH, MAX_VALUES
from gpg.config.text import quote
from gpg.errors import InputError

_NUMBER = re.compile(r"[-+]?(?:(\d{1,18})|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", re.ASCII)
_WORDS = {
    spelling: value
    for word, value in {"": None, "~": None, "null": None, "true": True, "false": False}.items()
    for spelling in (word, word.title(), word.upper())
}
_CORE_TAGS = {
    f"tag:yaml.org,2002:{name}"
    for name in ("str", "int", "float", "bool", "null", "map", "seq", "merge")
}
_SYNTAX_HINTS = {
    r"^ *\t": "a tab is used to indent; YAML allows only spaces there",
    r"[:\[,]\s*-\s*($|[,\]}#])": 'a bare - starts a list in YAML; write "-" in quotes',
    r"^\s*```": "a Markdown code fence is left in the file; delete the lines with ```",
    r"^(<{7}|={7}|>{7})": "a merge conflict's marker is left in the file",
    r"^\s*[\w.]+\s*=": "write `key: value`, not `key = value`",
    r"^\s*[\w.]+:[^\s]": "a space must follow the colon",
    r"\t": "a tab stands where YAML allows only spaces",
}


class LinedMapping(dict[str, Any]):
    lines: dict[str, int]


class LinedList(list[Any]):
    lines: list[int]


def scalar(text: str) -> Any:
    """An unquoted value. `1e-4` is a number, and `010` is ten."""
    number = _NUMBER.fullmatch(text) if len(text) < 100 else None
    if number:
        return int(text) if number[1] else float(text)
    return _WORDS.get(text, text)


def parse_yaml(text: str, place: Callable[[int], str]) -> Any:
    """The one document in `text`. `place` turns a line number into the start of a message."""
    try:
        return _Builder(text, place).document()
    except MarkedYAMLError as error:
        line, cause = _explain(error, text.split("\n"))
    except (YAMLError, UnicodeError):
        control = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, control.start() if control else 0) + 1
        cause = f"YAML does not allow the character {ascii(control[0]) if control else 'here'}"
    raise InputError(f"{place(line)}: {cause}")


def _explain(error: MarkedYAMLError, lines: list[str]) -> tuple[int, str]:
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark is not None]
    numbers = [min(mark.line, len(lines) - 1) for mark in marks] or [0]
    for number in (*numbers, max(numbers[0] - 1, 0)):
        line = lines[number][:1000].split(" #")[0]
        for pattern, hint in _SYNTAX_HINTS.items():
            if not line.lstrip(" ").startswith("#") and re.search(pattern, line):
                return number + 1, f"{quote(line.strip())}: {hint}"
    cause = f"not valid YAML: {error.problem}"
    if error.context and numbers[-1] != numbers[0]:
        cause += f" ({error.context} from line {numbers[-1] + 1})"
    return numbers[0] + 1, f"{cause}; check the indentation, brackets and quotes"


class _Builder:
    def __init__(self, text: str, place: Callable[[int], str]) -> None:
        self.next: Callable[[], Any] = (
            CParser(text).get_event if CParser else YAML(typ="safe", pure=True).parse(text).__next__
        )
        self.place = place
        self.path: list[str] = []
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def refuse(self, event: Any, cause: str) -> NoReturn:
        key = f"{'.'.join(self.path)[:100]}: " if self.path else ""
        raise InputError(f"{self.place(event.start_mark.line + 1)}: {key}{cause}")

    def document(self) -> Any:
        found = None
        while type(event := self.next()) is not events.StreamEndEvent:
            if isinstance(event, events.NodeEvent):
                value = self.node(event, 0)
                if found is not None and value is not None:
                    self.refuse(event, "a second YAML document starts here; a file holds one")
                found = value if found is None else found
        return found

    def node(self, event: Any, depth: int) -> Any:
        kind, before = type(event), self.count
        self.count += 1
        if kind is events.AliasEvent:
            return self.alias(event)
        if before > MAX_VALUES:
            self.refuse(event, f"the file holds more than the limit of {MAX_VALUES:,} values")
        tag = None if event.ctag is None else str(event.ctag)
        if tag is not None and tag not in _CORE_TAGS:
            self.refuse(event, f"the YAML tag {quote(tag)} is not allowed")
        value: Any
        if kind is events.ScalarEvent:
            is_text = event.style if tag is None else tag.endswith(":str")
            value = event.value if is_text else scalar(event.value)
        elif depth >= MAX_DEPTH:
            self.refuse(event, f"nesting is deeper than the limit of {MAX_DEPTH} levels")
        elif kind is events.MappingStartEvent:
            value = self.mapping(depth + 1)
        else:
            value = self.sequence(depth + 1, event.flow_style)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            self.refuse(event, f"the alias {quote(event.anchor)} has no finished anchor before it")
        value, size = self.anchors[event.anchor]
        self.count += size
        if self.count > MAX_VALUES:
            self.refuse(event, f"aliases expand to more than the limit of {MAX_VALUES:,} values")
        return value

    def mapping(self, depth: int) -> LinedMapping:
        found = LinedMapping()
        found.lines = {}
        merged: list[LinedMapping] = []
        while type(event := self.next()) is not events.MappingEndEvent:
            if type(event) is not events.ScalarEvent:
                self.refuse(event, "a key must be a plain name")
            key = event.value
            self.path.append(key)
            if key in found:
                cause = f"the key is repeated; it first stands on line {found.lines[key]}"
                self.refuse(event, _DECIMAL_COMMA if key[:1].isdigit() else cause)
            value = self.node(self.next(), depth)
            if key == "<<":
                parents = value if isinstance(value, list) else [value]
                if not all(isinstance(parent, dict) for parent in parents):
                    self.refuse(event, "only mappings can be merged")
                merged += parents
            else:
                found[key], found.lines[key] = value, event.start_mark.line + 1
            self.path.pop()
        for parent in merged:
            for key in parent:
                if key not in found:
                    found[key], found.lines[key] = parent[key], parent.lines[key]
        return found

    def sequence(self, depth: int, bracketed: bool) -> LinedList:
        found = LinedList()
        items = []
        while type(event := self.next()) is not events.SequenceEndEvent:
            found.append(self.node(event, depth))
            items.append(event)
        found.lines = [item.start_mark.line + 1 for item in items]
        first = found[0] if found and isinstance(found[0], str) else ""
        # Text that opens a parenthesis is a split (g,n,u), which has a message of its own.
        if bracketed and int in map(type, found) and not first.startswith("("):
            self.check_commas(items)
        return found

    def check_commas(self, items: list[Any]) -> None:
        """[0,5, 0,7] is four numbers to YAML, and two to whoever wrote it."""
        pairs = [
            (left, right, right.start_mark.index - left.end_mark.index == 1)
            for left, right in pairwise(items)
            if type(left) is type(right) is events.ScalarEvent
        ]
        spaced = not all(touching for _, _, touching in pairs)
        for left, right, touching in pairs:
            digits = touching and type(scalar(left.value)) is int and right.value[:1].isdigit()
            if digits and (spaced or re.match(r"0\d", right.value)):
                self.refuse(left, f"{quote(f'{left.value},{right.value}')}: {_DECIMAL_COMMA}")


_DECIMAL_COMMA = "this looks like a decimal comma; write a point, or a space after a list's comma"
