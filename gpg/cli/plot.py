"""`gpgsim plot`."""

from pathlib import Path
from typing import Annotated

import typer

from gpg.cli.output import console
from gpg.errors import GpgError

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a sweep.")]


def plot(folder: Folder) -> None:
    """Redraw a sweep's plots from its stored results."""
    from gpg.plots.sweep import plot_sweep
    from gpg.studies.sweep.results import load_results

    written = plot_sweep(load_results(folder), folder)
    if not written:
        raise GpgError(f"{folder}: these results hold nothing to plot")
    for path in written:
        console().print(str(path), soft_wrap=True)
