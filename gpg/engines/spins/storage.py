"""How the engines store a register: in groups of alike qubits, each as one block for each spin j.

Equal qubits are one group. At the other end, a group for each qubit is a plain density matrix.
Inputs and results are always averages over permutations, in the layout of `gpg.spin.sectors`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Index, Real
from gpg.model.branches import Branches
from gpg.model.device import Offsets
from gpg.model.pulses import Delete, Insert
from gpg.spin.channels import Sparse, separation, symmetrisation
from gpg.spin.operators import projections
from gpg.spin.sectors import element_count, sectors_of


class Group(NamedTuple):
    qubits: int
    offsets: Offsets = Offsets()


def _added(parts: Iterable[Any]) -> Any:
    """The sum over the groups for each combination of their values, the last running fastest."""
    return reduce(np.add.outer, parts).ravel()


def _combined(indices: Iterable[Index], sizes: Sequence[int]) -> Index:
    strides = (math.prod(sizes[i + 1 :]) for i in range(len(sizes)))
    return np.asarray(_added(part * stride for part, stride in zip(indices, strides, strict=True)))


@dataclass(frozen=True)
class Storage:
    """Only the first of the `groups` may have several qubits.

    An element is one of each group's, and a branch is a weight of each group. `to_insert` has the
    offsets of the qubits still to come, and `to_delete` the group that each deletion takes from.
    Unless `symmetric`, even alike qubits are kept apart.
    """

    groups: tuple[Group, ...]
    symmetric: bool = True
    to_insert: tuple[Offsets, ...] = ()
    to_delete: tuple[int, ...] = ()

    @cached_property
    def qubits(self) -> int:
        return sum(group.qubits for group in self.groups)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of elements of each group."""
        return tuple(element_count(group.qubits) for group in self.groups)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def exact_rotations(self) -> bool:
        offsets = *(group.offsets for group in self.groups), *self.to_insert
        return not any(offset.rotation_angle for offset in offsets)

    @cached_property
    def m_by_group(self) -> Real:
        """Each group's Jz, with axes (group, branch). A flip reverses the order of the branches."""
        grids = np.meshgrid(*(projections(g.qubits + 1) for g in self.groups), indexing="ij")
        return np.reshape(grids, (len(self.groups), -1))

    @cached_property
    def m(self) -> Real:
        """Each branch's Jz."""
        return np.asarray(self.m_by_group.sum(axis=0))

    def _of_each(self, name: str) -> list[Index]:
        return [getattr(sectors_of(group.qubits), name) for group in self.groups]

    @cached_property
    def ket(self) -> Index:
        """Each element's branch on the left."""
        return _combined(self._of_each("ket"), [group.qubits + 1 for group in self.groups])

    @cached_property
    def bra(self) -> Index:
        return self.ket[self.transposed]

    @cached_property
    def pairs(self) -> Index:
        """Each element's place in a flat matrix over (ket branch, bra branch)."""
        return self.ket * len(self.m) + self.bra

    @cached_property
    def transposed(self) -> Index:
        return _combined(self._of_each("transposed"), self.shape)

    @cached_property
    def flipped(self) -> Index:
        return _combined(self._of_each("flipped"), self.shape)

    @cached_property
    def sector(self) -> Index:
        return np.asarray(_added(self._of_each("sector")))

    @cached_property
    def identity(self) -> Complex:
        return np.asarray(self.ket == self.bra, dtype=complex)

    @cached_property
    def populations(self) -> Real:
        """Gives each branch's probability. Axes: branch, element."""
        return np.asarray(np.equal.outer(np.arange(len(self.m)), self.ket) * self.identity.real)

    def lifted(self, group: int, matrix: Sparse) -> Sparse:
        """One group's superoperator, on the whole register."""
        return on_axis(self.shape, group, matrix)

    @cached_property
    def _conversions(self) -> list[tuple[Sparse, Sparse]]:
        """Joins each single qubit to those before it, and parts it from them."""
        first = self.groups[0].qubits
        return [
            (symmetrisation(first + i), separation(first + i)) for i in range(len(self.groups) - 1)
        ]

    def _converted(self, values: Complex, matrices: Iterable[Sparse]) -> Complex:
        for matrix in matrices:
            columns = values.reshape(-1, values.shape[-1]).T
            mapped = matrix @ columns.reshape(matrix.shape[1], -1)
            values = mapped.reshape(-1, columns.shape[1]).T.reshape(*values.shape[:-1], -1)
        return values

    def states(self, blocks: Complex) -> Complex:
        """Converts matrices, which lie in the sector of their dimension, to flat vectors."""
        parting = (part for _, part in reversed(self._conversions))
        return self._converted(sectors_of(self.qubits).embed(blocks), parting)

    def observables(self, blocks: Complex) -> Complex:
        """Converts observables to flat vectors, whose inner product with `states` is their mean."""
        parting = (join.T for join, _ in reversed(self._conversions))
        return self._converted(sectors_of(self.qubits).embed(blocks), parting)

    def symmetrised(self, states: Complex) -> Complex:
        return self._converted(states, (join for join, _ in self._conversions))

    def after(self, change: Insert | Delete) -> "Storage":
        groups, to_insert, to_delete = list(self.groups), self.to_insert, self.to_delete
        if isinstance(change, Insert):
            offsets, to_insert = to_insert[0] if to_insert else Offsets(), to_insert[1:]
            if self.symmetric and offsets == groups[0].offsets:
                groups[0] = Group(groups[0].qubits + 1, offsets)
            else:
                groups.append(Group(1, offsets))
        elif self.deleted_group:
            del groups[self.deleted_group]
        else:
            groups[0] = Group(groups[0].qubits - 1, groups[0].offsets)
        if isinstance(change, Delete):
            to_delete = to_delete[1:]
        return _shared(tuple(groups), self.symmetric, to_insert, to_delete)

    @property
    def deleted_group(self) -> int:
        return self.to_delete[0] if self.to_delete else 0


