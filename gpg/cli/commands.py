"""The subcommands. Each imports its work only when called, so that `--help` is quick."""

import json
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpg.cli import report
from gpg.cli.options import (
    AsJson,
    ConfigPath,
    EngineOption,
    OutFolder,
    Overrides,
    expand_home,
    load_and_warn,
    read_bounds,
    read_overrides,
    read_times,
    warn,
)
from gpg.errors import GpgError, InputError
from gpg.progress import note, showing, stage

_PACKAGE = Path(__file__).resolve().parents[1]
_EXAMPLES = (".yaml", ".json", ".csv")
_FAILURES_LISTED = 5


def init(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="The folder to write to.", callback=expand_home)
    ] = Path("configs"),
) -> None:
    """Write out the example configs. A file that exists is never replaced."""
    # A wheel carries the examples inside the package, and a checkout beside it.
    examples = next(filter(Path.is_dir, (_PACKAGE / "examples", _PACKAGE.parent / "configs")), None)
    if examples is None:
        raise GpgError("this installation has lost its example configs; install gpgsim again")
    for source in sorted(path for path in examples.rglob("*") if path.suffix in _EXAMPLES):
        target, content = folder / source.relative_to(examples), source.read_bytes()
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with target.open("xb") as file:
                file.write(content)
        except FileExistsError:
            if not target.is_file() or target.read_bytes() != content:
                warn(f"kept {target}, which differs from the example")
        else:
            print(target)
    print(f"Try: gpgsim run {folder / 'protocol.yaml'}")


def derive(config: ConfigPath, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Derive chi, Kerr and ZZ from a data sheet, and list what the model leaves out."""
    from gpg.studies import derive as study

    loaded = load_and_warn(config, overrides)
    derivation = study.derive(loaded)
    if as_json:
        report.print_json(derivation)
    else:
        report.print_derivation(derivation, loaded.has_units)


def run(
    config: ConfigPath,
    overrides: Overrides = None,
    as_json: AsJson = False,
    engine: EngineOption = None,
) -> None:
    """Find the pulses for one experiment, simulate them, and print the fidelities."""
    from gpg.api import run_checked
    from gpg.config.score_warnings import score_warnings

    loaded = load_and_warn(config, overrides, engine)
    if not as_json:
        # First, so that a misread unit can be seen before a long run.
        report.print_config(loaded)
    with showing():
        result = run_checked(loaded)
    for message in score_warnings(loaded.experiment, result):
        warn(message)
    if as_json:
        report.print_json(result)
    else:
        report.print_run(loaded, result)


def sweep(
    config: ConfigPath,
    out: OutFolder,
    overrides: Overrides = None,
    jobs: Annotated[
        int | None,
        Option(
            metavar="N", help="The number of worker processes.", show_default="by cores and memory"
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler instead."),
    ] = None,
    engine: EngineOption = None,
) -> None:
    """Simulate every point of a sweep, and write tables and plots.

    CONFIG may also be a pulse schedule. The same command resumes a sweep that was stopped.
    """
    from gpg.config.schedule_sweep import load_swept

    loaded = load_swept(config, read_overrides(overrides, engine))
    with showing(os.environ.get("GPGSIM_PROGRESS") != "0"):
        from gpg.plots.sweep import plot_sweep
        from gpg.studies.sweep.results import DATASET, TABLE, failures
        from gpg.studies.sweep.run import run_sweep

        try:
            results = run_sweep(loaded, out, jobs=jobs, scheduler=scheduler, warn=warn)
        except KeyboardInterrupt:
            note("The finished points are stored, and the same command resumes.")
            raise
        figures = plot_sweep(results, out)
    report.print_paths([out / TABLE, out / DATASET, *figures])
    if failed := failures(results):
        heading = f"{len(failed)} of {results['point'].size} points failed"
        listed = "\n  ".join(failed[:_FAILURES_LISTED])
        raise GpgError(
            f"{heading}; the `error` column of {out / TABLE} has each cause:\n  {listed}"
        )


def plot(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The output folder of a sweep.", callback=expand_home)
    ],
) -> None:
    """Redraw a sweep's plots from its stored results."""
    with showing():
        from gpg.plots.sweep import plot_sweep
        from gpg.studies.sweep.results import load_results

        written = plot_sweep(load_results(folder), folder)
    if not written:
        raise GpgError(f"{folder}: these results hold nothing to plot")
    report.print_paths(written)


def show(
    config: ConfigPath,
    out: OutFolder = Path("out/show"),
    overrides: Overrides = None,
    engine: EngineOption = None,
) -> None:
    """Draw the pulse sequence, the mode's paths in phase space and the homodyne signals."""
    loaded = load_and_warn(config, overrides, engine)
    # Before the simulation, so that a folder that cannot be made costs nothing.
    out.mkdir(parents=True, exist_ok=True)
    with showing(), stage("following one path"):
        from gpg.plots.likeliest_path import plot_likeliest_path
        from gpg.studies.likeliest_path import likeliest_path

        with loaded.locating():
            written = plot_likeliest_path(
                likeliest_path(loaded.experiment), out, in_seconds=loaded.has_units
            )
    report.print_paths(written)


def budget(
    config: ConfigPath,
    overrides: Overrides = None,
    as_json: AsJson = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also draw the charts into this folder.", callback=expand_home),
    ] = None,
    engine: EngineOption = None,
) -> None:
    """Print the error budget: the infidelity by cause, stage, pulse time and register."""
    loaded = load_and_warn(config, overrides, engine)
    if out is not None:
        # Before the runs, so that a folder that cannot be made costs nothing.
        out.mkdir(parents=True, exist_ok=True)
    with showing():
        from gpg.studies import budget as study

        with loaded.locating():
            result = study.budget(loaded, warn, each_alone=as_json)
    (report.print_json if as_json else report.print_budget)(result)
    if result.interrupted:
        raise KeyboardInterrupt
    if out is not None:
        with showing():
            from gpg.plots.budget import budget_figures
            from gpg.plots.style import save_figures

            written = save_figures(budget_figures(result), out)
        report.print_paths(written, beside_json=as_json)


