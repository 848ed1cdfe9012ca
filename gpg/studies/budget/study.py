"""Plays a budget's runs, the most useful first, and gathers their rows."""

import math
from collections.abc import Callable

from gpg.config.load import Config
from gpg.config.score_warnings import score_warnings
from gpg.progress import elapsed, note, stage
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.studies.budget.result import Budget
from gpg.studies.budget.runs import Runs
from gpg.studies.budget.shares import Shares, Splits


def _known(shares: Shares) -> Shares:
    return {name: share for name, share in shares.items() if not math.isnan(share)}


def _gathered(config: Config, splits: Splits, runs: Runs, each_alone: bool) -> Budget:
    """The budget from the runs that have been played. It orders the others, in this order."""
    gains, by_stage, by_register = splits.gain_by_cause(), splits.by_stage(), splits.by_register()
    build_up, by_time = splits.build_up(config.has_units), splits.gain_by_time()
    between_stages, confusion = splits.cross_terms_by_stage(), splits.confusion()
    by_cause, cross_terms = (splits.by_cause(), splits.cross_terms()) if each_alone else ({}, {})
    errors = [run.numerical_error for run in runs.results.values() if isinstance(run, Score)]
    if splits.is_sampled and splits.jumps:
        errors.append(splits.jumps.error)
    total = 1 - splits.whole.entanglement_fidelity
    return Budget(
        total=total,
        by_cause=_known(by_cause),
        cross_terms=_known(cross_terms),
        unexplained=total - sum(by_cause.values()) - sum(cross_terms.values()),
        by_stage=_known(by_stage),
        cross_terms_by_stage=_known(between_stages),
        unexplained_by_stage=total - sum(by_stage.values()) - sum(between_stages.values()),
        leakage=splits.whole.leakage,
        transfer_matrix=splits.whole.transfer_matrix,
        confusion=confusion,
        numerical_error=max([splits.whole.numerical_error, *errors]),
        gain_by_cause=_known(gains),
        gain_by_time=_known(by_time),
        by_register=_known(by_register),
        build_up=build_up,
        interrupted=not runs.are_played,
        **config.stamp,
    )


def gains(experiment: Experiment) -> tuple[Score, Shares]:
    """The score and `gain_by_cause` alone, without the runs of the other splits."""
    with stage("runs") as progress:
        runs = Runs(progress)
        splits = Splits(experiment, runs)
        splits.fidelity(splits.present)
        while not runs.are_played:
            runs.play_ordered()
            by_cause = splits.gain_by_cause()
    return splits.whole, by_cause


def budget(config: Config, warn: Callable[[str], None] = note, each_alone: bool = True) -> Budget:
    """Ctrl-C gives an `interrupted` budget, once the total is known.

    The tables and figures do not show `by_cause` and `cross_terms`, so without `each_alone` those
    stay empty and their runs are spared.
    """
    with stage("runs", 2) as progress:
        runs = Runs(progress)
        splits = Splits(config.experiment, runs)
        # The quiet run goes first, so that loading the compiled loops does not slow the whole.
        seconds = []
        for on in dict.fromkeys((splits.quiet, splits.present)):
            start = elapsed()
            progress.repeats = splits.rough_cost if on == splits.present else None
            splits.fidelity(on)
            runs.play_ordered()
            seconds.append(elapsed() - start)
        progress.repeats = None
        splits.set_pace(seconds[0], seconds[-1])
        try:
            for message in score_warnings(config.experiment, splits.whole):
                warn(message)
            while (shares := _gathered(config, splits, runs, each_alone)).interrupted:
                runs.play_ordered()
        except KeyboardInterrupt:
            shares = _gathered(config, splits, runs, each_alone)
            if not shares.interrupted:
                raise
            warn("interrupted; the budget lacks the rows that were not reached")
    return shares
