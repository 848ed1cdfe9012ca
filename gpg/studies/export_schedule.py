"""A schedule of the user's own, as a tree with one path for the export."""

from collections.abc import Callable, Sequence
from itertools import takewhile

from gpg.config.assumptions import assumption_warnings
from gpg.config.document import Source
from gpg.config.load import Config
from gpg.config.schedule import LoadedSchedule
from gpg.config.schedule_sweep import load_swept
from gpg.config.schedule_warnings import export_warnings
from gpg.model.program import Node, Schedule, Step
from gpg.model.pulses import Count, Couple, Homodyne, Pulse, Wait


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


def as_tree(schedule: Schedule, warn: Callable[[str], None]) -> Node:
    """The pulses, in steps that end with each reading.

    A controller reads for `device.readout_time`, where a schedule may read at once. So a reading
    that takes no time is preceded by the part of that wait which the schedule lacks.
    """
    steps: list[Step] = []
    pulses: list[Pulse] = []
    for index, pulse in enumerate(schedule.pulses, start=1):
        reads = isinstance(pulse, Homodyne | Count)
        if reads and not pulse.duration:
            waits = takewhile(lambda one: isinstance(one, Wait | Couple), reversed(pulses))
            lacking = schedule.device.readout_time - sum(wait.duration for wait in waits)
            if lacking > 1e-9 * schedule.device.readout_time:
                pulses.append(Wait(lacking))
                if any(later.duration for later in schedule.pulses[index:]):
                    warn(
                        "a reading follows no wait of device.readout_time, so the program adds "
                        "one, and its later pulses come later than in the schedule"
                    )
        pulses.append(pulse)
        if reads or index == len(schedule.pulses):
            steps, pulses = [*steps, Step("schedule", tuple(pulses))], []
    return Node(tuple(steps), output="ancilla" if schedule.output == "ancilla" else "data")
