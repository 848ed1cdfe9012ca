# A Dicke state from the state of weight 0, after Johnsson et al. (arXiv:1908.01120).
experiment: dicke
dicke:
  qubits: 6
  weight: 3                 # by default, half the qubits
  method: amplification     # or synthesis
noise: {loss: 1e-4, dephasing: 1e-4}
