"""Searches on an estimate of the infidelity, and keeps what the simulator confirms."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpg.config.assumptions import score_warnings
from gpg.config.load import Config
from gpg.errors import InputError
from gpg.gates.pointers import CLEAR_SIZE
from gpg.model.device import Calibration
from gpg.progress import Stage, expect, note, stage
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.experiment import Experiment, Insertion, Protocol
from gpg.protocol.parameters import Parameter, with_parameters
from gpg.protocol.score import score
from gpg.runtime.blas import without_blas_threads
from gpg.runtime.workers import allowed_cores
from gpg.studies.tune.clock import Clock, OutOfTime
from gpg.studies.tune.descent import Descent
from gpg.studies.tune.hopping import Hopping, free_values
from gpg.studies.tune.objective import Estimator, Values
from gpg.studies.tune.output import Candidate, Tuning, tuning_folder, tuning_of

# The search goes on for this many times a run's length before it is confirmed again.
_SEARCH_OVER_RUN = 25
# Of the time that is left, until a descent has shown how much it needs.
_HOPPING_SHARE = 0.55
# A process takes seconds to start, and the first core can judge the trials of only so many.
_WORTH_A_PROCESS, _MOST_CORES = 10.0, 8
# An estimate that is too high by this factor is no guide. One that is as much too low misses the
# largest error, and gets half of the time.
_TRUSTED = 2.0
# The estimate has misled the search if the simulator finds this much more than the best error.
_MISLED = 1.03
_TROTTER_SHARE, _TROTTER_ROUNDS = 0.2, (1, 2, 3, 6, 9, 12, 15, 30, 45, 60, 90)


def planned_for(experiment: Experiment) -> Experiment:
    """The nominal device with the sizes of its errors, and an inserted qubit of unknown value.

    Otherwise the pulses would learn the errors' signs, or give up measuring the weight.
    """
    insertion, nominal = experiment.insertion, experiment.nominal
    if abs(insertion.state[0][0] - 0.5) > 1e-9:
        insertion = replace(insertion, state=Insertion().state)
    known: dict[str, Any] = vars(nominal) | {"calibration": Calibration(), "compile_for": None}
    return replace(experiment, insertion=insertion, **known)


class _Confirmed:
    """Plays candidates on the simulator. `best` has the least planned infidelity so far, among
    those that improve the config as it is written. `keep` is told of each new one."""

    def __init__(
        self, experiment: Experiment, clock: Clock, keep: Callable[[Candidate], object]
    ) -> None:
        self._experiment, self._clock, self._keep = experiment, clock, keep
        self.seconds_a_run = 0.0
        values = free_values(choices_of(experiment))
        self.start = self.best = self._latest = self._play(values, experiment.protocol)

    def _play(self, values: Values, protocol: Protocol) -> Candidate:
        began = self._clock.elapsed
        experiment = with_parameters(replace(self._experiment, protocol=protocol), values)
        compiled, planned = compile_experiment(experiment), planned_for(experiment)
        written = own = score(compiled, experiment)
        if planned != experiment:
            own = score(compile_experiment(planned), planned)
        self.seconds_a_run = self._clock.elapsed - began
        return Candidate(values, experiment, written, 1 - own.entanglement_fidelity)

    def submit(self, values: Values, protocol: Protocol | None = None) -> float:
        """The planned infidelity, which is infinite for pulses that the compiler refuses."""
        for known in (self.best, self._latest):
            if values is known.values and protocol is None:
                return known.error
        try:
            self._latest = new = self._play(values, protocol or self.best.experiment.protocol)
        except InputError:
            return math.inf
        gains = new.score.entanglement_fidelity > self.start.score.entanglement_fidelity
        if gains and new.error < self.best.error:
            self.best = new
            self._keep(new)
        return new.error

    def submit_in_time(self, values: Values, protocol: Protocol | None = None) -> float:
        self._clock.tick(needed=self.seconds_a_run)
        return self.submit(values, protocol)


def tune(
    config: Config, out: Path | None, *, seconds: float, warn: Callable[[str], None] = note
) -> Tuning:
    """The start is always compiled and played, even if that takes longer than `seconds`."""
    if not 0 <= seconds < math.inf:
        raise InputError(f"seconds: must be finite and at least 0, but is {seconds:g}")
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(tuning_folder(out))
        expect(seconds, "tuning", "`seconds` sets its length.")
        shown = stack.enter_context(stage(f"tuning for {seconds:g} s"))
        # One thread is faster on these small matrices.
        stack.enter_context(without_blas_threads())

        def keep(best: Candidate, interrupted: bool = False) -> Tuning:
            tuning = tuning_of(config, confirmed.start, best, interrupted)
            shown.detail = f"infidelity {1 - best.score.entanglement_fidelity:.3e}"
            if folder:
                folder.write(tuning)
            return tuning

        clock = Clock(seconds)
        confirmed = _Confirmed(config.experiment, clock, keep)
        try:
            keep(confirmed.start)
            with suppress(OutOfTime), stage("searching") as step:
                _Stages(confirmed, clock, step).run()
        except KeyboardInterrupt:
            return keep(confirmed.best, interrupted=True)
        tuning = keep(confirmed.best)
    for message in score_warnings(confirmed.best.experiment, tuning.after):
        warn(message)
    return tuning


class _Misled(Exception):
    """The search has gained on its estimate by an error that the estimate does not see."""


class _Stages:
    """Shares the time among the stages. Each submits what it has found."""

    def __init__(self, confirmed: _Confirmed, clock: Clock, step: Stage) -> None:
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
        if not (start := confirmed.best).values:
            return
        objective = Estimator(planned_for(start.experiment), clock.tick)
        estimate = objective.infidelity(start.values)
        if estimate < start.error * _TRUSTED:
            trusted = estimate > start.error / _TRUSTED
            spared = 0.0 if trusted else self._left / 2
            try:
                self._on_estimate(objective, spared)
            except _Misled:
                # The estimate is weakest for the pointers, whose flips meet the most light.
                self._gates_only = True
                self._on_estimate(objective, spared)
            if trusted:
                return
        hopping = Hopping(
            objective.experiment, confirmed.best.values, confirmed.submit_in_time, clock
        )
        self._error_of_best = math.inf
        with hopping.on_more_cores(self._spare_cores):
            self._follow("hopping on", hopping, self._left)

    @property
    def _spare_cores(self) -> int:
        return min(allowed_cores(), _MOST_CORES) - 1 if self._left > _WORTH_A_PROCESS else 0

    def _on_estimate(self, objective: Estimator, spared: float) -> None:
        """Hops and descends in turn, until only the `spared` seconds are left."""
        clock, values = self._clock, self._confirmed.best.values
        hopping = Hopping(
            objective.experiment, values, objective.infidelity, clock, self._gates_only
        )
        # The hopping goes on from its own circuits, since new ones could not beat descended ones.
        descended: dict[int, tuple[Parameter, Parameter]] = {}
        descending = 0.0
        with hopping.on_more_cores(self._spare_cores):
            while (left := self._left - spared) > 0:
                seconds = max(_HOPPING_SHARE * left, descending and left - 1.2 * descending)
                self._follow("hopping on", hopping, seconds)
                began, found = clock.elapsed, hopping.values
                values = {
                    name: descended.get(id(own), (own, own))[1] for name, own in found.items()
                }
                values = min(found, values, key=objective.infidelity) if descended else found
                descent = Descent(objective, values, clock, self._gates_only)
                self._follow("descending on", descent, self._left - spared)
                descended = {id(own): (own, descent.values[name]) for name, own in found.items()}
                descending = clock.elapsed - began
                if hopping.has_converged:
                    return

    def _follow(self, verb: str, search: Hopping | Descent, seconds: float) -> None:
        confirmed, clock = self._confirmed, self._clock
        last = clock.elapsed
        with clock.allowing(seconds):
            for name in search.steps():
                self._step.name = f"{verb} {name}"
                if clock.elapsed > last + _SEARCH_OVER_RUN * confirmed.seconds_a_run:
                    self._submit(search)
                    last = clock.elapsed
        self._submit(search)

    def _submit(self, search: Hopping | Descent) -> None:
        """The time for this is set aside, and a step that overran must not cost the result."""
        if search.error < self._error_of_best:
            error, best = self._confirmed.submit(search.values), self._confirmed.best
            if best.values is search.values:
                self._error_of_best = search.error
            elif error > _MISLED * best.error and not self._gates_only:
                raise _Misled


def _choose_trotter_pointer(confirmed: _Confirmed) -> None:
    """Its size and its rounds, which only the simulator can judge."""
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
