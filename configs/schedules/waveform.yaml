# Sampled drives: written out, and from a file. The mode ends displaced by about -0.8i.
qubits: 2
initial: [1, 0, 0]
device: {chi: 33 kHz, coupling: fixed}
noise: {loss: 340 us}
variation: {chi: {data: [1%, -1%]}}
pulses:
  - {op: drive, duration: 30 ns, data: [[5 MHz, 0], [15 MHz, 0], [5 MHz, 0]]}
  - {op: drive, file: waveform.csv}
