# A device on which the four-qubit protocol reaches an entanglement fidelity of 99%.
# No such device has been built: every value is assumed. docs/devices.md compares it with real ones.
code: {g: 2, n: 2, u: 1}
device:
  coupling: fixed
  chi: 500 kHz
  kerr: 1 Hz
  max_photons: 100
  pulse_shape: gaussian
  displacement_time: 10 ns
  rotation_time: 10 ns
  readout_time: 0.3 us
  reset_time: 0.1 us
noise:
  loss: 25 ms               # Milul et al. 2023 report 25.6 ms
  t1: 3 ms
  t2: 3 ms
  homodyne_efficiency: 0.7
drift: {displacement_amplitude: 0.3%}   # from shot to shot
variation: {chi: 0.3%}                  # from qubit to qubit
tolerance: 1e-3
