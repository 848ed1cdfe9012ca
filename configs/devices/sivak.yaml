# After Sivak et al. 2023 (arXiv:2211.09116), from the defaults in the first author's analysis code.
# The device had one qubit. This file extends it to two registers of identical qubits.
code: {g: 2, n: 2, u: 1}
device:
  coupling: fixed           # as built
  chi: 46.5 kHz             # published
  chi_prime: 5.8 Hz         # published as (χ'/4) σz n², which is our term; its sign is assumed
  kerr: -4.8 Hz             # published
  max_photons: 100          # assumed
  pulse_shape: gaussian     # assumed, as in eickbusch-2022.yaml
  displacement_time: 44 ns  # assumed, as in eickbusch-2022.yaml
  rotation_time: 24 ns      # assumed, as in eickbusch-2022.yaml
  readout_time: 2.4 us      # published, for reading the qubit
  reset_time: 0             # assumed
noise:
  loss: 622 us              # published: the mode's T1
  mode_dephasing: 3.58 ms   # from the mode's published T2: 1/(923 us) - 1/(2 × 622 us)
  t1: 258 us                # published
  t2: 147 us                # published
  excited_population: 5%    # published
  preparation_error: 0      # assumed: the qubits are reset actively
  homodyne_efficiency: 0.5  # assumed
protocol:
  recovery: direct          # the shortest
relative_tolerance: 5%
