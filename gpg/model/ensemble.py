"""The mean of a run's figures over drift and variation, as a weighted sum of a few runs.

docs/theory.md derives the rules and their error estimates.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Real
from gpg.model.device import Calibration, Environment, Offsets, Spread, Variation


class Member(NamedTuple):
    """One run. Its environment lists the qubits' offsets, and has no standard deviation.

    The calibration error is not yet in the device. Weights add up to 1, and may be negative.
    """

    weight: float
    calibration: Calibration
    environment: Environment


class Registers(NamedTuple):
    """The data's qubits at the start, those that are inserted, and the ancilla's."""

    data: int
    inserted: int = 0
    ancilla: int = 0


class Source(NamedTuple):
    """One key of the drift, or one way in which the qubits differ, with its `effect` alone.

    `pair(n)` gives what it adds to the centre, to second order, from two runs that have 1/n of
    the weight together. So n sources can share the centre's weight among them. `rate_variance` is
    the sum over the qubits of the variance of their decay rates, as fractions.
    """

    effect: Real
    pair: Callable[[int], list[Member]]
    rate_variance: float = 0.0


class Mean(NamedTuple):
    """`error` is that of the averaging, on top of those of the `members`' runs.

    The `centre` is the device without drift, and with the mean offsets.
    """

    figures: Real
    error: float
    members: list[Member]
    centre: Member
    sources: list[Source]


class Effort(NamedTuple):
    """The quadrature aims at `tolerance`. Past the `affordable_runs`, 1% of the effect will do.

    Their number takes time to estimate, so it is asked for only where it matters. Where a figure
    `has_fringes`, three nodes may all meet the same phase, so even a small effect is checked. A
    larger one is trusted only after the `fewest_runs`.
    """

    tolerance: float
    affordable_runs: Callable[[], float]
    has_fringes: bool = False
    fewest_runs: float = 0

    def suffices(self, error: float, effect: float, runs: int) -> bool:
        if effect > self.tolerance and runs < self.fewest_runs:
            return False
        if error <= self.tolerance:
            return True
        would_do = error <= 0.01 * effect or runs >= _MOST_SLOW_RUNS
        return would_do and runs >= self.affordable_runs()


_Run: TypeAlias = tuple[Calibration, Variation]
# A linear combination of runs.
_Rule: TypeAlias = list[tuple[float, _Run]]
_RATES = ("dephasing", "relaxation")
_IS_RATE = np.isin(Offsets._fields, _RATES)
_HERMITE_NODES = (1, 3, 5, 7)
# The golden ratio. Were each step half of the last, two trapezoid rules would share the alias of a
# fast oscillation, and agree on a wrong mean.
_STEP_RATIO = (1 + math.sqrt(5)) / 2
_MOST_SLOW_RUNS = 200
# Two small effects interfere by at most about this many times their product.
_CURVATURE = 30.0
# The coefficient of x²x'² over that of x⁴ runs from 0, for errors that add, to 3 under dephasing.
_PAIR_WEIGHT = 1.5
# On the estimate of the fourth order's error, for the orders beyond it.
_MARGIN = 3.0


def _minus(rule: _Rule) -> _Rule:
    return [(-weight, run) for weight, run in rule]


@cache
def _normal_rule(level: int) -> tuple[tuple[float, float], ...]:
    """Weights and nodes for one standard normal variable.

    Gauss-Hermite needs the fewest nodes for a slow integrand. For one that oscillates the
    trapezoid rule needs far fewer.
    """
    if level < len(_HERMITE_NODES):
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[level])
    else:
        refinements = level - len(_HERMITE_NODES)
        # The reach grows too, so that an increment shows what the tails held.
        step, reach = 0.6 / _STEP_RATIO**refinements, 5.5 + min(refinements, 3)
        last = round(reach / step)
        nodes = np.asarray(step * np.arange(-last, last + 1), dtype=float)
        weights = np.exp(-(nodes**2) / 2)
    return tuple(zip((weights / weights.sum()).tolist(), nodes.tolist(), strict=True))


class _Drift:
    """Smolyak's sparse grid: the mean is a sum of increments, one for each tuple of levels."""

    def __init__(self, drift: Calibration, about: _Run) -> None:
        # Only the difference of the two phases has any effect.
        phase = math.hypot(drift.displacement_phase, drift.homodyne_phase)
        drift = replace(drift, displacement_phase=0.0, homodyne_phase=phase)
        self._deviations = {name: sigma for name, sigma in vars(drift).items() if sigma}
        self._calibration, self._variation = about
        self.origin = (0,) * len(self._deviations)

    def increment(self, levels: tuple[int, ...]) -> _Rule:
        factors = [
            [
                *_normal_rule(level),
                *((-w, x) for w, x in (_normal_rule(level - 1) if level else ())),
            ]
            for level in levels
        ]
        return [
            (math.prod(w for w, _ in nodes), self._run([x for _, x in nodes]))
            for nodes in product(*factors)
        ]

    def _run(self, offsets: Sequence[float]) -> _Run:
        """The run with each calibration error off by so many of its standard deviations."""
        errors = vars(self._calibration).copy()
        for (name, sigma), x in zip(self._deviations.items(), offsets, strict=True):
            errors[name] += sigma * x
        return Calibration(**errors), self._variation

    def pair(self, axis: tuple[int, ...], sources: int) -> _Rule:
        """What the key at which `axis` is 1 adds, from two runs that weigh 1/`sources` together."""
        reach, share = math.sqrt(sources), 1 / sources
        sides = [self._run([sign * reach * x for x in axis]) for sign in (1, -1)]
        return [(share / 2, sides[0]), (share / 2, sides[1]), (-share, self._run(self.origin))]

    def first_increments(self) -> _Rule:
        return [term for levels in _neighbours(self.origin, 1) for term in self.increment(levels)]


