"""Prints, as CSV, each device's fidelity, and how much longer its lifetimes must be for 99%."""

import math
from functools import cache
from pathlib import Path

from scipy.optimize import brentq

import gpg

DEVICES = Path(__file__).parents[1] / "configs" / "devices"
RATES = ("loss", "relaxation", "dephasing")
LIFETIMES = (*RATES, "mode_dephasing")
TARGET = 0.99
# The search runs from the device as it is to one whose decay no longer matters.
LOG_FACTORS = (-1, 10)


def lifetime_factor(config):
    """The factor on all lifetimes that gives the target, and the fidelity without decay."""

    @cache
    def infidelity(log_factor):
        slower = {name: config["noise"][name] / math.exp(log_factor) for name in LIFETIMES}
        return 1 - gpg.run(config | {"noise": config["noise"] | slower}).entanglement_fidelity

    ceiling = 1 - infidelity(LOG_FACTORS[1])
    if ceiling < TARGET:
        return "", ceiling
    found = brentq(lambda x: math.log(infidelity(x) / (1 - TARGET)), *LOG_FACTORS, xtol=2e-3)
    return f"{math.exp(found):.3g}", ceiling


print(
    "device,entanglement_fidelity,numerical_error,duration_us,loss_over_chi,relaxation_over_chi,"
    "dephasing_over_chi,lifetime_factor,fidelity_with_long_lifetimes,format_version"
)
for path in sorted(DEVICES.glob("*.yaml")):
    result = gpg.run(path)
    chi, noise = abs(result.config["device"]["chi"]), result.config["noise"]
    ratios = ",".join(f"{noise[name] / chi:.1e}" for name in RATES)
    factor, ceiling = lifetime_factor(result.config)
    print(
        f"{path.stem},{result.entanglement_fidelity:.4f},{result.numerical_error:.0e},"
        f"{result.duration * 1e6:.3g},{ratios},{factor},{ceiling:.4f},1",
        flush=True,
    )