def tune(
    config: ConfigPath,
    out: OutFolder,
    seconds: Annotated[float, Option(metavar="S", help="The time limit, in seconds.")] = 300,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Optimise the pulses for this device and noise, and write DIR/tuned.yaml."""
    loaded = load_and_warn(config, overrides)
    with showing():
        from gpg.studies import tune as study
        from gpg.studies.tune.output import TUNED

        with loaded.locating():
            tuning = study.tune(loaded, out, seconds=seconds, warn=warn)
    if as_json:
        report.print_json(tuning)
    else:
        print(f"{tuning.report}\n{out / TUNED}")
    if tuning.interrupted:
        warn(f"interrupted; {out / TUNED} has the best pulses so far")
        raise KeyboardInterrupt


def design(
    config: ConfigPath,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=LOW:HIGH",
            help="A key and its bounds, as in device.max_photons=10:100. Up to five may be given.",
        ),
    ],
    out: OutFolder,
    seconds: Annotated[float, Option(metavar="S", help="The time limit, in seconds.")] = 600,
    runs: Annotated[
        int | None,
        Option(
            metavar="N", help="The largest number of points to try.", show_default="15 for each key"
        ),
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Optimise device parameters within bounds, and write DIR/designed.yaml."""
    from gpg.api import design_checked

    loaded, bounds = load_and_warn(config, overrides), read_bounds(vary)
    with showing():
        from gpg.studies.design.result import DESIGNED

        result, figures = design_checked(loaded, bounds, out, seconds, runs, warn)
    if as_json:
        report.print_json(result)
    else:
        print(result.report)
        report.print_paths([out / DESIGNED, *figures])
    if result.interrupted:
        warn(f"interrupted; {out / DESIGNED} has the best values so far")
        raise KeyboardInterrupt


def require(
    config: ConfigPath,
    fidelity: Annotated[
        str, Option(metavar="F", help="The entanglement fidelity to reach, such as 0.99 or 99%.")
    ],
    vary: Annotated[str, Option(metavar="KEY", help="The key to solve for, such as noise.loss.")],
    overrides: Overrides = None,
    as_json: AsJson = False,
    engine: EngineOption = None,
) -> None:
    """Find the value of one parameter at which the fidelity meets a target."""
    loaded = load_and_warn(config, overrides, engine)
    with showing():
        from gpg.studies.require import find_requirement

        requirement = find_requirement(loaded, fidelity, vary, note, warn)
    if as_json:
        report.print_json(requirement)
    else:
        print(requirement.statement)


def export(
    config: ConfigPath,
    out: OutFolder,
    state: Annotated[
        str | None,
        Option(
            metavar="S",
            help="The logical input: 0 1 + - +i -i, or two amplitudes. By default +. "
            "For a CNOT, control and target as +,0.",
        ),
    ] = None,
    sample_rate: Annotated[
        str | None,
        Option(
            metavar="RATE",
            help="Also write waveforms sampled at this rate, such as 1GS/s. "
            "By default they follow device.clock, if it is set.",
        ),
    ] = None,
    format: Annotated[
        str | None,
        Option(metavar="NAME", help="Also write a controller's program: qblox or openqasm3."),
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Write the pulses as schedules, sampled waveforms and a controller's program.

    CONFIG may also be a pulse schedule.
    """
    from gpg.config.units import parse_option
    from gpg.studies.export_schedule import load_to_export

    loaded, rate = load_to_export(config, read_overrides(overrides, None), warn), None
    if sample_rate is not None:
        try:
            rate = parse_option(sample_rate, "sample_rate", loaded.has_units)
        except InputError as error:
            raise InputError(f"--sample-rate: {error}") from None
    with showing():
        from gpg.studies import export as study

        with loaded.locating():
            exported = study.export(
                loaded, out, state=state, sample_rate=rate, format=format, warn=warn
            )
    (report.print_json if as_json else report.print_export)(exported)
    for other in exported.strangers:
        warn(f"{other} is not part of this export, and was left as it is")


def play(
    schedule: Annotated[
        Path, Argument(metavar="SCHEDULE", help="A YAML pulse schedule.", callback=expand_home)
    ],
    overrides: Overrides = None,
    as_json: AsJson = False,
    engine: EngineOption = None,
    times: Annotated[
        str | None,
        Option(
            metavar="LIST|N",
            help="Also print mean values at times such as 0,0.5,1, or at N evenly spaced times.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Draw the time traces and the mode's final Wigner function into this folder.",
            callback=expand_home,
        ),
    ] = None,
) -> None:
    """Simulate a list of pulses exactly as written, and print the qubits' final state."""
    with showing():
        from gpg.api import averaging_warnings, play_checked
        from gpg.config.schedule_sweep import load_swept_schedule
        from gpg.config.schedule_warnings import schedule_warnings

        loaded = load_swept_schedule(schedule, read_overrides(overrides, engine))
        for message in (*loaded.sweep_warnings, *schedule_warnings(loaded)):
            warn(message)
        if out is not None:
            # Before the simulation, so that a folder that cannot be made costs nothing.
            out.mkdir(parents=True, exist_ok=True)
        result = play_checked(loaded, read_times(times), "--times")
    for message in averaging_warnings(result):
        warn(message)
    (report.print_json if as_json else report.print_play)(result)
    if out is not None:
        with showing():
            from gpg.plots.style import remove_stale, save_figures
            from gpg.plots.trace import play_figures

            mode = result.mode_state().full()
            written = save_figures(
                play_figures(result.trace, mode, result.schedule, loaded.has_units), out
            )
            remove_stale(["trace"], out, written)
        report.print_paths(written, beside_json=as_json)


def codes(
    code: Annotated[
        str | None,
        Argument(
            metavar="[CODE]",
            help="A code as the key `code` takes it, such as 'Q(2,1,2,-)' or '{g: 3, n: 3}'. "
            "Or a config, whose code is described.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the named codes, or describe one: its qubits, distance and what it corrects."""
    from gpg.studies.catalogue import NAMED_CODES, describe

    if code is None:
        listed = [describe(name) for name in NAMED_CODES]
        (report.print_json if as_json else report.print_codes)(listed)
    else:
        (report.print_json if as_json else report.print_code)(describe(code))


class Format(StrEnum):
    config = "config"
    schedule = "schedule"


def schema(
    kind: Annotated[Format, Argument(help="The kind of file to describe.")] = Format.config,
) -> None:
    """Print the JSON Schema of a config or of a schedule, for an editor."""
    from gpg.config.write import json_schema

    print(json.dumps(json_schema(kind.value), indent=2))