def _neighbours(levels: tuple[int, ...], step: int) -> Iterator[tuple[int, ...]]:
    for axis, level in enumerate(levels):
        if level + step >= 0:
            yield (*levels[:axis], level + step, *levels[axis + 1 :])


@dataclass(frozen=True)
class _Direction:
    """Alike qubits, each offset by its own multiple x of one `pattern` with axes (qubit, key).

    `moments` are the means of Σx², Σx³ and Σx⁴, each over the pattern's own. `with_pairs` is the
    last again, with Σx²x'² over unequal qubits added in the proportion `_PAIR_WEIGHT`.
    A figure is symmetric in these qubits, so one odd qubit can stand in for all of them.
    """

    pattern: Real
    moments: tuple[float, float, float]
    with_pairs: float
    is_rate: bool = False

    @property
    def rate_variance(self) -> float:
        """Σ x² over the alike qubits' fractional offsets in their decay rates."""
        return self.moments[0] * float(np.sum(self.pattern[:, _IS_RATE] ** 2))

    @property
    def least_fourth(self) -> float:
        """The least fourth moment at which two runs match the third without large weights."""
        return 1.75 * self.moments[1] ** 2 / self.moments[0]


class _Expansion:
    """The effect of the qubits' offsets, to fourth order, from runs with one odd qubit."""

    def __init__(
        self, environment: Environment, calibration: Calibration, qubits: Registers, exact: bool
    ) -> None:
        variation, self._calibration = environment.variation, calibration
        self._data = data = qubits.data + qubits.inserted
        listed = np.zeros((data + qubits.ancilla, len(Offsets._fields)))
        for register, rows in enumerate((listed[:data], listed[data:])):
            for row, offsets in zip(rows, variation.listed(register), strict=False):
                row[:] = offsets
        self.qubits = len(listed)
        # A spread in a rate of 0 changes nothing.
        acts = np.array([bool(getattr(environment.noise, name, 1)) for name in Offsets._fields])
        listed *= acts
        sets = [range(qubits.data), range(data, len(listed))]
        self._alike = listed.copy()
        self.directions: list[_Direction] = []
        self.has_mixed_moments = False
        for alike in filter(None, sets):
            part = listed[alike]
            self._alike[alike] = np.where((part == part[0]).all(axis=0), part[0], part.mean(axis=0))
            if not exact:
                self.directions += (found := list(self._listed(part - self._alike[alike], alike)))
                self.has_mixed_moments |= len(found) > 1
        self.centre = self._run(listed if exact else self._alike)
        self._alike[qubits.data : data] = self._alike[0]
        self.alike = self._run(self._alike)
        sets += [range(index, index + 1) for index in range(qubits.data, data)]
        for key, (name, spread) in enumerate(vars(variation).items()):
            for alike in filter(None, sets if spread.deviation and acts[key] else ()):
                pattern, count = np.zeros_like(listed), len(alike)
                pattern[alike[0], key] = spread.deviation
                # At one standard deviation, a rate stays positive.
                kurtosis = 1.0 if name in _RATES else 3.0
                moments = count, 0.0, kurtosis * count
                with_pairs = count * (kurtosis + _PAIR_WEIGHT * (count - 1))
                self.directions.append(_Direction(pattern, moments, with_pairs, name in _RATES))

    def _listed(self, residuals: Real, alike: range) -> Iterator[_Direction]:
        """Uncorrelated parts of offsets that add up to 0, by Gram-Schmidt over the keys.

        The first key listed stays whole, so that its higher moments are matched too.
        """
        count, floors = len(alike), 1e-20 * np.sum(residuals**2, axis=0)
        odd = np.eye(1, count)[0] - 1 / count
        norms = [float(np.sum(odd**n)) or 1.0 for n in (2, 3, 4)]
        for key, floor in enumerate(floors):
            if (x := residuals[:, key]) @ x > floor:
                x = x / np.abs(x).max()
                axis = x @ residuals / (x @ x) * (np.arange(len(floors)) >= key)
                residuals = residuals - np.outer(x, axis)
                pattern = np.zeros_like(self._alike)
                pattern[alike] = np.outer(odd, axis)
                second, third, fourth = (float(np.sum(x**n)) for n in (2, 3, 4))
                moments = second / norms[0], third / norms[1] * (count > 2), fourth / norms[2]
                with_pairs = fourth + _PAIR_WEIGHT * (second**2 - fourth)
                with_pairs /= norms[2] + _PAIR_WEIGHT * (norms[0] ** 2 - norms[2])
                yield _Direction(pattern, moments, with_pairs, bool(_IS_RATE[key]))

    def _run(self, offsets: Real) -> _Run:
        spreads = (
            Spread(0.0, *(tuple(part.tolist()) if part.any() else () for part in lists))
            for lists in (np.split(column + 0.0, [self._data]) for column in offsets.T)
        )
        return self._calibration, Variation(*spreads)

    def increment(self, direction: _Direction, fourth: float | None = None) -> _Rule:
        """Two runs that match the moments, or the first two of them and this `fourth`."""
        second, third, exact_fourth = direction.moments
        skew, fourth = third / second, exact_fourth if fourth is None else fourth
        width = math.sqrt(max(fourth, direction.least_fourth) / second - 0.75 * skew**2)
        nodes = np.array([skew / 2 + width, skew / 2 - width])
        # No rate may turn negative. Smaller steps still match the second moment.
        room = np.maximum(1 + self._alike[:, _IS_RATE], 1e-9)
        overshoot = np.multiply.outer(-nodes, direction.pattern[:, _IS_RATE] / room).max()
        nodes /= max(1, overshoot * (1 + 1e-9))
        rule: _Rule = []
        for x in nodes.tolist():
            weight = second / (x * (2 * x - float(nodes.sum())))
            rule += [(weight, self._run(self._alike + x * direction.pattern))]
            rule += [(-weight, self.alike)]
        return rule

    def pair(self, direction: _Direction, sources: int) -> _Rule:
        """What this direction adds to second order, from two runs that weigh about 1/`sources`."""
        return self.increment(direction, sources * direction.moments[0] ** 2)


