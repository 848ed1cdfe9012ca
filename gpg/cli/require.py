"""`gpgsim require`."""

from typing import Annotated

import typer

from gpg.cli.options import AsJson, ConfigPath, EngineOption, Overrides
from gpg.cli.output import console, load, print_json, progress_console

Fidelity = Annotated[
    str, typer.Option(metavar="F", help="The entanglement fidelity to reach, such as 0.99 or 99%.")
]
Vary = Annotated[str, typer.Option(metavar="KEY", help="The key to solve for, such as noise.loss.")]


def require(
    config: ConfigPath,
    fidelity: Fidelity,
    vary: Vary,
    overrides: Overrides = None,
    as_json: AsJson = False,
    engine: EngineOption = None,
) -> None:
    """Find the value of one key at which the fidelity meets a target."""
    loaded = load(config, overrides, engine)

    from gpg.studies.require import find_requirement

    requirement = find_requirement(loaded, fidelity, vary, progress_console().print)
    if as_json:
        print_json(requirement)
    else:
        console().print(requirement.statement, soft_wrap=True)
