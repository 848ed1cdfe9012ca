"""The `platform` section: the figures on a device's data sheet."""

from typing import Annotated, ClassVar, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from gpg.config.document import Problem
from gpg.config.fields import Frequency, Number, OneOf, Rate, Section
from gpg.config.variation import ListsSection, NumberOrLists
from gpg.model.platforms.effective import EffectiveModel, SheetError
from gpg.model.platforms.emitters import atom_model, two_level_model
from gpg.model.pulses import REGISTERS

Kind: TypeAlias = Literal["transmons", "two_level", "atoms"]
# What each kind requires, beside `g` or `chi`.
_REQUIRED = {
    "transmons": ("mode_frequency", "qubit_frequency", "anharmonicity"),
    "two_level": ("detuning",),
    "atoms": ("detuning", "linewidth"),
}
# Every pair of transmons is diagonalised, which takes about a second for so many.
_MAX_TRANSMONS = 40

_PerQubit = Annotated[float | ListsSection, NumberOrLists("frequency", low=0, above_low=True)]


class PlatformSection(Section):
    """A data sheet. It gives chi, chi_prime, Kerr, ZZ, the photon cap and some decay rates."""

    misplaced: ClassVar[dict[str, str]] = {
        "kappa": "the mode's decay rate is noise.loss",
        "gamma": "an atom's is platform.linewidth, and a qubit's own is noise.relaxation",
    }

    kind: Annotated[Kind, OneOf(Kind)] = Field(description="What the qubits are.")
    g: _PerQubit = Field(
        default=0.0, description="The coupling's matrix element: one value, or lists by register."
    )
    chi: Frequency = Field(default=0.0, description="Instead of g, which is then solved for.")
    detuning: Frequency = Field(
        default=0.0, description="Of two_level and atoms: the transition minus the mode."
    )
    linewidth: Rate = Field(default=0.0, description="Of atoms: the third level's full width.")
    mode_frequency: Annotated[float, Number("frequency", low=0, above_low=True)] = Field(
        default=0.0, description="Of transmons: the mode's bare frequency."
    )
    qubit_frequency: _PerQubit = Field(
        default=0.0,
        description="Of transmons: lists of bare frequencies by register, or the first.",
    )
    spacing: Frequency = Field(
        default=0.0, description="From one qubit_frequency to the next. The registers alternate."
    )
    anharmonicity: Frequency = Field(
        default=0.0, description="Of transmons: the 1-2 frequency minus the 0-1 frequency."
    )

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        written = self.model_fields_set
        for name in sorted(written):
            if cause := self.foreign_key(name):
                raise Problem(cause, name)
        for name in _REQUIRED[self.kind]:
            if name not in written:
                raise Problem(f"is required for {self.kind}, but missing", name)
        if {"g", "chi"} <= written:
            raise Problem("stands for g, so give only one of the two", "chi")
        if "chi" in written and not self.chi:
            raise Problem("must not be 0: every gate needs the coupling", "chi")
        if not (self.g or self.chi):
            raise Problem("is required, unless chi is given", "g")
        if self.spacing and isinstance(self.qubit_frequency, ListsSection):
            raise Problem("needs one value for qubit_frequency, and not lists", "spacing")
        return self

    def foreign_key(self, name: str) -> str | None:
        """Why this kind of platform does not take the key, if it does not."""
        known = "g", "chi", *_REQUIRED[self.kind], *["spacing"] * (self.kind == "transmons")
        if name in ("kind", *known):
            return None
        return f"is not a key of {self.kind}, which has {', '.join(known)}"

    def model(self, sizes: tuple[int, int], loss: float, allows_spares: bool) -> EffectiveModel:
        """For registers of these sizes, in a mode that decays at `loss`. Raises Problem.

        With `allows_spares`, the lists may have more qubits than the experiment uses.
        """
        counts = self._counts(sizes, allows_spares)
        qubits = [
            (name, i) for name, count in zip(REGISTERS, counts, strict=True) for i in range(count)
        ]
        names = [f"{register}[{index}]" for register, index in qubits]
        couplings, chi = _each(self.g, qubits) if self.g else [], float(self.chi)
        try:
            if self.kind == "two_level":
                return two_level_model(names, couplings, chi, self.detuning, loss)
            if self.kind == "atoms":
                return atom_model(names, couplings, chi, self.detuning, self.linewidth)
            from gpg.model.platforms.transmons import transmon_model  # It loads SciPy.

            frequencies = self._transmon_frequencies(qubits)
            return transmon_model(
                names, couplings, chi, frequencies, self.mode_frequency, self.anharmonicity, loss
            )
        except SheetError as error:
            raise Problem(str(error), "platform", error.key) from None

    def _counts(self, sizes: tuple[int, int], allows_spares: bool) -> list[int]:
        """The number of qubits that the device has in each register."""
        counts = list(sizes)
        for key in ("qubit_frequency", "g"):
            if not isinstance(lists := getattr(self, key), ListsSection):
                continue
            for index, register in enumerate(REGISTERS):
                given = len(getattr(lists, register))
                if given < counts[index] or (given > counts[index] and not allows_spares):
                    inserted = ", inserted ones last" * (register == "data")
                    cause = f"expected {counts[index]} values, one for each qubit{inserted}"
                    raise Problem(f"{cause}, not {given}", "platform", key, register)
                counts[index] = given
            allows_spares = False
        return counts

    def _transmon_frequencies(self, qubits: list[tuple[str, int]]) -> list[float]:
        if len(qubits) > _MAX_TRANSMONS:
            cause = f"the experiment has {len(qubits)} qubits, over the limit of {_MAX_TRANSMONS}"
            raise SheetError(f"{cause} transmons", "kind")
        # The registers alternate, so that neighbours in one register are twice as far apart.
        ladder = sorted(qubits, key=lambda qubit: qubit[1])
        frequencies = [
            first + self.spacing * ladder.index(qubit)
            for qubit, first in zip(qubits, _each(self.qubit_frequency, qubits), strict=True)
        ]
        if min(frequencies) <= 0:
            raise SheetError("leads to a negative qubit frequency", "spacing")
        return frequencies


def _each(value: float | ListsSection, qubits: list[tuple[str, int]]) -> list[float]:
    if isinstance(value, ListsSection):
        return [float(getattr(value, register)[index]) for register, index in qubits]
    return [float(value)] * len(qubits)