def merged(members: Iterable[Member]) -> list[Member]:
    """The members with equal runs combined, and without those whose weights then cancel."""
    weights: dict[tuple[Calibration, Environment], float] = defaultdict(float)
    for member in members:
        weights[member[1:]] += member.weight
    return [Member(weight, *run) for run, weight in weights.items() if abs(weight) > 1e-15]


def _members(rule: _Rule, environment: Environment) -> list[Member]:
    return merged(
        Member(weight, calibration, Environment(environment.device, environment.noise, variation))
        for weight, (calibration, variation) in rule
    )


def centre(
    environment: Environment, qubits: Registers, calibration: Calibration, exact_lists: bool
) -> Member:
    """The device without drift, and with the listed offsets or else their mean."""
    expansion = _Expansion(environment, calibration, qubits, exact_lists)
    return _members([(1.0, expansion.centre)], environment)[0]


def ensemble(environment: Environment, qubits: Registers, calibration: Calibration) -> list[Member]:
    """A fixed rule that is right to second order, with two runs for each source of error."""
    expansion = _Expansion(environment, calibration, qubits, exact=False)
    rule = [
        (1.0, expansion.centre),
        *_Drift(environment.drift, expansion.centre).first_increments(),
    ]
    for direction in expansion.directions:
        rule += expansion.increment(direction)
    return _members(rule, environment)


