# Errors that change from shot to shot. The pulses stay the same, and the figures are means.
code: {g: 2, n: 2, u: 1}
experiment: encode
noise: {loss: 1.0e-4, dephasing: 1.0e-4}
drift:
  displacement_amplitude: 1%
  qubit_frequency: 0.01   # T2* = √2/0.01
