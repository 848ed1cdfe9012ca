# Out and back. Kerr turns a coherent state of n photons by -kerr·n·t, so the second displacement
# empties the mode only at that phase. With the data in |1> and the ancilla in |0>, chi and chi_prime
# cancel. The last two rotations map the mode's parity on the qubits, whose excitation then dips to 0.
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
  - {op: rotate, angle: pi, duration: 24 ns, shape: cosine}
  - {op: displace, amplitude: 8, duration: 20 ns, shape: cosine}
  - {op: wait, duration: 813 ns}
  - {op: displace, amplitude: -8, duration: 20 ns, shape: cosine}
  - {op: rotate, angle: pi/2, duration: 24 ns, shape: cosine}
  - {op: wait, duration: 1636 ns}    # π/|chi|, less the part that the rotations take
  - {op: rotate, angle: pi/2, duration: 24 ns, shape: cosine}
  - {op: wait, duration: 0.6 us}
  - {op: count}
sweep:
  return phase: {sets: pulses.3.amplitude.phase, linear: [170 deg, 202 deg], points: 33}
  amplitude: {sets: [pulses.1.amplitude.abs, pulses.3.amplitude.abs], values: [4, 8]}
