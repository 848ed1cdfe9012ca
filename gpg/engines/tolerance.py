"""How the tolerance is divided, from a whole tree down to the parts of one step.

An `Account` divides it by work: among a tree's excursions, and then among an excursion's pulses.
A step divides its own allowance by one of the `Shares` below. Every error is booked as it is found,
so the shares decide only how the work is spent, and what one part saves the later ones may use.
"""

from collections.abc import Sequence

# Relative to the state's norm, no estimate below this can be told from rounding.
ROUNDING = 2e-14
# Once the tolerance is overspent, later work still gets this share of what it was due. With
# nothing, it would be refined without end for a result that is off anyway.
_WHEN_OVERSPENT = 0.1


class Account:
    """A tolerance, the `error` booked against it, and the work that it must still pay for."""

    def __init__(self, tolerance: float, work: float) -> None:
        self.tolerance, self.error, self._work = tolerance, 0.0, work
        self._least_rate = _WHEN_OVERSPENT * tolerance / max(work, 1e-9)

    def draw(self, work: float) -> float:
        """The allowance for this work: its share of what is left."""
        rate = (self.tolerance - self.error) / max(work, self._work, 1e-9)
        self._work -= work
        return work * max(rate, self._least_rate)

    def book(self, error: float) -> None:
        self.error += float(error)

    def divided(self, works: Sequence[float]) -> list["Account"]:
        """An account for each job, so that their order does not matter. `merge` takes it back."""
        rate = self.draw(sum(works)) / max(sum(works), 1e-9)
        return [Account(rate * work, work) for work in works]

    def merge(self, part: "Account") -> None:
        self.book(part.error)
        self._work += part._work


class UnaffordableError(Exception):
    """State vectors would take longer than density matrices to reach the tolerance."""


class Shares:
    """Named fractions of an allowance, which add up to at most one."""

    def __init__(self, **fractions: float) -> None:
        assert sum(fractions.values()) <= 1 + 1e-12
        vars(self).update(fractions)

    def __getattr__(self, name: str) -> float:
        raise AttributeError(name)


# An error that falls slowly with the work gets a large share, and a cutoff, whose error falls
# exponentially, a small one.

# An excursion on a density matrix. What its closing sees of the cutoffs is known only at the end.
EXCURSION = Shares(pulses=0.75, closing=0.25)
# A step that first moves the branches to other frames.
REFRAMED = Shares(frames=0.25, step=0.75)
# An interval with few jumps. The order of two jumps improves only with the square of the work.
INTERVAL = Shares(
    ordering=0.5,
    cutoff=0.1,
    jump_nodes=0.1,
    evolution_nodes=0.05,
    series=0.05,
    components=0.1,
    playing=0.1,
)
# Playing an interval on state vectors, and on a density matrix.
ON_VECTORS = Shares(rare_vectors=0.95, cutoff=0.05)
ON_A_DENSITY = Shares(jump_cutoffs=0.4, later_jumps=0.1, evolution=0.5)
# One sum of Kraus operators: the levels that it keeps, and the matrix elements that it skips.
KRAUS_SUM = Shares(cutoff=0.85, small_elements=0.15)
# A rotation that takes time, and each of the parts into which it is cut.
TIMED_ROTATION = Shares(parts=0.6, cutoff=0.32, mode_channel=0.08)
ROTATION_PART = Shares(splitting=0.6, cutoff=0.2, later_jumps=0.2)
# A segment under Runge-Kutta, and each of its steps.
SEGMENT = Shares(first_cutoff=0.1, rare_elements=0.1, steps=0.8)
RUNGE_KUTTA_STEP = Shares(estimate=0.7, cutoff=0.3)
# An imperfect flip that leaves each branch in its own frame.
NEAR_FLIP = Shares(small_elements=0.25, first_cutoff=0.25, cutoff=0.5)
# A whole tree on state vectors, and its part without a jump.
TRAJECTORIES = Shares(without_jumps=0.15, sampling=0.85)
WITHOUT_JUMPS = Shares(cutoffs=0.2, steps=0.8)
# An experiment on state vectors, whose drift and variation are played without its noise.
SAMPLED_ENSEMBLE = Shares(noise=0.3, offsets=0.3, cross_term=0.4)
