"""The `controller` section: the scales and carriers that a controller's program is written with."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from gpg.config.document import KeyPath
from gpg.config.fields import Number, RealNumber, Section
from gpg.model.pulses import REGISTERS

_Positive = Number("frequency", low=0, above_low=True)
_Optional = Annotated[float | None, Number("frequency", low=0, above_low=True, unset="auto")]
_ForEachQubit = Annotated[list[Annotated[float, _Positive]], Field(fail_fast=True)]
_Scale = Annotated[float, Number(low=0, above_low=True)]


class FullScaleSection(Section):
    """The drive |I + iQ| that each line gives at the amplitude 1."""

    mode: _Optional = Field(default=None, description="auto is max_drive, or else the peak.")
    data: _Optional = Field(default=None, description="A Rabi frequency. auto is the peak.")
    ancilla: _Optional = Field(default=None, description="A Rabi frequency. auto is the peak.")


class CarriersSection(Section):
    """The frequency of each drive."""

    mode: _Optional = None
    data: _ForEachQubit = Field(default=[], description="For each qubit, the inserted ones last.")
    ancilla: _ForEachQubit = Field(default=[], description="For each qubit.")

    def dimensional(self, path: KeyPath = ()) -> Iterator[tuple[KeyPath, float]]:
        yield from super().dimensional(path)
        for register in REGISTERS:
            for index, frequency in enumerate(getattr(self, register)):
                yield (*path, register, index), frequency


class ControllerSection(Section):
    """What `export --format` needs to know of the laboratory. No simulation depends on it."""

    full_scale: FullScaleSection = Field(default_factory=FullScaleSection)
    carriers: CarriersSection = Field(default_factory=CarriersSection)
    homodyne_scale: _Scale = Field(default=1.0, description="The integrated signal for x = 1.")
    count_scale: _Scale = Field(
        default=1.0, description="What each qubit in |1> adds to the integrated signal."
    )
    count_offset: RealNumber = Field(
        default=0.0, description="The integrated signal with every qubit in |0>."
    )
