"""Regroups the steps around a count, which does not end the mode's excursion."""

from collections.abc import Iterable, Sequence

from gpg.model.program import Readout, Step
from gpg.model.pulses import Displace, Drive, Homodyne, Pulse, Reset


def _open_from(pulses: Sequence[Pulse], is_warm: bool) -> int:
    """Where the last excursion begins, or the end if that leaves the mode initialised.

    A warm mode becomes correlated with the spins even without a drive.
    """
    closings = [i for i, pulse in enumerate(pulses) if isinstance(pulse, Reset | Homodyne)]
    first = closings[-1] + 1 if closings else 0
    is_lit = is_warm or any(
        isinstance(pulse, Displace) or (isinstance(pulse, Drive) and any(pulse.mode))
        for pulse in pulses[first:]
    )
    return first if is_lit else len(pulses)


def joined_while_lit(steps: Iterable[Step], is_warm: bool) -> list[Step]:
    """Each step that leaves light in the mode is joined to the next."""
    joined: list[Step] = []
    for step in steps:
        if joined and _open_from(joined[-1].pulses, is_warm) < len(joined[-1].pulses):
            joined[-1] = Step(joined[-1].stage, joined[-1].pulses + step.pulses)
        else:
            joined.append(step)
    return joined


def split_at_count(step: Step, readout: Readout, is_warm: bool) -> tuple[Step, list[Step]]:
    """What the outcomes share of the step before a count, and the rest with each one's window."""
    first = _open_from(step.pulses, is_warm)
    shared = step if first == len(step.pulses) else Step(step.stage, step.pulses[:first])
    return shared, [Step(step.stage, (*step.pulses[first:], count)) for count in readout.windows]
