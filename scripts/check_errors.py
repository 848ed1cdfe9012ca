"""Checks that the reported error covers the true one: python scripts/check_errors.py [COUNT]

Plays the tests' seeded random schedules, 2,000 by default, each at a random tolerance from 1e-6 to
1e-2, beside QuTiP at a thirtieth of that. It then plays a tenth as many bright readouts with
several windows, at 1e-5 to 1e-2, beside the tests' brute force. Exits with 1 if any two differ by
more than their errors together. QuTiP's answers take the longest, and are kept in out/check_errors.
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

from gpg.engines.kernel import density
from gpg.engines.tree.play import play_schedule
from gpg.runtime.threads import thread_count

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import random_readouts as readouts  # noqa: E402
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
    density._MANY_ELEMENTS = 0 if seed % 2 else math.inf
    with threadpool_limits(1):
        finer = replace(schedule, tolerance=tolerance / 30, engine="qutip")
        exact, played = answer(finer, KEPT / f"{kind} {seed}"), play_schedule(schedule)
    return largest_difference(played, exact) / (played.numerical_error + exact.numerical_error)


def true_over_reported_at_a_readout(case):
    kind, seed = case
    tolerance = 10 ** np.random.default_rng([seed, readouts.READOUT_KINDS.index(kind)]).uniform(
        -5, -2
    )
    readout = readouts.random_readout(kind, seed)
    with threadpool_limits(1):
        windows, reported = readouts.by_the_engines(readout, tolerance)
        true = readouts.largest_fidelity_error(windows, readouts.by_brute_force(readout))
    return true / (reported + readouts.REPLAY_ERROR)


def largest_ratio(subject, ratio_of, kinds, number):
    every = ((kind, seed) for seed in count(FIRST_SEED) for kind in kinds)
    cases, ratios = list(islice(every, number)), []
    with ProcessPoolExecutor(thread_count()) as pool:
        for case, ratio in zip(cases, pool.map(ratio_of, cases), strict=True):
            ratios.append(ratio)
            print(*case, f"{ratio:.3f}", sep="\t", flush=True)
    median, largest = np.percentile(ratios, [50, 100])
    print(f"{subject}, true over reported error: {median:.2g} in the median, {largest:.2g} at most")
    return largest


def main(schedules=2000):
    KEPT.mkdir(parents=True, exist_ok=True)
    checks = (
        ("schedules", true_over_reported, KINDS, schedules),
        (
            "readouts",
            true_over_reported_at_a_readout,
            readouts.READOUT_KINDS,
            math.ceil(schedules / 10),
        ),
    )
    return int(not np.max([largest_ratio(*check) for check in checks]) <= 1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
