"""Prints the error in each calibrated quantity that costs the `transmons` preset 1e-3 of fidelity.

The pulses are the preset's own. They are played without its noise, drift and variation, whose
sampling error would hide so small a change.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gpg
from gpg.config.load import load_config

PRESET = Path(__file__).parents[1] / "configs" / "devices" / "transmons.yaml"
COST = 1e-3
KILOHERTZ, DEGREE = 1e3 * math.tau, math.pi / 180
# Each key's unit, with its name, and a first guess in that unit.
KEYS = {
    "calibration.rotation_angle": (0.01, "%", 0.3),
    "calibration.qubit_frequency": (KILOHERTZ, "kHz", 10),
    "calibration.chi": (0.01, "%", 0.3),
    "calibration.displacement_amplitude": (0.01, "%", 0.3),
    "device.detuning": (KILOHERTZ, "kHz", 30),
    "device.kerr": (math.tau, "Hz", 300),
    "device.chi_prime": (math.tau, "Hz", 30),
    "calibration.homodyne_phase": (DEGREE, "deg", 10),
}


def infidelity_with(key: str) -> Callable[[float], float]:
    """As a function of the error in that key, in SI units."""
    # The preset counts its qubits, and has no homodyne.
    overrides = ["protocol.readout=homodyne"] * ("homodyne" in key)
    config: dict[str, Any] = load_config(PRESET, overrides).resolved
    section, name = key.split(".")
    planned = {part: config.pop(part) for part in ("noise", "drift", "variation")}
    planned["device"] = {name: config["device"][name]} if section == "device" else {}
    del config["relative_tolerance"]
    config |= {"compile_for": planned, "tolerance": COST / 50}

    def infidelity(error: float) -> float:
        changed = config[section] | {name: config[section][name] + error}
        return 1 - gpg.run(config | {section: changed}).entanglement_fidelity

    return infidelity


def allowed_error(infidelity: Callable[[float], float], guess: float) -> float:
    """For the worse sign, to within 5% of the cost."""
    best, low, high = infidelity(0.0), 0.0, math.inf
    while True:
        cost = max(infidelity(guess), infidelity(-guess)) - best
        if abs(cost / COST - 1) < 0.05:
            return guess
        low, high = (guess, high) if cost < COST else (low, guess)
        guess *= math.sqrt(COST / max(cost, COST / 10))
        guess = guess if low < guess < high else (low + high) / 2


if __name__ == "__main__":
    for key, (unit, name, guess) in KEYS.items():
        allowed = allowed_error(infidelity_with(key), guess * unit)
        print(f"{key:36} {allowed / unit:.3g} {name}", flush=True)
