"""An experiment's figures from state vectors and sampled jumps, where that is quicker.

One pool of samples serves the whole ensemble of drift and variation, and other decay rates too.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpg.engines.tolerance import SAMPLED_ENSEMBLE, TRAJECTORIES, UnaffordableError
from gpg.engines.tree.pool import Pool, WithoutJumps
from gpg.engines.tree.sampled import FEWEST_SAMPLES, MOST_SAMPLES, NAME, jump_chance, samples_for
from gpg.model.device import DECAY_RATES, Environment
from gpg.model.ensemble import Member, ensemble
from gpg.progress import elapsed, expect_repeats, forecast, stage
from gpg.protocol.averaging import Run, as_played, centre_of, expected_runs, registers_of
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.offsets import Offsets, Sharing
from gpg.protocol.parts import error_factors, parts_of, trees_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import Trajectories

# Until it is known, the infidelity is taken for this share of the chance of a jump, and this much.
_HARMFUL_JUMPS, _LEAST_GUESS = 0.6, 1e-3
# The first batch is no larger, since the rule of thumb for the number of samples is rough.
_LARGEST_FIRST_BATCH = 2000
# A point at other rates may need this many times the samples that it would take by itself.
_MOST_FOR_OTHER_RATES = 6
# Rules of thumb for the work. The samples' share of the tolerance, by whether drift or variation
# takes some of it.
_FOR_THE_SAMPLES = {False: 0.85, True: 0.65}
# The factors on their number for the fidelity alone and for other rates, and how many take as long
# as the pass without jumps.
_OF_THE_FIDELITY, _WITH_OTHERS, _SAMPLES_A_PASS = 0.4, 3.0, 125
# The least factor on the shares of the tolerance that drift and variation may take.
_MOST_THRIFT = 0.25
STAGE = "trajectories"


def first_tolerance(compiled: Compiled, experiment: Experiment) -> float:
    """The error to aim at before the infidelity is known."""
    if not experiment.relative_tolerance:
        return experiment.tolerance
    tree = trees_of(compiled)[0]
    chance = jump_chance(tree.root, tree.qubits, experiment.environment)
    guess = max(_HARMFUL_JUMPS * chance, _LEAST_GUESS)
    return max(experiment.tolerance, experiment.relative_tolerance * guess)


def _cost_of_density_matrices(compiled: Compiled, experiment: Experiment) -> float | None:
    """How many samples take as long, up to `MOST_SAMPLES`. None if they are quick or needed."""
    if experiment.engine != "auto" or compiled.ancilla_inputs is not None:
        return None
    nominal = Environment(experiment.device, experiment.noise)
    # An error in the rotation angle takes echoed loops out of the closed form.
    turn = experiment.drift.rotation_angle + experiment.calibration.rotation_angle
    turn += experiment.variation.rotation_angle.size
    played, nominal = as_played(
        compiled, replace(experiment.calibration, rotation_angle=turn), nominal
    )
    if experiment.noise.collective_relaxation:
        # Among unequal qubits that jump mixes the branches, which the lists must show.
        nominal = replace(nominal, variation=experiment.variation)
    if (one_run := trees_of(played)[0].affordable_samples(nominal)) is None:
        return None
    runs = len(ensemble(experiment.environment, registers_of(compiled), experiment.calibration))
    return min(MOST_SAMPLES, runs * one_run)


def density_matrices_are_slow(compiled: Compiled, experiment: Experiment) -> bool:
    """Whether they take at least as long as the most samples that are ever drawn."""
    return _cost_of_density_matrices(compiled, experiment) == MOST_SAMPLES


def affordable_samples(compiled: Compiled, experiment: Experiment) -> float | None:
    """How many samples take as long as density matrices. None if those are the better method."""
    if experiment.engine != "auto" or compiled.ancilla_inputs is not None:
        return None
    tree = trees_of(compiled)[0]
    chance = jump_chance(tree.root, tree.qubits, experiment.environment)
    if (needed := samples_for(chance, first_tolerance(compiled, experiment))) > MOST_SAMPLES:
        return None
    affordable = _cost_of_density_matrices(compiled, experiment)
    return affordable if affordable and needed <= affordable else None


class _Progress(NamedTuple):
    """A run so far, and the samples in all that it needs to meet its aim: 0 if it has met it."""

    run: Run
    samples_needed: float


class Sampling:
    """An experiment on state vectors, ready for its `pool` to be filled.

    With `only_fidelity`, the error covers the entanglement fidelity and no other figure. `others`
    are the experiments at other rates that the pool is to serve too. It forecasts the time of the
    innermost stage, and may raise `UnaffordableError`.
    """

    def __init__(
        self,
        compiled: Compiled,
        experiment: Experiment,
        only_fidelity: bool = False,
        others: Sequence[Experiment] = (),
    ) -> None:
        self._compiled, self._experiment = compiled, experiment
        centre = centre_of(compiled, experiment)
        self.tolerance, at_centre = self._played_at_centre(centre)
        count = len(at_centre[0].exact)
        self._factors = np.eye(count)[-1] if only_fidelity else error_factors(compiled, count)
        self.sharing = Sharing([centre], np.zeros(count), 0.0, 0.0, 0.0)
        chance = max(1 - played.trace for played in at_centre)
        is_averaged = experiment.environment != centre.environment
        samples = samples_for(chance, _FOR_THE_SAMPLES[is_averaged] * self.tolerance)
        samples *= (_OF_THE_FIDELITY if only_fidelity else 1) * (_WITH_OTHERS if others else 1)
        self._expected_samples = samples
        passes, sampling = expected_runs(compiled, experiment), samples / _SAMPLES_A_PASS
        expect_repeats((len(others) + sampling) / passes)
        # Where the samples take most of the time, it pays to leave them more of the tolerance.
        thrift = float(np.clip(4 * passes / max(sampling, 1), _MOST_THRIFT, 1))
        finest = min([self.tolerance, *(first_tolerance(compiled, one) for one in others)])
        self.offsets_tolerance = thrift * SAMPLED_ENSEMBLE.offsets * finest
        if is_averaged:
            self.sharing = Offsets(compiled, experiment, self.offsets_tolerance).sharing(
                chance, thrift * SAMPLED_ENSEMBLE.cross_term * self.tolerance
            )
        members = self.sharing.members
        parts = [part for member in members for part in parts_of(compiled, member)]
        # Weights of both signs magnify each part's error.
        each = self.tolerance / sum(abs(member.weight) for member in members)
        played = at_centre if members == [centre] else [part.played(each) for part in parts]
        self.pool = Pool(parts, played, experiment.seed)

    def _played_at_centre(self, centre: Member) -> tuple[float, list["Trajectories"]]:
        """The error that the experiment will aim at, and each case at the ensemble's centre."""
        parts = parts_of(self._compiled, centre)
        tolerance = first_tolerance(self._compiled, self._experiment)
        played = [part.played(tolerance) for part in parts]
        pairs = list(zip(parts, played, strict=True))
        # Until there are samples, half of the jumps are taken to be harmless.
        fidelity = sum(part.weight * (one.exact[-1] + (1 - one.trace) / 2) for part, one in pairs)
        aim = self._experiment.error_aimed_at(1 - fidelity)
        if aim < min(tolerance, 2 * sum(part.weight * one.error for part, one in pairs)):
            played = [part.played(aim) for part in parts]
        return aim, played

    def _progress(self, experiment: Experiment, exact: Sequence[WithoutJumps]) -> _Progress:
        sharing, count = self.sharing, self.pool.count
        estimate = self.pool.estimate(experiment.noise, exact)
        chance = estimate.jump_chance
        figures = estimate.figures + (1 - chance / 2) * sharing.shift
        scatter = float(np.max(estimate.scatter * self._factors))
        of_offsets = sharing.error + sharing.cross_term_bound(chance)
        run = Run(figures, scatter + estimate.bias + of_offsets, frozenset({NAME}))
        whole = experiment.error_aimed_at(1 - figures[-1] - chance / 2 * (not count))
        # An average that misses its share does not leave the noise without one.
        aim = max(whole - of_offsets, SAMPLED_ENSEMBLE.noise * whole)
        if not count and estimate.bias <= 2 * TRAJECTORIES.without_jumps * aim:
            return _Progress(run, 0.0)
        bias = estimate.bias if count else np.abs(self.pool.weights) @ [one.error for one in exact]
        if count and scatter + bias <= aim:
            return _Progress(run, 0.0)
        if (left := aim - bias) <= bias / 2:
            return _Progress(run, math.inf)
        # With a margin, so that one more batch mostly suffices.
        needed = 1.1 * count * (scatter / left) ** 2 if count else samples_for(chance, left)
        return _Progress(run, max(needed, 1.25 * count, count + FEWEST_SAMPLES))

    def means(self, experiments: Sequence[Experiment], affordable: float) -> list[Run | None]:
        """For experiments that differ from this one in their decay rates and tolerances at most.

        Samples are added until each meets its tolerance. None stands for one that would need far
        more than are `affordable`, or whose rates are too far from those that are sampled.
        """
        exact = [
            self.pool.without_jumps(one.noise, first_tolerance(self._compiled, one) / 2)
            for one in experiments
        ]
        most = [max(3 * affordable, 2 * FEWEST_SAMPLES)] * len(experiments)
        seconds = 0.0
        while True:
            found = [self._progress(*each) for each in zip(experiments, exact, strict=True)]
            needs = [one.samples_needed for one in found]
            if not self.pool.count and len(experiments) > 1:
                most = list(np.minimum(most, _MOST_FOR_OTHER_RATES * np.maximum(needs, 100)))
            feasible = [need for need, limit in zip(needs, most, strict=True) if need <= limit]
            if not any(feasible):
                return [None if one.samples_needed else one.run for one in found]
            more = math.ceil(max(feasible)) - self.pool.count
            if self.pool.count:
                forecast(more * seconds / self.pool.count)
            else:
                more = min(more, _LARGEST_FIRST_BATCH)
                expect_repeats(max(0.0, self._expected_samples / more - 1))
            began = elapsed()
            self.pool.add(more)
            seconds += elapsed() - began


