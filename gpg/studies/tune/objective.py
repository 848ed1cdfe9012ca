"""The infidelity of the tree that the compiler builds from some parameters, and its gradient."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.estimate.gradient import Expectation, Gradient, Product, estimate, layer_cache
from gpg.engines.estimate.mean_field import PARAMETERS, parameters
from gpg.errors import InputError
from gpg.model.device import Calibration, Device, Environment, Variation
from gpg.model.ensemble import Member, ensemble
from gpg.model.program import Node, Readout, Step
from gpg.model.segments import lower
from gpg.protocol.averaging import registers_of
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.figures import ideal_transfer, logical_paulis
from gpg.protocol.parameters import Parameter, with_parameters
from gpg.studies.tune.fitted_flips import without_fitted_flips

Values: TypeAlias = Mapping[str, Parameter]
_STEP = 1e-7
# A pulse that moves this much more than a coordinate has jumped, as a phase does at a pole.
_JUMP = 1e4
# As a share of the infidelity.
_SMALL = 0.05


class Coordinates(NamedTuple):
    """`moved` gives a parameter's value after a step from where it is."""

    size: int
    moved: Callable[[Real], Parameter]


class Jacobian(NamedTuple):
    """The numbers of the pulses that a parameter moves, and their slopes by each coordinate."""

    reach: Index
    slopes: Real

    def chained(self, by_pulses: Real) -> Real:
        return self.slopes @ by_pulses[self.reach]


def _paired(operators: Complex) -> Complex:
    """A + iB stands for two Hermitian operators, at half the work."""
    return operators[::2] + 1j * operators[1::2] if len(operators) > 1 else operators


def _observables(compiled: Compiled, end: Node) -> list[Product]:
    paulis = logical_paulis(compiled.targets[end.target].states)
    if compiled.ancilla_inputs is None:
        ideal = ideal_transfer(compiled.gate, len(paulis))
        observable = _paired(np.tensordot(ideal.T, paulis, 1)) / len(paulis)
        return [(observable, None) if end.output == "data" else (None, observable)]
    ideal = ideal_transfer(compiled.gate, 16).reshape(4, 4, 16) / 16
    return [(paulis[[k]], np.tensordot(ideal[k].T, paulis, 1)) for k in range(4)]


def _expectations(compiled: Compiled, trotter: bool) -> Iterator[tuple[float, Expectation]]:
    """Each case's prior, and its entanglement fidelity."""
    data = logical_paulis(compiled.inputs) / compiled.inputs.shape[1]
    inputs: Product = _paired(data), None
    if compiled.ancilla_inputs is not None:
        ancilla = logical_paulis(compiled.ancilla_inputs) / 2
        inputs = np.repeat(data, 4, axis=0), np.tile(ancilla, (4, 1, 1))
    qubits = compiled.qubits, compiled.ancilla_qubits

    def reads_j(readout: Readout) -> bool:
        return trotter and "j" in dict(readout.outcomes[0].labels)

    observables = partial(_observables, compiled)
    for case in compiled.cases:
        yield case.prior, Expectation(case.root, qubits, inputs, observables, reads_j)


def _parts(node: Node) -> Iterator[Step | Readout]:
    yield from node.steps
    if node.readout:
        yield from (node.readout.pointer, node.readout)
        for outcome in node.readout.outcomes:
            yield from _parts(outcome.node)


def _distinct_parts(compiled: Compiled) -> list[Step | Readout]:
    """A readout is known by its pointer."""
    parts = (part for case in compiled.cases for part in _parts(case.root))
    named = {(part.pointer,) if isinstance(part, Readout) else part: part for part in parts}
    return list(named.values())


@lru_cache(maxsize=64)
def _first_rows(step: Step, device: Device) -> list[int]:
    """Where each pulse begins among the step's operations, and then their number."""
    return [0, *accumulate(len(lower([pulse], device)) for pulse in step.pulses)]


