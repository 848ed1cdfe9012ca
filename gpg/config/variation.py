"""The `variation` section, and lists that have a value for each qubit."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from gpg.config.document import KeyPath, Problem
from gpg.config.fields import Number, Section
from gpg.model.device import Spread, Variation
from gpg.model.pulses import REGISTERS


class ListsSection(Section):
    """A value for each qubit of each register."""

    data: list[Any] = Field(default=[], description="One for each qubit, inserted ones last.")
    ancilla: list[Any] = Field(default=[], description="One for each qubit.")

    def numbers(self) -> dict[KeyPath, float]:
        return {(name, i): x for name in REGISTERS for i, x in enumerate(getattr(self, name))}


@dataclass(frozen=True)
class NumberOrLists(Number):
    """One number, or a `ListsSection`."""

    def entry(self) -> Number:
        """How one entry of a list is read."""
        return Number(self.dimension, self.low, self.high, self.above_low)

    def read(self, written: Any) -> Any:
        if isinstance(written, list):
            raise ValueError("name the register of a list, as in {data: [...], ancilla: [...]}")
        if not isinstance(written, dict):
            return super().read(written)
        if empty := [register for register in REGISTERS if written.get(register) == []]:
            raise Problem("is empty; give each qubit's value, or leave the list out", empty[0])
        lists: dict[Any, list[float]] = {name: [] for name in REGISTERS}
        for (name, index), value in ListsSection.model_validate(written).numbers().items():
            try:
                lists[name].append(self.entry().read(value))
            except ValueError as error:
                raise Problem(str(error), name, index) from None
        return ListsSection(**lists)

    def json_schema(self) -> dict[str, Any]:
        values = {"type": "array", "items": {"type": ["number", "string"]}}
        lists = {"properties": dict.fromkeys(REGISTERS, values), "additionalProperties": False}
        return {"anyOf": [super().json_schema(), {"type": "object", **lists}]}


@dataclass(frozen=True)
class _DeviationOrOffsets(NumberOrLists):
    """A standard deviation, or lists of offsets. A list that is left out is all zeros."""

    def entry(self) -> Number:
        return Number(self.dimension, low=-1 if self.dimension == "fraction" else -self.high)

    def requirement(self) -> str:
        return f"is a standard deviation, and {super().requirement()}"


_RelativeSpread = Annotated[float | ListsSection, _DeviationOrOffsets("fraction", low=0, high=1)]


class VariationSection(Section):
    """How single qubits differ: a standard deviation, or {data: [...], ancilla: [...]}."""

    chi: _RelativeSpread = Field(default=0.0, description="Relative to device.chi.")
    qubit_frequency: Annotated[float | ListsSection, _DeviationOrOffsets("frequency", low=0)] = (
        Field(default=0.0, description="Adds to the qubit detuning.")
    )
    rotation_angle: _RelativeSpread = Field(
        default=0.0, description="Relative to the strength of the qubits' drive."
    )
    dephasing: _RelativeSpread = Field(default=0.0, description="Relative to noise.dephasing.")
    relaxation: _RelativeSpread = Field(default=0.0, description="Relative to noise.relaxation.")

    def build(self) -> Variation:
        return Variation(**{name: _spread(value) for name, value in self})


def _spread(value: float | ListsSection) -> Spread:
    if isinstance(value, ListsSection):
        return Spread(0.0, tuple(map(float, value.data)), tuple(map(float, value.ancilla)))
    return Spread(float(value))


def variation_mapping(variation: Variation) -> dict[str, Any]:
    """The section with every key, in bare numbers."""
    return {
        name: {key: list(listed) for key in REGISTERS if (listed := getattr(spread, key))}
        or spread.deviation
        for name, spread in vars(variation).items()
    }


def listed_mapping(variation: Variation, data_qubits: int, ancilla_qubits: int) -> dict[str, Any]:
    """The lists alone, for as many qubits as one schedule has."""
    cut = {
        name: Spread(0.0, spread.data[:data_qubits], spread.ancilla[:ancilla_qubits])
        for name, spread in vars(variation).items()
    }
    return {name: lists for name, lists in variation_mapping(Variation(**cut)).items() if lists}


def check_lengths(variation: Variation, qubits: int, inserted: int, ancilla_qubits: int) -> None:
    """Raises Problem for a list that has not one offset for each qubit."""
    data = f"the {qubits} qubits of the data" + f" and then {inserted} inserted" * bool(inserted)
    ancilla = f"the ancilla's {ancilla_qubits} qubits"
    registers = zip(REGISTERS, (qubits + inserted, ancilla_qubits), (data, ancilla), strict=True)
    for register, count, whose in registers:
        for name, spread in vars(variation).items():
            if (given := len(getattr(spread, register))) not in (0, count):
                cause = f"expected {count} offsets, for {whose}, not {given}"
                cause = cause if count else "lists offsets, but there is no ancilla"
                raise Problem(cause, "variation", name, register)
