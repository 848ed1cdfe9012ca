"""Searches on an estimate of the infidelity, and keeps what the simulator confirms."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpg.config.load import Config
from gpg.config.score_warnings import is_sampled, score_warnings
from gpg.errors import InputError
from gpg.gates.pointers import CLEAR_SIZE
from gpg.progress import Stage, forecast, note, stage
from gpg.protocol.parameters import Parameter
from gpg.runtime.blas import without_blas_threads
from gpg.runtime.jit import interruptible
from gpg.runtime.workers import allowed_cores
from gpg.studies.tune.clock import Clock, OutOfTime
from gpg.studies.tune.confirmed import Confirmed, doubt, planned_for
from gpg.studies.tune.descent import Descent
from gpg.studies.tune.hopping import Hopping
from gpg.studies.tune.objective import Estimator
from gpg.studies.tune.output import Candidate, Tuning, tuning_folder, tuning_of

# The search goes on for this many times a run's length before it is confirmed again.
_SEARCH_OVER_RUN = 25
# Of the time that is left, until a descent has shown how much it needs.
# Where runs are sampled, pulses take most of the time, and fewer layers gain more than a descent.
_HOPPING_SHARE, _HOPPING_SHARE_IF_SAMPLED = 0.55, 0.7
# A process takes seconds to start, and the first core can judge the trials of only so many.
_WORTH_A_PROCESS, _MOST_CORES = 10.0, 8
# An estimate that is too high by this factor is no guide. One that is as much too low misses the
# largest error, and gets half of the time.
_TRUSTED_RATIO = 2.0
# The estimate has misled the search if the simulator finds this much more than the best error.
_MISLEADING_RATIO = 1.03
# Too few `seconds` draw a warning if they leave less than so many runs, each this slow.
_FEWEST_RUNS, _SLOW_RUN = 4, 2.0
_TROTTER_SHARE, _TROTTER_ROUNDS = 0.2, (1, 2, 3, 6, 9, 12, 15, 30, 45, 60, 90)


def tune(
    config: Config, out: Path | None, *, seconds: float, warn: Callable[[str], None] = note
) -> Tuning:
    """The start is always compiled and played, if need be at a looser tolerance."""
    if not 0 <= seconds < math.inf:
        raise InputError(f"seconds: must be finite and at least 0, but is {seconds:g}")
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(tuning_folder(out))
        shown = stack.enter_context(stage("tuning"))
        forecast(seconds)
        # One thread is faster on these small matrices.
        stack.enter_context(without_blas_threads())

        def keep(best: Candidate, interrupted: bool = False) -> Tuning:
            tuning = tuning_of(config, confirmed.start, best, interrupted)
            shown.detail = f"infidelity {1 - best.score.entanglement_fidelity:.3e}"
            if folder:
                folder.write(tuning)
            return tuning

        clock = Clock(seconds)
        confirmed = Confirmed(config.experiment, clock, keep)
        try:
            keep(confirmed.start)
            confirmed.sharpen()
            keep(confirmed.start)
            is_short = 0 < seconds < clock.elapsed + _FEWEST_RUNS * confirmed.seconds_a_run
            with suppress(OutOfTime), interruptible(), stage("searching") as step:
                _Stages(confirmed, clock, step).run()
        except KeyboardInterrupt:
            return keep(confirmed.best, interrupted=True)
        tuning = keep(confirmed.best)
    if is_short and confirmed.best is confirmed.start and confirmed.seconds_a_run > _SLOW_RUN:
        warn(
            f"seconds: {seconds:g} left little or no time for a search, since a run takes "
            f"{confirmed.seconds_a_run:.0f} s. Allow twenty times that"
        )
    before, after = tuning.before, tuning.after
    if 0 < after.entanglement_fidelity - before.entanglement_fidelity < doubt(before, after):
        warn("the gain is likely, but within the runs' errors. More seconds make those smaller")
    for message in score_warnings(confirmed.best.experiment, tuning.after):
        warn(message)
    return tuning


class _Misled(Exception):
    """The search has gained on its estimate by an error that the estimate does not see."""


class _Stages:
    """Shares the time among the stages. Each submits what it has found."""

    def __init__(self, confirmed: Confirmed, clock: Clock, step: Stage) -> None:
        self._confirmed, self._clock, self._step = confirmed, clock, step
        # The error that the search gave for the best confirmed values.
        self._error_of_best = math.inf
        self._gates_only = False

    @property
    def _left(self) -> float:
        """The seconds until the simulator's last run must begin."""
        return self._clock.budget - 1.5 * self._confirmed.seconds_a_run - self._clock.elapsed

    def run(self) -> None:
        confirmed, clock = self._confirmed, self._clock
        self._step.name = "choosing the Trotter pointer"
        with clock.allowing(_TROTTER_SHARE * self._left):
            _choose_trotter_pointer(confirmed)
        self._step.name = "estimating"
        if not (start := confirmed.best).values:
            return
        objective = Estimator(planned_for(start.experiment), clock.tick)
        estimate = objective.infidelity(start.values)
        if is_sampled(start.score):
            objective.drop_small_variation(start.values, estimate)
        if estimate < start.error * _TRUSTED_RATIO:
            trusted = estimate > start.error / _TRUSTED_RATIO
            spared = 0.0 if trusted else self._left / 2
            try:
                self._search_on_estimate(objective, spared)
            except _Misled:
                # The estimate is weakest for the pointers, whose flips meet the most light.
                self._gates_only = True
                self._search_on_estimate(objective, spared)
            if trusted:
                return
        hopping = Hopping(
            objective.experiment,
            confirmed.best.values,
            lambda values, _: confirmed.submit_in_time(values),
            clock,
        )
        self._error_of_best = math.inf
        with hopping.on_more_cores(self._spare_cores):
            self._run_search("hopping on", hopping, self._left)
            self._submit(hopping)

    @property
    def _spare_cores(self) -> int:
        return min(allowed_cores(), _MOST_CORES) - 1 if self._left > _WORTH_A_PROCESS else 0

    def _search_on_estimate(self, objective: Estimator, spared: float) -> None:
        """Hops and descends in turn, until only the `spared` seconds are left."""
        clock, values = self._clock, self._confirmed.best.values
        hopping = Hopping(objective.experiment, values, objective.screened, clock, self._gates_only)
        # The hopping goes on from its own circuits, since new ones could not beat descended ones.
        descended: dict[int, tuple[Parameter, Parameter]] = {}
        descending, sampled = 0.0, is_sampled(self._confirmed.best.score)
        share = _HOPPING_SHARE_IF_SAMPLED if sampled else _HOPPING_SHARE
        with hopping.on_more_cores(self._spare_cores):
            while (left := self._left - spared) > 0:
                seconds = max(share * left, descending and left - 1.2 * descending)
                self._run_search("hopping on", hopping, seconds)
                if _SEARCH_OVER_RUN * self._confirmed.seconds_a_run < clock.budget:
                    self._submit(hopping)
                began, found = clock.elapsed, hopping.values
                values = {
                    name: descended.get(id(old), (old, old))[1] for name, old in found.items()
                }
                values = min(found, values, key=objective.infidelity) if descended else found
                descent = Descent(objective, values, clock, self._gates_only)
                self._run_search("descending on", descent, self._left - spared)
                # The descent has no error yet if its time ran out at once.
                self._submit(descent if descent.error < math.inf else hopping)
                descended = {id(old): (old, descent.values[name]) for name, old in found.items()}
                descending = clock.elapsed - began
                if hopping.has_converged:
                    return

    def _run_search(self, verb: str, search: Hopping | Descent, seconds: float) -> None:
        confirmed, clock = self._confirmed, self._clock
        last = clock.elapsed
        with clock.allowing(seconds):
            for name in search.steps():
                self._step.name = f"{verb} {name}"
                if clock.elapsed > last + _SEARCH_OVER_RUN * confirmed.seconds_a_run:
                    self._submit(search)
                    last = clock.elapsed

    def _submit(self, search: Hopping | Descent) -> None:
        """Has the simulator confirm the search's values if they are better, even if time is up."""
        if search.error < self._error_of_best:
            error, best = self._confirmed.submit(search.values), self._confirmed.best
            if best.values is search.values:
                self._error_of_best = search.error
            elif (
                error > _MISLEADING_RATIO * best.error + doubt(best.score, best.score)
                and not self._gates_only
            ):
                raise _Misled


def _choose_trotter_pointer(confirmed: Confirmed) -> None:
    """Chooses the Trotter pointer's size and rounds, which only the simulator can judge."""
    values, protocol = confirmed.best.values, confirmed.best.experiment.protocol
    if protocol.j_measurement != "trotter" or not confirmed.best.score.syndromes:
        return
    sizes = [CLEAR_SIZE * 0.9**power for power in range(8)]
    for key, options in (("j_pointer", sizes), ("trotter_rounds", _TROTTER_ROUNDS)):
        lowest = math.inf
        for option in options if getattr(protocol, key) is None else ():
            setting: dict[str, Any] = {key: option}
            changed = replace(confirmed.best.experiment.protocol, **setting)
            error = confirmed.submit_in_time(values, changed)
            if error > 1.1 * lowest:
                break
            lowest = min(lowest, error)
