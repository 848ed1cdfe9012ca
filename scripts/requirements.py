"""Prints, as CSV, the largest rate of each noise that the four-qubit code bears on its own."""

import gpg

CONFIG = {"code": {"g": 2, "n": 2, "u": 1}}

print("key,fidelity,value,format_version")
for key in ("noise.loss", "noise.dephasing"):
    for fidelity in (0.9, 0.99, 0.999):
        found = gpg.require(CONFIG, fidelity=fidelity, vary=key)
        print(f"{key},{fidelity},{found.value:.4g},1")
