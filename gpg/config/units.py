"""Numbers with units, read into SI with angular frequencies."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Literal, TypeAlias

from gpg.config.text import quote, tidy
from gpg.errors import InputError

# A frequency is a term of the Hamiltonian. A rate is a decay, and so has a lifetime.
Dimension: TypeAlias = Literal[
    "number", "fraction", "angle", "time", "frequency", "rate", "sample_rate"
]
DIMENSIONAL = frozenset({"time", "frequency", "rate", "sample_rate"})

_DECIMAL = r"(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[-+]?\d{1,4})?"
_TIMES = r"\s*[*×·⋅x]\s*"
_PI = r"(?:(?:np\.|numpy\.|math\.)?pi|π)"
_TWO_PI = rf"2(?:{_TIMES}|\s*){_PI}"
_VALUE = re.compile(
    rf"""(?P<sign>[-+]?)\s*
    (?P<two_pi>{_TWO_PI}(?:{_TIMES}|\s+)(?P<inner_sign>[-+]?))?
    (?:10\^(?P<power>[-+]?\d{{1,3}})
      |(?P<digits>{_DECIMAL})(?:{_TIMES}10\^(?P<exponent>[-+]?\d{{1,3}}))?)
    \s*(?P<unit>.*)""",
    re.VERBOSE | re.IGNORECASE,
)
_RATIO = re.compile(
    rf"(?P<sign>[-+]?)(?P<above>{_DECIMAL})?(?P<pi>(?:{_TIMES}|\s*){_PI})?"
    rf"(?:\s*/\s*(?P<below>{_DECIMAL}))?",
    re.IGNORECASE,
)
_TRAILING_TWO_PI = re.compile(rf"(.*\S){_TIMES}{_TWO_PI}", re.IGNORECASE)
_ONE_OVER = re.compile(r"1\s*/\s*\(([^()]*)\)")
_PER_TIME = re.compile(r"(?:(1|[^\W\d]*)\s*/\s*)?([^\W\d]+)(\s*(?:\^|\*\*)?\(?-1\)?)?")
_SMALL = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6}
_SMALL |= {"n": -9, "nano": -9, "p": -12, "pico": -12}
_LARGE = {"": 0, "k": 3, "kilo": 3, "M": 6, "mega": 6, "g": 9, "giga": 9}
_FROM_MILLI = _LARGE | {"m": -3, "milli": -3}
# Every unit that is read: its names in lower case, and its prefixes with their powers of ten.
_SECONDS = ("s", "sec", "secs", "second", "seconds"), _SMALL
_HERTZ = ("hz", "hertz"), _FROM_MILLI | {"u": -6, "μ": -6, "micro": -6}
_RADIANS = ("rad", "rads", "radian", "radians"), _FROM_MILLI
_CYCLES = ("cycle", "cycles", "turn"), _LARGE
_SAMPLES = ("s", "sa", "sample", "samples"), _LARGE
_LONG_TIMES = dict.fromkeys(("min", "mins", "minute", "minutes"), 60)
_LONG_TIMES |= dict.fromkeys(("h", "hr", "hour", "hours"), 3600)
_PLAIN_UNITS: dict[str, dict[str, float]] = {
    "fraction": {"%": 100.0, "percent": 100.0},
    "angle": {"rad": 1.0, "radian": 1.0, "radians": 1.0, "mrad": 1e3}
    | dict.fromkeys(("deg", "°", "degree", "degrees"), 180 / math.pi),
}
_EXAMPLES = {
    "time": "a time, such as 44 ns",
    "frequency": "a frequency, such as 33 kHz or 2e5 rad/s",
    "rate": "a rate or a lifetime, such as 1 kHz, 2900 1/s, 340 us or 1/(340 us)",
    "sample_rate": "a sample rate, such as 1 GHz or 1 GS/s",
    "angle": "an angle, such as 1.57, pi/2 or 90 deg",
    "fraction": "a number, such as 0.9 or 90%",
    "number": "a number without a unit",
}


class Quantity(float):
    """A value in SI that remembers the number and unit in which it was written."""

    number: float
    unit: str


class ComplexRate(complex):
    """A drive's sample I + iQ in rad/s, whose two parts say so."""

    @property
    def real(self) -> float:
        return read_quantity(f"{complex(self).real!r} rad/s", "frequency")

    @property
    def imag(self) -> float:
        return read_quantity(f"{complex(self).imag!r} rad/s", "frequency")


