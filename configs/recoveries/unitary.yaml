# For j = (N+1)/2, one isometry onto a code on N+1 qubits, with no ancilla. The other outcome
# teleports onto the same code.
code: {g: 2, n: 2, u: 1}
protocol:
  recovery: unitary
  output_code: {g: 2, n: 2, u: 1.25}    # the default: the same g and n on N+1 qubits
noise: {loss: 1e-4, dephasing: 1e-4}
