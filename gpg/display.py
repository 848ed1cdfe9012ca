"""How a result shows in a notebook, or as plain text."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from html import escape
from typing import Any

_MOST_ROWS, _MOST_COLUMNS = 40, 12


class Tabulated:
    """Shows a dataclass as a table of the fields that its `repr` has, but for the config."""

    def _repr_html_(self) -> str:
        return f"<strong>{type(self).__name__}</strong>{_html(self)}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lines of text, with the first column aligned to the left and the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, others)]) + "\n"
        for name, *cells in rows
    )


def _table(rows: list[list[Any]], header: list[str] | None = None) -> str:
    lines = ["".join(f"<th>{escape(name)}</th>" for name in header)] if header else []
    cell = '<td style="text-align: left; vertical-align: top">{}</td>'
    lines += ["".join(cell.format(_html(value)) for value in row) for row in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        lines.append(cell.format(f"and {len(rows) - _MOST_ROWS} more"))
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _shown(value: Any) -> dict[str, Any]:
    return {f.name: getattr(value, f.name) for f in fields(value) if f.repr and f.name != "config"}


def _html(value: Any) -> str:
    if hasattr(value, "data_vars"):
        return escape(f"{', '.join(value.data_vars)} at {value.sizes['time']} times")
    if hasattr(value, "tolist"):
        if value.ndim > 1 and value.shape[-1] > _MOST_COLUMNS:
            return f"an array of shape {value.shape}"
        # A matrix's elements of 1e-17 are rounding, and would hide the others.
        value = (value.round(12) if value.ndim else value).tolist()
    if is_dataclass(value):
        value = _shown(value)
    if isinstance(value, Mapping):
        return _table([[key, entry] for key, entry in value.items() if entry is not None])
    if isinstance(value, list | tuple) and value:
        if is_dataclass(value[0]):
            return _table([list(_shown(one).values()) for one in value], list(_shown(value[0])))
        if isinstance(value[0], list | tuple):
            return _table([list(row) for row in value])
        return (", " if isinstance(value[0], float) else "<br>").join(map(_html, value))
    if isinstance(value, float | complex):
        number = value if value.imag else value.real
        return f"{number:z.{4 if value.imag or abs(value) < 0.1 else 7}g}"
    return "none" if value is None or value in ([], ()) else escape(str(value))
