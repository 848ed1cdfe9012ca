format_version: 2
code: {name: aab, g: 1, m: 1, delta: 1, epsilon: -1}
deletion: {count: 1}
insertion: {count: 0}
device: {chi: 1 MHz, coupling: fixed, displacement_time: 5 ns, pulse_shape: gaussian}
noise: {loss: 10 ms, t2: 10 ms, preparation_error: 0.1%}
variation:
  qubit_frequency: {data: [0, 0, 0, 2 kHz]}
drift: {displacement_amplitude: 0.1%}
protocol: {recovery: direct, loops: echoed, reset_after_gates: auto}
sweep:
  noise.loss: [10 ms, 20 ms]
