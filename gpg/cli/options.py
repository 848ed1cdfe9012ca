"""The options that the subcommands share, and how the text of an option is read."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gpg.config.text import quote, user_path
from gpg.errors import InputError
from gpg.progress import note

if TYPE_CHECKING:
    from gpg.config.load import Config


def expand_home(path: Path | None) -> Path | None:
    """A shell leaves the ~ of --out=~/study as it is."""
    return path and user_path(path)


ConfigPath = Annotated[
    Path,
    Argument(
        metavar="CONFIG",
        help="A YAML file that describes the device and the experiment.",
        callback=expand_home,
    ),
]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="KEY=VALUE", help="Override a key, as in noise.loss=1e-4. May be repeated."
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]
OutFolder = Annotated[
    Path, Option("--out", metavar="DIR", help="The folder to write to.", callback=expand_home)
]
EngineOption = Annotated[
    str | None,
    Option(
        "--engine", metavar="NAME", help="The numerical method: auto, closed_form, kernel or qutip."
    ),
]


def warn(message: str) -> None:
    note(f"warning: {message}")


def read_overrides(given: list[str] | None, engine: str | None) -> list[str]:
    """Those of --set and --engine. The last value of a key counts, with a warning."""
    from gpg.config.fields import OneOf
    from gpg.model.program import EngineName

    overrides = list(given or [])
    if engine is not None:
        try:
            overrides.append(f"engine={OneOf(EngineName).read(engine)}")
        except ValueError as error:
            raise InputError(f"--engine: {error}") from None
    values: dict[str, str] = {}
    for override in overrides:
        key, _, value = (part.strip() for part in override.partition("="))
        if values.get(key, value) != value:
            warn(f"{key} is set twice, and {value} replaces {values[key]}")
        values[key] = value
    return overrides


def load_and_warn(path: Path, overrides: list[str] | None, engine: str | None = None) -> "Config":
    """Reads a config, and warns where it leaves the model's range."""
    from gpg.config.assumptions import assumption_warnings
    from gpg.config.load import load_config

    config = load_config(path, read_overrides(overrides, engine))
    for message in assumption_warnings(config):
        warn(message)
    return config


def read_bounds(options: list[str]) -> dict[str, list[str]]:
    """The two ends that each --vary KEY=LOW:HIGH gives for its key."""
    bounds: dict[str, list[str]] = {}
    for option in options:
        key, _, ends = (part.strip() for part in option.partition("="))
        if not key or ends.count(":") != 1:
            example = "device.max_photons=10:100"
            raise InputError(
                f"--vary: expected KEY=LOW:HIGH, such as {example}, not {quote(option)}"
            )
        if key in bounds:
            raise InputError(f"--vary: {key} is given twice")
        bounds[key] = ends.split(":")
    return bounds


def read_times(written: str | None) -> int | list[str] | None:
    """The value of --times: one whole number is a count, and anything else a list of times."""
    if written is None:
        return None
    if re.fullmatch(r"\s*[1-9][0-9]{0,17}\s*", written):
        return int(written)
    return re.split(r"\s*,\s*", written.strip("[], "))
