# After Eickbusch et al. 2022 (arXiv:2111.06414), as ECD_control and metriq-qudits quote it.
# The device had one qubit. This file extends it to two registers of identical qubits.
code: {g: 2, n: 2, u: 1}
device:
  coupling: fixed           # as built
  chi: 32.8 kHz             # published (the magnitude)
  chi_prime: 3 Hz           # published as 1.5 Hz a†²a² on the excited state; its sign is assumed
  kerr: 1 Hz                # published
  max_photons: 900          # published: |α| up to 30
  pulse_shape: gaussian     # published
  displacement_time: 44 ns  # published
  rotation_time: 24 ns      # published
  readout_time: 0.6 us      # assumed
  reset_time: 0             # assumed
noise:
  loss: 340 us              # the mode's lifetime, a default in the authors' code
  t1: 50 us                 # assumed
  t2: 60 us                 # assumed
  homodyne_efficiency: 0.5  # assumed
protocol:
  recovery: direct          # the shortest
relative_tolerance: 5%
