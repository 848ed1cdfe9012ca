# The homodyne's phase. Half of the readings are positive where it is a quarter turn from the light's.
# The preset counts its qubits and has no port, so the port and the efficiency are assumed here.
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
  anharmonicity: -220 MHz
noise: {loss: 5 ms, t1: 2 ms, t2: 2 ms, readout_error: 1%, homodyne_efficiency: 0.7}
tolerance: 1e-4
pulses:
  - {op: displace, amplitude: 1, duration: 20 ns, shape: cosine}
  - {op: homodyne, keep: [0, null], duration: 0.6 us, port: 20 MHz}
sweep:
  pulses.1.phase: {linear: [-180 deg, 180 deg], points: 37}
