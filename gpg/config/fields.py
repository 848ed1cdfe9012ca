"""The kinds of value that a key can hold, as pydantic annotations."""

import difflib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import core_schema

from gpg.config.document import KeyPath, Origin, Problem, dotted
from gpg.config.limits import FORMAT_VERSION, MAX_MAGNITUDE
from gpg.config.text import quote, tidy
from gpg.config.units import DIMENSIONAL, Dimension, Quantity, read_quantity

_OTHER_NAMES = {
    "kappa": "loss",
    "eta": "homodyne_efficiency",
    "efficiency": "homodyne_efficiency",
    "tphi": "dephasing",
    "t_phi": "dephasing",
    "gamma_phi": "dephasing",
    "n_th": "thermal_photons",
    "nbar": "thermal_photons",
    "time": "duration",
    "alpha": "amplitude",
}
# These repeat the keys of other sections, which a misplaced key more likely belongs to.
REPEATING_SECTIONS = ("calibration", "variation", "drift", "platform")
SPLIT_CODE = "YAML splits (g,n,u) at its commas inside brackets or braces; write [g, n, u]"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    names = {name.lower(): name for name in known}
    word = word[:100].strip().lower()
    nearest = difflib.get_close_matches(_OTHER_NAMES.get(word, word), names, n=1, cutoff=0.65)
    if nearest:
        return f"did you mean {names[nearest[0]]}?"
    return f"expected one of {', '.join(names.values())}"


class Reader:
    """An annotation whose `read` turns what was written into the value, or raises ValueError."""

    def read(self, written: Any) -> Any:
        raise NotImplementedError

    def json_schema(self) -> dict[str, Any]:
        raise NotImplementedError

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self.read)

    def __get_pydantic_json_schema__(self, *_: Any) -> dict[str, Any]:
        return self.json_schema()


@dataclass(frozen=True)
class Number(Reader):
    """A real number from `low` to `high`. `unset` is the word, if any, that stands for None."""

    dimension: Dimension = "number"
    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False
    whole: bool = False
    unset: str | None = None

    def read(self, written: Any) -> Any:
        if type(written) is float:
            value = written
        elif self.unset and (written is None or tidy(str(written)).lower() == self.unset):
            return None
        elif isinstance(written, str):
            value = read_quantity(written, self.dimension)
        elif isinstance(written, int | float) and not isinstance(written, bool):
            value = written
        elif written is None:
            raise ValueError("has no value; give a number or leave the key out")
        else:
            raise ValueError(f"expected a number, not {quote(written)}")
        if not abs(value) <= MAX_MAGNITUDE:
            if value != value:
                raise ValueError("must be a finite number, not NaN")
            if abs(value) == math.inf:
                instead = f"; to leave it open write {self.unset}" if self.unset else ""
                raise ValueError(f"must be a finite number, not inf{instead}")
            raise ValueError(f"is beyond the limit of {MAX_MAGNITUDE:g}")
        if not self.low <= value <= self.high or (self.above_low and value == self.low):
            raise ValueError(f"{self.requirement()}, but is {quote(written)}")
        if self.whole:
            if value != int(value):
                raise ValueError(f"must be a whole number, but is {quote(written)}")
            return int(value)
        # Adding 0.0 makes a float of an int and drops the sign of zero, which would change a hash.
        return value if isinstance(value, Quantity) else value + 0.0

    def requirement(self) -> str:
        if self.low == 0 and self.high == math.inf:
            return "must be positive" if self.above_low else "must not be negative"
        least = f"must be {'above' if self.above_low else 'at least'} {self.low:g}"
        return least if self.high == math.inf else f"{least} and at most {self.high:.10g}"

    def json_schema(self) -> dict[str, Any]:
        types = ["integer" if self.whole else "number", "string", *["null"] * bool(self.unset)]
        bounds = {
            "exclusiveMinimum" if self.above_low else "minimum": self.low,
            "maximum": self.high,
        }
        return {"type": types} | {key: at for key, at in bounds.items() if math.isfinite(at)}


