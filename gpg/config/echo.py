"""How each rate and time of a config was read."""

from dataclasses import dataclass

from gpg.config.document import dotted
from gpg.config.load import Config
from gpg.config.units import Quantity, is_time


@dataclass(frozen=True)
class Reading:
    key: str
    written: str
    meaning: str
    against_chi: str


def readings(config: Config) -> list[Reading]:
    chi, noise = abs(config.experiment.device.chi), config.experiment.noise
    seconds, per_second = (" s", " 1/s") if config.has_units else ("", "")
    found = []
    for path, dimension, value in config.file.dimensional():
        if value == 0:
            continue
        written = f"{value.number:g} {value.unit}" if isinstance(value, Quantity) else f"{value:g}"
        if path in (("noise", "t1"), ("noise", "t2")):
            name = "relaxation" if path[1] == "t1" else "dephasing"
            rate = getattr(noise, name)
            meaning, ratio = f"{name} = {rate:.6g}{per_second}", f"{rate / chi:.3g} |chi|"
        elif dimension == "time":
            meaning, ratio = f"{value:.6g}{seconds}", f"{value * chi:.3g} / |chi|"
        else:
            meaning = _how(value, " rad/s" if dimension == "frequency" else " 1/s")
            ratio = f"{value / chi:.3g} |chi|"
        found.append(Reading(dotted(path), written, meaning, ratio))
    return found


def _how(value: float, si_unit: str) -> str:
    if not isinstance(value, Quantity):
        return f"{value:.6g}"
    written, result = f"{value.number:g} {value.unit}", f"{value:.6g}{si_unit}"
    if is_time(value.unit):
        return f"1/({written}) = {result}"
    return f"2π × {written} = {result}" if value.unit.endswith(("Hz", "hertz")) else result
