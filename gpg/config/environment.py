"""The `device`, `noise` and `calibration` sections, and the rule that units are not mixed."""

from dataclasses import fields
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from gpg.config.document import Origin, Problem, dotted
from gpg.config.fields import Angle, Choice, Frequency, Number, Rate, Section, Time
from gpg.config.limits import MAX_MAGNITUDE
from gpg.config.units import Quantity
from gpg.config.variation import variation_mapping
from gpg.model.device import (
    HAMILTONIAN,
    PULSE_LIMITS,
    Calibration,
    Coupling,
    Device,
    Environment,
    Noise,
)
from gpg.model.pulses import Shape

# Two ways to give one rate.
RIVALS = {"t1": "relaxation", "relaxation": "t1", "t2": "dephasing", "dephasing": "t2"}
DECAY_RATES = ("loss", "mode_dephasing", "dephasing", "collective_dephasing", "relaxation")
_Lifetime = Annotated[float | None, Number("time", low=1 / MAX_MAGNITUDE, unset="none")]
_Fraction = Annotated[float, Number("fraction", low=-1, high=1)]


class HamiltonianSection(Section):
    """The Hamiltonian."""

    misplaced: ClassVar[dict[str, str]] = dict.fromkeys(
        PULSE_LIMITS, "cannot be held: pulses always keep to the device's own limits"
    )

    chi: Frequency = Field(
        default=Device.chi, description="The coupling chi Jz a†a. May be negative."
    )
    kerr: Frequency = Field(default=Device.kerr, description="The mode's (kerr/2) a†²a².")
    detuning: Frequency = Field(default=Device.detuning, description="The mode's detuning a†a.")
    qubit_detuning: Frequency = Field(default=Device.qubit_detuning, description="The term in Jz.")
    residual_chi: Frequency = Field(
        default=Device.residual_chi, description="The coupling left on when it is switched off."
    )
    chi_prime: Frequency = Field(
        default=Device.chi_prime, description="The second-order shift (chi_prime/2) Jz a†²a²."
    )


class DeviceSection(HamiltonianSection):
    """The Hamiltonian, and the limits on the pulses."""

    max_photons: Annotated[float, Number(low=0, above_low=True)] = Field(
        default=Device.max_photons, description="No branch is driven above this mean photon number."
    )
    displacement_time: Time = Field(
        default=Device.displacement_time, description="Of a displacement."
    )
    rotation_time: Time = Field(default=Device.rotation_time, description="Of a π rotation.")
    readout_time: Time = Field(
        default=Device.readout_time, description="The wait before a homodyne."
    )
    reset_time: Time = Field(default=Device.reset_time, description="The wait before a reset.")
    coupling: Annotated[Coupling, Choice(Coupling)] = Field(
        default=Device.coupling, description="A fixed coupling is on for both registers, always."
    )
    pulse_shape: Annotated[Shape, Choice(Shape)] = Field(
        default=Device.pulse_shape, description="Of the compiler's displacements and rotations."
    )

    def build(self) -> Device:
        values: dict[str, Any] = {
            name: value if isinstance(value, str) else float(value) for name, value in self
        }
        return Device(**values)


class NoiseSection(Section):
    """The Lindblad terms and the detector. A time given for a rate is the lifetime 1/rate."""

    loss: Rate = Field(
        default=Noise.loss, description="The rate at which the photon number decays."
    )
    thermal_photons: Annotated[float, Number(low=0)] = Field(
        default=Noise.thermal_photons, description="The photon number to which the mode relaxes."
    )
    mode_dephasing: Rate = Field(
        default=Noise.mode_dephasing,
        description="The pure dephasing rate of the mode's 0-1 coherence.",
    )
    dephasing: Rate = Field(
        default=Noise.dephasing, description="Each qubit's pure dephasing rate."
    )
    collective_dephasing: Rate = Field(
        default=Noise.collective_dephasing,
        description="The m, m' coherence decays at this × (m - m')².",
    )
    relaxation: Rate = Field(
        default=Noise.relaxation, description="The rate at which |1> decays to |0>."
    )
    t1: _Lifetime = Field(default=None, description="Stands for relaxation = 1/t1.")
    t2: _Lifetime = Field(default=None, description="Stands for dephasing = 1/t2 - relaxation/2.")
    homodyne_efficiency: Annotated[float, Number("fraction", low=0, high=1)] = Field(
        default=Noise.homodyne_efficiency, description="The detector's efficiency."
    )
    excited_population: Annotated[float, Number("fraction", low=0, high=0.5)] = Field(
        default=Noise.excited_population, description="The share of |1> that a qubit relaxes to."
    )
    preparation_error: Annotated[float, Number("fraction", low=0, high=0.5)] = Field(
        default=Noise.preparation_error, description="Each qubit's chance to start flipped."
    )

    @model_validator(mode="after")
    def _one_way_to_each_rate(self) -> Self:
        for name, time in (("t1", self.t1), ("t2", self.t2)):
            if time is not None and RIVALS[name] in self.model_fields_set:
                raise Problem(f"stands for {RIVALS[name]}, so give only one of the two", name)
        return self

    def build(self) -> Noise:
        """Raises Problem if t2 > 2 t1, which is only meaningful once the units agree."""
        rates = {field.name: float(getattr(self, field.name)) for field in fields(Noise)}
        if self.t1 is not None:
            rates["relaxation"] = 1 / self.t1
        if self.t2 is not None:
            ratio = self.t2 * rates["relaxation"]
            if ratio > 2 * (1 + 1e-12):
                raise Problem(f"T2 cannot exceed 2 T1, but is {ratio:.6g} T1", "noise", "t2")
            rates["dephasing"] = max(1 / self.t2 - rates["relaxation"] / 2, 0.0)
        return Noise(**rates)


class CalibrationSection(Section):
    """How the real device differs from the one that the pulses are made for."""

    chi: _Fraction = Field(default=Calibration.chi, description="The relative error in chi.")
    qubit_frequency: Frequency = Field(
        default=Calibration.qubit_frequency, description="Adds to the qubit detuning."
    )
    displacement_amplitude: _Fraction = Field(
        default=Calibration.displacement_amplitude,
        description="The relative error in every displacement.",
    )
    displacement_phase: Angle = Field(
        default=Calibration.displacement_phase, description="Adds to every displacement's phase."
    )
    rotation_angle: _Fraction = Field(
        default=Calibration.rotation_angle,
        description="The relative error in every rotation's angle.",
    )
    homodyne_phase: Angle = Field(
        default=Calibration.homodyne_phase, description="Adds to every homodyne's phase."
    )

    def build(self) -> Calibration:
        return Calibration(**{name: float(value) for name, value in self.__dict__.items()})


def section_mapping(value: Device | Noise | Calibration) -> dict[str, Any]:
    """The section with every key, in bare numbers."""
    return dict(vars(value))


def held_mapping(environment: Environment) -> dict[str, dict[str, Any]]:
    """What `compile_for` can hold."""
    device = {term: getattr(environment.device, term) for term in HAMILTONIAN}
    return {
        "device": device,
        "noise": section_mapping(environment.noise),
        "variation": variation_mapping(environment.variation),
        "drift": section_mapping(environment.drift),
    }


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
    if all(path != ("device", "chi") for path, _ in file.dimensional()):
        cause = f"has a unit, but device.chi is left at the bare number 1; {rule}"
        raise origin.error(with_unit[0], cause)
    return True
