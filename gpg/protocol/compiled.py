"""An experiment as pulses, with the states that go in and those that should come out."""

from collections.abc import Mapping
from dataclasses import dataclass

from gpg.arrays import Complex
from gpg.model.program import Node


@dataclass(frozen=True, eq=False)
class Target:
    """The output's logical basis, in the sector of spin `j`.

    `states` has axes (j + m, logical value).
    """

    states: Complex

    @property
    def j(self) -> float:
        return (len(self.states) - 1) / 2


@dataclass(frozen=True, eq=False)
class Case:
    """A tree, and the chance that it is the one played."""

    name: str
    prior: float
    root: Node


@dataclass(frozen=True, eq=False)
class Compiled:
    """The trees that are scored and exported.

    `inputs` has axes (weight, logical value): two columns, or one to prepare a single state. A
    tree's ends name their entry of `targets`. Outcomes labelled "j" and "w" are the syndromes.

    `gate` is the ideal logical unitary, in the basis of the target "output", unless that is the
    identity. A gate between two registers has the data as its first factor, and `ancilla_inputs`.
    """

    inputs: Complex
    cases: tuple[Case, ...]
    targets: Mapping[str, Target]
    ancilla_qubits: int = 0
    ancilla_inputs: Complex | None = None
    gate: Complex | None = None

    @property
    def qubits(self) -> int:
        return len(self.inputs) - 1
