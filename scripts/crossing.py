"""Where an infidelity reaches a target, to two digits, from as few slow runs as may be."""

import math

from scipy.optimize import newton


def crossing(infidelity, target, guess, power):
    """The secant method in logarithms. The infidelity goes roughly as this power of its cause."""
    misses = {}

    def miss(log):
        if log not in misses:
            misses[log] = math.log(infidelity(math.exp(log)) / target)
        return misses[log]

    start = math.log(guess)
    step = -miss(start) / power
    if abs(step) < 0.03:
        return math.exp(start + step)
    return math.exp(newton(miss, start, x1=start + step, tol=0.05, maxiter=12))
