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


class WrongStateError(AssertionError):
    """The windows' probabilities are within the reported error, but their states are not."""


# Before a readout the split operator takes the branches to end close together (READOUT_SPREAD).
# Where they end far apart, it underrates what its cutoff does to the coherences between them.
UNDERRATED = pytest.mark.xfail(raises=WrongStateError, strict=True, reason="READOUT_SPREAD")
CASES = [
    *(("instant flips", seed) for seed in range(4)),
    ("timed flips", 0),
    ("timed flips on two registers", 0),
    ("timed flips on two registers", 4),
    ("flips beside the light", 4),
    ("flips beside the light", 6),
    ("strong noise", 3),
    pytest.param("timed flips", 7, marks=UNDERRATED),
    pytest.param("timed flips on two registers", 3, marks=UNDERRATED),
    pytest.param("flips beside the light", 0, marks=UNDERRATED),
    pytest.param("flips beside the light", 1, marks=UNDERRATED),
    pytest.param("strong noise", 1, marks=UNDERRATED),
]


def probabilities(windows):
    return [sum(np.trace(block).real for block in blocks) for blocks in windows]


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_error_against_the_brute_force(kind, seed):
    case, ratios = random_readout(kind, seed), []
    exact = by_brute_force(case)
    assert sum(probabilities(exact)) == pytest.approx(1, abs=REPLAY_ERROR)
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        windows, reported = by_the_engines(case, tolerance)
        assert reported <= tolerance
        allowed = reported + REPLAY_ERROR
        assert probabilities(windows) == pytest.approx(probabilities(exact), abs=allowed)
        ratios.append(largest_fidelity_error(windows, exact) / allowed)
    if max(ratios) > 1:
        raise WrongStateError(f"true over reported error: {ratios}")
