"""Prints, as CSV, how near each recovery comes to its bound without noise, and what that costs.

Give GPGSIM_CACHE an empty folder to time the synthesis. Arguments keep the rows that have them all.
"""

import sys
import time
from itertools import product

import numpy as np

import gpg
from gpg.codes import aab_code
from gpg.config.load import load_config

# The shortest code, with a phase on each weight.
COMPLEX = aab_code(1, 1, 1).codewords.T * np.exp(0.7j * np.arange(5)) * [[1], [1j]]
ONE_ERROR = (0, 1, "mixed"), (1, 0, "mixed")
TWO_ERRORS = (0, 2, "mixed"), (2, 0, "mixed"), (1, 1, "mixed")
CASES = [
    *product(("(2,2,1)", "Q(1,1,1,-)", "Pollatsek-Ruskai", "(2,2,1)+1", "complex"), ONE_ERROR),
    *product(("Q(2,1,2,-)", "(3,3,1)"), (*TWO_ERRORS, (0, 2, "+"))),
    *product(("(2,2,1)", "Q(1,1,1,-)", "(3,2,1)"), TWO_ERRORS),
]
NOISE = {"loss": 1e-4, "dephasing": 1e-4}


def timed(config):
    start = time.process_time()
    return gpg.run(config), time.process_time() - start


print("code,deleted,inserted,state,recovery,coupling,qubits_left,infidelity,above_bound,", end="")
print("first_run_seconds,noisy_infidelity,noisy_run_seconds,format_version")
for coupling, (code, (deleted, inserted, state)), recovery in product(
    ("switched", "fixed"), CASES, ("direct", "teleport", "unitary")
):
    if not {code, recovery, coupling}.issuperset(sys.argv[1:]):
        continue
    config = {
        "code": {"amplitudes": COMPLEX} if code == "complex" else code,
        "deletion": {"count": deleted},
        "insertion": {"count": inserted, "state": state},
        "device": {"coupling": coupling},
        "protocol": {"recovery": recovery},
    }
    left = load_config({"code": config["code"]}).experiment.code.qubits - deleted
    if recovery == "unitary" and (inserted or left < 4):
        continue
    ideal, first = timed(config)
    noisy, again = timed(config | {"noise": NOISE})
    print(
        f'"{code}",{deleted},{inserted},{state},{recovery},{coupling},{left + inserted},'
        f"{1 - ideal.entanglement_fidelity:.1e},"
        f"{ideal.optimal_fidelity - ideal.entanglement_fidelity:.1e},{first:.1f},"
        f"{1 - noisy.entanglement_fidelity:.2e},{again:.2f},1",
        flush=True,
    )
