"""Decides whether a tree is quicker on state vectors, and samples its jumps until that suffices.

The times here are rules of thumb, in seconds of one core. No reported error rests on them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.spins.storage import Storages
from gpg.engines.tolerance import TRAJECTORIES
from gpg.engines.tree.execute import initial_storages
from gpg.engines.tree.plan import Planner
from gpg.model.device import Device, Environment
from gpg.model.program import Node, Path, paths
from gpg.model.pulses import Drive, Homodyne, Pulse, added_qubits
from gpg.model.terms import ENERGIES, ONE, Form, Term, equation_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import Figures, Trajectories

NAME = "trajectories"
# Density matrices that are quicker than this are kept, since their error has no scatter.
_QUICK = 1.0
# The kernel's time for a pulse, and for each element of its state where the branches are mixed.
_A_PULSE, _AN_ELEMENT = 4e-4, 1e-5
# The factor on that for a term that only Runge-Kutta plays.
_BY_RUNGE_KUTTA = 10.0
# The time for a pulse without jumps, and for each of its branches in one more trajectory.
_AN_EXACT_PULSE, _A_BRANCH = 1e-4, 4e-8
# The usual scatter of a figure among the trajectories that have jumped.
_SCATTER = 0.24
FEWEST_SAMPLES, MOST_SAMPLES = 150, 200_000


def _is_playable(term: Term, has_unequal_qubits: bool) -> bool:
    """A branch's energy, or a jump that takes each branch and each Fock level to one other."""
    if not term.is_jump:
        return term.form in ENERGIES
    if len(term.mode) > 1 or sum(term.mode[0][:2]) > 2 or term.weight_change is None:
        return False
    if term.spins is None or term.spins.over == "each":
        return True
    mixes_groups = has_unequal_qubits and term.weight_change
    return term.mode == ONE and not term.joins_registers and not mixes_groups


def _can_play(pulse: Pulse, device: Device) -> bool:
    if isinstance(pulse, Drive):
        return not (pulse.mode and (pulse.data or pulse.ancilla))
    return not (isinstance(pulse, Homodyne) and pulse.port and device.coupling_factor(False))


def samples_for(chance: float, tolerance: float) -> float:
    """About how many trajectories bring three standard deviations down to the tolerance."""
    return (3 * _SCATTER * chance / tolerance) ** 2 if chance > tolerance / 10 else 0.0


def jump_chance(root: Node, qubits: tuple[int, int], environment: Environment) -> float:
    """Estimates the chance of a jump on the first path, as if the mode held one photon."""
    equation = equation_of(environment)
    rates = (
        equation.rate(term) * (sum(qubits) / 3 if term.spins else 1)
        for term in equation.terms
        if term.is_jump
    )
    return -math.expm1(-sum(rates) * next(paths(root)).duration)


class Sampled(NamedTuple):
    """The mean figures, their error, and the chance of a jump."""

    figures: Real
    error: float
    chance: float


