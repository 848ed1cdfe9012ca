"""The memory that this process may use, and the refusal of work beyond it."""

from collections.abc import Iterator

from gpg.errors import InputError
from gpg.runtime.cgroups import cgroups, read_words

_ALWAYS_FITS = 1e8
# A process is killed at the first two, and above `memory.high` it is slowed almost to a halt.
_CGROUP_LIMITS = ("memory.max", "memory.limit_in_bytes", "memory.high")
# What a cgroup cannot give back, in the words of v2 and then of v1. `shmem` includes tmpfs.
_HELD_IN_V2, _HELD_IN_V1 = ("anon", "shmem", "slab_unreclaimable"), ("total_rss", "total_shmem")


def _cgroup_memory() -> Iterator[tuple[int, int]]:
    """Each limit, and the use that counts against it. Cached files do not: they make way."""
    for group in cgroups("memory"):
        words = read_words(group / "memory.stat")
        use = dict(zip(words[::2], words[1::2], strict=False))
        held = sum(
            int(use.get(name, 0)) for name in (_HELD_IN_V2 if "anon" in use else _HELD_IN_V1)
        )
        for name in _CGROUP_LIMITS:
            if (limit := read_words(group / name)) and limit[0].isdigit():
                yield int(limit[0]), held


def total_memory() -> float:
    import psutil

    return float(min([psutil.virtual_memory().total, *(limit for limit, _ in _cgroup_memory())]))


def free_memory() -> float:
    """What this process and its children can still take together."""
    import psutil

    free = [max(limit - used, 0) for limit, used in _cgroup_memory()]
    return float(min([psutil.virtual_memory().available, *free]))


def available_bytes() -> float:
    """Free memory, within what `ulimit -v` and `ulimit -d` leave to this one process."""
    import psutil

    free = [free_memory()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        use = process.memory_info()
        for resource, used in ((psutil.RLIMIT_AS, use.vms), (psutil.RLIMIT_DATA, use.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                free.append(float(max(limit - used, 0)))
    return min(free)


def require_memory(needed: float, drivers: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. The size is set by {drivers}"
        )
