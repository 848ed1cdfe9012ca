"""`gpgsim export`."""

from typing import Annotated

import typer

from gpg.cli.options import ConfigPath, OutFolder, Overrides
from gpg.cli.output import console, load, warn
from gpg.errors import InputError

State = Annotated[
    str | None,
    typer.Option(
        metavar="S",
        help="The logical input: 0 1 + - +i -i, or two amplitudes. By default +. "
        "For a CNOT, control and target as +,0.",
    ),
]
SampleRate = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="Also write waveforms sampled at this rate, such as 1GS/s."),
]


def export(
    config: ConfigPath,
    out: OutFolder,
    state: State = None,
    sample_rate: SampleRate = None,
    overrides: Overrides = None,
) -> None:
    """Write the compiled pulses: a schedule for each path, the program, and waveforms."""
    loaded = load(config, overrides, None)

    from gpg.config.units import parse_option
    from gpg.studies import export as study

    rate = None
    if sample_rate is not None:
        try:
            rate = parse_option(sample_rate, "sample_rate", loaded.has_units)
        except InputError as error:
            raise InputError(f"--sample-rate: {error}") from None
    exported = study.export(loaded, out, state=state, sample_rate=rate)
    lines = [f"{exported.program}: the program with its branches"]
    for files, kind in ((exported.paths, "schedule"), (exported.waveforms, "waveform file")):
        if files:
            lines.append(f"{files[0].parent}: {len(files)} {kind}{'s' * (len(files) > 1)}")
    console().print("\n".join(lines), soft_wrap=True)
    for stranger in exported.strangers:
        warn(f"{stranger} is not part of this export, and was left as it is")
