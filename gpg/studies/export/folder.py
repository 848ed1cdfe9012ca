"""Replaces an earlier export in a folder, and nothing else that is there.

A manifest lists each exported file with its checksum. A file is only ever removed or replaced if
it is listed and unchanged.
"""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gpg.config.write import write_atomically
from gpg.errors import InputError
from gpg.studies.sweep.files import refuse_newer_format

FORMAT_VERSION = 1
MANIFEST = "export.json"
PROGRAM = "program.yaml"
PATHS = "paths"
WAVEFORMS = "waveforms"


@contextmanager
def replacing_export(out: Path) -> Iterator[Path]:
    """Yields an empty folder to write in, whose files then replace the export in `out`."""
    for folder in (out, out / PATHS, out / WAVEFORMS):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, where the export needs a folder")
    out.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(out / ".export.lock", timeout=0):
            listed = _read_manifest(out / MANIFEST)
            with tempfile.TemporaryDirectory(prefix=".export-", dir=out) as staging:
                yield Path(staging)
                _move_in(Path(staging), out, listed)
    except Timeout:
        raise InputError(f"{out}: another export is writing to this folder") from None


def _checksums(folder: Path) -> dict[str, str]:
    """Of the files in the places where an export writes."""
    files = [folder / PROGRAM, *folder.glob(f"{PATHS}/*"), *folder.glob(f"{WAVEFORMS}/*")]
    checksums = {}
    for file in filter(Path.is_file, files):
        with file.open("rb") as content:
            digest = hashlib.file_digest(content, "sha256").hexdigest()
        checksums[file.relative_to(folder).as_posix()] = digest
    return checksums


def _read_manifest(path: Path) -> set[tuple[str, str]]:
    if not path.exists():
        return set()
    try:
        manifest = json.loads(path.read_bytes())
        refuse_newer_format(manifest["format_version"], path)
        return {(name, checksum) for name, checksum in manifest["files"]}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}: is not an export's manifest; move it, or use another folder"
        ) from None


def _write_manifest(path: Path, files: set[tuple[str, str]]) -> None:
    manifest = {"format_version": FORMAT_VERSION, "files": sorted(files)}
    write_atomically(path, json.dumps(manifest, indent=1).encode())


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
    _write_manifest(out / MANIFEST, ours)
    for name in names & present.keys():
        (out / name).unlink()
    for name in new:
        (out / name).parent.mkdir(exist_ok=True)
        (staging / name).replace(out / name)
    _write_manifest(out / MANIFEST, set(new.items()))
