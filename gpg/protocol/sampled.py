"""An experiment's figures from state vectors and sampled jumps, where that is quicker.

Drift and variation are played without noise. How they interfere with the noise counts as error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpg.arrays import Real
from gpg.engines.tolerance import SAMPLED_ENSEMBLE, UnaffordableError
from gpg.engines.tree.sampled import NAME, Sampled, Tree, jump_chance, sampled
from gpg.model.device import Environment, Noise, Spread
from gpg.model.ensemble import Member
from gpg.model.program import paths
from gpg.protocol.averaging import Run, as_played, averaged, for_each_run
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.figures import all_figures, logical_paulis
from gpg.spin.sectors import sectors_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import End

# A jump can undo an echo, and so make a trajectory this many times more sensitive to an offset.
_AFTER_A_JUMP = 5.0
# Until it is known, the infidelity is taken for this share of the chance of a jump, and this much.
_HARMFUL_JUMPS, _LEAST_GUESS = 0.6, 1e-3


def _trees(compiled: Compiled) -> list[Tree]:
    ancilla = np.eye(1, compiled.ancilla_qubits + 1, dtype=complex)
    return [Tree(case.root, (compiled.inputs.T, ancilla)) for case in compiled.cases]


def first_tolerance(compiled: Compiled, experiment: Experiment) -> float:
    """The error to aim at before the infidelity is known."""
    if not experiment.relative_tolerance:
        return experiment.tolerance
    tree = _trees(compiled)[0]
    chance = jump_chance(tree.root, tree.qubits, experiment.environment)
    guess = max(_HARMFUL_JUMPS * chance, _LEAST_GUESS)
    return max(experiment.tolerance, experiment.relative_tolerance * guess)


def _figures(compiled: Compiled, case: int, ends: Sequence["End"]) -> Real:
    """Those of `all_figures` for each sample of one case, without its prior."""
    inputs = compiled.inputs.shape[1]
    paulis = logical_paulis(np.eye(inputs, dtype=complex)) / inputs
    counts = [sum(1 for _ in paths(own.root)) for own in compiled.cases]
    chances, transfer = np.zeros((len(ends[0].states), sum(counts))), 0.0
    for index, end in enumerate(ends, start=sum(counts[:case])):
        sectors = sectors_of(end.qubits)
        outputs = np.einsum("bij,sije->sbe", paulis, end.states)
        seen = sectors.embed(logical_paulis(compiled.targets[end.node.target].states))
        transfer = transfer + (outputs @ seen.conj().T).real.swapaxes(1, 2)
        chances[:, index] = (outputs[:, 0] @ sectors.identity).real
    return all_figures(chances, np.asarray(transfer), compiled.gate)


def _covered(compiled: Compiled, count: int) -> Real:
    """The transfer matrix's elements range from -1 to 1, so they count half, but for the first."""
    first = sum(1 for case in compiled.cases for _ in paths(case.root))
    covered = np.ones(count)
    covered[first + 1 : first + compiled.inputs.shape[1] ** 4] = 0.5
    return covered


def _cases(
    compiled: Compiled,
    environment: Environment,
    experiment: Experiment,
    spent: Run | None,
    affordable: float,
) -> list[Sampled]:
    """The aim is the whole experiment's, less what the drift and the variation have `spent`."""
    tolerance, cases = first_tolerance(compiled, experiment), []
    error, effect = (spent.error, float(spent.figures[-1])) if spent else (0.0, 0.0)

    def aim(figures: Real) -> float:
        whole = experiment.error_aimed_at(1 - figures[-1] - effect)
        return max(whole - error, SAMPLED_ENSEMBLE.noise * whole)

    for index, tree in enumerate(_trees(compiled)):
        figures = partial(_figures, compiled, index)
        played = tree.trajectories(environment, figures, tolerance)
        # The guess at the infidelity may have been too high.
        wanted = aim(played.exact + played.chance / 2)
        if wanted < min(tolerance, 2 * played.error):
            played = tree.trajectories(environment, figures, wanted)
        covered, seed = _covered(compiled, len(played.exact)), (experiment.seed, index)
        if (found := sampled(played, aim, covered, seed, affordable, keeps_trace=True)) is None:
            raise UnaffordableError
        cases.append(found)
    return cases


def _summed(compiled: Compiled, cases: Sequence[Sampled]) -> Run:
    priors = np.array([case.prior for case in compiled.cases])
    figures, errors = priors @ [own.figures for own in cases], priors @ [own.error for own in cases]
    return Run(figures, float(errors), frozenset({NAME}))


