"""The reported error covers the true one after a bright readout with several windows."""

import numpy as np
import pytest
from random_readouts import (
    REPLAY_ERROR,
    by_brute_force,
    by_the_engines,
    largest_fidelity_error,
    random_readout,
)

CASES = [
    *(("instant flips", seed) for seed in range(4)),
    ("timed flips", 0),
    ("timed flips on two registers", 0),
    ("timed flips on two registers", 4),
    ("flips beside the light", 4),
    ("flips beside the light", 6),
    ("strong noise", 3),
    # In these the branches end far apart, where they meet what a cutoff has left out.
    ("timed flips", 7),
    ("timed flips on two registers", 3),
    ("flips beside the light", 0),
    ("flips beside the light", 1),
    ("strong noise", 1),
    # Two hops in one flip land far beyond what one hop reaches, with next to nothing in between.
    ("timed flips", 135),
]


def probabilities(windows):
    return [sum(np.trace(block).real for block in blocks) for blocks in windows]


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_error_against_the_brute_force(kind, seed):
    case = random_readout(kind, seed)
    exact = by_brute_force(case)
    assert sum(probabilities(exact)) == pytest.approx(1, abs=REPLAY_ERROR)
    for tolerance in (1e-2, 1e-3, 3e-4, 1e-4, 1e-5):
        windows, reported = by_the_engines(case, tolerance)
        assert reported <= tolerance
        allowed = reported + REPLAY_ERROR
        assert probabilities(windows) == pytest.approx(probabilities(exact), abs=allowed)
        assert largest_fidelity_error(windows, exact) <= allowed
