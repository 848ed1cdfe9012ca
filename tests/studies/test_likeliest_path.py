"""What `show` draws, against the scored run and closed forms."""

import numpy as np
import pytest
from command_line import gpgsim
from sweeping import CODE, write_config

import gpg
from gpg.config.load import load_config
from gpg.studies.likeliest_path import likeliest_path

CONFIG = {"code": CODE, "insertion": {"state": [[0.6, 0], [0.8, 0]]}, "device": {"chi": -2}}


@pytest.fixture(scope="module")
def likeliest():
    return likeliest_path(load_config(CONFIG).experiment)


def test_gates_close_their_loops_under_the_photon_cap(likeliest):
    gates = [each for each in likeliest.loops if not each.measured and len(each.registers) == 1]
    assert max(np.abs(branches.amplitudes[-1]).max() for branches in gates) < 1e-9
    brightest = max(np.abs(branches.amplitudes).max() for branches in likeliest.loops)
    assert 50 < brightest**2 <= gpg.run(CONFIG).peak_photons + 1e-6


def test_the_entangler_closes_for_the_weights_that_are_filled(likeliest):
    ((branches, probabilities),) = (e for e in likeliest.examples if len(e[0].registers) == 2)
    assert probabilities.sum() == pytest.approx(1)
    assert probabilities @ np.abs(branches.amplitudes[-1]) ** 2 < 1e-9


def test_the_first_pointer_sees_the_weights_of_a_codeword_and_one_qubit(likeliest):
    probabilities = next(chances for branches, chances in likeliest.examples if branches.measured)
    codeword = [1 / 4, 0, 1 / 2, 0, 1 / 4]
    # The pointer begins with a flip, which comes before the mode is driven.
    assert probabilities[::-1] == pytest.approx(np.convolve(codeword, [0.36, 0.64]), abs=1e-6)


def test_the_first_reading_is_two_gaussians_at_the_pointers(likeliest):
    reading = likeliest.readings[0]
    assert sorted(reading.chances) == pytest.approx([0.36, 0.64], abs=1e-5)
    pointer = next(branches for branches in likeliest.loops if branches.measured)
    homodyne = next(step for step in likeliest.steps if step.stage == reading.stage).pulses[-1]
    means = np.sqrt(2) * (pointer.amplitudes[-1, :2] * np.exp(-1j * homodyne.phase)).real
    x = (reading.edges[1:] + reading.edges[:-1]) / 2
    expected = np.exp(-((x[:, None] - means) ** 2)) @ [0.64, 0.36] / np.sqrt(np.pi)
    assert reading.density == pytest.approx(expected, abs=5e-3)


def test_later_readings_follow_the_likelier_outcomes(likeliest):
    _, spin, readout = likeliest.readings
    assert sorted(spin.chances) == pytest.approx([0.4, 0.6], abs=1e-5)
    assert readout.chances == pytest.approx([0.5, 0.5], abs=1e-5)


def test_fixed_coupling_gives_a_branch_to_each_pair_of_weights():
    more = {"device": {"coupling": "fixed"}, "protocol": {"recovery": "direct"}}
    likeliest = likeliest_path(load_config(CONFIG | more).experiment)
    assert likeliest.loops[0].registers == ("data",)
    assert likeliest.loops[-1].amplitudes.shape[1] == 6 * 5
    assert (
        max(abs(loop.amplitudes[-1]).max() for loop in likeliest.loops if not loop.measured) < 1e-6
    )
    (reading,) = likeliest.readings
    assert sorted(reading.chances) == pytest.approx([0.18, 0.18, 0.32, 0.32], abs=1e-3)


@pytest.mark.parametrize(
    ("more", "figures"),
    [
        ({}, {"timeline", "phase-space", "homodyne"}),
        ({"experiment": "gate", "gate": "Z"}, {"timeline"}),
    ],
)
def test_show_writes_the_figures_that_apply(tmp_path, more, figures):
    config = write_config(tmp_path, CONFIG | more)
    assert gpgsim("show", config, "--out", tmp_path / "out").code == 0
    for suffix in ("png", "pdf"):
        assert {path.stem for path in (tmp_path / "out").glob(f"*.{suffix}")} == figures
