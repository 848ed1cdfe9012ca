"""Searches on the surrogate, and lets the real simulator confirm and refine what is found."""

import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from gpg.config.load import Config
from gpg.config.write import tuned_config
from gpg.errors import InputError
from gpg.progress import Stage, expect, stage
from gpg.protocol.design import Design, design_of
from gpg.protocol.experiment import Experiment
from gpg.studies.tune.clock import Clock, OutOfTime
from gpg.studies.tune.folder import tuning_folder
from gpg.studies.tune.judge import Judge, Pulses, Verdict, aim_of
from gpg.studies.tune.refine import refinements
from gpg.studies.tune.report import Tuning, report
from gpg.studies.tune.search import Search
from gpg.studies.tune.tree import has_tree
from gpg.version import __version__

# Unless the surrogate is exact, the refinement gets the time of this many runs, or this share.
_REFINING_RUNS, _REFINING_SHARE = 150, 0.3
# The search goes on for this many times a run's length before it is confirmed again.
_SEARCH_OVER_RUN = 8


def tune(config: Config, out: Path | None, *, seconds: float) -> Tuning:
    """The start is always compiled and played, even if that takes longer than `seconds`."""
    if not 0 <= seconds < math.inf:
        raise InputError(f"seconds: must be finite and at least 0, but is {seconds:g}")
    experiment = config.experiment
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(tuning_folder(out))
        expect(seconds, "tuning", "`seconds` sets its length.")
        shown = stack.enter_context(stage(f"tuning for {seconds:g} s"))
        # One thread is faster on these small matrices.
        stack.enter_context(threadpool_limits(1))

        def keep(best: Verdict, interrupted: bool = False) -> Tuning:
            tuning = _tuning(config, judge.start, best, interrupted)
            shown.detail = f"infidelity {1 - best.score.entanglement_fidelity:.3e}"
            if folder:
                folder.write(tuning)
            return tuning

        clock = Clock(seconds)
        judge = Judge(experiment, Pulses(design_of(experiment), experiment.protocol), clock, keep)
        try:
            keep(judge.start)
            with suppress(OutOfTime), stage("searching") as step:
                searched = _search(aim_of(experiment), judge, clock, step)
                for name in refinements(judge, experiment, searched):
                    step.name = f"refining {name}"
        except KeyboardInterrupt:
            return keep(judge.best, interrupted=True)
        return keep(judge.best)


def _search(aim: Experiment, judge: Judge, clock: Clock, step: Stage) -> Design:
    start, left = judge.start.pulses, clock.budget - clock.elapsed
    exact = has_tree(start.design) and judge.start.score.engines == ["closed_form"]
    refining = min((3 if exact else _REFINING_RUNS) * judge.seconds_a_run, _REFINING_SHARE * left)
    clock.limit = clock.budget - max(refining, 1.5 * judge.seconds_a_run)
    search = Search(aim, start.design, clock.tick)
    confirmed, last = start.design, clock.elapsed
    with suppress(OutOfTime):
        for name in search.steps():
            step.name = f"searching {name}"
            clock.tick()
            due = clock.elapsed > last + _SEARCH_OVER_RUN * judge.seconds_a_run
            if due and search.design is not confirmed:
                confirmed = search.design
                judge.submit(replace(start, design=confirmed))
                last = clock.elapsed
    clock.limit = clock.budget
    if search.design is not confirmed:
        judge.submit(replace(start, design=search.design))
    return search.design


def _tuning(config: Config, before: Verdict, after: Verdict, interrupted: bool) -> Tuning:
    experiment = config.experiment
    text = report(experiment, before, after)
    written = tuned_config(config, after.pulses.within(experiment))
    return Tuning(before.score, after.score, interrupted, __version__, text, written)
