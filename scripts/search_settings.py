"""What the gate search's empirical settings are worth: each is halved and doubled in turn.

Prints, as CSV, the coupling time of the circuits found and the processor time of finding them,
both over those of the settings as they stand. It takes about a minute.

The settings decide only how short a circuit is found, and how soon. When encoding 4, 9 and 25
qubits, each changes the median duration by -13% to +10%. Only the starting size matters more, on
25 qubits: doubled it adds 36%, and halved most starts fail.
"""

import time

import numpy as np

from gpg.codes import gnu_code
from gpg.gates.goals import isometry
from gpg.gates.synthesis import Conditions, search_for

SETTINGS = ("surplus", "size", "first_decay", "thoroughness")
SEEDS = range(6)


def search_to_encode(g, seed):
    words = gnu_code(g, g).codewords
    goals = [isometry(np.eye(len(words), 2), words)]
    return search_for(goals, g * g, Conditions(100), np.random.default_rng(seed))


def measured(g, setting="size", factor=1):
    """The median cost of one start, and the seconds of all."""
    costs, start = [], time.process_time()
    for seed in SEEDS:
        search = search_to_encode(g, seed)
        setattr(search, setting, factor * getattr(search, setting))
        costs.append(search.cost(search.annealed(search.random_start(search.surplus, search.size))))
    return np.array([np.median(costs), time.process_time() - start])


def step_over_its_estimate(g, steps=20):
    search = search_to_encode(g, 0)
    fit, circuit = search.fit, search.random_start(search.surplus, search.size)
    start = time.process_time()
    fit.descend(circuit, fit.penalised(1e-3), steps, gain=0)
    return (time.process_time() - start) / steps / fit.seconds_a_step(circuit.gpg_count)


step_over_its_estimate(2)  # Loads numba.
print("qubits,setting,factor,duration,seconds")
for g in (2, 3, 5):
    usual = measured(g)
    for setting in SETTINGS:
        for factor in (0.5, 2):
            duration, seconds = measured(g, setting, factor) / usual
            print(f"{g * g},{setting},{factor},{duration:.2f},{seconds:.2f}", flush=True)
    print(f"{g * g},seconds_a_step,1,,{step_over_its_estimate(g):.2f}")
