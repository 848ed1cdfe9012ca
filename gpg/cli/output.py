"""What the commands share: results on standard output, everything else on standard error."""

import dataclasses
import json
import math
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpg.progress import note

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from gpg.config.load import Config


def console() -> "Console":
    from rich.console import Console

    # Wide in a pipe, so that a log holds whole lines.
    width = None if sys.stdout.isatty() else 160
    return Console(markup=False, emoji=False, highlight=False, width=width)


def progress_console() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, emoji=False, highlight=False)


def table(*headers: str, numbers_from: int = 1) -> "Table":
    """A plain table, whose columns from `numbers_from` on are aligned to the right."""
    from rich import box
    from rich.table import Table

    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(headers))
    for index, header in enumerate(headers):
        justify: Any = "right" if index >= numbers_from else "left"
        made.add_column(header, justify=justify, overflow="fold")
    return made


def warn(message: str) -> None:
    note(f"warning: {message}")


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    if isinstance(value, complex):
        return [_jsonable(value.real), _jsonable(value.imag)]
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {f.name: _jsonable(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def print_json(value: Any) -> None:
    """A complex number becomes [re, im]. JSON has no infinity, so that becomes null."""
    print(json.dumps(_jsonable(value), allow_nan=False))


def with_engine(overrides: list[str] | None, engine: str | None) -> list[str]:
    if engine is None:
        return overrides or []
    from gpg.config.fields import Choice
    from gpg.errors import InputError
    from gpg.model.program import EngineName

    try:
        return [*(overrides or []), f"engine={Choice(EngineName).read(engine)}"]
    except ValueError as error:
        raise InputError(f"--engine: {error}") from None


def load(path: Path, overrides: list[str] | None = None, engine: str | None = None) -> "Config":
    """Reads a config, and warns where it leaves the model's range."""
    from gpg.config.assumptions import assumption_warnings
    from gpg.config.load import load_config

    config = load_config(path, with_engine(overrides, engine))
    for message in assumption_warnings(config):
        warn(message)
    return config
