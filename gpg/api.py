"""The Python entry points. Each takes a path, or a mapping with the keys of the file."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from gpg.config.assumptions import assumption_warnings
from gpg.config.document import Source
from gpg.config.load import Config, load_config
from gpg.config.schedule import load_schedule, schedule_mapping
from gpg.engines.play import play_schedule
from gpg.model.program import Schedule
from gpg.protocol.score import score
from gpg.results import PlayResult, RunResult
from gpg.version import __version__

if TYPE_CHECKING:
    from xarray import Dataset

    from gpg.studies.require import Requirement

Folder = str | os.PathLike[str]


def run(config: Source) -> RunResult:
    """Compiles one experiment into pulses, plays every path and scores the outcome."""
    return run_checked(load_config(config))


def run_checked(config: Config) -> RunResult:
    from gpg.protocol.compile import compile_experiment

    scored = score(compile_experiment(config.experiment), config.experiment)
    return RunResult(**vars(scored), warnings=assumption_warnings(config), **config.stamp)


def play(schedule: Source | Schedule) -> PlayResult:
    """Simulates a schedule. In a mapping, `pulses` may hold `gpg.Displace` and its like."""
    return play_checked(load_schedule(schedule))


def play_checked(schedule: Schedule) -> PlayResult:
    played = play_schedule(schedule)
    return PlayResult(**vars(played), version=__version__, schedule=schedule_mapping(schedule))


def sweep(
    config: Source,
    out: Folder | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> "Dataset":
    """Runs every point of the config's sweep. With `out` it stores, resumes and plots them."""
    from gpg.plots.sweep import plot_sweep
    from gpg.studies.sweep.results import failures
    from gpg.studies.sweep.run import run_sweep

    results = run_sweep(load_config(config), out, jobs=jobs, scheduler=scheduler, progress=progress)
    if out is not None:
        plot_sweep(results, Path(out))
    if failed := failures(results):
        warnings.warn(f"{len(failed)} points failed; the first: {failed[0]}", stacklevel=2)
    return results


def require(config: Source, *, fidelity: float, vary: str) -> "Requirement":
    """The value of the key `vary`, in the config's units, that gives this entanglement fidelity."""
    from gpg.studies.require import find_requirement

    return find_requirement(load_config(config), fidelity, vary)
