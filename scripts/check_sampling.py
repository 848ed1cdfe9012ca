"""Checks the error of sampled trajectories: python scripts/check_sampling.py [COUNT [FIRST_SEED]]

Plays the tests' seeded random protocols, 210 by default, on trajectories and on density matrices.
Every sixth has an infidelity near 1%, with drift and variation.
The reported error stands for three standard deviations, so a true one may exceed it. Exits with 1
if that happens more often, or by more, than a normal distribution allows.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gpg.runtime.threads import thread_count

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_experiments import (
    Comparison,
    allowed,
    by_sampling,
    compared,
    random_drifting_experiment,
    random_experiment,
)

# The tests use lower seeds.
FIRST_SEED = 100


def drifting(seed):
    return random_drifting_experiment(FIRST_SEED + seed // 6)


def comparison_at(seed):
    with threadpool_limits(1):
        name, compiled, experiment = (random_experiment if seed % 6 else drifting)(seed)
        sampled = by_sampling(compiled, experiment)
        return name, sampled and compared(compiled, experiment, sampled)


def is_covered(subject, ratios):
    """Prints the distribution of true over reported error, and judges its tail."""
    most, largest = allowed(len(ratios))
    excesses = int(np.sum(~(np.array(ratios) <= 1)))
    print(
        "{}, true over reported error: {:.2f} in the median, {:.2f} at 90%, {:.2f} at 99%,".format(
            subject, *np.percentile(ratios, [50, 90, 99])
        ),
        f"{np.max(ratios):.2f} at most ({largest:.2f} allowed), {excesses} over 1 ({most} allowed)",
    )
    return excesses <= most and np.max(ratios) <= largest


def main(count=210, first_seed=FIRST_SEED):
    seeds, found = range(first_seed, first_seed + count), []
    print("seed", *Comparison._fields, "protocol", sep="\t")
    with ProcessPoolExecutor(thread_count()) as pool:
        for seed, (name, comparison) in zip(seeds, pool.map(comparison_at, seeds), strict=True):
            cells = [f"{value:.3g}" for value in comparison] if comparison else ["not sampled"]
            print(seed, *cells, name, sep="\t", flush=True)
            found += [comparison] if comparison else []
    # The method may decline a case, which `run` then plays on density matrices.
    if len(found) < 0.9 * count:
        sys.exit(f"only {len(found)} of {count} experiments were sampled")
    every = Comparison(*np.transpose(found))
    print(
        f"{len(found)} experiments, with infidelities from {every.infidelity.min():.2g}",
        f"to {every.infidelity.max():.2g}",
    )
    fidelity = is_covered("the entanglement fidelity", every.of_the_fidelity)
    return int(not (is_covered("the worst figure", every.of_the_worst_figure) and fidelity))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
