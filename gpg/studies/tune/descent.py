"""Descends the infidelity of the whole experiment, in all its continuous parameters at once.

The cost is stiff: a gate that misses its goals by a little loses more than any path along them
gains. So each step minimises a local model that has the true gradient, under a damping that follows
how well the last step's model did.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpg.arrays import Real
from gpg.gates.circuit import Circuit
from gpg.gates.entangler import EchoedEntangler
from gpg.gates.fitting import Expansion
from gpg.gates.kinds.plain_entangler import PlainEntangler
from gpg.gates.loop import HEADROOM, Loop
from gpg.gates.pointers import Pointer
from gpg.protocol.compile import choices_of
from gpg.protocol.parameters import Choice, Levels, Parameter, with_parameters
from gpg.studies.tune.clock import Clock
from gpg.studies.tune.objective import Coordinates, Estimator, Values
from gpg.studies.tune.proposals import LARGEST_MISS, peak_of, search_at

# A gate's miss counts more than once where several gates try to mend the same error in one step.
_FIRST_STIFFNESS, _STIFFNESSES = 1.5, (0.7, 10.0)
_CURVATURE_STEP = 1e-5
# From this curvature on, a direction lies across the valley of circuits that meet their goals.
_STIFF = 1e-3
# The descent ends when this many steps in a row have each gained less than this share.
_SLOW_STEPS, _SLOW = 3, 3e-4
# The compiler's whole numbers, such as that of an echo's flips, make the cost jump. So the damping
# grows faster with each step in a row that fails, up to this many.
_FAILURES = 4
_FIRST_STEPS, _MOST_STEPS = 10, 100


class _Damping(NamedTuple):
    """A model's curvature is `stiffness` times its own, plus `floor` in every direction."""

    floor: float
    stiffness: float = _FIRST_STIFFNESS

    def scaled(self, factor: float) -> "_Damping":
        return _Damping(self.floor * factor**2, np.clip(self.stiffness * factor, *_STIFFNESSES))


class _Move(NamedTuple):
    """The `step` to a model's minimum, and the `gain` that the model expects there."""

    step: Real
    gain: float


class _Model(Protocol):
    def coordinates(self, value: Parameter) -> Coordinates: ...

    def step(self, value: Parameter, gradient: Real, damping: _Damping) -> _Move: ...


class _GateModel:
    """The compiler's quick cost of a circuit, with a linear term that corrects its gradient."""

    def __init__(self, choice: Choice, circuit: Circuit, clock: Clock) -> None:
        self._fit = fit = search_at(choice, peak_of(circuit, choice.qubits), tick=clock.tick).fit
        self._decay = choice.setting.gate_decay(choice.qubits)
        self._units = np.array([fit.unit, *[1.0] * (len(fit.free) - 1)])

    def coordinates(self, value: Parameter) -> Coordinates:
        assert isinstance(value, Circuit)

        def moved(step: Real) -> Circuit:
            table = value.table.copy()
            table[:, self._fit.free] += step.reshape(len(table), -1) * self._units
            return self._fit.at_cap(table)

        return Coordinates(len(value.table) * len(self._units), moved)

    def step(self, value: Parameter, gradient: Real, damping: _Damping) -> _Move:
        assert isinstance(value, Circuit)
        fit, free, units = self._fit, self._fit.free, self._units
        scale = damping.stiffness / len(fit.goals)
        cost = fit.penalised(4 * fit.unit * self._decay / scale, self._decay / damping.stiffness)
        here = cost(value)
        jacobian = here.jacobian() * np.tile(units, len(value.table))[:, None]
        excess = gradient / scale - (here.gradient * units).ravel() - 2 * jacobian @ here.residual
        # Across the valley the correction shifts the residual, which follows the valley's bends.
        gram = jacobian @ jacobian.T + _STIFF * np.eye(len(jacobian))
        shift = np.linalg.solve(gram, excess / 2) @ jacobian
        slope = (excess - 2 * jacobian @ shift).reshape(-1, len(units)) / units
        curvature = damping.floor / units**2 / scale

        def corrected(circuit: Circuit) -> Expansion:
            quick, step = cost(circuit), (circuit.table - value.table)[:, free]
            added = shift @ (2 * quick.residual + shift) + np.sum(
                (slope + curvature * step / 2) * step
            )
            return quick._replace(
                cost=quick.cost + float(added),
                residual=quick.residual + shift,
                gradient=quick.gradient + slope + curvature * step,
                curvature=quick.curvature + curvature,
            )

        found = fit.descend(value, corrected, 40, 1e-5)
        found = found if fit.errors(found)[0] < LARGEST_MISS else value
        step = ((found.table - value.table)[:, free] / units).ravel()
        return _Move(step, scale * (corrected(value).cost - corrected(found).cost))


