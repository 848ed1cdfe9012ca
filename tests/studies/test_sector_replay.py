"""The brute force's terms and its two ways of playing them, before they judge the package."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brute_force import complex_array, read_yaml, replay
from qubits import sector_block
from random_schedules import cavity_terms, random_schedule
from sector_replay import SectorReplay

from gpg.config.schedule_writing import schedule_mapping

REFERENCE = Path(__file__).parents[1] / "reference"
CAVITY = ["collective-relaxation", "raman", "scattering", "zz", "zz-two-registers"]
CAVITY = [f"cavity/{name}" for name in CAVITY]
CUTOFF = 26


def assert_is_the_reference(name, probability, block):
    expected = json.loads((REFERENCE / f"{name}.json").read_text())
    assert probability == pytest.approx(expected["probability"], abs=1e-7)
    np.testing.assert_allclose(block, complex_array(expected["symmetric_block"]), rtol=0, atol=1e-7)


def in_sectors(schedule, cutoff):
    """These schedules' noise is strong, so the error of second order in it is extrapolated away."""
    pulses, output = schedule["pulses"], schedule.get("output", "data")
    coarse, fine = (
        SectorReplay(schedule, cutoff, nodes).blocks(pulses, output) for nodes in (3, 6)
    )
    return [(4 * one - other) / 3 for one, other in zip(fine, coarse, strict=True)]


@pytest.mark.parametrize("name", [*CAVITY, "insertion", "thermal", "mode-dephasing"])
def test_the_sectors_match_the_reference(name):
    blocks = in_sectors(read_yaml(REFERENCE / f"{name}.yaml"), CUTOFF)
    probability = sum(np.trace(block).real for block in blocks)
    assert_is_the_reference(name, probability, blocks[0] / probability)


@pytest.mark.slow
@pytest.mark.parametrize("name", CAVITY)
def test_all_bit_strings_match_the_reference(name):
    replayed = replay(read_yaml(REFERENCE / f"{name}.yaml"), CUTOFF)
    assert_is_the_reference(name, replayed.probability, replayed.symmetric_block)


@pytest.mark.parametrize("seed", range(4))
def test_the_sectors_match_all_bit_strings(seed):
    """Both have the same cutoff, which may therefore be low."""
    drawn = random_schedule("two registers", seed)
    noise = replace(drawn.noise, excited_population=0.2, preparation_error=0.05)
    schedule = schedule_mapping(replace(drawn, noise=noise))
    device, noise = cavity_terms(np.random.default_rng(seed), 0.03)
    schedule["device"] |= device | {"chi_prime": 0.02}
    schedule["noise"] |= noise
    replayed, blocks = replay(schedule, 6), in_sectors(schedule, 6)
    for block in blocks:
        expected = replayed.probability * sector_block(replayed.density, (len(block) - 1) / 2)
        np.testing.assert_allclose(block, expected, rtol=0, atol=1e-7)
