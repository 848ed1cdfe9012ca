"""The memory that this process may use, and the refusal of work beyond it."""

from collections.abc import Iterator

from gpg.errors import InputError
from gpg.runtime.cgroups import cgroups, read_words

_ALWAYS_FITS = 1e8


def _cgroup_memory() -> Iterator[tuple[int, int]]:
    """Each limit, and the use that counts against it. Cached files do not: they make way."""
    for group in cgroups("memory"):
        limit = read_words(group / "memory.max") or read_words(group / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            words = read_words(group / "memory.stat")
            use = dict(zip(words[::2], words[1::2], strict=False))
            yield int(limit[0]), int(use.get("anon", use.get("total_rss", 0)))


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