class OneOf(Reader):
    """One of a Literal's names, in any case and with - or _."""

    def __init__(self, literal: Any) -> None:
        self.names: dict[str, str] = {name.lower(): name for name in get_args(literal)}

    def read(self, written: Any) -> str:
        if isinstance(written, str):
            if written in self.names:
                return self.names[written]
            word = tidy(written).lower().replace("-", "_").replace(" ", "_")
            if word in self.names:
                return self.names[word]
            raise ValueError(
                f"{quote(written)} is unknown; {suggestion(word, self.names.values())}"
            )
        raise ValueError(f"expected one of {', '.join(self.names.values())}, not {quote(written)}")

    def json_schema(self) -> dict[str, Any]:
        return {"enum": list(self.names.values())}


class Switch(Reader):
    def read(self, written: Any) -> bool:
        word = tidy(str(written)).lower()
        if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
            raise ValueError(f"expected true or false, not {quote(written)}")
        return word in ("true", "yes", "on", "1")

    def json_schema(self) -> dict[str, Any]:
        return {"type": "boolean"}


class ComplexNumber(Reader):
    """[re, im], or a real number."""

    part = Number()

    def read(self, written: Any) -> complex:
        if isinstance(written, list) and len(written) == 1:
            (written,) = written  # A row of a column vector.
        if not isinstance(written, list):
            if isinstance(written, str) and tidy(written).endswith(("i", "j")):
                raise ValueError(f"write a complex number as [re, im], not {quote(written)}")
            return complex(self.part.read(written))
        if len(written) != 2:
            raise ValueError(f"expected [re, im], not {quote(written)}")
        return complex(self.part.read(written[0]), self.part.read(written[1]))

    def json_schema(self) -> dict[str, Any]:
        return {"anyOf": [{"type": "number"}, array_of({"type": "number"}, 2)]}


def array_of(item: dict[str, Any], length: int) -> dict[str, Any]:
    return {"type": "array", "items": item, "minItems": length, "maxItems": length}


RealNumber = Annotated[float, Number()]
Angle = Annotated[float, Number("angle")]
Time = Annotated[float, Number("time", low=0)]
Frequency = Annotated[float, Number("frequency")]
Rate = Annotated[float, Number("rate", low=0)]
Probability = Annotated[float, Number("fraction", low=0, high=1)]
Flag = Annotated[bool, Switch()]
Amplitude = Annotated[complex, ComplexNumber()]
Amplitudes = Annotated[list[Amplitude], Field(fail_fast=True)]
FormatVersion = Annotated[int, Number(low=1, high=FORMAT_VERSION, whole=True)]
Tolerance = Annotated[float, Number(low=1e-12, high=0.1)]


