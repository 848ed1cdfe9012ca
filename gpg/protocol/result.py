"""What a run reports."""

from dataclasses import dataclass, field

from gpg.arrays import Real
from gpg.display import Tabulated


@dataclass(frozen=True)
class Syndrome:
    """A reading, for a maximally mixed logical input. What was not read is None.

    Examples:
        >>> first: gpg.Syndrome = gpg.run({"code": [2, 2]}).syndromes[0]
        >>> print(first.j, first.w, round(first.probability, 4))
        2.5 0 0.3
    """

    j: float | None
    w: int | None
    probability: float


@dataclass(frozen=True, eq=False)
class Score(Tabulated):
    """The figures of one tree of pulses.

    `transfer_matrix[a, b]` is Tr(P_a Λ(P_b))/d over the logical Paulis I, X, Y, Z (their
    products, for two qubits). `leakage` is the weight that ends outside the code space, and
    `gpg_count` the mean number of closed loops of the mode. Only the syndrome
    experiment has an `assignment_error`, the chance of a wrong report.

    With an anharmonicity, `level_leakage` is the chance that any qubit ends in its third level,
    and `level_error` is all that the third level takes from the entanglement fidelity. The other
    figures include it.

    Examples:
        >>> score: gpg.Score = gpg.run({"code": [2, 2], "experiment": "encode"})
        >>> print(score.transfer_matrix.diagonal().round(6))
        [1. 1. 1. 1.]
    """

    entanglement_fidelity: float
    average_fidelity: float
    state_fidelities: dict[str, float]
    syndromes: list[Syndrome]
    assignment_error: float | None
    leakage: float
    transfer_matrix: Real
    duration: float
    peak_photons: float
    gpg_count: float
    numerical_error: float
    engines: list[str]
    level_leakage: float | None = field(default=None, kw_only=True)
    level_error: float | None = field(default=None, kw_only=True)
