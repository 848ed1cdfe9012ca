"""The columns of a text file, as an export, a spreadsheet or an oscilloscope writes them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gpg.config.limits import MAX_WAVEFORM_BYTES
from gpg.config.text import quote, read_text, tidy
from gpg.config.waveform_table import (
    COLUMNS,
    NO_UNIT,
    OWN_HEADINGS,
    Table,
    is_unit,
    resembles_ours,
)
from gpg.errors import InputError

# A spreadsheet's errors, such as #N/A and #REF!, are no comments.
_COMMENT = re.compile(r"#(?![A-Z]{3}|N/A|#)|```")
_THOUSANDS = re.compile(r"\D?[1-9]\d{0,2}([,.]\d{3})+")
# A sample in any spelling, even one that is not read: 1,5 or 1'000 or 2 MHz or off.
_LIKE_A_SAMPLE = re.compile(
    r"[-+]?[.,]?\d[\d,' ]*\.?[\d,]*(e[-+]?\d+)?\s*([^\W\d]{1,3}(/s)?|%)?|on|off|yes|no|high|low",
    re.IGNORECASE,
)
_ROW_NUMBERS = re.compile(r"|n|no_?|nr_?|id|idx|index|row|line|number|step|(sample|point)\w*")
_UNITS_LABEL = re.compile(r"^[#\s]*(units?\b\s*[:=]\s*)?", re.IGNORECASE)
_SPEAKS_OF_UNITS = re.compile(
    r"\bunits?\b|\b(t|times?|drives?|amplitudes?|samples|values|(mode|data|ancilla)\w*)"
    r"(\s+(is\s+|are\s+)?in\b|\s*[(\[]|\s*[:=]\s*(?=[^\W\d]))",
    re.IGNORECASE,
)
_MOST_TITLE_LINES = 200
_LONGEST_TITLE = 10_000
_TRUTH = {"true": "1", "false": "0"}


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Layout(NamedTuple):
    """The table's first line, which holds its headings if it has any."""

    line: int
    delimiter: str
    has_headings: bool = True


def _rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[_Row]:
    """Each row that is not empty."""
    spaced = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(spaced), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield _Row(reader.line_num + first_line - 1, cells)


def _cells(line: str, delimiter: str) -> list[str]:
    return next((row.cells for row in _rows(line.lstrip("# "), delimiter)), [])


def _number(cell: str, decimal_comma: bool = True) -> complex | None:
    if not cell.isascii():
        cell = tidy(cell)
    cell = _TRUTH.get(cell.lower(), cell).lstrip("'")
    cell = cell.replace(",", ".") if decimal_comma else cell
    try:
        return float(cell)
    except ValueError:
        pass
    # MATLAB and spreadsheets write i for j.
    cell = re.sub(r"(?<=[\d.])i(?=\)?$)", "j", re.sub(r"\s*([-+])\s*", r"\1", cell))
    try:
        # Python would read (4), which a spreadsheet writes for -4, as +4.
        return complex(cell.replace("+-", "-")) if re.search(r"[\d.]j", cell) else None
    except ValueError:
        return None


def _numeric(cells: Sequence[str]) -> set[int]:
    return {index for index, cell in enumerate(cells) if _number(cell) is not None}


def _has_decimal_commas(cells: list[str], delimiter: str) -> bool:
    """Where a mark could as well separate thousands, the other cells must settle it."""
    if any("." in cell for cell in cells):
        return not any(map(_THOUSANDS.fullmatch, cells))
    return delimiter == ";" or any("," in x and not _THOUSANDS.fullmatch(x) for x in cells)


def _layout_by_names(table: Table, lines: list[str]) -> _Layout | None:
    """The line that names the most columns. Titles may stand above it."""
    wanted = {table.heading(text).name for text in table.renamed.values()}
    numbers = set(filter(str.isdigit, wanted))
    names = OWN_HEADINGS.keys() | (wanted - numbers)
    most, best = 0, None
    for line, content in enumerate(lines[:_MOST_TITLE_LINES], start=1):
        for delimiter in ",;\t| ":
            found = [table.heading(cell).name for cell in _cells(content, delimiter) if cell]
            known = [name in names or name in numbers for name in found]
            # Words in a title may be those of columns too, and numbers alone are samples.
            is_heading = not names.isdisjoint(found) and (delimiter != " " or all(known))
            if is_heading and sum(known) > most:
                most, best = sum(known), _Layout(line, delimiter)
    return best


