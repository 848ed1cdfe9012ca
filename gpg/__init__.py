"""Pulse-level simulation of geometric phase gates. docs/python.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpg import source as _source  # noqa: F401 (it hashes the source as it is now)
from gpg.errors import GpgError, InputError
from gpg.version import __version__

if TYPE_CHECKING:
    from gpg.api import budget, derive, design, export, play, plot, require, run, show, sweep, tune
    from gpg.blocks import (
        codewords,
        conditional_displacement,
        geometric_phase_gate,
        measure_j,
        measure_weight,
        phase_gate,
        synthesise,
        twist,
        z_rotation,
    )
    from gpg.input_types import (
        Count,
        Couple,
        Delete,
        Device,
        Displace,
        Drive,
        Homodyne,
        Insert,
        Noise,
        Reset,
        Rotate,
        Schedule,
        Wait,
    )
    from gpg.model.pulses import Pulse
    from gpg.protocol.result import Score, Syndrome
    from gpg.results import PlayResult, RunResult
    from gpg.studies.budget import Budget
    from gpg.studies.derive import Derivation
    from gpg.studies.design import Design
    from gpg.studies.export import Exported
    from gpg.studies.require import Requirement
    from gpg.studies.tune import Tuning

__all__ = [
    "Budget", "Count", "Couple", "Delete", "Derivation", "Design", "Device", "Displace", "Drive",
    "Exported", "GpgError", "Homodyne", "InputError", "Insert", "Noise", "PlayResult", "Pulse",
    "Requirement", "Reset", "Rotate", "RunResult", "Schedule", "Score", "Syndrome", "Tuning",
    "Wait", "__version__", "budget", "codewords", "conditional_displacement", "derive", "design",
    "export", "geometric_phase_gate", "measure_j", "measure_weight", "phase_gate", "play", "plot",
    "require", "run", "show", "sweep", "synthesise", "tune", "twist", "z_rotation",
]  # fmt: skip
_HOMES = {
    "api": "budget derive design export play plot require run show sweep tune",
    "blocks": "codewords conditional_displacement geometric_phase_gate measure_j measure_weight "
    "phase_gate synthesise twist z_rotation",
    "model.device": "Device Noise",
    "model.program": "Schedule",
    "model.pulses": "Count Couple Delete Displace Drive Homodyne Insert Pulse Reset Rotate Wait",
    "protocol.result": "Score Syndrome",
    "results": "PlayResult RunResult",
    "studies.budget": "Budget",
    "studies.derive": "Derivation",
    "studies.design": "Design",
    "studies.export": "Exported",
    "studies.require": "Requirement",
    "studies.tune": "Tuning",
}


def __getattr__(name: str) -> Any:
    # On first use, so that `gpgsim --help` loads no numerical library.
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = value = getattr(import_module(f"gpg.{module}"), name)
            return value
    raise AttributeError(f"module 'gpg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
