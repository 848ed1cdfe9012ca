"""Other circuits for one gate, from the compiler's own search and under its quick cost."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from gpg.gates.circuit import Circuit, SmoothCircuit
from gpg.gates.goals import infidelity
from gpg.gates.loop import HEADROOM
from gpg.gates.search import Search
from gpg.gates.synthesis import search_for
from gpg.protocol.parameters import Choice

_PLANAR_STARTS, _NEIGHBOURS_A_TURN, _ROUNDS_FOR_NEW_GOALS = 3, 3, 3
# The Metropolis temperature, as a share of the quick cost.
_TEMPERATURE = 0.015
# A circuit that misses its goals by more than this is one for other goals.
LARGEST_MISS = 0.05


def peak_of(circuit: Circuit, qubits: int) -> float:
    """The photon number for which `at_cap` leaves the brightest loop as it is.

    It is 0 where the table leaves that open, as that of smooth loops does.
    """
    if isinstance(circuit, SmoothCircuit):
        return 0.0
    return float(
        np.max(circuit.photons[1:-1] / circuit.at_cap(1.0, qubits).photons[1:-1], initial=0)
    )


def search_at(
    choice: Choice, peak: float, seed: int = 0, tick: Callable[[], None] = lambda: None
) -> Search:
    """The gate search for the device's unrounded figures, with loops of `peak` photons."""
    conditions = choice.setting.kind.conditions(choice.setting, choice.qubits, rounded=False)
    photons = min(peak / HEADROOM, choice.setting.device.max_photons) or conditions.photons
    rng = np.random.default_rng(seed)
    return search_for(choice.goals, choice.qubits, conditions._replace(photons=photons), rng, tick)


class Trial(NamedTuple):
    """A circuit and its quick cost."""

    cost: float
    circuit: Circuit


def _fresh(search: Search, like: Circuit, rng: np.random.Generator) -> Trial:
    like = like.restyled(rng)
    surplus = rng.uniform(3, 7) if search.fewest_layers < 20 else rng.uniform(2, 4)
    start = search.random_start(surplus, rng.uniform(0.15, 0.35), like)
    return Trial(search.cost(circuit := search.annealed(start, rng.uniform(0.5, 1))), circuit)


def _planar(search: Search, like: Circuit, rng: np.random.Generator) -> Trial:
    circuit = search.planar_trial()
    return Trial(search.cost(circuit), circuit)


def _neighbour(search: Search, circuit: Circuit, rng: np.random.Generator) -> Trial:
    removed, added = rng.choice([0, 1, 1, 2]), rng.integers(1, 3 + len(circuit.table))
    start = search.perturbed(circuit, int(removed), int(added), rng.uniform(0.12, 0.25))
    return Trial(search.cost(circuit := search.annealed(start, rng.uniform(0.4, 1))), circuit)


def _starts(search: Search) -> Sequence[Callable[[Search, Circuit, np.random.Generator], Trial]]:
    return [_fresh] + [_planar] * _PLANAR_STARTS * search.planar_trials_pay


def hops(
    choice: Choice, peak: float, here: Trial, seed: int, tick: Callable[[], None] = lambda: None
) -> list[Trial]:
    """The other minima found from random starts and by Metropolis steps. Last, where those end."""
    search, rng, found = search_at(choice, peak, seed, tick), np.random.default_rng([seed, 1]), []
    for propose in (*_starts(search), *[_neighbour] * _NEIGHBOURS_A_TURN):
        trial = propose(search, here.circuit, rng)
        # Mirror images have one quick cost, but their errors add differently to the other gates'.
        is_back = propose is _neighbour and math.isclose(trial.cost, here.cost, rel_tol=2e-3)
        if trial.cost < math.inf and not is_back:
            found.append(trial)
        if trial.cost < here.cost * (1 + _TEMPERATURE * rng.exponential()):
            here = trial
    return [*found, here]


def for_new_goals(choice: Choice, seed: int, tick: Callable[[], None]) -> Trial:
    """The best of a few random starts, and of the choice's old circuit if that still serves."""
    old, rng = cast(Circuit, choice.value), np.random.default_rng([seed, 1])
    search = search_at(choice, peak_of(old, choice.qubits), seed, tick)
    trials = [propose(search, old, rng) for propose in [*_starts(search)] * _ROUNDS_FOR_NEW_GOALS]
    if infidelity(old, choice.goals) < LARGEST_MISS:
        trials.append(Trial(search.cost(circuit := search.annealed(old, 0.4)), circuit))
    return min(trials, key=lambda trial: trial.cost)
