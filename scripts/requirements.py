"""Prints, as CSV, how much of each imperfection the four-qubit protocol bears on its own."""

import gpg

RATES = ("loss", "dephasing", "relaxation", "collective_dephasing", "mode_dephasing")
TERMS = ("kerr", "residual_chi")
ERRORS = (
    *("chi", "qubit_frequency", "displacement_amplitude"),
    *("displacement_phase", "rotation_angle", "homodyne_phase"),
)


def largest(section, name, fidelity):
    """Of a calibration error, for the worse sign."""
    config = {"code": {"g": 2, "n": 2, "u": 1}, "tolerance": 1e-4, section: {name: 1e-4}}
    found = gpg.require(config, fidelity=fidelity, vary=f"{section}.{name}")
    return min(found.value, -found.opposite_value) if section == "calibration" else found.value


print("key,fidelity,value,format_version")
for section, names in (("noise", RATES), ("device", TERMS), ("calibration", ERRORS)):
    for name in names:
        for fidelity in (0.99, 0.999):
            value = largest(section, name, fidelity)
            print(f"{section}.{name},{fidelity},{value:.2e},1", flush=True)