def _layout_by_numbers(table: Table, lines: list[str]) -> _Layout | None:
    """Finds the first row of samples, and takes what stands just above it for the headings."""

    def surplus_of_numbers(cells: list[str]) -> int:
        return 2 * len(_numeric(cells)) - sum(map(bool, cells))

    kept = [(line, text) for line, text in enumerate(lines, 1) if text.strip(" \t\n,;")]
    splits = [
        (_cells(text, delimiter), delimiter)
        for _, text in reversed(kept)
        if not _COMMENT.match(text)
        for delimiter in ";\t|, "
    ]
    typical, delimiter = max(splits, key=lambda x: surplus_of_numbers(x[0]), default=([], ","))
    if not (numeric := _numeric(typical)):
        return None

    def is_sample(text: str) -> bool:
        """A damaged one counts too, so that it is reported and not taken for a title."""
        cells = next((row.cells for row in _rows(text, delimiter)), [])
        if _COMMENT.match(text) or len(cells) <= max(numeric):
            return False
        first = cells[min(numeric)]
        is_missing = first.lower() in ("", "-", "na", "n/a") or first.startswith("#")
        return _number(first) is not None or (is_missing and bool(_numeric(cells)))

    start = next(index for index, (_, text) in enumerate(kept) if is_sample(text))
    first = _cells(kept[start][1], delimiter)
    # pandas heads its columns 0, 1, 2 and so on.
    counts = [str(number) for number in range(len(first))]
    wanted = set(table.renamed.values())
    if first in (counts, ["", *counts[:-1]]) and wanted <= set(first):
        if first[0] and "0" not in wanted:
            table.warn(
                f"{table.path}:{kept[start][0]}: is taken for headings. If it is a sample, "
                "write the positions in `columns` as `column 1`, `column 2` and so on"
            )
        return _Layout(kept[start][0], delimiter)
    for line, text in reversed(kept[:start]):
        if len(cells := _cells(text, delimiter)) > max(numeric) and not _are_units(cells):
            if text.startswith("#") and len(cells) != len(first):
                continue
            is_adjacent = line + 1 == kept[start][0] and not text.startswith("#")
            if is_adjacent and _numeric(cells) & numeric and not wanted <= set(cells):
                table.warn(f"{table.path}:{line}: is taken for a title, and not for a sample")
            return _Layout(line, delimiter)
    return _Layout(kept[start][0], delimiter, has_headings=False)


def _are_units(cells: Sequence[str]) -> bool:
    words = [cell.strip("()[]") for cell in cells if cell.strip("()[]-") and _number(cell) is None]
    return bool(words) and 2 * sum(map(is_unit, words)) >= len(words)


def _layout(table: Table, lines: list[str]) -> _Layout:
    positions = [table.position(text) is not None for text in table.renamed.values()]
    by_position = bool(positions) and all(positions)
    layout = (_layout_by_numbers if by_position else _layout_by_names)(table, lines)
    if layout is None and by_position:
        raise InputError(f"{table.path}: has no row of numbers")
    if layout is None:
        expected = ", ".join(table.renamed.values() or COLUMNS)
        raise InputError(
            f"{table.path}:1: no line names the columns; expected {expected}. The pulse's "
            "`columns` can give their headings, or their positions as in {time: 1, mode_i: 2}"
        )
    return layout


def read_csv(table: Table) -> None:
    """Fills the table from its file."""
    text = read_text(table.path, MAX_WAVEFORM_BYTES)
    head = [line[:_LONGEST_TITLE] for line in islice(io.StringIO(text), 2 * _MOST_TITLE_LINES)]
    first, delimiter, has_headings = _layout(table, head)
    place, body = f"{table.path}:{first}", text.split("\n", first - 1)[-1]
    try:
        rows = list(_rows(body.lstrip("# ") if has_headings else body, delimiter, first))
    except csv.Error as error:
        raise InputError(f"{table.path}: is not a table: {error}") from None
    headings = rows.pop(0).cells if has_headings else [""] * len(rows[0].cells)
    remarks = list(enumerate(head[: first - 1], start=1))
    remarks += [(line, delimiter.join(cells)) for line, cells in rows if _COMMENT.match(cells[0])]
    # Headings may recur on each page, but a sample may equal headings that are numbers.
    recurring = headings if len(_numeric(headings)) < sum(map(bool, headings)) else None
    rows = [row for row in rows if not _COMMENT.match(row.cells[0]) and row.cells != recurring]

    chosen = table.choose(headings, place)
    unit_rows = list(_unit_rows(table, remarks, delimiter, headings))
    increment = None
    if has_headings and rows and _numeric(rows[0].cells).isdisjoint(chosen.values()):
        unit_rows.append(rows.pop(0))
        increment = _increment(table, headings, unit_rows[-1].cells)
    if not rows:
        raise InputError(f"{place}: no samples follow the names of the columns")
    if increment is not None:
        chosen.setdefault("time", [table.heading(text).name for text in headings].index("x"))

    table.lines = [row.line for row in rows]
    columns = _columns(table, rows, len(headings), delimiter)
    read = list(chain(*(columns[index] for index in chosen.values())))
    decimal_comma = _has_decimal_commas(read, delimiter)
    for name, index in chosen.items():
        values = np.array(_numbers(table, name, columns[index], decimal_comma), complex)
        if increment is not None and (name, table.heading(headings[index]).name) == ("time", "x"):
            table.add(name, values * increment, "s")
        else:
            table.add(name, values, _unit(table, name, headings, index, unit_rows))
    for index, heading in enumerate(headings):
        if index not in chosen.values() and not table.lists_its_drives:
            _leave_out(table, place, heading, columns[index], is_first=index == 0)


