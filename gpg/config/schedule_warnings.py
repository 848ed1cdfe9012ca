"""Warnings for a schedule that ignores or violates the limits of its device."""

from collections.abc import Iterator

from gpg.config.assumptions import ambiguous_state, unused_terms
from gpg.config.schedule import LoadedSchedule
from gpg.gates.timing import broken_limits
from gpg.model.brightness import peak_photons
from gpg.model.device import PULSE_LIMITS, Device, Environment
from gpg.model.program import Schedule
from gpg.model.pulses import Count, Displace, Homodyne, Insert, Reset, Rotate, Wait

# These limits bear on a schedule too: on how it is played, checked or exported.
_OF_SCHEDULES = ("coupling", "clock", "shortest_pulse", "max_drive", "anharmonicity")
# An export takes the length of a reading and of a reset from these.
_OF_EXPORTS = (*_OF_SCHEDULES, "readout_time", "reset_time")
_NO_EFFECT = "device.{} has no effect on a schedule, whose pulses are played as they are written"


def schedule_warnings(loaded: LoadedSchedule, from_file: bool = True) -> list[str]:
    """The limits on pulses guide the compiler, and a schedule is played as it stands.

    In Python one device serves the building blocks too, so a limit that is kept is no mistake.
    """
    schedule = loaded.schedule
    found = [
        _NO_EFFECT.format(name)
        for name in _limits_set(schedule.device, but=_OF_SCHEDULES)
        if from_file or _ignores_limit(schedule, name)
        if not (name == "readout_time" and from_file and _needs_readout_time(schedule))
    ]
    found += _unplayable_pulses(loaded, "simulated")
    found += unused_terms(Environment(schedule.device, schedule.noise, schedule.variation))
    for index, pulse in zip(loaded.places, schedule.pulses, strict=True):
        if isinstance(pulse, Insert):
            found += ambiguous_state(f"pulses[{index}].state", pulse.state)
    return found


def export_warnings(loaded: LoadedSchedule) -> list[str]:
    """For what the schedule says, but the exported pulses do not follow."""
    found = [
        _NO_EFFECT.format(name) for name in _limits_set(loaded.schedule.device, but=_OF_EXPORTS)
    ]
    found += _unplayable_pulses(loaded, "exported")
    if loaded.file.sweep:
        found.append(
            f"the sweep over {', '.join(loaded.file.sweep)} is not exported, only the pulses as "
            "they are written. Choose a point with --set AXIS=VALUE, and set controller.full_scale "
            "so that every point's program has the same scale"
        )
    return found


def _limits_set(device: Device, but: tuple[str, ...]) -> list[str]:
    names = (name for name in PULSE_LIMITS if name not in but)
    return [name for name in names if getattr(device, name) != getattr(Device, name)]


def _needs_readout_time(schedule: Schedule) -> bool:
    """A controller's program takes the length of an instant reading from `device.readout_time`."""
    return any(isinstance(p, Count | Homodyne) and not p.duration for p in schedule.pulses)


def _unplayable_pulses(loaded: LoadedSchedule, verb: str) -> Iterator[str]:
    """For each of the controller's limits, the first pulse that breaks it."""
    device, found = loaded.schedule.device, {}
    for index, pulse in reversed(list(zip(loaded.places, loaded.schedule.pulses, strict=True))):
        for name in broken_limits(device, pulse):
            found[name] = f"pulses[{index}] violates device.{name}, and is {verb} as written"
    yield from found.values()


def _ignores_limit(schedule: Schedule, name: str) -> bool:
    device, pulses = schedule.device, schedule.pulses
    if name == "max_photons":
        qubits = schedule.qubits, schedule.ancilla_qubits
        return peak_photons(pulses, *qubits, Environment(device)) > device.max_photons * 1.01
    if name == "pulse_shape":
        timed = (p for p in pulses if isinstance(p, Displace | Rotate) and p.duration)
        return any(pulse.shape != device.pulse_shape for pulse in timed)
    if name in ("displacement_time", "rotation_time"):
        driven = Displace if name == "displacement_time" else Rotate
        return any(isinstance(pulse, driven) and not pulse.duration for pulse in pulses)
    if name == "readout_port":
        return any(isinstance(pulse, Homodyne) and not pulse.port for pulse in pulses)
    if name == "feedback_time":
        return False
    closing = Homodyne if name == "readout_time" else Reset
    return any(
        not any(isinstance(p, Wait) for p in pulses[:index])
        for index, pulse in enumerate(pulses)
        if isinstance(pulse, closing) and not pulse.duration
    )
