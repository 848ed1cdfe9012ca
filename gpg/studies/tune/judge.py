"""Plays candidates on the real simulator, and keeps the best."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from gpg.errors import InputError
from gpg.model.device import Calibration
from gpg.protocol.compile import compile_experiment
from gpg.protocol.design import Design, with_tables
from gpg.protocol.experiment import Experiment, Insertion, Protocol
from gpg.protocol.result import Score
from gpg.protocol.score import score
from gpg.studies.tune.clock import Clock


def aim_of(experiment: Experiment) -> Experiment:
    """What the pulses are tuned for: the nominal device, and an inserted qubit of unknown value.

    Otherwise they would learn the calibration errors, or give up measuring the weight.
    """
    insertion = experiment.insertion
    if abs(insertion.state[0][0] - 0.5) > 1e-9:
        insertion = replace(insertion, state=Insertion().state)
    return replace(
        experiment,
        device=experiment.nominal.device,
        noise=experiment.nominal.noise,
        calibration=Calibration(),
        compile_for=None,
        insertion=insertion,
    )


@dataclass(frozen=True, eq=False)
class Pulses:
    """A design, and the protocol settings that go with it."""

    design: Design
    protocol: Protocol

    def within(self, experiment: Experiment) -> Experiment:
        return with_tables(replace(experiment, protocol=self.protocol), self.design.tables)


@dataclass(frozen=True, eq=False)
class Verdict:
    """`score` is what `run` reports, and `error` the infidelity on the nominal device."""

    pulses: Pulses
    score: Score
    error: float


class Judge:
    """`best` changes only for pulses that do better on both counts. `keep` is told each time."""

    def __init__(
        self, experiment: Experiment, start: Pulses, clock: Clock, keep: Callable[[Verdict], object]
    ) -> None:
        self._experiment, self._clock, self._keep = experiment, clock, keep
        self.seconds_a_run = 0.0
        self.start = self.best = self._play(start)

    def _play(self, pulses: Pulses) -> Verdict:
        began, experiment = self._clock.elapsed, pulses.within(self._experiment)
        compiled, aim = compile_experiment(experiment), aim_of(experiment)
        played = score(compiled, experiment)
        aimed = played if aim == experiment else score(compile_experiment(aim), aim)
        self.seconds_a_run = self._clock.elapsed - began
        return Verdict(pulses, played, 1 - aimed.entanglement_fidelity)

    def submit(self, pulses: Pulses) -> float:
        """The infidelity on the nominal device. Pulses that the compiler refuses score 1."""
        self._clock.tick(needed=self.seconds_a_run)
        try:
            verdict = self._play(pulses)
        except InputError:
            return 1.0
        gain = verdict.score.entanglement_fidelity - self.best.score.entanglement_fidelity
        if gain > 0 and verdict.error < self.best.error:
            self.best = verdict
            self._keep(verdict)
        return verdict.error
