# Teleport onto any two orthonormal codewords, each given by its amplitude on the Dicke states of
# weight 0 to N. An amplitude is a real number or [re, im]; four digits are enough.
code: {g: 2, n: 2, u: 1}
protocol:
  output_code:
    amplitudes:
      - [0.5774, 0, 0, 0.8165, 0]
      - [0, 0.8165, 0, 0, -0.5774]
noise: {loss: 1e-4, dephasing: 1e-4}
