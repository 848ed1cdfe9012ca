"""The qubits' jumps from branch to branch, and the classes of branches that they link alike."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpg.arrays import Index, Real
from gpg.engines.spins.maps import qubit_jumps
from gpg.engines.spins.storage import Storage, Storages
from gpg.model.terms import SIGMA_MINUS, SIGMA_PLUS, SPIN_FLIPS, Equation, QubitOperator
from gpg.spin.channels import Sparse, local_sandwich


@dataclass(frozen=True, eq=False)
class SpinJump:
    """One group's jumps up or down, at `rate` a qubit.

    `source` has the branch that each branch is reached from, or -1. `rates` has each branch's rate
    of being left. After one such jump, the rate of all jumps is higher by `gain`.
    """

    register: int
    group: int
    operator: QubitOperator
    rate: float
    gain: float
    source: Index
    rates: Real


@lru_cache(maxsize=32)
def jump_matrix(storage: Storage, group: int, operator: QubitOperator) -> Sparse:
    """ρ -> Σ L_i ρ L_i† over the qubits of one group."""
    return storage.lifted(group, local_sandwich(storage.groups[group].qubits, np.array(operator)))


@lru_cache(maxsize=32)
def spin_jumps(
    storages: Storages, equation: Equation, flipped: tuple[bool, bool] = (False, False)
) -> tuple[SpinJump, ...]:
    """Lists each group's jumps. A `flipped` register's branches keep their upright indices."""
    groups = [(r, i, group) for r in (0, 1) for i, group in enumerate(storages[r].groups)]
    sizes = [group.qubits + 1 for *_, group in groups]
    branches, jumps = np.arange(math.prod(sizes)), []
    for axis, (register, index, (qubits, offsets)) in enumerate(groups):
        total, shares = qubit_jumps(equation.only(SPIN_FLIPS), offsets)
        for physical, share in shares if qubits else ():
            down, stride = (
                (physical == SIGMA_MINUS) != flipped[register],
                math.prod(sizes[axis + 1 :]),
            )
            weight = branches // stride % sizes[axis]
            able = weight if down else qubits - weight
            source = np.where(able == qubits, -1, branches + (stride if down else -stride))
            operator = SIGMA_MINUS if down else SIGMA_PLUS
            rate, gain = total * share, total * (1 - 2 * share)
            jumps.append(
                SpinJump(register, index, operator, rate, gain, source, able * np.float64(rate))
            )
    return tuple(jumps)


class JumpSet(NamedTuple):
    """Jumps that have the same operator on the mode.

    `source` has the class that each class is reached from, or -1, and `rates` the highest rate at
    which a branch of each class is left.
    """

    jumps: tuple[SpinJump, ...]
    source: Index
    rates: Real


def _linked(source: Index, jump: SpinJump, classes: Index) -> Index | None:
    after, before = classes[jump.source >= 0], classes[jump.source[jump.source >= 0]]
    merged, known = source.copy(), source >= 0
    merged[after] = before
    used = merged[merged >= 0]
    alike = (merged[after] == before).all() and (merged[known] == source[known]).all()
    return merged if alike and len(np.unique(used)) == len(used) else None


def jump_sets(jumps: tuple[SpinJump, ...], by_branch: tuple[int, ...]) -> list[JumpSet] | None:
    """Groups the jumps that link the classes alike, or gives None if one links a class to two."""
    if by_branch[-1] == len(by_branch) - 1:
        return [JumpSet((jump,), jump.source, jump.rates) for jump in jumps]
    classes, count = np.array(by_branch), max(by_branch) + 1
    gathered: list[tuple[tuple[SpinJump, ...], Index]] = []
    for jump in jumps:
        for index, (members, source) in enumerate(gathered):
            merged = _linked(source, jump, classes)
            if merged is not None and jump.gain == members[0].gain:
                gathered[index] = (*members, jump), merged
                break
        else:
            if (links := _linked(np.full(count, -1), jump, classes)) is None:
                return None
            gathered.append(((jump,), links))
    sets = [JumpSet(members, source, np.zeros(count)) for members, source in gathered]
    for members, _, rates in sets:
        np.maximum.at(rates, classes, sum(jump.rates for jump in members))
    return sets
