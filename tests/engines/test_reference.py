"""Every engine that accepts a reference schedule gives its known answer."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from brute_force import complex_array, read_yaml

import gpg

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = sorted(path.relative_to(REFERENCE).as_posix()[:-5] for path in REFERENCE.rglob("*.yaml"))
ACCEPTED = {
    "auto": CASES,
    "kernel": CASES,
    "closed_form": [
        *("ideal", "loss", "dephasing", "collective-dephasing", "homodyne"),
        *("homodyne-efficiency", "insertion", "two-registers", "many-qubits"),
        *("short-pulse-in-long-wait", "lab/deletion", "lab/unequal-chi"),
        *("cavity/port", "cavity/count"),
    ],
    "qutip": [case for case in CASES if case not in ("benchmark", "many-qubits")],
}
# Together these take many minutes.
SLOW = {("lab/unequal-everything", engine) for engine in ("auto", "kernel", "qutip")}
SLOW |= {(f"lab/{case}", "qutip") for case in ("deletion", "fixed-coupling")}
SLOW |= {("lab/fixed-coupling-two-registers", "qutip"), ("everything", "qutip")}
SLOW |= {(f"lab/{case}", "qutip") for case in ("warm-qubits", "sampled-drive")}
SLOW |= {("lab/fixed-coupling-two-registers", "kernel"), ("two-registers-relaxation", "qutip")}
SLOW |= {(f"cavity/{case}", "qutip") for case in ("zz", "raman", "zz-two-registers")}
SLOW |= {(f"cavity/{case}", "qutip") for case in ("count", "port", "port-fixed-coupling")}
SLOW |= {("cavity/port-fixed-coupling", "kernel")}


@pytest.mark.parametrize(
    ("case", "engine"),
    [
        pytest.param(*one, marks=[pytest.mark.slow] * (one in SLOW))
        for one in product(CASES, ACCEPTED)
    ],
)
def test_engine_gives_the_answer_or_refuses(case, engine):
    schedule = read_yaml(REFERENCE / f"{case}.yaml") | {"engine": engine}
    if case not in ACCEPTED[engine]:
        with pytest.raises(gpg.InputError, match=f"engine: {engine} cannot play this, because"):
            gpg.play(schedule)
        return
    played = gpg.play(schedule)
    assert played.numerical_error <= 1e-6
    assert engine == "auto" or played.engines == [engine]
    for name, expected in json.loads((REFERENCE / f"{case}.json").read_text()).items():
        expected = complex_array(expected) if name == "symmetric_block" else expected
        np.testing.assert_allclose(getattr(played, name), expected, rtol=0, atol=1e-6, err_msg=name)
