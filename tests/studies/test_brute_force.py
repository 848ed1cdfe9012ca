"""The outside simulator must be right before it judges the exports."""

import json
from pathlib import Path

import numpy as np
import pytest
from brute_force import complex_array, read_yaml, replay

REFERENCE = Path(__file__).parents[1] / "reference"
ON_BRANCHES = ["ideal", "loss", "dephasing", "collective-dephasing", "homodyne"]
ON_BRANCHES += [
    "homodyne-efficiency",
    "insertion",
    "two-registers",
    "lab/deletion",
    "lab/unequal-chi",
]
ON_FOCK_STATES = [("two-registers-relaxation", 14), ("lab/sampled-drive", 23)]


@pytest.mark.parametrize(
    ("name", "cutoff"), [*((name, None) for name in ON_BRANCHES), *ON_FOCK_STATES]
)
def test_replay_matches_the_reference(name, cutoff):
    expected = json.loads((REFERENCE / f"{name}.json").read_text())
    schedule = read_yaml(REFERENCE / f"{name}.yaml")
    # The branches cannot follow a rotation while entangled, so let it pass the mode's end.
    pulses = schedule["pulses"] = [*schedule["pulses"], {"op": "reset"}]
    for index in reversed(range(len(pulses) - 1)):
        if pulses[index]["op"] == "rotate" and pulses[index + 1]["op"] in ("homodyne", "reset"):
            pulses[index], pulses[index + 1] = pulses[index + 1], pulses[index]
    replayed = replay(schedule, cutoff)
    assert replayed.probability == pytest.approx(expected["probability"], abs=1e-7)
    block = complex_array(expected["symmetric_block"])
    np.testing.assert_allclose(replayed.symmetric_block, block, atol=1e-7)
