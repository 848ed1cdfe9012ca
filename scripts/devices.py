"""Prints, as CSV, each device's fidelity and its rates over chi. Arguments name the devices.

The pulses are made for a preset's drift and variation, but are played without them. heeres-2017
takes hours at its own tolerance, and is run at a loose one.
"""

import sys
from pathlib import Path

import gpg
from gpg.config.load import load_config

DEVICES = Path(__file__).parents[1] / "configs" / "devices"
RATES = ("loss", "mode_dephasing", "relaxation", "dephasing")

print("device,entanglement_fidelity,numerical_error,duration_us,gpg_count,", end="")
print(*(f"{name}_over_chi" for name in RATES), "format_version", sep=",")
for name in sys.argv[1:] or ("eickbusch-2022", "sivak", "heeres-2017", "target"):
    config = load_config(DEVICES / f"{name}.yaml").resolved
    means = ("drift", "variation")
    held = {"compile_for": {key: config[key] for key in means}}
    if name == "heeres-2017":
        held["tolerance"] = 0.1
    result = gpg.run(config | held | dict.fromkeys(means))
    ratios = (f"{config['noise'][key] / abs(config['device']['chi']):.1e}" for key in RATES)
    figures = f"{result.entanglement_fidelity:.4f}", f"{result.numerical_error:.0e}"
    sizes = f"{result.duration * 1e6:.3g}", f"{result.gpg_count:.0f}"
    print(name, *figures, *sizes, *ratios, 1, sep=",", flush=True)
