# Pulses made for the nominal device, and played on one that differs.
code: {g: 2, n: 2, u: 1}
noise: {loss: 1e-4, dephasing: 1e-4}
calibration:
  chi: 0.01%
  qubit_frequency: 1e-4     # in units of chi
  displacement_amplitude: 0.1%
  displacement_phase: 0.1 deg
  rotation_angle: 0
  homodyne_phase: 2 deg
