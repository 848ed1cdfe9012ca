# Teleport onto a gnu code of another gap and size: here from four qubits to nine.
code: {g: 2, n: 2, u: 1}
protocol:
  recovery: teleport
  output_code: {g: 3, n: 3, u: 1}
noise: {loss: 1e-5, dephasing: 1e-5}
