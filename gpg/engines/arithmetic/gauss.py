"""Gauss's rules on [0, 1], for quadrature and for collocation."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from gpg.arrays import Real


@cache
def gauss(count: int) -> tuple[Real, Real, Real]:
    """The nodes, their weights, and what gives the highest Legendre coefficient."""
    nodes, weights = legendre.leggauss(count)
    highest = legendre.legfit(nodes, np.eye(count), count - 1)[-1] / math.sqrt(2 * count - 1)
    return (nodes + 1) / 2, weights / 2, highest


@cache
def collocation(count: int, more: int = 0) -> tuple[Real, Real]:
    """The nodes of two of Gauss's rules and then 1, and the integrals up to each of those points
    of the polynomial through the first rule's. A last row gives its highest coefficient."""
    nodes = gauss(count)[0]
    points = np.concatenate([nodes, gauss(more)[0] if more else [], [1.0]])
    coefficients = legendre.legint(
        legendre.legfit(2 * nodes - 1, np.eye(count), count - 1), lbnd=-1
    )
    integrals = legendre.legval(2 * points - 1, coefficients).T / 2
    return points, np.ascontiguousarray(np.vstack([integrals, gauss(count)[2]]))
