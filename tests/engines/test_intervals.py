"""The parts of an interval, and the series for a shaped pulse's response."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpg.engines.kernel.jumps.intervals import equal_parts
from gpg.model.branches import advance, geometric_phase
from gpg.model.envelopes import ENVELOPES
from gpg.model.segments import Segment


@pytest.mark.parametrize("count", [2, 3, 16])
def test_equal_parts_keep_every_pulse_in_order(count):
    rng = np.random.default_rng(count)
    for _ in range(30):
        times = 10 ** rng.uniform(-2, 0, 5) * (rng.random(5) < 0.7) + [0, 0, 1e-2, 0, 0]
        segments = tuple(
            Segment(time, 1 + 1j, coupling=(index, 0), envelope=ENVELOPES["cosine"])
            for index, time in enumerate(times)
        )
        parts = equal_parts(segments, count)
        flat = [segment for part in parts for segment in part]
        owners = [segment.coupling[0] for segment in flat]
        assert owners == sorted(owners)
        np.testing.assert_allclose(np.bincount(owners, [own.duration for own in flat]), times)
        np.testing.assert_allclose(np.bincount(owners, [own.displacement.real for own in flat]), 1)
        assert max(sum(own.duration for own in part) for part in parts) < 1.25 * sum(times) / count


@pytest.mark.parametrize("shape", ENVELOPES)
@pytest.mark.parametrize("rate", [0j, 0.3 + 1.9j, 0.3 + 2.1j])
def test_a_driven_branch_on_either_side_of_the_series_limit(shape, rate):
    segment, start, x = Segment(1.0, 2 - 1j, envelope=ENVELOPES[shape]), 0.5j, [0.3, 1.0]

    def slopes(time, state):
        drive = segment.displacement * segment.envelope(time)
        return drive - rate * state[0], (drive * state[0].conj()).imag

    solved = solve_ivp(slopes, (0, 1), [start, 0], "DOP853", x, rtol=1e-13, atol=1e-13).y
    arguments = np.array([start]), np.array([rate]), segment, x
    found = advance(*arguments)[:, 0], geometric_phase(*arguments)[:, 0]
    np.testing.assert_allclose(found, solved, atol=1e-10)
