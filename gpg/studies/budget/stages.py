"""The stages of a sequence: when each is played, and the experiment with noise in only some."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

from gpg.model.device import STRAY_TERMS, Environment
from gpg.model.program import Node, Outcome, Step, paths
from gpg.model.pulses import Rotate, added_qubits
from gpg.protocol.averaging import as_played
from gpg.protocol.builder import duration
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.score import score_channel
from gpg.studies.budget.causes import PORT, PULSE_TIMES, compile_with_only
from gpg.studies.budget.result import Span

# One stage may compensate for these on another's behalf, so no stage can be without them.
KEPT_IN_EVERY_STAGE = frozenset((PULSE_TIMES, PORT, *STRAY_TERMS))


def routes(node: Node) -> list[tuple[Step, ...]]:
    """Each path's steps as the tree has them, with their `parts`."""
    if node.readout is None:
        return [node.steps]
    lead = (*node.steps, node.readout.pointer)
    return [(*lead, *rest) for outcome in node.readout.outcomes for rest in routes(outcome.node)]


def spans(steps: Iterable[Step]) -> list[Span]:
    """When each stage that takes time begins and ends, with joined steps taken apart."""
    found: list[Span] = []
    start = 0.0
    for part in (part for step in steps for part in step.parts or (step,)):
        end = start + duration(part)
        if found and found[-1].stage == part.stage:
            found[-1] = replace(found[-1], end=end)
        elif end > start:
            found.append(Span(part.stage, start, end))
        start = end
    return found


def longest_route(compiled: Compiled) -> tuple[Step, ...]:
    every = (route for case in compiled.cases for route in routes(case.root))
    return max(every, key=lambda route: duration(*route))


def time_by_stage(compiled: Compiled) -> dict[str, float]:
    """The time of each stage, summed over all paths."""
    times: dict[str, float] = defaultdict(float)
    for route in (route for case in compiled.cases for route in routes(case.root)):
        for span in spans(route):
            times[span.stage] += span.end - span.start
    return times


def stage_names(compiled: Compiled) -> list[str]:
    """The steps that hold a pulse, in the order in which they are first played."""
    every = [path for case in compiled.cases for path in paths(case.root)]
    steps = [step for path in sorted(every, key=lambda p: -len(p.steps)) for step in path.steps]
    # A bare rotation may be played early, on behalf of a later stage.
    steps.sort(key=lambda step: all(isinstance(pulse, Rotate) for pulse in step.pulses))
    played = (step.stage for step in steps if not all(map(added_qubits, step.pulses)))
    return list(dict.fromkeys(played))


def reading_stages(node: Node) -> set[str]:
    """The stages that end in a reading."""
    if node.readout is None:
        return set()
    later = (reading_stages(outcome.node) for outcome in node.readout.outcomes)
    return {node.readout.pointer.stage.rpartition("+")[2]}.union(*later)


def score_in_stages(experiment: Experiment, on: frozenset[str], stages: Collection[str]) -> Score:
    """The score with these causes switched on in these stages alone."""
    compiled, variant = compile_with_only(experiment, on)
    noisy, environment = as_played(
        compiled, variant.calibration, Environment(variant.device, variant.noise)
    )
    noiseless, elsewhere = compile_with_only(experiment, KEPT_IN_EVERY_STAGE)
    cases = tuple(
        replace(case, root=_mix_stages(case.root, other.root, stages))
        for case, other in zip(noisy.cases, noiseless.cases, strict=True)
    )
    return score_channel(replace(noisy, cases=cases), elsewhere, dict.fromkeys(stages, environment))


def _mix_stages(noisy: Node, noiseless: Node, stages: Collection[str]) -> Node:
    steps = noisy.steps
    # A step that only corrects for the loss has no noiseless counterpart.
    if len(noiseless.steps) == len(steps):
        pairs = zip(steps, noiseless.steps, strict=True)
        steps = tuple(step if step.stage in stages else other for step, other in pairs)
    if noisy.readout is None or noiseless.readout is None:
        return replace(noisy, steps=steps)
    outcomes = tuple(
        Outcome(outcome.labels, _mix_stages(outcome.node, other.node, stages))
        for outcome, other in zip(noisy.readout.outcomes, noiseless.readout.outcomes, strict=True)
    )
    chosen = noisy.readout if noisy.readout.pointer.stage in stages else noiseless.readout
    readout = replace(chosen, outcomes=outcomes)
    return replace(noisy, steps=steps, readout=readout)
