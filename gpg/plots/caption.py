"""The lines above a figure that name its code and its device, so that it can be passed on alone."""

import json
import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from gpg.config.derived import is_replaced
from gpg.config.keys import VARIANT
from gpg.config.load import Config, load_config
from gpg.config.schedule import load_schedule
from gpg.config.units import frequency_text, time_text
from gpg.gates.timing import playable
from gpg.model.device import Device, Noise
from gpg.model.program import Schedule
from gpg.protocol.experiment import Experiment
from gpg.studies.sweep.results import axis_keys

_FONT_SIZE = 6.5
_LETTERS_AN_INCH, _INCHES_A_LINE = 19.5, 0.11
# It holds a quantity together where the lines are broken.
_NO_BREAK = "\N{NO-BREAK SPACE}"
_TASKS = {
    "encode": "encoding",
    "syndrome": "syndrome measurement",
    "dicke": "Dicke state",
    "state": "state preparation",
}
# What a platform derives depends on its own figures, and on how many qubits there are.
_CHANGES_DERIVED = (
    *("platform", "code", "experiment", "gate", "dicke.qubits", "state"),
    *("insertion.count", "deletion.count", "protocol.recovery", "protocol.output_code"),
)
# Each part of a caption, with the keys that decide it.
_Parts = Iterator[tuple[str, tuple[str, ...]]]


def captioned(figures: Iterable[tuple[str, Figure]], caption: str) -> Iterator[tuple[str, Figure]]:
    """Each figure grows by the caption's lines, which stand above any title that it has."""
    for name, figure in figures:
        if caption:
            width, height = figure.get_size_inches()
            lines = textwrap.wrap(caption, int(_LETTERS_AN_INCH * width), break_on_hyphens=False)
            lines = [line.replace("$", r"\$") for line in lines]
            figure.set_size_inches(width, height + _INCHES_A_LINE * len(lines) + 0.05)
            title = "\n".join(filter(None, (*lines, figure.get_suptitle())))
            figure.suptitle(title, fontsize=_FONT_SIZE)
        yield name, figure


def describe(subject: Experiment | Schedule, has_units: bool, varied: Collection[str] = ()) -> str:
    """The code or the register, the device and its main noise, but for the `varied` keys."""
    sentences = (
        _of_schedule(subject) if isinstance(subject, Schedule) else _of_experiment(subject),
        _of_device(subject.device, has_units, isinstance(subject, Experiment)),
        _of_noise(subject.noise, has_units),
    )
    kept = ([text for text, keys in parts if not _overlap(keys, varied)] for parts in sentences)
    return "; ".join(", ".join(parts) for parts in kept if parts)


def describe_config(config: Config, has_units: bool, varied: Collection[str]) -> str:
    """Also without the terms that a platform derives from the `varied` keys.

    The noise is the file's own, since the Purcell decay that is added to it may vary too.
    """
    sheet, changing = config.file.platform, list(varied)
    if _overlap(_CHANGES_DERIVED if sheet else ("platform",), varied):
        derived = ["device.kerr", "device.zz", "device.max_photons"]
        if not (sheet and sheet.chi) or _overlap(("platform.chi", "platform.g"), varied):
            derived.append("device.chi")
        changing += [key for key in derived if not is_replaced(config.file, key)]
    experiment = replace(config.experiment, noise=config.file.noise.build())
    return describe(experiment, has_units, changing)


def _overlap(keys: Iterable[str], others: Iterable[str]) -> bool:
    """Whether one of the dotted keys is one of the others, or lies within it, or holds it."""
    return any(
        f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}.")
        for key, other in product(keys, others)
    )


def _of_experiment(experiment: Experiment) -> _Parts:
    label = experiment.code.label
    if experiment.kind not in ("dicke", "state"):
        yield label if label.endswith("code") else f"code {label}", ("code",)
    if experiment.kind == "protocol":
        yield f"recovery: {experiment.protocol.recovery}", ("experiment", "protocol.recovery")
    elif experiment.kind == "gate":
        name = experiment.gate if isinstance(experiment.gate, str) else "logical"
        yield f"{name} gate", ("experiment", "gate")
    else:
        yield _TASKS[experiment.kind], ("experiment",)
    if experiment.kind in ("dicke", "state"):
        qubits = len(experiment.state) - 1 if experiment.state else experiment.dicke.qubits
        yield f"{qubits or experiment.code.qubits} qubits", ("code", "dicke.qubits", "state")


