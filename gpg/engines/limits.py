"""The memory and cores that this process may use, and the refusal of work beyond them."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gpg.errors import InputError

MOST_STEPS = 1_000_000
_ALWAYS_FITS = 1e8
_OWN_CGROUPS, _CGROUP_MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def too_many_steps(duration: float | None) -> InputError:
    pulse = f"a pulse of duration {duration:g}" if duration else "a rotation"
    return InputError(
        f"{pulse} needs more than {MOST_STEPS:,} steps: it is far too long for device.chi, "
        "device.kerr, a detuning or a rate under noise. Check their units"
    )


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups, v1 and v2, and of every one that encloses them."""
    for line in _words(_OWN_CGROUPS) or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if path and (not controllers or controller in controllers.split(",")):
            mount, parts = _CGROUP_MOUNT / (controllers and controller), Path(path).parts[1:]
            # A container may be told the host's path, and have only its own end of it mounted.
            while parts and not mount.joinpath(*parts).is_dir():
                parts = parts[1:]
            yield from (mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def _cgroup_memory() -> Iterator[tuple[int, int]]:
    """Each limit, and the use that counts against it. Cached files do not: they make way."""
    for group in _cgroups("memory"):
        limit = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            words = _words(group / "memory.stat")
            use = dict(zip(words[::2], words[1::2], strict=False))
            yield int(limit[0]), int(use.get("anon", use.get("total_rss", 0)))


def usable_cores() -> int:
    """A batch job may be bound to a few of a node's cores, and a container to a share of time."""
    bound = hasattr(os, "sched_getaffinity")
    cores = [len(os.sched_getaffinity(0)) if bound else os.cpu_count() or 1]
    for group in _cgroups("cpu"):
        in_v1 = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        with suppress(ValueError):  # Without a quota, v2 has "max" and v1 has -1.
            quota, period = map(int, _words(group / "cpu.max") or in_v1)
            cores += [math.ceil(quota / period)] * (quota > 0)
    return min(cores)


def total_memory() -> float:
    import psutil

    return float(min([psutil.virtual_memory().total, *(limit for limit, _ in _cgroup_memory())]))


def free_memory() -> float:
    """What this process and its children can still take together."""
    import psutil

    free = [max(limit - used, 0) for limit, used in _cgroup_memory()]
    return float(min([psutil.virtual_memory().available, *free]))


def available_bytes() -> float:
    """Free memory, within the limit of this one process."""
    import psutil

    limits = [free_memory()]
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(float(address_space))
    return min(limits)


def require_memory(needed: float, drivers: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. The size is set by {drivers}"
        )
