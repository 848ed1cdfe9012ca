# After Eickbusch et al. 2022 (arXiv:2111.06414), as quoted in the examples of ECD_control.
# The device had one qubit. This file extends it to registers of identical qubits, each coupled
# alike through a coupler that switches off, which the device did not have.
code: {g: 2, n: 2, u: 1}
device:
  chi: 33 kHz               # published (the magnitude)
  kerr: 1 Hz                # published: 1 to 2 Hz
  max_photons: 900          # published: |α| up to 30
  displacement_time: 44 ns  # published
  rotation_time: 24 ns      # published
  readout_time: 0.6 us      # assumed
  reset_time: 0             # assumed
noise:
  loss: 340 us              # published: the mode's lifetime
  t1: 50 us                 # assumed
  t2: 60 us                 # assumed
  homodyne_efficiency: 0.5  # assumed
tolerance: 1e-3             # far finer than these figures are known, and much faster than 1e-6
