"""Prints, as CSV, how much of each imperfection the four-qubit protocol bears on its own."""

import gpg

RATES = ("loss", "dephasing", "relaxation", "collective_dephasing", "mode_dephasing")
TERMS = ("kerr", "residual_chi")
ERRORS = (
    *("chi", "qubit_frequency", "displacement_amplitude"),
    *("displacement_phase", "rotation_angle", "homodyne_phase"),
)


def largest(section, name, fidelity, sign):
    config = {"code": {"g": 2, "n": 2, "u": 1}, "tolerance": 1e-4, section: {name: sign * 1e-4}}
    return abs(gpg.require(config, fidelity=fidelity, vary=f"{section}.{name}").value)


print("key,fidelity,value,format_version")
for section, names in (("noise", RATES), ("device", TERMS), ("calibration", ERRORS)):
    signs = (1, -1) if section == "calibration" else (1,)
    for name in names:
        for fidelity in (0.99, 0.999):
            value = min(largest(section, name, fidelity, sign) for sign in signs)
            print(f"{section}.{name},{fidelity},{value:.2e},1", flush=True)
