"""`gpgsim init`."""

from pathlib import Path
from typing import Annotated

import typer

from gpg.cli.output import warn
from gpg.errors import GpgError

_PACKAGE = Path(__file__).resolve().parents[1]


def examples_folder() -> Path:
    """A wheel carries the examples inside the package, and a checkout beside it."""
    for folder in (_PACKAGE / "examples", _PACKAGE.parent / "configs"):
        if folder.is_dir():
            return folder
    raise GpgError("this installation has lost its example configs; install gpgsim again")


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="The folder to write to.")] = Path(
        "configs"
    ),
) -> None:
    """Write out the example configs. A file that exists is never replaced."""
    examples = examples_folder()
    for source in sorted(path for path in examples.rglob("*") if path.suffix in (".yaml", ".json")):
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
