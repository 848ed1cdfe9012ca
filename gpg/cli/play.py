"""`gpgsim play`."""

from fractions import Fraction
from pathlib import Path
from typing import Annotated

import typer

from gpg.cli.options import AsJson, EngineOption, Overrides
from gpg.cli.output import console, print_json, table, warn, with_engine


def play(
    schedule: Annotated[Path, typer.Argument(metavar="SCHEDULE", help="A YAML pulse schedule.")],
    overrides: Overrides = None,
    as_json: AsJson = False,
    engine: EngineOption = None,
) -> None:
    """Simulate a pulse schedule, and report on its output register."""
    from gpg.api import play_checked
    from gpg.config.assumptions import schedule_warnings
    from gpg.config.schedule import load_schedule

    loaded = load_schedule(schedule, with_engine(overrides, engine))
    for message in schedule_warnings(loaded):
        warn(message)
    result = play_checked(loaded)
    if as_json:
        print_json(result)
        return
    summary = table("", "", numbers_from=2)
    summary.add_row("probability", f"{result.probability:.6g}")
    summary.add_row("photons", f"{result.photons:.6g}")
    summary.add_row("numerical error", f"{result.numerical_error:.1e}")
    summary.add_row("engines", ", ".join(result.engines) or "none needed")
    weights = table("weight", "probability", numbers_from=0)
    for weight, probability in enumerate(result.weight_probabilities):
        weights.add_row(str(weight), f"{max(probability, 0):.6f}")
    spins = table("j", "probability", numbers_from=0)
    highest = Fraction(len(result.weight_probabilities) - 1, 2)
    for step, probability in enumerate(result.j_probabilities):
        spins.add_row(str(highest - step), f"{max(probability, 0):.6f}")
    console().print(summary, "", weights, "", spins)
