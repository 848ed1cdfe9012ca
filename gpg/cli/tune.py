"""`gpgsim tune`."""

from typing import Annotated

import typer

from gpg.cli.options import AsJson, ConfigPath, OutFolder, Overrides
from gpg.cli.output import load, print_json, warn
from gpg.progress import showing

Seconds = Annotated[float, typer.Option(metavar="S", help="The time budget, in seconds.")]


def tune(
    config: ConfigPath,
    out: OutFolder,
    seconds: Seconds = 300,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Optimise the pulses for this device and noise, and write DIR/tuned.yaml."""
    loaded = load(config, overrides, None)

    from gpg.studies import tune as study
    from gpg.studies.tune.folder import TUNED

    with showing():
        tuning = study.tune(loaded, out, seconds=seconds)
    if as_json:
        print_json(tuning)
    else:
        print(f"{tuning.report}\n{out / TUNED}")
    if tuning.interrupted:
        warn(f"interrupted; {out / TUNED} has the best pulses so far")
        raise KeyboardInterrupt
