"""`gpgsim sweep`."""

from typing import Annotated

import typer

from gpg.cli.options import ConfigPath, EngineOption, OutFolder, Overrides
from gpg.cli.output import console, progress_console, warn, with_engine
from gpg.errors import GpgError
from gpg.progress import showing

_FAILURES_LISTED = 5

Jobs = Annotated[
    int | None,
    typer.Option(metavar="N", help="Local worker processes.", show_default="one a core"),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler instead."),
]


def sweep(
    config: ConfigPath,
    out: OutFolder,
    overrides: Overrides = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    engine: EngineOption = None,
) -> None:
    """Simulate every point of a sweep, and write tables and plots.

    The same command resumes a sweep that was stopped.
    """
    from gpg.config.load import load_config

    loaded = load_config(config, with_engine(overrides, engine))

    from gpg.plots.sweep import plot_sweep
    from gpg.studies.sweep.files import DATASET, TABLE
    from gpg.studies.sweep.results import failures
    from gpg.studies.sweep.run import run_sweep

    try:
        with showing():
            results = run_sweep(loaded, out, jobs=jobs, scheduler=scheduler, warn=warn)
    except KeyboardInterrupt:
        progress_console().print("The finished points are stored, and the same command resumes.")
        raise
    for path in (out / TABLE, out / DATASET, *plot_sweep(results, out)):
        console().print(str(path), soft_wrap=True)
    if failed := failures(results):
        heading = f"{len(failed)} of {results['point'].size} points failed"
        listed = "\n  ".join(failed[:_FAILURES_LISTED])
        raise GpgError(
            f"{heading}; the `error` column of {out / TABLE} has each cause:\n  {listed}"
        )
