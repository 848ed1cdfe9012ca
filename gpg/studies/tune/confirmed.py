"""Plays candidates on the simulator, in time and precisely enough to show a gain."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gpg.config.score_warnings import is_sampled
from gpg.errors import InputError
from gpg.model.device import Calibration
from gpg.model.program import DEFAULT_TOLERANCE
from gpg.progress import stage
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.experiment import Experiment, Insertion, Protocol
from gpg.protocol.parameters import with_parameters
from gpg.protocol.result import Score
from gpg.protocol.score import score
from gpg.studies.tune.clock import Clock, OutOfTime
from gpg.studies.tune.hopping import free_values
from gpg.studies.tune.objective import Values
from gpg.studies.tune.output import Candidate

# Relative tolerances: one that shows a gain of a twentieth, and one that is only quick.
_FINE, _COARSE = 0.03, 0.3
# An error that would shrink by less than this factor is left as it is.
_LEAST_ERROR_REDUCTION = 1.3
# A run that takes a larger share of the time leaves too little for a search and its confirmation.
_LONGEST_RUN = 0.2
# A gain is worth this share of the time beyond the budget, if its run was foreseen too short.
_OVERTIME = 0.05


def planned_for(experiment: Experiment) -> Experiment:
    """The nominal device with the sizes of its errors, and an inserted qubit as likely 0 as 1.

    Otherwise the pulses would learn the errors' signs, or give up measuring the weight.
    """
    insertion, nominal = experiment.insertion, experiment.nominal
    if abs(insertion.state[0][0] - 0.5) > 1e-9:
        insertion = replace(insertion, state=Insertion().state)
    known: dict[str, Any] = vars(nominal) | {"calibration": Calibration(), "compile_for": None}
    return replace(experiment, insertion=insertion, **known)


class Confirmed:
    """Plays candidates on the simulator. `best` has the least planned infidelity so far, among
    those that improve the config as it is written. `keep` is told of each new one."""

    def __init__(
        self, experiment: Experiment, clock: Clock, keep: Callable[[Candidate], object]
    ) -> None:
        self._clock, self._keep = clock, keep
        self.seconds_a_run = 0.0
        values = free_values(choices_of(experiment))
        with stage("playing the untuned pulses"):
            self.start = self.best = self._latest = self._play_untuned(values, experiment)

    def _play_untuned(self, values: Values, experiment: Experiment) -> Candidate:
        """Plays the start at the config's tolerance, or at a looser one if that is too slow."""
        clock = self._clock
        for share in (_FINE, _COARSE):
            if share > experiment.relative_tolerance:
                with suppress(OutOfTime), clock.cutting_runs(_LONGEST_RUN * clock.budget):
                    return self._play(values, experiment)
                experiment = replace(experiment, relative_tolerance=share)
        return self._play(values, experiment)

    def sharpen(self) -> None:
        """Plays the start again if its sampling would hide a gain, as precisely as time allows."""
        start, clock = self.start, self._clock
        if not (is_sampled(start.score) and start.values and clock.budget > clock.elapsed):
            return
        error = start.score.numerical_error / max(1 - start.score.entanglement_fidelity, 1e-16)
        allowed = _LONGEST_RUN * (clock.budget - clock.elapsed)
        # A run's time grows about as 1/error^1.5.
        share = max(_FINE, math.ceil(100 * error * (self.seconds_a_run / allowed) ** (2 / 3)) / 100)
        if _LEAST_ERROR_REDUCTION * share < min(error, _COARSE):
            least = min(start.experiment.tolerance, DEFAULT_TOLERANCE)
            precise = replace(start.experiment, tolerance=least, relative_tolerance=share)
            with (
                suppress(OutOfTime),
                stage("playing the untuned pulses more precisely"),
                clock.cutting_runs(1.5 * allowed),
            ):
                self.start = self.best = self._latest = self._play(start.values, precise)

    def _play(self, values: Values, experiment: Experiment) -> Candidate:
        began, experiment = self._clock.elapsed, with_parameters(experiment, values)
        compiled, planned = compile_experiment(experiment), planned_for(experiment)
        written = as_planned = score(compiled, experiment)
        if planned != experiment:
            as_planned = score(compile_experiment(planned), planned)
        self.seconds_a_run = self._clock.elapsed - began
        return Candidate(values, experiment, written, 1 - as_planned.entanglement_fidelity)

    def submit(self, values: Values, protocol: Protocol | None = None) -> float:
        """The planned infidelity, which is infinite for pulses that the compiler refuses."""
        for known in (self.best, self._latest):
            if values is known.values and protocol is None:
                return known.error
        clock, experiment = self._clock, self.best.experiment
        experiment = replace(experiment, protocol=protocol or experiment.protocol)
        try:
            with (
                stage("confirming"),
                clock.cutting_runs((1 + _OVERTIME) * clock.budget - clock.elapsed),
            ):
                self._latest = new = self._play(values, experiment)
        except InputError:
            return math.inf
        gain = new.score.entanglement_fidelity - self.start.score.entanglement_fidelity
        # The errors are three standard deviations, and the search too has found a gain.
        if gain > doubt(new.score, self.start.score) / 2 and new.error < self.best.error:
            self.best = new
            self._keep(new)
        return new.error

    def submit_in_time(self, values: Values, protocol: Protocol | None = None) -> float:
        self._clock.tick(needed=self.seconds_a_run)
        return self.submit(values, protocol)


def doubt(first: Score, second: Score) -> float:
    """How far sampling may have moved the difference between two fidelities."""
    return math.hypot(*(run.numerical_error * is_sampled(run) for run in (first, second)))
