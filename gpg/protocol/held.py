"""Where the logical qubit is, on one path through the tree."""

import cmath
from dataclasses import dataclass

import numpy as np

from gpg.arrays import Complex
from gpg.errors import InputError
from gpg.gates.goals import Goal, into_weights
from gpg.protocol.builder import Builder


def pair_places(dimension: int, pair: float) -> tuple[int, int]:
    """The values of j + m at m = -pair and m = pair."""
    return round((dimension - 1) / 2 - pair), round((dimension - 1) / 2 + pair)


def pair_states(dimension: int, pair: float) -> Complex:
    """Logical 0 at m = -pair, and logical 1 at m = pair."""
    return np.eye(dimension, dtype=complex)[:, pair_places(dimension, pair)]


def into_pair(states: Complex, pair: float) -> Goal:
    """Up to a z rotation, which is then tracked."""
    return into_weights(states, [[place] for place in pair_places(len(states), pair)])


def aligning_turn(states: Complex, pair: float) -> float:
    """The z angle that makes `pair_states` of states that are in the pair."""
    low, high = pair_places(len(states), pair)
    return cmath.phase(states[high, 1] * states[low, 0].conjugate()) / (2 * pair)


@dataclass(frozen=True, eq=False)
class Held:
    """In `states` of a register of `qubits`, once exp(-i turn Jz) has been applied.

    `pair` is the |m| that holds it, or None while it is in a code, whose weights are `residue`
    mod g. `name` tells apart the gates that start from different states.
    """

    name: str
    qubits: int
    states: Complex
    turn: float = 0.0
    pair: float | None = None
    residue: int = 0


@dataclass(frozen=True)
class Pairs:
    """The |m| that holds the qubit in the upper sector, in the lower one and in the ancilla."""

    upper: float
    lower: float
    ancilla: float


def choose_pairs(builder: Builder, ancilla_qubits: int) -> Pairs:
    upper = (builder.experiment.code.qubits + 1) / 2
    table = builder.tables.numbers("pairs", 3)
    if table is None:
        table = np.array([[upper, upper % 1 or 1.0, ancilla_qubits / 2]])
    builder.tables.used["pairs"] = table
    pairs = table[0].tolist()
    for pair, j in zip(pairs, (upper, upper - 1, ancilla_qubits / 2), strict=True):
        if not 0 < pair <= j or (j - pair) % 1 or pairs[0] == pairs[1]:
            raise InputError(
                "tuned.tables.pairs: each must be a positive m of its sector, and the first two "
                "must differ"
            )
    return Pairs(*pairs)
