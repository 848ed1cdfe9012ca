"""What simulated figures are drawn against. No reported fidelity uses them."""

import math
from collections.abc import Sequence

import numpy as np

from gpg.codes import Code
from gpg.knill_laflamme import after_deletions, best_recovery_fidelity, kraus_operators, with_qubit
from gpg.model.pulses import QubitDensity, pure_qubit
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Syndrome


def optimal_fidelity(experiment: Experiment) -> float | None:
    """The best that any noiseless recovery could do. None where nothing is recovered or read."""
    if experiment.kind not in ("protocol", "syndrome"):
        return None
    code, state = experiment.code, experiment.insertion.state
    return 1 - sum(
        prior * (1 - best_recovery_fidelity(code, deleted, inserted, state))
        for deleted, inserted, prior in experiment.error_cases
    )


def decoded_fidelity(experiment: Experiment) -> float:
    """What the compiler's error spaces give under perfect measurements and gates."""
    total = 0.0
    for case in experiment.error_cases:
        sectors = kraus_operators(experiment.code, *case[:2], experiment.insertion.state)
        shares = [space.fidelity(sectors) for space in experiment.syndromes(case)]
        total += case.prior * sum(shares or [1.0])
    return total


def _with_replaced(code: Code, states: Sequence[QubitDensity]) -> float:
    """The entanglement fidelity once qubits in these states have replaced some of the code's."""
    if len(states) == code.qubits:
        # Nothing of the logical qubit is left, and each Kraus operator is a state times <x|.
        operators = np.eye(2, dtype=complex)[:, None]
    else:
        operators = after_deletions(code, len(states))
    for state in states:
        operators = with_qubit(operators, state, upper=True)
    return float(np.sum(np.abs(np.tensordot(operators, code.codewords.conj()) / 2) ** 2))


def uncorrected_fidelity(experiment: Experiment) -> float:
    """The entanglement fidelity of only restoring the number of qubits, with no noise.

    Surplus qubits are discarded at random, and missing ones are replaced by |0>.
    """
    code, state, total = experiment.code, experiment.insertion.state, 0.0
    for deleted, inserted, prior in experiment.error_cases:
        left, padding = code.qubits - deleted, [pure_qubit(1, 0)] * max(deleted - inserted, 0)
        kept = code.qubits - len(padding)
        for kept_inserted in range(kept - left, min(inserted, kept) + 1):
            ways = math.comb(inserted, kept_inserted) * math.comb(left, kept - kept_inserted)
            chance = prior * ways / math.comb(left + inserted, kept)
            total += chance * _with_replaced(code, [state] * kept_inserted + padding)
    return total


def ideal_syndromes(experiment: Experiment) -> list[Syndrome]:
    """The syndromes of the errors, each with its chance under perfect measurements."""
    found = []
    for case in experiment.error_cases:
        sectors = kraus_operators(experiment.code, *case[:2], experiment.insertion.state)
        for space in experiment.syndromes(case):
            found.append(Syndrome(space.j, space.w, case.prior * space.probability(sectors)))
    return found
