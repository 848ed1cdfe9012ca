"""Prints, as CSV, each preset's fidelity and its rates over chi. Arguments name the presets."""

import sys
from pathlib import Path

import gpg

DEVICES = Path(__file__).parents[1] / "configs" / "devices"
RATES = ("loss", "mode_dephasing", "relaxation", "dephasing")

print("device,entanglement_fidelity,numerical_error,duration_us,gpg_count,", end="")
print(*(f"{name}_over_chi" for name in RATES), "format_version", sep=",")
for name in sys.argv[1:] or sorted(path.stem for path in DEVICES.glob("*.yaml")):
    result = gpg.run(DEVICES / f"{name}.yaml")
    config = result.config
    ratios = (f"{config['noise'][key] / abs(config['device']['chi']):.1e}" for key in RATES)
    figures = f"{result.entanglement_fidelity:.4f}", f"{result.numerical_error:.0e}"
    sizes = f"{result.duration * 1e6:.3g}", f"{result.gpg_count:.0f}"
    print(name, *figures, *sizes, *ratios, 1, sep=",", flush=True)
