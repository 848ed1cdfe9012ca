"""What `run` and `play` return: the figures, their stamp, and their QuTiP forms."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from gpg.engines.play import Played
from gpg.errors import InputError
from gpg.protocol.result import Score


@dataclass(frozen=True, eq=False)
class RunResult(Score):
    """`config` is the resolved config: running it gives this result again.

    `optimal_fidelity` is the best that any noiseless recovery could do against the insertions and
    deletions. It is None in an experiment that has none.
    """

    warnings: list[str]
    version: str
    config: dict[str, Any] = field(repr=False)
    optimal_fidelity: float | None = None

    def to_qobj(self) -> Any:
        """The logical channel as a QuTiP superoperator. It loses trace to leakage."""
        import qutip

        qubits = {(4, 4): 1, (16, 16): 2}.get(self.transfer_matrix.shape)
        if qubits is None or len(self.state_fidelities) == 1:
            raise InputError("this experiment prepares one state, and has no logical channel")
        single = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
        paulis = [reduce(qutip.tensor, factors) for factors in product(single, repeat=qubits)]
        # QuTiP stacks a matrix's columns.
        vectors = np.array([pauli.full().ravel(order="F") for pauli in paulis]).T
        matrix = vectors @ self.transfer_matrix @ vectors.conj().T / 2**qubits
        return qutip.Qobj(matrix, dims=[paulis[0].dims] * 2, superrep="super")


@dataclass(frozen=True, eq=False)
class PlayResult(Played):
    """`schedule` is the schedule in bare numbers: playing it gives this result again."""

    version: str
    schedule: dict[str, Any] = field(repr=False)

    def to_qobj(self) -> Any:
        """`symmetric_block` as a QuTiP operator, in which `qutip.basis(N + 1, k)` is |D_k>."""
        import qutip

        sizes = [len(self.symmetric_block)]
        if self.schedule.get("output") == "both":
            sizes = [len(self.weight_probabilities), self.schedule["ancilla_qubits"] + 1]
        return qutip.Qobj(self.symmetric_block, dims=[sizes, sizes])