class Section(BaseModel):
    """A mapping with known keys. Left empty, it holds the defaults."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    # Keys of the other kind of file, and what to say on meeting one.
    misplaced: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, written: Any) -> Any:
        written = cls.longhand(written)
        if not isinstance(written, dict):
            hint = "; a space must follow each colon" if ":" in str(written)[:100] else ""
            raise ValueError(f"expected `key: value` entries, not {quote(written)}{hint}")
        known = _keys(cls)
        if not written.keys() <= known.keys():
            unknown = [key for key in written if key not in known]
            key = next((key for key in unknown if key in cls.misplaced), unknown[0])
            if key[:1].isdigit() and written[key] is None and key != next(iter(written)):
                before = list(written)[list(written).index(key) - 1]
                if str(written[before]).startswith("("):
                    raise Problem(SPLIT_CODE, before)
                cause = f"{quote(f'{written[before]},{key}')} has a decimal comma; write a point"
                raise Problem(cause, before)
            raise Problem(f"unknown key; {cls.hint(key)}", key)
        return written

    @classmethod
    def longhand(cls, written: Any) -> Any:
        """The mapping that a short form stands for."""
        return {} if written is None else written

    @classmethod
    def hint(cls, key: str) -> str:
        if key in cls.misplaced:
            return cls.misplaced[key]
        if ":" in key:
            return "a space must follow the colon"
        for name, section in subsections(cls).items():
            inner = key.removeprefix(f"{name}.")
            if inner in section.model_fields and (inner != key or name not in REPEATING_SECTIONS):
                return f"write {inner} indented under {name}:"
        return suggestion(key, _keys(cls))

    @classmethod
    def parse(cls, data: Any, origin: Origin) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            path, cause = first_problem(error)
        if cause.startswith("unknown key") and len(path) == 2:
            for name, section in subsections(cls).items():
                if path[1] in section.model_fields:
                    cause = f"unknown key; it belongs under {name}:"
                    break
        raise origin.error(path, cause)

    def dimensional(self, path: KeyPath = ()) -> Iterator[tuple[KeyPath, float]]:
        """Every rate, frequency and time that was written, at any depth."""
        dimensional = _dimensional_keys(type(self))
        written = self.__pydantic_fields_set__
        for name, value in self.__dict__.items():
            if name not in written or value is None:
                continue
            if name in dimensional and isinstance(value, Section):
                yield from (((*path, name, *key), x) for key, x in value.numbers().items())
            elif name in dimensional:
                yield (*path, name), value
            elif name == "pulses":
                for index, pulse in enumerate(value):
                    yield from pulse.dimensional((*path, name, index))
            elif isinstance(value, Section):
                yield from value.dimensional((*path, name))

    def numbers(self) -> dict[KeyPath, float]:
        """Of a section that stands in the place of a number, and has that number's dimension."""
        return {}


def uses_units(file: Section, origin: Origin) -> bool:
    """Whether the file's rates and times have units. Refuses a mix."""
    values = [(path, value) for path, value in file.dimensional() if value != 0]
    with_unit = [path for path, value in values if isinstance(value, Quantity)]
    if not with_unit:
        return False
    bare = [path for path, value in values if not isinstance(value, Quantity)]
    rule = "give every rate and time a unit, or none (0 needs none)"
    if bare and len(bare) <= len(with_unit):
        raise origin.error(bare[0], f"has no unit, but {dotted(with_unit[0])} has one; {rule}")
    if bare:
        raise origin.error(with_unit[0], f"has a unit, but {dotted(bare[0])} has none; {rule}")
    if not any(path == ("device", "chi") or "platform" in path for path, _ in file.dimensional()):
        cause = f"has a unit, but device.chi is left at the bare number 1; {rule}"
        raise origin.error(with_unit[0], cause)
    return True


def first_problem(error: ValidationError) -> tuple[KeyPath, str]:
    """The key and the cause of pydantic's first complaint."""
    found = error.errors(include_url=False)[0]
    cause = found.get("ctx", {}).get("error")
    if cause is not None:
        return (*found["loc"], *getattr(cause, "path", ())), str(cause)
    if found["type"] == "missing":
        return found["loc"], "is required, but missing"
    expected = {"list_type": "a list", "dict_type": "a mapping", "string_type": "text"}
    if found["type"] in expected:
        return found["loc"], f"expected {expected[found['type']]}, not {quote(found['input'])}"
    return found["loc"], found["msg"]


@cache
def subsections(section: type[Section]) -> dict[str, type[Section]]:
    return {
        name: kind
        for name, field in section.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, Section)
    }


@cache
def _keys(section: type[Section]) -> dict[str, None]:
    return dict.fromkeys(field.alias or name for name, field in section.model_fields.items())


@cache
def _dimensional_keys(section: type[Section]) -> set[str]:
    return {
        name
        for name, field in section.model_fields.items()
        for number in field.metadata
        if isinstance(number, Number) and number.dimension in DIMENSIONAL
    }
