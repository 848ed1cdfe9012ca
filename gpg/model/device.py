"""The device, its noise, how its qubits differ, and its calibration errors.

Rates and times are in any one consistent system, with frequencies angular.
"""

import math
import statistics
from dataclasses import dataclass
from itertools import starmap, zip_longest
from typing import Literal, NamedTuple, TypeAlias

from gpg.model.pulses import REGISTERS, Shape

Coupling: TypeAlias = Literal["switched", "fixed"]

STRAY_TERMS = (
    *("kerr", "detuning", "qubit_detuning", "residual_chi", "chi_prime"),
    *("zz", "zz_between"),
)
HAMILTONIAN = ("chi", *STRAY_TERMS)
TIME_KEYS = ("displacement_time", "rotation_time", "readout_time", "reset_time")
# Each of these is 0 where the controller sets no such limit.
CONTROLLER_LIMITS = ("clock", "shortest_pulse", "max_drive", "feedback_time")
PULSE_LIMITS = (
    *("max_photons", *TIME_KEYS, "coupling", "pulse_shape"),
    *(*CONTROLLER_LIMITS, "anharmonicity", "readout_port"),
)
DECAY_RATES = (
    *("loss", "mode_dephasing", "dephasing", "collective_dephasing", "relaxation"),
    *("collective_relaxation", "scattering"),
)


@dataclass(frozen=True)
class Device:
    r"""The Hamiltonian, and the limits on the pulses: a config's [`device`](config.md#device).

    $$H = J_z (\chi a^\dagger a + \tfrac{\chi'}{2} a^{\dagger 2} a^2 + \Delta_q)
    + \Delta a^\dagger a + \tfrac{K}{2} a^{\dagger 2} a^2$$

    Examples:
        >>> device = gpg.Device(chi="1 MHz", rotation_time="20 ns")
        >>> print([pulse.duration for pulse in gpg.z_rotation(2, 0.3, device=device)])
        [2e-08, 2e-08]
    """

    chi: float = 1.0
    kerr: float = 0.0
    detuning: float = 0.0
    qubit_detuning: float = 0.0
    residual_chi: float = 0.0
    max_photons: float = 100.0
    displacement_time: float = 0.0
    rotation_time: float = 0.0
    readout_time: float = 0.0
    reset_time: float = 0.0
    chi_prime: float = 0.0
    coupling: Coupling = "switched"
    pulse_shape: Shape = "square"
    zz: float = 0.0
    zz_between: float = 0.0
    clock: float = 0.0
    shortest_pulse: float = 0.0
    max_drive: float = 0.0
    anharmonicity: float = 0.0
    feedback_time: float = 0.0
    readout_port: float = 0.0

    @property
    def full_chi(self) -> float:
        """The dispersive shift for a coupling factor of 1."""
        return self.chi or self.residual_chi

    def coupling_factor(self, switched_on: bool) -> float:
        """The factor on every term that joins a register to the mode."""
        on = switched_on or self.coupling == "fixed"
        if not self.full_chi:
            return float(on)
        return (self.chi if on else self.residual_chi) / self.full_chi

    def dispersive_shifts(self, switched_on: bool) -> tuple[float, float]:
        """The chi and chi_prime that a register has."""
        factor = self.coupling_factor(switched_on)
        return self.full_chi * factor, self.chi_prime * factor


@dataclass(frozen=True)
class Noise:
    r"""The rates and the detector: a config's [`noise`](config.md#noise), without `t1` and `t2`.

    The [model](model.md) has each Lindblad term. `loss`, for one, is the $\kappa$ of
    $\kappa \mathcal{D}[a]$.

    Examples:
        >>> schedule = gpg.Schedule(1, [1, 0], [gpg.Displace(1), gpg.Wait(1)], noise=gpg.Noise(1))
        >>> print(round(gpg.play(schedule).photons, 4))
        0.3679
    """

    loss: float = 0.0
    thermal_photons: float = 0.0
    mode_dephasing: float = 0.0
    dephasing: float = 0.0
    collective_dephasing: float = 0.0
    relaxation: float = 0.0
    homodyne_efficiency: float = 1.0
    excited_population: float = 0.0
    preparation_error: float = 0.0
    collective_relaxation: float = 0.0
    scattering: float = 0.0
    raman_share: float = 0.0
    readout_error: float = 0.0

    def spin_rate(self, qubits: int) -> float:
        """Roughly how fast each qubit of a register decoheres, from all its noise together."""
        return self.dephasing + self.relaxation + self.collective_dephasing * qubits / 2


class Offsets(NamedTuple):
    """How one qubit differs. `qubit_frequency` is a frequency, and the others are fractions."""

    chi: float = 0.0
    qubit_frequency: float = 0.0
    rotation_angle: float = 0.0
    dephasing: float = 0.0
    relaxation: float = 0.0


@dataclass(frozen=True)
class Spread:
    """One figure's standard deviation among the qubits, or each qubit's own offset.

    Inserted qubits come last in `data`, and an empty list is all zeros.
    """

    deviation: float = 0.0
    data: tuple[float, ...] = ()
    ancilla: tuple[float, ...] = ()

    @property
    def size(self) -> float:
        """The standard deviation, which is all that the compiler may know.

        What all listed qubits have in common is a calibration error, and is not part of it.
        """
        listed = self.data + self.ancilla
        return math.hypot(self.deviation, statistics.pstdev(listed) if listed else 0.0)


@dataclass(frozen=True)
class Variation:
    """How single qubits differ. It has a field for each of `Offsets`."""

    chi: Spread = Spread()
    qubit_frequency: Spread = Spread()
    rotation_angle: Spread = Spread()
    dephasing: Spread = Spread()
    relaxation: Spread = Spread()

    @property
    def sizes(self) -> "Variation":
        return Variation(**{name: Spread(spread.size) for name, spread in vars(self).items()})

    def listed(self, register: int) -> tuple[Offsets, ...]:
        """The offsets of as many qubits as the longest list has."""
        lists = [getattr(spread, REGISTERS[register]) for spread in vars(self).values()]
        return tuple(starmap(Offsets, zip_longest(*lists, fillvalue=0.0))) if any(lists) else ()


@dataclass(frozen=True)
class Calibration:
    """How the real device differs from the one that the pulses were compiled for.

    `chi`, `displacement_amplitude` and `rotation_angle` are fractions, the phases are in
    radians, and `qubit_frequency` adds to the qubit detuning. As a drift, each is a standard
    deviation from shot to shot.
    """

    chi: float = 0.0
    qubit_frequency: float = 0.0
    displacement_amplitude: float = 0.0
    displacement_phase: float = 0.0
    rotation_angle: float = 0.0
    homodyne_phase: float = 0.0


@dataclass(frozen=True)
class Environment:
    """All that decides what a pulse does.

    An engine plays one shot of one device. The standard deviations in `variation` and `drift` are
    for `gpg.model.ensemble` to average over.
    """

    device: Device = Device()
    noise: Noise = Noise()
    variation: Variation = Variation()
    drift: Calibration = Calibration()
