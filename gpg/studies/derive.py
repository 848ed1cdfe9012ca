"""What a data sheet implies: the derived keys, and how far the effective model holds."""

import math
from dataclasses import dataclass, field
from typing import Any

from gpg.config.assumptions import assumption_warnings
from gpg.config.derived import derived_values, is_replaced, shortest_pulse_time
from gpg.config.load import Config
from gpg.config.variation import ListsSection
from gpg.display import Tabulated
from gpg.model.device import Device
from gpg.model.platforms.effective import EffectiveModel
from gpg.model.pulses import REGISTERS


@dataclass(frozen=True)
class DerivedKey:
    """What the data sheet gives for one key. If `replaced`, the config's own value wins."""

    key: str
    value: float | dict[str, list[float]]
    source: str
    replaced: bool


@dataclass(frozen=True, eq=False)
class Derivation(Tabulated):
    r"""What `derive` returns. With units, frequencies are in rad/s and rates in 1/s.

    Without a `platform`, the attributes from `critical_photons` on are None or empty.

    Attributes:
        device: The section as it is simulated, with every key in bare numbers.
        noise: Likewise. A derived rate is added to the config's own.
        variation: Likewise.
        derived: For each derived key, its `value`, its `source`, and whether it is `replaced`.
        critical_photons: $\Delta^2 / 4 g^2$ of the qubit for which it is least.
        g: Each qubit's coupling, by register.
        neglected: For each term that the model leaves out, the most by which it shifts one qubit's
            frequency at the photon cap.
        zz_range: The lowest and the highest ZZ of any pair of transmons.
        cooperativity: $g^2 / \kappa \gamma$, where $\gamma$ is the atoms' linewidth or else the
            qubits' relaxation rate.
        port_relaxation: The chance that a qubit would relax through `readout_port` during one
            reading, if there were no Purcell filter.

    Examples:
        >>> sheet = {"kind": "two_level", "g": 1, "detuning": 100}
        >>> derivation: gpg.Derivation = gpg.derive({"code": [2, 2], "platform": sheet})
        >>> print(round(derivation.device["zz"], 6), round(derivation.device["max_photons"]))
        -0.02 500
    """

    device: dict[str, Any]
    noise: dict[str, Any]
    variation: dict[str, Any]
    derived: list[DerivedKey]
    warnings: list[str]
    version: str
    config: dict[str, Any] = field(repr=False)
    critical_photons: float | None = None
    g: dict[str, list[float]] = field(default_factory=dict)
    neglected: dict[str, float] = field(default_factory=dict)
    zz_range: tuple[float, float] | None = None
    cooperativity: float | None = None
    port_relaxation: float | None = None


def derive(config: Config) -> Derivation:
    file, resolved = config.file, config.resolved
    derived = [
        DerivedKey(key, _plain(value), source, is_replaced(file, key))
        for key, value, source in derived_values(file, config.model, config.experiment)
    ]
    return Derivation(
        **{section: resolved[section] for section in ("device", "noise", "variation")},
        derived=derived,
        warnings=assumption_warnings(config),
        **config.stamp,
        **(_validity(config, config.model) if config.model else {}),
    )


def _plain(value: float | ListsSection) -> float | dict[str, list[float]]:
    return dict(value) if isinstance(value, ListsSection) else float(value)


def _validity(config: Config, model: EffectiveModel) -> dict[str, Any]:
    sheet, device, noise = config.file.platform, config.experiment.device, config.file.noise.build()
    assert sheet is not None
    are_atoms = sheet.kind == "atoms"
    decays = noise.loss * (sheet.linewidth if are_atoms else noise.relaxation)
    # An atom's |1> has no transition to |0> that the mode could take up.
    port = 0.0 if are_atoms else device.readout_port * device.readout_time
    participation = max(qubit.participation for qubit in model.qubits)
    return {
        "critical_photons": model.critical_photons,
        "g": {register: [qubit.g for qubit in model.register(register)] for register in REGISTERS},
        "neglected": _neglected_shifts(model, device),
        "zz_range": (min(model.pair_zz), max(model.pair_zz)) if model.pair_zz else None,
        "cooperativity": min(qubit.g for qubit in model.qubits) ** 2 / decays if decays else None,
        "port_relaxation": -math.expm1(-port * participation) if port else None,
    }


def _neglected_shifts(model: EffectiveModel, device: Device) -> dict[str, float]:
    photons = device.max_photons
    shifts = {
        term.name: abs(term.coefficient) * photons**term.power
        for term in model.neglected
        if term.coefficient
    }
    if duration := shortest_pulse_time(device):
        # A field that turns at the rate ω is detuned from the qubit by Δ - ω.
        share = math.pi / duration * model.chi_sensitivity
        name = "the change of chi over the pulses' bandwidth, π/(the shortest pulse time)"
        shifts[name] = abs(model.chi) * photons * share
    return shifts