# Equal storages are mostly one object, which keeps its index arrays.
_shared = lru_cache(maxsize=128)(Storage)
NO_QUBITS = Storage((Group(0),))
# The data's and the ancilla's.
Storages: TypeAlias = tuple[Storage, Storage]


@lru_cache(maxsize=64)
def joint_branches(storages: Storages, resting: Storage = NO_QUBITS) -> Branches:
    """Every pair of the registers' branches. A `resting` ancilla is in its first branch."""
    data, ancilla = storages[0], resting if resting.qubits else storages[1]
    second = ancilla.m_by_group[:, : 1 if resting.qubits else None]
    m = np.vstack([np.repeat(data.m_by_group, second.shape[1], 1), np.tile(second, len(data.m))])
    m.setflags(write=False)
    groups = ((r, offsets) for r, part in enumerate((data, ancilla)) for _, offsets in part.groups)
    return Branches(m, tuple(groups))


def on_axis(shape: Sequence[int], axis: int, matrix: Sparse) -> Sparse:
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    if before > 1:
        matrix = sparse.kron(sparse.eye_array(before), matrix, format="csr")
    return sparse.csr_array(sparse.kron(matrix, sparse.eye_array(after)) if after > 1 else matrix)


def storage_for(qubits: int, listed: Sequence[Offsets] = (), symmetric: bool = True) -> Storage:
    """`listed` has each qubit's offsets, inserted ones last. Those left out are 0."""
    if not qubits:
        return NO_QUBITS
    if symmetric and not listed:
        return _shared((Group(qubits),), True, (), ())
    present = [*listed[:qubits], *[Offsets()] * (qubits - len(listed))]
    offsets, count = Counter(present).most_common(1)[0] if symmetric else (present[0], 1)
    for _ in range(count):
        present.remove(offsets)
    groups = (Group(count, offsets), *(Group(1, single) for single in present))
    return _shared(groups, symmetric, tuple(listed[qubits:]), ())


def deletion_choices(
    storage: Storage, changes: Sequence[Insert | Delete]
) -> Iterator[tuple[float, Storage]]:
    """The storage with each way for the deletions to fall on its groups, and that way's chance."""

    def choices(now: Storage, left: Sequence[Insert | Delete]) -> Iterator[tuple[float, list[int]]]:
        if not left:
            yield 1.0, []
        elif isinstance(left[0], Insert):
            yield from choices(now.after(left[0]), left[1:])
        else:
            for index, group in enumerate(now.groups):
                chosen = Storage(now.groups, now.symmetric, now.to_insert, (index,))
                for chance, rest in (
                    choices(chosen.after(left[0]), left[1:]) if group.qubits else ()
                ):
                    yield chance * group.qubits / now.qubits, [index, *rest]

    for chance, groups in choices(storage, changes):
        yield chance, _shared(storage.groups, storage.symmetric, storage.to_insert, tuple(groups))
