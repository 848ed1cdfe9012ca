"""What a device that differs from its nominal figures really does."""

import cmath
from dataclasses import replace

from gpg.model.device import Calibration, Device
from gpg.model.pulses import Displace, Drive, Homodyne, Pulse, Rotate


def miscalibrate_device(device: Device, calibration: Calibration) -> Device:
    return replace(
        device,
        chi=device.chi * (1 + calibration.chi),
        qubit_detuning=device.qubit_detuning + calibration.qubit_frequency,
    )


def miscalibrate_pulse(pulse: Pulse, calibration: Calibration) -> Pulse:
    mode_gain = cmath.rect(1 + calibration.displacement_amplitude, calibration.displacement_phase)
    qubit_gain = 1 + calibration.rotation_angle
    if isinstance(pulse, Displace):
        return replace(pulse, amplitude=pulse.amplitude * mode_gain)
    if isinstance(pulse, Rotate):
        return replace(pulse, angle=pulse.angle * qubit_gain)
    if isinstance(pulse, Drive):
        return replace(
            pulse,
            mode=tuple(sample * mode_gain for sample in pulse.mode),
            data=tuple(sample * qubit_gain for sample in pulse.data),
            ancilla=tuple(sample * qubit_gain for sample in pulse.ancilla),
        )
    if isinstance(pulse, Homodyne):
        return replace(pulse, phase=pulse.phase + calibration.homodyne_phase)
    return pulse
