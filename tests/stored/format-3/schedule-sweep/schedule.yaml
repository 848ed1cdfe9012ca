format_version: 2
qubits: 1
initial: [1, 0]
device: {chi: 1 MHz, qubit_detuning: 200 kHz}
noise: {t2: 20 us}
pulses:
  - {op: rotate, angle: pi/2}
  - {op: wait, duration: 1 us}
  - {op: wait, duration: 1 us}
  - {op: rotate, angle: pi/2}
sweep:
  delay: {sets: [pulses.1.duration, pulses.2.duration], linear: [0 us, 2.5 us], points: 6}
  noise.t2: [5 us, 20 us]
