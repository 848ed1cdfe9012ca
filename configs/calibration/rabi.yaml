# Rabi oscillation. The excitation is sin²(gain·π/2), and its first peak is the π pulse.
qubits: 4
initial: [1, 0, 0, 0, 0]
ancilla_qubits: 4           # they stay in |0>
device:                     # that of devices/transmons.yaml
  coupling: fixed
  chi: -300 kHz
  chi_prime: 173 Hz
  kerr: -518 Hz
  zz: 6.5 kHz
  zz_between: 6.3 kHz
  clock: 1 ns
  readout_time: 0.6 us
  anharmonicity: -220 MHz
noise: {loss: 5 ms, t1: 2 ms, t2: 2 ms, readout_error: 1%}
tolerance: 1e-4
pulses:
  - {op: rotate, angle: pi, duration: 24 ns, shape: cosine}
  - {op: wait, duration: 0.6 us}
  - {op: count}
sweep:
  gain: {scales: pulses.0.angle, linear: [0, 4], points: 41}
