"""The echoed loop's closed forms, against its branches followed leg by leg."""

import numpy as np
import pytest

from gpg.gates.loop import echoed_brightness, echoed_loop
from gpg.spin.operators import projections


@pytest.mark.parametrize("angle", [0.01, -0.05, 0.15, 0.25, -0.35, 0.5, 0.9])
def test_the_offset_leaves_the_twist_and_makes_the_loop_least_bright(angle):
    loop, m = echoed_loop(angle, 3.0, qubits=5), projections(6)
    amplitudes, phases = loop.trace(m)
    assert np.abs(amplitudes[-1]).max() < 1e-14
    assert np.ptp(phases - 12 * np.sign(angle) * (1 - np.cos(angle * m))) < 1e-13
    brightness, slope = echoed_brightness(angle, 5)
    assert loop.peak(5) == pytest.approx(3 * brightness, rel=1e-12)
    above = echoed_brightness(abs(angle) + 1e-7, 5)[0]
    assert slope == pytest.approx((above - brightness) / 1e-7, rel=1e-4)
    assert all(echoed_loop(angle, 3.0, qubits=n).peak(5) >= loop.peak(5) for n in range(12))
