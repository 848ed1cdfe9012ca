"""A config: the experiment that it describes, and the experiments next to it."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from statistics import mean
from typing import Any

from gpg.config.derived import is_replaced
from gpg.config.document import Origin, Problem, Source, plain, read_document
from gpg.config.environment import compile_for_mapping, spell_out_section
from gpg.config.fields import Number, Section, uses_units
from gpg.config.keys import (
    VARIANT,
    alternative,
    apply_overrides,
    number_at,
    unknown_key,
    with_value,
    written_path,
)
from gpg.config.resolve import build_experiment, resolved_mapping
from gpg.config.sections import ConfigFile, holds_base
from gpg.config.sweep import Axis, at_line, merge_warnings, read_axes
from gpg.config.units import DIMENSIONAL, Dimension, Quantity, is_time, to_unit, with_unit
from gpg.errors import InputError
from gpg.model.platforms.effective import EffectiveModel
from gpg.protocol.experiment import Experiment
from gpg.version import __version__


@dataclass(frozen=True, eq=False)
class Config:
    """`written` is the user's data, and `experiment` its meaning: in SI if it `has_units`.

    `model` is what its `platform` section gives, if it has one.
    """

    experiment: Experiment
    has_units: bool
    written: dict[str, Any] = field(repr=False)
    file: ConfigFile = field(repr=False)
    origin: Origin = field(repr=False)
    model: EffectiveModel | None = field(repr=False)

    @property
    def name(self) -> str:
        return self.origin.name

    @property
    def resolved(self) -> dict[str, Any]:
        """Every key in bare numbers, without the sweep: equal for equal physics."""
        return resolved_mapping(self.file, self.experiment)

    @property
    def stamp(self) -> dict[str, Any]:
        """What a result needs to be reproduced."""
        return {"version": __version__, "config": self.resolved}

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The sweep's axes. They are checked only here, because `run` ignores them."""
        return read_axes(self.file.sweep or {}, self.origin, self.has_units)

    @property
    def sweep_warnings(self) -> list[str]:
        return list(merge_warnings(self.file.sweep or {}, self.written, self.origin))

    def locating(self) -> AbstractContextManager[None]:
        """Gives the errors of compiling and playing the file and line of the key they name."""
        return self.origin.locating(ConfigFile.model_fields)

    def at_line(self, message: str) -> str:
        """The same for the message of a sweep's point, whose key may be an axis."""
        return at_line(message, self.axes, self.file, self.origin)

    def with_base_spelt_out(self) -> dict[str, Any]:
        """`written`, with `compile_for: base` spelt out so that other keys can change."""
        if not holds_base(self.written.get("compile_for")):
            return self.written
        held = compile_for_mapping(self.experiment.nominal)
        return self.written | {"compile_for": {name: self.in_si(name, held[name]) for name in held}}

    def at(self, values: Mapping[str, Any]) -> "Config":
        """The config with these dotted keys set, and without its sweep."""
        data = {key: value for key, value in self.with_base_spelt_out().items() if key != "sweep"}
        origin = self.origin
        values = plain(values, Origin(self.name))
        # The variant first, then whole sections, so that a narrower axis has the last word.
        changes = [(VARIANT, key, value) for key, value in values.get(VARIANT, {}).items()]
        changes += [(key, key, value) for key, value in values.items() if key != VARIANT]
        for axis, key, value in sorted(changes, key=lambda c: (c[0] != VARIANT, c[1].count("."))):
            path, swept = tuple(key.split(".")), written_path(self.file.sweep, axis)
            place = self.origin.place(("sweep", *swept)) if swept else self.name
            if cause := unknown_key(ConfigFile, key):
                raise Origin(place).error(path, cause)
            data, origin = with_value(data, path, value), origin.changed(path, place)
        return _checked(data, origin)

    def number_and_unit(self, key: str) -> tuple[float | None, str]:
        """The key's number and unit, as the user wrote them or would."""
        number = self.number_kind(key)
        value = _lookup(self.file, key)
        if isinstance(value, Section):
            raise self.origin.error(tuple(key.split(".")), "holds lists, and not one number")
        if isinstance(value, Quantity):
            return value.number, value.unit
        unit = ""
        if self.has_units and number.dimension in DIMENSIONAL:
            unit = "us" if number.dimension == "time" else self._frequency_unit
        section, _, name = key.partition(".")
        if section == "noise":
            # A derived rate adds to whatever is set here, so it is no part of the number.
            value = getattr(self.file.noise.build(), name, value)
        elif self.model and section == "device":
            value = getattr(self.experiment.device, name)
        elif self.model and key in ("platform.g", "platform.chi"):
            value = mean(getattr(qubit, name) for qubit in self.model.qubits)
        return None if value is None else to_unit(value, unit, number.dimension), unit

    def differs_by_qubit(self, key: str) -> bool:
        """Whether the platform gives each qubit its own value, which one number would replace."""
        if not self.model or key not in ("platform.g", "platform.chi", "variation.chi"):
            return False
        if key == "variation.chi" and is_replaced(self.file, key):
            return False
        return len({getattr(qubit, key.partition(".")[2]) for qubit in self.model.qubits}) > 1

    @property
    def _frequency_unit(self) -> str:
        """That of chi, for a frequency or a rate that the file does not write."""
        written = self.file.device.chi, _lookup(self.file, "platform.chi")
        return next((chi.unit for chi in written if isinstance(chi, Quantity)), "kHz")

    def at_number(self, key: str, number: float) -> "Config":
        """The config with the key set to a number in the unit that `number_and_unit` gives."""
        return self.at({key: with_unit(float(number), self.number_and_unit(key)[1])})

    def bounds(self, key: str) -> tuple[float, float, bool]:
        """The range of that number, and whether it is whole."""
        number, unit = self.number_kind(key), self.number_and_unit(key)[1]
        if number.dimension in DIMENSIONAL:
            return number.low, number.high, False
        low, high = (to_unit(end, unit, number.dimension) for end in (number.low, number.high))
        return low, high, number.whole

    def step(self, key: str, unit: str) -> float:
        """What the key's values are multiples of, in this unit: 1, a tick, or else 0."""
        number = self.number_kind(key)
        if number.dimension == "time" and key.startswith("device.") and key != "device.clock":
            return to_unit(self.experiment.device.clock, unit, "time")
        return float(number.whole)

    def in_si(self, section: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values of the Experiment, written so that they can stand in this config."""
        written = dict(values)
        for name, value in values.items():
            number = number_at(ConfigFile, f"{section}.{name}")
            if self.has_units and value and number and number.dimension in DIMENSIONAL:
                written[name] = with_unit(
                    float(value), "s" if number.dimension == "time" else "1/s"
                )
        return written

    def number_kind(self, key: str) -> Number:
        if cause := unknown_key(ConfigFile, key):
            raise Origin(self.name).error((key,), cause)
        number = number_at(ConfigFile, key)
        if number is None:
            raise InputError(f"{key}: does not hold a number")
        section, _, name = key.partition(".")
        if section == "platform":
            sheet = self.file.platform
            if cause := sheet.foreign_key(name) if sheet else "the config has no platform":
                raise InputError(f"{key}: {cause}")
        return number


def _lookup(value: Any, key: str) -> Any:
    for name in key.split("."):
        value = getattr(value, name, None)
    return value


def load_config(source: Source, overrides: Sequence[str] = ()) -> Config:
    """Reads a path or a mapping, then applies overrides such as `noise.loss=1e-4`."""
    data, origin = read_document(source, "config", spell_out_section)
    if overrides and holds_base(data.get("compile_for")):
        data = _checked(data, origin).with_base_spelt_out()
    return _checked(*apply_overrides(ConfigFile, data, origin, overrides))


def _checked(data: dict[str, Any], origin: Origin) -> Config:
    sweep = data.get("sweep")
    for key in ("code", "gate", "state"):
        # A required key that is swept need not be written twice.
        if key not in data and isinstance(sweep, dict) and isinstance(sweep.get(key), list):
            data = {key: next(iter(sweep[key]), None), **data}
            origin = origin.changed((key,), origin.place(("sweep", key)))
    file = ConfigFile.parse(data, origin)
    has_units = uses_units(file, origin)
    try:
        experiment, model = build_experiment(file)
    except Problem as problem:
        raise origin.error(problem.path, str(problem)) from None
    return Config(experiment, has_units, data, file, origin, model)


_SI_UNITS = {"time": " s", "rate": " 1/s", "frequency": " rad/s", "angle": " rad"}


@dataclass(frozen=True)
class Conversion:
    """How one physical value of a config was understood."""

    key: str
    written: str
    meaning: str
    against_chi: str


def conversions(config: Config) -> list[Conversion]:
    """The numbers that were written, but for zeros, in the order of the sections' keys."""
    found = []
    for name in ("platform", "device", "noise", "calibration", "variation", "drift", "protocol"):
        if (section := getattr(config.file, name)) is None:
            continue
        for key, value in vars(section).items():
            number = number_at(ConfigFile, f"{name}.{key}")
            if (
                number
                and value
                and not isinstance(value, Section)
                and key in section.model_fields_set
            ):
                found.append(_conversion(config, f"{name}.{key}", value, number.dimension))
    return found


def _conversion(config: Config, key: str, value: float, dimension: Dimension) -> Conversion:
    unit = value.unit if isinstance(value, Quantity) else ""
    written = f"{getattr(value, 'number', value):.10g} {unit}".rstrip()
    route = ""
    if key in ("noise.t1", "noise.t2"):
        rate = alternative(key).removeprefix("noise.")
        route, dimension = f"{rate} = ", "rate"
        value = getattr(config.file.noise.build(), rate)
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
    return Conversion(key, written, meaning, against_chi)