@dataclass(frozen=True)
class Tree:
    """A tree, and each register's inputs with axes (input, weight). The ancilla has one."""

    root: Node
    states: tuple[Complex, Complex]

    @property
    def qubits(self) -> tuple[int, int]:
        return self.states[0].shape[1] - 1, self.states[1].shape[1] - 1

    def _choices(self, environment: Environment) -> list[tuple[float, Storages]]:
        return initial_storages(self.qubits, environment, "auto", next(paths(self.root)).pulses)

    def affordable_samples(self, environment: Environment) -> float | None:
        """How many trajectories take as long as density matrices. None if those must be used."""
        unequal = any(any(qubit) for r in (0, 1) for qubit in environment.variation.listed(r))
        if not all(_is_playable(term, unequal) for term in equation_of(environment).terms):
            return None
        every = [*paths(self.root)]
        steps = {step.pulses: None for path in every for step in path.steps}
        if not all(_can_play(pulse, environment.device) for pulses in steps for pulse in pulses):
            return None
        pulses, longest = sum(map(len, steps)), max(every, key=lambda path: len(path.pulses))
        storages = self._choices(environment)[0][1]
        seconds, is_bright = self._on_density_matrices(longest, storages, environment)
        seconds *= pulses / max(1, len(longest.pulses))
        if seconds < _QUICK + pulses * _AN_EXACT_PULSE:
            # Even a few pulses are slow where a rotation mixes branches that lie far apart.
            if not is_bright:
                return None
            seconds = _QUICK
        data_branches = len(storages[0].m) + sum(map(added_qubits, longest.pulses))
        a_sample = pulses * data_branches * len(storages[1].m) * _A_BRANCH
        return min(MOST_SAMPLES, seconds / a_sample)

    def _on_density_matrices(
        self, path: Path, storages: Storages, environment: Environment
    ) -> tuple[float, bool]:
        """The time that they take for one path, and whether any of its states is large."""
        at_rest = not self.states[1][0, 1:].any() and not environment.noise.preparation_error
        straight = Node(path.steps, output=path.end.output)
        tasks = [*Planner(environment, {}, "auto").plan(straight, storages, at_rest).all_tasks()]
        # Even exact flips are slow where two jumps in one loop are likely.
        unmixed, seconds = 0.1 + 10 * jump_chance(self.root, self.qubits, environment), 0.0
        for task in filter(lambda task: task.cost_weight, tasks):
            data, ancilla = task.excursion.only_involved(task.excursion.storages_after)
            each = _AN_ELEMENT * data.size * ancilla.size
            each *= task.excursion.mixing is not None or unmixed
            seconds += task.cost_weight * (_A_PULSE + each)
        if Form.OTHER in equation_of(environment).forms:
            seconds *= _BY_RUNGE_KUTTA
        return seconds, any(task.is_large for task in tasks)

    def samples_if_quicker(self, environment: Environment, tolerance: float) -> float | None:
        """The `affordable_samples`, if they are likely to reach the tolerance."""
        needed = samples_for(jump_chance(self.root, self.qubits, environment), tolerance)
        if needed > MOST_SAMPLES or (affordable := self.affordable_samples(environment)) is None:
            return None
        return affordable if needed <= affordable else None

    def trajectories(
        self, environment: Environment, figures: "Figures", tolerance: float
    ) -> "Trajectories":
        """Plays the part without a jump, ready for sampling. May raise `UnaffordableError`."""
        # numba is slow to import, and many runs do not need it.
        from gpg.engines.trajectories.engine import Trajectories

        choices, share = self._choices(environment), TRAJECTORIES.without_jumps * tolerance
        return Trajectories(self.root, self.states, choices, environment, figures, share)


def sampled(
    trajectories: "Trajectories",
    aim: Callable[[Real], float],
    covered: Real,
    seed: Sequence[int],
    affordable: float,
    keeps_trace: bool,
) -> Sampled | None:
    """Samples until the error is within the `aim` for the figures. None if that takes too long.

    The error is that of the worst figure, after each is multiplied by its factor in `covered`.
    """
    figures, chance, exact_error = trajectories.exact, trajectories.chance, trajectories.error
    if chance + exact_error <= TRAJECTORIES.without_jumps * 2 * aim(figures):
        return Sampled(figures, chance + exact_error, chance)
    # Until there are samples, half of the jumps are taken to be harmless.
    left = aim(figures + chance / 2) - exact_error
    if left <= exact_error or not chance:
        return None
    count, total = max(FEWEST_SAMPLES, math.ceil(samples_for(chance, left))), 0
    sums, squares = np.zeros((2, len(figures)))
    while total + count <= max(3 * affordable, 2 * FEWEST_SAMPLES):
        samples, total = trajectories.sample(count, (*seed, total)), total + count
        figures, errors = trajectories.mean(samples, keeps_trace)
        sums, squares = sums + count * figures, squares + (count * errors) ** 2
        error, left = (
            float(np.max(np.sqrt(squares) * covered)) / total,
            aim(sums / total) - exact_error,
        )
        if error <= left:
            return Sampled(sums / total, error + exact_error, chance)
        if left <= exact_error:
            break
        # With a margin, so that one more batch mostly suffices.
        count = max(FEWEST_SAMPLES, math.ceil(total * (1.1 * (error / left) ** 2 - 1)))
    return None
