"""Minimises a costly function over the unit cube, in few evaluations.

A change of construction gives the infidelity kinks and steps, and sampling makes it noisy. So
neither method uses a gradient or fits a model: DIRECT finds the best region, and Nelder-Mead the
best point in it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, direct, minimize

from gpg.arrays import Real

_GLOBAL_SHARE = 0.5
# The sizes of the simplices from which the local search starts, and the size at which each ends.
# DIRECT never tries a bound. Its outermost early points are 1/6 from one, which the first reaches.
_SIMPLEX_SIZES, _FINAL_SIZE = (0.17, 0.1, 0.06, 0.04), 0.02
# Points that round to known ones cost nothing, so only this ends a search among few whole numbers.
_MOST_CALLS = 2000
_FORESEEN = 6


class _Spent(Exception):
    """Ends one of SciPy's searches from inside."""


def minimise(
    function: Callable[[Real], float],
    dimensions: int,
    known: Sequence[tuple[float, Real]],
    share_spent: Callable[[], float],
    foresee: Callable[[Iterator[Real]], None] | None = None,
) -> None:
    """Calls `function`, which keeps its own results, until `share_spent` reaches 1 or sooner.

    `known` has the values that were found beforehand, each with its point. Before each call,
    `foresee` gets the points that would follow if the values to come were middling. They are
    worked out only if they are read during that call.
    """
    values: list[float] = []
    shares: list[float] = []

    def recorded_share() -> float:
        shares.append(share_spent())
        return shares[-1]

    def recorded_value(point: Real) -> float:
        if foresee:
            foresee(_points_to_come(dimensions, known, values, shares))
        values.append(function(point))
        return values[-1]

    _search(recorded_value, dimensions, known, recorded_share)


def _points_to_come(
    dimensions: int, known: Sequence[tuple[float, Real]], values: list[float], shares: list[float]
) -> Iterator[Real]:
    """Replays the search from the values and shares that it was given, and guesses the next."""
    points: list[Real] = []
    middling = float(np.median(values or [0.0]))
    past_values, past_shares = iter(values), iter(shares)

    def value(point: Real) -> float:
        points.append(point)
        return next(past_values, middling)

    def share() -> float:
        return next(past_shares, shares[-1] if len(points) <= len(values) + _FORESEEN else 1.0)

    _search(value, dimensions, known, share)
    yield from points[len(values) + 1 :]


def _search(
    function: Callable[[Real], float],
    dimensions: int,
    known: Sequence[tuple[float, Real]],
    share_spent: Callable[[], float],
) -> None:
    tried = list(known)
    cube = Bounds(np.zeros(dimensions), np.ones(dimensions))

    def evaluate(point: Real, limit: float) -> float:
        if share_spent() >= limit and tried:
            raise _Spent
        # The search cannot tell a point from a bound that is nearer than its final step.
        snapped = np.where(np.minimum(point, 1 - point) < _FINAL_SIZE, point.round(), point)
        tried.append((function(snapped), snapped))
        return tried[-1][0]

    with suppress(_Spent):
        direct(evaluate, cube, args=(_GLOBAL_SHARE,), maxfun=_MOST_CALLS)
    with suppress(_Spent):
        for size in _SIMPLEX_SIZES:
            _, best = min(tried, key=lambda one: one[0])
            options = {"initial_simplex": _simplex(best, size), "maxfev": _MOST_CALLS}
            options |= {"xatol": _FINAL_SIZE, "fatol": np.inf}
            minimize(evaluate, best, (1.0,), "Nelder-Mead", bounds=cube, options=options)


def _simplex(corner: Real, size: float) -> Real:
    """Each edge points to the nearer bound, unless the corner is already close to that."""
    outwards = np.where(corner > 0.5, 1.0, -1.0)
    room = np.minimum(corner, 1 - corner)
    edges = size * np.where(room > size / 4, outwards, -outwards)
    simplex: Real = np.clip(np.vstack([corner, corner + np.diag(edges)]), 0, 1)
    return simplex
