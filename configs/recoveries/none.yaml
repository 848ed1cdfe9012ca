# No recovery: the state is scored against the new code on N+1 qubits that the syndrome names.
code: {g: 2, n: 2, u: 1}
protocol: {recovery: none}
noise: {loss: 1e-4, dephasing: 1e-4}
