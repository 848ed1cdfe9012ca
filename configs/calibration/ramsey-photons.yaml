# A Ramsey experiment beside a coherent state of n photons. The coherence is about
# exp(n (exp(-i chi t) - 1)): its revival gives chi, and the fringes beside the revival give n.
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
tolerance: 1e-3
pulses:
  - {op: rotate, angle: pi/2, duration: 24 ns, shape: cosine}
  - {op: displace, amplitude: 2, duration: 20 ns, shape: cosine}
  - {op: wait, duration: 1 us}
  - {op: rotate, angle: pi/2, duration: 24 ns, shape: cosine}
  - {op: wait, duration: 0.6 us}
  - {op: count}
sweep:
  delay: {sets: pulses.2.duration, linear: [0 us, 4 us], points: 101}
