# After Heeres et al. 2017, as quoted in others' code.
# The device had one qubit. This file extends it to two registers of identical qubits.
code: {g: 2, n: 2, u: 1}
device:
  coupling: fixed           # as built
  chi: -2.194 MHz           # published
  kerr: -3.7 kHz            # published
  max_photons: 20           # assumed: Kerr is large
  pulse_shape: gaussian     # assumed, as in eickbusch-2022.yaml
  displacement_time: 44 ns  # assumed, as in eickbusch-2022.yaml
  rotation_time: 24 ns      # assumed, as in eickbusch-2022.yaml
  readout_time: 0.6 us      # assumed
  reset_time: 0             # assumed
noise:
  loss: 2.7 ms              # published: the mode's lifetime
  t1: 170 us                # published
  dephasing: 43 us          # published: Tφ
  homodyne_efficiency: 0.5  # assumed
protocol:
  recovery: direct          # the shortest
relative_tolerance: 5%      # slow, since the flips fail. 10% is quicker
