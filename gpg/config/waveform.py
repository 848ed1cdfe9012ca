"""A waveform file as pulses: the CSV or NPZ of an export, a spreadsheet or an oscilloscope."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, compress, islice, pairwise
from pathlib import Path

import numpy as np

from gpg.arrays import Real
from gpg.config.fields import suggestion
from gpg.config.limits import MAX_MAGNITUDE, MAX_WAVEFORM_BYTES
from gpg.config.text import quote, read_text, tidy
from gpg.config.units import Dimension, Quantity, read_quantity
from gpg.errors import InputError
from gpg.files import refuse_newer_format
from gpg.model.pulses import Drive, Pulse, Register, Reset

WAVEFORM_VERSION = 1
LANES = ("mode", "data", "ancilla")
DRIVES = tuple(f"{lane}_{part}" for lane in LANES for part in "iq")
SWITCHES = ("data_coupler", "ancilla_coupler", "readout", "reset")
COLUMNS = ("time", *DRIVES, *SWITCHES)
_OTHER_NAMES = {"t": "time", "times": "time"}
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
# A spreadsheet's errors, such as #N/A and #REF!, are no comments.
_COMMENT = re.compile(r"#(?![A-Z]{3}|N/A|#)|```")
_THOUSANDS = re.compile(r"\D?[1-9]\d{0,2}([,.]\d{3})+")
_MOST_TITLE_LINES = 200
_TRUTH = {"true": "1", "false": "0"}


@dataclass
class _Table:
    """Columns of finite numbers, and the unit of those that name one. An NPZ has no `lines`."""

    path: Path
    columns: dict[str, Real] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)
    step: float | None = None

    def error(self, name: str, row: int, cause: str) -> InputError:
        if self.lines:
            return InputError(f"{self.path}:{self.lines[row]}: {name}: {cause}")
        return InputError(f"{self.path}: {name}[{row}]: {cause}")

    def add(self, name: str, values: Real) -> None:
        for row in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE))[:1]:
            shown = "NaN" if np.isnan(values[row]) else f"{values[row]:g}"
            raise self.error(name, int(row), f"must be a finite number, not {shown}")
        self.columns[name] = values


def _split_heading(heading: str) -> tuple[str, str]:
    """ "Mode I (MHz)" gives mode_i and MHz."""
    heading = tidy(heading).lstrip("#").strip()
    name, unit = match.groups() if (match := _NAME_AND_UNIT.fullmatch(heading)) else (heading, "")
    return re.sub(r"[\s_.-]+", "_", name.lower()), unit.strip()


def _names(renamed: Mapping[str, str]) -> dict[str, str]:
    """Our name for each heading that is read."""
    own = {name: name for name in COLUMNS} | _OTHER_NAMES
    kept = {heading: name for heading, name in own.items() if name not in renamed}
    return kept | {_split_heading(heading)[0]: name for name, heading in renamed.items()}


def _unknown(place: str, heading: str) -> InputError:
    return InputError(
        f"{place}: the column {quote(heading)} is unknown; {suggestion(heading, COLUMNS)} "
        "(The pulse's `columns` can name those to read.)"
    )


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line."""
    spaced = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(spaced), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def _header(text: str, names: Mapping[str, str]) -> tuple[int, int, str]:
    """How many columns it names, its line, and the delimiter. Titles may stand above it."""
    best = (0, 0, ",")
    for line, content in enumerate(islice(io.StringIO(text), _MOST_TITLE_LINES), start=1):
        for delimiter in ",;\t| ":
            for _, cells in _rows(content.lstrip("# ")[:10_000], delimiter):
                known = [_split_heading(cell)[0] in names for cell in cells if cell]
                # Words in a title may be those of columns too.
                if sum(known) > best[0] and (delimiter != " " or all(known)):
                    best = sum(known), line, delimiter
    return best


def _number(cell: str, decimal_comma: bool) -> float | None:
    if not cell.isascii():
        cell = tidy(cell)
    cell = _TRUTH.get(cell.lower(), cell).lstrip("'")
    try:
        return float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        return None


def _has_decimal_commas(cells: list[str], delimiter: str) -> bool:
    """Where a mark could as well separate thousands, the other cells must settle it."""
    if any("." in cell for cell in cells):
        return not any(map(_THOUSANDS.fullmatch, cells))
    return delimiter == ";" or any("," in x and not _THOUSANDS.fullmatch(x) for x in cells)


