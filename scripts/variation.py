"""Holds the expansion in the qubits' offsets against exact runs, and times it.

`python scripts/variation.py errors [SEED]` prints each true error beside the reported one, and
fails if one is larger. `python scripts/variation.py times` prints processor times.
"""

import math
import sys
import time
from collections import Counter
from itertools import combinations_with_replacement, product
from unittest.mock import patch

import numpy as np

import gpg
from gpg.config.load import load_config
from gpg.protocol import averaging
from gpg.protocol.compile import compile_experiment

NOISY = {"code": [2, 2], "noise": {"loss": 1e-4, "dephasing": 1e-4}}
# One set of pulses for all offsets.
HELD = NOISY | {"compile_for": {"variation": {"chi": 0.01, "qubit_frequency": 0, "dephasing": 0}}}
SIZES = [
    *({"chi": size} for size in (0.003, 0.01, 0.03, 0.1)),
    *({"qubit_frequency": size} for size in (0.01, 0.1)),
    {"chi": 0.01, "qubit_frequency": 0.01, "dephasing": 0.3},
]


def figures(result):
    return np.array([*result.transfer_matrix.ravel(), *result.state_fidelities.values()])


def run(config, exact):
    with patch.object(averaging, "_plays_lists_exactly", return_value=exact):
        return gpg.run(config)


def random_lists(sizes, counts, rng):
    return {
        key: {name: (size * rng.normal(size=count)).clip(-1) for name, count in counts.items()}
        for key, size in sizes.items()
    }


def by_quadrature(config, key, size, qubits=4, nodes=5):
    """The mean over Gaussian offsets of alike qubits, from exact runs."""
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)
    mean = 0
    for chosen in map(list, combinations_with_replacement(range(nodes), qubits)):
        orders = math.factorial(qubits) / math.prod(map(math.factorial, Counter(chosen).values()))
        result = run(config | {"variation": {key: {"data": size * places[chosen]}}}, exact=True)
        mean += orders * np.prod(weights[chosen] / weights.sum()) * figures(result)
    return mean


def comparisons():
    rng = np.random.default_rng(int(sys.argv[2]) if sys.argv[2:] else 0)
    registers = {
        "encode": {"data": 4},
        "dicke": {"data": 4},
        "syndrome": {"data": 5},
        "protocol": {"data": 5, "ancilla": 4},
    }
    for (experiment, counts), sizes in product(registers.items(), SIZES):
        config = HELD | {"experiment": experiment}
        for _ in range(1 if experiment == "protocol" else 8):
            listed = config | {"variation": random_lists(sizes, counts, rng)}
            exact = figures(run(listed, exact=True))
            yield f"{experiment}, lists of {sizes}", run(listed, exact=False), exact
        if experiment == "encode" and len(sizes) == 1:
            exact = by_quadrature(config, *next(iter(sizes.items())))
            yield f"{experiment}, deviation {sizes}", gpg.run(config | {"variation": sizes}), exact


def errors():
    covered = True
    for name, expanded, exact in comparisons():
        true, reported = np.abs(figures(expanded) - exact).max(), expanded.numerical_error
        covered &= true <= reported
        print(
            f"{name}: infidelity {1 - expanded.entanglement_fidelity:.1e}, error {true:.1e}, "
            f"reported {reported:.1e}, ratio {reported / true:.1f}",
            "warned" * bool(expanded.warnings),
            flush=True,
        )
    sys.exit(None if covered else "an error is larger than reported")


def times():
    counts, rng = {"data": 5, "ancilla": 4}, np.random.default_rng(0)
    lists = random_lists({"chi": 0.01, "qubit_frequency": 0.002}, counts, rng)
    spread = {"variation": {"chi": "1%"}}
    cases = {
        "(2,2,1), lists": {"variation": lists},
        "(2,2,1), lists, fixed coupling": {"variation": lists, "device": {"coupling": "fixed"}},
        "(2,2,1), drift": {"drift": {"displacement_amplitude": "1%"}},
        "(2,2,1), spread": spread,
        "(3,3,1), spread": spread | {"code": [3, 3]},
        "(5,5,1), spread": spread | {"code": [5, 5]},
    }
    for name, more in cases.items():
        start = time.process_time()

        compile_experiment(load_config(NOISY | more).experiment)
        compiled = time.process_time()
        result = gpg.run(NOISY | more)
        print(
            f"{name}: compiled in {compiled - start:.1f} s, run in "
            f"{time.process_time() - compiled:.1f} s, infidelity "
            f"{1 - result.entanglement_fidelity:.2e} ± {result.numerical_error:.1e}",
            *result.warnings,
            flush=True,
        )


{"errors": errors, "times": times}[sys.argv[1]]()