def _without_jumps(noise: Noise) -> Noise:
    kept = "thermal_photons", "homodyne_efficiency", "preparation_error"
    return Noise(**{name: getattr(noise, name) for name in kept})


class _SamePulses:
    """A compiled experiment that is equal to any other with the same pulses and states."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, cases = compiled, compiled.cases
        routes = [
            (c.prior, p.pulses, p.end.output, p.end.target) for c in cases for p in paths(c.root)
        ]
        arrays = compiled.inputs, compiled.gate, *(own.states for own in compiled.targets.values())
        self._key = (*routes, *(np.asarray(own, dtype=complex).tobytes() for own in arrays))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SamePulses) and self._key == other._key


@lru_cache(maxsize=64)
def _noiseless(pulses: _SamePulses, environment: Environment, tolerance: float) -> Run:
    """Cached, since a budget's ensembles share many members."""
    compiled, cases = pulses.compiled, []
    for index, tree in enumerate(_trees(compiled)):
        played = tree.trajectories(environment, partial(_figures, compiled, index), tolerance)
        cases.append(Sampled(played.exact, played.error, played.chance))
    return _summed(compiled, cases)


class _Offsets(NamedTuple):
    """What drift and variation add to the noiseless figures of the device at their `centre`."""

    effect: Run
    centre: Member


@lru_cache(maxsize=16)
def _offsets(pulses: _SamePulses, experiment: Experiment) -> _Offsets:
    compiled = pulses.compiled

    def play(played: Compiled, environment: Environment) -> Run:
        quiet = replace(environment, noise=_without_jumps(environment.noise))
        return _noiseless(_SamePulses(played), quiet, experiment.tolerance)

    mean = averaged(compiled, experiment, play)
    centre = mean.at_centre
    effect = Run(mean.mean.figures - centre.figures, mean.mean.error + centre.error, centre.engines)
    return _Offsets(effect, mean.centre)


def _cached_offsets(compiled: Compiled, experiment: Experiment) -> _Offsets:
    """Every point of a sweep over the noise with fixed pulses asks for the same."""
    # A power of four, for the same reason.
    share = SAMPLED_ENSEMBLE.offsets * first_tolerance(compiled, experiment)
    bare = Experiment(
        experiment.code,
        device=experiment.device,
        noise=_without_jumps(experiment.noise),
        calibration=experiment.calibration,
        variation=experiment.variation,
        drift=experiment.drift,
        tolerance=4.0 ** math.floor(math.log(share, 4)),
    )
    if (experiment.variation.dephasing, experiment.variation.relaxation) != (Spread(), Spread()):
        bare = replace(bare, noise=experiment.noise)
    return _offsets(_SamePulses(compiled), bare)


def _affordable(compiled: Compiled, experiment: Experiment) -> float | None:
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
    return _trees(played)[0].is_worth_sampling(nominal, first_tolerance(compiled, experiment))


def sampled_mean(
    compiled: Compiled, experiment: Experiment, affordable: float | None = None
) -> Run | None:
    """The figures of `all_figures`. None if they need more than so many `affordable` samples, which
    by default take as long as density matrices would."""
    if (affordable := affordable or _affordable(compiled, experiment)) is None:
        return None

    def play(played: Compiled, environment: Environment, own: Experiment = experiment) -> Run:
        return _summed(played, _cases(played, environment, own, None, affordable))

    try:
        if experiment.environment == Environment(experiment.device, experiment.noise):
            return averaged(compiled, experiment, play).mean
        effect, (_, calibration, centre) = _cached_offsets(compiled, experiment)
        played, centre = as_played(compiled, calibration, replace(centre, noise=experiment.noise))
        tree, size = _trees(played)[0], float(np.abs(effect.figures).max())
        cross = jump_chance(tree.root, tree.qubits, centre) * min(1.0, _AFTER_A_JUMP * size)
        tolerance = first_tolerance(compiled, experiment)
        if cross > SAMPLED_ENSEMBLE.cross_term * tolerance:
            # They interfere too much, so each of the ensemble's runs has its own jumps.
            whole = replace(experiment, tolerance=tolerance)
            each = for_each_run(compiled, replace(whole, relative_tolerance=0))
            return averaged(compiled, whole, partial(play, own=each)).mean
        cases = _cases(
            played, centre, experiment, effect._replace(error=effect.error + cross), affordable
        )
    except UnaffordableError:
        return None
    noisy, chance = _summed(played, cases), max(own.chance for own in cases)
    error = noisy.error + effect.error + chance * min(1.0, _AFTER_A_JUMP * size)
    return noisy._replace(figures=noisy.figures + (1 - chance / 2) * effect.figures, error=error)
