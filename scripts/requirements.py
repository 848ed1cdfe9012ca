"""Prints, as CSV, how much of each imperfection the four-qubit protocol bears on its own.

The coupling is fixed and the recovery direct. Arguments keep the keys that contain one of them.
"""

import sys
from functools import partial

from crossing import crossing

import gpg

PROTOCOL = {"code": [2, 2], "device": {"coupling": "fixed"}, "protocol": {"recovery": "direct"}}
# Where the search for 99% starts, and the power of the key that the infidelity roughly follows.
KEYS = {
    "noise.loss": (5e-3, 1),
    "noise.dephasing": (1.2e-3, 1),
    "noise.relaxation": (1.1e-3, 1),
    "noise.collective_dephasing": (5e-4, 1),
    "noise.mode_dephasing": (3e-4, 1),
    "noise.preparation_error": (1e-3, 1),
    "device.kerr": (1e-3, 0.7),
    "device.chi_prime": (1e-3, 2),
    "variation.chi": (6e-2, 2),
    "drift.chi": (3e-2, 2),
    "drift.displacement_amplitude": (3e-2, 2),
    "drift.homodyne_phase": (1e-1, 3),
    "calibration.chi": (1e-2, 2),
    "calibration.displacement_amplitude": (1e-2, 2),
    "calibration.rotation_angle": (2.8e-3, 2),
    "calibration.homodyne_phase": (2e-1, 8),
}


def infidelity(key, target, sign, size):
    section, name = key.split(".")
    own = {section: PROTOCOL.get(section, {}) | {name: sign * size}, "tolerance": target / 30}
    if name == "kerr":
        # Slow, dim gates bear any Kerr, so time needs a price: dephasing takes half of the target.
        own["noise"] = {"dephasing": 0.06 * target}
    return 1 - gpg.run(PROTOCOL | own).entanglement_fidelity


print("key,fidelity,value,format_version")
for key, (size, power) in KEYS.items():
    if sys.argv[1:] and not any(word in key for word in sys.argv[1:]):
        continue
    signs = (1, -1) if key.startswith("calibration") else (1,)
    for target in (1e-2, 1e-3):
        curves = (partial(infidelity, key, target, sign) for sign in signs)
        size = min(crossing(curve, target, size, power) for curve in curves)
        print(f"{key},{1 - target},{size:.1e},1", flush=True)
        size *= 0.1 ** (1 / power)
