"""How each physical value of a config was read."""

from dataclasses import dataclass

from gpg.config.fields import Section
from gpg.config.keys import number_at
from gpg.config.load import Config
from gpg.config.sections import ConfigFile
from gpg.config.units import Dimension, Quantity, is_time

_SI_UNITS = {"time": " s", "rate": " 1/s", "frequency": " rad/s", "angle": " rad"}
_STANDS_FOR = {"noise.t1": "relaxation", "noise.t2": "dephasing"}


@dataclass(frozen=True)
class Reading:
    key: str
    written: str
    meaning: str
    against_chi: str


def readings(config: Config) -> list[Reading]:
    """The numbers that were written, but for zeros, in the order of the sections' keys."""
    found = []
    for name in ("device", "noise", "calibration", "variation", "drift", "protocol"):
        section = getattr(config.file, name)
        for field, value in vars(section).items():
            number = number_at(ConfigFile, f"{name}.{field}")
            if (
                number
                and value
                and not isinstance(value, Section)
                and field in section.model_fields_set
            ):
                found.append(_reading(config, f"{name}.{field}", value, number.dimension))
    return found


def _reading(config: Config, key: str, value: float, dimension: Dimension) -> Reading:
    unit = value.unit if isinstance(value, Quantity) else ""
    written = f"{getattr(value, 'number', value):.10g} {unit}".rstrip()
    route = ""
    if key in _STANDS_FOR:
        route, dimension = f"{_STANDS_FOR[key]} = ", "rate"
        value = getattr(config.experiment.noise, _STANDS_FOR[key])
    elif dimension == "rate" and is_time(unit):
        route = f"1/({written}) = "
    elif unit.lower().endswith(("hz", "hertz")):
        route = f"2π × {written} = "
    meaning = f"{route}{value:.6g}{_SI_UNITS.get(dimension, '') if unit else ''}"
    chi, against_chi = abs(config.experiment.device.chi), ""
    if dimension == "time":
        against_chi = f"{value * chi:.3g} / |chi|"
    elif dimension in ("rate", "frequency"):
        against_chi = f"{value / chi:.3g} |chi|"
    return Reading(key, written, meaning, against_chi)
