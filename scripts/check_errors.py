"""Checks that the reported error covers the true one: python scripts/check_errors.py [COUNT]

Plays the tests' seeded random schedules, 2,000 by default, each at a random tolerance from 1e-6 to
1e-2, beside QuTiP at a thirtieth of that. Exits with 1 if any two differ by more than their
reported errors together. QuTiP's answers take most of the time, and are kept in out/check_errors.
"""

import math
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count, islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gpg.engines.kernel import split_operator
from gpg.engines.play import play_schedule
from gpg.runtime.threads import thread_count

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from random_schedules import KINDS, largest_difference, random_schedule  # noqa: E402

KEPT = ROOT / "out/check_errors"
# The tests use lower seeds.
FIRST_SEED = 100


def answer(schedule, path):
    if path.exists() and (kept := pickle.loads(path.read_bytes()))[0] == schedule:
        return kept[1]
    played = play_schedule(schedule)
    path.write_bytes(pickle.dumps((schedule, played)))
    return played


def true_over_reported(case):
    kind, seed = case
    tolerance = 10 ** np.random.default_rng([seed, KINDS.index(kind)]).uniform(-6, -2)
    schedule = replace(random_schedule(kind, seed), tolerance=tolerance)
    # These states are too small to be played in single precision, unless it is asked for.
    split_operator._MANY_ELEMENTS = 0 if seed % 2 else math.inf
    with threadpool_limits(1):
        finer = replace(schedule, tolerance=tolerance / 30, engine="qutip")
        exact, played = answer(finer, KEPT / f"{kind} {seed}"), play_schedule(schedule)
    return largest_difference(played, exact) / (played.numerical_error + exact.numerical_error)


def main(schedules=2000):
    KEPT.mkdir(parents=True, exist_ok=True)
    every = ((kind, seed) for seed in count(FIRST_SEED) for kind in KINDS)
    cases, ratios = list(islice(every, schedules)), []
    with ProcessPoolExecutor(thread_count()) as pool:
        for case, ratio in zip(cases, pool.map(true_over_reported, cases), strict=True):
            ratios.append(ratio)
            print(*case, f"{ratio:.3f}", sep="\t", flush=True)
    median, largest = np.percentile(ratios, [50, 100])
    print(f"true over reported error: {median:.2g} in the median, {largest:.2g} at most")
    return int(largest > 1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
