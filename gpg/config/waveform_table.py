"""A waveform file's columns: which of them are read, and the units that their headings name."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.config.fields import suggestion
from gpg.config.limits import MAX_MAGNITUDE
from gpg.config.text import quote, tidy
from gpg.config.units import Dimension, Quantity, read_quantity
from gpg.errors import InputError

WAVEFORM_VERSION = 2
LANES = ("mode", "data", "ancilla")
DRIVES = tuple(f"{lane}_{part}" for lane in LANES for part in "iq")
SWITCHES = ("data_coupler", "ancilla_coupler", "readout", "reset")
ERROR_MARKERS = ("insertion", "deletion")
COLUMNS = ("time", *DRIVES, *SWITCHES, *ERROR_MARKERS)
# An export has these only if it needs them. A drag column is DRAG's share of its register's drive.
DRAGS = tuple(f"{register}_drag_{part}" for register in LANES[1:] for part in "iq")
COUNT_MARKERS = ("data_count", "ancilla_count")
OPTIONAL_COLUMNS = (*DRAGS, *COUNT_MARKERS, "port")
# A lane is a complex column, which stands for its two drives.
NAMES = (*COLUMNS, *OPTIONAL_COLUMNS, *LANES)
OWN_HEADINGS = {name: name for name in NAMES} | {"t": "time", "times": "time"}
NO_UNIT = ("", "1", "-")
CHI_UNITS: dict[str, Dimension] = {"chi": "frequency", "χ": "frequency"}
CHI_UNITS |= dict.fromkeys(("1/chi", "1/χ", "chi^-1", "χ^-1"), "time")
VOLTS = re.compile(r"([munμ]?)v(?:olts?)?", re.IGNORECASE)
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_TRAILING_UNIT = re.compile(
    r"(?:(.*?)[\s_/]+(?:in[\s_]+)?)?([pnuμm]s|[kmg]?hz|mv|volts?)", re.IGNORECASE
)
_POSITION = re.compile(r"(?:column_)?(\d{1,6})", re.ASCII)


class Heading(NamedTuple):
    name: str
    unit: str


def unit_size(unit: str, dimension: Dimension) -> float | None:
    """The unit in SI, or None if it is no unit of this dimension."""
    try:
        size = read_quantity(f"1 {unit}", dimension)
    except ValueError:
        return None
    return size if 0 < size < np.inf else None


def is_unit(text: str) -> bool:
    """Whether the text is a unit of time, frequency or voltage."""
    sizes = unit_size(text, "time"), unit_size(text, "frequency")
    named = text.lower() in CHI_UNITS or VOLTS.fullmatch(text) or text.lower() == "mhz"
    return bool(named) or any(isinstance(size, Quantity) for size in sizes)


def resembles_ours(name: str) -> bool:
    return bool(difflib.get_close_matches(name[:100], COLUMNS + DRAGS, n=1, cutoff=0.76))


@dataclass
class Table:
    """Columns of finite numbers, and the unit of those that name one.

    `renamed` is the pulse's `columns`, and `has_units` is said of the schedule. `step` is the time
    step that the file states beside its columns. An NPZ has no `lines`.
    """

    path: Path
    renamed: Mapping[str, str]
    has_units: bool
    warn: Callable[[str], None]
    columns: dict[str, Real] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)
    # Units that a title or a comment speaks of, each with its line.
    mentioned_units: list[tuple[int, str]] = field(default_factory=list)
    step: float | None = None

    def error(self, name: str, row: int, cause: str) -> InputError:
        if self.lines:
            return InputError(f"{self.path}:{self.lines[row]}: {name}: {cause}")
        return InputError(f"{self.path}: {name}[{row}]: {cause}")

    def heading(self, text: str) -> Heading:
        """ "Mode I (MHz)" gives mode_i and MHz. In a schedule with units, so does "mode_i_MHz"."""
        text = tidy(text).lstrip("#").strip()
        match = _BRACKETED_UNIT.fullmatch(text)
        if match is None and self.has_units:
            match = _TRAILING_UNIT.fullmatch(text)
        name, unit = match.groups("") if match else (text, "")
        return Heading(re.sub(r"[\s_.-]+", "_", (name or text).lower()), unit.strip())

    def position(self, wanted: str) -> int | None:
        """The column's number from 1 up, if this entry of `columns` may be one."""
        match = _POSITION.fullmatch(self.heading(wanted).name)
        return int(match[1]) if match else None

    @property
    def lists_its_drives(self) -> bool:
        """Whether `columns` names more than the time, so that other columns are left out."""
        return bool(self.renamed.keys() - {"time"})

    def choose(self, texts: Sequence[str], place: str) -> dict[str, int]:
        """The index among these headings of each column that is read."""
        headings = [self.heading(text) for text in texts]
        numbers = {self.heading(text).name for text in self.renamed.values()}
        if not set(filter(str.isdigit, numbers)) <= {heading.name for heading in headings}:
            # The numbers in `columns` are either all headings or all positions.
            headings = [Heading("", x.unit) if x.name.isdigit() else x for x in headings]
        chosen = {name: self._find(name, headings, place) for name in self.renamed}
        named = set(chosen.values())
        for index, heading in enumerate(headings):
            name = OWN_HEADINGS.get(heading.name)
            if name is None or name in self.renamed or index in named:
                continue
            if name != "time" and self.lists_its_drives:
                self.warn(f"{place}: {name} is not played, because `columns` does not name it")
            elif name in chosen:
                raise _stands_twice(place, name, name, (chosen[name], index))
            else:
                chosen[name] = index
        return chosen

    def _find(self, name: str, headings: list[Heading], place: str) -> int:
        wanted = self.heading(written := self.renamed[name])
        found = [index for index, heading in enumerate(headings) if heading.name == wanted.name]
        found = [index for index in found if headings[index] == wanted] or found
        if len(found) > 1:
            raise _stands_twice(place, name, quote(written), found)
        if found:
            return found[0]
        if (position := self.position(written)) is None:
            raise InputError(f"{place}: has no column {quote(written)}")
        if not 1 <= position <= len(headings):
            cause = f"has no column {position}; its columns count from 1 to {len(headings)}"
            raise InputError(f"{place}: {cause}")
        return position - 1

    def unknown(self, place: str, text: str) -> InputError:
        known = COLUMNS + OPTIONAL_COLUMNS
        return InputError(
            f"{place}: the column {quote(text)} is unknown; {suggestion(text, known)} "
            "(The pulse's `columns` can name those to read.)"
        )

    def add(self, name: str, values: Complex, unit: str) -> None:
        """Stores a real column, or a lane as its two drives. `columns` may supply the unit."""
        asked = self.heading(self.renamed.get(name, "")).unit
        if asked and unit not in NO_UNIT and asked.lower() != unit.lower():
            raise InputError(f"{self.path}: {name}: is in {unit}, but `columns` says {asked}")
        parts = {name: values.real}
        if name in LANES:
            parts = {f"{name}_i": values.real, f"{name}_q": values.imag}
        elif (rows := np.flatnonzero(np.nan_to_num(values.imag))).size:
            raise self.error(name, int(rows[0]), f"must be real, not {values[rows[0]]:g}")
        for part, numbers in parts.items():
            if part in self.columns:
                lane = part[:-2]
                raise InputError(f"{self.path}: {part}: stands twice, as it is part of {lane} too")
            for row in np.flatnonzero(~(np.abs(numbers) <= MAX_MAGNITUDE))[:1]:
                shown = "NaN" if np.isnan(numbers[row]) else f"{numbers[row]:g}"
                raise self.error(part, int(row), f"must be a finite number, not {shown}")
            self.columns[part] = numbers
            if (stated := asked if unit in NO_UNIT else unit) not in NO_UNIT:
                self.units[part] = stated


def _stands_twice(place: str, name: str, shown: str, indices: Sequence[int]) -> InputError:
    first, second = (index + 1 for index in indices[:2])
    return InputError(
        f"{place}: the column {shown} stands twice; choose by position, "
        f"with `columns: {{{name}: {first}}}` or `{{{name}: {second}}}`"
    )