class Estimator:
    """Averages over the experiment's drift and variation, to second order in them.

    It is an estimate, as `gpg.engines.estimate` describes. `tick` is called between pieces of
    work, and may raise.
    """

    def __init__(self, experiment: Experiment, tick: Callable[[], None]) -> None:
        self.experiment, self._tick = experiment, tick
        self._environment, self._worst = experiment.environment, 0
        self._layers, self._ensemble_effect = layer_cache(), 0.0
        # Whether it has left out the error of a flip beside a pointer's light.
        self.misses_a_flip = False

    def _compiled(self, values: Values) -> Compiled:
        self._tick()
        compiled = compile_experiment(with_parameters(self.experiment, values))
        estimated = without_fitted_flips(compiled)
        self.misses_a_flip |= estimated is not compiled
        return estimated

    def _estimate(self, compiled: Compiled, gradient: Gradient | None, worst_only: bool) -> float:
        members = ensemble(self._environment, registers_of(compiled), Calibration())
        if worst_only:
            members = [members[self._worst]._replace(weight=1.0)]
        fidelities = self._fidelities(compiled, members, gradient)
        if not worst_only:
            self._worst = int(np.argmin(fidelities / [member.weight for member in members]))
        return float(1 - fidelities.sum())

    def _fidelities(
        self, compiled: Compiled, members: Sequence[Member], gradient: Gradient | None
    ) -> Real:
        """Each member's estimated fidelity, times its weight."""
        fidelities = np.zeros(len(members))
        trotter = self.experiment.protocol.j_measurement == "trotter"
        for prior, expectation in _expectations(compiled, trotter):
            for index, member in enumerate(members):
                self._tick()
                weighted = member._replace(weight=prior * member.weight)
                fidelities[index] += estimate(expectation, weighted, gradient, self._layers)
        return fidelities

    def infidelity(self, values: Values) -> float:
        """The estimated infidelity, which is infinite for values that the compiler refuses."""
        try:
            return self._estimate(self._compiled(values), None, False)
        except InputError:
            return math.inf

    def screened(self, values: Values, bound: float) -> float:
        """The `infidelity`, or a guess at it if the nominal device puts it over the bound."""
        nominal = Environment(self.experiment.device, self.experiment.noise)
        if self._environment == nominal:
            return self.infidelity(values)
        try:
            compiled = self._compiled(values)
            centre = 1 - self._fidelities(compiled, [Member(1.0, Calibration(), nominal)], None)[0]
            # What drift and variation add differs between candidates, but hardly ever by half.
            if centre + self._ensemble_effect / 2 < bound:
                error = self._estimate(compiled, None, False)
                if error < bound:
                    self._ensemble_effect = error - centre
                return error
        except InputError:
            return math.inf
        return float(centre + self._ensemble_effect)

    def drop_small_variation(self, values: Values, infidelity: float) -> None:
        """Leaves out the variation, which is slow to average, if it adds little infidelity."""
        whole = self._environment
        self._environment = replace(whole, variation=Variation())
        if self._environment != whole and self.infidelity(values) < (1 - _SMALL) * infidelity:
            self._environment = whole

    def gradient(
        self, values: Values, free: Mapping[str, Coordinates]
    ) -> tuple[float, dict[str, Real]]:
        """The infidelity, and its gradient by these parameters' coordinates."""
        infidelity, by_pulses = self.by_pulses(values)
        jacobians = self.jacobians(values, free)
        return infidelity, {name: jac.chained(by_pulses) for name, jac in jacobians.items()}

    def by_pulses(self, values: Values, worst_only: bool = False) -> tuple[float, Real]:
        """The infidelity, and its gradient by the numbers of every pulse and readout in turn.

        `worst_only` takes just the device of the ensemble that last did worst.
        """
        compiled, gradient = self._compiled(values), Gradient()
        infidelity = self._estimate(compiled, gradient, worst_only)

        def slopes(part: Step | Readout) -> Real:
            if isinstance(part, Readout):
                return gradient.readouts.get(part.pointer, np.zeros(len(part.outcomes)))
            rows = _first_rows(part, self.experiment.device)[-1]
            return gradient.steps.get(part, np.zeros((rows, PARAMETERS))).ravel()

        return infidelity, -np.concatenate([slopes(part) for part in _distinct_parts(compiled)])

    def _number_changes(self, before: Sequence[Step | Readout], values: Values) -> Real:
        """How the pulses' numbers change at these values. NaN where they do not follow smoothly."""
        try:
            after = _distinct_parts(self._compiled(values))
        except InputError:
            after = []
        changes = []
        for old, new in zip(before, after if len(after) == len(before) else before, strict=True):
            if isinstance(old, Readout) and isinstance(new, Readout):
                change = np.subtract((new.phase, *new.thresholds), (old.phase, *old.thresholds))
            elif isinstance(old, Step) and isinstance(new, Step):
                change = self._pulse_changes(old, new).ravel()
            changes.append(change)
        wrapped = (flat := np.concatenate(changes)) - math.tau * np.round(flat / math.tau)
        return np.where(np.abs(wrapped) < _JUMP * _STEP, wrapped, np.nan)

    def _pulse_changes(self, old: Step, new: Step) -> Real:
        rows = _first_rows(old, device := self.experiment.device)
        changes = np.zeros((rows[-1], PARAMETERS))
        if len(old.pulses) != len(new.pulses):
            return changes + np.nan
        for index, (was, now) in enumerate(zip(old.pulses, new.pulses, strict=True)):
            if was is not now and was != now:
                before, after = ([*map(parameters, lower([pulse], device))] for pulse in (was, now))
                change = np.subtract(after, before) if len(after) == len(before) else np.nan
                changes[rows[index] : rows[index + 1]] = change
        return changes

    def jacobians(self, values: Values, free: Mapping[str, Coordinates]) -> dict[str, Jacobian]:
        """The compiler's derivatives, by differences.

        Parameters that move different pulses share a compilation (Curtis, Powell and Reid).
        A coordinate along which the pulses jump gets zeros.
        """
        before, rng = _distinct_parts(self._compiled(values)), np.random.default_rng(0)

        def change(steps: Mapping[str, Real]) -> Real:
            moved = {name: free[name].moved(_STEP * step) for name, step in steps.items()}
            return self._number_changes(before, {**values, **moved}) / _STEP

        reach = {name: change({name: rng.normal(size=c.size)}) != 0 for name, c in free.items()}
        groups: list[list[str]] = []
        for name in sorted(free, key=lambda name: -free[name].size):
            apart = (g for g in groups if not any(reach[name] @ reach[other] for other in g))
            if group := next(apart, None):
                group.append(name)
            else:
                groups.append([name])
        jacobians = {
            name: Jacobian(np.flatnonzero(reach[name]), np.zeros((c.size, reach[name].sum())))
            for name, c in free.items()
        }
        for group in groups:
            for index in range(free[group[0]].size):
                names = [name for name in group if index < free[name].size]
                slopes = change({name: np.eye(1, free[name].size, index)[0] for name in names})
                for name in names:
                    if not np.isnan(row := slopes[reach[name]]).any():
                        jacobians[name].slopes[index] = row
        return jacobians
