"""`gpgsim schema`."""

import json
from enum import StrEnum
from typing import Annotated

import typer


class Format(StrEnum):
    config = "config"
    schedule = "schedule"


def schema(kind: Annotated[Format, typer.Argument(help="Which file.")] = Format.config) -> None:
    """Print the JSON Schema of a config or of a schedule, for an editor."""
    from gpg.config.schema import json_schema

    print(json.dumps(json_schema(kind.value), indent=2))