def _of_schedule(schedule: Schedule) -> _Parts:
    ancilla = f" + {schedule.ancilla_qubits}" * bool(schedule.ancilla_qubits)
    plural = "s" * (schedule.qubits + schedule.ancilla_qubits > 1)
    yield f"schedule on {schedule.qubits}{ancilla} qubit{plural}", ("qubits", "ancilla_qubits")


def _equals(name: str, value: str) -> str:
    return f"{name} = {value}".replace(" us", " µs").replace("-", "−").replace(" ", _NO_BREAK)


def _of_device(device: Device, has_units: bool, is_compiled: bool) -> _Parts:
    yield f"{device.coupling} coupling", ("device.coupling",)
    for key, name in (("chi", "χ"), ("kerr", "K"), ("zz", "ZZ")):
        if value := getattr(device, key):
            text = _equals(f"{name}/2π" if has_units else name, frequency_text(value, has_units))
            yield text, (f"device.{key}",)
    if is_compiled:
        yield f"at most {device.max_photons:.4g} photons", ("device.max_photons",)
        duration = playable(device).rotation_time
        time = time_text(duration) if has_units else f"{duration:.3g}"
        pulses = _equals("π pulse", time) if duration else "instant rotations"
        limits = () if device.rotation_time else ("device.shortest_pulse", "device.clock")
        yield pulses, ("device.rotation_time", *limits)


def _of_noise(noise: Noise, has_units: bool) -> _Parts:
    of_t1, of_t2 = ("noise.relaxation", "noise.t1"), ("noise.dephasing", "noise.t2")
    if has_units:
        rates = {
            "1/κ": (noise.loss, ("noise.loss",)),
            "T₁": (noise.relaxation, of_t1),
            "T₂": (noise.dephasing + noise.relaxation / 2, (*of_t1, *of_t2)),
        }
    else:
        rates = {
            "κ": (noise.loss, ("noise.loss",)),
            "relaxation": (noise.relaxation, of_t1),
            "dephasing": (noise.dephasing, of_t2),
        }
    for name, (rate, keys) in rates.items():
        if rate:
            yield _equals(name, time_text(1 / rate) if has_units else f"{rate:.3g}"), keys
    if noise.homodyne_efficiency < 1:
        yield _equals("η", f"{noise.homodyne_efficiency:.3g}"), ("noise.homodyne_efficiency",)


def describe_sweep(results: xr.Dataset) -> str:
    """What all of a sweep's points have in common."""
    kind = "schedule" if "schedule" in results.attrs else "config"
    if kind not in results.attrs:
        return ""
    resolved = json.loads(results.attrs[kind])
    written = json.loads(results.attrs.get(f"written_{kind}", "{}"))
    sweep = written.get("sweep") or {}
    varied = axis_keys(results)
    varied += [key for keys in (sweep.get(VARIANT) or {}).values() for key in _leaves(keys or {})]
    varied += [str(key) for axis in sweep.values() for key in _named_targets(axis)]
    has_units = results["duration"].attrs.get("units") == "s"
    if kind == "schedule":
        return describe(load_schedule(resolved), has_units, varied)
    # Only the written config tells which keys a platform derived.
    has_platform = written and (written.get("platform") or _overlap(("platform",), varied))
    return describe_config(load_config(written if has_platform else resolved), has_units, varied)


def _leaves(written: Mapping[str, Any]) -> Iterator[str]:
    for key, value in written.items():
        is_section = isinstance(value, dict) and value
        yield from (f"{key}.{leaf}" for leaf in _leaves(value)) if is_section else (key,)


def _named_targets(axis: Any) -> list[Any]:
    """The keys that a schedule's named axis sets or scales."""
    targets = (axis.get("sets") or axis.get("scales") or []) if isinstance(axis, dict) else []
    return targets if isinstance(targets, list) else [targets]