class _LoopModel:
    """A pointer or an entangler, under a `curvature` that is measured once.

    No displacement is added, and no angle changes its sign. A loop at the photon cap stays there,
    but for its last coordinate, which dims it.
    """

    def __init__(self, choice: Choice) -> None:
        self._qubits, self._cap = choice.qubits, HEADROOM * choice.setting.device.max_photons
        self.curvature = np.zeros((0, 0))

    def _is_at_cap(self, value: Parameter) -> bool:
        return not isinstance(value, Levels) and value.peak(self._qubits) > 0.98 * self._cap

    def coordinates(self, value: Parameter) -> Coordinates:
        assert isinstance(value, Pointer | EchoedEntangler | PlainEntangler)
        peak, at_cap = value.peak(self._qubits), self._is_at_cap(value)

        def dimming(now: float, step: float) -> float:
            return min((peak if at_cap else now) * math.exp(-step / 10), max(peak, self._cap)) / now

        if isinstance(value, EchoedEntangler):

            def entangler(step: Real) -> EchoedEntangler:
                new = replace(value, angle=value.angle * math.exp(step[0] / 10))
                return replace(new, photons=new.photons * dimming(new.peak(self._qubits), step[1]))

            return Coordinates(2, entangler)
        kicks, angles = np.array(value.loop.kicks, complex), np.array(value.loop.angles)
        thresholds = np.array(value.thresholds if isinstance(value, Pointer) else ())
        sizes = np.cumsum([2 * np.count_nonzero(kicks), len(angles), len(thresholds)])

        def moved(step: Real) -> Parameter:
            by_kick, by_angle, by_threshold, (by_light,) = np.split(step, sizes)
            new_kicks = kicks.copy()
            new_kicks[kicks != 0] += by_kick.view(complex)
            loop = Loop(tuple(new_kicks.tolist()), tuple((angles * np.exp(by_angle / 10)).tolist()))
            scale = math.sqrt(dimming(loop.peak(self._qubits), by_light))
            if isinstance(value, Pointer):
                shifted = np.sort(thresholds + by_threshold) * scale
                return Pointer(loop.scaled(scale), tuple(shifted.tolist()))
            return PlainEntangler(loop.scaled(scale))

        return Coordinates(int(sizes[-1]) + 1, moved)

    def step(self, value: Parameter, gradient: Real, damping: _Damping) -> _Move:
        smooth = np.asarray(self.curvature.any(axis=1))
        move = self._newton(gradient, smooth, damping)
        if move.step[-1] < 0 and self._is_at_cap(value):
            smooth[-1] = False
            return self._newton(gradient, smooth, damping)
        return move

    def _newton(self, gradient: Real, smooth: NDArray[np.bool_], damping: _Damping) -> _Move:
        step = np.zeros_like(gradient)
        sizes, axes = np.linalg.eigh((self.curvature + self.curvature.T)[smooth][:, smooth] / 2)
        step[smooth] = -axes @ (
            gradient[smooth] @ axes / (np.abs(sizes) * damping.stiffness + damping.floor)
        )
        return _Move(step, -float(step @ gradient) / 2)


