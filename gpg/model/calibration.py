"""What a device that differs from its nominal figures really does."""

import cmath
from dataclasses import replace

from gpg.model.device import Calibration, Device
from gpg.model.pulses import Displace, Homodyne, Pulse, Rotate


def miscalibrate_device(device: Device, calibration: Calibration) -> Device:
    return replace(
        device,
        chi=device.chi * (1 + calibration.chi),
        qubit_detuning=device.qubit_detuning + calibration.qubit_frequency,
    )


def miscalibrate_pulse(pulse: Pulse, calibration: Calibration) -> Pulse:
    if isinstance(pulse, Displace):
        gain = cmath.rect(1 + calibration.displacement_amplitude, calibration.displacement_phase)
        return replace(pulse, amplitude=pulse.amplitude * gain)
    if isinstance(pulse, Rotate):
        return replace(pulse, angle=pulse.angle * (1 + calibration.rotation_angle))
    if isinstance(pulse, Homodyne):
        return replace(pulse, phase=pulse.phase + calibration.homodyne_phase)
    return pulse
