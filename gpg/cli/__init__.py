"""The `gpgsim` command. Its subcommands are in `commands`, and its exit statuses here."""

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperOption

from gpg.cli import commands
from gpg.errors import GpgError, InputError
from gpg.version import __version__

COMMANDS = (
    *("init", "derive", "run", "sweep", "plot", "show", "budget"),
    *("tune", "design", "require", "export", "play", "codes", "schema"),
)
_INTERRUPTED = 130


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpgsim {__version__}")
        raise typer.Exit


def _shared_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Simulate geometric phase gates and insertion-error correction, pulse by pulse."""


@contextmanager
def _end_of_file_as_error() -> Iterator[None]:
    """typer takes an EOFError for Ctrl-D, and prints only "Aborted!". No command reads input."""
    try:
        yield
    except EOFError as error:
        raise GpgError(f"a file ended early ({error}); GPGSIM_TRACEBACK=1 shows where") from error


class _Command(TyperCommand):
    """Refuses two values for an option that takes one, of which typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        collecting = copy(self)
        collecting.params = [copy(parameter) for parameter in self.params]
        single = [
            option
            for option in collecting.params
            if isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
        ]
        for option in single:
            option.multiple = True
        given, _, _ = collecting.make_parser(ctx).parse_args(list(args))
        for option in single:
            values = given.get(option.name or "")
            if isinstance(values, list) and len(set(values)) > 1:
                cause = f"takes one value, but is given {' and '.join(map(str, values))}"
                raise InputError(f"{option.opts[0]}: {cause}")
        return super().parse_args(ctx, args)


def _application() -> typer.Typer:
    application = typer.Typer(
        callback=_shared_options,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in COMMANDS:
        command = getattr(commands, name)
        summary = (command.__doc__ or "").partition("\n")[0]
        application.command(name, cls=_Command, short_help=summary)(
            _end_of_file_as_error()(command)
        )
    return application


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, GpgError):
        return 2 if isinstance(error, InputError) else 1, str(error)
    if isinstance(error, OSError):
        if isinstance(error, FileExistsError) and error.filename:
            return 2, f"{error.filename}: is a file, where a folder is needed"
        bad_path = isinstance(error, NotADirectoryError | IsADirectoryError)
        named = error.filename and error.strerror
        return 2 if bad_path else 1, f"{error.filename}: {error.strerror}" if named else str(error)
    if isinstance(error, MemoryError):
        return 1, "out of memory; use fewer qubits or photons, or fewer --jobs"
    cause = f"{type(error).__name__}: {error}"
    return 1, f"a fault in gpgsim ({cause}); GPGSIM_TRACEBACK=1 shows where"


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exits 0, 2 for bad input, 130 on Ctrl-C, and 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A legacy console has no π.
    try:
        _application()(args=arguments, prog_name="gpgsim")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if os.environ.get("GPGSIM_TRACEBACK"):
            raise
        status, message = _explain(error)
        print(f"error: {message}", file=sys.stderr)
        sys.exit(status)
    sys.exit(0)
