"""A schedule of the user's own, as a tree with one path for the export."""

from collections.abc import Callable, Sequence
from pathlib import Path

from gpg.config.assumptions import assumption_warnings
from gpg.config.document import KeyPath, Source
from gpg.config.load import Config
from gpg.config.schedule import LoadedSchedule
from gpg.config.schedule_pulses import DriveSection
from gpg.config.schedule_sweep import load_swept
from gpg.config.schedule_warnings import export_warnings
from gpg.config.text import user_path
from gpg.config.waveform_table import LANES
from gpg.gates.timing import is_on_clock, next_tick
from gpg.model.program import Node, Schedule, Step
from gpg.model.pulses import Count, Couple, Drive, Homodyne, Pulse, Reset, Wait
from gpg.studies.waveforms import is_instant_drive, marked_window


def load_to_export(
    source: Source | Schedule, overrides: Sequence[str], warn: Callable[[str], None]
) -> Config | LoadedSchedule:
    """Reads a schedule or a config, whichever the source is."""
    loaded = load_swept(source, overrides)
    if isinstance(loaded, Config):
        found = assumption_warnings(loaded)
    else:
        found = [*loaded.sweep_warnings, *export_warnings(loaded)]
    for message in found:
        warn(message)
    return loaded


def input_files(loaded: LoadedSchedule) -> list[Path]:
    """The schedule's own file and its waveform files."""
    drives = (pulse for pulse in loaded.file.pulses if isinstance(pulse, DriveSection))
    waveforms = [drive.path(loaded.folder) for drive in drives if drive.file is not None]
    return [user_path(loaded.origin.name), *waveforms]


def check_pulses(loaded: LoadedSchedule, on_clock: bool) -> None:
    """Refuses a pulse that has no waveform, and with `on_clock` one that ends between ticks."""
    device = loaded.schedule.device
    for place, pulse in zip(loaded.places, loaded.schedule.pulses, strict=True):
        if is_instant_drive(pulse):
            cause = "is 0, and an instant pulse has no waveform; set it"
            raise loaded.origin.error(("pulses", place, "duration"), cause)
        times: dict[KeyPath, float] = {("pulses", place): pulse.duration}
        if isinstance(pulse, Homodyne | Count | Reset) and not pulse.duration:
            times["device", _window_key(pulse)] = marked_window(pulse, device)[1]
        for path, time in times.items():
            if on_clock and not is_on_clock(device, time):
                cause = f"lasts {time / device.clock:.6g} ticks of device.clock, not a whole number"
                raise loaded.origin.error(path, cause)


def as_tree(schedule: Schedule, warn: Callable[[str], None]) -> Node:
    """The pulses, in steps that end with each reading.

    A controller takes time to read and to reset, where a schedule may do so at once. So each of
    these is preceded by the part of that wait which the schedule lacks.
    """
    steps: list[Step] = []
    pulses: list[Pulse] = []
    delaying: set[str] = set()
    for index, pulse in enumerate(schedule.pulses, start=1):
        if isinstance(pulse, Homodyne | Count | Reset) and not pulse.duration:
            _, window = marked_window(pulse, schedule.device)
            if (lacking := window - _idle_time(pulses)) > 1e-9 * window:
                pulses.append(Wait(next_tick(schedule.device, lacking)))
                if any(later.duration for later in schedule.pulses[index:]):
                    delaying.add(_window_key(pulse))
        pulses.append(pulse)
        if isinstance(pulse, Homodyne | Count) or index == len(schedule.pulses):
            steps, pulses = [*steps, Step("schedule", tuple(pulses))], []
    for key in sorted(delaying):
        noun = "reset" if key == "reset_time" else "reading"
        warn(
            f"a {noun} follows no wait of device.{key}, so the program adds one, and its later "
            "pulses come later than in the schedule"
        )
    return Node(tuple(steps), output="ancilla" if schedule.output == "ancilla" else "data")


def _window_key(pulse: Homodyne | Count | Reset) -> str:
    return "reset_time" if isinstance(pulse, Reset) else "readout_time"


def _idle_time(pulses: Sequence[Pulse]) -> float:
    """For how long nothing has been driven when these pulses end."""
    idle = 0.0
    for pulse in reversed(pulses):
        if not isinstance(pulse, Wait | Couple | Drive):
            break
        lanes = [getattr(pulse, lane) for lane in LANES] if isinstance(pulse, Drive) else []
        # The share of the pulse that has passed when its last sample other than 0 ends.
        driven = max(
            ((index + 1) / len(lane) for lane in lanes for index, x in enumerate(lane) if x),
            default=0.0,
        )
        idle += pulse.duration * (1 - driven)
        if driven:
            break
    return idle
