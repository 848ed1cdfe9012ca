"""The sections `device`, `noise`, `calibration` and `drift`, and their values as mappings."""

from dataclasses import fields
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from gpg.config.document import Problem
from gpg.config.fields import Angle, Frequency, Number, OneOf, Rate, Section, Time
from gpg.config.limits import MAX_MAGNITUDE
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

# Two ways to give one rate of `noise`, or the coupling of `platform`.
ALTERNATIVES = {"t1": "relaxation", "t2": "dephasing", "g": "chi"}
ALTERNATIVES |= {other: name for name, other in ALTERNATIVES.items()}
_Lifetime = Annotated[float | None, Number("time", low=1 / MAX_MAGNITUDE, unset="none")]
_Fraction = Annotated[float, Number("fraction", low=-1, high=1)]


_ROTATING_FRAME = (
    "is not a key: the model is in the drives' rotating frame, so no absolute frequency is needed. "
    "An offset from the drive is device.{}, and a data sheet's frequencies go under platform"
)
_CALIBRATED = "is not a key: the compiler chooses it. An error in it is calibration.{}"
# What a user may take for a figure of the device. The nearest key would be a misleading hint.
NOT_OF_THE_DEVICE = {
    "qubit_frequency": _ROTATING_FRAME.format("qubit_detuning"),
    **dict.fromkeys(
        ("frequency", "mode_frequency", "cavity_frequency"), _ROTATING_FRAME.format("detuning")
    ),
    **{
        name: f"is not a key here: a data sheet's {name} goes under platform"
        for name in ("g", "linewidth")
    },
    **{
        name: _CALIBRATED.format(name)
        for name in vars(Calibration())
        if name not in ("chi", "qubit_frequency")
    },
}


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
    zz: Frequency = Field(
        default=Device.zz, description="E11 - E10 - E01 + E00 of each pair within a register."
    )
    zz_between: Frequency = Field(
        default=Device.zz_between, description="The same for a data qubit and an ancilla qubit."
    )

    @classmethod
    def longhand(cls, written: Any) -> Any:
        for key in written if isinstance(written, dict) else ():
            if key in NOT_OF_THE_DEVICE:
                raise Problem(NOT_OF_THE_DEVICE[key], key)
        return super().longhand(written)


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
    coupling: Annotated[Coupling, OneOf(Coupling)] = Field(
        default=Device.coupling, description="A fixed coupling is on for both registers, always."
    )
    pulse_shape: Annotated[Shape, OneOf(Shape)] = Field(
        default=Device.pulse_shape, description="Of the compiler's displacements and rotations."
    )
    clock: Time = Field(
        default=Device.clock, description="Every pulse and wait lasts a whole number of ticks."
    )
    shortest_pulse: Time = Field(
        default=Device.shortest_pulse, description="No rotation or displacement is shorter."
    )
    max_drive: Annotated[float, Number("frequency", low=0)] = Field(
        default=Device.max_drive, description="The largest |I + iQ| on the mode. 0 sets no limit."
    )
    anharmonicity: Frequency = Field(
        default=Device.anharmonicity,
        description="Of each qubit's third level, against which rotations are shaped.",
    )
    feedback_time: Time = Field(
        default=Device.feedback_time,
        description="From the end of a reading to the first pulse that depends on it.",
    )
    readout_port: Rate = Field(
        default=Device.readout_port,
        description="The mode's decay rate into the homodyne's port, during readout_time.",
    )

    def build(self) -> Device:
        values: dict[str, Any] = {
            name: value if isinstance(value, str) else float(value) for name, value in self
        }
        return Device(**values)


class NoiseSection(Section):
    """The Lindblad terms and the detector. A time given for a rate is the lifetime 1/rate."""

    misplaced: ClassVar[dict[str, str]] = {
        "t2_star": "only a config's own noise has it. Here, write variation.qubit_frequency"
    }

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
    collective_relaxation: Rate = Field(
        default=Noise.collective_relaxation,
        description="The rate of D[J-] on each register, as in Purcell decay.",
    )
    scattering: Rate = Field(
        default=Noise.scattering,
        description="The rate at which a coupled qubit in |1> scatters each photon of the mode.",
    )
    raman_share: Annotated[float, Number("fraction", low=0, high=1)] = Field(
        default=Noise.raman_share, description="The share of scattering that leaves it in |0>."
    )
    readout_error: Annotated[float, Number("fraction", low=0, high=0.5)] = Field(
        default=Noise.readout_error, description="Each qubit's chance to be misread in a count."
    )

    @model_validator(mode="after")
    def _one_way_to_each_rate(self) -> Self:
        for name, time in (("t1", self.t1), ("t2", self.t2)):
            if time is not None and ALTERNATIVES[name] in self.model_fields_set:
                raise Problem(f"stands for {ALTERNATIVES[name]}, so give only one of the two", name)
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


class ConfigNoiseSection(NoiseSection):
    """The Lindblad terms and the detector, and the frequency noise that an echo removes."""

    t2_star: _Lifetime = Field(
        default=None, description="The Ramsey time. It stands for variation.qubit_frequency."
    )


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
        return Calibration(**{name: float(value) for name, value in self})


_RelativeDrift = Annotated[float, Number("fraction", low=0, high=1)]
_AngleDrift = Annotated[float, Number("angle", low=0)]


class DriftSection(Section):
    """The standard deviation of each calibration error from shot to shot."""

    chi: _RelativeDrift = Field(default=0.0, description="Relative to device.chi.")
    qubit_frequency: Annotated[float, Number("frequency", low=0)] = Field(
        default=0.0, description="Of all qubits together. Alone, it gives T2* = √2 over this."
    )
    displacement_amplitude: _RelativeDrift = Field(
        default=0.0, description="Relative to every displacement."
    )
    displacement_phase: _AngleDrift = Field(default=0.0, description="Of every displacement.")
    rotation_angle: _RelativeDrift = Field(
        default=0.0, description="Relative to every rotation's angle."
    )
    homodyne_phase: _AngleDrift = Field(default=0.0, description="Of every homodyne.")

    def build(self) -> Calibration:
        return Calibration(**{name: float(value) for name, value in self})


def section_mapping(value: Device | Noise | Calibration) -> dict[str, Any]:
    """The section with every key, in bare numbers."""
    return dict(vars(value))


def spell_out_section(value: object) -> dict[str, Any] | None:
    """A `Device` or a `Noise` may stand in a mapping for its section."""
    return section_mapping(value) if isinstance(value, Device | Noise) else None


def compile_for_mapping(environment: Environment) -> dict[str, dict[str, Any]]:
    """What `compile_for` can hold."""
    device = {term: getattr(environment.device, term) for term in HAMILTONIAN}
    return {
        "device": device,
        "noise": section_mapping(environment.noise),
        "variation": variation_mapping(environment.variation),
        "drift": section_mapping(environment.drift),
    }
