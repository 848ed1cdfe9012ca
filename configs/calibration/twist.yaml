# The angle μ of a twist exp(-iμ Jz²). The excitation is (1 - cos³μ)/2, and μ grows about as the
# square of the gain. The loops are those of gpg.twist(4, 0.6), for the Kerr beside the resting
# ancilla, kerr - 2 chi_prime. So μ is 0.6 at a gain of 1, where the excitation is 0.219.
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
  detuning: -600 kHz        # the drive follows the mode beside the resting ancilla
noise: {loss: 5 ms, t1: 2 ms, t2: 2 ms, readout_error: 1%}
tolerance: 1e-4
pulses:
  - {op: rotate, angle: pi/2, duration: 24 ns, shape: cosine}
  - {op: drive, file: twist-first-loop.csv, scale: 100 MHz}
  - {op: rotate, angle: pi, duration: 24 ns, shape: cosine}
  - {op: drive, file: twist-second-loop.csv, scale: 100 MHz}
  - {op: rotate, angle: pi, phase: pi, duration: 24 ns, shape: cosine}
  - {op: rotate, angle: pi/2, phase: pi, duration: 24 ns, shape: cosine}
  - {op: wait, duration: 0.6 us}
  - {op: count}
sweep:
  gain: {scales: [pulses.1.scale, pulses.3.scale], linear: [0.05, 1], points: 20}
