"""Pulse-level simulation of geometric phase gates. docs/commands.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpg import source as _source  # noqa: F401 (it hashes the source as it is now)
from gpg.errors import GpgError, InputError
from gpg.version import __version__

if TYPE_CHECKING:
    from gpg.api import budget, export, play, require, run, sweep, tune
    from gpg.pulse_types import (
        Couple,
        Delete,
        Displace,
        Drive,
        Homodyne,
        Insert,
        Reset,
        Rotate,
        Wait,
    )

__all__ = [
    "Couple",
    "Delete",
    "Displace",
    "Drive",
    "GpgError",
    "Homodyne",
    "InputError",
    "Insert",
    "Reset",
    "Rotate",
    "Wait",
    "__version__",
    "budget",
    "export",
    "play",
    "require",
    "run",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    # On first use, so that `gpgsim --help` loads no numerical library.
    if name not in __all__:
        raise AttributeError(f"module 'gpg' has no attribute {name!r}")
    value = getattr(import_module("gpg.model.pulses" if name[0].isupper() else "gpg.api"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
