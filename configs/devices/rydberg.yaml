# Nine circular Rydberg atoms in a superconducting microwave cavity at 51 GHz.
# It is assumed that they can be held there, as two registers that are tuned apart.
code: [2, 2, 1]
platform:
  kind: two_level
  g: 25 kHz                 # assumed
  detuning: 1.5 MHz         # assumed
device:
  coupling: fixed           # assumed
  pulse_shape: cosine       # assumed
  displacement_time: 2.2 us # assumed: far longer than 1/detuning
  rotation_time: 2.2 us     # assumed
  readout_time: 20 us       # assumed
noise:
  loss: 130 ms              # published (quant-ph/0612138)
  thermal_photons: 0.05     # from its published 0.8 K
  t1: 31.6 ms               # computed for rubidium's circular states, with the package ARC
  t2: 20 ms                 # assumed
  readout_error: 1%         # assumed
protocol:
  recovery: direct
  readout: count
  reset_after_gates: false  # nothing empties so good a cavity quickly
relative_tolerance: 5%
