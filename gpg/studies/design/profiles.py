"""The infidelity along each key through the optimum, split by cause."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from time import monotonic

from gpg.errors import GpgError
from gpg.progress import stage
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.studies.budget.study import gains
from gpg.studies.design.lookahead import looking_ahead
from gpg.studies.design.result import Profile
from gpg.studies.design.trials import Point, Trials, count_towards, infidelity, within_seconds

# The positions between each key's bounds. The optimum takes the place of the nearest.
_POSITIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
# A point is clearly better than another if it gains this share, beyond both their errors.
_CLEAR_GAIN = 0.02


def _gains_before(deadline: float, experiment: Experiment) -> tuple[Score, dict[str, float]]:
    if monotonic() > deadline:
        raise GpgError("the time is up")
    return within_seconds(deadline - monotonic(), lambda: gains(experiment))


class Profiles:
    """The budgets that have been played so far."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self.budgets: dict[Point, tuple[Score, dict[str, float]]] = {}

    def _line(self, centre: Point, index: int) -> list[Point]:
        """The other points along one key, from the nearest to the farthest."""
        key_range = self._trials.ranges[index]
        here = key_range.position(centre[index])
        _, *others = sorted(_POSITIONS, key=lambda position: abs(position - here))
        numbers = map(key_range.number, others)
        return [(*centre[:index], number, *centre[index + 1 :]) for number in numbers]

    def play(self, centre: Point, deadline: float, cores: int) -> None:
        """The keys take turns, so that each has the points near the centre if time runs out."""
        lines = [self._line(centre, index) for index in range(len(centre))]
        points = dict.fromkeys([centre, *(p for turn in zip(*lines, strict=True) for p in turn)])
        runs = {}
        for point in (point for point in points if point not in self.budgets):
            with suppress(GpgError):
                runs[point] = partial(_gains_before, deadline, self._trials.experiment_at(point))
        with stage("splitting by cause", len(runs)) as shown, looking_ahead(cores, shown) as ahead:
            for point in list(runs):
                with suppress(GpgError):
                    self.budgets[point] = ahead.first_of(runs, deadline)
                runs = {other: run for other, run in runs.items() if other != point}
                count_towards(deadline, shown, shown.done + 1)

    def clearly_better_than(self, rival: Score) -> list[Point]:
        """The best first."""
        bar = (1 - _CLEAR_GAIN) * infidelity(rival) - rival.numerical_error
        at_most = {p: infidelity(s) + s.numerical_error for p, (s, _) in self.budgets.items()}
        return sorted((point for point in at_most if at_most[point] < bar), key=at_most.__getitem__)

    def through(self, centre: Point) -> Iterator[Profile]:
        for index, key_range in enumerate(self._trials.ranges):
            points = sorted({centre, *self._line(centre, index)} & self.budgets.keys())
            if len(points) < 2:
                continue
            scores, shares = zip(*(self.budgets[point] for point in points), strict=True)
            causes = dict.fromkeys(cause for gained in shares for cause in gained)
            yield Profile(
                key_range.key,
                key_range.unit,
                centre[index],
                [point[index] for point in points],
                list(map(infidelity, scores)),
                {cause: [gained.get(cause, 0.0) for gained in shares] for cause in causes},
            )
