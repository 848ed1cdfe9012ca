"""The device, its noise and its calibration errors.

Rates and times are in any one consistent system, with frequencies angular.
"""

from dataclasses import dataclass

STRAY_TERMS = ("kerr", "detuning", "qubit_detuning", "residual_chi")
HAMILTONIAN = ("chi", *STRAY_TERMS)
TIME_KEYS = ("displacement_time", "rotation_time", "readout_time", "reset_time")
PULSE_LIMITS = ("max_photons", *TIME_KEYS)


@dataclass(frozen=True)
class Device:
    """H = chi Jz a†a + detuning a†a + (kerr/2) a†²a² + qubit_detuning Jz, and pulse limits."""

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


@dataclass(frozen=True)
class Noise:
    """The Lindblad terms of docs/model.md, and the homodyne detector's efficiency."""

    loss: float = 0.0
    thermal_photons: float = 0.0
    mode_dephasing: float = 0.0
    dephasing: float = 0.0
    collective_dephasing: float = 0.0
    relaxation: float = 0.0
    homodyne_efficiency: float = 1.0

    def spin_rate(self, qubits: int) -> float:
        """Roughly how fast each qubit of a register decoheres, from all its noise together."""
        return self.dephasing + self.relaxation + self.collective_dephasing * qubits / 2


@dataclass(frozen=True)
class Environment:
    """All that decides what a pulse does."""

    device: Device = Device()
    noise: Noise = Noise()


@dataclass(frozen=True)
class Calibration:
    """How the real device differs from the one that the pulses were compiled for.

    `chi`, `displacement_amplitude` and `rotation_angle` are fractions, the phases are in
    radians, and `qubit_frequency` adds to the qubit detuning.
    """

    chi: float = 0.0
    qubit_frequency: float = 0.0
    displacement_amplitude: float = 0.0
    displacement_phase: float = 0.0
    rotation_angle: float = 0.0
    homodyne_phase: float = 0.0
