# Insertion correction on nine transmons in one cavity.
#   gpgsim sweep configs/example.yaml --out out/example    tables and plots
#   gpgsim run configs/example.yaml                        the one point under `noise`
#   gpgsim show configs/example.yaml                       its pulses
# This is devices/transmons.yaml without its drift and variation, which take longer to average.

code: [2, 2, 1]               # the four-qubit code
platform:                     # the data sheet, from which Kerr and ZZ are derived
  kind: transmons
  mode_frequency: 5.9 GHz
  qubit_frequency: 5 GHz      # of the first qubit
  spacing: 15 MHz
  anharmonicity: -220 MHz
  chi: -300 kHz
device:
  coupling: fixed             # it cannot be switched off
  clock: 1 ns
  shortest_pulse: 20 ns
  max_drive: 150 MHz
  pulse_shape: cosine
  displacement_time: 20 ns
  rotation_time: 24 ns
  readout_time: 0.6 us
  feedback_time: 0.6 us
  reset_time: 2 us
noise: {loss: 5 ms, t1: 2 ms, t2: 2 ms, readout_error: 1%}
protocol: {recovery: direct, readout: count}
relative_tolerance: 10%       # of the infidelity

compile_for: base             # every point plays the same pulses, which is much faster
sweep:
  noise.loss: [0.02 ms, 0.05 ms, 0.1 ms, 0.3 ms, 1 ms, 5 ms]
  noise.t2: [0.4 ms, 0.6 ms, 1 ms, 1.5 ms, 2.5 ms, 4 ms]
