"""An export's folder, in which a new export replaces the last one and nothing else.

A manifest lists each exported file with its checksum. A file is only ever removed or replaced if
it is listed and unchanged.
"""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpg.errors import InputError
from gpg.files import checksum, locked_folder, read_manifest, write_manifest

MANIFEST = "export.json"
PROGRAM = "program.yaml"
PATHS = "paths"
WAVEFORMS = "waveforms"
QASM = "program.qasm"
QBLOX = "qblox"
_FOLDERS = (PATHS, WAVEFORMS, QBLOX)


@contextmanager
def replacing_export(out: Path, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """Yields an empty folder to write in, whose files then replace the export in `out`.

    The `inputs` are the files that the new export was read from, which must outlast it.
    """
    for folder in (out, *(out / name for name in _FOLDERS)):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, where the export needs a folder")
    with locked_folder(out, "export"):
        listed = read_manifest(out / MANIFEST)
        if listed is None:
            raise InputError(
                f"{out / MANIFEST}: is not an export's manifest; move it, or use another folder"
            )
        replaced = {(out / name).resolve() for name, _ in listed}
        for file in inputs:
            if file.resolve() in replaced:
                raise InputError(
                    f"{file}: belongs to the export in {out}, which this one would replace; "
                    "use another folder"
                )
        with tempfile.TemporaryDirectory(prefix=".export-", dir=out) as staging:
            yield Path(staging)
            _move_in(Path(staging), out, listed)


def _checksums(folder: Path) -> dict[str, str]:
    """Of the files in the places where an export writes."""
    files = [folder / PROGRAM, folder / QASM]
    files += [file for name in _FOLDERS for file in folder.glob(f"{name}/*")]
    return {file.relative_to(folder).as_posix(): checksum(file) for file in files if file.is_file()}


def _move_in(staging: Path, out: Path, listed: set[tuple[str, str]]) -> None:
    new, present = _checksums(staging), _checksums(out)
    ours = listed | set(new.items())
    names = {name for name, _ in ours}
    for name in sorted(names & present.keys()):
        if (name, present[name]) not in ours:
            raise InputError(
                f"{out / name}: was edited, or not written by an export, and is in the way; "
                "move it, or use another folder"
            )
    # Listing old and new files together lets the next export clear up after an interrupted one.
    write_manifest(out / MANIFEST, ours)
    for name in names & present.keys():
        (out / name).unlink()
    for name in new:
        (out / name).parent.mkdir(exist_ok=True)
        (staging / name).replace(out / name)
    write_manifest(out / MANIFEST, set(new.items()))
