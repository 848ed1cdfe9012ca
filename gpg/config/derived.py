"""The keys that follow from `platform` and `noise.t2_star`, and the warnings that go with them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpg.config.document import Problem
from gpg.config.sections import ConfigFile
from gpg.config.variation import ListsSection
from gpg.model.device import Device
from gpg.model.platforms.effective import EffectiveModel, Mixing
from gpg.model.pulses import REGISTERS
from gpg.protocol.experiment import Experiment

# Shares of the critical photon number: the default photon cap, and the largest without a warning.
_DEFAULT_CAP, _SAFE_CAP = 1 / 5, 1 / 3
# Two transitions are strongly mixed if each has more than this share of the other's excitation.
_STRONGLY_MIXED = 0.01
# The least duration of a pulse, in units of 1/|Δ|, that counts as far longer than that.
_ADIABATIC = 20.0


class DerivedValue(NamedTuple):
    """What a dotted key would be set to, and where that comes from."""

    key: str
    value: float | ListsSection
    source: str


def register_sizes(experiment: Experiment) -> tuple[int, int, int]:
    """The data's qubits at the start, those inserted, and the ancilla's if there is one."""
    qubits = experiment.dicke.qubits or experiment.code.qubits
    inserted = experiment.insertion.count * (experiment.kind in ("protocol", "syndrome"))
    output = experiment.output_code if experiment.kind == "protocol" else experiment.code
    return qubits, inserted, output.qubits


def _qubits_in_use(experiment: Experiment) -> tuple[int, int]:
    qubits, inserted, ancilla = register_sizes(experiment)
    return qubits + inserted, ancilla * experiment.has_ancilla


def effective_model(file: ConfigFile, experiment: Experiment) -> EffectiveModel | None:
    """A single stage may leave some of the listed qubits unused, but the whole protocol may not."""
    if file.platform is None:
        return None
    is_stage = experiment.kind != "protocol" or not experiment.has_ancilla
    return file.platform.model(_qubits_in_use(experiment), float(file.noise.loss), is_stage)


def derived_values(
    file: ConfigFile, model: EffectiveModel | None, experiment: Experiment
) -> list[DerivedValue]:
    """Those that the file replaces by writing the key itself are listed too."""
    found = []
    if model:
        found += [DerivedValue(*derived) for derived in model.derived]
        cap = _DEFAULT_CAP * model.critical_photons
        found.append(DerivedValue("device.max_photons", cap, "a fifth of the critical number"))
        if len({qubit.chi for qubit in model.qubits}) > 1:
            offsets = _chi_offsets(model, _qubits_in_use(experiment))
            found.append(
                DerivedValue("variation.chi", offsets, "each qubit's chi against the mean")
            )
    if file.noise.t2_star is not None:
        source = "√(2 (1 - T2*/T2)) / T2*"
        found.append(DerivedValue("variation.qubit_frequency", _ramsey_deviation(file), source))
    return found


def _chi_offsets(model: EffectiveModel, sizes: tuple[int, int]) -> ListsSection:
    lists = {
        register: [qubit.chi / model.chi - 1 for qubit in model.register(register)[:size]]
        for register, size in zip(REGISTERS, sizes, strict=True)
    }
    return ListsSection(**lists)


def _ramsey_deviation(file: ConfigFile) -> float:
    """The σ for which a Ramsey signal exp(-t/T2 - σ²t²/2) falls to 1/e at T2*."""
    if "qubit_frequency" in file.variation.model_fields_set:
        cause = "stands for variation.qubit_frequency, so give only one of the two"
        raise Problem(cause, "noise", "t2_star")
    noise, t2_star = file.noise.build(), float(file.noise.t2_star or 0)
    ratio = t2_star * (noise.dephasing + noise.relaxation / 2)
    if ratio > 1 + 1e-12:
        raise Problem(f"T2* cannot exceed T2, but is {ratio:.6g} T2", "noise", "t2_star")
    return math.sqrt(2 * (1 - ratio)) / t2_star if ratio < 1 - 1e-12 else 0.0


def is_replaced(file: ConfigFile, key: str) -> bool:
    """Whether the file's own value wins over a derived one. A derived rate adds to it instead."""
    section, _, name = key.partition(".")
    return section != "noise" and name in getattr(file, section).model_fields_set


def with_derived_keys(file: ConfigFile, derived: list[DerivedValue]) -> ConfigFile:
    """The file as if it had these keys written out."""
    for key, value, _ in derived:
        section, _, name = key.partition(".")
        update: dict[str, Any] = {} if is_replaced(file, key) else {name: value}
        if section == "noise":
            # The rates take the place of T1 and T2, which do not include the derived decay.
            rates = vars(file.noise.build())
            update = rates | {name: rates[name] + value, "t1": None, "t2": None}
        file = file.model_copy(update={section: getattr(file, section).model_copy(update=update)})
    return file


def shortest_pulse_time(device: Device) -> float:
    """The shortest of the device's pulse times, or 0 if its pulses are all instant."""
    times = device.displacement_time, device.rotation_time
    return min(filter(None, (max(time, device.shortest_pulse) for time in times)), default=0.0)


def platform_warnings(
    file: ConfigFile, model: EffectiveModel | None, experiment: Experiment
) -> Iterator[str]:
    """docs/platforms.md lists the conditions."""
    if model is None:
        return
    for key, _, source in derived_values(file, model, experiment):
        if is_replaced(file, key) and key != "device.max_photons":
            yield f"{key} is written in the config, and replaces the platform's value ({source})"
    yield from _mixing_warnings(model)
    cap, critical = experiment.device.max_photons, model.critical_photons
    upper = [(t.detuning / t.coupling) ** 2 / 4 for t in model.upper_transitions]
    if cap > _SAFE_CAP * (least := min([critical, *upper])):
        transition = " of the 1-2 transition" * (least < critical)
        yield (
            f"device.max_photons is {cap / least:.2g} times the critical photon number{transition}"
            f", {least:.3g}: the dispersive model holds only well below it"
        )
    if 0 < (periods := shortest_pulse_time(experiment.device) * model.least_detuning) < _ADIABATIC:
        yield (
            f"device.displacement_time or rotation_time is only {periods:.2g}/|Δ|: the dispersive "
            "model assumes that every pulse lasts far longer than 1/|Δ|"
        )


def _mixing_warnings(model: EffectiveModel) -> Iterator[str]:
    colliding = [pair for pair in model.collisions if pair.share > _STRONGLY_MIXED]
    if colliding:
        worst = max(colliding, key=lambda pair: pair.share)
        others = f", here and for {len(colliding) - 1} more pairs" * (len(colliding) > 1)
        yield (
            f"platform.qubit_frequency has a frequency collision: {worst.first} and {worst.second} "
            f"are only {abs(worst.detuning / worst.coupling):.2g} times their exchange coupling "
            f"apart, and are strongly mixed ({worst.share:.0%}). The model leaves that out{others}"
        )
    with_mode = [Mixing(q.name, "the mode", q.g, q.detuning) for q in model.qubits]
    worst = max((*with_mode, *model.upper_transitions), key=lambda pair: pair.share)
    if worst.share > _STRONGLY_MIXED:
        yield (
            f"platform: {worst.first} is strongly mixed with the mode ({worst.share:.1%}): its "
            f"coupling is {abs(worst.coupling / worst.detuning):.2g} of its detuning, and the "
            "dispersive model assumes far less"
        )
