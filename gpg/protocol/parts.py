"""An experiment's error cases as trees on state vectors, and the figures that these give."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gpg.arrays import Real
from gpg.engines.tree.pool import WeightedTree
from gpg.engines.tree.sampled import Tree
from gpg.model.ensemble import Member
from gpg.model.program import paths
from gpg.protocol.averaging import as_played
from gpg.protocol.compiled import Compiled
from gpg.protocol.figures import all_figures, logical_paulis
from gpg.spin.sectors import sectors_of

if TYPE_CHECKING:
    from gpg.engines.trajectories.engine import End


def trees_of(compiled: Compiled) -> list[Tree]:
    ancilla = np.eye(1, compiled.ancilla_qubits + 1, dtype=complex)
    return [Tree(case.root, (compiled.inputs.T, ancilla)) for case in compiled.cases]


def parts_of(compiled: Compiled, member: Member) -> list[WeightedTree]:
    """Each error case as this member of the ensemble plays it, with its prior in the weight."""
    played, environment = as_played(compiled, member.calibration, member.environment)
    return [
        WeightedTree(
            member.weight * case.prior, tree, environment, partial(_figures, played, index)
        )
        for index, (case, tree) in enumerate(zip(played.cases, trees_of(played), strict=True))
    ]


def _figures(compiled: Compiled, case: int, ends: Sequence["End"]) -> Real:
    """Those of `all_figures` for each sample of one case, without its prior."""
    inputs = compiled.inputs.shape[1]
    paulis = logical_paulis(np.eye(inputs, dtype=complex)) / inputs
    counts = [sum(1 for _ in paths(each.root)) for each in compiled.cases]
    chances, transfer = np.zeros((len(ends[0].states), sum(counts))), 0.0
    for index, end in enumerate(ends, start=sum(counts[:case])):
        sectors = sectors_of(end.qubits)
        outputs = np.einsum("bij,sije->sbe", paulis, end.states)
        seen = sectors.embed(logical_paulis(compiled.targets[end.node.target].states))
        transfer = transfer + (outputs @ seen.conj().T).real.swapaxes(1, 2)
        chances[:, index] = (outputs[:, 0] @ sectors.identity).real
    return all_figures(chances, np.asarray(transfer), compiled.gate)


def error_factors(compiled: Compiled, count: int) -> Real:
    """How much each of `count` figures' errors counts towards the numerical error.

    The transfer matrix's elements range from -1 to 1, so they count half, but for the first.
    """
    first = sum(1 for case in compiled.cases for _ in paths(case.root))
    factors = np.ones(count)
    factors[first + 1 : first + compiled.inputs.shape[1] ** 4] = 0.5
    return factors
