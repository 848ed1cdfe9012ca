"""What the rest of an experiment makes of one gate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex, Real
from gpg.gates.circuit import Circuit
from gpg.gates.goals import Goal
from gpg.protocol.builder import Gate
from gpg.protocol.score import PAULIS
from gpg.studies.tune.mode import Model
from gpg.studies.tune.spins import NoisyCircuit, Spins, mean, spins_of


@dataclass(frozen=True, eq=False)
class Context:
    """The fidelity is offset + <effects, gate(states)> + waiting·(the gate's duration).

    The effects may depend on the gate, because the compiler corrects the phases that it leaves.
    """

    spins: Spins
    states: Complex
    effects: Callable[[Circuit], Complex]
    offset: float = 0.0
    waiting: float = 0.0

    def play(self, table: Real) -> tuple[float, NoisyCircuit, Complex]:
        """The infidelity with this table in the gate's place."""
        circuit, effects = NoisyCircuit(self.spins, table), self.effects(Circuit(table))
        fidelity = mean(effects, circuit.forward(self.states)) + self.waiting * circuit.duration
        return 1 - self.offset - fidelity, circuit, effects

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


def _wanted(goal: Goal, circuit: Circuit) -> Complex:
    """The effects that score a goal. A pair's phases are tracked, so they count as they are."""
    images = circuit.apply(goal.source)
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

    def effects(circuit: Circuit) -> Complex:
        return np.concatenate([spins.embed(_wanted(goal, circuit)) for goal in gate.goals])

    return Context(spins, states / len(gate.goals), effects)
