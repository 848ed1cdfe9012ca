"""The Python entry points. Each takes a path, or a mapping with the keys of the file."""

import json
import os
import sys
import warnings
from datetime import timedelta
from typing import TYPE_CHECKING, SupportsFloat

from gpg.config.assumptions import assumption_warnings, schedule_warnings, score_warnings
from gpg.config.document import Origin, Source, plain
from gpg.config.fields import Number
from gpg.config.load import Config, load_config
from gpg.config.schedule import ScheduleFile, read_schedule, schedule_mapping
from gpg.config.text import user_path
from gpg.config.units import parse_option
from gpg.engines.play import play_schedule
from gpg.errors import InputError
from gpg.model.program import Schedule
from gpg.progress import showing
from gpg.protocol.score import score
from gpg.results import PlayResult, RunResult
from gpg.studies.baselines import optimal_fidelity
from gpg.version import __version__

if TYPE_CHECKING:
    from xarray import Dataset

    from gpg.studies.budget import Budget
    from gpg.studies.export import Exported
    from gpg.studies.require import Requirement
    from gpg.studies.tune import Tuning

Folder = str | os.PathLike[str]


def run(config: Source, *, progress: bool | None = None) -> RunResult:
    """Compiles one experiment into pulses, plays every path and scores the outcome."""
    with showing(progress):
        return run_checked(load_config(config))


def run_checked(config: Config) -> RunResult:
    from gpg.protocol.compile import compile_experiment  # `play` needs no compiler.

    with config.locating():
        scored = score(compile_experiment(config.experiment), config.experiment)
    found = assumption_warnings(config) + score_warnings(config.experiment, scored)
    bound = optimal_fidelity(config.experiment)
    return RunResult(**vars(scored), warnings=found, optimal_fidelity=bound, **config.stamp)


def play(schedule: Source | Schedule, *, progress: bool | None = None) -> PlayResult:
    """Simulates a schedule. In a mapping, `pulses` may hold `gpg.Displace` and its like."""
    loaded, origin, _ = read_schedule(schedule)
    for message in schedule_warnings(loaded):
        _warn(message)
    with showing(progress):
        return play_checked(loaded, origin)


def play_checked(schedule: Schedule, origin: Origin) -> PlayResult:
    with origin.locating(ScheduleFile.model_fields):
        played = play_schedule(schedule)
    return PlayResult(**vars(played), version=__version__, schedule=schedule_mapping(schedule))


def sweep(
    config: Source,
    out: Folder | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> "Dataset":
    """Runs every point of the config's sweep. With `out` it stores, resumes and plots them."""
    from gpg.plots.sweep import plot_sweep
    from gpg.studies.sweep.results import failures
    from gpg.studies.sweep.run import run_sweep

    loaded = load_config(config)
    out = None if out is None else user_path(out)
    with showing(progress):
        results = run_sweep(loaded, out, jobs=jobs, scheduler=scheduler, warn=_warn)
        if out is not None:
            plot_sweep(results, out)
    if failed := failures(results):
        _warn(f"{len(failed)} of {results['point'].size} points failed; the first: {failed[0]}")
    return results


def require(
    config: Source, *, fidelity: SupportsFloat | str, vary: str, progress: bool | None = None
) -> "Requirement":
    """The value of the key `vary`, in the config's units, that gives this entanglement fidelity."""
    from gpg.studies.require import find_requirement

    with showing(progress):
        return find_requirement(_load_and_warn(config), plain(fidelity, Origin("fidelity")), vary)


def budget(config: Source, *, progress: bool | None = None) -> "Budget":
    """Splits the entanglement infidelity by cause and by stage."""
    from gpg.studies import budget as study

    loaded = _load_and_warn(config)
    with showing(progress), loaded.locating():
        return study.budget(loaded)


def tune(
    config: Source,
    out: Folder | None = None,
    *,
    seconds: SupportsFloat | str | timedelta = 300,
    progress: bool | None = None,
) -> "Tuning":
    """Optimises the pulses within `seconds`. Ctrl-C returns the best so far, as `interrupted`."""
    from gpg.studies import tune as study

    loaded, folder = _load_and_warn(config), None if out is None else user_path(out)
    limit = _number("seconds", seconds, Number("time", low=0))
    with showing(progress), loaded.locating():
        return study.tune(loaded, folder, seconds=limit)


def export(
    config: Source,
    out: Folder,
    *,
    state: object = None,
    sample_rate: SupportsFloat | str | None = None,
    progress: bool | None = None,
) -> "Exported":
    """Writes the pulses for a logical `state` ("+" by default), and waveforms at `sample_rate`.

    A rate is a number of samples per unit of time (per second, with units), or text like "1 GHz".
    """
    from gpg.studies import export as study

    loaded = _load_and_warn(config)
    if state is not None and not isinstance(state, str):
        state = json.dumps(plain(state, Origin("state")))
    rate = plain(sample_rate, Origin("sample_rate"))
    if isinstance(rate, str):
        try:
            rate = parse_option(rate, "sample_rate", loaded.has_units)
        except InputError as error:
            raise InputError(f"sample_rate: {error}") from None
    elif rate is not None:
        rate = _number("sample_rate", rate, Number())
    with showing(progress), loaded.locating():
        return study.export(loaded, user_path(out), state=state, sample_rate=rate)


def _number(name: str, value: object, kind: Number) -> float:
    written = plain(value, Origin(name))
    try:
        return float(kind.read(written))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _load_and_warn(source: Source) -> Config:
    config = load_config(source)
    for message in assumption_warnings(config):
        _warn(message)
    return config


def _warn(message: str) -> None:
    """Points at the caller's line, however deep in the package the warning arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpg."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
