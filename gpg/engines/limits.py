"""Refuses work that would not fit in memory, or would never end."""

import contextlib
from pathlib import Path

from gpg.errors import InputError

MOST_STEPS = 1_000_000
_ALWAYS_FITS = 1e8


def too_many_steps(duration: float | None) -> InputError:
    pulse = f"a pulse of duration {duration:g}" if duration else "a rotation"
    return InputError(
        f"{pulse} needs more than {MOST_STEPS:,} steps: it is far too long for device.chi, "
        "device.kerr, a detuning or a rate under noise. Check their units"
    )


def available_bytes() -> float:
    """Free memory, within the limit of the container and of the process."""
    import psutil

    limits = [float(psutil.virtual_memory().available)]
    with contextlib.suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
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
