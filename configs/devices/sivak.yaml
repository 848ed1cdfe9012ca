# After the device on which Sivak et al. controlled a GKP qubit, as quoted in others' code.
# The device had one qubit. This file extends it to registers of identical qubits, each coupled
# alike through a coupler that switches off, which the device did not have.
code: {g: 2, n: 2, u: 1}
device:
  chi: 28 kHz               # published
  kerr: 1 Hz                # published
  max_photons: 100          # assumed
  displacement_time: 44 ns  # assumed, as in eickbusch-2022.yaml
  rotation_time: 24 ns      # assumed, as in eickbusch-2022.yaml
  readout_time: 0.6 us      # published
  reset_time: 0             # assumed
noise:
  loss: 245 us              # published: the mode's lifetime
  t1: 50 us                 # published
  t2: 60 us                 # published
  homodyne_efficiency: 0.5  # assumed
tolerance: 1e-3             # far finer than these figures are known, and much faster than 1e-6
