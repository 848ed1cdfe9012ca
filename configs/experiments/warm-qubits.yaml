# Qubits that relax towards 5% in |1>, and that start in |1> once in 200 times.
code: {g: 2, n: 2, u: 1}
experiment: encode
noise: {loss: 1.0e-4, relaxation: 2.0e-4, excited_population: 5%, preparation_error: 0.5%}