class Descent:
    """`values` and their `error` are the best so far, whenever the clock cuts a step short."""

    def __init__(
        self, objective: Estimator, values: Values, clock: Clock, gates_only: bool = False
    ) -> None:
        self.values, self.error, self._objective = values, math.inf, objective
        self._dampings: dict[str, _Damping] = {}
        choices = choices_of(with_parameters(objective.experiment, values))
        held = (Levels, Pointer) if objective.misses_a_flip else Levels
        self._models: dict[str, _Model] = {
            name: _GateModel(choices[name], value, clock)
            if isinstance(value, Circuit)
            else _LoopModel(choices[name])
            for name, value in values.items()
            if isinstance(value, Circuit) or not (gates_only or isinstance(value, held))
        }

    def coordinates(self, values: Values) -> dict[str, Coordinates]:
        return {name: model.coordinates(values[name]) for name, model in self._models.items()}

    def _gradient(self, values: Values, names: list[str]) -> tuple[float, dict[str, Real]]:
        free = self.coordinates(values)
        return self._objective.gradient(values, {name: free[name] for name in names})

    def _measure_curvature(self, name: str, model: _LoopModel) -> None:
        """Finds the Hessian by differences on the worst device, for pulses linear in the step."""
        objective, values = self._objective, self.values
        free = model.coordinates(values[name])
        jacobian = objective.jacobians(values, {name: free})[name]
        start = objective.by_pulses(values, worst_only=True)[1]
        model.curvature = np.zeros((free.size, free.size))
        for index in np.flatnonzero(jacobian.slopes.any(axis=1)):
            moved = {**values, name: free.moved(_CURVATURE_STEP * np.eye(free.size)[index])}
            if len(slopes := objective.by_pulses(moved, worst_only=True)[1]) == len(start):
                model.curvature[index] = jacobian.chained(slopes - start) / _CURVATURE_STEP

    def steps(self) -> Iterator[str]:
        """Yields what it is about to work on: all gates together, and each other loop alone."""
        loops = {name: m for name, m in self._models.items() if isinstance(m, _LoopModel)}
        gates = [name for name in self._models if name not in loops]
        yield from self._descend(gates, _FIRST_STEPS)
        error, gradients = self._gradient(self.values, list(loops)) if loops else (0.0, {})
        sizes = {name: np.linalg.norm(gradient) for name, gradient in gradients.items()}
        for name in sorted(loops, key=sizes.__getitem__, reverse=True):
            if sizes[name] > 10 * _SLOW * error:
                yield name
                self._measure_curvature(name, loops[name])
                yield from self._descend([name], _FIRST_STEPS)
        yield from self._descend(gates, _MOST_STEPS)

    def _descend(self, names: list[str], most_steps: int) -> Iterator[str]:
        if not names:
            return
        error, gradients = self._gradient(self.values, names)
        self.error, dampings, slow, failures = error, self._dampings, 0, 0
        for name in names:
            dampings.setdefault(name, _Damping(max(error, 1e-12) / 30))
        for _ in range(most_steps):
            yield "all gates" if names[1:] else names[0]
            steps, gains, trial = {}, {}, dict(self.values)
            for name in names:
                model, value = self._models[name], self.values[name]
                steps[name], gains[name] = model.step(value, gradients[name], dampings[name])
                trial[name] = model.coordinates(value).moved(steps[name])
            if sum(gains.values()) < _SLOW * error / 20:
                return
            new_error, new_gradients = self._gradient(trial, names)
            failures = 0 if new_error < error else failures + 1
            limits = (1.2 * 2 ** (failures - 1), 3.0 * failures) if failures else (0.4, 1.5)
            for name, step in steps.items():
                # At the best damping the slope along the step ends at zero.
                left = float(step @ new_gradients[name]) / min(
                    float(step @ gradients[name]), -1e-300
                )
                dampings[name] = dampings[name].scaled(float(np.clip(1 - left, *limits)))
            if not failures:
                slow = slow + 1 if new_error > error * (1 - _SLOW) else 0
                error, gradients = new_error, new_gradients
                self.values, self.error = trial, error
            if slow == _SLOW_STEPS or failures == _FAILURES:
                return
