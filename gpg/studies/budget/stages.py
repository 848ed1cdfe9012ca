"""An experiment in which one stage is real and the others are quiet."""

from collections.abc import Collection
from dataclasses import replace

from gpg.model.device import STRAY_TERMS, Environment
from gpg.model.program import Node, Outcome, Readout, paths
from gpg.model.pulses import Rotate
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.score import as_played, score_channel
from gpg.studies.budget.causes import PULSE_TIMES, compile_with_only

# One stage may compensate for these on another's behalf, so no stage can be without them.
_KEPT_WHEN_QUIET = (PULSE_TIMES, *STRAY_TERMS)


class Stages:
    """`names` are the stages that hold a pulse, in the order in which they are first played."""

    def __init__(self, compiled: Compiled, experiment: Experiment) -> None:
        self._real, self._environment = as_played(compiled, experiment)
        self._quiet, self._experiment = compile_with_only(experiment, _KEPT_WHEN_QUIET)
        routes = [path for case in compiled.cases for path in paths(case.root)]
        steps = [
            step for path in sorted(routes, key=lambda p: -len(p.steps)) for step in path.steps
        ]
        # A bare rotation may be played early, on behalf of a later stage.
        steps.sort(key=lambda step: all(isinstance(pulse, Rotate) for pulse in step.pulses))
        played = (step.stage for step in steps if step.pulses and step.stage != "insert")
        self.names = list(dict.fromkeys(played))

    def score(self, real: Collection[str]) -> Score:
        """With every cause on in these stages alone."""
        cases = tuple(
            replace(case, root=_spliced(case.root, quiet.root, real))
            for case, quiet in zip(self._real.cases, self._quiet.cases, strict=True)
        )
        by_stage: dict[str, Environment] = dict.fromkeys(real, self._environment)
        return score_channel(replace(self._real, cases=cases), self._experiment, by_stage)


def _spliced(real: Node, quiet: Node, stages: Collection[str]) -> Node:
    steps = real.steps
    # A step that only corrects for the loss has no quiet counterpart.
    if len(quiet.steps) == len(steps):
        pairs = zip(steps, quiet.steps, strict=True)
        steps = tuple(own if own.stage in stages else other for own, other in pairs)
    if real.readout is None or quiet.readout is None:
        return replace(real, steps=steps)
    outcomes = tuple(
        Outcome(own.labels, _spliced(own.node, other.node, stages))
        for own, other in zip(real.readout.outcomes, quiet.readout.outcomes, strict=True)
    )
    chosen = real.readout if real.readout.pointer.stage in stages else quiet.readout
    readout = Readout(chosen.pointer, chosen.phase, chosen.thresholds, outcomes)
    return replace(real, steps=steps, readout=readout)
