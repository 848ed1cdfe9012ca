"""Finds the Linux control groups by which a container or a batch job limits this process."""

from collections.abc import Iterator
from pathlib import Path

_OWN_CGROUPS, _CGROUP_MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def read_words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups, v1 and v2, and of every one that encloses them."""
    for line in read_words(_OWN_CGROUPS) or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if path and (not controllers or controller in controllers.split(",")):
            mount, parts = _CGROUP_MOUNT / (controllers and controller), Path(path).parts[1:]
            # A container may be told the host's path, and have only its own end of it mounted.
            while parts and not mount.joinpath(*parts).is_dir():
                parts = parts[1:]
            yield from (mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))