def _read_csv(path: Path, renamed: Mapping[str, str]) -> _Table:
    text, names, table = read_text(path, MAX_WAVEFORM_BYTES), _names(renamed), _Table(path)
    found, first, delimiter = _header(text, names)
    if not found:
        raise InputError(f"{path}:1: no line names the columns; expected {', '.join(COLUMNS)}")
    body = text.split("\n", first - 1)[-1].lstrip("# ")
    try:
        (_, headings), *rows = ((line + first - 1, row) for line, row in _rows(body, delimiter))
    except csv.Error as error:
        raise InputError(f"{path}: is not a table: {error}") from None
    rows = [row for row in rows if not _COMMENT.match(row[1][0]) and row[1] != headings]
    read = [names.get(_split_heading(heading)[0]) for heading in headings]
    units = [_split_heading(heading)[1] for heading in headings]
    if rows and all(_number(cell, True) is None for cell in compress(rows[0][1], read)):
        line, below = rows.pop(0)
        for index, (name, cell) in enumerate(zip(read, below, strict=False)):
            unit = cell.strip("()[]-")
            if name and unit and units[index] not in ("", unit):
                cause = f"has the unit {quote(unit)} here, but {units[index]} in its heading"
                raise InputError(f"{path}:{line}: {name}: {cause}")
            units[index] = units[index] or unit
    if not rows:
        raise InputError(f"{path}:{first}: no samples follow the names of the columns")
    table.lines = [line for line, _ in rows]
    for line, row in rows:
        if any(row[len(headings) :]):
            hint = "; a decimal comma needs ; between the columns" * (delimiter == ",")
            raise InputError(f"{path}:{line}: has more values than there are columns{hint}")
        row += [""] * (len(headings) - len(row))
    columns = list(zip(*(row[: len(headings)] for _, row in rows), strict=True))
    decimal_comma = _has_decimal_commas(list(chain(*compress(columns, read))), delimiter)
    for heading, name, unit, cells in zip(headings, read, units, columns, strict=False):
        values = [_number(cell, decimal_comma) for cell in cells]
        if name in table.columns:
            raise InputError(f"{path}:{first}: the column {name} stands twice")
        if name and None in values:
            cell = cells[row_index := values.index(None)]
            cause = f"expected a number, not {quote(cell)}" if cell else "has no value"
            cause += "; columns must be equally long" * (not any(cells[row_index:]))
            cause += "; write a decimal point, and nothing between thousands" * ("," in cell)
            raise table.error(name, row_index, cause)
        if name:
            table.add(name, np.array(values))
            table.units |= {name: unit} if unit and name not in SWITCHES else {}
        elif not renamed and None not in values:
            counts_rows = values[0] in (0, 1) and set(np.diff(np.array(values))) <= {1}
            if not counts_rows:
                raise _unknown(f"{path}:{first}", heading)
    return table


def _read_npz(path: Path, renamed: Mapping[str, str]) -> _Table:
    table, names = _Table(path), _names(renamed)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_WAVEFORM_BYTES:
                raise ValueError(f"it is larger than the limit of {MAX_WAVEFORM_BYTES >> 20} MiB")
        with np.load(path) as arrays:
            stored = {name: np.squeeze(np.asarray(arrays[name], complex)) for name in arrays}
        refuse_newer_format(
            int(stored.pop("format_version", np.ones(())).real), WAVEFORM_VERSION, path
        )
        if "sample_rate" in stored:
            table.step = 1 / float(stored.pop("sample_rate").real)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        ArithmeticError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: is not an NPZ file of samples, or CSV text: {error}") from None
    for lane in stored.keys() & set(LANES):
        stored |= {f"{lane}_i": stored[lane].real, f"{lane}_q": stored.pop(lane).imag}
    for heading, values in stored.items():
        if name := names.get(_split_heading(heading)[0]):
            if values.ndim > 1 or not values.size or np.nan_to_num(values.imag).any():
                raise InputError(f"{path}: {heading}: expected one real number for each sample")
            table.add(name, np.atleast_1d(values.real))
        elif not renamed:
            raise _unknown(str(path), heading)
    for (one, first), (other, second) in pairwise(table.columns.items()):
        if len(first) != len(second):
            cause = f"has {len(second)} samples, but {one} has {len(first)}"
            raise InputError(f"{path}: {other}: {cause}; columns must be equally long")
    return table


def _in_si(table: _Table, name: str, dimension: Dimension, has_units: bool) -> float:
    """The factor on a column's numbers."""
    if not (unit := table.units.get(name)) or unit.lower() in ("1/chi", "chi", "1", "-"):
        return 1.0
    try:
        factor = read_quantity(f"1 {unit}", dimension)
    except ValueError:
        advice = "" if name == "time" else "; give the pulse a `scale`, such as 5 MHz"
        raise InputError(f"{table.path}: {name}: {unit} is not a {dimension}{advice}") from None
    if isinstance(factor, Quantity) and not has_units and float(factor) != 1:
        raise InputError(f"{table.path}: {name}: is in {unit}, but the schedule has no units")
    return float(factor)


