"""Checks that the reported error covers the true one: python scripts/check_errors.py [RUNS]

Plays the tests' seeded random schedules at four tolerances each, beside QuTiP at 1e-8. The default
is 2,000 runs. Exits with 1 if any run is off by more than the two reported errors together.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count, islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gpg.engines.play import play_schedule
from gpg.engines.threads import thread_count

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_schedules import KINDS, largest_difference, random_schedule

TOLERANCES = 1e-2, 1e-4, 1e-5, 1e-6
# The tests use lower seeds.
FIRST_SEED = 100


def ratios(case):
    """Of the true error to the reported one, for each tolerance."""
    schedule, found = random_schedule(*case), []
    with threadpool_limits(1):
        exact = play_schedule(replace(schedule, tolerance=1e-8, engine="qutip"))
        for tolerance in TOLERANCES:
            played = play_schedule(replace(schedule, tolerance=tolerance))
            reported = played.numerical_error + exact.numerical_error
            found.append(largest_difference(played, exact) / reported)
    return found


def main(runs=2000):
    every = ((kind, seed) for seed in count(FIRST_SEED) for kind in KINDS)
    cases, found = list(islice(every, -(-runs // len(TOLERANCES)))), []
    with ProcessPoolExecutor(thread_count()) as pool:
        for case, own in zip(cases, pool.map(ratios, cases), strict=True):
            found += own
            print(*case, *(f"{ratio:.2g}" for ratio in own), sep="\t", flush=True)
    median, largest = np.percentile(found, [50, 100])
    print(f"{len(found)} runs: true over reported error {median:.2g} median, {largest:.2g} at most")
    return int(largest > 1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
