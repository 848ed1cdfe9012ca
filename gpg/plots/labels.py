"""A sweep's axes and values in words, in the units that the user wrote."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axis import Axis

from gpg.config.units import is_time
from gpg.plots.style import plain

_FEW_DECADES = 70
# Marks an axis whose negative values are drawn by their size, for a log scale.
NEGATED = "negated"
# Key: name, symbol, dimension.
_QUANTITIES = {
    "noise.loss": ("photon loss", r"\kappa", "rate"),
    "noise.dephasing": ("qubit dephasing", r"\gamma_\phi", "rate"),
    "noise.relaxation": ("qubit relaxation", r"\gamma_1", "rate"),
    "noise.mode_dephasing": ("mode dephasing", r"\kappa_\phi", "rate"),
    "noise.collective_dephasing": ("collective dephasing", r"\Gamma", "rate"),
    "noise.collective_relaxation": ("collective relaxation", r"\Gamma_1", "rate"),
    "noise.scattering": ("scattering", r"\Gamma_s", "rate"),
    "noise.raman_share": ("Raman share", "r", ""),
    "noise.thermal_photons": ("thermal photons", r"\bar n", ""),
    "noise.homodyne_efficiency": ("homodyne efficiency", r"\eta", ""),
    "noise.excited_population": ("excited population", "p", ""),
    "noise.preparation_error": ("preparation error", "", ""),
    "noise.t1": ("qubit", "T_1", "time"),
    "noise.t2": ("qubit", "T_2", "time"),
    "device.chi": ("coupling", r"\chi", "rate"),
    "device.chi_prime": ("second-order shift", r"\chi'", "rate"),
    "device.zz": ("ZZ within a register", r"\zeta", "rate"),
    "device.zz_between": ("ZZ between registers", r"\zeta'", "rate"),
    "device.coupling": ("coupling", "", ""),
    "device.pulse_shape": ("pulse shape", "", ""),
    "device.kerr": ("Kerr", "K", "rate"),
    "device.detuning": ("mode detuning", r"\Delta", "rate"),
    "device.qubit_detuning": ("qubit detuning", r"\Delta_q", "rate"),
    "device.residual_chi": ("residual coupling", r"\chi_0", "rate"),
    "device.max_photons": ("photon cap", r"n_\mathrm{max}", ""),
    "device.displacement_time": ("displacement time", "t_D", "time"),
    "device.rotation_time": ("rotation time", r"t_\pi", "time"),
    "device.readout_time": ("readout time", r"t_\mathrm{read}", "time"),
    "device.reset_time": ("reset time", r"t_\mathrm{reset}", "time"),
    "device.clock": ("clock period", r"t_\mathrm{clock}", "time"),
    "device.shortest_pulse": ("shortest pulse", r"t_\mathrm{min}", "time"),
    "device.max_drive": ("largest drive", r"\epsilon_\mathrm{max}", "rate"),
    "device.anharmonicity": ("anharmonicity", r"\alpha", "rate"),
    "device.feedback_time": ("feedback time", r"t_\mathrm{fb}", "time"),
    "device.readout_port": ("port rate", r"\kappa_p", "rate"),
    "noise.readout_error": ("readout error", "", ""),
    "noise.t2_star": ("qubit", "T_2^*", "time"),
    "platform.g": ("coupling", "g", "rate"),
    "platform.chi": ("dispersive shift", r"\chi", "rate"),
    "platform.detuning": ("detuning from the mode", r"\Delta", "rate"),
    "platform.linewidth": ("linewidth", r"\gamma", "rate"),
    "platform.mode_frequency": ("mode frequency", r"\omega_c", "rate"),
    "platform.qubit_frequency": ("qubit frequency", r"\omega_q", "rate"),
    "platform.spacing": ("spacing of the qubits", r"\delta\omega_q", "rate"),
    "platform.anharmonicity": ("anharmonicity", r"\alpha", "rate"),
    "protocol.readout": ("readout", "", ""),
    "code": ("code", "", ""),
    "insertion.count": ("inserted qubits", "", ""),
    "deletion.count": ("deleted qubits", "", ""),
    "insertion.state": ("inserted state", "", ""),
    "protocol.j_measurement": ("measurement of", "J^2", ""),
    "insertion.position": ("insertion position", "", ""),
    "insertion.probability": ("insertion probability", "", ""),
    "protocol.recovery": ("recovery", "", ""),
    "protocol.output_code": ("output code", "", ""),
    "protocol.merge_gates": ("merged gates", "", ""),
    "protocol.loops": ("loops", "", ""),
    "protocol.reset_after_gates": ("reset after gates", "", ""),
    "protocol.echo": ("echo", "", ""),
    "protocol.trotter_rounds": ("Trotter rounds", "", ""),
    "protocol.weight_pointer": ("pointer size for", r"J_z\ \mathrm{mod}\ g", ""),
    "protocol.j_pointer": ("pointer size for", "J^2", ""),
    "protocol.readout_pointer": ("readout pointer size", "", ""),
    "protocol.closure_loss": ("loops closed for loss", r"\kappa_0", "rate"),
    "dicke.qubits": ("qubits", "N", ""),
    "dicke.weight": ("Dicke weight", "k", ""),
    "dicke.method": ("method", "", ""),
    "variant": ("", "", ""),
} | {
    f"{section}.{key}": (name.format(word), symbol, dimension)
    for section, word in (("calibration", "error"), ("drift", "drift"), ("variation", "spread"))
    for key, (name, symbol, dimension) in {
        "qubit_frequency": ("qubit frequency {}", r"\delta", "rate"),
        "chi": ("fractional {} in", r"\chi", ""),
        "displacement_amplitude": ("fractional {} in", r"|\alpha|", ""),
        "rotation_angle": ("fractional {} in rotation angle", "", ""),
        "displacement_phase": ("displacement phase {}", "", "angle"),
        "homodyne_phase": ("homodyne phase {}", "", "angle"),
        "dephasing": ("fractional {} in", r"\gamma_\phi", ""),
        "relaxation": ("fractional {} in", r"\gamma_1", ""),
    }.items()
}


def is_numeric(results: xr.Dataset, key: str) -> bool:
    return results[key].dtype.kind in "fiu"


def fidelity_label(results: xr.Dataset, infidelity: bool) -> str:
    """An experiment that prepares a single state has no entanglement to keep."""
    kind = "state" if results.sizes.get("state") == 1 else "entanglement"
    return f"{kind} infidelity $1-F$" if infidelity else f"{kind} fidelity $F$"


def spin_label(j: float) -> str:
    return f"{j:g}" if j == round(j) else f"{2 * j:g}/2"


def axis_label(results: xr.Dataset, key: str) -> str:
    """Such as "photon loss κ/2π (kHz)"."""
    name, symbol = _name_and_symbol(results, key)
    unit = _unit(results, key)
    return " ".join(filter(None, (name, symbol, unit and f"({unit})")))


def value_label(results: xr.Dataset, key: str, index: int, width: int = 40) -> str:
    """One value of an axis, without its unit."""
    values = results[key].values
    if not is_numeric(results, key):
        return plain(str(values[index]), width)
    value, sizes = values[index], abs(values[values != 0])
    if values.dtype.kind != "f":
        return str(value)
    others = np.delete(values, index)
    gap = np.abs(others - value).min(initial=np.inf)
    # Three digits, or as many as tell the value from its neighbours.
    digits = next((n for n in range(3, 17) if abs(value) * 10.0 ** (1 - n) <= gap), 17)
    # Beside 10⁻³, 0.01 is written as a power too.
    least_plain = 1 if sizes.size and sizes.min() < 1e-2 else 1e-2
    if value == 0 or least_plain <= abs(value) < 1e5:
        return f"{float(f'{value:.{digits}g}'):.15g}".replace("-", "−")
    return _as_power(value, digits)


def place_label(results: xr.Dataset, place: Mapping[str, int]) -> str:
    """Some axes each at one value, such as "κ/2π = 1 kHz, code (2,2,1)"."""
    parts = []
    for key, index in place.items():
        name, symbol = _name_and_symbol(results, key)
        value = value_label(results, key, index)
        if is_numeric(results, key):
            spelt = key.startswith(("calibration", "drift", "variation", "protocol"))
            spelt |= "long_name" in results[key].attrs
            subject = f"{name} {symbol}" if spelt else symbol or name
            parts.append(f"{subject.strip()} = {value} {_unit(results, key)}".strip())
        else:
            parts.append(" ".join(filter(None, (name, symbol, value))))
    return ", ".join(parts)


def label_log_axis(axis: Axis) -> None:
    """Where the powers of ten in view are too few to read a value from, 2 and 5 get labels too."""
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(ticker.NullFormatter())
    if high < _FEW_DECADES * low:
        decimal = low >= 0.005 and high < 1e5
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(lambda x, _: f"{x:g}" if decimal else _as_power(x, 3))


def _as_power(value: float, digits: int) -> str:
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    mantissa = f"{float(mantissa):.15g}"
    factor = {"1": "", "-1": "-"}.get(mantissa, mantissa + r"{\times}")
    return f"${factor}10^{{{int(exponent)}}}$"


def _unit(results: xr.Dataset, key: str) -> str:
    unit = str(results[key].attrs.get("units", ""))
    if not unit and _quantity(results, key)[-1] == "angle":
        return "rad"
    return plain(unit.replace("us", "µs"))


def _quantity(results: xr.Dataset, key: str) -> tuple[str, str, str]:
    """An axis's name, symbol and dimension. A schedule's own axes bring theirs with them."""
    if name := results[key].attrs.get("long_name"):
        dimension = results[key].attrs.get("dimension", "")
        return plain(name), "t" if dimension == "time" else "", dimension
    return _QUANTITIES.get(key, (plain(key), "", ""))


def _name_and_symbol(results: xr.Dataset, key: str) -> tuple[str, str]:
    name, symbol, dimension = _quantity(results, key)
    if not symbol:
        return f"−{name}" if results[key].attrs.get(NEGATED) else name, ""
    unit = _unit(results, key)
    if dimension == "rate" and unit.lower().endswith("hz"):
        symbol += r"/2\pi"
    elif dimension == "rate" and is_time(results[key].attrs.get("units", "")):
        name, symbol = f"{name} time".replace("photon loss time", "photon lifetime"), f"1/{symbol}"
    elif (
        dimension in ("rate", "time")
        and key != "device.chi"
        and results["duration"].attrs["units"] == "1/chi"
    ):
        symbol = rf"{symbol}/\chi" if dimension == "rate" else rf"\chi {symbol}"
    if results[key].attrs.get(NEGATED):
        symbol = f"-{symbol}"
    return name, f"${symbol}$"