class _Sum:
    """A rule that grows, and the figures of the runs played so far."""

    def __init__(self, play: Callable[[_Run], Real], centre: _Run) -> None:
        self._play = play
        self.played: dict[_Run, Real] = {}
        self.rule: _Rule = [(1.0, centre)]

    def value(self, rule: _Rule) -> Real:
        for _, run in rule:
            if run not in self.played:
                self.played[run] = self._play(run)
        return np.asarray(sum(weight * self.played[run] for weight, run in rule))

    def size(self, rule: _Rule) -> float:
        return float(np.abs(self.value(rule)).max())

    def _error_after(
        self, increment: _Rule, levels: tuple[int, ...], drift: _Drift, effort: Effort
    ) -> float:
        """The increment's size, or for a key's first one its distance from the rule of two nodes.

        That takes half the runs of the next rule, but says nothing of the terms between keys.
        """
        size = self.size(increment)
        is_checked = len(levels) == 1 if size > effort.tolerance else effort.has_fringes
        if sum(levels) == 1 and is_checked:
            return self.size(increment + _minus(drift.pair(levels, 1)))
        return size

    def add_drift(self, drift: _Drift, effort: Effort) -> tuple[float, float]:
        """Refines where the last increment was largest. Gives the effect's size, and its error.

        The error is the sum of the increments that were not refined, though they are included.
        """
        sizes, effect = {drift.origin: 1.0}, 0.0
        unrefined = {drift.origin} if drift.origin else set()
        while not effort.suffices(
            error := sum(sizes[k] for k in unrefined), effect, len(self.played)
        ):
            unrefined.remove(worst := max(sorted(unrefined), key=sizes.__getitem__))
            for levels in _neighbours(worst, 1):
                if all(k in sizes and k not in unrefined for k in _neighbours(levels, -1)):
                    self.rule += (increment := drift.increment(levels))
                    sizes[levels] = self._error_after(increment, levels, drift, effort)
                    unrefined.add(levels)
            effect = self.size(self.rule[1:])
        return effect, error

    def add_variation(self, expansion: _Expansion, tolerance: float) -> tuple[float, float]:
        """Adds the qubits' offsets. Gives their effect, and the error from pairs of qubits."""
        directions = expansion.directions
        effects = [self.size(expansion.increment(direction)) for direction in directions]
        total = sum(effects)
        # One qubit's own fourth order may be small by chance, where that of pairs is not.
        error = _MARGIN * total**2
        for direction, effect in zip(directions, effects, strict=True):
            increment = expansion.increment(direction)
            rough = effect * min(1.0, _CURVATURE * total)
            if direction.is_rate or rough < tolerance / len(directions):
                error += rough
            else:
                # The other directions count as so many more of its own qubits.
                others = direction.moments[0] * min(
                    direction.moments[0] * (total / effect - 1), expansion.qubits
                )
                fourth = direction.with_pairs + _PAIR_WEIGHT * others
                other, increment = increment, expansion.increment(direction, fourth)
                if (least := direction.least_fourth) > min(fourth, direction.moments[2]):
                    doubt = abs(fourth - direction.moments[2]) + max(least - fourth, 0)
                    other = expansion.increment(direction, max(fourth, least) + doubt)
                error += _MARGIN * self.size(increment + _minus(other))
            self.rule += increment
        if directions:
            # Third-order terms are left out between keys, and with what only the centre has.
            centre = self.size([(1.0, expansion.centre), (-1.0, expansion.alike)])
            error += total * math.sqrt(min(1.0, centre + total * expansion.has_mixed_moments))
        return total, error


def average(
    play: Callable[[Calibration, Environment], Real],
    environment: Environment,
    qubits: Registers,
    calibration: Calibration,
    *,
    exact_lists: bool,
    effort: Effort,
) -> Mean:
    """The mean of the figures that `play` gives, which must be linear in the channel."""
    device, noise = environment.device, environment.noise
    expansion = _Expansion(environment, calibration, qubits, exact_lists)
    mean = _Sum(lambda run: play(run[0], Environment(device, noise, run[1])), expansion.centre)
    drift = _Drift(environment.drift, expansion.centre)
    drifted, drift_error = mean.add_drift(drift, effort)
    varied, variation_error = mean.add_variation(expansion, effort.tolerance)
    error = drift_error + variation_error + varied * min(1.0, _CURVATURE * drifted)
    (middle,) = _members(mean.rule[:1], environment)

    def source(increment: _Rule, pair: Callable[[int], _Rule], variance: float = 0.0) -> Source:
        return Source(mean.value(increment), lambda n: _members(pair(n), environment), variance)

    sources = [
        source(drift.increment(axis), partial(drift.pair, axis))
        for axis in _neighbours(drift.origin, 1)
    ]
    sources += [
        source(expansion.increment(d), partial(expansion.pair, d), d.rate_variance)
        for d in expansion.directions
    ]
    members = _members(mean.rule, environment)
    return Mean(mean.value(mean.rule), min(error, 1.0), members, middle, sources)