@dataclass(frozen=True)
class Unit:
    """`scale` seconds, or as many radians, cycles or samples a second."""

    scale: Fraction
    kind: Literal["time", "angular", "cyclic", "samples"]


def read_quantity(written: str, dimension: Dimension) -> float:
    """The value of a text such as `2π×33 kHz`: a Quantity if it has a unit."""
    text = tidy(written)
    expected = f"expected {_EXAMPLES[dimension]}, not {quote(written)}"
    if re.search(r"\d,\d", text):
        raise ValueError(f"{quote(written)} has a comma; write a decimal point and no separators")
    if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)(\s.*)?", text, re.IGNORECASE):
        return float(text.split()[0].replace(".", ""))
    if len(text) > 100:
        raise ValueError(expected)
    if dimension == "rate" and (inverse := _ONE_OVER.fullmatch(text)):
        lifetime = read_quantity(inverse[1], "time")
        if isinstance(lifetime, Quantity):
            return read_quantity(inverse[1], "rate")
    if trailing := _TRAILING_TWO_PI.fullmatch(text):
        text = f"2π×{trailing[1].strip()}"
    ratio = _RATIO.fullmatch(text)
    if ratio and (ratio["above"] or ratio["pi"]) and float(ratio["below"] or 1) != 0:
        above = float(ratio["sign"] + (ratio["above"] or "1")) * (math.pi if ratio["pi"] else 1)
        return above / float(ratio["below"] or 1)
    match = _VALUE.fullmatch(text)
    if match is None:
        raise ValueError(expected)
    number = float(match["digits"] or 1)
    if exponent := match["power"] or match["exponent"]:
        number = float(Decimal(repr(number)).scaleb(int(exponent)))
    if (match["sign"] == "-") != (match["inner_sign"] == "-"):
        number = -number
    name = match["unit"]
    if not name:
        return number * math.tau if match["two_pi"] else number
    if not math.isfinite(number):
        return number
    if dimension in DIMENSIONAL:
        name = _spelling(name)
        unit = _unit(name)
        if unit is None or not _fits(unit, dimension) or (match["two_pi"] and unit.kind == "time"):
            raise ValueError(expected)
        if match["two_pi"] and unit.kind == "angular":
            number *= math.tau
    elif match["two_pi"] or name not in _PLAIN_UNITS.get(dimension, ()):
        raise ValueError(expected)
    quantity = Quantity(from_unit(number, name, dimension))
    quantity.number, quantity.unit = number, name
    return quantity


def from_unit(number: float, name: str, dimension: Dimension) -> float:
    """The SI value of `number` in the named unit."""
    unit = _unit(name) if name and dimension in DIMENSIONAL else None
    if unit is None:
        return number / _PLAIN_UNITS[dimension][name] if name else number
    # In exact decimals, so that 33 kHz and 0.033 MHz are one float and name one sweep point.
    exact = Fraction(repr(number)) * unit.scale
    if unit.kind == "time" and dimension == "rate":
        if exact == 0:
            raise ValueError("a lifetime of 0 is an infinite rate; for no decay write a bare 0")
        exact = 1 / exact
    if abs(exact) > 1e300:
        return math.inf
    return float(exact) * (math.tau if unit.kind == "cyclic" and dimension != "sample_rate" else 1)


