"""Where an infidelity reaches a target, to two digits, from as few slow runs as may be."""

import math
from functools import cache

from scipy.optimize import brentq

PRECISION = 0.02


def crossing(infidelity, target, guess, power):
    """In logarithms. The infidelity goes roughly as this power of its cause, but may jump."""

    @cache
    def step(log):
        miss = math.log(target / infidelity(math.exp(log)))
        return 0.0 if abs(miss) < PRECISION else max(-3, min(3, miss / power))

    here = math.log(guess)
    for _ in range(20):
        if not step(here):
            return math.exp(here)
        if step(here) * step(there := here + step(here)) < 0:
            return math.exp(brentq(step, here, there, xtol=PRECISION))
        here = there
    raise RuntimeError(f"no crossing of {target:g} from {guess:g} to {math.exp(here):g}")
