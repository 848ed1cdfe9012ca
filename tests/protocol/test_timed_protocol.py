"""Whole noisy protocols on a fixed coupling, with timed flips, against the brute force.

Each has two registers, Gaussian pulses, Kerr, loss, dephasing, relaxation and a lossy detector.
Their gates are stored, so that no verdict depends on a search. The smaller codes correct little,
but their protocols have every stage.
"""

from pathlib import Path

import pytest
from brute_force import read_yaml
from replaying import replay_export_in_sectors

import gpg

# The brute force's own error, as doubling its nodes and raising its cutoff show it, with a margin.
REPLAY_ERROR = 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "cutoff"),
    [
        ("one-qubit-teleport", 34),
        pytest.param("two-qubit-direct", 38, marks=pytest.mark.slow),
        pytest.param("four-qubits-to-one", 40, marks=pytest.mark.slow),
    ],
)
def test_the_fidelity_is_right_within_its_reported_error(name, cutoff, tmp_path):
    config = read_yaml(Path(__file__).parent / f"timed/{name}.yaml")
    probability, fidelity, at_the_cutoff = replay_export_in_sectors(config, tmp_path, "+i", cutoff)
    assert at_the_cutoff < REPLAY_ERROR / 10
    assert probability == pytest.approx(1, abs=REPLAY_ERROR)
    for tolerance in (1e-3, 1e-5):
        result = gpg.run(config | {"tolerance": tolerance})
        assert result.numerical_error <= tolerance
        assert (
            abs(result.state_fidelities["+i"] - fidelity) <= result.numerical_error + REPLAY_ERROR
        )
