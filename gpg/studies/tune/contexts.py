"""What the rest of an experiment makes of one gate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex, Real
from gpg.gates.circuit import Circuit
from gpg.gates.fitting import Fit
from gpg.gates.goals import Goal
from gpg.protocol.builder import Gate
from gpg.protocol.score import PAULIS
from gpg.studies.tune.mode import Model
from gpg.studies.tune.spins import NoisyCircuit, Resize, Spins, mean, spins_of

_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Context:
    """The fidelity is offset + <effects, gate(states)> + waiting·(the gate's duration).

    The effects are a function of each goal's ideal images, because the compiler corrects the
    phase that a gate leaves between the two states of a pair.
    """

    gate: Gate
    spins: Spins
    states: Complex
    effects: Callable[[list[Complex]], Complex]
    offset: float = 0.0
    waiting: float = 0.0

    def play(self, table: Real) -> tuple[float, Callable[[Resize], Real]]:
        """The infidelity with this table in the gate's place, and a function for its gradient."""
        images = [Circuit(table).apply(goal.source) for goal in self.gate.goals]
        circuit, effects = NoisyCircuit(self.spins, table), self.effects(images)
        outputs = circuit.forward(self.states)

        def gradient(resize: Resize) -> Real:
            circuit.backward(effects)
            slope = circuit.gradient(resize, self.waiting)
            for index, goal in enumerate(self.gate.goals):
                if len(goal.allowed) == goal.source.shape[1] == 2:
                    turned = images.copy()
                    turned[index] = images[index] * np.exp([0, 1j * _NUDGE])
                    by_phase = mean(self.effects(turned) - effects, outputs) / _NUDGE
                    slope += by_phase * self._phase_slope(goal, table, images[index])
            return -slope

        return 1 - self.offset - mean(effects, outputs) - self.waiting * circuit.duration, gradient

    def _phase_slope(self, goal: Goal, table: Real, images: Complex) -> Real:
        """The gradient of the ideal phase between the two states of a pair."""
        # Where nothing is allowed, the whole image is the miss.
        whole = Fit([Goal(goal.source, 0 * goal.allowed)], self.gate.qubits, 1.0)
        changes = whole.jacobian(table).view(complex) * 2**0.5
        cells = goal.allowed.reshape(2, -1).T
        phases = (changes @ cells / (images.ravel() @ cells)).imag
        return np.asarray((phases[:, 1] - phases[:, 0]).reshape(len(table), -1))

    def infidelity(self, table: Real) -> float:
        return self.play(table)[0]

    def amplified(self, factor: float) -> "Context":
        """With stronger noise during the gate."""
        spins = spins_of(len(self.spins.m) - 1, self.spins.model.amplified(factor))
        return replace(self, spins=spins, waiting=self.waiting * factor)


def logical_basis(states: Complex) -> Complex:
    """Hermitian operators on the columns' span, whose overlaps sum to the entanglement fidelity."""
    paulis = PAULIS / 8**0.5 if states.shape[1] == 2 else np.ones((1, 1, 1))
    return np.asarray(states @ paulis @ states.conj().T)


def _wanted(goal: Goal, images: Complex) -> Complex:
    """The effects that score a goal. A pair's phases are tracked, so they count as they are."""
    if len(goal.allowed) > goal.source.shape[1]:
        regions = np.einsum("oma,onb,pab->pmn", goal.allowed, goal.allowed.conj(), PAULIS)
        return np.asarray(regions / 2**0.5)
    overlaps = np.einsum("oma,ma->o", goal.allowed.conj(), images)
    target = np.tensordot(np.exp(1j * np.angle(overlaps)), goal.allowed, 1)
    return logical_basis(target / np.linalg.norm(target, axis=0))


def alone(gate: Gate, model: Model) -> Context:
    """The gate on perfect inputs, judged by its own goals."""
    spins = spins_of(gate.qubits, model)
    states = np.concatenate([spins.embed(logical_basis(goal.source)) for goal in gate.goals])

    def effects(images: list[Complex]) -> Complex:
        return np.concatenate([spins.embed(each) for each in map(_wanted, gate.goals, images)])

    return Context(gate, spins, states / len(gate.goals), effects)
