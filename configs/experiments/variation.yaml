# Qubits that differ: a spread in chi among devices, and one device's own qubit frequencies.
code: {g: 2, n: 2, u: 1}
noise: {loss: 1.0e-4, dephasing: 1.0e-4}
variation:
  chi: 1%
  qubit_frequency: {data: [0, 0.002, -0.001, 0, 0.003], ancilla: [0.001, 0, 0, -0.002]}