def _unit_rows(
    table: Table, remarks: list[tuple[int, str]], delimiter: str, headings: list[str]
) -> Iterator[_Row]:
    """The titles and comments that hold a unit for each column. Others may still mention one."""
    width = max((index + 1 for index, text in enumerate(headings) if text), default=len(headings))
    for line, text in remarks:
        listed = _UNITS_LABEL.sub("", text)
        for cells in (_cells(listed, mark) for mark in (delimiter, ",", " ")):
            fits = len(cells) >= width and not any(cells[width:]) and not _numeric(cells)
            # A title such as "Vertical Units,V" starts with a label, and not with a unit.
            if fits and _are_units(cells) and (_are_units(cells[:1]) or cells[0] in NO_UNIT):
                yield _Row(line, cells)
                break
        else:
            if _SPEAKS_OF_UNITS.search(text) or _are_units(_cells(listed, delimiter)):
                # A unit after a number belongs to that number.
                words = re.findall(r"(?<![\d.] )(?<![\w/])[^\W\d][\w/]*", text)
                table.mentioned_units += [(line, word) for word in words]


def _increment(table: Table, headings: list[str], below: list[str]) -> float | None:
    """Rigol's oscilloscopes count the samples under X, and put the step under Increment."""
    cells = {table.heading(text).name: cell for text, cell in zip(headings, below, strict=False)}
    step = _number(cells.get("increment", "")) if "x" in cells else None
    return None if step is None else step.real


def _unit(table: Table, name: str, headings: list[str], index: int, unit_rows: list[_Row]) -> str:
    unit, where = table.heading(headings[index]).unit, "in its heading"
    for line, cells in unit_rows:
        below = cells[index].strip("()[]-") if index < len(cells) else ""
        if below and unit not in (*NO_UNIT, below):
            cause = f"has the unit {quote(below)} here, but {unit} {where}"
            raise InputError(f"{table.path}:{line}: {name}: {cause}")
        if below:
            unit, where = below, f"on line {line}"
    return unit


def _columns(table: Table, rows: list[_Row], width: int, delimiter: str) -> list[tuple[str, ...]]:
    for line, cells in rows:
        if any(cells[width:]):
            hint = "; a decimal comma needs ; between the columns" * (delimiter == ",")
            raise InputError(f"{table.path}:{line}: has more values than there are columns{hint}")
        cells += [""] * (width - len(cells))
    return list(zip(*(row.cells[:width] for row in rows), strict=True))


def _numbers(
    table: Table, name: str, cells: Sequence[str], decimal_comma: bool
) -> list[complex | None]:
    values = [_number(cell, decimal_comma) for cell in cells]
    if None in values:
        cell = cells[row := values.index(None)]
        cause = f"expected a number, not {quote(cell)}" if cell else "has no value"
        cause += "; columns must be equally long" * (not any(cells[row:]))
        cause += "; write a decimal point, and nothing between thousands" * ("," in cell)
        raise table.error(name, row, cause)
    return values


def _leave_out(table: Table, place: str, text: str, cells: Sequence[str], is_first: bool) -> None:
    """Passes over empty columns and row numbers, warns of text, and refuses unknown samples."""
    (name, unit), filled = table.heading(text), [cell for cell in cells if cell]
    if not filled:
        return
    if resembles_ours(name) and OWN_HEADINGS.get(name) not in table.renamed:
        raise table.unknown(place, text)
    values = [_number(cell) for cell in cells]
    counts_rows = any(values == list(range(start, start + len(cells))) for start in (0, 1))
    if counts_rows and not unit and (is_first or _ROW_NUMBERS.fullmatch(name)):
        return
    samples = sum(
        _number(cell) is not None or bool(_LIKE_A_SAMPLE.fullmatch(tidy(cell[:100])))
        for cell in filled
    )
    if 2 * samples >= len(filled) and not table.renamed:
        raise table.unknown(place, text)
    table.warn(f"{place}: the column {quote(text)} is unknown, and is not played")
