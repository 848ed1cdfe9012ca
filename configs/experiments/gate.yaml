# A logical gate on a perfect codeword, scored against the ideal gate.
experiment: gate
gate: H                     # X, Z, H, S, T, CNOT or a matrix
code: {g: 2, n: 2, u: 1}
noise: {loss: 1e-4, dephasing: 1e-4}
