"""The Wigner figure against a cat's closed form, and what it refuses to draw."""

import numpy as np
import pytest
import qutip
from scipy.stats import poisson

import gpg
from gpg.plots.wigner import wigner


def even_cat(size):
    levels = np.arange(size**2 + 8 * size)
    return qutip.Qobj(np.sqrt(poisson.pmf(levels, size**2)) * (levels % 2 == 0)).unit()


def cat_wigner(size, real, imaginary, blur=0.0):
    """Two Gaussians and their fringes, for a cat whose halves do not overlap."""
    alpha, widening = real + 1j * imaginary[:, None], 1 + 4 * blur**2
    left, middle, right = (np.exp(-2 * abs(alpha - x) ** 2 / widening) for x in (-size, 0, size))
    contrast = np.exp(-8 * (size * blur) ** 2 / widening)
    fringes = 2 * contrast * middle * np.cos(4 * size * alpha.imag / widening)
    return (left + right + fringes) / np.pi / widening


def test_a_large_cats_fringes_are_resolved_and_magnified():
    whole, detail = (axes.images[0] for axes in gpg.plot(even_cat(15))["wigner"].axes[:2])
    for image, points_per_fringe in ((whole, 3), (detail, 10)):
        values, (left, right, bottom, top) = image.get_array(), image.get_extent()
        real, imaginary = np.linspace([left, bottom], [right, top], 2 * len(values) + 1)[1::2].T
        assert np.pi / 30 / (real[1] - real[0]) > points_per_fringe
        assert abs(values - cat_wigner(15, real, imaginary)).max() < 1e-5
        assert values.min() < -0.6


def test_a_grid_too_coarse_for_the_fringes_holds_their_average():
    x = np.linspace(-9, 9, 61)
    values = wigner(even_cat(6).proj().full(), x, x, blur=0.36)
    assert abs(values - cat_wigner(6, x, x, 0.36)).max() < 1e-4


def test_a_state_of_the_spins_is_not_drawn_as_one_of_the_mode():
    played = gpg.play({"qubits": 3, "initial": [1, 1, 0, 0], "pulses": []})
    with pytest.raises(gpg.InputError, match="a state of the spins"):
        gpg.plot(played.to_qobj())
    for other in (played.joint_state(), qutip.jmat(1, "z"), qutip.qzero(3)):
        with pytest.raises(gpg.InputError, match="a state of the mode alone"):
            gpg.plot(other)
    with pytest.warns(UserWarning, match="may be a state of spins"):
        gpg.plot(qutip.spin_coherent(2, np.pi / 2, 0))