def to_unit(value: float, name: str, dimension: Dimension) -> float:
    """The number that stands for an SI value in the named unit."""
    if isinstance(value, Quantity) and value.unit == name:
        return value.number
    if not name:
        return float(value)
    one = from_unit(1.0, name, dimension)
    if dimension == "rate" and is_time(name):
        return float(f"{one / value:.15g}") if value else math.inf
    return float(f"{value / one:.15g}")


def with_unit(number: float, name: str) -> float | str:
    """The value as a file holds it."""
    return f"{number!r} {name}" if name else number


def frequency_text(value: float, has_units: bool) -> str:
    """An angular frequency to four digits: with units, over 2π and with a fitting prefix."""
    if not (has_units and value):
        return f"{value:z.4g}"
    return _prefixed(value / math.tau, {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1.0})


def time_text(seconds: float) -> str:
    return _prefixed(seconds, {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9})


def _prefixed(value: float, units: dict[str, float]) -> str:
    """In the first of these units of which the value is at least one, or else in the last."""
    unit = next((name for name, size in units.items() if abs(value) >= size), list(units)[-1])
    return f"{value / units[unit]:.4g} {unit}"


def is_time(name: str) -> bool:
    unit = _unit(name) if name else None
    return unit is not None and unit.kind == "time"


def parse_option(text: str, dimension: Dimension, has_units: bool) -> float:
    """A command-line value, which must be in the same system as the config."""
    try:
        value = read_quantity(text, dimension)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not math.isfinite(value):
        raise InputError(f"expected a finite number, not {quote(text)}")
    if value and dimension in DIMENSIONAL and isinstance(value, Quantity) != has_units:
        need = "needs a unit, as the config has units" if has_units else "must be a bare number"
        raise InputError(
            f"{quote(text)} {need}{'' if has_units else ', as the config has no units'}"
        )
    return float(value)


def _fits(unit: Unit, dimension: Dimension) -> bool:
    if unit.kind == "samples":
        return dimension == "sample_rate"
    return dimension == "rate" or (unit.kind == "time") == (dimension == "time")


def _spelling(name: str) -> str:
    """Mends the case of a unit wherever case cannot change its meaning."""
    if name in ("mhz", "mHZ", "mhertz"):
        raise ValueError(f"{name} is ambiguous: write MHz for megahertz or mHz for millihertz")
    if name in ("Ms", "MS"):
        raise ValueError(f"{name} is ambiguous: write ms for milliseconds")
    lower = name.lower()
    if lower in ("hz", "khz", "ghz") or name in ("Mhz", "MHZ"):
        return {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}[lower]
    if name.isalpha() and not lower.endswith("hz") and _unit(lower) == _unit(name):
        return name if name.startswith("mH") else lower
    return f"1{name}" if name.startswith("/") else name


def _scale(name: str, names: tuple[str, ...], prefixes: dict[str, int]) -> Fraction | None:
    for base in names:
        prefix = name[: -len(base)]
        # Mega and peta differ from milli and pico by their case alone.
        prefix = prefix if prefix in ("M", "P") else prefix.lower()
        if name.lower().endswith(base) and prefix in prefixes:
            return Fraction(10) ** prefixes[prefix]
    return None


@lru_cache(maxsize=256)
def _unit(name: str) -> Unit | None:
    if scale := _scale(name, *_HERTZ):
        return Unit(scale, "cyclic")
    match = _PER_TIME.fullmatch(name)
    if match is None:
        return None
    above, time, inverse = match.groups()
    seconds = _scale(time, *_SECONDS) or Fraction(_LONG_TIMES.get(time.lower(), 0))
    if not seconds or (inverse and above is not None):
        return None
    if above is None and not inverse:
        return Unit(seconds, "time")
    if scale := _scale(above, *_RADIANS) if above and above != "1" else Fraction(1):
        return Unit(scale / seconds, "angular")
    if scale := _scale(above, *_CYCLES):
        return Unit(scale / seconds, "cyclic")
    scale = _scale(above, *_SAMPLES)
    return Unit(scale / seconds, "samples") if scale else None