def _time_step(table: _Table, duration: float | None, has_units: bool) -> float:
    count, step = len(next(iter(table.columns.values()))), table.step
    if count > 1 and (times := table.columns.get("time")) is not None:
        gaps = np.diff(times)
        # Six digits are enough, as long as they tell the samples apart.
        usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
        slack = np.minimum(1e-4 * usual + 1e-5 * np.abs(times[1:]), usual / 4)
        for row in np.flatnonzero((gaps <= 0) | ((np.abs(gaps - usual) > slack) & (usual > 0)))[:1]:
            cause = f"{times[row + 1]:.10g} follows {times[row]:.10g}"
            cause += f", but the step is {usual:.6g}" * (usual > 0)
            raise table.error(
                "time", row + 1, f"is uneven: {cause}. Times must rise in equal steps"
            )
        step = (times[-1] - times[0]) / (count - 1) * _in_si(table, "time", "time", has_units)
    if step is None or not 0 < step < np.inf:
        if duration is None:
            raise InputError(f"{table.path}: has no times to give a step, so give a `duration`")
        return duration / count
    if duration is not None and abs(duration - count * step) > 1e-4 * duration:
        raise InputError(
            f"{table.path}: lasts {count * step:.6g}, but `duration` is {duration:.6g}"
        )
    return float(step)


def _stretches(couplers: Real, ends: set[int]) -> Iterator[tuple[float, float, tuple[bool, ...]]]:
    """Start and stop in samples, and which couplers are on. Axes of `couplers`: register, sample.

    A fraction is the share of its sample for which a coupler is on, next to the neighbours that
    are on. A stretch is whole samples, or part of one.
    """
    padded = np.pad(couplers, ((0, 0), (1, 1)))
    split = np.flatnonzero((couplers % 1).any(axis=0))
    changes = np.flatnonzero(np.diff(couplers).any(axis=0)) + 1
    cuts = {0, couplers.shape[1], *ends, *np.concatenate([changes, split, split + 1]).tolist()}
    for start, stop in pairwise(sorted(cuts)):
        before, share, after = padded[:, start : start + 3].T
        if not (share % 1).any():
            yield start, stop, tuple(share == 1)
            continue
        first = share * (1 + np.sign(before - after)) / 2
        last = 1 - (share - first)
        for low, high in pairwise(sorted({0.0, 1.0, *first, *last})):
            if high - low > 1e-9:
                middle = (low + high) / 2
                yield start + low, start + high, tuple((middle < first) | (middle > last))


def read_waveform(
    path: Path,
    *,
    has_units: bool,
    duration: float | None,
    scale: float | None,
    renamed: Mapping[str, str],
    coupled: tuple[bool, bool],
) -> list[Pulse]:
    """A drive for each stretch of constant coupling, and a reset where a marker falls.

    A readout that ends the file is left to the schedule's next pulse, which has its window.
    `coupled` registers are so throughout.
    """
    table = (_read_npz if zipfile.is_zipfile(path) else _read_csv)(path, renamed)
    if missing := sorted(renamed.keys() - table.columns.keys()):
        raise InputError(f"{path}: has no column {quote(renamed[missing[0]])}")
    if not table.columns.keys() - {"time"}:
        raise InputError(f"{path}: has no drive; expected one of {', '.join(COLUMNS[1:])}")
    step = _time_step(table, duration, has_units)
    zeros = np.zeros_like(next(iter(table.columns.values())))
    drives = np.array(
        [
            table.columns.get(name, zeros) * (scale or _in_si(table, name, "frequency", has_units))
            for name in DRIVES
        ]
    )
    switches = np.array([table.columns.get(name, zeros) for name in SWITCHES]).round(9)
    for index, row in np.argwhere((switches < 0) | (switches > 1))[:1]:
        raise table.error(SWITCHES[index], row, f"must be 0 to 1, not {switches[index, row]:g}")
    marked = switches[2:] > 0.5
    resets = set((np.flatnonzero((marked[:, :-1] & ~marked[:, 1:]).any(axis=0)) + 1).tolist())
    resets |= {len(zeros)} if marked[1, -1] else set()
    lanes, pulses = drives[::2] + 1j * drives[1::2], list[Pulse]()
    couplers = np.maximum(switches[:2], np.array(coupled)[:, None])
    for start, stop, (on_data, on_ancilla) in _stretches(couplers, resets):
        samples = lanes[:, int(start) : max(int(start) + 1, int(stop))]
        mode, data, ancilla = (tuple(lane.tolist()) if lane.any() else () for lane in samples)
        register: Register = ("both" if on_data else "ancilla") if on_ancilla else "data"
        length = float(stop - start) * step
        pulses.append(Drive(length, mode, data, ancilla, bool(on_data or on_ancilla), register))
        pulses += [Reset()] * bool(stop in resets)
    return pulses
