# A coupling that stays on, with Gaussian displacements that take time.
code: {g: 2, n: 2, u: 1}
device: {coupling: fixed, displacement_time: 0.005, pulse_shape: gaussian}
noise: {loss: 1.0e-4, dephasing: 1.0e-4}
protocol: {recovery: direct}
