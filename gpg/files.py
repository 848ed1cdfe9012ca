"""Writing files whole, keeping the user's edits, and locking a folder."""

import errno
import hashlib
import itertools
import json
import os
import platform
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gpg.errors import InputError

PREVIOUS = "previous"
_MANIFEST_VERSION = 1
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_HEARTBEAT_SECONDS, _STALE_SECONDS = 5, 60


def write_atomically(path: Path, content: bytes) -> None:
    """Whatever happens, `path` holds all of its old content or all of the new."""
    temporary = path.with_name(f".{path.name}.{os.urandom(6).hex()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def move_to_previous(folder: Path, paths: Iterable[Path]) -> Path:
    """Moves the files, in order, into a new numbered subfolder, and returns it."""
    numbered = (folder / PREVIOUS / str(number) for number in itertools.count(1))
    destination = next(path for path in numbered if not path.exists())
    destination.mkdir(parents=True)
    for path in paths:
        path.replace(destination / path.name)
    return destination


def refuse_newer_format(version: int, known: int, path: Path) -> None:
    if version > known:
        raise InputError(
            f"{path}: format_version is {version}, and this gpgsim reads {known}: "
            "upgrade gpgsim, or use another folder"
        )


def checksum(path: Path) -> str:
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def read_manifest(path: Path) -> set[tuple[str, str]] | None:
    """The names and checksums of the files that gpgsim wrote. None if it is no manifest."""
    if not path.exists():
        return set()
    try:
        manifest = json.loads(path.read_bytes())
        refuse_newer_format(manifest["format_version"], _MANIFEST_VERSION, path)
        return {(name, digest) for name, digest in manifest["files"]}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        return None


def write_manifest(path: Path, files: set[tuple[str, str]]) -> None:
    manifest = {"format_version": _MANIFEST_VERSION, "files": sorted(files)}
    write_atomically(path, json.dumps(manifest, indent=1).encode())


@contextmanager
def locked_folder(folder: Path, command: str) -> Iterator[None]:
    """Makes the folder, and holds it against other runs of the same command."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"{folder}: is a file, where {command} needs a folder") from None
    except (NotADirectoryError, PermissionError) as error:
        raise InputError(f"{folder}: cannot be the output folder: {error.strerror}") from None
    with try_lock(folder / (".lock" if command == "sweep" else f".{command}.lock")) as held:
        if not held:
            raise InputError(f"{folder}: the folder is in use by another {command}")
        yield


@contextmanager
def lock(path: Path) -> Iterator[None]:
    """Waits until the lock is free."""
    while True:
        with try_lock(path) as held:
            if held:
                yield
                return
        time.sleep(0.05)


@contextmanager
def try_lock(path: Path) -> Iterator[bool]:
    """Yields whether the lock was free. A holder that dies loses it."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            # filelock's own stand-in would wait for ever for a dead owner on another machine.
            held = bool(stack.enter_context(FileLock(path, timeout=0, fallback_to_soft=False)))
        except Timeout:
            held = False
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            held = stack.enter_context(_owner_file(path.with_suffix(".owner")))
        yield held


@contextmanager
def _owner_file(path: Path) -> Iterator[bool]:
    """A lock for network file systems that have none: a file that names its owner."""
    if _is_stale(path):
        # Of two processes that find it stale, the slower must not remove the faster one's new file.
        with _owner_file(path.with_name(f"{path.name}.removal")) as may_remove:
            if may_remove and _is_stale(path):
                path.unlink(missing_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{os.getpid()} {platform.node()}")
    except FileExistsError:
        yield False
        return
    released = threading.Event()

    def keep_fresh() -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=keep_fresh, daemon=True).start()
    try:
        yield True
    finally:
        released.set()
        path.unlink(missing_ok=True)


def _is_stale(path: Path) -> bool:
    """Whether its owner has died. One on another machine shows life by touching the file."""
    import psutil

    try:
        process, _, host = path.read_text("utf-8", "replace").partition(" ")
        touched = path.stat().st_mtime
        if host != platform.node() or not process.isdigit():
            return time.time() - touched > _STALE_SECONDS
        owner = psutil.Process(int(process))
        # A process that is younger than the file only has the owner's number.
        return bool(owner.status() == psutil.STATUS_ZOMBIE or owner.create_time() > touched + 60)
    except FileNotFoundError:
        return False
    except psutil.NoSuchProcess:
        return True
