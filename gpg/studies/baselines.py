"""Closed forms that simulated figures are drawn against. No reported fidelity uses them."""

import numpy as np

from gpg.codes import inserted_codes
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Syndrome


def uncorrected_fidelity(experiment: Experiment) -> float:
    """The entanglement fidelity of discarding one of the N+1 qubits at random, with no noise.

    Once in N+1 times the inserted qubit goes. Otherwise its state σ has replaced a qubit of the
    code, which leaves Tr(σ ρ²), with ρ one qubit's state in the maximally mixed codeword.
    """
    code, insertion = experiment.code, experiment.insertion
    populations = np.mean(np.abs(code.codewords) ** 2, axis=1)
    excited = populations @ np.arange(code.qubits + 1) / code.qubits
    # A gap of two or more makes ρ diagonal.
    replaced = (
        insertion.state[0][0].real * (1 - excited) ** 2 + insertion.state[1][1].real * excited**2
    )
    after_insertion = (1 + code.qubits * replaced) / (code.qubits + 1)
    return float(1 - insertion.probability * (1 - after_insertion))


def ideal_syndromes(experiment: Experiment) -> list[Syndrome]:
    """The four syndromes of an insertion, each with its chance under perfect measurements."""
    insertion = experiment.insertion
    return [
        Syndrome(code.j, code.w, insertion.probability * code.probability(insertion.state))
        for code in inserted_codes(experiment.code)
    ]