def _from_one_pool(
    compiled: Compiled,
    experiments: Sequence[Experiment],
    affordable: float | None,
    only_fidelity: bool,
) -> list[Run | None]:
    """Each rate is sampled halfway between its extremes, so that no jump's weight exceeds 2."""
    rates = {name: [getattr(one.noise, name) for one in experiments] for name in DECAY_RATES}
    halfway = {name: (min(each) + max(each)) / 2 for name, each in rates.items()}
    middle = replace(experiments[0], noise=replace(experiments[0].noise, **halfway))
    if not (affordable := affordable or affordable_samples(compiled, middle)):
        return [None] * len(experiments)
    with suppress(UnaffordableError), stage(STAGE):
        others = [one for one in experiments if one != middle]
        return Sampling(compiled, middle, only_fidelity, others).means(experiments, affordable)
    return [None] * len(experiments)


def sampled_means(compiled: Compiled, experiments: Sequence[Experiment]) -> list[Run | None]:
    """The figures of `all_figures` for experiments that differ in their decay rates alone.

    One pool of samples serves them all, unless their rates lie far apart. None stands for one that
    is left for a run of its own.
    """
    found: dict[Experiment, Run] = {}
    while len(left := [one for one in experiments if one not in found]) > 1:
        runs = _from_one_pool(compiled, left, None, False)
        if not any(runs):
            break
        found |= {one: run for one, run in zip(left, runs, strict=True) if run}
    return [found.get(one) for one in experiments]


def sampled_mean(
    compiled: Compiled,
    experiment: Experiment,
    affordable: float | None = None,
    only_fidelity: bool = False,
) -> Run | None:
    """The figures of `all_figures`. None if they need more than so many `affordable` samples, which
    by default take as long as density matrices would."""
    return _from_one_pool(compiled, [experiment], affordable, only_fidelity)[0]
