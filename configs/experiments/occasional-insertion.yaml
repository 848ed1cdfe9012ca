# A mixed qubit that is inserted one time in five. The receiver counts the qubits, and so knows
# whether there is anything to correct.
code: {g: 2, n: 2, u: 1}
insertion:
  probability: 0.2
  state:                    # or `mixed`, for the maximally mixed state
    density_matrix: [[0.9, 0.1], [0.1, 0.1]]
noise: {loss: 1e-4, dephasing: 1e-4}
