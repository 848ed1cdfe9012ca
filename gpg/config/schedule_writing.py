"""A schedule and its parts as plain data in bare numbers, which can be read again."""

import math
from collections.abc import Iterable
from typing import Any

from gpg.config.limits import FORMAT_VERSION
from gpg.config.states import pairs, portable_state
from gpg.config.variation import variation_mapping
from gpg.config.waveform_table import LANES
from gpg.model import pulses
from gpg.model.device import STRAY_TERMS, Calibration, Device, Noise
from gpg.model.program import Schedule
from gpg.model.pulses import Pulse

# The fields of a pulse that are written only if they differ from these defaults.
_OPTIONAL = {"coupled": False, "register": "data", "shape": "square", "position": None, "port": 0}


def pulse_mapping(pulse: Pulse) -> dict[str, Any]:
    """The pulse as a schedule holds it, without the optional fields that are at their defaults."""
    written: dict[str, Any] = {"op": type(pulse).__name__.lower()}
    match pulse:
        case pulses.Displace():
            amplitude = complex(pulse.amplitude)
            written["amplitude"] = [amplitude.real + 0.0, amplitude.imag + 0.0]
        case pulses.Rotate():
            written |= {"angle": float(pulse.angle), "phase": float(pulse.phase)}
        case pulses.Drive():
            written |= {name: pairs(lane) for name in LANES if len(lane := getattr(pulse, name))}
        case pulses.Insert():
            written["state"] = portable_state(pulse.state)
        case pulses.Homodyne():
            low = None if pulse.low == -math.inf else float(pulse.low)
            high = None if pulse.high == math.inf else float(pulse.high)
            written |= {"phase": float(pulse.phase), "keep": [low, high]}
        case pulses.Count():
            written["keep"] = [int(pulse.low), None if pulse.high == math.inf else int(pulse.high)]
    if pulse.duration or isinstance(pulse, pulses.Couple | pulses.Wait):
        written["duration"] = float(pulse.duration)
    for name, default in _OPTIONAL.items():
        if getattr(pulse, name, default) != default:
            written[name] = getattr(pulse, name)
    return written


def changed_fields(value: Any, names: Iterable[str], default: Any) -> dict[str, Any]:
    return {n: getattr(value, n) for n in names if getattr(value, n) != getattr(default, n)}


def device_mapping(device: Device) -> dict[str, Any]:
    """The Hamiltonian. The pulse times and the photon cap are already in the pulses."""
    return {"chi": device.chi} | changed_fields(device, (*STRAY_TERMS, "coupling"), Device)


def noise_mapping(noise: Noise) -> dict[str, Any]:
    return changed_fields(noise, vars(noise), Noise)


def schedule_mapping(schedule: Schedule) -> dict[str, Any]:
    """The schedule in bare numbers, without the optional keys that are at their defaults."""
    written: dict[str, Any] = {"format_version": FORMAT_VERSION, "qubits": schedule.qubits}
    optional = ("ancilla_qubits", "output", "prior", "tolerance", "engine")
    written |= changed_fields(schedule, optional, Schedule)
    written["initial"] = pairs(schedule.initial)
    if schedule.ancilla_initial is not None:
        written["ancilla_initial"] = pairs(schedule.ancilla_initial)
    written |= {"device": device_mapping(schedule.device), "noise": noise_mapping(schedule.noise)}
    if schedule.variation != Schedule.variation:
        spreads = variation_mapping(schedule.variation)
        written["variation"] = {name: spread for name, spread in spreads.items() if spread}
    if drift := changed_fields(schedule.drift, vars(schedule.drift), Calibration):
        written["drift"] = drift
    return written | {"pulses": [pulse_mapping(pulse) for pulse in schedule.pulses]}
