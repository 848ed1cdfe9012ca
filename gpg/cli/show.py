"""`gpgsim show`."""

from pathlib import Path
from typing import Annotated

import typer

from gpg.cli.options import ConfigPath, EngineOption, Overrides
from gpg.cli.output import console, load

Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the figures.")]


def show(
    config: ConfigPath,
    out: Folder = Path("out/show"),
    overrides: Overrides = None,
    engine: EngineOption = None,
) -> None:
    """Draw the pulse timeline, the loops in phase space and the homodyne readings."""
    loaded = load(config, overrides, engine)

    # Before the simulation, so that a folder that cannot be made costs nothing.
    out.mkdir(parents=True, exist_ok=True)

    from gpg.plots.anatomy import plot_anatomy
    from gpg.studies.anatomy import dissect

    for path in plot_anatomy(dissect(loaded.experiment), out, in_seconds=loaded.has_units):
        console().print(str(path), soft_wrap=True)
