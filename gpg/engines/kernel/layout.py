"""Which spin elements the split-operator method holds, and sums of sandwiches over them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.engines.excursion import Storages, joint_branches
from gpg.engines.kernel.kraus import SpinJump, adjoint
from gpg.engines.kernel.loops import Sandwiches, sum_of_sandwiches
from gpg.engines.kernel.pure_states import jump_matrix
from gpg.engines.kernel.space import occupied
from gpg.engines.storage import NO_QUBITS, Storage, on_axis
from gpg.spin.channels import Sparse

# Until a register is rotated, it stays diagonal if it was so, and may stay in weight 0.
Extent: TypeAlias = Literal["all", "diagonal", "resting"]


class Term(NamedTuple):
    """A superoperator on the spins, and then L·L†. `operator` has each branch's L, or -1 for 1."""

    rows: Index
    columns: Index
    values: Complex
    operator: Index


def _elements(storage: Storage, extent: Extent) -> Index:
    if extent == "diagonal":
        return np.flatnonzero(storage.identity)
    return np.arange(storage.size if extent == "all" else 1)


def entries(matrix: Sparse) -> tuple[Index, Index, Complex]:
    own = sparse.coo_array(matrix)
    return own.row.astype(np.int64), own.col.astype(np.int64), own.data.astype(complex)


class Layout:
    """`held` has the elements of each register. Only the ancilla rests, with a single branch.

    `places` has where the joint elements lie among all, and `mirror` where their adjoints are.
    """

    def __init__(self, storages: Storages, extents: tuple[Extent, Extent]) -> None:
        self.storages, self.extents = storages, extents
        self.held = [_elements(*pair) for pair in zip(storages, extents, strict=True)]
        self.shape = len(self.held[0]), len(self.held[1])
        (data, ancilla), (first, second) = storages, self.held
        self.resting = ancilla if extents[1] == "resting" else NO_QUBITS
        self.moving = data, (NO_QUBITS if extents[1] == "resting" else ancilla)
        self.places = np.add.outer(first * ancilla.size, second).ravel()
        self.ket = np.add.outer(
            data.ket[first] * len(self.moving[1].m), ancilla.ket[second]
        ).ravel()
        mirror = np.add.outer(data.transposed[first] * ancilla.size, ancilla.transposed[second])
        self.mirror = np.searchsorted(self.places, mirror.ravel())
        self.bra = self.ket[self.mirror]
        self.diagonal = np.flatnonzero(self.ket == self.bra)
        self.branch_count = joint_branches(self.moving).m.shape[1]
        self._jumps: dict[object, tuple[Index, Index, Complex]] = {}

    def on_register(self, register: int, matrix: Sparse) -> Sparse:
        held = self.held[register]
        return on_axis(self.shape, register, sparse.csr_array(matrix)[held][:, held])

    def jump_entries(self, jumps: Sequence[SpinJump]) -> tuple[Index, Index, Complex]:
        """Of the spin jumps' superoperator at their rates, or of 1 if there are none."""
        if (key := tuple(jump[:4] for jump in jumps)) not in self._jumps:
            total = sum(
                rate * self.on_register(register, jump_matrix(self.storages[register], *which))
                for register, *which, rate in key
            )
            self._jumps = dict(list(self._jumps.items())[-8:])
            self._jumps[key] = entries(total if jumps else sparse.eye_array(len(self.ket)))
        return self._jumps[key]

    def sandwiches(
        self, blocks: Real, operators: Complex, terms: Sequence[Term], backwards: bool = False
    ) -> Real:
        """The sum of the terms on the blocks, or of their adjoints."""
        rows, columns, values, left, right = map(
            np.concatenate,
            zip(
                *((r, c, v, own[self.ket[r]], own[self.bra[r]]) for r, c, v, own in terms),
                strict=True,
            ),
        )
        if backwards:
            rows, columns, values, operators = columns, rows, values.conj(), adjoint(operators)
        # A term's operators follow from the row, so sorting by these gathers its entries.
        keys = rows * (len(operators) + 1) + left + 1
        order = np.flatnonzero(np.isin(columns, occupied(blocks), kind="table"))
        order = order[np.argsort(keys[order], kind="stable")]
        first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        table = np.column_stack([left[order[first]], right[order[first]], first])
        first_term = np.searchsorted(rows[order[first]], np.arange(len(blocks) + 1))
        table = np.append(table, [[0, 0, len(order)]], axis=0)
        sandwiches = Sandwiches(first_term, table, columns[order], values[order][None])
        return sum_of_sandwiches(blocks, operators, sandwiches, np.flatnonzero(np.diff(first_term)))


layout_of = lru_cache(maxsize=32)(Layout)
